"""Read a table from a file of any known format."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ddc_torch.data.files.column_types import apply_date_format, type_columns
from ddc_torch.data.files.delimited import split_text
from ddc_torch.data.files.dialects import mend_header
from ddc_torch.data.files.formats import format_of
from ddc_torch.data.files.layout import extract_table
from ddc_torch.data.files.source import Grid, as_utf8, load, parsing, reading
from ddc_torch.data.files.typed import widened
from ddc_torch.errors import FileError, OptionError
from ddc_torch.support.misuse import (
    WHOLE,
    Expected,
    OptionMisuse,
    by_name,
    explaining_misuse,
    is_list,
    is_text,
)

_COLUMNS = Expected(
    "a column's name, or a list of names", lambda v: is_text(v) or is_list(v, is_text)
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
    "text": _COLUMNS,
}
_OF_PANDAS = {"sep": "separator", "delimiter": "separator", "header": "header_row"}
_OF_PANDAS |= {"skiprows": "header_row", "sheet_name": "sheet", "dtype": "text"}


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
        found = read_any(path, decimal=decimal, header_row=header_row, **options)
        frame = extract_table(found, header_row) if isinstance(found, Grid) else found
        if date_format:
            apply_date_format(frame, date_format)
        if isinstance(found, Grid):
            found.blocks.clear()
            type_columns(frame, decimal, found.separator, text)
    # pandas refuses to sort or group by a name that both a column and the index have.
    return frame.rename_axis(None) if frame.index.name in frame.columns else frame


def read_any(path: Any, matrix: bool = False, **options: Any) -> Grid | pd.DataFrame:
    """The cells of a text file or a sheet, or the frame of a format that has types."""
    kind, reader, own = format_of(data := load(path))
    allowed = own.split() + ["decimal", "header_row", "text"] * (kind in ("text", "Excel"))
    if idle := [name for name in options if options[name] is not None and name not in allowed]:
        raise OptionError(f"{idle[0]} does not apply to {kind} files. Leave it out.")
    if reader is None:
        data, head = as_utf8(data, options["encoding"]), options.get("header_row")
        found: Any = split_text(data, options["separator"], len(data) if matrix else head)
        mend_header(found, data, 0 if matrix else head)
    else:
        with parsing(f"read as {kind}"):
            found = reader(data, *[options[name] for name in own.split()])
            found = found if isinstance(found, Grid) else widened(found)
    if not found.rows if isinstance(found, Grid) else found.empty:
        raise FileError("it is empty, with no rows of data. Check that it is the right file.")
    return found
