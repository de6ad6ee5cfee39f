"""The transition of x' = c + ρx + σε, with ε standard normal, as a function of (ρ, σ, c).

The grid x₁ < … < xₙ stays fixed. Tauchen's matrix is P(i, j) = Φ(z(i, j)) − Φ(z(i, j − 1)), where
z(i, j) = (eⱼ − c − ρxᵢ)/σ, and eⱼ is the midpoint of xⱼ and xⱼ₊₁. Rouwenhorst's depends on ρ alone.
"""

import math
from typing import Any

import numpy as np
import torch
from scipy.special import comb
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.parts.parameters.free import is_estimated
from ddc_torch.parts.parameters.parametric_tables import Composed, ParametricTable
from ddc_torch.parts.parameters.table_derivatives import Derivatives
from ddc_torch.parts.states.estimated_transitions import number_law
from ddc_torch.support.memory_limits import require_memory

_MOST_PERSISTENT = 1 - 1e-8


def chain_law(
    name: str, method: str, grid: Tensor, rho: Any, sigma: Any, intercept: Any
) -> ParametricTable:
    """Return the transition of the AR(1) `name`, some of whose coefficients are estimated."""
    if method == "tauchen":
        parts = (number_law(rho, f"{name}.rho"), number_law(sigma, f"{name}.sigma", 1e-12))
        return Tauchen(grid, *parts, number_law(intercept, f"{name}.intercept"))
    if is_estimated(sigma) or is_estimated(intercept):
        raise ModelError(
            f"Rouwenhorst's matrix for {name!r} depends on rho alone, so its sigma and intercept "
            'cannot be estimated. Use method="tauchen".'
        )
    ends = (-_MOST_PERSISTENT, _MOST_PERSISTENT)
    return _Rouwenhorst(len(grid), number_law(rho, f"{name}.rho", *ends))


class Tauchen(Composed):
    """Each point takes the normal mass nearest to it, and the two ends take the tails."""

    def __init__(
        self, grid: Tensor, rho: ParametricTable, sigma: ParametricTable, intercept: ParametricTable
    ) -> None:
        super().__init__(rho, sigma, intercept)
        n, edges = len(grid), (grid[1:] + grid[:-1]) / 2
        self._points, self._edges = grid[:, None], edges / math.sqrt(2)
        steps = torch.from_numpy(np.eye(n - 1, n) - np.eye(n - 1, n, 1))
        self._steps, self._last = steps, torch.from_numpy(np.eye(n)[-1])

    def __call__(self, theta: Tensor) -> Tensor:
        rho, sigma, intercept = (part[..., None] for part in self.of_parts(theta))
        z = (self._edges - intercept.addcmul(rho, self._points) / math.sqrt(2)) / sigma
        # Φ less 1 above the mean, because a difference of two numbers near 1 loses the tail.
        above = (z.detach() > 0).double()
        half = 0.5 - above
        tails = torch.erfc(z * (-2 * half)) * half
        return (tails @ self._steps + (above @ self._steps + self._last)).flatten(1)

    def beyond(self, theta: Tensor) -> Tensor:
        """Return the ergodic mass over half a step off the grid, or 1 if x is not stationary."""
        rho, sigma, intercept = (part[:, 0].expand(len(theta)) for part in self.of_parts(theta))
        grid, mean = self._points[:, 0], intercept / (1 - rho)
        low, high = 1.5 * grid[0] - 0.5 * grid[1], 1.5 * grid[-1] - 0.5 * grid[-2]
        tails = torch.stack([low - mean, mean - high]) * (1 - rho**2).sqrt() / sigma
        return torch.where(rho.abs() < 1, torch.special.ndtr(tails).sum(0), 1.0)

    def derivatives(self, theta: Tensor) -> Derivatives:
        if self.is_checked:
            return super().derivatives(theta)
        rho, sigma, intercept = (part.numpy()[..., None] for part in self.of_parts(theta.detach()))
        points = self._points.numpy()
        z = (math.sqrt(2) * self._edges.numpy() - intercept - rho * points) / sigma
        free = [k for k, part in enumerate(self.parts) if part.reads]
        moves = np.stack([np.broadcast_to((points, z, 1.0)[k] / -sigma, z.shape) for k in free], 1)
        by_sigma = np.equal(free, 1) / -sigma[:, 0]
        return _OfNormal(z[:, None], moves, by_sigma, self._steps.numpy())


class _OfNormal(Derivatives):
    """Tauchen's derivatives in closed form, as the search for starts takes thousands of them.

    The matrix is Φ(z)·steps. `moves` is ∂z/∂θ, whose derivative in σ is `moves` times `by_sigma`.
    """

    def __init__(
        self, z: np.ndarray, moves: np.ndarray, by_sigma: np.ndarray, steps: np.ndarray
    ) -> None:
        self._z, self._moves, self._by_sigma, self._steps = z, moves, by_sigma, steps
        self._slopes = np.exp(-z * z / 2) / math.sqrt(2 * math.pi) * moves

    def slopes(self) -> Tensor:
        return torch.from_numpy(self._slopes @ self._steps).flatten(2)

    def hessian(self, weights: Tensor) -> Tensor:
        size = self._steps.shape[1]
        weighted = self._slopes * (weights.numpy().reshape(-1, 1, size, size) @ self._steps.T)
        in_sigma = weighted.sum((2, 3))[:, :, None] * self._by_sigma[:, None]
        in_z = np.einsum("bjxe,bkxe->bjk", weighted * self._z, self._moves)
        return torch.from_numpy(in_sigma + in_sigma.swapaxes(1, 2) - in_z)


class _Rouwenhorst(Composed):
    """Rouwenhorst's matrix, a polynomial in the probability that a two-state chain flips."""

    def __init__(self, n: int, rho: ParametricTable) -> None:
        super().__init__(rho)
        require_memory(2.0 * n**3, f"Estimating a chain of {n:,} points", "Use fewer points.")
        ways = np.zeros((n, n, n))
        for up in range(n):
            fall, rise = np.indices((up + 1, n - up))
            ways[fall + rise, up, up - fall + rise] = comb(up, fall) * comb(n - 1 - up, rise)
        self._ways = torch.from_numpy(ways).flatten(1)
        self._flips = torch.from_numpy(np.arange(float(n)))

    def __call__(self, theta: Tensor) -> Tensor:
        flip = (1 - self.of_parts(theta)[0]) / 2
        return (flip**self._flips * (1 - flip) ** self._flips.flip(0)) @ self._ways
