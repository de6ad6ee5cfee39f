"""The Jacobian of a linear map, by columns or by rows, whichever is cheaper.

Only the forward map is written. Autograd transposes it.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ddc_torch.errors import SolverError
from ddc_torch.solvers import AffineMap, Linear, Parametrised, solve_linear
from ddc_torch.solvers.implicit import attach_gradient
from ddc_torch.solvers.maps import sup_norm

_NEAR = 30
_ROW = 3
"""What a row costs, in columns."""
_ENTRIES = 2**26


def prefers_adjoint(n_inputs: int, n_outputs: int) -> bool:
    """The pass that autograd records costs one row more."""
    return _ROW * (n_outputs + 1) < n_inputs


def by_columns(change: Callable[[Tensor], Tensor], units: Tensor, size: int) -> Tensor:
    """`change` of each of the `units`, of which one takes `size` numbers of memory."""
    pieces = -(-len(units) * size // _ENTRIES)
    return torch.cat([*map(change, units.tensor_split(min(max(pieces, 1), len(units))))])


@torch.inference_mode(False)
@torch.enable_grad()
def by_rows(change: Callable[[Tensor], Tensor], units: Tensor) -> Tensor:
    """The same, by one adjoint pass for each entry of the result."""
    weights = units.new_zeros(1, len(units), requires_grad=True)
    found = change(weights @ units)[0]
    rows = [
        torch.autograd.grad(entry, weights, retain_graph=True)[0][0] for entry in found.flatten()
    ]
    return torch.stack(rows, 1).view(len(units), *found.shape)


def solved(linear: Linear, offset: Tensor, tol: float, near: Tensor | None = None) -> Tensor:
    """y = linear(y) + offset, differentiable in the offset. It may lie `near` a known one."""
    # Each column is solved in its own units.
    scale = sup_norm(offset).clamp_min(1e-300)[..., None]
    start = None
    if near is not None:
        # A start that is far larger than the answer would cost accuracy.
        start = (near.detach() / scale).where(sup_norm(near)[..., None] < _NEAR * scale, 0.0)
    found = solve_linear(linear, offset.detach() / scale, start, tol)
    if found.stalled:
        raise SolverError(
            f"The derivative of the model's solution stopped at a residual of "
            f"{found.last_residual:.1e}. The solution may be about to split or to end, or its "
            "long run may be too slow to tell. Use ddc.bootstrap, or give start=."
        )
    return attach_gradient(
        Parametrised(partial(AffineMap, linear), offset), found.value.mul_(scale)
    )
