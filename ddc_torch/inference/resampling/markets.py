"""Cutting simulated markets of anonymous firms to what an observed panel shows of them."""

from dataclasses import replace

import numpy as np
import torch

from ddc_torch.data.panel import Panel
from ddc_torch.data.validation.rows import take_rows
from ddc_torch.likelihood.observed.markets import MarketPeriods
from ddc_torch.models import Model


def seen_alike(drawn: Panel, panel: Panel, model: Model) -> Panel:
    """Keep the periods that the `panel` has, and only the net change where it has only that."""
    start = panel.time[panel.first_rows]
    drawn = replace(drawn, time=drawn.time + start[drawn.unit])
    span = int(drawn.time.max() - start.min()) + 1
    keys, observed = ((each.unit * span + each.time).numpy() for each in (drawn, panel))
    # Without entrants, a market that has emptied would have been followed as long as any other.
    kept = np.isin(keys, observed) | (not (model.firms and model.firms.entrants))
    rows, units = torch.from_numpy(np.flatnonzero(kept)), torch.arange(panel.n_units, device="cpu")
    drawn = take_rows(drawn, rows, units, drawn.unit[rows])
    names = ("unit_ids", "columns", "covariates", "weight", "frequency", "cluster")
    drawn = replace(drawn, **{name: getattr(panel, name) for name in names})
    if panel.net_only is None:
        return drawn
    periods, net = MarketPeriods(model, panel), panel.net_only.numpy()
    # A period that has only one way to its change does not show whether more was recorded.
    recorded = ~net & (_turnover(periods) + _room(periods) > 0)[periods.of_row]
    is_net = np.isin(keys[kept], observed[net]) if recorded.any() else np.ones(drawn.n_rows, bool)
    return _with_net_changes(drawn, model, is_net)


def _turnover(periods: MarketPeriods) -> np.ndarray:
    """Count each period's pairs of an exit and an entry."""
    entrant, stops = periods.is_entrant, periods.stops
    return np.asarray(np.minimum(periods.count(~entrant & stops), periods.count(entrant & ~stops)))


def _room(periods: MarketPeriods) -> np.ndarray:
    """Count the further pairs that each period could have had."""
    entrant, stops = periods.is_entrant, periods.stops
    return np.asarray(np.minimum(periods.count(~entrant & ~stops), periods.count(entrant & stops)))


def _with_net_changes(panel: Panel, model: Model, is_net: np.ndarray) -> Panel:
    """Undo each pair of an exit and an entry in the marked rows' periods."""
    periods, action = MarketPeriods(model, panel), panel.action.numpy().copy()
    pairs = _turnover(periods)[periods.of_row] * is_net
    for moves in (~periods.is_entrant & periods.stops, periods.is_entrant & ~periods.stops):
        earlier = moves.cumsum() - moves
        rows = np.flatnonzero(
            moves & (earlier - earlier[periods.first_rows][periods.of_row] < pairs)
        )
        action[rows, 0] = periods.other_action(rows)
    is_open = is_net & (_turnover(periods) + _room(periods) > 0)[periods.of_row]
    return replace(
        panel,
        action=torch.from_numpy(action),
        firm=torch.full_like(panel.unit, -1),
        net_only=torch.from_numpy(is_open) if is_open.any() else None,
    )
