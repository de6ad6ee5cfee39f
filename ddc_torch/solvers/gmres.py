"""GMRES for (I − J) y = b, the fixed point of an affine map, smoothed at that point.

GMRES is not differentiable where its first residual ρ is zero. With τ = tol / 100, q steps of a
linear iteration replace it for ρ ≤ τ, and the two are blended for τ < ρ < 2τ. Exact solutions stay
where they are.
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
    Parametrised,
    Solution,
    sup_norm,
    transposed,
)
from ddc_torch.support.device_transfers import numbers
from ddc_torch.support.torch_modes import tracked, underlying

_STALL = 0.9
"""A cycle that leaves more than this share of a residual has stalled."""


@dataclass(frozen=True)
class GMRES(Solver):
    """Each column gets its own Krylov space, so the units of a feature do not matter."""

    name = "gmres"
    needs_affine = True
    uneven = True
    sees_tangents = True

    def converge(self, problem: FixedPointMap, start: Tensor, tol: float) -> Solution:
        problem = _affine(problem)
        return solve_linear(problem.linear, problem.offset, start, tol, problem.max_products)

    def iterate(self, problem: FixedPointMap, start: Tensor, steps: int, tol: float) -> Solution:
        problem = _affine(problem)
        gap = problem(start).sub_(start)
        scale = 1 + sup_norm(start)
        residuals = sup_norm(gap) / scale
        radius, followed = 0.01 * tol, tracked(gap)
        size = torch.linalg.vector_norm(gap, dim=-1, keepdim=True)
        # So few steps rarely reach the goal, which on a device is not worth a read.
        goal = radius / size[..., 0] if gap.is_cpu and not followed else None
        cycle = gmres_cycle(problem.linear, gap, steps, goal)
        step, products = cycle.correction, cycle.steps
        # Without a gradient the fallback matters only where it can move y by more than rounding.
        close = (size < 2 * radius) & (followed | (size > 1e-10))
        measures = (
            close,
            (cycle.shrink > _STALL) & (residuals > tol),
            residuals,
            cycle.left / scale,
        )
        near, stalled, first, left = numbers(*(underlying(each).max() for each in measures))
        if near:
            u = (size / radius - 1).clamp(0, 1)
            weight = u**4 * (35 - 84 * u + 70 * u**2 - 20 * u**3)
            step = torch.lerp(_fallback(problem, gap, steps), step, weight)
            products += steps
        last = max(left, SINGLE_PRECISION_REACH * first)
        return Solution(step.add_(start), first, last, products + 1, bool(stalled))


def _affine(problem: FixedPointMap) -> AffineMap:
    problem = problem.map if isinstance(problem, Parametrised) else problem
    if not isinstance(problem, AffineMap):
        raise OptionError("GMRES solves linear systems only. Use Newton for a nonlinear map.")
    return problem


def _fallback(problem: AffineMap, gap: Tensor, steps: int) -> Tensor:
    """Take steps of Richardson's iteration for a contraction, and of Landweber's otherwise."""

    def system(y: Tensor) -> Tensor:
        return y - problem.linear(y)

    descent = (lambda r: r) if problem.contraction else _landweber(system, gap)
    step = descent(gap)
    for _ in range(steps - 1):
        step = step + descent(gap - system(step))
    return step


def _landweber(system: Linear, like: Tensor) -> Linear:
    """Return r ↦ ω Aᵀ r for the `system` A, with ω = 1 / ‖A‖² from the power method."""
    adjoint = transposed(system)
    probe = torch.arange(1, like.shape[-1] + 1, dtype=like.dtype, device=like.device).sin()
    probe = probe.repeat(len(like), 1, 1)
    for _ in range(12):
        probe = adjoint(system(probe))
        square_norm = torch.linalg.vector_norm(probe, dim=-1, keepdim=True)
        probe = probe / square_norm
    return lambda residual: adjoint(residual) / square_norm
