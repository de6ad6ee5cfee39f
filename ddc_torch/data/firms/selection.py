"""Signs that a table of firms holds its rows or actions only for some of the outcomes.

A list of firms has no row for a market without any, and its last period shows no exit or entry.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from ddc_torch.data.firms.capacity import potential_entrants
from ddc_torch.data.firms.histories import Histories
from ddc_torch.data.firms.table import EARLY, LAST, MarketTable
from ddc_torch.data.reading.columns import Ints, Mask, blank
from ddc_torch.data.validation.firm_counts import Tally
from ddc_torch.data.validation.rows import Rows
from ddc_torch.errors import DataWarning
from ddc_torch.support.finding import Finding

_BY_CHANCE = 10
"""If so many of a choice are expected and none is seen, that is no chance."""
_SEVERAL, _LEVEL = 3, 0.01
_FAR_MORE = 3
"""Unlike firms and markets may make a rate differ from the pooled one, but not by this factor."""


def emptied_markets(
    table: MarketTable[Rows], firms: Ints, all_left: Mask, is_known: Mask, lasts: Mask, row: str
) -> Iterator[Finding]:
    """Warn if the periods without firms seem to be left out, or the markets that have some."""
    found = [*_broken_off(table, firms, all_left, is_known, lasts, row)]
    yield from found or _never_empty(table, firms)


def _broken_off(
    table: MarketTable[Rows], firms: Ints, all_left: Mask, is_known: Mask, lasts: Mask, row: str
) -> Iterator[Finding]:
    """Warn if markets break off far more often where they may have lost their last firm.

    Markets also just leave the sample, at a rate that the other periods show. `all_left` counts
    where it `is_known`, `lasts` marks markets that cannot have emptied, and `row` is the remedy.
    """
    time = table.rows.time.numpy()[table.first]
    periods = (time < time.max()) & (firms > 0)
    breaks_off = periods & ~table.has_next
    if 2 * (breaks_off & is_known).sum() > breaks_off.sum():
        periods, at_risk = periods & is_known, all_left & (table.space.firms.entrants > 0)
        fault, harm = "all firms leave", "Entry into empty markets is then missed"
    else:
        at_risk, fault = firms == 1, "a single firm is left"
        harm = "If the market became empty, that exit and the lack of entry are missed"
    at_risk, others = periods & at_risk, periods & ~at_risk
    emptied, usual = at_risk & breaks_off & ~lasts, int((others & breaks_off).sum())
    count, rate = int(emptied.sum()), usual / max(others.sum(), 1)
    # A table that has empty markets' rows as a rule has ordinary gaps here.
    listed = (table.has_next & (firms > 0) & (np.roll(firms, -1) == 0)).sum()
    if count - rate * at_risk.sum() <= listed:
        return
    from scipy.stats import hypergeom  # It is slow to import, and seldom needed.

    tail = hypergeom.sf(count - 1, periods.sum(), count + usual, at_risk.sum())
    # A monopoly may never end, so a lack of zeros needs a further sign, such as markets' return.
    returns = (breaks_off & ~table.is_last & ~lasts).sum() >= _SEVERAL
    has_sign = returns or tail < 5 * _LEVEL or (others.sum() < _BY_CHANCE and count >= _SEVERAL)
    if tail < _LEVEL or (has_sign and _lacks_zeros(table, firms)):
        first = int(table.first[emptied.argmax()])
        message = (
            f"{fault} in {table.place(first)}, and the market's next period has no row. That is so "
            f"in {count:,} of {at_risk.sum():,} such periods, and in {rate:.0%} of the others. "
            f"{harm}, which biases the estimate. For each period in which a market had no firms, "
            f"add a row with the market's variables and {row}. A market that only left the sample "
            "needs none: if its firms were coded as leaving for that reason, those choices are "
            "unknown, so leave them empty. Keep the markets that are ever empty."
        )
        data = {"count": count, "first": table.rows.place(first)}
        yield Finding("emptied_market", DataWarning, message, data)


def _never_empty(table: MarketTable[Rows], firms: Ints) -> Iterator[Finding]:
    """Warn if no market is ever empty, though the exits among more firms suggest many."""
    single = table.has_next & (firms == 1)
    # Where monopolies are the rule, that they last explains it.
    if not firms.all() or 2 * single.sum() > table.has_next.sum():
        return
    falls = (firms - np.roll(firms, -1)).clip(0)
    two, more = (
        falls[periods].sum() / max(firms[periods].sum(), 1)
        for periods in (table.has_next & (firms == 2), table.has_next & (firms > 2))
    )
    # The first rival may harm a firm twice as much as the later ones do.
    if more and (expected := single.sum() * two * min(two / more, 1) ** 2) >= _BY_CHANCE:
        first, count = int(table.first[single.argmax()]), int(single.sum())
        message = (
            f"no market is ever empty, though {count:,} periods have a single firm, such as "
            f"{table.place(first)}, and the exits among more firms suggest that {expected:,.0f} of "
            "them would be followed by none. If the markets that were ever empty were dropped, "
            "that biases the estimate. Keep them, with a row for each period without firms."
        )
        data = {"count": count, "first": table.rows.place(first)}
        yield Finding("emptied_market", DataWarning, message, data)


def _lacks_zeros(table: MarketTable[Rows], firms: Ints) -> bool:
    """Say whether no market is ever empty, though many single firms should have left."""
    several = table.has_next & (firms > 1)
    falls = (firms - np.roll(firms, -1)).clip(0)[several].sum()
    rate = falls / firms[several].sum() if several.sum() >= _BY_CHANCE else 1.0
    return bool(firms.all() and rate * (firms == 1).sum() >= _BY_CHANCE)


def emptied_registers(histories: Histories[Rows]) -> Iterator[Finding]:
    """Look for the same in a table of firms' rows."""
    return emptied_markets(
        histories.table,
        histories.count(histories.is_incumbent),
        histories.count(histories.goes_on) == 0,
        histories.count(histories.is_incumbent & ~histories.known) == 0,
        _a_firm_bridges(histories),
        f"an empty {histories.ids.name!r}",
    )


