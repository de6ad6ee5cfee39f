"""The arguments `x`, `a` and `theta` that features and utility functions receive.

Each gives float64 tensors that broadcast against each other, so that a formula written for one
state and one action is evaluated on the whole grid. In a game it is called once for each player.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import DDCWarning, ModelError, warn
from ddc_torch.parts.argument_checks import find_name
from ddc_torch.parts.states.axis import Axis, matching_values
from ddc_torch.parts.states.grid import StateSpace
from ddc_torch.parts.user_formulas import ByName, NamedColumns
from ddc_torch.support.device_transfers import sent
from ddc_torch.support.torch_modes import outside_transforms


class _Values(Tensor):
    """A variable's values. A plain tensor compared with text gives False, without complaint."""

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]
    __hash__ = Tensor.__hash__
    axis: Axis
    present: Tensor | None = None
    """Where its player is still in the game. Elsewhere it has no label."""

    def __eq__(self, other: object) -> Tensor:  # type: ignore[override]
        if isinstance(other, Action):
            return other == self
        if isinstance(other, _Values):
            text, rest = (self, other) if self.axis.labels else (other, self)
            return torch.eq(as_value_of(rest.axis, text), rest)
        if isinstance(other, str):
            if self.axis.labels is None:
                raise ModelError(f"{self.axis.name!r} holds numbers. Do not compare it with text.")
            same = torch.eq(self, find_name(other, self.axis.labels, f"{self.axis.name} value"))
            return same if self.present is None else same & self.present
        return torch.eq(self, other)  # type: ignore[call-overload,no-any-return]

    def __ne__(self, other: object) -> Tensor:  # type: ignore[override]
        return ~(self == other)


class State(ByName):
    """`x.price` or `x["price"]` is a variable's value; in a game, the player's own copy."""

    def __init__(
        self,
        space: StateSpace,
        player: int,
        device: torch.device,
        states: Tensor | None = None,
        exact: Mapping[str, Tensor] | None = None,
        repeats: int = 0,
        known: dict[str, Tensor] | None = None,
    ) -> None:
        """With `repeats`, the only dimension holds the listed states so many times.

        `known` keeps the values that were looked up.
        """
        self._known = {} if known is None else known
        self._lead, self._repeats = () if repeats else (None, None), repeats
        self._space, self._player, self._device = space, player, device
        self._states, self._exact = states, exact or {}

    def __getitem__(self, name: str) -> Tensor:
        own = self._space.name_for(name, self._player)
        return self._unless_gone(name) if own == name else self._read(own)

    @property
    def rivals(self) -> Any:
        """`x.rivals()` counts the other active players, and `x.rivals(f)` adds up their `f(x)`.

        A state variable with this name comes first.
        """
        if "rivals" in (*self._space.names, *self._space.per_player):
            return self["rivals"]
        return self._over_rivals

    def _over_rivals(self, f: Callable[["State"], Any] | None = None) -> Tensor:
        if f is not None and (not callable(f) or isinstance(f, Tensor)):
            raise ModelError(
                f"x.rivals got {f!r:.60}. Give it nothing, to count the rivals, or a function of "
                "one rival's variables, such as lambda rival: rival.quality."
            )
        total = as_double(0.0, self._device)
        for player in {*range(self._space.n_players)} - {self._player}:
            rival = copy.copy(self)
            rival._player = player
            term = as_double(1.0 if f is None else f(rival), self._device)
            if self._space.exits is not None:
                term = torch.where(self._is_active(player), term, 0.0)
            total = total + term
        return total

    def _actions(self, names: Sequence[str], profiles: Tensor, flat: bool = False) -> "Action":
        """Return the argument `a` that goes with this one."""
        if self._space.exits is None:
            return Action(names, profiles, self._player, flat)
        return _ActionOfActive(names, profiles, self, flat)

    def _is_active(self, player: int) -> Tensor:
        assert self._space.exits is not None
        return self._read(self._space.name_for(self._space.exits.name, player)) > 0

    def _unless_gone(self, name: str) -> Tensor:
        """Read a variable by its full name. A gone player's is 0, and its lag the stand-in."""
        values, exits = self._read(name), self._space.exits
        if exits is None or (owner := self._space.owner(name)) is None:
            return values
        active, is_lag = self._is_active(owner[1]), owner[0] in exits.lags
        shown = torch.where(active, values, exits.stand_in * is_lag).as_subclass(_Values)
        shown.axis, shown.present = self._space.axis(name), None if is_lag else active
        return shown

    def of_player(self, player: int, name: str) -> Tensor:
        """Return a player's copy of a variable. Players count from 0."""
        if name in self._space.per_player:
            _require_player(player, 0, self._space.n_players)
        elif self._space.n_players > 1 and name in self._space.names:
            warn(
                f"x.of_player asks for a player's own {name!r}, but all players share that one "
                f"variable. If that is meant, write x[{name!r}]. Otherwise declare it with "
                "each_player=True.",
                DDCWarning,
            )
        return self._unless_gone(self._space.name_for(name, player))

    def _read(self, name: str) -> Tensor:
        if name in self._exact:
            plain = sent(self._exact[name], self._device)[self._lead]
        else:
            if name not in self._known:
                with outside_transforms():
                    self._known[name] = self._space.value(name, self._at(name))
            plain = self._known[name]
        values = self._copied(plain).as_subclass(_Values)
        values.axis = self._space.axis(name)
        return values

    def position_of(self, name: str) -> Tensor:
        """Return the variable's position on its grid, as integers that can index a table."""
        name = self._space.name_for(name, self._player)
        if name in self._space.points:
            raise ModelError(f"{name!r} is continuous, so it has no position. Read x[{name!r}].")
        return self._copied(self._space.position(name, self._at(name)))

    def equals(self, name: str, label: str) -> Tensor:
        """Return 1 where a variable with text values, such as a lagged action, has this label."""
        return torch.as_tensor(self[name] == label, device=self._device).double()

    def _copied(self, values: Tensor) -> Tensor:
        """Return the formula's own copy, which it may change in place."""
        return torch.cat([values] * self._repeats) if self._repeats else values.clone()

    def _at(self, name: str) -> Tensor:
        if self._states is None:
            return self._space.along(name, self._device)[None]
        return sent(self._states, self._device)[self._lead]


