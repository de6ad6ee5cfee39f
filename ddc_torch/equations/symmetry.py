"""Exchanging two players of a game, together with the state variables that are theirs."""

from collections.abc import Iterator
from itertools import chain, combinations, islice

import torch
from torch import Tensor

from ddc_torch.models import Model
from ddc_torch.parts.states.grid import StateSpace

_MOST_GUESSES = 8


class Exchange:
    """A swap of two players. It takes an equilibrium to another if they are alike."""

    def __init__(self, players: list[int], states: Tensor) -> None:
        self._players, self._states = players, states

    def __call__(self, values: Tensor) -> Tensor:
        """Swap the players and their states in a table (1, players, actions, L, Z)."""
        return values.flatten(3)[:, self._players][..., self._states].view_as(values)


def exchanges(model: Model) -> Iterator[Exchange]:
    """Yield the swap of each pair of players, unless the grid lacks some mirrored state."""
    space, states = model.space, torch.arange(model.n_states, device="cpu")
    positions = {name: space.position(name, states) for name in space.names}
    for first, second in combinations(range(model.n_players), 2):
        players = list(range(model.n_players))
        players[first], players[second] = second, first
        for families in _families(space):
            swapped = dict(positions)
            for names in families:
                swapped[names[first]] = positions[names[second]]
                swapped[names[second]] = positions[names[first]]
            mirrored = space.encode(swapped).expand(model.n_states)
            if bool((mirrored >= 0).all()):
                yield Exchange(players, mirrored.to(model.origin.device))


def _families(space: StateSpace) -> Iterator[list[list[str]]]:
    """Guess which variables belong to the players, as lists with one name for each player.

    The copies of an endogenous variable do. Other variables may, if there is one for each player on
    the same grid, as with a quality for each firm. Nothing declares that, so both are tried.
    """
    count = space.n_players
    copies = [[space.name_for(name, j) for j in range(count)] for name in space.per_player]
    on_grid: dict[tuple[float, ...], list[str]] = {}
    for axis in space.axes[space.n_endogenous :]:
        on_grid.setdefault(tuple(axis.values.tolist()), []).append(axis.name)
    possible = [
        sorted(names)[start : start + count] if len(names) > count else names
        for names in on_grid.values()
        for start in range(0, len(names) - count + 1, count)
    ]
    subsets = chain.from_iterable(combinations(possible, size) for size in range(len(possible)))
    for chosen in islice(chain([possible], subsets), _MOST_GUESSES):
        yield [*copies, *chosen]
