"""Readers for files whose columns come with their types.

Stata, SPSS, SAS, Parquet, Feather and NumPy files hold one table. Those of R and MATLAB hold named
variables, among which the table is looked for.
"""

import importlib.util
import io
import pickle
import subprocess
import sys
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ddc_torch.data.files.decoding import require_room
from ddc_torch.data.files.excel import position_of
from ddc_torch.data.reading.columns import as_frame, listing
from ddc_torch.data.reading.value_labels import labelled, labels_of
from ddc_torch.errors import FileError

UNNAMED = "unnamed_columns"
"""In a frame's `attrs`: it was a bare matrix."""
_R_CLASSES: dict[Any, Any] = {
    "Date": lambda days, _: pd.to_datetime(np.ma.filled(1.0 * days, np.nan), unit="D"),
    "POSIXct": lambda seconds, about: _local_times(seconds, about.get("tzone", [""])[0]),
    "integer64": lambda bits, _: pd.arrays.IntegerArray(n := bits.view(np.int64), n == -(2**63)),
}
"""Classes of R whose stored numbers are not their values."""
# It imports the parser alone, which is several times quicker than this package.
_CHILD = """
import io, pickle, pkgutil, sys
name, data, options = pickle.load(sys.stdin.buffer)
output, sys.stdout = sys.stdout.buffer, sys.stderr
try:
    outcome = pkgutil.resolve_name(name)(io.BytesIO(data), **options)
except Exception as error:
    outcome = MemoryError() if isinstance(error, MemoryError) else ValueError(str(error))
pickle.dump(outcome, output)
"""


def read_stata(data: bytes) -> pd.DataFrame:
    """Read a Stata file. Labelled columns become categoricals, and rows count from 1."""
    with pd.io.stata.StataReader(io.BytesIO(data), convert_categoricals=False) as reader:
        frame = reader.read()  # type: ignore[attr-defined]
        # Nothing public says which set of labels a column has.
        sets = dict(zip(frame, map(reader.value_labels().get, reader._lbllist), strict=True))  # type: ignore[attr-defined]
    for name in filter(sets.get, sets):
        frame[name] = labelled(frame[name], sets[name] or {})
        if labels := labels_of(frame[name]):
            frame.attrs.setdefault("value_labels", {})[name] = {str(x): x.code for x in labels}
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def read_parquet(data: bytes) -> pd.DataFrame:
    """Read a Parquet file. A named index, usually the unit and the period, becomes columns."""
    import pyarrow.parquet

    about = pyarrow.parquet.read_metadata(io.BytesIO(data))
    require_room(5 * about.num_rows * about.num_columns)
    frame = pd.read_parquet(io.BytesIO(data))
    named = [name for name in frame.index.names if name is not None and name not in frame]
    return frame.reset_index(named) if named else frame


def read_spss_or_sas(data: bytes, encoding: str | None = None) -> pd.DataFrame:
    """Read the file through pyreadstat, with its value labels and its declared missing values."""
    read = "pyreadstat:read_" + {b"$": "sav", b"H": "xport"}.get(data[:1], "sas7bdat")
    about = _parse_apart(read, data, metadataonly=True, encoding=encoding)[1]
    require_room(8 * (about.number_rows or 0) * about.number_columns)
    frame, about = _parse_apart(read, data, dates_as_pandas_datetime=True, encoding=encoding)
    for name, texts in about.variable_value_labels.items():
        frame[name] = labelled(frame[name], texts)
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))  # type: ignore[no-any-return]


def read_r(data: bytes, sheet: str | int | None = None) -> pd.DataFrame:
    """Read a data frame or a matrix from an .rds or .RData file. Loading it runs no code."""
    import rdata

    def with_labels(values: Any, about: Mapping[str, Any]) -> Any:
        named = about["labels"]
        texts = zip(named.values.tolist(), named[named.dims[0]].values.tolist(), strict=True)
        return labelled(pd.Series(values), dict(texts)).array

    classes: Any = {**rdata.conversion.DEFAULT_CLASS_MAP, **_R_CLASSES}
    classes["haven_labelled"] = with_labels
    with warnings.catch_warnings():
        # They name classes such as tibble, which add nothing to the class beneath.
        warnings.simplefilter("ignore")
        contents = rdata.conversion.convert(rdata.parser.parse_data(data), classes)
    return _table(contents if isinstance(contents, dict) else {"": contents}, sheet)


def read_matlab(data: bytes, sheet: str | int | None = None) -> pd.DataFrame:
    """Read a matrix, or vectors of one length, which may be the fields of a struct."""
    if data.startswith(b"MATLAB 7.3"):
        raise FileError("it is a MAT-file of version 7.3. Save it with save(..., '-v7').")
    listed = _parse_apart("scipy.io:whosmat", data)
    require_room(8 * sum(np.prod(shape, dtype=float) for _, shape, _ in listed))
    contents = _parse_apart("scipy.io:loadmat", data, simplify_cells=True)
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


def widened(frame: pd.DataFrame) -> pd.DataFrame:
    """Use 64 bits, so that arithmetic cannot overflow and a stored 4.6 is 4.6 again."""
    for i, (_, column) in enumerate(list(frame.items())):
        if column.dtype in (np.int8, np.int16, np.int32, np.uint8, np.uint16, np.uint32):
            frame.isetitem(i, column.to_numpy(np.int64))
        # Larger floats keep their type, which shows that they are unfit to be ids.
        elif column.dtype == np.float32 and not (column.abs() > 2**24).any():
            frame.isetitem(i, column.to_numpy().astype(str).astype(np.float64))
    return frame.rename(columns=lambda name: name.strip() if isinstance(name, str) else name)


def _parse_apart(function: str, data: bytes, **options: Any) -> Any:
    """Call `function`, named as "module:name", on a file's content in a child process.

    A damaged file can crash a compiled parser, and must not take the user's process with it.
    """
    if importlib.util.find_spec(module := function.partition(":")[0]) is None:
        raise ModuleNotFoundError(name=module)
    message = pickle.dumps((function, data, options))
    child = subprocess.run([sys.executable, "-P", "-c", _CHILD], input=message, capture_output=True)
    if child.returncode:
        raise ValueError(f"{module} ended with status {child.returncode}")
    if isinstance(outcome := pickle.loads(child.stdout), Exception):
        raise outcome
    return outcome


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
