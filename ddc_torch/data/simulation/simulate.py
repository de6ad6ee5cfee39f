"""How a panel is drawn from a solved model, with a seed.

A unit's type is m ~ π and its first state x₀ ~ the type's ergodic distribution. Then in each period
a ~ Pₘ(· | x) and x′ ~ Fₘ(· | x, a). Actions are drawn from the solution's conditional choice
probabilities P, which serves any family of shocks. Normal ones are drawn themselves, and with them
any wages. Continuous variables move by their true law, and P is read at each unit's own values.
Their long run is reached by a burn-in.
"""

import copy
from collections.abc import Collection, Mapping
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
from ddc_torch.data.simulation.choices import draw_category, draw_choices
from ddc_torch.data.simulation.covariates import unit_covariates
from ddc_torch.data.simulation.first_states import first_places, given_states, panel_start
from ddc_torch.data.simulation.first_values import (
    burn_in_length,
    first_values,
    given_values,
)
from ddc_torch.data.simulation.hidden_values import (
    left_to_draw,
    named_by_reachable,
    with_drawn_values,
)
from ddc_torch.data.simulation.markets import draw_markets
from ddc_torch.data.simulation.normal_choices import wage_columns
from ddc_torch.data.simulation.random_streams import (
    MOST_UNITS,
    PrivateGenerator,
    Stream,
    warn_if_shared,
)
from ddc_torch.data.simulation.recording import as_recorded, pattern_of, with_reports
from ddc_torch.equations.real_values import beyond_the_points, next_values, reaching
from ddc_torch.equations.solve import ModelSolution, solve
from ddc_torch.errors import OptionError
from ddc_torch.likelihood.observed.markets import actions_seen
from ddc_torch.likelihood.observed.mismatches import renumbered
from ddc_torch.likelihood.shares import FIRST, log_shares
from ddc_torch.likelihood.terms.outcomes import outcome_rows
from ddc_torch.models import Model, require_model
from ddc_torch.parts.argument_checks import positive_integer, seeded
from ddc_torch.parts.utility.outcome_formulas import unchecked
from ddc_torch.process.discounted_transition import of_type
from ddc_torch.process.dynamics import Dynamics
from ddc_torch.support.device_transfers import running_sum
from ddc_torch.support.memory_limits import require_memory, within_memory
from ddc_torch.support.misuse import checked_call
from ddc_torch.support.spellings import also_spelled

