"""Units that leave a panel when they reach a state that is never left, such as death.

The model keeps such a unit for ever, and the data do not. Without the row of death, an estimated
transition sees no deaths. With or without it, the model's paths count the dead, and the data's
do not.
"""

from collections.abc import Iterator
from itertools import filterfalse

import numpy as np
from torch import Tensor

from ddc_torch.data.reading.columns import Mask
from ddc_torch.data.validation.impossible_moves import next_places
from ddc_torch.data.validation.rows import by_period
from ddc_torch.likelihood import Observations
from ddc_torch.likelihood.observed.cells import shows
from ddc_torch.likelihood.observed.consecutive import draws_of, follows, positions_of, profiles_of
from ddc_torch.models import Model
from ddc_torch.parts.states import Controlled, Endogenous, Exogenous, Variable
from ddc_torch.parts.states.axis import Axis
from ddc_torch.parts.states.entries import entries_of
from ddc_torch.parts.states.estimated_transitions import Estimated
from ddc_torch.parts.states.properties import is_hidden, is_own, laws_of, name_of, operators_of

_SEVERAL = 5
"""So many departures, or expected arrivals, are not left to chance."""


def survivors_only(panel: Observations, model: Model) -> str | None:
    """Return a warning for fitted paths, if the panel drops units that the model still counts."""
    leaves, could_stay = departures(panel := by_period(panel), model)
    for variable, axis, position in absorbing_values(model):
        at_value = positions_of(panel, model, [axis]) == position
        at_value &= (seen := shows(panel, model, [axis.name]))
        if at_value.any():
            gone, others = (leaves[could_stay & side] for side in (at_value, seen & ~at_value))
            usual_rate = others.sum() / max(len(others), 1)
            lost = gone.sum() >= _SEVERAL and gone.mean() > 0.25 + usual_rate
        elif isinstance(variable, Endogenous):
            destinations = next_places(
                panel, model, axis, np.flatnonzero(leaves & _is_whole(panel))
            )
            lost = (destinations == position).sum() >= _SEVERAL
        else:
            lost = missed_arrivals(panel, model, variable, axis, position, model.theta) >= _SEVERAL
        if lost:
            value = axis.shown(np.array([position])).tolist()[0]
            return (
                f"Units leave the panel at {axis.name}={value!r}. The predicted paths go on "
                "counting them and the observed paths are the survivors', so the two differ even "
                "if the model is right. Keep their rows until the panel ends, or use "
                "result.plot_fit(), which compares the choices row by row."
            )
    return None


def departures(panel: Observations, model: Model) -> tuple[Mask, Mask]:
    """Mark the rows after which a unit leaves early, and those after which it could have stayed."""
    could_stay = (panel.time < panel.time.max()).numpy()
    if model.firms is None:
        could_stay &= ~model.declaration.moves().all_leave[profiles_of(panel, model)]
        # An action that is unseen may have been the last.
        could_stay &= ~panel.unseen_actions.any(1) | (not model.declaration.terminal)
    if model.space.period is not None:
        period = positions_of(panel, model, model.space.axes[:1])
        seen = shows(panel, model, [model.space.period])
        could_stay &= seen & (period < period.max(initial=0, where=seen))
    return could_stay & np.append(np.diff(panel.unit.numpy()) != 0, True), could_stay


def _is_whole(panel: Observations) -> Mask:
    """Mark the rows that lack no cell."""
    return np.asarray(~panel.unseen_states & ~panel.unseen_actions.any(1))


def absorbing_values(
    model: Model, estimated_only: bool = False
) -> Iterator[tuple[Variable, Axis, int]]:
    """Yield the values that a chain never leaves, and those at which no choice is left."""
    for variable in filterfalse(is_hidden, model.declaration.states):
        if model.firms is not None and is_own(variable):
            continue
        if estimated_only and (isinstance(variable, Endogenous) or not laws_of(variable)):
            continue
        if isinstance(variable, Exogenous | Controlled) and len(variable.axes) == 1:
            axis = model.space.axis(model.space.name_for(name_of(variable), 0))
            final = np.ones(axis.size, bool)
            for operator in operators_of(variable):
                rows = np.arange(operator.shape[0])
                stays = entries_of(operator, rows, rows % axis.size) > 1 - 1e-12
                final &= stays.reshape(-1, axis.size).all(0)
        elif isinstance(variable, Endogenous) and model.allowed is not None:
            axis = model.space.axis(model.space.name_for(variable.name, 0))
            has_choice = (model.allowed[0].sum(0) > 1).any(1).expand(model.space.shape[0]).cpu()
            levels = model.space.along(axis.name, has_choice.device).flatten()
            places = model.space.position(axis.name, levels).numpy()
            final = np.isin(np.arange(axis.size), places)
            final[places[has_choice.numpy()]] = False
        else:
            continue
        if not final.all():
            yield from ((variable, axis, int(position)) for position in np.flatnonzero(final))


def missed_arrivals(
    panel: Observations, model: Model, variable: Variable, axis: Axis, position: int, theta: Tensor
) -> float:
    """Return the expected transitions to a value, or 0 if the panel has that value somewhere."""
    if ((positions_of(panel, model, [axis]) == position) & shows(panel, model, [axis.name])).any():
        return 0.0
    from_whole = follows(panel) & np.roll(_is_whole(panel), 1)
    moves = draws_of(panel, model, variable, np.flatnonzero(from_whole))
    arrivals = 0.0
    for move in moves:
        if isinstance(operator := move.operator, Estimated):
            entries = operator.law(operator.law.inputs(theta.detach(), model.names))
            operator = operator.holding(entries.mean(0))
        arrivals += float(entries_of(operator, move.old, np.full_like(move.old, position)).sum())
    return arrivals
