"""The paths that a panel shows, beside those that the model predicts from its first states.

Periods count from each unit's first row. Both paths are means over the units that are there.
"""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_torch.counterfactuals.change import Change
from ddc_torch.counterfactuals.enrichment import Move, largest_move, richer_for, settle
from ddc_torch.counterfactuals.first_period import FirstPeriod, PathFromOwnValues
from ddc_torch.counterfactuals.grid_formula import GridFormula, Measures, formulas_of, reads_theta
from ddc_torch.counterfactuals.initial_conditions.own_values import OwnStates, OwnValues
from ddc_torch.counterfactuals.initial_conditions.panel_population import PanelPopulation
from ddc_torch.counterfactuals.initial_conditions.start import panel_start
from ddc_torch.counterfactuals.paths import DistributionPath
from ddc_torch.counterfactuals.primitives import Baseline
from ddc_torch.counterfactuals.shared_region import shared_resolution
from ddc_torch.counterfactuals.timing import Timing
from ddc_torch.data.panel import Panel
from ddc_torch.data.validation.departures import survivors_only
from ddc_torch.errors import ConvergenceWarning, OptionError, warn
from ddc_torch.estimation.estimated import Estimate
from ddc_torch.models import Model
from ddc_torch.models.resolution import at_resolution
from ddc_torch.parts.user_formulas import call_on
from ddc_torch.parts.utility.formula_arguments import Action, State, as_double
from ddc_torch.support.memory_limits import require_memory

_ENTRIES = 2**24


@torch.no_grad()
def observed_paths(result: Estimate, panel: Panel, measures: Measures | None) -> pd.DataFrame:
    """Tabulate both paths by (measure, period). In a game they are means over the players."""
    model, names = result._model, [*result._model.actions, *formulas_of(result._model, measures)]
    period = (panel.time - panel.time[panel.first_rows][panel.unit]).numpy()
    count = int(period.max()) + 1
    require_memory(
        count * (panel.n_units + (1 if model.has_horizon else model.n_states)),
        f"A path of {count:,} periods",
        "Number the periods 0, 1, 2, …",
    )
    if panel.offered is not None:
        warn(
            "The panel has choice sets, and the predicted paths have every action on offer, so the "
            "two may differ even if the model is right. result.plot_fit() uses each row's own set."
        )
    if message := survivors_only(panel, model):
        warn(message)
    values = _at_rows(model, panel, measures or {})
    weights, copies = (
        np.ones(panel.n_rows) if by_unit is None else by_unit[panel.unit].numpy()
        for by_unit in (panel.full_weight, panel.frequency)
    )
    groups = (panel.unit if panel.cluster is None else panel.cluster[panel.unit]).numpy()
    seen, place = np.unique(period, return_inverse=True)
    totals = np.bincount(place, weights)
    cells, cell = np.unique(groups * len(seen) + place, return_inverse=True)
    # The units that a frequency counts are independent, unless a cluster holds them.
    independent = np.bincount(cell, copies) if panel.cluster is None else np.ones(len(cells))
    sizes, frames = np.bincount(cells % len(seen), independent), {}
    units = np.bincount(place, copies).astype(np.int64)
    for name, by_row in zip(names, values, strict=True):
        observed = np.bincount(place, weights * by_row) / totals
        gaps = np.bincount(cell, weights * (by_row - observed[place]))
        correction = sizes / np.where(sizes > 1, sizes - 1, np.nan)
        squares = np.bincount(cells % len(seen), gaps**2 / independent) * correction
        columns = {"observed": observed, "predicted": np.nan, "se": np.sqrt(squares) / totals}
        frames[name] = pd.DataFrame(columns | {"units": units}, seen)
    frame = pd.concat(frames, names=["measure", "period"])
    return frame.assign(predicted=_predicted(result, panel, measures, period, frame))


