"""Arguments that name the actions, as mappings and pandas' tables do, in the actions' order."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ddc_torch.errors import ModelError
from ddc_torch.parts.argument_checks import find_name
from ddc_torch.parts.parameters.free import Free


def in_order(declared: Any, name: str, actions: Sequence[str], is_matrix: bool) -> Any:
    """Return a shocks' argument without labels, as a list or a matrix if it had any."""
    if declared is Free:
        raise ModelError(f"The shocks' {name} is the class Free. Give it a start: ddc.Free(0.5).")
    if isinstance(declared, Free) and isinstance(declared.start, Mapping):
        declared = {key: Free(start) for key, start in declared.start.items()}
    if isinstance(declared, Free):
        return Free(in_order(declared.start, name, actions, is_matrix))
    if isinstance(declared, np.ndarray) and declared.dtype == object:
        return declared.tolist()
    if not actions:
        return declared
    if isinstance(declared, pd.DataFrame):
        rows, columns = declared.axes
        rows = columns if _is_counted(rows) and len(rows) == len(columns) else rows
        columns = rows if _is_counted(columns) and len(rows) == len(columns) else columns
        places = np.ix_(_places(rows, name, actions), _places(columns, name, actions))
        return declared.to_numpy()[places].tolist()
    if isinstance(declared, Mapping) and is_matrix:
        return _from_pairs(declared, name, actions)
    if isinstance(declared, Mapping | pd.Series):
        values = [value for _, value in declared.items()]
        return [values[k] for k in _places(declared.keys(), name, actions)]
    return declared


def _is_counted(labels: Any) -> bool:
    return isinstance(labels, pd.Index) and [*labels] == [*range(len(labels))]


def _places(labels: Any, name: str, actions: Sequence[str]) -> list[int]:
    """Return where each action is among the labels. Those that pandas counts off say nothing."""
    if _is_counted(labels) and not {*map(str, labels)} <= {*actions}:
        return [*labels]
    if sorted(given := [*map(str, labels)]) != sorted(actions):
        raise ModelError(
            f"The shocks' {name} is given for {given}, but the actions are {list(actions)}. Name "
            "each action once."
        )
    return [*map(given.index, actions)]


def _from_pairs(pairs: Mapping[Any, Any], name: str, actions: Sequence[str]) -> list[list[Any]]:
    matrix: list[list[Any]] = np.eye(len(actions)).tolist()
    for pair, value in pairs.items():
        if not isinstance(pair, tuple) or len({*pair}) != 2 or len(pair) != 2:
            raise ModelError(
                f"The shocks' {name} has the key {pair!r:.60}. Give pairs of two actions, as in "
                f"{{{tuple(actions[:2])}: 0.3}}, or a matrix."
            )
        a, b = (find_name(str(action), actions, "action") for action in pair)
        matrix[a][b], matrix[b][a] = value, pairs.get(pair[::-1], value)
    return matrix
