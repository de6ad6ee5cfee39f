"""One variable i of a grid moves by a matrix that other variables g choose.

(F x)(i, g, r) = Σⱼ M_g[i, j] x(j, g, r), where r stands for all remaining variables.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ddc_torch.operators.base import Operator
from ddc_torch.operators.dense import Dense
from ddc_torch.support.torch_modes import in_any_transform, tracked, without_autocast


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

    def _forgets(self) -> bool:
        """Return whether each matrix is known to repeat one row, as after a replacement."""
        matrices, n = self.matrices, self.grid[self.axis]
        if type(matrices) is not Dense or tracked(table := matrices.matrix) or not table.is_cpu:
            return False
        if in_any_transform() or table.is_inference():
            return False
        rows = table.view(-1, n, n)
        return bool(matrices._derived.get("forgets", table, lambda: (rows == rows[:, :1]).all()))

    def _position(self, rows: Tensor, axis: int) -> Tensor:
        return rows // math.prod(self.grid[axis + 1 :]) % self.grid[axis]

    @without_autocast
    def _product(self, x: Tensor, transposed: bool) -> Tensor:
        n = self.grid[self.axis]
        table = self.matrices.like(x).view(*self._sizes, n, n)[self._picked].reshape(-1, n, n)
        places = [k + 1 for k in (*self._axes, self.axis)]
        ends = [*range(len(self._axes)), len(self.grid)]
        arranged = x.reshape(-1, *self.grid).movedim(places, ends)
        columns = arranged.reshape(len(table), -1, n).mT
        if not self._forgets():
            moved = torch.bmm(table.mT if transposed else table, columns).mT
        elif transposed:
            moved = columns.sum(1)[..., None] * table[:, :1]
        else:
            moved = torch.bmm(table[:, :1], columns).mT.expand(-1, -1, n)
        return moved.reshape(arranged.shape).movedim(ends, places).reshape(x.shape).contiguous()
