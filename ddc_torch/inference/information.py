"""The matrices behind every covariance, in the estimator's coordinates φ.

They are computed from a result's fields alone, so a loaded result gives the very same numbers.
"""

import copy
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ddc_torch.equations.solve import ModelSolution, solve
from ddc_torch.errors import SolverError
from ddc_torch.estimation.estimated import Estimate
from ddc_torch.estimation.m_step import Curvature
from ddc_torch.estimation.m_step.curvature import block_diagonal, covariance_over_types
from ddc_torch.estimation.m_step.metric import Metric
from ddc_torch.estimation.m_step.moments import DesignProducts
from ddc_torch.estimation.problem import Problem
from ddc_torch.inference.parameters import ParameterLayout
from ddc_torch.inference.scores import clustered
from ddc_torch.inference.sensitivity import Sensitivity
from ddc_torch.likelihood import Design, DirectTerm, Mixture, Term
from ddc_torch.likelihood.latent.path_sums import PathSums
from ddc_torch.likelihood.terms.first_state import FirstState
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
        """One of the matrices, in these directions of φ."""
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
    # An estimate is no more accurate than its own tolerance.
    tol = min(1e-4, max(0.1 * estimate.method.tol, 1e-10))
    values, chunks = solved(estimate, 0.01 * tol).grid_values, problem.chunks(n_types)
    setting = (problem.model, sample, estimate.method)
    groups = [Sensitivity(*setting, theta[t], values[t], tol, problem.centring) for t in chunks]
    is_likelihood, terms, held = groups[0].is_likelihood, tuple[Term, ...](), tuple[Term, ...]()
    centred = _Centred(problem)
    if problem.needs_long_run:
        first_states = [centred.first_state(group.first_state) for group in groups]
        terms = (Term.join(first_states),)
        held = terms if problem.fits_first_state else (Term(terms[0].log_density),)
    design = Design.join([group.design for group in groups])
    observed = tuple(term.along(centred.axes) for term in sample.row_terms(theta))
    mixture = Mixture(sample, design.level, layout.logits, (*held, *observed))
    own = true = Curvature.of(centred.moments(design), mixture)
    if not is_likelihood:
        true = Curvature.of(centred.moments(Design.join([g.true_design for g in groups])), mixture)
    moves, within = _true_moves(own, true, () if problem.fits_first_state else terms)

    known = None
    if problem.model.n_players > 1:
        known = joined([group.equilibrium_slopes.float() for group in groups])

    expected = own.cell_weights.sum(1, keepdim=True) * mixture.log_ccp.exp()
    residual, parts = own.cell_weights - expected, []
    for types in chunks:
        # Each group is dropped once used, with all that it keeps on the grid.
        group, weights = groups.pop(0), next(own.weighted_terms, (None, own.mass))[1][types]
        parts.append(group.bending(residual[types]))
        if problem.fits_first_state:
            # The true curvature takes the place of the expected one, which `complete` holds.
            parts[-1] += group.first_state_bending(weights) + group.first_state.information(weights)
    bending = centred.slopes(centred.slopes(joined(parts)).mT).mT

    slope, true_slope = own.residual_slope.flatten(2), true.residual_slope.flatten(2)
    covariates = centred.sample.covariates.T.expand(n_types, -1, -1)
    width = covariates.shape[1]

    def of_theta(blocks: Tensor) -> Tensor:
        return block_diagonal(torch.nn.functional.pad(blocks, (0, width, 0, width)))

    scores, moves = (torch.cat([part, covariates], 1) for part in (own.type_scores, moves))
    missing = covariance_over_types(scores, moves, mixture.posterior, sample.weight)
    response = (slope * expected.flatten(1)[:, None]) @ (true_slope - slope).mT
    bread = own.complete + of_theta(response - bending - within) - missing
    omega = own.complete - own.missing
    if is_likelihood:
        # The values' own curvature has mean zero. With it, Ω is the likelihood's Hessian, and so
        # the same for every equation that gives this estimate.
        omega -= of_theta(bending + bending.mT) / 2

    basis, centring = layout.basis, None
    metric = problem.moments(design).metric.repeated(n_types)
    if metric.mix is not None:
        evening = metric.evening(basis)
        basis, centring = metric.centred((basis @ evening).T).T, torch.linalg.inv(evening)
    by_unit = basis.T @ own.unit_scores
    by_cluster, by_row = clustered(sample, by_unit), sample.weighted(by_unit) @ by_unit.T
    if not problem.model.is_mixture:
        by_row = _by_observation(own, basis[:d])
    available = slope if sample.allowed is None else slope * sample.allowed.flatten()
    spread = sum(
        (t.outer(weights) for t, weights in own.weighted_terms if isinstance(t, DirectTerm)),
        available @ available.mT,
    )
    if columns := sample.in_chances:
        # Those that the M-step found flat are held, and not refused as collinear.
        spread.diagonal(dim1=1, dim2=2)[:, columns] += estimate.undetermined[:, columns]
    spread = of_theta(spread).view(n_types, d + width, n_types, d + width)
    for kind in range(n_types):
        spread[kind, d:, kind, d:] = covariates[0] @ covariates[0].T
    return Information(
        basis.T @ bread @ basis,
        basis.T @ omega @ basis,
        by_cluster @ by_cluster.T,
        by_row,
        basis.T @ own.complete @ basis,
        basis.T @ spread.view_as(bread) @ basis,
        metric,
        centring,
        known,
    )


