"""Transitions from one row to the next to which the model gives a probability of zero."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import filterfalse

import numpy as np

from ddc_torch.data.reading.columns import Ints, Mask
from ddc_torch.data.validation.continuous_values import contradictions
from ddc_torch.data.validation.exits import exit_findings
from ddc_torch.data.validation.firm_moves import rows_before, wrong_own_moves
from ddc_torch.data.validation.rows import row_finding, source_of
from ddc_torch.likelihood import Observations
from ddc_torch.likelihood.observed.cells import shows
from ddc_torch.likelihood.observed.consecutive import (
    Draws,
    active_players,
    draws_of,
    follows,
    positions_of,
    profiles_of,
)
from ddc_torch.likelihood.observed.reported import certain_actions
from ddc_torch.models import Model
from ddc_torch.parts.states import (
    Axis,
    Controlled,
    Endogenous,
    LaggedAction,
    Period,
    Rule,
    Trait,
    Variable,
)
from ddc_torch.parts.states.entries import entries_of
from ddc_torch.parts.states.properties import is_given, is_hidden, is_own
from ddc_torch.support.finding import ACCEPTED_JUMP, Finding

_LISTED = 10
_SAME = 1e-6
"""Values of a trait that differ by this share differ only in their rounding."""


def impossible_moves(
    panel: Observations, model: Model, jumps: Collection[str] = ()
) -> Iterator[Finding]:
    """Yield a finding for each variable that has some, unless it is named in `jumps`.

    The finding is fatal where the model leaves nothing to chance.
    """
    yield from _after_the_end(panel, model)
    if model.space.exits is not None:
        yield from exit_findings(panel, model, ~active_players(panel, model))
    for axes, bad, certain, acted in wrong_moves(panel, model):
        if axes[0].name not in jumps:
            yield _impossible(panel, model, axes, bad, certain, acted, int(bad.argmax()) - 1)
    lags = [v.name for v in model.declaration.states if isinstance(v, LaggedAction)]
    for axis, bad, certain in wrong_own_moves(panel, model):
        before = int(rows_before(panel)[bad.argmax()])
        if axis.name in lags:
            yield _contradicting_lag(panel, model, axis, bad, before)
        elif axis.name not in jumps:
            found = _impossible(panel, model, [axis], bad, certain, True, before)
            entered = model.space.position("entrant", panel.state).numpy()[rows_before(panel)[bad]]
            advice = (
                f" In {entered.sum():,} of these rows the firm has just entered, and so has moved "
                "from the state that ddc.Firms(at=…) gives. To let entrants arrive in other "
                "states, declare the variable with given=['entrant']."
            )
            yield replace(found, message=found.message + advice * bool(entered.any()))


def accepted_jumps(panel: Observations, model: Model, names: Collection[str]) -> Iterator[Finding]:
    """Yield a note on the impossible transitions of these variables, which the user allows."""
    wrong = [(axes[0].name, bad) for axes, bad, *_ in wrong_moves(panel, model)]
    lags = [v.name for v in model.declaration.states if isinstance(v, LaggedAction)]
    wrong += [(a.name, bad) for a, bad, _ in wrong_own_moves(panel, model) if a.name not in lags]
    wrong += [(name, bad) for name, bad, _ in contradictions(panel, model)]
    for name, bad in wrong:
        if name in names:
            message = (
                f"{source_of(panel, name)} jumps in {int(bad.sum()):,} row(s): "
                f"{_rows(panel, bad)}. Their choices are used at the recorded states, and the "
                "agent does not expect such jumps."
            )
            data = {"count": int(bad.sum()), "first": panel.place(int(bad.argmax()))}
            yield Finding(ACCEPTED_JUMP, None, message, data | {"variable": name})


def wrong_moves(panel: Observations, model: Model) -> Iterator[tuple[list[Axis], Mask, bool, bool]]:
    """Yield variables, their bad rows, and whether the transition is certain and by action."""
    consecutive = np.flatnonzero(follows(panel))
    later = np.flatnonzero(np.append(False, np.diff(panel.unit.numpy()) == 0))
    for variable in filterfalse(is_hidden, model.declaration.states):
        if model.firms is not None and is_own(variable):
            continue
        rows = later if isinstance(variable, Period | Trait) else consecutive
        for axes, allowed, certain in _possible(panel, model, variable, rows):
            if owner := model.space.owner(axes[0].name):
                allowed = allowed | ~active_players(panel, model)[rows, owner[1]]
            if panel.unseen is not None or model.declaration.misreport is not None:
                allowed = allowed | ~_is_seen(panel, model, variable, axes, rows)
            if not allowed.all():
                bad = np.zeros(panel.n_rows, bool)
                bad[rows[~allowed]] = True
                yield axes, bad, certain, isinstance(variable, Endogenous | Controlled)


def _is_seen(
    panel: Observations, model: Model, variable: Variable, axes: list[Axis], rows: Ints
) -> Mask:
    """Mark which of the moves into these rows are seen, with all that they depend on."""
    space, names, owner = model.space, [a.name for a in axes], model.space.owner(axes[0].name)
    players = (
        [*range(model.n_players)] if owner is None or isinstance(variable, Rule) else [owner[1]]
    )
    may_leave = owner is not None and space.exits is not None
    if may_leave and space.exits is not None:
        names += [space.name_for(space.exits.name, player) for player in players]
    given = [space.name_for(name, j) for name in getattr(variable, "given", ()) for j in players]
    before = shows(panel, model, space.names if isinstance(variable, Rule) else names + given)
    if may_leave or isinstance(variable, Endogenous | Controlled):
        known = certain_actions(panel, model) | ~active_players(panel, model)
        before = before & known[:, players].all(1)
    return np.asarray(before[rows - 1] & shows(panel, model, names)[rows])


def _possible(
    panel: Observations, model: Model, variable: Variable, rows: Ints
) -> Iterator[tuple[list[Axis], Mask, bool]]:
    if isinstance(variable, Period):
        place = positions_of(panel, model, variable.axes)
        old, new = place[rows - 1], place[rows]
        yield variable.axes, np.where(follows(panel)[rows], new == old + 1, new > old), True
    elif isinstance(variable, Endogenous) and variable.shock is None:
        for player in range(0 if isinstance(variable, LaggedAction) else model.n_players):
            axes = [model.space.axis(model.space.name_for(variable.name, player))]
            place, chosen = positions_of(panel, model, axes), panel.action[:, player].numpy()
            if isinstance(variable, Rule):
                copies = _with_hidden_values(panel, model, model.has_moved_hidden)
                moved = np.stack([next_places(copy, model, axes[0], rows - 1) for copy in copies])
            else:
                moved = variable.after(model.actions)[chosen[rows - 1], place[rows - 1]][None]
            yield axes, (moved == place[rows]).any(0), True
    elif isinstance(variable, Trait) and variable.axes[0].continuous:
        values = panel.exact[variable.axes[0].name].numpy()
        same = np.isclose(values[rows], values[rows - 1], _SAME, 0)
        yield variable.axes, same, not same[follows(panel)[rows]].all()
    elif isinstance(variable, Endogenous) or not any(a.name in panel.exact for a in variable.axes):
        copies = _with_hidden_values(panel, model, is_given(variable, model.space.hidden))
        by_player: dict[str, list[Draws]] = {}
        for draws in (draws for copy in copies for draws in draws_of(copy, model, variable, rows)):
            by_player.setdefault(draws.axes[0].name, []).append(draws)
        for parts in by_player.values():
            allowed = np.ones(panel.n_rows, bool)
            allowed[rows] = False
            for draws in parts:
                allowed[draws.rows] |= entries_of(draws.operator, draws.old, draws.new) > 0
            certain = isinstance(variable, Trait) and not allowed[follows(panel)].all()
            yield parts[0].axes, allowed[rows], certain


def _with_hidden_values(panel: Observations, model: Model, matter: bool) -> list[Observations]:
    """Return the panel once for each hidden value if those `matter`, and else as it is."""
    if not matter:
        return [panel]
    return [replace(panel, state=states) for states in model.space.hidden_variants(panel.state)]


def next_places(panel: Observations, model: Model, axis: Axis, rows: Ints) -> Ints:
    """Return the position to which the action takes an endogenous variable from these rows."""
    space = model.space
    level, z = np.divmod(panel.state.numpy()[rows], space.shape[1])
    if not len(rows):
        return level
    seen, level = np.unique(level, return_inverse=True)
    visited = space.listing(space.codes()[seen])
    post = model.declaration.moves().post(visited, np.zeros((1, 1, 1), bool))
    codes = post[profiles_of(panel, model)[rows], level % post.shape[1], z % post.shape[2]]
    return np.asarray(codes // space.level_stride(axis.name) % axis.size)


def _after_the_end(panel: Observations, model: Model) -> Iterator[Finding]:
    if not model.dynamics.units_end:
        return
    unit, space = panel.unit.numpy(), model.space
    stops = ~model.declaration.moves().goes_on[profiles_of(panel, model)]
    stops &= certain_actions(panel, model).all(1)
    last = np.zeros_like(stops)
    if space.period is not None:
        last = positions_of(panel, model, space.axes[:1]) == space.axes[0].size - 1
        last &= shows(panel, model, [space.period])
    if (bad := np.append(False, (stops | last)[:-1] & (unit[1:] == unit[:-1]))).any():
        row = int(bad.argmax()) - 1
        action = model.actions[int(panel.action[row, 0])]
        cause = f"the terminal action {action!r}" if stops[row] else "the last period"
        rest = ". The process has ended by then: drop such rows, or give them to a new unit."
        yield row_finding(panel, "after_the_end", bad, f"a unit goes on after {cause}", rest, True)


def _impossible(
    panel: Observations,
    model: Model,
    axes: list[Axis],
    bad: Mask,
    certain: bool,
    acted: bool,
    before: int,
) -> Finding:
    """Describe the first of the bad rows, whose move began in the row `before`."""

    def shown(row: int) -> str:
        if axes[0].continuous:
            return f"{panel.exact[axes[0].name][row]:.7g}"
        places = [(axis, int(model.space.position(axis.name, panel.state[row]))) for axis in axes]
        return ", ".join(repr(a.labels[k]) if a.labels else f"{a.values[k]:g}" for a, k in places)

    names, row = " with ".join(source_of(panel, axis.name) for axis in axes), int(bad.argmax())
    fault = f"{names} moves from {shown(before)} to {shown(row)}"
    if acted:
        fault += f" after {', '.join(repr(model.actions[a]) for a in panel.action[before])}"
    rest = (
        ", which the model says is impossible. Check that the state is recorded before the "
        "period's choice, or declare a transition that allows the move."
    )
    if bad.sum() > 1:
        rest += f" They are {_rows(panel, bad)}."
    if certain:
        reader = "the panel's reader" if model.firms else "Panel.from_frame model= and"
        rest += f" To use them as they are, give {reader} jumps=[{axes[0].name!r}]."
    return row_finding(panel, "impossible_transition", bad, fault, rest, certain)


def _contradicting_lag(
    panel: Observations, model: Model, axis: Axis, bad: Mask, before: int
) -> Finding:
    lag = int(model.space.position(axis.name, panel.state[int(bad.argmax())]))
    rest = (
        f", but the firm chose {model.actions[int(panel.action[before, 0])]!r} in the period "
        "before. Correct the data, or let Panel.from_firms derive the lag, with "
        f"state={{{axis.name!r}: None}}."
    )
    fault = f"{source_of(panel, axis.name)} is {model.actions[lag]!r}"
    return row_finding(panel, "contradicting_lag", bad, fault, rest, fatal=True)


def _rows(panel: Observations, bad: Mask) -> str:
    listed = [panel.place(row) for row in np.flatnonzero(bad)[:_LISTED]]
    return ", ".join(listed) + f" and {bad.sum() - _LISTED:,} more" * bool(bad.sum() > _LISTED)
