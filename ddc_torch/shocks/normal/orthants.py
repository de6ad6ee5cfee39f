"""The probability that correlated standard normals all lie below their limits, in logs.

It is the simulator of Geweke, Hajivassiliou and Keane on a lattice, with its draws tilted towards
the likeliest point of the orthant (Botev 2017). Variables are listed, or lie along the first
dimension, so that the long dimension of items is the contiguous one.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import hardtanh, softplus

_FAR = 17.5
"""Up to here the square of erfc, which second derivatives divide by, does not underflow."""
_SLOPE = 2 / math.sqrt(math.pi) * math.exp(-(_FAR**2)) / math.erfc(_FAR)
_ROOT_HALF = math.sqrt(0.5)
_SWEEPS = 3


def log_cdf(z: Tensor) -> Tensor:
    """Return log Φ(z), continued by a parabola below −310. It is far quicker than `log_ndtr`."""
    return _tail(z)[0]


def _tail(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return log Φ(z), Φ(z) held above e^−310, and how far beyond that z lies, over √2."""
    depth = z * -_ROOT_HALF
    cdf, beyond = 0.5 * hardtanh(depth, -6.0, _FAR).erfc(), (depth - _FAR).relu()
    return cdf.log() - beyond * (beyond + _SLOPE), cdf, beyond


def cholesky(corr: Tensor) -> list[list[Tensor]]:
    """Return the rows of the factor of a correlation matrix, which may be singular."""
    rows: list[list[Tensor]] = [[] for _ in range(len(corr))]
    for j in range(len(corr)):
        pivot = corr[0, 0].clamp(min=1e-8).sqrt()
        column = corr[1:, 0] / pivot
        for row, entry in zip(rows[j:], (pivot, *column.unbind()), strict=True):
            row.append(entry)
        corr = corr[1:, 1:] - column[:, None] * column
    return rows


def pulls(limits: Sequence[Tensor], corr: Sequence[Sequence[Tensor]]) -> list[Tensor]:
    """Return roughly how hard each limit pulls on the variables: their mean is −corr · pulls.

    The sweeps are those of Gauss and Seidel on the dual of the search for the likeliest point.
    """
    found: dict[int, Tensor] = {}
    for _ in range(_SWEEPS):
        for j, limit in enumerate(limits):
            for i, pull in found.items():
                limit = limit if i == j else limit.addcmul(corr[j][i], pull)
            found[j] = softplus(-limit, beta=1.5)
    return list(found.values())


def log_orthant(
    limits: Sequence[Tensor], factor: list[list[Tensor]], pull: Sequence[Tensor], uniforms: Tensor
) -> Tensor:
    """Return the log of an unbiased estimate for each draw. The last variable needs no uniform."""
    limits, terms = list(limits), []
    for j, uniform in enumerate(uniforms.unbind()):
        later = range(j + 1, len(limits))
        tilt = -torch.stack([factor[i][j] * pull[i] for i in later]).sum(0)
        log_mass, mass, beyond = _tail((limits[j] / factor[j][j]) - tilt)
        draw = torch.special.ndtri(uniform * mass).sub(beyond, alpha=math.sqrt(2)) + tilt
        terms.append(log_mass + tilt * (0.5 * tilt - draw))
        for i in later:
            limits[i] = limits[i] - factor[i][j] * draw
    return sum(terms, log_cdf(limits[-1] / factor[-1][-1]))


@cache
def lattice(points: int, dimensions: int) -> np.ndarray:
    """Return a rank-one lattice, (dimensions, points), whose first coordinate ascends.

    Each generator is the one that adds least to the worst error on smooth periodic functions.
    """
    steps = np.arange(points)
    odd = np.arange(1, points // 2, 2)
    candidates = np.random.default_rng(0).permutation(odd)[:256, None] * steps % points / points
    rows, error = [steps / points], np.ones(points)
    kernel = 1 + 4 * (candidates**2 - candidates + 1 / 6)
    for _ in range(dimensions - 1):
        error = error * (1 + 4 * (rows[-1] ** 2 - rows[-1] + 1 / 6))
        rows.append(candidates[np.argmin((kernel @ error).round(8))])
    return np.stack(rows)
