"""F₁ ⊗ F₂ ⊗ ⋯, the transition of independent variables. The first varies slowest."""

import math

import numpy as np
import torch
from torch import Tensor

from ddc_torch.operators.base import Operator
from ddc_torch.operators.composite import Composite
from ddc_torch.operators.convert import as_operator
from ddc_torch.operators.dense import Dense
from ddc_torch.operators.identity import Identity

_BLOCK = 40
"""Small factors are merged up to this size: below it a pass over memory costs more than the
extra arithmetic."""


class Kronecker(Composite):
    """Applied one factor at a time. A dense factor is a plain matrix product on a view."""

    def __init__(self, *factors: object) -> None:
        flat: list[Operator] = []
        for factor in map(as_operator, factors):
            flat += factor.parts if isinstance(factor, Kronecker) else [factor]
        super().__init__(_merged(flat))
        rows, columns = zip(*(part.shape for part in self.parts), strict=True)
        self.shape = (math.prod(rows), math.prod(columns))

    def forward(self, x: Tensor) -> Tensor:
        return self._mode_products(x, transposed=False)

    def adjoint(self, y: Tensor) -> Tensor:
        self.require_length(y, self.shape[0])
        return self._mode_products(y, transposed=True)

    def sample(self, rows: Tensor, rng: np.random.Generator) -> Tensor:
        columns, stride = torch.zeros_like(rows), 1
        for part in reversed(self.parts):
            columns += stride * part.sample(rows % part.shape[0], rng)
            rows, stride = rows // part.shape[0], stride * part.shape[1]
        return columns

    def _mode_products(self, x: Tensor, transposed: bool) -> Tensor:
        batch, faster = x.shape[:-1], 1
        for part in reversed(self.parts):
            produced, consumed = part.shape[::-1] if transposed else part.shape
            x = x.reshape(-1, consumed, faster)
            if isinstance(part, Dense) and faster > 1:
                matrix = part.like(x).T if transposed else part.like(x)
                x = torch.bmm(matrix.expand(len(x), -1, -1), x)
            elif not isinstance(part, Identity):
                rows = x.mT.reshape(-1, consumed)
                moved = part.adjoint(rows) if transposed else part(rows)
                x = moved.view(-1, faster, produced).mT
            faster *= produced
        return x.reshape(*batch, faster)


def _merged(factors: list[Operator]) -> list[Operator]:
    merged: list[Operator] = []
    for factor in reversed(factors):
        last = merged[0] if merged else None
        if isinstance(factor, Identity) and isinstance(last, Identity):
            merged[0] = Identity(factor.shape[0] * last.shape[0]).to(last.device)
        elif (
            isinstance(factor, Dense)
            and isinstance(last, Dense)
            and max(factor.shape) * max(last.shape) <= _BLOCK
        ):
            merged[0] = Dense(torch.kron(factor.matrix, last.matrix))
        else:
            merged.insert(0, factor)
    return merged
