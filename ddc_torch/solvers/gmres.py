"""GMRES for affine maps, smoothed at the fixed point.

GMRES is not differentiable where its first residual ρ is zero. With τ = tol / 100, q steps of a
linear iteration replace it for ρ ≤ τ, and the two are blended for τ < ρ < 2τ. Exact solutions
stay where they are.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ddc_torch.errors import OptionError
from ddc_torch.solvers.base import Solver
from ddc_torch.solvers.krylov import SINGLE_PRECISION_REACH, gmres_cycle
from ddc_torch.solvers.linear import solve_linear
from ddc_torch.solvers.maps import (
    AffineMap,
    FixedPointMap,
    Linear,
    Solution,
    sup_norm,
    transposed,
)

_STALL = 0.9
"""A cycle that leaves more than this share of a residual has stalled."""


@dataclass(frozen=True)
class GMRES(Solver):
    """Each column gets its own Krylov space, so the units of a feature do not matter."""

    name = "gmres"
    needs_affine = True
    uneven = True

    def converge(self, problem: FixedPointMap, start: Tensor, tol: float) -> Solution:
        problem = _affine(problem)
        return solve_linear(problem.linear, problem.offset, start, tol, problem.max_products)

    def iterate(self, problem: FixedPointMap, start: Tensor, steps: int, tol: float) -> Solution:
        problem = _affine(problem)
        gap = problem(start).sub_(start)
        scale = 1 + sup_norm(start)
        residuals = sup_norm(gap) / scale
        radius = 0.01 * tol
        size = torch.linalg.vector_norm(gap, dim=-1, keepdim=True)
        goal = None if gap.requires_grad else radius / size[..., 0]
        cycle = gmres_cycle(problem.linear, gap, steps, goal)
        step, products = cycle.correction, cycle.steps
        # Without a gradient the fallback matters only where it can move y by more than rounding.
        near = (size < 2 * radius) & (gap.requires_grad | (size > 1e-10))
        if bool(near.any()):
            u = (size / radius - 1).clamp(0, 1)
            weight = u**4 * (35 - 84 * u + 70 * u**2 - 20 * u**3)
            step = torch.lerp(_fallback(problem, gap, steps), step, weight)
            products += steps
        stalled = bool(((cycle.shrink > _STALL) & (residuals > tol)).any())
        first = float(residuals.max())
        last = max(float((cycle.left / scale).max()), SINGLE_PRECISION_REACH * first)
        return Solution(step.add_(start), first, last, products + 1, stalled)


def _affine(problem: FixedPointMap) -> AffineMap:
    if not isinstance(problem, AffineMap):
        raise OptionError("GMRES solves linear systems only. Use Newton for a nonlinear map.")
    return problem


def _fallback(problem: AffineMap, gap: Tensor, steps: int) -> Tensor:
    """Richardson's iteration for a contraction, and Landweber's otherwise."""

    def system(y: Tensor) -> Tensor:
        return y - problem.linear(y)

    descent = (lambda r: r) if problem.contraction else _landweber(system, gap)
    step = descent(gap)
    for _ in range(steps - 1):
        step = step + descent(gap - system(step))
    return step


def _landweber(system: Linear, like: Tensor) -> Linear:
    """r ↦ ω Aᵀ r, with ω = 1 / ‖A‖² from the power method."""
    adjoint = transposed(system)
    probe = torch.arange(1, like.shape[-1] + 1, dtype=like.dtype, device=like.device).sin()
    probe = probe.repeat(len(like), 1, 1)
    for _ in range(12):
        probe = adjoint(system(probe))
        square_norm = torch.linalg.vector_norm(probe, dim=-1, keepdim=True)
        probe = probe / square_norm
    return lambda residual: adjoint(residual) / square_norm
