"""The `Latent` and the `Mixture` that sum over a lattice's paths, within each type."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ddc_torch.errors import PanelError
from ddc_torch.likelihood.latent.mixture import Latent, Mixture, ScoreSums
from ddc_torch.likelihood.lattice.bridges import Bridges, Sketch, representative_periods
from ddc_torch.likelihood.lattice.building import BRIDGE, CHOICE, FAMILY, MOVE, START, Builder
from ddc_torch.likelihood.lattice.exogenous_paths import log_chance_of_seen
from ddc_torch.likelihood.lattice.graph import Graph, Passes
from ddc_torch.likelihood.lattice.items import Items, report_sources
from ddc_torch.likelihood.lattice.labels import Ints, examples, labels
from ddc_torch.likelihood.lattice.timeline import Timeline
from ddc_torch.likelihood.observed.counts import CountMatrix, RowCounts
from ddc_torch.likelihood.observed.sites import ObservationIndex, picked
from ddc_torch.likelihood.terms.base import Term
from ddc_torch.likelihood.terms.direct import DirectTerm, Source
from ddc_torch.likelihood.terms.first_values import first_value_sources
from ddc_torch.likelihood.terms.transitions import ObservedTransitions
from ddc_torch.shocks.base import UNAVAILABLE
from ddc_torch.support.device_transfers import check_or_defer, sent
from ddc_torch.support.torch_modes import outside_transforms, underlying

_LEAST = 1e-290


@dataclass(frozen=True)
class LatticeSums(ScoreSums):
    """Sums of the factors' scores along the paths. `summands` is (types, sums, factors)."""

    mixture: "LatticeMixture"
    of_bridged: Tensor
    """The scores of the choices that the `bridges` sum over."""
    bridges: Bridges | Sketch | None

    @cached_property
    def _by_node(self) -> list[Tensor]:
        return self.mixture.passes.means(self.summands)

    def means(self) -> Tensor:
        lattice = self.mixture.latent
        return lattice.ends(torch.cat(self._by_node, 2).index_select(2, lattice.graph.ends))

    def covariance(self, mass: Tensor) -> Tensor:
        flows, weights = self.mixture.weights(mass)
        total = self.mixture.passes.covariance(self.summands, self._by_node, flows)
        if self.bridges is not None:
            means, each = self.summands[..., self.mixture.latent.spans[BRIDGE]], self.of_bridged
            spread = self.mixture.spread(self.bridges, weights[BRIDGE])
            total += (each * spread[:, None]) @ each.mT - (
                means * weights[BRIDGE][:, None]
            ) @ means.mT
        return total


@dataclass(frozen=True)
class LatticeMixture(Mixture):
    """The sum over types, and within each over all that fits the data."""

    latent: "Lattice"

    @cached_property
    def passes(self) -> Passes:
        """The forward pass over the lattice."""
        lattice = self.latent
        return Passes(
            lattice.graph, lattice.joined(self._logs, self._bridged(lattice.bridges).log())
        )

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
                spread = self.spread(lattice.bridges, weights[BRIDGE])
                weights[CHOICE] = torch.cat([weights[CHOICE], spread], 1)
            vars(self).update(_mass=mass, _weights=(flows, weights))
        known: tuple[list[Tensor], dict[int, Tensor]] = vars(self)["_weights"]
        return known

    def spread(self, bridges: Bridges | Sketch, counts: Tensor) -> Tensor:
        """Share the bridges' expected counts among the choices that they sum over."""
        return bridges.adjoint(counts / self._bridged(bridges)) * self.chances

    def term_weights(self, terms: Sequence[Term], mass: Tensor | None = None) -> list[Tensor]:
        weights = self.weights(self.mass if mass is None else mass)[1]
        families = [self._family(term, self.terms) for term in terms]
        return [
            torch.zeros_like(term.log_density) if k is None else term.entry_weights(weights[k])
            for term, k in zip(terms, families, strict=True)
        ]

    def score_sums(self, terms: Sequence[Term]) -> LatticeSums:
        return self._sums(self._by_family(terms, lambda term: term.scores()), self.latent.bridges)

    def rough_score_sums(self, terms: Sequence[Term]) -> LatticeSums:
        bridges = self.latent.bridges
        return self._sums(
            self._by_family(terms, lambda term: term.scores()), bridges and bridges.sketch
        )

    def cross_scores(self, terms: Sequence[Term], others: Sequence[Term]) -> tuple[Tensor, Tensor]:
        left, right = (
            self._by_family(each, lambda term: term.scores()) for each in (terms, others)
        )
        both, d = {}, left[CHOICE].shape[1]
        for family, some in (left | right).items():
            both[family] = torch.cat([side.get(family, 0 * some) for side in (left, right)], 1)
        sums = self._sums(both, self.latent.bridges)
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
        own = self.passes.at_ends.cpu().numpy()[:, lattice.graph.end_of_segment]
        units, before = timeline.unit[timeline.first], own.cumsum(1) - own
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

    def _bridged(self, bridges: Bridges | Sketch | None) -> Tensor:
        known: dict[object, Tensor] = vars(self).setdefault("_bridge_sums", {None: self.chances})
        if bridges is not None and bridges not in known:
            known[bridges] = bridges(self.chances).clamp_min(_LEAST)
        return known[bridges]

    def _sums(self, scores: dict[int, Tensor], bridges: Bridges | Sketch | None) -> LatticeSums:
        means = each = scores[CHOICE][..., self.latent.n_listed :]
        if bridges is not None:
            means = bridges(each * self.chances[:, None]) / self._bridged(bridges)[:, None]
        return LatticeSums(self.latent.joined(scores, means), self, each, bridges)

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


