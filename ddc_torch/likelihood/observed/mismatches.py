"""The checks that refuse observations to which a model can give no likelihood."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import chain
from typing import TypeVar

import torch
from torch import Tensor

from ddc_torch.errors import PanelError
from ddc_torch.likelihood.observed.observations import LikelihoodModel, Observations
from ddc_torch.likelihood.observed.reported import possible_reports

Rows = TypeVar("Rows", bound=Observations)
Faults = Iterator[tuple[Tensor, str, str]]
"""The rows at fault, and the message before and after their place."""


def require_fitting(model: LikelihoodModel, panel: Observations) -> None:
    """Raise at the first mismatch between the panel and the model."""
    if not isinstance(panel, Observations):
        raise PanelError(
            f"expected a Panel, not {type(panel).__name__}. Build one with Panel.from_frame."
        )
    require_match(model, panel)
    if model.is_game and panel.exact.keys() - model.space.points.keys():
        raise PanelError("a game's states must lie on the grid. Declare them without interpolate.")
    for bad, fault, rest in chain(range_faults(model, panel), unavailable_choices(model, panel)):
        raise PanelError(f"{fault} in {panel.locate(bad)[1]}{rest}")


def renumbered(panel: Rows, model: LikelihoodModel) -> Rows:
    """Return the panel with its states numbered for this model, if only the points differ.

    A richer basis has more points, and a panel's real values hold for any.
    """
    space = model.space
    if not (space.points and isinstance(panel, Observations) and panel.grid):
        return panel
    discrete, _, n_points = panel.grid.partition("/")
    if panel.grid == space.signature or not space.signature.startswith(f"{discrete}/"):
        return panel
    return replace(panel, state=panel.state // int(n_points) * space.n_points, grid=space.signature)


def require_players(model: LikelihoodModel, count: int) -> None:
    """Refuse another number of action columns than the model has players."""
    if count != model.n_players:
        raise PanelError(
            f"the panel has {count} action column(s), but the model has {model.n_players} "
            "player(s). Give one action column for each player."
        )


def require_match(model: LikelihoodModel, panel: Observations) -> None:
    """Refuse a panel that was made for other players or another grid."""
    has_firms = model.declaration.firms is not None
    reader = "from_counts or Panel.from_firms" if has_firms else "from_frame"
    if has_firms != (panel.firm is not None):
        which = ("the model", "the panel") if has_firms else ("the panel", "the model")
        raise PanelError(
            f"{which[0]} is one of anonymous firms, but {which[1]} is not. Read the data with "
            f"Panel.{reader}(..., model=model)."
        )
    require_players(model, panel.action.shape[1])
    if panel.grid not in (None, model.space.signature):
        raise PanelError(
            "the panel's states were numbered on another grid than this model's. Build it again "
            f"with Panel.{reader}(..., model=model)."
        )
    if (
        panel.unseen is not None
        and panel.unseen.shape[1] != len(model.space.axes) + model.n_players
    ):
        raise PanelError(
            f"unseen has {panel.unseen.shape[1]} column(s), but needs one for each of the model's "
            'variables and players. Use Panel.from_frame(..., model=model, missing="integrate").'
        )
    for name in (name for name in model.space.points if name not in panel.exact):
        raise PanelError(
            f"the panel lacks the values of the continuous {name!r}, for which a state's number "
            "cannot stand. Read them from their columns, with Panel.from_frame(..., model=model)."
        )
    if model.space.points and panel.grid is None:
        raise PanelError(
            "the panel's states are plain numbers, but with continuous variables those change with "
            "the basis. Read the variables by name, with Panel.from_frame(..., model=model)."
        )


def range_faults(model: LikelihoodModel, panel: Observations) -> Faults:
    """Yield the rows with a state or an action that the model lacks."""
    columns = [("state", panel.state, model.space.size, "states", "Enlarge the grid, or cap")]
    columns += [
        (f"action {player}", values, len(model.actions), "actions", "Add the action, or recode")
        for player, values in enumerate(panel.action.T)
    ]
    for role, values, count, plural, remedy in columns:
        lowest, highest = values.aminmax()
        if int(lowest) < 0 or int(highest) >= count:
            bad = (values < 0) | (values >= count)
            fault = f"column {panel.column(role)!r} is {int(values[bad][0])}"
            yield bad, fault, f", but the model has {plural} 0 to {count - 1}. {remedy} the column."
    if model.space.hidden and bool((bad := model.space.seen(panel.state) != panel.state).any()):
        rest = ", but the panel cannot know that. Read each seen variable from its own column."
        name = model.space.hidden[0].name
        yield bad, f"column {panel.column('state')!r} holds the hidden {name!r}", rest


def ever_allowed(model: LikelihoodModel, panel: Observations) -> Tensor | None:
    """Mark the actions that some hidden value makes available, (players, actions, rows)."""
    return ever_allowed_at(model, panel.state, panel.exact)


def ever_allowed_at(
    model: LikelihoodModel, states: Tensor, exact: Mapping[str, Tensor]
) -> Tensor | None:
    """Do the same for states that are numbered as a panel's are."""
    if model.allowed is None:
        return None
    variants = model.space.hidden_variants(states) if model.space.hidden else [states]
    tables = [model.allowed_at(variant, exact) for variant in variants]
    restricted = [table for table in tables if table is not None]
    return functools.reduce(torch.logical_or, restricted) if restricted else None


def unavailable_choices(model: LikelihoodModel, panel: Observations) -> Faults:
    """Yield the rows whose action may not be taken in their state, or was not on offer.

    A report may be that of another action. An unseen action passes, as does any in an unseen state.
    """
    sources, seen = map(torch.from_numpy, (possible_reports(model).T, ~panel.unseen_actions))
    rest = ", but that action was not on offer there. Correct the choice, or the choice set."
    sets = () if panel.offered is None else panel.offered.chunk(model.n_players, 1)
    for player, offered in enumerate(sets):
        possible = (offered & sources[panel.action[:, player]]).any(1)
        if bool((bad := ~possible & seen[:, player]).any()):
            action = model.actions[int(panel.action[bad][0, player])]
            yield bad, f"column {panel.column(f'action {player}')!r} has action {action!r}", rest
    if (allowed := ever_allowed(model, panel)) is None:
        return
    for player, (table, chosen) in enumerate(zip(allowed, panel.action.T, strict=True)):
        if model.declaration.misreport is not None:
            table = (sources.to(table.device)[:, :, None] & table).any(1)
        bad = ~table.gather(0, chosen[None])[0]
        if panel.unseen is not None:
            bad &= seen[:, player] & torch.from_numpy(~panel.unseen_states)
        if bool(bad.any()):
            row, column = int(bad.nonzero()[0]), panel.column(f"action {player}")
            exact = {name: float(panel.exact[name][row]) for name in model.space.points}
            state = model.space.describe(int(panel.state[row]), exact=exact)
            rest = (
                f", but that action is unavailable in {state}"
                + " at the observed values" * bool(panel.exact)
                + ". Correct the data, or make the action available."
            )
            yield bad, f"column {column!r} has action {model.actions[int(chosen[row])]!r}", rest
