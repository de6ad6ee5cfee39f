"""The derivative of the score in θ, while the values Y and the probabilities P follow it.

A type's score is ⟨r, Z⟩, with r the gradient of the choices' log-likelihood in the choice values,
and Z the slope of the design. Three things move: the choice values, the first state's density, and
Z.

Z reads the slopes W = J W + ∂G/∂θ of the equation Y = G(θ, Y, P), whose Jacobian is J. With λ = (I
− Jᵀ)⁻¹ ∂⟨r, Z⟩/∂W, the Lagrangian ⟨r, Z⟩ + ⟨λ, J W + ∂G/∂θ⟩ has the derivative of ⟨r, Z⟩ while W
and λ stand still. It holds no solve, so a finite difference of it is accurate. Types share each
direction, as they are independent given θ. Where the envelope theorem holds, `value_curvature.py`
has the same derivative in closed form.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from ddc_torch.equations import EPL, Beliefs, Bellman, Equation, PolicyValuation
from ddc_torch.equations.epl import best_response, response_slopes
from ddc_torch.estimation.design import build_design, first_state_term, with_direct_slopes
from ddc_torch.estimation.method import Method
from ddc_torch.inference.value_curvature import agent_curvature, swept_slopes
from ddc_torch.likelihood import Design, Sample
from ddc_torch.likelihood.terms.first_state import REMEDY, FirstState
from ddc_torch.models import Model
from ddc_torch.models.score import Solved, score_of
from ddc_torch.models.twin import is_large_life
from ddc_torch.parts.user_formulas import hessian_in
from ddc_torch.process.bellman import valuation
from ddc_torch.process.decision_problem import ProblemSolution
from ddc_torch.process.ergodic.distribution import long_run
from ddc_torch.process.layout import remove_level_
from ddc_torch.process.policy import Policy
from ddc_torch.process.tangent import TangentEquations
from ddc_torch.solvers import Newton
from ddc_torch.solvers.implicit import DerivativeSolver
from ddc_torch.solvers.linear import factors
from ddc_torch.solvers.maps import transposed
from ddc_torch.support import workspace

_STEP = 1e-6
"""The length of a finite difference, in units of the choice values."""
_WIDE_STEP = 1e-4
"""The length of one that is taken between two solves, whose errors it must exceed."""
_SCORE_STEP = 1e-5
"""The same between two solves by backward induction, which are exact."""
_MANY = 16
"""From so many parameters on, autograd's few solves for each one beat differences of all slopes."""

_solve = DerivativeSolver(
    "A linear system behind the standard errors stopped at a residual of {:.1e}: the solution is "
    "not smooth in θ here, or the state mixes too slowly. Use ddc.bootstrap.",
    tolerated=1e-8,
    max_products=5000,
)


def level_at(equation: Equation, beliefs: Beliefs, theta: Tensor, values: Tensor) -> Tensor:
    """Return an equation's level at the model's solution, whose choice values are `values`."""
    if isinstance(equation, EPL):
        return remove_level_(workspace.copy(values[:, None]), beliefs.dynamics)
    if isinstance(equation, PolicyValuation | Bellman):
        surplus = beliefs.shocks.surplus(beliefs.model.masked(values), -3)
        return remove_level_(surplus[:, None], beliefs.dynamics)
    start = equation.start(beliefs, theta)
    return Newton().solve(equation.system(beliefs, theta, start).map, start, tol=1e-11).value


class _Point(NamedTuple):
    """A point on the path of fixed points: θ, the probabilities P and the level of Y."""

    theta: Tensor
    beliefs: Beliefs
    level: Tensor


