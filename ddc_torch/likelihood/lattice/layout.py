"""A lattice with its factors: the choices, first states and moves, and their sources."""

import copy
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ddc_torch.likelihood.latent.mixture import Latent
from ddc_torch.likelihood.lattice.bridges import Bridges, Sketch, representative_periods
from ddc_torch.likelihood.lattice.building import BRIDGE, CHOICE, FAMILY, MOVE, START, Builder
from ddc_torch.likelihood.lattice.exogenous_paths import log_chance_of_seen
from ddc_torch.likelihood.lattice.graph import Graph, Passes
from ddc_torch.likelihood.lattice.items import Items, report_sources
from ddc_torch.likelihood.lattice.labels import Ints, examples, labels
from ddc_torch.likelihood.lattice.timeline import Timeline
from ddc_torch.likelihood.observed.counts import CountMatrix, RowCounts
from ddc_torch.likelihood.observed.sites import ObservationIndex
from ddc_torch.likelihood.terms.direct import Source
from ddc_torch.likelihood.terms.first_values import first_value_sources
from ddc_torch.likelihood.terms.transitions import ObservedTransitions
from ddc_torch.parts.states.estimated_transitions import Estimated
from ddc_torch.parts.states.properties import all_laws_of, is_hidden
from ddc_torch.support.device_transfers import sent
from ddc_torch.support.torch_modes import outside_transforms

LEAST = 1e-290
"""The least value of a bridge, so that it has a logarithm."""


class Layout(Latent):
    """All of a `Lattice` that does not depend on θ."""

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

    def holding_laws(self) -> Self:
        """Return it for a first fit, in which the laws of what is never seen keep their values.

        Under a poor utility they would take its place in explaining the choices.
        """
        declared = self.model.declaration
        laws = [law for v in filter(is_hidden, declared.states) for law in all_laws_of(v)]
        laws += declared.first_formulas.values()
        laws += [declared.misreport.law] if isinstance(declared.misreport, Estimated) else []
        if not laws:
            return self
        other = copy.copy(self)
        other.held_parameters = [name for law in laws for name in law.reads]
        return other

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

    def __init__(self, lattice: Layout, sites: ObservationIndex) -> None:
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
            sums = bridges(weights.new_ones(1, len(self.cell) - lattice.n_listed)).clamp_min(LEAST)
            items = torch.cat([items, bridges.adjoint(counts[:, lattice.spans[BRIDGE]] / sums)], 1)
        return self.counts(items)
