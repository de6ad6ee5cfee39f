"""How the players who have left a game are read from a frame, and written to one."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from ddc_torch.data.empty_cells import INTEGRATE
from ddc_torch.data.reading.columns import Ints, Mask, blank, find_column, flags, fold, listing
from ddc_torch.data.reading.missing_codes import read_cells
from ddc_torch.data.state_columns import only_where
from ddc_torch.data.validation.checks import Report
from ddc_torch.data.validation.exits import exit_findings, known_active, left_earlier
from ddc_torch.data.validation.rows import Rows
from ddc_torch.errors import PanelError
from ddc_torch.likelihood import Observations
from ddc_torch.likelihood.observed.cells import Cells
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
    among the `choices`. The panel is returned with the stand-in as the action of the gone. A player
    of whom the data do not say counts as active, and the panel marks that as unseen.
    """
    exits = model.space.exits
    assert exits is not None
    names, integrates = model.space.copies(exits.name), panel.missing == INTEGRATE
    empty = np.column_stack([blank(column)[order] for column in choices])
    stated, gone, has_column = np.zeros((3, *empty.shape), bool)
    others = {*map(fold, frame.columns)} - {fold(column.name) for column in choices}
    for player, name in enumerate(names):
        if (source := columns.get(name, name if fold(name) in others else None)) is not None:
            column, has_column[:, player] = find_column(frame, source).iloc[order], True
            stated[:, player] = ~blank(column) if integrates else True
            remedy = f"Give 0 where the player is gone, or derive it with state={{{name!r}: None}}."
            read = partial(flags, remedy=remedy)
            gone[:, player] = read_cells(column, read, stated[:, player], 1) == 0
    # Without `integrates`, an empty action has been read as the stand-in.
    gone |= ~stated & left_earlier(panel, model, gone if integrates else gone | empty & ~stated)
    unknown = ~stated & ~gone & empty
    if integrates:
        unknown &= ~known_active(panel, model, ~gone & (stated | ~empty))
        if (empty & ~gone & ~unknown).any():
            _require_column(panel, model, unknown & ~has_column)
    gone |= unknown & ~has_column
    Report("", tuple(exit_findings(panel, model, gone))).enforce()
    cells = Cells.of(panel, model.space)
    cells.unseen[:, [*map(cells.variable, names)]] = unknown & has_column
    cells.unseen[:, cells.action(0) :] &= ~gone
    action = panel.action.masked_fill(torch.from_numpy(gone), exits.stand_in)
    return replace(panel, action=action, unseen=torch.from_numpy(cells.unseen)), ~gone


def _require_column(panel: Observations, model: Model, ambiguous: Mask) -> None:
    """Refuse empty actions that may mean either, in data in which some are merely missing."""
    assert model.space.exits is not None
    for player in np.flatnonzero(ambiguous.any(0)).tolist():
        raise PanelError(
            f"column {panel.column(f'action {player}')!r} is empty in "
            f"{panel.place_among(np.flatnonzero(ambiguous[:, player]))}, where player "
            f"{player + 1} may be gone, or its action missing as others are. Add the columns "
            f"{listing(model.space.copies(model.space.exits.name))}, with 1 where the player is in "
            "the game and 0 where it is gone."
        )


def without_the_gone(
    panel: Observations, model: Model, states: Mapping[str, Any], actions: np.ndarray
) -> tuple[dict[str, Any], np.ndarray]:
    """Empty the gone players' cells in the variables' columns and in `actions`, (players, rows)."""
    space, active, columns = model.space, active_players(panel, model).T, dict(states)
    for stem in () if space.exits is None else space.exits.resting:
        for name, there in zip(space.copies(stem), active, strict=True):
            if name in states:
                columns[name] = only_where(there, states[name])
    return columns, np.where(active, actions, np.array(None))
