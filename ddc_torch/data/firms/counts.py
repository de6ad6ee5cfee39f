"""How counts of a market's firms, exits and entries become a row for each firm's choice."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import torch

from ddc_torch.data.firms.capacity import potential_entrants, require_room
from ddc_torch.data.firms.implied_actions import NONE, SEVERAL, available, ending_and_going
from ddc_torch.data.firms.selection import emptied_markets, final_actions
from ddc_torch.data.firms.table import MarketTable, firm_space
from ddc_torch.data.reading.columns import Floats, Ints, Mask, find_column, listing
from ddc_torch.data.reading.missing_codes import is_code
from ddc_torch.data.validation.rows import Rows
from ddc_torch.errors import OptionError, PanelError
from ddc_torch.models import Model

_LARGEST = 10**9
_MANY = 10
"""So many cells show a column's habit."""
_GROUPS = ("an incumbent", "a potential entrant")


def require_countable(model: Model) -> None:
    """Refuse a model of which counts of firms cannot tell the states."""
    if own := [axis.name for axis in firm_space(model).own_axes]:
        raise OptionError(
            f"Each firm has its own {listing(own)}, which counts do not show. Read one row for "
            "each firm and period with Panel.from_firms, or leave that out of the model."
        )


def read_counts(
    table: MarketTable[Rows], firms: Hashable, exits: Hashable, entries: Hashable
) -> Rows:
    """Return a row for each incumbent and potential entrant in the periods of known change."""
    if observed := table.model.outcome_names:
        raise OptionError(
            f"The model has the outcome {observed[0]!r} for each firm, which counts do not show. "
            "Read the firms' rows with Panel.from_firms, or leave that out of the model."
        )
    _require_single_rows(table)
    named = {"firms": firms, "exits": table.named(exits, "exits")}
    named["entries"] = table.named(entries, "entries")
    series = {
        role: find_column(table.frame, name)
        for role, name in named.items()
        if name is not None or role == "firms"
    }
    if len({column.name for column in series.values()}) < len(series):
        raise OptionError("firms, exits and entries name the same column twice. Give each its own.")
    table.columns |= {role: str(column.name) for role, column in series.items()}
    unknown = np.full(len(table.frame), np.nan)
    count, left, came = (_counts(table, series[r], r) if r in series else unknown for r in named)
    left, came = _with_blank_zeros(table, count, left, came)
    all_left, empty = (left == count) & ~(came > 0), f"0 in {series['firms'].name!r}"
    table.findings += emptied_markets(
        table, count.astype(np.int64), all_left, ~np.isnan(left), came > 0, empty
    )
    left, came, net = _completed(table, count, left, came)
    used = ~np.isnan(left + came)
    n, left, came = (np.nan_to_num(each).astype(np.int64) for each in (count, left, came))
    by_net = net[(came > potential_entrants(table, n)).argmax()]
    rise = f"by the next period {series['firms'].name!r} rises by" if by_net else "the entries are"
    require_room(table, n, came, [f"column {series['firms'].name!r} is", rise])
    _note_unused(table, used)
    return _expanded(table, used, n, left, came, net)


def _require_single_rows(table: MarketTable[Rows]) -> None:
    if (repeated := np.append(False, np.diff(table.period) == 0)).any():
        rest = (
            ". Keep one row for each market and period or, if each row is a firm, use "
            "Panel.from_firms."
        )
        other = table.place(int(repeated.argmax()) - 1)
        table.refuse(repeated, f"the period of {other} is repeated", rest)


def _counts(table: MarketTable[Rows], series: pd.Series, role: str) -> Floats:
    """Read whole numbers from 0, with NaN for the empty cells of exits and entries."""
    unknown = "drop the row, which leaves a gap" if role == "firms" else "leave the cell empty"
    remedy, units = f"Correct it or, where the count is unknown, {unknown}.", table.units
    values = units.numbers(series, remedy)
    if role == "firms":
        fill = f"Write 0 for a market without firms or, where the count is unknown, {unknown}."
        units.reject(series, np.isnan(values), "but needs a count", fill)
    most = table.space.firms.most
    odd = np.unique(values[(values < 0) | (values > most)])
    # A count of 99 among others of 90 or 100 is a count.
    others = values[~np.isin(values, codes := [code for code in odd if is_code(code)])]
    codes = [code for code in codes if code < 0 or code > 2 * np.nanmax(others, initial=most)]
    units.reject(series, np.isin(values, codes), "which looks like a code for missing", remedy)
    units.reject(series, values < 0, "but a count cannot be negative", remedy)
    units.reject(series, values > _LARGEST, "which is too large for a count of firms", remedy)
    whole = np.rint(values)
    units.reject(series, np.abs(values - whole) > 1e-9, "but a count is a whole number", remedy)
    return whole


