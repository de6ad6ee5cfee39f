"""The long-run distribution of a dense chain, by elimination without subtraction.

As in Grassmann, Taksar and Heyman (1985), a pivot is the sum of the chances of leaving a state, and
never one minus that of staying. Every probability is then accurate in relative terms, however rare
its state is and however slowly the chain mixes.
"""

import torch
from torch import Tensor

from ddc_torch.errors import SolverError
from ddc_torch.support.device_transfers import check_or_defer

LARGEST = 4096
"""The number of states up to which elimination is affordable."""
NEGLIGIBLE = 1e-250
"""Probabilities that are smaller than this are not resolved."""

_LEAK = 1e-290
"""A chance of moving from any state to the reference state, which keeps all pivots positive."""
_BLOCK = 48


def eliminate(matrix: Tensor) -> Tensor:
    """Return the distributions (chains, n) of (chains, n, n). An imaginary part is a derivative."""
    (chains, n, _), real = matrix.shape, matrix.real.detach()
    matrix = matrix / matrix.sum(-1, keepdim=True)
    likely = real.sum(-2)
    for _ in range(2):
        # Visits are counted between returns to a likely state, so that they stay finite.
        order = (torch.arange(n, device=matrix.device) + likely.argmax(-1, keepdim=True)) % n
        chain = torch.arange(chains, device=matrix.device)[:, None, None]
        moved = matrix[chain, order[:, :, None], order[:, None]]
        visits = _visits(moved[:, 1:, 1:], moved[:, 1:, :1] + _LEAK)
        mass = torch.cat([matrix.new_ones(chains, 1), (moved[:, :1, 1:] @ visits)[:, 0]], 1)
        mass = (mass / mass.real.amax(-1, keepdim=True)).gather(1, order.argsort(1))
        if check_or_defer(~(visits.real > 1 / NEGLIGIBLE)):
            return mass / mass.sum(-1, keepdim=True)
        likely = mass.real.detach()
    raise SolverError(
        "The long-run distribution cannot be computed: some states lead to each other with a "
        f"probability below {NEGLIGIBLE:g}, so the state all but never mixes."
    )


def _visits(within: Tensor, leaving: Tensor) -> Tensor:
    """Return (I − within)⁻¹, where each row of `within` and `leaving` together sums to one."""
    n = within.shape[-1]
    if n <= _BLOCK:
        identity = torch.eye(n, dtype=within.dtype, device=within.device).expand_as(within)
        table = torch.cat([within, leaving, identity], -1)
        for k in range(n):
            # Adding this to row k itself replaces it, as that row's chances sum to one.
            row = table[:, k : k + 1, 1:]
            row = row / row[..., : n - k].sum(-1, keepdim=True)
            table = torch.addcmul(table[..., 1:], table[..., :1], row)
        return table[..., 1:]
    h = n // 2
    a, b, c, d = within[:, :h, :h], within[:, :h, h:], within[:, h:, :h], within[:, h:, h:]
    first = _visits(a, leaving[:, :h] + b.sum(-1, keepdim=True))
    onward, back = first @ b, c @ first
    second = _visits(d + c @ onward, leaving[:, h:] + back @ leaving[:, :h])
    corner = onward @ second
    upper, lower = [first + corner @ back, corner], [second @ back, second]
    return torch.cat([torch.cat(upper, -1), torch.cat(lower, -1)], -2)
