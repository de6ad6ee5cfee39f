"""The order of hidden values. Where they can be exchanged, the commonest comes first.

Whether they can is a matter of the user's formulas, so it is tried: the model is fitted to the
paths under their new names, and that fit must be as good.

A chain that looks the same in a mirror has no commonest side. There the first parameter that
changes with the side is the larger.

Two cases need no fit. An order cannot hold if it changes a known transition, and a mirror often
changes only signs, which the formulas themselves show.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from itertools import cycle

import torch
from torch import Tensor

from ddc_torch.errors import DDCError
from ddc_torch.estimation.outer_step.iterate import Guess
from ddc_torch.estimation.single_run import Fit, Run
from ddc_torch.likelihood import Mixture
from ddc_torch.likelihood.latent.chain import hidden_variables
from ddc_torch.likelihood.latent.hidden_paths import PathMixture
from ddc_torch.likelihood.terms.outcomes import Outcomes
from ddc_torch.models import Model
from ddc_torch.operators import Dense
from ddc_torch.parts.states import AR1, Exogenous, NormalTrait
from ddc_torch.parts.states.estimated_transitions import Estimated
from ddc_torch.parts.states.grid import StateSpace
from ddc_torch.parts.states.properties import is_given

_STEPS, _NEAR, _LOST = 12, 1e-3, 1.0
_TIED = 1e-6
_EXACT = 1e-20
"""The share of a squared distance that rounding may leave."""
_UNLIKELY = -1e3
"""Lower log densities count as this, so that an impossible outcome hides no other difference."""
_FEW = 4
"""A variable with more values is a grid, and only its direction is in doubt."""


def value_counts(mixture: Mixture, space: StateSpace) -> list[Tensor]:
    """Count the weighted rows with each value of each hidden variable, as (types, values)."""
    mass = mixture.paths.nodes.of_rows(mixture.mass)
    sizes = [axis.size for axis in space.hidden]
    joint = (mixture.paths.smoothed @ mass[..., None]).view(len(mass), *sizes)
    return [joint.movedim(k, 1).reshape(len(mass), n, -1).sum(2) for k, n in enumerate(sizes, 1)]


def normal_traits(model: Model) -> list[str]:
    """List the names of the hidden variables whose values are the nodes of a quadrature."""
    return [v.axes[0].name for v in model.declaration.states if isinstance(v, NormalTrait)]


def joint_order(orders: Sequence[Tensor]) -> Tensor:
    """Combine each variable's order, (types, values), into one of the joint hidden values."""
    joint = torch.zeros_like(orders[0][:, :1])
    for order in orders:
        joint = (joint[:, :, None] * order.shape[1] + order[:, None]).flatten(1)
    return joint


def falling_orders(mixture: Mixture, model: Model) -> list[Tensor]:
    """List the orders to try: each type's, all types' together, and one variable's at a time."""
    variables = hidden_variables(model)
    counts = [sizes.cpu() for sizes in value_counts(mixture, model.space)]
    plain = [torch.arange(sizes.shape[1], device="cpu").expand_as(sizes) for sizes in counts]

    def falling(variable: Exogenous, sizes: Tensor, places: Tensor) -> Tensor:
        if _is_symmetric(variable):
            return places
        shares = sizes / sizes.sum(1, keepdim=True).clamp_min(1e-300)
        orders = (shares - _TIED * places).argsort(dim=1, descending=True, stable=True)
        possible = [_may_reorder(variable, order, model.space) for order in orders]
        return orders.where(torch.tensor(possible, device="cpu")[:, None], places)

    by_type = [*map(falling, variables, counts, plain)]
    common = [*map(falling, variables, (sizes.sum(0, keepdim=True) for sizes in counts), plain)]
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
        if axis.name in normal_traits(model):
            continue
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


def _may_reorder(variable: Exogenous, order: Tensor, space: StateSpace) -> bool:
    """Say whether a variable's transition could be the same with its values in this order."""
    if isinstance(variable.operator, Estimated) or is_given(variable, space.hidden):
        return True
    return _is_unchanged(variable, order)


def _is_unchanged(variable: Exogenous, order: Tensor) -> bool:
    matrices = variable.operator.to_dense().cpu().reshape(-1, len(order), len(order))
    return torch.allclose(matrices, matrices[:, order][:, :, order])


def _is_symmetric(variable: Exogenous) -> bool:
    """Say whether a variable's transition is the same with its values in reverse order."""
    if (first := variable.first) is not None and not (
        isinstance(first, Dense) and torch.allclose(first.matrix, first.matrix.flip(1))
    ):
        return False
    if isinstance(variable, AR1):
        return True
    if isinstance(variable.operator, Estimated):
        return False
    return _is_unchanged(variable, torch.arange(variable.axes[0].size, device="cpu").flip(0))


