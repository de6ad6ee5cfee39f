"""The bread against finite differences of a score that is solved again at every θ."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from cases import assert_close, random_arrays

import ddc_torch as ddc
from ddc_torch.estimation.design import build_design
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.outer_step.iterate import Guess, first_iterate
from ddc_torch.inference.information import information
from ddc_torch.inference.parameters import ParameterLayout
from ddc_torch.likelihood import build_likelihood
from ddc_torch.parts import states

FEATURES = {
    "profit": lambda x, a: a["in"] * x.z,
    "entry": lambda x, a: -a["in"] * (1 - x.lag),
}


def pseudo_loglik(result, change):
    """Units' pseudo-likelihoods, with Y and P solved at the estimate plus `change`."""
    layout, d, method = ParameterLayout(result), len(result.names), result.method
    psi = torch.cat([result.theta, layout.logits], 1) + (layout.basis @ change).view(
        len(result.pi), -1
    )
    theta, logits = psi[:, :d].contiguous(), psi[:, d:]
    problem = Problem(result.model, result.panel, result.initial_state)
    solution = ddc.solve(result.model.with_parameters(theta), start=result.equilibrium, tol=1e-13)
    beliefs = solution.beliefs
    y = first_iterate(problem, method, Guess(theta, logits, beliefs.log_ccp), 1e-13).y
    if method.equation.sets_beliefs:
        values = solution.grid_values
        y[:, 0] = (values - values.mean((2, 3, 4), keepdim=True)).flatten(1)
    exact = replace(method, tol=1e-12, q=method.q if method.q_changes_estimate else math.inf)
    y = exact.linearise(method.equation.system(beliefs, theta, y[:, :1].contiguous()), y).value
    design = build_design(problem.sample, method.equation, beliefs, theta, y)
    ergodic = solution.ergodic if problem.stationary else None

    def loglik(free):
        moved = psi + (layout.basis @ free).view_as(psi)
        values = design.values(moved[:, :d])
        return build_likelihood(problem.sample, values, moved[:, d:], ergodic=ergodic).unit_loglik

    return loglik


def check(model, panel, **options):
    result = ddc.estimate(model, panel, **{"tol": 1e-9, "n_starts": 1} | options)
    found = information(result)
    zero, step = found.bread[0] * 0, 1e-4

    def score(change):
        loglik = pseudo_loglik(result, change)
        return torch.autograd.functional.jacobian(lambda free: loglik(free).sum(), zero)

    axes = step * torch.eye(len(zero), dtype=torch.float64)
    bread = torch.stack([(score(-axis) - score(axis)) / (2 * step) for axis in axes], 1)
    size = found.complete.diagonal().sqrt()
    assert_close(found.bread / size / size[:, None], bread / size / size[:, None], 2e-6)
    loglik = pseudo_loglik(result, zero)
    scores = torch.stack([(loglik(axis / 10) - loglik(-axis / 10)) / step * 5 for axis in axes])
    assert_close(scores.sum(1) / size, zero, 1e-4)
    assert_close(
        found.by_unit / size / size[:, None], scores @ scores.T / size / size[:, None], 1e-6
    )
    return result


def firms(features=FEATURES, n=4, interpolate=False, **options):
    variables = [states.LaggedAction(), states.AR1("z", 0.6, n=n, interpolate=interpolate)]
    options = {"theta": [[1.0, 0.5], [-0.3, 2.0]], "pi": [0.6, 0.4], "beta": 0.9} | options
    return ddc.Model(variables, ["out", "in"], features, **options)


def curved(theta, x, a):
    gain = (theta.profit * x.z).tanh() * 2 - theta.entry.exp() * (1 - x.lag)
    return a["in"] * gain


METHODS = [
    {"equation": "policy_valuation"},
    {"equation": "epl"},
    {"equation": "euler"},
    {"equation": "bellman", "solver": "sa", "q": 2},
    {"equation": "euler", "solver": "sa", "q": 1},
]


@pytest.mark.parametrize("options", METHODS, ids=str)
def test_mixture_with_the_ergodic_first_state(options):
    model = firms()
    check(model, ddc.simulate(model, 300, 8), **options)


@pytest.mark.parametrize(
    "options",
    [
        {"equation": "policy_valuation"},
        {"equation": "epl"},
        {"equation": "bellman"},
        {"equation": "bellman", "solver": "sa", "q": 3},
    ],
    ids=str,
)
def test_game(options):
    model = ddc.models.EntryGame(2.0, n_firms=2, shifters=[])
    check(model, ddc.simulate(model, 500, 3), **options)


@pytest.mark.parametrize("equation", ["policy_valuation", "epl"])
def test_mixture_of_games(equation):
    features = FEATURES | {"rival": lambda x, a: -a["in"] * a.rivals("in")}
    model = firms(features, n=3, n_players=2, theta=[[1.0, 0.5, 1.0], [-0.3, 2.0, 1.0]])
    model = model.constrain(shared=["rival"])
    check(model, ddc.simulate(model, 300, 8), equation=equation)


@pytest.mark.parametrize("equation", ["policy_valuation", "bellman", "epl"])
def test_nonlinear_utility_off_the_grid(equation):
    options = {"utility": curved, "parameters": {"profit": 0.3, "entry": 0.0}, "pi": [1.0]}
    model = firms(None, interpolate=True, theta=[[0.5, 0.3]], **options)
    panel = ddc.simulate(model, 200, 6)
    noise = torch.from_numpy(np.random.default_rng(0).uniform(-0.6, 0.6, panel.n_rows))
    panel = replace(panel, exact={"z": model.space.value("z", panel.state) + noise})
    check(model, panel, equation=equation, initial_state="conditional")


def test_restrictions_covariates_and_unavailable_actions():
    features, transitions = random_arrays(d=3)
    available = np.ones((12, 3), dtype=bool)
    available[::3, 0] = False
    model = ddc.LinearModel(
        features,
        transitions,
        0.9,
        available=available,
        theta=[[1.0, 0.5, 0.3], [-1.0, 0.5, 0.3]],
        shared=["theta2"],
        fixed={"theta3": 0.3},
        type_covariates=["age"],
        type_effects=[[1.0], [0.0]],
    )
    age = np.random.default_rng(0).normal(size=300)
    result = check(model, ddc.simulate(model, 300, 6, covariates={"age": age}))
    labels = ("theta1[1]", "theta2", "theta1[2]", "logit:constant[1]", "logit:age[1]")
    assert result.covariance_labels == labels
    spread = result.draws(2000).pi[:, 0].std()
    assert result.to_frame().std_error["pi[1]"] == pytest.approx(float(spread), rel=0.06)


def test_krylov_solves_one_type_at_a_time(monkeypatch):
    monkeypatch.setattr("ddc_torch.estimation.estimation_problem._CHUNK_ENTRIES", 1)
    model = firms(n=160)
    check(model, ddc.simulate(model, 300, 8))
