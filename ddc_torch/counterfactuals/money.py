"""The utility of one unit of money, by which welfare is divided."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ddc_torch.errors import OptionError
from ddc_torch.parts.arguments import find_name
from ddc_torch.parts.derivatives import Automatic
from ddc_torch.parts.views import Parameters


@dataclass(frozen=True)
class Money:
    """`given` is a parameter's name, perhaps after a minus, a number, or a function of theta."""

    given: Any
    names: Sequence[str]

    def __call__(self, theta: Tensor) -> Tensor:
        """From (types, d) to (types, 1)."""
        given, ones = self.given, torch.ones_like(theta[:, :1])
        if isinstance(given, str):
            negated = given not in self.names and given.startswith("-")
            column = find_name(given[negated:], self.names, "parameter", OptionError)
            return theta[:, column, None] * (-1) ** negated
        if isinstance(given, Real) and not isinstance(given, bool) and 0 < float(given) < math.inf:
            return ones * float(given)
        try:
            return ones * given(Parameters(self.names, theta)).reshape(-1, 1)  # type: ignore[no-any-return]
        except (TypeError, RuntimeError, AttributeError) as error:
            raise OptionError(
                f'money is {given!r:.80}. Give a parameter, such as "income" or "-price", a '
                "positive number, or a function of theta that is written in torch."
            ) from error

    def slopes(self, theta: Tensor) -> Tensor:
        """(types, d)"""
        with torch.inference_mode(False):
            return Automatic(self, theta.clone()).slopes()[..., 0]
