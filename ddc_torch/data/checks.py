"""A panel checked against a model."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch

from ddc_torch.data.columns import Ints, Mask
from ddc_torch.data.findings import Finding, Report
from ddc_torch.data.possible_moves import possible
from ddc_torch.likelihood import Observations
from ddc_torch.likelihood.mismatches import range_faults, require_match, unavailable_choices
from ddc_torch.models import Model, require_model
from ddc_torch.parts.states import Axis, Controlled, Endogenous, LaggedAction, Trait


def check(panel: Observations, model: Model, known: Sequence[Finding]) -> Report:
    """Every finding, with the `known` ones from when the panel was read."""
    require_model(model)
    require_match(model, panel)
    findings = [*known, *_gaps(panel), *out_of_range(panel, model)]
    if not any(found.fatal for found in findings):
        for search in (_choices, _lags, impossible_moves, _extrapolated):
            findings += search(panel, model)
    return Report(f"{panel!r} against {type(model).__name__}", tuple(findings))


def require_lags(panel: Observations, model: Model) -> None:
    """Refuse a lagged action that differs from the action in the period before."""
    space = model.space
    # A panel that was built with its model has been checked.
    for variable in model.declaration.states if panel.grid is None else ():
        if not isinstance(variable, LaggedAction):
            continue
        # The players' lags are neighbouring digits of the state, so one comparison covers them all.
        digits = panel.state.numpy()[1:] // space.stride(
            space.name_for(variable.name, model.n_players - 1)
        )
        count = model.n_actions**model.n_players
        wrong = digits - digits // count * count != _profiles(panel, model)[:-1]
        if (wrong & follows(panel)[1:]).any():
            Report("", tuple(_lags(panel, model))).enforce()


def follows(panel: Observations) -> Mask:
    """Which rows come one period after the row above, in the same unit."""
    unit, time = panel.unit.numpy(), panel.time.numpy()
    return np.append(False, (unit[1:] == unit[:-1]) & (time[1:] - time[:-1] == 1))


def finding(
    panel: Observations, kind: str, bad: Mask, what: str, rest: str, fatal: bool = False
) -> Finding:
    """A finding that reads "<what> in <the first row and the count><rest>"."""
    row, place = panel.locate(torch.from_numpy(bad))
    return Finding(kind, int(bad.sum()), panel.place(row), f"{what} in {place}{rest}", fatal)


def out_of_range(panel: Observations, model: Model) -> Iterator[Finding]:
    """States and actions that the model does not have."""
    for bad, what, rest in range_faults(model, panel):
        yield finding(panel, "out of range", bad.numpy(), what, rest, fatal=True)


def _gaps(panel: Observations) -> Iterator[Finding]:
    bad = ~follows(panel)
    bad[panel.first_rows.numpy()] = False
    if bad.any():
        row = int(bad.argmax())
        what = f"{panel.column('time')!r} jumps by {int(panel.time[row] - panel.time[row - 1])}"
        rest = (
            ". The choices on both sides of a gap are used, which is sound if the gap has nothing "
            "to do with them. If no period is missing, number the periods 1, 2, 3, …"
        )
        yield finding(panel, "gap", bad, what, rest)


def _choices(panel: Observations, model: Model) -> Iterator[Finding]:
    for bad, what, rest in unavailable_choices(model, panel):
        yield finding(panel, "unavailable action", bad.numpy(), what, rest, fatal=True)
    level, z = np.divmod(panel.state.numpy(), model.space.shape[1])
    for player, chosen in enumerate(panel.action.numpy().T):
        column = f"column {panel.column(f'action {player}')!r}"
        allowed = np.broadcast_to(True, (model.n_actions, panel.n_rows))
        if model.allowed is not None:
            table = model.allowed[player].expand(-1, *model.space.shape).cpu().numpy()
            allowed = table[:, level, z]
        for action in np.flatnonzero(np.bincount(chosen, minlength=model.n_actions) == 0):
            if allowed[action].any():
                what = f"{column} never has action {model.actions[action]!r}, which is available"
                rest = (
                    ". Parameters that belong to that action alone have no finite estimate. Check "
                    "the coding, or drop the action."
                )
                yield finding(panel, "never chosen", allowed[action].copy(), what, rest)


def _lags(panel: Observations, model: Model) -> Iterator[Finding]:
    for variable in model.declaration.states:
        if not isinstance(variable, LaggedAction):
            continue
        for player, chosen in enumerate(panel.action.numpy().T):
            name = model.space.name_for(variable.name, player)
            lag, before = _position(panel, model, [model.space.axis(name)]), np.roll(chosen, 1)
            bad = follows(panel) & (lag != before)
            if bad.any():
                row = int(bad.argmax())
                what = f"{_source(panel, name)} is {model.actions[lag[row]]!r}"
                rest = (
                    f", but column {panel.column(f'action {player}')!r} is "
                    f"{model.actions[before[row]]!r} in the period before. Correct the data, or "
                    "let Panel.from_frame derive the lag, with model= and "
                    f"state={{{variable.name!r}: None}}."
                )
                yield finding(panel, "contradicting lag", bad, what, rest, fatal=True)


def impossible_moves(panel: Observations, model: Model) -> Iterator[Finding]:
    """Moves of probability zero. They are fatal where the model leaves nothing to chance."""
    rows, space = np.flatnonzero(follows(panel)), model.space
    for variable in model.declaration.states:
        if isinstance(variable, LaggedAction):
            continue
        if isinstance(variable, Endogenous):
            table = variable.after(model.actions)
            for player, chosen in enumerate(panel.action.numpy().T):
                axes = [space.axis(space.name_for(variable.name, player))]
                place = _position(panel, model, axes)
                moved, shock = table[chosen[rows - 1], place[rows - 1]], variable.shock
                fine = (
                    moved == place[rows] if shock is None else possible(shock, moved, place[rows])
                )
                yield from _impossible(panel, model, axes, rows[~fine], shock is None, True)
        elif not any(axis.name in panel.exact for axis in variable.axes):
            place = _position(panel, model, variable.axes)
            old, new = place[rows - 1], place[rows]
            if isinstance(variable, Controlled):
                fine, profiles = np.ones(len(rows), bool), _profiles(panel, model)[rows - 1]
                for profile, operator in enumerate(variable.operators):
                    taken = profiles == profile
                    fine[taken] = possible(operator, old[taken], new[taken])
            else:
                fine = possible(variable.operator, old, new)
            certain, acted = isinstance(variable, Trait), isinstance(variable, Controlled)
            yield from _impossible(panel, model, variable.axes, rows[~fine], certain, acted)


def _impossible(
    panel: Observations, model: Model, axes: list[Axis], rows: Ints, certain: bool, acted: bool
) -> Iterator[Finding]:
    if not len(rows):
        return
    bad = np.zeros(panel.n_rows, bool)
    bad[rows] = True

    def shown(row: int) -> str:
        places = [(axis, int(model.space.position(axis.name, panel.state[row]))) for axis in axes]
        return ", ".join(repr(a.labels[k]) if a.labels else f"{a.values[k]:g}" for a, k in places)

    names = " with ".join(_source(panel, axis.name) for axis in axes)
    what = f"{names} moves from {shown(rows[0] - 1)} to {shown(rows[0])}"
    if acted:
        what += f" after {', '.join(repr(model.actions[a]) for a in panel.action[rows[0] - 1])}"
    rest = (
        ", which the model says is impossible. Check that the state is recorded before the "
        "period's choice, or declare a transition that allows the move."
    )
    yield finding(panel, "impossible transition", bad, what, rest, certain)


def _extrapolated(panel: Observations, model: Model) -> Iterator[Finding]:
    for name, observed in panel.exact.items():
        grid, values = model.space.axis(name).values.numpy(), observed.numpy()
        if len(grid) > 1:
            bad = (values < 2 * grid[0] - grid[1]) | (values > 2 * grid[-1] - grid[-2])
            if bad.any():
                what = f"{_source(panel, name)} is {values[bad.argmax()]:g}"
                rest = (
                    f", more than a step beyond the grid from {grid[0]:g} to {grid[-1]:g}, so the "
                    "continuation value is extrapolated. Check the units, or widen the grid."
                )
                yield finding(panel, "beyond the grid", bad, what, rest)


def _position(panel: Observations, model: Model, axes: list[Axis]) -> Ints:
    """The joint position of neighbouring axes."""
    size = int(np.prod([axis.size for axis in axes]))
    return np.asarray(panel.state.numpy() // model.space.stride(axes[-1].name) % size)


def _profiles(panel: Observations, model: Model) -> Ints:
    return np.asarray(panel.action.numpy() @ model.n_actions ** np.arange(model.n_players)[::-1])


def _source(panel: Observations, name: str) -> str:
    column = panel.columns.get(f"variable {name}")
    if column is None and name != "state":
        return f"the state's {name!r}"
    return f"column {column or panel.column('state')!r}"
