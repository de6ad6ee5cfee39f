"""The transition of a variable that stays as it is."""

from numbers import Integral

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.operators.base import Operator


class Identity(Operator):
    """The matrix I, whose product returns the input itself at no cost."""

    def __init__(self, n: int) -> None:
        super().__init__()
        if not isinstance(n, Integral | int) or n < 1:
            raise ModelError(f"The size of an Identity must be a positive integer, not {n!r}.")
        self.shape = (int(n), int(n))
        self.register_buffer("_place", torch.empty(0, device="cpu"), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return self(y)

    def sample(self, rows: Tensor, rng: np.random.Generator) -> Tensor:
        self.require_rows(rows)
        return rows
