"""A folder goes on where rounding, locks or the length of a path are not as they were."""

import errno
import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from cases import firms, neural_machine, owners

import ddc_torch as ddc
from ddc_torch.errors import FileError
from ddc_torch.runs.folder import ownership
from ddc_torch.runs.folder.identity import difference, identity_of, model_digest
from ddc_torch.runs.tally import tally

SMALL = "model=bus_engine model.beta=0.9 +model.theta=[3,40] data.n_units=60 data.n_periods=20"


def wearing(scale=1.0, penalty=0.0):
    features = {
        "wear": lambda x, a: -a["old"] * (scale * x.age.log1p() + penalty * (x.age == 39)),
        "cost": lambda x, a: -a["new"],
    }
    age = ddc.states.Counter("age", 40, reset="new")
    return ddc.Model([age], ["old", "new"], features, beta=0.9, theta=[0.5, 3.0])


def cause(before, now, elsewhere=False):
    """Why a folder of the first model and panel would refuse the second."""
    saved = json.loads(json.dumps(identity_of({}, *before)))
    for sketch in saved["sketches"].values() if elsewhere else ():
        sketch["machine"] = ["another"]
    return difference(Path(), {"identity": saved}, identity_of({}, *now))


@pytest.mark.parametrize(
    ("change", "elsewhere", "same"),
    [(3e-16, False, True), (1e-9, False, False), (1e-7, True, True), (1e-4, True, False)],
)
def test_rounding_leaves_a_model_and_its_data_the_same(change, elsewhere, same):
    assert (cause([wearing()], [wearing(1 + change)], elsewhere) is None) == same
    model = owners()
    panel = ddc.simulate(model, 30, 5)
    other = replace(panel, outcomes={"bill": panel.outcomes["bill"] * (1 + change)})
    assert (cause([model, panel], [model, other], elsewhere) is None) == same


def test_one_choice_counts_and_a_huge_entry_hides_nothing():
    panel = ddc.simulate(wearing(), 30, 5)
    other = replace(panel, action=panel.action.clone())
    other.action[-1] = 1 - other.action[-1]
    assert "other data" in cause([wearing(), panel], [wearing(), other], elsewhere=True)
    assert "another model" in cause([wearing(1, 1e12)], [wearing(1.01, 1e12)], elsewhere=True)


@pytest.mark.parametrize(
    ("before", "now"),
    [
        (lambda t, x: t.wear * x.age, lambda t, x: t.wear * x.age**2),
        (lambda t, x: t.wear * x.age, lambda t, x: t.wear * x.age * (1 + t.cost)),
        (lambda t, x: t.wear * x.age, lambda t, x: (t.wear * x.age).clamp(max=4)),
    ],
)
def test_an_edit_that_the_first_values_hide_makes_another_model(before, now):
    def model(wear):
        age, first = ddc.states.Counter("age", 6, "new"), {"wear": 0.0, "cost": 0.0}
        utility = lambda t, x, a: -a.select([wear(t, x), t.cost])  # noqa: E731
        return ddc.Model([age], ["old", "new"], utility=utility, parameters=first, beta=0.9)

    assert cause([model(before)], [model(before)]) is None
    assert "another model" in cause([model(before)], [model(now)], elsewhere=True)
    assert model_digest(model(before)) != model_digest(model(now))


