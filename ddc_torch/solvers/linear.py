"""The full solution of y = J y + b: directly when it is small, and else by restarted GMRES."""

import math
from functools import partial

import torch
from torch import Tensor

from ddc_torch.solvers.krylov import SINGLE_PRECISION_REACH, gmres_cycle
from ddc_torch.solvers.maps import (
    AffineMap,
    Linear,
    Solution,
    Triangular,
    by_columns,
    column_groups,
    exactly,
    sup_norm,
)
from ddc_torch.support import workspace
from ddc_torch.support.device_transfers import numbers

DIRECT_SIZE = 300
"""Up to this many unknowns an LU factorisation beats iterating."""

_DIRECT_ENTRIES = 2**24

RESTART = 24
BASIS_ENTRIES = 2**27
"""The Krylov basis is kept below this many numbers, at the price of more restarts."""
ROUNDING = 1e-13
"""A relative residual that no solve would lower."""
LARGEST_TOGETHER = 128
"""After `torch.set_num_threads`, MKL hangs or gives wrong LU factors for batches with n ≥ 150."""


@torch.no_grad()
def solve_linear(
    linear: Linear,
    offset: Tensor,
    start: Tensor | None = None,
    tol: float = 1e-10,
    max_products: int = 20_000,
    is_dear: bool = False,
) -> Solution:
    """Iterate until the relative residual is at most `tol`. `stalled` says that it is not.

    A product `is_dear` if it passes through far more numbers than there are unknowns. Forming the
    matrix then costs much, however small it is.
    """
    if isinstance(linear, Triangular):
        return exactly(linear.inverse(offset))
    guess = workspace.empty(offset.shape, offset).zero_() if start is None else start
    restarted = partial(_solve, tol=tol, max_products=max_products, is_dear=is_dear)
    return by_columns(restarted, AffineMap(linear, offset), guess)


def _solve(problem: AffineMap, y: Tensor, tol: float, max_products: int, is_dear: bool) -> Solution:
    linear, offset = problem.linear, problem.offset
    size = sup_norm(y)
    gap = offset.contiguous() if y.is_cpu and not bool(size.any()) else problem(y).sub_(y)
    residuals = sup_norm(gap) / (1 + size)
    first, largest = numbers(residuals.max(), size.max())
    residual, products, n = first, 1, offset.shape[-1]
    direct_after = _direct_cost(len(y), n) + is_dear * n // (4 * offset.shape[1])
    longest = max(8, min(n, 16 * RESTART, BASIS_ENTRIES // offset.numel()))
    length, precise, stalls = min(RESTART, longest), False, 0
    # A direct solve is taken even within tolerance, as it removes the error altogether.
    unsolved = residual > (min(tol, ROUNDING) if n <= DIRECT_SIZE and not is_dear else tol)
    while unsolved and math.isfinite(residual) and products < max_products and stalls < 3:
        before, at_rounding_error, left = residual, False, None
        if products > direct_after:
            step, steps, direct_after = direct_step(linear, gap), 1, math.inf
        else:
            goal = 0.5 * tol / residuals
            cycle = gmres_cycle(linear, gap, min(length, max_products - products), goal, precise)
            step, steps, left = cycle.correction, cycle.steps, cycle.left
            at_rounding_error = precise and bool((cycle.shrink <= goal).all())
        # A cycle knows what is left, but for its rounding. Where that is slight, no product checks.
        trusted = left is not None and tol > 2 * SINGLE_PRECISION_REACH * residual
        rounding = SINGLE_PRECISION_REACH * sup_norm(step) if trusted else None
        y, products = step.add_(y), products + steps
        size = sup_norm(y)
        if left is not None and rounding is not None:
            residual, largest = numbers(((left + rounding) / (1 + size)).max(), size.max())
            if residual <= tol:
                break
        gap, products = problem(y).sub_(y), products + 1
        residuals = sup_norm(gap) / (1 + size)
        residual, largest = numbers(residuals.max(), size.max())
        unsolved = residual > tol
        if residual > 0.5 * before:
            # Restarts lose the slow directions, and float32 the fine ones.
            stalls += residual > 0.99 * before and (length == longest or at_rounding_error)
            length, precise = min(2 * length, longest), True
    if largest > 1e12 and bool((size > 1e12 * (1 + sup_norm(offset))).any()):
        # A singular system: y has grown until any gap looks small beside it.
        residual = math.inf
    return Solution(y, first, residual, products, stalled=not residual <= tol)


def _direct_cost(systems: int, n: int) -> float:
    """Return an LU solve's cost in GMRES steps. Iterating gives way once it has cost as much.

    That rescues mid-sized models whose state mixes slowly, such as mileage in fine bins.
    """
    if n <= DIRECT_SIZE:
        return 0
    return systems * (n**3 / 1e7 + n**2 / 2e4) if systems * n**2 <= _DIRECT_ENTRIES else math.inf


def direct_step(linear: Linear, gap: Tensor) -> Tensor:
    """Return (I − J)⁻¹ gap, or zero for a singular system."""
    lu, pivots, singular = factors(_less_identity(linear, gap))
    step = torch.linalg.lu_solve(lu, pivots, -gap.mT).mT
    return torch.where(singular[:, None, None] == 0, step, 0.0).contiguous()


def factors(matrices: Tensor) -> tuple[Tensor, ...]:
    """Return `torch.linalg.lu_factor_ex` of (systems, n, n), avoiding MKL's faulty batches."""
    if len(matrices) == 1 or matrices.shape[-1] <= LARGEST_TOGETHER or not matrices.is_cpu:
        return tuple(torch.linalg.lu_factor_ex(matrices))
    lu, *others = zip(*map(torch.linalg.lu_factor_ex, matrices), strict=True)
    return torch.stack([each.T for each in lu]).mT, *map(torch.stack, others)


def _less_identity(linear: Linear, like: Tensor) -> Tensor:
    """Form the matrix J − I, by applying J to the columns of the identity."""
    identity = torch.eye(like.shape[2], dtype=like.dtype, device=like.device)
    whole = identity.expand(len(like), -1, -1)
    pieces = whole.tensor_split(column_groups(whole, growth=4), 1)
    columns = workspace.joined([linear(workspace.contiguous(piece)) for piece in pieces], 1)
    columns.diagonal(dim1=1, dim2=2).sub_(1)
    return columns.mT
