"""A NumPy twin for continuous variables: a very fine grid, with the normal density as its weights.

The discrete state is the last action. The twin shares no code with the package.
"""

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

import ddc_torch as ddc


class FineGrid:
    """x' = mean(x, action) + sigma·ε, on the product of `axes`. x is (rows, variables).

    `utility(theta, x)` is (lags, rows, actions). With `n_periods` the horizon is finite.
    """

    def __init__(self, axes, mean, sigma, utility, beta, n_periods=None):
        self.points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
        self.mean, self.whiten = mean, np.linalg.inv(np.atleast_2d(sigma))
        self.utility, self.beta, self.n_periods = utility, beta, n_periods
        self.cell = np.prod([axis[1] - axis[0] for axis in axes])
        self.moves = self.weights(self.points)

    def weights(self, x):
        """The next period's probability of each grid point, (2 actions, rows, points)."""
        ahead = self.points @ self.whiten.T
        means = np.stack([self.mean(x, action) @ self.whiten.T for action in (0, 1)])
        return softmax(means @ ahead.T - (ahead**2).sum(1) / 2, axis=2)

    def choice_values(self, theta, x, weights, values):
        later = np.einsum("arp,ap->ra", weights, values)
        return self.utility(theta, x) + self.beta * later

    def values(self, theta):
        """V of the next period, (lags, points); with a horizon, one for each period."""
        by_period = [np.zeros((2, len(self.points)))]
        for _ in range(self.n_periods - 1 if self.n_periods else 2000):
            new = logsumexp(self.choice_values(theta, self.points, self.moves, by_period[-1]), 2)
            by_period.append(new if self.n_periods else new - new[0, len(new[0]) // 2])
            if not self.n_periods and abs(by_period[-1] - by_period[-2]).max() < 1e-11:
                break
        return by_period[::-1] if self.n_periods else by_period[-1]

    def ccp(self, theta, x=None, values=None, weights=None):
        """The choice probabilities (lags, rows, actions), by default on the grid."""
        x, weights = (self.points, self.moves) if x is None else (x, weights)
        weights = self.weights(x) if weights is None else weights
        values = self.values(theta) if values is None else values
        return softmax(self.choice_values(theta, x, weights, values), axis=2)

    def ergodic(self, theta):
        """The long-run probabilities, (lags, points)."""
        ccp, mass = self.ccp(theta), np.full((2, len(self.points)), 0.5 / len(self.points))
        for _ in range(3000):
            chosen = np.einsum("lp,lpa->ap", mass, ccp)
            mass, before = np.einsum("ap,apq->aq", chosen, self.moves), mass
            if abs(mass - before).sum() < 1e-13:
                break
        return mass

    def first_density(self, theta, lag, x):
        """The long-run density of (lag, x), by one exact step from the grid."""
        chosen = np.einsum("lp,lpa->ap", self.ergodic(theta), self.ccp(theta))
        by_lag = []
        for action in (0, 1):
            gaps = (x[:, None] - self.mean(self.points, action)) @ self.whiten.T
            kernel = np.exp(-(gaps**2).sum(2) / 2) / (2 * np.pi) ** (x.shape[1] / 2)
            by_lag.append(kernel @ chosen[action] * abs(np.linalg.det(self.whiten)))
        return np.stack(by_lag)[lag, np.arange(len(x))], sum(by_lag)

    def simulate(self, thetas, pi, n_units, n_periods, seed=0, burn_in=40):
        """A frame with the columns unit, time, lag, action and x0, x1, …"""
        rng, sigma = np.random.default_rng(seed), np.linalg.inv(self.whiten)
        types, solved = rng.choice(len(pi), n_units, p=pi), [*map(self.values, thetas)]
        x, lag, rows = np.tile(self.points.mean(0), (n_units, 1)), np.zeros(n_units, int), []
        for time in range(-burn_in, n_periods):
            weights = self.weights(x)
            values = [each[max(time, 0)] for each in solved] if self.n_periods else solved
            ccp = np.stack(
                [self.ccp(t, x, v, weights) for t, v in zip(thetas, values, strict=True)]
            )
            action = (rng.random(n_units) < ccp[types, lag, np.arange(n_units), 1]).astype(int)
            columns = {"unit": range(n_units), "time": time, "lag": lag, "action": action}
            rows += [pd.DataFrame(columns | {f"x{k}": c for k, c in enumerate(x.T)})] * (time >= 0)
            means = np.where(action[:, None], self.mean(x, 1), self.mean(x, 0))
            x, lag = means + rng.standard_normal(x.shape) @ sigma.T, action
        return pd.concat(rows).sort_values(["unit", "time"], ignore_index=True)

    def unit_logliks(self, frame, first_state=None):
        """Return a function of (thetas, pi). `first_state` is None, "joint" or "given"."""
        x, rows = frame.filter(regex=r"^x\d").to_numpy(), np.arange(len(frame))
        unit, time, lag, action = frame[["unit", "time", "lag", "action"]].to_numpy().T
        weights, first = self.weights(x), np.unique(unit, return_index=True)[1]

        def of_type(theta):
            values = self.values(theta)
            periods = values if self.n_periods else [values]
            ccp = np.stack([self.ccp(theta, x, each, weights) for each in periods])
            total = np.bincount(unit, np.log(ccp[time * bool(self.n_periods), lag, rows, action]))
            if first_state:
                joint, marginal = self.first_density(theta, lag[first], x[first])
                total += np.log(joint if first_state == "joint" else joint / marginal)
            return total

        return lambda thetas, pi: logsumexp(
            [np.log(share) + of_type(theta) for theta, share in zip(thetas, pi, strict=True)],
            axis=0,
        )


def distance_to_maximum(unit_logliks, point, step=1e-3):
    """How far the maximum is from a point near it, in standard errors, and those Hessian errors."""
    steps, centre = step * np.eye(len(point)), unit_logliks(point).sum()

    def around(move):
        return np.array([unit_logliks(point + move).sum(), unit_logliks(point - move).sum()])

    ends = np.stack([around(move) for move in steps])
    bends = ends.sum(1) - 2 * centre
    hessian = np.diag(bends)
    for j, k in zip(*np.tril_indices(len(point), -1), strict=True):
        both = around(steps[j] + steps[k]).sum() - 2 * centre
        hessian[j, k] = hessian[k, j] = (both - bends[j] - bends[k]) / 2
    covariance = np.linalg.inv(-hessian / step**2)
    errors = np.sqrt(covariance.diagonal())
    return abs(covariance @ (ends[:, 0] - ends[:, 1]) / (2 * step) / errors).max(), errors


def entry_utility(theta, x):
    """An active firm earns a constant and a slope times an index, less an entry cost."""
    index = x.sum(1) / np.sqrt(x.shape[1])
    active = theta[0] + theta[1] * index - theta[2] * np.array([[1.0], [0.0]])
    return np.stack([0 * active, active], 2)


def entry_model(*variables, names=("x0",), beta=0.95, **options):
    """The package's model with that utility."""
    features = {
        "constant": lambda x, a: a["1"],
        "slope": lambda x, a: a["1"] * sum(x[name] for name in names) / len(names) ** 0.5,
        "entry": lambda x, a: -a["1"] * (1 - x.lag),
    }
    return ddc.Model(
        [ddc.states.LaggedAction("lag"), *variables], 2, features, beta=beta, **options
    )


def read(frame, model, **options):
    return ddc.Panel.from_frame(
        frame, unit="unit", time="time", action="action", model=model, **options
    )


def with_index_spread(frame, n_variables, rho, seed=0):
    """Add independent AR(1) columns z0, z1, … of variance 1 whose index is x0, and name them."""
    rng = np.random.default_rng(1000 + seed)
    z = rng.standard_normal((frame.unit.nunique(), frame.time.nunique(), n_variables))
    for time in range(1, z.shape[1]):
        z[:, time] = rho * z[:, time - 1] + np.sqrt(1 - rho**2) * z[:, time]
    z = z.reshape(-1, n_variables)
    z = z - z.mean(1, keepdims=True) + frame[["x0"]].to_numpy() / np.sqrt(n_variables)
    names = [f"z{k}" for k in range(n_variables)]
    return frame.assign(**dict(zip(names, z.T, strict=True))), names
