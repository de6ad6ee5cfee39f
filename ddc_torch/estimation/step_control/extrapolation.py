"""Anderson mixing of θ over outer steps, where each of them solves the model exactly.

    next θ = θ₁ − ΔΘ γ, where γ minimises ‖s − ΔS γ‖

θ₁ is the M-step's proposal and s its step. ΔΘ and ΔS hold the differences of the last proposals and
steps. An M-step lacks the curvature of the values. On real data that is not small, and the steps
then shrink by a steady share. The last few of them show where they lead.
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
    before: Tensor, after: Tensor, past: Tensor | None, metric: Metric, n_fits: int = 1
) -> tuple[Tensor, Tensor]:
    """Return the next θ, after an M-step between these two, and the next call's `past`.

    `past` holds each step's end and its scaled length, (types, steps, 2, d). A fit forgets it by
    filling it with the latest step.
    """
    step = metric.centred(after - before) * metric.scale
    latest = torch.stack([after, step], 1)[:, None]
    if past is None:
        return after, latest

    def sizes(types: Tensor) -> Tensor:
        return types.reshape(n_fits, -1).norm(dim=1).repeat_interleave(len(types) // n_fits)

    size, past = sizes(step), torch.cat([past[:, -_MEMORY:], latest], 1)
    ends, steps = past.diff(dim=1).unflatten(0, (n_fits, -1)).permute(3, 0, 2, 1, 4).flatten(3)
    lengths = steps.norm(dim=2, keepdim=True).clamp_min(1e-300)
    ends, steps = ends / lengths, steps / lengths
    gram = steps @ steps.mT + 1e-10 * torch.eye(steps.shape[1], device=steps.device)
    weights = torch.linalg.solve_ex(gram, steps @ step.reshape(n_fits, -1, 1)).result
    change = (weights.mT @ ends).view_as(after)
    sound = size < sizes(past[:, -2, 1]).clamp_max(_NEAR)
    sound &= sizes(metric.centred(change) * metric.scale) < _FURTHEST * size
    goal = (after - change).where(sound[:, None], after)
    return goal, past.where(sound.view(-1, 1, 1, 1), latest)
