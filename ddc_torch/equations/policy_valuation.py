"""Policy valuation: V = Σ_a P (u − w) + β F^P V, the value of following the probabilities P.

Here w are the normalised choice values, so that −Σ_a P w is the expected shock. For the logit w is
log P. F^P is the transition under P, and V is solved in relative values.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ddc_torch.equations.base import Equation, System
from ddc_torch.equations.beliefs import Beliefs
from ddc_torch.models import Model
from ddc_torch.process.bellman import valuation
from ddc_torch.process.layout import remove_level_, weigh
from ddc_torch.solvers import GMRES, AffineMap, solve_linear
from ddc_torch.support import workspace
from ddc_torch.support.torch_modes import in_any_transform, tracked

_LARGE = 2**16
"""From this size on, a pass over memory costs more than a few calls."""


@dataclass(frozen=True)
class PolicyValuation(Equation):
    """Policy valuation. With `theta_free=False`, its slopes are those of the q steps alone."""

    theta_free: bool = True

    name = "policy_valuation"
    affine = True
    follows_motion = True

    @property
    def carries_slopes(self) -> bool:
        return self.theta_free

    def system(self, beliefs: Beliefs, theta: Tensor, level: Tensor) -> System:
        flow, beliefs = beliefs.flow(theta), beliefs.at(theta)
        payoff = beliefs.expected_payoff(flow)
        linear = valuation(beliefs, beliefs.discounting, relative=True)
        problem = AffineMap(linear, remove_level_(payoff, beliefs.dynamics, relative=True))
        return System(problem, lambda y: mean_slopes(beliefs, beliefs.ccp, theta, y, relative=True))

    def values(self, beliefs: Beliefs, theta: Tensor, tol: float) -> Tensor:
        """Solve for the level alone, to a residual of `tol`."""
        zeros = self.start(beliefs, theta)
        return GMRES().solve(self.system(beliefs, theta, zeros).map, zeros, tol=tol).value

    def solved(
        self, beliefs: Beliefs, theta: Tensor, tol: float, start: Tensor | None = None
    ) -> Tensor:
        """Solve for the level and the slopes, to a residual of `tol`."""
        level = self.start(beliefs, theta)
        system = self.system(beliefs, theta, level)
        if beliefs.model.motion_columns:
            level = system.solved_level(level if start is None else start[:, :1], tol)
        both = system.with_slopes(level)
        return solve_linear(both.linear, both.offset, start, tol).value


VALUATION = PolicyValuation()


def mean_slopes(
    beliefs: Beliefs, ccp: Tensor, theta: Tensor, level: Tensor, relative: bool = False
) -> Tensor:
    """Return Σ_a P ∂(u + β E V)/∂θ with V held at `level`, as (types, slopes, n)."""
    slopes = [*beliefs.flow_slopes(theta), *beliefs.motion_slopes(level)]
    if tracked(ccp) or any(map(tracked, slopes)) or in_any_transform() or ccp.numel() < _LARGE:
        means = torch.stack([weigh(ccp, slope) for slope in slopes], 1)
        return remove_level_(means, beliefs.dynamics, relative)
    means = workspace.empty((len(ccp), len(slopes), beliefs.n_players, *ccp.shape[-2:]), ccp)
    for slot, only in enumerate(acting_alone(beliefs.model, len(slopes))):
        slope = slopes[slot]
        first, *rest = range(beliefs.n_actions) if only is None else [only]
        torch.mul(ccp[:, :, first], slope[:, :, first], out=means[:, slot])
        for action in rest:
            means[:, slot].addcmul_(ccp[:, :, action], slope[:, :, action])
    return remove_level_(means, beliefs.dynamics, relative)


def acting_alone(model: Model, n_slopes: int) -> list[int | None]:
    """Return the only action in which each slope is not zero, where it is known that one is."""
    linear = model.linear_utility
    known = [] if linear is None else [*map(linear.acting, range(linear.loading.shape[1]))]
    return known + [None] * (n_slopes - len(known))
