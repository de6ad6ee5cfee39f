"""Efficient pseudo-likelihood (Dearing and Blevins): one Newton step on v = Φ(θ, v).

The equation is v = Φ(θ, ṽ) + ∇Φ (v − ṽ). Here v are the choice values, ṽ those of the last iterate,
and Φ is the best response of `process/games/best_response.py`.
"""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ddc_torch.equations.base import Equation, System
from ddc_torch.equations.beliefs import Beliefs
from ddc_torch.equations.policy_valuation import VALUATION
from ddc_torch.models import Model
from ddc_torch.process.games.best_response import BestResponse
from ddc_torch.process.layout import remove_level_
from ddc_torch.solvers import AffineMap


def best_response(beliefs: Beliefs, theta: Tensor, level: Tensor) -> BestResponse:
    """Return Φ and its Jacobian at θ and the choice values `level`, in relative values."""
    terms, allowed = partial(beliefs.model.flow, theta), beliefs.model.allowed
    return BestResponse(beliefs, level, beliefs.discounting, allowed, terms, relative=True)


def response_slopes(beliefs: Beliefs, theta: Tensor, response: BestResponse) -> Tensor:
    """Return ∂Φ/∂θ with the choice values held, as (types, d, players, actions, L, Z)."""
    direct, beta = beliefs.direct_effect(theta, response.surplus.flatten(2)), beliefs.beta
    for column, gain in beliefs.surplus_slopes().items():
        direct[:, column] += beliefs.expect(gain[:, None, :, 0], beta)[:, 0]
    for column, change in beliefs.log_ccp_slopes().items() if beliefs.rivals.exist else ():
        direct[:, column] += response.reaction(change[:, None])[:, 0]
    return direct


@dataclass(frozen=True)
class EPL(Equation):
    """Efficient pseudo-likelihood, whose fixed point is maximum likelihood, also in games."""

    name = "epl"
    affine = True
    includes_flow = True
    sets_beliefs = True
    follows_motion = True
    carries_slopes = True

    def contracts(self, model: Model) -> bool:
        return model.envelope_theorem_holds

    def system(self, beliefs: Beliefs, theta: Tensor, level: Tensor) -> System:
        model, beliefs = beliefs.model, beliefs.at(theta)
        if model.shocks_vary and beliefs.shocks is not beliefs.acted_on:
            # Rivals act on the last choice values under the shocks of this θ.
            beliefs = Beliefs(model, beliefs.normalised, theta)
        response = best_response(beliefs, theta, level)
        offset = response.image(beliefs.flow(theta)).sub_(response.product(level))

        def forcing(_: Tensor) -> Tensor:
            direct = response_slopes(beliefs, theta, response)
            return remove_level_(direct, beliefs.dynamics, relative=True)

        return System(AffineMap(response.product, offset, self.contracts(beliefs.model)), forcing)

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
