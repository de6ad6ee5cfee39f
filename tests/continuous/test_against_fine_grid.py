"""Estimates with continuous variables, against maximum likelihood on a very fine grid."""

import math

import numpy as np
import pandas as pd
import pytest
from fine_grid import FineGrid, distance_to_maximum, entry_model, entry_utility, read
from scipy.stats import multivariate_normal

import ddc_torch as ddc

S = ddc.states
THETA, STEEP, TWO_TYPES = [[-0.3, 1, 2]], [[-0.5, 2.5, 3]], [[0.3, 1, 1], [-1, 0.5, 3]]
LINE, PLANE = [np.linspace(-7, 7, 141)], [np.linspace(-5.5, 5.5, 29)] * 2
RHO, SIGMA = np.array([[0.7, 0.2], [-0.1, 0.5]]), np.array([[0.6, 0], [0.3, 0.7]])


def ar1(rho, shift=0.0, **options):
    sigma = math.sqrt(1 - rho**2)
    return FineGrid(LINE, lambda x, a: rho * x + shift * a, sigma, entry_utility, 0.95, **options)


def compare(twin, model, thetas, pi=(1.0,), first_state=None, **options):
    """Hold the estimate, its likelihood and its errors to the twin's."""
    frame = twin.simulate(np.array(thetas), pi, 600, 10).assign(age=lambda rows: rows.time)
    options.setdefault("initial_state", "stationary_ml" if first_state else "conditional")
    result = ddc.estimate(model, panel := read(frame, model), **options)
    by_unit, size = twin.unit_logliks(frame, first_state), 3 * len(pi)

    def logliks(point):
        return by_unit(point[:size].reshape(-1, 3), [*point[size:], 1 - point[size:].sum()])

    point = np.append(result.theta.numpy(), result.pi[:-1].numpy())
    distance, errors = distance_to_maximum(logliks, point)
    assert result.converged and not result.warnings
    assert distance < 0.02
    assert result.loglik == pytest.approx(logliks(point).sum(), abs=0.1)
    assert result.covariance("hessian").diagonal()[:3].sqrt().numpy() == pytest.approx(
        errors[:3], 0.01
    )
    again = result.model(panel, initial_state=options["initial_state"])
    assert float(again.detach()) == pytest.approx(result.loglik, abs=1e-6)


@pytest.mark.parametrize(
    "equation, solver",
    [
        ("auto", "auto"),
        ("bellman", "newton"),
        ("bellman", "anderson"),
        ("policy_valuation", "sa"),
        ("epl", "gmres"),
        ("euler", "auto"),
    ],
)
def test_every_equation_and_solver(equation, solver):
    options = {"equation": equation, "solver": solver, "q": math.inf}
    compare(ar1(0.6), entry_model(S.Continuous("x0", 0.6, 0.8)), THETA, **options)


def test_a_persistent_variable_with_a_steep_effect():
    compare(ar1(0.9), entry_model(S.Continuous("x0", 0.9, 0.19**0.5)), STEEP)


def test_two_variables_with_cross_effects_and_correlated_shocks():
    twin = FineGrid(PLANE, lambda x, a: x @ RHO.T, SIGMA, entry_utility, 0.95)
    compare(twin, entry_model(S.Continuous(["x0", "x1"], RHO, SIGMA), names=["x0", "x1"]), THETA)


def test_two_variables_that_are_declared_apart():
    twin = FineGrid(PLANE, lambda x, a: x * [0.7, 0.3], np.diag([0.6, 0.9]), entry_utility, 0.95)
    stepped = S.Continuous("x1", step=lambda x, a, noise: 0.3 * x + 0.9 * noise)
    compare(twin, entry_model(S.Continuous("x0", 0.7, 0.6), stepped, names=["x0", "x1"]), THETA)


SHIFTED = {
    "by name": lambda: S.Continuous("x0", 0.6, 0.8, shift={"1": 0.5}),
    "as a list": lambda: S.Continuous("x0", 0.6, 0.8, shift=[0, 0.5]),
    "as a step": lambda: S.Continuous("x0", step=lambda x, a, e: 0.6 * x.x0 + a["1"] / 2 + 0.8 * e),
}


@pytest.mark.parametrize("form", SHIFTED)
def test_an_action_that_shifts_the_variable_with_a_stationary_first_state(form):
    compare(ar1(0.6, 0.5), entry_model(SHIFTED[form]()), THETA, first_state="joint")


