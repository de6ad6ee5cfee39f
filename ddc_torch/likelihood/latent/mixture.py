"""The one likelihood: a sum over what is not observed, in the simplest case each unit's type.

    L_i = Σ_m π_im Π_k f_ikm

π_im is the prior probability that unit i is of type m, and f_ikm the density of its term k under
that type. `model(panel)`, the E-step, the starts, prediction and the standard errors all read it.
To sum over anything more, subclass both `Latent` and `Mixture`, as `hidden_paths.py` does.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_torch.likelihood.latent.forward_backward import Paths
from ddc_torch.likelihood.observed.counts import ChoiceCounts
from ddc_torch.likelihood.observed.markets import period_begins
from ddc_torch.likelihood.observed.observations import Observations
from ddc_torch.likelihood.observed.sites import ObservationIndex
from ddc_torch.likelihood.observed.units import PanelUnits
from ddc_torch.likelihood.shares import log_shares
from ddc_torch.likelihood.terms.base import Term
from ddc_torch.likelihood.terms.choices import ChoiceTerm, SlopedChoices
from ddc_torch.likelihood.terms.direct import DirectTerm, Source
from ddc_torch.support.torch_modes import in_any_transform


@dataclass(frozen=True)
class ScoreSums:
    """The moments of each unit's complete-data score, given its type and its data."""

    summands: Tensor
    """With nothing else latent these are the scores themselves, (types, d, units)."""

    def means(self) -> Tensor:
        """Return each unit's mean score, (types, d, units)."""
        return self.summands

    def covariance(self, mass: Tensor) -> Tensor | None:
        """Return the covariances summed with the units' `mass`, (types, d, d), unless zero."""
        return None


class RowWeights(NamedTuple):
    """Log weights of the type and hidden value in each row, (types, values or 1, panel's rows)."""

    prior: Tensor
    """Those before any data are seen. A hidden value has its first probability."""
    earlier: Tensor
    """Those given all that came before the row's choice. They are not normalised."""
    posterior: Tensor


