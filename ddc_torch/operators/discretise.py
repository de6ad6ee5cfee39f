"""Markov chains for x' = intercept + rho·x + sigma·ε, with ε standard normal."""

import math
from numbers import Integral
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from ddc_torch.errors import ModelError, warn
from ddc_torch.support.device_transfers import on_cpu
from ddc_torch.support.memory_limits import require_memory


def tauchen(
    n: int,
    rho: float,
    sigma: float = 1.0,
    intercept: float = 0.0,
    width: float = 3.0,
    grid: Any = None,
) -> tuple[Tensor, Tensor]:
    """Return Tauchen's (1986) grid and matrix: each point takes the normal mass nearest to it.

    The grid spans the long-run mean ± `width` long-run standard deviations, unless it is given.
    On a given grid, rho may be 1 or more.
    """
    n, rho, sigma, intercept = _checked(n, rho, sigma, intercept)
    own_grid = grid is None
    if own_grid:
        mean, deviation = _moments(rho, sigma, intercept)
        grid = mean + _number("width", width, positive=True) * deviation * _even(n)
    points = _points(grid, n)
    edges = np.concatenate([[-np.inf], (points[1:] + points[:-1]) / 2, [np.inf]])
    z = (edges - intercept - rho * points[:, None]) / sigma
    # Upper intervals are mirrored, because a difference of two numbers near 1 loses the tail.
    matrix = np.where(z[:, :-1] > 0, -np.diff(ndtr(-z)), np.diff(ndtr(z)))
    if own_grid and n > 1:
        _warn_if_coarse(matrix, points - mean, np.diff(ndtr((edges - mean) / deviation)), rho)
    return torch.from_numpy(points), torch.from_numpy(matrix + 0.0)


def rouwenhorst(
    n: int, rho: float, sigma: float = 1.0, intercept: float = 0.0
) -> tuple[Tensor, Tensor]:
    """Return Rouwenhorst's (1995) grid and matrix, with exact conditional means and variances.

    The state counts how many of n − 1 independent two-state chains are up.
    """
    n, rho, sigma, intercept = _checked(n, rho, sigma, intercept)
    mean, deviation = _moments(rho, sigma, intercept)
    points = mean + math.sqrt(n - 1) * deviation * _even(n)
    return torch.from_numpy(points), _counting(n, rho, 0.5)


def skewed_chain(
    n: int, rho: float, variance: float, mean: float, lowest: float
) -> tuple[Tensor, Tensor]:
    """Return Rouwenhorst's chain on a grid from `lowest`, with its two-state chains up less often.

    The conditional means and the long-run variance are still exact. A rho below what so skewed a
    chain can have is raised to that.
    """
    step = variance / (mean - lowest) + (mean - lowest) / (n - 1)
    up = (mean - lowest) / (step * (n - 1))
    rho = max(rho, -min(up / (1 - up), (1 - up) / up))
    return torch.from_numpy(lowest + step * np.arange(n)), _counting(n, rho, up).clamp_min(0)


def _counting(n: int, rho: float, up: float) -> Tensor:
    """Build the chain that counts how many of n − 1 are up, each with long-run chance `up`."""
    # Binomial probabilities by convolution, because their coefficients overflow on large grids.
    high, low = [np.ones(1)], [np.ones(1)]
    for _ in range(n - 1):
        high.append(np.convolve(high[-1], [(1 - rho) * (1 - up), up + rho * (1 - up)]))
        low.append(np.convolve(low[-1], [1 - up + rho * up, (1 - rho) * up]))
    return torch.from_numpy(np.array([np.convolve(high[k], low[n - 1 - k]) for k in range(n)]))


def _warn_if_coarse(matrix: np.ndarray, points: np.ndarray, mass: np.ndarray, rho: float) -> None:
    """Warn where a grid step is many shocks wide, so that the chain hardly leaves its point."""
    implied = float(mass @ (points * (matrix @ points)) / max(mass @ points**2, 1e-300))
    if not 0.5 < (1 - abs(implied)) / (1 - abs(rho)) < 2:
        warn(
            f"Tauchen's grid of {len(points)} points is too coarse for rho={rho:g}: the chain's "
            f"persistence is {implied:.6g}, so it is not the process that you asked for. Use "
            'Rouwenhorst\'s method (method="rouwenhorst"), which is exact in that, or more points.'
        )


def _even(n: int) -> np.ndarray:
    return np.linspace(-1, 1, n) if n > 1 else np.zeros(1)


def _moments(rho: float, sigma: float, intercept: float) -> tuple[float, float]:
    """Return the long-run mean and standard deviation."""
    if abs(rho) >= 1:
        raise ModelError(f"An AR(1) with rho={rho} has no long-run distribution. Give |rho| < 1.")
    return intercept / (1 - rho), sigma / math.sqrt(1 - rho**2)


def _checked(n: int, rho: float, sigma: float, intercept: float) -> tuple[int, float, float, float]:
    if not isinstance(n, Integral | int) or n < 1:
        raise ModelError(f"The number of grid points must be a positive integer, not {n!r}.")
    require_memory(4 * int(n) ** 2, f"A chain of {n:,} points", "Use fewer points.")
    sigma = _number("sigma", sigma, positive=True)
    return int(n), _number("rho", rho), sigma, _number("intercept", intercept)


def _number(name: str, value: Any, positive: bool = False) -> float:
    try:
        number = float(on_cpu(value))
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number) or (positive and number <= 0):
        wanted = "positive" if positive else "finite"
        raise ModelError(f"The AR(1) has {name}={value!r}. Give a {wanted} number.")
    return number


def _points(grid: Any, n: int) -> np.ndarray:
    try:
        points = np.array(on_cpu(grid), dtype=np.float64)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.shape != (n,) or not (np.isfinite(points).all() and (np.diff(points) > 0).all()):
        raise ModelError(f"The grid must be {n} finite, increasing numbers. Correct `grid` or `n`.")
    return points
