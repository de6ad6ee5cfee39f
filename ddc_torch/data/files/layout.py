"""Find the table in a grid: the header under any titles, and the rows above any notes."""

import re
from collections import Counter
from itertools import pairwise, takewhile
from typing import Any

import pandas as pd

from ddc_torch.data.files.cells import TEXT, is_number, raw_frame
from ddc_torch.data.files.decoding import SAMPLE_ROWS, CellGrid
from ddc_torch.data.reading.columns import fold
from ddc_torch.errors import FileError, OptionError, warn

TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


def filled(row: list[Any]) -> list[int]:
    """Return the positions of the cells that are not empty."""
    return [i for i, cell in enumerate(row) if cell != ""]


def header_position(grid: CellGrid, header_row: int) -> int:
    """Find the line `header_row` among the grid's rows. 0 means no header, and gives -1."""
    if not isinstance(header_row, int) or isinstance(header_row, bool) or header_row < 0:
        raise OptionError(f"header_row={header_row!r} must be a line number, or 0 for no header.")
    if header_row and header_row not in grid.lines:
        raise FileError(f"header_row={header_row} is an empty line. Lines count from 1.")
    return grid.lines.index(header_row) if header_row else -1


def extract_table(grid: CellGrid, header_row: int | None) -> pd.DataFrame:
    """Return the table's untyped cells, under their column names and indexed by line."""
    top = _find_header(grid) if header_row is None else header_position(grid, header_row)
    header = grid.rows[top] if top >= 0 else [f"column {i + 1}" for i in range(len(grid.rows[0]))]
    # Files that were joined end to end repeat their header.
    body = [i for i in range(top + 1, len(grid.rows)) if grid.rows[i] != header]
    body = _without_notes(grid, body, len(filled(header)))
    if not body:
        raise FileError("it has no rows of data under a header. Check the file and header_row=.")
    rows = {grid.lines[i]: grid.rows[i] for i in body}
    frame = raw_frame(list(rows.values()), list(rows), max(len(header), *map(len, rows.values())))
    if grid.separator is not None:
        frame = _with_blocks(frame.astype(TEXT), grid.blocks, header)
        for _, cells in frame.iloc[:, len(header) :].items():
            rows = {line: list(frame.loc[line]) for line in cells.index[cells != ""][:1]} | rows
        _check_widths(header, rows, grid.separator)
    names = [str(name) for name in header] + [""] * (frame.shape[1] - len(header))
    frame.columns = pd.Index([name or f"column {i + 1}" for i, name in enumerate(names)])
    return frame.iloc[:, [i for i, n in enumerate(names) if n or frame.iloc[:, i].ne("").any()]]


def _with_blocks(frame: pd.DataFrame, blocks: list[Any], header: list[Any]) -> pd.DataFrame:
    """Return all rows in the order of their lines, but for empty ones and repeated headers."""
    cuts = [0, *frame.index.searchsorted([block.index[0] for block in blocks]), len(frame)]
    pieces = [frame.iloc[a:b] for a, b in pairwise(cuts) if a < b] + blocks
    for piece in pieces:
        lines = pd.RangeIndex(piece.index[0], piece.index[-1] + 1)
        piece.index = lines if len(lines) == len(piece) else piece.index
    frame = pd.concat(sorted(pieces, key=lambda p: p.index[0])).fillna("").rename_axis("line")
    for row in [row for row in ([""], header) if (frame[0] == row[0]).any()]:
        frame = frame[frame.ne((row + [""] * frame.shape[1])[: frame.shape[1]]).any(axis=1)]
    return frame


