"""The sum over what is not observed, in its simplest case: each unit's permanent type.

    L_i = Σ_m π_im Π_k f_ikm

π_im is the prior probability that unit i is of type m, and f_ikm the density of its term k under
that type. To sum over anything more, subclass both `Latent` and `EStep`, as `hidden_paths.py` does.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_torch.likelihood.observed.counts import ChoiceCounts
from ddc_torch.likelihood.observed.observations import Observations
from ddc_torch.likelihood.observed.sites import ObservationIndex
from ddc_torch.likelihood.observed.units import PanelUnits
from ddc_torch.likelihood.shares import log_shares
from ddc_torch.likelihood.terms.base import Term
from ddc_torch.likelihood.terms.choices import ChoiceTerm
from ddc_torch.likelihood.terms.direct import Source
from ddc_torch.support.torch_modes import in_any_transform


class Latent:
    """What the likelihood of one panel sums over, whatever θ is. Here that is the types alone."""

    held_parameters: Sequence[str] = ()
    """The parameters about which the sum says nothing, so that an M-step must not move them."""

    def __init__(self, panel: Observations) -> None:
        self.panel = panel
        self.rows = panel
        """The rows at which the terms are evaluated: one for each way to complete a panel's row."""

    def first_states(self) -> Tensor:
        """Return the state of each entry of a term that comes first, on the CPU."""
        return self.panel.state[self.panel.first_rows]

    def choice_counts(self, sites: ObservationIndex) -> ChoiceCounts:
        """Return the counts that sum the choices in `rows` as `e_step` needs them."""
        return ChoiceCounts(self.panel, sites, sites.cell)

    def sources(self) -> list[Source]:
        """Return the sources of the terms that give the law of the latent variables themselves."""
        return []

    def loses_information(self, types_known: bool) -> bool:
        """Whether anything is left to sum over, so that the likelihood need not be concave."""
        return not types_known

    def e_step(self, units: PanelUnits, logits: Tensor, terms: Sequence[Term]) -> "EStep":
        """Return the sum for these type logits and these terms, of which the choices are first."""
        return EStep(self, units, logits, terms)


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
class EStep:
    """The sum at one value of the parameters, with the posterior weights that follow from it."""

    latent: Latent
    units: PanelUnits
    logits: Tensor
    terms: Sequence[Term]

    @property
    def n_types(self) -> int:
        """The number of types in one fit."""
        return self.logits.shape[0] // math.prod(self.units.fits)

    @cached_property
    def log_prior(self) -> Tensor:
        """The log probabilities of the types before any data are seen, (types, units)."""
        shares = log_shares(self.units.distinct_covariates, self.units.grouped(self.logits))
        return self.units.ungrouped(shares).expand(-1, self.latent.panel.n_units)

    @property
    def log_before_choices(self) -> Tensor:
        """The log probability of a unit's type and of what is known before its first choice."""
        return sum((term.log_density for term in self.terms if term.comes_first), self.log_prior)

    @cached_property
    def log_joint(self) -> Tensor:
        """The log probability of a unit's type and its data, (types, units)."""
        # In logs, because a product over a long panel underflows. The largest term is added last.
        return sum((term.by_unit() for term in (*self.terms[1:], self.terms[0])), self.log_prior)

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
        if self._by_unit:
            return self.units.weighted(self.unit_loglik).sum(-1)
        choices, *others = (self.units.summed(self._weighted(term)) for term in self.terms)
        return sum(others, choices)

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

    def require_possible(self) -> None:
        """Refuse data that no value of the latent variables can give. Every type can give any."""

    def row_weights(self) -> RowWeights:
        """Return what is known of the latent variables in each row, from more or less data."""
        unit = self.latent.panel.unit.to(self.logits.device)
        first, *rest = (rows for term in self.terms if (rows := term.by_row()) is not None)
        earlier = self.log_before_choices[:, unit] + self._sum_of_earlier(sum(rest, first))
        prior, posterior = self.log_prior[:, None, unit], self.log_joint.log_softmax(0)
        return RowWeights(prior, earlier[:, None], posterior[:, None, unit])

    @property
    def _by_unit(self) -> bool:
        """Whether the units must be told apart. With one type, their totals are enough."""
        return self.latent.loses_information(self.n_types == 1)

    def _weighted(self, term: Term) -> Tensor:
        if isinstance(term, ChoiceTerm):
            return term.counts.totals * term.log_density
        return self.units.weighted(term.log_density)

    def _sum_of_earlier(self, rows: Tensor) -> Tensor:
        """Return for each row of (types, rows) the sum over its unit's earlier rows."""
        panel = self.latent.panel
        running = pd.DataFrame(rows.T.cpu().numpy()).groupby(panel.unit.numpy()).cumsum()
        earlier = np.roll(running.to_numpy(), 1, axis=0)
        earlier[panel.first_rows.numpy()] = 0
        return torch.from_numpy(earlier).T.to(rows)