def renamed_weights(mixture: Mixture, order: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the E-step's weights, with each type's hidden values in that order."""
    assert isinstance(mixture, PathMixture)
    order, paths = order.to(mixture.logits.device), mixture.paths
    edges = mixture.chain_weights(mixture.mass).view_as(paths.table)
    smoothed = [values[rows] for values, rows in zip(paths.smoothed, order, strict=True)]
    moves = [counts[:, rows][:, :, rows] for counts, rows in zip(edges, order, strict=True)]
    return mixture.posterior, torch.stack(smoothed), torch.stack(moves).flatten(1)


def in_order(fit: Fit) -> Fit:
    """Return the fit with its hidden values by falling share, as far as the model allows."""
    model = fit.problem.model
    if not fit.converged:
        return fit
    if fit.problem.sample.hidden is None:
        return reduce(_with_positive_loading, normal_traits(model), fit)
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
    def by_value(outcomes: Outcomes, logs: Tensor) -> Tensor:
        return logs.unflatten(1, (mirror.shape[1], -1)).mT

    places = _exogenous_order(fit.problem.model.space, mirror[0])
    other, theta = None, _by_signs(fit, mirror[0], places, by_value)
    if theta is None:
        if (other := renamed(fit, mirror)) is None:
            return fit
        theta = other.state.theta
    if not (larger := _rises(fit, theta)).any():
        return fit
    if larger.all():
        return other or renamed(fit, mirror, theta) or fit
    return renamed(fit, mirror.where(larger, mirror.sort().values)) or fit


def _with_positive_loading(fit: Fit, name: str) -> Fit:
    """Mirror a normal trait where its loading is negative, for a fit that has no hidden paths."""
    space, device = fit.problem.model.space, fit.state.theta.device
    every, size = torch.arange(space.shape[1], device="cpu"), space.axis(name).size
    places = every + (size - 1 - 2 * space.position(name, every)) * space.stride(name)

    def by_value(outcomes: Outcomes, logs: Tensor) -> Tensor:
        nodes = space.position(name, outcomes.panel.state).to(device)
        return logs @ (nodes[:, None] == torch.arange(size, device=device)).to(logs)

    theta = _by_signs(fit, torch.arange(size, device="cpu").flip(0), places, by_value)
    if theta is None or not (larger := _rises(fit, theta)).any():
        return fit
    theta = theta.where(larger.to(device), fit.state.theta)
    return _continued(fit, places.where(larger, every), theta) or fit


def _rises(fit: Fit, theta: Tensor) -> Tensor:
    """Mark, as (types, 1), where θ is above the fit's in the first parameter that differs."""
    change = (theta - fit.state.theta).cpu()
    changed = change.abs() > _NEAR * change.abs().amax(1, keepdim=True).clamp_min(_NEAR)
    return (change * changed).gather(1, changed.int().argmax(1, keepdim=True)) > 0


@torch.no_grad()
def _by_signs(
    fit: Fit, mirror: Tensor, places: Tensor, by_value: Callable[[Outcomes, Tensor], Tensor]
) -> Tensor | None:
    """Return θ with those signs changed that mirror the utility and the outcomes, if any do.

    Mostly the mirror only turns some loadings round, and then it takes no fit to find. Each sign
    in turn is changed if that brings the model nearer to its image. `mirror` reorders the hidden
    values, and `places` the values of z. `by_value` gives an outcome's log densities a last
    dimension of hidden values.
    """
    model, sample, theta = fit.problem.model, fit.problem.sample, fit.state.theta
    if any(is_given(variable, model.space.hidden) for variable in model.declaration.states):
        return None
    outcomes = [source for source in sample.sources if isinstance(source, Outcomes)]
    mirror, places = mirror.to(theta.device), places.to(theta.device)

    def tables(at: Tensor) -> list[Tensor]:
        logs = (each.term(at).log_density.clamp_min(_UNLIKELY) for each in outcomes)
        return [*model.flow(at), *map(by_value, outcomes, logs)]

    def gap(tried: list[Tensor]) -> float:
        return float(sum((a - b).square().sum() for a, b in zip(tried, image, strict=True)))

    present = tables(theta)
    orders = [places] * (len(present) - len(outcomes)) + [mirror] * len(outcomes)
    image = [
        t[..., order] if t.shape[-1] > 1 else t for t, order in zip(present, orders, strict=True)
    ]
    least = first = gap(present)
    columns = [k for k in range(theta.shape[1]) if k not in model.motion_columns]
    untried = len(columns)
    for column in cycle(columns):
        if least <= _EXACT * first or not untried:
            break
        trial, untried = theta.clone(), untried - 1
        trial[:, column] *= -1
        with suppress(DDCError):
            allowed = torch.allclose(model.constraints.apply(trial), trial)
            if allowed and (left := gap(tables(trial))) < least:
                theta, least, untried = trial, left, len(columns) - 1
    return theta if least <= _EXACT * first else None


def _exogenous_order(space: StateSpace, order: Tensor) -> Tensor:
    """Extend an order of the hidden values, (..., values), to all the values of z."""
    every, steps = torch.arange(space.shape[1], device="cpu"), order.new_tensor(space.hidden_steps)
    seen = space.seen(every)
    return seen + steps[order[..., torch.searchsorted(steps, every - seen)]]


def renamed(fit: Fit, order: Tensor, theta: Tensor | None = None) -> Fit | None:
    """Return the fit with that order of the hidden values, or None if that fits worse.

    It begins at `theta`, or else at a rough fit to the paths under their new names.
    """
    places = _exogenous_order(fit.problem.model.space, order)
    return _continued(fit, places, theta, order)


@torch.no_grad()
def _continued(
    fit: Fit, places: Tensor, theta: Tensor | None, order: Tensor | None = None
) -> Fit | None:
    """Run on with each type's z at these `places`, from `theta` or else from paths in `order`."""
    problem, method, state = fit.problem, fit.method, fit.state
    by_type = zip(state.normalised, places.to(state.theta.device), strict=True)
    normalised = torch.stack([values[..., rows] for values, rows in by_type])
    guess = Guess(state.theta if theta is None else theta, state.logits, normalised)
    with suppress(DDCError, torch.linalg.LinAlgError):
        if theta is None:
            assert order is not None
            known = problem.on(problem.sample.with_posterior(*renamed_weights(fit.mixture, order)))
            rough = replace(method, tol=max(method.tol, _NEAR), max_iter=_STEPS)
            run = Run.from_guess(known, rough, guess)
            while not run.done:
                run.advance()
            run = Run(problem, method, run.state)
        else:
            run = Run.from_guess(problem, method, guess, method.inner_tol)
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
