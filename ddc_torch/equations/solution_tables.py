"""A solution as a frame, and the states at which a user asks for it."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_torch.errors import DataWarning, ModelError, OptionError, warn
from ddc_torch.likelihood.shares import unused_name
from ddc_torch.models import Model
from ddc_torch.parts.argument_checks import as_float64, find_name
from ddc_torch.parts.firms.space import FirmSpace
from ddc_torch.parts.states import Axis


def solution_frame(
    model: Model, states: Tensor, exact: Mapping[str, Tensor], ccp: Tensor, values: Tensor
) -> pd.DataFrame:
    """Tabulate `ccp` and `values` at these states, some of whose variables have `exact` values."""
    sizes = {"type": model.n_types, "player": model.n_players}
    places = np.indices((*sizes.values(), 1)).repeat(len(states), -1).reshape(3, -1)
    pairs = zip(sizes.items(), places, strict=False)
    keys = [
        (unused_name(n, model.space.names), place + 1) for (n, size), place in pairs if size > 1
    ]
    for axis in model.space.axes:
        labels = axis.shown(model.space.position(axis.name, states).numpy())
        labels = exact[axis.name].numpy() if axis.name in exact else labels
        keys.append((axis.name, np.tile(labels, model.n_types * model.n_players)))
    names, arrays = zip(*keys or [("state", places[2])], strict=True)
    index = pd.MultiIndex.from_arrays(arrays, names=names)
    table = torch.cat([ccp, values[..., None]], -1).flatten(0, -2).cpu().numpy()
    index = index if len(names) > 1 else index.get_level_values(0)  # type: ignore[assignment]
    return pd.DataFrame(table, index, [*model.actions, unused_name("value", model.actions)])


def asked_states(model: Model, values: Any) -> tuple[Tensor, dict[str, Tensor]]:
    """Return the numbers of the states that `solution.at` is given, and their real values.

    A frame may have further columns. A per-player variable's value holds for every player.
    """
    space = model.space
    known = list(dict.fromkeys([*space.per_player, *space.names]))
    if isinstance(values, pd.DataFrame):
        values = {name: values[name].to_numpy() for name in known if name in values}
    if not isinstance(values, Mapping):
        raise OptionError(f"values is {values!r:.40}. Give {{variable: a value or a list}}.")
    for name in values:
        find_name(name, known, "state variable", OptionError)
    values = values if space.exits is None else {space.exits.name: 1, **values}
    named = {space.name_for(n, j): values[n] for n in values for j in range(model.n_players)}
    named |= {name: values[name] for name in space.names if name in values}
    named = named if model.firms is None else _of_a_firm(cast(FirmSpace, space), named)
    if lacking := [name for name in space.names if name not in named]:
        raise OptionError(f"values lacks {lacking}. Give each of {list(space.names)}.")
    misshapen = "Give each variable one value, or a list of the same length as the others'."
    try:
        read = [_read(axis, named[axis.name]) for axis in space.axes]
        columns = torch.broadcast_tensors(torch.zeros(1, device="cpu"), *read)
    except ModelError as error:
        raise OptionError(str(error)) from None
    except (TypeError, ValueError, RuntimeError):
        raise OptionError(misshapen) from None
    if columns[0].ndim != 1 or not len(columns[0]):
        raise OptionError(misshapen)
    places = dict(zip(space.names, columns[1:], strict=True))
    exact = {name: places[name].clone() for name in places if places[name].is_floating_point()}
    places |= {name: _nearest(space.axis(name), column) for name, column in exact.items()}
    if model.is_game and (between := [name for name in exact if name not in space.points]):
        raise OptionError(
            f"A game's states lie on the grid. Give {between[0]!r} its grid's values."
        )
    if bool(((states := space.encode(places).expand(columns[0].shape)) < 0).any()):
        cause = "cannot be reached from reachable_from"
        if model.firms is not None:
            cause = "has too many rivals, or an own state that such a firm cannot have"
        raise OptionError(
            f"Row {int((states < 0).nonzero()[0])} of values {cause}, so the model was not solved "
            "there. Leave it out."
        )
    return states, exact


def _of_a_firm(space: FirmSpace, named: dict[str, Any]) -> dict[str, Any]:
    """Fill in that the firm is an incumbent with no rivals, and an entrant's own state."""
    usual: dict[str, Any] = {"entrant": 0} | {axis.name: 0 for axis in space.rival_axes}
    if np.all(np.asarray(_plain(named.get("entrant", 0)), dtype=object) == 1):
        at = zip(space.own_axes, space.roles[-1], strict=True)
        usual |= {axis.name: axis.shown(np.array([place]))[0] for axis, place in at}
    return usual | named


def _read(axis: Axis, asked: Any) -> Tensor:
    """Return positions on the variable's grid, or else real values."""
    try:
        if not axis.continuous:
            return torch.from_numpy(axis.places(_plain(asked), "values"))
    except ModelError:
        if not axis.interpolate:
            raise
    return as_float64(asked, f"The values of {axis.name!r}")


def _plain(asked: Any) -> Any:
    """A frame's column of objects may hold numbers."""
    return asked.tolist() if isinstance(asked, np.ndarray | pd.Series) else asked


def _nearest(axis: Axis, values: Tensor) -> Tensor:
    """Return the positions of the nearest grid points, and warn of values far beyond them."""
    grid = axis.values
    if (
        len(grid) > 1
        and (far := (values < 2 * grid[0] - grid[1]) | (values > 2 * grid[-1] - grid[-2])).any()
    ):
        warn(
            f"{axis.name}={values[far][0]:g} is more than a step beyond the grid from {grid[0]:g} "
            f"to {grid[-1]:g}, so the continuation value is extrapolated. Widen the grid.",
            DataWarning,
        )
    return torch.searchsorted((grid[1:] + grid[:-1]) / 2, values)
