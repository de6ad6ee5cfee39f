"""The sum over hidden paths by a scaled forward pass, and the backward pass that weighs them."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ddc_torch.likelihood.hidden.chain import Chain
from ddc_torch.likelihood.hidden.nodes import Nodes

_LEAST = 1e-290
"""Against a row's likeliest value. Nothing is then impossible, and nothing is divided by 0."""


@dataclass(frozen=True)
class Assumed:
    """Weights that stand in for the E-step's, so that a fit takes types and paths as known."""

    posterior: Tensor
    """(types, units)"""
    smoothed: Tensor
    """(types, hidden values, packed rows)"""
    edges: Tensor | None = None
    """The weighted number of each of the chain's items, (types, items)."""


class Paths:
    """For each type, from the nodes' log densities and the chain's log matrices."""

    def __init__(
        self, nodes: Nodes, chain: Chain, densities: Tensor, log_table: Tensor, begun: bool
    ) -> None:
        """If `begun`, the first rows' densities hold the first hidden value's too."""
        self.nodes, self.chain, self._begun = nodes, chain, begun
        self.table = log_table.exp().unflatten(1, chain.shape)
        top = densities.detach().amax(1, keepdim=True)
        steps = (densities - top).exp().clamp_min(_LEAST).split(nodes.counts, -1)
        forecasts, filtered, totals = [], list[Tensor](), []
        for kind, own in zip(chain.step_kinds, steps, strict=True):
            if filtered:
                forecast = _carried(self.table.mT, kind, filtered[-1][..., : own.shape[-1]])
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
            later = _carried(
                self.table, self.chain.step_kinds[k], found[..., steps[k]] / self._forecasts[k]
            )
            found[..., steps[k - 1]][..., : later.shape[-1]].mul_(later)
        return found

    @property
    def impossible(self) -> Tensor:
        """The packed rows that no type can reach by any path."""
        return (self._totals[:, 0] < 1e10 * _LEAST).all(0)

    def edges(self, mass: Tensor) -> Tensor:
        """The expected number of each of the chain's items, from the units' `mass` by type."""
        before, after, first = (
            self._before * mass[:, None, self.nodes.unit],
            self._ratio,
            self.nodes.counts[0],
        )
        if self.chain.shape[0] == 2:
            parts = (slice(first), slice(first, None))
            counts = torch.stack([before[..., rows] @ after[..., rows].mT for rows in parts], 1)
        else:
            pairs = (before[:, :, None] * after[:, None]).movedim(-1, 1)
            counts = torch.zeros_like(self.table).index_add_(1, self.chain.kind, pairs)
        return (counts * self.table).flatten(1)

    def spread(
        self, nodes: Tensor, edges: Tensor, columns: list[int], mass: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Of a sum along the path: each unit's mean (types, ·, units), and their total covariance.

        It adds up `nodes` (types, ·, values, rows), and in these `columns` also `edges`
        (types, columns, items). One forward pass carries its mean so far, given the present value.
        """
        layout, kinds, sums = self.nodes, self.chain.step_kinds, nodes.clone()
        table, flows = (
            self.table[:, None],
            self.table[:, None] * edges.unflatten(2, self.chain.shape),
        )
        if columns:
            sums[:, columns] += (
                self._over_rows(flows.mT, self._before[:, None]) / self.forecast[:, None]
            )
        for k in range(1, len(kinds)):
            count = layout.counts[k]
            earlier = (
                sums[..., layout.steps[k - 1]][..., :count]
                * self._filtered[k - 1][:, None, :, :count]
            )
            sums[..., layout.steps[k]].addcdiv_(
                _carried(table.mT, kinds[k], earlier), self._forecasts[k][:, None]
            )
        means = (sums[..., layout.last] * self.smoothed[:, None][..., layout.last]).sum(2)
        weights = mass[:, None, None, layout.unit]
        weighted = (nodes * (self.smoothed[:, None] * weights)).flatten(2)
        half = weighted @ sums.flatten(2).mT - weighted @ nodes.flatten(2).mT / 2
        if columns:
            pulled = self._over_rows(flows, self._ratio[:, None])[..., layout.counts[0] :]
            ahead = pulled.new_zeros(*pulled.shape[:-1], len(layout.unit)).index_copy_(
                -1, layout.previous, pulled
            )
            rows = (ahead.mul_(self.filtered[:, None] * weights)).flatten(2) @ sums.flatten(2).mT
            rows[:, :, columns] += (edges * self.edges(mass)[:, None]) @ edges.mT / 2
            half[:, columns] += rows
        return means, half + half.mT - (means * mass[:, None]) @ means.mT

    @cached_property
    def _ratio(self) -> Tensor:
        return self.smoothed / self.forecast

    @cached_property
    def _before(self) -> Tensor:
        """`filtered` in the previous row. A unit comes from value 0, unless it has `begun`."""
        first = torch.zeros_like(self._filtered[0])
        first[:, 0] = float(not self._begun)
        return torch.cat([first, self.filtered[..., self.nodes.previous]], -1)

    def _over_rows(self, matrices: Tensor, values: Tensor) -> Tensor:
        first = self.nodes.counts[0]
        kinds = 1 if self.chain.shape[0] == 2 else self.chain.kind[first:]
        parts = (
            _carried(matrices, 0, values[..., :first]),
            _carried(matrices, kinds, values[..., first:]),
        )
        return torch.cat(parts, -1)


def _carried(matrices: Tensor, kind: int | Tensor, values: Tensor) -> Tensor:
    """Each row's matrix of (..., kinds, values, values) times its column of (..., values, rows)."""
    if isinstance(kind, int):
        return matrices[..., kind, :, :] @ values
    return (matrices.movedim(-3, -1)[..., kind] * values.unsqueeze(-3)).sum(-2)