def _true_moves(
    own: Curvature, true: Curvature, held: tuple[Term, ...]
) -> tuple[Tensor, Tensor | float]:
    """How each unit's log density under each type truly moves with θ, the `held` terms included.

    With it comes the covariance, over hidden paths, of the estimator's score with that move.
    """
    if own.moments.sample.nodes is None:
        total = true.type_scores.clone() if held else true.type_scores
        for term in held:
            term.add_scores(total)
        return total, 0.0
    nodes, edges = (
        torch.cat(pair, 1) for pair in zip(own.path_scores(), true.path_scores(held), strict=True)
    )
    d = nodes.shape[1] // 2
    sums = PathSums(own.mixture.paths, nodes, edges, [*range(2 * d)])
    return sums.means()[:, d:], sums.covariance(own.mass)[:, :d, d:]


def _by_observation(own: Curvature, basis: Tensor) -> Tensor:
    """One type's outer product. A row's choices, each move and each outcome count apart."""
    sample, slope = own.moments.sample, own.residual_slope[0].flatten(1)
    rows = basis.T @ slope[:, sample.cell].sum(-1)
    weights = 1.0 if sample.weight is None else sample.weight[sample.panel.unit.to(rows.device)]
    total = (rows * weights) @ rows.T
    for term in own.mixture.terms:
        if isinstance(term, DirectTerm):
            total += basis.T @ term.outer(own.mass)[0] @ basis
        elif (scores := term.scores()) is not None:
            total += sample.weighted(part := basis.T @ scores[0]) @ part.T
    return total


class _Centred:
    """Derivatives in the problem's centred coordinates. Levels are left as they are."""

    def __init__(self, problem: Problem) -> None:
        d, mix = len(problem.model.names), problem.centring
        self.sample, self.axes = problem.sample, None if mix is None else mix[:d, :d]
        if mix is not None:
            self.sample = copy.copy(problem.sample)
            self.sample.covariates = problem.sample.covariates @ mix[d:, d:]
            self.sample.distinct_covariates = problem.sample.distinct_covariates @ mix[d:, d:]

    def slopes(self, slopes: Tensor) -> Tensor:
        """Of (types, d, ...)."""
        return slopes if self.axes is None else (self.axes.T @ slopes.flatten(2)).view_as(slopes)

    def moments(self, design: Design) -> DesignProducts:
        return DesignProducts(replace(design, slope=self.slopes(design.slope)), self.sample)

    def first_state(self, term: FirstState) -> FirstState:
        return replace(term, slope=self.slopes(term.slope), support=self.slopes(term.support))


def solved(estimate: Estimate, tol: float) -> ModelSolution:
    """The model's solution at the estimate; in a game, the equilibrium that was estimated."""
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
