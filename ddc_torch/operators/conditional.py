"""One variable i of a grid moves by a matrix that other variables g choose.

(F x)(i, g, r) = Σⱼ M_g[i, j] x(j, g, r), where r stands for all remaining variables.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ddc_torch.operators.base import Operator
from ddc_torch.operators.dense import Dense
from ddc_torch.support import workspace
from ddc_torch.support.torch_modes import in_any_transform, tracked, without_autocast

T = TypeVar("T")
Strips = list[tuple[Tensor, slice]]
"""Consecutive rows of all the matrices, each with the columns outside which they are zero."""

_STRIP_ROWS = 32
_LARGE = 2**18
"""From this number of entries on, reading the matrices costs more than a few further calls."""


class Conditional(Operator):
    """All the matrices are applied in one batched product. The other variables stay as they are.

    Args:
        matrices: On top of each other, the first given variable varying slowest.
        grid: The sizes of all the variables.
        axis: The one that moves.
        given: For each given variable its size, and either its axis or None.
        held: The positions of those that have no axis.
    """

    def __init__(
        self,
        matrices: Dense,
        grid: Sequence[int],
        axis: int,
        given: Sequence[tuple[int, int | None]],
        held: Sequence[int],
    ) -> None:
        super().__init__()
        self.matrices, self.grid, self.axis = matrices, tuple(grid), axis
        self.shape, positions = (math.prod(grid),) * 2, iter(held)  # type: ignore[assignment]
        self._sizes = [size for size, _ in given]
        self._picked = tuple(next(positions) if k is None else slice(None) for _, k in given)
        self._axes = [k for _, k in given if k is not None]

    def forward(self, x: Tensor) -> Tensor:
        return self._product(x, transposed=False)

    def adjoint(self, y: Tensor) -> Tensor:
        self.require_input(y, self.shape[0])
        return self._product(y, transposed=True)

    def sample(self, rows: Tensor, rng: np.random.Generator) -> Tensor:
        self.require_rows(rows)
        axes, row = iter(self._axes), torch.zeros_like(rows)
        for size, picked in zip(self._sizes, self._picked, strict=True):
            place = picked if isinstance(picked, int) else self._position(rows, next(axes))
            row = row * size + place
        position = self._position(rows, self.axis)
        moved = self.matrices.sample(row * self.grid[self.axis] + position, rng)
        return rows + (moved - position) * math.prod(self.grid[self.axis + 1 :])

    def _known(self, key: object, find: Callable[[], T]) -> T | None:
        """Return what `find` has seen in the matrices, or None unless they are plain constants."""
        matrices = self.matrices
        if type(matrices) is not Dense or tracked(table := matrices.matrix) or not table.is_cpu:
            return None
        if in_any_transform() or table.is_inference():
            return None
        return matrices._derived.get((key, repr(self._picked)), table, find)

    def _position(self, rows: Tensor, axis: int) -> Tensor:
        return rows // math.prod(self.grid[axis + 1 :]) % self.grid[axis]

    @without_autocast
    def _product(self, x: Tensor, transposed: bool) -> Tensor:
        n = self.grid[self.axis]
        table = self.matrices.like(x).view(*self._sizes, n, n)[self._picked].reshape(-1, n, n)
        places = [k + 1 for k in (*self._axes, self.axis)]
        ends = [*range(len(self._axes)), len(self.grid)]
        arranged = x.reshape(-1, *self.grid).movedim(places, ends)
        # After a replacement each matrix repeats one row.
        if self._known("forgets", lambda: torch.equal(table[:, 1:], table[:, :-1])):
            given = arranged.shape[: len(self._axes)]
            row = table[:, 0].view(*given, *[1] * (len(self.grid) - len(given)), n)
            row, values = row.movedim(ends, places).contiguous(), arranged.movedim(ends, places)
            total = (values if transposed else values * row).sum(self.axis + 1, keepdim=True)
            moved = total * row if transposed else total.expand_as(values)
        else:
            # A batched product would copy strided columns itself, slowly, one matrix at a time.
            columns = workspace.contiguous(arranged).view(len(table), -1, n).mT
            moved = self._by_strips(table.mT if transposed else table, columns, transposed)
            moved = moved.mT.view(arranged.shape).movedim(ends, places)
        return workspace.contiguous(moved).view(x.shape)

    def _by_strips(self, table: Tensor, columns: Tensor, transposed: bool) -> Tensor:
        """Return the batched product, without the zeros of matrices that are banded."""
        key, is_large = (transposed, table.dtype), table.numel() >= _LARGE
        strips = self._known(key, lambda: _strips(table)) if is_large else None
        if not strips:
            return torch.bmm(table, columns)
        return workspace.joined([torch.bmm(rows, columns[:, used]) for rows, used in strips], 1)


def _strips(table: Tensor) -> Strips:
    """Cut matrices into strips, or return none if that would not leave out a quarter of them.

    A mileage only grows, and a stock moves by a few steps, so that half or more is often zero.
    """
    reached, strips = (table.amax(0) != 0) | (table.amin(0) != 0), []
    for rows, nonzero in zip(table.split(_STRIP_ROWS, 1), reached.split(_STRIP_ROWS), strict=True):
        places = nonzero.any(0).nonzero()[:, 0].tolist() or [0]
        used = slice(places[0], places[-1] + 1)
        strips.append((rows[..., used], used))
    if sum(rows.numel() for rows, _ in strips) > 0.75 * table.numel():
        return []
    return [(rows.contiguous(), used) for rows, used in strips]
