"""The gradient trainer against the independently computed EM-NPL estimate."""

import numpy as np
import pytest
import torch

import ddc_torch as ddc
from ddc_torch.runs.trainers import recorder

FAR = "init=given init.theta=[[0.3,0,0],[0,0.3,0.3]]"


def standard_errors_away(found, expected):
    values = [np.append(part["theta"], part["pi"][0]) for part in (found, expected)]
    return np.abs((values[0] - values[1]) / expected["sandwich_se"]).max()


@pytest.mark.parametrize(
    ("options", "first_state"),
    [
        ("", "stationary"),
        (f"{FAR} estimator=bm_sa", "conditional"),
        (f"{FAR} trainer.optimizer=lbfgs trainer.batch_size=300", "stationary"),
    ],
)
def test_it_ends_at_the_em_estimate(options, first_state, command, mixture, expected):
    found = command.result(
        mixture, f"trainer=gradient estimator.initial_state={first_state}", options
    )
    assert found["converged"]
    assert standard_errors_away(found, expected[first_state]) < 0.05


def test_the_result_is_the_optimizers_own(command, mixture, expected):
    found = command.result(
        mixture, FAR, "trainer=gradient trainer.max_epochs=1 estimator.initial_state=conditional"
    )
    assert not found["converged"]
    assert "DID NOT CONVERGE" in command.err
    assert standard_errors_away(found, expected["conditional"]) > 3
    result = ddc.load("run/result.ddc")
    with torch.no_grad():
        loglik = float(result.model(result.panel, initial_state="conditional"))
    assert loglik == pytest.approx(found["loglik"], abs=1e-6)


def test_restrictions_hold(command, mixture):
    names = "+model.names=[a,b,c] model.bounds={a:[null,0.8]} model.shared=[c]"
    common = f"{mixture} {names} estimator.initial_state=conditional standard_errors=null"
    em, found = command.result(common, output="em"), command.result(common, "trainer=gradient")
    assert found["converged"]
    assert np.array(found["theta"])[:, 0].max() == pytest.approx(0.8, abs=1e-12)
    assert found["theta"][0][2] == found["theta"][1][2]
    assert np.allclose(found["theta"], em["theta"], atol=3e-3)


def test_resuming(command, mixture, monkeypatch):
    arguments = (
        f"{mixture} trainer=gradient trainer.max_epochs=3 estimator.initial_state=conditional"
    )
    whole, record = command.result(arguments, output="whole"), recorder.Recorder.record

    def stop(self, *arguments, **options):
        record(self, *arguments, **options)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(recorder.Recorder, "record", stop)
        assert command(arguments, "output=run") == 130
    assert np.allclose(command.result(arguments)["theta"], whole["theta"], atol=1e-7, rtol=0)
    assert "resumed after step 1" in command.out
