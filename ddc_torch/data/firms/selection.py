"""Signs that a table of firms holds its rows or actions only for some of the outcomes.

A list of firms has no row for a market without any, and its last period shows no exit or entry.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from ddc_torch.data.firms.histories import Histories
from ddc_torch.data.firms.table import LAST, MarketTable
from ddc_torch.data.reading.columns import Ints, Mask
from ddc_torch.data.validation.firm_counts import Tally
from ddc_torch.data.validation.rows import Rows
from ddc_torch.errors import DataWarning
from ddc_torch.support.finding import Finding

_BY_CHANCE = 10
"""If so many of a choice are expected and none is seen, that is no chance."""
_SEVERAL, _LEVEL = 3, 0.01


def emptied_markets(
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
            "needs none."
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
    """Warn if the marked rows look like firms' first as incumbents, which no market begins with."""
    table, entered = histories.table, histories.count(histories.is_entrant & histories.goes_on)
    begins = np.roll(table.is_last, 1)
    expected = begins.sum() * entered[~begins].sum() / max((~begins).sum(), 1)
    marked = histories.count(histories.is_entrant)
    if expected >= _BY_CHANCE and not marked[begins].any():
        first = int(histories.is_entrant.argmax())
        message = (
            f"column {table.columns['entrant']!r} marks {marked.sum():,} rows, such as "
            f"{table.place(first)}, but none in a market's first period, where the others suggest "
            f"{expected:,.0f} entries. It must mark the period before a firm is an incumbent. If "
            "it marks the firm's first period as one, pass entrant=None."
        )
        data = {"count": int(marked.sum()), "first": table.rows.place(first)}
        yield Finding("mistimed_entrants", DataWarning, message, data)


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
        # The other periods end a market's data because its firms left.
        endings = {LAST: endings[LAST]}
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
