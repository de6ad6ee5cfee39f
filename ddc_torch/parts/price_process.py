"""Prices as state variables: p' − μ = A (p − μ) + e, with e normal of covariance Σ.

On a grid, if A and Σ are diagonal, each price has its own chain. Otherwise the state holds factors
f = C⁻¹(p − μ), where C Cᵀ = Σ, whose shocks are independent. Their transition is a sparse
interpolation at the conditional mean, times a Kronecker product for the shocks. Without a grid,
the prices themselves are continuous variables.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from scipy.special import comb
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.operators import Kronecker, Operator, Sparse
from ddc_torch.operators.discretise import skewed_chain
from ddc_torch.parts.argument_checks import as_float64, find_name, positive_integer, positive_number
from ddc_torch.parts.states import AR1, Continuous, Joint, Markov, Variable
from ddc_torch.parts.utility.formula_arguments import State
from ddc_torch.support.console import printable
from ddc_torch.support.memory_limits import require_memory

_KEYS = ("mean", "persistence", "shock_covariance")
_MEAN_POINTS = 4096
"""A small model affords this many points for the conditional mean, which lessens the error."""
_CORNERS = 2**21


class PriceProcess:
    """The state variables for the brands' prices, and the maps between them and prices."""

    lowest: float | None = None
    n_pairs: tuple[int, ...] | None = None
    """If it was estimated: for each brand, the pairs of consecutive trips that have its price."""

    def __init__(
        self,
        brands: Sequence[str],
        prices: Mapping[str, Any],
        n_grid: int | Sequence[int],
        method: str,
        lowest: float | None = None,
    ) -> None:
        self.mean, self.persistence, self.shock_covariance = _checked(prices, len(brands))
        self.n_pairs = _pair_counts(prices, len(brands))
        find_name(method, ("rouwenhorst", "tauchen"), "discretisation")
        if lowest is not None:
            self.lowest = positive_number(lowest, "lowest_price")
        varies = np.diag(self.shock_covariance) > 0
        self.n_grid: tuple[Any, ...] = tuple(
            np.where(varies, _counts(n_grid, len(brands)), 1).tolist()
        )
        """The number of points for each price, or None for a continuous one."""
        links = abs(self.persistence) + abs(self.shock_covariance)
        self.independent = scipy.linalg.bandwidth(links) == (0, 0)
        prefix = "price" if self.independent else "factor"
        self.names = tuple(f"{prefix}_{brand}" for brand in brands)
        self.variables: list[Variable]
        if self.independent:
            self.variables = [self._chain(j, method) for j in range(len(brands))]
            return
        if method != "rouwenhorst":
            raise ModelError(f"{method!r} discretises independent prices only. Leave it out.")
        self._root = _shock_root(self.shock_covariance, self.persistence, varies)
        slopes = np.linalg.solve(self._root, self.persistence @ self._root)
        grids, transition = discretise_var(slopes, self.n_grid)
        named = dict(zip(self.names, grids, strict=True))
        self.variables = [Joint(named, transition, interpolate=True)]

    def __deepcopy__(self, memo: Any) -> "PriceProcess":
        return self

    @printable
    def __repr__(self) -> str:
        family = (
            "independent AR(1) prices" if self.independent else "a VAR(1), in full in to_frame()"
        )
        table = self.to_frame(links=False).to_string(float_format="{:.4g}".format)
        return f"Price process: {family}\n{table}"

    def to_frame(self, *, links: bool = True) -> pd.DataFrame:
        """Return each brand's `mean`, own `persistence`, `shock_sd` and, if estimated, `n_pairs`.

        With `links`, a VAR also has `persistence_<brand>`, the effect of that brand's last price
        on the row's, and `shock_correlation_<brand>`, which is NaN for a price that never varies.
        """
        brands = pd.Index([name.partition("_")[2] for name in self.names], name="brand")
        shock_sd = np.sqrt(np.diag(self.shock_covariance))
        columns = {
            "mean": self.mean,
            "persistence": np.diag(self.persistence),
            "shock_sd": shock_sd,
        }
        frame = pd.DataFrame(columns, brands)
        if self.n_pairs is not None:
            frame["n_pairs"] = self.n_pairs
        if self.independent or not links:
            return frame
        slopes, covariance = (
            pd.DataFrame(matrix, brands, list(brands))
            for matrix in (self.persistence, self.shock_covariance)
        )
        correlations = (covariance / np.outer(shock_sd, shock_sd)).add_prefix("shock_correlation_")
        return pd.concat([frame, slopes.add_prefix("persistence_"), correlations], axis=1)

    def prices(self, x: State) -> list[Tensor]:
        """Return each brand's price in the states x."""
        values = [x[name] for name in self.names]
        if self.independent:
            return values
        prices = torch.stack(values, -1) @ values[0].new_tensor(self._root.T)
        prices = prices + prices.new_tensor(self.mean)
        if self.lowest is not None and not x._exact:
            prices = prices.clamp_min(prices.new_tensor(self.mean).clamp_max(self.lowest))
        return list(prices.unbind(-1))

    def states(self, prices: np.ndarray) -> dict[str, np.ndarray]:
        """Return the state variables' values at the given prices, which are (rows, brands)."""
        values = (
            prices.T if self.independent else np.linalg.solve(self._root, (prices - self.mean).T)
        )
        return dict(zip(self.names, values, strict=True))

    def _chain(self, j: int, method: str) -> Variable:
        name, mean, rho = self.names[j], float(self.mean[j]), float(self.persistence[j, j])
        if self.n_grid[j] == 1:
            return Markov(name, [[1.0]], [mean], interpolate=True)
        sigma = float(self.shock_covariance[j, j]) ** 0.5
        grid: dict[str, Any] = {"n": self.n_grid[j], "width": 2.0, "method": method}
        chain = AR1(name, rho, sigma, mean * (1 - rho), interpolate=True, **grid)
        if self.lowest is None or float(chain.axes[0].values[0]) > 0:
            return chain
        if not self.lowest < mean:
            raise ModelError(f"lowest_price is {self.lowest:g}. Give one below the mean, {mean:g}.")
        points, matrix = skewed_chain(
            self.n_grid[j], rho, sigma**2 / (1 - rho**2), mean, self.lowest
        )
        return Markov(name, matrix, points, interpolate=True)


