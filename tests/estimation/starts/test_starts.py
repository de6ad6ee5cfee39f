from dataclasses import dataclass

import numpy as np
import pytest
import torch
from cases import assert_close, random_arrays
from torch import nn

import ddc_torch as ddc
from ddc_torch import starts
from ddc_torch.api import prepare
from ddc_torch.errors import IdentificationError, OptionError

FEATURES, TRANSITIONS = random_arrays()
THETA = [[1.5, -0.8], [-0.8, 1.2]]
MODEL = ddc.LinearModel(FEATURES, TRANSITIONS, 0.9, theta=THETA, pi=[0.65, 0.35])
NAMES = ["auto", "random", "perturbed", "kmeans", "sieve", "neural_sieve", "frequency", "npl"]


@pytest.fixture(scope="module")
def panel():
    return ddc.simulate(MODEL, 200, 12)


@pytest.fixture(scope="module")
def from_truth(panel):
    return ddc.estimate(MODEL, panel, init=MODEL, tol=1e-8)


@pytest.mark.parametrize("name", NAMES)
def test_every_start_reaches_the_estimate(name, panel, from_truth):
    blank = MODEL.with_parameters(np.zeros((2, 2)))
    result = ddc.estimate(blank, panel, init=name, n_starts=1, tol=1e-8)
    assert_close(result.theta, from_truth.theta, 1e-6)
    assert result.notes[0].startswith("start: ")


@pytest.mark.parametrize("name", NAMES[1:])
def test_every_start_serves_a_game_with_one_type(name):
    model = ddc.models.EntryGame(1.0, n_firms=2, shifters=[])
    panel = ddc.simulate(model, 1500, 1)
    init = starts.NeuralSieve(steps=30) if name == "neural_sieve" else name
    expected = ddc.estimate(model, panel, init=model)
    assert_close(ddc.estimate(model, panel, init=init).theta, expected.theta, 1e-4)


@pytest.mark.parametrize("init", ["sieve", "frequency", starts.NeuralSieve(steps=30)])
def test_first_stages_respect_unavailable_actions_and_restrictions(init):
    available = np.ones((12, 3), bool)
    available[:4, 0] = available[4:6, 2] = False
    options = {"theta": [[1.5, 0.5], [-1.0, 0.5]], "shared": ["theta2"], "available": available}
    model = ddc.LinearModel(FEATURES, TRANSITIONS, 0.9, **options)
    panel = ddc.simulate(model, 150, 12)
    result = ddc.estimate(model, panel, init=init, n_starts=1)
    assert_close(result.theta, ddc.estimate(model, panel, init=model).theta, 1e-4)


