"""The actions that an exit, a stay, an entry and staying out stand for."""

import numpy as np
import torch

from ddc_torch.data.firms.table import firm_space
from ddc_torch.data.reading.columns import Ints, Mask
from ddc_torch.likelihood.observed.mismatches import ever_allowed_at
from ddc_torch.models import Model

NONE, SEVERAL = -1, -2
"""In place of an action's number, where no single action fits."""


def goes_on(model: Model) -> Mask:
    """Mark the actions after which a firm is next period's incumbent."""
    return model.declaration.moves().goes_on


def available(model: Model, states: Ints) -> Mask:
    """Mark the actions that can be taken, (actions, *states). A negative state has none."""
    table = ever_allowed_at(model, torch.from_numpy(states.clip(0).ravel()), {})
    everywhere = np.broadcast_to(states >= 0, (model.n_actions, *states.shape))
    return everywhere if table is None else everywhere & table[0].numpy().reshape(everywhere.shape)


def available_to(model: Model, entrants: bool) -> Mask:
    """Mark the actions that potential entrants, or else incumbents, can take in some state."""
    space = firm_space(model)
    if (table := model.allowed_on_cpu()) is None:
        return np.ones(model.n_actions, bool)
    by_level = table[0].any(-1).expand(-1, space.shape[0]).numpy()
    return np.asarray(by_level[:, (space.role == space.entrant_role) == entrants].any(1))


def sole(candidates: Mask) -> Ints:
    """Return the one marked action along the first dimension, or else NONE or SEVERAL."""
    count = candidates.sum(0)
    return np.where(count == 1, candidates.argmax(0), np.where(count == 0, NONE, SEVERAL))


def ending_and_going(model: Model, states: Ints) -> tuple[Ints, Ints]:
    """Return the sole terminal action and the sole other action in each of these states."""
    can, going = available(model, states), goes_on(model).reshape(-1, *[1] * states.ndim)
    return sole(can & ~going), sole(can & going)
