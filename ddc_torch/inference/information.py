"""The information matrices behind every covariance, in the estimator's free coordinates φ.

    Var(φ) = B⁻¹ (Σ_i s_i s_iᵀ) B⁻ᵀ      B = Ω + S = −d(Σ_i s_i)/dφ

s_i is unit i's score in the pseudo-likelihood. Ω is minus that pseudo-likelihood's Hessian, and S
is what is added because the values and the beliefs behind the score follow θ. All is computed from
a result's fields alone, so a loaded result gives the very same numbers.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ddc_torch.equations.solve import ModelSolution, solve
from ddc_torch.errors import SolverError
from ddc_torch.estimation.estimated import Estimate
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.m_step import Curvature
from ddc_torch.estimation.m_step.curvature import covariance_over_types
from ddc_torch.estimation.m_step.design_products import DesignProducts
from ddc_torch.estimation.m_step.metric import Metric
from ddc_torch.inference.parameters import ParameterLayout
from ddc_torch.inference.scores import clustered
from ddc_torch.inference.sensitivity import Sensitivity
from ddc_torch.likelihood import Design, DirectTerm, Term, build_likelihood
from ddc_torch.likelihood.lattice.gaps import is_incomplete
from ddc_torch.likelihood.terms.first_state import FirstState
from ddc_torch.likelihood.terms.outcomes import Outcomes
from ddc_torch.support.memory_limits import within_memory
from ddc_torch.support.workspace import joined


@dataclass(frozen=True)
class Information:
    """Sums over the sample with weights of mean 1, each (free, free)."""

    bread: Tensor
    """Ω + S: minus the total derivative of the score, with a row for each score."""
    omega: Tensor
    """Minus the Hessian of the pseudo-likelihood."""
    by_unit: Tensor
    """The outer product of the units' weighted scores, summed within clusters."""
    by_observation: Tensor
    """That of the rows' scores for one type, or the units' for a mixture, times their weights."""
    complete: Tensor
    """The information if types were observed."""
    spread: Tensor
    """The design's variation over actions, however unlikely they are."""
    metric: Metric
    """Of ψ, in which each type has its own θ and logits."""
    centring: Tensor | None = None
    """From φ to the matrices' coordinates, if features are centred. Else they would lose digits."""
    equilibrium_slopes: Tensor | None = None
    """A game's, in float32. They are dear, and a counterfactual's own solve starts from them."""

    def along(self, matrix: Tensor, axes: Tensor) -> Tensor:
        """Return one of the matrices in these directions of φ."""
        axes = axes if self.centring is None else self.centring @ axes
        return axes.T @ matrix @ axes


@within_memory("The covariance")
@torch.inference_mode(False)
@torch.no_grad()
def information(estimate: Estimate) -> Information:
    """Differentiate the score at the estimate."""
    problem = Problem(estimate._model, estimate.panel, estimate.initial_state)
    layout, sample, theta = ParameterLayout(estimate), problem.sample, estimate.theta
    n_types, d = theta.shape
    if sample.seen is not None:
        sample.seen.needs_exact_curvature = True
    # An estimate is no more accurate than its own tolerance.
    tol = min(1e-4, max(0.1 * estimate.method.tol, 1e-10))
    values, chunks = solved(estimate, 0.01 * tol).grid_values, problem.chunks(n_types)
    setting = (problem.model, sample, estimate.method)
    groups = [Sensitivity(*setting, theta[t], values[t], tol, problem.centring) for t in chunks]
    is_likelihood, centred = groups[0].is_likelihood, _Centred(problem)
    # A first state that the estimator holds fixed still moves with θ in truth.
    first_state, neglected = tuple[Term, ...](), tuple[Term, ...]()
    if problem.needs_long_run:
        first_state = (Term.join([centred.first_state(group.first_state) for group in groups]),)
        if not problem.fits_first_state:
            first_state, neglected = (Term(first_state[0].log_density),), first_state
    design = Design.join([group.design for group in groups])
    direct = tuple(term.along(centred.axes) for term in sample.direct_terms(theta))
    mixture = build_likelihood(
        sample, design.level, layout.logits, (*first_state, *direct), shocks_at=theta
    )
    pseudo = true = Curvature.of(centred.moments(design), mixture)
    if not is_likelihood:
        true = Curvature.of(centred.moments(Design.join([g.true_design for g in groups])), mixture)
    true_scores, within = mixture.cross_scores(pseudo.terms, (*true.terms, *neglected))

    equilibrium_slopes = None
    if not problem.model.envelope_theorem_holds:
        equilibrium_slopes = joined([group.equilibrium_slopes.float() for group in groups])

    counts, *other_weights = (weights for _, weights in pseudo.weighted_terms)
    residual, parts = pseudo.choices.value_gradient(counts), []
    for types in chunks:
        # Each group is dropped once used, with all that it keeps on the grid.
        group = groups.pop(0)
        parts.append(group.value_curvature(residual[types]))
        if problem.fits_first_state:
            # The true curvature takes the place of the expected one, which `complete` holds.
            weights = other_weights[0][types]
            parts[-1] += group.first_state_hessian(weights) + group.first_state.information(weights)
    value_curvature = centred.slopes(centred.slopes(joined(parts)).mT).mT

    covariates = centred.sample.units.covariates.T.expand(n_types, -1, -1)
    left, right = (torch.cat([part, covariates], 1) for part in (pseudo.type_scores, true_scores))
    missing = covariance_over_types(left, right, mixture.posterior, sample.units.weight)
    response = pseudo.choices.response(counts, true.choices)
    bread = pseudo.complete + pseudo.of_theta(response - value_curvature - within) - missing
    omega = pseudo.complete - pseudo.missing
    if is_likelihood:
        # The values' own curvature has mean zero. With it, Ω is the likelihood's Hessian, and so
        # the same for every equation that gives this estimate.
        omega -= pseudo.of_theta(value_curvature + value_curvature.mT) / 2

    basis, centring = layout.basis, None
    metric = problem.moments(design).metric.repeated(n_types)
    if metric.mix is not None:
        evening = metric.evening(basis)
        basis, centring = metric.centred((basis @ evening).T).T, torch.linalg.inv(evening)
    by_unit = basis.T @ pseudo.unit_scores
    by_cluster, by_row = clustered(sample, by_unit), sample.units.weighted(by_unit) @ by_unit.T
    if not is_incomplete(problem.model, problem.panel):
        by_row = _by_observation(pseudo, basis[:d], problem.model.declaration.wage_columns)
    return Information(
        basis.T @ bread @ basis,
        basis.T @ omega @ basis,
        by_cluster @ by_cluster.T,
        by_row,
        basis.T @ pseudo.complete @ basis,
        basis.T @ _spread(pseudo, estimate.undetermined) @ basis,
        metric,
        centring,
        equilibrium_slopes,
    )


