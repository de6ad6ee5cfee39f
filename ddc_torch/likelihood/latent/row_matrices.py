"""Products in which each row of the panel takes its own one of the hidden chain's matrices.

Rows are the columns of tables (..., hidden values, rows). Where they share a few matrices, those
stand side by side in one product, and each row is spread out with zeros for all but its own. That
wastes arithmetic, but is many times as fast as a copy of its matrix for every row.
"""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ddc_torch.likelihood.terms.transitions import RAREST
from ddc_torch.operators import Sparse

_MOST_SHARED = 32
"""With more matrices, the wasted arithmetic costs more than the copies."""


class RowMatrices:
    """Which matrix, of `size` hidden values, leads to each of some rows."""

    def __init__(self, numbers: np.ndarray, size: int, device: torch.device) -> None:
        self.span = range(int(numbers.min()), int(numbers.max()) + 1)
        """The matrices from the lowest that a row takes to the highest."""
        self.are_few = len(self.span) <= min(2 * size, _MOST_SHARED)
        """Whether it pays to spread the rows out."""
        if not self.are_few:
            self._place = torch.from_numpy(numbers - self.span.start).to(device)
        elif len(self.span) > 1:
            self._takes = torch.from_numpy(1.0 * np.equal.outer(self.span, numbers[None])).to(
                device
            )

    def spread(self, values: Tensor) -> Tensor:
        """Put each row's values in its matrix's place of (..., span × values, rows)."""
        if len(self.span) == 1:
            return values
        return (values.unsqueeze(-3) * self._takes).flatten(-3, -2)

    def times(self, matrices: Tensor, values: Tensor) -> Tensor:
        """Multiply each row of (..., values, rows) by its one of (..., matrices, to, values)."""
        if len(self.span) == 1:
            matrix = matrices.select(-3, self.span.start)
        elif self.are_few:
            matrix = matrices[..., self.span.start : self.span.stop, :, :].mT.flatten(-3, -2).mT
        else:
            by_row = matrices.movedim(-3, -1)[..., self.span.start :][..., self._place]
            return (by_row * values.unsqueeze(-3)).sum(-2)
        return (torch.bmm if values.ndim == 3 else torch.matmul)(matrix, self.spread(values))

    def outer_sums(self, left: Tensor, right: Tensor) -> Tensor:
        """Sum left · rightᵀ over the rows of each matrix: (types, span, values, values)."""
        shape = (len(left), len(self.span), left.shape[1], right.shape[1])
        if self.are_few:
            return (self.spread(left) @ right.mT).view(shape)
        pairs = (left[:, :, None] * right[:, None]).movedim(-1, 1)
        return pairs.new_zeros(shape).index_add_(1, self._place, pairs)


class SparseMatrices:
    """Known matrices that are mostly zeros, such as those of a stock, side by side."""

    def __init__(self, matrices: np.ndarray, device: torch.device) -> None:
        self._operator = Sparse(scipy.sparse.csr_array(np.hstack([*matrices]))).to(device)

    def times(self, rows: RowMatrices, values: Tensor) -> Tensor:
        """Return what `rows.times` gives for their dense table, but with no derivative."""
        by_value = values.movedim(-2, 0).contiguous()
        spread = rows.spread(by_value.view(-1, values.shape[-1]))
        product = self._operator.on_columns(spread.view(self._operator.shape[1], -1))
        # That table has no entry of zero.
        return product.view_as(by_value).add_(by_value.sum(0), alpha=RAREST).movedim(0, -2)