@pytest.mark.parametrize(
    "values",
    [
        THETA,
        np.array(THETA),
        {"theta": THETA, "pi": [0.5, 0.5]},
        {"theta2": [-0.8, 1.2], "theta1": [1.5, -0.8]},
        starts.Given(torch.tensor(THETA, dtype=torch.float64)),
    ],
)
def test_given_values_are_where_the_run_begins(values, panel):
    (run,) = prepare(MODEL, panel, init=values).runs
    assert run.state.theta.tolist() == THETA
    assert_close(run.state.normalised.exp(), ddc.solve(MODEL).beliefs.ccp, 1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"init": "k-means"}, "Choose from 'auto'"),
        ({"init": None}, "init is None"),
        ({"init": [1.0, 2.0]}, r"shape \(2,\).*needs \(2, 2\)"),
        ({"init": [[1.0, np.nan], [0, 0]]}, "finite"),
        ({"init": {"theta1": 1.0}}, "no value for"),
        ({"init": {"theta1": 1.0, "theta2": [1, 2, 3]}}, "theta2"),
        ({"init": {"theta": THETA, "pi": [0.5, 0.6]}}, "sum to 1"),
        ({"init": starts.NeuralSieve(nn.Linear(1, 1))}, r"to \(states, 6\)"),
        ({"init": starts.Sieve(start=starts.Given(THETA))}, "cannot assign"),
        ({"n_starts": 0}, "positive integer"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_starts_are_refused(options, message, panel):
    with pytest.raises(OptionError, match=message):
        ddc.estimate(MODEL, panel, **options)


def test_given_values_do_not_skip_the_check_of_identification(panel):
    model = ddc.LinearModel(FEATURES[..., [0, 0]], TRANSITIONS, 0.9)
    with pytest.raises(IdentificationError):
        ddc.estimate(model, panel, init=[1.0, 0.0])


def test_a_warm_start_searches_nothing(panel, from_truth, monkeypatch):
    other = panel.select(np.random.default_rng(0).integers(200, size=200))
    expected = ddc.estimate(MODEL, other, init=MODEL)
    monkeypatch.setattr("ddc_torch.estimation.starts.base.fit_pooled", None)
    # A doubtful test of the first state fits another model, which has a search of its own.
    monkeypatch.setattr("ddc_torch.inference.stationarity.conditional_ratio", lambda *_: None)
    before = from_truth.fit.state.y.clone()
    assert ddc.estimate(MODEL, panel, init=from_truth).iterations == 1
    assert_close(ddc.estimate(MODEL, other, init=from_truth).theta, expected.theta, 1e-5)
    assert torch.equal(before, from_truth.fit.state.y)


@pytest.mark.filterwarnings("ignore::ddc_torch.errors.DegenerateFitWarning")
@pytest.mark.parametrize("n_types", [1, 4])
def test_an_earlier_result_is_split_or_merged(n_types, panel, from_truth):
    other = ddc.estimate(MODEL.with_parameters(n_types=n_types), panel, init=from_truth, tol=1e-3)
    assert (other.loglik > from_truth.loglik) == (n_types > 2)
    assert_close(ddc.estimate(MODEL, panel, init=other).theta, from_truth.theta, 1e-5)


def test_a_coarse_grid_starts_a_finer_one():
    coarse, fine = (ddc.models.EntryExit(n_grid=n, n_types=1) for n in (3, 4))
    earlier = ddc.estimate(coarse, ddc.simulate(coarse, 300, 10), tol=1e-2)
    (run,) = prepare(fine, ddc.simulate(fine, 300, 10), init=earlier).runs
    assert torch.equal(run.state.theta, earlier.theta)
    assert_close(
        run.state.normalised.exp(), ddc.solve(fine.with_parameters(earlier.theta)).beliefs.ccp, 1e-2
    )


def test_npl_hands_over_to_epl():
    model = ddc.models.EntryGame(1.0, n_firms=2, shifters=[])
    panel = ddc.simulate(model, 1500, 1)
    npl, job = ddc.estimate(model, panel), prepare(model, panel, equation="epl", init="npl")
    assert_close(job.runs[0].state.theta, npl.theta, 1e-9)
    assert f"NPL converged in {npl.iterations} iterations" in job.notes
    assert_close(job.finish().state.theta, ddc.estimate(model, panel, equation="epl").theta, 1e-5)


def test_a_users_start(panel, from_truth):
    @dataclass
    class ByFirstAction(starts.Start):
        def proposals(self, setting, rng):
            first = setting.panel.action[setting.panel.first_rows, 0].numpy() == 0
            yield starts.Proposal(posterior=np.stack([first, ~first], 1))

    result = ddc.estimate(MODEL, panel, init=ByFirstAction())
    assert_close(result.theta, from_truth.theta, 1e-5)
    assert result.optima.starts.sum() == 1 and "ByFirstAction" in result.notes[0]


def test_a_users_network_and_trainer_leave_no_trace(panel):
    network, losses = nn.Sequential(nn.LazyLinear(8), nn.Dropout(0.1), nn.LazyLinear(6)), []

    def trainer(objective, optimizer, steps):
        for _ in range(steps):
            optimizer.zero_grad()
            losses.append(objective())
            losses[-1].backward()
            optimizer.step()

    random_state, init = torch.get_rng_state(), starts.NeuralSieve(network, trainer, steps=30)
    first, second = (prepare(MODEL, panel, init=init).runs[0].state.normalised for _ in range(2))
    assert torch.equal(first, second) and torch.equal(random_state, torch.get_rng_state())
    assert len(losses) == 60 and losses[-1] < 0.8 * losses[0]
    assert network[0].has_uninitialized_params()


def test_a_polynomial_sieve_recovers_each_types_probabilities():
    model = ddc.models.EntryExit(n_grid=3, n_types=2)
    solution = ddc.solve(model)
    job = prepare(model, ddc.simulate(solution, 1500, 20), init="sieve")
    ccp = job.runs[0].state.normalised.exp()[:, 0, 1].flatten(1)
    ccp = ccp[ccp.mean(1).argsort(descending=True)]
    assert ((ccp - solution.ccp[..., 1]).abs() * solution.ergodic).sum(1).max() < 0.02
