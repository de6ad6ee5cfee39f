"""The one-type fit on which starts build: a static model, then one step of policy valuation.

Its design, the choice values and their derivatives at the data, costs one rough solve. Used for
every type, it gives a mixture that already knows about the future, on which starts are screened.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from ddc_torch.equations import VALUATION, Beliefs
from ddc_torch.estimation.design import build_design, first_state_term, static_design
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.identification import check_identified
from ddc_torch.estimation.m_step import DesignProducts, maximise
from ddc_torch.estimation.outer_step.iterate import ROUGH, Guess
from ddc_torch.likelihood import Design, Mixture, build_likelihood
from ddc_torch.likelihood.design import choice_values
from ddc_torch.parts.parameters.constraints import Constraints
from ddc_torch.process.ergodic.distribution import LongRun, towards_long_run
from ddc_torch.support.workspace import joined

_ENOUGH = 0.5
"""A start needs no Newton step after one that gained less log-likelihood than this."""
_ROUGH_SLOPES = 0.05
_LONG_PANEL = 16


@dataclass(frozen=True)
class PooledFit:
    """Policy valuation at the pooled static model's choice probabilities."""

    problem: Problem
    beliefs: Beliefs
    y: Tensor
    moments: DesignProducts
    theta: Tensor
    """The pooled estimate, (1, d)."""
    mixture: Mixture

    @property
    def design(self) -> Design:
        """The design of one type, which stands in for all types."""
        return self.moments.design

    @property
    def refits_exactly(self) -> bool:
        """Whether screened types are refitted under their own behaviour, which one sweep gives."""
        model = self.problem.model
        return not model.is_linear and model.has_horizon and model.envelope_theorem_holds

    @property
    def misjudges_restricted_types(self) -> bool:
        """Whether one type is restricted in a parameter in which the design is only a tangent."""
        model = self.problem.model
        names = {each.name for each in model.constraints.of_types}
        moving = {model.names[k] for k in model.motion_columns}
        return bool(names & moving if model.is_linear and not model.shocks_vary else names)

    @cached_property
    def constraints(self) -> Constraints:
        """The restrictions for screening, in which β may tell the types apart but not go far."""
        return self.problem.control.screening_limits(self.design.centre)

    @property
    def axes(self) -> Tensor:
        """Changes of θ that each move a typical choice value by 1, as the columns of (d, d)."""
        axes, sample = self.moments.metric.first(self.theta.shape[1]).axes, self.problem.sample
        if sample.hidden is not None:
            # While the hidden values are alike, the data say nothing of their chain.
            axes = axes.clone()
            in_utility = {column for _, _, column in self.problem.model.flow.entries}
            axes[:, [k for k in sample.hidden.chain.columns if k not in in_utility]] = 0
        if held := [*map(self.problem.model.names.index, self.constraints.held)]:
            axes = axes.index_fill(1, torch.tensor(held).to(axes.device), 0.0)
        return self.problem.model.constraints.along_simplexes(self.theta[0], axes)

    def guess(self, theta: Tensor, logits: Tensor) -> Guess:
        """Return a guess whose types best-respond, at their θ, to the pooled behaviour."""
        model, centre = self.problem.model, self.design.centre
        theta = self.problem.control.shortened(centre, theta)
        theta = model.constraints.apply(theta) if model.constraints.of_types else theta
        rows = theta.split(1)
        if self.y.shape[1] == 1:
            levels = [
                VALUATION.system(self.beliefs, t, self.y).solved_level(self.y, ROUGH) for t in rows
            ]
            return self.responding(theta, logits, levels, levels)
        levels = [VALUATION.shifted_under(self.beliefs, self.y, row - centre) for row in rows]
        if model.motion_columns:
            # The values are far from linear in β.
            pairs = zip(rows, levels, strict=True)
            levels = [VALUATION.system(self.beliefs, t, v).solved_level(v, ROUGH) for t, v in pairs]
        ys = [joined([level, self.y[:, 1:]], 1) for level in levels]
        return self.responding(theta, logits, ys, levels)

    def with_first_state(self) -> "PooledFit":
        """Add the first state's density, which is also informative about a unit's type."""
        problem, logits = self.problem, self.mixture.logits
        guess, sample = self.guess(self.theta, logits), problem.sample
        policy = Beliefs(problem.model, guess.normalised, self.theta)
        mass = towards_long_run(policy, sample.first_states, None, math.inf, ROUGH).value
        first, _ = first_state_term(
            sample, VALUATION, policy, self.theta, self.y, LongRun(policy, mass), _ROUGH_SLOPES
        )
        moments = self.moments.with_terms((first, *self.design.terms))
        mixture = moments.design.mixture(sample, self.theta, logits)
        return replace(self, moments=moments, mixture=mixture)

    def responding(
        self, theta: Tensor, logits: Tensor, ys: list[Tensor], levels: list[Tensor] | None = None
    ) -> Guess:
        """Return that guess from `ys`, each type's valuation of the pooled behaviour.

        `levels` are their first columns, as tensors whose expectation the beliefs may have kept.
        """
        model = self.problem.model
        pairs = zip(theta.split(1), levels or [y[:, :1] for y in ys], strict=True)
        values = (VALUATION.choice_values(self.beliefs, row, level) for row, level in pairs)
        normalised = joined([*map(model.normalised, values)])
        if model.is_game:
            # A full best response overshoots in an unstable game.
            normalised = model.normalised((normalised + self.beliefs.normalised) / 2)
        return Guess(theta, logits, normalised, joined(ys))