def _find_header(grid: CellGrid) -> int:
    rows = grid.rows[:SAMPLE_ROWS]
    sizes = [len(filled(row)) for row in rows]
    counts = Counter(sizes[len(rows) // 2 :])
    usual = max(counts, key=lambda n: (counts[n] * n, n))
    # A header may leave a column unnamed, but a title fills far fewer cells than the data do.
    wide = [i for i, size in enumerate(sizes) if size >= max(usual / 2, min(usual, 2))]
    wide = [i for i in wide if not str(rows[i][0]).startswith("#") or sizes[i] >= usual] or wide
    data = next((i for i in wide if sizes[i] >= usual - 1 and _has_values(rows[i])), None)
    above = [i for i in wide if data is None or i < data]
    if not above:
        raise FileError(
            f"line {grid.lines[wide[0]]} has numbers where the column names should be. Give the "
            "header's line number as header_row=, or header_row=0 if there is none."
        )
    best = [i for i in above if sizes[i] == max(sizes[j] for j in above)]
    best = [i for i in best if not str(rows[i][0]).startswith("#")] or best[-1:]
    best = [i for i in best if i == best[0] or rows[i] != rows[best[0]]]
    # A first row whose numbers are all missing has only text too, but repeats later cells.
    later = {cell for row in rows[data or 0 :] for cell in row} | {"NA", "."}
    best = best[:1] + [i for i in best[1:] if not later & set(rows[i]) - {""}]
    if len(best) > 1:
        first, second = (grid.lines[i] for i in best[:2])
        raise FileError(
            f"lines {first} and {second} both look like the header. Give header_row={second} if "
            f"it holds the column names, or else delete line {second}."
        )
    return best[0]


def _has_values(row: list[Any]) -> bool:
    return any(is_number(cell) or not isinstance(cell, str) or cell.isdigit() for cell in row)


def _without_notes(grid: CellGrid, body: list[int], width: int) -> list[int]:
    """Leave out, with a warning, a total and lines of prose at the foot of the table."""
    end = len(body)
    while end > 1:
        row = grid.rows[body[end - 1]]
        first, size = str(row[filled(row)[0]]), len(filled(row))
        alone = width > 1 and (size == 1 or (size <= width / 2 and not _has_values(row)))
        # Among spaces, a comment has a cell for each word.
        alone |= first == "#" != grid.rows[body[0]][0]
        prose = alone and re.search(r"^#|[^\W\d].*[ :]|\d [^\W\d]", first)
        above = (fold(grid.rows[i][0]) for i in body[: end - 1])
        if not (prose or (TOTAL.fullmatch(first) and fold(first) not in above)):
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


def _check_widths(header: list[Any], rows: dict[int, list[Any]], separator: str) -> None:
    """Refuse rows with too few or too many cells, whose values may sit under the wrong names."""
    named, usual = filled(header)[-1] + 1, Counter(map(len, rows.values())).most_common(1)[0][0]
    extra = {line: row[named if len(row) > usual else len(header) :] for line, row in rows.items()}
    if bad := sorted(line for line, row in rows.items() if len(row) < named or any(extra[line])):
        remedy = "Quote cells that hold the separator, and name every column."
        if (width := len(rows[bad[0]])) < named:
            remedy = "The file may be cut short; otherwise add the missing cells."
        raise FileError(
            f"line {bad[0]} has {width} cell(s), but the header has {named} ({len(bad):,} "
            f"such line(s)). {remedy} If the cells are not separated by {separator!r}, or the "
            f"header does not start with {header[0]!r}, give separator= or header_row=."
        )


def mend_header(grid: CellGrid, data: bytes, header_row: int | None) -> None:
    """Repair in place the header of R's write.table or numpy.savetxt, which is out of line."""
    if len(grid.rows) > 1 and header_row != 0:
        _uncomment(grid, header_row)
        if header_row in (None, grid.lines[0]):
            _name_row_names(grid, quoted=bool(re.match(rb'".*\n"', data)))


def _uncomment(grid: CellGrid, header_row: int | None) -> None:
    """Remove the "# " that savetxt puts before the names, and before any lines above them."""
    comments = list(takewhile(lambda row: re.match(r"#( |$)", row[0]), grid.rows[:-1]))
    below, spaced = grid.rows[len(comments)], grid.separator == " "
    for at, row in reversed(list(enumerate(comments))):
        names = row[1:] if spaced else [re.sub(r"^# (?=\S+$)", "", row[0]), *row[1:]]
        chosen = header_row == grid.lines[at] if header_row else any(map(is_number, below))
        if chosen and len(names) == len(below) and names != row:
            grid.rows[: len(comments)], grid.lines[: len(comments)] = [names], [grid.lines[at]]
            return
    # Among spaces, the words of a long comment would pass for the fullest header.
    if spaced and header_row is None and all(len(row) != len(below) for row in comments):
        del grid.rows[: len(comments)], grid.lines[: len(comments)]


def _name_row_names(grid: CellGrid, quoted: bool) -> None:
    """Name the column of row names that write.table leaves unnamed, or drop it if it counts."""
    header, *rows = grid.rows[:SAMPLE_ROWS]
    first = [row[0] for row in rows]
    if {len(row) for row in rows} != {len(header) + 1} or len(set(first)) < len(first):
        return
    # A title, a separator at the end of each row, or a decimal comma also gives one cell more.
    numbered = len(first) > 2 and all(map(str.isdigit, first)) and grid.separator != ","
    if not (quoted or numbered) or not any(row[-1] for row in rows):
        return
    if first != [str(number) for number in range(1, len(first) + 1)]:
        # Under a quoted title, the first row is the header.
        if all(map(str.isdigit, first)) or any(map(is_number, rows[0])):
            header.insert(0, "row name")
        return
    for row in grid.rows[1:]:
        if row != header and len(row) > 1:
            del row[0]
    grid.blocks[:] = [b.iloc[:, 1:].rename(columns=lambda i: i - 1) for b in grid.blocks]
