"""What a panel says for certain where the choices may be misreported.

A lag, a stock without shocks or a rule follows from the true choices. A column for one has usually
been built from the reported choices, and then only its first value is information. A column that
contradicts the reports somewhere cannot have been, and is taken as true.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ddc_torch.likelihood.observed.cells import Cells, Rows
from ddc_torch.likelihood.observed.consecutive import follows
from ddc_torch.likelihood.observed.observations import LikelihoodModel, Observations
from ddc_torch.parts.first_probabilities import entries_table
from ddc_torch.parts.states import Endogenous, LaggedAction, Rule
from ddc_torch.parts.states.entries import entries_of
from ddc_torch.parts.states.properties import is_hidden


def possible_reports(model: LikelihoodModel) -> np.ndarray:
    """Mark the reports that each true action can have, (true actions, reported actions)."""
    size = len(model.actions)
    if (matrix := model.declaration.misreport) is None:
        return np.eye(size, dtype=bool)
    return entries_of(matrix, *np.indices((size, size)).reshape(2, -1)).reshape(size, size) > 0


def report_probabilities(model: LikelihoodModel, theta: Tensor) -> Tensor:
    """Return their probabilities for each row of θ, (types, true actions, reported actions)."""
    size = len(model.actions)
    if (matrix := model.declaration.misreport) is None:
        return torch.eye(size, dtype=theta.dtype, device=theta.device).expand(len(theta), -1, -1)
    law = entries_table(matrix)
    return (
        law(law.inputs(theta, model.names))
        .to(theta)
        .view(-1, size, size)
        .expand(len(theta), -1, -1)
    )


def certain_actions(panel: Observations, model: LikelihoodModel) -> np.ndarray:
    """Mark the actions that are seen and cannot be another one's report, (rows, players)."""
    if model.declaration.misreport is None:
        return ~panel.unseen_actions
    possible = possible_reports(model)
    is_true = possible.diagonal() & (possible.sum(0) == 1)
    return np.asarray(~panel.unseen_actions & is_true[panel.action.numpy()])


def following_variables(model: LikelihoodModel) -> dict[str, tuple[Endogenous, int]]:
    """Return each player's copies of the seen variables that follow from misreported choices."""
    moved = (each for each in model.declaration.states if isinstance(each, Endogenous))
    return {
        model.space.name_for(variable.name, player): (variable, player)
        for variable in (moved if model.declaration.misreport is not None else ())
        if variable.shock is None and not is_hidden(variable)
        for player in range(model.n_players)
    }


def is_taken_as_true(panel: Observations, name: str) -> bool:
    """Return whether the variable's column was found to contradict the reports."""
    return f"true {name}" in panel.columns


def report_notes(panel: Observations, model: LikelihoodModel) -> list[str]:
    """Say how each variable that follows from the choices is treated in a marked panel."""
    is_true = {
        v.name: is_taken_as_true(panel, n) for n, (v, _) in following_variables(model).items()
    }
    return [
        f"{name!r} contradicts the reported choices in some row, so it is taken as true in all"
        if taken
        else f"{name!r} follows from the true choices, and at most a unit's first value is used"
        for name, taken in is_true.items()
    ]


def as_reported(panel: Rows, model: LikelihoodModel) -> Rows:
    """Mark as unseen what the panel has only from the reports. A second call changes nothing."""
    if not following_variables(model):
        return panel
    cells = Cells.of(panel, model.space)
    marked = forget_reports(panel, model, cells)
    if marked is panel and np.array_equal(cells.unseen, Cells.of(panel, model.space).unseen):
        return panel
    return cells.placed(marked)[0]


