"""The grid of states.

A state is a pair (l, z), numbered l·Z + z. The endogenous variables make up l, and the controlled
and exogenous ones z. Within each part the first variable varies slowest.
"""

import hashlib
import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import torch
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.modes import outside_transforms
from ddc_torch.parts.arguments import distinct_names, find_name
from ddc_torch.parts.states import Axis, Controlled, Endogenous, Exogenous, Variable


class StateSpace:
    """Names, grids and numbering of the states. Its tensors stay on the CPU."""

    def __init__(self, variables: Sequence[Variable], actions: Sequence[str], players: int) -> None:
        for variable in variables:
            if not isinstance(variable, Variable):
                raise ModelError(f"{variable!r} is not a state variable. Use those in ddc.states.")
        self.n_players = players
        self.per_player = tuple(v.name for v in variables if isinstance(v, Endogenous))
        endogenous = [
            variable.axis(self.name_for(variable.name, player), actions)
            for variable in variables
            if isinstance(variable, Endogenous)
            for player in range(players)
        ]
        carried = [axis for v in variables if isinstance(v, Controlled) for axis in v.axes]
        carried += [axis for v in variables if isinstance(v, Exogenous) for axis in v.axes]
        self.axes: list[Axis] = endogenous + carried
        self.names = distinct_names([axis.name for axis in self.axes], "state variables")
        self.n_endogenous = len(endogenous)
        self.shape = (
            math.prod(axis.size for axis in endogenous),
            math.prod(axis.size for axis in carried),
        )
        self.size = math.prod(self.shape)

    @cached_property
    @outside_transforms()
    def signature(self) -> str:
        """Equal for two spaces if and only if they number the same states alike."""
        digest = hashlib.sha256()
        for axis in self.axes:
            digest.update(repr((axis.name, axis.labels, axis.size)).encode())
            # Rounded, so that the last digit of a grid may differ between machines.
            digest.update((axis.values.numpy().round(7) + 0.0).tobytes())
        return digest.hexdigest()[:16]

    def name_for(self, name: str, player: int) -> str:
        """The name of a player's copy of a variable: `lag_1` for the first player's `lag`."""
        return f"{name}_{player + 1}" if name in self.per_player and self.n_players > 1 else name

    def axis(self, name: str) -> Axis:
        """A variable's grid."""
        return self.axes[find_name(name, self.names, "state variable")]

    def stride(self, name: str) -> int:
        """By how much the state's number rises with one step of the variable."""
        position = find_name(name, self.names, "state variable")
        return math.prod(axis.size for axis in self.axes[position + 1 :])

    def position(self, name: str, state: Tensor) -> Tensor:
        """The variable's place on its grid in each of the given states."""
        return state // self.stride(name) % self.axis(name).size

    def value(self, name: str, state: Tensor) -> Tensor:
        """The variable's value in each of the given states."""
        return self.axis(name).values.to(state.device)[self.position(name, state)]

    def encode(self, positions: Mapping[str, Tensor]) -> Tensor:
        """State numbers from every variable's place on its grid."""
        return torch.stack([positions[name] * self.stride(name) for name in self.names]).sum(0)

    def along(self, name: str, device: torch.device) -> Tensor:
        """States along the part of the grid that holds the variable, (L, 1) or (1, Z)."""
        n_l, n_z = self.shape
        if find_name(name, self.names, "state variable") < self.n_endogenous:
            return torch.arange(n_l, device=device)[:, None] * n_z
        return torch.arange(n_z, device=device)[None, :]

    def describe(self, state: int) -> str:
        """A state in words, for messages."""
        if self.names in ((), ("state",)):
            return f"state {state}"
        parts = []
        for axis in self.axes:
            place = state // self.stride(axis.name) % axis.size
            shown = axis.labels[place] if axis.labels else f"{float(axis.values[place]):g}"
            parts.append(f"{axis.name}={shown}")
        return f"state {state} ({', '.join(parts)})"
