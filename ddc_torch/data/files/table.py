"""Read a table from a text, Excel, Stata or Parquet file."""

import os
from collections.abc import Mapping

import pandas as pd

from ddc_torch.data.files.cells import apply_date_format, type_columns
from ddc_torch.data.files.delimited import split_text
from ddc_torch.data.files.excel import read_sheet
from ddc_torch.data.files.layout import extract_table
from ddc_torch.data.files.source import (
    Grid,
    Kind,
    decode,
    load,
    reading,
    refuse_options,
)
from ddc_torch.data.files.typed import read_parquet, read_stata
from ddc_torch.errors import FileError


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    sheet: str | int | None = None,
    date_format: str | Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Stata or Parquet file. Options are for what a file leaves unclear.

    The index is the line number in a text file or sheet, and the observation number in Stata.

    Args:
        encoding: The code page of a text file that has no byte-order mark, such as "cp1251".
        separator: One character, "tab", or "space" for runs of blanks.
        decimal: "." or ",".
        header_row: The line, from 1, that holds the column names; 0 if there is none.
        sheet: The name or the number, from 1, of an Excel sheet.
        date_format: A format such as "%d/%m/%Y", or a mapping from columns to formats.
    """
    with reading(path):
        data, kind = load(path)
        if kind in ("Stata", "Parquet"):
            frame = read_typed(
                data,
                kind,
                encoding=encoding,
                separator=separator,
                decimal=decimal,
                header_row=header_row,
                sheet=sheet,
            )
            return apply_date_format(frame, date_format) if date_format else frame
        grid = read_grid(data, kind, encoding, separator, sheet)
        frame = extract_table(grid, header_row)
        if date_format:
            frame = apply_date_format(frame, date_format)
        frame = type_columns(frame, decimal, grid.separator)
    # pandas refuses to sort or group by a name that both a column and the index have.
    return frame.rename_axis(None) if "line" in frame.columns else frame


def read_typed(data: bytes, kind: Kind, **options: object) -> pd.DataFrame:
    """A Stata or Parquet file, to which none of ``options`` applies."""
    refuse_options(kind, **options)
    frame = read_stata(data) if kind == "Stata" else read_parquet(data)
    if frame.empty:
        raise FileError("it has no rows of data. Check that it is the right file.")
    return frame


def read_grid(
    data: bytes, kind: Kind, encoding: str | None, separator: str | None, sheet: str | int | None
) -> Grid:
    """The cells of a text or Excel file."""
    if kind == "Excel":
        refuse_options(kind, encoding=encoding, separator=separator)
        grid = read_sheet(data, sheet)
    else:
        refuse_options(kind, sheet=sheet)
        grid = split_text(decode(data, encoding), separator)
    if not grid.rows:
        raise FileError("it is empty. Check that it is the right file.")
    return grid