@dataclass(frozen=True)
class Sensitivity:
    """These derivatives for a group of types, from their θ and solved choice `values`."""

    model: Model
    sample: Sample
    method: Method
    theta: Tensor
    values: Tensor
    tol: float
    centring: Tensor | None = None

    @property
    def is_likelihood(self) -> bool:
        """Whether Z is the true derivative of the choice values."""
        return self._true_equation is self.method.equation and not self.method.q_changes_estimate

    @cached_property
    def design(self) -> Design:
        """The design whose slope is the one that the estimator uses."""
        return self._design(self._centre)

    @cached_property
    def true_design(self) -> Design:
        """The design whose slope is the true derivative of the choice values."""
        if self.is_likelihood:
            return self.design
        return build_design(
            self.sample, self._true_equation, self._beliefs, self.theta, self._true_y
        )

    @property
    def equilibrium_slopes(self) -> Tensor:
        """In a game, the true derivative of the choice values on the grid, (types, d, n)."""
        return self._true_y[:, 1:]

    @cached_property
    def first_state(self) -> FirstState:
        """The first state's log density, with its true derivative."""
        return self._first_state(self._beliefs, self.theta, self._true_y, self.tol)

    def value_curvature(self, residual: Tensor) -> Tensor:
        """Return the values' curvature ⟨residual, dZ/dθ⟩, as (types, score, θ)."""
        if self._is_scored:
            return self._by_forward_passes(residual)
        multiplier = None if self.method.q_changes_estimate else self._multiplier(residual)
        if multiplier is not None and self._has_closed_form:
            point = (self._beliefs, self.sample.sites, self.theta, self._y)
            if (exact := agent_curvature(*point, residual, multiplier)) is not None:
                return exact

        def measure(change: Tensor) -> Tensor:
            return self._lagrangian(self._moved(change), residual, multiplier)

        # The values are so sharply curved in β that a plain difference would not do.
        if length := max(self._least_step, 10 * _STEP * bool(self._beliefs.motion.columns)):
            return self._second_order(measure, length)
        # The step of length zero carries the same solver errors.
        base = measure(torch.zeros_like(self.theta))
        return self._in_theta([measure(_STEP * step) - base for step in self._steps], _STEP)

    @property
    def _has_closed_form(self) -> bool:
        plain = type(self.method.equation) in (PolicyValuation, Bellman)
        return plain and self.model.envelope_theorem_holds and not self.model.shocks_vary

    @property
    def _is_scored(self) -> bool:
        """Whether shocks that vary make the slopes on the grid far dearer than a score."""
        plain = type(self.method.equation) in (PolicyValuation, Bellman)
        is_exact = plain and not self.method.q_changes_estimate
        return is_exact and self.model.shocks_vary and is_large_life(self.model)

    def _by_forward_passes(self, residual: Tensor) -> Tensor:
        """Return the same from differences of the score, with the model solved at each θ."""

        def score(change: Tensor) -> Tensor:
            solution = Solved.at(self.model, self.theta + change)
            return score_of(self.model, self.sample.sites, solution, residual)

        base = score(torch.zeros_like(self.theta))
        return self._in_theta([score(_SCORE_STEP * s) - base for s in self._steps], _SCORE_STEP)

    def first_state_hessian(self, weights: Tensor) -> Tensor:
        """Return the Hessian of the first states' weighted log density, if Z is the true slope."""
        tol = max(_WIDE_STEP * self.tol, 1e-12)
        if self.model.envelope_theorem_holds and len(self._free) >= _MANY:
            total = partial(self._first_state_total, weights, tol)
            if bool((hessian := hessian_in(total, self.theta, self._free)).isfinite().all()):
                return hessian

        def gradient(change: Tensor) -> Tensor:
            point = self._moved(change)
            y = self._solved(self._true_equation, point, tol)
            slope = self._first_state(point.beliefs, point.theta, y, tol).slope
            return (slope @ weights[..., None])[..., 0]

        return self._second_order(gradient, max(_WIDE_STEP, self._least_step))

    def _first_state_total(self, weights: Tensor, tol: float, apart: dict[int, Tensor]) -> Tensor:
        """Return that log density, which autograd can differentiate in the columns `apart`."""
        theta = torch.stack([apart.get(k, column) for k, column in enumerate(self.theta.T)], 1)
        problem, first_states = self.model.decision_problem(theta), self.sample.first_states
        solution = problem.solve(ProblemSolution(problem, self.values.flatten(1)[:, None]), tol)
        policy = Policy(problem.dynamics, self.model.log_ccp(solution.grid_values, theta))
        mass = long_run(policy, first_states, REMEDY).mass
        return (self.sample.first.log_density(mass) * weights).sum()

    def _second_order(self, function: Callable[[Tensor], Tensor], length: float) -> Tensor:
        """Differentiate to one side, as a bound may be near, in two steps for second order."""
        base, steps = function(torch.zeros_like(self.theta)), length * self._steps
        columns = [2 * function(step) - function(2 * step) / 2 - 1.5 * base for step in steps]
        return self._in_theta(columns, length)

    @cached_property
    def _least_step(self) -> float:
        """The shortest safe step, since a feature far from its centre cancels digits twice."""
        if self.centring is None or not self._free:
            return 0.0
        slope = self.true_design.slope
        size = (slope - slope[:, :, :1]).flatten(2).square_().mean(2).sqrt()
        lost = float((self._steps.abs() * size).sum(2).max()) ** 2
        return float(min(1e-16 * lost, 1e-4) ** (1 / 3))

    def _first_state(self, beliefs: Beliefs, theta: Tensor, y: Tensor, tol: float) -> FirstState:
        sample = self.sample
        ergodic = long_run(beliefs, sample.first_states, REMEDY, tol=max(1e-3 * tol, 1e-12))
        term, slopes = first_state_term(
            sample, self._true_equation, beliefs, theta, y, ergodic, tol
        )
        _solve.checked(slopes, tol)
        return term

    def _in_theta(self, differences: list[Tensor], length: float) -> Tensor:
        """Turn differences along the steps into derivatives in θ, with 0 for a fixed parameter."""
        matrix = self.theta.new_zeros(*self.theta.shape, self.theta.shape[1])
        if differences:
            steps = self._steps.permute(1, 2, 0)[:, self._free]
            along = torch.stack(differences, 2) / length
            matrix[:, :, self._free] = torch.linalg.lu_solve(*factors(steps)[:2], along, left=False)
        return matrix

    @cached_property
    def _beliefs(self) -> Beliefs:
        return Beliefs(self.model, self.model.normalised(self.values), self.theta)

    @cached_property
    def _centre(self) -> _Point:
        level = level_at(self.method.equation, self._beliefs, self.theta, self.values)
        return _Point(self.theta, self._beliefs, level)

    @cached_property
    def _true_equation(self) -> Equation:
        """An equation with the true slopes. Without the envelope theorem, only EPL has them."""
        equation = self.method.equation
        return equation if self.model.envelope_theorem_holds or isinstance(equation, EPL) else EPL()

    @cached_property
    def _y(self) -> Tensor:
        if self._is_scored:
            return self._centre.level
        if self._has_closed_form and self.model.has_horizon:
            return swept_slopes(self._beliefs, self.theta, self._centre.level)
        return self._solved(self.method.equation, self._centre, self.tol)

    @cached_property
    def _true_y(self) -> Tensor:
        if self._true_equation is self.method.equation:
            return self._y
        beliefs, theta = self._beliefs, self.theta
        level = level_at(self._true_equation, beliefs, theta, self.values)
        response = best_response(beliefs, theta, level)
        direct = response_slopes(beliefs, theta, response)
        tangent = TangentEquations(beliefs, beliefs.discounting, response)
        return torch.cat([level, tangent.solve(direct, self.tol, solver=_solve)], 1)

    def _solved(self, equation: Equation, point: _Point, tol: float) -> Tensor:
        system, level = equation.system(point.beliefs, point.theta, point.level), point.level
        slopes = _solve(system.map.jacobian(level), system.forcing(level), tol)
        return torch.cat([level, slopes], 1)

    def _design(self, point: _Point) -> Design:
        method = self.method
        if method.q_changes_estimate:
            system = method.equation.system(point.beliefs, point.theta, point.level)
            jacobian, forcing = system.map.jacobian(point.level), system.forcing(point.level)
            slopes = method.solver.slopes(jacobian, forcing, None, method.q, self.tol).value
            y = torch.cat([point.level, slopes], 1)
        elif self.model.motion_columns:
            y = torch.cat([point.level, self._y[:, 1:]], 1)
        else:
            y = self._y
        return build_design(self.sample, method.equation, point.beliefs, point.theta, y)

    @cached_property
    def _free(self) -> list[int]:
        names, fixed = self.model.names, self.model.constraints.fixed
        return [k for k in self.model.choice_columns if names[k] not in fixed]

    @cached_property
    def _steps(self) -> Tensor:
        """Steps (free, types, d) that move a typical choice value by 1, away from a near bound."""
        slope, d = self.true_design.slope, self.theta.shape[1]
        # The step in a parameter that one type has fixed must stay within its bounds too.
        bounded = tuple(each for each in self.model.constraints.of_types if not each.is_fixed)
        low, high = replace(self.model.constraints, of_types=bounded).limits(self.theta)
        identity = torch.eye(d, device=slope.device).to(slope)
        axes = identity if self.centring is None else self.centring[:d, :d]
        size = (axes.mT @ (slope - slope[:, :, :1]).flatten(2)).square_().mean(2).sqrt()
        if (seen := self.sample.seen) is not None:
            # Shocks may be in any units, and θ may move them more than it moves the values.
            shocks = self.sample.choice_term(self.true_design.level, self.theta).shocks
            size = size / shocks.typical_size(self.model.n_actions)
            if seen.inputs.columns:
                size = size.hypot((axes.mT @ seen.input_sizes(self.theta[:1])).norm(dim=1))
        steps = axes / torch.where(size > 0, size, 1.0)[:, None]
        if not self.model.has_linear_values:
            most = 100 * (1 + self.theta.abs())
            most[:, [*self.model.motion_columns]] /= 100
            excess = (steps.abs() / most[..., None]).amax(1, keepdim=True)
            steps = steps / excess.clamp_min(1)
        steps = torch.where((high - self.theta < self.theta - low)[:, None], -steps, steps)
        return steps.permute(2, 0, 1)[self._free]

    def _moved(self, change: Tensor) -> _Point:
        """Return the point on the path of fixed points after a small change of θ."""
        model, equation, true = self.model, self.method.equation, self._true_equation
        theta, level = self.theta + change, true.shifted(model, self._true_y, change)
        values = true.choice_values(self._beliefs, theta, level)
        beliefs = Beliefs(model, model.normalised(values), theta)
        if true is not equation:
            level = level_at(equation, beliefs, theta, values)
        return _Point(theta, beliefs, level)

    def _multiplier(self, residual: Tensor) -> Tensor:
        theta, beliefs, level = self._centre
        if self._has_closed_form:
            jacobian = valuation(beliefs, beliefs.discounting, relative=True)
        else:
            jacobian = self.method.equation.system(beliefs, theta, level).map.jacobian(level)
        return _solve(transposed(jacobian), self._score_gradient(self._centre, residual), self.tol)

    def _score_gradient(self, point: _Point, residual: Tensor) -> Tensor:
        """Return ∂⟨r, Z⟩/∂W, which is the same for every column of W."""
        by_player = residual.unflatten(2, (self.model.n_players, -1)).transpose(1, 2)
        with torch.enable_grad():
            origin = torch.zeros_like(point.level, requires_grad=True)
            picked = self.method.equation.read_at(self.sample.sites, point.beliefs, origin)[:, 0]
            return torch.autograd.grad((picked * by_player).sum(), origin)[0]

    def _lagrangian(self, point: _Point, residual: Tensor, multiplier: Tensor | None) -> Tensor:
        """Return the Lagrangian, (types, d). Without a multiplier it is the score itself."""
        equation, (theta, beliefs, level) = self.method.equation, point
        if multiplier is None:
            slope = self._design(point).slope
        else:
            zeros = torch.zeros_like(self.design.slope)
            slope = with_direct_slopes(zeros, self.sample, equation, beliefs, theta, level)
        total = (slope.flatten(2) @ residual.flatten(1)[..., None])[..., 0]
        if multiplier is None:
            return total
        system, players = equation.system(beliefs, theta, level), (self.model.n_players, -1)
        on_slopes = transposed(system.map.jacobian(level))(multiplier)
        on_slopes = on_slopes + self._score_gradient(point, residual)
        loading = equation.loading(self.model)
        for left, right in ((on_slopes, self._y[:, 1:]), (multiplier, system.forcing(level))):
            columns, weights = (each.unflatten(-1, players).unbind(2) for each in (right, left))
            by_slot = torch.stack([*map(torch.bmm, columns, (row.mT for row in weights))], 1)
            total = total + torch.einsum("mjc,jcd->md", by_slot[..., 0], loading)
        return total
