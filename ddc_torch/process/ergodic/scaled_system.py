"""The equation of a large chain's ergodic distribution p*, scaled for Krylov solvers.

The unknown is the ratio of p* to some weights, so that a rare state is solved as accurately as its
weight foresees. The exogenous variables' own distribution is known factor by factor, and is
projected out. However persistent they are, they then slow nothing down.
"""

import math
from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor

from ddc_torch.operators import Dense, Identity, Kronecker, Sparse
from ddc_torch.process.dynamics import Dynamics
from ddc_torch.process.ergodic.elimination import LARGEST, eliminate
from ddc_torch.process.layout import Precisions
from ddc_torch.support.torch_modes import in_transform
from ddc_torch.support.workspace import into

Push = Callable[[Tensor], Tensor]
"""A map from one period's distribution to the next one's, on (types, columns, n)."""

_LEAST, _LEAST_IN_FLOAT32 = 1e-290, 1e-25


def exogenous_long_run(dynamics: Dynamics) -> Tensor:
    """Return the ergodic distribution of the last variables, as far as they are exogenous."""
    operator, left = dynamics.operator, dynamics.n_exogenous
    factors = [dynamics.profiles.new_ones(1, dtype=torch.float64)]
    for part in reversed(operator.parts if isinstance(operator, Kronecker) else [operator]):
        if left == 1 or (isinstance(part, Identity) and part.shape[0] == 1):
            continue
        if not isinstance(part, Dense | Sparse) or max(part.shape) > LARGEST:
            break
        size = math.gcd(left, part.shape[1])
        factors.insert(0, _factor(part, size))
        left //= size
    return reduce(torch.kron, factors)


def _factor(part: Dense | Sparse, size: int) -> Tensor:
    """Return that of a block's last `size` states. The block may hold an endogenous factor too."""

    def solve() -> Tensor:
        return eliminate(part.to_dense()[:size].unflatten(1, (-1, size)).sum(1)[None])[0]

    source = part.matrix if isinstance(part, Dense) else part.values
    return part._derived.get(("long run", size), source, solve)


class ScaledErgodicSystem:
    """The equation r = linear(r) + 1 for r = p* / weights, on (types, columns, n).

    The weights follow `mass` (types, n), or are even, among states with the same exogenous values.
    `known` says that the transition of those values is constant. Their own weights are `marginal`,
    which is by default their long run. With hidden traits, their classes take those values' place.
    """

    def __init__(
        self,
        push: Push,
        dynamics: Dynamics,
        mass: Tensor | None = None,
        known: bool = True,
        marginal: Tensor | None = None,
    ) -> None:
        self._traits = traits = dynamics.traits
        if traits is not None:
            marginal, known = traits.shares(dynamics.profiles.device), True
            mass = None if mass is None else traits.grouped(mass.reshape(len(mass), -1))
        if marginal is None:
            unknown = dynamics.profiles.new_ones(1, dtype=torch.float64)
            marginal = exogenous_long_run(dynamics) if known else unknown
        marginal = marginal.clamp_min(_LEAST) if known else marginal
        self._push, self._split = push, (math.prod(dynamics.shape) // len(marginal), len(marginal))
        if mass is None:
            within = marginal.new_full((1, 1, self._split[0], 1), 1 / self._split[0])
        else:
            within = mass.detach().clamp_min(_LEAST).view(-1, 1, *self._split)
            within = within / within.sum(-2, keepdim=True)
        weights = (within * marginal).clamp_min_(_LEAST)
        self.weights = weights.flatten(2) if traits is None else traits.ungrouped(weights)
        self._weights, self._inverse = Precisions(self.weights), Precisions(1 / self.weights)
        self._within = Precisions(within)
        self._even = mass is None
        readable = self.weights.is_cpu and not in_transform()
        self._needs_float64 = not readable or float(self.weights.min()) < _LEAST_IN_FLOAT32

    def linear(self, ratio: Tensor) -> Tensor:
        """Move one period on, and remove the mean among states with the same exogenous values."""
        wide = ratio.double() if self._needs_float64 else ratio
        pushed = self._push(into(torch.mul, wide, self._weights.like(wide)))
        return self.centred(pushed.mul_(self._inverse.like(wide))).to(ratio.dtype)

    def centred(self, ratio: Tensor) -> Tensor:
        """Remove in place the mean among states with the same exogenous values."""
        traits = self._traits
        split = ratio.unflatten(-1, self._split) if traits is None else traits.grouped(ratio)
        weighted = split if self._even else into(torch.mul, split, self._within.like(ratio))
        mean = weighted.sum(-2, keepdim=True)
        split.sub_(mean, alpha=1 / self._split[0] if self._even else 1)
        return split.flatten(2) if traits is None else ratio.copy_(traits.ungrouped(split))