def test_a_finite_horizon():
    model = entry_model(S.Period("age", 0, 9), SHIFTED["by name"]())
    compare(ar1(0.6, 0.5, n_periods=10), model, THETA)


def test_a_random_walk_in_a_finite_horizon():
    twin = FineGrid(LINE, lambda x, a: x, 0.15, entry_utility, 0.95, n_periods=10)
    compare(twin, entry_model(S.Period("age", 0, 9), S.Continuous("x0", 1.0, 0.15)), THETA)


def test_types_with_a_stationary_first_state():
    model = entry_model(S.Continuous("x0", 0.6, 0.8), n_types=2)
    compare(ar1(0.6), model, TWO_TYPES, (0.6, 0.4), "given")


def test_a_nonlinear_law():
    twin = FineGrid(LINE, lambda x, a: np.tanh(x) + a / 2, 0.5, entry_utility, 0.95)
    law = S.Continuous("x0", step=lambda x, a, noise: x.tanh() + a["1"] / 2 + noise / 2)
    compare(twin, entry_model(law), THETA)


@pytest.mark.parametrize("declared", ["free", "formula"])
def test_an_estimated_law(declared):
    frame = ar1(0.6, 0.5).simulate(np.array(THETA), [1.0], 400, 8)
    if declared == "free":
        law = S.Continuous("x0", ddc.Free(0.2), ddc.Free(2.0), shift={"1": ddc.Free(0.0)})
        model = entry_model(law)
        assert model.names[3:] == ("x0.rho", "x0.sigma", "x0.shift_1")
    else:
        law = S.Continuous("x0", lambda t: t.r, lambda t: t.s, shift=lambda t: [0, t.push])
        model = entry_model(law, parameters={"r": 0.2, "s": 1.0, "push": 0.0})
    result = ddc.estimate(model, read(frame, model), initial_state="conditional")
    moves = frame.assign(later=frame.groupby("unit").x0.shift(-1)).dropna()

    def logliks(point):
        rho, sigma, shift = point[3:]
        twin = FineGrid(LINE, lambda x, a: rho * x + shift * a, sigma, entry_utility, 0.95)
        density = multivariate_normal(0, sigma**2).logpdf(
            moves.later - rho * moves.x0 - shift * moves.action
        )
        return twin.unit_logliks(frame)([point[:3]], [1.0]) + np.bincount(moves.unit, density)

    distance, errors = distance_to_maximum(logliks, point := result.theta[0].numpy())
    assert distance < 0.02
    assert result.loglik == pytest.approx(logliks(point).sum(), abs=0.05)
    assert result.covariance("hessian").diagonal().sqrt().numpy() == pytest.approx(errors, 0.01)


@pytest.mark.parametrize("form", ["step", "shift"])
def test_a_stock_that_can_grow_for_ever(form):
    """What it pays after it has left the range of the data still counts."""

    def utility(theta, x):
        active = theta[0] + theta[1] * np.log1p(x[:, 0]) / 4 - theta[2] * np.c_[[1, 0]]
        return np.stack([0 * active, active], 2)

    stock, rng = np.arange(400.0), np.random.default_rng(0)
    twin = FineGrid([stock], lambda x, a: x + a, 0.01, utility, 0.97)
    theta, rows = np.array([-1.2, 0.8, 1.0]), []
    ccp, x, lag = twin.ccp(theta), rng.integers(6, size=800), rng.integers(2, size=800)
    for time in range(6):
        action = (rng.random(800) < ccp[lag, x, 1]).astype(int)
        row = {"unit": range(800), "time": time, "lag": lag, "action": action, "x0": 1.0 * x}
        rows, x, lag = [*rows, pd.DataFrame(row)], x + action, action
    frame = pd.concat(rows).sort_values(["unit", "time"], ignore_index=True)
    law = {
        "step": {"step": lambda x, a, noise: x + a["1"]},
        "shift": {"rho": 1, "sigma": 0, "shift": [0, 1]},
    }
    model = ddc.Model(
        [S.LaggedAction("lag"), S.Continuous("x0", **law[form])],
        2,
        utility=lambda t, x, a: a["1"] * (t.c + t.b * x.x0.log1p() / 4 - t.e * (1 - x.lag)),
        parameters=["c", "b", "e"],
        beta=0.97,
    )
    result, logliks = ddc.estimate(model, read(frame, model)), twin.unit_logliks(frame)
    assert not result.warnings
    assert distance_to_maximum(lambda row: logliks([row], [1.0]), result.theta[0].numpy())[0] < 0.03
