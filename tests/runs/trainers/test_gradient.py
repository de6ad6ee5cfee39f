"""The gradient trainer against the independently computed EM-NPL estimate."""

from pathlib import Path

import numpy as np
import pytest
import torch
from cases import assert_close, bent_machine, neural_machine, owners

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
@pytest.mark.thorough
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


@pytest.mark.thorough
def test_restrictions_hold(command, mixture):
    names = "+model.names=[a,b,c] model.bounds={a:[null,0.8]} model.shared=[c]"
    common = f"{mixture} {names} estimator.initial_state=conditional standard_errors=null"
    em, found = command.result(common, output="em"), command.result(common, "trainer=gradient")
    assert found["converged"]
    assert np.array(found["theta"])[:, 0].max() == pytest.approx(0.8, abs=1e-12)
    assert found["theta"][0][2] == found["theta"][1][2]
    assert np.allclose(found["theta"], em["theta"], atol=3e-3)


@pytest.mark.thorough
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


NEURAL = (
    "model=custom model._target_=cases.neural_machine data=table data.path=machines.csv "
    "data.unit=unit data.time=time data.state={age:age} data.action=action trainer=gradient"
)


@pytest.fixture
def bent(command):
    panel = ddc.simulate(bent_machine(), 500, 10)
    panel.to_frame(bent_machine()).to_csv("machines.csv")
    return panel


@pytest.mark.parametrize("optimizer", ["adam", "lbfgs"])
@pytest.mark.thorough
def test_the_club_stores_end_at_the_published_epl_estimate(optimizer, command, files):
    """Dearing and Blevins (2025), with their bootstrap standard errors."""
    stores = "experiment=club_stores data.path=clubstore_county.csv data.transitions=ptrans.txt"
    found = command.result(stores, f"trainer=gradient trainer.optimizer={optimizer}")
    published = [-0.136416, -0.129881, -0.197107, 0.105594, 0.136754, 8.855497]
    errors = [0.030, 0.031, 0.030, 0.009, 0.030, 0.163]
    assert found["converged"]
    assert np.abs((np.array(found["theta"][0]) - published) / errors).max() < 0.1


@pytest.mark.parametrize(
    "options",
    ["trainer.network_lr=0.05", pytest.param("trainer.optimizer=lbfgs", marks=pytest.mark.slow)],
)
@pytest.mark.thorough
def test_a_network_is_trained_and_its_best_epoch_kept(options, command, bent, scalars):
    found = command.result(NEURAL, options, "trainer.patience=4 trainer.batch_size=140")
    assert found["converged"] and not found["warnings"]
    assert set(found["standard_errors"].values()) == {None}
    assert "no AIC or BIC; 9 trained weights" in command.out
    result = ddc.load("run/result.ddc", model=neural_machine())
    held = bent.select(~bent.unit_ids.isin(result.panel.unit_ids))
    height, truth = (
        model(held, initial_state="conditional").item() for model in (result.model, bent_machine())
    )
    curve = [event.value for event in scalars("run")["validation/loglik"]]
    assert held.n_units == 100 and len(result.trained) == 3
    assert height == pytest.approx(max(curve), abs=0.02) and height > truth - 6
    with pytest.raises(ddc.DDCError, match="were trained on the same data"):
        ddc.bootstrap(result)


@pytest.mark.parametrize("case", ["network", "game"])
@pytest.mark.thorough
def test_networks_and_games_resume(case, command, bent, monkeypatch):
    game = "model=custom model._target_=cases.duopoly data.n_units=300 trainer=gradient"
    arguments = f"{NEURAL} +model.dropout=0.2 estimator=nfxp" if case == "network" else game
    arguments += " trainer.max_epochs=3 trainer.batch_size=150"
    whole, record = command.result(arguments, output="whole"), recorder.Recorder.record

    def stop(self, *arguments, **options):
        record(self, *arguments, **options)
        if self.steps == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(recorder.Recorder, "record", stop)
        assert command(arguments, "output=run") == 130
    # As in a new process.
    torch.rand(1)
    assert command.result(arguments)["loglik"] == pytest.approx(whole["loglik"], abs=1e-5)
    assert "resumed after step 2" in command.out


def test_a_network_that_the_model_does_not_own_is_named(command, bent):
    Path("closed.py").write_text(
        "import cases, ddc_torch as ddc\n"
        "def model():\n"
        "    network, states = cases.Upkeep(), cases.bent_machine().declaration.states\n"
        "    return ddc.Model(states, ['keep', 'replace'], beta=0.9, parameters=['cost'],\n"
        "                     utility=lambda *given: network(*given))\n"
    )
    found = command.result(NEURAL, "model._target_=closed.model trainer.optimizer=lbfgs")
    assert "3 tensor(s) that the model uses but does not own" in found["warnings"][0]


