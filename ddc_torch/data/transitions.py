"""Estimate transitions from a frame.

A transition is a pair of rows of one unit in consecutive periods, so the order of the rows never
matters, and a gap in time is never counted. With `weight=`, a column that is constant within a
unit, each transition counts as often as its unit's weight says. So it does with `frequency=`.
"""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from ddc_torch.data.reading import columns
from ddc_torch.data.reading.columns import (
    Floats,
    Ints,
    Mask,
    as_frame,
    explained,
    find_column,
    listing,
    reject,
)
from ddc_torch.data.reading.ids import unit_codes
from ddc_torch.data.reading.missing_codes import warn_of_missing_code
from ddc_torch.data.reading.sampling import read_sampling
from ddc_torch.data.reading.times import periods, sort_keys
from ddc_torch.errors import OptionError, PanelError, SizeError, warn
from ddc_torch.support.device_transfers import on_cpu

Unvisited = Literal["stay", "uniform", "pooled", "error"]

_RULES = {
    "stay": "Each is taken to stay where it is",
    "uniform": "Each is taken to move to every state with equal probability",
    "pooled": "Each is taken to move as it does under the other actions, or else to stay",
    "error": "",
}
# 2 GB of float64. A larger table of frequencies means that the column is not a discrete state.
_MAX_CELLS = 250_000_000


class AR1Fit(NamedTuple):
    """The process x' = intercept + rho·x + sigma·ε, as fitted to `n` transitions."""

    rho: float
    sigma: float
    intercept: float
    n: int


def transition_frequencies(
    frame: pd.DataFrame,
    *,
    unit: str,
    time: str,
    state: str,
    values: Sequence[Any] | None = None,
    action: str | None = None,
    actions: Sequence[str] | None = None,
    unvisited: Unvisited = "stay",
    weight: str | None = None,
    frequency: str | None = None,
) -> Floats:
    """Estimate a transition (state, next state), or one for each action, by its frequencies.

    Args:
        values: The states in the matrix's order, as numbers or labels. By default every whole
            number from the column's least to its greatest, or else its sorted distinct numbers.
        action: The column with the action taken in the earlier of the two periods.
        actions: The actions' labels. By default the column holds numbers from 0.
        unvisited: The row of a state from which no transition is seen: "stay", "uniform",
            "pooled" (over the actions) or "error". A DataWarning counts such rows. An action that
            always ends a unit's rows is taken as terminal, and gets the identity without one.
    """
    if unvisited not in _RULES:
        raise OptionError(f"unvisited={unvisited!r} must be one of {listing(list(_RULES))}.")
    now, following, weights = _pairs(frame := as_frame(frame), unit, time, weight, frequency)
    position, states = _states(find_column(frame, state), values)
    taken, n_actions = np.zeros(len(now), dtype=np.int64), 1
    if action is not None:
        taken, n_actions = _actions(find_column(frame, action), actions, now)
    size = len(states)
    if n_actions * size**2 > _MAX_CELLS:
        raise SizeError(
            f"column {state!r} has {size:,} states, so that {n_actions:,} table(s) of frequencies "
            f"would take {8e-9 * n_actions * size**2:,.1f} GB. Bin the column, or use fit_ar1."
        )
    counts = np.zeros((n_actions, size, size))
    cells = taken, position[now], position[following]
    np.add.at(counts, cells, 1 if weights is None else weights)
    if action is not None and len(unused := np.flatnonzero(~counts.any((1, 2)))):
        times = sort_keys(find_column(frame, time))
        earlier = find_column(frame, action)[times < times.max()].dropna()
        labels = None if actions is None else [*map(str, actions)]
        made = (
            columns.as_numbers(earlier)
            if labels is None
            else columns.label_positions(earlier, labels)
        )
        # An action that ends units' rows before the data end, and has no transition, is terminal.
        counts[np.intersect1d(unused, made).astype(np.int64)] = np.eye(size)
    empty_action, empty = np.nonzero(counts.sum(axis=2) == 0)
    if len(empty):
        plural = "states" if action is None else "pairs of action and state"
        cause = (
            f"column {state!r} shows no transition from {len(empty):,} of {n_actions * size:,} "
            f"{plural} (at {listing([states[i] for i in np.unique(empty)], 10)})."
        )
        if unvisited == "error":
            raise PanelError(f"{cause} Use fewer states, or choose another rule with unvisited=.")
        warn(f"{cause} {_RULES[unvisited]}; unvisited= chooses the rule.")
        if unvisited != "stay":
            counts[empty_action, empty] = 1 if unvisited == "uniform" else counts.sum(axis=0)[empty]
        counts[empty_action, empty, empty] += counts[empty_action, empty].sum(axis=1) == 0
    counts /= counts.sum(axis=2, keepdims=True)
    return counts if action is not None else counts[0]