def forget_reports(panel: Rows, model: LikelihoodModel, cells: Cells) -> Rows:
    """Do that to the `cells`, and return the panel with a record of how each column was taken.

    Through that record a part of the panel is treated as the whole was.
    """
    following, later = (
        following_variables(model),
        np.append(False, np.diff(panel.unit.numpy()) == 0),
    )
    contradicting = {
        variable.name
        for name, (variable, player) in following.items()
        if is_taken_as_true(panel, name) or _contradicts(panel, model, cells, variable, player)
    }
    roles = {}
    for name, (variable, player) in following.items():
        is_true = variable.name in contradicting
        role = f"true {name}" if is_true else f"reported {name}"
        roles[role] = panel.columns.get(f"variable {name}", name)
        if is_true:
            continue
        # Even the first value of a lag that was derived in reading is a report.
        was_read = {"state", f"variable {name}"} & {*panel.columns} or "unit" not in panel.columns
        rows = later | (isinstance(variable, LaggedAction) and not was_read)
        cells.unseen[rows & ~cells.is_gone(player), cells.variable(name)] = True
    if roles.keys() <= panel.columns.keys():
        return panel
    return replace(panel, columns={**panel.columns, **roles})


def _contradicts(
    panel: Observations, model: LikelihoodModel, cells: Cells, variable: Endogenous, player: int
) -> bool:
    """Return whether a player's variable ever moves otherwise than the reports imply."""
    name = model.space.name_for(variable.name, player)
    # What is left of a column that was dropped follows from the model, and is not the user's.
    if f"reported {name}" in panel.columns:
        return False
    rows = _comparable_rows(panel, model, cells, variable, player)
    implied = _implied(model, cells.values[rows - 1], variable, player)
    return bool((implied != cells.values[rows, cells.variable(name)]).any())


def contradictions(
    panel: Observations, model: LikelihoodModel, rates: np.ndarray, name: str
) -> tuple[np.ndarray, float]:
    """Mark the rows where a variable contradicts the reports, and say how many the `rates` give.

    That number takes the true actions to be as frequent as their reports.
    """
    (variable, player), cells = following_variables(model)[name], Cells.of(panel, model.space)
    rows = _comparable_rows(panel, model, cells, variable, player)
    before, action = cells.values[rows - 1], cells.action(player)
    implied, chances = _implied(model, before, variable, player), rates[before[:, action]]
    marks, expected = np.zeros(panel.n_rows, bool), 0.0
    marks[rows] = implied != cells.values[rows, cells.variable(name)]
    for other in range(len(model.actions)):
        before[:, action] = other
        expected += chances[_implied(model, before, variable, player) != implied, other].sum()
    return marks, expected


def _comparable_rows(
    panel: Observations, model: LikelihoodModel, cells: Cells, variable: Endogenous, player: int
) -> np.ndarray:
    """List the rows that show a player's variable, and whose row before shows what moves it."""
    column = cells.variable(model.space.name_for(variable.name, player))
    action = cells.action(player)
    reads = [action] if isinstance(variable, LaggedAction) else [action, column]
    informs = ~cells.unseen[:, slice(None) if isinstance(variable, Rule) else reads].any(1)
    moves = model.declaration.moves()
    informs &= ~np.isin(cells.values[:, action], moves.profiles[player, moves.leaves[player]])
    shown = ~cells.unseen[:, column] & cells.is_active(player)
    return np.flatnonzero(follows(panel) & np.roll(informs, 1) & shown)


def _implied(
    model: LikelihoodModel, before: np.ndarray, variable: Endogenous, player: int
) -> np.ndarray:
    """Return the positions that a player's variable takes after these rows of cells."""
    space, name = model.space, model.space.name_for(variable.name, player)
    if not len(before):
        return np.zeros(0, np.int64)
    if not isinstance(variable, Rule):
        action, value = before[:, len(space.axes) + player], before[:, space.names.index(name)]
        return np.asarray(variable.after(model.actions)[action, value])
    strides = np.array([*map(space.stride, space.names)])
    codes, z = np.divmod(before[:, : len(strides)] @ strides, space.shape[1])
    codes, level = np.unique(codes, return_inverse=True)
    post = model.declaration.moves().post(space.listing(codes), np.zeros((1, 1, 1), bool))
    shape = (len(model.actions),) * model.n_players
    profile = np.ravel_multi_index(tuple(before[:, len(strides) :].T), shape)
    moved = post[profile, level % post.shape[1], z % post.shape[2]]
    return np.asarray(moved // space.level_stride(name) % space.axis(name).size)
