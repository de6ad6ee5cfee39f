"""Moves of an anonymous firm's own variables to which the model gives a probability of zero."""

from collections.abc import Iterator
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ddc_torch.data.reading.columns import Floats, Ints, Mask
from ddc_torch.likelihood import Observations
from ddc_torch.models import Model
from ddc_torch.parts.firms.space import FirmSpace
from ddc_torch.parts.states import Axis


@torch.no_grad()
def own_chances(model: Model) -> Floats:
    """Return a firm's chance to be of each kind next, (actions, roles, kinds, Z or 1)."""
    return cast(Tensor, model.dynamics.own_moves).detach().mean(0).cpu().numpy()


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
    before, moves = rows_before(panel), own_chances(model)
    rows = np.flatnonzero(before >= 0)
    level, z = np.divmod(panel.state.numpy(), space.shape[1])
    action, role = panel.action.numpy()[before[rows], 0], space.role[level]
    for k, axis in enumerate(space.own_axes):
        can = np.einsum("arjz,jp->arpz", moves, np.eye(axis.size)[space.roles[:-1, k]]) > 0
        move = action, role[before[rows]], space.roles[role[rows], k]
        bad = np.zeros(panel.n_rows, bool)
        bad[rows] = ~can[(*move, z[before[rows]] % can.shape[3])]
        if bad.any():
            yield axis, bad, bool((can.sum(2) <= 1).all())
