"""The outer step of a large life cycle, which needs no slopes on the grid.

The model is solved exactly at every θ, and one forward pass gives the true score g. The M-step
still needs slopes Z at the data for its curvature. They are a twin's, or those of an earlier step,
moved by the least amount that makes them give the score:

    Z ← Z + ρ (g − Zᵀ r)ᵀ / ρᵀ r

r is the gradient of the log-likelihood in the choice values, and ρ is r over the counts. The score
is then zero at a fixed point, as in the ordinary step, however rough Z is. Each step shows
how well Z foresaw the choice values, and Z is computed anew where it did badly.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from ddc_torch.estimation.design import slopes_at_sites
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.m_step import Curvature, DesignProducts, Maximum, maximise
from ddc_torch.estimation.method import Method
from ddc_torch.estimation.outer_step.iterate import Iterate, solved_iterate
from ddc_torch.estimation.outer_step.linearisation import loglik_at
from ddc_torch.estimation.outer_step.measures import StepReport, reports
from ddc_torch.estimation.step_control import StepMemory
from ddc_torch.likelihood import Design, Mixture
from ddc_torch.models.score import Solved, score_of
from ddc_torch.models.twin import has_many_slopes
from ddc_torch.shocks.family import Family
from ddc_torch.solvers.maps import residuals, sup_norm
from ddc_torch.support.device_transfers import numbers
from ddc_torch.support.workspace import joined

_STALE = 0.2
"""Slopes that miss this share of a step's effect are renewed, and if new, by the full model."""
_SHORT = 0.1
"""A step that moves a typical choice value by less shows the slopes' error, not the curvature."""
_PASSES = 2


def score_step(
    problem: Problem, method: Method, state: Iterate, memory: StepMemory
) -> tuple[Iterate, list[StepReport], StepMemory]:
    """Take one iteration, as `outer_steps` does for a single fit."""
    if not is_solved(state, memory):
        state = solved_iterate(problem, state.theta, state.logits)
        memory = replace(memory, lags=None)
    slope, trust = memory.slope, memory.trusts_twin
    if renewed := slope is None:
        slope = slopes_in(problem if trust is None else problem.twin or problem, state)
    here = _Scored(problem, state, slope)
    m_step = partial(
        maximise,
        here.moments,
        theta=state.theta,
        logits=state.logits,
        tol=method.tol,
        provisional=True,
        many_slopes=has_many_slopes(problem.model),
    )
    proposal, end, memory, shortened = problem.control.step(
        method, memory, here.moments, here.before, m_step, partial(_Endpoint, here), rough=True
    )
    changes = _ccp_change(problem, state, end.state), residuals(end.state.y - state.y, state.y)
    solves = [(0.0, _PASSES, False, 0.0)]
    measured = reports(here.moments, here.before, proposal, end, changes, solves, shortened)
    error, length, flat = numbers(*here.miss(end), proposal.flat.any())
    # Whether a parameter has no finite estimate is for the full model to say.
    unsure = flat and trust is not None
    stale = unsure or error > _STALE
    # Under draws the full model's slopes cost several steps, and are only a little better.
    misled = stale and renewed and (length < _SHORT or shortened) and not problem.model.has_draws
    if unsure or misled:
        trust = None
    return end.state, measured, replace(memory, slope=None if stale else slope, trusts_twin=trust)


def is_solved(state: Iterate, memory: StepMemory) -> bool:
    """Say whether the iterate solves the model. After an ordinary step, P lags behind θ."""
    return state.y.shape[1] == 1 and memory.lags is None


def rough_design(problem: Problem, state: Iterate, slope: Tensor) -> DesignProducts:
    """Return the design at a solved iterate, with these slopes as they are."""
    return problem.moments(Design(state.theta, _site_values(problem, state), slope))


def true_curvature(problem: Problem, state: Iterate, slope: Tensor) -> Curvature:
    """Return the derivatives at a solved iterate. The gradient is exact whatever the slopes are."""
    here = _Scored(problem, state, slope)
    return Curvature.of(here.moments, here.before)


