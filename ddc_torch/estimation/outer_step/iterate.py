"""The point that an outer step updates, and the first such point that a guess leads to."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddc_torch.equations import Beliefs, PolicyValuation
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.method.base import Method
from ddc_torch.estimation.per_type import PerType
from ddc_torch.models import Model
from ddc_torch.models.score import Solved
from ddc_torch.process.ergodic.distribution import towards_long_run
from ddc_torch.solvers import GMRES, BackwardInduction, Newton, solve_linear
from ddc_torch.support.workspace import joined

ROUGH = 3e-3
"""The residual to which first systems are solved. The first outer steps change P by more."""
_FIRST_PRODUCTS = 10


@dataclass(frozen=True)
class Iterate(PerType):
    """Each type's θ, type logits, Y and P. The first dimension of every tensor is the type."""

    theta: Tensor
    logits: Tensor
    y: Tensor
    """The equation's unknown Y (the level) and its slopes in θ, (types, 1 + slopes, n)."""
    normalised: Tensor
    """The normalised choice values w that give P, (types, players, actions, L, Z)."""
    ergodic: Tensor | None = None
    """The ergodic distribution p*, (types, L, Z), where it affects the estimate."""

    def beliefs(self, model: Model) -> Beliefs:
        """Return the choice probabilities that an outer step from here holds fixed."""
        return Beliefs(model, self.normalised, self.theta)

    def ccp(self, model: Model) -> Tensor:
        """Return the conditional choice probabilities, (types, players, actions, L, Z)."""
        return model.shocks_at(self.theta).ccp_of_normalised(self.normalised, -3)

    def guess(self) -> "Guess":
        """Return this point as the start of another run, perhaps by another equation."""
        return Guess(self.theta, self.logits, self.normalised)


@dataclass(frozen=True)
class Guess:
    """A start: θ (types, d), type logits (types, 1 + covariates), and normalised choice values."""

    theta: Tensor
    logits: Tensor
    normalised: Tensor
    valuation: Tensor | None = None
    """Policy valuation's level and slopes near this point, to warm up the first solve."""


@torch.no_grad()
def first_iterate(problem: Problem, method: Method, guess: Guess, tol: float = ROUGH) -> Iterate:
    """Solve the equation at the guess, as the paper's algorithm does before its first step."""
    model, equation = problem.model, method.equation
    ys, responses, masses = [], [], []
    # A K-step estimator never makes up for a rough first solve.
    tol = tol if method.steps is None else method.inner_tol
    near = guess.valuation if isinstance(equation, PolicyValuation) else None
    solves = not (tol >= ROUGH and _soon_solved(problem, method, near is not None))
    for types in problem.chunks(len(guess.theta)):
        theta = guess.theta[types]
        beliefs = Beliefs(model, guess.normalised[types], theta)
        if near is not None:
            y = near[types]
        else:
            y = pad(equation.start(beliefs, theta), (0, 0, 0, equation.loading(model).shape[1]))
        level = y[:, :1].contiguous()
        if equation.sets_beliefs:
            values = equation.choice_values(beliefs, theta, level)
            beliefs = Beliefs(model, model.normalised(values), theta)
        if solves and equation.carries_slopes:
            system = equation.system(beliefs, theta, level)
            if model.motion_columns and not equation.sets_beliefs:
                level = system.solved_level(level, tol)
                y = torch.cat([level, y[:, 1:]], 1)
            both = system.with_slopes(level)
            # Where the map is not a contraction, the first step changes the system altogether.
            effort = _FIRST_PRODUCTS if tol >= ROUGH and not both.contraction else both.max_products
            y = solve_linear(both.linear, both.offset, y, tol, effort).value
        elif solves:
            system = equation.system(beliefs, theta, level)
            y = torch.cat([Newton().solve(system.map, level, math.inf, tol).value, y[:, 1:]], 1)
        if equation.sets_beliefs:
            y[:, :1] = level
        ys.append(y)
        responses.append(beliefs.normalised)
        if problem.needs_long_run:
            wanted = problem.sample.first_states
            masses.append(towards_long_run(beliefs, wanted, None, math.inf, 0.1 * tol).value)
    # What was not changed need not be copied.
    y = joined(ys) if solves or near is None else near
    normalised = joined(responses) if equation.sets_beliefs else guess.normalised
    return Iterate(guess.theta, guess.logits, y, normalised, joined(masses) if masses else None)


def solved_iterate(problem: Problem, theta: Tensor, logits: Tensor) -> Iterate:
    """Return a life cycle's exact solution at θ, as an iterate that has no slopes."""
    groups = problem.chunks(len(theta))
    passes = [Solved.at(problem.model, theta[types])[1:] for types in groups]
    return Iterate(theta, logits, *map(joined, zip(*passes, strict=True)))


def _soon_solved(problem: Problem, method: Method, is_near: bool) -> bool:
    """Whether the first outer step does as much as a rough solve would."""
    model, equation = problem.model, method.equation
    krylov = isinstance(method.solver, GMRES) and equation.carries_slopes
    if equation.sets_beliefs:
        return krylov and method.q >= 8
    quick = krylov and method.q >= 4 and not model.motion_columns
    return is_near and (quick or isinstance(method.solver, BackwardInduction))
