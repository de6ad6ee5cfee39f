"""How a panel's actions, choice sets, covariates and outcomes such as wages are read.

A row may record no action if its state leaves no choice, as a row of death does.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_torch.data.reading import columns
from ddc_torch.data.reading.columns import Floats, Ints, Mask, find_column, fold, listing, reject
from ddc_torch.data.reading.ids import Units
from ddc_torch.data.reading.missing_codes import SUM_OVER, read_cells, warn_of_missing_code
from ddc_torch.data.reading.sampling import column_name
from ddc_torch.data.reading.value_labels import labels_of
from ddc_torch.errors import OptionError, PanelError
from ddc_torch.likelihood import Observations
from ddc_torch.likelihood.observed.consecutive import active_players
from ddc_torch.likelihood.observed.mismatches import ever_allowed
from ddc_torch.likelihood.shares import dummies, sources
from ddc_torch.models import Model
from ddc_torch.parts.argument_checks import find_name

_MOST_VALUES = 60


def action_codes(column: pd.Series, model: Model, player: int, may_lack: bool) -> Ints:
    """Return the actions' numbers. An empty cell gets the action left where there is no choice.

    Unless the panel `may_lack` actions, call `require_no_choice` once the states are known.
    """
    read = partial(read_cells, column, partial(columns.codes, labels=model.actions))
    if (model.allowed is None and not may_lack) or not (empty := columns.blank(column)).any():
        return np.asarray(read())
    if model.space.exits is not None:
        return np.asarray(read(~empty, model.space.exits.stand_in))
    if may_lack or model.allowed is None:
        return np.asarray(read(~empty))
    allowed = model.allowed[player].flatten(1).cpu()
    sole = np.flatnonzero(allowed[:, allowed.sum(0) == 1].any(1).numpy())
    if len(sole) > 1:
        remedy = (
            "Where the state leaves only one action, write that one: without such a row, the move "
            "to its state would be lost. Fill in the others, or drop them. " + SUM_OVER
        )
        reject(column, empty, "but needs a value", remedy)
    return np.asarray(read() if not len(sole) or empty.all() else read(~empty, sole[0]))


def require_no_choice(
    panel: Observations, model: Model, choices: Sequence[pd.Series], rows: tuple[pd.Index, Ints]
) -> None:
    """Refuse an empty action where there was a choice. `rows` has the frame's ids and periods."""
    for player, column in enumerate(choices):
        if model.allowed is None or not (empty := columns.blank(column)).any():
            continue
        allowed = ever_allowed(model, panel)
        assert allowed is not None
        forced = (allowed[player].sum(0) == 1).cpu().numpy() & ~panel.unseen_states
        forced |= ~active_players(panel, model)[:, player]
        ids, periods = panel.unit_ids[panel.unit.numpy()[forced]], panel.time.numpy()[forced]
        without_choice = set(zip(ids, periods, strict=True))
        keys = zip(rows[0][empty], rows[1][empty], strict=True)
        unknown = np.zeros(len(column), bool)
        unknown[empty] = [key not in without_choice for key in keys]
        remedy = (
            "Fill them in, or drop those rows. Keep the empty cells of states that leave only one "
            f"action, which is filled in. {SUM_OVER}"
        )
        reject(column, unknown, "but needs a value where there is a choice", remedy)


def offered(
    frame: pd.DataFrame, choice_set: Mapping[str, Any], model: Model, active: Mask, unseen: Mask
) -> Mask:
    """Mark the actions on offer, (rows, players × actions). One with no column always is.

    A player's cells are read only where it is `active`, (rows, players). They may be empty where
    its action is `unseen`.
    """
    if not isinstance(choice_set, Mapping):
        raise OptionError(f"choice_set is {choice_set!r}. Give {{action: its column}}.")
    table = np.ones((len(frame), model.n_players, model.n_actions), bool)
    for action, source in choice_set.items():
        remedy = f"Mark with 1 or true the rows in which {action!r} was on offer."
        number = find_name(action, model.actions, "action", OptionError)
        several = isinstance(source, list) or (isinstance(source, tuple) and model.n_players > 1)
        if len(names := source if several else [source]) != model.n_players:
            raise OptionError(
                f"choice_set gives {len(names)} column(s) for {action!r}. Give {model.n_players}"
                + ", one for each player, with None for a player who always has it"
                * (model.n_players > 1)
                + "."
            )
        for player, name in enumerate(names):
            if name is not None or model.n_players == 1:
                column = find_column(frame, name)
                read = active[:, player] & ~(unseen[:, player] & columns.blank(column))
                table[read, player, number] = columns.flags(column[read], remedy)
    return table.reshape(len(frame), -1)