@torch.no_grad()
def fit_pooled(problem: Problem, lean: bool = False) -> PooledFit:
    """Fit one type to the whole panel, with no values to begin from.

    A `lean` fit of a life cycle holds no slopes on the grid, and neither do its guesses.
    """
    (beliefs, theta), y = static_fit(problem), None
    if lean:
        return _fitted(problem, beliefs, theta, lean=True)
    if problem.model.motion_columns:
        # The slopes in β and in the transitions are those of the values, so these come first.
        first = _fitted(problem, beliefs, theta)
        theta, y = first.theta, first.y
    return linearised_at(problem, beliefs, theta, y)


def linearised_at(
    problem: Problem, beliefs: Beliefs, theta: Tensor, y: Tensor | None = None
) -> PooledFit:
    """Fit one type on the design that these beliefs and θ give. Its solve starts from `y`."""
    pooled = _fitted(problem, beliefs, theta, y)
    return pooled.with_first_state() if _first_state_tells(problem, pooled.mixture) else pooled


def _fitted(
    problem: Problem, beliefs: Beliefs, theta: Tensor, y: Tensor | None = None, lean: bool = False
) -> PooledFit:
    model, sample = problem.model, problem.sample
    if lean:
        zeros = VALUATION.start(beliefs, theta)
        y = VALUATION.system(beliefs, theta, zeros).solved_level(zeros, ROUGH)
    else:
        y = VALUATION.solved(beliefs, theta, ROUGH, y)
    moments = problem.moments(build_design(sample, VALUATION, beliefs, theta, y, rough=True))
    check_identified(problem, beliefs, theta, y, moments.design)
    logits = theta.new_zeros(1, sample.units.covariates.shape[1])
    # The static θ stands in for the future as well. Counted twice, it can fit worse than none.
    starts = [theta, problem.first_theta] if model.is_linear else [theta]
    start = max(starts, key=lambda at: moments.design.mixture(sample, at, logits).loglik)
    blind = moments.with_posterior(theta.new_ones(1, sample.panel.n_units))
    # Values that rest on a static fit say little of β, and would carry it to a bound.
    rules = problem.control.holding_shocks(problem.control.holding_beta())
    maximum = maximise(blind, rules, start, logits, tol=1e-2, min_gain=_ENOUGH)
    theta = problem.control.shortened(theta, maximum.theta)
    mixture = maximum.mixture.summed_over(sample.latent) if sample.has_paths else maximum.mixture
    return PooledFit(problem, beliefs, y, moments, theta, mixture)


def _first_state_tells(problem: Problem, pooled: Mixture) -> bool:
    """Say whether the first state can change the screening, which in long panels it seldom can."""
    model, sample = problem.model, problem.sample
    if not problem.stationary or not model.is_mixture:
        return False
    levels, panel = sample.first_states // model.dynamics.n_exogenous, problem.panel
    entropy = float(torch.special.entr(levels.bincount() / len(levels)).sum()) * panel.sample_size
    return panel.n_rows < _LONG_PANEL * panel.n_units or entropy > -0.5 * pooled.loglik


def static_fit(problem: Problem) -> tuple[Beliefs, Tensor]:
    """Fit one type that ignores the future, and return its choice probabilities and its θ."""
    model, sample = problem.model, problem.sample
    theta = problem.first_theta
    logits = theta.new_zeros(1, sample.units.covariates.shape[1])
    beliefs, design = problem.uniform, problem.static
    # It is as large as an iterate, and seldom needed again.
    del problem.uniform
    # Rivals' actions become informative only once their own choices are fitted.
    for again in range(2 if model.is_game else 1):
        moments = problem.moments(static_design(sample, beliefs, theta) if again else design)
        moments = moments.with_posterior(theta.new_ones(1, sample.panel.n_units))
        maximum = maximise(
            moments,
            problem.control.holding_shocks(model.constraints),
            theta,
            logits,
            tol=1e-1,
            min_gain=_ENOUGH,
        )
        # The M-step linearises a nonlinear utility, which can carry an exponent very far.
        loglik = None if model.is_linear else partial(_static_loglik, problem, beliefs, logits)
        theta = problem.control.shortened(theta, maximum.theta, loglik)
        beliefs = Beliefs(model, model.normalised(beliefs.flow(theta)), theta)
    return beliefs, theta


def _static_loglik(problem: Problem, beliefs: Beliefs, logits: Tensor, theta: Tensor) -> float:
    values = choice_values(problem.sample.sites, theta, beliefs.flow, theta.new_zeros(()))
    return build_likelihood(problem.sample, values, logits, theta=theta).loglik
