"""A duopoly with a continuous market size, against its equilibrium on a very fine grid."""

import numpy as np
import pandas as pd
import pytest
from fine_grid import distance_to_maximum
from scipy.special import expit, softmax

import ddc_torch as ddc

S = ddc.states
GRID, THETA, BETA = np.linspace(-6.5, 7.5, 71), np.array([0.2, 1.0, 1.2, 1.5]), 0.9


class Duopoly:
    """Each active firm shifts the size by `shift`. Tables are (own lag, rival's lag, rows)."""

    def __init__(self, shift):
        self.shift = shift
        self.moves = self.weights(GRID)

    def weights(self, size):
        """They are (own action, rival's action, rows, grid)."""
        means = 0.6 * size + self.shift * np.array([[0, 1], [1, 2]])[..., None]
        return softmax(-(((GRID - means[..., None]) / 0.8) ** 2) / 2, axis=3)

    def play(self, theta, size, weights, values):
        """Return the period's equilibrium, as the probability of being active, and its value."""
        later, entry = BETA * (weights @ values[..., None])[..., 0], np.array([1, 0])[:, None, None]
        active = np.full((2, 2, len(size)), 0.5)
        for _ in range(200):
            rival = active.swapaxes(0, 1)
            out, stay = (later[a, 0] * (1 - rival) + later[a, 1] * rival for a in (0, 1))
            stay = (
                stay + theta[0] + theta[1] * np.exp(size / 2) - theta[2] * rival - theta[3] * entry
            )
            active, before = expit(stay - out), active
            if abs(active - before).max() < 1e-12:
                break
        return active, np.logaddexp(out, stay)

    def values(self, theta):
        values = np.zeros((2, 2, len(GRID)))
        for _ in range(300):
            values, before = self.play(theta, GRID, self.moves, values)[1], values
            if abs((values := values - values[0, 0, 35]) - before).max() < 1e-10:
                break
        return values

    def active(self, theta, values, size, lags):
        both = self.play(theta, size, self.weights(size), values)[0]
        return both[lags, lags[::-1], np.arange(len(size))]

    def simulate(self, count=600):
        rng, values, rows = np.random.default_rng(0), self.values(THETA), []
        size, lags = rng.standard_normal(count), rng.integers(2, size=(2, count))
        for time in range(5):
            acts = (rng.random((2, count)) < self.active(THETA, values, size, lags)).astype(int)
            columns = dict(zip(["lag_1", "lag_2", "a1", "a2"], [*lags, *acts], strict=True))
            rows.append(pd.DataFrame({"unit": range(count), "time": time, "size": size} | columns))
            size, lags = (
                0.6 * size + self.shift * acts.sum(0) + 0.8 * rng.standard_normal(count),
                acts,
            )
        return pd.concat(rows, ignore_index=True)

    def logliks(self, frame, theta):
        lags, acts = frame[["lag_1", "lag_2"]].to_numpy().T, frame[["a1", "a2"]].to_numpy().T
        active = self.active(theta, self.values(theta), frame["size"].to_numpy(), lags)
        return np.log(np.where(acts, active, 1 - active)).sum(0)


@pytest.mark.parametrize("shift", [pytest.param(0.0, marks=pytest.mark.thorough), 0.15])
def test_epl_is_maximum_likelihood_and_npl_is_near_it(shift):
    features = {
        "constant": lambda x, a: a["1"],
        "size": lambda x, a: a["1"] * (x.size / 2).exp(),
        "rival": lambda x, a: -a["1"] * a.rivals("1"),
        "entry": lambda x, a: -a["1"] * (1 - x.lag),
    }
    size = S.Continuous("size", 0.6, 0.8, shift={"1": shift} if shift else None)
    model = ddc.Model([S.LaggedAction("lag"), size], 2, features, beta=BETA, n_players=2)
    frame = (twin := Duopoly(shift)).simulate()
    panel = ddc.Panel.from_frame(frame, unit="unit", time="time", action=["a1", "a2"], model=model)
    epl = ddc.estimate(model, panel, equation="epl", initial_state="conditional")
    theta = epl.theta[0].numpy()
    distance, errors = distance_to_maximum(lambda row: twin.logliks(frame, row), theta)
    assert epl.converged and not epl.warnings and distance < 0.02
    assert epl.loglik == pytest.approx(twin.logliks(frame, theta).sum(), abs=0.1)
    assert epl.standard_errors("hessian").numpy() == pytest.approx(errors, rel=0.01)
    npl = ddc.estimate(model, panel, initial_state="conditional")
    assert npl.converged and not npl.warnings
    assert (abs(npl.theta[0].numpy() - theta) < errors).all()
