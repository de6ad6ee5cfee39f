"""The one place that turns the columns of a user's frame into arrays."""

import datetime as dt
import math
import re
import unicodedata
import warnings
from collections.abc import Hashable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ddc_torch.errors import DataWarning, PanelError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

# Key of ``frame.attrs`` under which a Stata file keeps {column: {label: number}}.
VALUE_LABELS = "value_labels"

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?")
_TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
_FILL = "Fill them in, or drop those rows."
_YEAR_FIRST = ("%Y/%m/%d", "%Y.%m.%d", "%Y/%m", "%Ym%m", "%m/%Y", "%m-%Y", "%Y %b", "%Y-%b")
_NAMED_MONTH = ("%d%b%Y", "%d-%b-%Y", "%d %b %Y", "%b %d, %Y", "%b %d %Y", "%b %Y", "%b-%Y")
_DATE_FORMATS = (
    *_YEAR_FIRST,
    *_NAMED_MONTH,
    *(form.replace("%b", "%B") for form in _NAMED_MONTH),
    *(
        mark.join(order) + clock
        for mark in "/.-"
        for order in (("%d", "%m", "%Y"), ("%m", "%d", "%Y"))
        for clock in ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
    ),
)


def fold(name: object) -> str:
    """A name or label as it is compared: without letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).split()).casefold()


def listing(names: Sequence[object] | pd.Index, limit: int = 30) -> str:
    """Names for a message, cut short when there are many."""
    shown = ", ".join(_show(name) for name in list(names[:limit]))
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit} more"


def reject(series: pd.Series, bad: Mask, cause: str, remedy: str) -> None:
    """Raise a PanelError about the rows of ``series`` that ``bad`` marks, if there are any."""
    if not bad.any():
        return
    first, count = int(bad.argmax()), int(bad.sum())
    place = "line" if series.index.name == "line" else "row"
    raise PanelError(
        f"column {_show(series.name)} is {_show(series.iloc[first])} in {place} "
        f"{_show(series.index[first])}, {cause} "
        f"({count:,} such row{'s' if count > 1 else ''}). {remedy}"
    )


def find_column(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """The column of that name: an exact match, or else one up to letter case and spaces."""
    if not isinstance(frame, pd.DataFrame):
        raise PanelError(
            f"expected a pandas DataFrame, not {type(frame).__name__}. "
            "Read a file with read_table first."
        )
    for form in (lambda text: text, fold, lambda text: fold(text).replace(" ", "_")):
        if found := [i for i, column in enumerate(frame.columns) if form(column) == form(name)]:
            break
    if len(found) == 1:
        return frame.iloc[:, found[0]]
    if found:
        raise PanelError(
            f"the name {name!r} fits {len(found)} columns: {listing(frame.columns[found])}. "
            "Rename or drop all but one."
        )
    in_index = fold(name) in map(fold, frame.index.names)
    remedy = "It is in the index: call reset_index()." if in_index else "Name one of them."
    raise PanelError(
        f"there is no column {name!r}. The columns are {listing(frame.columns)}. {remedy}"
    )


def numbers(series: pd.Series) -> Floats:
    """Finite float64 values. Booleans count as 0 and 1."""
    if series.dtype.kind in "biuf":
        reject(series, series.isna().to_numpy(), "but needs a value", _FILL)
        values = np.array(series, dtype=np.float64)
    else:
        where, distinct = _distinct(series)
        stored = series.attrs.get(VALUE_LABELS, {}).get(series.name, {})
        values = np.array([_number(stored.get(v, v)) for v in distinct], dtype=np.float64)[where]
        remedy = "Correct them, or drop those rows. For decimal commas, read with decimal=','."
        reject(series, np.isnan(values), "which is not a number", remedy)
    reject(series, ~np.isfinite(values), "which is not finite", "Correct or drop those rows.")
    return values


def integers(series: pd.Series) -> Ints:
    """Whole numbers as int64. Booleans and floats such as 1.0 are accepted."""
    values = numbers(series)
    exact = series.dtype.kind in "iu"
    too_large = np.abs(values) >= (2.0**63 if exact else 2.0**53)
    reject(series, too_large, "which is too large to hold exactly", "Renumber the column.")
    if exact:
        return np.array(series, dtype=np.int64)
    whole = np.rint(values)
    reject(series, np.abs(values - whole) > 1e-9, "which is not a whole number", "Recode them.")
    return whole.astype(np.int64)


def codes(series: pd.Series, labels: Sequence[str]) -> Ints:
    """Each value's position in ``labels``. A column holds either labels or positions from 0."""
    where, distinct = _distinct(series)
    by_label = np.array([_label_position(v, labels) for v in distinct], dtype=np.int64)
    values = np.array([_number(v) for v in distinct], dtype=np.float64)
    in_range = np.isin(values, np.arange(len(labels)))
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
    """The position of the label that each value spells, or -1. Numbers are never positions."""
    where, distinct = _distinct(series)
    return np.array([_label_position(v, labels) for v in distinct], dtype=np.int64)[where]


