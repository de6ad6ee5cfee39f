"""The mean and the covariance of a sum along the hidden path, given the data.

By Louis's formula, the Hessian of the log-likelihood needs the covariance of the complete-data
score Σ_t s(h_t) + Σ_t e(h_{t−1}, h_t), where h_t is the hidden value in period t, s the score of a
row's data given that value, and e the score of a hidden transition.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ddc_torch.likelihood.latent.forward_backward import Paths, first_rows
from ddc_torch.likelihood.latent.mixture import ScoreSums
from ddc_torch.support import workspace
from ddc_torch.support.workspace import into

_PIECE = 2048
"""A product with a small result takes half the time when it is cut into pieces this long."""


@dataclass(frozen=True)
class PathSums(ScoreSums):
    """Several sums, each with one summand for every node on the path and for every transition.

    The nodes' `summands` are (types, sums, hidden values, packed rows).
    """

    paths: Paths
    edges: Tensor
    """The summands of the transitions, (types, sums, the chain's items)."""
    columns: list[int]
    """The sums to which the transitions add anything."""

    def means(self) -> Tensor:
        rows = (self.summands * self.paths.smoothed[:, None]).sum(2)
        if self.columns:
            rows[:, self.columns] += self._mean_move[:, :, 0]
        return self.paths.nodes.by_unit(rows)

    def covariance(self, mass: Tensor) -> Tensor:
        """Return the covariances, added over the units with their `mass`: (types, sums, sums).

        Each term meets the earlier ones through their mean given the present hidden value, which
        one forward pass carries. Only differences from the first value count.
        """
        if self.paths.chain.is_permanent and not self.columns:
            return self._of_lasting_values(mass)
        paths, contrasts, columns = self.paths, _contrast(self.summands), self.columns
        if paths.chain.shape == (2, 2, 2):
            return self._of_two_values(contrasts, mass)
        n_sums = contrasts.shape[1]
        weights, smoothed = paths.nodes.of_rows(mass)[:, None, None], paths.smoothed[:, None, 1:]
        sums, half = _contrast(self._so_far()), contrasts.new_zeros(*contrasts.shape[:2], n_sums)
        if columns:
            half[:, columns] = self._of_moves(sums, mass, weights)
        sums.sub_(contrasts, alpha=0.5)
        contrasts.sub_(into(torch.mul, contrasts, smoothed).sum(2, keepdim=True)).mul_(
            weights * smoothed
        )
        half += _gram(contrasts, sums)
        return half + half.mT

    def _of_lasting_values(self, mass: Tensor) -> Tensor:
        """The same where a unit keeps one hidden value, so that its rows can be added up first."""
        nodes = self.paths.nodes
        sums, chances = nodes.by_unit(self.summands), self.paths.smoothed[:, None][..., nodes.last]
        sums = sums - (sums * chances).sum(2, keepdim=True)
        return _gram(sums * (chances * mass[:, None, None]), sums)

    def _of_two_values(self, sums: Tensor, mass: Tensor) -> Tensor:
        """The same at a third of the cost, for two values and one matrix of moves.

        Read backwards, a path is one coin after another, and their variances add up. A coin is
        worth the difference that it makes to the sum so far, and to the move that follows it.
        """
        paths, layout, first = self.paths, self.paths.nodes, self.paths.nodes.counts[0]
        edges = self.edges.unflatten(2, paths.chain.shape)
        worth = edges[:, :, 1, 1] - edges[:, :, 1, 0]
        # The chance that the previous value was 0, or was 1, given each present one.
        tails, heads = (
            paths.before[:, k, None] * paths.table[:, 1, k, :, None] / paths.forecast
            for k in (0, 1)
        )
        heads[..., :first], rising = 0, edges[:, :, :, 0, 1] - edges[:, :, :, 0, 0]
        for k in self.columns:
            column, gains = sums[:, k, 0], worth[:, k, :, None]
            column.addcmul_(heads[:, 1], gains[:, 1]).addcmul_(heads[:, 0], gains[:, 0], value=-1)
            column[:, :first].add_(rising[:, k, :1] * (not paths.begun))
            column[:, first:].add_(rising[:, k, 1:])
        parts, carries = (x.split(layout.counts, -1) for x in (sums, _contrast(heads)[:, None]))
        for last, now, carry in zip(parts, parts[1:], carries[1:], strict=False):
            now.addcmul_(last[..., : now.shape[-1]], carry)
        coins = heads.mul_(tails).mul_(paths.smoothed).mul_(layout.of_rows(mass)[:, None])
        coins = layout.one_step_back(coins[..., first:])
        weights = coins.sum(1)
        weights[:, layout.last] = paths.smoothed[..., layout.last].prod(1) * mass
        cross = (sums[:, :, 0] @ coins.mT + worth * coins.sum(2)[:, None] / 2) @ worth.mT
        sums.mul_(weights.sqrt_()[:, None, None])
        return _gram(sums, sums) + cross + cross.mT

    def _so_far(self) -> Tensor:
        """Return the mean of each sum up to each row, given that row's hidden value."""
        paths, counts, sums = self.paths, self.paths.nodes.counts, workspace.copy(self.summands)
        for k, column in enumerate(self.columns):
            sums[:, column] += self._arriving[:, k]
        # With the sums first, each step's probabilities broadcast as they are.
        steps = sums.transpose(0, 1).split(counts, -1)
        for k in range(1, len(steps)):
            earlier = first_rows(steps[k - 1] * paths.filtered_by_step[k - 1], counts[k])
            means = paths.chain.carried(paths.table, k, earlier, forward=True)
            steps[k].addcdiv_(means, paths.forecast_by_step[k])
        return sums

    def _of_moves(self, sums: Tensor, mass: Tensor, weights: Tensor) -> Tensor:
        """Return the transitions' covariance with earlier summands, plus half of their variance."""
        paths, layout, mean = self.paths, self.paths.nodes, self._mean_move
        edges, first = self.edges[:, self.columns], layout.counts[0]
        leaving = self._by_row(self._flows[..., 1:, :], paths.ratio)
        leaving.sub_(self._by_row(paths.table[:, None, :, 1:], paths.ratio) * mean)
        leaving.mul_(paths.before[:, None, 1:] * weights)
        with_earlier = _gram(layout.one_step_back(leaving[..., first:]), sums)
        squares = (edges * paths.transition_counts(mass)[:, None]) @ edges.mT
        with_earlier[:, :, self.columns] += (squares - _gram(mean * weights, mean)) / 2
        return with_earlier

    @cached_property
    def _flows(self) -> Tensor:
        edges = self.edges[:, self.columns].unflatten(2, self.paths.chain.shape)
        return self.paths.table[:, None] * edges

    @cached_property
    def _arriving(self) -> Tensor:
        """The mean summand of the transition into each node."""
        return self._by_row(self._flows.mT, self.paths.before).div_(self.paths.forecast[:, None])

    @cached_property
    def _mean_move(self) -> Tensor:
        return (self._arriving * self.paths.smoothed[:, None]).sum(2, keepdim=True)

    def _by_row(self, matrices: Tensor, values: Tensor) -> Tensor:
        """Apply each row's matrices, (types, ·, matrices, to, values), to (types, values, rows)."""
        chain, first = self.paths.chain, self.paths.nodes.counts[0]
        stacked = matrices.transpose(1, 2).flatten(2, 3)
        products = [chain.steps[0].times(stacked, values[..., :first])]
        if chain.later is not None:
            products.append(chain.later.times(stacked, values[..., first:]))
        return torch.cat(products, -1).unflatten(1, (matrices.shape[1], matrices.shape[3]))


def _contrast(table: Tensor) -> Tensor:
    """Subtract the first hidden value's entries from those of the others."""
    return into(torch.sub, table[..., 1:, :], table[..., :1, :])


def _gram(left: Tensor, right: Tensor) -> Tensor:
    """Return left · rightᵀ for each type, summed over all later dimensions."""
    left, right = left.flatten(2), right.flatten(2)
    whole = left.shape[2] // _PIECE * _PIECE if len(left) == 1 else 0
    total = left[..., whole:] @ right[..., whole:].mT
    if not whole:
        return total
    left, right = (
        x[0, :, :whole].unflatten(1, (-1, _PIECE)).transpose(0, 1) for x in (left, right)
    )
    return total + (left @ right.mT).sum(0)
