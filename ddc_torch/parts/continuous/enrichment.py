"""The next richer basis, which spends its degrees on the directions in which the values bend.

Values often depend on many variables through a few indices. The mean outer product of their
gradients shows these, and the region is turned so that they become its axes. A direction with the
share λ of the largest one's squared gradient then gets fewer polynomials, the
larger log(1/λ) is.
"""

import heapq
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ddc_torch.parts.continuous.cloud import Cloud, Resolution
from ddc_torch.parts.continuous.network_cloud import NetworkCloud
from ddc_torch.parts.continuous.polynomials import complete_exponents, count_polynomials, lowered
from ddc_torch.parts.continuous.scatter import count_points
from ddc_torch.parts.states.continuous import HIGHEST_DEGREE

_DEPTH = 16.0
"""A polynomial is taken if its variance is foreseen to be above exp(−16) of the first one's."""
_FIRST_SIZE, _FIRST_DEGREE, _LARGEST_QUADRATIC = 60, 12, 1000
_FIRST_DEGREE_IN_RANGE = 27
_EVEN_PER_DEGREE = 25
"""For each degree, so many polynomials may go to all directions alike."""
_LEAST_GROWTH = 1.3
_MOST_BESIDE_NETWORK, _DEGREE_BESIDE_NETWORK = 250, 14
_POINTS_PER_ROW = 120
"""Times the residual variance, it leaves noise of about 0.02 standard errors in an estimate."""
_USUAL_ROWS, _MOST_GROWTH, _MOST_ENTRIES = 20_000, 4, 10**7


def first_exponents(cloud: Cloud) -> np.ndarray:
    """Return the basis on which an estimate's search is made."""
    # A density within a range has more detail than a normal one.
    highest = _FIRST_DEGREE if all(law.is_normal for law in cloud.laws) else _FIRST_DEGREE_IN_RANGE
    degree = int(cloud.exponents_within(_FIRST_SIZE, highest).max())
    return complete_exponents(len(cloud.names), max(degree, _complete_degree(cloud)))


