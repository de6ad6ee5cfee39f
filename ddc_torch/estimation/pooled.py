"""The one-type fit on which starts build: a static logit, then one step of policy valuation.

Its design costs one rough solve on the grid. Used for every type, it makes the mixture a
data-sized logit that already knows about the future, so starts are screened on it cheaply.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ddc_torch.equations import PolicyValuation
from ddc_torch.equations.base import Beliefs
from ddc_torch.estimation.design import Design, build_design, join_types, static_design
from ddc_torch.estimation.guess import ROUGH, Guess
from ddc_torch.estimation.identification import check_identified
from ddc_torch.estimation.m_step import maximise, slope_scale
from ddc_torch.estimation.mixture import Mixture
from ddc_torch.estimation.problem import Problem
from ddc_torch.estimation.shared import SharedMoments
from ddc_torch.models import Model
from ddc_torch.models.utility import UndefinedUtility
from ddc_torch.solvers import solve_linear

_VALUATION = PolicyValuation()
_ENOUGH = 0.5
"""A start needs no Newton step after one that gained less log-likelihood than this."""


@dataclass(frozen=True)
class Pooled:
    """Policy valuation at the pooled logit's choice probabilities."""

    problem: Problem
    beliefs: Beliefs
    y: Tensor
    design: Design
    theta: Tensor
    """The pooled estimate, (1, d)."""
    mixture: Mixture

    @cached_property
    def unit_change(self) -> Tensor:
        """The change in each parameter that moves a typical choice value by 1, (d,)."""
        scale = slope_scale(self.design, self.problem.sample)
        return 1 / torch.where(scale > 0, scale, 1.0)

    @cached_property
    def curvature(self) -> SharedMoments:
        """Gives a mixture's derivatives on this design."""
        return SharedMoments(self.design, self.problem.sample, self.problem.panel)

    def guess(self, theta: Tensor, logits: Tensor) -> Guess:
        """A guess whose types best-respond, at their θ, to the pooled behaviour."""
        model, centre = self.problem.model, self.design.centre
        theta = defined_towards(model, centre, theta)
        levels = (_VALUATION.shifted(model, self.y, own - centre) for own in theta.split(1))
        return self.responding(theta, logits, [torch.cat([v, self.y[:, 1:]], 1) for v in levels])

    def responding(self, theta: Tensor, logits: Tensor, ys: list[Tensor]) -> Guess:
        """The same, from each type's valuation of the pooled behaviour."""
        model = self.problem.model
        log_ccp = join_types(
            [
                model.log_ccp(_VALUATION.choice_values(self.beliefs, own, y[:, :1]))
                for own, y in zip(theta.split(1), ys, strict=True)
            ]
        )
        if model.n_players > 1:
            # A full best response overshoots in an unstable game.
            log_ccp = model.log_ccp((log_ccp + self.beliefs.log_ccp) / 2)
        return Guess(theta, logits, log_ccp, join_types(ys))


@torch.no_grad()
def fit_pooled(problem: Problem) -> Pooled:
    """From the data alone."""
    model, sample = problem.model, problem.sample
    beliefs, theta = static_logit(problem)
    check_identified(problem, beliefs, theta)
    level = _VALUATION.start(beliefs, theta)
    system = _VALUATION.system(beliefs, theta, level).with_slopes(level)
    y = solve_linear(system.linear, system.offset, tol=ROUGH).value
    design = build_design(sample, _VALUATION, beliefs, theta, y)
    logits = theta.new_zeros(1, sample.covariates.shape[1])
    found = maximise(design, sample, model.constraints, theta, logits, tol=1e-2, min_gain=_ENOUGH)
    theta = defined_towards(model, theta, found.theta)
    return Pooled(problem, beliefs, y, design, theta, found.mixture)


def static_logit(problem: Problem) -> tuple[Beliefs, Tensor]:
    """The pooled logit on the flow utility, as its choice probabilities and its θ."""
    model, sample = problem.model, problem.sample
    theta = model.constraints.apply(model.origin[None])
    logits = theta.new_zeros(1, sample.covariates.shape[1])
    beliefs = Beliefs(model, model.uniform_policy().log_ccp)
    # Rivals' actions become informative only once their own logits are fitted.
    for _ in range(1 if model.n_players == 1 else 2):
        design = static_design(sample, beliefs, theta)
        found = maximise(
            design, sample, model.constraints, theta, logits, tol=1e-1, min_gain=_ENOUGH
        )
        theta = defined_towards(model, theta, found.theta)
        beliefs = Beliefs(model, model.log_ccp(beliefs.flow(theta)))
    return beliefs, theta


def defined_towards(model: Model, known: Tensor, goal: Tensor) -> Tensor:
    """`goal`, or a θ on the way there from `known` at which a nonlinear utility is finite."""
    for _ in range(0 if model.is_linear else 40):
        try:
            model.flow(goal)
            break
        except UndefinedUtility:
            goal = (known + goal) / 2
    return goal
