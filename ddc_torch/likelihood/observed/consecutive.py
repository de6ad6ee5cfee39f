"""A panel's moves from one row to the next, as rows and columns of the variables' transitions."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ddc_torch.likelihood.observed.observations import LikelihoodModel, Observations
from ddc_torch.operators import Operator
from ddc_torch.parts.states import Controlled, Endogenous, Exogenous, Variable
from ddc_torch.parts.states.axis import Axis
from ddc_torch.parts.states.properties import operators_of


class Draws(NamedTuple):
    """The random moves of some axes, as entries (`old`, `new`) of one transition matrix."""

    axes: list[Axis]
    operator: Operator
    rows: np.ndarray
    """The rows of the panel in which they arrived."""
    old: np.ndarray
    new: np.ndarray


def follows(panel: Observations) -> np.ndarray:
    """Mark the rows that come one period after the row above, in the same unit."""
    unit, time = panel.unit.numpy(), panel.time.numpy()
    return np.append(False, (unit[1:] == unit[:-1]) & (time[1:] - time[:-1] == 1))


def positions_of(panel: Observations, model: LikelihoodModel, axes: list[Axis]) -> np.ndarray:
    """Return each row's joint position on these neighbouring axes."""
    size, space = int(np.prod([axis.size for axis in axes])), model.space
    number, stride = panel.state.numpy(), space.stride(axes[-1].name)
    if space.levels is not None and axes[-1] in space.axes[: space.n_endogenous]:
        number, stride = space.codes()[number // space.shape[1]], stride // space.shape[1]
    return np.asarray(number // stride % size)


def profiles_of(panel: Observations, model: LikelihoodModel) -> np.ndarray:
    """Return the number of each row's action profile."""
    places = len(model.actions) ** np.arange(model.n_players)[::-1]
    return np.asarray(panel.action.numpy() @ places)


def draws_of(
    panel: Observations, model: LikelihoodModel, variable: Variable, rows: np.ndarray
) -> Iterator[Draws]:
    """Yield the random moves that a variable made on the way to these rows."""
    space = model.space
    if isinstance(variable, Endogenous) and variable.shock is not None:
        for player in range(model.n_players):
            axes = [space.axis(space.name_for(variable.name, player))]
            place, chosen = positions_of(panel, model, axes), panel.action[:, player].numpy()
            moved = variable.after(model.actions)[chosen[rows - 1], place[rows - 1]]
            yield Draws(axes, variable.shock, rows, moved, place[rows])
    elif isinstance(variable, Exogenous | Controlled):
        place, matrix = positions_of(panel, model, variable.axes), np.zeros_like(rows)
        for axis in map(space.axis, variable.given):
            matrix = matrix * axis.size + positions_of(panel, model, [axis])[rows - 1]
        old = matrix * variable.axes[0].size + place[rows - 1]
        profiles = profiles_of(panel, model)[rows - 1] * isinstance(variable, Controlled)
        for profile, operator in enumerate(operators_of(variable)):
            taken = profiles == profile
            yield Draws(variable.axes, operator, rows[taken], old[taken], place[rows[taken]])
