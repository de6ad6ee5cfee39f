"""Markov chains for x' = intercept + rho·x + sigma·ε, with ε standard normal."""

import math
from numbers import Integral
from typing import Any

import numpy as np
import torch
from scipy.special import comb, ndtr
from torch import Tensor

from ddc_torch.errors import ModelError


def tauchen(
    n: int,
    rho: float,
    sigma: float = 1.0,
    intercept: float = 0.0,
    width: float = 3.0,
    grid: Any = None,
) -> tuple[Tensor, Tensor]:
    """Tauchen's (1986) grid and matrix: each point takes the normal mass nearest to it.

    The grid spans the long-run mean ± `width` long-run standard deviations, unless it is given.
    """
    mean, deviation = _moments(n, rho, sigma, intercept)
    points = (
        mean + width * deviation * _even(n) if grid is None else np.array(np.asarray(grid), float)
    )
    if points.shape != (n,) or not (np.isfinite(points).all() and (np.diff(points) > 0).all()):
        raise ModelError(f"The grid must have {n} increasing points. Check `grid` and `width`.")
    edges = np.concatenate([[-np.inf], (points[1:] + points[:-1]) / 2, [np.inf]])
    z = (edges - intercept - rho * points[:, None]) / sigma
    # Upper intervals are mirrored, because a difference of two numbers near 1 loses the tail.
    matrix = np.where(z[:, :-1] > 0, -np.diff(ndtr(-z)), np.diff(ndtr(z)))
    return torch.from_numpy(points), torch.from_numpy(matrix + 0.0)


def rouwenhorst(
    n: int, rho: float, sigma: float = 1.0, intercept: float = 0.0
) -> tuple[Tensor, Tensor]:
    """Rouwenhorst's (1995) grid and matrix, with exact conditional means and variances.

    The state counts how many of n − 1 independent two-state chains are up.
    """
    mean, deviation = _moments(n, rho, sigma, intercept)
    stay = (1 + rho) / 2
    rows = [np.convolve(_binomial(up, stay), _binomial(n - 1 - up, 1 - stay)) for up in range(n)]
    points = mean + math.sqrt(n - 1) * deviation * _even(n)
    return torch.from_numpy(points), torch.from_numpy(np.array(rows))


def _binomial(trials: int, chance: float) -> np.ndarray:
    hits = np.arange(trials + 1)
    return np.asarray(comb(trials, hits) * chance**hits * (1 - chance) ** (trials - hits))


def _even(n: int) -> np.ndarray:
    return np.linspace(-1, 1, n) if n > 1 else np.zeros(1)


def _moments(n: int, rho: float, sigma: float, intercept: float) -> tuple[float, float]:
    """The long-run mean and standard deviation."""
    if not isinstance(n, Integral | int) or n < 1:
        raise ModelError(f"The number of grid points must be a positive integer, not {n!r}.")
    if not (abs(rho) < 1 and 0 < sigma < math.inf and math.isfinite(intercept)):
        raise ModelError(
            f"An AR(1) with rho={rho}, sigma={sigma} and intercept={intercept} has no long-run "
            "distribution. Give |rho| < 1, sigma > 0 and a finite intercept."
        )
    return intercept / (1 - rho), sigma / math.sqrt(1 - rho**2)
