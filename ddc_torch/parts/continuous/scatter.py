"""Scattered points with weights, in standard units, on which given polynomials can be fitted.

The points are Sobol's. A normal variable's reach further out than its law does, the more so the
higher its degree, and their weights undo that. A bounded variable's crowd towards its two ends.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from scipy.special import chdtri, ndtr, ndtri
from torch import Tensor
from torch.quasirandom import SobolEngine

from ddc_torch.parts.continuous.polynomials import polynomial_values

TAIL = 1e-8
"""The mass of a normal law that lies beyond its points."""
_FEWEST_POINTS, _POINTS_PER_POLYNOMIAL = 512, (6, 4)
"""Each polynomial has six points, and four in a basis of a thousand or more."""
_WIDEST = 4.0
_RIDGE, _FREE_DEGREE = 3e-3, 6
"""A ridge keeps the polynomials of a higher degree from growing where there are no points."""


def count_points(n_polynomials: int) -> int:
    """Return the number of points on which so many polynomials are fitted."""
    small, large = _POINTS_PER_POLYNOMIAL
    return max(_FEWEST_POINTS, min(small * n_polynomials, large * max(n_polynomials, 1000)))


class Scatter:
    """The points for polynomials with these `exponents`, and the least-squares fit on them."""

    def __init__(
        self,
        exponents: np.ndarray,
        bounded: Sequence[bool],
        count: int | None = None,
        seed: int = 0,
        points: np.ndarray | None = None,
    ) -> None:
        """Draw `count` points, unless the `points` of an earlier draw are given."""
        self.exponents, self.bounded = exponents, tuple(bounded)
        normal = ~np.array(bounded)
        highest = exponents.max(0) * normal
        spread = np.sqrt(1 + highest**2 / max(highest.sum(), 1)).clip(max=_WIDEST)
        if points is None:
            points = _drawn(count or count_points(len(exponents)), normal, spread, seed)
        weights = np.exp(points**2 @ (spread**-2 - 1) / 2)
        self.points = torch.from_numpy(points)
        """The points in standard units, (points, variables)."""
        self.weights = torch.from_numpy(weights / weights.sum())

    @cached_property
    def basis(self) -> Tensor:
        """The polynomials at the points, (points, polynomials)."""
        return polynomial_values(self.points, self.exponents, self.bounded)

    @cached_property
    def inverse(self) -> Tensor:
        """The inverse of the polynomials' weighted cross products.

        The ridge is applied twice, the second time to what the first left. Its bias is then that of
        its square.
        """
        gram = self.basis.T @ (self.basis * self.weights[:, None])
        high = int((self.exponents.sum(1) <= _FREE_DEGREE).sum())
        gram.diagonal()[high:] += _RIDGE
        once = torch.cholesky_inverse(torch.linalg.cholesky(gram)).contiguous()
        return once.addmm(once[:, high:], once[high:], alpha=_RIDGE)

    def coefficients(self, values: Tensor) -> Tensor:
        """Fit values (..., points), and return the coefficients (..., polynomials)."""
        return (values * self.weights) @ self.basis @ self.inverse

    def quadrature(self) -> Tensor:
        """Return weights whose sum over the points is the exact mean of every polynomial."""
        return self.basis @ self.inverse[0] * self.weights


def sobol_points(count: int, n_variables: int, seed: int) -> np.ndarray:
    """Return points in the unit cube, which depend on none of torch's global settings."""
    engine = SobolEngine(n_variables, scramble=True, seed=seed)
    points = engine.draw(count, dtype=torch.float64).numpy()
    # The engine rounds its first point to the default dtype.
    points[0] = points[0].astype(np.float32)
    return points


def _drawn(count: int, normal: np.ndarray, spread: np.ndarray, seed: int) -> np.ndarray:
    """Return points whose `normal` variables have this `spread`, but for the furthest tail."""
    edge, radius = ndtr(ndtri(TAIL / 2) / spread), math.sqrt(chdtri(max(normal.sum(), 1), TAIL))
    tried, points = count, np.zeros((0, len(edge)))
    while len(points) < count:
        even = sobol_points(tried := 2 * tried, len(normal), seed)
        drawn = np.where(normal, spread * ndtri(edge + even * (1 - 2 * edge)), np.cos(np.pi * even))
        points = drawn[np.linalg.norm(drawn * normal, axis=1) <= radius]
    return points[:count]
