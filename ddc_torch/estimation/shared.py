"""Derivatives for a design that all types share, from moments that are computed once.

`Curvature` centres every type's slopes, an array of types × parameters × actions × sites. Here
that array is never formed, which makes screening several times as fast.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ddc_torch.data.panel import Panel
from ddc_torch.data.sample import Sample
from ddc_torch.estimation.design import Design
from ddc_torch.estimation.mixture import Curvature, Mixture
from ddc_torch.operators import as_operator

_MOST_PRODUCTS = 2**24


class SharedMoments:
    """Call it in place of `Curvature`."""

    def __init__(self, design: Design, sample: Sample, panel: Panel) -> None:
        # Against the first action, whose slope is then zero and is left out.
        self.slope = design.slope[0, :, 1:] - design.slope[0, :, :1]
        d, _, width = self.slope.shape
        self.products: Tensor | None = None
        if self.slope.numel() * (d + 1) // 2 > _MOST_PRODUCTS:
            return
        rows, columns = torch.triu_indices(d, d, device=self.slope.device)
        self.products = torch.cat([self.slope[k] * self.slope[k:] for k in range(d)]).flatten(1)
        self.place = rows.new_zeros(d, d)
        numbers = torch.arange(len(rows), device=rows.device)
        self.place[rows, columns] = self.place[columns, rows] = numbers
        self.chosen = sample.counts((design.slope[0] - design.slope[0, :, :1]).flatten(1))
        units = np.repeat(panel.unit.numpy(), sample.cell.shape[1])
        entries = (np.ones(len(units)), (units, sample.cell.cpu().numpy().ravel() % width))
        visits = scipy.sparse.csr_array(entries, shape=(sample.n_units, width))
        self.visits = as_operator(visits).to(self.slope.device)

    def __call__(self, design: Design, mixture: Mixture, weights: Tensor) -> Curvature:
        if self.products is None:
            return Curvature(design, mixture, weights)
        return _SharedCurvature(design, mixture, weights, self)


@dataclass(frozen=True)
class _SharedCurvature(Curvature):
    moments: SharedMoments

    @cached_property
    def theta_gradient(self) -> Tensor:
        expected = (self._mean @ self._visits.mT)[..., 0]
        return self.weights @ self.moments.chosen.T - expected

    @cached_property
    def theta_information(self) -> Tensor:
        assert self.moments.products is not None
        second = (self._ccp[:, 1:] * self._visits).flatten(1) @ self.moments.products.T
        return second[:, self.moments.place] - (self._mean * self._visits) @ self._mean.mT

    @cached_property
    def type_scores(self) -> Tensor:
        return self.moments.chosen - self.moments.visits(self._mean)

    @cached_property
    def _visits(self) -> Tensor:
        """(types, 1, players × sites)"""
        return self.moments.visits.adjoint(self.weights)[:, None]

    @cached_property
    def _mean(self) -> Tensor:
        """The expected slope, (types, d, players × sites)."""
        slope, ccp = self.moments.slope, self._ccp[:, 1:, None]
        mean = ccp[:, 0] * slope[:, 0]
        for action in range(1, slope.shape[1]):
            mean.addcmul_(ccp[:, action], slope[:, action])
        return mean
