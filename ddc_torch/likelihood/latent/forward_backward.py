"""The sum over hidden paths by a scaled forward pass, and the backward pass that weighs them.

    forecast_t = Q_tᵀ filtered_{t−1}      filtered_t = forecast_t · f_t / c_t
    smoothed_{t−1} = filtered_{t−1} · Q_t (smoothed_t / forecast_t)

Q_t is the hidden transition into row t, and f_t the row's density given each hidden value. The
normaliser c_t is the row's likelihood given the unit's earlier rows.
"""

from functools import cached_property
from itertools import starmap

import torch
from torch import Tensor

from ddc_torch.likelihood.latent.chain import Chain
from ddc_torch.likelihood.latent.nodes import Nodes

_LEAST = 1e-290
"""The least density against a row's likeliest value, so that nothing is divided by 0."""


class Paths:
    """The two passes for each type, from the nodes' log densities and the chain's log matrices."""

    def __init__(
        self, nodes: Nodes, chain: Chain, densities: Tensor, log_table: Tensor, begun: bool
    ) -> None:
        """If `begun`, the first rows' densities hold the first hidden value's too."""
        self.nodes, self.chain, self.begun = nodes, chain, begun
        self.table = log_table.exp().unflatten(1, chain.shape)
        top = densities.detach().amax(1, keepdim=True)
        steps = (densities - top).exp_().clamp_min(_LEAST).split(nodes.counts, -1)
        forecasts, filtered, totals = [], list[Tensor](), []
        for k, density in enumerate(steps):
            if filtered:
                going_on = first_rows(filtered[-1], density.shape[-1])
                forecast = chain.carried(self.table, k, going_on, forward=True)
            elif begun:
                forecast = torch.ones_like(density)
            else:
                forecast = self.table[:, 0, 0, :, None].expand_as(density)
            joint = forecast * density
            totals.append(joint.sum(1, keepdim=True))
            forecasts.append(forecast)
            filtered.append(joint / totals[-1])
        self.forecast_by_step, self.filtered_by_step = forecasts, filtered
        self._totals = torch.cat(totals, -1)
        self.row_loglik = (self._totals.log() + top)[:, 0]
        """The log density of each packed row's data, given its unit's earlier rows."""

    @cached_property
    def forecast(self) -> Tensor:
        """The hidden values' probabilities given earlier rows, (types, values, packed rows)."""
        return torch.cat(self.forecast_by_step, -1)

    @cached_property
    def filtered(self) -> Tensor:
        """The hidden values' probabilities given earlier rows and the row itself."""
        return torch.cat(self.filtered_by_step, -1)

    @cached_property
    def smoothed(self) -> Tensor:
        """The hidden values' probabilities given all of the unit's rows."""
        smoothed = torch.cat(self.filtered_by_step, -1)
        steps = [smoothed[..., rows] for rows in self.nodes.steps]
        for k in reversed(range(1, len(steps))):
            ratio = steps[k] / self.forecast_by_step[k]
            later = self.chain.carried(self.table, k, ratio, forward=False)
            first_rows(steps[k - 1], later.shape[-1]).mul_(later)
        return smoothed

    def node_weights(self, mass: Tensor) -> Tensor:
        """Return `smoothed` times the `mass` (types, units) of each row's unit."""
        return self.smoothed * self.nodes.of_rows(mass)[:, None]

    @property
    def impossible(self) -> Tensor:
        """The packed rows that no type can reach by any path."""
        return (self._totals[:, 0] < 1e10 * _LEAST).all(0)

    def transition_counts(self, mass: Tensor) -> Tensor:
        """Return the expected number of each of the chain's items, given the units' `mass`."""
        before = self.before * self.nodes.of_rows(mass)[:, None]
        return (self.chain.pair_sums(before, self.ratio) * self.table).flatten(1)

    @cached_property
    def ratio(self) -> Tensor:
        """The smoothed probabilities divided by the forecast ones."""
        return self.smoothed / self.forecast

    @cached_property
    def before(self) -> Tensor:
        """The previous row's `filtered`. A unit comes from value 0, unless it has `begun`."""
        first = torch.zeros_like(self.filtered_by_step[0])
        first[:, 0] = float(not self.begun)
        pairs = zip(self.filtered_by_step, self.nodes.counts[1:], strict=False)
        return torch.cat([first, *starmap(first_rows, pairs)], -1)


def first_rows(step: Tensor, count: int) -> Tensor:
    """Return the rows of a step whose units go on. In a balanced panel that takes no call."""
    return step if step.shape[-1] == count else step[..., :count]
