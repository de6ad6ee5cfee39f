"""Each type's θ under a nonlinear utility, from the units that the screening gave it.

The pooled design is a linearisation at one θ. It sorts the units well, but the θ that it
extrapolates for a distant type can be far off, and a run from there loses that type. It can
also hide a way of sorting them, so the screening is repeated on other linearisations.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddc_torch.equations import VALUATION, Beliefs, Bellman
from ddc_torch.estimation.design import build_design
from ddc_torch.estimation.m_step import maximise
from ddc_torch.estimation.outer_step.iterate import ROUGH, Guess
from ddc_torch.estimation.starts.base import Setting, Start
from ddc_torch.estimation.starts.candidates import Candidate
from ddc_torch.estimation.starts.pooled import PooledFit, linearised_at
from ddc_torch.estimation.starts.screening import affordable_starts, explore
from ddc_torch.estimation.step_control.control import TOLERATED_LOSS, halvings
from ddc_torch.likelihood import Design, Mixture
from ddc_torch.likelihood.terms.outcome_derivatives import LOG_FLOOR
from ddc_torch.parts.utility.flow_utility import UndefinedUtility

_MOST_STEPS, _NEWTON_STEPS = 12, 12
_MIN_GAIN = 0.5
_LINEARISATIONS = 3
_FEWEST_STARTS, _MOST_STARTS = 3, 6
_SAME_TYPE = 0.95
"""Posteriors that correlate more than this describe the same units."""
_ENOUGH, _LOST = 0.02, 0.25
"""Shares of the screened gain over the pooled fit: what a run makes up, and what loses a type."""


@dataclass(frozen=True)
class Refit:
    """A start for a run, with the screened mixture whose types it fits, and its log-likelihood."""

    guess: Guess
    screened: Mixture
    loglik: float


@dataclass(frozen=True)
class _Types:
    """The types' θ, their valuations, and the log density of each type and unit, (types, units)."""

    theta: Tensor
    ys: list[Tensor]
    log_joint: Tensor


def refitted(pooled: PooledFit, theta: Tensor, screened: Mixture) -> Refit:
    """Refit the screened types from their θ, and from the model's origin unless all are found."""
    problem, exact = pooled.problem, pooled.refits_exactly
    promised = _heights(screened, screened.log_joint)
    gains = promised - _heights(screened, pooled.mixture.log_joint + screened.log_prior)
    enough = max(_MIN_GAIN, _ENOUGH * float(gains.sum())) if exact else _MIN_GAIN
    fits = [_fit(pooled, problem.control.shortened(pooled.design.centre, theta), screened, enough)]
    if not (exact and (_heights(screened, fits[0].log_joint) > promised - _LOST * gains).all()):
        fits.append(_fit(pooled, problem.first_theta.repeat(len(theta), 1), screened, enough))
    heights = torch.stack([_heights(screened, fit.log_joint) for fit in fits])
    # Types are fitted apart unless they share a parameter.
    shared = problem.model.constraints.shared
    numbers = heights.sum(1).argmax().expand(len(theta)) if shared else heights.argmax(0)
    best = [(m, fits[number]) for m, number in enumerate(numbers.tolist())]
    theta = torch.stack([fit.theta[m] for m, fit in best])
    guess = pooled.responding(theta, screened.logits, [fit.ys[m] for m, fit in best])
    by_unit = torch.stack([fit.log_joint[m] for m, fit in best]).logsumexp(0)
    return Refit(guess, screened, float(screened.units.weighted(by_unit).sum()))


