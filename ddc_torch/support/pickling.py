"""How objects are pickled with the lambdas that users' models are made of."""

import io
import pickle
import types
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import cloudpickle
import torch

_packing = ContextVar("packing", default=False)


def packed(value: Any) -> bytes:
    """Pickle a value for `pickle.loads` in a process with the same Python."""
    with _taking_lambdas():
        return cloudpickle.dumps(value)  # type: ignore[no-any-return]


def shipped(value: Any) -> bytes:
    """Pickle a value for `received` in another process of the same program."""
    buffer = io.BytesIO()
    with _taking_lambdas():
        torch.save(value, buffer, cloudpickle, pickle.HIGHEST_PROTOCOL)
    return buffer.getvalue()


def received(parcel: bytes, moves: dict[str, str]) -> Any:
    """Unpickle what was `shipped`. `moves` maps its tensors' devices to those to use here."""
    return torch.load(io.BytesIO(parcel), moves, weights_only=False)


def picklable(function: Any) -> Any:
    """Wrap a lambda or local function so that any pickler takes it, and gives it back."""
    nameless = isinstance(function, types.FunctionType) and "<" in function.__qualname__
    return _Packed(function) if nameless and not _packing.get() else function


def picklable_within(value: Any) -> Any:
    """Do the same for the functions in lists, tuples and dicts, at any depth."""
    if type(value) in (list, tuple):
        return type(value)(map(picklable_within, value))
    if type(value) is dict:
        return {key: picklable_within(item) for key, item in value.items()}
    return picklable(value)


@contextmanager
def _taking_lambdas() -> Iterator[None]:
    token = _packing.set(True)
    try:
        yield
    finally:
        _packing.reset(token)


class _Packed:
    def __init__(self, function: Any) -> None:
        self.function = function

    def __reduce__(self) -> tuple[Any, tuple[bytes]]:
        return pickle.loads, (packed(self.function),)

    def __deepcopy__(self, memo: Any) -> Any:
        return self.function
