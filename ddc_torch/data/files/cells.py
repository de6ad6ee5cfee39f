"""Give columns of cells their types: numbers in either convention, dates, truth values, text."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ddc_torch.data.columns import Floats, find_column, fold
from ddc_torch.errors import FileError, OptionError, PanelError, warn

# Missing only among numbers: in a column of text, NA may be Namibia and None an action.
_MISSING = re.compile(
    r"|na|n/a|n\.a\.|#n/a|#na|<na>|nan|null|none|\.[a-z]?|[-\u2013\u2014]", re.IGNORECASE
)
_SHEET_ERROR = re.compile(r"#(DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!|###+)")
_FULL_WIDTH = str.maketrans({chr(ord(char) + 0xFEE0): char for char in "0123456789.,+-"})
_CURRENCY = re.compile(r"^([+-]?)[$€£¥] ?|\s?[$€£¥]$")
_DECIMAL = re.compile(r"(-?(0|[1-9]\d{0,14})(\.\d+)?(e[+-]\d\d)?)?")
_INVISIBLE = "\u200b\u200e\u200f\u2060"
_TRUTH = {"true": True, "false": False}
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)(0|[1-9]\d*|[1-9]\d{{0,2}}([{group}\s'\u2019])\d{{3}}(\2\d{{3}})*)?"
        rf"([{mark}]\d*)?([eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


def parse_number(cell: Any, decimal: str) -> int | float | None:
    """The cell's number under one decimal mark. Leading zeros mark an id, which is not one."""
    if not isinstance(cell, str):
        return cell if isinstance(cell, int | float) else None
    text = _CURRENCY.sub(r"\1", cell.replace("\N{MINUS SIGN}", "-").translate(_FULL_WIDTH))
    found = _PATTERNS[decimal].fullmatch(text)
    if not found or len(text) > 300:
        return None
    text = text.replace(found[2], "") if found[2] else text
    return float(text.replace(",", ".")) if found[4] or found[5] else int(text)


def is_number(cell: Any) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return any(parse_number(cell, mark) is not None for mark in ".,")


def type_columns(frame: pd.DataFrame, decimal: str | None, separator: str | None) -> pd.DataFrame:
    """Convert the columns that still hold raw cells."""
    if decimal not in (None, ".", ","):
        raise OptionError(f"decimal={decimal!r} must be '.' or ','.")
    frame = frame.copy()
    raw, shown = {}, set()
    for i in [i for i, dtype in enumerate(frame.dtypes) if dtype.kind == "O"]:
        plain = None if decimal == "," else _plain_decimals(frame.iloc[:, i].tolist())
        if plain is None:
            raw[i] = _Column(frame.iloc[:, i])
            shown |= raw[i].marks
        else:
            frame.isetitem(i, plain)
            shown.add(".")
    for i, column in raw.items():
        mark = decimal or column.decimal_mark(shown, separator)
        frame.isetitem(i, column.convert(mark).array)
    return frame


def apply_date_format(frame: pd.DataFrame, date_format: str | Mapping[str, str]) -> pd.DataFrame:
    """Convert the named columns, or every column that is written in the one format given."""
    frame = frame.copy()
    if isinstance(date_format, str):
        forms = {name: date_format for name, cells in frame.items() if _fits(cells, date_format)}
        if not forms:
            raise FileError(f"no column is written as date_format={date_format!r}. Correct it.")
    else:
        try:
            forms = {find_column(frame, name).name: form for name, form in date_format.items()}
        except PanelError as error:
            raise FileError(f"date_format: {error}") from None
    for name, form in forms.items():
        text, stamps = _as_dates(find_column(frame, name), form)
        bad = text[stamps.isna() & ~text.str.fullmatch(_MISSING)]
        if len(bad):
            raise FileError(
                f"column {name!r} is {bad.iloc[0]!r} in line {bad.index[0]}, which does not fit "
                f"date_format={form!r} ({len(bad):,} in all). Correct the cells or the format."
            )
        frame[name] = stamps
    return frame


def _as_dates(cells: pd.Series, form: str) -> tuple[pd.Series, pd.Series]:
    text = cells.astype(object).where(cells.notna(), "").map(str).astype(object).str.strip()
    try:
        return text, pd.to_datetime(text, format=form, errors="coerce")
    except (ValueError, re.error) as error:
        raise OptionError(
            f"date_format={form!r} fails ({error}). Write it as '%d/%m/%Y'."
        ) from None


def _fits(cells: pd.Series, form: str) -> bool:
    text, stamps = _as_dates(cells, form)
    given = ~text.str.fullmatch(_MISSING)
    if re.fullmatch(r"(%\w)+", form):
        # Without separators an id can pass for a date, so every cell must be exactly one.
        return bool(
            given.any() and (stamps.dt.strftime(form).map(fold) == text.map(fold))[given].all()
        )
    return bool(stamps.notna().any() and text[given].str.contains(r"\D").all())


def _plain_decimals(cells: list[Any]) -> Floats | None:
    """A short cut for continuous columns, whose many distinct cells are slow to read singly."""
    if not all(isinstance(cell, str) and _DECIMAL.fullmatch(cell) for cell in cells):
        return None
    if not any("." in cell and parse_number(cell, ",") is None for cell in cells):
        return None
    return np.array([float(cell or "nan") for cell in cells])


