"""The other spellings that public arguments and table columns have had, which keep working.

The manual uses one name for each idea, and `docs/reference/index.md` lists the others. They give
no warning, because a program that a release ran must run unchanged.
"""

import functools
import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import pandas as pd

from ddc_torch.errors import OptionError

F = TypeVar("F", bound=Callable[..., Any])


def also_spelled(**spellings: str) -> Callable[[F], F]:
    """Let a function or a class take an argument under two names, as in `init="start"`.

    Each key is the manual's name, and its value is the other. The function declares one of the two
    and receives the value under that one, so a released position or attribute can keep its name.
    Put this above other decorators.
    """

    def decorate(target: Any) -> Any:
        if isinstance(target, type):
            target.__init__ = decorate(target.__init__)  # type: ignore[misc]
            return target
        signature = inspect.signature(target)
        parameters = list(signature.parameters.values())
        positional = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
        pairs = [
            (name, other) if name in signature.parameters else (other, name)
            for name, other in spellings.items()
        ]

        @functools.wraps(target)
        def call(*args: Any, **kwargs: Any) -> Any:
            for manual_name, (declared, alias) in zip(spellings, pairs, strict=True):
                if alias in kwargs:
                    if declared in kwargs or declared in positional[: len(args)]:
                        raise OptionError(
                            f"{manual_name} and {spellings[manual_name]} are two names of one "
                            f"argument, and both are given. Give only {manual_name}."
                        )
                    kwargs[declared] = kwargs.pop(alias)
            return target(*args, **kwargs)

        # Hydra, editors and the checks of further arguments read the names from the signature.
        for declared, alias in pairs:
            twin = signature.parameters[declared]
            default = None if twin.default is twin.empty else twin.default
            parameters.append(twin.replace(name=alias, kind=twin.KEYWORD_ONLY, default=default))
        parameters.sort(key=lambda parameter: parameter.kind)
        call.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        return call

    return decorate


def kind_first(method: F) -> F:
    """Let a method that was released as `(level, kind)` take the kind first, as all reports do.

    A kind of standard error is a name or a bootstrap, so it cannot be mistaken for a level.
    """

    @functools.wraps(method)
    def call(self: Any, *args: Any, **kwargs: Any) -> Any:
        if args and (isinstance(args[0], str) or hasattr(args[0], "covariance")):
            if "kind" in kwargs:
                raise OptionError("The kind of standard error is given twice. Give it once.")
            kwargs["kind"], args = args[0], args[1:]
        return method(self, *args, **kwargs)

    return cast(F, call)


def _with_se(key: Any) -> Any:
    """Return the key with "se" for each "std_error" that ends a label, as in "after_std_error"."""
    if isinstance(key, list | tuple):
        return type(key)(map(_with_se, key))
    is_error = isinstance(key, str) and key.endswith("std_error")
    return key.removesuffix("std_error") + "se" if is_error else key


class _AnswersToStdError:
    """Makes a pandas object try "se" for "std_error", once a look-up has failed."""

    def __getitem__(self, key: Any) -> Any:
        try:
            return super().__getitem__(key)  # type: ignore[misc]
        except KeyError:
            if "std_error" not in repr(key):
                raise
        return super().__getitem__(_with_se(key))  # type: ignore[misc]


class _Locator(_AnswersToStdError, type(pd.DataFrame().loc)):  # type: ignore[misc]
    """The `loc` of an `ErrorTable` or of one of its rows."""


class _Labelled(_AnswersToStdError):
    """What an `ErrorTable` shares with its rows."""

    def __getattr__(self, name: str) -> Any:
        if name.endswith("std_error"):
            with suppress(KeyError):
                return self[name]
        return super().__getattr__(name)  # type: ignore[misc]

    @property
    def loc(self) -> Any:
        return _Locator("loc", self)

    @property
    def _constructor(self) -> type:
        return type(self)


class _Row(_Labelled, pd.Series):  # type: ignore[misc]
    """A row or a column of an `ErrorTable`."""


class ErrorTable(_Labelled, pd.DataFrame):  # type: ignore[misc]
    """A frame whose column "se" can also be read as "std_error", the name in all other tables.

    The label itself stays, because programs export these tables and count their columns.
    """

    _constructor_sliced = _Row
