"""How a column of numbers or dates is read as an order, as dates, or as consecutive periods."""

import datetime as dt
import re
from collections.abc import Hashable
from contextlib import suppress

import numpy as np
import pandas as pd

from ddc_torch.data.reading.columns import (
    Floats,
    Ints,
    as_number,
    as_numbered,
    distinct_values,
    integers,
    numbers,
    reject,
)
from ddc_torch.data.reading.value_labels import labels_of
from ddc_torch.errors import PanelError, warn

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


def sort_keys(series: pd.Series) -> Floats | Ints:
    """Return numbers that put the rows in order, from numbers or from dates of any spacing."""
    series = _dated_or_numbered(series)
    where, distinct = distinct_values(series)
    if 2 * np.isfinite([as_number(v) for v in distinct])[where].sum() >= len(series):
        return integers(series) if series.dtype.kind in "iu" else numbers(series)
    return dates(series).to_numpy().astype(np.int64)


def periods(series: pd.Series) -> Ints:
    """Number the periods so that consecutive ones differ by 1, and a gap by more."""
    series = _dated_or_numbered(series)
    where, distinct = distinct_values(series)
    numeric = np.isfinite([as_number(v) for v in distinct])[where]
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
    """Read dates in local time, from dates or from text that can be read in one way only."""
    where, distinct = distinct_values(series)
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


def _dated_or_numbered(series: pd.Series) -> pd.Series:
    """Prefer value labels that are dates to their codes, which may be in alphabetical order."""
    labels = pd.Series(labels_of(series), dtype=object)
    if len(labels) and labels.map(as_number).isna().all():
        if labels.str.fullmatch(r"\d{4}w\d\d?|\d\d?([/.-])\d\d?\1\d{4}").all():
            return series
        with suppress(PanelError):
            dates(labels)
            return series
    return as_numbered(series).astype(object) if len(labels) else series


def _date_text(value: object) -> str:
    """Write dates, quarters and ISO weeks as ISO text. Other text is only trimmed."""
    if isinstance(value, pd.Period):
        value = value.start_time
    if isinstance(value, dt.datetime):
        return value.replace(tzinfo=None).isoformat()
    text = " ".join(str(value).split())
    for pattern in (r"(?P<y>\d{4})[ :/-]?q(?P<q>[1-4])", r"q(?P<q>[1-4])[ /-]?(?P<y>\d{4})"):
        if quarter := re.fullmatch(pattern, text, re.IGNORECASE):
            return f"{quarter['y']}-{3 * int(quarter['q']) - 2:02}-01"
    if re.fullmatch(r"\d{4}-?W\d\d", text):
        with suppress(ValueError):
            return dt.date.fromisoformat(text).isoformat()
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
            warn(
                f"column {name!r} looks like dates written as numbers, such as {distinct[0]}, so "
                "each new year counts as a gap. Convert it to dates, or number the periods."
            )
