"""Formulas that take θ out of torch, as `math.exp(theta.b)` does, and so have wrong derivatives."""

from contextlib import suppress

import torch
from torch import Tensor

from ddc_torch.errors import DDCWarning, ModelError
from ddc_torch.parts.utility.flow_utility import NonlinearUtility
from ddc_torch.support.finding import Finding

_STEP, _SLACK, _ROUNDING = 1e-4, 1e-2, 1e-7


@torch.no_grad()
def lost_slope(formula: NonlinearUtility, theta: Tensor) -> Finding | None:
    """The finding, if finite differences at this θ contradict the formula's own slopes."""
    steps = (theta.abs().clamp_min(1e-3) * _STEP)[None] * formula.loading[0][:, None]
    # Uneven weights keep two faults from cancelling.
    uneven = torch.linspace(0.5, 1, len(steps), dtype=theta.dtype, device=theta.device)
    if _agrees(formula, theta, torch.tensordot(uneven, steps, 1)):
        return None
    for column, step in zip(formula.columns, steps, strict=True):
        if not _agrees(formula, theta, step):
            name = formula.names[column]
            message = (
                f"A derivative is wrong. {formula.what} moves with {name!r} in a way that torch "
                "cannot see, so estimates and standard errors that rest on it are wrong. Write it "
                "in torch, without math, float(), .item(), .detach() or torch.tensor([...])."
            )
            return Finding("wrong_derivative", DDCWarning, message, {"parameter": name})
    return None


def _agrees(formula: NonlinearUtility, theta: Tensor, step: Tensor) -> bool:
    """At a kink the slope lies between those of its two sides."""
    with suppress(ModelError):
        (low,), (middle,), (high,) = map(formula, (theta - step, theta, theta + step))
        below, above, slope = middle - low, high - middle, formula.along(theta, step)
        gap = (below.minimum(above) - slope).maximum(slope - below.maximum(above))
        if (domain := formula.domain).allowed is not None:
            gap = gap * torch.stack([*map(domain.offered, range(len(domain.profiles)))])
        return not bool(gap.max() > _SLACK * above.abs().max() + _ROUNDING * middle.abs().max())
    return True
