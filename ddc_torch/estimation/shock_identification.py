"""Refusal of the shocks' parameters that no amount of data could determine.

A change of θ alters no choice if it multiplies all that is in units of utility by one number 1 + λ
for each type, and leaves all else that the data can show. Each such quantity q gives an equation,

    ∂q/∂θ · dθ = λ q   or   ∂q/∂θ · dθ = 0,

and a solution that moves the shocks is refused. The family lists its own quantities, which often
settles it. The utility and the wages' means add theirs in some observed states, and then in all.
So a model is refused only if it is certainly not identified.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from ddc_torch.errors import IdentificationError
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.likelihood.observed.seen_choices import paying_actions
from ddc_torch.models import Model
from ddc_torch.parts.parameters.constraints import Constraints
from ddc_torch.parts.utility.flow_utility import UndefinedUtility
from ddc_torch.shocks.family import Family, Shown

_SPREADS = (0.1, 1.0)
"""The equations are set up at two random θ, as a formula may ignore a parameter in some region."""
_ROUNDING, _INVOLVED = 1e-12, 1e-6
_FIRST_ROWS = 512


def check_shocks_identified(problem: Problem) -> None:
    """Raise if some change of the shocks' parameters leaves all data as likely as they were."""
    model, table = problem.model, problem.model.declaration.shock_numbers
    if table is None or not table.reads:
        return
    rules, rng, unresolved = _holding_the_rest(problem), np.random.default_rng(0), None
    free = rules.free(model.n_types)
    of_shocks = np.array([name in table.reads for _, name in free] + [False] * model.n_types)
    if not of_shocks.any():
        return
    shown = _shown(problem)
    for spread in _SPREADS:
        theta = _generic(model, spread, rng)
        expansion, rows = rules.expansion(theta).cpu().numpy(), np.zeros((0, len(of_shocks)))
        with suppress(UndefinedUtility):
            for slopes, levels in _equations(problem, shown, theta, rng):
                by_type = np.eye(model.n_types)[:, None] * -levels[..., None]
                more = np.concatenate([slopes @ expansion, by_type], 2)
                rows = np.concatenate([rows, more.reshape(-1, len(of_shocks))])
                if not (_moving(rows) & of_shocks).any():
                    return
            unresolved = rows if np.isfinite(rows).all() else unresolved
    if unresolved is not None:
        message = _message(model, unresolved, [name for _, name in free], of_shocks)
        raise IdentificationError("".join([*_unseen_wages(problem, shown), message]))


def _holding_the_rest(problem: Problem) -> Constraints:
    """Hold whatever β, a transition or an outcome other than a wage may determine."""
    model, rules = problem.model, problem.model.constraints
    laws = (law for law in model.declaration.laws() if law is not model.declaration.shock_numbers)
    held = {name for law in laws for name in law.reads}
    held |= {name for name, (low, high) in rules.ranges.items() if low == high}
    for source in problem.sample.sources:
        outcome = getattr(getattr(source, "outcome", None), "name", None)
        if outcome not in model.declaration.wage_columns:
            held |= {model.names[k] for k in source.columns}
    return replace(rules, held=tuple(held), simplexes=())


def _generic(model: Model, spread: float, rng: np.random.Generator) -> Tensor:
    """Return a random θ near the first values, off the bounds and with no accidental zero."""
    rules = model.constraints
    first = rules.apply(model.origin[None]).expand(model.n_types, -1)
    sizes, (low, high) = first.abs().where(first != 0, 1.0), rules.limits(first)
    reach = torch.where(
        high - first >= first - low, sizes.minimum(high - first), -sizes.minimum(first - low)
    )
    shares = first.new_tensor(spread * rng.uniform(0.1, 0.7, first.shape))
    return rules.apply(first + shares * reach)


def _shown(problem: Problem) -> Shown:
    """Find the actions that are ever on offer together, and those whose wage is ever seen."""
    model, sites, seen = problem.model, problem.sample.sites, problem.sample.seen
    assert seen is not None
    # The choice sets of states that are never seen matter through the future.
    allowed = sites.allowed if model.known_beta == 0 else model.allowed
    together = np.ones((model.n_actions,) * 2, bool)
    if allowed is not None:
        sets = (allowed if allowed is sites.allowed else allowed.transpose(0, 1).flatten(1)).float()
        together = (sets @ sets.T > 0).cpu().numpy()
    paid = [choices.only for _, choices in seen.groups if choices.log_wage is not None]
    return Shown(together, tuple(action in paid for action in range(model.n_actions)))


