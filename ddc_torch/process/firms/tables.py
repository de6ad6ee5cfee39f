"""The tables by which the firms of an industry are listed, counted and moved."""

import numpy as np
import torch
from torch import Tensor, nn

from ddc_torch.parts.firms.counts import Counts
from ddc_torch.parts.firms.formulas import tallies
from ddc_torch.parts.firms.space import FirmSpace
from ddc_torch.process.firms.convolution import Convolution


class Derivable(nn.Module):
    """Tables that move with the model, but follow from its declaration and so are never stored."""

    def hold(self, **tables: np.ndarray) -> None:
        """Keep these arrays as tensors, under their names."""
        for name, table in tables.items():
            self.register_buffer(name, torch.from_numpy(np.ascontiguousarray(table)), False)


class Bins(Derivable):
    """The numbering of counts, as a `Convolution` of up to `most` firms reads it."""

    steps: Tensor

    def __init__(self, counts: Counts, most: int) -> None:
        super().__init__()
        self.sizes = [counts.up_to(n_firms) for n_firms in range(most + 1)]
        outcomes = np.eye(1 + counts.n_bins, counts.n_bins, -1, np.int64)[:, None]
        self.hold(steps=counts.number(counts.table[: self.sizes[most - 1] * (most > 0)] + outcomes))

    def convolved(self, chances: Tensor, slots: Tensor) -> Convolution:
        """Count the firms at the levels `slots`, from their `chances` (..., outcomes, L + 1)."""
        like = chances[..., :1, :1].expand(*chances.shape[:-2], 1, slots.shape[1])
        return Convolution(in_slots(chances, slots), self.steps, self.sizes, like)


def in_slots(table: Tensor, slots: Tensor) -> list[Tensor]:
    """Read a table (..., L + 1) at each slot's levels. The last level is that of an empty slot."""
    picked = table.gather(-1, slots.flatten().expand(*table.shape[:-1], -1))
    return [*picked.unflatten(-1, slots.shape).unbind(-2)]


class Group(Derivable):
    """The firms that choose in each row, in two halves whose counts are convolved apart."""

    slots: Tensor
    """Each firm's level, (firms, rows)."""
    sums: Tensor
    """The number of the structure that two halves' counts add up to, (first's, second's)."""

    def __init__(
        self, space: FirmSpace, numbers: np.ndarray, structure: np.ndarray, most: int
    ) -> None:
        """Each row has `numbers` (rows, roles) of its `structure`'s firms, up to `most`."""
        super().__init__()
        roles = (numbers.cumsum(1)[:, :, None] <= np.arange(most)).sum(1).T
        levels = np.column_stack([space.level_of, np.full(len(space.level_of), space.shape[0])])
        self.n_first = (most + 1) // 2
        self.hold(slots=levels[structure, roles], sums=space.counts.sums(self.n_first, most // 2))

    @property
    def halves(self) -> tuple[Tensor, Tensor]:
        """The slots of the first half of the firms, and those of the second."""
        return self.slots[: self.n_first], self.slots[self.n_first :]


class Industry(Derivable):
    """All that the means over rivals and the market's moves read, whatever the firms' choices."""

    stops: Tensor
    """Whether each action is terminal, (actions, 1, 1, 1)."""
    structure: Tensor
    first_level: Tensor
    peers: Tensor
    """The level of each role in a level's structure, or 0 where there is none, (roles, L)."""
    weight: Tensor
    """How many firms are at each level in its structure, (L, 1)."""
    rival_roles: Tensor
    """The role in each slot of `rivals`, or one beyond the roles where it is empty."""

    def __init__(self, space: FirmSpace, goes_on: np.ndarray, moves_are_estimated: bool) -> None:
        """`goes_on` marks the actions that are not terminal."""
        super().__init__()
        self.going, n_actions = np.flatnonzero(goes_on).tolist(), len(goes_on)
        self.moves_are_estimated = moves_are_estimated
        most, structures = space.firms.most, np.arange(space.counts.size)
        self.n_roles, self.n_faced = len(space.roles), space.n_faced
        self.rivals = Group(space, space.rivals, space.structure, most - 1)
        self.market = Group(space, space.choosers, structures, most)
        self.kinds = Bins(space.counts, self.market.n_first)
        self.actions = Bins(tallies(space, n_actions), most - 1)
        self.n_later = space.n_kinds * space.n_faced
        """The width of an expectation, with a spare level if another payoff has that width."""
        self.n_later += self.n_later in (n_actions, n_actions * self.actions.sizes[-1])
        self.hold(
            stops=~goes_on[:, None, None, None],
            structure=space.structure,
            first_level=space.first_level,
            peers=space.level_of[space.structure].T.clip(0),
            weight=space.choosers[space.structure, space.role, None].astype(float),
            rival_roles=self.rivals.slots.numpy() // space.n_faced,
        )
