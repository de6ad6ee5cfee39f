"""How the argument `start` of a counterfactual becomes the population of period 0."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddc_torch.counterfactuals.initial_conditions.first_cases import (
    first_states,
    from_known_states,
    open_axes,
)
from ddc_torch.counterfactuals.initial_conditions.own_values import OwnValues
from ddc_torch.counterfactuals.initial_conditions.panel_population import PanelPopulation
from ddc_torch.counterfactuals.initial_conditions.population import (
    START,
    ErgodicPopulation,
    GivenPopulation,
    Population,
    lasting_states,
)
from ddc_torch.counterfactuals.primitives import Baseline
from ddc_torch.data.panel import Panel
from ddc_torch.data.simulation.first_states import first_places, given_states
from ddc_torch.data.simulation.hidden_values import left_to_draw, named_by_reachable
from ddc_torch.data.validation.checks import require_like
from ddc_torch.errors import ModelError, OptionError
from ddc_torch.estimation.estimated import Estimate
from ddc_torch.likelihood import Sample
from ddc_torch.likelihood.latent.chain import require_start
from ddc_torch.likelihood.observed.mismatches import renumbered, require_fitting
from ddc_torch.likelihood.terms.first_state import DEFAULT_INITIAL_STATE, STATIONARY
from ddc_torch.models import Model
from ddc_torch.models.resolution import covering
from ddc_torch.parts.argument_checks import as_float64
from ddc_torch.parts.first_probabilities import FirstFactor, first_factor, positions_in
from ddc_torch.parts.states.axis import Axis


@dataclass(frozen=True)
class InitialConditions:
    """Where the units begin, once that is checked. It does not depend on θ."""

    at: Callable[[Baseline], Population]
    """Gives the population at the parameters of a baseline."""
    own_values: OwnValues | None
    """The units' first states, if these have real values that are off the grid."""
    words: str
    caveat: str | None = None
    """The warning for a start that the user did not choose, and may not expect."""


def start_of(start: Any, model: Model, result: Estimate | None) -> InitialConditions:
    """Read `start`. The default is the long run, unless that is lacking or absorbing."""
    if isinstance(start, Panel):
        return InitialConditions(*panel_start(start, model, result), "the panel's first states")
    if start is not None:
        return _given(start, model)
    try:
        recurrent = lasting_states(model, START)
    except ModelError as error:
        if (instead := _first_states(model, result)) is None:
            raise
        begin = f"The paths begin in {instead.words}. {START}"
        return replace(instead, caveat=str(error).replace(START, begin))
    long_run = InitialConditions(
        partial(ErgodicPopulation, recurrent), None, "the baseline's long run"
    )
    if (absorbing := _absorbing(model, recurrent, result)) is None:
        return long_run
    instead = _first_states(model, result) or long_run
    return replace(instead, caveat=f"{absorbing} The paths begin in {instead.words}. {START}")


def _given(start: Any, model: Model) -> InitialConditions:
    """Begin in one state, whose continuous and interpolated variables may have any real value."""
    if isinstance(start, int | np.integer) and not isinstance(start, bool) and model.cloud is None:
        state = given_states(model, start, 1, "start")
        state = model.space.market_state(state)
        return _in_states(model, state, None, {}, model.space.describe(int(state), numbered=False))
    if not isinstance(start, Mapping):
        raise OptionError(f"start is a {type(start).__name__}. {START}")
    if lacking := [name for name in model.space.points if name not in start]:
        raise OptionError(f"start lacks the continuous {lacking}. Give each a value, or a panel.")
    exact, nearest = {}, {}
    for axis in (axis for axis in model.space.axes if axis.interpolate and axis.name in start):
        value, grid = _real(start[axis.name], axis), axis.values
        nearest[axis.name] = grid[(grid - value).abs().argmin()]
        if axis.continuous or abs(float(nearest[axis.name] - value)) > 1e-9:
            exact[axis.name] = value
    state = given_states(model, {**start, **nearest}, 1, "start")
    words = ", ".join(f"{name} = {value}" for name, value in start.items())
    return _in_states(model, state, {*start}, exact, words)


def _real(given: Any, axis: Axis) -> Tensor:
    """Read a variable's first value, which may lie up to one step beyond a grid."""
    try:
        value = as_float64(given, f"In start, {axis.name!r}").flatten()
    except ModelError as error:
        raise OptionError(str(error)) from None
    if len(value) != 1:
        raise OptionError(f"start must give {axis.name!r} one value.")
    grid = axis.values
    if len(grid) > 1 and not 2 * grid[0] - grid[1] <= value <= 2 * grid[-1] - grid[-2]:
        raise OptionError(
            f"start gives {axis.name!r} the value {float(value):g}, but its grid runs from "
            f"{float(grid[0]):g} to {float(grid[-1]):g}. Widen the grid, or declare it Continuous."
        )
    return value


