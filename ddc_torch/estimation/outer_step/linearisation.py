"""An outer step's work on the grid: the linearisation in θ, and the solve where the step ends.

With P held, q steps on the equation give Y and its derivatives in θ. Read at the observations they
form a design, v(θ) = level + slope · (θ − θ₀). The step control then judges a θ by the model
solved there, with no linearisation. Both are done a few types at a time.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ddc_torch.equations import Beliefs
from ddc_torch.estimation.design import build_design, first_state_term, site_values
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.m_step import Maximum, maximise
from ddc_torch.estimation.method import Method
from ddc_torch.estimation.outer_step.iterate import Iterate
from ddc_torch.likelihood import Design, DirectTerm, Sample, Term, build_likelihood
from ddc_torch.likelihood.terms.first_state import REMEDY
from ddc_torch.process.ergodic.distribution import long_run, towards_long_run
from ddc_torch.solvers import Solution
from ddc_torch.solvers.rescue import Rescue
from ddc_torch.support.workspace import empty, joined

_ERGODIC_STEPS = 6
_SLOW_MIXING = Rescue(slow=0.1)
"""In a slowly mixing chain a small residual says little of a rare first state's density."""


class TypeGroup:
    """Some of the types: the `inner` solve of their equation, their p*, and their `design`."""

    def __init__(
        self, problem: Problem, method: Method, state: Iterate, types: slice, slope: Tensor | None
    ) -> None:
        """The design's slope moves into that of all types, if given, so as not to be held twice."""
        state, equation = state.of_types(types), method.equation
        self.types, self.state, self.beliefs = types, state, state.beliefs(problem.model)
        system = equation.system(self.beliefs, state.theta, state.y[:, :1].contiguous())
        self.inner = method.linearise(system, state.y)
        y = self.inner.value
        level = (state.y if equation.carries_slopes else y)[:, :1]
        self.design = build_design(
            problem.sample, equation, self.beliefs, state.theta, y, level, rough=True
        )
        if slope is not None:
            self.design = replace(self.design, slope=slope[types].copy_(self.design.slope))
        self.ergodic: Solution | None = None
        if state.ergodic is not None:
            self.ergodic, term = _first_state(problem, method, state, self.beliefs, y)
            self.design = replace(self.design, terms=(term,))

    def rows_of(self, theta: Tensor) -> Tensor:
        """Return these types' θ. If that is all, it is the same tensor, whose utility is cached."""
        return theta if len(theta) == len(self.state.theta) else theta[self.types]

    def level_at(self, method: Method, theta: Tensor) -> Solution:
        """Take q steps on the equation at a new θ, unless its slopes give the level exactly."""
        equation, model = method.equation, self.beliefs.model
        last = self.state.y[:, :1].contiguous()
        start = last
        if not method.q_changes_estimate and self.inner.value.shape[1] > 1:
            start = equation.shifted_under(self.beliefs, self.inner.value, theta - self.state.theta)
            if equation.carries_slopes and model.has_linear_values:
                return Solution(start, 0.0, 0.0, 0)
        return method.solve(equation.system(self.beliefs, theta, last).map, start)


class LinearisedIterate:
    """All types' groups at one iterate, with their joint design as the M-step reads it."""

    def __init__(self, problem: Problem, method: Method, state: Iterate) -> None:
        self.problem, self.method, self.state = problem, method, state
        chunks = problem.chunks(len(state.theta), method.solves_exactly(problem.model))
        shape = (*state.theta.shape, *problem.sample.sites.cell_shape)
        slope = empty(shape, state.theta) if len(chunks) > 1 else None
        self.groups = [TypeGroup(problem, method, state, types, slope) for types in chunks]
        self.moments = problem.moments(Design.join([group.design for group in self.groups], slope))


@dataclass
class SolvedEndpoint:
    """θ and the type logits, with each group of types' level after q steps at that θ."""

    linearisation: LinearisedIterate
    proposal: Maximum
    theta: Tensor
    logits: Tensor

    def __post_init__(self) -> None:
        method, self.groups = self.linearisation.method, self.linearisation.groups
        self.levels = [group.level_at(method, group.rows_of(self.theta)) for group in self.groups]

    def loglik(self) -> np.ndarray:
        """Return each fit's log-likelihood, with these levels in place of the design's."""
        sample, equation = self.linearisation.problem.sample, self.linearisation.method.equation
        values = [
            site_values(sample, equation, group.beliefs, group.rows_of(self.theta), level.value)
            for group, level in zip(self.groups, self.levels, strict=True)
        ]
        return loglik_at(sample, self.proposal, joined(values), self.theta, self.logits)

    def following_beta(self) -> "SolvedEndpoint":
        """Linearise again here, and maximise in all parameters but β."""
        problem, method = self.linearisation.problem, self.linearisation.method
        start, pairs = self.linearisation.state, zip(self.groups, self.levels, strict=True)
        y = joined([torch.cat([new.value, group.inner.value[:, 1:]], 1) for group, new in pairs])
        state = replace(start, theta=self.theta, y=start.y if method.equation.sets_beliefs else y)
        here, rules = (
            LinearisedIterate(problem, method, state),
            problem.control.holding_beta(self.theta),
        )
        best = maximise(here.moments, rules, self.theta, self.logits, tol=method.tol)
        return SolvedEndpoint(here, best, best.theta, best.mixture.logits)


def loglik_at(
    sample: Sample, proposal: Maximum, values: Tensor, theta: Tensor, logits: Tensor
) -> np.ndarray:
    """Return each fit's log-likelihood where a step might end, from the choice `values` there."""
    terms = [t.at(theta) if isinstance(t, DirectTerm) else t for t in proposal.mixture.other_terms]
    return build_likelihood(sample, values, logits, terms, shocks_at=theta).total.numpy(force=True)


def _first_state(
    problem: Problem, method: Method, state: Iterate, beliefs: Beliefs, y: Tensor
) -> tuple[Solution, Term]:
    """Return the ergodic distribution p*, and its term: held fixed, or moving with θ."""
    sample, tol = problem.sample, method.inner_tol
    assert state.ergodic is not None
    if not problem.fits_first_state:
        towards = partial(towards_long_run, beliefs, sample.first_states)
        mass = _SLOW_MIXING.solve(towards, state.ergodic, max(method.q, _ERGODIC_STEPS), tol)
        return mass, Term(sample.first.log_density(mass.value))
    exact = long_run(beliefs, sample.first_states, REMEDY, state.ergodic, tol)
    tol = max(0.1 * method.tol, tol)
    term, slopes = first_state_term(sample, method.equation, beliefs, state.theta, y, exact, tol)
    return replace(slopes, value=exact.mass), term
