"""The sheets of an .xls workbook, with cells as openpyxl gives those of an .xlsx."""

import io
from collections.abc import Iterable, Iterator, Sequence
from typing import Any


def xls_sheets(data: bytes) -> Iterator[tuple[str, bool, Iterable[Sequence[Any]]]]:
    """Each sheet's title, whether it is visible, and its rows."""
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
