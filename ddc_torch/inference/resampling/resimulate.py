"""Simulating a panel like the observed one, with choices drawn from a solved model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_torch.data.panel import Panel
from ddc_torch.data.simulation.normal_choices import drawn_choices, own_inputs, wage_columns
from ddc_torch.data.simulation.simulate import next_states, simulate, with_outcomes
from ddc_torch.data.state_columns import named_states
from ddc_torch.equations import Bellman
from ddc_torch.equations.solve import ModelSolution
from ddc_torch.errors import OptionError
from ddc_torch.estimation.design import site_values
from ddc_torch.inference.resampling.markets import seen_alike
from ddc_torch.inference.sensitivity import level_at
from ddc_torch.likelihood import Sample
from ddc_torch.likelihood.observed.consecutive import profiles_of
from ddc_torch.likelihood.observed.mismatches import renumbered
from ddc_torch.likelihood.shares import covariate_matrix
from ddc_torch.likelihood.terms.first_state import STATIONARY
from ddc_torch.models import Model
from ddc_torch.process.chains import n_exogenous
from ddc_torch.shocks import Normal
from ddc_torch.shocks.base import UNAVAILABLE
from ddc_torch.shocks.family import Inputs


@torch.no_grad()
def resimulate(
    solution: ModelSolution, panel: Panel, initial_state: str, rng: np.random.Generator
) -> Panel:
    """Keep the units, their lengths and covariates, and first states that are conditioned on.

    Where the data lie off the grid or have choice sets, the exogenous variables and the sets keep
    their observed paths. Continuous variables are drawn anew, but for traits.
    """
    model, lengths, panel = solution.model, panel.unit.bincount(), renumbered(panel, solution.model)
    if model.firms is not None:
        return _markets(solution, panel, initial_state in STATIONARY, rng)
    if model.declaration.terminal:
        # A unit that ended would otherwise have been followed for as long as any other.
        stops = torch.from_numpy(model.declaration.moves().all_leave[profiles_of(panel, model)])
        lengths = lengths.masked_fill(stops[lengths.cumsum(0) - 1], lengths.max())
    by_row = (bool(panel.exact) and model.cloud is None) or panel.offered is not None
    # A gap is as many steps of a hidden chain, so those periods are drawn too.
    waves = bool(model.space.hidden) and not model.dynamics.units_end
    offset = panel.time - panel.time[panel.first_rows][panel.unit]
    lengths = offset[lengths.cumsum(0) - 1] + 1 if waves else lengths
    panel, covariates = replace(panel, true_hidden={}), covariate_matrix(model, panel).T[1:]
    drawn = simulate(
        solution,
        panel.n_units,
        1 if by_row else int(lengths.max()),
        int(rng.integers(2**62)),
        start=_start(panel, model, initial_state in STATIONARY),
        covariates=dict(zip(model.type_covariates, covariates, strict=True)),
    )
    if by_row:
        assert drawn.true_types is not None
        along = _along_paths(solution, panel, drawn.true_types, drawn.state, rng)
        return _as_missing(with_outcomes(along, model, rng), panel, model, rng)
    seen = panel.unit * int(lengths.max()) + offset if waves else drawn.time < lengths[drawn.unit]
    outcomes = {name: values[seen] for name, values in drawn.outcomes.items()}
    if model.dynamics.units_end:
        rows = {name: getattr(drawn, name)[seen] for name in ("unit", "time", "state", "action")}
        rows["row_labels"] = pd.RangeIndex(len(rows["unit"]))
    else:
        rows = {"state": drawn.state[seen], "action": drawn.action[seen]}
    exact = {name: values[seen] for name, values in drawn.exact.items()}
    drawn = replace(panel, **rows, exact=exact, outcomes=outcomes, true_types=drawn.true_types)
    return _as_missing(drawn, panel, model, rng)


def _markets(
    solution: ModelSolution, panel: Panel, stationary: bool, rng: np.random.Generator
) -> Panel:
    """Keep the markets and their periods. Their rows are those of the firms drawn."""
    model, offset = solution.model, panel.time - panel.time[panel.first_rows][panel.unit]
    covariates = dict(zip(model.type_covariates, covariate_matrix(model, panel).T[1:], strict=True))
    sizes = (panel.n_units, int(offset.max()) + 1, int(rng.integers(2**62)))
    drawn = simulate(solution, *sizes, start=None if stationary else panel, covariates=covariates)
    return _as_missing(seen_alike(drawn, panel, model), panel, model, rng)


def _start(panel: Panel, model: Model, stationary: bool) -> Any:
    """Return what is kept of the first states, as `simulate` takes it."""
    if model.cloud is None:
        return None if stationary else panel.state[panel.first_rows]
    columns, first = named_states(panel, model), panel.first_rows.numpy()
    kept = model.cloud.traits if stationary else columns
    return {name: columns[name][first] for name in kept} or None


def _as_missing(drawn: Panel, panel: Panel, model: Model, rng: np.random.Generator) -> Panel:
    """Make each outcome missing after each action as often as it is in the observed `panel`."""
    outcomes, before, now = {}, profiles_of(panel, model), profiles_of(drawn, model)
    size = model.n_actions**model.n_players
    for name, values in drawn.outcomes.items():
        seen = np.bincount(before, ~panel.outcomes[name].isnan().numpy(), size)
        shares = seen / np.bincount(before, minlength=size).clip(min=1)
        # A draw that is missing already, as the outcome does not exist there, counts towards that.
        exist = np.bincount(now, ~values.isnan().numpy(), size)
        shares = shares * np.bincount(now, minlength=size) / exist.clip(min=1)
        recorded = torch.from_numpy(rng.random(len(now)) < shares[now])
        outcomes[name] = values.where(recorded, torch.nan)
    return replace(drawn, outcomes=outcomes) if outcomes else drawn


def _along_paths(
    solution: ModelSolution, panel: Panel, types: Tensor, first: Tensor, rng: np.random.Generator
) -> Panel:
    """Draw a single agent's choices and endogenous states, period by period."""
    model, (n_levels, n_z) = solution.model, solution.model.space.shape
    if model.n_players > 1:
        raise OptionError(
            "A game's panel with choice sets cannot be simulated, as the model does not say how "
            "the sets follow the play. Build the panel without them, or compare by BIC."
        )
    all_exogenous = n_exogenous(model.declaration.states, known=True) == n_z // model.space.n_points
    all_exogenous &= model.cloud is None or model.cloud.is_given
    if not all_exogenous or model.dynamics.units_end or model.space.hidden:
        raise OptionError(
            "A panel with values off the grid, or with choice sets, can be simulated only if "
            "choices neither move a chain nor end the process, and no chain is estimated or "
            "hidden. Build the panel on the grid and without choice sets, or compare by BIC."
        )
    device, z = model.origin.device, panel.state % n_z
    theta, beliefs, equation = model.theta.detach(), solution.beliefs, Bellman()
    values = level_at(equation, beliefs, theta, solution.grid_values)
    no_wages = dict.fromkeys(
        model.declaration.wage_columns, torch.full_like(z, torch.nan, dtype=theta.dtype)
    )
    blank, tables = replace(panel, offered=None, outcomes=no_wages), []
    for level in range(n_levels):
        state = level * n_z + z
        # Any available action serves for the look-up, which reads the values of all.
        allowed = model.allowed_at(state, panel.exact)
        some = 0 * state if allowed is None else allowed[0].long().argmax(0)
        sample = Sample(model, replace(blank, state=state, action=some[:, None]))
        table = site_values(sample, equation, beliefs, theta, values).cpu()
        table = table[types[panel.unit], :, sample.sites.cell[:, 0] % sample.sites.size]
        tables.append(table if panel.offered is None else table + UNAVAILABLE * ~panel.offered)
    best, log_wage = _best_by_level(model, panel, types[panel.unit], tables, rng)

    state, action = torch.empty_like(panel.state), torch.empty_like(panel.action)
    levels, lengths = first // n_z, panel.unit.bincount()
    for period in range(int(lengths.max())):
        units = (lengths > period).nonzero()[:, 0]
        now = panel.first_rows[units] + period
        state[now], action[now, 0] = levels[units] * n_z + z[now], best[levels[units], now]
        unit_types, here, chosen = (t.to(device) for t in (types[units], state[now], action[now]))
        moved = next_states(beliefs.dynamics, unit_types, here, chosen, rng)
        levels[units] = moved.cpu() // n_z
    paid = (
        {}
        if log_wage is None
        else wage_columns(model, action, log_wage.gather(0, state[None, :, None] // n_z)[0])
    )
    return replace(panel, state=state, action=action, outcomes=paid, true_types=types)


def _best_by_level(
    model: Model, panel: Panel, types: Tensor, tables: list[Tensor], rng: np.random.Generator
) -> tuple[Tensor, Tensor | None]:
    """Draw each row's choice and any log wage in every level, from each level's choice values."""
    if isinstance(model.shocks, Normal):
        n_z = model.space.shape[1]
        inputs = (
            own_inputs(model, table[:, None], types, level * n_z + panel.state % n_z, panel.exact)
            for level, table in enumerate(tables)
        )
        stacked = Inputs(*map(torch.stack, zip(*inputs, strict=True)))
        best, log_wage = drawn_choices(model, stacked, rng)
        return best[..., 0], log_wage
    shocks, values = model.shocks_at(model.theta.detach()), torch.stack(tables)
    if not model.shocks_vary:
        return shocks.choose(values, rng), None
    shocks = shocks.with_tensors([table.cpu() for table in shocks.tensors()])
    best = types.new_empty(values.shape[:2])
    for type_index in types.unique().tolist():
        members = types == type_index
        best[:, members] = shocks.of_type(type_index).choose(values[:, members], rng)
    return best, None
