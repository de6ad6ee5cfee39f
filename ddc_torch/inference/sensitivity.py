"""How the likelihood's ingredients move with θ while Y and P follow their fixed point.

A type's score is ⟨r, Z⟩, with r the weighted choices less their expectation and Z the slope of
the design. Three things move: the choice values, the first state's density, and Z itself.

Z reads the slopes W = J W + ∂G/∂θ. With λ = (I − Jᵀ)⁻¹ ∂⟨r, Z⟩/∂W, the Lagrangian
⟨r, Z⟩ + ⟨λ, J W + ∂G/∂θ⟩ has the derivative of ⟨r, Z⟩ while W and λ stand still. It holds no
solve, so a finite difference of it is accurate. Types share each direction, as they are
independent given θ.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ddc_torch.equations import EPL, Beliefs, Bellman, Equation, PolicyValuation
from ddc_torch.errors import SolverError
from ddc_torch.estimation.design import build_design
from ddc_torch.estimation.method import Method
from ddc_torch.likelihood import Design, Sample
from ddc_torch.models import Model
from ddc_torch.process.bellman import centred, surplus
from ddc_torch.process.long_run import stationary
from ddc_torch.solvers import Linear, Newton, solve_linear
from ddc_torch.solvers.maps import sup_norm, transposed

_STEP = 1e-6
"""Of a finite difference, in units of the choice values."""
_RARE = 1e-8
"""A state this much rarer than the average gets no more relative accuracy."""


def solve_columns(linear: Linear, offset: Tensor, tol: float) -> Tensor:
    """(I − linear)⁻¹ offset, to an accuracy that does not depend on a column's units."""
    scale = sup_norm(offset)[..., None]
    scale = torch.where(scale > 0, scale, 1.0)
    found = solve_linear(linear, offset / scale, tol=tol, max_products=5000)
    if not found.last_residual <= max(tol, 1e-8):
        raise SolverError(
            f"A linear system behind the standard errors stopped at a residual of "
            f"{found.last_residual:.1e}: the solution is not smooth in θ here, or the state mixes "
            "too slowly. Use ddc.bootstrap."
        )
    return found.value.mul_(scale)


def level_at(equation: Equation, beliefs: Beliefs, theta: Tensor, values: Tensor) -> Tensor:
    """An equation's level at the model's solution, whose choice values are `values`."""
    if isinstance(equation, EPL):
        return centred(values[:, None].clone(memory_format=torch.contiguous_format))
    if isinstance(equation, PolicyValuation | Bellman):
        return centred(surplus(beliefs.model.masked(values))[:, None])
    start = equation.start(beliefs, theta)
    return Newton().solve(equation.system(beliefs, theta, start).map, start, tol=1e-11).value


@dataclass(frozen=True)
class _Point:
    """θ, P and the level on the path of fixed points."""

    theta: Tensor
    beliefs: Beliefs
    level: Tensor


