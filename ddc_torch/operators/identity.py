"""The transition of a variable that stays as it is."""

import numpy as np
import torch
from torch import Tensor

from ddc_torch.operators.base import Operator


class Identity(Operator):
    """Returns its input itself, at no cost."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.shape = (size, size)
        self.register_buffer("_place", torch.empty(0, device="cpu"), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return self(y)

    def sample(self, rows: Tensor, rng: np.random.Generator) -> Tensor:
        return rows
