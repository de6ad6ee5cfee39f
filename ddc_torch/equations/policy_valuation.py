"""Policy valuation: V = Σ_a P (u − log P) + β F^P V."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ddc_torch.equations.base import Beliefs, Equation, System
from ddc_torch.process.bellman import centred, on_grid
from ddc_torch.process.policy import weigh
from ddc_torch.solvers import GMRES, AffineMap, solve_linear


@dataclass(frozen=True)
class PolicyValuation(Equation):
    """With `theta_free=False`, the derivative in θ is that of the q steps alone."""

    theta_free: bool = True

    name = "policy_valuation"
    affine = True

    @property
    def carries_slopes(self) -> bool:
        return self.theta_free

    def system(self, beliefs: Beliefs, theta: Tensor, level: Tensor) -> System:
        propagate = beliefs.propagator(beliefs.model.beta)

        def linear(y: Tensor) -> Tensor:
            return centred(propagate(on_grid(y, beliefs.dynamics)))

        payoff = weigh(beliefs.ccp, beliefs.flow(theta) - beliefs.log_ccp)
        problem = AffineMap(linear, centred(payoff[:, None]))
        return System(problem, lambda _: mean_slopes(beliefs.ccp, beliefs.flow_slopes(theta)))

    def values(self, beliefs: Beliefs, theta: Tensor, tol: float) -> Tensor:
        """The level, to a residual of `tol`."""
        zeros = self.start(beliefs, theta)
        return GMRES().solve(self.system(beliefs, theta, zeros).map, zeros, tol=tol).value

    def solved(
        self, beliefs: Beliefs, theta: Tensor, tol: float, start: Tensor | None = None
    ) -> Tensor:
        """The level and the slopes, to a residual of `tol`."""
        level = self.start(beliefs, theta)
        system = self.system(beliefs, theta, level).with_slopes(level)
        return solve_linear(system.linear, system.offset, start, tol).value


VALUATION = PolicyValuation()


def mean_slopes(ccp: Tensor, slopes: list[Tensor]) -> Tensor:
    """Σ_a P ∂u/∂θ, (types, slopes, n)."""
    return centred(torch.stack([weigh(ccp, slope) for slope in slopes], 1))