class Lattice(Latent):
    """Types, and the periods, cells, true choices and hidden values that a panel does not show."""

    mixture_class: ClassVar[type[Mixture]] = LatticeMixture
    has_moves = True
    rows: Items

    @outside_transforms()
    def __init__(self, timeline: Timeline, most: float, apart: Ints | None = None) -> None:
        """It may have at `most` so many edges. With `apart`, it has those segments, each alone."""
        super().__init__(timeline.panel)
        self.model, self.timeline, built = timeline.model, timeline, Builder(timeline, most, apart)
        device, self.visits = self.model.origin.device, built.visits
        also = None if self.visits is None else np.concatenate([v.factor for v in self.visits])
        self.graph = graph = Graph(built.frontier.steps, built.ends, device, also)
        self._estimated, self.profiles = built.estimated, built.movers.moves.profiles
        bounds = graph.codes.searchsorted(FAMILY * np.arange(MOVE + len(built.estimated) + 1))
        self.spans = {k: slice(*bounds[k : k + 2].tolist()) for k in range(1, len(bounds) - 1)}
        """The factors of each family."""
        entries = (timeline.unit[timeline.first], graph.end_of_segment)
        shape = (self.panel.n_units, len(graph.ends))
        self.ends = CountMatrix(scipy.sparse.coo_array((np.ones(len(built.ends)), entries), shape))
        """How many of each unit's segments end in each node."""
        self.ends = self.ends.to(device)
        self.log_of_given = sent(
            torch.from_numpy(log_chance_of_seen(built.movers, timeline)), device
        )
        self.bridges: Bridges | Sketch | None = None
        self.rows = self._choices(built)
        self.starts = self._plain_items(START, self._items(START))

    @property
    def sums_first_states(self) -> bool:
        timeline = self.timeline
        return timeline.is_stationary and not timeline.is_known[timeline.is_first].all()

    @property
    def size(self) -> int:
        """About how many edges' work one pass is."""
        width = self.bridges.shape[1] if isinstance(self.bridges, Bridges) else 1
        return self.graph.n_edges + len(self._items(BRIDGE)) * width

    def sketched(self) -> Self:
        """Return it with a few draws in the place of dear bridges, or else itself."""
        if self.bridges is None or self.bridges.sketch is self.bridges:
            return self
        other = copy.copy(self)
        other.bridges = self.bridges.sketch
        return other

    @cached_property
    def complete_rows(self) -> tuple[Ints, Ints]:
        """The segments that begin with a known state and true choices, and those choices' items."""
        timeline, first = self.timeline, self.timeline.first
        segments = np.flatnonzero(timeline.is_known[first] & (timeline.action[first] >= 0).all(1))
        periods, shape = first[segments], (len(self.model.actions),) * self.model.n_players
        profile = np.ravel_multi_index(tuple(timeline.action[periods].T), shape)
        codes = (
            timeline.extras[periods] * self.profiles.shape[1] + profile
        ) * self.model.space.size
        states = self.panel.state.numpy()[timeline.row[periods]]
        return segments, self.choice_items(codes + states)

    def first_states(self) -> Tensor:
        return self.starts.state

    def choice_counts(self, sites: ObservationIndex) -> RowCounts:
        return _ItemCounts(self, sites)

    def sources(self) -> list[Source]:
        model, sources = self.model, [*report_sources(self.model, self.rows)]
        for family, (operator, name) in enumerate(self._estimated.items(), MOVE):
            if len(entries := self._items(family)):
                rows, every = self._plain_items(family, 0 * entries), np.arange(len(entries))
                sources.append(ObservedTransitions(model, rows, name, operator, every, entries))
        return sources + (first_value_sources(model, self.starts) if model.space.hidden else [])

    def loses_information(self, types_known: bool) -> bool:
        return True

    def joined(self, tables: dict[int, Tensor], bridged: Tensor) -> Tensor:
        """Lay the families' tables side by side, with zeros for those that have none."""
        listed = tables | {CHOICE: tables[CHOICE][..., : self.n_listed], BRIDGE: bridged}
        lead = tables[CHOICE].shape[:-1]
        parts = [
            listed[k].expand(*lead, -1)
            if k in listed
            else bridged.new_zeros(*lead, s.stop - s.start)
            for k, s in {0: slice(0, 1), **self.spans}.items()
        ]
        return torch.cat(parts, -1)

    def decoded(self, codes: Ints) -> tuple[Ints, Ints, Ints]:
        """Return the extras or the bridge, the action profile and the state of choices' codes."""
        rest, state = np.divmod(codes % FAMILY, self.model.space.size)
        return *np.divmod(rest, self.profiles.shape[1]), state

    def choice_items(self, codes: Ints) -> Ints:
        """Return the place of these choices among the `rows`."""
        return self._items(CHOICE).searchsorted(codes % FAMILY)

    def _items(self, family: int) -> Ints:
        return np.asarray(self.graph.codes[self.spans[family]] % FAMILY)

    def _plain_items(self, family: int, states: Ints) -> Items:
        actions = np.zeros((len(states), self.model.n_players), np.int64)
        return Items.of(self.panel, family, np.full_like(states, -1), states, actions)

    def _choices(self, built: Builder) -> Items:
        """List the choices on the edges, and after them those that bridges sum over."""
        timeline, (extras, profile, state) = self.timeline, self.decoded(self._items(CHOICE))
        rows = np.where(extras > 0, timeline.row[examples(timeline.extras)[extras].clip(0)], -1)
        self.n_listed = len(rows)
        around, in_profile, in_state = self.decoded(self._items(BRIDGE))
        if len(around):
            kinds, steps = labels(in_profile, in_state), Bridges.steps(built.bridged)
            built.frontier.require_room((kinds.max() + 1) * len(steps))
            periods, some = representative_periods(built.bridge)[around], examples(kinds)
            self.bridged_periods = periods
            self.bridges = Bridges(built.bridged, timeline, periods, kinds)
            state = np.append(state, in_state[some, None] + steps)
            profile = np.append(profile, in_profile[some].repeat(len(steps)))
            rows = np.append(rows, np.full(len(state) - len(rows), -1))
        return Items.of(self.panel, CHOICE, rows, state, self.profiles.T[profile].copy())


