"""An equation's level and slopes, read at the observations."""

import torch
from torch import Tensor

from ddc_torch.equations import Beliefs
from ddc_torch.equations.base import Equation
from ddc_torch.likelihood import Design, Sample, choice_values
from ddc_torch.models import Model
from ddc_torch.solvers.maps import column_groups

_MOST_READ = 2**24


def static_design(sample: Sample, beliefs: Beliefs, theta: Tensor) -> Design:
    """The flow utility alone, as if β were 0."""
    level = choice_values(sample, theta, beliefs.flow, theta.new_zeros(()))
    slope = _by_parameter(
        _flow_slopes(sample, beliefs, theta), beliefs.model.flow.loading, beliefs.model
    )
    return Design(theta, level, slope.expand(len(theta), -1, -1, -1))


def build_design(
    sample: Sample,
    equation: Equation,
    beliefs: Beliefs,
    theta: Tensor,
    y: Tensor,
    forced_by: Tensor | None = None,
) -> Design:
    """From the equation's level and slopes `y` at θ.

    The slopes in β and in transitions may have been `forced_by` an earlier level.
    """
    model, beliefs = beliefs.model, beliefs.at(theta)
    count = column_groups(y, growth=1 if model.n_players == 1 else model.n_actions)
    if model.has_horizon:
        # The work goes a period at a time, and so stays in the cache. Only memory limits it.
        read = y.numel() * model.n_actions * sample.n_levels // model.space.shape[0]
        count = min(count, 1 + read // _MOST_READ)
    groups = y.tensor_split(count, 1)
    picked = torch.cat([equation.read_at(sample, beliefs, group) for group in groups], 1)
    slope = _by_parameter(picked[:, 1:], equation.loading(model), model)
    forcing = y[:, :1] if forced_by is None else forced_by
    slope = with_direct_slopes(slope, sample, equation, beliefs, theta, forcing)
    level = choice_values(sample, theta, beliefs.flow, picked[:, 0], equation.includes_flow)
    return Design(theta, level, slope)


def with_direct_slopes(
    slope: Tensor,
    sample: Sample,
    equation: Equation,
    beliefs: Beliefs,
    theta: Tensor,
    level: Tensor,
) -> Tensor:
    """A design's `slope`, plus what θ does to the choice values while Y is held at `level`."""
    model = beliefs.model
    if not equation.includes_flow or sample.exact_flow is not None:
        flow = _flow_slopes(sample, beliefs, theta)
        if equation.includes_flow:
            flow = flow - _on_grid(sample, beliefs.flow_slopes(theta))
        slope = slope + _by_parameter(flow, model.flow.loading, model)
    if model.motion_columns and not equation.includes_flow:
        levels = sample.n_levels if model.n_players == 1 else None
        direct = _on_grid(sample, beliefs.motion_slopes(level, levels))
        slope[:, [*model.motion_columns]] += direct.transpose(2, 3).flatten(3)
    return slope


def site_values(
    sample: Sample, equation: Equation, beliefs: Beliefs, theta: Tensor, level: Tensor
) -> Tensor:
    """Choice values from the level alone, (types, actions, players × sites)."""
    picked = equation.read_at(sample, beliefs.at(theta), level)[:, 0]
    return choice_values(sample, theta, beliefs.flow, picked, equation.includes_flow)


def spread(sample: Sample, slope: Tensor) -> Tensor:
    """The cross products of one type's slopes, less their mean over the available actions."""
    if sample.allowed is None:
        centred = slope - slope.mean(1, keepdim=True)
    else:
        slope = slope * sample.allowed
        centred = (slope - slope.sum(1, keepdim=True) / sample.allowed.sum(0)) * sample.allowed
    return centred.flatten(1) @ centred.flatten(1).T


def _flow_slopes(sample: Sample, beliefs: Beliefs, theta: Tensor) -> Tensor:
    """(types, slots, players, actions, sites)"""
    if sample.exact_flow is None:
        return _on_grid(sample, beliefs.flow_slopes(theta))
    terms = [t[..., 0, :].expand(-1, -1, -1, sample.size) for t in sample.exact_flow.slopes(theta)]
    return torch.stack(terms, 1)


def _on_grid(sample: Sample, terms: list[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*map(sample.pick, terms)), 1)


def _by_parameter(slots: Tensor, loading: Tensor, model: Model) -> Tensor:
    """From (types, slots, players, actions, sites) to the layout of `Design.slope`."""
    if len(loading) == 1 and slots.shape[1] == len(model.names) and not model.motion_columns:
        return slots[:, :, 0].contiguous()
    return torch.einsum("mcjas,jcd->mdajs", slots, loading).flatten(3).contiguous()