def sort_keys(series: pd.Series) -> Floats | Ints:
    """Numbers that put the rows in order, from numbers or from dates of any spacing."""
    where, distinct = _distinct(series)
    if 2 * np.isfinite([_number(v) for v in distinct])[where].sum() >= len(series):
        return integers(series) if series.dtype.kind in "iu" else numbers(series)
    return dates(series).to_numpy().astype(np.int64)


def unit_codes(series: pd.Series) -> tuple[Ints, pd.Index]:
    """Codes from 0 and the sorted ids that they stand for. Text ids lose their outer spaces."""
    if series.dtype.kind in "iu" and not series.hasnans:
        where, ids = pd.factorize(series, sort=True)
        return where.astype(np.int64), pd.Index(ids, name=series.name)
    where, distinct = _distinct(series)
    if series.dtype.kind == "f":
        limit = 2.0**24 if "32" in str(series.dtype) else 2.0**53
        cause = "a float too large to tell neighbouring ids apart"
        reject(series, np.abs(numbers(series)) > limit, cause, "Store the ids as text or integers.")
    spelling = _spellings([v for v in distinct if isinstance(v, str)])
    distinct = [spelling[v] if isinstance(v, str) else v for v in distinct]
    partial = np.array([isinstance(v, tuple) and any(map(pd.isna, v)) for v in distinct], bool)
    reject(series, partial[where], "an id with a missing part", _FILL)
    numeric = {str(v).removesuffix(".0") for v in distinct if isinstance(v, Real)}
    twins = np.array([isinstance(v, str) and v in numeric for v in distinct], bool)
    cause = "as text, while other rows hold the same id as a number"
    reject(series, twins[where], cause, "Give the column one type, for example with astype(str).")
    ordered = sorted(set(distinct), key=_id_order)
    position = {v: i for i, v in enumerate(ordered)}
    recode = np.array([position[v] for v in distinct], dtype=np.int64)
    return recode[where], pd.Index(ordered, name=series.name, tupleize_cols=False)


def warn_if_only_case_differs(ids: pd.Index) -> None:
    """Such ids may be a slip, or may be meant: some systems' ids are case-sensitive."""
    text = [] if ids.dtype.kind in "iuf" else [v for v in ids if isinstance(v, str)]
    last = {v.casefold(): v for v in text}
    if twin := next((v for v in text if last[v.casefold()] != v), None):
        warnings.warn(
            f"column {ids.name!r} has the ids {twin!r} and {last[twin.casefold()]!r}, which count "
            "as two units. If they are one, give the column one letter case with str.lower().",
            DataWarning,
            stacklevel=3,
        )


