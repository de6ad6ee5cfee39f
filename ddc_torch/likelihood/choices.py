"""Choice values at the observations, and their linearisation in θ: all that the M-step sees."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ddc_torch.likelihood.sites import Sites


def choice_values(
    sites: Sites,
    theta: Tensor,
    flow: Callable[[Tensor], Tensor],
    picked: Tensor,
    includes_flow: bool = False,
) -> Tensor:
    """(types, actions, players × sites), from `picked` values and the `flow` on the grid.

    Off the grid only the continuation is interpolated: the flow is taken at the observed values.
    """
    if sites.exact_flow is None:
        values = picked if includes_flow else picked + sites.pick(flow(theta))
    else:
        values = picked + sites.exact_flow(theta)[0][..., 0, :].expand(-1, -1, -1, sites.size)
        values = values - sites.pick(flow(theta)) if includes_flow else values
    return sites.masked(values.transpose(1, 2).flatten(2))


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
