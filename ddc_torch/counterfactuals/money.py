"""The utility of one unit of money, by which welfare is divided."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddc_torch.counterfactuals.grid_formula import CHANGED
from ddc_torch.errors import OptionError
from ddc_torch.parts.argument_checks import find_name
from ddc_torch.parts.parameters.table_derivatives import Automatic
from ddc_torch.parts.user_formulas import call_on
from ddc_torch.parts.utility.formula_arguments import Parameters


class Money:
    """The utility of money: a parameter's name, perhaps after a minus, a number, or f(theta)."""

    def __init__(self, declared: Any, names: Sequence[str], theta: Tensor) -> None:
        is_number = isinstance(declared, Tensor | np.ndarray) and math.prod(declared.shape) == 1
        self.declared, self._names, self._theta = (
            declared.item() if is_number else declared,
            names,
            theta,
        )
        # With two rows or more, a function that leaves torch fails, and loses no derivative.
        self.slopes = Automatic(self._evaluate, theta.repeat(2, 1)).slopes()[: len(theta), :, 0]
        """The derivative of the utility of money at this θ, (types, d)."""
        self._values = self._evaluate(theta)

    def __call__(self, theta: Tensor) -> Tensor:
        """Return each type's utility of money as (types, 1), from θ as (types, d)."""
        return self._values if torch.equal(theta, self._theta) else self._evaluate(theta)

    def require_unchanged(self) -> None:
        """Refuse a function whose values have changed, before it is evaluated at another θ."""
        if not torch.equal(self._evaluate(self._theta), self._values):
            raise OptionError(f"money {CHANGED}")

    def _evaluate(self, theta: Tensor) -> Tensor:
        declared, ones = self.declared, torch.ones_like(theta[:, :1])
        if isinstance(declared, str):
            negated = declared not in self._names and declared.startswith("-")
            column = find_name(declared[negated:], self._names, "parameter", OptionError)
            return ones * (-1.0 if negated else 1.0) * theta[:, column, None]
        if (
            isinstance(declared, Real)
            and not isinstance(declared, bool)
            and 0 < float(declared) < math.inf
        ):
            return ones * float(declared)
        try:
            utility: Tensor = call_on(theta.device, declared, Parameters(self._names, theta))
            return ones * utility.reshape(-1, 1)
        except (TypeError, ValueError, RuntimeError, AttributeError) as error:
            raise OptionError(
                f'money is {declared!r:.80}. Give a parameter, such as "income" or "-price", a '
                "positive number, or a function of theta that is written in torch."
            ) from error
