"""The `Latent` and the `Mixture` that sum over a lattice's paths, within each type."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import PanelError
from ddc_torch.likelihood.latent.mixture import Mixture, ScoreSums
from ddc_torch.likelihood.lattice.bridges import Bridges
from ddc_torch.likelihood.lattice.building import BRIDGE, CHOICE, START
from ddc_torch.likelihood.lattice.graph import Passes
from ddc_torch.likelihood.lattice.items import Items
from ddc_torch.likelihood.lattice.layout import LEAST, Layout
from ddc_torch.likelihood.observed.sites import picked
from ddc_torch.likelihood.terms.base import Term
from ddc_torch.likelihood.terms.direct import DirectTerm
from ddc_torch.shocks.base import UNAVAILABLE
from ddc_torch.support.device_transfers import check_or_defer, sent
from ddc_torch.support.torch_modes import underlying


@dataclass(frozen=True)
class LatticeSums(ScoreSums):
    """Sums of the factors' scores along the paths. `summands` is (types, sums, factors)."""

    mixture: "LatticeMixture"
    of_bridged: Tensor
    """The scores of the choices that bridges sum over."""

    @cached_property
    def _by_node(self) -> list[Tensor]:
        return self.mixture.passes.means(self.summands)

    def means(self) -> Tensor:
        lattice = self.mixture.latent
        return lattice.ends(torch.cat(self._by_node, 2).index_select(2, lattice.graph.ends))

    def covariance(self, mass: Tensor) -> Tensor:
        flows, weights = self.mixture.weights(mass)
        total = self.mixture.passes.covariance(self.summands, self._by_node, flows)
        # A sketch's few draws say little of the variance within a bridge.
        if isinstance((lattice := self.mixture.latent).bridges, Bridges):
            means, each = self.summands[..., lattice.spans[BRIDGE]], self.of_bridged
            total += (each * weights[CHOICE][:, None, lattice.n_listed :]) @ each.mT
            total -= (means * weights[BRIDGE][:, None]) @ means.mT
        return total


