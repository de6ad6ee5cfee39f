"""The distribution of how many of some independent firms fall into each bin.

It is the product of one polynomial for each firm, q₀ + Σ_j q_j t_j, in which q₀ is the chance that
the firm falls into none. The firms stand in *slots*, and are multiplied in one at a time. Tables
have the dimensions (..., outcomes or counts, rows), where each row has firms of its own.
"""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ddc_torch.support.workspace import into


class Convolution:
    """`chances` has each slot's (..., 1 + bins, rows). `steps` numbers the counts after each."""

    def __init__(
        self, chances: Sequence[Tensor], steps: Tensor, sizes: Sequence[int], like: Tensor
    ) -> None:
        """`steps[j, c]` is the count c with outcome j added, and m firms have `sizes[m]` counts."""
        self._chances, self._steps, self._sizes = chances, steps, sizes
        self._stages = [torch.ones_like(like[..., :1, :])]
        for slot, chance in enumerate(chances):
            self._stages.append(self._adding(slot, _paired(chance, self._stages[-1])))
        self.distribution = self._stages[-1]
        """The probability of each count, (..., counts, rows)."""

    def derivative(self, changes: Sequence[Tensor]) -> Tensor:
        """Return the derivative of the distribution along these changes of the chances."""
        slope = torch.zeros_like(self._stages[0])
        for slot, (chance, change) in enumerate(zip(self._chances, changes, strict=True)):
            slope = self._adding(slot, _paired(chance, slope) + _paired(change, self._stages[slot]))
        return slope

    def gradients(self, payoff: Tensor) -> list[Tensor]:
        """Return for each slot the mean `payoff` (columns, ..., counts, rows) given its outcome."""
        means = []
        for slot in reversed(range(len(self._chances))):
            after = payoff.index_select(-2, self._places[slot]).unflatten(
                -2, (len(self._steps), -1)
            )
            means.append((after * self._stages[slot].unsqueeze(-3)).sum(-2))
            payoff = (after * self._chances[slot].unsqueeze(-2)).sum(-3)
        return means[::-1]

    def _adding(self, slot: int, pairs: Tensor) -> Tensor:
        zeros = pairs.new_zeros(*pairs.shape[:-2], self._sizes[slot + 1], pairs.shape[-1])
        places = self._places[slot][:, None].expand(pairs.shape)
        return zeros.scatter_add(-2, places, pairs)

    @cached_property
    def _places(self) -> list[Tensor]:
        return [self._steps[:, :size].flatten() for size in self._sizes[: len(self._chances)]]


def _paired(chance: Tensor, counts: Tensor) -> Tensor:
    return into(torch.mul, chance.unsqueeze(-2), counts.unsqueeze(-3)).flatten(-3, -2)
