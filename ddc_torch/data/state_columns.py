"""How a frame's columns are placed on a model's grid of states, and read back from it."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from ddc_torch.data.reading.columns import (
    Floats,
    Ints,
    Mask,
    codes,
    explained,
    find_column,
    fold,
    listing,
    numbers,
)
from ddc_torch.data.validation.rows import Rows, only_rows, row_finding
from ddc_torch.errors import OptionError, PanelError
from ddc_torch.likelihood import Observations
from ddc_torch.likelihood.observed.consecutive import follows
from ddc_torch.models import Model
from ddc_torch.parts.argument_checks import find_name
from ddc_torch.parts.states import Endogenous, LaggedAction, Markov, Trait
from ddc_torch.parts.states.axis import Axis
from ddc_torch.parts.states.properties import laws_of, name_of
from ddc_torch.support.finding import Finding

StateColumns = Hashable | Mapping[str, Hashable | Sequence[Hashable]]


def variable_columns(model: Model, state: StateColumns) -> dict[str, Hashable] | None:
    """Return the column that `state` names for each variable, or None for state numbers."""
    space = model.space
    if state is None:
        return {}
    if isinstance(state, list | tuple):
        raise OptionError(
            f"state is the list {list(state)}. Say which column holds which of the variables "
            f"{listing(space.names)}, as state={{variable: column}}."
        )
    if not isinstance(state, Mapping):
        if named := [name for name in space.names if fold(name) == fold(state)]:
            return {named[0]: state}
        if len(seen := [axis for axis in space.axes if not axis.hidden]) != 1:
            return None
        (axis,) = seen
        if space.hidden and state == "state":
            return None
        if np.array_equal(axis.values.numpy(), np.arange(axis.size)):
            return {axis.name: state}
        if state == "state":
            return None
        raise OptionError(
            f"Column {state!r} may hold the values of {axis.name!r}, or state numbers from 0. For "
            f"values pass state={{{axis.name!r}: {state!r}}}; for numbers leave out model=."
        )
    columns: dict[str, Hashable] = {}
    for key, source in state.items():
        names = copies(model, key)
        several = isinstance(source, Sequence) and not isinstance(source, str)
        listed = list(source) if several else [source] * (len(names) if source is None else 1)  # type: ignore[arg-type]
        if len(listed) != len(names):
            each = ", one for each player" if len(names) > 1 else ""
            raise OptionError(
                f"state gives {len(listed)} column(s) for {key!r}. Give {len(names)}{each}."
            )
        columns |= dict(zip(names, listed, strict=True))
    return columns


def place_states(
    panel: Rows,
    frame: pd.DataFrame,
    order: Ints,
    model: Model,
    columns: Mapping[str, Hashable],
    snap: Sequence[str],
    active: Mask | None = None,
) -> tuple[Rows, tuple[Finding, ...]]:
    """Fill in the states of a panel whose rows are `frame`'s rows in `order`.

    In a game with exit, `active` is (rows, players). A gone player's cells are not read.
    """
    space = model.space
    snapped = {name for key in snap for name in copies(model, key)}
    derived = _derived_lags(model, frame, columns)
    positions = {axis.name: np.zeros(panel.n_rows, np.int64) for axis in space.hidden}
    if named := [name for name in positions if columns.get(name) is not None]:
        raise OptionError(f"{named[0]!r} is hidden, so it has no column. Leave it out of state=.")
    if space.exits is not None and active is not None:
        positions |= zip(space.copies(space.exits.name), active.T.astype(np.int64), strict=True)
    read = [name for name in space.names if name not in (*derived, *positions)]
    series = {name: state_column(frame, model, name, columns) for name in read}
    positions |= {name: np.roll(panel.action[:, j].numpy(), 1) for name, j in derived.items()}
    findings = []
    if derived:
        has_lag = follows(panel)
        findings.append(_lag_only(panel, has_lag))
        positions = {name: values[has_lag] for name, values in positions.items()}
        panel, order = only_rows(panel, has_lag), order[has_lag]

    exact, between = {}, False
    for name, column in series.items():
        axis, column = space.axis(name), column.iloc[order]
        there = _rows_with(model, name, positions)
        if axis.labels:
            positions[name] = _read_at(there, column, partial(codes, labels=axis.labels), 0)
            continue
        values = _read_at(there, column, numbers, float(axis.values[0]))
        if axis.continuous:
            positions[name], exact[name], between = (
                np.zeros(len(values), np.int64),
                torch.from_numpy(values),
                True,
            )
            continue
        positions[name], off = _nearest(axis, values)
        if axis.interpolate and name not in snapped:
            exact[name] = torch.from_numpy(values)
            between |= not np.allclose(values, axis.values.numpy()[positions[name]], 1e-14, 0)
        elif off.any():
            findings.append(_off_grid(panel, model, axis, column, values, off, name in snapped))
    state = panel.state + space.encode(
        {n: torch.as_tensor(v, device="cpu") for n, v in positions.items()}
    )
    if (lost := state.numpy() < 0).any() and not any(finding.fatal for finding in findings):
        findings.append(_unreachable(panel, model, positions, lost))
    placed = replace(
        panel,
        state=state.clamp_min(0),
        columns={**panel.columns, **{f"variable {n}": str(c.name) for n, c in series.items()}},
        # Data that lie on the grid give the same likelihood from counts, which is far quicker.
        exact=exact if between else {},
    )
    return placed, tuple(findings)


def grid_positions(
    panel: Observations, model: Model, axis: Axis, column: pd.Series, snapped: bool
) -> tuple[Ints, list[Finding]]:
    """Place a column of the panel's rows on a grid, with a finding if some values are off it."""
    if axis.labels:
        return codes(column, axis.labels), []
    places, off = _nearest(axis, values := numbers(column))
    found = [_off_grid(panel, model, axis, column, values, off, snapped)] if off.any() else []
    return places, found


