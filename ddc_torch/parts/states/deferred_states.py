"""State variables that hold a function of theta, and are built once a model names θ."""

import copy
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

from ddc_torch.errors import ModelError
from ddc_torch.parts.parameters.free import Free, holds_estimated, is_function
from ddc_torch.parts.parameters.parametric_tables import Formula, ParametricTable
from ddc_torch.parts.states.estimated_transitions import FirstFunction
from ddc_torch.support.pickling import picklable

P = ParamSpec("P")
V = TypeVar("V")


def estimable(
    *names: str, listed: bool = False
) -> Callable[[Callable[P, None]], Callable[P, None]]:
    """Decorate a constructor whose arguments `names` may be estimated, by item if `listed`."""

    def decorate(init: Callable[P, None]) -> Callable[P, None]:
        signature = inspect.signature(init)

        @functools.wraps(init)
        def construct(*args: P.args, **kwargs: P.kwargs) -> None:
            (_, variable), *others = signature.bind(*args, **kwargs).arguments.items()
            arguments = dict(others)
            items = [i for n in names for i in _items(arguments.get(n), listed and n != "first")]
            if any(map(holds_estimated, items)):
                raise ModelError(
                    "Probabilities are estimated together, as are the entries of a matrix. Put "
                    "ddc.Free around all of them, or give one function of theta for them all."
                )
            if any(map(_is_unbound, items)):
                variable._waiting = (construct, _Arguments(arguments), names, listed)
                return
            init(*args, **kwargs)
            free = any(isinstance(item, Free) for item in items)
            if free or arguments.get("hidden"):
                variable._arguments = copy.deepcopy(_Arguments(arguments))
            if free and not variable._is_estimated():
                raise ModelError(
                    "ddc.Free got probabilities that are all 0 or 1, and zeros stay zero. Start "
                    "each move that can happen at a positive probability, or drop ddc.Free."
                )

        return construct

    return decorate


def is_deferred(variable: object) -> bool:
    """Return whether the variable is still unbuilt, as it waits for a model's parameters."""
    return hasattr(variable, "_waiting")


def names_in(arguments: Mapping[str, Any]) -> list[str]:
    """Return the variables' names among the arguments of their constructor."""
    names = next(arguments[key] for key in ("name", "names", "grids") if key in arguments)
    return [names] if isinstance(names, str) else list(names)


def completed(variable: V, starts: Mapping[str, float]) -> V:
    """Return the variable, built with its functions evaluated at these first values."""
    if not is_deferred(variable):
        return variable
    other = object.__new__(type(variable))
    vars(other).update(vars(variable))
    construct, arguments, names, listed = vars(other).pop("_waiting")
    owner = arguments.get("name") or names_in(arguments)

    def bound(name: str) -> Any:
        title = f"The function for the {name} of {owner!r}"
        if name == "first" and _is_unbound(first := arguments[name]) and FirstFunction.suits(first):
            return FirstFunction(first, title)
        return _changed(arguments[name], listed, lambda function: Formula(function, starts, title))

    construct(other, **arguments | {name: bound(name) for name in names if name in arguments})
    return other


class _Arguments(dict[str, Any]):
    """The arguments of a constructor, which can be pickled even if they hold lambdas."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Arguments, (_shippable(self),)


def _shippable(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _shippable(item) for key, item in value.items()}
    return [*map(_shippable, value)] if isinstance(value, list) else picklable(value)


def _is_unbound(value: Any) -> bool:
    return is_function(value) and not isinstance(value, ParametricTable)


def _items(value: Any, listed: bool) -> list[Any]:
    if listed and isinstance(value, Mapping):
        return [*value.values()]
    return list(value) if listed and isinstance(value, list | tuple) else [value]


def _changed(value: Any, listed: bool, change: Callable[[Any], Any]) -> Any:
    if listed and isinstance(value, list | tuple):
        return [_changed(item, False, change) for item in value]
    if listed and isinstance(value, Mapping):
        return {key: _changed(item, False, change) for key, item in value.items()}
    return change(value) if _is_unbound(value) else value
