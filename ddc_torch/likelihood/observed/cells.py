"""A panel's cells, one for each variable and player in each row, of which some may be unseen."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np
import torch

from ddc_torch.likelihood.observed.observations import LikelihoodModel, Observations
from ddc_torch.parts.states.grid import StateSpace

Rows = TypeVar("Rows", bound=Observations)


@dataclass(eq=False)
class Cells:
    """Tables (rows, axes + players), laid out as `Observations.unseen` is.

    The `values` are grid positions and action numbers. They need not make up a listed state.
    """

    space: StateSpace
    values: np.ndarray
    unseen: np.ndarray

    @classmethod
    def of(
        cls,
        panel: Observations,
        space: StateSpace,
        positions: Mapping[str, np.ndarray] | None = None,
    ) -> Self:
        """Copy a panel's cells. Any `positions` take the place of its states."""
        if positions is None:
            positions = {name: space.position(name, panel.state).numpy() for name in space.names}
        values = np.column_stack([*(positions[name] for name in space.names), panel.action.numpy()])
        unseen = np.zeros(values.shape, bool) if panel.unseen is None else panel.unseen.numpy()
        return cls(space, values, unseen.copy())

    def variable(self, name: str) -> int:
        """Return the column of a variable."""
        return self.space.names.index(name)

    def action(self, player: int) -> int:
        """Return the column of a player's action."""
        return len(self.space.axes) + player

    def is_gone(self, player: int) -> np.ndarray:
        """Mark the rows in which a player is known to have left the game."""
        if self.space.exits is None:
            return np.zeros(len(self.values), bool)
        column = self.variable(self.space.name_for(self.space.exits.name, player))
        return np.asarray((self.values[:, column] == 0) & ~self.unseen[:, column])

    def is_active(self, player: int) -> np.ndarray:
        """Mark the rows in which a player is known to be in the game."""
        if self.space.exits is None:
            return np.ones(len(self.values), bool)
        column = self.variable(self.space.name_for(self.space.exits.name, player))
        return np.asarray((self.values[:, column] > 0) & ~self.unseen[:, column])

    def placed(self, panel: Rows) -> tuple[Rows, np.ndarray]:
        """Return the panel with these cells, and the rows with which no listed state agrees.

        A cell in which all listed states that agree with its row coincide counts as seen.
        """
        space, n_axes = self.space, len(self.space.axes)
        # An unseen player is taken as active, so that its seen variables stay where they are.
        blanks = np.zeros(self.values.shape[1], np.int64)
        if space.exits is not None:
            blanks[[*map(self.variable, space.copies(space.exits.name))]] = 1
        self.values = np.where(self.unseen, blanks, self.values)
        if space.levels is not None:
            self._choose_levels()
        columns = torch.from_numpy(np.ascontiguousarray(self.values[:, :n_axes].T))
        state = torch.zeros_like(panel.state) + space.encode(
            dict(zip(space.names, columns, strict=True))
        )
        placed = replace(
            panel,
            state=space.seen(state.clamp_min(0)),
            action=torch.from_numpy(self.values[:, n_axes:].copy()),
            unseen=torch.from_numpy(self.unseen.copy()) if self.unseen.any() else None,
        )
        return placed, state.numpy() < 0

    def _choose_levels(self) -> None:
        """Give the unseen and hidden endogenous cells the values of a level that is listed."""
        space, axes = self.space, self.space.axes[: self.space.n_endogenous]
        is_open = self.unseen[:, : len(axes)] | np.array([axis.hidden for axis in axes], bool)
        if not is_open.any():
            return
        strides = np.array([space.level_stride(axis.name) for axis in axes])
        levels = space.codes()[:, None] // strides % [axis.size for axis in axes]
        given = space.resting(dict(zip(space.names, torch.from_numpy(self.values).T, strict=False)))
        values = np.column_stack([given[axis.name].numpy() for axis in axes])
        patterns = is_open @ 2 ** np.arange(len(axes))
        for pattern in np.unique(patterns[patterns > 0]):
            rows = np.flatnonzero(patterns == pattern)
            seen_strides = strides * ~is_open[rows[0]]
            order = (keys := levels @ seen_strides).argsort(kind="stable")
            keys, firsts = np.unique(keys[order], return_index=True)
            lowest, highest = (
                each.reduceat(levels[order], firsts) for each in (np.minimum, np.maximum)
            )
            group = np.searchsorted(keys, wanted := values[rows] @ seen_strides)
            listed = keys[group.clip(max=len(keys) - 1)] == wanted
            rows, group = rows[listed], group[listed]
            self.values[rows, : len(axes)] = levels[order[firsts[group]]]
            self.unseen[rows, : len(axes)] &= (lowest != highest)[group]


def shows(panel: Observations, model: LikelihoodModel, names: Iterable[str]) -> np.ndarray:
    """Mark the rows that lack the value of none of these variables."""
    if panel.unseen is None:
        return np.ones(panel.n_rows, bool)
    return np.asarray(~panel.unseen.numpy()[:, [*map(model.space.names.index, names)]].any(1))
