"""Whether `most` and `entrants` leave room for the firms and the entries that were seen."""

import numpy as np

from ddc_torch.data.firms.table import MarketTable
from ddc_torch.data.reading.columns import Ints
from ddc_torch.data.validation.rows import Rows


def potential_entrants(table: MarketTable[Rows], firms: Ints) -> Ints:
    """Return how many could enter beside these numbers of incumbents."""
    return (table.space.firms.most - firms).clip(0, table.space.firms.entrants)


def require_room(table: MarketTable[Rows], firms: Ints, entries: Ints, words: list[str]) -> None:
    """Refuse market-periods with more incumbents or entries than the model can have.

    `words` has what the firms are called and then, for the first excess of entries, what those are.
    """
    most, entrants = table.space.firms.most, table.space.firms.entrants
    remedy = (
        f" The smallest industry that holds these data is ddc.Firms(most="
        f"{max(most, (firms + entries).max())}, entrants={max(entrants, entries.max())}). Declare "
        "at least that, or correct the data."
    )
    bad = np.zeros(len(table.period), bool)
    bad[table.first] = firms > most
    fault = f"{words[0]} {firms[(firms > most).argmax()]}"
    table.refuse(bad, fault, f", but the model has at most {most} firms.{remedy}")
    bad[table.first] = excess = entries > potential_entrants(table, firms)
    k = int(excess.argmax())
    cause = f"the model has {entrants} potential entrant(s) in a period"
    if entries[k] <= entrants:
        cause = (
            f"beside {firms[k]} incumbent(s) most={most} leaves room for {most - firms[k]}, as "
            "entrants choose before they know who leaves"
        )
    table.refuse(bad, f"{words[1]} {entries[k]}", f", but {cause}.{remedy}")
