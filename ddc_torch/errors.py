"""The package's errors and warnings. Every message names the cause and a remedy."""

import inspect
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")

_BETWEEN = ("ddc_torch", "torch", "contextlib", "functools", "dataclasses", "joblib")
"""Packages whose frames stand between a user's call and a warning."""
_silent = ContextVar("silent", default=False)

filtering = threading.RLock()
"""Held around `warnings.catch_warnings`, which is not safe in two threads at once."""


class DDCError(Exception):
    """Base class of every error that the package raises on purpose."""


class ModelError(DDCError):
    """A model, or one of its parts, is not well defined."""


class PanelError(DDCError):
    """The data are malformed, or contradict the model."""


class FileError(DDCError):
    """A file is missing, damaged or ambiguous."""


class OptionError(DDCError):
    """An argument, or a combination of arguments, is not valid."""


class IdentificationError(DDCError):
    """The data cannot determine some parameters."""


class SolverError(DDCError):
    """A numerical solution that was asked for could not be found."""


class SizeError(DDCError):
    """The job needs more memory than the machine has."""


class DDCWarning(UserWarning):
    """Base class of the package's warnings."""


class ConvergenceWarning(DDCWarning):
    """An iteration stopped before it met its tolerance."""


class DataWarning(DDCWarning):
    """The data can be used, but have a property that may spoil the results."""


class DegenerateFitWarning(DDCWarning):
    """A fit has an empty type, identical types, or a parameter with no finite estimate."""


def warn(message: str, category: type[Warning] = DataWarning, above: int = 0) -> None:
    """Warn at the user's line that led here, or at the one `above` it by so many calls."""
    if _silent.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _BETWEEN:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level + above)


@contextmanager
def silently() -> Iterator[None]:
    """Without the package's own warnings, in this thread alone."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


def attempts(work: Callable[..., T], *items: Sequence[Any]) -> list[T | DDCError]:
    """`map`, with a failure in place of its outcome. What would fail for any draw is raised."""
    outcomes: list[T | DDCError] = []
    for arguments in zip(*items, strict=True):
        try:
            outcomes.append(work(*arguments))
        except (OptionError, SizeError):
            raise
        except DDCError as error:
            outcomes.append(error)
    return outcomes
