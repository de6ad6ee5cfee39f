"""Readers for Stata, SPSS, SAS and Parquet files, whose columns come with their types."""

import importlib.util
import io
import pickle
import subprocess
import sys
from typing import Any

import numpy as np
import pandas as pd

from ddc_torch.data.files.decoding import require_room
from ddc_torch.data.reading.value_labels import labelled, labels_of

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


def widened(frame: pd.DataFrame) -> pd.DataFrame:
    """Use 64 bits, so that arithmetic cannot overflow and a stored 4.6 is 4.6 again."""
    for i, (_, column) in enumerate(list(frame.items())):
        if column.dtype in (np.int8, np.int16, np.int32, np.uint8, np.uint16, np.uint32):
            frame.isetitem(i, column.to_numpy(np.int64))
        # Larger floats keep their type, which shows that they are unfit to be ids.
        elif column.dtype == np.float32 and not (column.abs() > 2**24).any():
            frame.isetitem(i, column.to_numpy().astype(str).astype(np.float64))
    return frame.rename(columns=lambda name: name.strip() if isinstance(name, str) else name)


def read_spss_or_sas(data: bytes, encoding: str | None = None) -> pd.DataFrame:
    """Read the file through pyreadstat, with its value labels and its declared missing values."""
    read = "pyreadstat:read_" + {b"$": "sav", b"H": "xport"}.get(data[:1], "sas7bdat")
    about = parse_apart(read, data, metadataonly=True, encoding=encoding)[1]
    require_room(8 * (about.number_rows or 0) * about.number_columns)
    frame, about = parse_apart(read, data, dates_as_pandas_datetime=True, encoding=encoding)
    for name, texts in about.variable_value_labels.items():
        frame[name] = labelled(frame[name], texts)
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))  # type: ignore[no-any-return]


def parse_apart(function: str, data: bytes, **options: Any) -> Any:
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
