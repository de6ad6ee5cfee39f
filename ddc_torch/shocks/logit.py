"""Independent type I extreme value shocks, for which everything has a closed form.

S(v) = log Σ_a exp v_a + γ, where γ is Euler's constant, and P_a = exp v_a / Σ_b exp v_b.
"""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.shocks.base import Shocks
from ddc_torch.shocks.scaled_logit import ScaledLogit
from ddc_torch.support import workspace


@dataclass(frozen=True, init=False)
class Logit(Shocks):
    """Standard Gumbel shocks, independent over actions and periods. They are the default.

    Args:
        scale: What the shocks are multiplied by. With `ddc.Free` it is estimated as "scale", so
            that the utility can be in money. It may also be a function of theta.
    """

    surplus_constant = float(np.euler_gamma)

    def __new__(cls, scale: Any = 1.0, *others: Any, **named: Any) -> Any:
        if cls is Logit and (others or named):
            raise ModelError("Logit takes only a scale, as in Logit(scale=ddc.Free(1.0)).")
        is_standard = cls is not Logit or (isinstance(scale, Real) and scale == 1)
        return super().__new__(cls) if is_standard else ScaledLogit(scale)

    def __init__(self, scale: Any = 1.0) -> None:
        """The standard logit holds nothing."""

    def surplus(self, values: Tensor, dim: int) -> Tensor:
        top = values.detach().amax(dim, keepdim=True)
        return (values - top).exp_().sum(dim).log().add(top.squeeze(dim))

    def log_ccp(self, values: Tensor, dim: int) -> Tensor:
        return torch.log_softmax(values, dim, out=workspace.room(values.shape, values))

    def ccp(self, values: Tensor, dim: int) -> Tensor:
        return torch.softmax(values, dim)

    normalised = log_ccp

    def log_ccp_of_normalised(self, normalised: Tensor, dim: int) -> Tensor:
        return normalised

    def inverse(self, log_ccp: Tensor, dim: int) -> Tensor:
        return log_ccp

    def log_odds_map(self, normalised: Tensor, dim: int) -> Callable[[Tensor], Tensor]:
        # The log odds of two actions are the difference of their values.
        return torch.positive

    def typical_size(self, n_actions: int) -> float:
        return 1.0

    def choose(self, values: Tensor, rng: np.random.Generator) -> Tensor:
        return (values + torch.from_numpy(rng.gumbel(size=values.shape[-2:]))).argmax(-1)


LOGIT = Logit()
