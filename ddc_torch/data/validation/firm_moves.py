"""Moves of an anonymous firm's own variables to which the model gives a probability of zero."""

from collections.abc import Iterator

import numpy as np

from ddc_torch.data.reading.columns import Ints, Mask
from ddc_torch.likelihood import Observations
from ddc_torch.models import Model
from ddc_torch.parts.firms.own_moves import own_moves
from ddc_torch.parts.firms.space import FirmSpace
from ddc_torch.parts.states import Axis


def earlier_rows(firm: Ints) -> Ints:
    """Return the same firm's latest row above each row, or −1. A negative firm has none."""
    order = np.flatnonzero(firm >= 0)
    order = order[firm[order].argsort(kind="stable")]
    again, earlier = np.diff(firm[order]) == 0, np.full(len(firm), -1)
    earlier[order[1:][again]] = order[:-1][again]
    return earlier


def rows_before(panel: Observations) -> Ints:
    """Return each firm's row in the period before, or −1."""
    assert panel.firm is not None
    earlier, unit, time = earlier_rows(panel.firm.numpy()), panel.unit.numpy(), panel.time.numpy()
    return np.where((unit[earlier] == unit) & (time[earlier] + 1 == time), earlier, -1)


def wrong_own_moves(panel: Observations, model: Model) -> Iterator[tuple[Axis, Mask, bool]]:
    """Yield own variables, the rows that they cannot have moved to, and whether that is certain."""
    space = model.space
    if not isinstance(space, FirmSpace) or not space.own_axes:
        return
    before, moves = rows_before(panel), own_moves(model.declaration.moves(), space)
    rows = np.flatnonzero(before >= 0)
    level, z = np.divmod(panel.state.numpy(), space.shape[1])
    action, role = panel.action.numpy()[before[rows], 0], space.role[level]
    for k, axis in enumerate(space.own_axes):
        can = np.einsum("arjz,jp->arpz", moves, np.eye(axis.size)[space.roles[:-1, k]]) > 0
        move = action, role[before[rows]], space.roles[role[rows], k]
        zs = ((z[before[rows]] + step) % can.shape[3] for step in space.hidden_steps)
        bad = np.zeros(panel.n_rows, bool)
        bad[rows] = ~np.any([can[(*move, each)] for each in zs], 0)
        if bad.any():
            yield axis, bad, bool((can.sum(2) <= 1).all())
