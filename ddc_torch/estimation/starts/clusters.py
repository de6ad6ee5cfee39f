"""K-means, fitted to a sample of the points."""

import warnings

import numpy as np

from ddc_torch.errors import filtering

_FITTED = 1000


def cluster(points: np.ndarray, k: int, restarts: int, rng: np.random.Generator) -> np.ndarray:
    """Each point's label, in the tightest of several clusterings."""
    from scipy.cluster.vq import kmeans2, vq  # One type needs none of it.

    fitted = points[rng.permutation(len(points))[: max(_FITTED, 50 * k)]]
    # Noise far below any real difference lets k centres be drawn from fewer distinct points.
    fitted = fitted + 1e-6 * rng.standard_normal(fitted.shape)
    with filtering, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        found = [kmeans2(fitted, k, minit="++", rng=rng)[0] for _ in range(restarts)]
    centres = min(found, key=lambda centres: np.square(vq(fitted, centres)[1]).sum())
    return np.asarray(vq(points, centres)[0])
