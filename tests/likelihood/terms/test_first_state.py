"""The options "stationary_ml" and "correlated", against the dense twin and with the rest."""

import functools
import itertools

import numpy as np
import pytest
import torch
from cases import FIRM, assert_close, firms, machines
from generator import Case
from twin import Twin

import ddc_torch as ddc
from ddc_torch.errors import OptionError

pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")
OPTIONS = ["stationary_ml", "correlated"]
GRID, CHAIN = (part.numpy() for part in ddc.operators.tauchen(5, 0.6))


def market(players):
    if players == 1:
        return firms()
    features = FIRM | {"rival": lambda x, a: -a["active"] * a.rivals("active")}
    theta = [[1.0, -1.0, 1.0, 0.8], [0.4, 0.7, 2.0, 0.5]]
    return firms(features, theta=theta, pi=[0.6, 0.4], n_players=players)


def twin_of(model):
    profiles = np.array(list(itertools.product([0, 1], repeat=model.n_players)))
    size = len(profiles)
    lags, z = profiles.repeat(5, 0), np.tile(GRID, size)[:, None]

    def payoff(phi):
        rival = phi[3] * (profiles.sum(1) - 1) if len(phi) > 3 else 0
        return np.array(
            [
                active * (phi[0] * z - phi[1] - phi[2] * (1 - lag[:, None]) - rival)
                for active, lag in zip(profiles.T, lags.T, strict=True)
            ]
        )

    moves = np.array([np.kron(np.eye(size)[[k] * size], CHAIN) for k in range(size)])
    case = Case(model, moves, payoff, np.ones((5 * size, 2), bool), None, {}, "", False)
    return Twin(case), np.column_stack([np.ones(5 * size), lags, z])


@functools.cache
def fitted(option, players=1):
    model = market(players)
    panel = ddc.simulate(model, 800, 8, seed=3)
    return ddc.estimate(model, panel, initial_state=option, tol=1e-10, n_starts=1)


@pytest.mark.parametrize(("option", "players"), [*((o, 1) for o in OPTIONS), ("stationary_ml", 2)])
def test_it_is_the_dense_maximum_with_its_errors(option, players):
    result = fitted(option, players)
    (twin, variables), panel, d = twin_of(result.model), result.panel, result.theta.shape[1]
    covariates = variables[panel.state[panel.first_rows], : 1 if option == "stationary_ml" else 3]
    near = result.solution.ccp.numpy().reshape(2, players, -1, 2)
    logits = result.model.type_logits().detach().numpy()
    found = np.hstack([result.theta.numpy(), logits - logits[1]]).ravel()[: -logits.shape[1]]

    def at(point):
        rows = np.append(point, np.zeros(logits.shape[1])).reshape(2, -1)
        units, _, scores = twin.likelihood(
            panel, rows[:, :d], rows[:, d:], covariates, near, option
        )
        return units.sum(), scores[: len(point)]

    loglik, scores = at(found)
    steps = 1e-5 * np.eye(len(found))
    bread = np.array([(at(found - h)[1] - at(found + h)[1]).sum(1) / 2e-5 for h in steps])
    influence = np.linalg.solve(bread, scores)
    errors = np.linalg.norm(influence, axis=1)
    of_theta = [*range(d), *range(len(found) - d, len(found))]
    assert np.linalg.eigvalsh(bread).min() > 0
    assert abs(influence.sum(1)).max() < 1e-6
    assert result.loglik == result.max_loglik == pytest.approx(loglik, abs=1e-6)
    assert_close(result.standard_errors()[: 2 * d], errors[of_theta], 1e-6)
    of_shares = errors[d:-d] * (float(result.pi.prod()) if option == "stationary_ml" else 1)
    assert_close(result.standard_errors()[2 * d :], of_shares, 1e-6)