def screened_again(
    setting: Setting, start: Start, known: list[Refit], rng: np.random.Generator
) -> list[tuple[Guess, int]]:
    """Screen on the design at the first refit's types. Return each new optimum, with its starts.

    Where refits are exact their heights compare, and it goes on only while it finds a higher one.
    """
    problem, best, refits = setting.problem, known[0].guess, [*known]
    centres = known[0].screened.pi.argsort(descending=True, stable=True)[:_LINEARISATIONS].tolist()
    n_starts = _FEWEST_STARTS
    if setting.pooled.refits_exactly:
        # A life's pooled design hides optima that the design at a type's own θ often shows.
        n_starts = min(max(2 * affordable_starts(setting) // 3, _FEWEST_STARTS), _MOST_STARTS)
    optima, count = list[tuple[Guess, int]](), 0
    for m in centres:
        other = replace(setting, notes=[])
        beliefs = Beliefs(problem.model, best.normalised[[m]], best.theta[[m]])
        count, highest = count + 1, max(refit.loglik for refit in refits)
        try:
            other.pooled = linearised_at(problem, beliefs, best.theta[[m]])
            proposals: Iterator[Any] = iter(start.proposals(other, rng))
            top = explore(other, proposals, setting.n_starts or n_starts)[0]
            mixture = top.mixture(other)
            if any(same_units(mixture.posterior, seen.screened.posterior) for seen in refits):
                continue
            refits.append(refitted(other.pooled, top.theta, mixture))
        except (UndefinedUtility, torch.linalg.LinAlgError):
            continue  # A type that ran off is no place to linearise.
        optima.append((refits[-1].guess, top.starts))
        if other.pooled.refits_exactly and not setting.n_starts and refits[-1].loglik < highest:
            break
    setting.notes.append(
        f"the utility is nonlinear, so starts were also screened at {count} types' own θ, "
        f"which gave {len(optima)} more to follow up"
    )
    return optima


def sorting_differently(setting: Setting, optima: list[Candidate]) -> list[Candidate]:
    """Leave out each optimum that sorts the units as an earlier one does."""
    kept: dict[Candidate, Tensor] = {}
    for optimum in optima:
        posterior = optimum.mixture(setting).posterior
        if not any(same_units(posterior, seen) for seen in kept.values()):
            kept[optimum] = posterior
    return [*kept]


def same_units(first: Tensor, second: Tensor) -> bool:
    """Say whether two posteriors, (types, units), make the same types of the units."""
    likeness = torch.cat([first, second]).corrcoef()[: len(first), len(first) :].nan_to_num(0)
    return bool((likeness.amax(0) > _SAME_TYPE).all() & (likeness.amax(1) > _SAME_TYPE).all())


def _heights(screened: Mixture, log_joint: Tensor) -> Tensor:
    """Return each type's log-likelihood on the units that the screening gave it."""
    return (screened.mass * log_joint).sum(1)


def _fit(pooled: PooledFit, theta: Tensor, screened: Mixture, enough: float) -> _Types:
    """Take Gauss–Newton steps with the posterior held, while they gain more than `enough`."""
    problem, weights, logits = pooled.problem, screened.posterior, screened.logits
    m_step = partial(maximise, weights=weights, tol=1e-2, max_steps=_NEWTON_STEPS)
    if (rules := problem.model.constraints).of_types:
        theta = rules.apply(theta)
    best = _Types(theta, [pooled.y] * len(theta), torch.full_like(weights, LOG_FLOOR))
    height, trials = -math.inf, halvings(theta, theta)
    for _ in range(_MOST_STEPS):
        theta = next(trials)
        try:
            pairs = zip(theta.split(1), best.ys, strict=True)
            ys, designs = zip(*(_linearised(pooled, *pair) for pair in pairs), strict=True)
        except UndefinedUtility:
            continue
        moments = problem.moments(Design.join(designs))
        joint = moments.design.at_centre(problem.sample, logits).log_joint
        reached = float(_heights(screened, joint).sum())
        if not (gain := reached - height) > -TOLERATED_LOSS:
            continue
        best, height = _Types(theta, [*ys], joint), reached
        if gain < _MIN_GAIN:
            break
        goal = m_step(moments, rules, theta, logits, min_gain=enough / 10)
        foreseen = goal.mixture.log_joint - goal.mixture.log_prior + screened.log_prior
        if float(_heights(screened, foreseen).sum()) < height + enough:
            break
        trials = halvings(theta, goal.theta)
    return best


def _linearised(pooled: PooledFit, theta: Tensor, start: Tensor) -> tuple[Tensor, Design]:
    """Return one type's valuation of the pooled behaviour, or of its own, and its design."""
    model, beliefs = pooled.problem.model, pooled.beliefs
    if pooled.refits_exactly:
        # Over a life, types reach very different states, which the pooled behaviour values poorly.
        level = Bellman().system(beliefs, theta, start[:, :1]).map.swept()
        values = VALUATION.choice_values(beliefs, theta, level)
        beliefs = Beliefs(model, model.normalised(values), theta)
    y = VALUATION.solved(beliefs, theta, ROUGH, start)
    return y, build_design(pooled.problem.sample, VALUATION, beliefs, theta, y)
