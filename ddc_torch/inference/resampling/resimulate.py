"""Simulating a panel like the observed one, with choices drawn from a solved model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_torch.data.empty_cells import completed
from ddc_torch.data.panel import Panel
from ddc_torch.data.simulation.normal_choices import drawn_choices, own_inputs, wage_columns
from ddc_torch.data.simulation.recording import periods_since_first, with_missing_outcomes
from ddc_torch.data.simulation.simulate import next_states, simulate, with_outcomes
from ddc_torch.data.state_columns import named_states
from ddc_torch.data.validation.gaps import is_summed
from ddc_torch.data.validation.rows import only_rows
from ddc_torch.equations import Bellman
from ddc_torch.equations.solve import ModelSolution
from ddc_torch.errors import OptionError
from ddc_torch.estimation.design import site_values
from ddc_torch.inference.resampling.markets import seen_alike
from ddc_torch.inference.sensitivity import level_at
from ddc_torch.likelihood import Sample
from ddc_torch.likelihood.lattice.timeline import rows_used
from ddc_torch.likelihood.observed.cells import Cells, shows
from ddc_torch.likelihood.observed.consecutive import profiles_of
from ddc_torch.likelihood.observed.mismatches import renumbered
from ddc_torch.likelihood.observed.reported import as_reported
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
    """Keep the units, their lengths, holes and covariates, and any first states that are given.

    Where the data lie off the grid or have choice sets, the exogenous variables and the sets keep
    their observed paths. Continuous variables are drawn anew, but for traits.
    """
    model, stationary = solution.model, initial_state in STATIONARY
    panel = as_reported(renumbered(panel, model), model)
    if model.firms is not None:
        return _markets(solution, panel, stationary, rng)
    if panel.unseen is not None:
        panel = only_rows(panel, rows_used(model, panel, initial_state))
    by_row = (bool(panel.exact) and model.cloud is None) or panel.offered is not None
    has_gaps = is_summed(panel, model)
    if has_gaps or panel.unseen is not None or model.declaration.misreport is not None:
        if not by_row:
            return _with_holes(solution, panel, stationary, rng)
        _require_whole_paths(panel, model, has_gaps)
    lengths = panel.unit.bincount()
    if model.declaration.terminal:
        # A unit that ended would otherwise have been followed for as long as any other.
        stops = torch.from_numpy(model.declaration.moves().all_leave[profiles_of(panel, model)])
        lengths = lengths.masked_fill(stops[lengths.cumsum(0) - 1], lengths.max())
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
        start=_start(
            panel if stationary else _with_whole_starts(panel, model, rng), model, stationary
        ),
        covariates=dict(zip(model.type_covariates, covariates, strict=True)),
    )
    if by_row:
        assert drawn.true_types is not None
        along = _along_paths(
            solution, replace(panel, unseen=None), drawn.true_types, drawn.state, rng
        )
        along = with_outcomes(along, model, rng)
        if panel.unseen is not None:
            along = completed(
                along, model, Cells.of(replace(along, unseen=panel.unseen), model.space)
            )[0]
        return with_missing_outcomes(along, panel, model, rng)
    seen = panel.unit * int(lengths.max()) + offset if waves else drawn.time < lengths[drawn.unit]
    outcomes = {name: values[seen] for name, values in drawn.outcomes.items()}
    if model.dynamics.units_end:
        rows = {name: getattr(drawn, name)[seen] for name in ("unit", "time", "state", "action")}
        rows["row_labels"] = pd.RangeIndex(len(rows["unit"]))
    else:
        rows = {"state": drawn.state[seen], "action": drawn.action[seen]}
    exact = {name: values[seen] for name, values in drawn.exact.items()}
    drawn = replace(panel, **rows, exact=exact, outcomes=outcomes, true_types=drawn.true_types)
    return with_missing_outcomes(drawn, panel, model, rng)


def _markets(
    solution: ModelSolution, panel: Panel, stationary: bool, rng: np.random.Generator
) -> Panel:
    """Keep the markets and their periods. Their rows are those of the firms drawn."""
    model, offset = solution.model, panel.time - panel.time[panel.first_rows][panel.unit]
    covariates = dict(zip(model.type_covariates, covariate_matrix(model, panel).T[1:], strict=True))
    sizes = (panel.n_units, int(offset.max()) + 1, int(rng.integers(2**62)))
    drawn = simulate(solution, *sizes, start=None if stationary else panel, covariates=covariates)
    return with_missing_outcomes(seen_alike(drawn, panel, model), panel, model, rng)


def _start(panel: Panel, model: Model, stationary: bool) -> Any:
    """Return what is kept of the first states, as `simulate` takes it."""
    if model.cloud is None:
        return None if stationary else panel.state[panel.first_rows]
    columns, first = named_states(panel, model), panel.first_rows.numpy()
    kept = model.cloud.traits if stationary else columns
    return {name: columns[name][first] for name in kept} or None


def _with_holes(
    solution: ModelSolution, panel: Panel, stationary: bool, rng: np.random.Generator
) -> Panel:
    """Draw every period, and keep the periods and cells that the data have."""
    model, covariates = solution.model, covariate_matrix(solution.model, panel).T[1:]
    drawn = simulate(
        solution,
        panel.n_units,
        int(periods_since_first(panel, model).max()) + 1,
        int(rng.integers(2**62)),
        start=_start(
            panel if stationary else _with_whole_starts(panel, model, rng), model, stationary
        ),
        covariates=dict(zip(model.type_covariates, covariates, strict=True)),
        like=panel,
    )
    kept = ("unit_ids", "covariates", "weight", "frequency", "cluster")
    return replace(drawn, **{name: getattr(panel, name) for name in kept})


def _with_whole_starts(panel: Panel, model: Model, rng: np.random.Generator) -> Panel:
    """Return the first rows, each incomplete one with the state of a whole one that agrees with it.

    The likelihood completes them in the same way. One with which none agrees keeps its own state.
    """
    first = only_rows(panel, panel.first_rows.numpy())
    if not (lacking := first.unseen_states).any():
        return first
    cells, state, n_axes = Cells.of(first, model.space), first.state.clone(), len(model.space.axes)
    shown = np.where(cells.unseen, -1, cells.values)[:, :n_axes]
    weight = np.ones(first.n_units) if first.full_weight is None else first.full_weight.numpy()
    for row in np.unique(shown[lacking], axis=0):
        chances = weight * (~lacking & ((shown == row) | (row < 0)).all(1))
        if chances.any():
            alike = np.flatnonzero((shown == row).all(1))
            state[alike] = first.state[
                rng.choice(len(shown), len(alike), p=chances / chances.sum())
            ]
    return replace(first, state=state, unseen=None)


def _require_whole_paths(panel: Panel, model: Model, has_gaps: bool) -> None:
    """Refuse to keep the exogenous variables' observed paths if those have holes."""
    exogenous = model.space.names[model.space.n_endogenous :]
    if (
        has_gaps
        or model.declaration.misreport is not None
        or not shows(panel, model, exogenous).all()
    ):
        raise OptionError(
            "A panel with values off the grid, or with choice sets, can be simulated only if it "
            "has no misreports, no gaps that are summed over, and no missing value of an exogenous "
            'variable. Read it without choice sets or with missing="skip", or compare by BIC.'
        )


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
    blank, tables = replace(panel, offered=None, outcomes=no_wages, missing="skip"), []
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
