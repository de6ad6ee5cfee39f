"""The logit with a scale σ other than 1: S(v) = σ log Σ_a exp(v_a / σ), and P = softmax(v / σ)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ddc_torch.shocks.base import ON_OFFER, RULED_OUT, UNAVAILABLE
from ddc_torch.shocks.family import Argument, Family, Inputs, Shown, written


class ScaledLogit(Family):
    """What `Logit(scale)` gives for any scale but 1."""

    declared_as = "Logit"

    def __init__(self, scale: Any) -> None:
        self.scale = scale

    def arguments(self, actions: Sequence[str]) -> list[Argument]:
        return [Argument("scale", self.scale, "positive")]

    def surplus_of(self, inputs: Inputs) -> Tensor:
        return scaled_surplus(inputs, scaled(inputs).logsumexp(-1), self.setting.ends)

    def log_ccp_of(self, inputs: Inputs) -> Tensor:
        return scaled(inputs).log_softmax(-1)

    def inverse(self, log_ccp: Tensor, dim: int) -> Tensor:
        values = self.by_state(lambda inputs: inputs.values * inputs.numbers, log_ccp, dim)
        return self.normalised(values.where(log_ccp > -RULED_OUT, UNAVAILABLE), dim)

    def sizes(self, numbers: Tensor, means: Tensor) -> dict[int, float]:
        return {0: float(numbers[0])}

    def revealed(self, numbers: Tensor, shown: Shown) -> tuple[list[Tensor], list[Tensor]]:
        return [], [numbers[:, 0]]

    def typical_size(self, n_actions: int) -> float:
        return 1.0 if self.numbers is None else float(self.numbers.detach().mean())

    def __repr__(self) -> str:
        return f"Logit(scale={written(self.scale)})"


def scaled_surplus(inputs: Inputs, gains: Tensor, ends: bool) -> Tensor:
    """Return the surplus from that of the `scaled` values under standard shocks with mean 0."""
    # The shocks' mean moves with θ, so unlike the plain logit's it cannot be left out.
    mean = 0.0 if ends else float(np.euler_gamma)
    return inputs.values.detach().amax(-1) + inputs.numbers[..., -1] * (gains + mean)


def scaled(inputs: Inputs) -> Tensor:
    """Return the values less the best, in units of the scale, which is the last number."""
    values = inputs.values
    on_offer = values > ON_OFFER
    behind = (values - values.detach().amax(-1, keepdim=True)).where(on_offer, 0.0)
    return (behind / inputs.numbers[..., -1:]).where(on_offer, UNAVAILABLE)
