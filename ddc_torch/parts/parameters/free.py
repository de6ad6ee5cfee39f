"""`ddc.Free`, which marks β or a transition as estimated, and tests for such marks."""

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
    """Marks a number or probabilities, such as β or a transition, as parameters to estimate.

    They become named columns of θ. Probabilities keep summing to 1, and zeros stay zero.

    Args:
        start: The number, the list or the matrix at which the search begins.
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
    """Return whether the value is a function of theta. An operator is callable, but is none."""
    return callable(value) and not isinstance(value, Operator)


def is_estimated(value: Any) -> bool:
    """Return whether the value is `Free` or a function of theta."""
    return isinstance(value, Free) or is_function(value)


def holds_estimated(value: Any) -> bool:
    """Return whether a list or a mapping holds an estimated item at any depth."""
    items = value.values() if isinstance(value, Mapping) else value
    nested = isinstance(value, list | tuple | Mapping)
    return nested and any(is_estimated(item) or holds_estimated(item) for item in items)


def start_of(value: Any) -> Any:
    """Return the start of a `Free` value, and any other value as it is."""
    return value.start if isinstance(value, Free) else value
