"""What an M-step keeps of a design and the data, whatever the parameters are."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ddc_torch.estimation.m_step.metric import Metric
from ddc_torch.likelihood import Design, DirectTerm, Sample, Term
from ddc_torch.likelihood.terms.choices import ChoiceSlopes
from ddc_torch.support.workspace import into

_LEAST_SCALE, _LARGEST_SCALE = 0.01, 10.0


@dataclass(frozen=True)
class DesignProducts:
    """A design with its sample, for one fit or for a batch."""

    design: Design
    sample: Sample
    centring: Tensor | None = None
    """Columns that combine a type's coordinates, so that none is nearly collinear with another."""
    shared_metric: Metric | None = None
    """A `metric` from elsewhere. Fits of one batch share it, so it may depend on none of them."""

    @cached_property
    def slopes(self) -> ChoiceSlopes:
        """The slopes of the choice values, with their sums over the data."""
        return ChoiceSlopes(self.design.slope, self.sample.choices)

    @cached_property
    def metric(self) -> Metric:
        """How much each of one type's coordinates moves a typical observation's log density."""
        if self.shared_metric is not None:
            return self.shared_metric
        sample, slope = self.sample, self.design.slope
        first = self.slopes if len(slope) == 1 else ChoiceSlopes(slope[:1], sample.choices)
        _, d, n_later, _ = first.contrast.shape
        # A choice value counts in units of the shocks, or wide ones would pass for flat.
        centre = self.design.centre[:1]
        choices = sample.choice_term(self.design.level[:1], centre)
        size = choices.shocks.typical_size(1 + n_later)
        weights = sample.choices.totals.sum(0) / (sample.panel.n_choices * n_later * size**2)
        covariates = sample.units.distinct_covariates
        contrast, mix = first.contrast[0].flatten(1), self.centring
        if mix is not None:
            contrast, covariates = mix[:d, :d].T @ contrast, covariates @ mix[d:, d:]
        squares = into(torch.square, contrast) @ weights.repeat(n_later)
        if sample.seen is not None and sample.seen.inputs.columns:
            slopes = sample.seen.input_sizes(centre)
            squares = squares + (slopes if mix is None else mix[:d, :d].T @ slopes).square().sum(1)
        for term in self.design.terms:
            if isinstance(term, DirectTerm):
                sizes = term.along(None if mix is None else mix[:d, :d]).sizes()
                squares = squares + sizes.square()
        if columns := sample.probability_columns:
            # Where such a parameter runs off or moves nothing, its vanishing slope is no yardstick.
            least = _LEAST_SCALE / (1 + self.design.centre[:, columns].abs().amax(0))
            squares[columns] = squares[columns].maximum(least.square())
        if columns := sample.unseen_event_columns:
            # A lattice also lists events that are all but impossible. Their slopes of 1 / p would
            # make every step from a bound too short to leave it.
            squares[columns] = squares[columns].clamp_max(_LARGEST_SCALE**2)
        scale = torch.cat([squares, covariates.square().mean(0)]).sqrt()
        return Metric(torch.where(scale > 0, scale, 1.0), mix)

    def with_terms(self, terms: tuple[Term, ...]) -> "DesignProducts":
        """Replace the design's other terms, and keep what was computed of its choices."""
        other = copy.copy(self)
        vars(other)["design"] = replace(self.design, terms=terms)
        return other

    def batch(self, n_fits: int) -> "DesignProducts":
        """Return the products for so many fits to one type's design, which stands in for all."""
        other, sample = copy.copy(self), self.sample.batch(n_fits)
        vars(other).update(sample=sample, slopes=self.slopes, metric=self.metric)
        return other

    def of_fits(self, fits: Tensor, types: Tensor) -> "DesignProducts":
        """Return the products for some fits of a batch, which have these types."""
        if len(self.design.slope) == 1:
            return self.batch(len(fits))
        design = self.design.of_types(types)
        return DesignProducts(design, self.sample.of_fits(fits), self.centring, self.metric)

    def with_posterior(self, posterior: Tensor, *paths: Tensor | None) -> "DesignProducts":
        """Take the types and hidden paths as known; see `Sample.with_posterior`."""
        sample = self.sample.with_posterior(posterior, *paths)
        return self if sample is self.sample else replace(self, sample=sample)
