"""One GMRES cycle: the correction in the Krylov space that minimises ‖gap − (I − J) step‖₂."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from ddc_torch.solvers.maps import Linear

# Below this many entries the call overhead dominates, and float32 gains nothing.
_SINGLE_PRECISION_FROM = 40_000
# A float32 cycle cannot be trusted to shrink the residual by more than this.
_SINGLE_PRECISION_REACH = 2e-6
# Address space kept between cycles. Only the pages that were used take up memory.
_KEPT_BYTES = 2**27
_spare_blocks: list[Tensor] = []


def gmres_cycle(
    linear: Linear, gap: Tensor, length: int, goal: Tensor | None = None, precise: bool = False
) -> tuple[Tensor, Tensor, int]:
    """Run up to `length` Arnoldi steps on every column.

    The cycle ends early once each column's residual has shrunk by its factor in `goal`. Large
    problems work in float32 unless `precise`: the caller's residual is float64, so the fixed
    point is unchanged. Returns the correction, the factors achieved, and the steps taken.
    """
    tracked = gap.requires_grad
    single = not (precise or tracked) and gap.numel() >= _SINGLE_PRECISION_FROM
    dtype = torch.float32 if single else gap.dtype
    if single and goal is not None:
        goal = goal.clamp_min(_SINGLE_PRECISION_REACH)
    length = min(length, gap.shape[-1])
    shape = (0 if tracked else length, gap.shape[0] * gap.shape[1], gap.shape[2])
    with _work_space(shape, dtype, gap.device) as store:
        return _arnoldi(linear, gap, length, goal, store)


def _arnoldi(
    linear: Linear, gap: Tensor, length: int, goal: Tensor | None, store: Tensor
) -> tuple[Tensor, Tensor, int]:
    tracked, dtype, start = gap.requires_grad, store.dtype, gap.flatten(0, 1)
    size = torch.linalg.vector_norm(start, dim=-1, keepdim=True)
    latest, factor = start, _inverse(size, 1e-150)
    basis = store.transpose(0, 1)
    # The Arnoldi process runs on J: it spans the same space as I − J and saves a pass.
    hessenberg = gap.new_zeros(len(start), length + 1, length)
    # The left null vector of the Hessenberg matrix gives the residual without a solve.
    null = gap.new_zeros(len(start), length + 1)
    null[:, 0] = 1
    for step in range(length):
        if tracked:
            vector = latest * factor
            basis = torch.cat([basis, vector[:, None]], 1)
        else:
            vector = torch.mul(latest, factor, out=store[step])
            basis = store[: step + 1].transpose(0, 1)
        image = linear(vector.view(gap.shape)).reshape(len(start), 1, -1)
        overlap = torch.bmm(image, basis.mT)
        if tracked:
            image = image.baddbmm(overlap, basis, alpha=-1)
        else:
            image.baddbmm_(overlap, basis, alpha=-1)
        norm = torch.linalg.vector_norm(image, dim=-1)
        hessenberg[:, : step + 1, step] = -overlap[:, 0]
        hessenberg[:, step, step] += 1
        hessenberg[:, step + 1, step] = -norm[:, 0]
        with torch.no_grad():
            ahead = (null * hessenberg[:, :, step]).sum(-1) / norm[:, 0].clamp_min(1e-30)
            null[:, step + 1] = ahead.clamp(-1e100, 1e100)
            shrink = torch.linalg.vector_norm(null, dim=-1).reciprocal().view(gap.shape[:2])
        if step + 1 == length or (goal is not None and bool((shrink <= goal).all())):
            break
        latest, factor = image[:, 0], _inverse(norm, 10 * torch.finfo(dtype).eps)

    steps = basis.shape[1]
    weights = _least_squares(hessenberg[:, : steps + 1, :steps])
    correction = torch.bmm(weights.mT.to(dtype), basis)[:, 0] * size
    return correction.view(gap.shape), shrink, steps


def _inverse(norm: Tensor, negligible: float) -> Tensor:
    """The factor that gives unit vectors, and zero where the Krylov space is exhausted."""
    return torch.where(norm > negligible, norm, torch.inf).reciprocal()


@contextmanager
def _work_space(
    shape: tuple[int, ...], dtype: torch.dtype, device: torch.device
) -> Iterator[Tensor]:
    """Uninitialised memory. First touching fresh pages costs more than a cycle's arithmetic."""
    size = math.prod(shape) * dtype.itemsize
    if device.type != "cpu" or not 0 < size <= _KEPT_BYTES or torch.is_inference_mode_enabled():
        yield torch.empty(shape, dtype=dtype, device=device)
        return
    try:
        block = _spare_blocks.pop()
    except IndexError:
        block = torch.empty(_KEPT_BYTES, dtype=torch.uint8, device=device)
    try:
        yield block[:size].view(dtype).view(shape)
    finally:
        _spare_blocks.append(block)


def _least_squares(hessenberg: Tensor) -> Tensor:
    """argmin ‖e₁ − H y‖."""
    batch, _, steps = hessenberg.shape
    # The ridge is below rounding error, and only keeps a singular system finite.
    ridge = 1e-15 * torch.eye(steps, dtype=hessenberg.dtype, device=hessenberg.device)
    q, r = torch.linalg.qr(torch.cat([hessenberg, ridge.expand(batch, -1, -1)], 1))
    return torch.linalg.solve_triangular(r, q[:, :1].mT, upper=True)