def increment_frequencies(
    frame: pd.DataFrame,
    *,
    unit: str,
    time: str,
    state: str,
    reset: str | None = None,
    reset_on: Any = None,
    n_states: int | None = None,
    weight: str | None = None,
    frequency: str | None = None,
) -> Floats:
    """Estimate the probabilities that a counter rises by 0, 1, 2, ... in one period.

    Args:
        reset: A column that is 1 or true in the period of a reset. The counter then rises from 0.
        reset_on: The value or label of ``reset`` that means a reset, if it is a column of actions.
        n_states: The number of states, if overflow piles up on the last. A move to that state only
            bounds the rise from below, and enters the maximum-likelihood estimate as such.
    """
    now, following, weights = _pairs(frame := as_frame(frame), unit, time, weight, frequency)
    series = find_column(frame, state)
    level = columns.integers(series)
    reject(series, level < 0, "but a counter starts at 0", "Recode the column.")
    if n_states is not None:
        cause = f"but the counter has states 0 to {n_states - 1}"
        reject(series, level >= n_states, cause, "Raise n_states, or cap the column.")
    start = level[now]
    if reset is not None:
        start[_resets(find_column(frame, reset), reset_on, now)] = 0
    rise = level[following] - start
    reject(
        series.iloc[following],
        rise < 0,
        "lower than in the period before, which has no reset",
        "Give reset= a column that marks the period before each fall, or correct those rows.",
    )
    if rise.max() > _MAX_CELLS // 100:
        raise SizeError(f"column {state!r} rises by up to {rise.max():,}. Bin it into states.")
    if n_states is not None:
        return _censored_frequencies(rise, level[following] == n_states - 1, weights, state)
    at_top = start == level.max()
    if at_top.any() and not at_top.all() and np.mean(rise[~at_top] == 0) ** at_top.sum() < 1e-6:
        warn(
            f"column {state!r} stays at its greatest value, {level.max()}, in {at_top.sum():,} "
            f"transitions. If it is capped there, give n_states={level.max() + 1}."
        )
    return np.bincount(rise, weights) / (len(rise) if weights is None else weights.sum())


def fit_ar1(
    frame: pd.DataFrame,
    *,
    unit: str,
    time: str,
    column: str,
    weight: str | None = None,
    frequency: str | None = None,
) -> AR1Fit:
    """Regress a column on its own lag, over all units. sigma² has n - 2 degrees of freedom.

    Under weights their sum stands for n there. If they average less than 1, they cannot be counts
    of units, and are scaled to average 1.
    """
    now, following, weights = _pairs(frame := as_frame(frame), unit, time, weight, frequency)
    values = columns.numbers(find_column(frame, column))
    warn_of_missing_code(values, f"column {column!r}")
    x, y, n = values[now], values[following], len(now)
    if frequency is not None:
        n = int(columns.numbers(find_column(frame, frequency))[now].round().sum())
    if n < 3:
        raise PanelError(f"an AR(1) needs 3 transitions, but column {column!r} has {n}. Add data.")
    if np.ptp(x) <= 1e-12 * np.abs(x).max():
        raise PanelError(
            f"column {column!r} never varies: every transition starts at {x[0]:g}. "
            "Treat it as a constant."
        )
    x_mean, y_mean = np.average(x, weights=weights), np.average(y, weights=weights)
    dx, dy, size = x - x_mean, y - y_mean, float(n)
    if weights is not None:
        size = max(size, weights.sum())
        root = np.sqrt(weights * (size / weights.sum()))
        dx, dy = root * dx, root * dy
    rho = float(dx @ dy / (dx @ dx))
    if abs(rho) >= 1:
        warn(
            f"column {column!r} has rho = {rho:.4g}, so it has no long-run distribution to lay a "
            "grid on. Remove its trend, or treat it as a permanent trait if it never changes."
        )
    sigma = float(np.sqrt(np.sum((dy - rho * dx) ** 2) / (size - 2)))
    return AR1Fit(rho, sigma, float(y_mean - rho * x_mean), n)


