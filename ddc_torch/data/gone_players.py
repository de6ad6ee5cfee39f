"""How the players who have left a game are read from a frame, and written to one."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from ddc_torch.data.reading.columns import Ints, Mask, blank, find_column, flags, fold
from ddc_torch.data.validation.checks import Report
from ddc_torch.data.validation.exits import exit_findings, left_earlier
from ddc_torch.data.validation.rows import Rows
from ddc_torch.likelihood import Observations
from ddc_torch.likelihood.observed.consecutive import active_players
from ddc_torch.models import Model


def read_exits(
    panel: Rows,
    frame: pd.DataFrame,
    order: Ints,
    model: Model,
    columns: Mapping[str, Hashable],
    choices: Sequence[pd.Series],
) -> tuple[Rows, Mask]:
    """Mark who is active, (rows, players), in a panel of `frame`'s rows in `order`.

    Without a column for that, a player is gone after a terminal action, and where it has no action
    among the `choices`. The panel is returned with the stand-in as the action of the gone.
    """
    exits = model.space.exits
    assert exits is not None
    names, gone = model.space.copies(exits.name), left_earlier(panel, model)
    others = {*map(fold, frame.columns)} - {fold(column.name) for column in choices}
    for player, name in enumerate(names):
        if (source := columns.get(name, name if fold(name) in others else None)) is None:
            gone[:, player] |= blank(choices[player])[order]
        else:
            remedy = f"Give 0 where the player is gone, or derive it with state={{{name!r}: None}}."
            gone[:, player] = ~flags(find_column(frame, source), remedy)[order]
    Report("", tuple(exit_findings(panel, model, gone))).enforce()
    action = panel.action.masked_fill(torch.from_numpy(gone), exits.stand_in)
    return replace(panel, action=action), ~gone


def without_the_gone(
    panel: Observations, model: Model, states: Mapping[str, Any], actions: np.ndarray
) -> tuple[dict[str, Any], np.ndarray]:
    """Empty the gone players' cells in the variables' columns and in `actions`, (players, rows)."""
    space, active, columns = model.space, active_players(panel, model).T, dict(states)
    for stem in () if space.exits is None else space.exits.resting:
        for name, there in zip(space.copies(stem), active, strict=True):
            if not there.all():
                empty: Any = None if states[name].dtype == object else np.nan
                columns[name] = np.where(there, states[name], empty)
    return columns, np.where(active, actions, np.array(None))
