"""A panel's moves from one row to the next, as rows and columns of the variables' transitions."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ddc_torch.likelihood.observed.observations import LikelihoodModel, Observations
from ddc_torch.operators import Operator
from ddc_torch.parts.states import Controlled, Endogenous, Exogenous, Variable
from ddc_torch.parts.states.axis import Axis
from ddc_torch.parts.states.properties import is_own, name_of, operators_of
from ddc_torch.process.players import own_copy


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


def active_players(panel: Observations, model: LikelihoodModel) -> np.ndarray:
    """Mark the players who are still in the game in each row, (rows, players)."""
    if model.space.exits is None:
        return np.ones(panel.action.shape, bool)
    return model.space.active(panel.state).T.numpy()


def stayed(
    panel: Observations, model: LikelihoodModel, player: int, rows: np.ndarray
) -> np.ndarray:
    """Keep those of these rows before which the player did not leave the game."""
    if (exits := model.space.exits) is None:
        return rows
    return np.asarray(rows[~np.isin(panel.action[:, player].numpy()[rows - 1], exits.terminal)])


def draws_of(
    panel: Observations, model: LikelihoodModel, variable: Variable, rows: np.ndarray
) -> Iterator[Draws]:
    """Yield the random moves that a variable made on the way to these rows."""
    space = model.space
    if panel.firm is not None and is_own(variable):
        yield from _of_firms(panel, model, variable)
    elif isinstance(variable, Endogenous) and variable.shock is not None:
        for player in range(model.n_players):
            axes = [space.axis(space.name_for(variable.name, player))]
            place, chosen = positions_of(panel, model, axes), panel.action[:, player].numpy()
            own = stayed(panel, model, player, rows)
            moved = variable.after(model.actions)[chosen[own - 1], place[own - 1]]
            yield Draws(axes, variable.shock, own, moved, place[own])
    elif isinstance(variable, Exogenous | Controlled):
        if name_of(variable) not in space.per_player:
            yield from _of_chain(panel, model, variable, rows, profiles_of(panel, model))
            return
        for player in range(model.n_players):
            chain = own_copy(variable, space, player)
            own, chosen = stayed(panel, model, player, rows), panel.action[:, player].numpy()
            yield from _of_chain(panel, model, chain, own, chosen)


def _of_firms(panel: Observations, model: LikelihoodModel, variable: Variable) -> Iterator[Draws]:
    """Yield the moves of anonymous firms' own variable, wherever a firm is seen twice running."""
    assert panel.firm is not None
    firm, unit, time = (column.numpy() for column in (panel.firm, panel.unit, panel.time))
    order = np.lexsort((time, firm, unit))
    before, after = order[:-1], order[1:]
    same = (firm[before] == firm[after]) & (firm[after] >= 0) & (unit[before] == unit[after])
    before, after = (rows[same & (time[after] - time[before] == 1)] for rows in (before, after))
    axis, chosen = model.space.axis(name_of(variable)), panel.action.numpy()[before, 0]
    old, new = (model.space.position(axis.name, panel.state).numpy()[r] for r in (before, after))
    if isinstance(variable, Endogenous):
        if variable.shock is not None:
            yield Draws(
                [axis], variable.shock, after, variable.after(model.actions)[chosen, old], new
            )
        return
    assert isinstance(variable, Exogenous | Controlled)
    matrix = np.zeros_like(old)
    for given in map(model.space.axis, variable.given):
        matrix = matrix * given.size + model.space.position(given.name, panel.state).numpy()[before]
    for number, operator in enumerate(operators_of(variable)):
        taken = chosen * isinstance(variable, Controlled) == number
        yield Draws([axis], operator, after[taken], (matrix * axis.size + old)[taken], new[taken])


def _of_chain(
    panel: Observations,
    model: LikelihoodModel,
    chain: Exogenous | Controlled,
    rows: np.ndarray,
    chosen: np.ndarray,
) -> Iterator[Draws]:
    """`chosen` numbers what was done in each row, which selects a controlled chain's matrix."""
    place, matrix = positions_of(panel, model, chain.axes), np.zeros_like(rows)
    for axis in map(model.space.axis, chain.given):
        matrix = matrix * axis.size + positions_of(panel, model, [axis])[rows - 1]
    old = matrix * chain.axes[0].size + place[rows - 1]
    chosen = chosen[rows - 1] * isinstance(chain, Controlled)
    for number, operator in enumerate(operators_of(chain)):
        taken = chosen == number
        yield Draws(chain.axes, operator, rows[taken], old[taken], place[rows[taken]])
