"""Markov perfect equilibria: choice values with v = Φ(θ, v).

Damped best response brings a start near an equilibrium, and Newton–Krylov steps finish. Those
converge whether or not best response is stable there.
"""

import torch
from torch import Tensor

from ddc_torch.equations.base import Beliefs
from ddc_torch.equations.epl import BestResponse
from ddc_torch.models import Model
from ddc_torch.solvers import Solution, relative_residual, solve_linear

_DAMPING = 0.4
_DAMPED_STEPS = 150
_NEAR = 2e-3
_NEWTON_STEPS = 40


def best_response(model: Model, theta: Tensor, level: Tensor) -> BestResponse:
    """Φ and its Jacobian at the choice values `level`, (types, 1, n)."""
    values = level.view(len(level), model.n_players, model.n_actions, *model.space.shape)
    return BestResponse(Beliefs(model, model.log_ccp(values)), theta, level)


@torch.no_grad()
def find_equilibrium(
    model: Model, theta: Tensor, start: Tensor, tol: float, damped_first: bool = True
) -> Solution:
    """One type's equilibrium from `start`, (1, 1, n). `stalled` says that none was reached.

    Without `damped_first` Newton's method gets the first try, which keeps to the equilibrium
    nearest the start even if that one repels best response.
    """
    level, products, weight = start, 0, _DAMPING
    first = relative_residual(best_response(model, theta, start).image() - start, start)
    for attempt in range(4):
        if damped_first or attempt:
            level, steps = _damped(model, theta, level, weight, _NEAR * 0.1**attempt)
            products, weight = products + steps, weight / 2
        found = _newton(model, theta, level, tol)
        products += found.products
        if not found.stalled:
            break
    return Solution(found.value, first, found.last_residual, products, found.stalled)


def _damped(
    model: Model, theta: Tensor, level: Tensor, weight: float, near: float
) -> tuple[Tensor, int]:
    steps = 0
    while steps < _DAMPED_STEPS * _DAMPING / weight:
        gap = best_response(model, theta, level).image().sub_(level)
        steps += 1
        if not relative_residual(gap, level) > near:
            break
        level = level + weight * gap
    return level, steps


def _newton(model: Model, theta: Tensor, level: Tensor, tol: float) -> Solution:
    response = best_response(model, theta, level)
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
        for halving in range(12):
            length = 0.5**halving
            trial = level + length * step.value
            response = best_response(model, theta, trial)
            gap, products = response.image().sub_(trial), products + 1
            if float(gap.norm()) <= (1 - 1e-4 * length) * size:
                break
        else:
            break
        level, residual = trial, relative_residual(gap, trial)
    return Solution(level, first, residual, products, stalled=not residual <= tol)