def _unwrap(cell: Any) -> Any:
    """Undo a spreadsheet's marks: ="007" and '007 are text, and #REF! is an empty cell."""
    if not isinstance(cell, str):
        return cell
    cell = cell.strip(_INVISIBLE).strip()
    if _SHEET_ERROR.fullmatch(cell):
        return ""
    wrapped = re.fullmatch(r'="([^"]*)"|\'(\d+)', cell)
    return wrapped[1] or wrapped[2] or "" if wrapped else cell


class _Column:
    """A column's distinct cells, read under both decimal marks."""

    def __init__(self, series: pd.Series) -> None:
        self.series = series
        self.where, distinct = pd.factorize(series)
        self.cells = [_unwrap(cell) for cell in distinct]
        self.readings = {mark: [parse_number(c, mark) for c in self.cells] for mark in ".,"}
        point, comma = (np.array([v is not None for v in self.readings[m]]) for m in ".,")
        self.missing = np.array([bool(_MISSING.fullmatch(str(cell))) for cell in self.cells])
        self.numeric = (point | comma)[self.where].sum() > (~self.missing)[self.where].sum() / 2
        alone = {".": point & ~comma, ",": comma & ~point}
        self.marks = {mark for mark in alone if self.numeric and alone[mark].any()}

    def decimal_mark(self, shown_in_file: set[str], separator: str | None) -> str:
        """The mark that this column shows, else the one that the file shows."""
        if len(self.marks) == 1:
            return min(self.marks)
        pairs = zip(*self.readings.values(), strict=True)
        unclear = [i for i, (a, b) in enumerate(pairs) if None not in (a, b) and a != b]
        if not unclear or not self.numeric:
            return "."
        marks = set(shown_in_file)
        if separator == "," and all("." in self.cells[i] for i in unclear):
            marks.add(".")
        if len(marks) == 1:
            return min(marks)
        first = unclear[0]
        raise FileError(
            f"column {self.series.name!r} is {self.cells[first]!r} in line {self._line(first)}, "
            f"which is {self.readings['.'][first]} with decimal='.' and "
            f"{self.readings[','][first]} with decimal=','. Give one of the two."
        )

    def convert(self, mark: str) -> pd.Series:
        """Numbers if that loses nothing, else the cells as they are."""
        values: list[Any] = self.readings[mark]
        self._warn_if_rounded()
        if self.marks == {".", ","} and self.numeric:
            # A column in both conventions is still clear where each cell is.
            values = [
                v if v is not None else parse_number(c, "," if mark == "." else ".")
                for v, c in zip(values, self.cells, strict=True)
            ]
        given = [v for v, missing in zip(values, self.missing, strict=True) if not missing]
        if None not in given:
            whole = [abs(v) for v in given if isinstance(v, int)]
            if len(whole) == len(values) and max(whole) < 2**63:
                return pd.Series(np.array(values, dtype=np.int64)[self.where])
            if max(whole, default=0) <= 2**53:
                return pd.Series(np.array(values, dtype=np.float64)[self.where])
        if all(fold(cell) in _TRUTH for cell in self.cells):
            return pd.Series(np.array([_TRUTH[fold(cell)] for cell in self.cells])[self.where])
        cells = np.array([None if cell == "" else cell for cell in self.cells], dtype=object)
        if self.numeric:
            self._warn_if_stray_text()
            cells[self.missing] = None
            # Respell the numbers, so that a later error points at the cell that is really wrong.
            for i, value in enumerate(values):
                if value is not None and (mark == "," or not _plain(cells[i])):
                    cells[i] = str(value)
        return pd.Series(cells[self.where]).infer_objects()

    def _line(self, cell: int) -> object:
        return self.series.index[int((self.where == cell).argmax())]

    def _warn_if_stray_text(self) -> None:
        # In a column of ids nothing later would notice, and a typing slip would become a unit.
        text = [not (is_number(cell) or str(cell).isdigit()) for cell in self.cells]
        stray = (np.array(text) & ~self.missing)[self.where]
        if 0 < stray.sum() <= max(1, len(stray) // 100):
            first = self.where[stray.argmax()]
            warn(
                f"column {self.series.name!r} holds numbers, but is {self.cells[first]!r} in line "
                f"{self._line(first)} ({stray.sum():,} such cell(s)). Correct it if it is a slip."
            )

    def _warn_if_rounded(self) -> None:
        for i, cell in enumerate(self.cells):
            if isinstance(cell, str) and re.fullmatch(r"\d[.,]\d{1,5}E\+[12]\d", cell):
                warn(
                    f"column {self.series.name!r} is {cell!r} in line {self._line(i)}, which is "
                    "how a spreadsheet rounds a long number. If it is an id, different ids have "
                    "merged: export the column again as text."
                )
                return


def _plain(cell: Any) -> bool:
    return isinstance(cell, str) and bool(re.fullmatch(r"[\d.eE+-]+", cell))


def raw_frame(rows: Sequence[Sequence[Any]], lines: Sequence[int], width: int) -> pd.DataFrame:
    """Untyped cells, cut or padded to one width and indexed by line."""
    cells = np.full((len(rows), width), "", dtype=object)
    for target, row in zip(cells, rows, strict=True):
        target[: len(row)] = row[:width]
    return pd.DataFrame(cells, index=pd.Index(lines, name="line"), dtype=object)
