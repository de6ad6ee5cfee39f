"""The scores and the information near a fit, read from its last iterate, for tests and warnings.

Weights and clusters raise a variance by the *design effect*, Σ_c (Σ_i∈c w_i s_i)² / Σ_i w_i s_i²,
where s_i is unit i's score, w_i its weight, and c a cluster.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ddc_torch.estimation.design import build_design, first_state_term
from ddc_torch.estimation.m_step import DesignProducts, StepCurvature, free_directions
from ddc_torch.estimation.method.options import choose_method, likelihood_method
from ddc_torch.estimation.outer_step.iterate import ROUGH, first_iterate
from ddc_torch.estimation.single_run import Fit
from ddc_torch.likelihood import Design, Sample, Term
from ddc_torch.process.ergodic.distribution import LongRun

_SLOPE_TOL = 0.15


def clustered(sample: Sample, units: Tensor) -> Tensor:
    """From (·, units) to a matrix whose outer product is the variance of their weighted sum.

    It has a column for each cluster or listed unit. The units that a frequency counts are
    independent, so their column is the root of that count times one unit's.
    """
    units, panel = sample.units.weighted(units), sample.panel
    if panel.cluster is None:
        return units if panel.frequency is None else units / panel.frequency.to(units).sqrt()
    sums = units.new_zeros(len(units), panel.n_clusters)
    return sums.index_add_(1, panel.cluster.to(units.device), units)


def whitened(sample: Sample, scores: Tensor) -> Tensor:
    """Return combinations of the scores that are orthonormal over the weighted units."""
    sizes, vectors = torch.linalg.eigh(sample.units.weighted(scores) @ scores.T)
    combinations: Tensor = vectors[:, sizes > 1e-6] / sizes[sizes > 1e-6].sqrt()
    return combinations.T @ scores


@torch.no_grad()
def design_effect(fit: Fit) -> float:
    """By how much weights and clusters raise the variance of a typical score.

    The panel says as much as n / that independent units of equal weight.
    """
    sample = fit.problem.sample
    scores = whitened(sample, local_likelihood(fit).scores.nan_to_num(0.0, 0.0, 0.0))
    return float(clustered(sample, scores).square().sum()) / len(scores) if len(scores) else 1.0


@dataclass(frozen=True)
class LocalLikelihood:
    """The likelihood's derivatives at a fit, in free directions that each have length 1."""

    sample: Sample
    basis: Tensor
    """∂ψ/∂(those directions)"""
    scores: Tensor
    """Each unit's, of the true likelihood, (free, units)."""
    information: Tensor

    def variances(self, gradient: Tensor) -> tuple[float, float]:
        """Return the variance of a function with this gradient in ψ, and its design effect.

        The variance is huge where the likelihood is flat.
        """
        slope, pull = self._pulled(gradient)
        panel, effect = self.sample.panel, 1.0
        if panel.weight is not None or panel.cluster is not None:
            moves = (pull @ self.scores)[None]
            plain = self.sample.units.weighted(moves.square()).sum().clamp_min(1e-300)
            effect = float(clustered(self.sample, moves).square().sum() / plain) or 1.0
        return float(slope @ pull) * effect, effect

    @cached_property
    def inverse(self) -> Tensor:
        """The information's inverse in ψ. It is zero along what is fixed, and huge where flat."""
        return self._pulls @ self.basis.T

    @cached_property
    def errors(self) -> Tensor:
        """The standard error of each coordinate of ψ. It is huge where the likelihood is flat."""
        variances, panel = self.inverse.diagonal(), self.sample.panel
        if panel.weight is not None or panel.cluster is not None:
            moves = self._pulls @ self.scores
            plain = self.sample.units.weighted(moves.square()).sum(1).clamp_min(1e-300)
            variances = variances * clustered(self.sample, moves).square().sum(1) / plain
        return variances.sqrt()

    def holding(self, normals: Tensor) -> "LocalLikelihood":
        """Return the derivatives in the directions that are at right angles to these rows in ψ."""
        rows = torch.nn.functional.normalize(normals @ self.basis, eps=1e-300)
        sizes, vectors = torch.linalg.eigh(rows.T @ rows)
        kept = vectors[:, sizes < 1e-12]
        information = kept.T @ self.information @ kept
        return LocalLikelihood(self.sample, self.basis @ kept, kept.T @ self.scores, information)

    def ridge(self, gradient: Tensor) -> Tensor:
        """Return the change of ψ that raises such a function by 1, at the least loss."""
        slope, pull = self._pulled(gradient)
        return (self.basis @ pull / (slope @ pull).clamp_min(1e-300)).view_as(gradient)

    def _pulled(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        return gradient.flatten() @ self.basis, gradient.flatten() @ self._pulls

    @cached_property
    def _pulls(self) -> Tensor:
        sizes, vectors = torch.linalg.eigh(self.information.nan_to_num(0.0, 0.0, 0.0))
        return self.basis @ (vectors / sizes.abs().clamp_min(1e-12)) @ vectors.T


def local_likelihood(fit: Fit) -> LocalLikelihood:
    """Return the likelihood's derivatives at a fit. They are computed only once."""
    if "_local" not in vars(fit):
        local_with_design(fit)
    known: LocalLikelihood = vars(fit)["_local"]
    return known


@torch.no_grad()
def local_with_design(fit: Fit) -> tuple[LocalLikelihood, DesignProducts]:
    """Compute those derivatives, and return them with their design, which is too large to keep."""
    problem, state, sample = fit.problem, fit.state, fit.problem.sample
    method, designs = likelihood_method(problem.model, replace(fit.method, steps=None)), []
    if not method.equation.carries_slopes:
        # A loaded result has no slopes of such an equation.
        method = choose_method(problem.model, likelihood=True)
    if method.equation is not fit.method.equation:
        # At a rough tolerance EPL would leave its slopes to a first step, and none follows here.
        guess, tol = state.guess(), ROUGH / 3 if method.equation.sets_beliefs else ROUGH
        state = replace(first_iterate(problem, method, guess, tol), ergodic=state.ergodic)
    for types in problem.chunks(len(state.theta)):
        part = state.of_types(types)
        beliefs, terms = part.beliefs(problem.model), tuple[Term, ...]()
        if part.ergodic is not None:
            ergodic, equation = LongRun(beliefs, part.ergodic), method.equation
            terms = first_state_term(
                sample, equation, beliefs, part.theta, part.y, ergodic, _SLOPE_TOL
            )[:1]
        design = build_design(sample, method.equation, beliefs, part.theta, part.y)
        designs.append(replace(design, terms=terms))
    moments = problem.moments(Design.join(designs))
    vars(fit)["_local"] = local = local_from(fit, moments)
    return local, moments


def local_from(fit: Fit, moments: DesignProducts) -> LocalLikelihood:
    """Return the likelihood's derivatives as this design at the fit has them."""
    problem, state = fit.problem, fit.state
    curvature = StepCurvature.of(moments, fit.mixture.with_terms(moments.design.terms))
    basis = free_directions(problem.model.constraints, state.theta, state.logits)
    basis = basis @ moments.metric.repeated(len(state.theta)).evening(basis)
    information = curvature.complete
    if problem.sample.latent.loses_information(problem.model.n_types == 1):
        information = information - curvature.missing
    scores = basis.T @ curvature.unit_scores
    return LocalLikelihood(problem.sample, basis, scores, basis.T @ information @ basis)
