"""The order of hidden values. Where they can be exchanged, the commonest comes first.

Whether they can is a matter of the user's formulas, so it is tried: the model is fitted to the
paths under their new names, and that fit must be as good.

A chain that looks the same in a mirror has no commonest side. There the first parameter that
changes with the side is the larger.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from ddc_torch.errors import DDCError
from ddc_torch.estimation.outer_step.iterate import Guess
from ddc_torch.estimation.single_run import Fit, Run
from ddc_torch.likelihood import Mixture
from ddc_torch.likelihood.latent.chain import hidden_variables
from ddc_torch.models import Model
from ddc_torch.parts.states import AR1, Exogenous
from ddc_torch.parts.states.estimated_transitions import Estimated
from ddc_torch.parts.states.grid import StateSpace

_STEPS, _NEAR, _LOST = 12, 1e-3, 1.0
_TIED = 1e-6
_FEW = 4
"""A variable with more values is a grid, and only its direction is in doubt."""


def value_counts(mixture: Mixture, space: StateSpace) -> list[Tensor]:
    """Count the weighted rows with each value of each hidden variable, as (types, values)."""
    mass = mixture.paths.nodes.of_rows(mixture.mass)
    sizes = [axis.size for axis in space.hidden]
    joint = (mixture.paths.smoothed @ mass[..., None]).view(len(mass), *sizes)
    return [joint.movedim(k, 1).reshape(len(mass), n, -1).sum(2) for k, n in enumerate(sizes, 1)]


def joint_order(orders: Sequence[Tensor]) -> Tensor:
    """Combine each variable's order, (types, values), into one of the joint hidden values."""
    joint = torch.zeros_like(orders[0][:, :1])
    for order in orders:
        joint = (joint[:, :, None] * order.shape[1] + order[:, None]).flatten(1)
    return joint


def falling_orders(mixture: Mixture, model: Model) -> list[Tensor]:
    """List the orders to try: each type's, all types' together, and one variable's at a time."""
    variables = zip(value_counts(mixture, model.space), hidden_variables(model), strict=True)
    counts = [sizes.cpu() * (not _is_symmetric(variable)) for sizes, variable in variables]
    plain = [torch.arange(sizes.shape[1], device="cpu").expand_as(sizes) for sizes in counts]

    def falling(sizes: Tensor, places: Tensor) -> Tensor:
        shares = sizes / sizes.sum(1, keepdim=True).clamp_min(1e-300)
        return (shares - _TIED * places).argsort(dim=1, descending=True, stable=True)

    by_type = [*map(falling, counts, plain)]
    common = [*map(falling, (sizes.sum(0, keepdim=True) for sizes in counts), plain)]
    trials = [by_type, common]
    for orders in (by_type, common):
        trials += [[*plain[:k], order, *plain[k + 1 :]] for k, order in enumerate(orders)]
    distinct = [joint_order(plain)]
    for order in map(joint_order, trials):
        distinct += [order] * (not any(torch.equal(order, known) for known in distinct))
    return distinct[1:]


def exchanges(model: Model) -> list[Tensor]:
    """List the orders that reverse two neighbouring values of a variable, or all of them."""
    orders = []
    for k, axis in enumerate(model.space.hidden):
        values = list(range(axis.size))
        orders += [_reordered(model, k, values[::-1])] * (axis.size > 2)
        for place in range(axis.size - 1) if axis.size <= _FEW else ():
            swapped = [*values[:place], place + 1, place, *values[place + 2 :]]
            orders.append(_reordered(model, k, swapped))
    return orders


def _reordered(model: Model, variable: int, values: Sequence[int]) -> Tensor:
    orders = [list(range(axis.size)) for axis in model.space.hidden]
    orders[variable] = list(values)
    return joint_order([torch.tensor([order] * model.n_types, device="cpu") for order in orders])


