"""Truncated steps of a solver, followed by a longer solve where they achieve too little."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from ddc_torch.solvers.maps import Solution


@dataclass(frozen=True)
class Rescue:
    """When to solve on. A residual that falls slowly hides an error of many times its size."""

    slow: float = math.inf
    """Steps that leave more than this share of the residual are rescued, as is any stall."""
    below: float = math.inf
    """A larger residual misleads nobody, so slow steps are left to the next call."""
    fall: float = 0.0
    """The share of the first residual at which the rescue ends."""

    def solve(
        self, steps: Callable[[Tensor, float, float], Solution], start: Tensor, q: float, tol: float
    ) -> Solution:
        """Call `steps(start, q, tol)`, and then go on if those stalled or were slow."""
        truncated = steps(start, q, tol)
        enough = max(tol, self.slow * truncated.first_residual)
        slow = enough < truncated.last_residual <= self.below
        if q == math.inf or not (slow or truncated.stalled):
            return truncated
        more = steps(truncated.value, math.inf, max(tol, self.fall * truncated.first_residual))
        products = truncated.products + more.products
        return replace(
            truncated, value=more.value, last_residual=more.last_residual, products=products
        )
