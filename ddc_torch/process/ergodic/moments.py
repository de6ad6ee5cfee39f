"""The long run of a model with continuous variables, solved in the moments of its distribution.

The unknown μ holds the long-run mean of each basis function, within each discrete state. The mass
on the points that has these moments is WΦ(ΦᵀWΦ)⁻¹μ. It gives every fitted function its right mean,
although single points may have a negative mass. A trait's distribution never changes, so the long
run is the one given each of its values.
"""

import math

import torch
from torch import Tensor

from ddc_torch.errors import SolverError
from ddc_torch.operators import Identity, Operator
from ddc_torch.operators.regression import Regression
from ddc_torch.process.discounted_transition import with_each_operator
from ddc_torch.process.dynamics import Dynamics
from ddc_torch.process.policy import Policy
from ddc_torch.solvers import GMRES, AffineMap, Parametrised, Solution, solve_linear
from ddc_torch.solvers.implicit import attach_gradient
from ddc_torch.support.device_transfers import constant_on
from ddc_torch.support.torch_modes import rebound, tracked, tracked_tensors

_SOLVED = 1e-9


class MomentSystem:
    """The equation μ = linear(μ) + `offset`, on (types, columns, discrete states × functions)."""

    def __init__(self, policy: Policy) -> None:
        cloud, device = policy.dynamics.cloud, policy.log_ccp.device
        assert cloud is not None
        tables = (cloud.fit.basis, cloud.fit.weights, cloud.fit.inverse, cloud.lasting)
        self._basis, self._weights, self._inverse, self._lasting = (
            constant_on(table, device) for table in tables
        )
        self._policy, n_discrete = policy, policy.log_ccp.shape[-2:].numel() // cloud.size
        offset = self._basis.new_zeros(policy.n_types, 1, n_discrete, len(self._inverse))
        offset[..., 0] = 1 / n_discrete
        self.offset = offset.flatten(2)

    def moments(self, mass: Tensor) -> Tensor:
        """Return the moments of a mass (..., states)."""
        return (mass.unflatten(-1, (-1, len(self._basis))) @ self._basis).flatten(-2)

    def mass(self, moments: Tensor) -> Tensor:
        """Return the mass (..., states) that has these moments."""
        coefficients = moments.unflatten(-1, (-1, len(self._inverse))) @ self._inverse
        return (coefficients @ self._basis.T * self._weights).flatten(-2)

    def linear(self, moments: Tensor) -> Tensor:
        """Move one period on, and remove the moments that no period changes."""
        pushed = self._policy.push_flat(self.mass(moments.double()))
        later = self.moments(pushed).unflatten(-1, (-1, len(self._inverse)))
        return (later - later.mean(-2, keepdim=True) * self._lasting).flatten(-2).to(moments.dtype)


@torch.no_grad()
def solved_moments(
    policy: Policy, start: Tensor | None, tol: float, q: float = math.inf
) -> Solution:
    """Return each type's long-run mass, (types, L, Z), or take q steps from a `start` near it."""
    system = MomentSystem(policy)
    guess = None if start is None else system.moments(start.flatten(1)[:, None])
    if guess is None or q == math.inf:
        solution = solve_linear(system.linear, system.offset, guess, tol, 2000, is_dear=True)
    else:
        solution = GMRES().solve(AffineMap(system.linear, system.offset), guess, q, tol)
    mass = system.mass(solution.value).view(-1, *policy.dynamics.shape)
    return Solution(mass, solution.first_residual, solution.last_residual, solution.products)


def long_run_mass(policy: Policy, remedy: str, start: Tensor | None, tol: float) -> Tensor:
    """Return that mass, differentiable in the policy and in the transition, or raise an error."""

    def plain(dynamics: Dynamics, log_ccp: Tensor) -> Tensor:
        solution = solved_moments(Policy(dynamics, log_ccp, floor=0.0), start, tol)
        if not solution.last_residual <= max(tol, _SOLVED):
            raise SolverError(
                "The long-run distribution cannot be computed at this θ: the state mixes too "
                f"slowly, or the basis of the continuous variables is too poor. {remedy}"
            )
        return solution.value

    mass, trained = (
        policy.dynamics.on_plain_numbers(plain, policy.log_ccp),
        tracked_tensors(policy.dynamics),
    )
    if not (trained or tracked(policy.log_ccp)):
        return mass

    def equation(log_ccp: Tensor, *tensors: Tensor) -> AffineMap:
        dynamics = rebound(policy.dynamics, dict(zip(trained, tensors, strict=True)))
        system = MomentSystem(Policy(dynamics, log_ccp, floor=0.0))
        return AffineMap(system.linear, system.offset)

    system, fixed_point = (
        MomentSystem(policy),
        Parametrised(equation, policy.log_ccp, *trained.values()),
    )
    moments = attach_gradient(fixed_point, system.moments(mass.flatten(1)[:, None]))
    return mass + (system.mass(moments) - system.mass(moments).detach()).view_as(mass)


def with_mixing_points(dynamics: Dynamics) -> Dynamics:
    """Return dynamics in which every point leads to every other, so that no weight is negative."""

    def mixing(operator: Operator) -> Operator | None:
        if not isinstance(operator, Regression):
            return None
        ones = torch.ones_like(operator.weights)
        return Regression(ones[:, None], ones / len(ones), ones[:1, None], Identity(1))

    return with_each_operator(dynamics, mixing)
