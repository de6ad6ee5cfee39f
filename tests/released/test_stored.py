"""What a release wrote still opens: run folders, checkpoints, Monte Carlo folders and modules."""

import json
import shutil
import sys
from pathlib import Path

import pytest
import stored_models
import torch
from cases import RELEASES, assert_close

import ddc_torch as ddc
from ddc_torch.runs.folder.identity import LATER_KEYS
from ddc_torch.runs.tally import tally
from ddc_torch.runs.training import LikelihoodModule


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


def stored(expected, part):
    """A part of the record that the first release did not have."""
    if part not in expected | expected["commands"]:
        pytest.skip(f"this release left no {part}")
    return expected.get(part) or expected["commands"][part]


@pytest.mark.parametrize("study", ["bootstrap", "likelihood_ratio", "starts"])
def test_a_study_in_blocks_grows(study, expected, command):
    arguments, file = stored(expected, study), Path(study, "draws.json")
    before = json.loads(file.read_text())["draws"]
    assert command(arguments, f"study.replications=3 output={study}") == 0, command.err
    assert "3 done, 2 from earlier, 0 failed" in command.out
    assert json.loads(file.read_text())["draws"][:2] == before


def test_a_counterfactuals_folder_gives_the_same_again(expected, command):
    arguments, file = stored(expected, "counterfactual"), Path("counterfactual/counterfactual.json")
    before = json.loads(file.read_text())["welfare"]
    assert command(arguments, "output=counterfactual") == 0, command.err
    for row, figures in json.loads(file.read_text())["welfare"].items():
        assert figures == pytest.approx(before[row], rel=1e-5)


def test_a_sweep_finds_its_jobs(expected, command):
    arguments, before = stored(expected, "sweep"), set(Path("sweep").glob("*/result.json"))
    assert command(arguments, "output=sweep") == 0, command.err
    assert "finished earlier" in command.out
    assert set(Path("sweep").glob("*/result.json")) == before


@pytest.mark.parametrize("group", [stored_models.of_ones_own, stored_models.built_in])
@pytest.mark.filterwarnings("ignore:Tauchen's grid")
def test_pickles_state_dicts_and_seeds_of_every_kind_of_model(group, expected):
    record = stored(expected, "pickles")
    if group is stored_models.built_in and record["python"] != [*sys.version_info[:2]]:
        pytest.skip("a pickle with lambdas is for the Python that wrote it")
    content, today = torch.load(f"{group.__name__}.pt", weights_only=False), group()
    for name, (model, panel) in content["pairs"].items():
        assert vars(model._warm).keys() == vars(today[name]._warm).keys(), name
        drawn = stored_models.panel_of(today[name])
        assert torch.equal(drawn.state, panel.state), name
        assert torch.equal(drawn.action, panel.action), name
        rebuilt = today[name]
        rebuilt.theta.data.zero_()
        rebuilt.load_state_dict(content["state_dicts"][name])
        for each in (model, rebuilt):
            loglik = each(panel, initial_state="conditional").item()
            assert loglik == pytest.approx(record["logliks"][name], abs=1e-7), name


def test_a_trainers_checkpoint_loads(expected):
    theta, model = stored(expected, "trained_theta"), stored_models.of_ones_own()["game"]
    module = LikelihoodModule.load_from_checkpoint("lightning.ckpt", model=model)
    assert module.model.theta.tolist() == theta
    assert (module.lr, module.options["initial_state"]) == (0.125, "conditional")
