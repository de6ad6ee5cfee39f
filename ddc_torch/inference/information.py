"""The matrices behind every covariance, in the estimator's coordinates φ.

They are computed from a result's fields alone, so a loaded result gives the very same numbers.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ddc_torch.equations.solve import ModelSolution, solve
from ddc_torch.errors import SolverError
from ddc_torch.estimation.estimate import Estimate
from ddc_torch.estimation.m_step import Curvature, Moments
from ddc_torch.estimation.m_step.curvature import block_diagonal, covariance_over_types
from ddc_torch.estimation.problem import Problem
from ddc_torch.inference.parameters import Parameters
from ddc_torch.inference.sensitivity import Sensitivity
from ddc_torch.likelihood import Design, Mixture, first_state_terms, join_types


@dataclass(frozen=True)
class Information:
    """Sums over the sample, each (free, free)."""

    bread: Tensor
    """Ω + S: minus the total derivative of the score, with a row for each score."""
    omega: Tensor
    """Minus the Hessian of the pseudo-likelihood."""
    by_unit: Tensor
    """The outer product of the units' scores."""
    by_observation: Tensor
    """That of the rows' scores for one type, and `by_unit` for a mixture."""
    complete: Tensor
    """The information if types were observed."""
    spread: Tensor
    """The design's variation over actions, however unlikely they are."""
    scale: Tensor
    """By how much each coordinate moves a typical choice value or logit, (free,)."""


@torch.inference_mode(False)
@torch.no_grad()
def information(estimate: Estimate) -> Information:
    """Differentiate the score at the estimate."""
    problem = Problem(estimate.model, estimate.panel, estimate.initial_state)
    layout, sample, theta = Parameters(estimate), problem.sample, estimate.theta
    n_types, d = theta.shape
    # An estimate is no more accurate than its own tolerance.
    tol = min(1e-4, max(0.1 * estimate.method.tol, 1e-10))
    values, chunks = solved(estimate, 0.01 * tol).grid_values, problem.chunks(n_types)
    groups = [
        Sensitivity(problem.model, sample, estimate.method, theta[types], values[types], tol)
        for types in chunks
    ]
    is_likelihood, first_state = groups[0].is_likelihood, problem.stationary and n_types > 1
    design = Design.join([group.design for group in groups])
    ergodic = join_types([group.ergodic for group in groups]) if first_state else None
    mixture = Mixture(sample, design.level, layout.logits, first_state_terms(sample, ergodic))
    own = true = Curvature.of(Moments(design, sample), mixture)
    if not is_likelihood:
        true = Curvature.of(Moments(Design.join([g.true_design for g in groups]), sample), mixture)

    expected = own.cell_weights.sum(1, keepdim=True) * mixture.log_ccp.exp()
    residual = own.cell_weights - expected
    # Each group is dropped once used, with all that it keeps on the grid.
    parts = [groups.pop(0).derivatives(residual[types], first_state) for types in chunks]
    bending = join_types([part[0] for part in parts])
    shifts = [part[1] for part in parts if part[1] is not None]
    moves = true.type_scores + join_types(shifts) if shifts else true.type_scores

    slope, true_slope = own.residual_slope.flatten(2), true.residual_slope.flatten(2)
    width = sample.covariates.shape[1]
    covariates = sample.covariates.T.expand(n_types, -1, -1)

    def of_theta(blocks: Tensor) -> Tensor:
        return block_diagonal(torch.nn.functional.pad(blocks, (0, width, 0, width)))

    scores, moves = (torch.cat([part, covariates], 1) for part in (own.type_scores, moves))
    missing = covariance_over_types(scores, moves, mixture.posterior)
    response = (slope * expected.flatten(1)[:, None]) @ (true_slope - slope).mT
    bread = own.complete + of_theta(response - bending) - missing
    omega = own.complete - own.missing
    if is_likelihood:
        # The values' own curvature has mean zero. With it, Ω is the likelihood's Hessian, and so
        # the same for every equation that gives this estimate.
        omega -= of_theta(bending + bending.mT) / 2

    scores = scores * mixture.posterior[:, None]
    scores[:, d:] -= covariates * mixture.prior[:, None]
    basis = layout.basis
    by_unit = by_row = basis.T @ scores.flatten(0, 1)
    if n_types == 1:
        by_row = basis[:d].T @ sum(slope[0][:, cells] for cells in sample.cell.T)
    available = slope if sample.allowed is None else slope * sample.allowed.flatten()
    spread = of_theta(available @ available.mT).view(n_types, d + width, n_types, d + width)
    for kind in range(n_types):
        spread[kind, d:, kind, d:] = sample.covariates.T @ sample.covariates
    return Information(
        basis.T @ bread @ basis,
        basis.T @ omega @ basis,
        by_unit @ by_unit.T,
        by_row @ by_row.T,
        basis.T @ own.complete @ basis,
        basis.T @ spread.view_as(bread) @ basis,
        own.moments.scale.repeat(n_types) @ basis / basis.sum(0),
    )


def solved(estimate: Estimate, tol: float) -> ModelSolution:
    """The model's solution at the estimate; in a game, the equilibrium that was estimated."""
    solution = solve(estimate.model, start=estimate.equilibrium, tol=max(tol, 1e-12))
    if estimate.converged and estimate.equilibrium is not None:
        gap = float((solution.ccp - estimate.equilibrium).abs().max())
        if gap > max(0.01, 100 * estimate.method.tol):
            raise SolverError(
                f"The nearest equilibrium's probabilities are {gap:.2g} away from the estimated "
                "ones. Estimate again with a smaller tol."
            )
    return solution