def _equations(
    problem: Problem, shown: Shown, theta: Tensor, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield ever dearer ∂q/∂θ, (types, quantities, d), each with q if it is in units of utility."""
    model, rows = problem.model, problem.sample.latent.rows
    family, table = model.shocks, model.declaration.shock_numbers
    assert isinstance(family, Family) and table is not None
    with torch.enable_grad():
        point = theta.cpu().clone().requires_grad_()
        pure, in_units = family.revealed(table(table.inputs(point, model.names)), shown)
        slopes = [_slopes(each, point) for each in (*pure, *in_units)]
    levels = [0 * each for each in pure] + in_units
    if slopes:
        yield np.stack(slopes, 1), torch.stack(levels, 1).detach().numpy()
    if model.declaration.final_value is None:
        some = torch.arange(0, rows.n_rows, 1 + rows.n_rows // _FIRST_ROWS, device="cpu")
        exact = {name: values[some] for name, values in rows.exact.items()}
        yield _of_states(model, shown, theta, rng, rows.state[some], exact)
    yield _of_states(model, shown, theta, rng, None, None)


@torch.enable_grad()
def _of_states(
    model: Model,
    shown: Shown,
    theta: Tensor,
    rng: np.random.Generator,
    states: Tensor | None,
    exact: Mapping[str, Tensor] | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the equations of the utility and the wages, as random sums over these states."""
    family, inputs = model.shocks, model.shock_inputs(states, exact)
    assert isinstance(family, Family)
    point, profiles = theta.clone().requires_grad_(), model.dynamics.profiles
    terms = (model.flow if states is None else model.flow_at(states, exact))(point)
    pure, in_units = list[Tensor](), list[Tensor]()
    if (means := inputs.means(point)) is not None:
        numbers = inputs.numbers(point)[0].to(means.device)
        for k, (name, wage) in enumerate(family.wages.items()):
            action, mean = model.actions.index(name), means[:, :, k, None]
            worth = numbers[:, inputs.table.entry_names.index(f"worth.{name}")].view(-1, 1, 1, 1, 1)
            pure += [mean] * shown.has_wage[action]
            if wage.logs:
                terms = [*terms, worth * mean * (profiles == action)[..., None, None]]
            elif not shown.has_wage[action]:
                in_units.append(worth * (mean - mean.detach()).exp())
    players = torch.arange(model.n_players, device=theta.device)[:, None]
    # Anonymous firms' payoffs have the own actions once for each tally of the rivals'.
    profiles = profiles.repeat(1, max(1, *(t.shape[2] // profiles.shape[1] for t in terms)))
    by_profile = [t if t.shape[2] == profiles.shape[1] else t[:, players, profiles] for t in terms]
    utility = sum(by_profile[1:], by_profile[0])
    allowed = model.allowed if states is None else model.allowed_at(states, exact or {})
    offered = theta.new_ones(())
    if allowed is not None:
        allowed = allowed if states is None else allowed[..., None, :]
        offered = allowed.to(theta)[players, profiles]
    utility, offered = torch.broadcast_tensors(utility, offered)
    if not model.declaration.terminal:
        # A payoff that is the same in every period, whatever is done, changes no choice.
        utility = utility - (utility * offered).sum((1, 2, 3, 4), True) / offered[0].sum()
    slopes, levels = [], []
    for table, is_in_units in [
        *((each, False) for each in pure),
        *((each, True) for each in (*in_units, utility * offered)),
    ]:
        flat = table.expand(len(theta), -1, -1, -1, -1).flatten(1)
        for _ in range(min(len(model.names) + 1, flat.shape[1])):
            total = flat @ theta.new_tensor(rng.uniform(-1, 1, flat.shape[1]))
            slopes.append(_slopes(total, point))
            levels.append(total.detach().cpu().numpy() * is_in_units)
    return np.stack(slopes, 1), np.stack(levels, 1)


def _slopes(quantity: Tensor, point: Tensor) -> np.ndarray:
    """Return the derivative of each type's quantity in its own θ."""
    if not quantity.requires_grad:
        return np.zeros(point.shape)
    total = quantity.sum()
    return torch.autograd.grad(total, point, retain_graph=True, materialize_grads=True)[0].numpy(
        force=True
    )


def _moving(rows: np.ndarray) -> np.ndarray:
    """Mark the unknowns that are not 0 in every solution, whatever their units are."""
    rows = rows[np.isfinite(rows).all(1)]
    for axis in (0, 1, 0):
        sizes = np.linalg.norm(rows, axis=axis, keepdims=True)
        rows = rows / np.where(sizes > 0, sizes, 1.0)
    square = np.linalg.qr(np.concatenate([rows, np.zeros((1, rows.shape[1]))]), "r")
    solutions = scipy.linalg.null_space(square, _ROUNDING)
    return np.asarray(np.linalg.norm(solutions, axis=1) > _INVOLVED)


def _unseen_wages(problem: Problem, shown: Shown) -> Iterator[str]:
    """Name the wages that are never seen, which are the likeliest cause of a refusal."""
    model, lacking = problem.model, []
    for _, column, names in paying_actions(model):
        if unseen := [name for name in names if not shown.has_wage[model.actions.index(name)]]:
            where = f" with action {' or '.join(map(repr, unseen))}" * (unseen != names)
            lacking.append(f"column {column!r} is empty in every row{where}")
    if lacking:
        yield f"The panel's {', and '.join(lacking)}. Fill in the log wages, if they were seen. "


def _message(model: Model, rows: np.ndarray, names: list[str], of_shocks: np.ndarray) -> str:
    """Name the parameters, and find some whose fixing leaves no solution."""
    labels, unit = np.array([*names, *[""] * model.n_types]), np.eye(len(of_shocks))
    moving, fixed = _moving(rows), {}
    listed = ", ".join(map(repr, dict.fromkeys(labels[moving & of_shocks].tolist())))
    unscaled = np.concatenate([rows, unit[len(names) :]])
    is_scale, is_more = moving[len(names) :].any(), (_moving(unscaled) & of_shocks).any()
    left = np.ones(len(of_shocks), bool)
    while (remaining := labels[left][_moving(rows[:, left]) & of_shocks[left]]).size:
        name = max(remaining.tolist(), key=model.names.index)
        fixed[name] = float(f"{model.origin[model.names.index(name)]:.6g}")
        left &= labels != name
    assert isinstance(model.shocks, Family)
    causes = [
        "Multiplying the utility and the shocks by one number changes no choice. " * int(is_scale),
        f"{model.shocks.reveals} " * int(is_more),
    ]
    return (
        f"No data can determine the shocks' {listed}. {''.join(causes)}Give plain numbers in place "
        f"of some, as model.constrain(fixed={dict(reversed(fixed.items()))}) does."
        + " To have the utility in money, fix the coefficient of money instead, as at 1 or -1."
        * int(is_scale and not is_more)
    )
