"""The sum over the exits and entries that lead to an observed change in the number of firms.

The panel lists the way with the fewest: x of n incumbents leave, and k of e potential entrants
come. With j more of each, the *turnover*, the probability is that of the listed way times

    C(n, x + j) C(e, k + j) / (C(n, x) C(e, k)) · ρ^j,      ρ = (P_exit P_enter) / (P_stay P_out).

So the sum over j is one more factor of the likelihood, and the complete data's score is the listed
way's plus j times that of log ρ. Periods that are alike share one *event*.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import scipy.sparse
import torch
from scipy.special import gammaln
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.likelihood.latent.mixture import Latent, Mixture, ScoreSums
from ddc_torch.likelihood.observed.counts import ChoiceCounts, CountMatrix
from ddc_torch.likelihood.observed.markets import MarketPeriods
from ddc_torch.likelihood.observed.observations import LikelihoodModel, Observations
from ddc_torch.likelihood.observed.sites import ObservationIndex, picked
from ddc_torch.likelihood.terms.base import Term
from ddc_torch.likelihood.terms.choices import ChoiceTerm, SlopedChoices
from ddc_torch.shocks.base import UNAVAILABLE
from ddc_torch.support.device_transfers import sent
from ddc_torch.support.torch_modes import outside_transforms


class TurnoverCounts(ChoiceCounts):
    """The listed choices, with the events that may have had further exits and entries."""

    has_matrices = False
    unlisted: tuple[np.ndarray, np.ndarray]

    @outside_transforms()
    def __init__(
        self, model: LikelihoodModel, panel: Observations, sites: ObservationIndex
    ) -> None:
        super().__init__(panel, sites, sites.cell)
        assert panel.net_only is not None
        periods, device, net = (
            MarketPeriods(model, panel),
            model.origin.device,
            panel.net_only.numpy(),
        )
        stays, stays_out = ~(periods.is_entrant | periods.stops), periods.is_entrant & periods.stops
        is_open = (periods.count(stays & net) > 0) & (periods.count(stays_out & net) > 0)
        # One of each event's incumbents who stay, and one of its entrants who do not come.
        pair = [np.zeros(len(is_open), np.int64) for _ in range(2)]
        for rows, marks in zip(pair, (stays, stays_out), strict=True):
            rows[periods.of_row[marks]] = np.flatnonzero(marks)
        rows, cell = np.concatenate([each[is_open] for each in pair]), sites.cell.numpy()[:, 0]
        other = periods.other_action(rows) * sites.size + cell[rows] % sites.size
        self.unlisted = rows, other
        groups = (
            stays,
            ~periods.is_entrant & periods.stops,
            stays_out,
            periods.is_entrant & ~periods.stops,
        )
        columns = [*other.reshape(2, -1), *cell[rows].reshape(2, -1)]
        columns += [periods.count(marks)[is_open] for marks in groups]
        events, event = np.unique(np.stack(columns, 1), axis=0, return_inverse=True)
        first_rows = periods.first_rows[is_open]
        entries = (np.ones(len(event)), (panel.unit.numpy()[first_rows], event))
        matrix = scipy.sparse.coo_array(entries, (panel.n_units, len(events)))
        self.events = CountMatrix(matrix).to(device)
        """How often each unit has each event."""
        tables = (events[:, :4].T.ravel(), _log_ways(*events[:, 4:].T), event, first_rows)
        self.cells, self.log_ways, self.event, self.first_rows = (
            sent(torch.from_numpy(table), device) for table in tables
        )
        self.period_rows = sent(torch.from_numpy(periods.first_rows[periods.of_row]), device)

    def log_odds(self, table: Tensor) -> Tensor:
        """Return log ρ for each event, or its slopes, from those of log P in (..., cells)."""
        exits, enters, stays, stays_out = (
            picked(table, self.cells).unflatten(-1, (4, -1)).unbind(-2)
        )
        return (exits - stays) + (enters - stays_out)

    def with_turnover(self, counts: Tensor, turnover: Tensor) -> Tensor:
        """Add so many exits and entries in each event, (types, events), to the listed counts."""
        change = torch.cat([turnover, turnover, -turnover, -turnover], 1)
        return counts.flatten(1).index_add(1, self.cells, change).view_as(counts)

    def in_rows(self, events: Tensor) -> Tensor:
        """Place a table (..., events) in the first row of each period that has the event."""
        zeros = events.new_zeros(*events.shape[:-1], self.panel.n_rows)
        return zeros.index_add(-1, self.first_rows, picked(events, self.event))


def _log_ways(
    stay: np.ndarray, leave: np.ndarray, out: np.ndarray, enter: np.ndarray
) -> np.ndarray:
    """Return the log of the binomials' ratio, (turnovers, events)."""
    most = np.minimum(stay, out)
    turnover = np.arange(most.max() + 1)[:, None]
    j = np.minimum(turnover, most)
    logs = -gammaln(1 + np.stack([stay - j, leave + j, out - j, enter + j])).sum(0)
    return np.where(turnover <= most, logs - logs[0], UNAVAILABLE)


