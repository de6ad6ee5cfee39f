"""The three choices of EM-NPL(q), and how the inner problem is solved under them."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ddc_torch.equations import Equation, System
from ddc_torch.estimation.updates import Update
from ddc_torch.solvers import FixedPointMap, Solution, Solver
from ddc_torch.solvers.maps import by_columns, worst

SLOW = 0.3
"""Inner steps that leave more than this share of the residual are making slow progress."""


@dataclass(frozen=True)
class Method:
    """Everything that defines the outer step and when to stop it."""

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
        """The paper's 1e-8, or less where the outer tolerance needs it."""
        return min(1e-8, max(1e-3 * self.tol, 1e-13))

    @property
    def q_changes_estimate(self) -> bool:
        """Whether the fixed point depends on q."""
        exact = self.equation.carries_slopes or self.solver.exact_slopes
        return not exact and self.q != math.inf

    def solve(self, problem: FixedPointMap, start: Tensor) -> Solution:
        """Γ^q. After a stall it goes on until the residual has really fallen."""
        found = self.solver.solve(problem, start, self.q, self.inner_tol)
        if self.q == math.inf or not (found.stalled or self._may_mislead(problem, found)):
            return found
        goal = max(self.inner_tol, 0.01 * found.first_residual)
        rescue = self.solver.solve(problem, found.value, math.inf, goal)
        products = found.products + rescue.products
        return replace(
            found, value=rescue.value, last_residual=rescue.last_residual, products=products
        )

    def linearise(self, system: System, y: Tensor) -> Solution:
        """The level and the slopes after q steps from `y`."""
        problem = system.map
        if self.equation.carries_slopes:
            return by_columns(self.solve, system.with_slopes(y[:, :1]), y)
        found = self.solve(problem, y[:, :1].contiguous())
        jacobian, forcing = problem.jacobian(found.value), system.forcing(found.value)
        # An exact derivative needs no more accuracy than the level has reached.
        accuracy = max(self.inner_tol, min(1e-3, 0.01 * found.first_residual))
        slopes = self.solver.slopes(jacobian, forcing, y[:, 1:].contiguous(), self.q, accuracy)
        return replace(
            found,
            value=torch.cat([found.value, slopes.value], 1),
            first_residual=worst(found.first_residual, slopes.last_residual),
            last_residual=worst(found.last_residual, slopes.last_residual),
            products=found.products + slopes.products,
        )

    def _may_mislead(self, problem: FixedPointMap, found: Solution) -> bool:
        """Whether a run could stop on this solve, although Y is still far from the solution.

        A residual that falls slowly lies in directions where the error is many times its size.
        """
        slow = SLOW * found.first_residual < found.last_residual
        passes = self.inner_tol < found.last_residual <= self.tol
        return slow and passes and self.solver.uneven and problem.contraction
