"""Efficient pseudo-likelihood (Dearing and Blevins): one Newton step on v = Φ(θ, v).

The equation is v = Φ(θ, ṽ) + ∇Φ (v − ṽ). Here v are the choice values, ṽ those of the last iterate,
and Φ is the best response of `process/games/best_response.py`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ddc_torch.equations.base import Equation, System
from ddc_torch.equations.beliefs import Beliefs
from ddc_torch.equations.policy_valuation import VALUATION
from ddc_torch.models import Model
from ddc_torch.process.games.best_response import BestResponse
from ddc_torch.process.layout import remove_level_
from ddc_torch.solvers import AffineMap


class BeliefsResponse(BestResponse):
    """The best response at θ and `level`, which reuses the utility that `beliefs` have averaged."""

    def __init__(self, beliefs: Beliefs, theta: Tensor, level: Tensor) -> None:
        self.beliefs, self.theta = beliefs, theta
        super().__init__(beliefs, level, beliefs.discounting, beliefs.model.allowed, relative=True)

    def terms(self) -> list[Tensor]:
        return self.beliefs.model.flow(self.theta)

    def flow(self) -> Tensor:
        return self.beliefs.flow(self.theta)

    def forcing(self) -> Tensor:
        """Return ∂Φ/∂θ, as (types, d, n)."""
        direct = self.beliefs.direct_effect(self.theta, self.surplus.flatten(2))
        return remove_level_(direct, self.beliefs.dynamics, relative=True)


@dataclass(frozen=True)
class EPL(Equation):
    """Efficient pseudo-likelihood, whose fixed point is maximum likelihood, also in games."""

    name = "epl"
    affine = True
    includes_flow = True
    sets_beliefs = True
    follows_motion = True

    @property
    def carries_slopes(self) -> bool:
        return True

    def contracts(self, model: Model) -> bool:
        return model.envelope_theorem_holds

    def system(self, beliefs: Beliefs, theta: Tensor, level: Tensor) -> System:
        response = BeliefsResponse(beliefs.at(theta), theta, level)
        offset = response.image().sub_(response.product(level))
        problem = AffineMap(response.product, offset, self.contracts(beliefs.model))
        return System(problem, lambda _: response.forcing())

    def start(self, beliefs: Beliefs, theta: Tensor) -> Tensor:
        values = VALUATION.values(beliefs, theta, 1e-4)
        choice_values = VALUATION.choice_values(beliefs, theta, values)
        level = choice_values.expand(beliefs.log_ccp.shape).contiguous()[:, None]
        return remove_level_(level, beliefs.dynamics, relative=True)

    def read(self, beliefs: Beliefs, y: Tensor) -> Tensor:
        return y.unflatten(-1, beliefs.log_ccp.shape[1:])

    def loading(self, model: Model) -> Tensor:
        identity = torch.eye(len(model.names), dtype=torch.float64, device=model.origin.device)
        return identity.expand(model.n_players, -1, -1)
