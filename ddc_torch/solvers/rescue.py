"""Truncated steps, and a longer solve where they achieve too little."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from ddc_torch.solvers.maps import Solution


@dataclass(frozen=True)
class Rescue:
    """A residual that falls slowly lies in directions where the error is many times its size."""

    slow: float = math.inf
    """Steps that leave more than this share of the residual are rescued, as is any stall."""
    below: float = math.inf
    """A larger residual misleads nobody, so slow steps are left to the next call."""
    fall: float = 0.0
    """The share of the first residual at which the rescue ends."""

    def solve(
        self, steps: Callable[[Tensor, float, float], Solution], start: Tensor, q: float, tol: float
    ) -> Solution:
        """`steps(start, q, tol)`, and then more of them if need be."""
        found = steps(start, q, tol)
        slow = max(tol, self.slow * found.first_residual) < found.last_residual <= self.below
        if q == math.inf or not (slow or found.stalled):
            return found
        more = steps(found.value, math.inf, max(tol, self.fall * found.first_residual))
        products = found.products + more.products
        return replace(found, value=more.value, last_residual=more.last_residual, products=products)