@dataclass(frozen=True)
class TurnoverSums(ScoreSums):
    """The scores' means, and what the unseen turnover leaves of their variance."""

    slopes: Tensor
    """The derivative of log ρ, (types, d, events)."""
    mixture: "TurnoverMixture"

    def covariance(self, mass: Tensor, other: Tensor | None = None) -> Tensor:
        """With `other` slopes, it is the covariance with the score that those give."""
        weights = self.mixture.counts.events.adjoint(mass) * self.mixture.turnover[1]
        return (self.slopes * weights[:, None]) @ (self.slopes if other is None else other).mT


@dataclass(frozen=True)
class TurnoverMixture(Mixture):
    """The sum over types, and within each over the turnover of every period."""

    @property
    def counts(self) -> TurnoverCounts:
        """The panel's choices and events."""
        assert isinstance(self.choices.counts, TurnoverCounts)
        return self.choices.counts

    @cached_property
    def log_joint(self) -> Tensor:
        listed = sum((term.by_unit() for term in self.terms), self.log_prior)
        return listed + self.counts.events(self._log_terms.logsumexp(1))

    @cached_property
    def turnover(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance of each event's turnover, given the type: (types, events)."""
        chances = self._log_terms.softmax(1)
        mean = (chances * self._turnovers).sum(1, keepdim=True)
        return mean[:, 0], (chances * (self._turnovers - mean).square()).sum(1)

    def term_weights(self, terms: Sequence[Term], mass: Tensor | None = None) -> list[Tensor]:
        mass = self.mass if mass is None else mass
        expected = self.counts.events.adjoint(mass) * self.turnover[0]
        return [
            self.counts.with_turnover(weights, expected)
            if isinstance(term, ChoiceTerm)
            else weights
            for term, weights in zip(terms, super().term_weights(terms, mass), strict=True)
        ]

    def score_sums(self, terms: Sequence[Term]) -> TurnoverSums:
        assert isinstance(terms[0], SlopedChoices)
        slopes = self.counts.log_odds(terms[0].log_ccp_slopes.flatten(2))
        further = self.counts.events(slopes * self.turnover[0][:, None])
        return TurnoverSums(super().score_sums(terms).summands + further, slopes, self)

    def cross_scores(self, terms: Sequence[Term], others: Sequence[Term]) -> tuple[Tensor, Tensor]:
        other_sums = self.score_sums(others)
        return other_sums.means(), self.score_sums(terms).covariance(self.mass, other_sums.slopes)

    def observation_scores(self, choices: SlopedChoices) -> Tensor:
        counts, listed = self.counts, super().observation_scores(choices)
        slopes = counts.log_odds(choices.log_ccp_slopes[0].flatten(1))
        return counts.in_rows(slopes * self.turnover[0]).index_add(1, counts.period_rows, listed)

    def taken(self) -> np.ndarray:
        counts, taken = self.counts, super().taken()
        (rows, other), units = counts.unlisted, self.latent.panel.unit[counts.first_rows.cpu()]
        weights = self.posterior[:, units.to(self.logits.device)]
        further = (weights * self.turnover[0][:, counts.event]).sum(0).repeat(2).numpy(force=True)
        taken[rows] *= 1 - further[:, None]
        taken[rows, other // counts.sites.size] += further
        return taken

    def _by_row(self) -> Tensor:
        return super()._by_row() + self.counts.in_rows(self._log_terms.logsumexp(1))

    @cached_property
    def _turnovers(self) -> Tensor:
        ways = self.counts.log_ways
        return torch.arange(len(ways), dtype=ways.dtype, device=ways.device)[:, None]

    @cached_property
    def _log_terms(self) -> Tensor:
        """The log of each term of the sum, (types, turnovers, events)."""
        log_odds = self.counts.log_odds(self.choices.log_density.flatten(1))
        return self.counts.log_ways + self._turnovers * log_odds[:, None]


class NetChanges(Latent):
    """Types, and the exits and entries of periods in which only their difference was seen."""

    mixture_class: ClassVar[type[Mixture]] = TurnoverMixture

    def __init__(self, model: LikelihoodModel, panel: Observations) -> None:
        if model.space.hidden:
            raise ModelError(
                f"The hidden {model.space.hidden[0].name!r} needs data on exits and entries, and "
                "this panel has only net changes. Use permanent market types, with n_types."
            )
        super().__init__(panel)
        self._model = model

    def choice_counts(self, sites: ObservationIndex) -> ChoiceCounts:
        return TurnoverCounts(self._model, self.panel, sites)

    def loses_information(self, types_known: bool) -> bool:
        return True