def periods(series: pd.Series) -> Ints:
    """Period numbers in which consecutive periods differ by 1, and a gap by more."""
    where, distinct = _distinct(series)
    stored = series.attrs.get(VALUE_LABELS, {}).get(series.name, {})
    numeric = np.isfinite([_number(stored.get(v, v)) for v in distinct])[where]
    if 2 * numeric.sum() >= len(series):
        values = integers(series)
        _warn_if_packed_dates(series.name, values)
        return values
    if all(isinstance(v, pd.Period) and v.freq == distinct[0].freq for v in distinct):
        return np.array([v.ordinal // v.freq.n for v in distinct], dtype=np.int64)[where]
    weeks = [re.fullmatch(r"(\d{4})w([1-4]?\d|5[0-2])", str(v).strip()) for v in distinct]
    if all(weeks):
        # Stata's calendar has 52 weeks in every year.
        return np.array([52 * int(w[1]) + int(w[2]) for w in weeks if w], dtype=np.int64)[where]
    stamps = dates(series)
    remedy = "Number the periods, or state their length with column.dt.to_period('W'), 'M' or 'D'."
    where, days = pd.factorize(stamps.normalize(), sort=True)
    if len(days) < stamps.nunique():
        timed = np.asarray(stamps != stamps.normalize())
        reject(series, timed, "but periods shorter than a day are not recognised", remedy)
    values, by_month = _calendar_numbers(pd.DatetimeIndex(days))
    if not by_month and len(values) > 2 and np.diff(values).min() > 1:
        cause = "and its dates are not yearly, quarterly, monthly, weekly or daily"
        reject(series, np.ones(len(series), bool), cause, remedy)
    return values[where]


def dates(series: pd.Series) -> pd.DatetimeIndex:
    """Dates in local time, from dates or from text that can be read in one way only."""
    where, distinct = _distinct(series)
    text = pd.Series([_date_text(v) for v in distinct], dtype=object)
    readings = {"ISO8601": pd.to_datetime(text, format="ISO8601", errors="coerce")}
    if readings["ISO8601"].hasnans:
        readings |= {f: pd.to_datetime(text, format=f, errors="coerce") for f in _DATE_FORMATS}
    best, *others = sorted(readings, key=lambda form: readings[form].isna().sum())
    remedy = "Write dates as 2024-01-31, or give {} to read_table or the format to pd.to_datetime."
    unread = readings[best].isna().to_numpy()[where]
    reject(series, unread, "which is not a date in a known form", remedy.format("date_format"))
    for other in others:
        if not readings[other].hasnans:
            reject(
                series,
                (readings[other] != readings[best]).to_numpy()[where],
                "which may have the day or the month first",
                remedy.format(f"date_format={best!r} or {other!r}"),
            )
    return pd.DatetimeIndex(readings[best])[where]


def _show(value: Any) -> str:
    if isinstance(value, str):
        return repr(str(value) if len(value) <= 60 else value[:57] + "...")
    return "missing" if pd.api.types.is_scalar(value) and pd.isna(value) else str(value)


def _distinct(series: pd.Series) -> tuple[NDArray[np.intp], list[Any]]:
    """The distinct values and each row's place among them. Missing values are refused."""
    try:
        where, uniques = pd.factorize(series)
    except TypeError:
        nested = np.array([not pd.api.types.is_hashable(v) for v in series], bool)
        reject(series, nested, "which is not a single value", "Put one value in each cell.")
        raise
    distinct = list(uniques)
    # A missing value has place -1, which picks the last entry.
    blank = np.array([isinstance(v, str) and not v.strip() for v in distinct] + [True])
    reject(series, blank[where], "but needs a value", _FILL)
    return where, distinct


def _number(value: object) -> float:
    if isinstance(value, str):
        # Not fold(), which would turn a footnote mark such as ² into a digit.
        text = value.strip().lower().replace("\N{MINUS SIGN}", "-")
        return float(text) if _NUMBER.fullmatch(text) else _TRUTH.get(text, math.nan)
    return float(value) if isinstance(value, Real | Decimal | np.bool_) else math.nan


def _label_position(value: object, labels: Sequence[str]) -> int:
    for form in (str, fold, _number):
        found = [i for i, label in enumerate(labels) if form(label) == form(value)]
        if found:
            return found[0] if len(found) == 1 else -1
    return -1


def _spellings(ids: list[str]) -> dict[str, str]:
    """One spelling for ids that differ only in their spaces, or in how an accent is encoded."""
    keys = {v: " ".join(unicodedata.normalize("NFC", v).split()) for v in ids}
    chosen = {keys[v]: v.strip() for v in sorted(ids, key=str.strip, reverse=True)}
    return {v: chosen[key] for v, key in keys.items()}


def _id_order(value: Any) -> tuple[str, Any]:
    if isinstance(value, tuple):
        return "tuple", tuple(map(_id_order, value))
    return ("", value) if isinstance(value, Real) else (type(value).__name__, str(value))


def _date_text(value: object) -> str:
    """ISO text for dates, quarters and ISO weeks; other text is only trimmed."""
    if isinstance(value, pd.Period):
        value = value.start_time
    if isinstance(value, dt.datetime):
        return value.replace(tzinfo=None).isoformat()
    text = " ".join(str(value).split())
    for pattern in (r"(?P<y>\d{4})[ :/-]?q(?P<q>[1-4])", r"q(?P<q>[1-4])[ /-]?(?P<y>\d{4})"):
        if quarter := re.fullmatch(pattern, text, re.IGNORECASE):
            return f"{quarter['y']}-{3 * int(quarter['q']) - 2:02}-01"
    if re.fullmatch(r"\d{4}-?W\d\d", text):
        try:
            return dt.date.fromisoformat(text).isoformat()
        except ValueError:
            return text
    return re.sub(r"(:\d\d(?:\.\d+)?) ?(Z|UTC|[+-]\d\d(:?\d\d)?)$", r"\1", text)


def _calendar_numbers(days: pd.DatetimeIndex) -> tuple[Ints, bool]:
    """Number sorted distinct days by the longest calendar period that they follow."""
    months = days.to_numpy().astype("datetime64[M]").astype(np.int64)
    day, length = days.day.to_numpy(), days.days_in_month.to_numpy()
    # Three days of slack admit the first or last working day of each month.
    anchored = (
        (day == np.minimum(day.max(), length)).all()
        or (day <= 4).all()
        or (length - day <= 3).all()
    )
    if anchored and np.diff(months).all():
        step = next(n for n in (12, 3, 1) if not (np.diff(months) % n).any())
        return (months + 12 * 1970) // step, True
    count = days.to_numpy().astype("datetime64[D]").astype(np.int64)
    if not (np.diff(count) % 7).any():
        return count // 7, False
    week, weekday = np.divmod(days.day_of_year.to_numpy() - 1, 7)
    if not weekday.any() and week.max() < 52:
        # Stata's weeks start afresh on each 1 January.
        return 52 * days.year.to_numpy().astype(np.int64) + week, False
    return count, False


def _warn_if_packed_dates(name: Hashable, values: Ints) -> None:
    distinct = np.unique(values)
    for scale, part in ((10, r"[1-4]"), (100, r"[0-5]\d"), (10_000, r"[01]\d[0-3]\d")):
        packed = all(re.fullmatch(r"(19|20)\d\d" + part, str(v)) for v in distinct)
        if packed and len(np.unique(distinct // scale)) > 1:
            warnings.warn(
                f"column {name!r} looks like dates written as numbers, such as {distinct[0]}, so "
                "each new year counts as a gap. Convert it to dates, or number the periods.",
                DataWarning,
                stacklevel=3,
            )
