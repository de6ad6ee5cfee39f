"""Successive approximation: y ← G(y)."""

from dataclasses import dataclass

from torch import Tensor

from ddc_torch.solvers.base import Solver, finished
from ddc_torch.solvers.maps import FixedPointMap, Solution, relative_residual

_CHECK_EVERY = 8


@dataclass(frozen=True)
class SuccessiveApproximation(Solver):
    """The solver that applies G repeatedly. It converges at the rate at which G contracts."""

    name = "sa"
    needs_contraction = True
    sees_tangents = True

    def iterate(self, problem: FixedPointMap, start: Tensor, steps: int, tol: float) -> Solution:
        y, residuals = start, []
        for step in range(steps):
            previous, y = y, problem(y)
            # A residual costs about as much as a step.
            if step % _CHECK_EVERY == 0:
                residuals.append(relative_residual(y - previous, previous))
                if finished(residuals[-1], tol, y):
                    break
        return Solution(y, residuals[0], residuals[-1], step + 1)
