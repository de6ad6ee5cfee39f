"""The gradient and the Hessian of the pseudo-likelihood that a design defines, by Louis's formula.

    −∂²ℓ/∂ψ∂ψᵀ = complete − missing

Each type has the coordinates ψ = (θ, the logit coefficients of its probability). `complete` is the
expected information if all that is latent were observed, and `missing` is the covariance of the
complete-data score given the data. A batch has a gradient and a Hessian for each fit.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddc_torch.estimation.m_step.design_products import DesignProducts
from ddc_torch.likelihood import Mixture, Term
from ddc_torch.likelihood.latent.mixture import ScoreSums
from ddc_torch.likelihood.observed.units import PanelUnits
from ddc_torch.likelihood.terms.choices import SlopedChoices
from ddc_torch.likelihood.terms.likely_choices import LikelyChoices
from ddc_torch.support import workspace
from ddc_torch.support.workspace import into


@dataclass(frozen=True)
class Curvature:
    """The derivatives in the flattened ψ, given each unit's type `weights`, (types, units)."""

    moments: DesignProducts
    mixture: Mixture
    weights: Tensor
    penalty: tuple[Tensor, Tensor] | None = None
    """The gradient (types, d) and the Hessian (types, d, d) of what is taken off the likelihood."""

    @classmethod
    def of(cls, moments: DesignProducts, mixture: Mixture) -> "Curvature":
        """Return the derivatives of the log-likelihood itself, whose weights are the posterior."""
        return cls(moments, mixture, mixture.posterior)

    @cached_property
    def choices(self) -> SlopedChoices:
        """The term for the choices, with the design's slopes."""
        return self.mixture.choices.sloped(self.moments.slopes)

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """All terms of the likelihood, with the choices first."""
        return (self.choices, *self.mixture.other_terms)

    @cached_property
    def mass(self) -> Tensor:
        """The type `weights` times the units' survey weights."""
        if self._is_posterior:
            return self.mixture.mass
        return self._units.weighted(self.weights)

    @cached_property
    def weighted_terms(self) -> list[tuple[Term, Tensor]]:
        """Each term with the weights of its entries."""
        mass = None if self._is_posterior else self.mass
        return [*zip(self.terms, self.mixture.term_weights(self.terms, mass), strict=True)]

    @cached_property
    def theta_information(self) -> Tensor:
        """Each type's block of `complete` for θ, (types, d, d)."""
        return _total(term.information(weights) for term, weights in self.weighted_terms)

    @cached_property
    def gradient(self) -> Tensor:
        """The gradient of the weighted log-likelihood, less that of the penalty."""
        of_theta = _total(term.gradient(weights) for term, weights in self.weighted_terms)
        if self.penalty is not None:
            of_theta = of_theta - self.penalty[0]
        units = self._units
        if self._one_type:
            return pad(of_theta, (0, self.mixture.logits.shape[1])).view(*units.fits, -1)
        of_logits = units.weighted(self.weights - self.mixture.prior) @ units.covariates
        return torch.cat([of_theta, of_logits], 1).view(*units.fits, -1)

    @cached_property
    def complete(self) -> Tensor:
        """The information if all that is latent were observed."""
        units, blocks = self._units, self.theta_information
        rows, width = self.mixture.logits.shape
        matrix = self.of_theta(blocks if self.penalty is None else blocks + self.penalty[1])
        if not self._one_type:
            covariates = units.grouped(units.distinct_covariates.T.expand(rows, -1, -1))
            counts = units.weight if covariates.shape[-1] > 1 else None
            prior, split = units.grouped(self.mixture.prior), (self.mixture.n_types, -1)
            of_logits = covariance_over_types(covariates, covariates, prior, counts)
            by_type, of_logits = (
                each.unflatten(-1, split).unflatten(-3, split) for each in (matrix, of_logits)
            )
            # Without covariates, one row stands for all units.
            repeats = self.mixture.latent.panel.sample_size if covariates.shape[-1] == 1 else 1
            by_type[..., -width:, :, -width:] = repeats * of_logits
        return matrix

    @cached_property
    def score_sums(self) -> ScoreSums:
        """The moments of each unit's complete-data score in θ, given its type."""
        return self.mixture.score_sums(self.terms)

    @cached_property
    def type_scores(self) -> Tensor:
        """Each unit's score in θ if its type were known, (types, d, units)."""
        return self.score_sums.means()

    @cached_property
    def unit_scores(self) -> Tensor:
        """Each unit's score in the flattened ψ, without its weight: (coordinates, units)."""
        of_logits = (self.weights - self.mixture.prior)[:, None] * self._units.covariates.T
        return torch.cat([self.type_scores * self.weights[:, None], of_logits], 1).flatten(0, 1)

    @cached_property
    def missing(self) -> Tensor:
        """The information that is lost within the types, plus that lost between them."""
        units, within = self._units, self.score_sums.covariance(self.mass)
        if within is not None and (self._one_type or not self._is_posterior):
            return self.of_theta(within)
        covariates = units.covariates.T.expand(len(self.weights), -1, -1)
        scores = units.grouped(workspace.joined([self.type_scores, covariates], 1))
        between = covariance_over_types(scores, scores, units.grouped(self.weights), units.weight)
        return between if within is None else self.of_theta(within) + between

    def of_theta(self, blocks: Tensor) -> Tensor:
        """Place each type's block for θ, (types, d, d), in a matrix for the flattened ψ."""
        width = self.mixture.logits.shape[1]
        return _block_diagonal(self._units.grouped(pad(blocks, (0, width, 0, width))))

    @property
    def _units(self) -> PanelUnits:
        return self.moments.sample.units

    @property
    def _is_posterior(self) -> bool:
        return self.weights is self.mixture.posterior

    @property
    def _one_type(self) -> bool:
        """Whether every unit has the type weight 1, so that the shares have no derivatives."""
        return self.mixture.n_types == 1 and self._is_posterior


