"""First and second derivatives of a small table f(θ) in the few parameters that it reads."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor


class Derivatives(ABC):
    """The derivatives of a function from (batch, columns) to (batch, outputs) at given points."""

    @abstractmethod
    def slopes(self) -> Tensor:
        """Return the Jacobian ∂f/∂θ at each point, (batch, columns, outputs)."""

    @abstractmethod
    def hessian(self, weights: Tensor) -> Tensor:
        """Return the Hessian of Σ weights·f at each point, (batch, columns, columns)."""


class Constant(Derivatives):
    """The derivatives of a table that depends on no parameter."""

    def __init__(self, table: Tensor) -> None:
        self._table = table

    def slopes(self) -> Tensor:
        return self._table[:, None][:, :0]

    def hessian(self, weights: Tensor) -> Tensor:
        return weights.new_zeros(len(weights), 0, 0)


class Automatic(Derivatives):
    """Derivatives by autograd. Each column has a copy of the point, so one pass serves all.

    Two backward passes give what a forward one would, and on small tensors are ten times as fast.
    """

    @torch.enable_grad()
    def __init__(self, function: Callable[[Tensor], Tensor], points: Tensor) -> None:
        self._count = count = points.shape[1]
        self._copies = points.detach().repeat_interleave(count, 0).requires_grad_()
        self._values = function(self._copies)
        self._slopes: Tensor | None = None

    def slopes(self) -> Tensor:
        if self._slopes is None:
            self.hessian(torch.zeros_like(self._values[:: self._count]))
        assert self._slopes is not None
        return self._slopes

    @torch.enable_grad()
    def hessian(self, weights: Tensor) -> Tensor:
        weights = weights.detach().repeat_interleave(self._count, 0).requires_grad_()
        inputs, gradient = (weights, self._copies), None
        # Both passes begin at a scalar, because passing `grad_outputs` imports SymPy on first use.
        if self._values.requires_grad:
            total = (self._values * weights).sum()
            (gradient,) = torch.autograd.grad(
                total, self._copies, None, True, True, allow_unused=True
            )
        derivatives = tuple(map(torch.zeros_like, inputs))
        if gradient is not None:
            trace = gradient.unflatten(0, (-1, self._count)).diagonal(dim1=1, dim2=2).sum()
            derivatives = torch.autograd.grad(trace, inputs, None, True, materialize_grads=True)
        self._slopes, hessian = (
            part.detach().unflatten(0, (-1, self._count)) for part in derivatives
        )
        return hessian
