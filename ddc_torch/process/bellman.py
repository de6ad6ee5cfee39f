"""The Bellman map V ↦ log Σ_a exp(u + β E V), given rivals' choice probabilities.

Values matter only up to a constant, so every map here removes each player's mean. That takes the
eigenvalue β out of the Jacobian, and β = 0.9999 then costs what β = 0.95 does.
"""

import torch
from torch import Tensor

from ddc_torch.process.dynamics import Dynamics
from ddc_torch.process.policy import Policy, Precisions, weigh
from ddc_torch.solvers import FixedPointMap, Linear

UNAVAILABLE = -1e30
"""Added to the value of an unavailable action. It is finite, so that P·log P is 0 and not NaN."""


def masked(choice_values: Tensor, allowed: Tensor | None) -> Tensor:
    """Values (..., players, actions, L, Z), with unavailable actions ruled out."""
    return choice_values if allowed is None else torch.where(allowed, choice_values, UNAVAILABLE)


def on_grid(y: Tensor, dynamics: Dynamics) -> Tensor:
    """A solver's (types, columns, n) as (types, columns, players, L, Z)."""
    return y.unflatten(-1, (-1, *dynamics.shape))


def centred(values: Tensor) -> Tensor:
    """Remove each player's mean in place, and flatten to a solver's (types, columns, n)."""
    values = values.flatten(3)
    return values.sub_(values.mean(-1, keepdim=True)).flatten(2)


def continuation(
    y: Tensor, dynamics: Dynamics, beta: float | Tensor, rivals: Policy | None
) -> Tensor:
    """β E[y(x') | x, own action], (types, columns, players, actions, L or 1, Z)."""
    expected = beta * dynamics.expect(on_grid(y, dynamics))
    return expected if rivals is None else rivals.over_rivals(expected)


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
        return centred(surplus(self.choice_values(y)))

    def jacobian(self, y: Tensor) -> Linear:
        weights = Precisions(self.beta * self.ccp(y))

        def product(change: Tensor) -> Tensor:
            expected = self.dynamics.expect(on_grid(change, self.dynamics))
            if self.rivals is not None:
                expected = self.rivals.over_rivals(expected)
            return centred(weigh(weights.like(change), expected))

        return product
