"""The grid of states, and how they are numbered.

A state is a pair (l, z), numbered l·Z + z. The endogenous variables make up l, and the controlled
and exogenous ones z. Within each part the first variable varies slowest.
A period is the first variable of l. Where only some combinations of the endogenous variables can be
reached, l counts those *levels*. Continuous variables share scattered *points*, which are the
fastest part of z. A panel numbers its states with the first point.
"""

import copy
import hashlib
import itertools
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.parts.argument_checks import distinct_names, find_name
from ddc_torch.parts.states.axis import Axis
from ddc_torch.parts.states.endogenous import Controlled, Endogenous
from ddc_torch.parts.states.exits import Exits
from ddc_torch.parts.states.exogenous import Exogenous, Period
from ddc_torch.parts.states.properties import Variable, is_own, name_of
from ddc_torch.support.device_transfers import constant_on
from ddc_torch.support.torch_modes import outside_transforms


class _SeenLevels(NamedTuple):
    """The listed levels, in groups that differ in their hidden values alone."""

    codes: Tensor
    """Each group's code with all hidden values at zero, in rising order."""
    first: Tensor
    """Each group's first level."""
    group: Tensor
    """Each level's group."""
    members: Tensor
    """The levels in the order of their groups."""
    edges: Tensor
    """Where each group begins among the `members`, and where the last ends."""