@pytest.mark.parametrize("option", OPTIONS)
def test_the_rest_agrees(option, tmp_path):
    result = fitted(option)
    assert result.predict().loglik == pytest.approx(result.loglik, abs=1e-6)
    model = result.model.with_parameters()
    loglik = model(result.panel, initial_state=option)
    assert loglik.item() == pytest.approx(result.loglik, abs=1e-6)
    assert all(g.abs().max() < 1e-5 for g in torch.autograd.grad(loglik, [*model.parameters()]))

    result.save(tmp_path / "fit.ddc")
    loaded = ddc.load(tmp_path / "fit.ddc")
    assert loaded.initial_state == option and loaded.covariance_labels == result.covariance_labels
    assert_close(loaded.standard_errors(), result.standard_errors(), 1e-8)


@pytest.mark.parametrize("option", OPTIONS)
def test_the_bootstrap_has_the_sandwichs_size(option):
    result = fitted(option)
    quick = ddc.estimate(firms(), result.panel, initial_state=option, init=result, tol=1e-3)
    ratios = ddc.bootstrap(quick, 20).standard_errors() / result.standard_errors()
    assert ratios.min() > 0.5 and ratios.max() < 1.8


@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.parametrize("equation", ["policy_valuation", "bellman", "epl"])
def test_large_models_solvers_and_restrictions(option, equation):
    z = ddc.states.AR1("z", 0.6, n=160, method="rouwenhorst")
    model = firms(z=z, theta=[[1.0, -0.5, 1.5], [0.4, 0.7, 1.5]], shared=["entry"])
    panel = ddc.simulate(model, 500, 8)
    result = ddc.estimate(model, panel, equation=equation, initial_state=option, init=model)
    free = result.model.with_parameters()
    (slope,) = torch.autograd.grad(free(panel, initial_state=option), free.theta)
    assert result.converged and result.theta[0, 2] == result.theta[1, 2]
    assert slope[:, :2].abs().max() < 2e-3 and slope[:, 2].sum().abs() < 2e-3


@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.parametrize("trainer", ["em", "gradient trainer.optimizer=lbfgs"])
@pytest.mark.filterwarnings("default")
def test_the_command(option, trainer, command):
    own = "model=custom model._target_=cases.firms data.n_units=800 data.n_periods=8 seed=3"
    found = command.result(own, f"trainer={trainer} estimator.initial_state={option}")
    assert found["loglik"] == pytest.approx(fitted(option).loglik, abs=0.01)


def test_simulating_types_that_depend_on_the_first_state():
    model = machines().with_type_covariates(["first:age"])
    model = model.with_parameters(pi=[0.5, 0.5], type_effects=[[0.5], [0.0]])
    first = np.arange(20_000) % 2 * 4
    types = ddc.simulate(model, 20_000, 1, first_states=first).true_types.numpy()
    assert 1 - types[first == 0].mean() == pytest.approx(0.5, abs=0.02)
    assert 1 - types[first == 4].mean() == pytest.approx(1 / (1 + np.exp(-2)), abs=0.02)
    with pytest.raises(OptionError, match="first_states"):
        ddc.simulate(model, 10, 2)


def test_one_type_has_no_coefficients_for_the_first_state():
    model, panel = firms(n_types=1), fitted("correlated").panel
    first, second = (
        ddc.estimate(model, panel, initial_state=o) for o in ("correlated", "conditional")
    )
    assert torch.equal(first.theta, second.theta) and not first.model.type_covariates


def test_what_cannot_work_is_refused():
    game = market(2)
    with pytest.raises(OptionError, match='equation="epl"'):
        ddc.estimate(
            game, ddc.simulate(game, 50, 2), equation="policy_valuation", initial_state=OPTIONS[0]
        )
    result = fitted("correlated")
    with pytest.raises(OptionError, match="for_panel"):
        firms()(result.panel, initial_state="correlated")
    with pytest.raises(OptionError, match="depend on the first state"):
        result.model(result.panel)
