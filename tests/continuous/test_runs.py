"""Continuous variables under the command."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from fine_grid import entry_model

import ddc_torch as ddc
from ddc_torch.estimation.multistart_job import Job
from ddc_torch.runs.folder import files
from ddc_torch.runs.folder.identity import model_digest
from ddc_torch.runs.trainers.epochs import EpochEvaluator

S = ddc.states
LAW = "{_target_:ddc_torch.states.Continuous,names:x0,rho:0.6,sigma:0.8}"
OWN = (
    f"model=custom model._target_={__name__}.firm +model.law={LAW} data.n_units=300 "
    "data.n_periods=6"
)
NETWORK = f"+model.law.basis={{_target_:{__name__}.network}}"
GRADIENT = "trainer=gradient estimator.initial_state=conditional"


def firm(law, score=False):
    others = [S.Trait("score", continuous=True)] * score
    return entry_model(law, *others, theta=[[-0.5, 2.0, 2.5]])


def network():
    return torch.nn.Sequential(torch.nn.Linear(1, 4), torch.nn.Tanh())


def errors_apart(found, expected):
    errors = np.array([*expected["standard_errors"].values()])[: len(expected["names"])]
    return np.abs((np.array(found["theta"]) - expected["theta"]) / errors).max()


def interrupted(command, monkeypatch, owner, method, calls, arguments):
    """Run until that method has been called so often, and then run again to the end."""
    function, made = getattr(owner, method), []

    def failing(*given):
        made.append(1)
        if len(made) > calls:
            raise KeyboardInterrupt
        return function(*given)

    with monkeypatch.context() as patch:
        patch.setattr(files, "_WORK_PER_WRITE", 0)
        patch.setattr(owner, method, failing)
        assert command(arguments, "output=resumed") == 130
    found = command.result(arguments, output="resumed")
    assert f"resumed after step {calls}" in command.out
    return found


def test_a_users_variable_gives_the_estimate_of_the_function(command, monkeypatch):
    found, model = command.result(OWN, "data.cache=kept"), firm(S.Continuous("x0", 0.6, 0.8))
    result = ddc.estimate(model, ddc.simulate(model, 300, 6))
    assert found["theta"] == result.theta.tolist()
    assert found["approximation"]["settled"] and found["approximation"]["change"] < 0.1
    assert found["approximation"]["basis"] == result.approximation.basis
    assert ddc.load("run/result.ddc", model).approximation == result.approximation
    assert interrupted(command, monkeypatch, Job, "advance", 1, OWN)["theta"] == found["theta"]


def test_a_runs_identity_knows_the_law_and_the_basis():
    def networked(activation):
        torch.manual_seed(0)
        basis = torch.nn.Sequential(torch.nn.Linear(1, 4), activation)
        return S.Continuous("x0", 0.6, 0.8, basis=basis)

    laws = [
        S.Continuous("x0", 0.6, 0.8),
        S.Continuous("x0", -0.6, 0.8),
        S.Continuous("x0", 0.6, 0.8, degree=32),
        S.Continuous("x0", 0.6, 0.8, degree=3),
        S.Continuous("x0", step=lambda x, a, e: 0.6 * x + 0.8 * e),
        networked(torch.nn.Tanh()),
        networked(torch.nn.ReLU()),
    ]
    digests = [model_digest(firm(law)) for law in laws]
    assert len({*digests}) == len(laws) and digests == [model_digest(firm(law)) for law in laws]


@pytest.mark.thorough
def test_monte_carlo_records_each_approximation(command):
    assert command(OWN, "study=monte_carlo study.replications=2 output=mc") == 0, command.err
    records = json.loads(Path("mc/replications.json").read_text())["replications"]
    assert [record["approximation"]["settled"] for record in records] == [True, True]
    assert records[1]["theta"] == command.result(OWN, "seed=1")["theta"]


@pytest.mark.thorough
@pytest.mark.parametrize("law", ["", "++model.law.rho={_target_:ddc_torch.Free,start:0.6}"])
def test_the_gradient_trainer_ends_at_the_em_estimate(law, command, monkeypatch):
    own = f"{OWN.replace('rho:0.6,', '') if law else OWN} {law} +model.law.degree=8"
    expected = command.result(own, "estimator.initial_state=conditional", output="em")
    found = command.result(own, GRADIENT)
    assert found["converged"] and found["approximation"]["settled"]
    assert errors_apart(found, expected) < 0.05
    resumed = interrupted(command, monkeypatch, EpochEvaluator, "measure", 2, f"{own} {GRADIENT}")
    np.testing.assert_allclose(resumed["theta"], found["theta"], rtol=0, atol=1e-5)


@pytest.mark.thorough
def test_held_out_units_may_lie_beyond_the_points(command):
    scores = np.append(np.linspace(0, 1, 59), 9).round(3).tolist()
    start = f"+data.start={{score:{scores}}}".replace(" ", "")
    arguments = f"{OWN} data.n_units=60 +model.score=true +model.law.degree=3 {start} {GRADIENT}"
    found = command.result(arguments, "trainer.validation=0.8 trainer.max_epochs=2")
    result = ddc.load("run/result.ddc", firm(S.Continuous("x0", 0.6, 0.8), True))
    assert result.panel.exact["score"].max() <= 1
    loglik = result.model(result.panel, initial_state="conditional").item()
    assert loglik == pytest.approx(found["loglik"], abs=1e-6)


@pytest.mark.thorough
def test_the_gradient_trainer_trains_a_basis_and_then_settles_theta(command, monkeypatch):
    own = f"{OWN} {NETWORK} {GRADIENT} trainer.batch_size=100 trainer.patience=4"
    found = command.result(own, "trainer.network_lr=0.1")
    model = firm(S.Continuous("x0", 0.6, 0.8, basis=network()))
    result, plain = ddc.load("run/result.ddc", model), firm(S.Continuous("x0", 0.6, 0.8))
    residuals = result.history["basis_residual"]
    assert found["converged"] and not found["warnings"] and residuals.iloc[-1] < residuals[1] / 2
    assert result.panel.n_units == 300 and not result.trained
    expected = ddc.estimate(plain, result.panel, initial_state="conditional")
    assert ((result.theta - expected.theta) / expected.standard_errors()[:3]).abs().max() < 0.1
    short = f"{own} trainer.max_epochs=4"
    resumed = interrupted(command, monkeypatch, EpochEvaluator, "measure", 2, short)
    whole = command.result(short, output="whole")
    np.testing.assert_allclose(resumed["theta"], whole["theta"], rtol=0, atol=1e-5)
    assert "residual may still fall" in whole["warnings"][0]


def test_a_line_search_cannot_train_a_basis(command):
    assert "one function" in command.refusal(OWN, NETWORK, GRADIENT, "trainer.optimizer=lbfgs")
