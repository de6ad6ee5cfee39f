"""How the cells of one sheet are read from an Excel workbook, either .xlsx or .xls."""

import io
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from ddc_torch.data.files.decoding import CellGrid
from ddc_torch.data.reading.columns import fold, listing
from ddc_torch.errors import FileError


def read_sheet(data: bytes, sheet: str | int | None = None) -> CellGrid:
    """Read the sheet of that name or number (from 1), or else the only one with a table."""
    with warnings.catch_warnings():
        # Its warnings are about styles and extensions, which hold no data.
        warnings.filterwarnings("ignore", module="openpyxl")
        sheets = list(_xlsx_sheets(data) if data.startswith(b"PK") else _xls_sheets(data))
        if sheet is not None:
            return _cells(sheets[position_of(sheet, [title for title, _, _ in sheets])][2])
        grids = {title: _cells(rows) for title, visible, rows in sheets if visible}
    tables = [title for title, grid in grids.items() if sum(len(r) > 1 for r in grid.rows) > 1]
    if len(tables) > 1:
        raise FileError(f"the sheets {listing(tables)} all hold tables. Choose one with sheet=.")
    return grids[tables[0]] if tables else max(grids.values(), key=lambda grid: len(grid.rows))


def position_of(sheet: str | int, titles: list[str]) -> int:
    """Find a sheet's position among the titles by its name, or else by its number from 1."""
    keys: list[object] = [*titles, *map(fold, titles), *range(1, len(titles) + 1)]
    for key in (str(sheet), fold(sheet), sheet):
        if key in keys:
            return keys.index(key) % len(titles)
    raise FileError(f"it has no sheet {sheet!r}. Give one of {listing(titles)}.")


def _xlsx_sheets(data: bytes) -> Iterator[tuple[str, bool, Iterable[Sequence[Any]]]]:
    import openpyxl  # type: ignore[import-untyped, unused-ignore]

    for sheet in openpyxl.load_workbook(io.BytesIO(data), True, data_only=True).worksheets:
        # Some programs record a wrong extent, which would cut the table short.
        sheet.reset_dimensions()
        yield sheet.title, sheet.sheet_state == "visible", sheet.iter_rows(values_only=True)


def _cells(rows: Iterable[Sequence[Any]]) -> CellGrid:
    grid = CellGrid([], [], None, [])
    for line, row in enumerate(rows, 1):
        cells = ["" if c is None else c.strip() if isinstance(c, str) else c for c in row]
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            grid.lines.append(line)
            grid.rows.append(cells)
    return grid


def _xls_sheets(data: bytes) -> Iterator[tuple[str, bool, Iterable[Sequence[Any]]]]:
    """Yield each sheet's title, whether it is visible, and its rows as openpyxl would give them."""
    import xlrd

    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer():
            return int(cell.value)
        # An error such as #DIV/0! is stored as a small number.
        return {xlrd.XL_CELL_ERROR: None, xlrd.XL_CELL_BOOLEAN: bool(cell.value)}.get(
            cell.ctype, cell.value
        )

    for sheet in book.sheets():
        yield sheet.name, not sheet.visibility, (list(map(value, row)) for row in sheet.get_rows())
