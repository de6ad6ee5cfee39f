"""An iterate of the outer step, and the first one that a guess leads to."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddc_torch.equations import Beliefs, PolicyValuation
from ddc_torch.estimation.method import Method
from ddc_torch.estimation.problem import Problem
from ddc_torch.process.ergodic.distribution import towards_long_run
from ddc_torch.solvers import GMRES, BackwardInduction, Newton, solve_linear
from ddc_torch.support.workspace import joined

ROUGH = 3e-3
"""The residual to which first systems are solved. The first outer steps change P by more."""
_FIRST_PRODUCTS = 10


@dataclass(frozen=True)
class State:
    """An iterate. The first dimension of every tensor is the type."""

    theta: Tensor
    logits: Tensor
    y: Tensor
    """The equation's level and slopes, (types, 1 + slopes, n)."""
    log_ccp: Tensor
    """(types, players, actions, L, Z)"""
    ergodic: Tensor | None = None
    """(types, L, Z), where it affects the estimate."""
    gap: Tensor | None = None
    """The last Λ − P, for an update that remembers it."""
    weights: Tensor | None = None
    """The last update's α."""
    damping: Tensor | None = None
    """In a run that has begun to cycle, what the damped M-step remembers."""
    past: Tensor | None = None
    """The last steps of θ, where the next one is extrapolated from them."""

    def of_types(self, types: slice | Tensor) -> "State":
        """Some of the types, or all in another order."""
        if isinstance(types, slice) and types == slice(0, len(self.theta)):
            return self
        return State(*(part if part is None else part[types] for part in vars(self).values()))  # type: ignore[arg-type]

    def split(self, n_fits: int) -> list["State"]:
        """Each fit's, from a batch's."""
        parts = ([p] * n_fits if p is None else p.tensor_split(n_fits) for p in vars(self).values())
        return [State(*own) for own in zip(*parts, strict=True)]

    @staticmethod
    def join(states: Sequence["State"]) -> "State":
        """A batch's, from those of fits that have come equally far."""
        parts = zip(*(vars(state).values() for state in states), strict=True)
        return State(*(None if own[0] is None else torch.cat(own) for own in parts))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Guess:
    """θ (types, d), type logits (types, 1 + covariates), and log P in the inner layout."""

    theta: Tensor
    logits: Tensor
    log_ccp: Tensor
    valuation: Tensor | None = None
    """Policy valuation's level and slopes near this point, to warm up the first solve."""


@torch.no_grad()
def first_iterate(problem: Problem, method: Method, guess: Guess, tol: float = ROUGH) -> State:
    """Solve the equation at the guess, as the paper's algorithm does before its first step."""
    model, equation = problem.model, method.equation
    ys, log_ccps, masses = [], [], []
    # A K-step estimator never makes up for a rough first solve.
    tol = tol if method.steps is None else method.inner_tol
    for types in problem.chunks(len(guess.theta)):
        theta = guess.theta[types]
        beliefs = Beliefs(model, guess.log_ccp[types], theta)
        is_near = guess.valuation is not None and isinstance(equation, PolicyValuation)
        if is_near and guess.valuation is not None:
            y = guess.valuation[types]
        else:
            y = pad(equation.start(beliefs, theta), (0, 0, 0, equation.loading(model).shape[1]))
        level = y[:, :1].contiguous()
        if equation.sets_beliefs:
            values = equation.choice_values(beliefs, theta, level)
            beliefs = Beliefs(model, model.log_ccp(values), theta)
        solves = not (tol >= ROUGH and _soon_solved(problem, method, is_near))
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
        log_ccps.append(beliefs.log_ccp)
        if problem.needs_long_run:
            wanted = problem.sample.first_states
            masses.append(towards_long_run(beliefs, wanted, None, math.inf, 0.1 * tol).value)
    # What was not changed need not be copied.
    kept = guess.valuation if is_near and not solves else None
    y = joined(ys) if kept is None else kept
    log_ccp = joined(log_ccps) if equation.sets_beliefs else guess.log_ccp
    state = State(guess.theta, guess.logits, y, log_ccp)
    return replace(state, ergodic=joined(masses)) if masses else state


def _soon_solved(problem: Problem, method: Method, is_near: bool) -> bool:
    """Whether the first outer step does as much as a rough solve would."""
    model, equation = problem.model, method.equation
    krylov = isinstance(method.solver, GMRES) and equation.carries_slopes
    if equation.sets_beliefs:
        return krylov and method.q >= 8
    quick = krylov and method.q >= 4 and not model.motion_columns
    return is_near and (quick or isinstance(method.solver, BackwardInduction))
