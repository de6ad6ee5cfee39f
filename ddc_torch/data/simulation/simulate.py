"""How a panel is drawn from a solved model, with a seed.

A unit's type is m ~ π and its first state x₀ ~ the type's ergodic distribution. Then in each period
a ~ Pₘ(· | x) and x′ ~ Fₘ(· | x, a). Actions are drawn from the solution's conditional choice
probabilities P, so no shock is drawn and any family of shocks is served.
"""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Distribution, Transform
from torch.distributions.transforms import _InverseTransform

from ddc_torch.data.panel import Panel
from ddc_torch.data.simulation.covariates import unit_covariates
from ddc_torch.data.simulation.first_states import first_places, given_states
from ddc_torch.data.simulation.random_streams import (
    MOST_UNITS,
    PrivateGenerator,
    Stream,
    warn_if_shared,
)
from ddc_torch.equations.solve import ModelSolution, solve
from ddc_torch.errors import OptionError
from ddc_torch.likelihood.latent.chain import hidden_variables, start_law
from ddc_torch.likelihood.shares import FIRST, log_shares
from ddc_torch.likelihood.terms.outcomes import outcome_rows
from ddc_torch.models import Model, require_model
from ddc_torch.parts.argument_checks import positive_integer, seeded
from ddc_torch.parts.states import Exogenous
from ddc_torch.parts.states.properties import name_of
from ddc_torch.parts.utility.outcome_formulas import unchecked
from ddc_torch.process.discounted_transition import of_type
from ddc_torch.process.dynamics import Dynamics
from ddc_torch.support.device_transfers import running_sum
from ddc_torch.support.memory_limits import require_memory, within_memory
from ddc_torch.support.misuse import checked_call
from ddc_torch.support.spellings import also_spelled


@also_spelled(start="first_states")
@checked_call
@within_memory("The simulation")
@torch.no_grad()
def simulate(
    model: Model | ModelSolution,
    n_units: int,
    n_periods: int,
    seed: int = 0,
    *,
    start: Any = None,
    covariates: Mapping[str, Any] | None = None,
) -> Panel:
    """Draw units' types, first states, choices and outcomes.

    Args:
        model: A model, or its solution from `solve`, which saves solving it again and fixes a
            game's equilibrium.
        n_units, n_periods: The panel's size. A unit has fewer periods if its process ends.
        seed: The same seed gives the same panel. Draw covariates and first states with another,
            as `numpy.random.default_rng(seed)` gives the very numbers that are used here.
        start: The first states: one state's number, one for each unit, or a mapping from every
            variable to its value or values. By default they are drawn from each type's ergodic
            distribution, or where the process ends, evenly from the model's `reachable_from`.
            A hidden variable that is not named is drawn from its `first`, if that applies.
        covariates: Each unit's value of every covariate that the model's types depend on. A
            category's values are labels, and one that the model does not know is refused.
    """
    n_units = positive_integer(n_units, "n_units", OptionError)
    n_periods = positive_integer(n_periods, "n_periods", OptionError)
    declared = model.model if isinstance(model, ModelSolution) else model
    require_model(declared)
    require_memory(
        n_units * ((8 + 2 * declared.n_players) * n_periods + 3 * declared.n_types),
        f"A panel of {n_units:,} units over {n_periods:,} periods",
        "Simulate fewer.",
    )
    solution = model if isinstance(model, ModelSolution) else solve(model)
    solution._require_same_model()
    model, rng = solution.model, Stream(seeded(seed), n_units)
    device = model.origin.device

    first = None if start is None else given_states(model, start, n_units, "start")
    if first is None and model.dynamics.ends and model.declaration.reachable_from is not None:
        places = first_places(model).items()
        chosen = {name: torch.from_numpy(rng.choice(among, n_units)) for name, among in places}
        first = model.space.encode(chosen).expand(n_units).to(device)
    traits = unit_covariates(model, covariates, n_units, first)
    constant = torch.ones(n_units, dtype=torch.float64, device="cpu")
    columns = torch.stack([constant, *(traits[name] for name in model.type_covariates)], 1)
    chances = log_shares(columns.to(device), model.type_logits()).exp().T
    types = _draw(chances, rng)
    if model.n_types == 1:
        # That draw decided nothing, so the user may have used its numbers.
        rng.by_unit.clear()
    if first is None:
        state = torch.zeros_like(types)
        chance = torch.from_numpy(rng.random(n_units)).to(device)
        for type_index, cumulative in enumerate(running_sum(solution.ergodic)):
            drawn = torch.searchsorted(cumulative, chance * cumulative[-1], right=True)
            state = torch.where(types == type_index, drawn, state)
    else:
        state = first

    named = start if isinstance(start, Mapping) else model.declaration.reachable_from
    for variable in hidden_variables(model):
        from_long_run = first is None and variable.first is None
        if not from_long_run and name_of(variable) not in (named or ()):
            state = _with_first(model, variable, types, state, rng)
    ccp, states, actions = solution.beliefs.ccp.flatten(3), [], []
    for _ in range(n_periods):
        # A unit that has ended has the state −1, and its rows are dropped.
        action = _draw(ccp[types, :, :, state], rng)
        states.append(state)
        actions.append(action)
        moved = next_states(solution.beliefs.dynamics, types, state.clamp_min(0), action, rng)
        state = moved.where(state >= 0, -1)
        if model.dynamics.ends and not bool((state >= 0).any()):
            break
    state = torch.stack(states, 1).flatten().cpu()
    alive = state >= 0 if model.dynamics.ends else slice(None)
    panel = Panel(
        unit=torch.arange(n_units, device="cpu").repeat_interleave(len(states))[alive],
        time=torch.arange(len(states), device="cpu").repeat(n_units)[alive],
        state=state[alive],
        action=torch.stack(actions, 1).flatten(0, 1).cpu()[alive],
        unit_ids=pd.RangeIndex(n_units, name="unit"),
        row_labels=pd.RangeIndex(len(state[alive])),
        covariates={name: v for name, v in traits.items() if not name.startswith(FIRST)},
        grid=model.space.signature,
        true_types=types.cpu(),
    )
    warn_if_shared(rng, _inputs(panel, model, None if start is None else first), seed)
    panel, space = with_outcomes(panel, model, rng), model.space
    truth = {axis.name: space.position(axis.name, panel.state) for axis in space.hidden}
    return replace(panel, state=space.seen(panel.state), true_hidden=truth) if truth else panel


