"""Fixed-point problems y = G(y), and their solutions.

An unknown has shape (systems, columns, n). Each system has its own map, which acts on every
column alike.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ddc_torch.errors import OptionError
from ddc_torch.support import workspace
from ddc_torch.support.device_transfers import check_or_defer
from ddc_torch.support.torch_modes import transformed, underlying

_CACHED_ENTRIES = 800_000
_SMALL_ENTRIES = 2_000
"""Up to this size one call to torch's sup norm, which is not vectorised, beats two that are."""

Linear = Callable[[Tensor], Tensor]
"""A linear map. It takes any number of columns, in float32 or float64, and returns a new tensor."""


@dataclass(frozen=True)
class Triangular:
    """A `Linear` J for which `inverse` gives (I − J)⁻¹ y exactly, at the cost of one product."""

    product: Linear
    inverse: Linear

    def __call__(self, y: Tensor) -> Tensor:
        return self.product(y)


@dataclass(frozen=True)
class Transposable:
    """A `Linear` that knows its own adjoint."""

    product: Linear
    adjoint: Linear
    reads: int = 0
    """How many entries of its own a product passes over, however few the columns are."""

    def __call__(self, y: Tensor) -> Tensor:
        return self.product(y)


class FixedPointMap(ABC):
    """A map G whose fixed point y = G(y) is sought."""

    contraction: bool = True

    @property
    def max_products(self) -> int:
        """The effort that a full solve may take.

        Without a contraction the system may be indefinite, as EPL's is far from an equilibrium.
        Krylov methods then get nowhere, and the next outer step is the better use of the time.
        """
        return 20_000 if self.contraction else 300

    @abstractmethod
    def __call__(self, y: Tensor) -> Tensor:
        """Return G(y), the image of y."""

    @abstractmethod
    def jacobian(self, y: Tensor) -> Linear:
        """Return the product with the Jacobian of G at y."""

    def swept(self) -> Tensor:
        """Return the fixed point by backward induction."""
        raise OptionError(
            "Backward induction needs a finite horizon, and the policy valuation or Bellman "
            "equation. Choose another solver."
        )


class AffineMap(FixedPointMap):
    """The map G(y) = linear(y) + offset."""

    def __init__(self, linear: Linear, offset: Tensor, contraction: bool = True) -> None:
        self.linear, self.offset, self.contraction = linear, offset, contraction

    def __call__(self, y: Tensor) -> Tensor:
        return self.linear(y).add_(self.offset)

    def jacobian(self, y: Tensor) -> Linear:
        return self.linear

    def swept(self) -> Tensor:
        linear = self.linear
        return linear.inverse(self.offset) if isinstance(linear, Triangular) else super().swept()


Build = Callable[..., FixedPointMap]


class Parametrised(FixedPointMap):
    """The map `build(*inputs)`, which holds no other tensor that a derivative is taken in.

    Its fixed point can be differentiated to any order, also under `torch.func`.
    """

    def __init__(self, build: Build, *inputs: Tensor) -> None:
        self.build, self.inputs = build, inputs

    @cached_property
    def map(self) -> FixedPointMap:
        """The map itself, which is built when it is first needed."""
        return self.build(*self.inputs)

    @property
    def contraction(self) -> bool:  # type: ignore[override]
        return self.map.contraction

    @staticmethod
    def parts(problem: FixedPointMap) -> tuple[Build, tuple[Tensor, ...]]:
        """Return the `build` and `inputs` of any map. A plain map has no inputs."""
        if isinstance(problem, Parametrised):
            return problem.build, problem.inputs
        return lambda: problem, ()

    def __call__(self, y: Tensor) -> Tensor:
        return self.map(y)

    def jacobian(self, y: Tensor) -> Linear:
        return self.map.jacobian(y)


@dataclass(frozen=True)
class Solution:
    """What a solver found. Residuals are those of `relative_residual`."""

    value: Tensor
    first_residual: float
    last_residual: float
    """The last that the solver knows: only GMRES knows that of a truncated run's result."""
    products: int
    """Evaluations of G or of its Jacobian."""
    stalled: bool = False


def exactly(value: Tensor) -> Solution:
    """Return a sweep's value as a solution, which has no residual unless it overflowed."""
    is_finite = check_or_defer(value.detach().sum().isfinite())
    return Solution(value, 0.0, 0.0 if is_finite else math.inf, 1)


def column_groups(y: Tensor, growth: int = 1, reads: int = 0) -> int:
    """Choose how many groups y's columns form, if the work makes them `growth` times as long.

    Each group `reads` so many entries again, so a group should not be far smaller than that.
    """
    most = max(_CACHED_ENTRIES, reads // 4)
    return min(y.shape[1], -(-growth * y.numel() // most)) if y.is_cpu else 1


def by_columns(
    solve: Callable[[AffineMap, Tensor], Solution], problem: AffineMap, start: Tensor
) -> Solution:
    """Solve a large system a few columns at a time, so that the work stays in the cache."""
    groups = column_groups(start, reads=getattr(problem.linear, "reads", 0))
    if groups == 1 or isinstance(problem.linear, Triangular):
        return solve(problem, start)
    parts = [
        solve(AffineMap(problem.linear, offset, problem.contraction), workspace.contiguous(guess))
        for offset, guess in zip(
            problem.offset.tensor_split(groups, 1), start.tensor_split(groups, 1), strict=True
        )
    ]
    return Solution(
        workspace.joined([part.value for part in parts], 1),
        worst(*(part.first_residual for part in parts)),
        worst(*(part.last_residual for part in parts)),
        max(part.products for part in parts),
        any(part.stalled for part in parts),
    )


def worst(*measures: float) -> float:
    """Return the largest measure, where NaN counts as infinite: `max` would pass over it."""
    return max(math.inf if math.isnan(measure) else measure for measure in measures)


def sup_norm(y: Tensor) -> Tensor:
    """Return each column's largest absolute entry."""
    y = y.detach()
    if y.numel() <= _SMALL_ENTRIES:
        return torch.linalg.vector_norm(y, math.inf, -1)
    return torch.maximum(y.amax(-1), -y.amin(-1))


def relative_residual(gap: Tensor, y: Tensor) -> float:
    """Return the largest ‖G(y) − y‖∞ / (1 + ‖y‖∞) over the columns, given gap = G(y) − y."""
    return float(underlying(residuals(gap, y)).max())


def residuals(gap: Tensor, y: Tensor) -> Tensor:
    """Return ‖G(y) − y‖∞ / (1 + ‖y‖∞) for each column, given gap = G(y) − y."""
    return sup_norm(gap) / (1 + sup_norm(y))


def transposed(linear: Linear) -> Linear:
    """Return the adjoint of a square linear map, by reverse-mode differentiation."""
    if isinstance(linear, Triangular):
        return Triangular(transposed(linear.product), transposed(linear.inverse))
    if isinstance(linear, Transposable):
        return replace(linear, product=linear.adjoint, adjoint=linear.product)

    def adjoint(y: Tensor) -> Tensor:
        if transformed(y):
            return torch.func.vjp(linear, torch.zeros_like(y))[1](y)[0]  # type: ignore[no-any-return]
        differentiable = torch.is_grad_enabled()
        with torch.enable_grad():
            origin = torch.zeros_like(y, requires_grad=True)
            # As a scalar, because passing `grad_outputs` imports SymPy on first use.
            inner = (linear(origin) * y).sum()
            (out,) = torch.autograd.grad(inner, origin, create_graph=differentiable)
        return out if differentiable else out.detach()

    return adjoint
