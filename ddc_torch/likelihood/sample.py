"""A panel prepared for one model's likelihood, and the builder of that likelihood at some θ."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

from torch import Tensor

from ddc_torch.likelihood.latent.fixed_posterior import FixedPosterior
from ddc_torch.likelihood.latent.hidden_paths import HiddenPaths
from ddc_torch.likelihood.latent.mixture import Latent, Mixture
from ddc_torch.likelihood.latent.net_changes import NetChanges
from ddc_torch.likelihood.lattice.choosing import lattice_for
from ddc_torch.likelihood.lattice.sums import Lattice
from ddc_torch.likelihood.observed.markets import MarketPeriods
from ddc_torch.likelihood.observed.mismatches import renumbered, require_fitting
from ddc_torch.likelihood.observed.observations import LikelihoodModel, Observations
from ddc_torch.likelihood.observed.reported import as_reported
from ddc_torch.likelihood.observed.seen_choices import SeenChoices
from ddc_torch.likelihood.observed.sites import ObservationIndex
from ddc_torch.likelihood.observed.units import PanelUnits
from ddc_torch.likelihood.shares import covariate_matrix
from ddc_torch.likelihood.terms.base import Term
from ddc_torch.likelihood.terms.choices import ChoiceTerm
from ddc_torch.likelihood.terms.continuous_first_state import ContinuousFirstStates
from ddc_torch.likelihood.terms.continuous_moves import continuous_sources
from ddc_torch.likelihood.terms.direct import DirectTerm, KnownDensity, Source
from ddc_torch.likelihood.terms.family_choices import FamilyChoices
from ddc_torch.likelihood.terms.first_state import FirstStates
from ddc_torch.likelihood.terms.outcomes import outcome_sources
from ddc_torch.likelihood.terms.transitions import move_sources
from ddc_torch.parts.argument_checks import require_float64
from ddc_torch.shocks import LOGIT, Shocks
from ddc_torch.shocks.family import Family
from ddc_torch.support.device_transfers import sent
from ddc_torch.support.torch_modes import outside_transforms


class Sample:
    """All that does not depend on θ. Building it checks the panel against the model.

    `sites` reads the grid at the observations, `choices` counts what was chosen there, `units`
    weighs the units, `latent` says what the likelihood sums over, and `first` reads a long run at
    the first states.
    """

    def __init__(
        self,
        model: LikelihoodModel,
        panel: Observations,
        once: bool = False,
        initial_state: str = "conditional",
        lattice: Lattice | None = None,
    ) -> None:
        """A sample that is read just `once` skips the work that pays only when it is repeated.

        The `initial_state` matters only where a unit's first row does not show its whole state.
        """
        require_float64(model.origin)
        with outside_transforms():
            require_fitting(model, panel := renumbered(panel, model))
            panel = as_reported(panel, model)
        self._model, self.panel, self.shocks = model, panel, model.shocks
        lattice = lattice or lattice_for(model, panel, initial_state)
        self.latent = lattice or _latent(model, panel)
        self.sites = ObservationIndex(model, self.latent.rows, once)
        self.choices = self.latent.choice_counts(self.sites)
        self.seen: SeenChoices | None = None
        """The chosen cells, if the shocks are a family with parameters."""
        if isinstance(self.shocks, Family):
            with outside_transforms():
                self.seen = SeenChoices(model, self.latent.rows, self.choices)
        reader = FirstStates if model.cloud is None else ContinuousFirstStates
        self.first = reader(model, panel, self.latent.first_states())
        self.first_states = self.first.states
        """Each unit's first state; with hidden states, one for each hidden value."""
        covariates, weight = covariate_matrix(model, panel), panel.full_weight
        self.units = PanelUnits(
            covariates,
            covariates if model.type_covariates else covariates[:1],
            None if weight is None else sent(weight / panel.mean_weight, model.origin.device),
        )

    @property
    def hidden(self) -> HiddenPaths | None:
        """The layout and the law of the hidden state variables, if the model has any."""
        return self.latent if isinstance(self.latent, HiddenPaths) else None

    @property
    def lattice(self) -> Lattice | None:
        """The graph of the ways to complete the panel, if the likelihood sums over one."""
        return self.latent if isinstance(self.latent, Lattice) else None

    @property
    def has_paths(self) -> bool:
        """Whether the likelihood takes a forward pass, which makes its Hessian dear."""
        return isinstance(self.latent, HiddenPaths | Lattice)

    @property
    def n_nodes(self) -> int:
        """The size of that forward pass, or 0."""
        return self.lattice.size if self.lattice else len(self.choices.cell) * self.has_paths

    @cached_property
    def sources(self) -> list[Source]:
        """The sources of the terms that read θ directly: transitions and outcomes."""
        with outside_transforms():
            rows = self.latent.rows
            seen = () if self.latent.has_moves else (move_sources, continuous_sources)
            moves = [source for sources in seen for source in sources(self._model, rows)]
            moves += [] if self.panel.firm is None else [_orders(self._model, rows)]
            latent = self.latent.sources()
        return [*moves, *outcome_sources(self._model, self.latent.rows), *latent]

    @cached_property
    def has_direct_parameters(self) -> bool:
        """Whether θ moves any of the `sources`. It does not move a known hidden chain."""
        return any(source.columns for source in self.sources)

    @cached_property
    def probability_columns(self) -> list[int]:
        """The columns of θ that move β, a transition, or a discrete outcome's probabilities."""
        read = (k for source in self.sources if source.is_probability for k in source.columns)
        return sorted({*self._model.motion_columns, *read})

    @property
    def unseen_event_columns(self) -> list[int]:
        """The columns of θ that are themselves probabilities of events that a lattice sums over."""
        if self.lattice is None:
            return []
        rules = self._model.constraints
        shares = {name for name, (low, high) in rules.ranges.items() if low >= 0 and high <= 1}
        read = {k for source in self.sources if source.is_probability for k in source.columns}
        return sorted(k for k in read if k in rules.in_simplexes or rules.names[k] in shares)

    def choice_term(self, values: Tensor, theta: Tensor | None) -> ChoiceTerm:
        """Return the term for the choices at these values. Shocks that vary need their θ."""
        if self.seen is None:
            return ChoiceTerm(values, self.shocks, self.choices)
        assert theta is not None
        return FamilyChoices(values, self.seen, self.choices, theta)

    def direct_terms(self, theta: Tensor, checked: bool = False) -> tuple[DirectTerm, ...]:
        """Return the terms of `sources` at θ. If `checked`, one that is no number raises."""
        terms = tuple(source.term(theta) for source in self.sources)
        for term in terms if checked else ():
            term.source.require_defined(theta, term.density.log)
        return terms

    def with_posterior(
        self, posterior: Tensor, smoothed: Tensor | None = None, edges: Tensor | None = None
    ) -> Self:
        """Take the types and hidden paths as known, if there are such paths; see `FixedPosterior`.

        Without `smoothed`, all hidden values that allow a row's choice count alike.
        """
        if self.lattice is not None:
            return self._on_lattice(self.lattice.holding_laws())
        if self.hidden is None:
            return self
        other, shape = copy.copy(self), (len(posterior), self.hidden.nodes.size, self.panel.n_rows)
        smoothed = posterior.new_ones(shape) if smoothed is None else smoothed.expand(shape)
        if (allowed := self.sites.allowed) is not None:
            possible = allowed.flatten()[self.choices.cell].all(1)
            smoothed = (smoothed + 1e-12) * possible.view(shape[1:])
        smoothed = smoothed / smoothed.sum(1, keepdim=True).clamp_min(1e-300)
        mass = self.units.weighted(posterior)
        other.latent = FixedPosterior(self.hidden, posterior, smoothed, edges, mass)
        return other

    def for_twin(self) -> Self:
        """Return the sample as a cheaper twin of the model reads it."""
        if self.seen is None:
            return self
        other, seen = copy.copy(self), copy.copy(self.seen)
        seen.family, seen.anchor = seen.family.for_twin(), None
        other.seen, other.sources = seen, self.sources
        return other

    def sketched(self) -> Self:
        """Return the sample with a cheaper sum over its gaps, which serves a search; or itself."""
        return self if self.lattice is None else self._on_lattice(self.lattice.sketched())

    def _on_lattice(self, lattice: Lattice) -> Self:
        if lattice is self.latent:
            return self
        other = copy.copy(self)
        other.latent, other.sources = lattice, self.sources
        return other

    def without_shocks(self) -> Self:
        """Return the sample with the plain logit's choices, which no parameter of θ moves."""
        other = copy.copy(self)
        other.shocks, other.seen, other.sources = LOGIT, None, self.sources
        return other

    def with_shocks_of(self, model: LikelihoodModel) -> Self:
        """Return the sample as a model reads it whose shocks are integrated in another way."""
        if self.seen is None or not isinstance(family := model.shocks, Family):
            return self
        other, seen = copy.copy(self), copy.copy(self.seen)
        seen.family = family.at_data(len(seen.cell))
        seen.inputs = replace(seen.inputs, family=family)
        other.shocks, other.seen = family, seen
        return other

    def batch(self, n_fits: int) -> Self:
        """Return the sample for so many fits to the same data."""
        return self.with_units(replace(self.units, fits=(n_fits,)))

    def reweighted(self, weight: Tensor, totals: Tensor | None = None) -> Self:
        """Return the sample under other weights, ([fits,] units), that sum to the sample size."""
        other = self.with_units(replace(self.units, weight=weight, fits=tuple(weight.shape[:-1])))
        other.choices = self.choices.reweighted(weight, totals)
        return other

    def of_fits(self, fits: Tensor) -> Self:
        """Return the sample for some of the fits in a batch."""
        if self.units.weight is None or self.units.weight.ndim == 1:
            return self.batch(len(fits))
        return self.reweighted(self.units.weight[fits], self.choices.totals[fits])

    def with_units(self, units: PanelUnits) -> Self:
        """Return a copy with other `units`, which shares all else and builds nothing again."""
        other = copy.copy(self)
        other.units, other.sources = units, self.sources
        return other


