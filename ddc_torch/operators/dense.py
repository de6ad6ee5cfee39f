"""A transition whose matrix is stored entry by entry."""

from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.operators.base import Derived, Operator, draw_entries, require_matrix
from ddc_torch.support.device_transfers import on_cpu
from ddc_torch.support.torch_modes import hold, tracked, without_autocast


class Dense(Operator):
    """A copy of `matrix`. A tensor that requires a gradient is held itself, and gets one."""

    matrix: Tensor

    def __init__(self, matrix: Any, name: str = "The matrix") -> None:
        super().__init__()
        matrix = _copy(matrix, name)
        self.shape = (matrix.shape[0], matrix.shape[1])
        hold(self, "matrix", matrix)
        self._derived = Derived()

    def like(self, x: Tensor) -> Tensor:
        """Return the matrix in the dtype of x, converting it only once."""
        return self._derived.cast(self.matrix, x.dtype)

    @without_autocast
    def forward(self, x: Tensor) -> Tensor:
        return x @ self.like(x).T

    @without_autocast
    def adjoint(self, y: Tensor) -> Tensor:
        self.require_input(y, self.shape[0])
        return y @ self.like(y)

    def sample(self, rows: Tensor, rng: np.random.Generator) -> Tensor:
        self.require_rows(rows)
        first = rows * self.shape[1]
        return draw_entries(self.matrix, first, first + self.shape[1], rng, self._derived) - first

    def to_dense(self) -> Tensor:
        return self.matrix.to(torch.float64, copy=True)


class Layer(Dense):
    """One matrix of a stack that requires a gradient. It follows the stack wherever that goes."""

    stack: Tensor

    def __init__(self, stack: Tensor, index: int) -> None:
        Operator.__init__(self)
        self.shape, self.index, self._derived = (stack.shape[1], stack.shape[2]), index, Derived()
        hold(self, "stack", stack)

    @property
    def matrix(self) -> Tensor:  # type: ignore[override]
        """This layer's matrix, as a view of the stack."""
        return self.stack[self.index]


def _copy(matrix: Any, name: str) -> Tensor:
    if isinstance(matrix, Tensor):
        require_matrix(name, matrix.shape, not matrix.is_complex())
        if tracked(matrix) and matrix.layout == torch.strided:
            return matrix
        return matrix.to_dense().to(torch.float64, copy=True).contiguous()
    if np.ma.is_masked(matrix):
        raise ModelError(f"{name} has masked entries. Fill them in.")
    try:
        array = np.asarray(on_cpu(matrix))
    except (TypeError, ValueError, RuntimeError) as error:
        raise ModelError(
            f"{name} must be a matrix of numbers ({error}). Give one array or tensor."
        ) from None
    boxed = array.dtype == object and all(isinstance(entry, Real) for entry in array.flat)
    require_matrix(name, array.shape, boxed or array.dtype.kind in "biuf")
    return torch.from_numpy(np.array(array, dtype=np.float64, order="C"))
