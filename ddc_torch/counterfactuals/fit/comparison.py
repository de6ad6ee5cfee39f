"""The means that a panel shows, beside those that the model predicts from its first states.

Both are taken at each *step*, which is a period since a unit's first row, an age or a time, over
the units that are there. Units whose first rows have the same step are a *cohort*.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_torch.counterfactuals.by_age import require_age
from ddc_torch.counterfactuals.change import Change
from ddc_torch.counterfactuals.enrichment import Move, largest_move, richer_for, settle
from ddc_torch.counterfactuals.first_period import FirstPeriod, PathFromOwnValues
from ddc_torch.counterfactuals.fit.means import Means, mean_of
from ddc_torch.counterfactuals.grid_formula import formulas_of
from ddc_torch.counterfactuals.initial_conditions.own_values import OwnStates, OwnValues
from ddc_torch.counterfactuals.initial_conditions.panel_population import PanelPopulation
from ddc_torch.counterfactuals.initial_conditions.start import panel_start
from ddc_torch.counterfactuals.paths import DistributionPath, Reading
from ddc_torch.counterfactuals.primitives import Baseline
from ddc_torch.counterfactuals.shared_region import shared_resolution
from ddc_torch.counterfactuals.timing import Timing
from ddc_torch.data.panel import Panel
from ddc_torch.data.validation.departures import survivors_only
from ddc_torch.data.validation.rows import only_rows
from ddc_torch.errors import ConvergenceWarning, OptionError, warn
from ddc_torch.estimation.estimated import Estimate
from ddc_torch.likelihood.observed.cells import shows
from ddc_torch.models import Model
from ddc_torch.models.resolution import at_resolution
from ddc_torch.support.memory_limits import require_memory
from ddc_torch.support.misuse import refuse_arrays

_ENTRIES = 2**24


@dataclass(frozen=True)
class _Steps:
    """When the panel's rows count."""

    values: np.ndarray
    """The steps at which any row counts, in order."""
    of_row: np.ndarray
    """Each row's place among them."""
    weights: np.ndarray
    """Each row's weight, which is 0 if it lacks the earlier row that it needs."""
    first: np.ndarray
    """The step to which each unit's first period adds."""
    there: np.ndarray
    """Whether a unit adds its prediction of a period, (periods, units)."""


@torch.no_grad()
def compare(result: Estimate, panel: Panel, means: Means, by: str | None) -> pd.DataFrame:
    """Tabulate the observed and the predicted `means`, by their labels and the step.

    Each unit's first row must show every variable that any row shows.
    """
    model = result._model
    clock, first, shown = _clock(model, panel, by)
    steps = _steps(model, panel, first, means)
    if panel.offered is not None:
        warn(
            "The panel has choice sets, and the predicted paths have every action on offer, so the "
            "two may differ even if the model is right. result.plot_fit() uses each row's own set."
        )
    if message := survivors_only(panel, model):
        warn(message)
    frame = _observed(panel, means, steps)
    # Levels in their given order, which pandas then takes as sorted.
    parts = [
        pd.Index(part).repeat(len(steps.values)).factorize()
        for part in zip(*means.labels, strict=True)
    ]
    parts.append((np.tile(np.arange(len(steps.values)), len(means.labels)), shown(steps.values)))
    codes, levels = zip(*parts, strict=True)
    frame.index = pd.MultiIndex(levels, codes, names=[*means.levels, clock])
    return frame.assign(predicted=_predicted(result, panel, means, steps, frame))


