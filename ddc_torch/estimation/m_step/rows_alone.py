"""One type's fit to the moves and the outcomes alone, which needs no solution of the model."""

import torch
from torch import Tensor

from ddc_torch.estimation.m_step.curvature import Moments
from ddc_torch.estimation.m_step.newton import maximise
from ddc_torch.likelihood import Design, Sample
from ddc_torch.parts.constraints import Constraints

_ROUNDS, _STEPS = 30, 8
"""A wage in dollars is far from its first values, and the scale of a step changes on the way."""

_ENOUGH = 0.5


@torch.no_grad()
def fitted_to_rows(sample: Sample, constraints: Constraints, theta: Tensor) -> Tensor:
    """From θ, (1, d). Parameters that neither reads stay as they are."""
    level = torch.zeros_like(sample.totals)[None]
    slope = level[:, None].expand(-1, theta.shape[1], -1, -1)
    logits = theta.new_zeros(1, sample.covariates.shape[1])
    for _ in range(_ROUNDS):
        moments = Moments(Design(theta, level, slope, sample.row_terms(theta)), sample)
        found = maximise(moments, constraints, theta, logits, tol=1e-2, max_steps=_STEPS)
        theta = found.theta
        if not found.mixture.loglik - found.loglik_before > _ENOUGH:
            break
    return theta