def _latent(model: LikelihoodModel, panel: Observations) -> Latent:
    if panel.net_only is not None and bool(panel.net_only.any()):
        return NetChanges(model, panel)
    return HiddenPaths(model, panel) if model.space.hidden else Latent(panel)


def _orders(model: LikelihoodModel, rows: Observations) -> Source:
    """Return the multinomial coefficients, which make the likelihood that of the firms' counts."""
    periods = MarketPeriods(model, rows)
    return KnownDensity(rows, periods.first_rows, periods.log_orders(), model.origin.device)


def build_likelihood(
    sample: Sample,
    values: Tensor,
    logits: Tensor,
    terms: Sequence[Term] = (),
    *,
    theta: Tensor | None = None,
    ergodic: Tensor | None = None,
    checked: bool = False,
    shocks: Shocks | None = None,
    shocks_at: Tensor | None = None,
) -> Mixture:
    """Assemble the likelihood from choice `values` at the sites, type `logits` and other `terms`.

    With each type's `ergodic` distribution, the first state joins it. With `theta`, the transitions
    and outcomes join it, and if `checked`, one that is no number raises. The `shocks` are the
    model's by default, at `theta` or else at `shocks_at`. To give log P, or the index of an
    auxiliary logit, pass `LOGIT`.
    """
    if shocks is None:
        choices = sample.choice_term(values, shocks_at if theta is None else theta)
    else:
        choices = ChoiceTerm(values, shocks, sample.choices)
    first = () if ergodic is None else (Term(sample.first.log_density(ergodic)),)
    direct = () if theta is None else sample.direct_terms(theta, checked)
    latent, other_terms = sample.latent, (*first, *terms, *direct)
    return latent.mixture_class(latent, sample.units, choices, logits, other_terms)
