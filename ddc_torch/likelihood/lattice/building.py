"""Building a lattice from a timeline: the first states, and then each period's choice and moves."""

from typing import NamedTuple

import numpy as np
import torch

from ddc_torch.likelihood.lattice.bridges import bridged_movers, bridged_periods
from ddc_torch.likelihood.lattice.frontier import Frontier
from ddc_torch.likelihood.lattice.labels import Ints, Mask, examples, labels, ranges
from ddc_torch.likelihood.lattice.movers import Mover, Movers
from ddc_torch.likelihood.lattice.timeline import Timeline, unknown_first
from ddc_torch.likelihood.terms.first_values import possible_first
from ddc_torch.parts.states.estimated_transitions import Estimated

NO_FACTOR, CHOICE, BRIDGE, START, MOVE = range(5)
"""The families of factors. Each estimated transition has one, from `MOVE` on."""
FAMILY = 2**56
"""A factor's code is its family times this, plus its item."""


class Visits(NamedTuple):
    """The states in which one step's choices are made, and that step's edges."""

    step: int
    period: Ints
    node: Ints
    factor: Ints
    """The code of some choice in that state."""
    entries: Ints
    """The visit from which each edge leads."""


class Builder:
    """It lists the edges of all segments together, one period of each at a time."""

    def __init__(self, timeline: Timeline, most: float, apart: Ints | None) -> None:
        """If some segments are listed `apart`, they share no node, and the others are left out."""
        self.timeline, self.model, self.movers = timeline, timeline.model, Movers(timeline.model)
        self.n_profiles = self.movers.moves.profiles.shape[1]
        self.estimated: dict[Estimated, str] = {}
        """The estimated transitions in the order of their families, with their variables' names."""
        self.bridged = bridged_movers(self.movers, timeline)
        self.bridge = bridged_periods(self.bridged, timeline, apart is None)
        """In a period that is bridged, a number from 0 for the values around it; else −1."""
        self.visits: list[Visits] | None = None if apart is None else []
        first = timeline.first
        if apart is None:
            history = labels(timeline.is_first[first], *timeline.seen[first].T)
            self.frontier = Frontier(np.arange(len(first)), history, most)
        else:
            self.frontier = Frontier(apart, np.arange(len(apart)), most)
        self.ends = np.zeros(len(first), np.int64)
        """The node in which each segment ends."""
        self._shown = [mover.is_shown(timeline) for mover in self.movers]
        self._moves_on = timeline.leads_on & ~np.all(self._shown, 0)
        self._moves_on |= timeline.leads_on & ~np.roll(timeline.is_known, -1)
        self._offset = 0
        self.frontier.require_room(self._fewest_edges())
        self._begin()
        while len(self.frontier.segments):
            self._choose()
            self._finish(~self._moves_on[self._now])
            if len(self.frontier.segments):
                self._move()
            self._finish(timeline.length[self.frontier.segments] == self._offset + 1)
            self._offset += 1

    @property
    def _now(self) -> Ints:
        return self._period_of(self.frontier.segments)

    def _period_of(self, segments: Ints) -> Ints:
        return np.asarray(self.timeline.first[segments] + self._offset)

    def _fewest_edges(self) -> float:
        """Count the edges that the exogenous variables alone need, to refuse before any work."""
        timeline, frontier = self.timeline, self.frontier
        values, carried, moves = np.ones((3, len(timeline.row)))
        for mover in (mover for mover in self.movers if mover.is_autonomous):
            is_open = (timeline.seen[:, mover.columns] < 0).all(1) & ~timeline.is_first
            is_open &= (self.bridge < 0) | (mover not in self.bridged)
            if is_open.any():
                fewest, stays_open = (
                    np.diff(mover.table.indptr)[:-1].min(),
                    is_open & np.roll(is_open, 1),
                )
                values[is_open] *= fewest
                carried[stays_open] *= fewest
                moves[stays_open] += fewest
        by_segment = np.add.reduceat(values + carried * (moves - 1), timeline.first)
        by_history = np.zeros(len(frontier.of))
        np.maximum.at(by_history, frontier.history, by_segment[frontier.segments])
        return float(by_history.sum())

    def _begin(self) -> None:
        """List the states in which each segment may begin."""
        frontier, timeline = self.frontier, self.timeline
        periods, weight = self._period_of(frontier.split()), None
        for mover in sorted(self.movers, key=lambda mover: mover.axes[0].hidden):
            if mover.axes[0].hidden and weight is None:
                weight = self._first_weights(periods)
            seen = timeline.seen[periods]
            position = mover.position(seen)[frontier.of]
            counts = np.where(position < 0, mover.size, 1)
            frontier.require_room(counts.sum())
            position, entries = ranges(position.clip(0), counts)
            fits = mover.fits(position, seen[:, mover.columns][frontier.of[entries]])
            frontier.take(entries[fits])
            frontier.key = mover.with_digit(frontier.key, position[fits])
            weight = None if weight is None else weight[entries[fits]]
        weight = self._first_weights(periods) if weight is None else weight
        states, is_first = self.movers.states(frontier.key), timeline.is_first[periods][frontier.of]
        possible = states >= 0
        if self.model.space.exits is not None:
            possible &= self.movers.keys(states.clip(0)) == frontier.key
        if self.model.space.hidden and not timeline.is_stationary:
            possible[possible] = possible_first(self.model, torch.from_numpy(states[possible]))
        frontier.take(possible)
        self._require_first_values()
        entries = np.flatnonzero(is_first := is_first[possible])
        factor, known = START * FAMILY + states[possible][entries], weight[possible][entries]
        frontier.advance(is_first, entries, frontier.key[entries], factor, known)
        self._require_paths()

    def _require_first_values(self) -> None:
        """Refuse a variable that no first row shows, unless the model leaves it only one value."""
        timeline, frontier = self.timeline, self.frontier
        never = (timeline.seen[timeline.is_first] < 0).all(0) & (not timeline.is_stationary)
        for mover in (m for m in self.movers if never[m.columns].any() and not m.axes[0].hidden):
            if len(examples(labels(frontier.of, mover.digit(frontier.key)))) > len(
                frontier.counts()
            ):
                raise unknown_first(self.model, mover.name, "conditional")

    def _first_weights(self, periods: Ints) -> np.ndarray:
        """Return the entries' log probabilities given what their first rows show.

        They are those of the first rows that are complete. One more row, with independent
        variables, stands in where none agrees. A stationary first state has its own term.
        """
        frontier, timeline, panel = self.frontier, self.timeline, self.timeline.panel
        if timeline.is_stationary or len(frontier.of) == len(periods):
            return np.zeros(len(frontier.of))
        first = np.flatnonzero(timeline.is_first)
        mass = np.ones(panel.n_units) if panel.full_weight is None else panel.full_weight.numpy()
        mass, chance = mass[timeline.unit[first]] / panel.mean_weight, np.ones(len(frontier.of))
        keys, complete = np.zeros_like(first), np.ones(len(first), bool)
        for mover in (mover for mover in self.movers if not mover.axes[0].hidden):
            position = mover.position(timeline.seen[first])
            counts = np.bincount(position + 1, mass, mover.size + 1)[1:] + 1e-3 / mover.size
            chance *= (counts / counts.sum())[mover.digit(frontier.key)]
            keys, complete = keys + position * mover.stride, complete & (position >= 0)
        alike = labels(np.append(frontier.key, keys[complete]))
        n_alike = np.bincount(alike[len(chance) :], mass[complete], alike.max() + 1)
        weight = (
            n_alike[alike[: len(chance)]] + chance / np.bincount(frontier.of, chance)[frontier.of]
        )
        return np.asarray(np.log(weight / np.bincount(frontier.of, weight)[frontier.of]))

    def _choose(self) -> None:
        """Add an edge for each action profile that is available and fits the data."""
        frontier, timeline, now = self.frontier, self.timeline, self._now
        (kind, fits), space = timeline.options, self.model.space
        shown = (kind[now], timeline.extras[now], self.bridge[now], self._moves_on[now])
        periods = self._period_of(frontier.split(*shown))
        states = self.movers.states(frontier.key)
        frontier.take(states >= 0)
        states, period = states[states >= 0], periods[frontier.of]
        counts = fits.sum(1)
        frontier.require_room(counts[kind[period]].sum())
        option, entries = ranges((counts.cumsum() - counts)[kind[period]], counts[kind[period]])
        profile, is_bridged = fits.nonzero()[1][option], self.bridge[period] >= 0
        if (allowed := self.model.allowed) is not None and not timeline.panel.exact:
            table, (level, z) = (
                allowed.numpy(force=True),
                np.divmod(states[entries], space.shape[1]),
            )
            actions, players = (
                self.movers.moves.profiles[:, profile],
                np.arange(len(table))[:, None],
            )
            may = table[players, actions, level % table.shape[2], z % table.shape[3]].all(0)
            may |= is_bridged[entries] & (table.shape[3] > 1)
            profile, entries = profile[may], entries[may]
        extras = np.where(is_bridged, self.bridge[period], timeline.extras[period])
        factor = np.where(is_bridged, BRIDGE, CHOICE) * FAMILY + states
        factor += extras * self.n_profiles * space.size
        if self.visits is not None:
            any_choice = factor + fits.argmax(1)[kind[period]] * space.size
            step = len(frontier.steps)
            self.visits.append(Visits(step, period, frontier.node, any_choice, entries))
        key = self.movers.after(states[entries], profile) * self._moves_on[period[entries]]
        factor, every = factor[entries] + profile * space.size, np.ones(len(states), bool)
        frontier.advance(every, entries, key, factor, np.zeros(len(key)))
        self._require_paths()

    def _move(self) -> None:
        """Move the variables that the next period shows, which rules paths out, and then others."""
        for mover, is_shown in zip(self.movers, self._shown, strict=True):
            now = self._now
            arrived = mover.position(self.timeline.seen[now + 1])
            is_set = is_shown[now]
            if mover in self.bridged:
                is_set = is_set | (self.bridge[now] >= 0) | (self.bridge[now + 1] >= 0)
            self._arrive(
                mover, np.where(is_set, arrived.clip(0), -1), np.where(is_set, -1, arrived)
            )
        for mover in (mover for mover in self.movers if mover.operators):
            now = self._now
            is_open = mover.position(self.timeline.seen[now + 1]) < 0
            is_open &= (self.bridge[now + 1] < 0) | (mover not in self.bridged)
            if is_open.any():
                self._branch(mover, is_open)

    def _arrive(self, mover: Mover, given: Ints, reached: Ints) -> None:
        """Put a variable where it is `given` to be, or weigh its move to where it has `reached`."""
        frontier = self.frontier
        if not ((given >= 0) | (reached >= 0)).any():
            return
        segments = frontier.segments
        some = np.searchsorted(segments, frontier.split(given, reached))
        given, reached = given[some][frontier.of], reached[some][frontier.of]
        digit = mover.digit(frontier.key)
        frontier.key = mover.with_digit(frontier.key, np.where(given < 0, digit, given))
        if not mover.operators:
            frontier.take((reached < 0) | (digit == reached))
        elif len(entries := np.flatnonzero(reached >= 0)):
            entry = np.asarray(mover.table[digit[entries], reached[entries]])
            if mover.is_estimated and self.timeline.panel.allows_jumps(mover.name):
                # A jump is left out, like the move of a player who is gone.
                digit[entries[entry == 0]], entry[entry == 0] = mover.radix - 1, 1.0
            entries, entry = entries[entry > 0], entry[entry > 0]
            self._add_moves(mover, reached >= 0, entries, digit[entries], reached[entries], entry)
        self._require_paths(mover)

    def _branch(self, mover: Mover, is_open: Mask) -> None:
        """Add an edge for each move of a variable that the next period does not show in full."""
        frontier, segments = self.frontier, self.frontier.segments
        seen = self.timeline.seen[self._now + 1][:, mover.columns]
        some = np.searchsorted(segments, frontier.split(is_open, *(seen * is_open[:, None]).T))
        entries = np.flatnonzero(moving := is_open[some][frontier.of])
        rows = mover.digit(frontier.key[entries])
        frontier.require_room(np.diff(mover.table.indptr)[rows].sum())
        owner, reached, entry = mover.moves_from(rows)
        if len(mover.axes) > 1:
            fits = mover.fits(reached, seen[some][frontier.of[entries[owner]]])
            owner, reached, entry = owner[fits], reached[fits], entry[fits]
        self._add_moves(mover, moving, entries[owner], rows[owner], reached, entry)
        self._require_paths(mover)

    def _add_moves(
        self, mover: Mover, moving: Mask, entries: Ints, rows: Ints, ends: Ints, entry: np.ndarray
    ) -> None:
        """`entry` holds a known move's probability, or an estimated one's number from 1."""
        factor, known = np.zeros_like(rows), np.log(entry)
        for number, operator in enumerate(mover.operators):
            if isinstance(operator, Estimated):
                self.estimated.setdefault(operator, mover.name)
                family, taken = [*self.estimated].index(operator), mover.operator_of(rows) == number
                factor[taken], known[taken] = (
                    (MOVE + family) * FAMILY + entry[taken].astype(int) - 1,
                    0.0,
                )
        key = mover.with_digit(self.frontier.key[entries], ends)
        self.frontier.advance(moving, entries, key, factor, known)

    def _finish(self, ending: Mask) -> None:
        """Join the paths of these segments in one node each, and go on with the others."""
        frontier, segments = self.frontier, self.frontier.segments
        if not ending.any():
            return
        ends = ending[np.searchsorted(segments, frontier.split(ending))]
        entries = np.flatnonzero(joins := (ends & (frontier.counts() > 1))[frontier.of])
        zeros = np.zeros_like(entries)
        frontier.advance(joins, entries, zeros, zeros, np.zeros(len(entries)))
        self.ends[segments[ending]] = frontier.node[examples(frontier.of)][frontier.history[ending]]
        frontier.split(keep=~ending)

    def _require_paths(self, moved: Mover | None = None) -> None:
        """Refuse the segments that have no path left, now or after a variable `moved`."""
        lost = self.frontier.counts()[self.frontier.history] == 0
        if lost.any():
            segment = self.frontier.segments[lost][:1]
            first, period = self.timeline.first[segment], self._period_of(segment) + bool(moved)
            raise self.timeline.refuse(
                int(first[0]), int(period[0]), int(lost.sum()), moved.name if moved else None
            )
