"""The sum over hidden paths by a scaled forward pass, and the backward pass that weighs them."""

from functools import cached_property

import torch
from torch import Tensor

from ddc_torch.likelihood.latent.chain import Chain
from ddc_torch.likelihood.latent.nodes import Nodes

_LEAST = 1e-290
"""Against a row's likeliest value. Nothing is then impossible, and nothing is divided by 0."""


class Paths:
    """For each type, from the nodes' log densities and the chain's log matrices."""

    def __init__(
        self, nodes: Nodes, chain: Chain, densities: Tensor, log_table: Tensor, begun: bool
    ) -> None:
        """If `begun`, the first rows' densities hold the first hidden value's too."""
        self.nodes, self.chain, self.begun = nodes, chain, begun
        self.table = log_table.exp().unflatten(1, chain.shape)
        top = densities.detach().amax(1, keepdim=True)
        steps = (densities - top).exp().clamp_min(_LEAST).split(nodes.counts, -1)
        forecasts, filtered, totals = [], list[Tensor](), []
        for kind, own in zip(chain.step_kinds, steps, strict=True):
            if filtered:
                forecast = carried(self.table.mT, kind, filtered[-1][..., : own.shape[-1]])
            else:
                forecast = (
                    torch.ones_like(own) if begun else self.table[:, 0, 0, :, None].expand_as(own)
                )
            joint = forecast * own
            totals.append(joint.sum(1, keepdim=True))
            forecasts.append(forecast)
            filtered.append(joint / totals[-1])
        self._forecasts, self._filtered, self._totals = forecasts, filtered, torch.cat(totals, -1)
        self.row_loglik = (self._totals.log() + top)[:, 0]
        """Of each packed row's data, given its unit's earlier ones."""

    @cached_property
    def forecast(self) -> Tensor:
        """The hidden values' probabilities given earlier rows, (types, values, packed rows)."""
        return torch.cat(self._forecasts, -1)

    @cached_property
    def filtered(self) -> Tensor:
        """The same, given the row itself too."""
        return torch.cat(self._filtered, -1)

    @cached_property
    def smoothed(self) -> Tensor:
        """The same, given all of the unit's rows."""
        found, steps = self.filtered.clone(), self.nodes.steps
        for k in reversed(range(1, len(steps))):
            later = carried(
                self.table, self.chain.step_kinds[k], found[..., steps[k]] / self._forecasts[k]
            )
            found[..., steps[k - 1]][..., : later.shape[-1]].mul_(later)
        return found

    def node_weights(self, mass: Tensor) -> Tensor:
        """Return `smoothed` times the `mass` (types, units) of each row's unit."""
        return self.smoothed * self.nodes.of_rows(mass)[:, None]

    @property
    def impossible(self) -> Tensor:
        """The packed rows that no type can reach by any path."""
        return (self._totals[:, 0] < 1e10 * _LEAST).all(0)

    def edges(self, mass: Tensor) -> Tensor:
        """The expected number of each of the chain's items, from the units' `mass` by type."""
        before, after, first = (
            self.before * self.nodes.of_rows(mass)[:, None],
            self.ratio,
            self.nodes.counts[0],
        )
        if self.chain.shape[0] == 2:
            parts = (slice(first), slice(first, None))
            counts = torch.stack([before[..., rows] @ after[..., rows].mT for rows in parts], 1)
        else:
            pairs = (before[:, :, None] * after[:, None]).movedim(-1, 1)
            counts = torch.zeros_like(self.table).index_add_(1, self.chain.kind, pairs)
        return (counts * self.table).flatten(1)

    @cached_property
    def ratio(self) -> Tensor:
        """`smoothed` over `forecast`."""
        return self.smoothed / self.forecast

    @cached_property
    def before(self) -> Tensor:
        """`filtered` in the previous row. A unit comes from value 0, unless it has `begun`."""
        first = torch.zeros_like(self._filtered[0])
        first[:, 0] = float(not self.begun)
        pairs = zip(self._filtered, self.nodes.counts[1:], strict=False)
        return torch.cat([first, *(own[..., :count] for own, count in pairs)], -1)


def carried(matrices: Tensor, kind: int | Tensor, values: Tensor) -> Tensor:
    """Each row's matrix of (..., kinds, to, values) times its column of (..., values, rows)."""
    if isinstance(kind, int):
        own = matrices.select(-3, kind)
        return torch.bmm(own, values) if own.ndim == 3 else own @ values
    return (matrices.movedim(-3, -1)[..., kind] * values.unsqueeze(-3)).sum(-2)
