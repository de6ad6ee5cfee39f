"""The search for a Markov perfect equilibrium: choice values v that are their own best response.

Damped best response brings a start near a solution of v = Φ(v), and Newton–Krylov steps finish.
Those converge whether or not best response is stable there.
"""

import torch
from torch import Tensor

from ddc_torch.process.games.best_response import Game
from ddc_torch.solvers import Solution, relative_residual, solve_linear

_DAMPING = 0.4
_DAMPED_STEPS = 150
_NEAR = 2e-3
_NEWTON_STEPS = 40
_ROAMING_STEPS = 25
_LONGEST_STEP = 4.0
"""The most by which a roaming step moves the difference between two actions' values."""


@torch.no_grad()
def find_equilibrium(game: Game, start: Tensor, tol: float, damped_first: bool = True) -> Solution:
    """Find one type's equilibrium from `start`, (1, 1, n). `stalled` says that none was reached.

    Without `damped_first` Newton's method gets the first try, which keeps to the equilibrium
    nearest the start even if that one repels best response.
    """
    level, weight = start, _DAMPING
    for attempt in range(4):
        if damped_first or attempt:
            level, weight = _damped_steps(game, level, weight, _NEAR * 0.1**attempt), weight / 2
        solution = newton_steps(game, level, tol)
        if not solution.stalled:
            break
    return solution


def roaming_steps(game: Game, level: Tensor, tol: float) -> Solution:
    """Take Newton steps from afar, which are bounded but need not shrink the gap Φ(v) − v.

    Between equilibria the gap has local minima, in which a line search would end.
    """
    for _ in range(_ROAMING_STEPS):
        response = game(level)
        gap = response.image().sub_(level)
        if not (residual := relative_residual(gap, level)) > _NEAR:
            return newton_steps(game, level, tol)
        step = solve_linear(response.product, gap, tol=0.01, max_products=100).value
        by_action = step.view_as(response.policy.log_ccp)
        spread = float((by_action.amax(2) - by_action.amin(2)).max())
        level = level + step * (_LONGEST_STEP / max(spread, _LONGEST_STEP))
    return Solution(level, residual, residual, 0, stalled=True)


def _damped_steps(game: Game, level: Tensor, weight: float, near: float) -> Tensor:
    for _ in range(round(_DAMPED_STEPS * _DAMPING / weight)):
        gap = game(level).image().sub_(level)
        if not relative_residual(gap, level) > near:
            break
        level = level + weight * gap
    return level


def newton_steps(game: Game, level: Tensor, tol: float, strict: bool = False) -> Solution:
    """Take Newton steps with a line search; or if `strict`, whole ones while they halve the gap."""
    response = game(level)
    gap = response.image().sub_(level)
    first = residual = relative_residual(gap, level)
    products = 1
    for _ in range(_NEWTON_STEPS):
        if not residual > tol:
            break
        accuracy = max(0.1 * tol, min(0.01, residual) * residual)
        step = solve_linear(response.product, gap, tol=accuracy, max_products=500)
        products += step.products
        size = float(gap.norm())
        for halving in range(1 if strict else 12):
            length = 0.5**halving
            trial = level + length * step.value
            response = game(trial)
            gap, products = response.image().sub_(trial), products + 1
            if float(gap.norm()) <= (0.5 if strict else 1 - 1e-4 * length) * size:
                break
        else:
            break
        level, residual = trial, relative_residual(gap, trial)
    return Solution(level, first, residual, products, stalled=not residual <= tol)
