"""The Bellman map V ↦ S(u + β E V), and the linear part of policy valuation, V ↦ β F^P V.

S is the surplus of the shocks, u the flow utility, E the expectation of the next state given the
action, and F^P the transition under the choice probabilities P. In a game the rivals' P is held.
Both maps leave out the level of the values; `remove_level_` says why.
"""

import math
from functools import cache, partial

from torch import Tensor

from ddc_torch.process.discounting import Discounting, discounted
from ddc_torch.process.dynamics import Dynamics
from ddc_torch.process.layout import Precisions, on_grid, remove_level_, weigh
from ddc_torch.process.policy import Policy
from ddc_torch.process.rivals import Rivals
from ddc_torch.shocks import Shocks
from ddc_torch.solvers import FixedPointMap, Linear
from ddc_torch.solvers.maps import Transposable


class BellmanMap(FixedPointMap):
    """The map for a `flow` (types, players, actions, L, Z) that is masked and averaged already."""

    def __init__(
        self,
        flow: Tensor,
        dynamics: Dynamics,
        discounting: Discounting,
        shocks: Shocks,
        rivals: Rivals | None = None,
    ) -> None:
        self.flow, self.dynamics, self.shocks, self.rivals = flow, dynamics, shocks, rivals
        self.beta, self.contraction = discounting.choosing, dynamics.cloud is None
        self._mean_in = rivals.by_period() if rivals else lambda period, payoff: payoff

    def choice_values(self, y: Tensor) -> Tensor:
        """Return u + β E y, as (types, columns, players, actions, L, Z)."""
        expected, rivals = self.dynamics.expect(on_grid(y, self.dynamics)), self.rivals
        later = rivals.mean(expected, self.beta) if rivals else discounted(self.beta, expected)
        return (self.flow[:, None] + later).expand(-1, -1, -1, -1, *self.dynamics.shape)

    def ccp(self, y: Tensor) -> Tensor:
        """Return the choice probabilities that are the best response to the values y."""
        return self.shocks.ccp(self.choice_values(y), -3)

    def __call__(self, y: Tensor) -> Tensor:
        surplus = self.shocks.surplus(self.choice_values(y), -3)
        # Autograd may have saved a family's result, as it saves that of logsumexp.
        return remove_level_(surplus.clone() if surplus.requires_grad else surplus, self.dynamics)

    def jacobian(self, y: Tensor) -> Linear:
        weights = Precisions(discounted(self.beta, ccp := self.ccp(y)))

        def product(change: Tensor) -> Tensor:
            expected = self.dynamics.expect(on_grid(change, self.dynamics))
            expected = self.rivals.mean(expected) if self.rivals else expected
            return remove_level_(weigh(weights.like(change), expected), self.dynamics)

        return self.dynamics.with_inverse(product, ccp, self.beta, self._mean_in)

    def swept(self) -> Tensor:
        flows, rows = self.dynamics.by_period(self.flow[:, None]), self.dynamics.period_rows()

        def step(period: int, expected: Tensor) -> Tensor:
            later = discounted(self.beta, self._mean_in(period, expected))
            return self.shocks.at_levels(rows[period]).surplus(flows[period] + later, -3)

        values = self.dynamics.sweep(step, self.flow[:, None, :, 0])
        return super().swept() if values is None else values.flatten(2)


def valuation(policy: Policy, discounting: Discounting, relative: bool = False) -> Linear:
    """Return the map y ↦ β F^P y, on a solver's (types, columns, n)."""
    dynamics, beta = policy.dynamics, discounting.valuing
    propagate = cache(partial(policy.propagator, beta))

    def product(y: Tensor) -> Tensor:
        return remove_level_(propagate()(on_grid(y, dynamics)), dynamics, relative)

    def adjoint(y: Tensor) -> Tensor:
        mass = remove_level_(on_grid(discounted(beta, y), dynamics), dynamics, relative)
        return policy.push_flat(mass.view(len(y), -1, math.prod(dynamics.shape))).view_as(y)

    if dynamics.has_horizon:
        mean = policy.rivals.by_period()
        return dynamics.with_inverse(product, policy.ccp[:, None], beta, mean, policy.keep)
    # Made now, so that it is in the caller's mode. Backward induction seldom needs it at all.
    propagate()
    if not policy.rivals.follows_players:
        return product
    reads = policy.n_types * dynamics.profiles.shape[1] * math.prod(dynamics.shape)
    return Transposable(product, adjoint, reads)