_RARE = 0.01
"""This share of the simulated values may lie beyond the points, where the fit is extended."""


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
    like: Panel | None = None,
) -> Panel:
    """Draw units' types, first states, choices, outcomes and accepted wages.

    Args:
        model: A model, or its solution from `solve`, which saves solving it again and fixes a
            game's equilibrium.
        n_units, n_periods: The panel's size. A unit has fewer periods if its process ends.
        seed: The same seed gives the same panel. Draw covariates and first states with another,
            as `numpy.random.default_rng(seed)` gives the very numbers that are used here.
        start: The first states: one state's number, one for each unit, a mapping from every
            variable to its value or values, or a panel of `n_units` units, of which only the first
            states are used. By default they are drawn from each type's ergodic distribution, or
            where the process ends, evenly from the model's `reachable_from`.
            A market of firms has "firms", and an own variable's value or one for each firm.
            A hidden variable that is not named is drawn from its `first`, if that applies.
            Continuous variables take real values, and one that is not named begins in its own long
            run. A continuous trait must be named; if only those are, the rest is as by default.
        covariates: Each unit's value of every covariate that the model's types depend on. A
            category's values are labels, and one that the model does not know is refused.
        like: A panel of `n_units` units, whose periods and holes each unit copies, within
            `n_periods` of its first row.
    """
    n_units = positive_integer(n_units, "n_units", OptionError)
    n_periods = positive_integer(n_periods, "n_periods", OptionError)
    declared = model.model if isinstance(model, ModelSolution) else model
    require_model(declared)
    row_size = 8 + 2 * declared.n_players + 3 * len(declared.space.points)
    row_size *= 2 * declared.firms.most if declared.firms else 1
    require_memory(
        n_units * (row_size * n_periods + 3 * declared.n_types),
        f"A panel of {n_units:,} units over {n_periods:,} periods",
        "Simulate fewer.",
    )
    if isinstance(model, ModelSolution):
        model._require_same_model()
    if like is not None:
        like = pattern_of(like, declared, n_units, is_given_start=isinstance(start, Panel))
    if isinstance(start, Panel):
        start = panel_start(declared, start, n_units)
    # A generator of its own keeps the real values' noise apart from any that drew their start.
    source = seeded(seed) if declared.cloud is None else seeded(seed).spawn(1)[0]
    rng, start = Stream(source, n_units), dict(start) if isinstance(start, pd.DataFrame) else start
    given = given_values(declared, start, n_units, "start")
    first = _first_states(declared, start, n_units, rng)
    traits = unit_covariates(declared, covariates, n_units, first, given)
    constant = torch.ones(n_units, dtype=torch.float64, device="cpu")
    columns = torch.stack([constant, *(traits[name] for name in declared.type_covariates)], 1)
    types = draw_category(
        log_shares(columns.to(declared.origin), declared.type_logits()).exp().T, rng
    )
    if declared.n_types == 1:
        # That draw decided nothing, so the user may have used its numbers.
        rng.by_unit.clear()
    names_states = isinstance(start, Mapping) and start.keys() - given.keys()
    named = start if names_states else named_by_reachable(declared)
    discrete = None if first is None else first // declared.space.n_points
    draw = partial(_draw_panel, types, discrete, named, n_periods, rng)
    if (cloud := declared.cloud) is None:
        solution = model if isinstance(model, ModelSolution) else solve(model)
        panel = draw(solution, None)
    else:
        values = first_values(declared, given, types.cpu(), rng)
        solution = _solved_around(model, values)
        panel = draw(solution := solution._narrowed() if first is None else solution, values)
        # Only the paths themselves show where the choices take the variables.
        if (wider := solution.covering(cloud.stacked(panel.exact), _RARE)) is not solution:
            panel = draw(solution := wider, values)
    covariates = {name: v for name, v in traits.items() if not name.startswith(FIRST)}
    panel, space = renumbered(replace(panel, covariates=covariates), declared), declared.space
    warn_if_shared(rng, _inputs(panel, declared, None if start is None else first), seed)
    panel = with_reports(with_outcomes(panel, declared, rng), declared, rng)
    truth = {axis.name: space.position(axis.name, panel.state) for axis in space.hidden}
    panel = replace(panel, state=space.seen(panel.state), true_hidden=truth) if truth else panel
    return as_recorded(panel, declared, like, rng)


def _first_states(model: Model, start: Any, n_units: int, rng: Stream) -> Tensor | None:
    """Return the units' first states, or None if they are to be drawn from the long run."""
    evenly = model.dynamics.units_end and model.declaration.reachable_from is not None
    left_open = [] if model.cloud is None else model.cloud.names if evenly else model.cloud.traits
    only_values = isinstance(start, Mapping) and start and start.keys() <= {*left_open}
    if start is not None and not (only_values and (evenly or not model.dynamics.units_end)):
        return given_states(model, start, n_units, "start")
    if not evenly:
        return None
    places = first_places(model).items()
    chosen = {name: torch.from_numpy(rng.choice(among, n_units)) for name, among in places}
    return model.space.encode(chosen).expand(n_units).to(model.origin.device)


def _solved_around(model: Model | ModelSolution, values: Tensor) -> ModelSolution:
    """Solve on points that reach these first values, unless a solution is given that does."""
    if isinstance(model, ModelSolution):
        return model.covering(values, _RARE)
    assert model.cloud is not None
    far = model.cloud.region.is_provisional or beyond_the_points(model.cloud, values, _RARE).any()
    return solve(reaching(model, values) if far else model)


