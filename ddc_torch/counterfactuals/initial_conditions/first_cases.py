"""Where a panel's units begin, if the data do not show the whole state.

A variable is *open* if it is hidden, or missing in every row, as the lag of misreported choices is.
Each combination of the open variables' values is a *way* to complete a unit's first state.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ddc_torch.data.panel import Panel
from ddc_torch.data.validation.rows import only_rows
from ddc_torch.errors import PanelError, warn
from ddc_torch.likelihood import Observations
from ddc_torch.likelihood.lattice.labels import labels
from ddc_torch.likelihood.observed.reported import as_reported
from ddc_torch.likelihood.terms.first_state import STATIONARY
from ddc_torch.models import Model
from ddc_torch.parts.first_probabilities import positions_in
from ddc_torch.parts.states.axis import Axis
from ddc_torch.parts.states.grid import StateSpace
from ddc_torch.support.memory_limits import require_memory


def open_axes(panel: Observations, space: StateSpace) -> list[Axis]:
    """List the variables whose values the panel never shows."""
    if panel.unseen is None:
        return space.hidden
    lacking = panel.unseen.all(0).tolist()
    return [axis for axis, never in zip(space.axes, lacking, strict=False) if never or axis.hidden]


def from_known_states(panel: Panel, model: Model, initial_state: str) -> Panel:
    """Return the panel from each unit's first row that shows all but the open variables.

    Units without such a row are left out. So are those that begin earlier, unless the panel is in
    its long run, as they would enter the paths too late.
    """
    if (panel := as_reported(panel, model)).unseen is None:
        return panel
    lacking, unit = panel.unseen.numpy()[:, : len(model.space.axes)], panel.unit.numpy()
    known, first = np.asarray(~lacking[:, ~lacking.all(0)].any(1)), panel.first_rows.numpy()
    if initial_state not in STATIONARY and known[first].any():
        return panel if known[first].all() else _standing_for_all(panel, model, known[first])
    count = known.cumsum()
    kept = count > (count - known)[first][unit]
    if not kept.any():
        raise PanelError(
            "no row shows the whole state, so no unit has a first state for the paths to begin "
            "in. Give start={variable: value}, or leave it out for the long run."
        )
    if initial_state not in STATIONARY and not kept.all():
        warn(
            "No first row shows the whole state, so the paths begin in each unit's first row that "
            "does, and a change begins that much later. Give start={variable: value}."
        )
    return panel if kept.all() else only_rows(panel, kept)


def _standing_for_all(panel: Panel, model: Model, known: np.ndarray) -> Panel:
    """Keep the `known` units. Each of the others gives its weight to those that agree with it."""
    assert panel.unseen is not None
    states, n_axes = panel.state[panel.first_rows], len(model.space.axes)
    cells = np.stack([model.space.position(name, states).numpy() for name in model.space.names], 1)
    lacking = panel.unseen[panel.first_rows, :n_axes].numpy()
    mass = np.ones(panel.n_units) if panel.full_weight is None else panel.full_weight.numpy()
    factor = np.ones(panel.n_units)
    for pattern in np.unique(lacking[~known], axis=0):
        alike, gives = labels(*(cells * ~pattern).T), (lacking == pattern).all(1)
        given, held = (np.bincount(alike, mass * units)[alike] for units in (gives, known))
        factor[known] += given[known] / held[known]
    weight = torch.from_numpy(factor) * (1.0 if panel.weight is None else panel.weight)
    return only_rows(replace(panel, weight=weight), known[panel.unit.numpy()])


def first_states(panel: Observations, space: StateSpace) -> tuple[Tensor, Tensor]:
    """Return each unit's first state in each way, and whether it exists: both are (ways, units)."""
    seen, axes = panel.state[panel.first_rows], open_axes(panel, space)
    if not axes or (space.exits is None and axes == space.hidden and not space.lists_hidden):
        states = torch.stack([seen + step for step in space.hidden_steps])
        return states, torch.ones_like(states, dtype=torch.bool)
    sizes = [axis.size for axis in axes]
    job = f"Listing the first values of {[axis.name for axis in axes]}"
    require_memory(4.0 * len(seen) * math.prod(sizes), job, "Give start={variable: value}.")
    ways = torch.from_numpy(np.indices(sizes).reshape(len(axes), -1, 1))
    given = {axis.name: places for axis, places in zip(axes, ways, strict=True)}
    states = space.encode(positions_in(space, seen) | given).expand(ways.shape[1], len(seen))
    exists = states >= 0
    for name, places in given.items():
        # A gone player's variables have one value.
        exists &= space.position(name, states.clamp_min(0)) == places
    used = exists.any(1)
    return states.where(exists, seen)[used], exists[used]
