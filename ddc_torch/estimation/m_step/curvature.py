"""The derivatives of the mixture pseudo-likelihood that a design defines.

Each type has the coordinates ψ = (θ, logit coefficients of its probability). A logit depends only
on differences between actions, so the slopes are taken against the first action's.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddc_torch.estimation.m_step.metric import Metric
from ddc_torch.host import fetched
from ddc_torch.likelihood import Design, Mixture, RowTerm, Sample, Term
from ddc_torch.likelihood.hidden.sums import PathSums

_MOST_PRODUCTS = 2**24
_LEAST_SCALE = 0.01


@dataclass(frozen=True)
class Moments:
    """What the derivatives need of a design and the data, whatever ψ is."""

    design: Design
    sample: Sample
    centring: Tensor | None = None
    """The problem's: columns that combine a type's coordinates, so that none is nearly another."""

    @cached_property
    def contrast(self) -> Tensor:
        """Each further action's slope less the first's, (types or 1, d, actions − 1, sites)."""
        return self.design.slope[:, :, 1:] - self.design.slope[:, :, :1]

    @cached_property
    def metric(self) -> Metric:
        """Of one type's coordinates."""
        sample, (_, d, further, _) = self.sample, self.contrast.shape
        weights = (sample.totals.sum(0) / (sample.n_choices * further)).repeat(further)
        covariates = sample.distinct_covariates
        contrast, mix = self.contrast[0].flatten(1), self.centring
        if mix is not None:
            contrast, covariates = mix[:d, :d].T @ contrast, covariates @ mix[d:, d:]
        squares = contrast.square() @ weights
        for term in self.design.terms:
            if isinstance(term, RowTerm):
                squares = (
                    squares + term.along(None if mix is None else mix[:d, :d]).sizes().square()
                )
        if columns := sample.in_chances:
            # Where such a parameter runs off or moves nothing, its vanishing slope is no yardstick.
            least = _LEAST_SCALE / (1 + self.design.centre[:, columns].abs().amax(0))
            squares[columns] = squares[columns].maximum(least.square())
        scale = torch.cat([squares, covariates.square().mean(0)]).sqrt()
        return Metric(torch.where(scale > 0, scale, 1.0), mix)

    @cached_property
    def chosen(self) -> Tensor:
        """The contrasts of each unit's choices, summed, (types or 1, d, units)."""
        return self.sample.further_counts(self.contrast.flatten(2))

    @cached_property
    def products(self) -> tuple[Tensor, Tensor] | None:
        """The contrasts' pairwise products, and each pair's row in them, unless they are large.

        For a design that many types share, they give every type's second moments in one product.
        """
        contrast = self.contrast[0].flatten(1)
        d = len(contrast)
        if contrast.numel() * (d + 1) // 2 > _MOST_PRODUCTS:
            return None
        rows, columns = torch.triu_indices(d, d, device=contrast.device)
        place = rows.new_zeros(d, d)
        place[rows, columns] = place[columns, rows] = torch.arange(len(rows), device=rows.device)
        return torch.cat([contrast[k] * contrast[k:] for k in range(d)]), place

    def with_terms(self, terms: tuple[Term, ...]) -> "Moments":
        """For a design with the same choices, so that what was computed of them is kept."""
        other = copy.copy(self)
        vars(other)["design"] = replace(self.design, terms=terms)
        return other

    def assuming(self, posterior: Tensor, *paths: Tensor | None) -> "Moments":
        """For a fit that takes hidden paths as known; see `Sites.assuming`."""
        if self.sample.nodes is None:
            return self
        return replace(self, sample=self.sample.assuming(posterior, *paths))

    def first(self, weights: Tensor) -> Tensor:
        """Σ weights · contrast, from (types, actions − 1, sites) to (types, d)."""
        contrast, weights = self.contrast.flatten(2), weights.flatten(1)
        if len(contrast) == 1:
            return weights @ contrast[0].T
        return torch.bmm(weights[:, None], contrast.mT)[:, 0]

    def second(self, weights: Tensor) -> Tensor:
        """Σ weights · contrast · contrastᵀ, (types, d, d)."""
        contrast, weights = self.contrast.flatten(2), weights.flatten(1)
        if len(contrast) < len(weights) and self.products is not None:
            products, place = self.products
            return (weights @ products.T)[:, place]
        return (contrast * weights[:, None]) @ contrast.mT


