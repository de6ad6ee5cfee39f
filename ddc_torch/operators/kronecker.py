"""F₁ ⊗ F₂ ⊗ ⋯, the transition of independent variables. The first varies slowest."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ddc_torch.operators.base import Operator
from ddc_torch.operators.composite import Composite
from ddc_torch.operators.dense import Dense
from ddc_torch.operators.identity import Identity
from ddc_torch.support import workspace
from ddc_torch.support.torch_modes import in_any_transform, tracked, without_autocast

_BLOCK = 40
"""Small factors are merged up to this size: below it a pass over memory costs more than the
extra arithmetic."""

_LONG_ROW = 1000
"""Rows of this size make one matrix product each, whichever factor is applied."""
_PIECE_BYTES = 2**22
"""On the CPU a large batch goes through all the factors a piece at a time. Its intermediates then
stay in the cache, and reuse memory instead of faulting in new pages."""


class Kronecker(Composite):
    """The product is applied one factor at a time, each as a matrix product on a view."""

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

    @without_autocast
    def by_lead(self, x: Tensor, lead: int) -> Tensor:
        """Return F x as (..., lead, ·), with a leading identity of that size fastest in memory."""
        first, *parts = self.parts
        is_lead = isinstance(first, Identity) and first.shape[0] == lead
        if not (is_lead and parts and all(isinstance(part, Dense) for part in parts)):
            return self(x).unflatten(-1, (lead, -1))
        rows = x.reshape(-1, self.shape[1])
        out = None if self._is_recorded(x) else workspace.empty((len(rows), self.shape[0]), x)
        return _mode_products(parts, rows, False, out, True).view(*x.shape[:-1], -1, lead).mT

    def last(self, size: int) -> Callable[[Tensor], Tensor] | None:
        """Return the product with the last factors alone, if they span just so many columns."""
        parts = self.parts
        while parts and math.prod(part.shape[1] for part in parts) > size:
            parts.pop(0)
        if not parts or any(math.prod(part.shape[k] for part in parts) != size for k in (0, 1)):
            return None
        return lambda x: _mode_products(parts, x.reshape(-1, size), False).view_as(x).clone()

    def sample(self, rows: Tensor, rng: np.random.Generator) -> Tensor:
        self.require_rows(rows)
        columns, stride = torch.zeros_like(rows), 1
        for part in reversed(self.parts):
            columns += stride * part.sample(rows % part.shape[0], rng)
            rows, stride = rows // part.shape[0], stride * part.shape[1]
        return columns

    @without_autocast
    def _product(self, x: Tensor, transposed: bool) -> Tensor:
        parts, (produced, consumed) = self.parts, self.shape[::-1] if transposed else self.shape
        # A leading identity is only more batch.
        lead = parts.pop(0).shape[0] if isinstance(parts[0], Identity) and parts[1:] else 1
        rows, shape = x.reshape(-1, consumed // lead), (*x.shape[:-1], produced)
        large = x.is_cpu and x.numel() >= workspace.SMALLEST
        if not large or self._is_recorded(x):
            return self.fresh(_mode_products(parts, rows, transposed)).view(shape)
        out = workspace.empty((len(rows), produced // lead), x)
        count = -(-x.nbytes // _PIECE_BYTES)
        step = 2 * -(-len(rows) // (2 * count))
        for piece, place in zip(rows.split(step), out.split(step), strict=True):
            _mode_products(parts, piece, transposed, place)
        return out.view(shape)

    def _is_recorded(self, x: Tensor) -> bool:
        """Return whether a backward pass may follow, which would copy the batch for each piece."""
        if in_any_transform() or not torch.is_grad_enabled():
            return in_any_transform()
        return any(map(tracked, (x, *self.buffers(), *self.parameters())))


def _mode_products(
    parts: list[Operator],
    x: Tensor,
    transposed: bool,
    out: Tensor | None = None,
    rotates: bool = False,
) -> Tensor:
    """Multiply x, (rows, n), by each factor along its own dimension, from the fastest on.

    If it `rotates`, each product is with a transpose, which leaves that dimension slowest and the
    next one fastest. Any dimension before the factors' then ends as the fastest.
    """
    rows, faster = len(x), 1
    others = x.shape[1] // math.prod(part.shape[not transposed] for part in parts)
    rotates |= x.shape[1] >= _LONG_ROW and all(isinstance(part, Dense) for part in parts)
    rotates &= rows > 0
    for left, part in reversed([*enumerate(parts)]):
        produced, consumed = part.shape[::-1] if transposed else part.shape
        if isinstance(part, Dense) and (rotates or faster > 1):
            x = x.reshape(rows, -1, consumed).mT if rotates else x.reshape(-1, consumed, faster)
            matrix, shape = part.like(x), (len(x), produced, x.shape[2])
            place = None if out is None else workspace.empty(shape, x) if left else out.view(shape)
            x = torch.bmm((matrix.T if transposed else matrix).expand(len(x), -1, -1), x, out=place)
        elif not isinstance(part, Identity):
            across = x.reshape(-1, consumed, faster).mT.reshape(-1, consumed)
            moved = part.adjoint(across) if transposed else part(across)
            x = moved.reshape(-1, faster, produced).mT
        faster *= produced
    if out is None:
        return x.reshape(rows, faster * others)
    if x.data_ptr() != out.data_ptr():
        out.view(x.shape).copy_(x)
    return out


def _merged(factors: list[Operator]) -> list[Operator]:
    """Merge small factors into blocks, from the fastest up, where a small one costs most.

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
    """Return whether a factor may be merged: a block would not follow a trained matrix."""
    return isinstance(factor, Dense) and not tracked(factor.matrix)
