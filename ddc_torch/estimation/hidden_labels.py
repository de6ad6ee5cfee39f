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
from ddc_torch.estimation.outer_step.iterate import Guess, first_iterate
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
    """For each hidden variable, the weighted number of rows with each value, (types, values)."""
    mass = mixture.paths.nodes.of_rows(mixture.e_step.mass)
    joint = (mixture.paths.smoothed @ mass[..., None]).view(
        len(mass), *(a.size for a in space.hidden)
    )
    return [
        joint.movedim(k, 1).reshape(len(mass), joint.shape[k], -1).sum(2)
        for k in range(1, joint.ndim)
    ]


def joint_order(orders: Sequence[Tensor]) -> Tensor:
    """From each variable's (types, values): the old joint value that each new one is."""
    joint = torch.zeros_like(orders[0][:, :1])
    for order in orders:
        joint = (joint[:, :, None] * order.shape[1] + order[:, None]).flatten(1)
    return joint


def falling_orders(mixture: Mixture, model: Model) -> list[Tensor]:
    """Those to try in turn: each type's own, all types' together, and one variable at a time."""
    counts = [
        own.cpu() * (not _is_symmetric(variable))
        for own, variable in zip(
            value_counts(mixture, model.space), hidden_variables(model), strict=True
        )
    ]
    plain = [torch.arange(own.shape[1], device="cpu").expand_as(own) for own in counts]

    def falling(sizes: Tensor, places: Tensor) -> Tensor:
        shares = sizes / sizes.sum(1, keepdim=True).clamp_min(1e-300)
        return (shares - _TIED * places).argsort(dim=1, descending=True, stable=True)

    own = [*map(falling, counts, plain)]
    common = [
        falling(sizes.sum(0, keepdim=True), places)
        for sizes, places in zip(counts, plain, strict=True)
    ]
    trials = [
        own,
        common,
        *(
            [*plain[:k], each[k], *plain[k + 1 :]]
            for each in (own, common)
            for k in range(len(own))
        ),
    ]
    found = [joint_order(plain)]
    for order in map(joint_order, trials):
        found += [order] * (not any(torch.equal(order, known) for known in found))
    return found[1:]


def exchanges(model: Model) -> list[Tensor]:
    """The orders in which two neighbouring values of one variable, or all of them, are reversed."""
    found = []
    for k, axis in enumerate(model.space.hidden):
        values = list(range(axis.size))
        found += [_reordered(model, k, values[::-1])] * (axis.size > 2)
        for place in range(axis.size - 1) if axis.size <= _FEW else ():
            swapped = [*values[:place], place + 1, place, *values[place + 2 :]]
            found.append(_reordered(model, k, swapped))
    return found


def _reordered(model: Model, variable: int, values: Sequence[int]) -> Tensor:
    orders = [list(range(axis.size)) for axis in model.space.hidden]
    orders[variable] = list(values)
    return joint_order([torch.tensor([own] * model.n_types, device="cpu") for own in orders])


def _is_symmetric(variable: Exogenous) -> bool:
    """Whether its law is the same with its values in reverse order."""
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
    """The E-step's, with each type's hidden values in that order."""
    order, paths = order.to(mixture.logits.device), mixture.paths
    edges = paths.transition_counts(mixture.e_step.mass).view_as(paths.table)
    return (
        mixture.posterior,
        torch.stack([own[rows] for own, rows in zip(paths.smoothed, order, strict=True)]),
        torch.stack(
            [own[:, rows][:, :, rows] for own, rows in zip(edges, order, strict=True)]
        ).flatten(1),
    )


def in_order(fit: Fit) -> Fit:
    """With the hidden values by falling share, as far as the model lets them be."""
    model = fit.problem.model
    if not (model.space.hidden and fit.converged):
        return fit
    for _ in model.space.hidden:
        tried = (renamed(fit, order) for order in falling_orders(fit.mixture, model))
        if (found := next((each for each in tried if each is not None), None)) is None:
            break
        fit = found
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
    """The fit with that order of the hidden values, unless it is worse."""
    problem, method, state, space = fit.problem, fit.method, fit.state, fit.problem.model.space
    every, steps = torch.arange(space.size, device="cpu"), order.new_tensor(space.hidden_steps)
    seen = space.seen(every)
    sources = (seen + steps[order[:, torch.searchsorted(steps, every - seen)]]).to(
        state.theta.device
    )
    by_type = zip(state.normalised.flatten(3), sources, strict=True)
    normalised = torch.stack([values[..., rows] for values, rows in by_type])
    guess = Guess(state.theta, state.logits, normalised.view_as(state.normalised))
    with suppress(DDCError, torch.linalg.LinAlgError):
        known = problem.with_posterior(*renamed_weights(fit.mixture, order))
        rough = replace(method, tol=max(method.tol, _NEAR), max_iter=_STEPS)
        run = Run(known, rough, first_iterate(known, rough, guess))
        while not run.done:
            run.advance()
        run = Run(problem, method, run.state)
        while not run.done:
            if not run.advance()["loglik"] > fit.mixture.loglik - _LOST * 10 ** (
                len(run.history) < 3
            ):
                return None
        found = run.conclude()
        if found.converged and found.mixture.loglik > fit.mixture.loglik - max(
            1e-4, 10 * method.tol
        ):
            later = [
                row | {"iteration": row["iteration"] + len(fit.history)} for row in found.history
            ]
            return replace(found, history=[*fit.history, *later])
    return None
