"""Signs that a table of firms holds its rows or actions only for some of the outcomes.

A list of firms has no row for a market without any, and its last period shows no exits.
"""

from collections.abc import Iterator

import numpy as np

from ddc_torch.data.firms.histories import Histories
from ddc_torch.data.reading.columns import Mask
from ddc_torch.data.validation.rows import Rows
from ddc_torch.errors import DataWarning
from ddc_torch.support.finding import Finding

_BY_CHANCE = 10
"""If so many of a choice are expected and none is seen, that is no chance."""
_FEW_FIRMS = 2
"""A market that ends early with no more firms than this may well have lost them all."""


def selection_findings(histories: Histories[Rows]) -> Iterator[Finding]:
    """Yield warnings of missing empty markets, and of final actions that are all alike."""
    yield from _emptied_markets(histories)
    yield from _final_actions(histories)


def _emptied_markets(histories: Histories[Rows]) -> Iterator[Finding]:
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


def _final_actions(histories: Histories[Rows]) -> Iterator[Finding]:
    table, time = histories.table, histories.table.rows.time.numpy()
    chose = histories.is_incumbent & histories.known
    final, others = chose & (time == time.max()), chose & histories.has_next
    for deed, did in (("leaves", ~histories.goes_on), ("stays", histories.goes_on)):
        expected = final.sum() * did[others].sum() / max(others.sum(), 1)
        if expected >= _BY_CHANCE and not did[final].any():
            first = int(final.argmax())
            message = (
                f"none of the {final.sum():,} incumbents with an action {deed} in the last period, "
                f"as in {table.place(first)}, where the other periods suggest {expected:,.0f}. If "
                "the actions were made from who is there next, the last ones are unknown, and "
                "bias the estimate. Leave them all empty in that period."
            )
            data = {"count": int(final.sum()), "first": table.rows.place(first)}
            yield Finding("final_actions", DataWarning, message, data)