@dataclass(frozen=True)
class Mixture:
    """The likelihood at one value of the parameters, with the posterior that follows from it."""

    latent: "Latent"
    units: PanelUnits
    choices: ChoiceTerm
    logits: Tensor
    """The coefficients of the types' probabilities, (types, 1 + covariates)."""
    other_terms: tuple[Term, ...]

    @property
    def terms(self) -> tuple[Term, ...]:
        """All terms, with the choices first."""
        return (self.choices, *self.other_terms)

    @property
    def log_ccp(self) -> Tensor:
        """The log conditional choice probabilities, (types, actions, players × sites)."""
        return self.choices.log_ccp

    @property
    def n_types(self) -> int:
        """The number of types in one fit."""
        return self.logits.shape[0] // math.prod(self.units.fits)

    @cached_property
    def log_prior(self) -> Tensor:
        """The log probabilities of the types before any data are seen, (types, units)."""
        shares = log_shares(self.units.distinct_covariates, self.units.grouped(self.logits))
        return self.units.ungrouped(shares).expand(-1, self.latent.panel.n_units)

    @cached_property
    def prior(self) -> Tensor:
        """The types' prior probabilities, in one column if they are the same for all units."""
        return self.log_prior[:, : len(self.units.distinct_covariates)].exp()

    @property
    def pi(self) -> Tensor:
        """The types' shares in the sample."""
        if self.prior.shape[1] == 1:
            return self.prior[:, 0]
        return self.units.weighted(self.prior).sum(1) / self.latent.panel.sample_size

    @property
    def log_before_choices(self) -> Tensor:
        """The log probability of a unit's type and of what is known before its first choice."""
        return sum((term.log_density for term in self.terms if term.comes_first), self.log_prior)

    @cached_property
    def log_joint(self) -> Tensor:
        """The log probability of a unit's type and its data, (types, units)."""
        # In logs, because a product over a long panel underflows. The largest term is added last.
        return sum((term.by_unit() for term in (*self.other_terms, self.choices)), self.log_prior)

    @cached_property
    def posterior(self) -> Tensor:
        """The probabilities of the types given each unit's data, (types, units)."""
        if self.n_types == 1:
            return self.logits.new_ones(len(self.logits), self.latent.panel.n_units)
        return self.units.ungrouped(torch.softmax(self.units.grouped(self.log_joint), -2))

    @cached_property
    def mass(self) -> Tensor:
        """The posterior times the units' weights."""
        return self.units.weighted(self.posterior)

    @property
    def paths(self) -> Paths:
        """The probabilities of the hidden values, for a model that has hidden states."""
        raise AttributeError("A model without hidden states has no paths.")

    @cached_property
    def unit_loglik(self) -> Tensor:
        """Each unit's log-likelihood, ([fits,] units)."""
        grouped = self.units.grouped
        if torch.is_grad_enabled() or in_any_transform():
            return torch.logsumexp(grouped(self.log_joint), -2)
        # Quicker, as the E-step needs the posterior anyway; but its derivative fails at ties.
        return grouped(self.log_joint).amax(-2) - grouped(self.posterior).amax(-2).log()

    @cached_property
    def total(self) -> Tensor:
        """The log-likelihood with weights of mean 1; in a batch, each fit's."""
        units = self.units
        if self._by_unit:
            return units.weighted(self.unit_loglik).sum(-1)
        choices = units.summed(self.choices.counts.totals * self.choices.log_density)
        return sum((units.summed(units.weighted(t.log_density)) for t in self.other_terms), choices)

    @cached_property
    def loglik(self) -> float:
        """The same, read from the device."""
        return float(self.total)

    def expected_total(self, type_weights: Tensor) -> Tensor:
        """Return what one EM step maximises, given these probabilities of the types."""
        return self.units.summed(self.units.weighted(type_weights) * self.log_joint)

    def term_weights(self, terms: Sequence[Term], mass: Tensor | None = None) -> list[Tensor]:
        """Return the weights of each term's entries, from the units' `mass` in each type."""
        if mass is None and not self._by_unit:
            return [
                t.counts.totals.expand_as(t.values) if isinstance(t, ChoiceTerm) else self.mass
                for t in terms
            ]
        return [term.entry_weights(self.mass if mass is None else mass) for term in terms]

    def score_sums(self, terms: Sequence[Term]) -> ScoreSums:
        """Return the moments of the score of these terms, of which the choices are first."""
        total = terms[0].scores()
        assert total is not None
        for term in terms[1:]:
            term.add_scores(total)
        return ScoreSums(total)

    def cross_scores(
        self, terms: Sequence[Term], others: Sequence[Term]
    ) -> tuple[Tensor, Tensor | float]:
        """Return the mean scores of `others`, and their summed covariance with those of `terms`."""
        return self.score_sums(others).means(), 0.0

    def observation_scores(self, choices: SlopedChoices) -> Tensor:
        """Return one type's scores of the choices, with a column for each row: (d, rows)."""
        return choices.counts.by_row(choices.log_ccp_slopes[0].flatten(1))

    def taken(self) -> np.ndarray:
        """Return the actions taken, or their expectation, (rows, players × actions)."""
        action = self.latent.panel.action.numpy()
        return np.eye(self.choices.values.shape[1])[action].reshape(len(action), -1)

    def checked(self) -> Self:
        """Return it, unless no latent values can give some unit's data. Every type can give any."""
        return self

    def of_types(self, types: list[int]) -> Self:
        """Return the likelihood with only these types."""
        # Other terms may have one linearisation for all types, so only their levels are kept.
        terms = tuple(
            term.of_types(types) if isinstance(term, DirectTerm) else Term(term.log_density[types])
            for term in self.other_terms
        )
        choices = self.choices.of_types(types)
        return replace(self, choices=choices, logits=self.logits[types], other_terms=terms)

    def with_terms(self, terms: Sequence[Term]) -> Self:
        """Return the likelihood of the same choices with these other terms."""
        return replace(self, other_terms=tuple(terms))

    def summed_over(self, latent: "Latent") -> "Mixture":
        """Return the likelihood of the same terms, but with another sum over the same rows."""
        return latent.mixture_class(latent, self.units, self.choices, self.logits, self.other_terms)

    def weighted_direct_terms(self) -> list[tuple[DirectTerm, Tensor]]:
        """Return the terms that read θ directly, each with its entries' posterior probabilities."""
        terms = [term for term in self.other_terms if isinstance(term, DirectTerm)]
        return [*zip(terms, self.term_weights(terms, self.posterior), strict=True)]

    @cached_property
    def collapsed(self) -> dict[int, str]:
        """The types that have a spike in place of a density, each with a description."""
        spikes: dict[int, str] = {}
        if any(isinstance(t, DirectTerm) and not t.source.is_probability for t in self.other_terms):
            for term, weights in self.weighted_direct_terms():
                spikes |= term.source.collapsed(term.theta, term.density.log, weights)
        return spikes

    def row_weights(self) -> RowWeights:
        """Return what is known of the latent variables in each row, from more or less data."""
        unit = self.latent.panel.unit.to(self.logits.device)
        earlier = self.log_before_choices[:, unit] + self._sum_of_earlier(self._by_row())
        prior, posterior = self.log_prior[:, None, unit], self.log_joint.log_softmax(0)
        return RowWeights(prior, earlier[:, None], posterior[:, None, unit])

    @property
    def _by_unit(self) -> bool:
        """Whether the units must be told apart. With one type, their totals are enough."""
        return self.latent.loses_information(self.n_types == 1)

    def _by_row(self) -> Tensor:
        first, *rest = (rows for term in self.terms if (rows := term.by_row()) is not None)
        return sum(rest, first)

    def _sum_of_earlier(self, rows: Tensor) -> Tensor:
        """Return for each row of (types, rows) the sum over its unit's earlier periods."""
        panel = self.latent.panel
        running = pd.DataFrame(rows.T.cpu().numpy()).groupby(panel.unit.numpy()).cumsum()
        earlier = np.roll(running.to_numpy(), 1, axis=0)
        earlier[panel.first_rows.numpy()] = 0
        return self._as_periods_begin(torch.from_numpy(earlier).T.to(rows))

    def _as_periods_begin(self, rows: Tensor) -> Tensor:
        """Give all firms of a period the entry of (..., rows) that its first firm has."""
        if self.latent.panel.firm is None:
            return rows
        begins = period_begins(self.latent.panel)
        first = np.flatnonzero(begins)[begins.cumsum() - 1]
        return rows[..., torch.from_numpy(first).to(rows.device)]


