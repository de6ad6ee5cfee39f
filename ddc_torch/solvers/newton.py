"""Newton–Kantorovich: y ← y + (I − G_y)⁻¹ (G(y) − y), with matrix-free linear solves."""

import math
from dataclasses import dataclass

from torch import Tensor

from ddc_torch.solvers.base import Solver, finished
from ddc_torch.solvers.implicit import attach_gradient
from ddc_torch.solvers.linear import solve_linear
from ddc_torch.solvers.maps import AffineMap, FixedPointMap, Solution, relative_residual


@dataclass(frozen=True)
class Newton(Solver):
    """Converges quadratically. On the Bellman equation it is policy iteration."""

    name = "newton"
    exact_slopes = True
    max_steps = 100

    def iterate(self, problem: FixedPointMap, start: Tensor, steps: int, tol: float) -> Solution:
        return _newton(problem, start, steps, tol, inexact=False)

    def converge(self, problem: FixedPointMap, start: Tensor, tol: float) -> Solution:
        return _newton(problem, start, self.max_steps, tol, inexact=True)


def _newton(problem: FixedPointMap, y: Tensor, steps: int, tol: float, inexact: bool) -> Solution:
    first, products = math.nan, 0
    for step in range(steps):
        gap = problem(y) - y
        residual = relative_residual(gap, y)
        first, products = residual if step == 0 else first, products + 1
        if finished(residual, tol, gap.requires_grad):
            break
        # Far from the solution, accuracy beyond the error of the linearisation is wasted.
        accuracy = max(0.1 * tol, min(0.01, residual) * residual if inexact else 0.0)
        linearised = AffineMap(problem.jacobian(y), gap)
        found = solve_linear(linearised.linear, gap.detach(), None, accuracy, problem.max_products)
        y = y + attach_gradient(linearised, found.value)
        products += found.products
    return Solution(y, first, residual, products)
