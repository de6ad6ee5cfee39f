"""Fixed, weighted points for independent standard normals, from a rank-one lattice.

A lattice integrates best what vanishes at the faces of its cube. So the points are spread wider
than the normal law, and weights make up for it, which also serves the long tail of a wage.
"""

import numpy as np
from scipy.special import ndtri, softmax


def normal_lattice(n_points: int, n_dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """Return points, (dimensions, points), and weights that sum to 1.

    The points come in opposite pairs, and their covariance is exactly the identity. `n_points` is
    a power of two, and at least four times the dimensions.
    """
    even = np.outer(_generator(n_points, n_dimensions), np.arange(n_points) + 0.5) / n_points % 1
    spread = 1 + 1.25 / max(n_dimensions, 3)
    points = spread * ndtri(even)
    weights = softmax(-np.square(points).sum(0) * (1 - spread**-2) / 2)
    variances, axes = np.linalg.eigh(points * weights @ points.T)
    return axes / np.sqrt(variances) @ axes.T @ points, weights


def _generator(n_points: int, n_dimensions: int) -> np.ndarray:
    """Return the lattice's step in each dimension, with a small worst-case error.

    The steps are chosen one by one (Sloan and Reztsov, 2002), from each candidate for the second.
    """
    count = min(n_points // 4, max(min(256, 2**21 // n_points), 2 * n_dimensions, 16))
    # Up to their sign, the powers of 5 run through all odd steps. An odd stride repeats none.
    stride = int(0.618034 * (n_points // 4)) | 1
    steps = np.array([pow(5, k * stride, n_points) for k in range(count)])
    at = np.outer(steps, np.arange(n_points)) % n_points / n_points
    factors = 1 + 10 / n_dimensions * (at * at - at + 1 / 6)
    rows = np.arange(count - 1)
    chosen, products = [0 * rows, rows + 1], factors[0] * factors[1:]
    for _ in range(n_dimensions - 2):
        # Rounded, so that every machine breaks a tie in the same way.
        errors = (products @ factors.T / n_points).round(12)
        errors[rows, chosen] = np.inf
        chosen.append(errors.argmin(1))
        products *= factors[chosen[-1]]
    return steps[np.array(chosen)[:n_dimensions, products.mean(1).round(12).argmin()]]