class _ItemCounts(RowCounts):
    """The choices with the lattice's items in the place of units."""

    def __init__(self, lattice: Lattice, sites: ObservationIndex) -> None:
        super().__init__(lattice.panel, sites, sites.cell)
        self._lattice = lattice

    def of_units(self, weights: Tensor) -> Tensor:
        lattice, timeline = self._lattice, self._lattice.timeline
        segments, items = lattice.complete_rows
        if not len(items):
            return self._if_all_alike(weights)
        units = sent(torch.from_numpy(timeline.unit[timeline.first[segments]]), weights.device)
        counts = weights.new_zeros(len(weights), len(self.cell))
        items_there = sent(torch.from_numpy(items), weights.device)
        return self.counts(counts.index_add_(1, items_there, weights[:, units]))

    @cached_property
    def totals(self) -> Tensor:  # type: ignore[override]
        """The counts to expect if all choices were equally likely. They only set scales."""
        panel, like = self.panel, self._lattice.log_of_given
        weight = torch.ones_like(like) if panel.full_weight is None else panel.full_weight.to(like)
        return self._if_all_alike(weight[None] / panel.mean_weight).view(self.sites.cell_shape)

    def reweighted(self, weight: Tensor, totals: Tensor | None) -> Self:
        other, alone = copy.copy(self), self.totals.view(-1, *self.sites.cell_shape)[0]
        other.totals = alone.repeat(*weight.shape[:-1], 1, 1) if totals is None else totals
        return other

    def _if_all_alike(self, weights: Tensor) -> Tensor:
        lattice = self._lattice
        passes = Passes(lattice.graph, weights.new_zeros(len(weights), len(lattice.graph.codes)))
        counts = passes.by_factor(passes.flows(lattice.ends.adjoint(weights)))
        items = counts[:, lattice.spans[CHOICE]]
        if (bridges := lattice.sketched().bridges) is not None:
            sums = bridges(weights.new_ones(1, len(self.cell) - lattice.n_listed)).clamp_min(_LEAST)
            items = torch.cat([items, bridges.adjoint(counts[:, lattice.spans[BRIDGE]] / sums)], 1)
        return self.counts(items)
