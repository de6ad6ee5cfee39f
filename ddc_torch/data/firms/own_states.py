"""The incumbents' own variables, read from their columns or, for a lagged action, derived."""

import numpy as np

from ddc_torch.data.firms.entries import UNKNOWN_ENTRY
from ddc_torch.data.firms.histories import Histories
from ddc_torch.data.firms.implied_actions import NONE, available_to, goes_on, sole
from ddc_torch.data.firms.table import MarketTable
from ddc_torch.data.reading.columns import Ints, Mask, blank, show
from ddc_torch.data.state_columns import has_column, state_column
from ddc_torch.data.validation.rows import Rows
from ddc_torch.parts.states import Axis, LaggedAction


def own_kinds(histories: Histories[Rows]) -> tuple[Ints, Mask]:
    """Return the kind in each incumbent's row, and mark the market-periods that have all kinds."""
    table, space = histories.table, histories.table.space
    lags = [v.name for v in table.model.declaration.states if isinstance(v, LaggedAction)]
    places = np.zeros((len(table.period), len(space.own_axes)), np.int64)
    complete, going = np.ones(len(table.first), bool), np.flatnonzero(goes_on(table.model))
    for k, axis in enumerate(space.own_axes):
        if axis.name not in lags or has_column(table.frame, axis.name, table.variables):
            places[:, k] = _read(histories, axis, int(space.roles[-1, k]))
        elif len(going) == 1:
            places[:, k] = going[0]
        else:
            complete = np.roll(table.has_next, 1)
            places[:, k] = np.where(complete[table.period], _derived_lags(histories), going[0])
        if axis.name in lags:
            _require_going_on(table, axis, histories.is_incumbent, places[:, k])
    message = (
        "period(s) begin a market's data or follow a gap, so the firms' last actions are unknown. "
        "They serve only as the next period's lags. To use their choices too, give the lag's "
        "column in state=."
    )
    table.note("lag_only", ~complete, message, warns=True)
    return np.where(histories.is_incumbent, space.kind_of(places), 0), complete


def _read(histories: Histories[Rows], axis: Axis, at: int) -> Ints:
    """Read the incumbents' positions, and refuse other values than `at` for potential entrants."""
    table = histories.table
    column = state_column(table.frame, table.model, axis.name, table.variables)
    filled = ~blank(column)
    table.refuse(
        filled & ~histories.is_incumbent & ~histories.is_entrant,
        f"column {histories.ids.name!r} is empty",
        f", which stands for a period with no incumbents, but column {column.name!r} has a firm's "
        "own value. Fill in the firm's id, or leave that value empty too.",
    )
    places = table.positions(axis, histories.is_incumbent | filled)
    bad = histories.is_entrant & filled & (places != at)
    table.refuse(
        bad,
        f"a potential entrant's {column.name!r} is {show(column.iloc[bad.argmax()])}",
        f", but it chooses at {axis.name}={show(axis.shown(np.array([at]))[0])}. Leave the cell "
        "empty, or set that with ddc.Firms(at=…). If the mark means a firm's first period as an "
        "incumbent, pass entrant=None.",
    )
    return places


def _derived_lags(histories: Histories[Rows]) -> Ints:
    """Return the action of the period before, which for a new firm is the one of its entry."""
    model, before = histories.table.model, histories.before
    lags = np.where(before >= 0, histories.action[before], NONE)
    entry = int(sole(available_to(model, entrants=True) & goes_on(model)))
    if entry < 0:
        histories.refuse(
            histories.is_incumbent & (lags < 0) & histories.has_previous,
            "has no known last action",
            f", as the action by which it entered is not given. {UNKNOWN_ENTRY} Or give the lag's "
            "column in state=.",
        )
    return np.where(lags < 0, max(entry, 0), lags)


def _require_going_on(table: MarketTable[Rows], axis: Axis, incumbent: Mask, lags: Ints) -> None:
    bad = incumbent & ~goes_on(table.model)[lags]
    table.refuse(
        bad,
        f"an incumbent's {axis.name!r} is the terminal {table.model.actions[lags[bad.argmax()]]!r}",
        ", but its last action kept it in the market. A new firm's is the one by which it entered. "
        f"Correct the column, or derive it with state={{{axis.name!r}: None}}.",
    )
