"""From the argument `start` to a population."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddc_torch.counterfactuals.behaviour import Behaviour
from ddc_torch.counterfactuals.population import START, InLongRun, InStates, Population
from ddc_torch.counterfactuals.posterior import InPanel
from ddc_torch.data.checks import require_like
from ddc_torch.data.first_states import first_places, given_states
from ddc_torch.data.panel import Panel
from ddc_torch.errors import DDCWarning, ModelError, OptionError, warn
from ddc_torch.estimation.estimated import Estimate
from ddc_torch.likelihood import Sample, check_first_states
from ddc_torch.likelihood.first_state import STATIONARY, USUAL
from ddc_torch.likelihood.hidden.chain import hidden_variables, require_start, start_law
from ddc_torch.models import Model
from ddc_torch.parts.variables import name_of
from ddc_torch.process.recurrence import recurrent_states


@dataclass(frozen=True)
class Start:
    """Checked, and free of θ."""

    at: Callable[[Sequence[Behaviour], Tensor, Tensor], Population]
    """Of the baseline's types, their shares and their logits."""
    words: str


def start_of(start: Any, model: Model, result: Estimate | None) -> Start:
    """By default the long run. Where there is none, the result's panel or `reachable_from`."""
    if isinstance(start, Panel):
        return Start(panel_start(start, model, result), "the panel's first states")
    if start is not None:
        if not isinstance(start, Mapping | int | np.integer) or isinstance(start, bool):
            raise OptionError(f"start is a {type(start).__name__}. {START}")
        state = given_states(model, start, 1, "start")
        named, words = None, model.space.describe(int(state), numbered=False)
        if isinstance(start, Mapping):
            named, words = {*start}, ", ".join(f"{name} = {v}" for name, v in start.items())
        return Start(_in_states(model, state, named), words)
    try:
        recurrent = recurrent_states(model.uniform_policy(), START)
    except ModelError as error:
        if result is not None:
            found = start_of(result.panel, model, result)
        elif (given := model.declaration.reachable_from) is not None:
            places = first_places(model)
            grids = np.meshgrid(*places.values(), indexing="ij")
            states = model.space.encode(
                dict(zip(places, map(torch.from_numpy, grids), strict=True))
            )
            at = _in_states(model, states.flatten().to(model.origin.device), {*given})
            found = Start(at, "the states of reachable_from")
        else:
            raise
        warn(str(error).replace(START, f"The paths begin in {found.words}. {START}"), DDCWarning)
        return found
    return Start(partial(InLongRun, recurrent), "the baseline's long run")


def panel_start(panel: Panel, model: Model, result: Estimate | None) -> Callable[..., InPanel]:
    """The first state is treated as in the estimation, or else as in `model(panel)`."""
    sample = Sample(model, panel)
    require_like(panel, model, panel if result is None else result.panel)
    option = model.first_state(USUAL) if result is None else result.initial_state
    stationary = option in STATIONARY and model.is_mixture
    if stationary:
        check_first_states(model.space.over_hidden(model.recurrent_states()), panel)
    require_start(model, stationary)
    return partial(InPanel, sample, stationary)


def _in_states(model: Model, states: Tensor, named: set[str] | None) -> Callable[..., Population]:
    drawn = [v for v in hidden_variables(model) if named is not None and name_of(v) not in named]
    for variable in drawn:
        if start_law(variable) is None:
            raise OptionError(
                f"The hidden {name_of(variable)!r} has no long run of its own. Give it first=, or "
                "name it in start."
            )
    return partial(InStates, states, drawn)