def named_states(panel: Observations, model: Model) -> dict[str, Any]:
    """Return each variable's values or labels, by row."""
    table: dict[str, Any] = {}
    for axis in (axis for axis in model.space.axes if not axis.hidden):
        position = model.space.position(axis.name, panel.state).numpy()
        exact = axis.name in panel.exact
        table[axis.name] = panel.exact[axis.name].numpy() if exact else axis.shown(position)
    return table


def copies(model: Model, key: str) -> list[str]:
    """Return the variables that a name stands for, which in a game are one for each player."""
    space = model.space
    known = list(dict.fromkeys([*space.per_player, *space.names]))
    find_name(key, known, "state variable", OptionError)
    return space.copies(key)


def _rows_with(model: Model, name: str, positions: Mapping[str, Ints]) -> Mask | None:
    """Mark the rows in which the variable's player is active, if it is one's who can leave."""
    space = model.space
    if space.exits is None or (owner := space.owner(name)) is None:
        return None
    return positions[space.name_for(space.exits.name, owner[1])] > 0


def _read_at(
    rows: Mask | None, column: pd.Series, read: Callable[[pd.Series], Any], elsewhere: float
) -> Any:
    if rows is None:
        return read(column)
    values = np.full(len(column), elsewhere)
    if rows.any():
        values[rows] = read(column[rows])
    return values


def has_column(frame: pd.DataFrame, name: str, columns: Mapping[str, Hashable]) -> bool:
    """Say whether `columns` names a column for a variable, or else the frame has its name."""
    if name in columns:
        return columns[name] is not None
    return fold(name).replace(" ", "_") in {fold(each).replace(" ", "_") for each in frame.columns}


def _derived_lags(
    model: Model, frame: pd.DataFrame, columns: Mapping[str, Hashable]
) -> dict[str, int]:
    """Return the lagged actions that have no column, each with its player's number."""
    derived: dict[str, int] = {}
    for variable in model.declaration.states:
        if isinstance(variable, LaggedAction):
            names = copies(model, variable.name)
            if not any(has_column(frame, name, columns) for name in names):
                derived |= {name: player for player, name in enumerate(names)}
    return derived


