"""What the cells of a text file mean: numbers under either decimal mark, truth values or text."""

import re
from collections.abc import Sequence
from string import ascii_lowercase
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ddc_torch.data.reading.columns import fold
from ddc_torch.errors import FileError, warn

TEXT = pd.ArrowDtype(pa.string())
# Missing only among numbers: in a column of text, NA may be Namibia and None an action.
MISSING = {"", ".", *"-\u2013\u2014", *(f".{letter}" for letter in ascii_lowercase)}
MISSING |= {"na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "null", "none"}
_WRAPPED = re.compile(r'="([^"]*)"|\'(\d+)|#(?:DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!|###+)')
_ASCII = str.maketrans({"\u2212": "-"} | {chr(ord(c) + 0xFEE0): c for c in "0123456789.,+-"})
_CURRENCY = re.compile(r"^([+-]?)[$€£¥] ?|\s?[$€£¥]$")
_ROUNDED = re.compile(r"\d[.,]\d{1,5}E\+[12]\d")
WITH_AN_E = r"\d+[eE]\d+"
"""An id such as 50E1, or a number that was typed as 5e2. Programs write 5e+02 or 5.0E2."""
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)(0|[1-9]\d*|[1-9]\d{{0,2}}([{group}\s'\u2019])\d{{3}}(\2\d{{3}})*)?"
        rf"([{mark}]\d*)?([eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


def parse_number(cell: Any, decimal: str) -> int | float | None:
    """Read a cell as a number under one decimal mark. Leading zeros mark an id: that is None."""
    if not isinstance(cell, str) or cell[:1].isalpha() or "00" <= cell < "0:" or len(cell) > 300:
        return cell if isinstance(cell, int | float) else None
    plain = cell.isascii() and "$" not in cell
    text = cell if plain else _CURRENCY.sub(r"\1", cell.translate(_ASCII))
    if not (match := _PATTERNS[decimal].fullmatch(text)):
        return None
    text = text.replace(match[2], "") if match[2] else text
    return float(text.replace(",", ".")) if match[4] or match[5] else int(text)


def is_number(cell: Any) -> bool:
    """Return whether the cell is a number under either decimal mark."""
    return any(parse_number(cell, mark) is not None for mark in ".,")


def raw_frame(rows: Sequence[Sequence[Any]], lines: Sequence[int], width: int) -> pd.DataFrame:
    """Return the untyped cells as a frame, cut or padded to one width and indexed by line."""
    cells = [[*row[:width], *[""] * (width - len(row))] for row in rows]
    return pd.DataFrame(cells, index=pd.Index(lines, name="line"), dtype=object)


def _unwrap(cell: Any) -> Any:
    """Undo a spreadsheet's marks: ="007" and '007 are text, and #REF! is an empty cell."""
    if not isinstance(cell, str):
        return cell
    wrapped = _WRAPPED.fullmatch(cell := cell.strip("\u200b\u200e\u200f\u2060").strip())
    return wrapped[1] or wrapped[2] or "" if wrapped else cell


class TextColumn:
    """A column's distinct cells, read under both decimal marks."""

    def __init__(self, series: pd.Series) -> None:
        self.where, distinct = pd.factorize(series)
        self.series, self.cells = series, list(map(_unwrap, distinct.to_numpy(object)))
        self.readings = {mark: [parse_number(c, mark) for c in self.cells] for mark in ".,"}
        point, comma = (np.array([v is not None for v in self.readings[m]]) for m in ".,")
        self.missing = np.array([str(cell).lower() in MISSING for cell in self.cells])
        self.counts = np.bincount(self.where)
        self.numeric = self.counts[point | comma].sum() > self.counts[~self.missing].sum() / 2
        alone = {".": point & ~comma, ",": comma & ~point}
        self.marks = {mark for mark in alone if self.numeric and alone[mark].any()}

    def decimal_mark(self, shown_in_file: set[str], separator: str | None) -> str:
        """Decide which decimal mark this column uses. Other columns can only support a guess."""
        pairs = zip(*self.readings.values(), strict=True)
        unclear = [i for i, (a, b) in enumerate(pairs) if None not in (a, b) and a != b]
        if len(self.marks) == 1 or not unclear or not self.numeric:
            return min(self.marks) if len(self.marks) == 1 else "."
        seen = {mark for i in unclear for mark in ".," if mark in self.cells[i]}
        if separator == "," and seen == {"."} and not self.marks:
            return "."
        both = " and ".join(f"{self.readings[m][unclear[0]]} with decimal={m!r}" for m in ".,")
        doubt = f"{self._at(unclear[0])}, which is {both}."
        if len(shown_in_file) != 1:
            raise FileError(f"{doubt} Give one of the two.")
        (mark,) = shown_in_file
        # These are how programs write decimals, and commas in a CSV file thousands.
        usual = seen == {mark} and (mark == "." or separator == ";")
        if not (usual or (separator, mark) == (",", ".")):
            warn(f"{doubt} It is read with {mark!r}, like other columns. Give decimal= to be sure.")
        return mark

    def as_text(self) -> pd.Series:
        """Return the cells as they are written, with None for an empty one."""
        cells = np.array([None if cell == "" else cell for cell in self.cells], dtype=object)
        return pd.Series(pd.Series(cells).infer_objects().array.take(self.where), self.series.index)

    def convert(self, mark: str) -> pd.Series:
        """Return the column as numbers if that loses nothing, and otherwise as text."""
        values: list[Any] = self.readings[mark]
        if len(self.marks) == 2:
            # A column in both conventions is still clear where each cell is.
            other = self.readings[".,".replace(mark, "")]
            values = [b if a is None else a for a, b in zip(values, other, strict=True)]
        for first in [i for i, cell in enumerate(self.cells) if _ROUNDED.fullmatch(str(cell))][:1]:
            warn(
                f"{self._at(first)}, which is how a spreadsheet rounds a long number. If it is an "
                "id, different ids have merged: export the column again as text."
            )
        if self._has_ids_with_an_e(values):
            return self.as_text()
        whole, typed = [abs(v) for v in values if isinstance(v, int)], None
        if all(v is not None or gap for v, gap in zip(values, self.missing, strict=True)):
            if len(whole) == len(values) and max(whole) < 2**63:
                typed = np.array(values, dtype=np.int64)
            elif max(whole, default=0) <= 2**53:
                typed = np.array(values, dtype=np.float64)
        elif all(fold(cell) in ("true", "false") for cell in self.cells):
            typed = np.array([fold(cell) == "true" for cell in self.cells])
        if typed is not None:
            return pd.Series(typed[self.where], self.series.index, copy=False)
        if self.numeric:
            self._respell(values, mark)
        return self.as_text()

    def _has_ids_with_an_e(self, values: list[Any]) -> bool:
        """Return whether the cells are digits, some with an E, that numbers would not stand for.

        Two of them would merge, as 5E2 and 500 do, or one is written as no number is, like 50E1.
        With a small e they are more likely numbers, and `_put` notes those that merge.
        """
        cells = [str(cell) for cell, gap in zip(self.cells, self.missing, strict=True) if not gap]
        with_an_e = [cell for cell in cells if not cell.isdigit()]
        if not with_an_e or not all(re.fullmatch(WITH_AN_E, cell) for cell in with_an_e):
            return False
        merge = len({value for value in values if value is not None}) < len(set(cells))
        odd = r"\d+[eE]\d{3,}|" + (r"\d+E\d+" if merge else r"\d{2,}E\d+")
        return any(re.fullmatch(odd, cell) for cell in with_an_e)

    def _respell(self, values: list[Any], mark: str) -> None:
        """Write the numbers plainly, so that a later error points at the cell that is wrong."""
        stray = ~self.missing & [not (is_number(c) or str(c).isdigit()) for c in self.cells]
        # In a column of ids nothing later would notice, and a typing slip would become a unit.
        if 0 < (count := self.counts[stray].sum()) <= max(1, len(self.where) // 100):
            cause = f"but otherwise holds numbers ({count:,} such cell(s))"
            warn(f"{self._at(int(stray.argmax()))}, {cause}. Correct it if it is a slip.")
        for i, (cell, value) in enumerate(zip(self.cells, values, strict=True)):
            plain = mark == "." and isinstance(cell, str) and re.fullmatch(r"[\d.eE+-]+", cell)
            if self.missing[i] or not (value is None or plain):
                self.cells[i] = "" if value is None else str(value)

    def _at(self, cell: int) -> str:
        line = self.series.index[int((self.where == cell).argmax())]
        return f"column {self.series.name!r} is {self.cells[cell]!r} in line {line}"