class Latent:
    """What the likelihood of one panel sums over, whatever θ is. Here that is the types alone."""

    mixture_class: ClassVar[type[Mixture]] = Mixture
    """The class that takes the sum at some θ."""
    held_parameters: Sequence[str] = ()
    """The parameters about which the sum says nothing, so that an M-step must not move them."""

    has_moves: ClassVar[bool] = False
    """Whether its own `sources` hold the variables' transitions, which `rows` then do not show."""

    def __init__(self, panel: Observations) -> None:
        self.panel = panel
        self.rows = panel
        """The rows at which the terms are evaluated: one for each way to complete a panel's row."""

    @property
    def sums_first_states(self) -> bool:
        """Whether it needs the long run to weigh first states that are not seen in full."""
        return False

    def first_states(self) -> Tensor:
        """Return the state of each entry of a term that comes first, on the CPU."""
        return self.panel.state[self.panel.first_rows]

    def choice_counts(self, sites: ObservationIndex) -> ChoiceCounts:
        """Return the counts that sum the choices in `rows` as the `Mixture` needs them."""
        return ChoiceCounts(self.panel, sites, sites.cell)

    def sources(self) -> list[Source]:
        """Return the sources of the terms that give the law of the latent variables themselves."""
        return []

    def loses_information(self, types_known: bool) -> bool:
        """Whether anything is left to sum over, so that the likelihood need not be concave."""
        return not types_known
