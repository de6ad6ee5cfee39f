"""The layout of tensors on the grid of states, and the small operations that depend on it.

A state is a pair (l, z): choices move the *level* l for certain, and chance moves z. Tensors have
the dimensions (types, columns, players, actions or profiles, L, Z), less those that they do not
need. L and Z may be 1 where nothing depends on them. A solver sees the same numbers as
(types, columns, n).
"""

import torch
from torch import Tensor

from ddc_torch.process.dynamics import Dynamics
from ddc_torch.shocks.base import UNAVAILABLE
from ddc_torch.support import workspace
from ddc_torch.support.torch_modes import in_transform


def masked(choice_values: Tensor, allowed: Tensor | None) -> Tensor:
    """Rule out the unavailable actions in values of the shape (..., players, actions, L, Z)."""
    return choice_values if allowed is None else torch.where(allowed, choice_values, UNAVAILABLE)


def on_grid(y: Tensor, dynamics: Dynamics) -> Tensor:
    """View a solver's (types, columns, n) as (types, columns, players, L, Z)."""
    return y.unflatten(-1, (-1, *dynamics.shape))


def remove_level_(
    values: Tensor, dynamics: Dynamics | None = None, relative: bool = False
) -> Tensor:
    """Subtract each player's mean value in place, and flatten to a solver's (types, columns, n).

    No choice depends on that mean. Without it the Jacobian loses its eigenvalue β, so β = 0.9999
    costs what β = 0.95 does. Where the process can end, the level does matter and stays.

    Choices do not even depend on a function of the exogenous variables alone. *Relative* values
    leave that out too, so that the persistence of those variables slows no solver down.
    """
    if dynamics is not None and dynamics.ends:
        return values.expand(*values.shape[:-2], *dynamics.shape).contiguous().flatten(2)
    values = values.flatten(3)
    if relative and dynamics is not None and dynamics.n_exogenous > 1:
        split = values.unflatten(3, (-1, dynamics.n_exogenous))
        return split.sub_(split.sum(3, keepdim=True), alpha=1 / split.shape[3]).flatten(2)
    return values.sub_(values.mean(-1, keepdim=True)).flatten(2)


def weigh(weights: Tensor, terms: Tensor) -> Tensor:
    """Return Σ_a weights · terms over the actions, dimension −3, without forming the product."""
    (first, *weighting), (term, *rest) = weights.unbind(-3), terms.unbind(-3)
    total = workspace.into(torch.mul, first, term)
    for weight, term in zip(weighting, rest, strict=True):
        total = total.addcmul(weight, term) if in_transform() else total.addcmul_(weight, term)
    return total


class Precisions:
    """A float64 tensor, and its float32 copy for the Krylov solvers."""

    def __init__(self, tensor: Tensor) -> None:
        self._tensor, self._copies = tensor, {tensor.dtype: tensor}

    def like(self, other: Tensor) -> Tensor:
        """Return the copy that has the dtype of `other`."""
        if other.dtype not in self._copies:
            self._copies[other.dtype] = workspace.copy(self._tensor, other.dtype)
        return self._copies[other.dtype]
