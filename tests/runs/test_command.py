"""What a run leaves behind, users' own code, and users' mistakes."""

import os
from pathlib import Path

import pytest
import torch
from cases import assert_close, small_mixture
from omegaconf import OmegaConf

import ddc_torch as ddc

SMALL = "experiment=entry_exit model.n_grid=3 model.n_types=1 data.n_units=200 data.n_periods=5"
OWN_CODE = """
import torch
import ddc_torch as ddc

def machine(cost=2.0):
    features = {"wear": lambda x, a: -x.age * a["keep"], "cost": lambda x, a: -a["replace"]}
    age = ddc.states.Counter("age", 6, reset="replace")
    return ddc.Model([age], ["keep", "replace"], features, beta=0.9, theta=[[0.5, cost]])

def network(n_features, n_outputs):
    print("own network")
    return torch.nn.Linear(n_features, n_outputs)

def task(config, folder):
    (folder / "own.txt").write_text(str(config.seed))

def broken():
    return {}["missing"]
"""


@pytest.mark.thorough
def test_run_directory(command, mixture, expected, data_dir, scalars, monkeypatch):
    # A slow machine would print progress.
    monkeypatch.setattr("ddc_torch.estimation.progress._QUIET_SECONDS", float("inf"))
    assert command(mixture, "estimator=pv_gmres") == 0
    assert command.err == ""
    (folder,) = Path("logs/runs").iterdir()
    found = command.result(mixture, "estimator=pv_gmres", output=folder)
    assert "finished earlier" in command.out

    model, panel, _ = small_mixture(data_dir)
    direct = ddc.estimate(model, panel, solver="gmres", q=4, n_starts=1)
    assert (found["theta"], found["pi"]) == (direct.theta.tolist(), direct.pi.tolist())
    assert (found["format_version"], found["names"]) == (1, list(direct.names))
    assert (found["loglik"], found["iterations"]) == (direct.loglik, direct.iterations)
    errors = [found["standard_errors"][label] for label in direct.covariance_labels]
    assert_close(errors, expected["stationary"]["sandwich_se"], 1e-5)
    assert ddc.load(folder / "result.ddc").summary() + "\n" == (folder / "summary.txt").read_text()
    assert "${" not in (folder / "config.yaml").read_text()
    assert OmegaConf.load(folder / "config.yaml").estimator.q == 4
    assert torch.load(folder / "last.ckpt", weights_only=True)["format_version"] == 1

    curves = scalars(folder)
    assert_close([event.value for event in curves["loglik"]], direct.history.loglik.tolist(), 1e-3)
    stopping = ["theta_change", "pi_change", "ccp_change", "value_change", "residual"]
    tags = [f"theta/{name}[{kind}]" for name in direct.names for kind in (1, 2)]
    tags += ["pi/pi[1]", "pi/pi[2]", *(f"stopping/{name}" for name in stopping)]
    assert {len(curves[tag]) for tag in tags} == {direct.iterations}
    assert b"estimator.solver" in next(folder.glob("events.*")).read_bytes()


def test_truth_is_matched_to_the_estimated_types(command):
    found = command.result(
        "experiment=entry_exit model.n_grid=3 model.n_types=2 +model.pi=[0.3,0.7] data.n_units=800",
        "standard_errors=null",
    )
    assert found["truth"]["types"] == [1, 0]
    assert_close(found["truth"]["pi"], [0.7, 0.3], 1e-12)
    assert_close(found["pi"], found["truth"]["pi"], 0.05)
    row = next(line for line in command.out.splitlines() if line.startswith("FC0"))
    assert row.split()[1:3] == [f"{found['theta'][0][3]:.4f}", "-3.5000"]


def test_a_run_that_does_not_converge_says_so(command):
    assert not command.result(SMALL, "estimator.max_iter=1")["converged"]
    assert "NOT CONVERGED" in command.out
    assert "DID NOT CONVERGE" in command.err


@pytest.mark.thorough
def test_own_model_file_and_task(command):
    Path("own_parts.py").write_text(OWN_CODE)
    own = "model=custom model._target_=own_parts.machine +model.cost=3"
    simulated = command.result(own, "data.n_units=500")
    assert_close(simulated["theta"], [[0.5, 3.0]], 0.2)

    import own_parts

    frame = ddc.simulate(own_parts.machine(3), 500, 20).to_frame()
    frame["action"] = frame.action.map({0: "Keep", 1: "replace"})
    frame.rename(columns={"state": "years"}).to_stata("machines.dta")
    from_file = (
        "data=table data.path=machines.dta data.state={age:years} init=earlier init.path=run"
    )
    assert_close(command.result(own, from_file, output="file")["theta"], simulated["theta"], 1e-5)

    assert command("task=own_parts.task seed=7 output=task") == 0
    assert Path("task/own.txt").read_text() == "7"
    assert "KeyError: 'missing' (own_parts.py, line" in command.refusal(
        "model=custom model._target_=own_parts.broken"
    )


def test_neural_sieve_trains_under_lightning(command, mixture, expected, scalars):
    Path("own_network.py").write_text(OWN_CODE)
    network = "init.network={_target_:own_network.network,_partial_:true}"
    found = command.result(mixture, "init=neural_sieve init.steps=45 standard_errors=null", network)
    losses = [event.value for event in scalars("run")["sieve/loss[1]"]]
    assert len(losses) == 45
    assert losses[-1] < losses[15] < losses[0]
    assert "own network" in command.out
    assert_close(found["theta"], expected["stationary"]["theta"], 1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("experiment=entry_exot", "Available options in 'experiment'"),
        ("model.betta=0.9", "Could not override 'model.betta'"),
        ("data.groups=[4", "OptionError"),
        ("estimator.q=4,8", "--multirun"),
        ("data=table", "Add data.path=..."),
        ("experiment=bus_engine data.path=none.csv", "none.csv"),
        ("model.beta=1.5", "ModelError: beta is 1.5"),
        ("+model.colour=red", "EntryExit has no argument 'colour'"),
        ("model=custom model._target_=nowhere.Model", "No module named 'nowhere'"),
        ("model=custom model._target_=builtins.dict", "returned a dict"),
        ("model=arrays model.path=none.json", "Cannot read none.json"),
        (f"{SMALL} estimator.q=0", "q is 0"),
        (f"{SMALL} +estimator.tolerance=1", "no setting estimator.tolerance"),
        (f"{SMALL} +trainer.epochs=1", "'epochs'"),
        (f"{SMALL} standard_errors=robust", "'sandwich'"),
        (f"{SMALL} trainer.accelerator=abacus", "trainer.accelerator is 'abacus'"),
        (f"{SMALL} estimator=ee_sa model.finite_dependence=false", "These pairs would work"),
        (f"{SMALL} trainer=gradient", "estimator=auto, bm_nt"),
        (f"{SMALL} init=earlier init.path=none", "FileError"),
        (f"{SMALL} seed=${{nothing}}", "nothing"),
    ],
)
def test_mistakes(arguments, message, command):
    assert message in command.refusal(arguments)
    assert "HYDRA_FULL_ERROR" not in os.environ


def test_a_mistake_does_not_spoil_the_directory(command):
    command.refusal(SMALL, "estimator.q=0 output=run")
    assert command.result(SMALL)["converged"]


def test_absent_bus_group(command, files):
    arguments = "experiment=bus_engine data.path=rust_bus.csv data.groups=[4,19]"
    assert "has groups [1, 2, 3, 4" in command.refusal(arguments)
