"""Small linear systems, by LU factors."""

import torch
from torch import Tensor

from ddc_torch import workspace
from ddc_torch.solvers.maps import Linear, column_groups

ROUNDING = 1e-13
"""A relative residual that no solve would lower."""
_LARGEST_TOGETHER = 128


def direct_step(linear: Linear, gap: Tensor) -> Tensor:
    """(I − J)⁻¹ gap, and zero for a singular system."""
    lu, pivots, singular = factors(_matrix(linear, gap))
    step = torch.linalg.lu_solve(lu, pivots, gap.mT).mT
    return torch.where(singular[:, None, None] == 0, step, 0.0).contiguous()


def factors(matrices: Tensor) -> tuple[Tensor, ...]:
    """`torch.linalg.lu_factor_ex` of (systems, n, n).

    After `torch.set_num_threads`, MKL hangs or gives wrong factors for a batch with n from 150.
    """
    if len(matrices) == 1 or matrices.shape[-1] <= _LARGEST_TOGETHER or not matrices.is_cpu:
        return tuple(torch.linalg.lu_factor_ex(matrices))
    lu, *others = zip(*map(torch.linalg.lu_factor_ex, matrices), strict=True)
    return torch.stack([each.T for each in lu]).mT, *map(torch.stack, others)


def _matrix(linear: Linear, like: Tensor) -> Tensor:
    """I − J"""
    identity = torch.eye(like.shape[2], dtype=like.dtype, device=like.device)
    whole = identity.expand(len(like), -1, -1)
    pieces = whole.tensor_split(column_groups(whole, growth=4), 1)
    columns = [linear(workspace.contiguous(piece)).neg_().add_(piece) for piece in pieces]
    return workspace.joined(columns, 1).mT
