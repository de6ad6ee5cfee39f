"""Where actions and shocks take the endogenous variables, and which of their values are reached.

A *code* numbers a combination of them on the full grid. The period varies slowest, so sorted codes
are in the order of the periods, and the one after the last has codes too.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.operators import Operator, Sparse
from ddc_torch.parts.argument_checks import find_name
from ddc_torch.parts.parameters.parametric_tables import Independent, Known
from ddc_torch.parts.states import Endogenous, Rule, Stock, Variable
from ddc_torch.parts.states.estimated_transitions import Estimated
from ddc_torch.parts.states.grid import StateSpace
from ddc_torch.parts.utility.flow_utility import Domain
from ddc_torch.parts.utility.formula_arguments import as_value_of
from ddc_torch.support.memory_limits import require_memory


@dataclass(frozen=True)
class EndogenousMoves:
    """The endogenous variables' laws of motion, which apply to any listing of levels."""

    variables: Sequence[Variable]
    actions: tuple[str, ...]
    n_players: int
    terminal: tuple[str, ...]
    allowed: Callable[[StateSpace, Tensor], Tensor | None]

    @cached_property
    def profiles(self) -> np.ndarray:
        """Each player's action in each action profile, (players, profiles)."""
        return np.indices((len(self.actions),) * self.n_players).reshape(self.n_players, -1)

    @cached_property
    def leaves(self) -> np.ndarray:
        """Whether each player takes a terminal action in each profile, (players, profiles)."""
        return np.isin(np.array(self.actions)[self.profiles], self.terminal)

    @cached_property
    def all_leave(self) -> np.ndarray:
        """Whether each action profile leaves no player."""
        return np.asarray(self.leaves.all(0))

    @cached_property
    def goes_on(self) -> np.ndarray:
        """Whether each action profile has a next period. A game's market outlasts its players."""
        return np.asarray(~self.all_leave | (self.n_players > 1))

    def usable(self, space: StateSpace) -> np.ndarray:
        """Mark where a profile is available and not terminal, (profiles, L or 1, Z or 1)."""
        usable = self.goes_on[:, None, None]
        if (allowed := self.allowed(space, torch.from_numpy(self.profiles))) is not None:
            for table, actions in zip(allowed.numpy(), self.profiles, strict=True):
                usable = usable & table[actions]
        return usable

    def post(self, space: StateSpace, usable: np.ndarray | None = None) -> np.ndarray:
        """Return the post-decision codes, before any shock, (profiles, L or 1, Z or 1)."""
        codes, post = space.codes()[:, None], np.zeros((self.profiles.shape[1], 1, 1), np.int64)
        if space.period is not None:
            stride = space.level_stride(space.period)
            post = post + (codes // stride + 1) * stride
        for variable, player, name in self._copies(space):
            stride = space.level_stride(name)
            if isinstance(variable, Rule):
                usable = self.usable(space) if usable is None else usable
                domain = Domain(space, self.actions, torch.from_numpy(self.profiles))
                moved = self.ruled(
                    variable, domain, player, usable & ~self.leaves[player, :, None, None]
                )
            else:
                table = variable.after(self.actions)
                forgets = bool((table == table[:, :1]).all())
                position = codes[: 1 if forgets else None] // stride % table.shape[1]
                moved = table[self.profiles[player]][:, position]
            if space.exits is not None and variable is not space.exits:
                resting = space.exits.resting[variable.name]
                moved = np.where(self.leaves[player, :, None, None], resting, moved)
            post = post + stride * moved
        return post

    def shocks(self, space: StateSpace) -> list[tuple[str, Operator | None]]:
        """List each endogenous variable's name and the transition of its shock."""
        return [(name, variable.shock) for variable, _, name in self._copies(space)]

    def shocked(self, space: StateSpace, codes: np.ndarray) -> "Shocked":
        """List every outcome of the shocks after each of these codes."""
        rows, probabilities = np.arange(len(codes)), np.ones(len(codes))
        estimated: list[tuple[Estimated, np.ndarray]] = []
        for name, shock in self.shocks(space):
            if shock is not None:
                stride = space.level_stride(name)
                position = codes // stride % shock.shape[0]
                entries = scipy.sparse.csr_array(_matrix(shock))[position].tocoo()
                at, moved, entry = (
                    each[entries.data > 0] for each in (entries.row, entries.col, entries.data)
                )
                codes = codes[at] + stride * (moved - position[at])
                rows, probabilities = rows[at], probabilities[at]
                estimated = [(earlier, picks[at]) for earlier, picks in estimated]
                if isinstance(shock, Estimated):
                    estimated.append((shock, entry - 1))
                else:
                    probabilities = probabilities * entry
        return Shocked(rows, codes, probabilities, estimated)

    def successors(self, space: StateSpace) -> np.ndarray:
        """Return the sorted codes that can follow the space's levels."""
        usable = self.usable(space)
        post, usable = np.broadcast_arrays(self.post(space, usable), usable)
        codes = distinct(self.shocked(space, distinct(post[usable])).codes)
        return codes if space.exits is None else distinct(np.append(codes, _at_rest(space, codes)))

    def overflowing(self, space: StateSpace) -> set[str]:
        """Name the stocks that an action or a shock can take past their top from these levels."""
        names, usable = set[str](), self.usable(space).any(2)
        for stock, player, name in self._copies(space):
            if isinstance(stock, Stock):
                highest = stock.uncut(self.actions).clip(0)
                if stock.shock is not None:
                    before, after = _matrix(stock.shock).nonzero()
                    highest = highest + max((after - before).max(), 0)
                position = space.codes() // space.level_stride(name) % stock.n
                over = (highest >= stock.n)[self.profiles[player]] & ~self.leaves[player, :, None]
                if (over[:, position] & usable).any():
                    names.add(name)
        return names

    def reachable(self, space: StateSpace, starts: Mapping[str, Any]) -> np.ndarray:
        """Return the sorted codes of the first values, and of all that can follow them."""
        first = _combinations(space, first_positions(space, starts))
        first = first if space.exits is None else distinct(_at_rest(space, first))
        periods, new, count = list[np.ndarray](), first[:0], 0
        if space.period is None:
            known = new = first
            while len(new):
                _require_room(space, len(known), len(self.goes_on))
                new = np.setdiff1d(self.successors(space.listing(new)), known, assume_unique=True)
                known = np.sort(np.concatenate([known, new]), kind="stable")
            return known
        for entering in space.by_period(first):
            if periods and len(periods[-1]):
                new = self.successors(space.listing(periods[-1]))
            periods.append(distinct(np.concatenate([new, entering])) if len(entering) else new)
            new, count = first[:0], count + len(periods[-1])
            _require_room(space, count, len(self.goes_on))
        return np.concatenate(periods)

    def _copies(self, space: StateSpace) -> list[tuple[Endogenous, int, str]]:
        moving = [variable for variable in self.variables if isinstance(variable, Endogenous)]
        moving += [] if space.exits is None else [space.exits]
        return [(v, j, space.name_for(v.name, j)) for v in moving for j in range(self.n_players)]

    @torch.no_grad()
    def ruled(self, rule: Rule, domain: Domain, player: int, usable: np.ndarray) -> np.ndarray:
        """Return the position to which a rule takes a player's copy, (profiles, L or 1, Z or 1)."""
        space = domain.space
        named = f"The rule of {rule.name!r}, which must give numbers (for text values 0, 1, …),"
        ruled = space.axis(space.name_for(rule.name, player))
        moved = domain.evaluate(
            lambda x, a: as_value_of(ruled, rule.next_value(x, a)), player, named
        )
        values, grid = moved[0].numpy(), ruled.values.numpy()
        order = grid.argsort()
        place = order[np.searchsorted((grid[order][1:] + grid[order][:-1]) / 2, values)]
        # Formulas such as torch.where(…, 0.1, 0.2) give single precision.
        if (bad := ~np.isclose(values, grid[place], 1e-6, 1e-7 * abs(grid).max()) & usable).any():
            profile, level, z = np.argwhere(bad)[0]
            raise ModelError(
                f"The rule of {rule.name!r} gives "
                f"{np.broadcast_to(values, bad.shape)[profile, level, z]:g} after "
                f"{self.actions[self.profiles[player, profile]]!r} in "
                f"{space.describe(level * space.shape[1] + z, numbered=False)}, which is not among "
                "its values. Add the value, clamp the result, or make the action unavailable there."
            )
        for axis in (axis for axis in space.axes if axis.interpolate and place.shape[2] > 1):
            grid_shape = (
                (space.n_points, 1) if axis.continuous else (axis.size, space.stride(axis.name))
            )
            along = place.reshape(*place.shape[:2], -1, *grid_shape)
            if (along != along[..., :1, :]).any():
                if axis.continuous:
                    raise ModelError(
                        f"The rule of {rule.name!r} depends on a continuous variable, which would "
                        "make the values jump between the points. Put that variable on a grid, as "
                        "an AR1, or move both by one Continuous with step=."
                    )
                raise ModelError(
                    f"The rule of {rule.name!r} depends on {axis.name!r}, which is interpolated, "
                    "but a rule holds only on the grid. Drop interpolate=True, and snap the data."
                )
        return np.asarray(place)


@dataclass(frozen=True)
class Shocked:
    """For each outcome of the shocks: the row that it follows, its code and its probability."""

    rows: np.ndarray
    codes: np.ndarray
    probabilities: np.ndarray
    """The product of the probabilities of the shocks that are not estimated."""
    estimated: list[tuple[Estimated, np.ndarray]]
    """Each other shock, and which of its entries the outcome takes."""

    def operator(self, n_rows: int, levels: np.ndarray) -> Operator:
        """Return the transition from the rows to these sorted codes."""
        columns, shape = np.searchsorted(levels, self.codes), (n_rows, len(levels))
        matrix = scipy.sparse.coo_array((self.probabilities, (self.rows, columns)), shape=shape)
        if not self.estimated:
            return Sparse(matrix)
        places = self.rows * len(levels) + columns
        order, start = places.argsort(), self.probabilities
        for shock, picks in self.estimated:
            where = np.divmod(shock.places.numpy()[picks], shock.shape[1])
            start = start * _matrix(shock.start)[where]
        laws = [Known(self.probabilities), *(shock.law for shock, _ in self.estimated)]
        law = Independent(laws, [order, *(picks[order] for _, picks in self.estimated)])
        return Estimated(Sparse(matrix, torch.from_numpy(start[order])), law, places[order])


def _matrix(shock: Operator) -> Any:
    """Return a shock's probabilities, or if they are estimated, the entries' numbers."""
    if isinstance(shock, Estimated):
        return shock.numbered()
    return shock.to_scipy() if isinstance(shock, Sparse) else shock.to_dense().numpy()


def first_positions(space: StateSpace, starts: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Return each variable's first positions, from the argument `reachable_from`."""
    if not isinstance(starts, Mapping):
        raise ModelError(f"reachable_from is {starts!r}. Give {{variable: a value or several}}.")
    places = {axis.name: np.arange(axis.size) for axis in space.axes}
    for key, values in starts.items():
        find_name(key, list(dict.fromkeys([*space.per_player, *space.names])), "state variable")
        if key in space.points:
            raise ModelError(
                f"reachable_from names the continuous {key!r}, which reaches any value. Leave it "
                "out, and give its first value as start to simulate or counterfactual."
            )
        for name in {space.name_for(key, player) for player in range(space.n_players)}:
            places[name] = distinct(space.axis(name).places(values, "reachable_from").ravel())
    return places


def distinct(codes: np.ndarray) -> np.ndarray:
    """Do what `np.unique` does by a merge sort, as the codes come in a few sorted runs."""
    codes = np.sort(codes, kind="stable")
    return np.asarray(codes[np.append(True, codes[1:] != codes[:-1])[: len(codes)]])


def _at_rest(space: StateSpace, codes: np.ndarray) -> np.ndarray:
    """Return the same codes with the gone players' variables where they rest."""
    strides = {name: space.level_stride(name) for name in space.names[: space.n_endogenous]}
    old = {n: torch.from_numpy(codes // step % space.axis(n).size) for n, step in strides.items()}
    new = space.resting(old)
    return codes + sum(step * (new[name] - old[name]).numpy() for name, step in strides.items())


def _combinations(space: StateSpace, positions: Mapping[str, np.ndarray]) -> np.ndarray:
    names, codes = space.names[: space.n_endogenous], np.zeros(1, np.int64)
    if space.shape[0] > 2**61:
        raise ModelError("The variables have over 2⁶¹ combinations. Give each fewer values.")
    _require_room(space, math.prod(len(positions[name]) for name in names), 2)
    for name in names:
        codes = (codes[:, None] + positions[name] * space.level_stride(name)).ravel()
    return codes


def _require_room(space: StateSpace, n_levels: int, n_profiles: int) -> None:
    states = n_levels * space.shape[1]
    remedy = "Give reachable_from fewer first values, or use fewer periods or variables."
    require_memory(5.0 * states * n_profiles, f"Reaching {states:,} states or more", remedy)