def _a_firm_bridges(histories: Histories[Rows]) -> Mask:
    """Mark the market-periods with a firm that is seen again later."""
    is_seen_again = np.zeros(len(histories.firm), bool)
    is_seen_again[histories.earlier[histories.earlier >= 0]] = True
    return histories.count(is_seen_again) > 0


def mistimed_entrants(histories: Histories[Rows]) -> Iterator[Finding]:
    """Warn if the marked rows look like firms' first as incumbents."""
    table, marked = histories.table, histories.is_entrant
    if marked.any() and (sign := _none_at_first(histories) or _leave_like_incumbents(histories)):
        first = int(marked.argmax())
        message = (
            f"column {table.columns['entrant']!r} marks {marked.sum():,} rows, such as "
            f"{table.place(first)}, but {sign}. It must mark the period before a firm is an "
            "incumbent. If it marks the firm's first period as one, pass entrant=None."
        )
        data = {"count": int(marked.sum()), "first": table.rows.place(first)}
        yield Finding("mistimed_entrants", DataWarning, message, data)


def _none_at_first(histories: Histories[Rows]) -> str | None:
    """Describe a lack of marks in markets' first periods, where no firm is seen to be new."""
    entered = histories.count(histories.is_entrant & histories.goes_on)
    begins = np.roll(histories.table.is_last, 1)
    expected = begins.sum() * entered[~begins].sum() / max((~begins).sum(), 1)
    if expected < _BY_CHANCE or histories.count(histories.is_entrant)[begins].any():
        return None
    return f"none in a market's first period, where the others suggest {expected:,.0f} entries"


def _leave_like_incumbents(histories: Histories[Rows]) -> str | None:
    """Describe marked firms with ids that stop at about the rate of exit, not of staying out."""
    marked, stops = histories.is_entrant & histories.known, histories.known & ~histories.goes_on
    incumbents = histories.is_incumbent & histories.known
    count = int((marked & stops & ~blank(histories.ids)).sum())
    room = potential_entrants(histories.table, histories.count(histories.is_incumbent))
    unlisted = (room - histories.count(histories.is_entrant))[histories.table.has_next].sum()
    rate = (incumbents & stops).sum() / max(incumbents.sum(), 1)
    if not _BY_CHANCE <= count <= min(unlisted, _FAR_MORE * rate * marked.sum()):
        return None
    if 2 * count < (marked & stops).sum():
        return None
    return (
        f"{count:,} of them have an id and a terminal action, much as {rate:.0%} of the incumbents "
        "leave (one that only stays out needs no row)"
    )


def _too_many_leave_at_once(firms: Ints, exits: Ints, is_early_end: Mask) -> bool:
    """Say whether far more markets end with several firms than the rate of exit would empty."""
    goes_on = (firms > 1) & ~is_early_end
    chance = (exits[goes_on].sum() / max(firms[goes_on].sum(), 1)) ** firms
    # Where exit is common, only the larger markets tell.
    return any(
        is_early_end[several].sum() >= _BY_CHANCE + _FAR_MORE * chance[several].sum()
        for several in (firms > 1, firms > 2, firms > 3)
    )


def final_actions(
    table: MarketTable[Rows], panel: Rows, source: Ints, remedy: str
) -> Iterator[Finding]:
    """Warn if a common choice is never made in the periods that have no next one.

    `source` has the row of the table that each of the panel's stems from.
    """
    tally = Tally(panel, table.model)
    period = table.period[source[tally.first]]
    incumbents, inner = tally.rows[:, :-1].sum(1), table.has_next[period]
    endings = table.endings()
    if any(finding.code == "emptied_market" for finding in table.findings):
        # The other periods end a market's data because its firms left, if so many can have.
        coded = _too_many_leave_at_once(incumbents, tally.exits, endings[EARLY][period])
        endings = {when: endings[when] for when in ([LAST, EARLY] if coded else [LAST])}
    for (when, ending), (deed, could, did) in product(
        endings.items(),
        (
            ("incumbents leaves", incumbents, tally.exits),
            ("incumbents stays", incumbents, incumbents - tally.exits),
            ("potential entrants enters", tally.rows[:, -1], tally.entries),
        ),
    ):
        is_final = ending[period]
        count = int(could[is_final].sum())
        expected = count * did[inner].sum() / max(could[inner].sum(), 1)
        if expected >= _BY_CHANCE and not did[is_final].any():
            first = panel.place(int(tally.first[is_final.argmax()]))
            message = (
                f"none of the {count:,} {deed} {when}, as in {first}, where the other periods "
                f"suggest {expected:,.0f}. If the choices were made from who is there next, these "
                f"are unknown, and bias the estimate. {remedy}"
            )
            yield Finding("final_actions", DataWarning, message, {"count": count, "first": first})
            return
