"""The headers of R's write.table and of numpy.savetxt, which do not line up with their rows."""

import re
from itertools import takewhile

from ddc_torch.data.files.cells import is_number
from ddc_torch.data.files.source import SAMPLE_ROWS, Grid


def mend_header(grid: Grid, data: bytes, header_row: int | None) -> None:
    """Make either an ordinary header, in place."""
    if len(grid.rows) > 1 and header_row != 0:
        _uncomment(grid, header_row)
        if header_row in (None, grid.lines[0]):
            _name_row_names(grid, quoted=bool(re.match(rb'".*\n"', data)))


def _uncomment(grid: Grid, header_row: int | None) -> None:
    """savetxt puts "# " before the names, and before any lines above them."""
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


def _name_row_names(grid: Grid, quoted: bool) -> None:
    """write.table gives the row names no cell in the header. Those that only count are dropped."""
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