class _Scored:
    """The design at a solved iterate, from rough slopes that are made to give the true score."""

    def __init__(self, problem: Problem, state: Iterate, slope: Tensor) -> None:
        self.problem = problem
        rough = rough_design(problem, state, slope)
        self.before = rough.design.at_centre(problem.sample, state.logits)
        choices = Curvature.of(rough, self.before).choices
        counts, expected = _counts(self.before)
        residual = choices.value_gradient(counts)
        groups = problem.chunks(len(state.theta))
        where = (problem.model, problem.sample.sites)
        score = joined([score_of(*where, _solved(state, g), residual[g]) for g in groups])
        direction = residual / (counts + expected).clamp_min(1e-300)
        size = (direction * residual).sum((1, 2)).clamp_min(1e-300)
        gap = (score - choices.slopes.first_moment(residual[:, 1:])) / size[:, None]
        slope = torch.addcmul(slope, gap[..., None, None], direction[:, None])
        self.moments = replace(rough, design=replace(rough.design, slope=slope))

    def miss(self, end: "_Endpoint") -> tuple[Tensor, Tensor]:
        """Return the share of a step's effect that the slopes missed, and that effect's size."""
        design = self.moments.design
        effect = _typical_size(end.values - design.level, self.before)
        error = _typical_size(end.values - design.values(end.theta), self.before)
        unit = self.before.choices.shocks.typical_size(design.level.shape[1])
        return error / effect.clamp_min(1e-10 * unit), effect / unit


@dataclass
class _Endpoint:
    """The model solved at a θ where the step might end, for the step control to judge."""

    start: _Scored
    proposal: Maximum
    theta: Tensor
    logits: Tensor

    def __post_init__(self) -> None:
        self.state = solved_iterate(self.start.problem, self.theta, self.logits)

    @cached_property
    def values(self) -> Tensor:
        return _site_values(self.start.problem, self.state)

    def loglik(self) -> np.ndarray:
        sample = self.start.problem.sample
        return loglik_at(sample, self.proposal, self.values, self.theta, self.logits)

    def following_beta(self) -> "_Endpoint":
        """Return the same point, since a model that estimates β takes ordinary steps."""
        return self


def _typical_size(change: Tensor, likelihood: Mixture) -> Tensor:
    """Return by how much a change of the choice values moves a typical observation's log odds."""
    weights = _counts(likelihood)[1]
    change = change.where(weights > 0, 0.0)
    mean = (weights * change).sum(1, True) / weights.sum(1, True).clamp_min(1e-300)
    return ((weights * (change - mean).square()).sum() / weights.sum()).sqrt()


def _counts(likelihood: Mixture) -> tuple[Tensor, Tensor]:
    """Return how often each type made each choice at each site, and how often it should have."""
    (counts,) = likelihood.term_weights([likelihood.choices])
    return counts, counts.sum(1, keepdim=True) * likelihood.choices.rough_ccp


def _site_values(problem: Problem, state: Iterate) -> Tensor:
    """Return the choice values at the data, (types, actions, sites), of a solved iterate."""
    return _solved(state, slice(None)).at_sites(problem.model, problem.sample.sites)


def slopes_in(source: Problem, state: Iterate) -> Tensor:
    """Return the slopes at the data in `source`, whose states are the first of the iterate's."""
    return slopes_at_sites(source.sample, source.model, state.normalised, state.theta, True)


def _solved(state: Iterate, types: slice) -> Solved:
    return Solved(state.theta[types], state.y[types], state.normalised[types])


def _ccp_change(problem: Problem, old: Iterate, new: Iterate) -> Tensor:
    """Return each type's largest change of a choice probability."""
    model, changes = problem.model, []
    if isinstance(model.shocks, Family):
        # Each P would cost a pass of its own. The change of the observed choice values, in
        # units of the shocks, stands for it.
        before, after = (_site_values(problem, state) for state in (old, new))
        size = problem.sample.choice_term(before, old.theta).shocks.typical_size(model.n_actions)
        return sup_norm((after - before).flatten(1)) / size
    for pair in zip(*(model.dynamics.by_period(s.normalised) for s in (old, new)), strict=True):
        before, after = (model.shocks.log_ccp_of_normalised(part, -3).exp() for part in pair)
        changes.append(sup_norm(after.sub_(before).flatten(1)))
    return torch.stack(changes).amax(0)
