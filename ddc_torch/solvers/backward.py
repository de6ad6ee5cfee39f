"""Backward induction: y_t = G_t(y_{t+1}) from the last period down, which is an exact solve."""

import math
from dataclasses import dataclass

from torch import Tensor

from ddc_torch.solvers.base import Solver
from ddc_torch.solvers.maps import FixedPointMap, Parametrised, Solution, exactly


@dataclass(frozen=True)
class BackwardInduction(Solver):
    """The solver for a finite horizon. It needs no start, and q has nothing to truncate."""

    name = "backward_induction"
    exact_slopes = True
    sees_tangents = True

    def iterate(self, problem: FixedPointMap, start: Tensor, steps: int, tol: float) -> Solution:
        return self.solve(problem, start)

    def solve(
        self, problem: FixedPointMap, start: Tensor, q: float = math.inf, tol: float = 0.0
    ) -> Solution:
        return exactly((problem.map if isinstance(problem, Parametrised) else problem).swept())