def _pairs(
    frame: pd.DataFrame, unit: str, time: str, weight: str | None, frequency: str | None
) -> tuple[Ints, Ints, Floats | None]:
    """Return the positions of the rows that begin and end each transition, and its weight."""
    units = unit_codes(find_column(frame, unit))
    times = find_column(frame, time)
    period = periods(times)
    order = np.lexsort((period, units.codes))
    same_unit, step = np.diff(units.codes[order]) == 0, np.diff(period[order])
    repeated = np.zeros(len(frame), dtype=bool)
    repeated[order[1:][same_unit & (step == 0)]] = True
    cause = f"a period that the same {unit!r} already has"
    reject(times, repeated, cause, "Keep one row for each unit and period.")
    consecutive = same_unit & (step == 1)
    if not consecutive.any():
        raise PanelError(
            f"no {unit!r} has rows in two consecutive periods of column {time!r}. "
            "If none is missing, number the periods in steps of 1. Otherwise declare the "
            'transition with ddc.Free, and read the panel with missing="integrate".'
        )
    now = order[:-1][consecutive]
    sampling = read_sampling(frame, units, weight, frequency=frequency)
    return now, order[1:][consecutive], sampling.weight_of(units.codes[now])


def _states(series: pd.Series, values: Sequence[Any] | None) -> tuple[Ints, Sequence[Any]]:
    if values is None:
        with explained(after="If the states are labels, list them in values=."):
            level = columns.numbers(series)
        if (level == np.rint(level)).all():
            whole = columns.integers(series)
            return whole - whole.min(), range(whole.min(), whole.max() + 1)
        distinct, position = np.unique(level, return_inverse=True)
        return position, distinct.tolist()
    states = values.tolist() if hasattr(values, "tolist") else list(values)
    if not states or len(set(states)) < len(states):
        raise OptionError(f"values must list each state once, but is [{listing(states)}].")
    if any(isinstance(value, str) for value in states):
        return columns.codes(series, [str(value) for value in states]), states
    grid, level = np.array(on_cpu(states), dtype=np.float64), columns.numbers(series)
    order = np.argsort(grid)
    position = order[np.searchsorted((grid[order][1:] + grid[order][:-1]) / 2, level)]
    # The slack admits a grid that was stored in single precision.
    off_grid = ~np.isclose(level, grid[position], rtol=2e-7, atol=1e-12)
    remedy = "Add it to values=."
    if len(np.unique(level[off_grid])) >= len(states) > 1:
        remedy = (
            "Bin the column first, so that each row has the nearest of values=, as snap= does in a "
            "panel. For a real-valued process, see fit_ar1."
        )
    reject(series, off_grid, f"which is not among {listing(states, 10)}", remedy)
    return position, states


def _actions(series: pd.Series, labels: Sequence[str] | None, now: Ints) -> tuple[Ints, int]:
    # A unit's last action starts no transition, so it may be missing.
    used = series.iloc[now]
    if labels is not None:
        return columns.codes(used, labels), len(labels)
    if np.isnan(level := columns.as_numbers(used)).all():
        remedy = "If the actions are labels, list them in actions=."
        reject(used, np.isnan(level), "which is not a number", remedy)
    with explained(after="If the actions are labels, list them in actions=."):
        taken = columns.integers(used)
    reject(used, taken < 0, "but actions are numbered from 0", "Recode it, or give actions=.")
    return taken, int(columns.integers(series.dropna()).max()) + 1


def _resets(series: pd.Series, reset_on: Any, now: Ints) -> Mask:
    used = series.iloc[now]
    if reset_on is not None:
        if not (columns.label_positions(series.dropna(), [str(reset_on)]) == 0).any():
            raise PanelError(
                f"column {series.name!r} is never {reset_on!r}. Give reset_on= one of "
                f"{listing(series.dropna().unique().tolist())}, or leave out reset=."
            )
        return np.equal(columns.label_positions(used, [str(reset_on)]), 0)
    with explained(after="For a column of actions, give reset_on=."):
        return columns.flags(used, "Recode those rows.")


def _censored_frequencies(rise: Ints, censored: Mask, weights: Floats | None, name: str) -> Floats:
    """Return the Kaplan–Meier estimate, where a censored rise is at least its recorded value."""
    if not rise[censored].any() and censored.all():
        raise PanelError(f"column {name!r} is always at its top state. Raise n_states.")
    exact, bounded = np.bincount(2 * rise + censored, weights, 2 * rise.max() + 2).reshape(-1, 2).T
    at_risk = exact + np.append(np.cumsum((exact + bounded)[:0:-1])[::-1], 0)
    hazard = exact / np.where(at_risk > 0, at_risk, 1)
    # Whatever is left belongs to the largest rise that the data show.
    hazard[-1] = 1
    return np.asarray(hazard * np.concatenate([[1], np.cumprod(1 - hazard[:-1])]))