def test_an_interrupted_sweep_names_its_own_directory(command, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("ddc_torch.runs.cli._run_task", interrupt)
    assert command("-m", SMALL, "seed=0,1") == 130
    (sweep,) = Path("logs/sweeps").iterdir()
    assert command.err.endswith(f"output={sweep}\n")


def test_an_older_folder_says_that_the_processor_may_be_the_cause():
    saved = identity_of({}, wearing())
    del saved["sketches"]
    assert difference(Path(), {"identity": saved}, identity_of({}, wearing())) is None
    assert "processor" in difference(Path(), {"identity": saved}, identity_of({}, wearing(1.1)))


@pytest.mark.filterwarnings("ignore::ddc_torch.errors.DDCWarning")
def test_a_float32_networks_result_loads_where_it_rounds_otherwise(tmp_path):
    model = neural_machine(dtype=torch.float32)
    result = ddc.estimate(model, ddc.simulate(model, 60, 8))
    result.save(tmp_path / "fit")

    def scaled(factor):
        other = neural_machine(dtype=torch.float32)
        other.declaration.utility.layers.register_forward_hook(lambda *call: call[-1] * factor)
        return other

    assert torch.equal(ddc.load(tmp_path / "fit", scaled(1 + 3e-7)).theta, result.theta)
    with pytest.raises(FileError, match="utility"):
        ddc.load(tmp_path / "fit", scaled(1.001))


@pytest.mark.thorough
def test_work_goes_on_with_other_processor_instructions(command):
    Path("rounded.py").write_text(
        "import torch\nimport ddc_torch as ddc\n"
        "def model():\n"
        "    wear = torch.linspace(0, 2, 40).exp()\n"
        "    features = {'wear': lambda x, a: -a['old'] * wear[x.position_of('age')].log1p()}\n"
        "    features['cost'] = lambda x, a: -a['new']\n"
        "    age = ddc.states.Counter('age', 40, reset='new')\n"
        "    return ddc.Model([age], ['old', 'new'], features, beta=0.9, theta=[1.0, 3.0])\n"
    )
    study = "model=custom model._target_=rounded.model data.n_units=80 study=monte_carlo"
    study += " study.block_size=1 study.replications=2"
    assert command("-m", study, "study.block=0 output=study") == 0, command.err
    line = [sys.executable, "-m", "ddc_torch.runs", "-m", *study.split(), "study.block=0,1"]
    plain = os.environ | {"ATEN_CPU_CAPABILITY": "default"}
    done = subprocess.run([*line, "output=study"], env=plain, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "1 replication(s), 1 from earlier" in done.stdout
    assert tally("study").replications.tolist() == [2]


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def no_locks(request, monkeypatch):
    def refuse(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    monkeypatch.setattr(ownership, "LEASE_SECONDS", 0.6)


def test_without_locks_a_live_run_keeps_its_folder_and_a_dead_one_does_not(
    no_locks, tmp_path, monkeypatch
):
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr("socket.gethostname", lambda: "another-node")
        with ownership.held(tmp_path):
            remains = {file: file.read_bytes() for file in tmp_path.iterdir()}
            with pytest.raises(FileError, match="Another run"), ownership.held(tmp_path):
                pass
    for file, content in remains.items():
        file.write_bytes(content)
    with ownership.held(tmp_path):
        pass
    assert [*tmp_path.iterdir()] == []


def test_without_locks_a_study_shares_its_solution(no_locks, command):
    assert command(SMALL, "study=monte_carlo study.replications=2 output=study") == 0, command.err
    assert len([*Path("study/solutions").glob("*.safetensors")]) == 1


def test_a_folder_that_is_too_deep_for_windows_is_refused_at_once(tmp_path, monkeypatch):
    (deep := tmp_path / ("d" * 200)).mkdir()
    with ownership.held(deep):
        assert len([*deep.iterdir()]) == 1

    def touch(path, *_, **__):
        raise FileNotFoundError(path)

    monkeypatch.setattr(Path, "touch", touch)
    with pytest.raises(FileError, match="LongPathsEnabled"), ownership.held(deep):
        pass


def test_a_simulated_category_has_the_digest_that_its_released_folders_hold():
    model = firms(theta=[[1, -0.5, 1], [0.5, 0.75, 2]], type_covariates=["region=south"])
    panel = ddc.simulate(
        model, 20, 3, first_states=0, covariates={"region": ["north", "south"] * 10}
    )
    assert len(panel.covariates) == 2
    assert identity_of({}, model, panel)["panel"] == "d9319cada93be9a67e567bd3c4c8add2"