def richer_resolution(
    cloud: Cloud, tables: Sequence[Tensor], most: int, n_rows: int = 0, most_points: int = 0
) -> Resolution | None:
    """Return a resolution for these tables (..., Z), or None if `most` functions allow no richer.

    It is at least two degrees higher. Many values are nearly odd or even, so one degree can change
    nothing while both are wrong. It has more points than its polynomials need, up to `most_points`,
    if an estimate from so many rows would notice the noise of the fit.
    """
    if isinstance(cloud, NetworkCloud):
        return _beside_network(cloud, tables, min(most, _MOST_BESIDE_NETWORK))
    old = cloud.resolution.exponents
    reach = int(old.max())
    if reach > HIGHEST_DEGREE:
        return None
    degree = max(reach + 2, round(1.5 * reach))
    wanted = _points_against_noise(cloud, tables[0], n_rows or _USUAL_ROWS)
    # More polynomials on fewer points would be no richer.
    kept = min(wanted, cloud.size)
    most = min(most, 2 * _MOST_ENTRIES // max(kept, 1))
    rotation, shares = _directions(cloud, tables)
    step, tolls = _DEPTH / (degree + 0.75), -np.log(shares)
    even = cloud.exponents_within(min(_EVEN_PER_DEGREE * degree, most), degree)
    complete = complete_exponents(len(tolls), max(int(even.max()), _complete_degree(cloud)))
    cheapest = _cheapest(step, tolls, most + 1)
    # A weak variable may have a sharp effect of its own, which its own powers test for.
    powers = [
        power * unit
        for unit, toll in zip(np.eye(len(tolls), dtype=np.int64), tolls, strict=True)
        for power in range(1 + max(0, int((_DEPTH - toll) / step)))
    ]
    every = np.concatenate([complete, cheapest[:most], powers])
    exponents = np.unique(np.column_stack([every.sum(1), every]), axis=0)[:, 1:]
    if len(cheapest) > most and len(exponents) < _LEAST_GROWTH * len(old):
        return None
    affordable = min(most_points or count_points(most), _MOST_ENTRIES // len(exponents))
    n_points = max(min(wanted, affordable), kept, count_points(len(exponents)))
    return Resolution(cloud.region.rotated(rotation), np.ascontiguousarray(exponents), n_points)


def _points_against_noise(cloud: Cloud, values: Tensor, n_rows: int) -> int:
    """Return on how many points the fit of these values would be steady enough.

    What a basis leaves out is damped by the expectation. But it also disturbs the coefficients that
    are fitted, as the residual of any regression does, and nothing damps that.
    """
    values = values.cpu().reshape(-1, cloud.size)
    residuals = values - cloud.fit.coefficients(values) @ cloud.fit.basis.T
    variance = float((residuals.square() @ cloud.fit.weights).mean().nan_to_num())
    return int(min(_POINTS_PER_ROW * variance * n_rows, _MOST_GROWTH * cloud.size))


def _beside_network(cloud: NetworkCloud, tables: Sequence[Tensor], most: int) -> Resolution | None:
    """Return polynomials to join a network's features, which can mend even a sharp error of theirs.

    They are enriched to a high degree on the network's own fit of the tables, which needs no solve.
    """
    plain = cloud.without_network(Resolution(cloud.region, complete_exponents(len(cloud.names), 1)))
    exponents = max(first_exponents(plain), cloud.resolution.exponents, key=len)
    resolution, richest = Resolution(cloud.region, exponents), None
    while richest is None or richest.exponents.max() < _DEGREE_BESIDE_NETWORK:
        plain = cloud.without_network(richest or resolution)
        carried = [cloud.carried(table, plain) for table in tables]
        if (richer := richer_resolution(plain, carried, most)) is None:
            break
        richest = richer
    return richest or (None if exponents is cloud.resolution.exponents else resolution)


def _complete_degree(cloud: Cloud) -> int:
    """Return the degree up to which no direction is left out, so that each can show its weight."""
    quadratic = count_polynomials(len(cloud.names), 2) <= _LARGEST_QUADRATIC
    return max(cloud.least_degree, 2) if quadratic or not cloud.is_automatic else cloud.least_degree


def _directions(cloud: Cloud, tables: Sequence[Tensor]) -> tuple[np.ndarray, np.ndarray]:
    """Return the new directions as columns, and each one's weight against the largest."""
    exponents, normal = cloud.resolution.exponents, ~np.array(cloud.region.bounded)
    # A Hermite polynomial's derivative is √degree times the one below it.
    above = np.zeros(exponents.T.shape, np.int64)
    for row, below, degrees in zip(above, lowered(exponents), exponents.T, strict=True):
        row[below[degrees > 0]] = np.flatnonzero(degrees)
    factors = np.sqrt(exponents.T + 1) * (above > 0)
    total = np.zeros((len(normal), len(normal)))
    for table in tables:
        coefficients = cloud.fit.coefficients(table.cpu().reshape(-1, cloud.size)).nan_to_num()
        if len(coefficients) > coefficients.shape[1]:
            coefficients = torch.linalg.qr(coefficients, mode="r").R
        gradients = coefficients.numpy()[:, above] * factors
        products = np.einsum("bjk,blk->jl", gradients, gradients, optimize=True)
        total += products / max(products.trace(), 1e-20)
    rotation, weights = np.eye(len(normal)), total.diagonal().copy()
    if normal.sum() > 1:
        weights[normal], rotation[np.ix_(normal, normal)] = np.linalg.eigh(total[normal][:, normal])
    weights = weights.clip(1e-30)
    return rotation, weights / weights.max()


def _cheapest(step: float, tolls: np.ndarray, most: int) -> np.ndarray:
    """Return up to `most` exponents whose cost is within the depth, the cheapest first.

    Each degree costs one `step`, and the first two in a direction also its toll.
    """
    taken, waiting = list[tuple[int, ...]](), [(0.0, 0, (0,) * len(tolls))]
    while waiting and len(taken) < most:
        cost, first, exponent = heapq.heappop(waiting)
        taken.append(exponent)
        # Raising the directions in their order reaches each exponent once.
        for k, toll in enumerate(tolls[first:].tolist(), first):
            if (total := cost + step + toll * (exponent[k] < 2)) <= _DEPTH:
                heapq.heappush(
                    waiting, (total, k, (*exponent[:k], exponent[k] + 1, *exponent[k + 1 :]))
                )
    return np.array(taken, dtype=np.int64)
