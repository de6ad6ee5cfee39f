"""The initial conditions that a user gives: from the argument `start` to numbers of states."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_torch.data.panel import Panel
from ddc_torch.data.simulation.markets import market_states
from ddc_torch.errors import ModelError, OptionError
from ddc_torch.likelihood.observed.mismatches import renumbered, require_match
from ddc_torch.likelihood.observed.reported import as_reported
from ddc_torch.models import Model
from ddc_torch.parts.argument_checks import as_float64
from ddc_torch.parts.endogenous_moves import first_positions
from ddc_torch.parts.states.grid import StateSpace


def given_states(model: Model, start: Any, n_units: int, label: str) -> Tensor:
    """Return each unit's first state, from numbers or values. `label` names the argument."""
    if isinstance(start, Mapping | pd.DataFrame):
        numbered = _numbered if model.firms is None else market_states
        start = numbered(model, dict(start), n_units, label)
    states = as_float64(start, label)
    valid = (states == states.round()) & (states >= 0) & (states < model.n_states)
    if states.shape not in ((), (n_units,)) or not bool(valid.all()):
        raise OptionError(
            f"{label} must be one state from 0 to {model.n_states - 1}{_or_each(n_units)}."
        )
    return states.long().expand(n_units).contiguous().to(model.origin.device)


def panel_start(model: Model, panel: Panel, n_units: int) -> dict[str, Any]:
    """Return the observed variables' values in each unit's first whole state."""
    if panel.n_units != n_units:
        raise OptionError(
            f"start is a panel of {panel.n_units:,} units, but n_units is {n_units:,}. Give "
            "n_units=panel.n_units, or take some units with panel.select."
        )
    require_match(model, panel := renumbered(panel, model))
    space, rows = model.space, torch.from_numpy(as_reported(panel, model).first_known_rows)
    if count := int((rows < 0).sum()):
        raise OptionError(
            f"start is a panel in which {count:,} unit(s) have no row with every state variable "
            "seen. Take the others with panel.select(panel.first_known_rows >= 0), or leave it out."
        )
    return {
        axis.name: panel.exact[axis.name][rows]
        if axis.continuous
        else axis.shown(space.position(axis.name, panel.state[rows]).numpy())
        for axis in space.unit_axes
        if not axis.hidden
    }


def first_places(model: Model) -> dict[str, np.ndarray]:
    """Return the grid positions of `reachable_from`.

    A period that it leaves out is the first, and the players are active.
    """
    space, starts = model.space, dict(model.declaration.reachable_from or {})
    if space.exits is not None:
        starts = {space.exits.name: 1} | starts
    if space.period is not None:
        starts.setdefault(space.period, space.axes[0].values[0])
    return first_positions(space, starts)


def _numbered(model: Model, values: Mapping[str, Any], n_units: int, label: str) -> Tensor:
    """Number the states with these values. A per-player variable's holds for every player."""
    space, players = model.space, range(model.n_players)
    starts = first_places(model).items() if model.dynamics.units_end else ()
    named = {
        name: space.axis(name).shown(positions)[0]
        for name, positions in starts
        if len(positions) == 1
    }
    for axis in space.hidden:
        named.setdefault(axis.name, axis.shown(np.zeros(1, int))[0])
    given = {space.name_for(name, j): value for name, value in values.items() for j in players}
    named |= given
    # Real values are read by `given_values`, and a state's number holds the first point.
    named |= dict.fromkeys(space.points, 0)
    if set(named) != set(space.names):
        seen = [name for name in space.names if not space.axis(name).hidden]
        raise OptionError(f"{label} names {list(values)}. Give each of {seen}.")
    misshapen = f"{label} must give each variable one value{_or_each(n_units)}."
    try:
        places = {n: torch.from_numpy(space.axis(n).places(v, label)) for n, v in named.items()}
    except ModelError as error:
        raise OptionError(str(error)) from None
    except (TypeError, ValueError):
        raise OptionError(misshapen) from None
    if any(positions.shape not in ((), (n_units,)) for positions in places.values()):
        raise OptionError(misshapen)
    states = space.encode(places)
    if space.lists_hidden and bool((states < 0).any()):
        states = _with_listed_values(space, places, given)
    if bool((states < 0).any()):
        raise OptionError(
            "A first state cannot be reached from reachable_from. Add its values there."
        )
    return states


def _with_listed_values(
    space: StateSpace, places: Mapping[str, Tensor], given: Collection[str]
) -> Tensor:
    """Number the states with any listed values of the hidden variables that are not `given`."""
    seen = torch.atleast_1d(space.encode_seen(places))
    variants = space.hidden_variants(seen.clamp_min(0))
    fits = (seen >= 0).expand_as(variants)
    for axis in (axis for axis in space.hidden if axis.name in given):
        fits = fits & (space.position(axis.name, variants) == places[axis.name])
    return variants.where(fits, -1).amax(0).squeeze(0)


def _or_each(n_units: int) -> str:
    return f", or {n_units} of them" * (n_units > 1)
