"""The columns of a user's frame, found by name and read as numbers or labels."""

import math
import re
import unicodedata
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ddc_torch.data.reading.value_labels import labels_of, unlabelled
from ddc_torch.errors import PanelError, warn

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?")
_AMOUNT = re.compile(r"[$€£¥]?[+-]?\d[\d.,' ]*[$€£¥%]?")
_TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
FILL = "Fill them in, or drop those rows."


def fold(name: object) -> str:
    """Normalise a name or label for comparison, without letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).split()).casefold()


def listing(names: Sequence[object] | pd.Index, limit: int = 30) -> str:
    """List names for a message, cut short when there are many."""
    shown = ", ".join(show(name) for name in list(names[:limit]))
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit} more"


def reject(series: pd.Series, bad: Mask, cause: str, remedy: str, unit: str = "") -> None:
    """Raise a PanelError about the rows of ``series`` that ``bad`` marks, if there are any.

    ``unit`` names the unit of the first of them.
    """
    if not bad.any():
        return
    first, count = int(bad.argmax()), int(bad.sum())
    raise PanelError(
        f"column {show(series.name)} is {cell_and_row(series, first)}{f' ({unit})' if unit else ''}"
        f", {cause} ({count:,} such row{'s' if count > 1 else ''}). {remedy}"
    )


def cell_and_row(series: pd.Series, position: int) -> str:
    """Return a cell and its place for a message, as in "93 in line 412"."""
    place = "line" if series.index.name == "line" else "row"
    return f"{show(series.iloc[position])} in {place} {show(series.index[position])}"


@contextmanager
def explained(before: str = "", after: str = "") -> Iterator[None]:
    """Put the context before the message of any PanelError raised inside, and a remedy after it."""
    try:
        yield
    except PanelError as error:
        raise PanelError(f"{before} {error} {after}".strip()) from None


def find_column(
    frame: pd.DataFrame, name: Hashable, remedy: str = " Name one of them."
) -> pd.Series:
    """Find the column of that name: an exact match, or else one up to letter case and spaces."""
    if getattr(name, "ndim", 0):
        raise PanelError(
            f"a {type(name).__name__} is given where a column's name is wanted. Put its values in "
            "a column of the data, and give that column's name."
        )
    for form in (lambda text: text, fold, lambda t: fold(t).removeprefix("# ").replace(" ", "_")):
        if matches := [i for i, column in enumerate(frame.columns) if form(column) == form(name)]:
            break
    if len(matches) == 1:
        return frame.iloc[:, matches[0]]
    if matches:
        raise PanelError(
            f"the name {name!r} fits {len(matches)} columns: {listing(frame.columns[matches])}. "
            "Rename or drop all but one."
        )
    if fold(name) in map(fold, frame.index.names):
        remedy = " It is in the index: call reset_index()."
    raise PanelError(
        f"there is no column {name!r}. The columns are {listing(frame.columns)}.{remedy}"
    )


def numbers(series: pd.Series) -> Floats:
    """Read a column as finite float64 values. Booleans count as 0 and 1."""
    values = as_numbers(series := as_numbered(series))
    if series.dtype.kind not in "biuf":
        remedy = "Correct them, or drop those rows. For decimal commas, read with decimal=','."
        reject(series, np.isnan(values), "which is not a number", remedy)
    reject(series, ~np.isfinite(values), "which is not finite", "Correct or drop those rows.")
    return values


def as_numbers(series: pd.Series) -> Floats:
    """Return the number that each cell holds or spells, or NaN. Missing values are refused."""
    if series.dtype.kind in "biuf":
        reject(series, series.isna().to_numpy(), "but needs a value", FILL)
        return np.array(series, dtype=np.float64)
    where, distinct = distinct_values(series)
    return np.array([as_number(v) for v in distinct], dtype=np.float64)[where]


def blank(series: pd.Series) -> Mask:
    """Mark the cells that are missing, or hold only spaces."""
    return series.isna().to_numpy() if series.dtype.kind in "biuf" else _factorized(series)[2]


def as_numbered(series: pd.Series) -> pd.Series:
    """Replace a column's value labels by their codes, unless the labels are numbers themselves."""
    if not (labels := sorted(labels_of(series), key=lambda label: label.code)):
        return series
    numerals = [x for x in labels if _NUMBER.fullmatch(x.strip()) or _AMOUNT.fullmatch(x.strip())]
    # Stata's encode numbers the texts in alphabetical order, and those codes mean nothing.
    encoded = labels == sorted(labels) and all(type(x.code) is int and x.code > 0 for x in labels)
    readable = encoded or not any(math.isnan(as_number(label)) for label in numerals)
    shown = len(numerals) == len(labels) and readable
    other = [label for label in numerals if as_number(label) != label.code]
    parts = [re.split(r"(\d+)", label) for label in labels]
    if encoded and len({(*part[::2],) for part in parts}) == 1 and len(parts[0]) == 3:
        # Such as wave1, wave10, wave2.
        waves = [int(part[1]) for part in parts]
        other += [labels[k] for k in range(1, len(labels)) if waves[k] < waves[k - 1]]
    if other and not (encoded and shown):
        warn(
            f"column {series.name!r} has the label {show(other[0])} on the code {other[0].code}, "
            f"and its {'labels' if shown else 'codes'} are used as the numbers. If you mean the "
            "others, or to silence this, convert the column to plain numbers."
        )
    return series if shown else unlabelled(series)