def _with_blank_zeros(
    table: MarketTable[Rows], count: Floats, left: Floats, came: Floats
) -> tuple[Floats, Floats]:
    """Read a column's empty cells as 0, if they seem to be and the counts always bear that out."""
    change, given = _changes(table, count), {"exits": left, "entries": came}
    filled, implied = dict(given), {"exits": came - change, "entries": left + change}
    adds_up = np.nan_to_num(came) - np.nan_to_num(left) == change
    needed = {"exits": change < 0, "entries": change > 0}
    possible = {"exits": table.has_next & (count > 0), "entries": table.has_next}
    blanks, shown = {}, {}
    for role, values in given.items():
        empty, shown[role] = np.isnan(values), implied[role] == 0
        if (values > 0).sum() < _MANY or (empty & table.has_next).sum() < _MANY:
            continue
        if _blanks_avoid_changes(*(m[possible[role]] for m in (empty, needed[role], adds_up))):
            blanks[role], shown[role] = empty, adds_up
        elif _zeros_are_scarce(values, implied[role]):
            blanks[role] = empty
    for role, zeros in blanks.items():
        for ending in table.endings().values():
            if np.isnan(given[role][ending]).all() and (ending.sum() >= _MANY):
                zeros &= ~ending
        filled[role] = np.where(zeros, 0.0, given[role])
    if not _contradicted(count, change, *filled.values()).any():
        for role, zeros in blanks.items():
            message = (
                f"empty cell(s) of {table.columns[role]!r} are read as 0, since the counts then "
                "add up throughout."
            )
            table.note("blank_zeros", zeros, message)
        return filled["exits"], filled["entries"]
    for role, zeros in blanks.items():
        if (bad := zeros & shown[role]).sum() >= _MANY:
            rest = (
                ", where the counts show that it is 0. The column's empty cells seem to stand for "
                "0, but some cannot. Write 0 where there were none, and leave a cell empty only "
                "where the number is unknown."
            )
            table.refuse(bad, f"column {table.columns[role]!r} is empty", rest)
    return left, came


def _blanks_avoid_changes(empty: Mask, needed: Mask, adds_up: Mask) -> bool:
    """Say whether nearly all empty cells add up as 0, where many unknown ones would not."""
    expected = empty.sum() * needed.sum() / max(len(needed), 1)
    return bool(expected >= _MANY and _MANY * (empty & ~adds_up).sum() <= expected)


def _zeros_are_scarce(values: Floats, implied: Floats) -> bool:
    """Say whether a column has no 0, or far fewer than the counts imply for its empty cells."""
    filled, hidden = values[~np.isnan(values)], implied[np.isnan(values) & ~np.isnan(implied)]
    if (hidden == 0).sum() < _MANY:
        return bool(filled.all())
    return bool(_MANY * (filled == 0).mean() < (hidden == 0).mean())


def _changes(table: MarketTable[Rows], count: Floats) -> Floats:
    return np.where(table.has_next, np.roll(count, -1) - count, np.nan)


def _completed(
    table: MarketTable[Rows], count: Floats, left: Floats, came: Floats
) -> tuple[Floats, Floats, Mask]:
    """Fill in exits and entries from the next count, and mark where both had to be."""
    change = _changes(table, count)
    if (bad := _contradicted(count, change, left, came)).any():
        _refuse_sums(table, bad, count, change, left, came)
    net = np.isnan(left) & np.isnan(came) & table.has_next
    left = np.where(net, (-change).clip(0), np.where(np.isnan(left), came - change, left))
    came = np.where(np.isnan(came), change + left, came)
    if not table.space.firms.entrants:
        came = np.nan_to_num(came)
    return left, came, net


def _contradicted(count: Floats, change: Floats, left: Floats, came: Floats) -> Mask:
    """Mark the rows whose exits and entries, as far as they are known, cannot be."""
    too_few = (left < -change) | (came < change)
    return (np.abs(came - left - change) > 0) | too_few | (left > count) | (came - change > count)


