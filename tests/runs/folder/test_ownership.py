"""A run's directory has one owner, is whole or says that it is not, and spares the user's files."""

import json
import os
from pathlib import Path

import pytest
import torch

import ddc_torch as ddc
from ddc_torch.runs.folder import ownership

RUN = "model=bus_engine model.beta=0.9 +model.theta=[3,40] data.n_units=60 data.n_periods=20"
STUDY = f"{RUN} study=monte_carlo study.replications=1"
COLA = "experiment=cola model.n_grid=2 model.n_types=1 data.n_units=60 demand.errors=null"


def contents(folder):
    return {str(file): file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


@pytest.mark.thorough
def test_a_directory_in_use_is_refused(command):
    Path("run").mkdir()
    with ownership.held(Path("run")):
        assert "Another run is using" in command.refusal(RUN, "output=run")
    assert contents("run") == {}
    assert command.result(RUN)["converged"]


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        *((RUN, name) for name in ("config.yaml", "summary.txt", "result.ddc", "result.json")),
        (RUN, "last.ckpt"),
        (STUDY, "config.yaml"),
        (COLA, "report/report.md"),
        (f"-m {RUN} seed=0,1", "multirun.yaml"),
    ],
)
def test_the_users_file_is_never_replaced(arguments, name, command):
    (file := Path("run", name)).parent.mkdir(parents=True)
    file.write_text("title: Chapter 2\n")
    assert "not written by ddc-torch" in command.refusal(arguments, "output=run")
    assert contents("run") == {str(file): b"title: Chapter 2\n"}


@pytest.mark.thorough
def test_other_files_and_notes_in_the_config_stay(command):
    Path("run").mkdir()
    Path("run/error.txt").write_text("Mine")
    command.result(RUN)
    annotated = "# For table 3\n" + Path("run/config.yaml").read_text()
    Path("run/config.yaml").write_text(annotated)
    assert command.result(RUN, "standard_errors=hessian")["standard_error_kind"] == "hessian"
    assert Path("run/config.yaml").read_text() == annotated
    assert Path("run/error.txt").read_text() == "Mine"


@pytest.mark.parametrize(("first", "second"), [(RUN, STUDY), (STUDY, RUN)])
@pytest.mark.thorough
def test_two_tasks_do_not_share_a_directory(first, second, command):
    assert command(first, "output=run") == 0
    before = contents("run")
    assert "task was" in command.refusal(second, "output=run")
    assert contents("run") == before


@pytest.mark.parametrize(
    "name", ["config.yaml", "last.ckpt", "result.ddc", "summary.txt", "result.json"]
)
@pytest.mark.thorough
def test_a_failed_write_is_mended_by_repeating(name, command, monkeypatch):
    replace = os.replace

    def full(source, target):
        if Path(target).name == name:
            raise OSError(28, "No space left on device")
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full)
        assert "No space left" in command.refusal(RUN, "output=run")
    assert not Path("run/result.json").exists()
    assert command.result(RUN)["theta"] == ddc.load("run/result.ddc").theta.tolist()


@pytest.mark.parametrize("name", ["config.yaml", "result.ddc", "summary.txt"])
@pytest.mark.thorough
def test_a_lost_file_is_written_again(name, command):
    theta, file = command.result(RUN)["theta"], Path("run", name)
    file.unlink()
    assert command.result(RUN)["theta"] == theta
    assert file.stat().st_size > 100


@pytest.mark.thorough
def test_a_lost_result_is_written_again_whatever_its_folder_is_called(command):
    """The error for a file of a newer format, which is left alone, advises an upgrade."""
    command.result(RUN, output="upgrade")
    Path("upgrade/result.ddc").unlink()
    command.result(RUN, output="upgrade")
    assert Path("upgrade/result.ddc").exists()


@pytest.mark.thorough
def test_a_damaged_result_is_written_again(command):
    theta, file = command.result(RUN)["theta"], Path("run/result.ddc")
    file.write_bytes(file.read_bytes()[:-50])
    command.result(RUN)
    assert ddc.load(file).theta.tolist() == theta


@pytest.mark.thorough
def test_a_result_says_what_made_it(command):
    expected = {"ddc_torch": ddc.__version__, "torch": torch.__version__}
    assert command.result(RUN)["versions"] == ddc.load("run/result.ddc").versions == expected
    assert command(STUDY, "output=study") == 0
    assert json.loads(Path("study/replications.json").read_text())["replications"][0]["versions"]
    assert command("--version") == 0
    assert ddc.__version__ in command.out
