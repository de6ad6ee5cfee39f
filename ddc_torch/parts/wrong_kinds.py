"""Arguments of the wrong kind, refused before Python or NumPy fails on them in its own words."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from ddc_torch.errors import OptionError
from ddc_torch.parts.argument_checks import find_name
from ddc_torch.parts.misuse import OptionMisuse, explaining_misuse

checked_call = explaining_misuse({}, OptionMisuse)
"""For a public function: an argument that is unknown or missing is named, with those it takes."""


def refuse_arrays(**options: Any) -> None:
    """For options that are single values, names or mappings. An array has no truth to test."""
    for name, value in options.items():
        is_array = isinstance(value, np.ndarray | Tensor | pd.Series | pd.Index | pd.DataFrame)
        if is_array and value.ndim and np.prod(value.shape) != 1:
            raise OptionError(
                f"{name} is a {type(value).__name__} of shape {tuple(value.shape)}. Give one "
                "value, or where several are meant, a plain list or dict."
            )


def require_keywords(options: Iterable[str], what: str, *takers: Callable[..., Any]) -> None:
    """Refuse a further argument of `what` that none of the functions it is passed to takes."""
    known = [
        name
        for taker in takers
        for name, parameter in inspect.signature(taker).parameters.items()
        if parameter.default is not parameter.empty
    ]
    for name in options:
        find_name(name, [*dict.fromkeys(known)], f"further argument of {what} named", OptionError)


def listed(given: Any, what: str, wanted: str = "a name, or a list of names") -> list[Any]:
    """One name or several, as a list."""
    if isinstance(given, str):
        return [given]
    if not pd.api.types.is_list_like(given) or isinstance(given, pd.DataFrame):
        raise OptionError(f"{what} is {given!r:.60}. Give {wanted}.")
    return list(given)


def accepts(function: Any, *arguments: Any, **options: Any) -> bool:
    """Whether it is a function that may be called so. One with no known signature passes."""
    try:
        inspect.signature(function).bind(*arguments, **options)
    except TypeError:
        return False
    except ValueError:
        return callable(function)
    return True