def integers(series: pd.Series) -> Ints:
    """Read a column as whole numbers. Booleans and floats such as 1.0 are accepted."""
    values = numbers(series)
    exact = series.dtype.kind in "iu"
    too_large = np.abs(values) >= (2.0**63 if exact else 2.0**53)
    reject(series, too_large, "which is too large to hold exactly", "Renumber the column.")
    if exact:
        return np.array(series, dtype=np.int64)
    whole = np.rint(values)
    reject(series, np.abs(values - whole) > 1e-9, "which is not a whole number", "Recode them.")
    return whole.astype(np.int64)


def flags(series: pd.Series, remedy: str) -> Mask:
    """Read a column that holds only 0 and 1, or false and true."""
    values = integers(series)
    reject(series, (values != 0) & (values != 1), "but must be 0 or 1", remedy)
    return values.astype(bool)


def codes(series: pd.Series, labels: Sequence[str]) -> Ints:
    """Find each value's position in `labels`. A column holds either labels or positions from 0."""
    where, distinct = distinct_values(series)
    by_label = np.array([_label_position(v, labels) for v in distinct], dtype=np.int64)
    values = np.array([as_number(v) for v in distinct], dtype=np.float64)
    in_range = np.isin(values, np.arange(len(labels)))
    if not ((by_label >= 0).all() or in_range.all()) and labels_of(series):
        # Value labels of the file's own give way to its codes, unless one says otherwise.
        stored = codes(unlabelled(series), labels)
        cause = "but its code stands for another value"
        clash = (by_label[where] >= 0) & (by_label[where] != stored)
        reject(series, clash, cause, f"Label or number the column as {listing(labels)}.")
        return stored
    by_position = np.where(in_range, values, -1).astype(np.int64)
    if (by_label >= 0).all():
        if in_range.all() and not all(isinstance(v, str) for v in distinct):
            reject(
                series,
                (by_label != by_position)[where],
                f"which may be one of the labels {listing(labels)} or a position among them",
                "Turn the column into text to mean the labels, or use labels that are not numbers.",
            )
        return by_label[where]
    if not in_range.all():
        remedy = f"Use either {listing(labels)}, or 0 to {len(labels) - 1} in that order."
        if np.isin(values, np.arange(1, len(labels) + 1)).all():
            remedy += " If the column counts from 1, subtract 1."
        reject(series, ((by_label < 0) & ~in_range)[where], "which is not a known value", remedy)
        reject(series, (by_label < 0)[where], "a position, while other rows hold labels", remedy)
    return by_position[where]