def _predicted(
    result: Estimate,
    panel: Panel,
    measures: Measures | None,
    period: np.ndarray,
    frame: pd.DataFrame,
) -> np.ndarray:
    """Return the model's means in the `frame`'s rows, on a basis on which they have settled."""
    model, baseline = result._model, Baseline.of(result._solution, result.pi)
    population_at, own = panel_start(panel, model, result)
    population, there = population_at(baseline), _counted(model, panel, period)
    prior = population.prior()

    @cache
    def predict(solved: Baseline) -> Tensor:
        means = _means(solved, population, prior, own, formulas_of(solved.model, measures), there)
        return means.cpu()[np.unique(period)].T.flatten()

    if model.cloud is None:
        return predict(baseline).numpy()

    def richer(solved: Baseline) -> Baseline | None:
        resolution = richer_for(
            [solved.types], formulas_of(solved.model, measures).values(), panel.n_units
        )
        return None if resolution is None else solved.on(at_resolution(solved.model, resolution))

    def name(row: int) -> str:
        return "the predicted {!r} in period {}".format(*frame.index[row])

    def compare(solved: Baseline, other: Baseline) -> Move:
        sizes = frame["observed"].abs().groupby("measure").transform("max").to_numpy(copy=True)
        errors, moves = frame["se"].to_numpy(copy=True), predict(other) - predict(solved)
        return largest_move(moves, torch.from_numpy(errors), torch.from_numpy(sizes), name)

    unchanged = Change.none(model)
    resolution = shared_resolution(unchanged, own, Timing((), False), len(there))
    baseline = baseline.on(unchanged.at_resolution(resolution).baseline)
    baseline, accuracy = settle(baseline, richer, compare, model.cloud.is_automatic)
    if doubt := accuracy.doubt():
        warn(doubt, ConvergenceWarning)
    return predict(baseline).numpy()


def _means(
    baseline: Baseline,
    population: PanelPopulation,
    priors: Tensor,
    own: OwnValues | None,
    formulas: Mapping[str, GridFormula],
    there: np.ndarray,
) -> Tensor:
    """Return the means (periods, measures). Periods with the same units share a path."""
    model = baseline.model
    states = own and OwnStates.of(Change.none(model), own, formulas)
    cohorts: dict[bytes, int] = {}
    cohort = np.array([cohorts.setdefault(row.tobytes(), len(cohorts)) for row in there])
    members = torch.from_numpy(there[np.unique(cohort, return_index=True)[1]]).to(priors.device)
    total = priors.new_zeros(len(there), (model.n_actions + len(formulas)) * model.n_players)
    for solution, prior in zip(baseline.types, priors, strict=True):
        theta, periods = solution.primitives.theta, [solution] * len(there)
        tables = {solution.primitives: {formula: formula(theta) for formula in formulas.values()}}
        everyone, first = population.placed(torch.ones_like(prior)), 0
        path = (
            PathFromOwnValues(FirstPeriod(solution, states), periods[1:], tables, everyone)
            if states
            else DistributionPath(periods, tables, everyone)
        )
        for part in members.split(max(1, _ENTRIES // model.n_states)):
            means = path.means_from(population.placed(part[:, None] * prior))
            served = np.flatnonzero((cohort >= first) & (cohort < first + len(part)))
            total[served] += means[cohort[served] - first, served]
            first += len(part)
    total = total.unflatten(1, (-1, model.n_players)).mean(2)
    return total / total[:, : model.n_actions].sum(1, keepdim=True)


def _counted(model: Model, panel: Panel, period: np.ndarray) -> np.ndarray:
    """Mark (periods, units). A unit that chose to end counts on, as the model predicts ends too."""
    there = np.zeros((int(period.max()) + 1, panel.n_units), bool)
    there[period, panel.unit.numpy()] = True
    last = np.append(panel.first_rows.numpy()[1:], panel.n_rows) - 1
    ending = [model.actions.index(name) for name in model.declaration.terminal]
    ended = np.isin(panel.action.numpy()[last, 0], ending)
    periods = np.arange(len(there))[:, None]
    dates = periods + panel.time[panel.first_rows].numpy()
    counted: np.ndarray = there | (
        ended & (periods > period[last]) & (dates <= int(panel.time.max()))
    )
    return counted


def _at_rows(model: Model, panel: Panel, measures: Measures) -> np.ndarray:
    """Evaluate each action and measure at the panel's rows, as a matrix (measures, rows)."""
    values = [(panel.action == k).double().mean(1) for k in range(model.n_actions)]
    for name, function in measures.items():
        if reads_theta(function, name):
            raise OptionError(f"Measure {name!r} takes theta, which no data show. Give f(x, a).")
        by_hidden = [_of_rows(model, panel, function, step) for step in model.space.hidden_steps]
        if any(not torch.equal(other, by_hidden[0]) for other in by_hidden[1:]):
            raise OptionError(
                f"Measure {name!r} reads a hidden variable, which no data show. Leave it out."
            )
        values.append(by_hidden[0])
    return torch.stack(values).numpy()


def _of_rows(model: Model, panel: Panel, function: Any, step: int) -> Tensor:
    device, total = model.origin.device, torch.zeros_like(panel.state, dtype=torch.float64)
    for player in range(model.n_players):
        x = State(model.space, player, device, panel.state + step, panel.exact, repeats=1)
        a = Action(model.actions, panel.action.T.to(device), player, flat=True)
        total = total + as_double(call_on(device, function, x, a), device).cpu().flatten()
    return total / model.n_players
