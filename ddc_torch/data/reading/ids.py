"""How ids of any type become the numbers of units, and how other columns are read by unit."""

import unicodedata
from collections.abc import Hashable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ddc_torch.data.reading.columns import (
    FILL,
    Floats,
    Ints,
    Mask,
    as_numbered,
    as_numbers,
    blank,
    cell_and_row,
    distinct_values,
    numbers,
    reject,
)
from ddc_torch.errors import warn

MERGED = "merged_spellings"
"""In a frame's `attrs`: the numbers that a column of its file spelled in more than one way."""


class Units(NamedTuple):
    """The unit of each of a frame's rows, and the units' ids, so that an error can name a unit."""

    codes: Ints
    ids: pd.Index

    def reject(self, series: pd.Series, bad: Mask, cause: str, remedy: str) -> None:
        """Raise a PanelError about the marked rows, if there are any."""
        if bad.any():
            name: Hashable = "unit" if self.ids.name is None else self.ids.name
            reject(series, bad, cause, remedy, f"{name} {self.ids[self.codes[bad.argmax()]]}")

    def numbers(self, series: pd.Series, remedy: str) -> Floats:
        """Read finite float64 values, with NaN for an empty cell. Booleans count as 0 and 1."""
        known, values = ~blank(series), np.full(len(series), np.nan)
        values[known] = as_numbers(as_numbered(series if known.all() else series[known]))
        self.reject(series, known & np.isnan(values), "which is not a number", remedy)
        self.reject(series, np.isinf(values), "which is not finite", remedy)
        return values

    def constant(self, series: pd.Series, values: np.ndarray, remedy: str) -> Any:
        """Return each unit's value among `values`, read from `series`. Refuse one that varies."""
        first = np.unique(self.codes, return_index=True)[1]
        if (changes := values != values[first][self.codes]).any():
            other = cell_and_row(series, first[self.codes[changes.argmax()]])
            self.reject(series, changes, f"but {other}, so it varies within a unit", remedy)
        return values[first]


def unit_codes(series: pd.Series) -> Units:
    """Return codes from 0, and the sorted ids that they stand for. Text loses its outer spaces."""
    if series.dtype.kind in "iu" and not series.hasnans:
        where, ids = pd.factorize(series, sort=True)
        return Units(where.astype(np.int64), pd.Index(ids, name=series.name))
    where, distinct = distinct_values(series)
    if series.dtype.kind == "f":
        limit = 2.0**24 if "32" in str(series.dtype) else 2.0**53
        cause = "a float too large to tell neighbouring ids apart"
        reject(series, np.abs(numbers(series)) > limit, cause, "Store the ids as text or integers.")
        cause = "which the file spells in two ways, like 7.1 and 7.10, so two ids may have merged"
        remedy = f"To keep them apart, read the file with text={series.name!r}."
        reject(series, series.isin(series.attrs.get(MERGED, ())).to_numpy(), cause, remedy)
    spelling = _spellings([v for v in distinct if isinstance(v, str)])
    distinct = [spelling[v] if isinstance(v, str) else v for v in distinct]
    partial = np.array([isinstance(v, tuple) and any(map(pd.isna, v)) for v in distinct], bool)
    reject(series, partial[where], "an id with a missing part", FILL)
    numeric = {str(v).removesuffix(".0") for v in distinct if isinstance(v, Real)}
    twins = np.array([isinstance(v, str) and v in numeric for v in distinct], bool)
    cause = "as text, while other rows hold the same id as a number"
    reject(series, twins[where], cause, "Give the column one type, for example with astype(str).")
    ordered = sorted(set(distinct), key=_id_order)
    position = {v: i for i, v in enumerate(ordered)}
    recode = np.array([position[v] for v in distinct], dtype=np.int64)
    return Units(recode[where], pd.Index(ordered, name=series.name, tupleize_cols=False))


def warn_if_only_case_differs(ids: pd.Index, plural: str = "units") -> None:
    """Warn of ids that differ only in case. It is no error, as some systems' ids are meant so."""
    text = [] if ids.dtype.kind in "iuf" else [v for v in ids if isinstance(v, str)]
    last = {v.casefold(): v for v in text}
    if twin := next((v for v in text if last[v.casefold()] != v), None):
        warn(
            f"column {ids.name!r} has the ids {twin!r} and {last[twin.casefold()]!r}, which count "
            f"as two {plural}. If they are one, give the column one letter case with str.lower()."
        )


def _spellings(ids: list[str]) -> dict[str, str]:
    """Choose one spelling for ids that differ only in spaces, or in how an accent is encoded."""
    keys = {v: " ".join(unicodedata.normalize("NFC", v).split()) for v in ids}
    chosen = {keys[v]: v.strip() for v in sorted(ids, key=str.strip, reverse=True)}
    return {v: chosen[key] for v, key in keys.items()}


def _id_order(value: Any) -> tuple[str, Any]:
    if isinstance(value, tuple):
        return "tuple", tuple(map(_id_order, value))
    return ("", value) if isinstance(value, Real) else (type(value).__name__, str(value))
