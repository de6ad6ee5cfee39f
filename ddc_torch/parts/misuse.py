"""A call that fails on an argument of the wrong sort, explained by that argument's name.

The arguments are examined only once the call has failed, so a sound call pays nothing, and whatever
a function can work with stays allowed.
"""

import difflib
import functools
import inspect
import reprlib
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple, ParamSpec, TypeVar

from ddc_torch.errors import DDCError, ModelError, OptionError

P = ParamSpec("P")
T = TypeVar("T")

_FAILURES = (TypeError, ValueError, AttributeError, LookupError, RuntimeError, OverflowError)


class DeclarationMisuse(ModelError, TypeError):
    """An argument of a model, or of one of its parts, is unknown, missing or of the wrong sort."""


class OptionMisuse(OptionError, TypeError):
    """The same for an argument of a function."""


class Expected(NamedTuple):
    """What an argument must be."""

    words: str
    """They complete the sentence "Give …"."""
    accepts: Callable[[Any], Any]

    def or_none(self) -> "Expected":
        """The same, for an argument that may be left out."""
        return Expected(self.words, lambda value: value is None or self.accepts(value))


def is_list(value: Any, of: Callable[[Any], Any] = lambda item: True) -> bool:
    """Whether it is a list, a range, an array or the like, and each item passes the test."""
    listed = isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping | type)
    return listed and getattr(value, "ndim", 1) > 0 and all(map(of, value))


def is_text(value: Any) -> bool:
    """Whether it is a name."""
    return isinstance(value, str)


def by_name(value: Any, of: Callable[[Any], Any] = lambda item: True) -> bool:
    """Whether it is a mapping from names, and each item passes the test."""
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
    """For a function whose arguments of these names are `expected` to be so.

    `hints` says what to do in place of an option that it lacks.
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
    """The message, or None if the arguments are not at fault."""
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
        given = signature.bind(*args, **kwargs).arguments | kwargs
    except TypeError as mismatch:
        shown = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
        usage = inspect.Signature([each for each in shown if each.name not in ("self", "cls")])
        return f"The call of {title} is wrong: {mismatch}. Call it as {title}{usage}."
    for name, value in given.items():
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
