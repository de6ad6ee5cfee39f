"""The trust region of a run that has begun to cycle, and its penalty on long steps.

A design is linear in θ, so it lacks the curvature of the values and of the ergodic distribution.
That is small, but so is the information H on a surplus type, and each M-step then overshoots. The
gradient g after a step s shows how much curvature was missing, against the foreseen gradient ĝ:

    c = (ĝ − g)ᵀ s / sᵀ H s

The next M-step pays about c ΔθᵀH Δθ / 2, within a radius that shrinks after a step that lost.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ddc_torch.estimation.m_step import Curvature, DesignProducts, StepCurvature, TrustRegion
from ddc_torch.likelihood import Mixture
from ddc_torch.support.device_transfers import numbers

_FADING, _AT_THE_FLOOR, _LEAST, _MOST = 0.5, 4.0, -0.9, 1e3
"""The share of c that lasts a step, the least c once the radius cannot shrink, and c's range."""


def first_memory(theta: Tensor) -> Tensor:
    """Return what `Damping.after` reads before any step was damped, (types, 5, d)."""
    return theta.new_zeros(len(theta), 5, theta.shape[1])


@dataclass(frozen=True)
class Damping:
    """The trust region of one M-step, with the gradient and the multiple c that it came from."""

    region: TrustRegion
    gradient: Tensor
    multiple: Tensor

    @staticmethod
    def after(memory: Tensor, moments: DesignProducts, now: Mixture, tol: float) -> "Damping":
        """Compare the gradient `now` with what the last step foresaw, and adapt the region."""
        step, earlier, foreseen, radius, multiple = memory.unbind(1)
        curvature = StepCurvature.of(moments, now)
        gradient, information = _of_theta(curvature), curvature.theta_information
        least_multiple = _LEAST
        if moments.sample.seen is not None:
            # In the shocks' numbers the likelihood need not be concave, and a penalty that could
            # be negative would reward a long step.
            sizes, axes = torch.linalg.eigh(information.nan_to_num(0.0, 0.0, 0.0))
            information, least_multiple = axes * sizes.abs()[:, None] @ axes.mT, 0.0
        along = information @ step[..., None]
        size = (step[:, None] @ along).clamp_min(1e-300)
        missing = (foreseen - gradient)[:, None] @ step[..., None] / size
        missing = missing.clamp(least_multiple, _MOST)
        # Where the likelihood is convex along the step, there is no curvature to take a share of.
        missing = missing.where(size > 1e-300, 0.0)
        multiple = torch.maximum(missing, _FADING * multiple[:, :1, None])

        metric = moments.metric.first(step.shape[1])
        # A step that the region cuts short must never pass for convergence.
        least = 10 * tol * (metric.centred(moments.design.centre).abs() / 100).clamp_min(1)
        share = (metric.centred(step).abs() / radius).max()
        loses = ((earlier + gradient) * step).sum() < 0.1 * (earlier * step).sum()
        at_floor = (radius <= 1.01 * least).all()
        known, used, lost, smallest = numbers(radius.any(), share, loses, at_floor)
        if not known:
            radius = metric.scale.reciprocal().expand_as(step)
        else:
            if lost and used > 0.9 and smallest:
                # The region can shrink no more, so the penalty must end the cycle.
                missing = multiple = multiple.clamp_min(_AT_THE_FLOOR)
            growth = 2 if used > 0.9 else min(1, max(0.5, 4 * used))
            radius = radius * (0.3 * used if lost else growth)
        # Too little curvature is made up in all directions, and too much only along the step.
        excess = torch.where(missing < 0, missing - multiple, 0.0)
        stiffness = multiple * information + excess / size * along * along.mT
        return Damping(TrustRegion(radius.maximum(least), stiffness), gradient, multiple)

    def memory(self, moments: DesignProducts, theta: Tensor, logits: Tensor) -> Tensor:
        """Return what the next step needs to know, once this one has ended at θ."""
        design = moments.design
        foreseen = _of_theta(
            StepCurvature.of(moments, design.mixture(moments.sample, theta, logits))
        )
        step, radius = theta - design.centre, self.region.radius
        parts = [step, self.gradient, foreseen, radius, self.multiple[:, 0]]
        return torch.stack(torch.broadcast_tensors(*parts), 1)


def _of_theta(curvature: Curvature) -> Tensor:
    by_type = curvature.gradient.view(len(curvature.weights), -1)
    return by_type[:, : -curvature.mixture.logits.shape[1]]
