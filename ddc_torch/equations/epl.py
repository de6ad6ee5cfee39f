"""Efficient pseudo-likelihood (Dearing and Blevins): one Newton step on v = Φ(θ, v).

The equation is v = Φ(θ, ṽ) + ∇Φ (v − ṽ), where Φ is the best response in choice values.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ddc_torch.equations.base import Beliefs, Equation, System
from ddc_torch.equations.policy_valuation import VALUATION
from ddc_torch.models import Model
from ddc_torch.process.bellman import centred
from ddc_torch.process.games.best_response import Response
from ddc_torch.solvers import AffineMap
from ddc_torch.support import workspace


class BestResponse(Response):
    """Φ(θ, ·) and its derivatives at `level`, whose logit `beliefs` must hold."""

    def __init__(self, beliefs: Beliefs, theta: Tensor, level: Tensor) -> None:
        self.beliefs, self.theta, self.model = beliefs, theta, beliefs.model
        super().__init__(beliefs, level, beliefs.beta, self.model.allowed, relative=True)

    def terms(self) -> list[Tensor]:
        return self.model.flow(self.theta)

    def flow(self) -> Tensor:
        return self.beliefs.flow(self.theta)

    def forcing(self) -> Tensor:
        """∂Φ/∂θ, (types, d, n)."""
        out = workspace.empty((*self.theta.shape, *self.grid), self.theta).zero_()
        slopes = self.beliefs.flow_slopes(self.theta)
        for player, slot, parameter in self.model.flow.entries:
            out[:, parameter, player] = slopes[slot][:, player]
        moving = self.beliefs.motion_slopes(self.surplus.flatten(2))
        for parameter, slope in zip(self.model.motion_columns, moving, strict=True):
            out[:, parameter] += slope
        return centred(out, self.model.dynamics, relative=True)


@dataclass(frozen=True)
class EPL(Equation):
    """Its fixed point is the maximum likelihood estimate, also in games."""

    name = "epl"
    affine = True
    includes_flow = True
    sets_beliefs = True
    follows_motion = True

    @property
    def carries_slopes(self) -> bool:
        return True

    def contracts(self, model: Model) -> bool:
        return model.n_players == 1

    def system(self, beliefs: Beliefs, theta: Tensor, level: Tensor) -> System:
        response = BestResponse(beliefs.at(theta), theta, level)
        offset = response.image().sub_(response.product(level))
        problem = AffineMap(response.product, offset, self.contracts(beliefs.model))
        return System(problem, lambda _: response.forcing())

    def start(self, beliefs: Beliefs, theta: Tensor) -> Tensor:
        values = VALUATION.values(beliefs, theta, 1e-4)
        choice_values = VALUATION.choice_values(beliefs, theta, values)
        level = choice_values.expand(beliefs.log_ccp.shape).contiguous()[:, None]
        return centred(level, beliefs.dynamics, relative=True)

    def read(self, beliefs: Beliefs, y: Tensor) -> Tensor:
        return y.unflatten(-1, beliefs.log_ccp.shape[1:])

    def loading(self, model: Model) -> Tensor:
        identity = torch.eye(len(model.names), dtype=torch.float64, device=model.origin.device)
        return identity.expand(model.n_players, -1, -1)
