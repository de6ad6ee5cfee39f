"""The sum over exogenous variables that are missing for one period, without listing their values.

    Σ_z P(a | l, z) Π_k F_k(z_k | before) F_k(after | z_k)

The weights are a product over the variables k. With z cut into a left and a right half, the sum
is leftᵀ P right, and gaps with the same left half share leftᵀ P. Such a sum is a *bridge*.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ddc_torch.likelihood.lattice.labels import Ints, examples, labels
from ddc_torch.likelihood.lattice.movers import Mover, Movers
from ddc_torch.likelihood.lattice.timeline import Timeline
from ddc_torch.likelihood.observed.sites import picked
from ddc_torch.operators import Identity
from ddc_torch.support.device_transfers import sent
from ddc_torch.support.memory_limits import require_memory

_FEWEST_VALUES, _MOST_VALUES = 12, 512
"""A bridge pays from so many joint values, and takes variables with at most so many each."""
_DEAR, _DRAWS = 200, 2
"""From so many joint values, a few draws stand in for them in the search."""
_WIDEST, _PIECE = 64, 2**18


def bridged_movers(movers: Movers, timeline: Timeline) -> list[Mover]:
    """Return the variables that move by themselves, and move nothing else."""
    causes = {axis.name for mover in movers for axis in mover.given}
    free = [
        mover
        for mover in movers
        if mover.is_autonomous
        and not isinstance(mover.operators[0], Identity)
        and mover.size <= _MOST_VALUES
        and not any(axis.hidden or axis.name in causes for axis in mover.axes)
        and not timeline.panel.allows_jumps(mover.name)
    ]
    pays = math.prod(mover.size for mover in free) >= _FEWEST_VALUES
    return free if pays and not movers.rules_read_chains else []


def bridged_periods(movers: Sequence[Mover], timeline: Timeline, shared: bool) -> Ints:
    """Number the periods that lack all these variables, and give −1 for the others.

    Where nodes are `shared`, so are the numbers of periods with the same values around them.
    Otherwise only gaps count, as a row needs a forecast that does not know what follows it.
    """
    numbers = np.full(len(timeline.row), -1)
    if not movers:
        return numbers
    seen = timeline.seen[:, [column for mover in movers for column in mover.columns]]
    whole, linked = (seen >= 0).all(1), timeline.leads_on
    alone = (seen < 0).all(1) & np.roll(whole & linked, 1) & np.roll(whole, -1) & linked
    periods = np.flatnonzero(alone & (timeline.extras == 0) & (shared | ~timeline.is_row))
    sizes = [size for mover in movers for size in mover.sizes]
    ends = (np.ravel_multi_index(tuple(seen[periods + step].T), sizes) for step in (-1, 1))
    numbers[periods] = labels(*ends) if shared else np.arange(len(periods))
    return numbers


class Bridges:
    """A lattice's bridges. Those of one *kind* differ only in the values around them."""

    def __init__(
        self, movers: Sequence[Mover], timeline: Timeline, periods: Ints, kinds: Ints
    ) -> None:
        """Each bridge spans one of the `periods`, and has one of the `kinds`, counted from 0."""
        self.movers, device, sizes = movers, timeline.model.origin.device, np.bincount(kinds)
        products = np.cumprod([1, *(mover.size for mover in movers)])
        self._cut = int((products**2 <= products[-1]).sum()) - 1
        self.shape = (
            len(sizes),
            int(products[self._cut]),
            int(products[-1] // products[self._cut]),
        )
        job = f"The sum over {products[-1]:,} values in each of {len(periods):,} gaps"
        require_memory(3.0 * len(periods) * sum(self.shape[1:]), job, "Use fewer grid points.")
        # A block's bridges share their left half, and a batch's blocks their kind.
        left, right = movers[: self._cut], movers[self._cut :]
        ends = (mover.position(timeline.seen[periods + k]) for mover in left for k in (-1, 1))
        place, in_blocks = _packed(labels(kinds, *ends), 0.75)
        block_place, in_batches = _packed(kinds[in_blocks[:, 0]], 0.25)
        width, bridges = in_blocks.shape[1], in_blocks[in_batches]
        self._left, self._right = (
            sent(_weights(half, timeline, periods[some].ravel()), device).unflatten(0, some.shape)
            for half, some in ((left, bridges[..., 0]), (right, bridges))
        )
        place = block_place[place // width] * width + place % width
        self._place, self._kind = (
            sent(torch.from_numpy(each), device) for each in (place, kinds[bridges[:, 0, 0]])
        )
        self.sketch: Bridges | Sketch = self
        """The same sums, or where they are dear, an approximation."""
        if products[-1] >= _DEAR:
            self.sketch = Sketch(movers, timeline, periods, kinds)

    @staticmethod
    def steps(movers: Sequence[Mover]) -> Ints:
        """Return what each joint value of the variables adds to a state's number."""
        total = np.zeros(1, np.int64)
        for axis in (axis for mover in movers for axis in mover.axes):
            stride = movers[0].model.space.stride(axis.name)
            total = (total[:, None] + stride * np.arange(axis.size)).ravel()
        return total

    def __call__(self, table: Tensor) -> Tensor:
        """Sum a table (..., kinds × values) with each bridge's weights: (..., bridges)."""
        columns = table.reshape(-1, *self.shape).permute(1, 2, 0, 3).flatten(2)
        parts = [
            right @ (left @ columns[kind]).unflatten(2, (-1, self.shape[2])).mT
            for kind, left, right in self._pieces(columns.shape[2], self._kind)
        ]
        return torch.cat(parts).flatten(0, 2)[self._place].T.reshape(*table.shape[:-1], -1)

    def adjoint(self, weights: Tensor) -> Tensor:
        """Add up the bridges' weights so many times, from (types, bridges) to the table."""
        n_kinds, n_left, n_right = self.shape
        total = weights.new_zeros(n_kinds, n_left, len(weights) * n_right)
        pieces = self._pieces(total.shape[2], self._kind, self._in_blocks(weights))
        for kind, weight, left, right in pieces:
            total.index_add_(0, kind, left.mT @ (weight.mT @ right).flatten(2))
        return total.unflatten(2, (-1, n_right)).movedim(2, 0).flatten(1)

    def marginals(self, table: Tensor, weights: Tensor) -> Iterator[tuple[str, Tensor]]:
        """Yield each axis with its values' terms, (bridges, values), summed over weighted types."""
        tables, blocks = table.unflatten(1, self.shape), self._in_blocks(weights)
        on_right = torch.zeros_like(self._right)
        on_left = on_right.new_zeros(*on_right.shape[:3], self.shape[1])
        pieces = self._pieces(self.shape[2], self._kind, blocks, on_left, on_right)
        for kind, weight, of_left, of_right, left, right in pieces:
            for of_type, matrices in zip(weight.split(1, 3), tables[:, kind], strict=True):
                inner = (right.flatten(1, 2) @ matrices.mT).view_as(of_left)
                of_left += of_type * left[:, :, None] * inner
                of_right += of_type * right * (left @ matrices)[:, :, None]
        halves = (self.movers[: self._cut], self.movers[self._cut :])
        for movers, terms in zip(halves, (on_left, on_right), strict=True):
            axes = [axis for mover in movers for axis in mover.axes]
            terms = terms.flatten(0, 2)[self._place]
            for k, axis in enumerate(axes):
                slower = math.prod(each.size for each in axes[:k])
                yield axis.name, terms.unflatten(1, (slower, axis.size, -1)).sum((1, 3))

    def _in_blocks(self, weights: Tensor) -> Tensor:
        padded = weights.new_zeros(math.prod(self._right.shape[:3]), len(weights))
        return padded.index_copy_(0, self._place, weights.T).unflatten(0, self._right.shape[:3])

    def _pieces(self, n_columns: int, *others: Tensor) -> Iterator[tuple[Tensor, ...]]:
        """Yield so many batches at a time that their products stay in the cache."""
        most = _PIECE if self._left.is_cpu else 64 * _PIECE
        size = max(1, most // (n_columns * max(self._left.shape[1:])))
        return zip(*(t.split(size) for t in (*others, self._left, self._right)), strict=True)


def _packed(label: Ints, share: float) -> tuple[Ints, Ints]:
    """Pack items into rows of one label each, as long as this share of a label's mean count.

    It returns each item's flat place, and the items in the rows. Spare places repeat an item.
    """
    sizes, order = np.bincount(label), label.argsort(kind="stable")
    width = int(np.clip(share * sizes.mean(), 1, _WIDEST))
    n_rows, place = -(-sizes // width), np.empty_like(label)
    padding = (n_rows.cumsum() - n_rows) * width - (sizes.cumsum() - sizes)
    place[order] = np.arange(len(label)) + padding[label[order]]
    packed = examples(label).repeat(n_rows * width)
    packed[place] = np.arange(len(label))
    return place, packed.reshape(-1, width)


class Sketch:
    """Bridges that take their mean over a few draws, for the screening of starts."""

    def __init__(
        self, movers: Sequence[Mover], timeline: Timeline, periods: Ints, kinds: Ints
    ) -> None:
        rng, place = np.random.default_rng(0), np.tile(kinds, (_DRAWS, 1))
        total, self._size = np.ones(len(kinds)), int(kinds.max()) + 1
        for mover in movers:
            sums = _weights([mover], timeline, periods).numpy().cumsum(1)
            strata = rng.permuted(np.indices(place.shape)[0], axis=0) + rng.random(place.shape)
            drawn = (sums[:, :-1] <= (strata / _DRAWS * sums[:, -1])[..., None]).sum(2)
            place, total = place * mover.size + drawn, total * sums[:, -1]
            self._size *= mover.size
        device = timeline.model.origin.device
        self._places, self._weight = (
            sent(torch.from_numpy(t), device) for t in (place, total / _DRAWS)
        )
        self.sketch = self

    def __call__(self, table: Tensor) -> Tensor:
        first, *others = (picked(table, place) for place in self._places)
        return sum(others, first) * self._weight

    def adjoint(self, weights: Tensor) -> Tensor:
        """Do what `Bridges.adjoint` does."""
        total, weights = weights.new_zeros(len(weights), self._size), weights * self._weight
        for place in self._places:
            total.scatter_add_(1, place.expand_as(weights), weights)
        return total


def _weights(movers: Sequence[Mover], timeline: Timeline, periods: Ints) -> Tensor:
    """Return the probability of passing through each joint value, (periods, values)."""
    joint = torch.ones(len(periods), 1, dtype=torch.float64, device="cpu")
    for mover in movers:
        before, after = (mover.position(timeline.seen[periods + step]) for step in (-1, 1))
        matrix = mover.table.toarray()[:-1]
        through = torch.from_numpy(matrix[before] * matrix.T[after])
        joint = (joint[:, :, None] * through[:, None]).flatten(1)
    return joint


def representative_periods(numbers: Ints) -> Ints:
    """Return one period for each number that `bridged_periods` gave."""
    periods = np.flatnonzero(numbers >= 0)
    return periods[examples(numbers[periods])]
