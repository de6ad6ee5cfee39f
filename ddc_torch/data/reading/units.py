"""Columns that are read with each row's unit at hand, so that an error can name it."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ddc_torch.data.reading.columns import (
    Floats,
    Ints,
    Mask,
    as_numbered,
    as_numbers,
    blank,
    reject,
    show,
)


class Units(NamedTuple):
    """What `unit_codes` returns: the unit of each of a frame's rows, and the units' ids."""

    codes: Ints
    ids: pd.Index

    def reject(self, series: pd.Series, bad: Mask, cause: str, remedy: str) -> None:
        """Raise a PanelError about the marked rows, if there are any."""
        if bad.any():
            name: Hashable = "unit" if self.ids.name is None else self.ids.name
            reject(series, bad, cause, remedy, f"{name} {self.ids[self.codes[bad.argmax()]]}")

    def numbers(self, series: pd.Series, remedy: str) -> Floats:
        """Finite float64 values, and NaN for an empty cell. Booleans count as 0 and 1."""
        known, values = ~blank(series), np.full(len(series), np.nan)
        values[known] = as_numbers(as_numbered(series if known.all() else series[known]))
        self.reject(series, known & np.isnan(values), "which is not a number", remedy)
        self.reject(series, np.isinf(values), "which is not finite", remedy)
        return values

    def constant(self, series: pd.Series, values: np.ndarray, remedy: str) -> Any:
        """Each unit's one value, from the `values` that were read of `series`."""
        first = np.unique(self.codes, return_index=True)[1]
        if (changes := values != values[first][self.codes]).any():
            row = first[self.codes[changes.argmax()]]
            kind = "line" if series.index.name == "line" else "row"
            other = f"{show(series.iloc[row])} in {kind} {show(series.index[row])}"
            self.reject(series, changes, f"but {other}, so it varies within a unit", remedy)
        return values[first]
