"""The Bellman map V ↦ log Σ_a exp(u + β E V), given rivals' choice probabilities.

Values matter only up to a constant, so every map here removes each player's mean. That takes the
eigenvalue β out of the Jacobian, and β = 0.9999 then costs what β = 0.95 does. Where the
process can end, with a value of zero, the level does matter and stays.

For choices, values matter even only up to a function of the exogenous variables, which no action
moves. *Relative* values leave that out too, so that their persistence slows nothing down.
"""

import math
from collections.abc import Callable
from functools import cache, partial

import torch
from torch import Tensor

from ddc_torch.process.discounted_transition import discounted
from ddc_torch.process.dynamics import Dynamics
from ddc_torch.process.life_cycle import LifeCycle
from ddc_torch.process.policy import Policy, Precisions, weigh
from ddc_torch.solvers import FixedPointMap, Linear
from ddc_torch.solvers.maps import Transposable, Triangular
from ddc_torch.support.torch_modes import tracked

UNAVAILABLE = -1e30
"""Added to the value of an unavailable action. It is finite, so that P·log P is 0 and not NaN."""


def masked(choice_values: Tensor, allowed: Tensor | None) -> Tensor:
    """Values (..., players, actions, L, Z), with unavailable actions ruled out."""
    return choice_values if allowed is None else torch.where(allowed, choice_values, UNAVAILABLE)


def on_grid(y: Tensor, dynamics: Dynamics) -> Tensor:
    """A solver's (types, columns, n) as (types, columns, players, L, Z)."""
    return y.unflatten(-1, (-1, *dynamics.shape))


def centred(values: Tensor, dynamics: Dynamics | None = None, relative: bool = False) -> Tensor:
    """Remove each player's mean in place, and flatten to a solver's (types, columns, n).

    If `relative`, that is the mean among states with the same exogenous values.
    """
    if dynamics is not None and dynamics.ends:
        return values.expand(*values.shape[:-2], *dynamics.shape).contiguous().flatten(2)
    values = values.flatten(3)
    if relative and dynamics is not None and dynamics.n_exogenous > 1:
        split = values.unflatten(3, (-1, dynamics.n_exogenous))
        return split.sub_(split.sum(3, keepdim=True), alpha=1 / split.shape[3]).flatten(2)
    return values.sub_(values.mean(-1, keepdim=True)).flatten(2)


def continuation(
    y: Tensor,
    dynamics: Dynamics,
    beta: float | Tensor,
    rivals: Policy | None,
    levels: int | None = None,
) -> Tensor:
    """β E[y(x') | x, own action], (types, columns, players, actions, L or 1, Z)."""
    expected = dynamics.expect(on_grid(y, dynamics), levels)
    return discounted(beta, expected) if rivals is None else rivals.over_rivals(expected, beta)


def surplus(choice_values: Tensor) -> Tensor:
    """log Σ_a exp over dimension −3, in a new tensor that may be changed in place."""
    top = choice_values.detach().amax(-3, keepdim=True)
    return (choice_values - top).exp_().sum(-3).log().add(top.squeeze(-3))


class BellmanMap(FixedPointMap):
    """`flow` is (types, players, actions, L, Z), averaged over rivals and with the mask added."""

    def __init__(
        self, flow: Tensor, dynamics: Dynamics, beta: float | Tensor, rivals: Policy | None = None
    ) -> None:
        self.flow, self.dynamics, self.beta, self.rivals = flow, dynamics, beta, rivals

    def choice_values(self, y: Tensor) -> Tensor:
        """u + β E y, (types, columns, players, actions, L, Z)."""
        values = self.flow[:, None] + continuation(y, self.dynamics, self.beta, self.rivals)
        return values.expand(-1, -1, -1, -1, *self.dynamics.shape)

    def ccp(self, y: Tensor) -> Tensor:
        """The best response to the values y."""
        return torch.softmax(self.choice_values(y), dim=3)

    def __call__(self, y: Tensor) -> Tensor:
        return centred(surplus(self.choice_values(y)), self.dynamics)

    def jacobian(self, y: Tensor) -> Linear:
        weights = Precisions(discounted(self.beta, ccp := self.ccp(y)))

        def product(change: Tensor) -> Tensor:
            expected = self.dynamics.expect(on_grid(change, self.dynamics))
            if self.rivals is not None:
                expected = self.rivals.over_rivals(expected)
            return centred(weigh(weights.like(change), expected), self.dynamics)

        return invertible(product, self.dynamics, ccp, self.beta, self.rivals)

    def swept(self) -> Tensor:
        if not isinstance(self.dynamics, LifeCycle):
            return super().swept()
        flows = self.dynamics.by_period(self.flow[:, None])
        averaged = _over_rivals(self.dynamics, self.rivals)

        def step(k: int, expected: Tensor) -> Tensor:
            return surplus(flows[k] + discounted(self.beta, averaged(k, expected)))

        return self.dynamics.sweep(step, self.flow[:, None, :, 0]).flatten(2)


def valuation(policy: Policy, beta: float | Tensor, relative: bool = False) -> Linear:
    """y ↦ β F^P y, on a solver's (types, columns, n)."""
    dynamics, propagate = policy.dynamics, cache(partial(policy.propagator, beta))
    if not isinstance(dynamics, LifeCycle):
        # Now, so that it is made in the caller's mode. A sweep seldom needs it.
        propagate()

    def product(y: Tensor) -> Tensor:
        return centred(propagate()(on_grid(y, dynamics)), dynamics, relative)

    def adjoint(y: Tensor) -> Tensor:
        mass = centred(on_grid(discounted(beta, y), dynamics), dynamics, relative)
        return policy.push_flat(mass.view(len(y), -1, math.prod(dynamics.shape))).view_as(y)

    if not isinstance(dynamics, LifeCycle):
        reads = policy.n_types * dynamics.profiles.shape[1] * math.prod(dynamics.shape)
        return Transposable(product, adjoint, reads)
    return invertible(product, dynamics, policy.ccp[:, None], beta, policy)


def invertible(
    product: Linear, dynamics: Dynamics, ccp: Tensor, beta: float | Tensor, rivals: Policy | None
) -> Linear:
    """`product`, which is y ↦ β Σ_a ccp · E y, with its exact inverse if the horizon is finite."""
    if not isinstance(dynamics, LifeCycle):
        return product
    weights, averaged = dynamics.by_period(ccp), _over_rivals(dynamics, rivals)

    def inverse(offset: Tensor) -> Tensor:
        offsets = dynamics.by_period(grid := on_grid(offset, dynamics))
        if dynamics.is_chain(ccp, offset) and not (isinstance(beta, Tensor) and tracked(beta)):
            return dynamics.valued(ccp[:, 0, 0, ..., 0], beta, offset)

        def step(k: int, expected: Tensor) -> Tensor:
            return offsets[k] + discounted(beta, weigh(weights[k], averaged(k, expected)))

        return dynamics.sweep(step, grid).flatten(2)

    return Triangular(product, inverse)


def _over_rivals(dynamics: LifeCycle, rivals: Policy | None) -> Callable[[int, Tensor], Tensor]:
    """`over_rivals` in one period."""
    if rivals is None or rivals.n_players == 1:
        return lambda _, expected: expected
    own = [Policy(dynamics.stage(k), p) for k, p in enumerate(dynamics.by_period(rivals.log_ccp))]
    return lambda k, expected: own[k].over_rivals(expected)
