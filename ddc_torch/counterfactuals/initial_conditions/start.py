"""How the argument `start` of a counterfactual becomes the population of period 0."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddc_torch.counterfactuals.initial_conditions.between_points import InterpolatedPopulation
from ddc_torch.counterfactuals.initial_conditions.panel_population import PanelPopulation
from ddc_torch.counterfactuals.initial_conditions.population import (
    START,
    ErgodicPopulation,
    GivenPopulation,
    Population,
)
from ddc_torch.counterfactuals.primitives import Baseline
from ddc_torch.data.panel import Panel
from ddc_torch.data.simulation.first_states import first_places, given_states
from ddc_torch.data.validation.checks import require_like
from ddc_torch.errors import ModelError, OptionError
from ddc_torch.estimation.estimated import Estimate
from ddc_torch.likelihood import Sample
from ddc_torch.likelihood.latent.chain import hidden_variables, require_start, start_law
from ddc_torch.likelihood.terms.first_state import DEFAULT_INITIAL_STATE, STATIONARY
from ddc_torch.models import Model
from ddc_torch.parts.states.properties import name_of
from ddc_torch.process.ergodic.recurrence import recurrent_states


@dataclass(frozen=True)
class InitialConditions:
    """Where the units begin, once that is checked. It does not depend on θ."""

    at: Callable[[Baseline], Population]
    """Gives the population at the parameters of a baseline."""
    words: str
    off_grid: bool = False
    """Whether units begin between the points of an interpolated variable."""
    caveat: str | None = None
    """The warning for a start that the user did not choose, and may not expect."""


def start_of(start: Any, model: Model, result: Estimate | None) -> InitialConditions:
    """Read `start`. The default is the long run, unless that is lacking or absorbing."""
    if isinstance(start, Panel):
        at = panel_start(start, model, result)
        return InitialConditions(at, "the panel's first states", off_grid=bool(start.exact))
    if start is not None:
        if not isinstance(start, Mapping | int | np.integer) or isinstance(start, bool):
            raise OptionError(f"start is a {type(start).__name__}. {START}")
        state = given_states(model, start, 1, "start")
        named, words = None, model.space.describe(int(state), numbered=False)
        if isinstance(start, Mapping):
            named, words = {*start}, ", ".join(f"{name} = {v}" for name, v in start.items())
        return InitialConditions(_in_states(model, state, named), words)
    try:
        recurrent = recurrent_states(model.uniform_policy(), START)
    except ModelError as error:
        if (instead := _first_states(model, result)) is None:
            raise
        begin = f"The paths begin in {instead.words}. {START}"
        return replace(instead, caveat=str(error).replace(START, begin))
    long_run = InitialConditions(partial(ErgodicPopulation, recurrent), "the baseline's long run")
    if (absorbing := _absorbing(model, recurrent, result)) is None:
        return long_run
    instead = _first_states(model, result) or long_run
    return replace(instead, caveat=f"{absorbing} The paths begin in {instead.words}. {START}")


def _first_states(model: Model, result: Estimate | None) -> InitialConditions | None:
    """Begin as the result's panel does, or else in the model's `reachable_from`."""
    if result is not None:
        return start_of(result.panel, model, result)
    if (reachable_from := model.declaration.reachable_from) is None:
        return None
    places = first_places(model)
    grids = np.meshgrid(*places.values(), indexing="ij")
    states = model.space.encode(dict(zip(places, map(torch.from_numpy, grids), strict=True)))
    at = _in_states(model, states.flatten().to(model.origin.device), {*reachable_from})
    return InitialConditions(at, "the states of reachable_from")


def _absorbing(model: Model, recurrent: Tensor, result: Estimate | None) -> str | None:
    """Return a sentence if the long run has left behind what the model, or the panel, is about."""
    space, recurrent = model.space, recurrent.cpu()
    if bool(recurrent.all()):
        return None
    if (allowed := model.allowed_on_cpu()) is not None:
        options = allowed.sum(1).amax(0).expand(space.shape).flatten()
        if int(options[recurrent].max()) == 1:
            return "The long run is absorbing, and no choice is left in it."
    states = torch.arange(space.size, device="cpu")
    if result is not None:
        states = result.panel.state
    for axis in (axis for axis in space.axes if result is None or not axis.hidden):
        in_the_end = space.position(axis.name, recurrent.nonzero()[:, 0]).unique()
        at_first = space.position(axis.name, states)
        if len(in_the_end) == 1 and bool((at_first != in_the_end).any()):
            value = axis.shown(in_the_end.numpy())[0]
            return f"The long run is absorbing: every unit ends with {axis.name} = {value}."
    return None


def panel_start(
    panel: Panel, model: Model, result: Estimate | None
) -> Callable[..., PanelPopulation]:
    """Begin as a panel does. Its first state counts as in the estimation, or in `model(panel)`."""
    sample = Sample(model, panel)
    require_like(panel, model, panel if result is None else result.panel)
    option = model.first_state(DEFAULT_INITIAL_STATE) if result is None else result.initial_state
    stationary = option in STATIONARY and model.is_mixture
    if stationary:
        sample.first.require_recurrent(model.recurrent_states())
    require_start(model, stationary)
    return partial(InterpolatedPopulation if panel.exact else PanelPopulation, sample, stationary)


def _in_states(model: Model, states: Tensor, named: set[str] | None) -> Callable[..., Population]:
    drawn = [v for v in hidden_variables(model) if named is not None and name_of(v) not in named]
    for variable in drawn:
        if start_law(variable) is None:
            raise OptionError(
                f"The hidden {name_of(variable)!r} has no long run of its own. Give it first=, or "
                "name it in start."
            )
    return partial(GivenPopulation, states, drawn)
