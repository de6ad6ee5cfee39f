"""The interface that every operator shares."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable

import numpy as np
import torch
from torch import Tensor, nn

from ddc_torch.errors import ModelError


class Operator(nn.Module, ABC):
    """A matrix F of `shape` that is never formed. It acts on the last dimension of a batch.

    Its data are float64 buffers. A result has the dtype of the input.
    """

    shape: tuple[int, int]

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """F x: the expectation of x in the next period."""

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """Fᵀ y: the next period's distribution, from the distribution y."""

    @abstractmethod
    def sample(self, rows: Tensor, rng: np.random.Generator) -> Tensor:
        """One column for each of the given rows, drawn with that row's probabilities."""

    def __call__(self, x: Tensor) -> Tensor:
        # Module hooks would cost more than a small product.
        self.require_length(x, self.shape[1])
        return self.forward(x)

    def __matmul__(self, other: "Operator") -> "Operator":
        from ddc_torch.operators.product import Product

        return Product(self, other)

    @property
    def device(self) -> torch.device:
        """Where its data are."""
        return next(self.buffers()).device

    def to_dense(self) -> Tensor:
        """The matrix itself, for small operators."""
        return self.adjoint(torch.eye(self.shape[0], dtype=torch.float64, device=self.device))

    def require_length(self, x: Tensor, length: int) -> None:
        """Refuse an input that a reshape would silently accept."""
        if x.ndim == 0 or x.shape[-1] != length:
            raise ModelError(
                f"An operator of shape {self.shape} got a tensor of shape {tuple(x.shape)}. Put "
                f"the {length} states in the last dimension."
            )

    def extra_repr(self) -> str:
        return f"shape={self.shape}"


class Derived:
    """Keeps tensors made from a buffer, until the buffer is changed, moved or replaced."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, tuple[Tensor, int, Tensor]] = {}

    def get(self, key: Hashable, source: Tensor, make: Callable[[], Tensor]) -> Tensor:
        """`make()`, or what it gave before for this key and source."""
        if source.requires_grad or torch.is_inference_mode_enabled() or source.is_inference():
            return make()
        kept = self._kept.get(key)
        if kept is None or kept[0] is not source or kept[1] != source._version:
            kept = self._kept[key] = (source, source._version, make())
        return kept[2]

    def cast(self, source: Tensor, dtype: torch.dtype) -> Tensor:
        """The buffer in another dtype."""
        return (
            source if source.dtype == dtype else self.get(dtype, source, lambda: source.to(dtype))
        )

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Derived, ()


def draw_entries(values: Tensor, first: Tensor, end: Tensor, rng: np.random.Generator) -> Tensor:
    """For each range [first, end) of `values`, one position, in proportion to the values."""
    edges = torch.cat([values.new_zeros(1), values.detach().cumsum(0)])
    chance = torch.from_numpy(rng.random(tuple(first.shape))).to(edges)
    low, high = edges[first], edges[end]
    # Rounding could put the point on the upper edge, which belongs to the next range.
    point = torch.minimum(low + chance * (high - low), torch.nextafter(high, low))
    return torch.searchsorted(edges, point, right=True) - 1
