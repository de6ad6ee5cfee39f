"""A game's best response in choice values: Φ_j(x, a) = E_rivals[u_j + β E log Σ exp v_j].

The product with ∇Φ has a closed form in two parts: the change in the player's own surplus, passed
through the transition, and the change in rivals' probabilities, times what each is worth.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ddc_torch.process.bellman import centred, continuation, masked, on_grid, surplus, valuation
from ddc_torch.process.discounted_transition import discounted, of_type
from ddc_torch.process.dynamics import Dynamics
from ddc_torch.process.policy import Policy, Precisions, weigh
from ddc_torch.solvers import FixedPointMap, Linear, solve_linear
from ddc_torch.support.workspace import into


class Response:
    """Φ and its Jacobian at `level`, (types, 1, n), whose logit `policy` must hold.

    `relative` is that of `centred`.
    """

    def __init__(
        self,
        policy: Policy,
        level: Tensor,
        beta: float | Tensor,
        allowed: Tensor | None,
        terms: Sequence[Tensor] = (),
        relative: bool = False,
    ) -> None:
        self.relative = relative
        self.policy, self.beta, self._terms = policy, beta, terms
        self.grid = policy.log_ccp.shape[1:]
        self.surplus = surplus(masked(level.unflatten(-1, self.grid), allowed))
        self._ccp = Precisions(policy.ccp[:, None])

    def terms(self) -> Sequence[Tensor]:
        """Those of the utility."""
        return self._terms

    def flow(self) -> Tensor:
        """The utility of each own action."""
        return self.policy.own_flow(self.terms())

    def image(self) -> Tensor:
        """Φ(level), less each player's mean."""
        values = self.flow()[:, None] + self._later(self.surplus)
        return centred(
            values.expand(-1, -1, *self.grid).contiguous(), self.policy.dynamics, self.relative
        )

    def product(self, change: Tensor) -> Tensor:
        """∇Φ · change, less each player's mean."""
        return centred(self.whole_product(change), self.policy.dynamics, self.relative)

    def whole_product(self, change: Tensor) -> Tensor:
        """With that mean, as (types, columns, players, actions, L, Z)."""
        change = change.unflatten(-1, self.grid)
        out = self._later(weigh(self._ccp.like(change), change)).expand(change.shape).contiguous()
        if self.policy.n_players > 1:
            effects = self._effects.like(change)
            advantage = into(torch.sub, change[:, :, :, 1:], change[:, :, :, :1]).flatten(2, 3)
            for k in range(advantage.shape[2]):
                out.addcmul_(effects[:, k, None], advantage[:, :, k, None, None])
        return out

    def _later(self, values: Tensor) -> Tensor:
        return continuation(values.flatten(2), self.policy.dynamics, self.beta, self.policy)

    @cached_property
    def _effects(self) -> Precisions:
        """∂Φ_j(x, a)/∂v_k(x, b) through rivals k, (types, (k, b ≥ 1), j, a, L, Z).

        It is the covariance, over rivals' actions, of j's payoff with k playing b.
        """
        policy, n_actions = self.policy, self.policy.n_actions
        later = discounted(self.beta, policy.dynamics.expect(self.surplus))
        payoff = sum((t[:, None] for t in self.terms() if t.shape[2] > n_actions), later)
        plays = policy.plays(payoff)[:, 1:].flatten(0, 1)
        with_action = policy.over_rivals(payoff * plays[:, None, :, None, None])
        chance = policy.ccp[:, :, 1:].flatten(1, 2)[:, :, None, None]
        effects = with_action.addcmul_(chance, policy.over_rivals(payoff), value=-1)
        for player in range(policy.n_players):
            effects.unflatten(1, (-1, n_actions - 1))[:, player, :, player] = 0
        return Precisions(effects)


@dataclass
class Game(FixedPointMap):
    """The map v ↦ Φ(v), whose fixed points are the Markov perfect equilibria."""

    terms: Sequence[Tensor]
    """Those of the utility, each (types, players, actions or profiles, L or 1, Z or 1)."""
    dynamics: Dynamics
    beta: float | Tensor
    allowed: Tensor | None

    contraction = False

    def of_type(self, kind: int) -> "Game":
        """That type's alone."""
        own = isinstance(self.beta, Tensor) and self.beta.numel() > 1
        beta = self.beta[kind] if own else self.beta  # type: ignore[index]
        terms = [term[kind, None] for term in self.terms]
        return Game(terms, of_type(self.dynamics, kind), beta, self.allowed)

    def policy(self, level: Tensor) -> Policy:
        """The logit of these choice values."""
        values = level.view(len(level), len(self.dynamics.profiles), -1, *self.dynamics.shape)
        return Policy(self.dynamics, torch.log_softmax(masked(values, self.allowed), -3))

    def at(self, level: Tensor) -> Response:
        """Φ and its Jacobian there."""
        return Response(self.policy(level), level, self.beta, self.allowed, self.terms)

    def level_of(self, log_ccp: Tensor) -> Tensor:
        """Choice values with this logit, at the level of following that policy."""
        policy = Policy(self.dynamics, log_ccp)
        payoff = weigh(policy.ccp, policy.own_flow(self.terms) - log_ccp)[:, None]
        found = solve_linear(valuation(policy, self.beta), centred(payoff, self.dynamics), tol=1e-8)
        worth = on_grid(found.value, self.dynamics).unsqueeze(3)
        return centred(worth + log_ccp.clamp_min(-700)[:, None], self.dynamics)

    def __call__(self, y: Tensor) -> Tensor:
        return self.at(y).image()

    def jacobian(self, y: Tensor) -> Linear:
        return self.at(y).product