def _draw_panel(
    types: Tensor,
    first: Tensor | None,
    named: Collection[str],
    n_periods: int,
    rng: Stream,
    solution: ModelSolution,
    values: Tensor | None,
) -> Panel:
    """Draw states and choices. `first` counts the discrete states, and `named` were given in it."""
    model, n_units, n_points = solution.model, len(types), solution.model.space.n_points
    if first is None:
        state = torch.zeros_like(types)
        chance = torch.from_numpy(rng.random(n_units)).to(types.device)
        discrete = solution._long_run_mass.unflatten(1, (-1, n_points)).sum(2).clamp_min(0)
        for type_index, cumulative in enumerate(running_sum(discrete)):
            drawn = torch.searchsorted(cumulative, chance * cumulative[-1], right=True)
            state = torch.where(types == type_index, drawn * n_points, state)
        for _ in range(0 if values is None else burn_in_length(solution)):
            _, _, state, values = _one_period(solution, types, state, values, rng)
    else:
        state = first * n_points
    if hidden := left_to_draw(model, named, from_long_run=first is None):
        real = {} if values is None else dict(zip(model.space.points, values.T, strict=True))
        state = with_drawn_values(model, hidden, types, state, real, rng)
    if model.firms is not None:
        return draw_markets(solution, types, state, n_periods, rng)
    states, actions, wages, paths = [], [], [], []
    for _ in range(n_periods):
        states.append(state)
        paths += [] if values is None else [values]
        action, log_wage, state, values = _one_period(solution, types, state, values, rng)
        actions.append(action)
        wages += [] if log_wage is None else [log_wage]
        if model.dynamics.units_end and not bool((state >= 0).any()):
            break
    state = torch.stack(states, 1).flatten().cpu()
    alive = state >= 0 if model.dynamics.units_end else slice(None)
    exact = torch.stack(paths, 1).flatten(0, 1)[alive].T.contiguous() if paths else ()
    action = torch.stack(actions, 1).flatten(0, 1).cpu()[alive]
    paid = wage_columns(model, action, torch.stack(wages, 1).flatten(0, 1)[alive]) if wages else {}
    return Panel(
        unit=torch.arange(n_units, device="cpu").repeat_interleave(len(states))[alive],
        time=torch.arange(len(states), device="cpu").repeat(n_units)[alive],
        state=state[alive],
        action=action,
        unit_ids=pd.RangeIndex(n_units, name="unit"),
        row_labels=pd.RangeIndex(len(state[alive])),
        exact=dict(zip(model.space.points, exact, strict=True)),
        outcomes=paid,
        grid=model.space.signature,
        true_types=types.cpu(),
    )


def _one_period(
    solution: ModelSolution, types: Tensor, state: Tensor, values: Tensor | None, rng: Stream
) -> tuple[Tensor, Tensor | None, Tensor, Tensor | None]:
    """Draw the actions, any log wages, the next states, and any continuous variables' next values.

    A unit that has ended has the state −1, and its rows are dropped.
    """
    model, beliefs, present = solution.model, solution.beliefs, state.clamp_min(0)
    exact = {} if values is None else dict(zip(model.space.points, values.T, strict=True))
    action, log_wage = draw_choices(solution, types, present, exact, rng)
    if values is not None:
        values = next_values(model, types.cpu(), values, action.cpu(), rng)
    moved = next_states(beliefs.dynamics, types, present, action, rng)
    return action, log_wage, moved.where(state >= 0, -1), values


def _inputs(panel: Panel, model: Model, first: Tensor | None) -> dict[str, Tensor]:
    """Collect what the user gave for each unit, under its name in words."""
    inputs = {f"covariate {name!r}": values for name, values in panel.covariates.items()}
    if first is not None:
        first, names = first[:MOST_UNITS].cpu(), [axis.name for axis in model.space.unit_axes]
        inputs |= {f"first {n!r}": model.space.position(n, first) for n in names}
    return inputs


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
    """Draw the panel's outcomes for its `true_types`. An improper distribution gives NaN.

    Its wages were drawn with the choices, and are kept.
    """
    if not model.outcome_names:
        return panel
    assert panel.true_types is not None
    theta, types, drawn = model.theta.detach(), panel.true_types[panel.unit], {}
    sample = partial(_sample, PrivateGenerator(int(rng.integers(2**62))))
    with torch.device("cpu"), unchecked():
        for rows in outcome_rows(model, panel.state, actions_seen(model, panel), panel.exact):
            if rows.name in model.declaration.wage_columns:
                drawn[rows.name] = panel.outcomes[rows.name]
                continue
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
