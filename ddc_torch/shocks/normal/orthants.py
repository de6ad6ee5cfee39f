"""The probability that correlated standard normals all lie below their limits, in logs.

It is the simulator of Geweke, Hajivassiliou and Keane on a lattice, with its draws tilted towards
the likeliest point of the orthant (Botev 2017). Variables lie along the first dimension.
"""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import hardtanh, softplus

_FAR = 17.5
"""Up to here the square of erfc, which second derivatives divide by, does not underflow."""
_SLOPE = 2 / math.sqrt(math.pi) * math.exp(-(_FAR**2)) / math.erfc(_FAR)


def log_cdf(z: Tensor) -> Tensor:
    """Return log Φ(z), continued by a parabola below −310. It is quicker than `log_ndtr`."""
    return _tail(z)[0]


def _tail(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return log Φ(z), Φ(z) held above exp(−310), and how far beyond that z lies, over √2."""
    x = z * -math.sqrt(0.5)
    cdf, beyond = 0.5 * hardtanh(x, -6.0, _FAR).erfc(), (x - _FAR).relu()
    return cdf.log() - beyond * (beyond + _SLOPE), cdf, beyond


class Orthant:
    """Standard normals with the given correlations, (variables, variables, ...), maybe singular."""

    def __init__(self, corr: Tensor) -> None:
        self.corr = [row.unbind() for row in corr.unbind()]
        self.cholesky: list[tuple[Tensor, Tensor]] = []
        for _ in range(len(corr)):
            inverse_pivot = corr[0, 0].clamp(min=1e-8).rsqrt()
            below = corr[1:, 0] * inverse_pivot
            self.cholesky.append((inverse_pivot, below))
            corr = corr[1:, 1:] - below[:, None] * below

    def depth(self, limits: Tensor) -> Tensor:
        """Return roughly the squared distance from the mean to the orthant below the limits."""
        return (-(self._pulls(limits, sweeps=2) * limits).sum(0)).relu()

    def log_probability(self, limits: Tensor, usual: Tensor, uniforms: Tensor) -> Tensor:
        """Return the log of an unbiased estimate for each draw, tilted for the `usual` limits.

        The last variable needs no uniform.
        """
        pulls, left, terms = self._pulls(usual, sweeps=3), list(limits.unbind()), []
        for j, uniform in enumerate(uniforms.unbind()):
            inverse_pivot, below = self.cholesky[j]
            tilt = (below * pulls[j + 1 :]).sum(0)
            log_mass, mass, beyond = _tail(left[0] * inverse_pivot + tilt)
            draw = torch.special.ndtri(uniform * mass).sub(beyond, alpha=math.sqrt(2)) - tilt
            terms.append(log_mass + tilt * (0.5 * tilt + draw))
            left = [limit + entry * draw for limit, entry in zip(left[1:], -below, strict=True)]
        return sum(terms, log_cdf(left[0] * self.cholesky[-1][0]))

    def _pulls(self, limits: Tensor, sweeps: int) -> Tensor:
        """Return roughly how hard each limit pulls on the variables, whose mean is −corr · pulls.

        The sweeps are those of Gauss and Seidel on the dual of the search for the likeliest point.
        """
        pulls: dict[int, Tensor] = {}
        for j, limit in list(enumerate(limits.unbind())) * sweeps:
            slack = sum((self.corr[j][i] * pull for i, pull in pulls.items() if i != j), limit)
            pulls[j] = softplus(-slack, beta=2, threshold=40)
        return torch.stack(list(pulls.values()))


def periodic(cube: Tensor) -> tuple[Tensor, Tensor | float]:
    """Return uniforms in which an integrand is periodic, as a lattice needs, and log weights."""
    if _is_dense(cube.shape[1], len(cube)):
        angle = 2 * math.pi * cube
        uniforms = cube - angle.sin() / (2 * math.pi)
        return uniforms.clamp(1e-12, 1 - 1e-12), (1 + 1e-15 - angle.cos()).prod(0).log()
    return (1 - (2 * cube - 1).abs()).clamp(1e-12, 1 - 1e-12), 0.0


def _is_dense(points: int, draws: int) -> bool:
    """Return whether the points suffice for a smooth map, whose weights add noise where few."""
    return points >= 4 ** (draws + 1)


@cache
def lattice(points: int, draws: int, has_nodes: bool) -> np.ndarray:
    """Return a rank-one lattice: a row for a quadrature's nodes if any, and one for each draw.

    A beam search finds the generators with the least error on integrands of a typical spectrum.
    """
    steps, waves = np.arange(points), np.arange(1.0, points // 2 + 1)
    of_draw = 0.25 * waves**-5 if _is_dense(points, draws) else 0.01 * waves**-3
    of_first = (1 + (waves / 1.5) ** 2) ** -3 if has_nodes else of_draw
    generators = np.random.default_rng(0).permutation(steps[1 : points // 2 : 2])[:256]
    kernels = points * np.fft.irfft([1.0, *of_draw])[generators[:, None] * steps % points]
    best, errors = np.ones((1, 1), dtype=int), points * np.fft.irfft([1.0, *of_first])[None]
    for _ in range(draws + has_nodes - 1):
        # Rounding lets order break ties, so that every machine finds the same lattice.
        ranks = (errors @ kernels.T).ravel().round(9).argsort(kind="stable")[:32]
        old, new = np.divmod(ranks, len(generators))
        best, errors = np.c_[best[old], generators[new]], errors[old] * kernels[new]
    return np.outer(best[0], steps) % points / points
