"""Whether an M-step's θ holds up once the values follow it, and what to do if it does not."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ddc_torch.estimation.design import site_values
from ddc_torch.estimation.m_step import Maximum, maximise
from ddc_torch.estimation.method import Method
from ddc_torch.estimation.outer_step.iterate import State
from ddc_torch.estimation.outer_step.linearisation import Group, linearise
from ddc_torch.estimation.problem import Problem
from ddc_torch.likelihood import Design, DirectTerm, build_likelihood
from ddc_torch.parts.utility.flow_utility import UndefinedUtility
from ddc_torch.solvers import Solution
from ddc_torch.support.workspace import joined

_TOLERATED_LOSS = 0.5
"""A Gauss–Newton step that loses more log-likelihood than this went beyond its linearisation."""


class Apart(Exception):
    """Some fits of a batch must take this step alone, as it would otherwise affect the others."""

    def __init__(self, fits: np.ndarray) -> None:
        self.fits = fits


def accept(
    problem: Problem, method: Method, state: State, groups: list[Group], maximum: Maximum
) -> tuple[Tensor, Tensor, list[Group], list[Solution]]:
    """The M-step's θ and logits with the levels there, shortened if the design misled it."""
    theta, logits = maximum.theta, maximum.mixture.logits
    floor = np.subtract(maximum.loglik_before, _TOLERATED_LOSS)
    exact = method.equation.carries_slopes and problem.model.has_linear_values
    for attempts_left in range(20, -1, -1):
        try:
            moved = [group.level_at(method, group.own(theta)) for group in groups]
            if exact or not attempts_left:
                break
            at = replace(maximum, theta=theta)
            if (holds := _loglik(problem, method, groups, moved, at, logits) >= floor).all():
                break
            if problem.sample.units.fits:
                raise Apart(~holds)
            if problem.model.estimates_beta and attempts_left > 16:
                near, again = _at_new_beta(problem, method, state, groups, moved, theta, logits)
                levels = [group.level_at(method, group.own(again.theta)) for group in near]
                if _loglik(problem, method, near, levels, again, again.mixture.logits) >= floor:
                    return again.theta, again.mixture.logits, near, levels
        except UndefinedUtility:
            if not attempts_left or problem.sample.units.fits:
                raise
        theta, logits = (theta + state.theta) / 2, (logits + state.logits) / 2
    return theta, logits, groups, moved


def _loglik(
    problem: Problem,
    method: Method,
    groups: list[Group],
    levels: list[Solution],
    at: Maximum,
    logits: Tensor,
) -> np.ndarray:
    """With these levels in place of the design's."""
    values = [
        site_values(
            problem.sample, method.equation, group.beliefs, group.own(at.theta), level.value
        )
        for group, level in zip(groups, levels, strict=True)
    ]
    terms = [t.at(at.theta) if isinstance(t, DirectTerm) else t for t in at.mixture.other_terms]
    return build_likelihood(problem.sample, joined(values), logits, terms).total.numpy(force=True)


def _at_new_beta(
    problem: Problem,
    method: Method,
    state: State,
    groups: list[Group],
    levels: list[Solution],
    theta: Tensor,
    logits: Tensor,
) -> tuple[list[Group], Maximum]:
    """The other parameters' maximum, with β held where the step took it.

    They trade off against β along a curved ridge, such as a scrap value against 1 / (1 − β).
    Shorter steps alone would crawl along it.
    """
    pairs = zip(groups, levels, strict=True)
    y = joined([torch.cat([level.value, group.inner.value[:, 1:]], 1) for group, level in pairs])
    near = linearise(
        problem,
        method,
        replace(state, theta=theta, y=state.y if method.equation.sets_beliefs else y),
    )
    moments = problem.moments(Design.join([group.design for group in near]))
    return near, maximise(moments, problem.holding_beta(), theta, logits, tol=method.tol)
