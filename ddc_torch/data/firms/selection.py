"""Signs that a table of firms holds its rows or actions only for some of the outcomes.

A list of firms has no row for a market without any, and its last period shows no exit or entry.
"""

from collections.abc import Iterator

import numpy as np

from ddc_torch.data.firms.histories import Histories
from ddc_torch.data.firms.table import MarketTable
from ddc_torch.data.reading.columns import Mask
from ddc_torch.data.validation.firm_counts import Tally
from ddc_torch.data.validation.rows import Rows
from ddc_torch.errors import DataWarning
from ddc_torch.support.finding import Finding

_BY_CHANCE = 10
"""If so many of a choice are expected and none is seen, that is no chance."""
_FEW_FIRMS = 2
"""A market that ends early with no more firms than this may well have lost them all."""


def emptied_markets(histories: Histories[Rows]) -> Iterator[Finding]:
    """Warn if the periods after a market's last firm has left are mostly missing."""
    table, firms = histories.table, histories.count(histories.is_incumbent)
    time = table.rows.time.numpy()[table.first]
    breaks_off = ~table.has_next & (time < time.max()) & (firms > 0)
    if histories.has_actions:
        remain = histories.count(histories.goes_on | (histories.is_incumbent & ~histories.known))
        emptied = breaks_off & (remain == 0) & (table.space.firms.entrants > 0)
        fault, harm = "all firms leave", "Entry into empty markets is then missed"
    else:
        emptied = breaks_off & (firms <= _FEW_FIRMS) & ~_a_firm_bridges(histories)
        fault = "all firms disappear"
        harm = "If the market was empty, their exits and the lack of entry are missed"
    # A table that has empty markets' rows as a rule has ordinary gaps here.
    if emptied.sum() > (table.has_next & (firms > 0) & (np.roll(firms, -1) == 0)).sum():
        first = int(table.first[emptied.argmax()])
        message = (
            f"{fault} in {table.place(first)}, and the market's next period has no row "
            f"({emptied.sum():,} such case(s)). {harm}, which biases the estimate. For each period "
            f"in which a market had no firms, add a row with the market's variables and an empty "
            f"{histories.ids.name!r}."
        )
        data = {"count": int(emptied.sum()), "first": table.rows.place(first)}
        yield Finding("emptied_market", DataWarning, message, data)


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


def final_actions(table: MarketTable[Rows], panel: Rows, remedy: str) -> Iterator[Finding]:
    """Warn if a common choice is never made in the table's last period."""
    tally = Tally(panel, table.model)
    is_final = (panel.time == table.rows.time.max()).numpy()[tally.first]
    incumbents = tally.rows[:, :-1].sum(1)
    for deed, could, did in (
        ("incumbents leaves", incumbents, tally.exits),
        ("incumbents stays", incumbents, incumbents - tally.exits),
        ("potential entrants enters", tally.rows[:, -1], tally.entries),
    ):
        count = int(could[is_final].sum())
        expected = count * did[~is_final].sum() / max(could[~is_final].sum(), 1)
        if expected >= _BY_CHANCE and not did[is_final].any():
            first = panel.place(int(tally.first[is_final.argmax()]))
            message = (
                f"none of the {count:,} {deed} in the last period, as in {first}, where the other "
                f"periods suggest {expected:,.0f}. If the choices were made from who is there "
                f"next, the last ones are unknown, and bias the estimate. {remedy}"
            )
            yield Finding("final_actions", DataWarning, message, {"count": count, "first": first})
            return
