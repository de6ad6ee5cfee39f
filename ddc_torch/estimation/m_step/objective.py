"""The function that an M-step maximises, as NumPy arrays with a row for each fit.

    Σ_i w_i log Σ_m f_im(ψ),   or with given type weights q,   Σ_i w_i Σ_m q_im log f_im(ψ)

f_im is the joint density of unit i's data and type m under the design, and w_i the unit's weight.
Values and derivatives come from the model's device. All that is done with them is a few numbers'
work, at which NumPy is several times as quick as torch.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ddc_torch.estimation.m_step.curvature import Curvature, StepCurvature
from ddc_torch.estimation.m_step.design_products import DesignProducts
from ddc_torch.support.device_transfers import fetched, sent

_REMEMBERED = 2
"""A line search ends at its last trial, or at the one before."""


class Point:
    """The objective's height and derivatives for some fits, each at its own θ and logits."""

    def __init__(self, curvature: Curvature, height: Tensor, second: list[str]) -> None:
        self._curvature, self.mixture = curvature, curvature.mixture
        self._read = {"height": height, "loglik": self.mixture.total}
        if not height.is_cpu:
            # The same read brings all that Newton's direction may need.
            names = ["gradient", *second]
            self._read |= {name: getattr(curvature, name) for name in names}
            self._read = dict(zip(self._read, fetched(*self._read.values()), strict=True))
        self.height, self.loglik = self.read("height").copy(), self.read("loglik")
        if not self.mixture.units.fits:
            vars(self.mixture)["loglik"] = float(self.loglik[0])

    def read(self, name: str) -> np.ndarray:
        """Return the derivative that `Curvature` has under this name."""
        tensor = self._read[name] if name in self._read else getattr(self._curvature, name)
        numbers: np.ndarray = tensor.numpy(force=True)
        return numbers if self.mixture.units.fits else numbers[None]


@dataclass(frozen=True)
class Objective:
    """The pseudo-likelihood; or given the types' `weights`, the weighted likelihood."""

    moments: DesignProducts
    centre: Tensor
    """The θ from which a change is penalised, with the Hessian `stiffness`."""
    weights: Tensor | None
    stiffness: Tensor | None
    _known: dict[bytes, Point] = field(default_factory=dict)

    @cached_property
    def n_fits(self) -> int:
        """The number of fits, which is 1 where there is no batch."""
        return math.prod(self.moments.sample.units.fits)

    @cached_property
    def has_latent(self) -> bool:
        """Whether it sums over types or paths, and so need not be concave."""
        types_known = self.weights is not None or len(self.centre) == self.n_fits
        return self.moments.sample.latent.loses_information(types_known)

    @cached_property
    def second(self) -> list[str]:
        """The parts of `Curvature` that make up the Hessian."""
        return ["complete", *["missing"] * self.has_latent]

    def at(self, fits: np.ndarray, table: np.ndarray) -> Point:
        """Evaluate these fits at the θ and logits in `table`, which has a row for each."""
        key, known = fits.tobytes() + table.tobytes(), self._known
        if key not in known:
            if len(known) == _REMEMBERED:
                del known[next(iter(known))]
            known[key] = self._evaluated(fits, table)
        return known[key]

    def _evaluated(self, fits: np.ndarray, table: np.ndarray) -> Point:
        moments, weights, device = self.moments, self.weights, self.centre.device
        if len(fits) < self.n_fits:
            types = np.arange(len(self.centre)).reshape(self.n_fits, -1)[fits].ravel()
            fit_numbers, rows = (sent(torch.from_numpy(each), device) for each in (fits, types))
            moments = moments.of_fits(fit_numbers, rows)
            weights = None if weights is None else weights[rows]
        sample, d = moments.sample, self.centre.shape[1]
        table = table.reshape(-1, d + sample.units.covariates.shape[1])
        theta, logits = (torch.from_numpy(part.copy()) for part in (table[:, :d], table[:, d:]))
        if not self.centre.is_cpu:
            theta, logits = sent(theta, device), sent(logits, device)
        mixture = moments.design.mixture(sample, theta, logits)
        height, penalty = mixture.total, None
        if weights is not None:
            height = mixture.expected_total(weights)
        if self.stiffness is not None:
            change = theta - self.centre
            pull = (self.stiffness @ change[..., None])[..., 0]
            height, penalty = height - (pull * change).sum() / 2, (pull, self.stiffness)
        weights = mixture.posterior if weights is None else weights
        return Point(StepCurvature(moments, mixture, weights, penalty), height, self.second)