def label_positions(series: pd.Series, labels: Sequence[str]) -> Ints:
    """Find the label that each value spells, or give -1. Numbers never count as positions."""
    where, distinct = distinct_values(series)
    positions = np.array([_label_position(v, labels) for v in distinct], dtype=np.int64)[where]
    by_code = (positions < 0).all() and labels_of(series)
    return label_positions(unlabelled(series), labels) if by_code else positions


def show(value: Any) -> str:
    """Format a cell or a name for a message."""
    if isinstance(value, str):
        return repr(str(value) if len(value) <= 60 else value[:57] + "...")
    return "missing" if pd.api.types.is_scalar(value) and pd.isna(value) else str(value)


def distinct_values(series: pd.Series) -> tuple[NDArray[np.intp], list[Any]]:
    """Return each row's place among the distinct values, and those. Missing ones are refused."""
    where, distinct, empty = _factorized(series)
    reject(series, empty, "but needs a value", FILL)
    return where, distinct


def _factorized(series: pd.Series) -> tuple[NDArray[np.intp], list[Any], Mask]:
    try:
        where, uniques = pd.factorize(series)
    except TypeError:
        nested = np.array([not pd.api.types.is_hashable(v) for v in series], bool)
        reject(series, nested, "which is not a single value", "Put one value in each cell.")
        raise
    distinct = list(uniques)
    # A missing value has place -1, which picks the last entry.
    empty = np.array([isinstance(v, str) and not v.strip() for v in distinct] + [True])
    return where, distinct, empty[where]


def as_number(value: object) -> float:
    """Return the number that a cell holds or spells, or NaN."""
    if isinstance(value, str):
        # Not fold(), which would turn a footnote mark such as ² into a digit.
        text = value.strip().lower().replace("\N{MINUS SIGN}", "-")
        return float(text) if _NUMBER.fullmatch(text) else _TRUTH.get(text, math.nan)
    return float(value) if isinstance(value, Real | Decimal | np.bool_) else math.nan


def _label_position(value: object, labels: Sequence[str]) -> int:
    for form in (str, fold, as_number):
        matches = [i for i, label in enumerate(labels) if form(label) == form(value)]
        if matches:
            return matches[0] if len(matches) == 1 else -1
    return -1


def as_frame(table: Any) -> pd.DataFrame:
    """Convert a pandas frame, a NumPy record array, or any Arrow table, such as that of polars."""
    if isinstance(table, np.ndarray) and table.dtype.names:
        return pd.DataFrame({name: _native(np.asarray(table[name])) for name in table.dtype.names})
    if isinstance(table, pd.DataFrame):
        swapped = [i for i, dtype in enumerate(table.dtypes) if _is_swapped(dtype)]
        if swapped or _is_swapped(table.index.dtype):
            table = table.set_axis(pd.Index(_native(table.index.to_numpy()), name=table.index.name))
            for i in swapped:
                table.isetitem(i, _native(table.iloc[:, i].to_numpy()))
        return table
    if hasattr(table, "collect_schema") and hasattr(table, "collect"):
        table = table.collect()
    if hasattr(table, "__arrow_c_stream__") and hasattr(table, "columns"):
        import pyarrow as pa

        return pa.table(table).to_pandas(ignore_metadata=True)  # type: ignore[no-any-return]
    raise PanelError(
        f"expected a pandas DataFrame, or a polars or Arrow table, not {type(table).__name__}. "
        "Read a file with read_table first."
    )


def _is_swapped(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and not dtype.isnative


def _native(values: np.ndarray) -> np.ndarray:
    """Convert to this machine's byte order, the only one that pandas can sort and group."""
    return values.astype(values.dtype.newbyteorder("="))