def state_column(
    frame: pd.DataFrame, model: Model, name: str, columns: Mapping[str, Hashable]
) -> pd.Series:
    """Find a variable's column: the one that `columns` names, or else that of its own name."""
    if columns.get(name) is not None:
        return find_column(frame, columns[name])
    remedy = f"Pass it as state={{{name!r}: column}}."
    if any(isinstance(v, Markov) and name_of(v) == name for v in model.declaration.states):
        remedy += " If only the agent sees it, declare it with hidden=True."
    with explained(f"the model has the state variable {name!r}, but", remedy):
        return find_column(frame, name)


def _unreachable(
    panel: Observations, model: Model, positions: Mapping[str, Ints], lost: Mask
) -> Finding:
    axes, row = model.space.axes[: model.space.n_endogenous], int(lost.argmax())
    values = ", ".join(f"{a.name}={a.shown(positions[a.name][row : row + 1])[0]}" for a in axes)
    rest = (
        ", which the model cannot reach from its first values. Check that the state is recorded "
        "before the period's choice, or add first values to reachable_from."
    )
    return row_finding(panel, "unreachable", lost, f"the state is ({values})", rest, fatal=True)


def _lag_only(panel: Observations, has_lag: Mask) -> Finding:
    if not has_lag.any():
        raise PanelError(
            "no row comes one period after another, so the lagged action cannot be derived. "
            "Give the lag's column or, if no period is missing, number the periods in "
            f"{panel.column('time')!r} 1, 2, 3, …"
        )
    after_gaps = int((~has_lag).sum()) - panel.n_units
    lost = panel.n_units - len(np.unique(panel.unit.numpy()[has_lag]))
    rest = (
        f": {panel.n_units:,} at a unit's start and {after_gaps:,} after a gap. Such a row serves "
        "only as the next row's lag"
        + (f", which leaves {lost:,} unit(s) with no row" if lost else "")
        + ". To use its choice too, give the lag's column in state=."
    )
    return row_finding(panel, "lag_only", ~has_lag, "the last period's action is unknown", rest)


def _nearest(axis: Axis, values: Floats) -> tuple[Ints, Mask]:
    """Return each value's nearest grid point, and whether it is off the grid beyond rounding."""
    order = axis.values.numpy().argsort()
    grid = axis.values.numpy()[order]
    rank = np.searchsorted((grid[1:] + grid[:-1]) / 2, values)
    step = np.diff(grid).min() if len(grid) > 1 else max(abs(grid[0]), 1.0)
    # Files often hold single precision, or five or six decimals.
    slack = np.minimum(1e-4 * step + 1e-6 * np.abs(grid[rank]), 0.01 * step)
    return order[rank], np.abs(values - grid[rank]) > slack


def _off_grid(
    panel: Observations,
    model: Model,
    axis: Axis,
    column: pd.Series,
    values: Floats,
    off: Mask,
    snapped: bool,
) -> Finding:
    grid, name = axis.values.numpy(), axis.name
    fault = f"column {column.name!r} is {values[off.argmax()]:.10g}"
    points = ", ".join(f"{point:g}" for point in grid[:8])
    if len(grid) > 8:
        points = f"{grid[0]:g}, {grid[1]:g}, …, {grid[-1]:g}"
    if snapped:
        rest = f", and was moved to the nearest of the values {points}."
        return row_finding(panel, "snapped", off, fault, rest)
    rest = f", but {name!r} has the values {points}. {_to_the_grid(model, name, values[off])}"
    return row_finding(panel, "off_the_grid", off, fault, rest, fatal=True)


def _to_the_grid(model: Model, name: str, values: Floats) -> str:
    """Return the remedies for values off the grid, which depend on the sort of variable."""
    if name == model.space.period:
        return (
            f"Recode the column in whole periods, let the Period's first and last cover "
            f"{values.min():g} to {values.max():g}, or drop such rows."
        )
    chains = [
        axis.name
        for variable in model.declaration.states
        if not isinstance(variable, Endogenous | Trait) and not laws_of(variable)
        for axis in variable.axes
    ]
    can = not model.is_game and name in chains and model.declaration.final_value is None
    interpolate = "declare the variable with interpolate=True, " * can
    return (
        f"Recode the column, change the grid, {interpolate}or move such values to the nearest "
        f"point with snap=[{name!r}]."
    )
