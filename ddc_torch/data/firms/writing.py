"""A panel of anonymous firms as the columns of a table, which the two readers read back."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from ddc_torch.data.firms.implied_actions import NONE
from ddc_torch.data.firms.table import firm_space
from ddc_torch.data.reading.columns import Ints
from ddc_torch.data.validation.firm_counts import Tally
from ddc_torch.data.validation.firm_moves import own_chances
from ddc_torch.data.validation.rows import Rows, only_rows
from ddc_torch.likelihood import Observations
from ddc_torch.models import Model
from ddc_torch.parts.states import Axis

Columns = list[tuple[str, Any]]


def firm_columns(panel: Observations, model: Model | None) -> Columns:
    """Return each row's firm and, with a model, its role and variables in place of its state."""
    assert panel.firm is not None
    table: Columns = [("firm", _whole(panel.firm.numpy(), panel.firm.numpy() >= 0))]
    table += [] if panel.net_only is None else [("net_only", panel.net_only.numpy())]
    if model is None:
        return [*table, ("state", panel.state.numpy())]
    space = firm_space(model)
    table.append(("entrant", space.position("entrant", panel.state).numpy() > 0))
    return table + _variables(panel, model, [*space.own_axes, *space.market_axes])


def with_unseen_choices(panel: Rows, model: Model) -> Rows:
    """Add a row with the action NONE for each firm that is in a state but has no row."""
    tally, space = Tally(panel, model), firm_space(model)
    if not (missing := (tally.choosers - tally.rows).clip(0)).any():
        return panel
    assert panel.firm is not None
    period, role = np.divmod(np.arange(missing.size).repeat(missing.ravel()), missing.shape[1])
    n_z, source = space.shape[1], tally.first[period]
    state = space.level_of[tally.structure[period], role] * n_z + panel.state.numpy()[source] % n_z
    firm = _identities(panel, model, tally, period, role)
    order = np.argsort(np.append(tally.period, period), kind="stable")

    def joined(values: torch.Tensor, added: Any) -> torch.Tensor:
        return torch.from_numpy(np.append(values, np.broadcast_to(added, len(source)))[order])

    return replace(
        only_rows(panel, np.append(np.arange(panel.n_rows), source)[order]),
        state=joined(panel.state, state),
        action=joined(panel.action, NONE),
        firm=joined(panel.firm, firm),
        outcomes={name: joined(values, np.nan) for name, values in panel.outcomes.items()},
    )


def count_columns(panel: Rows, model: Model) -> tuple[Rows, Columns]:
    """Return a row for each market-period, and its counts and the market's variables.

    A net change that no later row shows gets a further row, which has only the next count. So
    do the other last periods then, which would else be just those whose change has a single way.
    """
    tally, space = Tally(panel, model), firm_space(model)
    net = np.zeros(len(tally.first), bool)
    net = net if panel.net_only is None else panel.net_only.numpy()[tally.first]
    seen, extended = tally.rows == tally.choosers, net & ~tally.has_next
    if extended.any():
        unit, time = panel.unit.numpy()[tally.first], panel.time.numpy()[tally.first]
        fills_a_gap = np.append((np.diff(unit) == 0) & (np.diff(time) == 2), False)
        extended |= seen.all(1) & ~tally.has_next & ~fills_a_gap
    period = np.arange(len(net)).repeat(1 + extended)
    added = np.append(False, np.diff(period) == 0)
    rows = only_rows(panel, tally.first[period])
    rows = replace(rows, time=rows.time + torch.from_numpy(added))
    table: Columns = [
        ("firms", np.where(added, tally.next_firms[period], tally.firms[period])),
        ("exits", _whole(tally.exits[period], (seen[:, :-1].all(1) & ~net)[period] & ~added)),
        ("entries", _whole(tally.entries[period], (seen[:, -1] & ~net)[period] & ~added)),
    ]
    for name, values in _variables(rows, model, space.market_axes):
        table.append((name, pd.Series(values).mask(added).to_numpy()))
    return rows, table


def _variables(panel: Observations, model: Model, axes: list[Axis]) -> Columns:
    seen = (axis for axis in axes if not axis.hidden)
    return [(a.name, a.shown(model.space.position(a.name, panel.state).numpy())) for a in seen]


def _whole(values: Ints, known: np.ndarray) -> Any:
    return pd.arrays.IntegerArray(values.astype(np.int64), ~known)


def _identities(panel: Observations, model: Model, tally: Tally, period: Ints, role: Ints) -> Ints:
    """Give the added incumbents the numbers of the firms that went on and have no row.

    The panel does not hold which of those is of which kind, so they are matched by their chances.
    """
    from scipy.optimize import linear_sum_assignment  # It is slow to import, and seldom needed.

    assert panel.firm is not None
    space, known = firm_space(model), panel.firm.numpy()
    is_incumbent = role != space.entrant_role
    firm = np.where(is_incumbent, known.max() + is_incumbent.cumsum(), -1)
    moves = own_chances(model).mean(-1)
    edges = np.append(tally.first, panel.n_rows)
    for now in np.unique(period[is_incumbent & np.roll(tally.has_next, 1)[period]]):
        rows = np.arange(edges[now - 1], edges[now])
        rows = rows[tally.goes_on[rows] & ~np.isin(known[rows], known[edges[now] : edges[now + 1]])]
        added = np.arange(*np.searchsorted(period, [now, now + 1]))
        added = added[is_incumbent[added]]
        chances = moves[panel.action.numpy()[rows, 0], tally.role[rows]][:, role[added]]
        old, new = linear_sum_assignment(np.log(chances + 1e-300), maximize=True)
        firm[added[new]] = known[rows[old]]
    return firm
