"""Find the table in a grid: the header under any titles, and the rows above any notes."""

import re
from collections import Counter
from typing import Any

import pandas as pd

from ddc_torch.data.columns import fold
from ddc_torch.data.files.cells import is_number, raw_frame
from ddc_torch.data.files.source import Grid
from ddc_torch.errors import FileError, OptionError, warn

_SAMPLE_ROWS = 200
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


def filled(row: list[Any]) -> list[int]:
    """The positions of the cells that are not empty."""
    return [i for i, cell in enumerate(row) if cell != ""]


def header_position(grid: Grid, header_row: int) -> int:
    """Where the line ``header_row`` is among the grid's rows; -1 for 0, which means no header."""
    if not isinstance(header_row, int) or isinstance(header_row, bool) or header_row < 0:
        raise OptionError(f"header_row={header_row!r} must be a line number, or 0 for no header.")
    if header_row and header_row not in grid.lines:
        raise FileError(f"header_row={header_row} is an empty line. Lines count from 1.")
    return grid.lines.index(header_row) if header_row else -1


def extract_table(grid: Grid, header_row: int | None) -> pd.DataFrame:
    """The table's untyped cells, under their column names and indexed by line."""
    top = _find_header(grid) if header_row is None else header_position(grid, header_row)
    header = grid.rows[top] if top >= 0 else [f"column {i + 1}" for i in range(len(grid.rows[0]))]
    # Files that were joined end to end repeat their header.
    body = [i for i in range(top + 1, len(grid.rows)) if grid.rows[i] != header]
    body = _without_notes(grid, body, len(filled(header)))
    if not body:
        raise FileError("it has no rows of data under a header. Check the file and header_row=.")
    rows, lines = [grid.rows[i] for i in body], [grid.lines[i] for i in body]
    if grid.separator is not None:
        _check_widths(header, rows, lines, grid.separator)
    frame = raw_frame(rows, lines, max(len(header), *map(len, rows)))
    names = [str(name) for name in header] + [""] * (frame.shape[1] - len(header))
    frame.columns = pd.Index([name or f"column {i + 1}" for i, name in enumerate(names)])
    keep = [i for i, name in enumerate(names) if name or (frame.iloc[:, i] != "").any()]
    return frame.iloc[:, keep]


def _find_header(grid: Grid) -> int:
    rows = grid.rows[:_SAMPLE_ROWS]
    counts = Counter(len(filled(row)) for row in rows[len(rows) // 2 :])
    usual = max(counts, key=lambda n: (counts[n] * n, n))
    # A header may leave a column unnamed, but a title fills far fewer cells than the data do.
    wide = [i for i, row in enumerate(rows) if len(filled(row)) >= max(usual / 2, min(usual, 2))]
    wide = [i for i in wide if not str(rows[i][0]).startswith("#") or _full(rows[i], usual)] or wide
    data = next((i for i in wide if _full(rows[i], usual - 1) and _has_values(rows[i])), None)
    above = [i for i in wide if data is None or i < data]
    if not above:
        raise FileError(
            f"line {grid.lines[wide[0]]} has numbers where the column names should be. Give the "
            "header's line number as header_row=, or header_row=0 if there is none."
        )
    most = max(len(filled(rows[i])) for i in above)
    best = [i for i in above if len(filled(rows[i])) == most]
    best = [i for i in best if not str(rows[i][0]).startswith("#")] or best[-1:]
    best = [i for i in best if i == best[0] or rows[i] != rows[best[0]]]
    if data is None:
        return best[0]
    # A first row whose numbers are all missing has only text too, but repeats later cells.
    later = {cell for row in rows[data:] for cell in row} | {"NA", "."}
    best = best[:1] + [i for i in best[1:] if not later & set(rows[i]) - {""}]
    if len(best) > 1:
        first, second = (grid.lines[i] for i in best[:2])
        raise FileError(
            f"lines {first} and {second} both look like the header. Give header_row={second} if "
            f"it holds the column names, or else delete line {second}."
        )
    return best[0]


def _full(row: list[Any], usual: int) -> bool:
    return len(filled(row)) >= usual


def _has_values(row: list[Any]) -> bool:
    return any(is_number(cell) or not isinstance(cell, str) or cell.isdigit() for cell in row)


def _without_notes(grid: Grid, body: list[int], width: int) -> list[int]:
    """Leave out, with a warning, a total and lines of prose at the foot of the table."""
    end = len(body)
    while end > 1:
        row = grid.rows[body[end - 1]]
        places = filled(row)
        first = row[places[0]]
        alone = len(places) == 1 or (len(places) <= width / 2 and not _has_values(row))
        prose = width > 1 and alone and re.search(r"^#|[^\W\d].*[ :]|\d [^\W\d]", str(first))
        total = _TOTAL.fullmatch(str(first)) and not any(
            fold(first) == fold(grid.rows[i][0]) for i in body[: end - 1]
        )
        if not (prose or total):
            break
        end -= 1
    if end < len(body):
        row = grid.rows[body[end]]
        warn(
            f"{len(body) - end} line(s) at the end, from line {grid.lines[body[end]]} "
            f"({row[filled(row)[0]]!r}), were left out as notes or totals. Delete them from the "
            "file to silence this."
        )
    return body[:end]


def _check_widths(
    header: list[Any], rows: list[list[Any]], lines: list[int], separator: str
) -> None:
    """Refuse rows with too few or too many cells, whose values may sit under the wrong names."""
    named = filled(header)[-1] + 1
    usual = Counter(map(len, rows)).most_common(1)[0][0]
    bad = [
        i
        for i, row in enumerate(rows)
        if len(row) < named or any(row[len(header) :]) or (len(row) > usual and any(row[named:]))
    ]
    if bad:
        width = len(rows[bad[0]])
        remedy = (
            "The file may be cut short; otherwise add the missing cells."
            if width < named
            else "Quote cells that contain the separator, and name every column."
        )
        raise FileError(
            f"line {lines[bad[0]]} has {width} cell(s), but the header has {named} ({len(bad):,} "
            f"such line(s)). {remedy} If the cells are not separated by {separator!r}, or the "
            f"header does not start with {header[0]!r}, give separator= or header_row=."
        )
