"""Medians within groups, with or without weights."""

import pandas as pd

from ddc_torch.data.reading.columns import Floats

_TIE = 1e-12
"""So that weights such as 0.1 + 0.2 against 0.3 split a group in half, as 1 + 2 against 3 do."""


def medians(values: pd.Series, groups: pd.DataFrame, weight: Floats | None) -> pd.Series:
    """By the columns of `groups`. Whole weights give the median of values repeated so often."""
    keys = list(groups.columns)
    rows = groups.assign(value=values)
    if weight is None:
        return rows.groupby(keys)["value"].median()
    rows = rows.assign(weight=weight).sort_values("value")
    weights = rows.groupby(keys)["weight"]
    excess = weights.cumsum() / weights.transform("sum") - 0.5
    lower, upper = (rows[excess > least].groupby(keys)["value"].first() for least in (-_TIE, _TIE))
    return (lower + upper) / 2