def offered_columns(actions: Sequence[str], n_players: int) -> dict[str, list[str]]:
    """Name each action's columns of a choice set, as `Panel.to_frame` writes them."""
    endings = [f"_{player + 1}" for player in range(n_players)] if n_players > 1 else [""]
    return {action: [f"offered_{action}{end}" for end in endings] for action in actions}


def unit_covariates(
    panel: Observations, frame: pd.DataFrame, order: Ints, asked: Any, model: Model | None
) -> dict[str, Tensor]:
    """Read the model's covariates and those `asked` for. `order` sorts the frame as the panel."""
    declared, traits = () if model is None else model.type_covariates, {}
    for name in covariate_names(frame, asked, declared):
        category = bool(dummies(str(name), declared))
        for key, read in covariate_columns(find_column(frame, name), str(name), category).items():
            values = torch.from_numpy(read[order])
            traits[key] = values[panel.first_rows]
            if bool((changes := values != traits[key][panel.unit]).any()):
                raise PanelError(
                    f"covariate {str(name)!r} changes within a unit in {panel.locate(changes)[1]}, "
                    "but a unit's type is permanent. Use a constant, such as its first value."
                )
    return traits


def covariate_names(frame: pd.DataFrame, asked: Any, declared: Sequence[str]) -> list[Hashable]:
    """Name the columns of the covariates that are `asked` for, or that a model has `declared`."""
    names = [column_name("covariate", name) for name in listed(asked)]
    names += [n for each in declared for n in ([each] if each in frame else sources((each,)))]
    return [*dict.fromkeys(names)]


def listed(names: Any) -> list[Any]:
    """Return one name, or several, as a list."""
    return list(names) if pd.api.types.is_list_like(names) else [names]


def covariate_columns(series: pd.Series, name: str, category: bool = False) -> dict[str, Floats]:
    """Read a covariate as one number, or as a dummy for each value, as in "region=south".

    Text, pandas' categories and Stata's labelled values give dummies. Two categories that stand for
    numbers, such as no and yes, are already a dummy.
    """
    if series.dtype.kind in "biuf" and not category:
        warn_of_missing_code(values := columns.numbers(series), f"column {series.name!r}")
        return {name: values}
    where, distinct = columns.distinct_values(series)
    spelled = [not math.isnan(columns.as_number(value)) for value in distinct]
    declared = isinstance(series.dtype, pd.CategoricalDtype)
    # Numbers with a few words among them are a column of numbers, with faults or labelled codes.
    mixed = any(spelled) and not all(spelled)
    # A file's value labels that are all numbers are those numbers, as after Stata's encode.
    encoded = all(spelled) and bool(labels_of(series))
    if not category and (mixed or encoded or not declared or len(series.cat.categories) < 3):
        try:
            warn_of_missing_code(values := columns.numbers(series), f"column {series.name!r}")
            return {name: values}
        except PanelError:
            if any(spelled) and not declared:
                raise
    if len(distinct) > _MOST_VALUES:
        raise PanelError(
            f"column {series.name!r} is a category with {len(distinct):,} values, such as "
            f"{listing(distinct, 3)}. Merge them into at most {_MOST_VALUES}, or make it a number."
        )
    order = (
        [v for v in series.cat.categories if v in distinct]
        if declared
        else sorted(distinct, key=str)
    )
    labels = {fold(value): str(value).strip() for value in reversed(order)}
    keys = np.array([fold(value) for value in distinct])[where]
    return {f"{name}={labels[key]}": 1.0 * (keys == key) for key in dict.fromkeys(map(fold, order))}


def outcome_columns(
    frame: pd.DataFrame, asked: Sequence[Hashable], declared: Sequence[str]
) -> dict[str, pd.Series]:
    """Find the columns of the outcomes that a model has `declared`, and then any others."""
    if isinstance(asked, Mapping):
        raise OptionError(
            "outcomes is a mapping. List the columns, each named as its outcome is in the model."
        )
    by_name = {}
    for name in declared:
        context = f"the model has the outcome {name!r}, but"
        with columns.explained(context, "The outcome's column must have that name."):
            by_name[name] = find_column(frame, name, remedy="")
    taken = set(map(fold, declared))
    others = [] if asked is None else listed(asked)
    return by_name | {str(n): find_column(frame, n) for n in others if fold(n) not in taken}


def outcome_values(series: pd.Series, units: Units, is_wage: bool = False) -> Floats:
    """Read each row's outcome, which is NaN where it was not observed."""
    remedy = "Write each outcome as a number, and leave it empty where it was not observed."
    values = units.numbers(series, remedy)
    if series.dtype in (np.float32, pd.Float32Dtype()):
        # As in a file, a stored 3.3 is 3.3 again, which matters to a ceiling of 3.3.
        values = values.astype(np.float32).astype(str).astype(np.float64)
    # A model's wages have a check of their own.
    if not is_wage:
        warn_of_missing_code(values[~np.isnan(values)], f"column {series.name!r}", "leave it empty")
    return values