def _first_states(model: Model, result: Estimate | None) -> InitialConditions | None:
    """Begin as the result's panel does, or else in the model's `reachable_from`."""
    if result is not None:
        return start_of(result.panel, model, result)
    if model.declaration.reachable_from is None or model.cloud is not None:
        return None
    places, named = first_places(model), named_by_reachable(model)
    places |= {name: places[name][:1] for _, name in left_to_draw(model, named)}
    grids = np.meshgrid(*places.values(), indexing="ij")
    states = model.space.encode(dict(zip(places, map(torch.from_numpy, grids), strict=True)))
    states = states.flatten().to(model.origin.device)
    return _in_states(model, states, named, {}, "the states of reachable_from")


def _absorbing(model: Model, recurrent: Tensor, result: Estimate | None) -> str | None:
    """Return a sentence if the long run has left behind what the model, or the panel, is about."""
    space, recurrent = model.space, recurrent.cpu().repeat_interleave(model.space.n_points)
    if bool(recurrent.all()):
        return None
    if (allowed := model.allowed_on_cpu()) is not None:
        options = allowed.sum(1).amax(0).expand(space.shape).flatten()
        if int(options[recurrent].max()) == 1:
            return "The long run is absorbing, and no choice is left in it."
    states = torch.arange(space.size, device="cpu")
    if result is not None:
        states = renumbered(result.panel, model).state
    for axis in (axis for axis in space.unit_axes if result is None or not axis.hidden):
        in_the_end = space.position(axis.name, recurrent.nonzero()[:, 0]).unique()
        at_first = space.position(axis.name, states)
        if len(in_the_end) == 1 and bool((at_first != in_the_end).any()):
            value = axis.shown(in_the_end.numpy())[0]
            return f"The long run is absorbing: every unit ends with {axis.name} = {value}."
    return None


def panel_start(
    panel: Panel, model: Model, result: Estimate | None
) -> tuple[Callable[[Baseline], PanelPopulation], OwnValues | None]:
    """Begin as a panel does. Its first state counts as in the estimation, or in `model(panel)`."""
    option = model.first_state(DEFAULT_INITIAL_STATE) if result is None else result.initial_state
    if panel.unseen is not None or model.declaration.misreport is not None:
        require_fitting(model, panel := renumbered(panel, model))
        panel = from_known_states(panel, model, option)
    stationary = option in STATIONARY and (model.is_mixture or bool(open_axes(panel, model.space)))
    if (cloud := model.cloud) is not None and model.is_mixture:
        require_fitting(model, renumbered(panel, model))
        if result is None or not cloud.holds(cloud.stacked(panel.exact)):
            model = covering(model, panel.exact, stationary)
    # A known first state says nothing of a single type, so its long run is not read.
    option = "conditional" if option in STATIONARY and not stationary else option
    sample = Sample(model, panel, initial_state=option)
    panel = renumbered(panel, model)
    require_like(panel, model, panel if result is None else renumbered(result.panel, model))
    if stationary:
        sample.first.require_recurrent(model.recurrent_states())
    require_start(model, stationary)
    exact = {name: values[panel.first_rows] for name, values in panel.exact.items()}
    own = _own_values(model, first_states(panel, model.space)[0], exact)
    return partial(PanelPopulation, model, sample, stationary), own


def _own_values(model: Model, states: Tensor, exact: Mapping[str, Tensor]) -> OwnValues | None:
    """List the `states` with their `exact` values, which belong to their last dimension."""
    flat = {name: values.expand(states.shape).flatten() for name, values in exact.items()}
    return OwnValues(states.flatten().cpu() // model.space.n_points, flat) if exact else None


def _in_states(
    model: Model, states: Tensor, named: set[str] | None, exact: Mapping[str, Tensor], words: str
) -> InitialConditions:
    """Begin evenly in `states`. Hidden variables that are not `named` have their first laws."""
    space, drawn = model.space, [] if named is None else left_to_draw(model, named)
    count, factors = len(states), list[FirstFactor]()
    if drawn:
        index, whole = space.with_hidden_values(states)
        for name in {axis.name for axis in space.hidden} - {name for _, name in drawn}:
            kept = space.position(name, whole) == space.position(name, states.cpu())[index]
            index, whole = index[kept], whole[kept]
        positions, formulas = positions_in(space, whole), model.declaration.first_formulas
        values = {name: value.expand(len(whole)) for name, value in exact.items()}
        factors = [first_factor(*each, formulas, space, positions, values) for each in drawn]
        states = whole.to(states.device)
    at = partial(GivenPopulation, states, count, factors, bool(exact))
    return InitialConditions(at, _own_values(model, states, exact), words)
