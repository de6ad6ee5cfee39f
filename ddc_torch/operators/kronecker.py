"""F₁ ⊗ F₂ ⊗ ⋯, the transition of independent variables. The first varies slowest."""

import math

import numpy as np
import torch
from torch import Tensor

from ddc_torch.modes import in_transform, tracked, without_autocast
from ddc_torch.operators.base import Operator
from ddc_torch.operators.composite import Composite
from ddc_torch.operators.dense import Dense
from ddc_torch.operators.identity import Identity

_BLOCK = 40
"""Small factors are merged up to this size: below it a pass over memory costs more than the
extra arithmetic."""

_LARGE_BYTES, _PIECE_BYTES = 2**23, 2**20
"""On the CPU a large batch goes through all the factors a piece at a time. Its intermediates then
stay in the cache, and reuse memory instead of faulting in new pages."""


class Kronecker(Composite):
    """Applied one factor at a time. A dense factor is a plain matrix product on a view."""

    def __init__(self, *factors: object) -> None:
        flat: list[Operator] = []
        for factor in self.converted(factors):
            flat += factor.parts if isinstance(factor, Kronecker) else [factor]
        super().__init__(_merged(flat))
        rows, columns = zip(*(part.shape for part in self.parts), strict=True)
        self.shape = (math.prod(rows), math.prod(columns))

    def forward(self, x: Tensor) -> Tensor:
        return self._product(x, transposed=False)

    def adjoint(self, y: Tensor) -> Tensor:
        self.require_input(y, self.shape[0])
        return self._product(y, transposed=True)

    def sample(self, rows: Tensor, rng: np.random.Generator) -> Tensor:
        self.require_rows(rows)
        columns, stride = torch.zeros_like(rows), 1
        for part in reversed(self.parts):
            columns += stride * part.sample(rows % part.shape[0], rng)
            rows, stride = rows // part.shape[0], stride * part.shape[1]
        return columns

    @without_autocast
    def _product(self, x: Tensor, transposed: bool) -> Tensor:
        parts = self.parts
        if not x.is_cpu or x.numel() * x.element_size() <= _LARGE_BYTES or self._is_recorded(x):
            return self.fresh(_mode_products(parts, x, transposed))
        produced, consumed = self.shape[::-1] if transposed else self.shape
        # A leading identity is only more batch.
        lead = parts.pop(0).shape[0] if isinstance(parts[0], Identity) else 1
        rows = x.reshape(-1, consumed // lead)
        step = max(1, _PIECE_BYTES // (rows.shape[1] * x.element_size()))
        first = _mode_products(parts, rows[:step], transposed)
        out = first.new_empty(len(rows), produced // lead)
        out[:step] = first
        for start in range(step, len(rows), step):
            piece = slice(start, start + step)
            out[piece] = _mode_products(parts, rows[piece], transposed)
        return out.view(*x.shape[:-1], produced)

    def _is_recorded(self, x: Tensor) -> bool:
        """Whether a backward pass may follow, which would copy the whole batch for each piece."""
        tensors = (x, *self.buffers(), *self.parameters())
        return in_transform() or (torch.is_grad_enabled() and any(map(tracked, tensors)))


def _mode_products(parts: list[Operator], x: Tensor, transposed: bool) -> Tensor:
    batch, faster = x.shape[:-1], 1
    for part in reversed(parts):
        produced, consumed = part.shape[::-1] if transposed else part.shape
        x = x.reshape(-1, consumed, faster)
        if isinstance(part, Dense) and faster > 1:
            matrix = part.like(x).T if transposed else part.like(x)
            x = torch.bmm(matrix.expand(len(x), -1, -1), x)
        elif not isinstance(part, Identity):
            rows = x.mT.reshape(-1, consumed)
            moved = part.adjoint(rows) if transposed else part(rows)
            x = moved.reshape(-1, faster, produced).mT
        faster *= produced
    return x.reshape(*batch, faster)


def _merged(factors: list[Operator]) -> list[Operator]:
    """From the fastest factor up, because a small block costs most at the end.

    A factor that will be exchanged keeps its place in a block, and joins it then.
    """
    merged: list[Operator] = []
    block = 1
    for factor in reversed(factors):
        last, size = merged[0] if merged else None, max(factor.shape)
        fits, count = block * size <= _BLOCK, len(merged)
        if isinstance(factor, Identity) and isinstance(last, Identity):
            merged[0] = Identity(factor.shape[0] * last.shape[0]).to(last.device)
        elif (
            last is not None
            and _is_constant(factor)
            and (_is_constant(last) or (isinstance(last, Identity) and len(merged) == 1))
            and fits
        ):
            left = factor.to_dense()
            merged[0] = Dense(torch.kron(left, last.to_dense().to(left).contiguous()))
        else:
            merged.insert(0, factor)
        later = last is not None and fits and (last.is_exchanged or factor.is_exchanged)
        block = block * size if later or len(merged) == count else size
    return merged


def _is_constant(factor: Operator) -> bool:
    """A merged block would not follow a matrix that is trained."""
    return isinstance(factor, Dense) and not tracked(factor.matrix)
