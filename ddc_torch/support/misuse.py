"""Arguments of the wrong sort, explained by name and not in the words of Python or NumPy.

`explaining_misuse` examines the arguments only once a call has failed, so a sound call pays
nothing, and whatever a function can work with stays allowed.
"""

import difflib
import functools
import inspect
import reprlib
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np
import pandas as pd
from torch import Tensor

from ddc_torch.errors import DDCError, ModelError, OptionError

P = ParamSpec("P")
T = TypeVar("T")

_FAILURES = (TypeError, ValueError, AttributeError, LookupError, RuntimeError, OverflowError)


class DeclarationMisuse(ModelError, TypeError):
    """An argument of a model, or of one of its parts, is unknown, missing or of the wrong sort."""


class OptionMisuse(OptionError, TypeError):
    """An argument of a function is unknown, missing or of the wrong sort."""


class Expected(NamedTuple):
    """What an argument must be, in words and as a test."""

    words: str
    """These words complete the sentence "Give …"."""
    accepts: Callable[[Any], Any]

    def or_none(self) -> "Expected":
        """Return the same expectation for an argument that may also be None."""
        return Expected(self.words, lambda value: value is None or self.accepts(value))


def is_list(value: Any, of: Callable[[Any], Any] = lambda item: True) -> bool:
    """Return whether it is a list, a range, an array or the like, whose items pass the test."""
    listed = isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping | type)
    return listed and getattr(value, "ndim", 1) > 0 and all(map(of, value))


def is_text(value: Any) -> bool:
    """Return whether the value is text, as a name must be."""
    return isinstance(value, str)


def by_name(value: Any, of: Callable[[Any], Any] = lambda item: True) -> bool:
    """Return whether it is a mapping from names, whose items pass the test."""
    return isinstance(value, Mapping) and all(is_text(k) and of(v) for k, v in value.items())


TEXT = Expected("a name, as text", is_text)
NAMES = Expected("a list of names", lambda value: is_text(value) or is_list(value, is_text))
WHOLE = Expected("a whole number", lambda value: isinstance(value, Integral))
NUMBER = Expected("a number", lambda value: isinstance(value, Real))
FLAG = Expected("True or False", lambda value: isinstance(value, Integral))


def explaining_misuse(
    expected: Mapping[str, Expected],
    error: type[DDCError] = DeclarationMisuse,
    hints: Mapping[str, str] | None = None,
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Decorate a function, so that a failed call names the argument that is not as `expected`.

    `hints` says what to do in place of an option that the function lacks.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            try:
                return function(*args, **kwargs)
            except DDCError:
                raise
            except _FAILURES as failure:
                message = _explanation(function, args, kwargs, expected, hints or {}, failure)
                if message is None:
                    raise
                raise error(message) from failure

        return call

    return decorate


def _explanation(
    function: Callable[..., Any],
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    expected: Mapping[str, Expected],
    hints: Mapping[str, str],
    failure: Exception,
) -> str | None:
    """Return the message, or None if the arguments are not at fault."""
    signature = inspect.signature(function)
    title = type(args[0]).__name__ if function.__name__ == "__init__" else function.__name__
    known = [name for name in signature.parameters if name not in ("self", "cls")]
    takes_any = any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values())
    for name in () if takes_any else (name for name in kwargs if name not in known):
        near = "".join(f"Did you mean {n}? " for n in difflib.get_close_matches(name, known, 1))
        remedy = hints.get(name) or f"{near}Choose from {', '.join(known)}."
        return f"{title} has no argument {name!r}. {remedy}"
    for name in kwargs if takes_any else ():
        if f"multiple values for keyword argument {name!r}" in str(failure):
            return f"{title} sets {name} itself. Leave it out, or declare the model with ddc.Model."
    try:
        arguments = signature.bind(*args, **kwargs).arguments | kwargs
    except TypeError as mismatch:
        shown = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
        usage = inspect.Signature([each for each in shown if each.name not in ("self", "cls")])
        return f"The call of {title} is wrong: {mismatch}. Call it as {title}{usage}."
    for name, value in arguments.items():
        if name in expected and not _passes(expected[name], value):
            return f"{title} got {name}={_brief(value)}. Give {expected[name].words}."
    return None


def _passes(expected: Expected, value: Any) -> bool:
    try:
        return bool(expected.accepts(value))
    except _FAILURES:
        return False


def _brief(value: Any) -> str:
    if isinstance(value, type):
        return f"the class {value.__name__}"
    return "a function" if inspect.isroutine(value) else " ".join(reprlib.repr(value).split())


checked_call = explaining_misuse({}, OptionMisuse)
"""Decorates a public function, so that an unknown or missing argument is named in the error."""


def refuse_arrays(**options: Any) -> None:
    """Refuse an array for an option that is one value, name or mapping: it has no truth value."""
    for name, value in options.items():
        is_array = isinstance(value, np.ndarray | Tensor | pd.Series | pd.Index | pd.DataFrame)
        if is_array and value.ndim and np.prod(value.shape) != 1:
            raise OptionError(
                f"{name} is a {type(value).__name__} of shape {tuple(value.shape)}. Give one "
                "value, or where several are meant, a plain list or dict."
            )


def listed(names: Any, title: str, wanted: str = "a name, or a list of names") -> list[Any]:
    """Return one name or several as a list, and refuse anything else."""
    if isinstance(names, str):
        return [names]
    if not pd.api.types.is_list_like(names) or isinstance(names, pd.DataFrame):
        raise OptionError(f"{title} is {names!r:.60}. Give {wanted}.")
    return list(names)


def accepts(function: Any, *arguments: Any, **options: Any) -> bool:
    """Return whether it is a function that takes these arguments, or has no known signature."""
    try:
        inspect.signature(function).bind(*arguments, **options)
    except TypeError:
        return False
    except ValueError:
        return callable(function)
    return True
