"""One GMRES cycle: the step in the Krylov space that minimises ‖gap − (I − J) step‖₂.

gap = G(y) − y, J is the Jacobian of G, and k products span the space of gap, J gap, …, Jᵏ⁻¹ gap.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad, threshold

from ddc_torch.solvers.maps import Linear, sup_norm
from ddc_torch.support import torch_modes, workspace
from ddc_torch.support.device_transfers import fetched
from ddc_torch.support.torch_modes import without_autocast
from ddc_torch.support.workspace import into

# Below this many entries the call overhead dominates, and float32 gains nothing.
_SINGLE_PRECISION_FROM = 40_000
# A float32 cycle cannot be trusted to shrink the residual by more than this.
SINGLE_PRECISION_REACH = 2e-6
_STEPS_FOR_A_READ = 6


@dataclass(frozen=True)
class Cycle:
    """What a cycle achieved. `shrink` and `left` have an entry for each (system, column)."""

    correction: Tensor
    steps: int
    shrink: Tensor
    """The share of the residual's 2-norm that is left."""
    left: Tensor
    """The largest entry of the residual that is left."""


@without_autocast
def gmres_cycle(
    linear: Linear, gap: Tensor, length: int, goal: Tensor | None = None, precise: bool = False
) -> Cycle:
    """Run up to `length` Arnoldi steps on every column.

    The cycle ends early once each column's residual has shrunk by its factor in `goal`. Large
    problems work in float32 unless `precise`: the caller's residual is float64, so the fixed
    point is unchanged.
    """
    tracked = torch_modes.tracked(gap)
    single = not (precise or tracked) and gap.numel() >= _SINGLE_PRECISION_FROM
    dtype, reach = (torch.float32, SINGLE_PRECISION_REACH) if single else (gap.dtype, 0.0)
    length = min(length, gap.shape[-1])
    start = gap.flatten(0, 1)[:, None]
    size = torch.linalg.vector_norm(start, dim=-1, keepdim=True)
    progress = _Progress(len(start), length, None if goal is None else goal.clamp_min(reach))
    store = workspace.empty((0 if tracked else length, *start.shape), gap, dtype)
    basis, columns = store[:, :, 0].transpose(0, 1), []
    vectors, latest, factor = basis, start, _inverse(size, 1e-150)
    pause = 1 if gap.is_cpu or goal is None else _STEPS_FOR_A_READ
    latests = deque[Tensor](maxlen=pause)
    # The Arnoldi process runs on J: it spans the same space as I − J and saves a pass.
    for step in range(length):
        if single and not step:
            # One call with two dtypes would make a copy of its own.
            vector = store[0].copy_(into(torch.mul, start, factor))
        else:
            vector = torch.mul(latest, factor, out=None if tracked else store[step])
        basis = torch.cat([basis, vector], 1) if tracked else vectors[:, : step + 1]
        latest = linear(vector.view(gap.shape)).reshape(start.shape)
        overlap = torch.bmm(latest, basis.mT)
        latest = (latest.baddbmm if tracked else latest.baddbmm_)(overlap, basis, alpha=-1)
        norm = torch.linalg.vector_norm(latest, dim=-1, keepdim=True)
        columns.append(torch.cat([overlap, norm], 2))
        latests.append(latest)
        if ((step + 1) % pause == 0 or step + 1 == length) and (needed := progress.needed(columns)):
            # Steps beyond the goal are dropped, so that a device gives the CPU's numbers.
            latest, basis = latests[needed - step - 2], basis[:, :needed]
            del columns[needed:]
            break
        factor = _inverse(norm, 10 * torch.finfo(dtype).eps)

    weights, unmet = _least_squares(columns, gap.dtype)
    correction = workspace.product(weights.to(dtype), basis)
    correction = workspace.copy(correction, gap.dtype).mul_(size) if single else correction * size
    with torch.no_grad():
        # By Arnoldi's relation, which saves a product.
        residual = into(torch.mul, latest, weights[..., -1:].to(dtype))
        left = sup_norm(residual.baddbmm_(unmet[..., :-1].to(dtype), basis)) * size[:, 0]
        shrink = torch.linalg.vector_norm(unmet, dim=-1).view(gap.shape[:2])
    return Cycle(correction.view(gap.shape), len(columns), shrink, left.view_as(shrink))


class _Progress:
    """Follows the residuals through the left null vector of the Hessenberg matrix, with no solve.

    These are a few numbers for each step, on which NumPy is several times as quick as torch.
    """

    def __init__(self, batch: int, length: int, goal: Tensor | None) -> None:
        self._goal, self._seen = None if goal is None else goal.flatten(), 0
        self._null = np.zeros((batch, length + 1))
        self._null[:, 0] = 1

    def needed(self, columns: list[Tensor]) -> int:
        """Return after how many of these columns of J's matrix every goal is met, or else 0."""
        if self._goal is None:
            return 0
        goal, *new = fetched(self._goal, *columns[self._seen :])
        for column in new:
            self._seen += 1
            if self._reached(column.numpy()[:, 0], goal.numpy()):
                return self._seen
        return 0

    def _reached(self, entries: np.ndarray, goal: np.ndarray) -> bool:
        null = self._null
        steps = entries.shape[1] - 1
        with np.errstate(all="ignore"):
            ahead = null[:, steps - 1] - np.vecdot(null[:, :steps], entries[:, :-1])
            null[:, steps] = (ahead / np.maximum(entries[:, -1], 1e-30)).clip(-1e100, 1e100)
            return bool((np.sqrt(np.vecdot(null, null)) * goal >= 1).all())


def _inverse(norm: Tensor, negligible: float) -> Tensor:
    """Return the factor that gives unit vectors, and zero where the Krylov space is exhausted."""
    return threshold(norm, negligible, math.inf).reciprocal()


def _least_squares(columns: list[Tensor], dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Return y = argmin ‖e₁ − H y‖ and e₁ − H y, as rows. H is the identity less J's `columns`."""
    steps = len(columns)
    padded = [pad(column, (0, steps + 1 - column.shape[2])) for column in columns]
    identity = torch.eye(steps + 1, dtype=dtype, device=columns[0].device)
    rows = identity[:steps] - torch.cat(padded, 1)
    # The ridge is below rounding error, and only keeps a singular system finite.
    ridge = (1e-15 * identity[:steps, :steps]).expand(len(rows), -1, -1)
    q, r = torch.linalg.qr(torch.cat([rows, ridge], 2).mT)
    weights = torch.linalg.solve_triangular(r, q[:, :1].mT, upper=True).mT
    return weights, identity[0] - torch.bmm(weights, rows)