@pytest.mark.parametrize(
    "options",
    [
        "data.n_units=301 trainer.max_epochs=3",
        pytest.param("data.n_units=301 trainer.optimizer=lbfgs", marks=pytest.mark.slow),
        pytest.param(
            "data.n_units=99 model._target_=cases.neural_machine trainer.max_epochs=5",
            marks=pytest.mark.slow,
        ),
        pytest.param("data.n_units=301 model._target_=cases.duopoly", marks=pytest.mark.slow),
    ],
)
@pytest.mark.thorough
def test_two_processes_take_the_steps_of_one(options, command):
    """The shares of a minibatch are uneven, as the number of units is odd."""
    run = f"model=custom model._target_=cases.firms data.n_periods=8 trainer=gradient {options}"
    two = command.result(run, "trainer.devices=2 trainer.strategy=ddp", output="two")
    assert np.allclose(two["theta"], command.result(run)["theta"], rtol=0, atol=1e-5)
    assert not torch.distributed.is_initialized()


@pytest.mark.thorough
def test_a_process_that_fails_is_named(command):
    Path("fragile.py").write_text(
        "import os, cases\n"
        "class Network(cases.Upkeep):\n"
        "    def forward(self, *given):\n"
        "        assert 'RANK' not in os.environ, 'out of order'\n"
        "        return super().forward(*given)\n"
        "def model():\n"
        "    made = cases.neural_machine()\n"
        "    made.utility_networks[0].__class__ = Network\n"
        "    return made\n"
    )
    run = "model=custom model._target_=fragile.model data.n_units=50 trainer=gradient"
    message = command.refusal(run, "trainer.devices=2")
    assert "Process 2 of the run failed" in message and "out of order" in message


@pytest.mark.parametrize("trainer", ["em", "gradient"])
def test_callbacks_and_loggers_are_passed_on(trainer, command):
    stop = "lightning.pytorch.callbacks.EarlyStopping,monitor:loglik,mode:max,min_delta:1e3"
    found = command.result(
        f"model=custom model._target_=cases.firms data.n_units=200 trainer={trainer}",
        f"trainer.callbacks=[{{_target_:{stop},patience:1}}] +trainer.precision=64-true",
        "trainer.logger={_target_:lightning.pytorch.loggers.CSVLogger,save_dir:own}",
    )
    assert found["iterations"] == 2 and not found["converged"]
    (table,) = Path("own").rglob("metrics.csv")
    assert "stopping/residual" in table.read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("trainer.devices=2", "Only trainer=gradient"),
        ("trainer=gradient +trainer.num_nodes=2", "one machine"),
        ("trainer=gradient trainer.strategy=dpp", "Lightning refuses"),
        ("trainer.callbacks=[stop]", "no Lightning Callback"),
        ("+trainer.gradient_clip_val=1", "Lightning refuses"),
        ("+trainer.devises=1", "devises"),
        ("trainer=gradient trainer.validation=20", "share of units"),
        ("trainer=gradient +trainer.max_steps=0", "before its first epoch"),
    ],
)
def test_unsound_settings(options, message, command):
    small = "model=custom model._target_=cases.bent_machine data.n_units=50"
    assert message in command.refusal(small, options)


@pytest.mark.thorough
def test_the_whole_likelihood_from_a_file(command):
    Path("owners.py").write_text("from cases import owners\ndef model(): return owners()\n")
    frame = ddc.simulate(owners(), 400, 12).to_frame(owners())
    frame.assign(persons=1000 * (1 + frame.unit % 3), town=frame.unit // 4).to_csv("owners.csv")
    common = (
        "model=custom model._target_=owners.model data=table data.path=owners.csv data.unit=unit "
        "data.time=time data.action=action data.weight=persons data.cluster=town"
    )
    em, found = command.result(common, output="em"), command.result(common, "trainer=gradient")
    assert found["converged"] and np.allclose(found["theta"], em["theta"], atol=3e-3)
    panel = ddc.load("em/result.ddc", owners()).panel
    assert panel.n_clusters == 100 and found["loglik"] == pytest.approx(em["loglik"], rel=1e-6)
    assert_close(ddc.estimate(owners(), panel).theta, em["theta"], 1e-3)


def test_free_increments_are_not_replaced_by_the_frequencies(command, data_dir):
    free = "+model.increments={_target_:ddc_torch.Free,start:[0.3,0.4,0.3]}"
    found = command.result(
        f"experiment=bus_engine data.path={data_dir}/bus_engine/rust_bus.csv", free
    )
    assert len(found["theta"][0]) == 5
