"""A single agent's slopes in θ over a life, by one sweep that never holds them on the whole grid.

    W_t = Σ_a P_a (∂u_a/∂θ + β E_a W_{t+1})

Without any z, a period is one sparse product, with a state's slopes side by side in memory.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ddc_torch.process.discounting import Weight
from ddc_torch.process.dynamics import Dynamics
from ddc_torch.process.layout import weigh
from ddc_torch.support import workspace

_SPAN = 2**15
"""Short periods are taken together while they have at most so many states, which saves calls."""


@dataclass(frozen=True)
class SlopeSweep:
    """The sweep for one type, in the precision of its `ccp`, (actions, L, Z)."""

    dynamics: Dynamics
    beta: Weight
    ccp: Tensor
    terms: list[Tensor]
    """The columns of ∂u/∂θ, each (actions, L or 1, Z or 1)."""
    acting: list[int | None]
    """The only action in which each of them is not zero, where it is known that one is."""

    def early(self, n_levels: int) -> Tensor:
        """Return β E W in the periods of the first `n_levels`, as (terms, actions, levels, Z)."""
        later, seen = self.ccp.new_zeros(len(self.terms), 1, self.ccp.shape[2]), []
        for k, rows, means in self._means_backward():
            now = self.ccp[:, rows]
            expected = (self.beta * self.dynamics.stage(k).expect(later)).expand(-1, *now.shape)
            later = means.add_(weigh(now, expected))
            seen += [expected] * (rows.start < n_levels)
        return torch.cat(seen[::-1], -2)

    def at(self, levels: Tensor) -> Tensor:
        """Return β E W at these levels of a life without any z, as (terms, actions, levels)."""
        dynamics, (ascending, order) = self.dynamics, levels.sort()
        starts = levels.new_tensor([rows.start for rows in dynamics.period_rows()])
        firsts = [*torch.searchsorted(ascending, starts).tolist(), len(levels)]
        result = self.ccp.new_zeros(len(levels), len(self.ccp), len(self.terms))
        later = result
        for k, rows, means in self._means_backward():
            stage, payoff, seen = dynamics.stage(k), means[..., 0].T, slice(*firsts[k : k + 2])
            if dynamics.following(k) < 0:
                later = workspace.copy(payoff)
                continue
            if seen.start < seen.stop:
                result[order[seen]] = self.beta * stage.expect_at(
                    ascending[seen] - rows.start, later
                )
            later = stage.add_mean(self.beta * self.ccp[:, rows, 0], later, payoff)
        return result.permute(2, 1, 0)

    def _means_backward(self) -> Iterator[tuple[int, slice, Tensor]]:
        """Yield each period, the last first, with its levels and its Σ_a P_a ∂u_a/∂θ."""
        periods, (_, first, n_z) = self.dynamics.period_rows(), self.ccp.shape
        means = self.ccp
        for k, rows in reversed([*enumerate(periods)]):
            if rows.start < first:
                near = (each.start for each in periods if (rows.stop - each.start) * n_z <= _SPAN)
                first = min(next(near, rows.start), rows.start)
                means = self._means(slice(first, rows.stop))
            yield k, rows, means[:, rows.start - first : rows.stop - first]

    def _means(self, levels: slice) -> Tensor:
        ccp = self.ccp[:, levels]
        means, by_action = workspace.empty((len(self.terms), *ccp.shape[1:]), ccp), ccp.unbind()
        for mean, term, action in zip(means, self.terms, self.acting, strict=True):
            some = levels if term.shape[1] > 1 else slice(None)
            if action is None:
                mean.copy_(weigh(ccp, term[:, some].to(ccp.dtype)))
            else:
                mean.copy_(term[action, some]).mul_(by_action[action])
        return means
