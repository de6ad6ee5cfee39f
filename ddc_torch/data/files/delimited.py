"""Split text into rows and cells. pyarrow takes every tidy stretch between the two ends."""

import csv
import io
import re
from collections import Counter
from contextlib import suppress
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ddc_torch.data.files.decoding import SAMPLE_ROWS, CellGrid, require_room
from ddc_torch.errors import FileError, OptionError, warn

_BLOCK_BYTES, _FOOT_BYTES = 2**24, 2**11


def split_text(data: bytes, separator: str | None, header_row: int | None) -> CellGrid:
    """Split by ``separator``, else by a ``sep=`` line, else by what gives the most even rows."""
    if separator is not None:
        separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(separator, separator)
        if not isinstance(separator, str) or len(separator) != 1 or separator in '"\r\n':
            raise OptionError(f"separator={separator!r} must be one character, 'tab' or 'space'.")
    source, top = io.BytesIO(data), data[: 2**18].decode(errors="ignore")
    if declared := re.match(r'"?sep=([^"\n])"?[,;\t ]*(?=\n)', top, re.IGNORECASE):
        separator, top = separator or declared[1], top[source.seek(len(declared[0].encode())) :]
    mark = separator or _detect(top)
    # Short cells take more room as numbers than as text.
    require_room(len(data) * (0.7 + 4 * (top.count(mark) + top.count("\n")) / (len(top) + 1)))
    # Spaces after a closing quote are harmless, but the strict reader would refuse them.
    edge = re.escape(mark)
    padded = re.compile(rf'(?<![^\s{edge}])("(?:[^"]|"")*+(?:"|\Z))(?:[ \xa0]+(?={edge}|$))?')

    def tidied(text: str) -> str:
        if mark == " ":
            return text.replace("\t", " ").strip() + "\n"
        return padded.sub(r"\1", text) if reader.line_num + skipped < line else text

    lines = map(tidied, map(bytes.decode, source))
    reader: Any = csv.reader(lines, delimiter=mark, skipinitialspace=True, strict=True)
    grid, skipped, stop, foot = CellGrid([], [], mark, []), 0, 0, max(0, len(data) - _FOOT_BYTES)
    head = header_row if isinstance(header_row, int) else 0
    while (start := source.tell()) < len(data):
        line = reader.line_num + skipped + 1
        if stop <= start < foot and len(grid.rows) >= SAMPLE_ROWS and line > head:
            stop = data.find(b"\n", min(start + _BLOCK_BYTES, foot)) + 1 or len(data)
            with suppress(ValueError):
                grid.blocks.append(_block(data[start:stop], mark, len(grid.rows[-1]), line))
                skipped += len(grid.blocks[-1])
                source.seek(stop)
                continue
        try:
            cells = [cell.strip() for cell in next(reader)]
        except csv.Error as error:
            raise FileError(
                f"line {line} has a quotation mark that is not closed at the end of its cell "
                f"({error}). Correct the line, or give separator= if it is not {mark!r}."
            ) from error
        if more := reader.line_num + skipped - line:
            # Two stray quotes in one column make a legal cell of the rows between them.
            inner = max(cells, key=lambda cell: cell.count(mark)).replace(", ", "")
            if inner.count(mark) == more * (len(cells) - 1) > 1 and re.search(r"\d", inner):
                warn(f"quotes make one row of lines {line} to {line + more}. Remove any stray one.")
        if any(cells):
            grid.lines.append(line)
            grid.rows.append(cells)
    return grid


def _block(text: bytes, mark: str, width: int, line: int) -> pd.DataFrame:
    """Split a stretch with pyarrow. Raise ValueError for an uneven row or a stray quote."""
    if b'"' in text:
        end, edge = rf"\x{{{ord(mark):x}}}\n", "+" if mark == " " else "*"
        tidy = rf'\A(([^"{end}]{edge}|"([^"\n]|"")*")[{end}])*\z'
        if not pc.match_substring_regex(pa.scalar(text, pa.string()), tidy).as_py():
            raise ValueError
    elif mark == " " and any(x in b"\n" + text for x in (b"  ", b"\t", b" \n", b"\n ")):
        text = b"".join(b" ".join(row.split()) + b"\n" for row in text.splitlines())
    names = list(map(str, range(width)))
    cells = pyarrow.csv.read_csv(
        pa.BufferReader(text),
        pyarrow.csv.ReadOptions(column_names=names),
        pyarrow.csv.ParseOptions(delimiter=mark, ignore_empty_lines=False),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        memory_pool=pa.system_memory_pool(),
    )
    if not text.isascii() or any(space in text for space in {b" ", b"\t"} - {mark.encode()}):
        cells = pa.table([pc.utf8_trim_whitespace(column) for column in cells], names)
    columns = {i: pd.arrays.ArrowExtensionArray(column) for i, column in enumerate(cells)}
    return pd.DataFrame(columns, pd.RangeIndex(line, line + len(cells)), copy=False)


def _detect(text: str) -> str:
    """Find the separator that splits most of the first rows into equally many cells."""
    # Only a quote around a whole cell hides separators, so that one bad quote does no harm.
    bare = re.sub(r'(?<![^\s;|,])"([^"]|"")*+"(?![^\s;|,])', "q", text)
    lines, even = [*filter(str.strip, bare.split("\n"))][:SAMPLE_ROWS], {}
    for mark in "\t;|, ":
        widths = Counter(len(line.split(None if mark == " " else mark)) for line in lines)
        even[mark] = max([n / len(lines) for width, n in widths.items() if width > 1], default=0)
    # Commas come last and lose ties, because they also occur in numbers and in prose.
    best = max("\t;|,", key=even.__getitem__)
    decimals = best == "," and not re.search(r"\D,|,\D", bare[:-1]) and even[" "] > even[","]
    return " " if decimals or even[best] < 0.5 < even[" "] else best if even[best] else ","
