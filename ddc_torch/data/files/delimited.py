"""Split text into rows and cells."""

import csv
import io
import re
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from ddc_torch.data.files.source import Grid
from ddc_torch.errors import FileError, OptionError

# Commas come last and lose ties, because they also occur in numbers and in prose.
_SEPARATORS = "\t;|,"
_SAMPLE_ROWS = 200


def split_text(text: str, separator: str | None) -> Grid:
    """Split by ``separator``, else by a ``sep=`` line, else by what gives the most even rows."""
    if separator is not None:
        separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(separator, separator)
        if not isinstance(separator, str) or len(separator) != 1 or separator in '"\r\n':
            raise OptionError(f"separator={separator!r} must be one character, 'tab' or 'space'.")
    if declared := re.match(r'"?sep=([^"\r\n])"?[,;\t ]*(?=[\r\n])', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() :]
    separator = separator or _detect(text[:1_000_000])
    grid = Grid([], [], separator)
    for line, row in _rows(text, separator):
        grid.lines.append(line)
        grid.rows.append(row)
    return grid


def _rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    # Spaces after a closing quote are harmless, but the strict reader would refuse them.
    if separator != " ":
        text = re.sub(rf'"[ \xa0]+(?=[{re.escape(separator)}\r\n]|$)', '"', text)
    source = io.StringIO(text, newline=None)
    lines = (x.replace("\t", " ").strip() + "\n" for x in source) if separator == " " else source
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    line = 1
    try:
        for row in reader:
            # Interned, because a panel repeats a few values millions of times.
            cells = [sys.intern(cell.strip()) for cell in row]
            if any(cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise FileError(
            f"line {line} has a quotation mark that is not closed at the end of its cell "
            f"({error}). Correct the line, or give separator= if it is not {separator!r}."
        ) from error


def _detect(text: str) -> str:
    best = max(_SEPARATORS, key=lambda separator: _evenness(text, separator))
    if _evenness(text, best) < 0.5 < _evenness(text, " "):
        return " "
    return best if _evenness(text, best) else ","


def _evenness(text: str, separator: str) -> float:
    """The share of the first rows that have the commonest number of cells above one."""
    widths: Counter[int] = Counter()
    # Line by line and lenient, so that one bad quote does not hide the true separator.
    for line in islice(filter(str.strip, io.StringIO(text, newline=None)), _SAMPLE_ROWS):
        line = " ".join(line.split()) if separator == " " else line
        with suppress(csv.Error):
            widths[len(next(csv.reader([line], delimiter=separator, skipinitialspace=True)))] += 1
    return max((n for width, n in widths.items() if width > 1), default=0) / max(widths.total(), 1)
