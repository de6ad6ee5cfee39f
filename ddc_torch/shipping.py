"""Pickles that hold lambdas too, of which users' models are made."""

import pickle
import types
from contextvars import ContextVar
from typing import Any

import cloudpickle

_packing = ContextVar("packing", default=False)


def packed(value: Any) -> bytes:
    """For `pickle.loads` in a process with the same Python."""
    token = _packing.set(True)
    try:
        return cloudpickle.dumps(value)  # type: ignore[no-any-return]
    finally:
        _packing.reset(token)


def picklable(function: Any) -> Any:
    """What any pickler takes, and gives back as this lambda or local function."""
    nameless = isinstance(function, types.FunctionType) and "<" in function.__qualname__
    return _Packed(function) if nameless and not _packing.get() else function


class _Packed:
    def __init__(self, function: Any) -> None:
        self.function = function

    def __reduce__(self) -> tuple[Any, tuple[bytes]]:
        return pickle.loads, (packed(self.function),)

    def __deepcopy__(self, memo: Any) -> Any:
        return self.function
