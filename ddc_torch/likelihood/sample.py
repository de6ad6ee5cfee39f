"""A panel reduced once to what the likelihood needs: counts of units × (action, site)."""

import copy
import math
from functools import cached_property

import numpy as np
import scipy.sparse
from torch import Tensor

from ddc_torch.likelihood.observed.sites import ObservationIndex
from ddc_torch.likelihood.terms.direct import Counts
from ddc_torch.operators import Operator


class Sample(ObservationIndex):
    """The E-step is one product with `counts`, and the M-step's weights one with its adjoint.

    One type needs only `totals`, so the counts by unit are built when first read.
    """

    def by_unit(self, cells: Tensor) -> Tensor:
        return self.counts(cells)

    def batch(self, n_fits: int) -> "Sample":
        """For so many fits to the same data."""
        other = self._sharing()
        other.fits = (n_fits,)
        return other

    def reweighted(self, weight: Tensor, totals: Tensor | None = None) -> "Sample":
        """With other weights that sum to the sample size: (units,), or (fits, units)."""
        other = self._sharing()
        other.fits, other.weight = tuple(weight.shape[:-1]), weight
        if totals is None:
            totals = self.counts.adjoint(weight).unflatten(-1, self._cells)
        other.totals = totals
        return other

    def of_fits(self, fits: Tensor) -> "Sample":
        """Some of a batch."""
        if self.weight is None or self.weight.ndim == 1:
            return self.batch(len(fits))
        return self.reweighted(self.weight[fits], self.totals[fits])

    def _sharing(self) -> "Sample":
        """A copy that does not build again what weights leave as it is."""
        for name in ("counts", "further_counts", "visits", "sources", "totals"):
            getattr(self, name)
        return copy.copy(self)

    @cached_property
    def counts(self) -> Operator:
        """units × (actions, players × sites)"""
        return Counts(self._counts).to(self.cell.device, non_blocking=True)

    @cached_property
    def further_counts(self) -> Operator:
        """`counts` without the first action's columns."""
        return Counts(self._counts[:, self._cells[1] :]).to(self.cell.device, non_blocking=True)

    @cached_property
    def visits(self) -> Operator:
        """`counts` summed over the actions."""
        width, counts = self._cells[1], self._counts
        entries = (counts.data, counts.indices % width, counts.indptr)
        matrix = scipy.sparse.csr_array(entries, shape=(self.n_units, width))
        return Counts(matrix).to(self.cell.device, non_blocking=True)

    @cached_property
    def _counts(self) -> scipy.sparse.csr_array:
        """With an entry for each choice. A unit's rows are neighbours in the panel."""
        offsets = np.append(self.panel.first_rows.numpy() * self.cell.shape[1], self.n_choices)
        entries = (np.ones(self.n_choices), self.cell_on_cpu.numpy().ravel(), offsets)
        return scipy.sparse.csr_array(entries, shape=(self.n_units, math.prod(self._cells)))