def _is_symmetric(variable: Exogenous) -> bool:
    """Say whether a variable's transition is the same with its values in reverse order."""
    if (first := variable.first) is not None:
        chances = first.to_dense()
        if isinstance(first, Estimated) or not torch.allclose(chances, chances.flip(1)):
            return False
    if isinstance(variable, AR1):
        return True
    if isinstance(variable.operator, Estimated):
        return False
    size = variable.axes[0].size
    matrices = variable.operator.to_dense().reshape(-1, size, size)
    return torch.allclose(matrices, matrices.flip(1, 2))


def renamed_weights(mixture: Mixture, order: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the E-step's weights, with each type's hidden values in that order."""
    order, paths = order.to(mixture.logits.device), mixture.paths
    edges = paths.transition_counts(mixture.mass).view_as(paths.table)
    smoothed = [values[rows] for values, rows in zip(paths.smoothed, order, strict=True)]
    moves = [counts[:, rows][:, :, rows] for counts, rows in zip(edges, order, strict=True)]
    return mixture.posterior, torch.stack(smoothed), torch.stack(moves).flatten(1)


def in_order(fit: Fit) -> Fit:
    """Return the fit with its hidden values by falling share, as far as the model allows."""
    model = fit.problem.model
    if not (model.space.hidden and fit.converged):
        return fit
    for _ in model.space.hidden:
        tried = (renamed(fit, order) for order in falling_orders(fit.mixture, model))
        if (reordered := next((each for each in tried if each is not None), None)) is None:
            break
        fit = reordered
    for k, variable in enumerate(hidden_variables(model)):
        if _is_symmetric(variable):
            fit = _on_larger_side(fit, _reordered(model, k, range(variable.axes[0].size)[::-1]))
    return fit


def _on_larger_side(fit: Fit, mirror: Tensor) -> Fit:
    if (other := renamed(fit, mirror)) is None:
        return fit
    change = (other.state.theta - fit.state.theta).cpu()
    changed = change.abs() > _NEAR * change.abs().amax(1, keepdim=True).clamp_min(_NEAR)
    larger = (change * changed).gather(1, changed.int().argmax(1, keepdim=True)) > 0
    if larger.all() or not larger.any():
        return other if larger.all() else fit
    return renamed(fit, mirror.where(larger, mirror.sort().values)) or fit


@torch.no_grad()
def renamed(fit: Fit, order: Tensor) -> Fit | None:
    """Return the fit with that order of the hidden values, or None if that fits worse."""
    problem, method, state, space = fit.problem, fit.method, fit.state, fit.problem.model.space
    every, steps = torch.arange(space.size, device="cpu"), order.new_tensor(space.hidden_steps)
    seen = space.seen(every)
    sources = seen + steps[order[:, torch.searchsorted(steps, every - seen)]]
    by_type = zip(state.normalised.flatten(3), sources.to(state.theta.device), strict=True)
    normalised = torch.stack([values[..., rows] for values, rows in by_type])
    guess = Guess(state.theta, state.logits, normalised.view_as(state.normalised))
    with suppress(DDCError, torch.linalg.LinAlgError):
        known = problem.on(problem.sample.with_posterior(*renamed_weights(fit.mixture, order)))
        rough = replace(method, tol=max(method.tol, _NEAR), max_iter=_STEPS)
        run = Run.from_guess(known, rough, guess)
        while not run.done:
            run.advance()
        run = Run(problem, method, run.state)
        while not run.done:
            loglik = run.advance()["loglik"]
            if not loglik > fit.mixture.loglik - _LOST * (10 if len(run.history) < 3 else 1):
                return None
        refit, slack = run.conclude(), max(1e-4, 10 * method.tol)
        if refit.converged and refit.mixture.loglik > fit.mixture.loglik - slack:
            taken = len(fit.history)
            later = [row | {"iteration": row["iteration"] + taken} for row in refit.history]
            return replace(refit, history=[*fit.history, *later])
    return None
