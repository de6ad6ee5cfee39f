"""Each type's θ under a nonlinear utility, from the units that the screening gave it.

The pooled design is a linearisation at one θ. It sorts the units well, but the θ that it
extrapolates for a distant type can be far off, and a run from there loses that type. It can
also hide a way of sorting them, so the screening is repeated on other linearisations.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddc_torch.equations import VALUATION, Beliefs
from ddc_torch.estimation.design import build_design
from ddc_torch.estimation.m_step import maximise
from ddc_torch.estimation.outer_step.iterate import ROUGH, Guess
from ddc_torch.estimation.starts.base import Setting, Start
from ddc_torch.estimation.starts.pooled import PooledFit, linearised_at
from ddc_torch.estimation.starts.screening import explore
from ddc_torch.estimation.step_control.control import TOLERATED_LOSS, halvings
from ddc_torch.likelihood import Design, Mixture
from ddc_torch.parts.utility.flow_utility import UndefinedUtility

_MOST_STEPS = 20
_MIN_GAIN = 0.5
_LINEARISATIONS = 3
_SAME_TYPE = 0.95
"""Posteriors that correlate more than this describe the same units."""


def refitted(pooled: PooledFit, theta: Tensor, screened: Mixture) -> Guess:
    """Refit the screened types under the pooled choices, from their θ or the model's origin."""
    model = pooled.problem.model
    near = pooled.problem.control.shortened(pooled.design.centre, theta)
    origin = pooled.problem.first_theta.repeat(len(theta), 1)
    fits = [_fit(pooled, start, screened) for start in (near, origin)]
    thetas, logliks = (torch.stack(parts) for parts in zip(*fits, strict=True))
    # Types are fitted apart unless they share a parameter.
    shared = model.constraints.shared
    best = logliks.sum(1).argmax().expand(len(theta)) if shared else logliks.argmax(0)
    theta = thetas[best, torch.arange(len(theta), device=theta.device)]
    ys = [VALUATION.solved(pooled.beliefs, row, ROUGH, pooled.y) for row in theta.split(1)]
    return pooled.responding(theta, screened.logits, ys)


def screened_again(
    setting: Setting, start: Start, best: Guess, known: list[Mixture], rng: np.random.Generator
) -> Iterator[tuple[Guess, int]]:
    """Screen on the design at each of `best`'s types. Yield each new optimum, with its starts."""
    problem, posteriors = setting.problem, [mixture.posterior for mixture in known]
    centres = known[0].pi.argsort(descending=True, stable=True)[:_LINEARISATIONS].tolist()
    for m in centres:
        other, beliefs = replace(setting, notes=[]), Beliefs(problem.model, best.normalised[[m]])
        try:
            other.pooled = linearised_at(problem, beliefs, best.theta[[m]])
            proposals: Iterator[Any] = iter(start.proposals(other, rng))
            top = explore(other, proposals, setting.n_starts or _LINEARISATIONS)[0]
            mixture = top.mixture(other)
            if not any(_same_units(mixture.posterior, seen) for seen in posteriors):
                posteriors.append(mixture.posterior)
                yield refitted(other.pooled, top.theta, mixture), top.starts
        except (UndefinedUtility, torch.linalg.LinAlgError):
            continue  # A type that ran off is no place to linearise.
    setting.notes.append(
        f"the utility is nonlinear, so starts were also screened at {len(centres)} types' own θ, "
        f"which gave {len(posteriors) - len(known)} more to follow up"
    )


def _same_units(first: Tensor, second: Tensor) -> bool:
    likeness = torch.cat([first, second]).corrcoef()[: len(first), len(first) :].nan_to_num(0)
    return bool((likeness.amax(0) > _SAME_TYPE).all() & (likeness.amax(1) > _SAME_TYPE).all())


def _fit(pooled: PooledFit, theta: Tensor, screened: Mixture) -> tuple[Tensor, Tensor]:
    """Take Gauss–Newton steps with the posterior held. Return θ and each type's weighted fit."""
    model, sample = pooled.problem.model, pooled.problem.sample
    weights, logits = screened.posterior, screened.logits
    ys = [pooled.y] * len(theta)
    best, logliks = theta, theta.new_full((len(theta),), -math.inf)
    trials = halvings(best, theta)
    for _ in range(_MOST_STEPS):
        theta = next(trials)
        try:
            solved = [_linearised(pooled, *each) for each in zip(theta.split(1), ys, strict=True)]
        except UndefinedUtility:
            continue
        ys = [y for y, _ in solved]
        moments = pooled.problem.moments(Design.join([design for _, design in solved]))
        joint = moments.design.at_centre(sample, logits).log_joint
        reached = (sample.units.weighted(weights) * joint).sum(1)
        gain = float(reached.sum() - logliks.sum())
        if not gain > -TOLERATED_LOSS:
            continue
        best, logliks = theta, reached
        if gain < _MIN_GAIN:
            break
        proposal = maximise(moments, model.constraints, theta, logits, weights=weights, tol=1e-2)
        trials = halvings(best, proposal.theta)
    return best, logliks


def _linearised(pooled: PooledFit, theta: Tensor, start: Tensor) -> tuple[Tensor, Design]:
    """Return one type's valuation of the pooled behaviour, and its design."""
    y = VALUATION.solved(pooled.beliefs, theta, ROUGH, start)
    return y, build_design(pooled.problem.sample, VALUATION, pooled.beliefs, theta, y)
