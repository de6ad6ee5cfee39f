"""The expectation on scattered points: fit the values on a basis, and take its conditional mean.

    F = Φ T (ΦᵀWΦ)⁻¹ ΦᵀW

Φ holds the basis functions at the points, and W the points' weights. T takes the coefficients of a
function to those of its conditional mean. Rows sum to 1, but some entries are negative.
"""

import numpy as np
import torch
from torch import Tensor

from ddc_torch.operators.base import Derived, Operator
from ddc_torch.support.torch_modes import without_autocast


class Regression(Operator):
    """F from the `basis` Φ, the `weights`, the `inverse` of ΦᵀWΦ, and the `means` T."""

    basis: Tensor
    weights: Tensor
    inverse: Tensor

    def __init__(self, basis: Tensor, weights: Tensor, inverse: Tensor, means: Operator) -> None:
        super().__init__()
        self.shape, self.means, self._derived = (len(basis), len(basis)), means, Derived()
        for name, table in (("basis", basis), ("weights", weights), ("inverse", inverse)):
            self.register_buffer(name, table, persistent=False)

    @without_autocast
    def forward(self, x: Tensor) -> Tensor:
        basis, weights, inverse = self._tables(x.dtype)
        return self.means((x * weights) @ basis @ inverse) @ basis.T

    @without_autocast
    def adjoint(self, y: Tensor) -> Tensor:
        self.require_input(y, self.shape[0])
        basis, weights, inverse = self._tables(y.dtype)
        return self.means.adjoint(y @ basis) @ inverse @ basis.T * weights

    def sample(self, rows: Tensor, rng: np.random.Generator) -> Tensor:
        """Return the first point, by which a panel numbers its states. Values are drawn apart."""
        return torch.zeros_like(rows)

    def _tables(self, dtype: torch.dtype) -> list[Tensor]:
        return [
            self._derived.get((name, dtype), table, lambda table=table: table.to(dtype))  # type: ignore[misc]
            for name, table in self._buffers.items()
            if table is not None
        ]
