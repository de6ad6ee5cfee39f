"""Anderson acceleration: y ← G(y) − ΔG γ, where γ minimises ‖r − ΔR γ‖.

r = G(y) − y is the residual. ΔG and ΔR hold the changes of G(y) and of r over the recent steps.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ddc_torch.solvers.base import Solver, finished
from ddc_torch.solvers.maps import FixedPointMap, Solution, relative_residual


@dataclass(frozen=True)
class Anderson(Solver):
    """The solver that extrapolates from the last `memory` steps."""

    memory: int = 10

    name = "anderson"
    needs_contraction = True
    uneven = True
    sees_tangents = True

    def iterate(self, problem: FixedPointMap, start: Tensor, steps: int, tol: float) -> Solution:
        y, first, best, best_image = start, math.nan, math.inf, start
        images: list[Tensor] = []
        gaps: list[Tensor] = []
        for step in range(steps):
            image = problem(y)
            gap = image - y
            residual = relative_residual(gap, y)
            first = residual if step == 0 else first
            if step > 0 and not residual <= 100 * max(best, tol):
                # The extrapolation left the region where G is nearly linear. A plain step from
                # the best point always makes progress, because G is a contraction.
                y, images, gaps, best = best_image, [], [], math.inf
                continue
            if residual < best:
                best, best_image = residual, image
            if finished(residual, tol, image):
                y = image
                break
            images, gaps = [*images[-self.memory :], image], [*gaps[-self.memory :], gap]
            # At the fixed point the weights fit rounding error, which ruins a second derivative.
            y = _extrapolate(images, gaps, tol) if len(gaps) > 1 and residual > tol else image
        return Solution(y, first, residual, step + 1)


def _extrapolate(images: list[Tensor], gaps: list[Tensor], tol: float) -> Tensor:
    changes = torch.stack(gaps, -2).diff(dim=-2)
    gram = changes @ changes.mT
    # The absolute part of the ridge turns the step into a plain one within about tol/100 of the
    # fixed point, where γ would be 0/0. That makes the solver differentiable there.
    ridge = 1e-12 * gram.diagonal(dim1=-2, dim2=-1) + max((0.01 * tol) ** 2, 1e-300)
    weights, _ = torch.linalg.solve_ex(gram + ridge.diag_embed(), changes @ gaps[-1][..., None])
    return images[-1] - (weights.mT @ torch.stack(images, -2).diff(dim=-2))[..., 0, :]