def _inputs(panel: Panel, model: Model, first: Tensor | None) -> dict[str, Tensor]:
    """Collect what the user gave for each unit, under its name in words."""
    inputs = {f"covariate {name!r}": values for name, values in panel.covariates.items()}
    if first is not None:
        first = first[:MOST_UNITS].cpu()
        inputs |= {f"first {n!r}": model.space.position(n, first) for n in model.space.names}
    return inputs


def _with_first(
    model: Model, variable: Exogenous, types: Tensor, state: Tensor, rng: np.random.Generator
) -> Tensor:
    """Redraw a hidden variable in these states from its first probabilities."""
    name, law = name_of(variable), start_law(variable)
    if law is None:
        raise OptionError(
            f"The hidden {name!r} has no long run of its own. Give it first=, or name it in start."
        )
    chances = law(law.inputs(model.theta, model.names)).expand(model.n_types, -1).to(state.device)
    drawn = _draw(chances.clamp_min(0)[types], rng)
    return state + (drawn - model.space.position(name, state)) * model.space.stride(name)


def next_states(
    dynamics: Dynamics, types: Tensor, state: Tensor, action: Tensor, rng: np.random.Generator
) -> Tensor:
    """Draw each unit's next state from its type's transition."""
    if not dynamics.by_type:
        return dynamics.next_state(state, action, rng)
    moved = torch.empty_like(state)
    for type_index in types.unique().tolist():
        members, type_dynamics = types == type_index, of_type(dynamics, type_index)
        moved[members] = type_dynamics.next_state(state[members], action[members], rng)
    return moved


def with_outcomes(panel: Panel, model: Model, rng: np.random.Generator) -> Panel:
    """Draw the panel's outcomes for its `true_types`. An improper distribution gives NaN."""
    if not model.outcome_names:
        return panel
    assert panel.true_types is not None
    theta, types, drawn = model.theta.detach(), panel.true_types[panel.unit], {}
    sample = partial(_sample, PrivateGenerator(int(rng.integers(2**62))))
    with torch.device("cpu"), unchecked():
        for rows in outcome_rows(model, panel.state, panel.action, panel.exact):
            drawn[rows.name] = torch.empty_like(types, dtype=torch.float64)
            for type_index in types.unique().tolist():
                members = types == type_index
                draws = rows.taking(members).draws(theta[type_index, None], sample)
                drawn[rows.name][members] = draws.cpu()
    return replace(panel, outcomes=drawn)


def _sample(generator: PrivateGenerator, distribution: Distribution) -> Tensor:
    """Draw on the CPU, so that a seed gives one panel on every device."""
    distribution = _on_cpu(distribution)
    with generator:
        drawn: Tensor = distribution.sample()
    return drawn


def _on_cpu(part: Any) -> Any:
    if isinstance(part, _InverseTransform):
        # Its copy would have lost the transform that it inverts.
        return _on_cpu(part.inv).inv
    if isinstance(part, Distribution | Transform):
        part = copy.copy(part)
        vars(part).update({name: _on_cpu(value) for name, value in vars(part).items()})
    if isinstance(part, list):
        return [*map(_on_cpu, part)]
    return part.cpu() if isinstance(part, Tensor) else part


def _draw(probabilities: Tensor, rng: np.random.Generator) -> Tensor:
    """Draw one category from each distribution along the last dimension."""
    cumulative = running_sum(probabilities)
    chance = torch.from_numpy(rng.random((*cumulative.shape[:-1], 1))).to(cumulative)
    return (cumulative <= chance * cumulative[..., -1:]).sum(-1)
