"""A run that is stopped at any moment goes on to the uninterrupted estimate."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from ddc_torch.estimation.multistart_job import Job

RUN = (
    "model.n_grid=3 model.n_types=2 data.n_units=300 data.n_periods=10 estimator=pv_gmres "
    "estimator.n_starts=1 estimator.tol=1e-4 standard_errors=null"
)
FIGURES = ("theta", "pi", "loglik", "iterations", "converged")


@pytest.fixture(autouse=True)
def interruptible():
    """A shell's background job inherits an ignored SIGINT."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


# Forks die by SIGKILL, so that one interpreter's imports serve every moment.
KILLER = """
import os, signal, sys
from ddc_torch.estimation.multistart_job import Job
from ddc_torch.runs import cli
from ddc_torch.runs.tasks import estimating
from ddc_torch.runs.folder import files

files._WORK_PER_WRITE = 0

def dying(function, count, dies):
    def wrapped(*arguments):
        calls.append(dies(*arguments))
        if sum(calls) == count:
            os.kill(os.getpid(), signal.SIGKILL)
        return function(*arguments)
    calls = []
    return wrapped

def writing(name):
    def dies(source, target):
        return str(target).endswith(name)
    return dies

moments = {
    "step": (Job, "advance", 3, lambda job: True),
    "first_write": (os, "replace", 1, writing("last.ckpt")),
    "later_write": (os, "replace", 3, writing("last.ckpt")),
    "result": (os, "replace", 1, writing("result.json")),
}
for name, (owner, attribute, count, dies) in moments.items():
    if (child := os.fork()) == 0:
        setattr(owner, attribute, dying(getattr(owner, attribute), count, dies))
        os._exit(cli.main([*sys.argv[1:], f"output={name}"]))
    assert os.waitpid(child, 0)[1] == signal.SIGKILL, name
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.thorough
def test_killed_runs_resume(command, scalars):
    whole = command.result(RUN)
    subprocess.run([sys.executable, "-c", KILLER, *RUN.split()], check=True, capture_output=True)
    saved_steps = {"step": 2, "first_write": 0, "later_write": 2, "result": whole["iterations"]}
    for name, steps in saved_steps.items():
        assert not Path(name, "result.json").exists()
        found = command.result(RUN, output=name)
        assert (f"resumed after step {steps}\n" in command.out) == (steps > 0)
        assert [found[key] for key in FIGURES] == [whole[key] for key in FIGURES]
        assert [event.step for event in scalars(name)["loglik"]][-1] == whole["iterations"]


def interrupt(command, monkeypatch, arguments, number=signal.SIGINT):
    advance, calls = Job.advance, []

    def signalled(job):
        calls.append(1)
        if len(calls) == 2:
            signal.raise_signal(number)
        return advance(job)

    with monkeypatch.context() as patch:
        patch.setattr(Job, "advance", signalled)
        assert command(arguments, "output=run") == 130
    assert "output=" in command.err


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_is_no_success(number, command, monkeypatch):
    before = signal.getsignal(number)
    interrupt(command, monkeypatch, RUN, number)
    assert signal.getsignal(number) == before
    assert not Path("run/result.json").exists()


@pytest.mark.thorough
def test_other_settings_and_data_are_refused(command, monkeypatch, mixture):
    interrupt(command, monkeypatch, mixture)
    config = Path("run/config.yaml").read_text()
    assert "seed was 0 and is now 1" in command.refusal(mixture, "seed=1 output=run")
    assert Path("run/config.yaml").read_text() == config

    panel, model = Path("panel.csv").read_text(), Path("model.json").read_text()
    Path("fewer.csv").write_text("".join(panel.splitlines(keepends=True)[:-1]))
    assert "other data" in command.refusal(mixture, "data.path=fewer.csv output=run")
    Path("edited.json").write_text(model.replace('"beta"', '"beta": 0.5, "unused"'))
    assert "another model" in command.refusal(mixture, "model.path=edited.json output=run")

    Path("moved.csv").write_text(panel)
    found = command.result(mixture, "data.path=moved.csv standard_errors=null")
    assert "resumed after step 1" in command.out
    assert "standard_errors" not in found
    assert command.result(mixture)["standard_errors"]
    Path("run/last.ckpt").unlink()
    assert "result.json was made with other" in command.refusal(mixture, "seed=1 output=run")


@pytest.mark.thorough
def test_damaged_and_newer_checkpoints(command, monkeypatch):
    interrupt(command, monkeypatch, RUN)
    path = Path("run/last.ckpt")
    whole, saved = path.read_bytes(), torch.load(path, weights_only=True)
    flipped = bytearray(whole)
    flipped[len(whole) // 2] ^= 1
    for content in (whole[: len(whole) // 2], b"", flipped):
        path.write_bytes(content)
        assert "damaged" in command.refusal(RUN, "output=run")
    torch.save(saved | {"state": Path("code")}, path)
    assert "damaged" in command.refusal(RUN, "output=run")
    torch.save(saved | {"format_version": 2}, path)
    assert "Upgrade ddc-torch" in command.refusal(RUN, "output=run")
