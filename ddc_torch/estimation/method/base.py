"""The settings of one EM-NPL(q) estimator, and how it solves its equation Y = G(θ, P, Y).

Γ^q stands for q steps of the solver. The *level* is Y itself, and the *slopes* are ∂Y/∂θ.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ddc_torch.equations import Equation, System
from ddc_torch.estimation.method.updates import Update
from ddc_torch.models import Model
from ddc_torch.solvers import GMRES, BackwardInduction, FixedPointMap, Solution, Solver
from ddc_torch.solvers.linear import DIRECT_SIZE
from ddc_torch.solvers.maps import by_columns, worst
from ddc_torch.solvers.rescue import Rescue

SLOW = 0.3
"""Inner steps that leave more than this share of the residual are making slow progress."""


@dataclass(frozen=True)
class Method:
    """Everything that defines the outer step, and the tolerance at which a run stops."""

    equation: Equation
    solver: Solver
    q: float
    update: Update
    m_step: str = "full"
    """"full" maximises the mixture pseudo-likelihood; "em" takes the paper's single EM step."""
    tol: float = 1e-6
    max_iter: int = 200
    steps: int | None = None
    """Stop after this many outer steps by design, as the K-step estimators do."""
    raises_q: bool = False
    """Whether q doubles when progress stalls."""
    reasons: tuple[str, ...] = ()
    """Why each automatic choice was made."""

    @property
    def inner_tol(self) -> float:
        """The tolerance of the solver: the paper's 1e-8, or less where `tol` needs it."""
        return min(1e-8, max(1e-3 * self.tol, 1e-13))

    @property
    def q_changes_estimate(self) -> bool:
        """Whether the estimate depends on q, and not only the time that it takes."""
        exact = self.equation.carries_slopes or self.solver.exact_slopes
        return not exact and self.q != math.inf

    def solves_exactly(self, model: Model) -> bool:
        """Whether every system is solved to rounding error, by LU or by a sweep."""
        size = model.n_states * model.n_players
        size *= model.n_actions if self.equation.includes_flow else 1
        direct = size <= DIRECT_SIZE and isinstance(self.solver, GMRES)
        return self.q == math.inf and (direct or isinstance(self.solver, BackwardInduction))

    def gives_likelihood(self, model: Model) -> bool:
        """Whether its slopes at a fixed point are the true derivative of the choice values."""
        responds = model.envelope_theorem_holds or self.equation.sets_beliefs
        return responds and not self.q_changes_estimate

    def solve(self, problem: FixedPointMap, start: Tensor) -> Solution:
        """Take q steps of the solver, and more after a stall, until the residual has fallen."""
        # A run could stop on such a solve, although Y is still far from the solution.
        may_mislead = self.solver.uneven and problem.contraction
        rescue = Rescue(SLOW if may_mislead else math.inf, below=self.tol, fall=0.01)
        return rescue.solve(partial(self.solver.solve, problem), start, self.q, self.inner_tol)

    def linearise(self, system: System, y: Tensor) -> Solution:
        """Return the level and the slopes after q steps from `y`, or a lone level alone."""
        fixed_point_map = system.map
        if y.shape[1] == 1:
            return self.solve(fixed_point_map, y)
        if self.equation.carries_slopes:
            return by_columns(self.solve, system.with_slopes(y[:, :1]), y)
        level = self.solve(fixed_point_map, y[:, :1].contiguous())
        jacobian, forcing = fixed_point_map.jacobian(level.value), system.forcing(level.value)
        # An exact derivative needs no more accuracy than the level has reached.
        accuracy = max(self.inner_tol, min(1e-3, 0.01 * level.first_residual))
        slopes = self.solver.slopes(jacobian, forcing, y[:, 1:].contiguous(), self.q, accuracy)
        return replace(
            level,
            value=torch.cat([level.value, slopes.value], 1),
            first_residual=worst(level.first_residual, slopes.last_residual),
            last_residual=worst(level.last_residual, slopes.last_residual),
            products=level.products + slopes.products,
        )


class ScoreMethod(Method):
    """Policy valuation of a life cycle, whose last outer steps take the score by one forward pass.

    It solves the same equations as the plain method, so a finished fit holds that one.
    """
