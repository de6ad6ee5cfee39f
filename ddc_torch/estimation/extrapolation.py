"""Anderson mixing of θ over outer steps, where each of them solves the model exactly.

An M-step lacks the curvature of the values. On real data that is not small, and the steps then
shrink by a steady share. The last few of them show where they lead.
"""

import torch
from torch import Tensor

from ddc_torch.estimation.m_step.metric import Metric

_MEMORY = 8
_NEAR = 0.3
"""A step that moves a typical choice value by more is taken as it is."""
_FURTHEST = 5.0
"""Times the length of the step itself."""


def extrapolated(
    before: Tensor, after: Tensor, past: Tensor | None, metric: Metric
) -> tuple[Tensor, Tensor]:
    """The next θ, from an M-step between these two, and the `past` for the next call.

    `past` holds each step's end and its scaled length, (types, steps, 2, d).
    """
    step = metric.centred(after - before) * metric.scale
    latest, size = torch.stack([after, step], 1)[:, None], step.norm()
    if past is None or not size < min(_NEAR, float(past[:, -1, 1].norm())):
        return after, latest
    past = torch.cat([past[:, -_MEMORY:], latest], 1)
    ends, steps = past.diff(dim=1).permute(2, 1, 0, 3).flatten(2)
    lengths = steps.norm(dim=1, keepdim=True).clamp_min(1e-300)
    ends, steps = ends / lengths, steps / lengths
    gram = steps @ steps.T + 1e-10 * torch.eye(len(steps), device=steps.device)
    change = (torch.linalg.solve(gram, steps @ step.flatten()) @ ends).view_as(after)
    if not (metric.centred(change) * metric.scale).norm() < _FURTHEST * size:
        return after, latest
    return after - change, past