@dataclass(frozen=True)
class Curvature:
    """Derivatives in the flattened ψ, given the units' type `weights` (types, units).

    With the posterior as weights, minus the Hessian of the log-likelihood is complete − missing.
    """

    moments: Moments
    mixture: Mixture
    weights: Tensor
    penalty: tuple[Tensor, Tensor] | None = None
    """The gradient (types, d) and the Hessian (types, d, d) of what is taken off the likelihood."""

    @staticmethod
    def of(moments: Moments, mixture: Mixture) -> "Curvature":
        """With the posterior as weights."""
        return Curvature(moments, mixture, mixture.posterior)

    def read_with(self, height: Tensor, hidden: bool) -> float:
        """`height`. From a device, the same read brings all that Newton's direction may need."""
        if not height.is_cpu:
            names = ["gradient", "complete", *["missing"] * hidden]
            height, total, *parts = fetched(
                height, self.mixture.total, *(getattr(self, name) for name in names)
            )
            vars(self).update(zip(names, parts, strict=True))
            vars(self.mixture)["loglik"] = float(total)
        return float(height)

    def borrow(self, near: "Curvature") -> None:
        """Take the second derivatives of a point nearby, unless its own are known."""
        for name in ("complete", "missing"):
            vars(self).setdefault(name, getattr(near, name))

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
        return zip(self.mixture.terms, self._shares[1], strict=True)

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
            return sample.totals[None]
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
        if self._one_type:
            return pad(of_theta[0], (0, self.mixture.logits.shape[1]))
        sample = self.moments.sample
        of_logits = sample.weighted(self.weights - self.mixture.prior) @ sample.covariates
        return torch.cat([of_theta, of_logits], 1).flatten()

    @cached_property
    def complete(self) -> Tensor:
        """The information if types were observed."""
        sample, (n_types, width) = self.moments.sample, self.mixture.logits.shape
        blocks = self.theta_information
        blocks = blocks if self.penalty is None else blocks + self.penalty[1]
        matrix = block_diagonal(pad(blocks, (0, width, 0, width)))
        if not self._one_type:
            covariates = sample.distinct_covariates.T.expand(n_types, -1, -1)
            own = sample.weight if covariates.shape[2] > 1 else None
            of_logits = covariance_over_types(covariates, covariates, self.mixture.prior, own)
            by_type = matrix.view(n_types, -1, n_types, len(matrix) // n_types)
            repeats = sample.n_units / covariates.shape[2]
            by_type[:, -width:, :, -width:] = repeats * of_logits.view(n_types, width, n_types, -1)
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
        if any(isinstance(term, RowTerm) and term.axes is not None for term in self.mixture.terms):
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
            parts.append(block_diagonal(pad(spread, (0, width, 0, width))))
        if not parts or (len(self.weights) > 1 and self.weights is self.mixture.posterior):
            covariates = sample.covariates.T.expand(len(self.weights), -1, -1)
            scores = torch.cat([self.type_scores, covariates], 1)
            parts.append(covariance_over_types(scores, scores, self.weights, sample.weight))
        return sum(parts[1:], parts[0])

    @cached_property
    def _one_type(self) -> bool:
        """Whether every unit has weight 1, so that nothing is summed by unit."""
        return len(self.weights) == 1 and self.weights is self.mixture.posterior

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
        contrast, ccp = self.moments.contrast, self._ccp[:, 1:, None]
        mean = ccp[:, 0] * contrast[:, :, 0]
        for action in range(1, contrast.shape[2]):
            mean.addcmul_(ccp[:, action], contrast[:, :, action])
        return mean


def covariance_over_types(
    left: Tensor, right: Tensor, weights: Tensor, counts: Tensor | None = None
) -> Tensor:
    """Σ_units Cov(g, h). With probability weights[m], g and h hold left[m] and right[m] in block m.

    `left` and `right` are (types, ·, units). Each unit is taken `counts` times.
    """
    weighted = left * weights[:, None]
    mean = (weighted if right is left else right * weights[:, None]).flatten(0, 1)
    weighted = weighted if counts is None else weighted * counts
    return block_diagonal(weighted @ right.mT).addmm_(weighted.flatten(0, 1), mean.T, alpha=-1)


def block_diagonal(blocks: Tensor) -> Tensor:
    """One matrix with each type's block on its diagonal."""
    matrix: Tensor = blocks[0] if len(blocks) == 1 else torch.block_diag(*blocks)
    return matrix
