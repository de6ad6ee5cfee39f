"""Newton–Kantorovich: y ← y + (I − G_y)⁻¹ (G(y) − y), where G_y is the Jacobian of G at y."""

import math
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from ddc_torch.solvers.base import Solver, finished, on_plain_numbers
from ddc_torch.solvers.implicit import attach_gradient
from ddc_torch.solvers.linear import solve_linear
from ddc_torch.solvers.maps import (
    AffineMap,
    Build,
    FixedPointMap,
    Parametrised,
    Solution,
    relative_residual,
)
from ddc_torch.support.torch_modes import tracked

_PATIENCE = 10
"""Without a contraction, a full solve ends after so many steps that bring no smaller residual."""


@dataclass(frozen=True)
class Newton(Solver):
    """The solver that converges quadratically. On the Bellman equation it is policy iteration."""

    name = "newton"
    exact_slopes = True
    sees_tangents = True
    max_steps = 100

    def iterate(self, problem: FixedPointMap, start: Tensor, steps: int, tol: float) -> Solution:
        return _newton(problem, start, steps, tol, inexact=False)

    def converge(self, problem: FixedPointMap, start: Tensor, tol: float) -> Solution:
        return _newton(problem, start, self.max_steps, tol, inexact=True)


def _newton(problem: FixedPointMap, y: Tensor, steps: int, tol: float, inexact: bool) -> Solution:
    first, products, best = math.nan, 0, (math.inf, 0)
    for step in range(steps):
        gap = problem(y) - y
        residual = relative_residual(gap, y)
        first, products = residual if step == 0 else first, products + 1
        best = min(best, (residual, step))
        is_lost = inexact and step > best[1] + _PATIENCE and not problem.contraction
        if finished(residual, tol, gap) or is_lost:
            break
        # Far from the solution, accuracy beyond the error of the linearisation is wasted.
        accuracy = max(0.1 * tol, min(0.01, residual) * residual if inexact else 0.0)
        build, inputs = Parametrised.parts(problem)
        linearised = Parametrised(partial(_linearised, build), gap, y, *inputs)
        correction = on_plain_numbers(partial(_step, accuracy, problem.max_products), linearised)
        change = correction.value
        if tracked(gap):
            change = attach_gradient(linearised if inputs else linearised.map, change)
        y, products = y + change, products + correction.products
    return Solution(y, first, residual, products)


def _linearised(build: Build, gap: Tensor, y: Tensor, *inputs: Tensor) -> AffineMap:
    return AffineMap(build(*inputs).jacobian(y), gap)


def _step(accuracy: float, most: int, problem: AffineMap) -> Solution:
    return solve_linear(problem.linear, problem.offset, None, accuracy, most)
