"""Implicit differentiation of a fixed point: dy = (I − G_y)⁻¹ dG, at constant memory."""

from typing import Any

import torch
from torch import Tensor

from ddc_torch.errors import SolverError
from ddc_torch.solvers.linear import solve_linear
from ddc_torch.solvers.maps import FixedPointMap, Linear, sup_norm, transposed


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, image: Tensor, value: Tensor, jacobian: Linear) -> Tensor:
        ctx.jacobian = jacobian
        return value.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        if torch.is_grad_enabled():
            raise SolverError(
                "A fully solved fixed point can be differentiated only once. For second "
                "derivatives use successive approximation with a large finite q, or "
                "result.covariance()."
            )
        scale = sup_norm(grad).clamp_min(1e-300)[..., None]
        adjoint = solve_linear(transposed(ctx.jacobian), grad / scale, tol=1e-12)
        if not adjoint.last_residual <= 1e-8:
            raise SolverError(
                f"The adjoint equation stopped at a residual of {adjoint.last_residual:.1e}, so "
                "the gradient would be wrong. Check that the parameters are finite and moderate."
            )
        return adjoint.value * scale, None, None


def attach_gradient(problem: FixedPointMap, value: Tensor) -> Tensor:
    """The fixed point `value`, differentiable in whatever the map depends on."""
    if not torch.is_grad_enabled():
        return value
    image = problem(value)
    if not image.requires_grad:
        return value
    with torch.no_grad():
        jacobian = problem.jacobian(value)
    result: Tensor = _Implicit.apply(image, value, jacobian)
    return result
