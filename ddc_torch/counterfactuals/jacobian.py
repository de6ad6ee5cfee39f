"""The Jacobian of a linear map, by columns or by rows, whichever is cheaper.

Only the forward map is written. Autograd transposes it.
"""

from collections.abc import Callable

import torch
from torch import Tensor

_COST_OF_ROW = 3
"""How many columns cost as much as one row."""
_MOST_ENTRIES = 2**26


def prefers_adjoint(n_inputs: int, n_outputs: int) -> bool:
    """Say whether rows are cheaper than columns. The pass that autograd records is one more."""
    return _COST_OF_ROW * (n_outputs + 1) < n_inputs


def by_columns(change: Callable[[Tensor], Tensor], units: Tensor, size: int) -> Tensor:
    """Apply the map `change` to each of the `units`, of which one takes `size` numbers."""
    pieces = -(-len(units) * size // _MOST_ENTRIES)
    return torch.cat([*map(change, units.tensor_split(min(max(pieces, 1), len(units))))])


@torch.inference_mode(False)
@torch.enable_grad()
def by_rows(change: Callable[[Tensor], Tensor], units: Tensor) -> Tensor:
    """Return what `by_columns` does, by one adjoint pass for each entry of the result."""
    weights = units.new_zeros(1, len(units), requires_grad=True)
    image = change(weights @ units)[0]
    rows = [
        torch.autograd.grad(entry, weights, retain_graph=True)[0][0] for entry in image.flatten()
    ]
    return torch.stack(rows, 1).view(len(units), *image.shape)