class StepCurvature(Curvature):
    """The same gradient and Hessian, but with no score for a unit in a type that it cannot be."""

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        mixture, slope = self.mixture, self.moments.design.slope
        if mixture.n_types == 1:
            return (self.choices, *mixture.other_terms)
        likely = LikelyChoices.if_quicker(mixture.choices, slope, self.mass)
        return (likely or self.choices, *mixture.other_terms)


def _total(parts: Iterable[Tensor | None]) -> Tensor:
    """Add the terms' derivatives. A term that is held fixed has none."""
    first, *rest = (part for part in parts if part is not None)
    return sum(rest, first)


def covariance_over_types(
    left: Tensor, right: Tensor, weights: Tensor, counts: Tensor | None = None
) -> Tensor:
    """Return Σ_units Cov(g, h), for vectors g and h that are zero but in the block of the type.

    The type is m with the probability weights[m], and the blocks are then left[m] and right[m].
    `left` and `right` are ([fits,] types, ·, units). Each unit is taken `counts` times.
    """
    weighted = into(torch.mul, left, weights.unsqueeze(-2))
    mean = (weighted if right is left else right * weights.unsqueeze(-2)).flatten(-3, -2)
    weighted = weighted if counts is None else weighted * counts[..., None, None, :]
    return _block_diagonal(weighted @ right.mT) - weighted.flatten(-3, -2) @ mean.mT


def _block_diagonal(blocks: Tensor) -> Tensor:
    """Return the matrix with each type's block, ([fits,] types, ·, ·), on its diagonal."""
    *fits, n_types, rows, columns = blocks.shape
    if n_types == 1:
        return blocks.squeeze(-3)
    matrix = blocks.new_zeros(*fits, n_types, rows, n_types, columns)
    matrix.diagonal(dim1=-4, dim2=-2).copy_(blocks.movedim(-3, -1))
    return matrix.view(*fits, n_types * rows, -1)
