"""Choice values at the observations, linear in θ: all that the M-step sees of an equation."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ddc_torch.data.sample import Sample
from ddc_torch.equations.base import Beliefs, Equation
from ddc_torch.models.bellman import UNAVAILABLE
from ddc_torch.solvers.maps import column_groups


@dataclass(frozen=True)
class Design:
    """v(θ) = level + slope · (θ − centre). One type's design can stand in for all types."""

    centre: Tensor
    """(types, d)"""
    level: Tensor
    """(types, actions, players × sites), with unavailable actions ruled out."""
    slope: Tensor
    """(types, d, actions, players × sites)"""

    def values(self, theta: Tensor) -> Tensor:
        """(types, actions, players × sites)"""
        change, slope, level = theta - self.centre, self.slope.flatten(2), self.level.flatten(1)
        if len(slope) == 1:
            values = torch.addmm(level, change, slope[0])
        else:
            values = torch.baddbmm(level[:, None], change[:, None], slope)
        return values.view(-1, *self.level.shape[1:])

    @staticmethod
    def join(parts: Sequence["Design"]) -> "Design":
        """Several groups of types as one."""
        columns = zip(*((part.centre, part.level, part.slope) for part in parts), strict=True)
        return Design(*map(join_types, columns))


def join_types(parts: Sequence[Tensor]) -> Tensor:
    """Concatenate groups of types, without a copy if there is one."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts))


def static_design(sample: Sample, beliefs: Beliefs, theta: Tensor) -> Design:
    """The flow utility alone, as if β were 0."""
    level = _flow_level(sample, beliefs, theta)
    slope = _by_parameter(_flow_slopes(sample, beliefs, theta), beliefs.model.flow.loading)
    return Design(theta, _in_cells(sample, level), slope.expand(len(theta), -1, -1, -1))


def build_design(
    sample: Sample, equation: Equation, beliefs: Beliefs, theta: Tensor, y: Tensor
) -> Design:
    """From the equation's level and slopes `y` at θ."""
    model = beliefs.model
    groups = y.tensor_split(
        column_groups(y, growth=1 if model.n_players == 1 else model.n_actions), 1
    )
    picked = torch.cat([sample.pick(equation.read(beliefs, group)) for group in groups], 1)
    slope = _by_parameter(picked[:, 1:], equation.loading(model))
    if not equation.includes_flow or sample.exact_flow is not None:
        flow = _flow_slopes(sample, beliefs, theta)
        if equation.includes_flow:
            flow = flow - _on_grid(sample, beliefs.flow_slopes(theta))
        slope = slope + _by_parameter(flow, model.flow.loading)
    return Design(theta, _level(sample, equation, beliefs, theta, picked[:, 0]), slope)


def site_values(
    sample: Sample, equation: Equation, beliefs: Beliefs, theta: Tensor, level: Tensor
) -> Tensor:
    """Choice values from the level alone, (types, actions, players × sites)."""
    picked = sample.pick(equation.read(beliefs, level))[:, 0]
    return _level(sample, equation, beliefs, theta, picked)


def _level(
    sample: Sample, equation: Equation, beliefs: Beliefs, theta: Tensor, picked: Tensor
) -> Tensor:
    if not equation.includes_flow:
        picked = picked + _flow_level(sample, beliefs, theta)
    elif sample.exact_flow is not None:
        picked = picked + _flow_level(sample, beliefs, theta) - sample.pick(beliefs.flow(theta))
    return _in_cells(sample, picked)


def _flow_level(sample: Sample, beliefs: Beliefs, theta: Tensor) -> Tensor:
    if sample.exact_flow is None:
        return sample.pick(beliefs.flow(theta))
    return sample.exact_flow(theta)[0][..., 0, :].expand(-1, -1, -1, sample.size)


def _flow_slopes(sample: Sample, beliefs: Beliefs, theta: Tensor) -> Tensor:
    """(types, slots, players, actions, sites)"""
    if sample.exact_flow is None:
        return _on_grid(sample, beliefs.flow_slopes(theta))
    terms = [t[..., 0, :].expand(-1, -1, -1, sample.size) for t in sample.exact_flow.slopes(theta)]
    return torch.stack(terms, 1)


def _on_grid(sample: Sample, terms: list[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*map(sample.pick, terms)), 1)


def _by_parameter(slots: Tensor, loading: Tensor) -> Tensor:
    """From (types, slots, players, actions, sites) to the layout of `Design.slope`."""
    if len(loading) == 1:
        return slots[:, :, 0].contiguous()
    return torch.einsum("mcjas,jcd->mdajs", slots, loading).flatten(3).contiguous()


def _in_cells(sample: Sample, values: Tensor) -> Tensor:
    values = values.transpose(1, 2).flatten(2)
    return values if sample.allowed is None else torch.where(sample.allowed, values, UNAVAILABLE)
