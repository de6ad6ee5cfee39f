"""Readers for the files of R and MATLAB, which hold named variables, and of NumPy and Feather."""

import io
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ddc_torch.data.files.decoding import require_room
from ddc_torch.data.files.excel import position_of
from ddc_torch.data.files.typed_formats import parse_apart
from ddc_torch.data.reading.columns import as_frame, listing
from ddc_torch.data.reading.value_labels import labelled
from ddc_torch.errors import FileError

UNNAMED = "unnamed_columns"
"""In a frame's `attrs`: it was a bare matrix."""
_FIRST_CLASS: dict[Any, Any] = {
    "Date": lambda days, _: pd.to_datetime(np.ma.filled(1.0 * days, np.nan), unit="D"),
    "POSIXct": lambda seconds, about: _local_times(seconds, about.get("tzone", [""])[0]),
    "integer64": lambda bits, _: pd.arrays.IntegerArray(n := bits.view(np.int64), n == -(2**63)),
}
"""Classes of R whose stored numbers are not their values."""


def read_r(data: bytes, sheet: str | int | None = None) -> pd.DataFrame:
    """Read a data frame or a matrix from an .rds or .RData file. Loading it runs no code."""
    import rdata

    def with_labels(values: Any, about: Mapping[str, Any]) -> Any:
        named = about["labels"]
        texts = zip(named.values.tolist(), named[named.dims[0]].values.tolist(), strict=True)
        return labelled(pd.Series(values), dict(texts)).array

    classes: Any = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        **_FIRST_CLASS,
        "haven_labelled": with_labels,
    }
    with warnings.catch_warnings():
        # They name classes such as tibble, which add nothing to the class beneath.
        warnings.simplefilter("ignore")
        contents = rdata.conversion.convert(rdata.parser.parse_data(data), classes)
    return _table(contents if isinstance(contents, dict) else {"": contents}, sheet)


def read_matlab(data: bytes, sheet: str | int | None = None) -> pd.DataFrame:
    """Read a matrix, or vectors of one length, which may be the fields of a struct."""
    if data.startswith(b"MATLAB 7.3"):
        raise FileError("it is a MAT-file of version 7.3. Save it with save(..., '-v7').")
    listed = parse_apart("scipy.io:whosmat", data)
    require_room(8 * sum(np.prod(shape, dtype=float) for _, shape, _ in listed))
    contents = parse_apart("scipy.io:loadmat", data, simplify_cells=True)
    return _table({name: contents[name] for name, _, _ in listed if name in contents}, sheet)


def read_numpy(data: bytes) -> pd.DataFrame:
    """Read a matrix or a record array from an .npy file."""
    return _table({"": np.load(io.BytesIO(data), allow_pickle=False)}, None)


def read_feather(data: bytes) -> pd.DataFrame:
    """Read an Arrow file, as R's arrow and polars write it."""
    import pyarrow.feather

    table = pyarrow.feather.read_table(pyarrow.BufferReader(data), use_threads=False)
    # Reading maps the bytes without looking at them.
    table.validate(full=True)
    return as_frame(table)


def _table(variables: Mapping[str, Any], sheet: str | int | None) -> pd.DataFrame:
    """Return the variable that `sheet` names, or else the only one that is a table."""
    frames = {str(name): _frame(value) for name, value in variables.items()}
    tables = {name: frame for name, frame in frames.items() if frame is not None}
    if not tables and (columns := _frame(dict(variables))) is not None:
        return columns
    if not tables:
        raise FileError(
            "it holds no matrix, data frame or set of equally long vectors. Save one of those, or "
            "write a CSV file, as MATLAB's writetable does."
        )
    if sheet is None and len(tables) > 1:
        raise FileError(f"it holds the tables {listing(list(tables))}. Choose one with sheet=.")
    return list(tables.values())[0 if sheet is None else position_of(sheet, list(tables))]


def _frame(value: Any) -> pd.DataFrame | None:
    if isinstance(value, dict):
        vectors = {name: v for name, v in value.items() if getattr(v, "ndim", 0) == 1}
        alike = len(vectors) > 1 and len(set(map(len, vectors.values()))) == 1
        return _numbered(pd.DataFrame(vectors)) if alike else None
    if getattr(getattr(value, "dtype", None), "names", None):
        return _numbered(as_frame(value)) if type(value) is np.ndarray else None
    if getattr(value, "ndim", 0) != 2:
        return None
    if isinstance(value, pd.DataFrame):
        return _numbered(value)
    if hasattr(value, "to_pandas"):
        frame = value.to_pandas().rename_axis(index=None, columns=None)
        frame.attrs[UNNAMED] = value.dims[1] not in value.coords
        return _numbered(frame)
    frame = as_frame(pd.DataFrame(value.toarray() if hasattr(value, "toarray") else value))
    frame.attrs[UNNAMED] = True
    return _numbered(frame)


def _numbered(frame: pd.DataFrame) -> pd.DataFrame:
    """Number rows and unnamed columns from 1. R's row names come first, as in its CSV files."""
    names = [name if isinstance(name, str) else f"column {i}" for i, name in enumerate(frame, 1)]
    frame, numbers = frame.set_axis(list(map(str, names)), axis=1), pd.RangeIndex(1, len(frame) + 1)
    if frame.index.dtype.kind not in "iu":
        frame.insert(0, "row name", frame.index.astype(str), allow_duplicates=True)
    for i, (_, column) in enumerate(list(frame.items())):
        if isinstance(column.dtype, pd.Int32Dtype | pd.BooleanDtype):
            plain = np.int64 if column.dtype.kind == "i" else bool
            frame.isetitem(i, column.astype(float if column.hasnans else plain).to_numpy())
    return frame.set_axis(numbers)


def _local_times(seconds: Any, zone: str) -> pd.DatetimeIndex:
    """Convert R's times to their own zone, or like R to the machine's if they have none."""
    from dateutil import tz

    times = pd.DatetimeIndex(
        pd.to_datetime(np.ma.filled(1.0 * seconds, np.nan), unit="s", utc=True)
    )
    return times.tz_convert(zone or tz.tzlocal()).tz_localize(None)