@dataclass(frozen=True)
class LatticeMixture(Mixture):
    """The sum over types, and within each over all that fits the data."""

    latent: Layout

    @cached_property
    def passes(self) -> Passes:
        """The forward pass over the lattice."""
        return Passes(self.latent.graph, self.latent.joined(self._logs, self._bridged.log()))

    @cached_property
    def log_joint(self) -> Tensor:
        return self.latent.ends(self.passes.at_ends) + self.log_prior - self.latent.log_of_given

    def weights(self, mass: Tensor) -> tuple[list[Tensor], dict[int, Tensor]]:
        """Return the edges' flows, and each family's expected counts, for this `mass` of units."""
        if vars(self).get("_mass") is not mass:
            lattice, flows = self.latent, self.passes.flows(self.latent.ends.adjoint(mass))
            counts = self.passes.by_factor(flows)
            weights = {family: counts[:, span] for family, span in lattice.spans.items()}
            if lattice.bridges is not None:
                spread = lattice.bridges.adjoint(weights[BRIDGE] / self._bridged) * self.chances
                weights[CHOICE] = torch.cat([weights[CHOICE], spread], 1)
            vars(self).update(_mass=mass, _weights=(flows, weights))
        known: tuple[list[Tensor], dict[int, Tensor]] = vars(self)["_weights"]
        return known

    def term_weights(self, terms: Sequence[Term], mass: Tensor | None = None) -> list[Tensor]:
        weights = self.weights(self.mass if mass is None else mass)[1]
        families = [self._family(term, self.terms) for term in terms]
        return [
            torch.zeros_like(term.log_density) if k is None else term.entry_weights(weights[k])
            for term, k in zip(terms, families, strict=True)
        ]

    def score_sums(self, terms: Sequence[Term]) -> LatticeSums:
        return self._sums(self._by_family(terms, lambda term: term.scores()))

    def cross_scores(self, terms: Sequence[Term], others: Sequence[Term]) -> tuple[Tensor, Tensor]:
        left, right = (
            self._by_family(each, lambda term: term.scores()) for each in (terms, others)
        )
        both, d = {}, left[CHOICE].shape[1]
        for family, some in (left | right).items():
            both[family] = torch.cat([side.get(family, 0 * some) for side in (left, right)], 1)
        sums = self._sums(both)
        return sums.means()[:, d:], sums.covariance(self.mass)[:, :d, d:]

    def checked(self) -> Self:
        possible = (self.latent.ends(self.passes.at_ends) > UNAVAILABLE / 100).any(0)
        if not check_or_defer(possible | self.log_joint.isnan().any(0)):
            panel = self.latent.panel
            bad = ~underlying(possible).cpu().reshape(-1, panel.n_units).all(0)
            raise PanelError(
                f"no path of the model gives the data that begin in "
                f"{panel.place_among(panel.first_rows[bad])}, whatever they do not show. Check the "
                "unit's outcomes and choices against what `available` and the outcomes allow."
            )
        return self

    @property
    def log_before_choices(self) -> Tensor:
        """It holds for the units whose first state is known."""
        if not any(term.comes_first for term in self.terms):
            return self.log_prior
        panel, listed = self.latent.panel, self.latent.starts.state
        place = torch.searchsorted(listed, panel.state[panel.first_rows]).clamp_max(len(listed) - 1)
        return self.log_prior + picked(self._logs[START], sent(place, self.logits.device))

    def forecasts(self) -> np.ndarray:
        """Return the complete rows' forecasts, (rows, players, actions), and NaN for the others."""
        lattice, sites, n_players = (
            self.latent,
            self.choices.counts.sites,
            self.latent.model.n_players,
        )
        (segments, items), timeline = lattice.complete_rows, lattice.timeline
        ccp = (
            self.log_ccp.exp().mT.cpu().numpy()[:, sites.cell.numpy()[items] % sites.cell_shape[1]]
        )
        earlier = self.log_earlier().cpu()[:, segments]
        if (begins := timeline.is_first[timeline.first[segments]]).any():
            units = timeline.unit[timeline.first[segments[begins]]]
            earlier[:, begins] = self.log_before_choices.cpu()[:, units]
        shares = earlier.softmax(0).numpy()
        table = np.full((lattice.panel.n_rows, n_players, ccp.shape[-1]), np.nan)
        table[timeline.row[timeline.first[segments]]] = (shares[..., None, None] * ccp).sum(0)
        return table

    def log_earlier(self) -> Tensor:
        """Return the log probability of each segment's type and of the data before it."""
        lattice, device = self.latent, self.logits.device
        timeline = lattice.timeline
        by_segment = self.passes.at_ends.cpu().numpy()[:, lattice.graph.end_of_segment]
        units, before = timeline.unit[timeline.first], by_segment.cumsum(1) - by_segment
        before -= before[:, np.searchsorted(units, units)]
        return sent(torch.from_numpy(before), device) + picked(
            self.log_prior, sent(torch.from_numpy(units), device)
        )

    @cached_property
    def chances(self) -> Tensor:
        """The probabilities of the choices that bridges sum over."""
        return self._logs[CHOICE][:, self.latent.n_listed :].exp()

    @cached_property
    def _logs(self) -> dict[int, Tensor]:
        return self._by_family(self.terms, lambda term: term.by_unit())

    @cached_property
    def _bridged(self) -> Tensor:
        bridges = self.latent.bridges
        return self.chances if bridges is None else bridges(self.chances).clamp_min(LEAST)

    def _sums(self, scores: dict[int, Tensor]) -> LatticeSums:
        means = each = scores[CHOICE][..., self.latent.n_listed :]
        if self.latent.bridges is not None:
            means = self.latent.bridges(each * self.chances[:, None]) / self._bridged[:, None]
        return LatticeSums(self.latent.joined(scores, means), self, each)

    def _by_family(
        self, terms: Sequence[Term], read: Callable[[Term], Tensor | None]
    ) -> dict[int, Tensor]:
        """Add up what is `read` of each family's terms."""
        tables: dict[int, Tensor] = {}
        for term in terms:
            if (k := self._family(term, self.terms)) is not None and (
                own := read(term)
            ) is not None:
                tables[k] = tables[k] + own if k in tables else own
        return tables

    @staticmethod
    def _family(term: Term, terms: Sequence[Term]) -> int | None:
        """A stationary first state takes the place of the hidden variables' own first law."""
        if not isinstance(term, DirectTerm):
            return START if term.comes_first else CHOICE
        rows = term.source.panel
        assert isinstance(rows, Items)
        is_replaced = rows.family == START and any(each.comes_first for each in terms)
        return None if is_replaced else rows.family


class Lattice(Layout):
    """Types, and the periods, cells, true choices and hidden values that a panel does not show."""

    mixture_class: ClassVar[type[Mixture]] = LatticeMixture
