"""What a likelihood's derivatives need of a design and the data, whatever the parameters are.

A logit depends only on differences between actions, so slopes are taken against the first action's.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ddc_torch.estimation.m_step.metric import Metric
from ddc_torch.likelihood import Design, DirectTerm, Sample, Term
from ddc_torch.support.workspace import into

_MOST_PRODUCTS = 2**24
_LEAST_SCALE = 0.01


@dataclass(frozen=True)
class DesignProducts:
    """Of one fit, or of a batch."""

    design: Design
    sample: Sample
    centring: Tensor | None = None
    """The problem's: columns that combine a type's coordinates, so that none is nearly another."""
    yardstick: Metric | None = None
    """A `metric` from elsewhere. Fits of one batch share it, so it may depend on none of them."""

    @cached_property
    def contrast(self) -> Tensor:
        """Each further action's slope less the first's, (types or 1, d, actions − 1, sites)."""
        return into(torch.sub, self.design.slope[:, :, 1:], self.design.slope[:, :, :1])

    @cached_property
    def metric(self) -> Metric:
        """Of one type's coordinates."""
        if self.yardstick is not None:
            return self.yardstick
        sample, (_, d, further, _) = self.sample, self.contrast.shape
        weights = (sample.totals.sum(0) / (sample.panel.n_choices * further)).repeat(further)
        covariates = sample.distinct_covariates
        contrast, mix = self.contrast[0].flatten(1), self.centring
        if mix is not None:
            contrast, covariates = mix[:d, :d].T @ contrast, covariates @ mix[d:, d:]
        squares = contrast.square() @ weights
        for term in self.design.terms:
            if isinstance(term, DirectTerm):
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

    def with_terms(self, terms: tuple[Term, ...]) -> "DesignProducts":
        """For a design with the same choices, so that what was computed of them is kept."""
        other = copy.copy(self)
        vars(other)["design"] = replace(self.design, terms=terms)
        return other

    def batch(self, n_fits: int) -> "DesignProducts":
        """For so many fits to one type's design, which stands in for all."""
        for name in ("contrast", "metric", "chosen", "products"):
            getattr(self, name)
        other = copy.copy(self)
        vars(other)["sample"] = self.sample.batch(n_fits)
        return other

    def of_fits(self, fits: Tensor, types: Tensor) -> "DesignProducts":
        """Some of a batch, which have these types."""
        if len(self.design.slope) == 1:
            return self.batch(len(fits))
        own = self.design.of_types(types)
        return DesignProducts(own, self.sample.of_fits(fits), self.centring, self.metric)

    def assuming(self, posterior: Tensor, *paths: Tensor | None) -> "DesignProducts":
        """For a fit that takes hidden paths as known; see `ObservationIndex.assuming`."""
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
        return into(torch.mul, contrast, weights[:, None]) @ contrast.mT
