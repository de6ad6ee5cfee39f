"""Implicit differentiation of a fixed point: dy = (I − G_y)⁻¹ dG, at constant memory.

That derivative is itself the fixed point of a map of the same inputs, so one rule gives every
order, in either mode.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ddc_torch.errors import SolverError
from ddc_torch.solvers.linear import solve_linear
from ddc_torch.solvers.maps import (
    AffineMap,
    Build,
    FixedPointMap,
    Linear,
    Parametrised,
    Solution,
    sup_norm,
    transposed,
)
from ddc_torch.support.torch_modes import (
    in_any_transform,
    one_by_one,
    outer_tangents,
    tracked,
    transformed,
    untracked,
)

_NEAR = 30
"""A start that is more times as large as the offset would cost accuracy, and is not used."""


@dataclass(frozen=True)
class DerivativeSolver:
    """The solve behind every derivative: it scales each column, and refuses a rough answer."""

    failure: str
    """The error's message, with a place for the residual."""
    tolerated: float = 0.0
    """A residual that passes even if it is above the tolerance."""
    max_products: int = 20_000

    def __call__(
        self, linear: Linear, offset: Tensor, tol: float, near: Tensor | None = None
    ) -> Tensor:
        """Solve y = linear(y) + offset from a y that is `near`, differentiably in the offset."""
        scale, start = sup_norm(offset).clamp_min(1e-300)[..., None], None
        if near is not None:
            start = (near.detach() / scale).where(sup_norm(near)[..., None] < _NEAR * scale, 0.0)
        solution = solve_linear(linear, offset.detach() / scale, start, tol, self.max_products)
        value = self.checked(solution, tol).mul_(scale)
        return _attached(partial(AffineMap, linear), value, [offset])

    def checked(self, solution: Solution, tol: float) -> Tensor:
        """Return the solution's value, or raise the `failure` if its residual is too large."""
        if not solution.last_residual <= max(tol, self.tolerated):
            raise SolverError(self.failure.format(solution.last_residual))
        return solution.value


_solve = DerivativeSolver(
    "The equation for the derivative stopped at a residual of {:.1e}, so the gradient would be "
    "wrong. Check that the parameters are finite and moderate.",
    tolerated=1e-8,
)


def attach_gradient(problem: FixedPointMap, value: Tensor) -> Tensor:
    """The fixed point `value`, differentiable in whatever the map depends on.

    A map that is not `Parametrised` hides what that is, and can be differentiated once.
    """
    if isinstance(problem, Parametrised):
        return _attached(problem.build, value, problem.inputs)
    if not (torch.is_grad_enabled() or in_any_transform()):
        return value
    return _attached(partial(_FirstOrder, problem, value), value, [problem(value)])


def _attached(build: Build, value: Tensor, inputs: Sequence[Tensor]) -> Tensor:
    if not any(map(_followed, inputs)):
        return value
    return _Implicit.apply(build, value, *inputs)  # type: ignore[no-any-return]


def _followed(tensor: Tensor) -> bool:
    return transformed(tensor) or (tensor.requires_grad and torch.is_grad_enabled())


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        return inputs[1].clone()  # type: ignore[no-any-return]

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.build = inputs[0]
        ctx.save_for_backward(output, *inputs[2:])
        ctx.save_for_forward(output, *inputs[2:])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (y, *inputs), wanted = ctx.saved_tensors, ctx.needs_input_grad[2:]
        adjoint = _derivative(ctx.build, True, grad, y, inputs)
        image = partial(_image, ctx.build, y, inputs, wanted)
        grads = iter(_pulled(image, _chosen(inputs, wanted), adjoint, y, *inputs))
        return None, None, *(next(grads) if needed else None for needed in wanted)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        wanted = [tangent is not None for tangent in tangents[2:]]
        with outer_tangents(ctx.saved_tensors) as (y, *inputs):
            image = partial(_image, ctx.build, y, inputs, wanted)
            change = _pushed(image, _chosen(inputs, wanted), _chosen(tangents[2:], wanted))
            return _derivative(ctx.build, False, change, y, inputs)

    @staticmethod
    def vmap(*arguments: Any) -> Any:
        return one_by_one(_Implicit.apply, *arguments)


