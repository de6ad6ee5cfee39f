"""A column that describes units, as one number or as a dummy for each of its values."""

import math

import numpy as np
import pandas as pd

from ddc_torch.data.reading.columns import (
    Floats,
    as_number,
    distinct_values,
    fold,
    listing,
    numbers,
)
from ddc_torch.data.reading.missing_codes import warn_of_missing_code
from ddc_torch.data.reading.value_labels import labels_of
from ddc_torch.errors import PanelError

_MOST_VALUES = 60


def covariate_columns(series: pd.Series, name: str, category: bool = False) -> dict[str, Floats]:
    """Text, pandas' categories and Stata's labelled values give dummies, as in "region=south".

    Two categories that stand for numbers, such as no and yes, are already a dummy.
    """
    if series.dtype.kind in "biuf" and not category:
        warn_of_missing_code(values := numbers(series), f"column {series.name!r}")
        return {name: values}
    where, distinct = distinct_values(series)
    spelled = [not math.isnan(as_number(value)) for value in distinct]
    declared = isinstance(series.dtype, pd.CategoricalDtype)
    # Numbers with a few words among them are a column of numbers, with faults or labelled codes.
    mixed = any(spelled) and not all(spelled)
    # A file's value labels that are all numbers are those numbers, as after Stata's encode.
    encoded = all(spelled) and bool(labels_of(series))
    if not category and (mixed or encoded or not declared or len(series.cat.categories) < 3):
        try:
            warn_of_missing_code(values := numbers(series), f"column {series.name!r}")
            return {name: values}
        except PanelError:
            if any(spelled) and not declared:
                raise
    if len(distinct) > _MOST_VALUES:
        raise PanelError(
            f"column {series.name!r} is a category with {len(distinct):,} values, such as "
            f"{listing(distinct, 3)}. Merge them into at most {_MOST_VALUES}, or make it a number."
        )
    order = (
        [v for v in series.cat.categories if v in distinct]
        if declared
        else sorted(distinct, key=str)
    )
    labels = {fold(value): str(value).strip() for value in reversed(order)}
    keys = np.array([fold(value) for value in distinct])[where]
    return {f"{name}={labels[key]}": 1.0 * (keys == key) for key in dict.fromkeys(map(fold, order))}
