"""Efficient pseudo-likelihood (Dearing and Blevins): one Newton step on v = Φ(θ, v).

Φ_j(x, a) = E_rivals[u_j + β E log Σ exp v_j], and the equation is v = Φ(θ, ṽ) + ∇Φ (v − ṽ).
The product with ∇Φ has a closed form in two parts: the change in the player's own surplus, passed
through the transition, and the change in rivals' probabilities, times what each is worth.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ddc_torch.equations.base import Beliefs, Equation, System
from ddc_torch.equations.policy_valuation import VALUATION
from ddc_torch.models import Model
from ddc_torch.process.bellman import centred, surplus
from ddc_torch.process.policy import Precisions, weigh
from ddc_torch.solvers import AffineMap


class BestResponse:
    """Φ(θ, ·) and its Jacobian at `level`, whose logit `beliefs` must hold."""

    def __init__(self, beliefs: Beliefs, theta: Tensor, level: Tensor) -> None:
        self.beliefs, self.theta, self.model = beliefs, theta, beliefs.model
        self.grid = beliefs.log_ccp.shape[1:]
        self.surplus = surplus(self.model.masked(level.unflatten(-1, self.grid)))
        self._ccp = Precisions(beliefs.ccp[:, None])

    def image(self) -> Tensor:
        """Φ(θ, level), less each player's mean."""
        later = self.beliefs.continuation(self.surplus.flatten(2))
        values = self.beliefs.flow(self.theta)[:, None] + later
        return centred(values.expand(-1, -1, *self.grid).contiguous())

    def product(self, change: Tensor) -> Tensor:
        """∇Φ · change."""
        change = change.unflatten(-1, self.grid)
        mean = weigh(self._ccp.like(change), change)
        out = self.beliefs.continuation(mean.flatten(2)).expand(change.shape).contiguous()
        if self.beliefs.n_players > 1:
            effects = self._effects.like(change)
            advantage = (change[:, :, :, 1:] - change[:, :, :, :1]).flatten(2, 3)
            for k in range(advantage.shape[2]):
                out.addcmul_(effects[:, k, None], advantage[:, :, k, None, None])
        return centred(out)

    @cached_property
    def _effects(self) -> Precisions:
        """∂Φ_j(x, a)/∂v_k(x, b) through rivals k, (types, (k, b ≥ 1), j, a, L, Z).

        It is the covariance, over rivals' actions, of j's payoff with k playing b.
        """
        beliefs, n_actions = self.beliefs, self.beliefs.n_actions
        later = self.model.beta * beliefs.dynamics.expect(self.surplus)
        terms = [t[:, None] for t in self.model.flow(self.theta) if t.shape[2] > n_actions]
        payoff = sum(terms, later)
        plays = beliefs.plays(payoff)[:, 1:].flatten(0, 1)
        with_action = beliefs.over_rivals(payoff * plays[:, None, :, None, None])
        chance = beliefs.ccp[:, :, 1:].flatten(1, 2)[:, :, None, None]
        effects = with_action.addcmul_(chance, beliefs.over_rivals(payoff), value=-1)
        for player in range(beliefs.n_players):
            effects.unflatten(1, (-1, n_actions - 1))[:, player, :, player] = 0
        return Precisions(effects)

    def forcing(self) -> Tensor:
        """∂Φ/∂θ, (types, d, n)."""
        loading = self.model.flow.loading
        out = self.theta.new_zeros(*self.theta.shape, *self.grid)
        slopes = self.beliefs.flow_slopes(self.theta)
        for player, slot, parameter in loading.nonzero().tolist():
            out[:, parameter, player] = slopes[slot][:, player]
        return centred(out)


@dataclass(frozen=True)
class EPL(Equation):
    """Its fixed point is the maximum likelihood estimate, also in games."""

    name = "epl"
    affine = True
    includes_flow = True
    sets_beliefs = True

    @property
    def carries_slopes(self) -> bool:
        return True

    def contracts(self, model: Model) -> bool:
        return model.n_players == 1

    def system(self, beliefs: Beliefs, theta: Tensor, level: Tensor) -> System:
        response = BestResponse(beliefs, theta, level)
        offset = response.image().sub_(response.product(level))
        problem = AffineMap(response.product, offset, self.contracts(beliefs.model))
        return System(problem, lambda _: response.forcing())

    def start(self, beliefs: Beliefs, theta: Tensor) -> Tensor:
        values = VALUATION.values(beliefs, theta, 1e-4)
        choice_values = VALUATION.choice_values(beliefs, theta, values)
        return centred(choice_values.expand(beliefs.log_ccp.shape).contiguous()[:, None])

    def read(self, beliefs: Beliefs, y: Tensor) -> Tensor:
        return y.unflatten(-1, beliefs.log_ccp.shape[1:])

    def loading(self, model: Model) -> Tensor:
        identity = torch.eye(len(model.names), dtype=torch.float64, device=model.origin.device)
        return identity.expand(model.n_players, -1, -1)
