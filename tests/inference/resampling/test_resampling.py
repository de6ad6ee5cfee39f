"""The bootstrap, simulated panels and the likelihood ratio test."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from cases import assert_close, club_stores, random_arrays
from scipy.special import expit

import ddc_torch as ddc
from ddc_torch.data.transitions import transition_frequencies
from ddc_torch.errors import OptionError, SolverError
from ddc_torch.inference.resampling.likelihood_ratio import likelihood_ratio_test
from ddc_torch.inference.resampling.resimulate import resimulate

FEATURES, TRANSITIONS = random_arrays(n_states=5)
TYPES = [[1.5, -0.5], [-1.0, 1.0]]


def fit(theta, n_units=200, **options):
    model = ddc.LinearModel(FEATURES, TRANSITIONS, 0.9, theta=theta)
    return ddc.estimate(model, ddc.simulate(model, n_units, 8), tol=1e-4, n_starts=1, **options)


@pytest.mark.slow
def test_club_stores(data_dir):
    model, panel = club_stores(data_dir)
    result = ddc.estimate(model, panel, equation="epl", initial_state="conditional", tol=1e-3)
    draws = ddc.bootstrap(result, 250)
    published = torch.tensor([0.030, 0.031, 0.030, 0.009, 0.030, 0.163])
    assert_close(draws.standard_errors() / published, np.ones(6), 0.25)
    assert draws.n_failed == 0


def test_labels_are_matched_where_the_shares_change_places():
    result = fit(TYPES)
    draws = ddc.bootstrap(result, 50)
    assert bool((draws.pi[:, 0] < 0.5).any()) and bool((draws.pi[:, 0] > 0.5).any())
    assert_close(draws.standard_errors() / result.standard_errors(), np.ones(5), 0.3)
    frame = draws.to_frame()
    assert ((frame.lower < frame.estimate) & (frame.estimate < frame.upper)).all()
    assert_close(result.to_frame(draws).std_error.tolist(), frame.std_error.tolist(), 1e-12)
    assert "bootstrap over units, 50 draws" in result.summary(draws)
    assert torch.equal(ddc.bootstrap(result, 2).theta, draws.theta[:2])
    assert not torch.equal(ddc.bootstrap(result, 2, seed=1).theta, draws.theta[:2])
    with pytest.raises(OptionError, match="another result"):
        fit(TYPES[0]).summary(draws)


@pytest.mark.slow
def test_workers_give_the_same_draws():
    model = ddc.models.EntryExit(n_grid=3, n_types=1)
    result = ddc.estimate(model, ddc.simulate(model, 500, 10))
    assert_close(ddc.bootstrap(result, 4, n_jobs=2).theta, ddc.bootstrap(result, 4).theta, 1e-9)


def test_transitions_are_estimated_in_each_draw():
    result, models = fit(TYPES[0]), []

    def rebuild(panel):
        columns = {"unit": "unit", "time": "time", "state": "state", "action": "action"}
        matrices = transition_frequencies(panel.to_frame(), values=range(5), **columns)
        models.append((ddc.LinearModel(FEATURES, matrices, 0.9), panel))
        return models[-1][0]

    draws = ddc.bootstrap(result, 2, transitions=rebuild)
    assert_close(draws.theta[1], ddc.estimate(*models[1]).theta, 1e-4)
    assert float((draws.theta - ddc.bootstrap(result, 2).theta).abs().max()) > 1e-3
    with pytest.raises(OptionError, match=r"beta is 0\.5"):
        ddc.bootstrap(result, 2, transitions=lambda _: ddc.LinearModel(FEATURES, TRANSITIONS, 0.5))


def test_failed_draws_are_counted():
    model = ddc.LinearModel([[[0.0], [1.0]]], [[[1.0]]] * 2, 0.5)
    panel = ddc.simulate(model, 20, 1)
    panel = replace(panel, action=(panel.unit == 0).long()[:, None])
    result = ddc.estimate(model, panel)
    without = sum(0 not in rng.integers(20, size=20) for rng in np.random.default_rng(0).spawn(12))
    with pytest.warns(ddc.ConvergenceWarning, match=f"{without} of 12 draws failed"):
        draws = ddc.bootstrap(result, 12)
    assert (len(draws.theta), draws.n_failed) == (12 - without, without)
    assert f"{without} more failed" in result.summary(draws)
    with pytest.raises(SolverError, match="3 of 3 draws failed"):
        ddc.bootstrap(replace(result, method=replace(result.method, max_iter=1, tol=-1)), 3, seed=4)


def test_simulated_panels_keep_lengths_and_first_states():
    result = fit(TYPES)
    frame = result.panel.to_frame().query("time <= unit % 8")
    panel = ddc.Panel.from_frame(frame, unit="unit", time="time", state="state", action="action")
    drawn = resimulate(result.solution, panel, "conditional", np.random.default_rng(0))
    assert drawn.state.shape == panel.state.shape and not torch.equal(drawn.state, panel.state)
    assert torch.equal(drawn.state[panel.first_rows], panel.state[panel.first_rows])


def test_simulated_panels_keep_values_off_the_grid():
    states = [ddc.states.LaggedAction(), ddc.states.AR1("p", 0.5, n=3, interpolate=True)]
    features = {"p": lambda x, a: a["buy"] * x.p, "habit": lambda x, a: a["buy"] * x.lag}
    model, rng = (
        ddc.Model(states, ["no", "buy"], features, beta=0.0, theta=[-1, 2]),
        np.random.default_rng(0),
    )
    panel = ddc.simulate(model, 4000, 5)
    panel = replace(panel, exact={"p": torch.from_numpy(rng.normal(size=panel.n_rows))})
    drawn = resimulate(ddc.solve(model), panel, "conditional", rng)
    lag, bought = (drawn.state // 3).view(-1, 5), drawn.action.view(-1, 5)
    assert torch.equal(lag[:, 1:], bought[:, :-1])
    price, lag = panel.exact["p"].numpy(), lag.flatten().numpy()
    error = bought.flatten().numpy() - expit(2 * lag - price)
    assert_close([error.mean(), (error * price).mean(), (error * lag).mean()], [0, 0, 0], 0.01)


@pytest.mark.filterwarnings("ignore::ddc_torch.errors.DDCWarning")
@pytest.mark.thorough
def test_likelihood_ratio():
    two = fit(TYPES)
    one = ddc.estimate(two.model.with_parameters(n_types=1), two.panel, tol=1e-4)
    test = likelihood_ratio_test(one, two, 5, n_starts=1)
    assert test.statistic == pytest.approx(2 * (two.max_loglik - one.max_loglik), abs=1e-3)
    assert test.p_value == 1 / (1 + len(test.draws))
    assert 0 < float(test.draws.mean()) < 8
    with pytest.raises(OptionError, match="fewer types first"):
        likelihood_ratio_test(two, one)
    with pytest.raises(OptionError, match="differ in panel"):
        likelihood_ratio_test(fit(TYPES[0]), two)
