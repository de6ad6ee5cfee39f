"""Operators on top of each other, such as one transition for each action."""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.operators.base import Derived
from ddc_torch.operators.composite import Composite
from ddc_torch.operators.dense import Dense
from ddc_torch.operators.sparse import Sparse
from ddc_torch.support.torch_modes import in_any_transform, tracked_tensors, without_autocast
from ddc_torch.support.workspace import joined


class Stack(Composite):
    """The blocks' rows follow each other. All dense or all sparse, they become one product."""

    def __init__(self, *blocks: object) -> None:
        parts = self.converted(blocks)
        shapes = [part.shape for part in parts]
        if len({columns for _, columns in shapes}) > 1:
            raise ModelError(
                f"Operators of shapes {shapes} cannot be stacked. Give all the same columns."
            )
        # One product would not follow blocks that are trained.
        constant = [part for part in parts if not tracked_tensors(part)]
        dense = [part.matrix.to(parts[0].device) for part in constant if isinstance(part, Dense)]
        sparse = [part for part in constant if isinstance(part, Sparse)]
        if len(dense) == len(parts) > 1:
            parts = [Dense(torch.cat(dense))]
        elif len(sparse) == len(parts) > 1:
            matrix = scipy.sparse.vstack([part.to_scipy() for part in sparse], format="csr")
            values = torch.cat([part.values for part in sparse])
            parts = [Sparse(matrix, values).to(values.device)]
        super().__init__(parts)
        self.shape = (sum(rows for rows, _ in shapes), shapes[0][1])

    def forward(self, x: Tensor) -> Tensor:
        products = [part(x) for part in self.parts]
        return self.fresh(products[0]) if len(products) == 1 else joined(products, -1)

    def adjoint(self, y: Tensor) -> Tensor:
        self.require_input(y, self.shape[0])
        pieces = y.split([part.shape[0] for part in self.parts], -1)
        first, *rest = (part.adjoint(p) for part, p in zip(self.parts, pieces, strict=True))
        return self.fresh(sum(rest, first))

    def sample(self, rows: Tensor, rng: np.random.Generator) -> Tensor:
        self.require_rows(rows)
        columns, first = torch.zeros_like(rows), 0
        for part in self.parts:
            inside = (rows >= first) & (rows < first + part.shape[0])
            columns[inside] = part.sample(rows[inside] - first, rng)
            first += part.shape[0]
        return columns


class SmallStack(Stack):
    """Constant blocks that cost more in calls than one matrix does in arithmetic.

    It keeps that matrix for expectations. Draws are the blocks' own.
    """

    def __init__(self, *blocks: object) -> None:
        super().__init__(*blocks)
        self._derived = Derived()

    @without_autocast
    def forward(self, x: Tensor) -> Tensor:
        by_blocks = super().forward
        if in_any_transform() or torch.is_inference_mode_enabled():
            return by_blocks(x)

        def transpose() -> Tensor:
            return by_blocks(torch.eye(self.shape[1], dtype=x.dtype, device=x.device))

        return x @ self._derived.of_all(x.dtype, [*self.buffers()], transpose)
