"""Time preference: the weight of the future when an agent chooses, and when a policy is valued.

    v(x, a) = u(x, a) + choosing · E[V(x') | x, a]
    V(x) = E[u(x, a) + ε_a + valuing · V(x') | x], at the actions that v leads to

Under exponential discounting both weights are β, and V is then the surplus of v.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ddc_torch.parts.parameters.parametric_tables import ParametricTable
from ddc_torch.parts.utility.flow_utility import UndefinedUtility
from ddc_torch.support.torch_modes import underlying
from ddc_torch.support.workspace import into

Weight = float | Tensor
"""One number for all types, or a vector with an entry for each."""

_NEARLY_ONE = 1 - 1e-12
"""The cap on β in an infinite horizon, since a sigmoid whose argument runs off is rounded to 1."""


def discounted(weight: Weight, values: Tensor) -> Tensor:
    """Return weight · values, where the first dimension of the values is the type."""
    return into(torch.mul, values, per_type(weight, values))


def per_type(weight: Weight, like: Tensor) -> Weight:
    """Return the weight in a form that broadcasts over `like`."""
    if isinstance(weight, Tensor) and weight.ndim == 1:
        return weight.view(-1, *[1] * (like.ndim - 1)).to(like.dtype)
    return weight


class Discounting:
    """Exponential discounting by a given factor β."""

    is_time_consistent = True
    """Whether choices maximise the very value by which earlier periods judge them."""

    def __init__(self, beta: Weight) -> None:
        self.beta = self.choosing = self.valuing = beta

    def perpetuity(self, payoff: Tensor) -> Tensor:
        """Return the value of receiving this payoff in every period."""
        return payoff / (1 - per_type(self.valuing, payoff))

    def slopes(self) -> dict[int, Tensor]:
        """Return each type's ∂β/∂θ, for the columns of θ that move β."""
        return {}

    def of_type(self, type_index: int) -> "Discounting":
        """Return the discounting of one type alone."""
        if isinstance(self.beta, Tensor) and self.beta.numel() > 1:
            return Discounting(self.beta[type_index])
        return self

    def blend(self, other: "Discounting", share: float) -> "Discounting":
        """Return the discounting that lies this share of the way to the other."""
        return Discounting((1 - share) * self.beta + share * other.beta)

    def tensors(self) -> list[Tensor]:
        """Return the tensors that a solution may be differentiated in."""
        return [self.beta.double()] if isinstance(self.beta, Tensor) else []

    def with_tensors(self, tensors: Sequence[Tensor]) -> "Discounting":
        """Return the same discounting with these in the place of its `tensors`."""
        return Discounting(*tensors) if tensors else self


class FreeDiscounting(Discounting):
    """Exponential discounting whose β is estimated: `table` gives it from θ, on the CPU."""

    def __init__(
        self,
        table: ParametricTable,
        names: Sequence[str],
        theta: Tensor,
        device: torch.device,
        has_horizon: bool,
    ) -> None:
        self._table, self._names, self._device = table, names, device
        self._parameters = table.inputs(theta, names)
        beta = table(self._parameters)[:, 0]
        in_range = (beta >= 0) & (beta < math.inf if has_horizon else beta <= 1)
        fault = "The discount factor is outside its range"
        require_defined(table, self._parameters, in_range, fault)
        super().__init__((beta if has_horizon else beta.clamp_max(_NEARLY_ONE)).to(device))

    def slopes(self) -> dict[int, Tensor]:
        slopes = self._table.derivatives(self._parameters.detach()).slopes().to(self._device)
        return dict(zip(map(self._names.index, self._table.reads), slopes[..., 0].T, strict=True))


def require_defined(table: ParametricTable, parameters: Tensor, valid: Tensor, fault: str) -> None:
    """Raise the `fault`, with the parameters of the first type whose table is not `valid`."""
    if not bool(underlying(valid).all()):
        parameters = underlying(parameters)
        first = int((~underlying(valid)).flatten().nonzero()[0]) if parameters.ndim == 2 else 0
        row = parameters.reshape(-1, len(table.reads))[first].tolist()
        shown = ", ".join(f"{name}={value:g}" for name, value in zip(table.reads, row, strict=True))
        raise UndefinedUtility(
            f"{fault} at θ = ({shown}). Bound the parameters to where it is defined, or use "
            "torch.sigmoid or torch.softmax."
        )
