"""The derivatives of the mixture pseudo-likelihood that a design defines.

Each type has the coordinates ψ = (θ, logit coefficients of its probability). A batch of fits has
a gradient and a Hessian for each.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddc_torch.estimation.m_step.moments import DesignProducts
from ddc_torch.likelihood import DirectTerm, Mixture, Term
from ddc_torch.likelihood.latent.path_sums import PathSums
from ddc_torch.process.policy import weigh
from ddc_torch.support import workspace
from ddc_torch.support.workspace import into


@dataclass(frozen=True)
class Curvature:
    """Derivatives in the flattened ψ, given the units' type `weights` (types, units).

    With the posterior as weights, minus the Hessian of the log-likelihood is complete − missing.
    """

    moments: DesignProducts
    mixture: Mixture
    weights: Tensor
    penalty: tuple[Tensor, Tensor] | None = None
    """The gradient (types, d) and the Hessian (types, d, d) of what is taken off the likelihood."""

    @staticmethod
    def of(moments: DesignProducts, mixture: Mixture) -> "Curvature":
        """With the posterior as weights."""
        return Curvature(moments, mixture, mixture.posterior)

    @cached_property
    def residual_slope(self) -> Tensor:
        """∂ log P/∂θ, (types, d, actions, players × sites)."""
        return pad(self.moments.contrast, (0, 0, 1, 0)) - self._mean[:, :, None]

    @cached_property
    def mass(self) -> Tensor:
        """`weights` times the units' own."""
        return self.moments.sample.weighted(self.weights)

    @property
    def weighted_terms(self) -> Iterator[tuple[Term, Tensor]]:
        """Each with the weights of its entries."""
        terms = self.mixture.terms
        return zip(terms, self._shares[1] if terms else (), strict=True)

    @cached_property
    def _shares(self) -> tuple[Tensor, list[Tensor]]:
        return self.mixture.shared_out(self.mass)

    @cached_property
    def cell_weights(self) -> Tensor:
        """Weighted counts, (types, actions, players × sites)."""
        sample = self.moments.sample
        if sample.nodes is not None:
            counts = sample.assumed.cells if sample.assumed else sample.by_cell(self._shares[0])
            return counts.view_as(self._ccp)
        if self._one_type:
            return sample.totals.expand_as(self._ccp)
        return self.moments.sample.counts.adjoint(self.mass).view(self._ccp.shape)

    @cached_property
    def theta_information(self) -> Tensor:
        """Each type's block of `complete`, (types, d, d)."""
        if self._ccp.shape[1] == 2:
            total = self.moments.second(self._expected * self._ccp[:, :1])
        else:
            total = self.moments.second(self._expected)
            total = total - (self._mean * self._visits) @ self._mean.mT
        others = (term.information(weights) for term, weights in self.weighted_terms)
        return sum((part for part in others if part is not None), total)

    @cached_property
    def gradient(self) -> Tensor:
        """Of the weighted log-likelihood."""
        of_theta = self.moments.first(self.cell_weights[:, 1:] - self._expected)
        others = (term.gradient(weights) for term, weights in self.weighted_terms)
        of_theta = sum((part for part in others if part is not None), of_theta)
        if self.penalty is not None:
            of_theta = of_theta - self.penalty[0]
        sample = self.moments.sample
        if self._one_type:
            return pad(of_theta, (0, self.mixture.logits.shape[1])).view(*sample.fits, -1)
        of_logits = sample.weighted(self.weights - self.mixture.prior) @ sample.covariates
        return torch.cat([of_theta, of_logits], 1).view(*sample.fits, -1)

    @cached_property
    def complete(self) -> Tensor:
        """The information if types were observed."""
        sample, n_types = self.moments.sample, self.mixture.n_types
        blocks, (rows, width) = self.theta_information, self.mixture.logits.shape
        blocks = blocks if self.penalty is None else blocks + self.penalty[1]
        matrix = block_diagonal(sample.grouped(pad(blocks, (0, width, 0, width))))
        if not self._one_type:
            covariates = sample.grouped(sample.distinct_covariates.T.expand(rows, -1, -1))
            own = sample.weight if covariates.shape[-1] > 1 else None
            prior, split = sample.grouped(self.mixture.prior), (n_types, -1)
            of_logits = covariance_over_types(covariates, covariates, prior, own)
            by_type, of_logits = (
                each.unflatten(-1, split).unflatten(-3, split) for each in (matrix, of_logits)
            )
            # Without covariates, one row stands for all units.
            repeats = sample.panel.sample_size if covariates.shape[-1] == 1 else 1
            by_type[..., -width:, :, -width:] = repeats * of_logits
        return matrix

    @cached_property
    def type_scores(self) -> Tensor:
        """Each unit's score in θ if its type were known, (types, d, units)."""
        if self.moments.sample.nodes is not None:
            return self._along_paths.means()
        total = self.moments.sample.visits(self._mean).neg_().add_(self.moments.chosen)
        for term in self.mixture.terms:
            term.add_scores(total)
        return total

    def path_scores(self, further: Sequence[Term] = ()) -> tuple[Tensor, Tensor]:
        """With hidden states: the nodes' (types, d, values, rows), and the chain's items'."""
        total = self.moments.sample.by_node(self.residual_slope.flatten(2))
        for term in (*self.mixture.terms, *further):
            if term.on_edges:
                edges = term.scores()
            elif not term.comes_first:
                term.add_scores(total.flatten(2))
            elif (first := term.scores()) is not None:
                first = first.unflatten(2, (total.shape[2], -1))
                total[..., : first.shape[3]] += first
        assert edges is not None
        return total, edges

    @cached_property
    def _along_paths(self) -> PathSums:
        (nodes, edges), columns = self.path_scores(), self.moments.sample.chain.columns
        if any(
            isinstance(term, DirectTerm) and term.axes is not None for term in self.mixture.terms
        ):
            columns = [*range(edges.shape[1])]
        return PathSums(self.mixture.paths, nodes, edges, columns)

    @cached_property
    def unit_scores(self) -> Tensor:
        """Each unit's score in the flattened ψ, without its weight; (·, units)."""
        covariates = self.moments.sample.covariates.T
        of_logits = (self.weights - self.mixture.prior)[:, None] * covariates
        return torch.cat([self.type_scores * self.weights[:, None], of_logits], 1).flatten(0, 1)

    @cached_property
    def missing(self) -> Tensor:
        """The information lost because types and hidden states are not observed."""
        sample, parts = self.moments.sample, []
        if sample.nodes is not None:
            width = sample.covariates.shape[1]
            spread = self._along_paths.covariance(self.mass)
            parts.append(block_diagonal(sample.grouped(pad(spread, (0, width, 0, width)))))
        if not parts or (self.mixture.n_types > 1 and self.weights is self.mixture.posterior):
            covariates = sample.covariates.T.expand(len(self.weights), -1, -1)
            scores = sample.grouped(workspace.joined([self.type_scores, covariates], 1))
            weights = sample.grouped(self.weights)
            parts.append(covariance_over_types(scores, scores, weights, sample.weight))
        return sum(parts[1:], parts[0])

    @cached_property
    def _one_type(self) -> bool:
        """Whether every unit has weight 1, so that nothing is summed by unit."""
        return self.mixture.n_types == 1 and self.weights is self.mixture.posterior

    @cached_property
    def _ccp(self) -> Tensor:
        return self.mixture.log_ccp.exp()

    @cached_property
    def _visits(self) -> Tensor:
        return self.cell_weights.sum(1, keepdim=True)

    @cached_property
    def _expected(self) -> Tensor:
        """The counts that P predicts for the further actions."""
        return self._visits * self._ccp[:, 1:]

    @cached_property
    def _mean(self) -> Tensor:
        """The expected contrast, (types, d, players × sites)."""
        contrast = self.moments.contrast.unsqueeze(-2)
        return weigh(self._ccp[:, None, 1:, None], contrast).squeeze(-2)


def covariance_over_types(
    left: Tensor, right: Tensor, weights: Tensor, counts: Tensor | None = None
) -> Tensor:
    """Σ_units Cov(g, h). With probability weights[m], g and h hold left[m] and right[m] in block m.

    `left` and `right` are ([fits,] types, ·, units). Each unit is taken `counts` times.
    """
    weighted = into(torch.mul, left, weights.unsqueeze(-2))
    mean = (weighted if right is left else right * weights.unsqueeze(-2)).flatten(-3, -2)
    weighted = weighted if counts is None else weighted * counts[..., None, None, :]
    return block_diagonal(weighted @ right.mT) - weighted.flatten(-3, -2) @ mean.mT


def block_diagonal(blocks: Tensor) -> Tensor:
    """From ([fits,] types, ·, ·) to a matrix with each type's block on its diagonal."""
    *fits, n_types, rows, columns = blocks.shape
    if n_types == 1:
        return blocks.squeeze(-3)
    matrix = blocks.new_zeros(*fits, n_types, rows, n_types, columns)
    matrix.diagonal(dim1=-4, dim2=-2).copy_(blocks.movedim(-3, -1))
    return matrix.view(*fits, n_types * rows, -1)
