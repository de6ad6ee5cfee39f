"""The cells of one sheet of an Excel workbook."""

import io
import warnings
from typing import Any

from ddc_torch.data.columns import fold, listing
from ddc_torch.data.files.source import Grid, parsing
from ddc_torch.errors import FileError


def read_sheet(data: bytes, sheet: str | int | None) -> Grid:
    """The sheet of that name or number (from 1), or else the only one that holds a table."""
    with parsing("Excel"), warnings.catch_warnings():
        import openpyxl  # type: ignore[import-untyped, unused-ignore]

        # Its warnings are about styles and extensions, which hold no data.
        warnings.filterwarnings("ignore", module="openpyxl")
        sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
        titles = [s.title for s in sheets]
        if sheet is not None:
            found = [s for s in sheets if fold(s.title) == fold(sheet)]
            found = found or [s for number, s in enumerate(sheets, 1) if number == sheet]
            if not found:
                raise FileError(f"it has no sheet {sheet!r}. Give one of {listing(titles)}.")
            return _cells(found[0])
        grids = {s.title: _cells(s) for s in sheets if s.sheet_state == "visible"}
    tables = [title for title, grid in grids.items() if sum(len(r) > 1 for r in grid.rows) > 1]
    if len(tables) > 1:
        raise FileError(f"the sheets {listing(tables)} all hold tables. Choose one with sheet=.")
    return grids[tables[0]] if tables else max(grids.values(), key=lambda grid: len(grid.rows))


def _cells(sheet: Any) -> Grid:
    # Some programs record a wrong extent, which would cut the table short.
    sheet.reset_dimensions()
    grid = Grid([], [], None)
    for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = ["" if c is None else c.strip() if isinstance(c, str) else c for c in row]
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            grid.lines.append(line)
            grid.rows.append(cells)
    return grid
