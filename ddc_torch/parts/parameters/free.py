"""What a user writes where β or a transition is to be estimated."""

import copy
import math
import reprlib
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.operators import Operator
from ddc_torch.support.misuse import Expected, explaining_misuse

_SHOWN = 4
_BRIEF = reprlib.Repr()
_BRIEF.maxother = 80


class Free:
    """Makes a number, or probabilities, parameters that are searched from `start`.

    They become named columns of θ. Probabilities stay in the simplex, and zeros stay zero.
    """

    @explaining_misuse({"start": Expected("a number, or probabilities", lambda start: False)})
    def __init__(self, start: Any) -> None:
        if is_estimated(start) or holds_estimated(start):
            raise ModelError(
                "ddc.Free takes the values at which the search begins. Give a function of theta "
                "in its place, not inside it."
            )
        self.start = start.detach().clone() if isinstance(start, Tensor) else copy.deepcopy(start)

    def __repr__(self) -> str:
        shape = getattr(self.start, "shape", ())
        large = math.prod(shape) > _SHOWN
        return f"Free({f'array of shape {tuple(shape)}' if large else _BRIEF.repr(self.start)})"


def is_function(value: Any) -> bool:
    """Whether it is a function of theta."""
    return callable(value) and not isinstance(value, Operator)


def is_estimated(value: Any) -> bool:
    """Whether it is `Free`, or a function of theta."""
    return isinstance(value, Free) or is_function(value)


def holds_estimated(value: Any) -> bool:
    """Whether an item of it, at any depth, is."""
    items = value.values() if isinstance(value, Mapping) else value
    nested = isinstance(value, list | tuple | Mapping)
    return nested and any(is_estimated(item) or holds_estimated(item) for item in items)


def start_of(value: Any) -> Any:
    """The start of what is `Free`, and anything else as it is."""
    return value.start if isinstance(value, Free) else value