@dataclass(frozen=True)
class Sensitivity:
    """For a group of types, from their θ and solved choice `values` on the grid."""

    model: Model
    sample: Sample
    method: Method
    theta: Tensor
    values: Tensor
    tol: float

    @property
    def is_likelihood(self) -> bool:
        """Whether Z is the true derivative of the choice values."""
        return self._leader is self.method.equation and not self.method.q_changes_estimate

    @cached_property
    def design(self) -> Design:
        """The estimator's own."""
        return self._design(self._centre)

    @cached_property
    def true_design(self) -> Design:
        """With the true derivative of the choice values as its slope."""
        if self.is_likelihood:
            return self.design
        return build_design(self.sample, self._leader, self._beliefs, self.theta, self._leader_y)

    @cached_property
    def ergodic(self) -> Tensor:
        """(types, L, Z)"""
        found = stationary(self._beliefs, tol=max(1e-3 * self.tol, 1e-12))
        if not found.last_residual <= max(self.tol, 1e-8):
            raise SolverError(
                f"The ergodic distribution stopped at a residual of {found.last_residual:.1e}. "
                'Estimate with initial_state="conditional".'
            )
        return found.value

    def derivatives(self, residual: Tensor, first_state: bool) -> tuple[Tensor, Tensor | None]:
        """⟨residual, dZ/dθ⟩ as (types, score, θ), and d log p*/dθ as (types, θ, units)."""
        multiplier = None if self.method.q_changes_estimate else self._multiplier(residual)

        def measure(point: _Point) -> list[Tensor]:
            pushed = [point.beliefs.push(self.ergodic[:, None]).flatten(1)] if first_state else []
            return [self._lagrangian(point, residual, multiplier), *pushed]

        base = measure(self._moved(None))
        columns = [
            [
                (after - before) / self._steps[:, k, None]
                for after, before in zip(measure(self._moved(k)), base, strict=True)
            ]
            for k in range(self.theta.shape[1])
        ]
        curvature, *pushes = (torch.stack(parts, 1) for parts in zip(*columns, strict=True))
        return curvature.mT, self._log_density_slopes(pushes[0]) if first_state else None

    @cached_property
    def _beliefs(self) -> Beliefs:
        return Beliefs(self.model, self.model.log_ccp(self.values))

    @cached_property
    def _centre(self) -> _Point:
        level = level_at(self.method.equation, self._beliefs, self.theta, self.values)
        return _Point(self.theta, self._beliefs, level)

    @cached_property
    def _leader(self) -> Equation:
        """An equation whose slopes are the true ones.

        A single agent's values are stationary in P. In a game only EPL lets rivals respond.
        """
        own = self.method.equation
        return own if self.model.n_players == 1 or isinstance(own, EPL) else EPL()

    @cached_property
    def _y(self) -> Tensor:
        return self._solved(self.method.equation, self._centre.level)

    @cached_property
    def _leader_y(self) -> Tensor:
        if self._leader is self.method.equation:
            return self._y
        level = level_at(self._leader, self._beliefs, self.theta, self.values)
        return self._solved(self._leader, level)

    def _solved(self, equation: Equation, level: Tensor) -> Tensor:
        system = equation.system(self._beliefs, self.theta, level)
        slopes = solve_columns(system.map.jacobian(level), system.forcing(level), self.tol)
        return torch.cat([level, slopes], 1)

    def _design(self, point: _Point) -> Design:
        method = self.method
        if method.q_changes_estimate:
            system = method.equation.system(point.beliefs, point.theta, point.level)
            jacobian, forcing = system.map.jacobian(point.level), system.forcing(point.level)
            slopes = method.solver.slopes(jacobian, forcing, None, method.q, self.tol).value
            y = torch.cat([point.level, slopes], 1)
        else:
            y = self._y
        return build_design(self.sample, method.equation, point.beliefs, point.theta, y)

    @cached_property
    def _steps(self) -> Tensor:
        """(types, d), away from the nearer bound. A fixed parameter's column is never used."""
        slope = self.true_design.slope
        size = (slope - slope[:, :, :1]).square_().mean((2, 3)).sqrt()
        steps = _STEP / torch.where(size > 0, size, 1.0)
        if not self.model.is_linear:
            steps = torch.minimum(steps, 100 * _STEP * (1 + self.theta.abs()))
        low, high = self.model.constraints.limits(self.theta)
        return torch.where(high - self.theta < self.theta - low, -steps, steps)

    def _moved(self, parameter: int | None) -> _Point:
        """A step along the path. The step of length zero carries the same solver errors."""
        model, equation, change = self.model, self.method.equation, torch.zeros_like(self.theta)
        if parameter is not None and model.names[parameter] not in model.constraints.fixed:
            change[:, parameter] = self._steps[:, parameter]
        theta, level = self.theta + change, self._leader.shifted(model, self._leader_y, change)
        values = self._leader.choice_values(self._beliefs, theta, level)
        beliefs = Beliefs(model, model.log_ccp(values))
        if self._leader is not equation:
            level = level_at(equation, beliefs, theta, values)
        return _Point(theta, beliefs, level)

    def _multiplier(self, residual: Tensor) -> Tensor:
        equation, (theta, beliefs, level) = self.method.equation, vars(self._centre).values()
        by_player = residual.unflatten(2, (self.model.n_players, -1)).transpose(1, 2)
        with torch.enable_grad():
            origin = torch.zeros_like(level, requires_grad=True)
            picked = self.sample.pick(equation.read(beliefs, origin))[:, 0]
            (pull,) = torch.autograd.grad((picked * by_player).sum(), origin)
        jacobian = equation.system(beliefs, theta, level).map.jacobian(level)
        return solve_columns(transposed(jacobian), pull, self.tol)

    def _lagrangian(self, point: _Point, residual: Tensor, multiplier: Tensor | None) -> Tensor:
        """(types, d)"""
        total = (self._design(point).slope.flatten(2) @ residual.flatten(1)[..., None])[..., 0]
        if multiplier is None:
            return total
        equation, players = self.method.equation, (self.model.n_players, -1)
        system = equation.system(point.beliefs, point.theta, point.level)
        pulled = transposed(system.map.jacobian(point.level))(multiplier)
        for left, right in ((pulled, self._y[:, 1:]), (multiplier, system.forcing(point.level))):
            columns = right.unflatten(-1, players).transpose(1, 2)
            by_slot = (columns @ left[:, 0].unflatten(-1, players)[..., None])[..., 0]
            total = total + torch.einsum("mjc,jcd->md", by_slot, equation.loading(self.model))
        return total

    def _log_density_slopes(self, pushes: Tensor) -> Tensor:
        """Solve dp = Fᵀ dp + dFᵀ p for dp/p, so that rare states are as accurate as any."""
        shape, states = self.model.space.shape, self.sample.first_states
        mass = self.ergodic.flatten(1)[:, None]
        weight = mass.clamp_min(_RARE / math.prod(shape))
        weights = {torch.float64: weight, torch.float32: weight.float()}

        def backwards(ratio: Tensor) -> Tensor:
            change = ratio * weights[ratio.dtype]
            moved = self._beliefs.push(change.unflatten(-1, shape)).flatten(2)
            return moved.div_(weights[ratio.dtype]).sub_(change.sum(-1, keepdim=True))

        ratio = solve_columns(backwards, pushes / weight, self.tol)
        return ratio[..., states] * (weight / mass.clamp_min(1e-300))[..., states]
