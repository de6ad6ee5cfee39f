"""How columns get their types: pyarrow converts the plain ones, and `TextColumn` the rest."""

import re
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ddc_torch.data.files.cells import MISSING, TEXT, WITH_AN_E, TextColumn
from ddc_torch.data.reading.columns import find_column, fold
from ddc_torch.data.reading.ids import MERGED
from ddc_torch.errors import FileError, OptionError

_SAMPLE_CELLS = 200


def type_columns(frame: pd.DataFrame, decimal: Any, separator: Any, text: Any = None) -> None:
    """Convert the columns that hold raw cells, in place. Those named in `text` stay as they are."""
    if decimal not in (None, ".", ","):
        raise OptionError(f"decimal={decimal!r} must be '.' or ','.")
    text = [text] if isinstance(text, str) else () if text is None or text is False else text
    text_columns = [find_column(frame, name).name for name in text]
    slow, shown = {}, set()
    for i in [i for i, dtype in enumerate(frame.dtypes) if dtype.kind in "OU"]:
        sample = TextColumn((cells := frame.iloc[:, i]).iloc[:_SAMPLE_CELLS])
        mark = decimal or "".join(sample.marks) or ("." if separator == "," else "")
        long = cells.dtype == TEXT and len(cells) > _SAMPLE_CELLS and sample.numeric
        if cells.name in text_columns:
            frame.isetitem(i, TextColumn(cells.astype(str)).as_text().array)
        elif long and (values := _at_once(pa.array(cells), mark)) is not None:
            _put(frame, i, pd.Series(values, frame.index, copy=False))
            shown |= sample.marks
        else:
            slow[i] = TextColumn(cells)
            shown |= slow[i].marks
    for i, column in slow.items():
        _put(frame, i, column.convert(decimal or column.decimal_mark(shown, separator)))


def _at_once(cells: Any, mark: str) -> Any:
    """Convert a whole column to numbers, or return None if some cell needs a closer look."""
    if (values := _cast(cells, "int64")) is not None:
        return values
    if mark != "." and pc.any(pc.match_substring(cells, ".")).as_py():
        return None
    cells = pc.replace_substring(cells, ",", ".") if mark == "," else cells
    if (values := _cast(cells, "float64")) is None:
        missing = pc.is_in(pc.ascii_lower(cells), pa.array(MISSING))
        values = _cast(pc.if_else(missing, None, cells), "float64")
    whole = values is not None and not (np.floor(head := values[:_SAMPLE_CELLS]) < head).any()
    if whole and pc.any(pc.match_substring_regex(cells, f"^{WITH_AN_E}$")).as_py():
        return None
    # Infinity is not data, and a long id may have been rounded, or be so now.
    large = cells[:0] if values is None else cells.filter((values >= 1e10) | (values <= -1e10))
    return None if pc.any(pc.match_substring_regex(large, r"[EiI]|\d{16}$")).as_py() else values


def _cast(cells: Any, dtype: str) -> Any:
    def fill(chunk: Any, end: int) -> None:
        # A leading zero marks an id. The raw bytes show it five times as fast as pyarrow does.
        starts = np.frombuffer(chunk.buffers()[1], "int32")[chunk.offset :][: len(chunk) + 1]
        text = np.frombuffer(chunk.buffers()[2] or b" ", "uint8")
        zeros = np.flatnonzero((text.take(starts[:-1], mode="clip") == 48) & (np.diff(starts) > 1))
        if (text[starts[zeros] + 1] >= ord("0")).any():
            raise ValueError
        values[end - len(chunk) : end] = chunk.cast(dtype).to_numpy(False)

    values, chunks = np.empty(len(cells), dtype), getattr(cells, "chunks", [cells])
    with suppress(ValueError), ThreadPoolExecutor(pa.cpu_count()) as pool:
        list(pool.map(fill, chunks, accumulate(map(len, chunks))))
        return values


def _put(frame: pd.DataFrame, i: int, values: pd.Series) -> None:
    """Store a converted column. Ids such as 7.1 and 7.10 stay text, or are noted as merged."""
    cells, head = frame.iloc[:, i], frame.iloc[:_SAMPLE_CELLS, i].astype(str)
    # Many distinct cells with four decimals are measurements, and would be slow to compare.
    if values.dtype.kind == "f" and head[head.str.contains(r"[.,]\d{4}")].nunique() < 100:
        cells = cells if cells.dtype == TEXT else cells.astype(str)
        respelled = cells.str.endswith("0") | cells.str.contains("e", regex=False)
        padded = cells[respelled].drop_duplicates().loc[lambda c: c.str[-2:] != ".0"]
        spelled = cells[values.isin(values[padded.index])].drop_duplicates()
        spelled = spelled[values[spelled.index].duplicated(keep=False)]
        spelled = spelled.str.replace(r"[.,]0*$", "", regex=True).drop_duplicates()
        if len(merged := values[spelled.index].loc[lambda v: v.duplicated()]):
            grouped = 1 + cells.ne(cells.shift())[1:].sum() == cells.nunique() <= len(cells) / 2
            if grouped and cells.str.fullmatch(r"\d+\.[1-9]\d*").all():
                values = TextColumn(cells).as_text()
            frame.attrs[MERGED] = [*frame.attrs.get(MERGED, ()), *merged.tolist()[:100]]
    frame.isetitem(i, values)  # type: ignore[arg-type]


def apply_date_format(frame: pd.DataFrame, date_format: str | Mapping[str, str]) -> None:
    """Convert the named columns, or every column that is written in the one format given."""
    every, converted = isinstance(date_format, str), False
    forms: Any = dict.fromkeys(frame, date_format) if every else date_format
    for name, form in forms.items():
        cells = find_column(frame, name)
        where, distinct = pd.factorize(cells, use_na_sentinel=False)
        text = pd.Series(["" if pd.isna(v) else str(v).strip() for v in distinct], dtype=object)
        try:
            stamps = pd.to_datetime(text, format=form, errors="coerce")
        except (ValueError, re.error) as error:
            raise OptionError(f"date_format={form!r} fails ({error}). Try '%d/%m/%Y'.") from None
        filled = ~text.str.lower().isin(MISSING)
        fits = text.str.contains(r"\D")
        if re.fullmatch(r"(%\w)+", form):
            # Without separators an id can pass for a date, so every cell must be exactly one.
            fits = stamps.dt.strftime(form).map(fold) == text.map(fold)
        if every and not (stamps.notna().any() and fits[filled].all()):
            continue
        if len(bad := cells[(stamps.isna() & filled).to_numpy()[where]]):
            raise FileError(
                f"column {name!r} is {bad.iloc[0]!r} in line {bad.index[0]}, which does not fit "
                f"date_format={form!r} ({len(bad):,} in all). Correct the cells or the format."
            )
        frame[cells.name], converted = stamps.array.take(where), True
    if not converted:
        raise FileError(f"no column is written as date_format={date_format!r}. Correct it.")
