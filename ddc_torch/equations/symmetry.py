"""Exchanging two players of a game, together with the state variables that are theirs."""

from collections.abc import Iterator, Mapping
from itertools import chain, combinations, islice

import torch
from torch import Tensor

from ddc_torch.models import Model
from ddc_torch.parts.continuous.cloud import Cloud
from ddc_torch.parts.states.grid import StateSpace

_MOST_GUESSES = 8


class Exchange:
    """A swap of two players. It takes an equilibrium to another if they are alike."""

    def __init__(self, players: list[int], states: Tensor, points: "_Swapped | None") -> None:
        self._players, self._states, self._points = players, states, points

    def __call__(self, values: Tensor) -> Tensor:
        """Swap the players and their states in a table (1, players, actions, L, Z)."""
        swapped = values.flatten(3)[:, self._players][..., self._states]
        return (swapped if self._points is None else self._points(swapped)).view_as(values)


class _Swapped:
    """Reads a table's fit at each point, with continuous variables in place of their `partners`."""

    def __init__(self, cloud: Cloud, partners: Mapping[str, str]) -> None:
        values = {name: cloud.values[partners.get(name, name)] for name in cloud.names}
        self._cloud, self._basis = cloud, cloud.basis_at(cloud.stacked(values))

    def __call__(self, table: Tensor) -> Tensor:
        by_point = table.cpu().unflatten(-1, (-1, self._cloud.size))
        return (self._cloud.fit.coefficients(by_point) @ self._basis.T).flatten(-2).to(table.device)


def exchanges(model: Model) -> Iterator[Exchange]:
    """Yield the swap of each pair of players, unless the grid lacks some mirrored state."""
    space, states = model.space, torch.arange(model.n_states, device="cpu")
    positions = {name: space.position(name, states) for name in space.names}
    for first, second in combinations(range(model.n_players), 2):
        players = list(range(model.n_players))
        players[first], players[second] = second, first
        for families in _families(space):
            partners = {names[first]: names[second] for names in families}
            partners |= {other: name for name, other in partners.items()}
            swapped = {name: positions[partners.get(name, name)] for name in space.names}
            mirrored, points = space.encode(swapped).expand(model.n_states), None
            if model.cloud is not None and partners.keys() & {*model.cloud.names}:
                points = _Swapped(model.cloud, partners)
            if bool((mirrored >= 0).all()):
                mirrored = mirrored + states % space.n_points
                yield Exchange(players, mirrored.to(model.origin.device), points)


def _families(space: StateSpace) -> Iterator[list[list[str]]]:
    """Guess which variables belong to the players, as lists with one name for each player.

    The copies of one variable do. Other variables may, if there is one for each player on the same
    grid, as with a quality that is declared for each firm. Nothing says so, so both are tried.
    """
    count = space.n_players
    copies = [*map(space.copies, space.per_player)]
    on_grid: dict[tuple[float, ...], list[str]] = {}
    for axis in space.axes[space.n_endogenous :]:
        if space.owner(axis.name) is None:
            grid = () if axis.continuous else tuple(axis.values.tolist())
            on_grid.setdefault(grid, []).append(axis.name)
    possible = [
        sorted(names)[start : start + count] if len(names) > count else names
        for names in on_grid.values()
        for start in range(0, len(names) - count + 1, count)
    ]
    subsets = chain.from_iterable(combinations(possible, size) for size in range(len(possible)))
    for chosen in islice(chain([possible], subsets), _MOST_GUESSES):
        yield [*copies, *chosen]