class StateSpace:
    """Names, grids and numbering of the states. Its tensors stay on the CPU."""

    period: str | None = None
    """The name of the variable that makes the horizon finite."""
    levels: Tensor | None = None
    """Each l's code on the full grid, sorted, unless all are there."""
    points: Mapping[str, Tensor] = {}
    """Each continuous variable's values at the points."""
    n_points: int = 1
    exits: Exits | None = None
    """In a game with terminal actions, the variable that says who is still in."""

    def __init__(
        self,
        variables: Sequence[Variable],
        actions: Sequence[str],
        players: int,
        terminal: Sequence[str] = (),
    ) -> None:
        for variable in variables:
            if not isinstance(variable, Variable):
                raise ModelError(f"{variable!r} is not a state variable. Use those in ddc.states.")
        self.n_players = players
        if terminal and players > 1:
            self.exits = Exits(variables, actions, terminal)
            variables = [*variables, self.exits]
        own = (v for v in variables if is_own(v))
        self.per_player = tuple(name_of(v) for v in own if players > 1 or isinstance(v, Endogenous))
        endogenous = [v.axes[0] for v in variables if isinstance(v, Period)]
        if len(endogenous) > 1:
            raise ModelError("A model has one Period. Compute a second, such as the year, from it.")
        self.period = endogenous[0].name if endogenous else None
        endogenous += [
            variable.axis(self.name_for(variable.name, player), actions)
            for variable in variables
            if isinstance(variable, Endogenous)
            for player in range(players)
        ]
        carried = [axis for v in variables if isinstance(v, Controlled) for axis in v.axes]
        carried += [axis for v in variables if isinstance(v, Exogenous) for axis in v.axes]
        carried = [axis.named(name) for axis in carried for name in self.copies(axis.name)]
        self.axes: list[Axis] = endogenous + carried
        self.names = distinct_names([axis.name for axis in self.axes], "state variables")
        self.n_endogenous = len(endogenous)
        self.shape = (
            math.prod(axis.size for axis in endogenous),
            math.prod(axis.size for axis in carried),
        )
        self.size = math.prod(self.shape)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{axis.name!r}: {axis.size:,}" for axis in self.axes)
        return f"StateSpace({self.size:,} states, values={{{sizes}}})"

    @property
    def extent(self) -> str:
        """The number of states, in words. It leaves out the points of continuous variables."""
        count = self.size // self.n_points
        continuous = f" with {len(self.points)} continuous variable{'s' * (len(self.points) > 1)}"
        return f"{count:,} state{'s' * (count != 1)}" + continuous * bool(self.points)

    def __deepcopy__(self, memo: Any) -> "StateSpace":
        return self

    def listing(self, codes: np.ndarray) -> "StateSpace":
        """Return a copy that has only the endogenous levels with these sorted codes."""
        other = copy.copy(self)
        vars(other).pop("signature", None)
        vars(other).pop("_seen_levels", None)
        other.levels, other.shape = torch.from_numpy(codes), (len(codes), self.shape[1])
        other.size = math.prod(other.shape)
        return other

    def with_points(self, points: Mapping[str, Tensor]) -> "StateSpace":
        """Return a copy in which the continuous variables have these values."""
        other = copy.copy(self)
        vars(other).pop("signature", None)
        vars(other).pop("hidden_steps", None)
        other.points, other.n_points = points, len(next(iter(points.values())))
        other.shape = (self.shape[0], self.shape[1] // self.n_points * other.n_points)
        other.size = math.prod(other.shape)
        return other

    def extended(self) -> "StateSpace":
        """Return a copy whose period runs one further, for the states that follow the last."""
        other, period = copy.copy(self), self.axes[0]
        first = int(period.values[0])
        other.axes = [*Period(period.name, first, first + period.size).axes, *self.axes[1:]]
        return other

    def by_period(self, codes: np.ndarray) -> list[np.ndarray]:
        """Split sorted codes into those of each period."""
        name = str(self.period)
        edges = np.arange(1, self.axis(name).size) * self.level_stride(name)
        return np.split(codes, np.searchsorted(codes, edges))

    def codes(self) -> np.ndarray:
        """Return each endogenous level's number on the full grid, which is its code."""
        return np.arange(self.shape[0]) if self.levels is None else self.levels.numpy()

    @cached_property
    @outside_transforms()
    def signature(self) -> str:
        """A hash that is equal for two spaces if and only if they number the same states alike.

        The number of any points follows a slash.
        """
        digest = hashlib.sha256()
        for axis in self.axes:
            digest.update(repr((axis.name, axis.labels, axis.size)).encode() + b"?" * axis.hidden)
            digest.update(b"~" * axis.continuous)
            # Rounded, so that the last digit of a grid may differ between machines.
            digest.update((axis.values.numpy().round(7) + 0.0).tobytes())
        if self.levels is not None:
            digest.update(self.codes().tobytes())
        return digest.hexdigest()[:16] + f"/{self.n_points}" * bool(self.points)

    @cached_property
    def hidden(self) -> list[Axis]:
        """The grids of the hidden variables, which the agent sees but the data lack."""
        return [axis for axis in self.axes if axis.hidden]

    @cached_property
    def hidden_steps(self) -> list[int]:
        """What each combination of hidden values adds to a state's number on the full grid.

        They rise. Where `reachable_from` lists the levels of a hidden stock, they do not apply.
        """
        return self._steps(self.hidden)

    def _steps(self, axes: Sequence[Axis]) -> list[int]:
        steps = [range(0, a.size * self.stride(a.name), self.stride(a.name)) for a in axes]
        return [sum(combination) for combination in itertools.product(*steps)]

    @property
    def lists_hidden(self) -> bool:
        """Whether the listed levels decide which hidden values go with the seen ones."""
        return self.levels is not None and any(a.hidden for a in self.axes[: self.n_endogenous])

    @property
    def _strided(self) -> list[Axis]:
        """The hidden variables in which a step adds the same to every state's number."""
        return [a for a in self.hidden if self.levels is None or not self._in_l(a.name)]

    @cached_property
    @outside_transforms()
    def _seen_levels(self) -> "_SeenLevels":
        codes = self.codes()
        for axis in (axis for axis in self.hidden if self._in_l(axis.name)):
            stride = self.level_stride(axis.name)
            codes = codes - codes // stride % axis.size * stride
        seen, first, group = np.unique(codes, return_index=True, return_inverse=True)
        edges = np.append(0, np.bincount(group).cumsum())
        tables = (seen, first, group, group.argsort(kind="stable"), edges)
        return _SeenLevels(*map(torch.from_numpy, tables))

    def seen(self, state: Tensor) -> Tensor:
        """Renumber states as a panel does: as the first listed one with the same seen values."""
        for axis in self._strided:
            state = state - self.position(axis.name, state) * self.stride(axis.name)
        if not self.lists_hidden:
            return state
        table, n_z = self._seen_levels, self.shape[1]
        first, group = (constant_on(part, state.device) for part in (table.first, table.group))
        return first[group[state // n_z]] * n_z + state % n_z

    def encode_seen(self, positions: Mapping[str, Tensor]) -> Tensor:
        """Do what `encode` does, for states as a panel numbers them. No hidden value is read."""
        zero = torch.zeros((), dtype=torch.int64, device="cpu")
        positions = {**positions} | {axis.name: zero for axis in self.hidden}
        if not self.lists_hidden:
            return self.encode(positions)
        table, n_z = self._seen_levels, self.shape[1]
        state = self.listing(table.codes.numpy()).encode(positions)
        return torch.where(state >= 0, table.first[state // n_z] * n_z + state % n_z, -1)

    @outside_transforms()
    def with_hidden_values(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """List all ways to fill in the hidden values of these states, on the CPU.

        It returns each way's index into `states`, and its whole state. Both rise, the latter for
        each index. Only listed states count, and a gone player's variables stay at rest.
        """
        whole, n_z = self.seen(states.cpu()), self.shape[1]
        index = torch.from_numpy(np.arange(len(whole)))
        if self.lists_hidden:
            table = self._seen_levels
            group = table.group[whole // n_z]
            counts = table.edges.diff()[group]
            index = index.repeat_interleave(counts)
            shift = table.edges[group] - (counts.cumsum(0) - counts)
            members = table.members[torch.from_numpy(np.arange(len(index))) + shift[index]]
            whole = members * n_z + whole[index] % n_z
        steps = whole.new_tensor(self._steps(self._strided))
        index, whole = index.repeat_interleave(len(steps)), (whole[:, None] + steps).flatten()
        for axis in self.hidden if self.exits is not None else ():
            if owner := self.owner(axis.name):
                kept = self.active(whole)[owner[1]] | (self.position(axis.name, whole) == 0)
                index, whole = index[kept], whole[kept]
        return index, whole

    def hidden_variants(self, states: Tensor) -> Tensor:
        """Return those ways as a table (ways, states). A state with fewer repeats its last."""
        if not self.hidden:
            return states[None]
        index, whole = self.with_hidden_values(states)
        counts = index.bincount(minlength=len(states))
        ways = torch.from_numpy(np.arange(counts.numpy().max(initial=1)))[:, None]
        return whole[counts.cumsum(0) - counts + ways.minimum(counts - 1)]

    @property
    def unit_axes(self) -> list[Axis]:
        """The variables that describe a panel's unit. A market of firms is described by counts."""
        return self.axes

    def market_state(self, state: Tensor) -> Tensor:
        """Return the states that stand for the units. Only anonymous firms' differ."""
        return state

    def over_hidden(self, table: Tensor) -> Tensor:
        """Replace each entry of a table (..., states) by its maximum over the hidden values."""
        if self.lists_hidden:
            group = constant_on(self._seen_levels.group, table.device)
            split = table.unflatten(-1, self.shape)
            index = group[:, None].expand_as(split)
            table = split.scatter_reduce(-2, index, split, "amax", include_self=False)
            table = table[..., group, :].flatten(-2)
        for axis in self._strided:
            split = table.unflatten(-1, (-1, axis.size, self.stride(axis.name)))
            table = split.amax(-2, keepdim=True).expand_as(split).flatten(-3)
        return table

    def name_for(self, name: str, player: int) -> str:
        """Name a player's copy of a variable: `lag_1` is the first player's `lag`."""
        return f"{name}_{player + 1}" if name in self.per_player and self.n_players > 1 else name

    def copies(self, name: str) -> list[str]:
        """Name all players' copies of a variable. One that they share has only its own name."""
        return [*dict.fromkeys(self.name_for(name, player) for player in range(self.n_players))]

    def owner(self, name: str) -> tuple[str, int] | None:
        """Return the variable and the player of which this names a copy, if it does."""
        stem, _, number = name.rpartition("_")
        is_copy = stem in self.per_player and name in self.copies(stem)
        return (stem, int(number) - 1) if is_copy else None

    def active(self, state: Tensor) -> Tensor:
        """Mark the players who are still in the game in these states, (players, ...)."""
        if self.exits is None:
            return state.new_ones((self.n_players, *state.shape), dtype=torch.bool)
        return torch.stack([self.position(n, state) for n in self.copies(self.exits.name)]).bool()

    def at_rest(self, state: Tensor) -> Tensor:
        """Return the same states with the gone players' variables where they rest."""
        positions = {name: self.position(name, state) for name in self.names}
        return self.encode(positions) + state % self.n_points

    def resting(self, positions: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
        """Move the positions of the gone players' variables to where they rest."""
        if self.exits is None:
            return positions
        return {**positions} | {
            name: torch.where(positions[active] > 0, positions[name], position)
            for stem, position in self.exits.resting.items()
            for name, active in zip(self.copies(stem), self.copies(self.exits.name), strict=True)
            if name in positions
        }

    def axis(self, name: str) -> Axis:
        """Return the grid of the variable with this name."""
        return self.axes[find_name(name, self.names, "state variable")]

    def stride(self, name: str) -> int:
        """Return what one step of the variable adds to a state's number on the full grid."""
        position = find_name(name, self.names, "state variable")
        return math.prod(axis.size for axis in self.axes[position + 1 :]) * self.n_points

    def level_stride(self, name: str) -> int:
        """Return what one step of an endogenous variable adds to a level's code."""
        return self.stride(name) // self.shape[1]

    def position(self, name: str, state: Tensor) -> Tensor:
        """Return the variable's position on its grid in each of the given states."""
        if self.levels is not None and self._in_l(name):
            codes = constant_on(self.levels, state.device)[state // self.shape[1]]
            return codes // self.level_stride(name) % self.axis(name).size
        return state // self.stride(name) % self.axis(name).size

    def value(self, name: str, state: Tensor) -> Tensor:
        """Return the variable's value in each of the given states."""
        if name in self.points:
            return constant_on(self.points[name], state.device)[state % self.n_points]
        return constant_on(self.axis(name).values, state.device)[self.position(name, state)]

    def encode(self, positions: Mapping[str, Tensor]) -> Tensor:
        """Return state numbers from all variables' positions, and −1 for a state not listed.

        The positions of a gone player's variables do not count.
        """
        positions = self.resting(positions)
        zero = torch.zeros((), dtype=torch.int64, device="cpu")
        in_l, in_z = self.names[: self.n_endogenous], self.names[self.n_endogenous :]
        code = sum((positions[name] * self.level_stride(name) for name in in_l), zero)
        z = sum((positions[name] * self.stride(name) for name in in_z), zero)
        if self.levels is None:
            return code * self.shape[1] + z
        level = torch.searchsorted(self.levels, code).clamp_max(self.shape[0] - 1)
        return torch.where(self.levels[level] == code, level * self.shape[1] + z, -1)

    def along(self, name: str, device: torch.device) -> Tensor:
        """Return states along the part of the grid that holds the variable, (L, 1) or (1, Z)."""
        n_l, n_z = self.shape
        if self._in_l(name):
            return torch.arange(n_l, device=device)[:, None] * n_z
        return torch.arange(n_z, device=device)[None, :]

    def describe(
        self,
        state: int,
        numbered: bool = True,
        exact: Mapping[str, float] | None = None,
        seen: bool = False,
    ) -> str:
        """Describe a state, or its `seen` part, in words. Some values may be `exact`."""
        if self.names in ((), ("state",)) and not self.points:
            return f"state {state}"
        parts, number = [], torch.tensor(state, device="cpu")
        for axis in (axis for axis in self.axes if not (seen and axis.hidden)):
            value = (exact or {}).get(axis.name, float(self.value(axis.name, number)))
            parts.append(f"{axis.name}={axis.labels[int(value)] if axis.labels else f'{value:g}'}")
        return f"state {f'{state} ' * (numbered and not self.points)}({', '.join(parts)})"

    def _in_l(self, name: str) -> bool:
        return find_name(name, self.names, "state variable") < self.n_endogenous