class Action(ByName):
    """`a["enter"]` is 1 where the player takes that action, and 0 elsewhere."""

    def __init__(
        self, names: Sequence[str], profiles: Tensor, player: int, flat: bool = False
    ) -> None:
        self._names, self._profiles = names, profiles if flat else profiles[..., None, None]
        self.player = player
        """The player whose payoff is asked for, counting from 0."""
        self.index = self._profiles[player]
        """The own action's number, as integers that can index a table."""

    def __getitem__(self, name: str) -> Tensor:
        return self.of_player(self.player, name)

    def __eq__(self, other: object) -> Tensor:  # type: ignore[override]
        """True where the own action has this name or number, or this variable's label."""
        if isinstance(other, _Values):
            return torch.eq(as_value_of(other.axis, self), other)
        number = find_name(other, self._names, "action") if isinstance(other, str) else other
        return torch.eq(self.index, number)  # type: ignore[call-overload,no-any-return]

    def __ne__(self, other: object) -> Tensor:  # type: ignore[override]
        return ~(self == other)

    def of_player(self, player: int, name: str) -> Tensor:
        """Return 1 where that player takes the action, and 0 elsewhere."""
        _require_player(player, -len(self._profiles), len(self._profiles))
        return (self._profiles[player] == find_name(name, self._names, "action")).double()

    def rivals(self, name: str) -> Tensor:
        """Return the number of other players who take the action."""
        taken = self._profiles == find_name(name, self._names, "action")
        return taken.sum(0).double() - self[name]

    def select(self, values: Sequence[Tensor | float]) -> Tensor:
        """Return values[k] where the player's own action is number k."""
        if len(values) != len(self._names):
            raise ModelError(
                f"a.select got {len(values)} values for {len(self._names)} actions. Give one each."
            )
        parts = [as_double(value, self.index.device) for value in values]
        if self._profiles.shape == (1, len(parts), 1, 1):
            # A single agent's actions are listed in order, so each value is written only once.
            blocks = torch.broadcast_tensors(self.index[:1], *parts)[1:]
            if blocks[0].shape[-3] == 1:
                return torch.cat(blocks, -3)
        chosen = self.index.new_zeros((), dtype=torch.float64)
        for number, part in enumerate(parts):
            chosen = torch.where(self.index == number, part, chosen)
        return chosen


class _ActionOfActive(Action):
    """The actions in a game with exit, which do not count the stand-in of a gone player."""

    def __init__(self, names: Sequence[str], profiles: Tensor, x: State, flat: bool) -> None:
        super().__init__(names, profiles, x._player, flat)
        assert x._space.exits is not None
        self._x, self._stand_in = x, names[x._space.exits.stand_in]

    def of_player(self, player: int, name: str) -> Tensor:
        taken = super().of_player(player, name)
        if name != self._stand_in:
            return taken
        return taken * self._x._is_active(player % len(self._profiles))

    def rivals(self, name: str) -> Tensor:
        others = (j for j in range(len(self._profiles)) if j != self.player)
        return torch.as_tensor(sum(self.of_player(j, name) for j in others))


def as_double(value: Any, device: torch.device) -> Tensor:
    """Convert what a formula returned to a float64 tensor on this device."""
    # torch refuses an array in the other byte order.
    value = value.astype(float) if isinstance(value, np.ndarray) else value
    where = value.device if isinstance(value, Tensor) else "cpu"
    return sent(torch.as_tensor(value, dtype=torch.float64, device=where), device)


def as_value_of(axis: Axis, value: Any) -> Any:
    """Translate the action or a text variable into the value of `axis` with the same label."""
    if isinstance(value, Action):
        places, table = value.index, matching_values("the action", value._names, axis)
    elif isinstance(value, _Values) and value.axis.labels:
        places, table = value, matching_values(repr(value.axis.name), value.axis.labels, axis)
    else:
        return value
    if table is None:
        return places
    return as_double(table, places.device)[places.long()]


def _require_player(player: int, lowest: int, n_players: int) -> None:
    if isinstance(player, Integral) and not lowest <= player < n_players:
        raise ModelError(
            f"of_player got player {player}. Players count from 0, so give 0 to {n_players - 1}."
        )


class Parameters(NamedColumns):
    """`theta.cost` or `theta["cost"]` is a parameter, for all types at once."""

    def __init__(
        self,
        names: Sequence[str],
        theta: Tensor,
        counted: Tensor | None = None,
        apart: Mapping[int, Tensor] | None = None,
    ) -> None:
        """`apart` holds columns that stand in for θ's. A derivative passes only where `counted`."""

        def value_of(column: int) -> Tensor:
            value = apart[column] if apart and column in apart else theta[:, column]
            value = value.view(-1, 1, 1, 1)
            return value if counted is None else torch.where(counted, value, value.detach())

        super().__init__(names, value_of)
