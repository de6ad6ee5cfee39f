"""From estimated choice probabilities to a guess of θ, as in the paper's appendix."""

from itertools import chain

import numpy as np
import torch
from torch import Tensor

from ddc_torch.equations import VALUATION, Beliefs
from ddc_torch.errors import OptionError
from ddc_torch.estimation.design import build_design
from ddc_torch.estimation.m_step import maximise
from ddc_torch.estimation.outer_step.iterate import ROUGH, Guess
from ddc_torch.estimation.starts.base import Proposal, Setting, Start
from ddc_torch.estimation.starts.candidates import fit_weights, implied_logits, place
from ddc_torch.estimation.starts.ccp_estimates.observed_play import partitions
from ddc_torch.estimation.starts.nonlinear_refit import refitted
from ddc_torch.estimation.starts.screening import explore, other_assignments
from ddc_torch.likelihood import Design
from ddc_torch.support.workspace import joined

_GAUSS_NEWTON_STEPS = 30


def first_weights(setting: Setting, start: Start, rng: np.random.Generator) -> Tensor:
    """Return the types that `start` gives the units, screened if it asks; (types, units)."""
    weights = _groups(setting, start, rng)
    if not (orders := other_assignments(setting)):
        return weights

    def loglik(assigned: Tensor) -> float:
        rough = fit_weights(setting, assigned)
        return refitted(setting.pooled, rough.theta, rough.mixture(setting)).loglik

    return max([weights, *(weights[order] for order in orders)], key=loglik)


def _groups(setting: Setting, start: Start, rng: np.random.Generator) -> Tensor:
    """Return those weights, with the groups in any order."""
    if setting.model.n_types == 1:
        return setting.model.origin.new_ones(1, setting.panel.n_units)
    source = start.proposals(setting, rng)
    first = next(source, None)
    if not isinstance(first, Proposal):
        raise OptionError(
            f"{start.name} cannot assign the units to types for another start. Use KMeans, Auto, "
            "Random or Perturbed."
        )
    rules = setting.model.constraints
    alike = len(rules.free(2)) == len(rules.free(1)) and not rules.of_types
    if start.screen and setting.model.is_game and alike:
        # Types with one θ differ only in their equilibria, which the screening cannot see.
        return next(partitions(setting, rng))
    if start.screen:
        rest = (proposal for proposal in source if isinstance(proposal, Proposal))
        n_starts = None if setting.n_starts is None else 1
        return explore(setting, chain([first], rest), n_starts)[0].mixture(setting).posterior
    placed = place(setting, first)
    if first.posterior is None:
        return placed.mixture(setting).posterior
    weights = torch.as_tensor(first.posterior, device=placed.theta.device).to(placed.theta).T
    return (weights / weights.sum(0).clamp_min(1e-300)).contiguous()


@torch.no_grad()
def guess_from(setting: Setting, normalised: Tensor, weights: Tensor) -> Guess:
    """Value the policies of these `normalised` values, and maximise the pseudo-likelihood in θ."""
    problem, model, method = setting.problem, setting.model, setting.method
    theta = setting.pooled.theta.repeat(model.n_types, 1)
    logits = implied_logits(setting, weights)
    tol = ROUGH if method.steps is None else method.inner_tol
    for _ in range(1 if model.has_linear_values else _GAUSS_NEWTON_STEPS):
        ys, designs = [], []
        for types in problem.chunks(model.n_types):
            beliefs = Beliefs(model, normalised[types], theta[types])
            ys.append(VALUATION.solved(beliefs, theta[types], tol))
            designs.append(build_design(problem.sample, VALUATION, beliefs, theta[types], ys[-1]))
        moments = problem.moments(Design.join(designs))
        best = maximise(moments, model.constraints, theta, logits, weights=weights, tol=tol)
        change = problem.control.shortened(theta, best.theta) - theta
        theta, logits = theta + change, best.mixture.logits
        if float(change.abs().max()) < 10 * tol:
            break
    y = joined(ys)
    y[:, :1] = VALUATION.shifted(model, y, change)
    return Guess(model.constraints.apply(theta), logits, normalised, y)
