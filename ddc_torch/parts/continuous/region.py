"""The region in which the points of the continuous variables lie.

Values are x = centre + root·u. In these *standard units* u, the normal variables are independent
and standard normal, and each other variable runs from −1 to 1.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import torch
from scipy.special import chdtri
from torch import Tensor

from ddc_torch.parts.continuous.polynomials import polynomial_values

_SECANT = 0.3
"""Outside the region, a fit goes on with its slope over this last share of the way out."""
_TRUSTED_TAIL = 1e-6
"""A fit is trusted as far out as leaves this mass of a normal law beyond."""


@dataclass(frozen=True, eq=False)
class Region:
    """The map between values and standard units, for the variables of all laws in their order."""

    centre: np.ndarray
    root: np.ndarray
    bounded: tuple[bool, ...]
    is_provisional: bool = False
    """Whether the range of a trait is only a stand-in, until some data show it."""

    def values(self, standard: Tensor) -> Tensor:
        """Return the values (rows, variables) that have these standard units."""
        return torch.from_numpy(self.centre) + standard @ torch.from_numpy(self.root.T)

    def standard(self, values: Tensor) -> Tensor:
        """Return the standard units of values (rows, variables)."""
        to_standard = torch.from_numpy(np.linalg.inv(self.root).T)
        return (values - torch.from_numpy(self.centre)) @ to_standard

    def distance(self, standard: Tensor) -> Tensor:
        """Return how far out each row is, as a multiple of where a fit can be trusted."""
        bounded = torch.from_numpy(np.array(self.bounded))
        radius = math.sqrt(chdtri(max(self.bounded.count(False), 1), _TRUSTED_TAIL))
        limits = torch.where(bounded, 1.0, math.sqrt(chdtri(1, _TRUSTED_TAIL)))
        return (standard.abs() / limits).amax(1).maximum((standard * ~bounded).norm(dim=1) / radius)

    def polynomials_at(self, values: Tensor, exponents: np.ndarray) -> Tensor:
        """Return these polynomials at the values, (rows, polynomials).

        Outside the region a polynomial is wild, so there each one goes on in a straight line.
        """
        standard = self.standard(values)
        distance = self.distance(standard).clamp_min(1)[:, None]
        basis = polynomial_values(standard := standard / distance, exponents, self.bounded)
        if bool((far := distance[:, 0] > 1).any()):
            nearer = polynomial_values((1 - _SECANT) * standard[far], exponents, self.bounded)
            basis[far] += (distance[far] - 1) / _SECANT * (basis[far] - nearer)
        return basis

    def rotated(self, rotation: np.ndarray) -> "Region":
        """Return the same region, with the columns of an orthogonal matrix as its directions."""
        return replace(self, root=self.root @ rotation)

    def along(self, other: "Region") -> "Region":
        """Return the same region, with directions that measure nearly what the other's do."""
        left, _, right = np.linalg.svd(np.linalg.solve(other.root, self.root).T)
        return self.rotated(left @ right)

    def marginal(self, columns: np.ndarray) -> "Region":
        """Return the region of some of the variables."""
        covariance = self.root[columns] @ self.root[columns].T
        bounded = tuple(self.bounded[k] for k in columns)
        return Region(self.centre[columns], np.linalg.cholesky(covariance), bounded)

    def with_ranges_of(self, other: "Region") -> "Region":
        """Return this region, with each bounded variable's range widened to hold the other's."""
        both, bounded = union([self, other]), np.array(self.bounded)
        centre = np.where(bounded, both.centre, self.centre)
        return replace(self, centre=centre, root=np.where(bounded, both.root, self.root))

    def log_density(self, values: Tensor, counted: Sequence[bool]) -> Tensor:
        """Return the `counted` variables' log density: normal, or within a range the arcsine."""
        standard, places = self.standard(values).numpy(), np.flatnonzero(counted)
        arcsine = -np.log((1 - standard**2).clip(1e-6)) / 2 - math.log(math.pi)
        each = np.where(self.bounded, arcsine, -(standard**2 + math.log(2 * math.pi)) / 2)
        volume = np.linalg.slogdet(self.root[np.ix_(places, places)]).logabsdet
        return torch.from_numpy(each[:, places].sum(1) - volume)


def joined_regions(regions: Sequence[Region]) -> Region:
    """Return the region of several independent groups of variables."""
    return Region(
        np.concatenate([region.centre for region in regions]),
        scipy.linalg.block_diag(*(region.root for region in regions)),
        tuple(flag for region in regions for flag in region.bounded),
        any(region.is_provisional for region in regions),
    )


def union(regions: Sequence[Region]) -> Region:
    """Return a region of the same variables that holds all of these."""
    bounded = np.array(regions[0].bounded)
    centres = np.stack([region.centre for region in regions])
    squares = np.stack([region.root @ region.root.T for region in regions])
    halves = np.sqrt(squares.diagonal(axis1=1, axis2=2))
    covariance = squares.mean(0) + np.atleast_2d(np.cov(centres.T, bias=True))
    ends = (centres - halves).min(0), (centres + halves).max(0)
    return region_with(centres.mean(0), covariance, *ends, tuple(bounded.tolist()))


def region_with(
    mean: np.ndarray,
    covariance: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    bounded: tuple[bool, ...],
) -> Region:
    """Give the normal variables these moments, and the others these ends."""
    normal = ~np.array(bounded)
    centre = np.where(normal, mean, (low + high) / 2)
    variances = np.where(normal, covariance.diagonal(), (high - low) ** 2 / 4)
    # A variable that is constant, or is tied to others, still needs points that differ in it.
    least = np.where(
        variances > 1e-20 * centre**2, 1e-10 * variances * normal, 1e-12 * (1 + centre**2)
    )
    covariance = covariance * np.outer(normal, normal)
    np.fill_diagonal(covariance, variances + least)
    return Region(centre, np.linalg.cholesky(covariance), bounded)
