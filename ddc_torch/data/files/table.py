"""Read a table from a file of any known format."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from ddc_torch.data.files import typed_formats
from ddc_torch.data.files.column_types import apply_date_format, type_columns
from ddc_torch.data.files.decoding import CellGrid, as_utf8, load, parsing, reading
from ddc_torch.data.files.delimited import split_text
from ddc_torch.data.files.excel import read_sheet
from ddc_torch.data.files.layout import extract_table, mend_header
from ddc_torch.errors import FileError, OptionError
from ddc_torch.support.misuse import (
    NAMES,
    WHOLE,
    Expected,
    OptionMisuse,
    by_name,
    explaining_misuse,
    is_text,
)

_OPTIONS = {
    "encoding": Expected('the name of a code page, such as "cp1252"', is_text),
    "separator": Expected('one character, "tab" or "space"', is_text),
    "decimal": Expected('"." or ","', is_text),
    "header_row": Expected("the number of the line that holds the column names", WHOLE.accepts),
    "sheet": Expected("a name or a number", lambda value: is_text(value) or WHOLE.accepts(value)),
    "date_format": Expected(
        'a format such as "%d/%m/%Y", or {column: format}',
        lambda v: is_text(v) or by_name(v, is_text),
    ),
    "text": Expected("a column's name, or a list of names", NAMES.accepts),
}
_OF_PANDAS = {"sep": "separator", "delimiter": "separator", "header": "header_row"}
_OF_PANDAS |= {"skiprows": "header_row", "sheet_name": "sheet", "dtype": "text"}
_R = rb"(RD[XB][23]\n)?[XB]\n(\0\0\0[\2\3]|[\2\3]\0\0\0)|RDA[23]\r?\nA\r?\n"
_SAS = rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB"
_FORMATS: list[tuple[bytes, str, Callable[..., Any], str]] = [
    (rb"PK\x03\x04|\xd0\xcf\x11\xe0", "Excel", read_sheet, "sheet"),
    (rb"PAR1[\x00-\x1f]|PAR1PAR1", "Parquet", typed_formats.read_parquet, ""),
    (rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", "Stata", typed_formats.read_stata, ""),
    (rb"ARROW1\0", "Feather", typed_formats.read_feather, ""),
    (rb"\x93NUMPY", "NumPy", typed_formats.read_numpy, ""),
    (rb"MATLAB \d\.\d MAT-file", "MATLAB", typed_formats.read_matlab, "sheet"),
    (_R, "R", typed_formats.read_r, "sheet"),
    (rb"\$FL[23]@\(#\)", "SPSS", typed_formats.read_spss_or_sas, "encoding"),
    (_SAS, "SAS", typed_formats.read_spss_or_sas, "encoding"),
]


@explaining_misuse(
    {name: expected.or_none() for name, expected in _OPTIONS.items()},
    OptionMisuse,
    {theirs: f"Use {ours}=, with {_OPTIONS[ours].words}." for theirs, ours in _OF_PANDAS.items()},
)
def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    sheet: str | int | None = None,
    date_format: str | Mapping[str, str] | None = None,
    text: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read a file as a frame indexed by line or observation. Options settle what it leaves unclear.

    Args:
        encoding: The code page of a text file that has no byte-order mark, such as "cp1251".
        separator: One character, "tab", or "space" for runs of blanks.
        decimal: "." or ",".
        header_row: The line, from 1, that holds the column names; 0 if there is none.
        sheet: The name or the number, from 1, of an Excel sheet, or a variable of R or MATLAB.
        date_format: A format such as "%d/%m/%Y", or a mapping from columns to formats.
        text: Columns to keep as they are written, such as ids.
    """
    with reading(path):
        options: Any = {"encoding": encoding, "separator": separator, "sheet": sheet, "text": text}
        content = read_any(path, decimal=decimal, header_row=header_row, **options)
        frame = extract_table(content, header_row) if isinstance(content, CellGrid) else content
        if date_format:
            apply_date_format(frame, date_format)
        if isinstance(content, CellGrid):
            content.blocks.clear()
            type_columns(frame, decimal, content.separator, text)
    # pandas refuses to sort or group by a name that both a column and the index have.
    return frame.rename_axis(None) if frame.index.name in frame.columns else frame


def read_any(path: Any, matrix: bool = False, **options: Any) -> CellGrid | pd.DataFrame:
    """Read a text file or a sheet as cells, and a format that stores types as a frame."""
    file_format, reader, takes = _format_of(data := load(path))
    allowed = takes.split() + ["decimal", "header_row", "text"] * (file_format in ("text", "Excel"))
    if idle := [name for name in options if options[name] is not None and name not in allowed]:
        raise OptionError(f"{idle[0]} does not apply to {file_format} files. Leave it out.")
    if reader is None:
        data, head = as_utf8(data, options["encoding"]), options.get("header_row")
        content: Any = split_text(data, options["separator"], len(data) if matrix else head)
        mend_header(content, data, 0 if matrix else head)
    else:
        with parsing(f"read as {file_format}"):
            content = reader(data, *[options[name] for name in takes.split()])
            content = content if isinstance(content, CellGrid) else typed_formats.widened(content)
    if not content.rows if isinstance(content, CellGrid) else content.empty:
        raise FileError("it is empty, with no rows of data. Check that it is the right file.")
    return content


def _format_of(data: bytes) -> tuple[str, Callable[..., Any] | None, str]:
    """Recognise the format by its content, and return its name, its reader and their options."""
    known = (entry[1:] for entry in _FORMATS if re.match(entry[0], data))
    return next(known, ("text", None, "encoding separator"))
