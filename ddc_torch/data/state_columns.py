"""How a frame's columns are placed on a model's grid of states, and read back from it."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from ddc_torch.data.empty_cells import INTEGRATE, completed
from ddc_torch.data.reading.columns import (
    Floats,
    Ints,
    Mask,
    blank,
    codes,
    explained,
    find_column,
    fold,
    listing,
    numbers,
    reject,
)
from ddc_torch.data.reading.missing_codes import LEAVE_EMPTY, advice_on_codes, read_cells
from ddc_torch.data.validation.rows import Rows, only_rows, row_finding
from ddc_torch.errors import OptionError, PanelError
from ddc_torch.likelihood import Observations
from ddc_torch.likelihood.observed.cells import Cells, shows
from ddc_torch.likelihood.observed.consecutive import follows
from ddc_torch.likelihood.observed.reported import following_variables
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
    integrates, following = panel.missing == INTEGRATE, following_variables(model)
    derived = _derived_lags(model, frame, columns)
    derived |= {n: j for n, (_, j) in following.items() if not has_column(frame, n, columns)}
    positions = {axis.name: np.zeros(panel.n_rows, np.int64) for axis in space.hidden}
    if named := [name for name in positions if columns.get(name) is not None]:
        raise OptionError(f"{named[0]!r} is hidden, so it has no column. Leave it out of state=.")
    if space.exits is not None and active is not None:
        positions |= zip(space.copies(space.exits.name), active.T.astype(np.int64), strict=True)
    read = [name for name in space.names if name not in (*derived, *positions)]
    series = {name: state_column(frame, model, name, columns) for name in read}
    positions |= {name: np.roll(panel.action[:, j].numpy(), 1) for name, j in derived.items()}
    findings, unseen = [], {}
    if integrates or following:
        positions |= {name: np.zeros(panel.n_rows, np.int64) for name in derived}
        unseen = {name: _rows_with(panel, model, name, positions) for name in derived}
    elif derived:
        has_lag = follows(panel)
        findings.append(_lag_only(panel, has_lag))
        positions = {name: values[has_lag] for name, values in positions.items()}
        panel, order = only_rows(panel, has_lag), order[has_lag]

    exact, between = {}, False
    lags = {
        n
        for v in model.declaration.states
        if isinstance(v, LaggedAction)
        for n in copies(model, v.name)
    }
    for name, column in series.items():
        axis, column = space.axis(name), column.iloc[order]
        there = _rows_with(panel, model, name, positions)
        if there.any() and name not in following and not (integrates and name in lags):
            _require_some_value(column, name)
        if integrates or name in following:
            unseen[name] = there & blank(column)
            there = there & ~unseen[name]
        if axis.labels:
            positions[name] = read_cells(column, partial(codes, labels=axis.labels), there)
            continue
        values = read_cells(column, numbers, there, float(axis.values[0]))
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
    for name in exact.keys() & unseen.keys() if between else ():
        _require_exact(series[name].iloc[order], name, unseen[name])
    panel = replace(
        panel,
        columns={**panel.columns, **{f"variable {n}": str(c.name) for n, c in series.items()}},
        # Data that lie on the grid give the same likelihood from counts, which is far quicker.
        exact=exact if between else {},
    )
    cells = Cells.of(panel, space, positions)
    for name, rows in unseen.items():
        cells.unseen[:, cells.variable(name)] = rows
    panel, faults = completed(panel, model, cells)
    return panel, (*findings, *([] if any(finding.fatal for finding in findings) else faults))


def given_columns(
    frame: pd.DataFrame, model: Model, columns: Mapping[str, Hashable]
) -> dict[str, pd.Series]:
    """Find the columns of those variables that have one."""
    names = (axis.name for axis in model.space.axes if not axis.hidden)
    return {
        name: state_column(frame, model, name, columns)
        for name in names
        if has_column(frame, name, columns)
    }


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
    """Return each variable's values or labels, by row. Those that are unseen are empty."""
    table: dict[str, Any] = {}
    for axis in (axis for axis in model.space.axes if not axis.hidden):
        position = model.space.position(axis.name, panel.state).numpy()
        exact = axis.name in panel.exact
        table[axis.name] = panel.exact[axis.name].numpy() if exact else axis.shown(position)
        table[axis.name] = only_where(shows(panel, model, [axis.name]), table[axis.name])
    return table


def only_where(shown: Mask, values: np.ndarray) -> np.ndarray:
    """Empty the cells of a column that are not to be shown."""
    empty: Any = None if values.dtype == object else np.nan
    return values if shown.all() else np.where(shown, values, empty)


def copies(model: Model, key: str) -> list[str]:
    """Return the variables that a name stands for, which in a game are one for each player."""
    space = model.space
    known = list(dict.fromkeys([*space.per_player, *space.names]))
    find_name(key, known, "state variable", OptionError)
    return space.copies(key)


def _rows_with(panel: Observations, model: Model, name: str, positions: Mapping[str, Ints]) -> Mask:
    """Mark the rows in which the variable's player is active, if it is one's who can leave."""
    space = model.space
    if space.exits is None or (owner := space.owner(name)) is None:
        return np.ones(panel.n_rows, bool)
    return positions[space.name_for(space.exits.name, owner[1])] > 0


def _require_some_value(column: pd.Series, name: str) -> None:
    if blank(column).all():
        raise PanelError(
            f"column {column.name!r} is missing in every row, but needs a value. If only the agent "
            f"sees {name!r}, declare it with hidden=True. Otherwise check the column's name."
        )


def _require_exact(column: pd.Series, name: str, unseen: Mask) -> None:
    remedy = (
        f"Only values on a grid can be summed over, so put {name!r} on one, without "
        "interpolate=True. Otherwise fill them in, or drop those rows."
    )
    reject(column, unseen, "but needs a value", remedy)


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


def _lag_only(panel: Observations, has_lag: Mask) -> Finding:
    if not has_lag.any():
        raise PanelError(
            "no row comes one period after another, so the lagged action cannot be derived. "
            'Give the lag\'s column, or missing="integrate" to sum over the missing periods. If '
            "no period is missing, number the periods in "
            f"{panel.column('time')!r} 1, 2, 3, …"
        )
    after_gaps = int((~has_lag).sum()) - panel.n_units
    lost = panel.n_units - len(np.unique(panel.unit.numpy()[has_lag]))
    rest = (
        f": {panel.n_units:,} at a unit's start and {after_gaps:,} after a gap. Such a row serves "
        "only as the next row's lag"
        + (f", which leaves {lost:,} unit(s) with no row" if lost else "")
        + '. To use its choice too, give the lag\'s column in state=, or missing="integrate".'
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
    strays = np.unique(values[off])
    # Any whole number may be a survey's code if it stands well apart from the grid.
    is_apart = (abs(strays - grid.mean()) > 2 * np.ptp(grid)) & (strays % 1 == 0)
    on_codes = LEAVE_EMPTY if len(strays) <= 3 and is_apart.all() else advice_on_codes(strays)
    # Anonymous firms' readers take no empty cells.
    on_codes *= not model.firms
    if snapped:
        rest = f", and was moved to the nearest of the values {points}.{on_codes}"
        return row_finding(panel, "snapped", off, fault, rest)
    rest = f", but {name!r} has the values {points}. {_to_the_grid(model, name, values[off])}"
    return row_finding(panel, "off_the_grid", off, fault, rest + on_codes, fatal=True)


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