class ContinuousPrices(PriceProcess):
    """Prices without a grid. One that never varies is a variable with a single value."""

    def __init__(self, brands: Sequence[str], prices: Mapping[str, Any], degree: int | str) -> None:
        self.mean, self.persistence, self.shock_covariance = _checked(prices, len(brands))
        self.n_pairs = _pair_counts(prices, len(brands))
        self.names = tuple(f"price_{brand}" for brand in brands)
        varies, names = np.diag(self.shock_covariance) > 0, np.array(self.names)
        self.n_grid = tuple(None if moves else 1 for moves in varies)
        links = abs(self.persistence) + abs(self.shock_covariance)
        self.independent = scipy.linalg.bandwidth(links) == (0, 0)
        self.variables = [self._chain(j, "") for j in np.flatnonzero(~varies).tolist()]
        if not varies.any():
            return
        # As on a grid, the persistence of an independent price with no shock is of no account.
        persistence = self.persistence * varies if self.independent else self.persistence
        block, root = (
            np.ix_(varies, varies),
            _shock_root(self.shock_covariance, persistence, varies),
        )
        intercept, moving = (self.mean - persistence @ self.mean)[varies], names[varies].tolist()
        self.variables.append(
            Continuous(moving, persistence[block], root[block], intercept, degree=degree)
        )

    def prices(self, x: State) -> list[Tensor]:
        return [x[name] for name in self.names]

    def states(self, prices: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.names, prices.T, strict=True))


def discretise_var(slopes: np.ndarray, counts: Sequence[int]) -> tuple[list[np.ndarray], Operator]:
    """Return grids and a transition for f' = slopes·f + ε, with ε independent standard normal."""
    size = float(np.prod(np.array(counts, float)))
    require_memory(12 * len(counts) * size, f"A VAR on {size:,.0f} points", "Use fewer points.")
    spread = np.sqrt(np.diag(scipy.linalg.solve_discrete_lyapunov(slopes, np.eye(len(counts)))))
    grids = [
        sd * (n - 1) ** 0.5 * np.linspace(-1, 1, n) for sd, n in zip(spread, counts, strict=True)
    ]
    means = np.stack(np.meshgrid(*grids, indexing="ij"), -1).reshape(-1, len(grids)) @ slopes.T
    fine = int(_MEAN_POINTS ** (1 / max(1, sum(n > 1 for n in counts))) + 1e-9)
    knots, shocks = [], []
    for grid, mean in zip(grids, means.T, strict=True):
        reach = min(grid[-1], np.abs(mean).max())
        count = max(len(grid), min(fine, 4 * len(grid) + 1)) if reach > 1e-12 else 1
        knots.append(np.linspace(-reach, reach, count))
        # Interpolating between knots h apart adds a variance of h²/6 on average.
        added = (2 * reach / (count - 1)) ** 2 / 6 if count > 2 else 0.0
        shocks.append(np.stack([_matching(grid, knot, 1 - added) for knot in knots[-1]]))
    return grids, Sparse(_interpolation(knots, means)) @ Kronecker(*shocks)


def _matching(grid: np.ndarray, mean: float, variance: float) -> np.ndarray:
    """Probabilities on an even grid with this mean, and the nearest variance that it allows.

    They mix the binomial with the narrowest or the widest distribution of the same mean.
    """
    if len(grid) == 1:
        return np.ones(1)
    last, steps = len(grid) - 1, np.arange(len(grid))
    chance = np.clip((mean - grid[0]) / (grid[-1] - grid[0]), 0, 1)
    binomial = comb(last, steps) * chance**steps * (1 - chance) ** (last - steps)
    narrowest = np.maximum(0, 1 - np.abs(steps - chance * last))
    widest = (steps == 0) * (1 - chance) + (steps == last) * chance
    squares = (grid - mean) ** 2
    other = narrowest if variance < binomial @ squares else widest
    span = (other - binomial) @ squares
    weight = np.clip((variance - binomial @ squares) / span, 0, 1) if abs(span) > 1e-12 else 0.0
    return np.asarray((1 - weight) * binomial + weight * other)


