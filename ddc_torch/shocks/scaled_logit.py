"""The logit with a scale σ other than 1: S(v) = σ log Σ_a exp(v_a / σ), and P = softmax(v / σ)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ddc_torch.shocks.base import UNAVAILABLE
from ddc_torch.shocks.family import Argument, Family, Inputs, Shown, written


class ScaledLogit(Family):
    """What `Logit(scale)` gives for any scale but 1."""

    declared_as = "Logit"

    def __init__(self, scale: Any) -> None:
        self.scale = scale

    def arguments(self, actions: Sequence[str]) -> list[Argument]:
        return [Argument("scale", self.scale, "positive")]

    def surplus_of(self, inputs: Inputs) -> Tensor:
        # The shocks' mean moves with θ, so unlike the plain logit's it cannot be left out.
        mean = 0.0 if self.setting.ends else float(np.euler_gamma)
        gains = _scaled(inputs).logsumexp(-1) + mean
        return inputs.values.detach().amax(-1) + inputs.numbers[..., 0] * gains

    def log_ccp_of(self, inputs: Inputs) -> Tensor:
        return _scaled(inputs).log_softmax(-1)

    def revealed(self, numbers: Tensor, shown: Shown) -> tuple[list[Tensor], list[Tensor]]:
        return [], [numbers[:, 0]]

    def typical_size(self, n_actions: int) -> float:
        return 1.0 if self.numbers is None else float(self.numbers.detach().mean())

    def __repr__(self) -> str:
        return f"Logit(scale={written(self.scale)})"


def _scaled(inputs: Inputs) -> Tensor:
    values = inputs.values
    on_offer = values > UNAVAILABLE / 1e10
    behind = (values - values.detach().amax(-1, keepdim=True)).where(on_offer, 0.0)
    return (behind / inputs.numbers).where(on_offer, UNAVAILABLE)
