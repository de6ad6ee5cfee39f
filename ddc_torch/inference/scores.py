"""The units' scores, and what weights and clusters do to their variance."""

from dataclasses import replace

import torch
from torch import Tensor

from ddc_torch.equations import Beliefs
from ddc_torch.estimation.design import build_design
from ddc_torch.estimation.iterate import Guess, first_iterate
from ddc_torch.estimation.m_step import Curvature, free_directions
from ddc_torch.estimation.method.options import choose_method, likelihood_method
from ddc_torch.estimation.run import Fit
from ddc_torch.likelihood import Design, Sites, Term
from ddc_torch.likelihood.first_state import FirstState
from ddc_torch.process.long_run import LongRun

_SLOPE_TOL = 0.15


def clustered(sample: Sites, units: Tensor) -> Tensor:
    """From (·, units) to weighted sums over independent groups, (·, clusters)."""
    units, panel = sample.weighted(units), sample.panel
    if panel.cluster is None:
        return units
    sums = units.new_zeros(len(units), panel.n_clusters)
    return sums.index_add_(1, panel.cluster.to(units.device), units)


@torch.no_grad()
def design_effect(fit: Fit) -> float:
    """By how much weights and clusters raise the variance of a typical score.

    The panel says as much as n / that independent units of equal weight (Rao and Scott, 1984).
    """
    sample = fit.problem.sample
    if sample.weight is None and sample.panel.cluster is None:
        return 1.0
    scores = true_scores(fit).nan_to_num(0.0, 0.0, 0.0)
    sizes, vectors = torch.linalg.eigh(sample.weighted(scores) @ scores.T)
    whitened = (vectors[:, sizes > 1e-6] / sizes[sizes > 1e-6].sqrt()).T @ scores
    return (
        float(clustered(sample, whitened).square().sum()) / len(whitened) if len(whitened) else 1.0
    )


def true_scores(fit: Fit) -> Tensor:
    """Each unit's score of the true likelihood, (free, units)."""
    problem, state, sample = fit.problem, fit.state, fit.problem.sample
    method, designs = likelihood_method(problem.model, replace(fit.method, steps=None)), []
    if not method.equation.carries_slopes:
        # A loaded result has no slopes of such an equation.
        method = choose_method(problem.model, likelihood=True)
    if method.equation is not fit.method.equation:
        guess = Guess(state.theta, state.logits, state.log_ccp)
        state = replace(first_iterate(problem, method, guess), ergodic=state.ergodic)
    for types in problem.chunks(len(state.theta)):
        part = state.of_types(types)
        beliefs, terms = Beliefs(problem.model, part.log_ccp, part.theta), tuple[Term, ...]()
        if part.ergodic is not None:
            changes = method.equation.log_ccp_slopes(beliefs, part.theta, part.y)
            moving = beliefs.motion.tangents
            slopes = LongRun(beliefs, part.ergodic).log_slopes(changes, _SLOPE_TOL, moving).value
            terms = (FirstState.around(sample, part.theta, part.ergodic, slopes),)
        design = build_design(sample, method.equation, beliefs, part.theta, part.y)
        designs.append(replace(design, terms=terms))
    moments = problem.moments(Design.join(designs))
    scores = Curvature.of(moments, replace(fit.mixture, terms=moments.design.terms)).unit_scores
    basis = free_directions(problem.model.constraints, state.theta, state.logits)
    return (basis @ moments.metric.repeated(len(state.theta)).evening(basis)).T @ scores
