"""The potential entrants' choices: those that a table lists, and those that follow from it."""

from typing import NamedTuple

import numpy as np

from ddc_torch.data.firms.capacity import potential_entrants, require_room
from ddc_torch.data.firms.histories import Histories
from ddc_torch.data.firms.implied_actions import NONE, SEVERAL, available, goes_on, sole
from ddc_torch.data.reading.columns import Ints, Mask, listing
from ddc_torch.data.validation.firm_moves import own_chances
from ddc_torch.data.validation.rows import Rows

UNKNOWN_ENTRY = (
    "Add a row with its action in the period of its choice, marked in a column 'entrant', or leave "
    "entrants only one such action with `available`, which may read x.entrant."
)
_TELLING = 5
"""Periods in which so many entrants' rows are expected, and none is listed, do not list them."""


class Choices(NamedTuple):
    """Some of a panel's rows. Each `source` is a row of the table, in the same market-period."""

    source: Ints
    firm: Ints
    action: Ints
    is_listed: Mask
    """Whether the source is the chooser's own row, so that its outcomes apply."""

    def take(self, rows: Ints | Mask) -> "Choices":
        """Return the marked choices, or those at these positions."""
        return Choices(self.source[rows], self.firm[rows], self.action[rows], self.is_listed[rows])


def unlisted_entrants(histories: Histories[Rows]) -> Ints:
    """Count the potential entrants who are known to have stayed out, though they have no row."""
    table, listed = histories.table, histories.is_entrant
    firms = histories.count(histories.is_incumbent)
    new = np.bincount(table.period[histories.newcomers] - 1, minlength=len(firms))
    words = ["the number of incumbents is", "the entries are"]
    require_room(table, firms, new + histories.count(listed & histories.goes_on), words)
    rest = potential_entrants(table, firms) - new - histories.count(listed)
    k = int((rest < 0).argmax())
    table.refuse(
        listed & (rest < 0)[table.period],
        f"there are {(new + histories.count(listed))[k]} potential entrants",
        f", but beside {firms[k]} incumbent(s) {table.space.firms} has "
        f"{potential_entrants(table, firms)[k]}. Raise entrants and most, or drop the rows of "
        "those who stay out, which are filled in.",
    )
    return np.asarray(rest * _entries_are_known(histories))


def _entries_are_known(histories: Histories[Rows]) -> Mask:
    """Mark the market-periods in which all who entered can be told."""
    table, time = histories.table, histories.table.rows.time.numpy()
    if not (histories.has_actions and histories.is_entrant.any()):
        return table.has_next
    known = histories.count(histories.is_entrant & ~histories.known) == 0
    last = time == time.max()
    if histories.is_incumbent[last].any() and not histories.known[last].any():
        # Such a table ends by listing only who was there.
        known &= table.has_next | (histories.count(histories.known) > 0)
    entered = histories.count(histories.is_entrant & histories.goes_on)
    rate = entered[table.has_next].sum() / max(table.has_next.sum(), 1)
    unlisted = np.zeros_like(known)
    for ending in table.endings().values():
        if rate * ending.sum() >= _TELLING and not histories.is_entrant[ending[table.period]].any():
            unlisted |= ending
    message = (
        "period(s) end a market's data or precede a gap, and none of them has an entrant's row, as "
        "when those are made from who appears. Their entries are taken as unknown."
    )
    table.note("unlisted_entries", known & unlisted, message)
    return np.asarray(known & ~unlisted)


def entrants_choices(
    histories: Histories[Rows], unlisted: Ints, states: Ints, kind: Ints
) -> Choices:
    """Return all potential entrants' choices in the market-periods whose `states` are not negative.

    `kind` has that of each incumbent's row, which may tell the action by which it entered.
    """
    table, newcomers = histories.table, histories.newcomers
    listed = np.flatnonzero(histories.is_entrant & histories.known)
    later = np.full(len(kind), -1)
    later[histories.before[histories.before >= 0]] = np.flatnonzero(histories.before >= 0)
    # Added entrants borrow a row that is a chooser's own, if any is, so that its label is taken.
    lender = np.lexsort((~histories.goes_on, histories.is_entrant, ~histories.known, table.period))
    lender = lender[table.first]
    out = lender.repeat(unlisted)
    source = np.concatenate([listed, lender[table.period[newcomers] - 1], out])
    added = len(newcomers) + len(out)
    action = np.append(histories.action[listed], np.full(added, NONE))
    firm = np.concatenate(
        [histories.firm[listed], histories.firm[newcomers], np.full(len(out), -1)]
    )
    arrival = np.concatenate([later[listed], newcomers, np.full(len(out), -1)])
    state = states[table.period[source]]
    if (unstated := (action == NONE) & (state >= 0)).any():
        parts = source[unstated], state[unstated], arrival[unstated]
        action[unstated] = _implied(histories, *parts, kind)
    return Choices(source, firm, action, np.arange(len(source)) < len(listed)).take(state >= 0)


def _implied(
    histories: Histories[Rows], source: Ints, state: Ints, arrival: Ints, kind: Ints
) -> Ints:
    """Return the action by which each entrant came to its row `arrival`, or stayed out (−1)."""
    table, model, space = histories.table, histories.table.model, histories.table.space
    enters = arrival >= 0
    fits = available(model, state) & (goes_on(model)[:, None] == enters)
    if (unclear := enters & (fits.sum(0) > 1)).any():
        moves, z = own_chances(model)[:, -1], state[unclear] % space.shape[1]
        chances = moves[:, kind[arrival[unclear]], z % moves.shape[2]]
        leads_there = fits[:, unclear] & (chances > 0)
        fits[:, unclear] = np.where(leads_there.sum(0) == 1, leads_there, fits[:, unclear])
    action = sole(fits)
    if (lacking := action < 0).any():
        k, bad = int(lacking.argmax()), np.zeros(len(kind), bool)
        bad[np.where(enters, arrival, source)[lacking & (enters == enters[k])]] = True
        names = listing([model.actions[a] for a in np.flatnonzero(fits[:, k])])
        rest = "no action for that is available. Correct the data, or make one available."
        if action[k] == SEVERAL:
            rest = f"it may have chosen any of {names}. {UNKNOWN_ENTRY}"
        if enters[k]:
            histories.refuse(bad, "first appears", f", so it entered a period earlier, but {rest}")
        table.refuse(bad, "a potential entrant stays out", f", but {rest}")
    return action
