"""Each type's θ under a nonlinear utility, from the units that the screening gave it.

The pooled design is a linearisation at one θ. It sorts the units well, but the θ that it
extrapolates for a distant type can be far off, and a run from there loses that type.
"""

import math

import torch
from torch import Tensor

from ddc_torch.equations import VALUATION
from ddc_torch.estimation.design import build_design
from ddc_torch.estimation.iterate import ROUGH, Guess
from ddc_torch.estimation.m_step import Moments, maximise
from ddc_torch.estimation.starts.pooled import Pooled, defined_towards
from ddc_torch.likelihood import Design, Mixture
from ddc_torch.parts.formulas import UndefinedUtility

_MOST_STEPS = 20
_MIN_GAIN = 0.5


def refitted(pooled: Pooled, theta: Tensor, screened: Mixture) -> Guess:
    """The best weighted fit at the pooled behaviour, from the screened θ or the model's origin."""
    model = pooled.problem.model
    near = defined_towards(model, pooled.design.centre, theta)
    origin = model.constraints.apply(model.origin.repeat(len(theta), 1))
    fits = [_fit(pooled, start, screened) for start in (near, origin)]
    thetas, heights = (torch.stack(parts) for parts in zip(*fits, strict=True))
    # Types are fitted apart unless they share a parameter.
    best = (
        heights.sum(1).argmax().expand(len(theta))
        if model.constraints.shared
        else heights.argmax(0)
    )
    theta = thetas[best, torch.arange(len(theta), device=theta.device)]
    ys = [VALUATION.solved(pooled.beliefs, own, ROUGH, pooled.y) for own in theta.split(1)]
    return pooled.responding(theta, screened.logits, ys)


def _fit(pooled: Pooled, theta: Tensor, screened: Mixture) -> tuple[Tensor, Tensor]:
    """Gauss–Newton steps with the posterior held. Returns θ and each type's weighted likelihood."""
    model, sample = pooled.problem.model, pooled.problem.sample
    weights, logits = screened.posterior, screened.logits
    ys = [pooled.y] * len(theta)
    best, heights = theta, theta.new_full((len(theta),), -math.inf)
    for _ in range(_MOST_STEPS):
        try:
            ys = [
                VALUATION.solved(pooled.beliefs, own, ROUGH, y)
                for own, y in zip(theta.split(1), ys, strict=True)
            ]
        except UndefinedUtility:
            theta = (theta + best) / 2
            continue
        design = Design.join(
            [
                build_design(sample, VALUATION, pooled.beliefs, own, y)
                for own, y in zip(theta.split(1), ys, strict=True)
            ]
        )
        reached = (weights * Mixture(sample, design.level, logits).log_joint).sum(1)
        gain = float(reached.sum() - heights.sum())
        if not gain > -_MIN_GAIN:
            theta = (theta + best) / 2
            continue
        best, heights = theta, reached
        if gain < _MIN_GAIN:
            break
        theta = maximise(
            Moments(design, sample), model.constraints, theta, logits, weights=weights, tol=1e-2
        ).theta
    return best, heights
