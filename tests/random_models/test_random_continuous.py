"""A random model with a continuous variable gives the estimate of a very fine grid, or a warning.

To see what a range of seeds meets: python tests/random_models/test_random_continuous.py FIRST LAST
"""

import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import logsumexp, softmax

import ddc_torch as ddc

sys.path.insert(0, str(Path(__file__).parents[1]))
from fine_grid import distance_to_maximum, read

S = ddc.states
GRID = np.linspace(-9, 9, 181)
CHAIN = np.array([[0.85, 0.15], [0.2, 0.8]])
SHAPES = {
    "line": lambda u, lib: u,
    "bend": lambda u, lib: lib.exp(u / 3),
    "wave": lambda u, lib: lib.sin(u),
    "ramp": lambda u, lib: lib.tanh(2 * u),
}


class Drawn:
    """A variable x = centre + scale·u beside a lag and a chain, with a twin that works in u."""

    def __init__(self, seed):
        rng = self.rng = np.random.default_rng(seed)
        self.centre, self.scale = [(0, 1), (3, 0.2), (5e4, 1e4), (-1, 1e-3)][rng.integers(4)]
        self.rho, self.beta = rng.choice([-0.4, 0, 0.5, 0.8, 0.9]), rng.choice([0, 0.8, 0.95])
        self.sigma, self.n_actions = np.sqrt(1 - self.rho**2), rng.integers(2, 4)
        self.shifts = rng.uniform(-1, 1, self.n_actions) * (1 - abs(self.rho)) * rng.integers(2)
        self.shape, self.horizon = rng.choice(list(SHAPES)), rng.choice([0, 0, 8])
        self.stepped, self.hidden, self.trait, self.limited = rng.random(4) < 0.25
        self.terminal = self.n_actions == 3 and rng.random() < 0.4
        self.final = self.horizon and rng.random() < 0.5
        self.theta = np.array([rng.uniform(-0.7, 0.3), rng.uniform(0.5, 1.5), rng.uniform(1, 2.5)])
        self.scores = rng.uniform(20, 80, 3) if self.trait else np.array([50.0])
        self.moves = self.weights(GRID)

    def model(self):
        def u(x):
            return (x.x - self.centre) / self.scale

        def utility(theta, x, a):
            level = theta.c + (x.score / 50).log() if self.trait else theta.c
            active = level + theta.b * SHAPES[self.shape](u(x), torch) + 1.5 * x.chain
            return a["1"] * (active - theta.e * (x.lag != 1)) - 2 * (a.index == 2)

        def step(x, a, noise):
            shift = a.select((self.scale * self.shifts).tolist())
            return (
                self.centre + self.rho * (x - self.centre) + shift + self.scale * self.sigma * noise
            )

        law = (self.rho, self.scale * self.sigma, self.centre * (1 - self.rho))
        shift = self.scale * self.shifts if self.shifts.any() else None
        first = {"hidden": True, "first": [0.5, 0.5]} if self.hidden else {}
        states = [
            S.Continuous("x", step=step) if self.stepped else S.Continuous("x", *law, shift),
            S.Markov("chain", CHAIN, **first),
            S.LaggedAction("lag"),
            *[S.Trait("score", continuous=True)] * int(self.trait),
            *[S.Period("age", 0, 7)] * bool(self.horizon),
        ]
        options = {"terminal": ["2"] * int(self.terminal), "parameters": ["c", "b", "e"]}
        if self.limited:
            options["available"] = lambda x, a: (a.index != 2) | (x.lag == 1)
        if self.final:
            options["final_value"] = lambda theta, x: theta.b * x.lag * u(x)
        return ddc.Model(states, int(self.n_actions), beta=self.beta, utility=utility, **options)

    def weights(self, u):
        gaps = GRID - self.rho * u[:, None] - self.shifts[:, None, None]
        return softmax(-((gaps / self.sigma) ** 2) / 2, axis=2)

    def choice_values(self, theta, score, u, weights, later):
        """They are (lags, chain, rows, actions), and `later` is (lags, chain, grid)."""
        lag, chain = np.arange(self.n_actions)[:, None, None], np.arange(2)[:, None]
        active = theta[0] + np.log(score / 50) + theta[1] * SHAPES[self.shape](u, np) + 1.5 * chain
        active = active - theta[2] * (lag != 1)
        third = np.where(self.limited & (lag != 1), -np.inf, -2.0) + 0 * active
        ahead = (CHAIN @ later @ weights.swapaxes(1, 2)).transpose(1, 2, 0)
        ahead[..., 2:] *= not self.terminal
        return np.stack([0 * active, active, third][: self.n_actions], 3) + self.beta * ahead

    def later_values(self, theta, score):
        """The next period's values, for each of eight periods."""
        lag = np.arange(self.n_actions)[:, None, None]
        values = [bool(self.final) * theta[1] * lag * GRID * np.ones((2, 1))]
        for _ in range(7 if self.horizon else 900):
            new = logsumexp(self.choice_values(theta, score, GRID, self.moves, values[-1]), 3)
            values.append(new if self.horizon or self.terminal else new - new[0, 0, 90])
            if not self.horizon and abs(values[-1] - values[-2]).max() < 1e-11:
                break
        return values[::-1] if self.horizon else values[-1:] * 8

    def ccp(self, theta, solved, time, score, lag, u):
        """The probabilities of these rows in one period, (chain, rows, actions)."""
        ccp = np.empty((2, len(u), self.n_actions))
        for each, later in zip(self.scores, solved, strict=True):
            own = score == each
            values = self.choice_values(theta, each, u[own], self.weights(u[own]), later[time])
            ccp[:, own] = softmax(values[lag[own], :, np.arange(own.sum())], axis=2).swapaxes(0, 1)
        return ccp

    def simulate(self, count=500):
        rng, rows = self.rng, []
        solved = [self.later_values(self.theta, score) for score in self.scores]
        unit, u, score = (
            np.arange(count),
            rng.standard_normal(count),
            rng.choice(self.scores, count),
        )
        lag, chain = rng.integers(2, size=(2, count))
        for time in range(8):
            ccp = self.ccp(self.theta, solved, time, score, lag, u)[chain, np.arange(len(u))]
            action = (ccp.cumsum(1) < rng.random((len(u), 1))).sum(1)
            row = {"unit": unit, "time": time, "age": time, "action": action, "lag": lag, "u": u}
            rows.append(pd.DataFrame(row | {"chain": chain, "score": score}))
            u = self.rho * u + self.shifts[action] + self.sigma * rng.standard_normal(len(u))
            chain, on = (
                (rng.random(len(u)) < CHAIN[chain, 1]).astype(int),
                (action < 2) | (not self.terminal),
            )
            unit, u, score, lag, chain = (each[on] for each in (unit, u, score, action, chain))
        return pd.concat(rows, ignore_index=True).eval("x = @self.centre + @self.scale * u")

    def unit_logliks(self, frame, theta):
        solved = [self.later_values(theta, score) for score in self.scores]
        count = frame.unit.nunique()
        belief, total = np.full((2, count), 0.5), np.zeros(count)
        for time, rows in frame.groupby("time"):
            unit, lag, action, chain = rows[["unit", "lag", "action", "chain"]].to_numpy().T
            ccp = self.ccp(theta, solved, time, rows.score.to_numpy(), lag, rows.u.to_numpy())
            prior = belief[:, unit] if self.hidden else np.eye(2)[:, chain]
            joint = prior * ccp[:, np.arange(len(unit)), action]
            total[unit] += np.log(joint.sum(0))
            belief[:, unit] = CHAIN.T @ (joint / joint.sum(0))
        return total


def outcome(seed):
    """Return "right" or "warned". A wrong number without a message fails."""
    drawn = Drawn(seed)
    model, frame = drawn.model(), drawn.simulate()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        panel = read(frame, model)
        result = ddc.estimate(model, panel, initial_state="conditional", progress=False)
    if "unsettled_basis" in [finding.code for finding in result.findings]:
        return "warned"
    theta = result.theta[0].numpy()
    distance, errors = distance_to_maximum(lambda row: drawn.unit_logliks(frame, row), theta)
    assert result.converged, [str(each.message) for each in caught]
    assert distance < 0.02 + result.approximation.change
    assert result.standard_errors("hessian").numpy() == pytest.approx(errors, rel=0.01)
    assert result.loglik == pytest.approx(drawn.unit_logliks(frame, theta).sum(), abs=0.2)
    return "right"


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(5))
def test_a_few_random_models(seed):
    assert outcome(seed) == "right"


@pytest.mark.slow
def test_many_random_models():
    assert Counter(map(outcome, range(5, 105)))["right"] >= 95


if __name__ == "__main__":
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            print(seed, outcome(seed), flush=True)
        except (AssertionError, ddc.DDCError) as error:
            print(seed, "FAILED", type(error).__name__, error, flush=True)
