"""What a release wrote still opens: run folders, checkpoints, Monte Carlo folders and modules."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from cases import RELEASES, assert_close

import ddc_torch as ddc
from ddc_torch.runs.folder.identity import LATER_KEYS
from ddc_torch.runs.tally import tally


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def expected(request, command):
    shutil.copytree(request.param, Path.cwd(), dirs_exist_ok=True)
    return json.loads(Path("expected.json").read_text())


def test_a_finished_run_is_recognised_and_loads(expected, command):
    before = {file: file.read_bytes() for file in Path("finished").iterdir()}
    found = command.result(expected["commands"]["finished"], output="finished")
    assert "finished earlier" in command.out
    assert {file: file.read_bytes() for file in Path("finished").iterdir()} == before
    result = ddc.load("finished/result.ddc")
    assert result.theta.tolist() == found["theta"]
    assert result.predict().loglik == pytest.approx(found["loglik"], abs=1e-4)
    assert result.to_frame().std_error.to_dict() == pytest.approx(found["standard_errors"])


@pytest.mark.parametrize("name", ["interrupted_em", "interrupted_adam", "interrupted_lbfgs"])
def test_an_interrupted_run_resumes(name, expected, command):
    found, whole = (
        command.result(expected["commands"][name], output=name),
        expected["uninterrupted"],
    )
    assert "resumed after step 1\n" in command.out
    assert found["iterations"] == whole[name]["iterations"]
    for key in ("theta", "pi", "loglik"):
        assert_close(found[key], whole[name][key], 1e-6)


def test_a_folders_own_config_resumes_it(expected, command):
    """Its config.yaml names the targets as that release spelled them."""
    own = f"--config-path {Path('interrupted_em').resolve()} hydra.run.dir=interrupted_em"
    assert command(own, "hydra.output_subdir=null hydra/job_logging=disabled") == 0, command.err
    assert "resumed after step 1\n" in command.out


def test_other_settings_are_still_refused(expected, command):
    refusal = command.refusal(expected["commands"]["interrupted_adam"], "output=interrupted_em")
    assert "trainer._target_" in refusal


def test_a_later_key_counts_only_away_from_its_default(expected, command, monkeypatch):
    monkeypatch.setitem(LATER_KEYS, "later", 3)
    arguments = expected["commands"]["interrupted_em"]
    assert "later was None and is now 4" in command.refusal(arguments, "+later=4 output=finished")
    command.result(arguments, "+later=3 +unset=null", output="interrupted_em")
    assert "resumed after step 1\n" in command.out


def test_a_monte_carlo_folder_grows(expected, command):
    arguments = expected["commands"]["monte_carlo"]
    assert command(arguments, "study.replications=3 output=monte_carlo") == 0, command.err
    assert "3 replication(s), 2 from earlier, 3 converged" in command.out


def test_old_and_new_blocks_are_one_study(expected, command):
    arguments = expected["commands"]["monte_carlo"]
    assert command(arguments, "seed=2 output=monte_carlo/more") == 0, command.err
    assert tally("monte_carlo").replications.tolist() == [4]


def test_a_pickled_module_and_its_state_dict_load(expected):
    stored = torch.load("module.pt", weights_only=False)
    rebuilt = ddc.LinearModel(
        **json.loads(Path("model.json").read_text()) | {"theta": [[0, 0]] * 2}
    )
    rebuilt.load_state_dict(stored["state_dict"])
    columns = {name: name for name in ("unit", "time", "state", "action")}
    panel = ddc.Panel.from_file("panel.csv", **columns)
    for model in (stored["model"], rebuilt):
        assert model(panel).item() == pytest.approx(expected["module_loglik"], abs=1e-8)
