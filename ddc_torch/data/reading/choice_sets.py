"""Which actions were on offer in each row."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from ddc_torch.data.reading.columns import Mask, find_column, integers, reject
from ddc_torch.errors import OptionError
from ddc_torch.models import Model
from ddc_torch.parts.argument_checks import find_name


def offered(frame: pd.DataFrame, choice_set: Mapping[str, Hashable], model: Model) -> Mask:
    """(rows, actions). An action that has no column is always on offer."""
    if not isinstance(choice_set, Mapping):
        raise OptionError(f"choice_set is {choice_set!r}. Give {{action: its column}}.")
    if model.n_players > 1:
        raise OptionError(
            "A game has no choice_set, as rivals would respond to it. Make what limits the choice "
            "a state variable, and use `available`."
        )
    table = np.ones((len(frame), model.n_actions), bool)
    for action, name in choice_set.items():
        flag = integers(series := find_column(frame, name))
        remedy = f"Mark with 1 or true the rows in which {action!r} was on offer."
        reject(series, (flag != 0) & (flag != 1), "but must be 0 or 1", remedy)
        table[:, find_name(action, model.actions, "action", OptionError)] = flag
    return table
