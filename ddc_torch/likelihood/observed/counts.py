"""How often each unit made each choice at each site: all that the likelihood needs of the choices.

A *cell* is an action of a player at a site. Tables over the cells are (actions, players × sites),
or that flattened.
"""

import copy
import math
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse
from torch import Tensor

from ddc_torch.likelihood.observed.observations import Observations
from ddc_torch.likelihood.observed.sites import ObservationIndex, picked
from ddc_torch.operators import Operator, Sparse
from ddc_torch.support.device_transfers import constant_on, sent
from ddc_torch.support.torch_modes import tracked

_SPARSE = 3
"""With so many cells for each choice, a product would spend its time on those never chosen."""


class CountMatrix(Sparse):
    """A sparse matrix that says how often each unit has each item."""

    def product(self, values: Tensor, x: Tensor, transposed: bool) -> Tensor:
        # The M-step takes thousands of small products, and no derivative through them.
        return (super().product if tracked(x) else self.multiply)(values, x, transposed)


class ChoiceCounts:
    """The E-step is one product with the counts, and the M-step's weights one with their adjoint.

    One type needs only `totals`, so the counts by unit are built when they are first read.
    """

    has_matrices = True
    """Whether `by_action`, `by_later_action` and `visits` can be used."""
    unlisted: tuple[np.ndarray, np.ndarray] | None = None
    """Rows in which another choice than the listed one may have been made, and that one's cell."""

    def __init__(self, panel: Observations, sites: ObservationIndex, cell: Tensor) -> None:
        self.panel, self.sites = panel, sites
        self.cell = sent(cell, sites.states.device)
        """The cell of each choice, (rows, players), in the order in which rows are summed."""

    def by_row(self, cells: Tensor) -> Tensor:
        """Sum a table over the players' choices in each row, from (..., cells) to (..., rows)."""
        first, *others = (picked(cells, of_player) for of_player in self.cell.T)
        return sum(others, first)

    def sums(self, cells: Tensor) -> Tensor:
        """Sum a table over each unit's choices, from (types, cells) to (types, units)."""
        few = cells.is_cpu and cells.ndim == 2 and cells.shape[1] >= _SPARSE * self.cell.numel()
        if not (self.sites.once or few):
            return self.by_action(cells)
        zeros = cells.new_zeros(len(cells), self.panel.n_units)
        units = constant_on(self.panel.unit, cells.device).expand(len(cells), -1)
        return zeros.scatter_add(1, units, self.by_row(cells))

    def counts(self, weights: Tensor) -> Tensor:
        """Count the choices with these weights, from (types, units) to (types, cells)."""
        return self.by_action.adjoint(weights)

    def of_units(self, weights: Tensor) -> Tensor:
        """Count the choices that were seen, with weights (types, units), for a start."""
        return self.counts(weights)

    @cached_property
    def unit_of_choice(self) -> np.ndarray:
        """The unit that made each choice, in the order of the flattened `cell`."""
        return self.panel.unit.numpy().repeat(self.cell.shape[1])

    @cached_property
    def totals(self) -> Tensor:
        """The weighted counts of all units together, ([fits,] actions, players × sites)."""
        panel, sites, weights = self.panel, self.sites, None
        n_copies = len(self.cell) // panel.n_rows
        if (by_unit := panel.full_weight) is not None:
            weights = by_unit[panel.unit].repeat_interleave(self.cell.shape[1]) / panel.mean_weight
            weights = weights.repeat(n_copies)
        totals = sites.cell.flatten().bincount(weights, math.prod(sites.cell_shape))
        return sent(totals.double(), self.cell.device).view(sites.cell_shape) / n_copies

    def reweighted(self, weight: Tensor, totals: Tensor | None) -> Self:
        """Return the counts under other weights of the units, whose `totals` may be known."""
        # These do not depend on the weights, so they are built once for all copies.
        for name in ("by_action", "by_later_action", "visits"):
            getattr(self, name)
        other = copy.copy(self)
        if totals is None:
            totals = self.counts(weight).unflatten(-1, self.sites.cell_shape)
        other.totals = totals
        return other

    @cached_property
    def by_action(self) -> Operator:
        """The matrix of counts, units × cells."""
        return self._operator(self._matrix)

    @cached_property
    def by_later_action(self) -> Operator:
        """The matrix of counts without the first action's cells."""
        return self._operator(self._matrix[:, self.sites.cell_shape[1] :])

    @cached_property
    def visits(self) -> Operator:
        """The matrix of counts summed over the actions, units × (players × sites)."""
        width, counts = self.sites.cell_shape[1], self._matrix
        entries = (counts.data, counts.indices % width, counts.indptr)
        return self._operator(scipy.sparse.csr_array(entries, shape=(self.panel.n_units, width)))

    def _operator(self, matrix: scipy.sparse.csr_array) -> Operator:
        return CountMatrix(matrix).to(self.cell.device, non_blocking=True)

    @cached_property
    def _matrix(self) -> scipy.sparse.csr_array:
        """The counts with one entry for each choice. A unit's rows are neighbours in the panel."""
        panel, sites, n_choices = self.panel, self.sites, self.panel.action.numel()
        offsets = np.append(panel.first_rows.numpy() * self.cell.shape[1], n_choices)
        entries = (np.ones(n_choices), sites.cell.numpy().ravel(), offsets)
        return scipy.sparse.csr_array(entries, shape=(panel.n_units, math.prod(sites.cell_shape)))


class RowCounts(ChoiceCounts):
    """The choices with single rows in the place of units, as sums over paths need them."""

    has_matrices = False

    def sums(self, cells: Tensor) -> Tensor:
        return self.by_row(cells)

    def counts(self, weights: Tensor) -> Tensor:
        counts = weights.new_zeros(len(weights), *self.sites.cell_shape).flatten(1)
        for of_player in self.cell.T:
            counts.scatter_add_(1, of_player.expand(len(weights), -1), weights)
        return counts