def _clock(
    model: Model, panel: Panel, by: str | None
) -> tuple[str, np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """Return the name of the steps, each unit's first one, and what labels them."""
    if by is None:
        return "period", np.zeros(panel.n_units, np.int64), np.asarray
    refuse_arrays(by=by)
    time = "time" if by == "time" else str(panel.column("time"))
    if by != time or (model.has_horizon and by == model.space.period):
        require_age(model, by, "time")
        axis = model.space.axis(str(model.space.period))
        if not shows(panel, model, [axis.name]).any():
            raise OptionError(f"No row of the panel shows {axis.name!r}. Leave out by=.")
        first = model.space.position(axis.name, panel.state[panel.first_rows])
        return axis.name, first.numpy(), axis.shown
    return time, panel.time[panel.first_rows].numpy(), np.asarray


def _steps(model: Model, panel: Panel, first: np.ndarray, means: Means) -> _Steps:
    unit, lag = panel.unit.numpy(), means.lag
    period = (panel.time - panel.time[panel.first_rows][panel.unit]).numpy()
    count = int(period.max()) + 1
    require_memory(
        count * (panel.n_units + (1 if model.has_horizon else model.n_states)),
        f"A path of {count:,} periods",
        "Number the periods 0, 1, 2, …",
    )
    counts = (period >= lag) & (np.roll(period, lag) == period - lag)
    if not counts.any():
        raise OptionError(
            "No unit has rows in two consecutive periods, so none shows a transition."
        )
    step, there = first[unit] + period, _counted(model, panel, period)
    if means.rows is not None:
        counts, there[period, unit] = counts & means.rows, means.rows
    values = np.unique(step[counts])
    weights = 1.0 if panel.full_weight is None else panel.full_weight.numpy()[unit]
    places = np.searchsorted(values, step) * counts
    return _Steps(values, places, counts * weights, first + lag, there[lag:] & there[: count - lag])


def _counted(model: Model, panel: Panel, period: np.ndarray) -> np.ndarray:
    """Mark (periods, units). A unit that chose to end counts on, as the model predicts ends too."""
    there = np.zeros((int(period.max()) + 1, panel.n_units), bool)
    there[period, panel.unit.numpy()] = True
    last = np.append(panel.first_rows.numpy()[1:], panel.n_rows) - 1
    ending = [model.actions.index(name) for name in model.declaration.terminal]
    ended = np.isin(panel.action.numpy()[last], ending).all(1) & (model.firms is None)
    ended &= ~panel.unseen_actions[last].any(1)
    periods = np.arange(len(there))[:, None]
    dates = periods + panel.time[panel.first_rows].numpy()
    counted: np.ndarray = there | (
        ended & (periods > period[last]) & (dates <= int(panel.time.max()))
    )
    return counted


def _observed(panel: Panel, means: Means, steps: _Steps) -> pd.DataFrame:
    """Return each mean with its sampling error, from the ratio's linear terms in each cluster."""
    size, place, weights = len(steps.values), steps.of_row, steps.weights
    copies = 1.0 if panel.frequency is None else panel.frequency[panel.unit].numpy()
    groups = (panel.unit if panel.cluster is None else panel.cluster[panel.unit]).numpy()
    cells, cell = np.unique(groups * size + place, return_inverse=True)
    frames = []
    for totals, counts in means.observed():
        present, whole = (weights * counts > 0) * copies, np.bincount(place, weights * counts)
        observed = mean_of(np.bincount(place, weights * totals), whole)
        gaps = np.bincount(cell, weights * (totals - np.nan_to_num(observed)[place] * counts))
        # The units that a frequency counts are independent, unless a cluster holds them.
        independent = np.bincount(cell, present).clip(max=np.inf if panel.cluster is None else 1)
        sizes = np.bincount(cells % size, independent)
        squares = np.bincount(cells % size, gaps**2 / independent.clip(min=1))
        se = mean_of(np.sqrt(squares * mean_of(sizes, sizes - 1)), whole)
        units = np.bincount(place, present).astype(np.int64)
        frames.append(
            pd.DataFrame(
                {"observed": observed, "predicted": np.nan, "std_error": se, "units": units}
            )
        )
    return pd.concat(frames)


def _predicted(
    result: Estimate, panel: Panel, means: Means, steps: _Steps, frame: pd.DataFrame
) -> np.ndarray:
    """Return the model's means in the `frame`'s rows, on a basis on which they have settled."""
    model, baseline = result._model, Baseline.of(result._solution, result.pi)
    # No choice is seen in the prior, so the later rows' holes need not be summed over.
    is_discrete = model.cloud is None and model.firms is None
    begun = only_rows(panel, panel.first_rows.numpy()) if is_discrete else panel
    population_at, own = panel_start(begun, model, result)
    population = population_at(baseline)
    prior = population.prior()

    @cache
    def predict(solved: Baseline) -> np.ndarray:
        sums = _sums(solved, population, prior, own, means, steps)
        return means.predicted(sums.T, steps.of_row, steps.weights).flatten()

    if model.cloud is None:
        return predict(baseline)

    def richer(solved: Baseline) -> Baseline | None:
        formulas = formulas_of(solved.model, means.measures).values()
        resolution = richer_for([solved.types], formulas, panel.n_units)
        return None if resolution is None else solved.on(at_resolution(solved.model, resolution))

    def name(row: int) -> str:
        *labels, step = frame.index[row]
        return f"the predicted {', '.join(map(repr, labels))} in {frame.index.names[-1]} {step}"

    def moved(solved: Baseline, other: Baseline) -> Move:
        sizes = frame["observed"].abs().groupby([*means.levels]).transform("max").fillna(1.0)
        moves = np.nan_to_num(predict(other) - predict(solved)) * (frame["units"] > 0)
        columns = (
            torch.from_numpy(c.to_numpy(copy=True)) for c in (moves, frame["std_error"], sizes)
        )
        return largest_move(next(columns), next(columns), next(columns), name)

    unchanged = Change.none(model)
    resolution = shared_resolution(unchanged, own, Timing((), False), len(steps.there) + means.lag)
    baseline = baseline.on(unchanged.at_resolution(resolution).baseline)
    baseline, accuracy = settle(baseline, richer, moved, model.cloud.is_automatic)
    if doubt := accuracy.doubt():
        warn(doubt, ConvergenceWarning)
    return predict(baseline)


def _sums(
    baseline: Baseline,
    population: PanelPopulation,
    priors: Tensor,
    own: OwnValues | None,
    means: Means,
    steps: _Steps,
) -> np.ndarray:
    """Add up what the `means` expect over types and units, as (steps, quantities)."""
    model, formulas = baseline.model, formulas_of(baseline.model, means.measures)
    states = own and OwnStates.of(Change.none(model), own, formulas)
    places, parts = [], []
    for solution, prior in zip(baseline.types, priors, strict=True):
        theta, periods = solution.primitives.theta, [solution] * len(steps.there)
        tables = {solution.primitives: {formula: formula(theta) for formula in formulas.values()}}
        everyone = population.placed(torch.ones_like(prior))
        read = cast(Reading, cache(means.expected))
        whole = (
            PathFromOwnValues(FirstPeriod(solution, states), periods[1:], tables, everyone)
            if states
            else DistributionPath(periods, tables, everyone)
        )
        for first in np.unique(steps.first):
            cohort = steps.first == first
            path = whole.starting(population.placed(_marked(cohort, prior).expand_as(prior)))
            for members, served in _groups(steps.there & cohort, _ENTRIES // model.n_states):
                sums = path.means_from(population.placed(_marked(members, prior) * prior), read)
                parts.append(sums.cpu().numpy()[[*served.values()], [*served]])
                places += [first + period for period in served]
    # Units that have ended may count at steps at which no row is left.
    total, kept = np.zeros((len(steps.values), parts[0].shape[1])), np.isin(places, steps.values)
    np.add.at(total, np.searchsorted(steps.values, places)[kept], np.concatenate(parts)[kept])
    return total


def _groups(there: np.ndarray, most: int) -> list[tuple[np.ndarray, Mapping[int, int]]]:
    """List the distinct sets of units, `most` at a time, with the set that serves each period."""
    periods: dict[bytes, list[int]] = {}
    for period in np.flatnonzero(there.any(1)).tolist():
        periods.setdefault(there[period].tobytes(), []).append(period)
    alike, size = [*periods.values()], max(most, 1)
    pieces = (alike[k : k + size] for k in range(0, len(alike), size))
    return [
        (there[[same[0] for same in piece]], {t: k for k, same in enumerate(piece) for t in same})
        for piece in pieces
    ]


def _marked(units: np.ndarray, like: Tensor) -> Tensor:
    """Turn marks (..., units) into weights that broadcast over the hidden values."""
    return torch.from_numpy(units).to(like)[..., None, :]
