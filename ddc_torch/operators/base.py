"""The interface of a transition F, where F[i, j] is the probability of going from state i to j.

(F x)ᵢ = Σⱼ F[i, j] xⱼ is a conditional expectation, and Fᵀ y moves a distribution one period on.
"""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from itertools import chain
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from ddc_torch.errors import ModelError
from ddc_torch.support.device_transfers import running_sum
from ddc_torch.support.torch_modes import copied, in_transform, tracked

T = TypeVar("T")


class Operator(nn.Module, ABC):
    """A matrix F of `shape` that is never formed. It acts on the last dimension of a batch.

    Its data are float64 buffers, or the very tensors that it was given if they require a gradient.
    A result has the dtype of the input.
    """

    shape: tuple[int, int]
    is_exchanged: bool = False
    """Whether it only holds the place of the operator that is applied."""
    product_class: ClassVar[Callable[..., "Operator"]]
    """What `@` builds. It is a subclass, and so enters itself here."""

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """Return F x, the expectation of x in the next period."""

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """Return Fᵀ y, the next period's distribution if this period's is y."""

    @abstractmethod
    def sample(self, rows: Tensor, rng: np.random.Generator) -> Tensor:
        """Draw one column for each of the given rows, with that row's probabilities."""

    def __call__(self, x: Tensor) -> Tensor:
        # Module hooks would cost more than a small product.
        self.require_input(x, self.shape[1])
        return self.forward(x)

    def __matmul__(self, other: "Operator") -> "Operator":
        return Operator.product_class(self, other)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return copied(self, memo)

    @property
    def device(self) -> torch.device:
        """The device that holds the operator's data."""
        # An Identity holds only an empty marker, which must not outvote real data.
        tensors = sorted(chain(self.buffers(), self.parameters()), key=lambda t: not t.numel())
        return tensors[0].device if tensors else torch.device("cpu")

    def to_dense(self) -> Tensor:
        """Form the matrix itself, which suits only small operators."""
        return self.adjoint(torch.eye(self.shape[0], dtype=torch.float64, device=self.device))

    def require_input(self, x: Tensor, length: int) -> None:
        """Refuse an input that a reshape or a cast would silently accept."""
        if x.ndim == 0 or x.shape[-1] != length:
            raise ModelError(
                f"An operator of shape {self.shape} got a tensor of shape {tuple(x.shape)}. Put "
                f"the {length} states in the last dimension."
            )
        if not (x.is_floating_point() or x.is_complex()):
            raise ModelError(f"An operator got a tensor of {x.dtype}. Convert it with .double().")

    def require_rows(self, rows: Tensor) -> None:
        """Refuse rows that indexing would silently wrap around."""
        if not isinstance(rows, Tensor) or rows.dtype != torch.int64:
            raise ModelError("The rows to draw from must be a tensor of torch.int64. Convert them.")
        outside = rows[(rows < 0) | (rows >= self.shape[0])]
        if len(outside):
            raise ModelError(
                f"An operator of shape {self.shape} has no row {int(outside[0])}. Give rows from "
                f"0 to {self.shape[0] - 1}."
            )

    def extra_repr(self) -> str:
        return f"shape={self.shape}"


class Derived:
    """Keeps what is made from a buffer, until the buffer is changed, moved or replaced."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, tuple[list[Tensor], list[int], Any]] = {}

    def get(self, key: Hashable, source: Tensor, make: Callable[[], T]) -> T:
        """Return `make()`, or what it gave before for this key and this unchanged source."""
        return self.of_all(key, [source], make)

    def of_all(self, key: Hashable, sources: list[Tensor], make: Callable[[], T]) -> T:
        """Do as `get` does, for something that is made from several sources."""
        if any(tracked(source) or source.is_inference() for source in sources):
            return make()
        versions, kept = [source._version for source in sources], self._kept.get(key)
        if kept is not None and kept[1] == versions and all(map(operator.is_, kept[0], sources)):
            return kept[2]  # type: ignore[no-any-return]
        made = make()
        if not (torch.is_inference_mode_enabled() or in_transform()):
            self._kept[key] = (sources, versions, made)
        return made

    def cast(self, source: Tensor, dtype: torch.dtype) -> Tensor:
        """Return the buffer in another dtype."""
        return (
            source if source.dtype == dtype else self.get(dtype, source, lambda: source.to(dtype))
        )

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Derived, ()


def require_matrix(name: str, shape: tuple[int, ...], real: bool) -> None:
    """Refuse what is not a matrix of real numbers."""
    if not real:
        raise ModelError(f"{name} holds something other than real numbers. Give a numeric matrix.")
    if len(shape) != 2 or 0 in shape:
        raise ModelError(f"{name} has shape {tuple(shape)}. Give a matrix.")


def draw_entries(
    values: Tensor, first: Tensor, end: Tensor, rng: np.random.Generator, derived: Derived
) -> Tensor:
    """Draw a position in each range [first, end) of the flat `values`, in proportion to them."""
    edges = derived.get("edges", values, lambda: _edges(values))
    chance = torch.from_numpy(rng.random(tuple(first.shape))).to(edges)
    low, high = edges[first], edges[end]
    if not bool((high > low).all()):
        raise ModelError("Cannot draw from a row of zeros. Find it with check_stochastic.")
    # Rounding could put the point on the upper edge, which belongs to the next range.
    point = torch.minimum(low + chance * (high - low), torch.nextafter(high, low))
    return torch.searchsorted(edges, point.contiguous(), right=True) - 1


def _edges(values: Tensor) -> Tensor:
    flat = values.detach().flatten().double()
    if not bool((flat.isfinite() & (flat >= 0)).all()):
        raise ModelError(
            "Cannot draw from a matrix with negative or non-finite entries. Find them with "
            "check_stochastic."
        )
    return torch.cat([flat.new_zeros(1), running_sum(flat)])