def _derivative(
    inner: Build, adjoint: bool, offset: Tensor, y: Tensor, inputs: list[Tensor]
) -> Tensor:
    """(I − G_y)⁻¹ offset, or the same with the transpose."""
    build, inputs = partial(_Linearised, inner, adjoint), [offset, y, *inputs]

    def solve(*plain: Tensor) -> Tensor:
        return _solve(build(*plain).jacobian(plain[0]), plain[0], 1e-12)

    return _attached(build, untracked(solve, *inputs), inputs)


class _Linearised(FixedPointMap):
    """t ↦ offset + G_y t, or the same with the transpose, where G is `build(*inputs)`."""

    def __init__(self, build: Build, adjoint: bool, offset: Tensor, y: Tensor, *inputs: Tensor):
        self.inner, self.adjoint, self.offset, self.y = build(*inputs), adjoint, offset, y

    def __call__(self, change: Tensor) -> Tensor:
        if isinstance(self.inner, _FirstOrder):
            raise SolverError(
                "This fixed point can be differentiated only once, because its map does not name "
                "its inputs. Wrap the map in ddc.solvers.Parametrised."
            )
        if self.adjoint:
            return self.offset + torch.func.vjp(self.inner, self.y)[1](change)[0]  # type: ignore[no-any-return]
        return self.offset + _pushed(self.inner, [self.y], [change])

    def jacobian(self, y: Tensor) -> Linear:
        product = self.inner.jacobian(self.y)
        return transposed(product) if self.adjoint else product


class _FirstOrder(AffineMap):
    """Stands in for a map whose inputs are hidden in its `image` of the fixed point."""

    def __init__(self, problem: FixedPointMap, value: Tensor, image: Tensor) -> None:
        self.problem, self.value, self.offset = problem, value, image

    def __call__(self, y: Tensor) -> Tensor:
        return self.offset + 0 * y

    def jacobian(self, y: Tensor) -> Linear:
        return self.problem.jacobian(self.value)


def _chosen(tensors: Sequence[Any], wanted: Sequence[bool]) -> list[Tensor]:
    return [tensor for tensor, needed in zip(tensors, wanted, strict=True) if needed]


def _image(
    build: Build, y: Tensor, inputs: Sequence[Tensor], wanted: Sequence[bool], *moving: Tensor
) -> Tensor:
    """G(y) as a function of the wanted inputs."""
    new = iter(moving)
    return build(*(next(new) if w else old for old, w in zip(inputs, wanted, strict=True)))(y)


def _pulled(
    function: Callable[..., Tensor], at: list[Tensor], weights: Tensor, *others: Tensor
) -> Sequence[Tensor | None]:
    """The vector–Jacobian product. `others` are what else it depends on."""
    if any(map(_followed, (weights, *others))):
        return torch.func.vjp(function, *at)[1](weights)  # type: ignore[no-any-return]
    # The usual case needs no transform, which is slower and refuses saved-tensor hooks.
    with torch.enable_grad():
        leaves = [tensor.detach().requires_grad_() for tensor in at]
        total = (function(*leaves) * weights).sum()
    if not tracked(total):
        return [None] * len(at)
    return torch.autograd.grad(total, leaves, allow_unused=True)


def _pushed(function: Callable[..., Tensor], at: list[Tensor], tangents: list[Tensor]) -> Tensor:
    """The Jacobian–vector product, by two reverse passes, as forward mode cannot be nested."""
    image, pull = torch.func.vjp(function, *at)[:2]
    return torch.func.vjp(pull, torch.zeros_like(image))[1](tuple(tangents))[0]  # type: ignore[no-any-return]
