"""A matrix held as it is."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.operators.base import Derived, Operator, draw_entries


class Dense(Operator):
    """A copy of `matrix`. A tensor that requires a gradient gets one."""

    matrix: Tensor

    def __init__(self, matrix: Any, name: str = "The matrix") -> None:
        super().__init__()
        try:
            if not isinstance(matrix, Tensor):
                matrix = torch.from_numpy(np.array(matrix, dtype=np.float64))
            matrix = matrix.to(torch.float64, copy=True).contiguous()
        except (TypeError, ValueError) as error:
            raise ModelError(f"{name} must be a matrix of numbers ({error}).") from None
        if matrix.ndim != 2 or not matrix.numel():
            raise ModelError(f"{name} has shape {tuple(matrix.shape)}. Give a matrix.")
        self.shape = (matrix.shape[0], matrix.shape[1])
        self.register_buffer("matrix", matrix)
        self._derived = Derived()

    def like(self, x: Tensor) -> Tensor:
        """The matrix in the dtype of x."""
        return self._derived.cast(self.matrix, x.dtype)

    def forward(self, x: Tensor) -> Tensor:
        return x @ self.like(x).T

    def adjoint(self, y: Tensor) -> Tensor:
        self.require_length(y, self.shape[0])
        return y @ self.like(y)

    def sample(self, rows: Tensor, rng: np.random.Generator) -> Tensor:
        first = rows * self.shape[1]
        return draw_entries(self.matrix.flatten(), first, first + self.shape[1], rng) - first

    def to_dense(self) -> Tensor:
        return self.matrix.clone()
