"""A counterfactual on the fine grid of `fine_grid.py`, in NumPy alone.

A *side* is a `FineGrid` with its θ. Period 0 alone is at the units' own values.
"""

import numpy as np
from scipy.special import logsumexp, softmax


def lasting_values(twin, theta):
    """V with its level, (lags, points), where shocks have mean zero."""
    values = twin.values(theta)
    gap = logsumexp(twin.choice_values(theta, twin.points, twin.moves, values), 2) - values
    return values + gap.mean() / (1 - twin.beta)


def follow(sides, start, measures=(), final=None):
    """Return the mean V of period 0, and the means (periods, actions + measures).

    `sides` lists each period's, and the last one lasts, unless `final` values follow it. `start` is
    (lags, x, weights), and a measure takes x to (rows, actions).
    """
    later = [lasting_values(*sides[-1]) if final is None else final]
    for twin, theta in sides[:0:-1]:
        later.insert(0, logsumexp(twin.choice_values(theta, twin.points, twin.moves, later[0]), 2))
    lags, x, weights = start
    mass, means, value = np.eye(2)[lags].T * weights, [], None
    for (twin, theta), values in zip(sides, later, strict=True):
        moves = twin.moves if x is twin.points else twin.weights(x)
        choice_values = twin.choice_values(theta, x, moves, values)
        if value is None:
            constant = np.euler_gamma * (final is None) * discounted_periods(sides)
            value = (mass * logsumexp(choice_values, 2)).sum() + constant * mass.sum()
        chosen = np.einsum("lr,lra->ra", mass, softmax(choice_values, axis=2))
        means.append([*chosen.sum(0), *((chosen * measure(x)).sum() for measure in measures)])
        mass, x = np.einsum("ra,arp->ap", chosen, moves), twin.points
    return value, np.array(means)


def discounted_periods(sides):
    total = 1 / (1 - sides[-1][0].beta)
    for twin, _ in sides[::-1]:
        total = 1 + twin.beta * total
    return total


def long_run_start(twin, theta):
    size = len(twin.points)
    return np.repeat([0, 1], size), np.tile(twin.points, (2, 1)), twin.ergodic(theta).ravel()


def figures(before, after, start, n_periods, measures=(), during=None, final=None):
    """Return the gain in value, and the paths (before or after, periods, actions + measures)."""
    schedule = [after if during is None or t in during else before for t in range(n_periods)]
    old, new = (follow(sides, start, measures, final) for sides in ([before] * n_periods, schedule))
    return new[0] - old[0], np.stack([old[1], new[1]])


def delta_errors(function, point, covariance, step=1e-4):
    """Return the standard errors of a function's flat result, by central differences."""
    slopes = [
        (function(point + e) - function(point - e)) / 2 / step for e in step * np.eye(len(point))
    ]
    return np.sqrt(np.einsum("jn,jk,kn->n", slopes, covariance, slopes))
