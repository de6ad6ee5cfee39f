"""Types' labels are arbitrary, so they are matched before any average over fits."""

from typing import Any

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from ddc_torch.errors import OptionError
from ddc_torch.parts.arguments import as_float64


def match_types(theta: Any, reference: Any) -> Tensor:
    """The permutation for which `theta[permutation]` is nearest to `reference`, in squares.

    Both have one row for each type. The rows may hold anything that describes a type.
    """
    rows, goal = as_float64(theta, "theta"), as_float64(reference, "reference")
    if rows.ndim != 2 or rows.shape != goal.shape:
        raise OptionError(
            f"Types of shape {tuple(rows.shape)} cannot be matched to {tuple(goal.shape)}. Give "
            "two tables of one shape, with a row for each type."
        )
    cost = (goal[:, None] - rows).square().sum(-1)
    order = torch.from_numpy(linear_sum_assignment(cost.numpy())[1])
    return order.to(theta.device) if isinstance(theta, Tensor) else order
