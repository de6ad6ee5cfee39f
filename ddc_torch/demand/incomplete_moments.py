"""The second moments of normal rows with missing entries, by maximum likelihood with EM."""

from collections.abc import Iterator

import numpy as np

_TOLERANCE, _MOST_STEPS = 1e-5, 5000
_SINGULAR = 1e-12
_FEW_TOGETHER = 30
"""So few rows say less of the link between two columns than the other columns do."""
_ROWS_AT_ONCE = 8192


def second_moments(
    values: np.ndarray, seen: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Return E[xx'] for rows x, from the entries that are seen, and if EM settled.

    The rows have a mean of zero, unless a column of ones stands for it.

    Two columns that are seldom or never seen together are independent given the others. Where
    columns are collinear, the moments that come back are singular to within rounding.
    """
    weight, values = weight / weight.sum(), np.where(seen, values, 0.0)
    scale = np.sqrt(weight @ values**2 / (weight @ seen))
    values = values / np.where(scale > 0, scale, 1)
    together = seen.T @ seen.astype(float)
    enough = np.minimum(_FEW_TOGETHER, np.diag(together) / 2)
    unlinked = np.argwhere(np.triu(together < np.minimum.outer(enough, enough)))
    batches = list(_batches(seen))
    moments, settled = np.eye(len(scale)), False
    for _ in range(_MOST_STEPS):
        precision = np.linalg.inv(moments)
        expected = _expected_moments(precision, values, weight, batches)
        is_singular = np.linalg.eigvalsh(expected)[0] < _SINGULAR
        if not is_singular:
            _unlink(expected, unlinked)
        # A relative step stays large while the moments are on their way to being singular.
        step, moments = np.abs(precision @ (expected - moments)).max(), expected
        if settled := bool(is_singular or step < _TOLERANCE):
            break
    return moments * np.outer(scale, scale), settled


def _batches(seen: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield rows with equally many gaps, their distinct sets of gaps, and each row's set."""
    n_gaps = (~seen).sum(1)
    for count in np.unique(n_gaps[n_gaps > 0]):
        alike = np.flatnonzero(n_gaps == count)
        for rows in np.array_split(alike, -(-len(alike) // _ROWS_AT_ONCE)):
            gaps = np.nonzero(~seen[rows])[1].reshape(len(rows), count)
            patterns, pattern = np.unique(gaps, axis=0, return_inverse=True)
            yield rows, patterns, pattern.ravel()


def _expected_moments(
    precision: np.ndarray,
    values: np.ndarray,
    weight: np.ndarray,
    batches: list[tuple[np.ndarray, np.ndarray, np.ndarray]],
) -> np.ndarray:
    """The E-step: each gap has its mean and covariance given the rest of its row."""
    filled, pull, spread = values.copy(), -values @ precision, np.zeros_like(precision)
    for rows, patterns, pattern in batches:
        block, gaps = (patterns[:, :, None], patterns[:, None]), (rows[:, None], patterns[pattern])
        covariance = np.linalg.inv(precision[block])
        filled[gaps] = np.einsum("rij,rj->ri", covariance[pattern], pull[gaps])
        np.add.at(spread, block, np.bincount(pattern, weight[rows])[:, None, None] * covariance)
    moments = filled.T @ (weight[:, None] * filled) + spread
    return np.asarray((moments + moments.T) / 2)


def _unlink(moments: np.ndarray, entries: np.ndarray) -> None:
    """Move each of these entries, in place, to where the precision has a zero."""
    for i, j in entries:
        precision = np.linalg.inv(moments)
        link = precision[i, j] / (precision[i, i] * precision[j, j] - precision[i, j] ** 2)
        moments[i, j] = moments[j, i] = moments[i, j] + link
