"""A transition that differs by unobserved type: (F x)ₘ = Fₘ xₘ for each type m."""

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.operators.composite import Composite


class ByType(Composite):
    """The first dimension of its input is the type, or has size 1 for all types."""

    def __init__(self, *parts: object) -> None:
        super().__init__(parts)
        self.shape = self.parts[0].shape

    def forward(self, x: Tensor) -> Tensor:
        return torch.stack([part(row) for part, row in zip(self.parts, self._rows(x), strict=True)])

    def adjoint(self, y: Tensor) -> Tensor:
        pairs = zip(self.parts, self._rows(y), strict=True)
        return torch.stack([part.adjoint(row) for part, row in pairs])

    def sample(self, rows: Tensor, rng: np.random.Generator) -> Tensor:
        raise ModelError("The types have their own transitions. Draw from one type's at a time.")

    def _rows(self, x: Tensor) -> tuple[Tensor, ...]:
        return x.expand(len(self._modules), *x.shape[1:]).unbind()
