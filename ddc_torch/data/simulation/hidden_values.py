"""The first values of hidden variables, drawn from their `first` given the seen state."""

from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor

from ddc_torch.data.simulation.choices import draw_category
from ddc_torch.errors import ModelError, OptionError
from ddc_torch.models import Model
from ddc_torch.parts.first_probabilities import (
    UNLISTED,
    Columns,
    first_factor,
    has_start,
    hidden_copies,
    positions_in,
)
from ddc_torch.parts.states import Stock
from ddc_torch.parts.states.properties import Hidden, name_of


def named_by_reachable(model: Model) -> set[str]:
    """Return the variables that begin evenly in their values of `reachable_from`.

    A stock's `first` holds all the same, as those values only say which states are built.
    """
    begun = (v for v in model.declaration.states if isinstance(v, Stock) and v.first is not None)
    names = {name for v in begun for name in (v.name, *model.space.copies(v.name))}
    return {*(model.declaration.reachable_from or ())} - names


def left_to_draw(
    model: Model, named: Collection[str], from_long_run: bool = False
) -> list[tuple[Hidden, str]]:
    """List the hidden axes that are not `named`. After the long run, only a `first` counts."""
    left = [
        (variable, name)
        for variable, name in hidden_copies(model.declaration.states, model.space)
        if name not in named and name_of(variable) not in named
        if not (from_long_run and variable.first is None)
    ]
    for variable, name in left:
        if not has_start(variable):
            raise OptionError(
                f"The hidden {name!r} has no long run of its own. Give it first=, or name it in "
                "start."
            )
    return left


def with_drawn_values(
    model: Model,
    drawn: list[tuple[Hidden, str]],
    types: Tensor,
    state: Tensor,
    exact: Columns,
    rng: np.random.Generator,
) -> Tensor:
    """Redraw these hidden axes in the units' states, one after the other."""
    space, theta, types = model.space, model.theta.detach().cpu(), types.cpu()
    positions, formulas = positions_in(space, state), model.declaration.first_formulas
    for variable, name in drawn:
        factor = first_factor(variable, name, formulas, space, positions, exact)
        if fault := factor.fault(table := factor.table(theta, model.names)):
            raise ModelError(fault)
        positions[name] = draw_category(table.clamp_min(0)[types, factor.rows], rng)
    for unit in torch.nonzero((moved := space.encode(positions)) < 0)[:1, 0].tolist():
        values = ", ".join(f"{name}={int(positions[name][unit])}" for _, name in drawn)
        raise ModelError(
            f"first= drew {values}, which cannot be reached from reachable_from in "
            f"{space.describe(int(state[unit]), False, seen=True)}. {UNLISTED}"
        )
    return moved.to(state.device)
