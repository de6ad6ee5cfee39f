"""Stata and Parquet files, whose columns come with their types."""

import io

import numpy as np
import pandas as pd

from ddc_torch.data.columns import VALUE_LABELS
from ddc_torch.data.files.source import parsing


def read_stata(data: bytes) -> pd.DataFrame:
    """Labelled columns become categoricals, and ``attrs`` keeps the numbers behind the labels."""
    with parsing("Stata"):
        with pd.read_stata(io.BytesIO(data), iterator=True, convert_categoricals=False) as reader:
            frame: pd.DataFrame = reader.read()  # type: ignore[attr-defined, unused-ignore]
            has_labels = bool(reader.value_labels())
        stored = {}
        for name, labelled in _labelled_columns(data, list(frame) if has_labels else []).items():
            known = labelled.notna()
            stored[name] = dict(zip(labelled[known], frame[name][known].tolist(), strict=True))
            frame[name] = labelled
    frame = _widen(frame)
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    if stored:
        frame.attrs[VALUE_LABELS] = stored
    return frame


def read_parquet(data: bytes) -> pd.DataFrame:
    """A named index becomes columns, as it usually holds the unit and the period."""
    with parsing("Parquet"):
        frame = pd.read_parquet(io.BytesIO(data))
    named = [name for name in frame.index.names if name is not None and name not in frame]
    return _widen(frame.reset_index(named) if named else frame)


def _labelled_columns(data: bytes, names: list[object]) -> dict[str, pd.Series]:
    if not names:
        return {}
    try:
        frame = pd.read_stata(io.BytesIO(data), columns=[str(name) for name in names])
    except ValueError:
        # One label on several values cannot stand for them, so such a column keeps its numbers.
        half = len(names) // 2
        parts = (names[:half], names[half:]) if half else ()
        return {k: v for part in parts for k, v in _labelled_columns(data, part).items()}
    return {str(k): v for k, v in frame.items() if isinstance(v.dtype, pd.CategoricalDtype)}


def _widen(frame: pd.DataFrame) -> pd.DataFrame:
    """Use 64 bits, so that arithmetic cannot overflow and a stored 4.6 is 4.6 again."""
    for name, column in list(frame.items()):
        if column.dtype in (np.int8, np.int16, np.int32, np.uint8, np.uint16, np.uint32):
            frame[name] = column.astype(np.int64)
        # Larger floats keep their type, which shows that they are unfit to be ids.
        elif column.dtype == np.float32 and not (column.abs() > 2**24).any():
            frame[name] = column.to_numpy().astype(str).astype(np.float64)
    return frame.rename(columns=lambda name: name.strip() if isinstance(name, str) else name)
