"""The first stage: one type's fit to transitions and outcomes alone, without solving the model."""

import math

import numpy as np
import torch
from torch import Tensor

from ddc_torch.estimation.m_step.design_products import DesignProducts
from ddc_torch.estimation.m_step.newton import maximise
from ddc_torch.likelihood import Design, Sample
from ddc_torch.likelihood.terms.outcomes import Outcomes
from ddc_torch.parts.parameters.constraints import Constraints

_ROUNDS, _STEPS = 40, 4
"""The scale of a step changes on the way, so it is measured again after a few."""

_ENOUGH = 0.5
_SWEEPS, _ROWS, _NEAR = 25, 300, 0.02
_RUNGS = 10.0 ** np.arange(-6, 9.1, 0.5)


@torch.no_grad()
def first_stage_theta(sample: Sample, constraints: Constraints, theta: Tensor) -> Tensor:
    """Return θ, (1, d), fitted to transitions and outcomes. Other parameters stay as given."""
    theta = _roughly(sample, constraints, theta)
    level = torch.zeros_like(sample.choices.totals)[None]
    sample = sample.without_shocks().with_posterior(theta.new_ones(1, sample.panel.n_units))
    slope = level[:, None].expand(-1, theta.shape[1], -1, -1)
    logits = theta.new_zeros(1, sample.units.covariates.shape[1])
    for _ in range(_ROUNDS):
        moments = DesignProducts(Design(theta, level, slope, sample.direct_terms(theta)), sample)
        try:
            maximum = maximise(moments, constraints, theta, logits, tol=1e-2, max_steps=_STEPS)
        except torch.linalg.LinAlgError:
            break  # The run meets the same overflow, and reports it.
        theta = maximum.theta
        if not maximum.mixture.loglik - maximum.loglik_before > _ENOUGH:
            break
    return theta


def _roughly(sample: Sample, constraints: Constraints, theta: Tensor) -> Tensor:
    """Search each outcome's parameters in turn, by steps of every size, for their magnitude.

    From 0 and 1, Newton's method would explain a bill in dollars by a shape that runs to zero.
    """
    outcomes = [source for source in sample.sources if isinstance(source, Outcomes)]
    others = {k for source in sample.sources if source not in outcomes for k in source.columns}
    columns = sorted({k for source in outcomes for k in source.columns} - others)
    if not columns:
        return theta
    few = [source.thinned(_ROWS, theta) for source in outcomes]
    low, high = constraints.limits(theta)
    start, rungs = theta, theta.new_tensor(_RUNGS)
    for _ in range(_SWEEPS):
        before = theta
        for k in columns:
            now = theta[0, k, None]
            values = torch.cat([now, now + rungs, now - rungs, now * rungs[6:12]])
            values = values.clamp(low[k], high[k])
            trials = theta.repeat(len(values), 1)
            trials[:, k] = values
            logs = (source.density(trials).log for source in few if k in source.columns)
            heights = sum((log.mean(1) for log in logs), 0 * values)
            heights = heights.nan_to_num(-math.inf)
            # The nearest of those that are about as good, as a flat tail has no best point.
            gain = heights.max() - heights[0]
            if gain > _NEAR:
                good = heights >= heights.max() - (0.1 * gain).clamp_max(10 * _NEAR)
                theta = trials[(values - now).abs().where(good, math.inf).argmin(), None]
        if theta is before:
            break
    sound = all(bool(term.log_density.isfinite().all()) for term in sample.direct_terms(theta))
    return theta if sound else start
