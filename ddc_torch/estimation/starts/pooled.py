"""The one-type fit on which starts build: a static logit, then one step of policy valuation.

Its design costs one rough solve on the grid. Used for every type, it makes the mixture a
data-sized logit that already knows about the future, so starts are screened on it cheaply.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ddc_torch.equations import VALUATION, Beliefs
from ddc_torch.estimation.design import build_design, static_design
from ddc_torch.estimation.identification import check_identified
from ddc_torch.estimation.iterate import ROUGH, Guess
from ddc_torch.estimation.m_step import Moments, maximise
from ddc_torch.estimation.problem import Problem
from ddc_torch.likelihood import Design, Mixture, join_types
from ddc_torch.models import Model
from ddc_torch.parts.formulas import UndefinedUtility

_ENOUGH = 0.5
"""A start needs no Newton step after one that gained less log-likelihood than this."""


@dataclass(frozen=True)
class Pooled:
    """Policy valuation at the pooled logit's choice probabilities."""

    problem: Problem
    beliefs: Beliefs
    y: Tensor
    moments: Moments
    theta: Tensor
    """The pooled estimate, (1, d)."""
    mixture: Mixture

    @property
    def design(self) -> Design:
        """One type's, which stands in for all."""
        return self.moments.design

    @property
    def unit_change(self) -> Tensor:
        """The change in each parameter that moves a typical choice value by 1, (d,)."""
        return 1 / self.moments.scale[: self.theta.shape[1]]

    def guess(self, theta: Tensor, logits: Tensor) -> Guess:
        """A guess whose types best-respond, at their θ, to the pooled behaviour."""
        model, centre = self.problem.model, self.design.centre
        theta = defined_towards(model, centre, theta)
        levels = (VALUATION.shifted(model, self.y, own - centre) for own in theta.split(1))
        return self.responding(theta, logits, [torch.cat([v, self.y[:, 1:]], 1) for v in levels])

    def responding(self, theta: Tensor, logits: Tensor, ys: list[Tensor]) -> Guess:
        """The same, from each type's valuation of the pooled behaviour."""
        model = self.problem.model
        log_ccp = join_types(
            [
                model.log_ccp(VALUATION.choice_values(self.beliefs, own, y[:, :1]))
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
    y = VALUATION.solved(beliefs, theta, ROUGH)
    moments = Moments(build_design(sample, VALUATION, beliefs, theta, y), sample)
    logits = theta.new_zeros(1, sample.covariates.shape[1])
    # The static θ stands in for the future as well. Counted twice, it can fit worse than none.
    starts = [theta, model.constraints.apply(model.origin[None])] if model.is_linear else [theta]
    start = max(starts, key=lambda at: Mixture(sample, moments.design.values(at), logits).loglik)
    found = maximise(moments, model.constraints, start, logits, tol=1e-2, min_gain=_ENOUGH)
    theta = defined_towards(model, theta, found.theta)
    return Pooled(problem, beliefs, y, moments, theta, found.mixture)


def static_logit(problem: Problem) -> tuple[Beliefs, Tensor]:
    """The pooled logit on the flow utility, as its choice probabilities and its θ."""
    model, sample = problem.model, problem.sample
    theta = model.constraints.apply(model.origin[None])
    logits = theta.new_zeros(1, sample.covariates.shape[1])
    beliefs = Beliefs(model, model.uniform_policy().log_ccp)
    # Rivals' actions become informative only once their own logits are fitted.
    for _ in range(1 if model.n_players == 1 else 2):
        moments = Moments(static_design(sample, beliefs, theta), sample)
        found = maximise(moments, model.constraints, theta, logits, tol=1e-1, min_gain=_ENOUGH)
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