def _refuse_sums(
    table: MarketTable[Rows], bad: Mask, count: Floats, change: Floats, left: Floats, came: Floats
) -> None:
    row, name = int(bad.argmax()), table.columns["firms"]
    flows = {"exits": left, "entries": came}
    known = [f"{table.columns[r]!r} is {v[row]:.0f}" for r, v in flows.items() if v[row] >= 0]
    cause = "more firms leave than there are"
    if not left[row] > count[row]:
        cause = f"the next period begins with {count[row] + change[row]:.0f} firm(s)"
    remedy = (
        f"{name!r} counts the incumbents as a period begins, and exits and entries happen in that "
        "period, so the next count is firms − exits + entries. Correct the data, or leave exits "
        "and entries empty there to use the net change alone."
    )
    earlier = [np.where(table.has_next, np.roll(each, -1), np.nan) for each in (left, came)]
    if not np.isnan(earlier).all() and not _contradicted(count, change, *earlier).any():
        columns = [table.columns[role] for role in flows if role in table.columns]
        remedy = (
            "The counts would add up if exits and entries were those since the previous period, "
            f"as when {name!r} is counted at a period's end. They must be those that follow the "
            f"count: sort by period, and move them up with frame.groupby("
            f"{table.columns['unit']!r})[{columns}].shift(-1)."
        )
    fault = " and ".join([f"column {name!r} is {count[row]:.0f}", *known])
    table.refuse(bad, fault, f", but {cause}. {remedy}")


def _note_unused(table: MarketTable[Rows], used: Mask) -> None:
    if not used.any():
        raise PanelError(
            "no row is followed by its market's next period, so no change is known. Give exits= "
            f"and entries= or, if no period is missing, number the periods in "
            f"{table.columns['time']!r} 1, 2, 3, …"
        )
    lost = table.rows.n_units - len(np.unique(table.units.codes[used]))
    message = (
        "row(s) end a market's data or precede a gap, so their change is unknown. They serve only "
        "as the count that the period before led to"
        + f", which leaves {lost:,} market(s) with no row"
        * bool(lost)
    )
    table.note("next_count_only", ~used, f"{message}.")


def _expanded(
    table: MarketTable[Rows], used: Mask, n: Ints, left: Ints, came: Ints, net: Mask
) -> Rows:
    choosers = np.column_stack([n, potential_entrants(table, n)]) * used[:, None]
    states = np.where(choosers > 0, table.states(n, table.market_states(used)), -1)
    ending, going = ending_and_going(table.model, states)
    _require_two_actions(table, states, (ending == SEVERAL) | (going == SEVERAL))
    # An action that is unavailable narrows the ways to a net change.
    fewest, most = choosers * (ending == NONE), choosers * (going != NONE)
    change = came - left
    lowest = np.maximum(fewest[:, 1], n + change - most[:, 0])
    highest = np.minimum(most[:, 1], n + change - fewest[:, 0])
    came = np.where(net & (lowest <= highest), lowest.clip(0), came)
    go_on = np.column_stack([n + change - came, came]) * used[:, None]
    numbers, actions = np.stack([choosers - go_on, go_on], -1), np.stack([ending, going], -1)
    _require_available(table, (numbers > 0) & (actions == NONE))
    order = actions.argsort(-1)
    numbers, actions = (np.take_along_axis(each, order, -1).ravel() for each in (numbers, actions))
    if not numbers.any():
        raise PanelError(
            "no market has a firm or a potential entrant, so nobody chooses. Check the counts, or "
            "give ddc.Firms some entrants."
        )
    source = np.arange(len(n)).repeat(choosers.sum(1))
    is_open = net & (lowest < highest)
    panel = table.panel(
        source,
        states.ravel().repeat(choosers.ravel()),
        actions.repeat(numbers),
        firm=torch.from_numpy(np.full(len(source), -1)),
        net_only=torch.from_numpy(is_open[source]) if is_open.any() else None,
    )
    remedy = "Leave those periods' exits and entries empty."
    table.findings += final_actions(table, panel, source, remedy)
    return panel


def _require_two_actions(table: MarketTable[Rows], states: Ints, several: Mask) -> None:
    if several.any():
        row, group = np.argwhere(several)[0]
        can = available(table.model, states[row, group : group + 1])[:, 0]
        names = listing([table.model.actions[k] for k in np.flatnonzero(can)])
        rest = (
            ", and counts do not show which it took. They need at most one terminal action and one "
            "other in each state. Restrict them with `available`, which may read x.entrant, or "
            "read each firm's action with Panel.from_firms."
        )
        table.refuse(several[:, group], f"{_GROUPS[group]} chooses among {names}", rest)


def _require_available(table: MarketTable[Rows], lacking: Mask) -> None:
    """Refuse counts that need an action which is unavailable, (rows, groups, ends or goes on)."""
    for (group, goes), deed in np.ndenumerate([["leaves", "stays"], ["stays out", "enters"]]):
        rest = (
            ", but no action for that is available there. Correct the data, or make one available."
        )
        table.refuse(lacking[:, group, goes], f"{_GROUPS[group]} {deed}", rest)
