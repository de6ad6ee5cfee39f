"""Python, torch and pandas values as JSON with arrays beside it.

Text, numbers, None and lists are themselves. Anything else is {its tag: its content}.
"""

import datetime as dt
import uuid
from collections.abc import Callable, Mapping
from dataclasses import astuple
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_torch import errors
from ddc_torch.estimation.approximation import Approximation, Integration
from ddc_torch.support.finding import Finding

Arrays = dict[str, np.ndarray]

_CATEGORIES = {name: v for name, v in vars(errors).items() if name.endswith(("Warning", "Error"))}


def _stamp(value: dt.datetime) -> list[Any]:
    return [value.isoformat(), getattr(value.tzinfo, "key", getattr(value.tzinfo, "zone", None))]


def _from_stamp(text: str, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(text).tz_convert(zone) if zone else pd.Timestamp(text)


# Each tag's class, its parts, and its builder from them. A subclass comes before its base.
_TAGS: dict[str, tuple[Any, Callable[[Any], list[Any]], Callable[..., Any]]] = {
    "tuple": (tuple, list, lambda *items: items),
    "dict": (Mapping, lambda v: [list(item) for item in v.items()], lambda *items: dict(items)),
    "na": (type(pd.NA), lambda v: [], lambda: pd.NA),
    "nat": (type(pd.NaT), lambda v: [], lambda: pd.NaT),
    "timestamp": (dt.datetime, _stamp, _from_stamp),
    "date": (dt.date, lambda v: [v.isoformat()], dt.date.fromisoformat),
    "time": (dt.time, lambda v: [v.isoformat()], dt.time.fromisoformat),
    "duration": (dt.timedelta, lambda v: [pd.Timedelta(v).value], pd.Timedelta),
    "period": (
        pd.Period,
        lambda v: [v.ordinal, v.freqstr],
        lambda n, f: pd.Period(ordinal=n, freq=f),
    ),
    "interval": (pd.Interval, lambda v: [v.left, v.right, v.closed], pd.Interval),
    "decimal": (Decimal, lambda v: [str(v)], Decimal),
    "bytes": (bytes, lambda v: [v.hex()], bytes.fromhex),
    "uuid": (uuid.UUID, lambda v: [v.hex], uuid.UUID),
    "frozenset": (frozenset, list, lambda *items: frozenset(items)),
    "approximation": (Approximation, lambda v: [*vars(v).values()], Approximation),
    "integration": (Integration, lambda v: [*astuple(v)], Integration),
    "finding": (
        Finding,
        lambda v: [v.code, v.category and v.category.__name__, v.message, v.data],
        lambda code, category, *rest: Finding(code, category and _CATEGORIES[category], *rest),
    ),
    "frame": (
        pd.DataFrame,
        lambda v: [
            v.index,
            v.columns,
            *(pd.Index(c, dtype=c.dtype, tupleize_cols=False) for _, c in v.items()),
        ],
        lambda index, names, *columns: pd.DataFrame(
            {k: pd.Series(c, index, c.dtype) for k, c in enumerate(columns)}, index
        ).set_axis(names, axis=1),
    ),
    "range_index": (
        pd.RangeIndex,
        lambda v: [v.start, v.stop, v.step, v.name],
        lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    ),
    "multi_index": (
        pd.MultiIndex,
        lambda v: [list(v.levels), list(v.codes), list(v.names)],
        lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    ),
    "category_index": (
        pd.CategoricalIndex,
        lambda v: [v.codes, v.categories, bool(v.ordered), v.name],
        lambda codes, categories, ordered, name: pd.CategoricalIndex(
            pd.Categorical.from_codes(codes, categories, ordered), name=name
        ),
    ),
    "index": (pd.Index, lambda v: _index_parts(v), lambda *parts: _index(*parts)),
}


def encode(value: Any, arrays: Arrays) -> Any:
    """Return the JSON for a value, and add its arrays to `arrays`."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Index([value])[0]
    elif isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [encode(item, arrays) for item in value]
    if isinstance(value, Tensor | np.ndarray):
        name = str(len(arrays))
        array = value.detach().cpu().numpy() if isinstance(value, Tensor) else value
        arrays[name] = np.require(array, requirements="C")
        return {"tensor" if isinstance(value, Tensor) else "array": name}
    for tag, (tagged_class, parts, _) in _TAGS.items():
        if isinstance(value, tagged_class):
            return {tag: encode(parts(value), arrays)}
    errors.warn(
        f"Ids of type {type(value).__name__} are saved as text, since a file holds no objects. To "
        "get the same ids back, use numbers, text, dates or tuples of those."
    )
    return str(value)


def decode(stored: Any, arrays: Arrays) -> Any:
    """Return the value that `encode` turned into this JSON and these arrays."""
    if isinstance(stored, list):
        return [decode(item, arrays) for item in stored]
    if not isinstance(stored, dict):
        return stored
    ((tag, content),) = stored.items()
    if tag in ("tensor", "array"):
        array = np.array(arrays[content])
        return torch.from_numpy(array) if tag == "tensor" else array
    return _TAGS[tag][2](*decode(content, arrays))


def _index_parts(index: pd.Index) -> list[Any]:
    numeric = isinstance(index.dtype, np.dtype) and index.dtype.kind in "biuf"
    return [index.to_numpy() if numeric else list(index), str(index.dtype), index.name]


def _index(values: Any, dtype: str, name: Any) -> pd.Index:
    try:
        # "str" is pandas 3's name for its text dtype, and earlier versions read it as objects.
        return pd.Index(values, dtype=dtype, name=name, tupleize_cols=False)
    except (TypeError, ValueError, NotImplementedError):
        return pd.Index(values, name=name, tupleize_cols=False)