def _interpolation(knots: Sequence[np.ndarray], points: np.ndarray) -> scipy.sparse.csr_array:
    """Weights on the 2^k corners of each point's cell, or if those are too many, on k + 1.

    The k + 1 corners of a simplex give the same means, but add a covariance between the factors.
    """
    sizes = np.array([len(axis) for axis in knots])
    strides = np.cumprod([1, *sizes[:0:-1]])[::-1] * (sizes > 1)
    pairs = zip(points.T, knots, strict=True)
    place = np.stack([np.interp(p, axis, np.arange(len(axis))) for p, axis in pairs], 1)
    below = np.minimum(place.astype(int), np.maximum(sizes - 2, 0))
    fractions, corners = place - below, (below @ strides)[:, None]
    if len(points) * 2 ** int((sizes > 1).sum()) <= _CORNERS:
        weights = np.ones(corners.shape)
        for k in np.flatnonzero(sizes > 1):
            upper = weights * fractions[:, [k]]
            weights = np.hstack([weights - upper, upper])
            corners = np.hstack([corners, corners + strides[k]])
    else:
        order = np.argsort(-fractions, axis=1, kind="stable")
        corners = np.hstack([corners, strides[order]]).cumsum(1)
        weights = -np.diff(np.take_along_axis(fractions, order, 1), prepend=1, append=0)
    rows = np.repeat(np.arange(len(points)), corners.shape[1])
    shape = (len(points), int(sizes.prod()))
    return scipy.sparse.csr_array((weights.ravel(), (rows, corners.ravel())), shape=shape)


def _checked(prices: Mapping[str, Any], n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if not isinstance(prices, Mapping) or set(prices) - {"n_pairs"} != set(_KEYS):
        raise ModelError(f"`prices` must be a dict with the keys {_KEYS}.")
    mean, *others = (as_float64(prices[key], f"prices[{key!r}]").numpy() for key in _KEYS)
    if mean.shape != (n,):
        raise ModelError(f"prices['mean'] has shape {mean.shape}. Give one for each of {n} brands.")
    for key, values in zip(_KEYS[1:], others, strict=True):
        if values.shape not in ((), (n,), (n, n)):
            raise ModelError(
                f"prices[{key!r}] has shape {values.shape}. Give one number, one for each of the "
                f"{n} brands, or a {n} × {n} matrix."
            )
    persistence, covariance = (x if x.ndim == 2 else x * np.eye(n) for x in others)
    if (radius := np.abs(np.linalg.eigvals(persistence)).max()) >= 1:
        raise ModelError(
            f"The prices' persistence has a root of {radius:.3f}, so they have no long-run "
            "distribution. Remove any trend, such as inflation, from the prices."
        )
    if (np.diag(covariance) < 0).any() or not np.allclose(covariance, covariance.T, atol=0):
        raise ModelError("prices['shock_covariance'] must be symmetric, with no negative variance.")
    return mean, persistence, covariance


def _pair_counts(prices: Mapping[str, Any], n: int) -> tuple[int, ...] | None:
    if "n_pairs" not in prices:
        return None
    counts = as_float64(prices["n_pairs"], "prices['n_pairs']")
    if counts.shape != (n,):
        raise ModelError(f"prices['n_pairs'] must have one count for each of the {n} brands.")
    return tuple(counts.long().tolist())


def _counts(n_grid: Any, n: int) -> list[int]:
    counts = (
        list(n_grid) if isinstance(n_grid, list | tuple) or np.ndim(n_grid) == 1 else [n_grid] * n
    )
    if len(counts) != n:
        raise ModelError(
            f"n_grid has {len(counts)} entries. Give one, or one for each of {n} brands."
        )
    return [positive_integer(count, "n_grid") for count in counts]


def _shock_root(covariance: np.ndarray, persistence: np.ndarray, varies: np.ndarray) -> np.ndarray:
    """Return the Cholesky factor C. A constant price is a factor of its own that stays at zero."""
    if persistence[~varies].any() or persistence[:, ~varies].any() or covariance[~varies].any():
        raise ModelError("A price with no shock is constant. Set its rows and columns to zero.")
    filled = covariance + np.diag(~varies * 1.0)
    scale = np.sqrt(np.diag(filled))
    if np.linalg.eigvalsh(filled / np.outer(scale, scale))[0] < 1e-10:
        raise ModelError(
            "The prices' shock covariance is not positive definite, as when two prices move in "
            "lockstep. Merge those brands, or use independent AR(1) prices."
        )
    return np.linalg.cholesky(filled)