def _spread(curvature: Curvature, undetermined: Tensor) -> Tensor:
    """Return the cross products of the slopes of all log densities, in the flattened ψ."""
    sample, slope = curvature.moments.sample, curvature.choices.log_ccp_slopes.flatten(2)
    (n_types, d, _), allowed = slope.shape, sample.sites.allowed
    slope = slope if allowed is None else slope * allowed.flatten()
    blocks = sum(
        (t.outer(weights) for t, weights in curvature.weighted_terms if isinstance(t, DirectTerm)),
        slope @ slope.mT,
    )
    if columns := sample.probability_columns:
        # Those that the M-step found flat are held, and not refused as collinear.
        blocks.diagonal(dim1=1, dim2=2)[:, columns] += undetermined[:, columns]
    matrix, covariates = curvature.of_theta(blocks), sample.units.covariates
    by_type = matrix.view(n_types, d + covariates.shape[1], n_types, -1)
    for m in range(n_types):
        by_type[m, d:, m, d:] = covariates.T @ covariates
    return matrix


def _by_observation(curvature: Curvature, basis: Tensor, wages: list[str]) -> Tensor:
    """Return one type's outer product. A row's choices, each move and each outcome count apart.

    A wage counts with its choice, as neither score has the mean 0 without the other.
    """
    sample, scores = (
        curvature.moments.sample,
        curvature.mixture.observation_scores(curvature.choices),
    )
    rows, weight = basis.T @ scores, sample.units.weight
    apart = []
    for term in curvature.mixture.other_terms:
        if (
            isinstance(term, DirectTerm)
            and isinstance(term.source, Outcomes)
            and term.source.outcome.name in wages
        ):
            rows = rows + basis.T @ term.scores_by_row()[0]
        else:
            apart.append(term)
    total = (rows if weight is None else rows * weight[sample.panel.unit.to(rows.device)]) @ rows.T
    for term in apart:
        if isinstance(term, DirectTerm):
            total += basis.T @ term.outer(curvature.mass)[0] @ basis
        elif (by_unit := term.scores()) is not None:
            total += sample.units.weighted(part := basis.T @ by_unit[0]) @ part.T
    return total


class _Centred:
    """Derivatives in the problem's centred coordinates. Levels are left as they are."""

    def __init__(self, problem: Problem) -> None:
        d, mix, units = len(problem.model.names), problem.centring, problem.sample.units
        self.sample, self.axes = problem.sample, None if mix is None else mix[:d, :d]
        if mix is not None:
            every = units.covariates @ mix[d:, d:]
            distinct = units.distinct_covariates @ mix[d:, d:]
            units = replace(units, covariates=every, distinct_covariates=distinct)
            self.sample = problem.sample.with_units(units)

    def slopes(self, slopes: Tensor) -> Tensor:
        """Return slopes in θ, (types, d, ...), as slopes in the centred coordinates."""
        return slopes if self.axes is None else (self.axes.T @ slopes.flatten(2)).view_as(slopes)

    def moments(self, design: Design) -> DesignProducts:
        return DesignProducts(replace(design, slope=self.slopes(design.slope)), self.sample)

    def first_state(self, term: FirstState) -> FirstState:
        return replace(term, slope=self.slopes(term.slope), support=self.slopes(term.support))


def solved(estimate: Estimate, tol: float) -> ModelSolution:
    """Return the model's solution at the estimate; in a game, the estimated equilibrium."""
    estimate._require_same_formulas()
    solution = solve(estimate._model, init=estimate.equilibrium, tol=max(tol, 1e-12))
    if estimate.converged and estimate.equilibrium is not None:
        gap = float((solution.ccp - estimate.equilibrium).abs().max())
        if gap > max(0.01, 100 * estimate.method.tol):
            raise SolverError(
                f"The nearest equilibrium's probabilities are {gap:.2g} away from the estimated "
                "ones. Estimate again with a smaller tol."
            )
    return solution
