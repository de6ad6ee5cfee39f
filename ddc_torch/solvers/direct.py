"""The direct solution of a small linear system (I − J) step = gap, by LU factors."""

import torch
from torch import Tensor

from ddc_torch.solvers.maps import Linear, column_groups
from ddc_torch.support import workspace

ROUNDING = 1e-13
"""A relative residual that no solve would lower."""
LARGEST_TOGETHER = 128
"""After `torch.set_num_threads`, MKL hangs or gives wrong LU factors for batches with n ≥ 150."""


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
