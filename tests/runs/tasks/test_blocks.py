"""Draws and starts in blocks, and a cluster's signals."""

import json
import re
import signal
from pathlib import Path

import numpy as np
import pytest
from cases import ROOT, assert_close, bent_machine, firms

import ddc_torch as ddc
from ddc_torch.estimation.multistart_job import Job
from ddc_torch.runs.folder import files
from ddc_torch.runs.tasks.bootstrap import load_draws

ONE = "model=custom model._target_=cases.bent_machine data.n_units=100 data.n_periods=10"
TWO = "model=custom model._target_=cases.firms data.n_units=200 data.n_periods=10"
TWO += " estimator.initial_state=conditional estimator.tol=1e-4"
BLOCKS = "study.replications=5 study.block_size=2"


def read(path):
    return json.loads(Path(path).read_text())


def split(command, study, blocks="0,1,2"):
    assert command("-m", study, BLOCKS, f"study.block={blocks} output=sweep") == 0, command.err
    assert not list(Path("sweep").rglob("report.*"))
    assert command(study, BLOCKS, "output=sweep") == 0, command.err
    return read("sweep/report.json")


@pytest.mark.thorough
def test_a_split_bootstrap_is_the_functions(command):
    report = split(command, f"{ONE} study=bootstrap", "2,0")
    assert "5 done, 3 from earlier" in command.out and "bootstrap over units, 5" in command.out
    result = ddc.estimate(bent_machine(), ddc.simulate(bent_machine(), 100, 10))
    expected = ddc.bootstrap(result, 5)
    assert_close(load_draws("sweep", result).theta, expected.theta, 1e-10)
    assert_close(list(report["std_error"].values()), expected.standard_errors(), 1e-10)
    with pytest.raises(ddc.DDCError, match="another estimate"):
        load_draws("sweep", ddc.estimate(bent_machine(), result.panel.select(range(50))))


@pytest.mark.thorough
def test_blocks_of_other_settings_are_not_gathered(command):
    assert command("-m", ONE, "study=bootstrap", BLOCKS, "study.block=0 seed=1 output=sweep") == 0
    assert command(ONE, "study=bootstrap", BLOCKS, "output=sweep") == 0
    assert "0 from earlier" in command.out


@pytest.mark.thorough
def test_a_split_test_of_types_is_the_functions(command):
    report = split(command, f"{TWO} study=likelihood_ratio estimator.n_starts=1")
    panel, options = ddc.simulate(firms(), 200, 10), {"initial_state": "conditional", "tol": 1e-4}
    fits = [ddc.estimate(firms(n_types=n), panel, n_starts=1, **options) for n in (1, 2)]
    expected = ddc.likelihood_ratio_test(*fits, 5, n_starts=1)
    assert_close(report["draws"], expected.draws, 1e-6)
    assert report["p_value"] == expected.p_value


@pytest.mark.thorough
def test_split_starts_keep_the_best(command):
    report, panel = split(command, f"{TWO} study=starts"), ddc.simulate(firms(), 200, 10)
    options = {"initial_state": "conditional", "tol": 1e-4, "init": "random", "n_starts": 1}
    heights = [ddc.estimate(firms(), panel, seed=seed, **options).loglik for seed in range(5)]
    assert_close([draw["loglik"] for draw in read("sweep/draws.json")["draws"]], heights, 1e-7)
    assert ddc.load(f"sweep/{report['best']}/result.ddc").loglik > max(heights) - 0.01
    assert sum(row["starts"] for row in report["optima"]) == 5


@pytest.fixture
def signalled(monkeypatch):
    """Sends a signal in the nth outer step, to a launcher that does `then`. No write is due."""
    monkeypatch.setattr(files, "_WORK_PER_WRITE", 1e9)
    advance, before = (
        Job.advance,
        {n: signal.getsignal(n) for n in (signal.SIGUSR2, signal.SIGTERM)},
    )

    def arrange(nth, number, then):
        calls = iter(range(1, 10**6))

        def step(job):
            if next(calls) == nth:
                signal.raise_signal(number)
            return advance(job)

        monkeypatch.setattr(Job, "advance", step)
        signal.signal(number, lambda *_: then())

    yield arrange
    for number, handler in before.items():
        signal.signal(number, handler)


def time_limit():
    raise RuntimeError("Job not requeued.")


def test_the_checkpoint_is_there_before_the_launcher_requeues(command, signalled):
    def requeue():
        Path("saved").write_bytes(Path("run/last.ckpt").read_bytes())
        raise SystemExit(144)

    whole = command.result(TWO, output="whole")
    signalled(3, signal.SIGUSR2, requeue)
    with pytest.raises(SystemExit, match="144"):
        command(TWO, "output=run")
    Path("saved").replace("run/last.ckpt")
    assert command.result(TWO)["theta"] == whole["theta"]
    assert "resumed after step 2" in command.out


def test_a_signal_that_the_launcher_ignores_changes_nothing(command, signalled):
    seen = []
    signalled(2, signal.SIGTERM, lambda: seen.append(1))
    assert command.result(ONE)["converged"] and seen


@pytest.mark.parametrize("study", ["monte_carlo", "starts"])
def test_a_time_limit_fails_no_replication(study, command, signalled):
    run = f"{ONE} study={study} study.replications=4 output=run"
    signalled(7, signal.SIGUSR2, time_limit)
    assert "stopped by SIGUSR2" in command.refusal(run)
    assert command(run) == 0
    assert re.search("[12] from earlier.* 0 failed", command.out)


def test_a_replication_that_a_time_limit_had_failed_is_run_again(command):
    run = f"{ONE} study=monte_carlo study.replications=2 output=run"
    assert command(run) == 0
    saved = read("run/replications.json")
    saved["replications"][1] = {"seed": 1, "converged": False, "error": "UncompletedJobError: Job"}
    Path("run/replications.json").write_text(json.dumps(saved))
    assert command(run) == 0
    assert "1 from earlier, 2 converged, 0 failed" in command.out


CUT = """
import os, signal
from pathlib import Path
import cases

def again(panel):
    # The second draw of one job meets the time limit.
    calls.append(1)
    if len(calls) == 2 and "SUBMITIT_FOLDER" in os.environ:
        try:
            Path("cut").touch(exist_ok=False)
            signal.raise_signal(signal.SIGUSR2)
        except FileExistsError:
            pass
    return cases.bent_machine()

calls = []
"""


@pytest.mark.slow
@pytest.mark.parametrize("requeues", [0, 3])
def test_four_submitit_jobs_with_one_interrupted(requeues, command, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests"))
    Path("cutting.py").write_text(CUT)
    study = f"{ONE} study=bootstrap study.replications=12 study.block_size=3"
    study += " study.transitions=cutting.again"
    sweep = f"-m {study} study.block=range(4) hydra/launcher=submitit_local output=sweep"
    sweep += f" hydra.launcher.timeout_min=5 +hydra.launcher.max_num_timeout={requeues}"
    if not requeues:
        assert "stopped by SIGUSR2" in command.refusal(sweep)
    assert command(sweep) == 0, command.err
    assert command(study, "output=sweep") == 0
    assert Path("cut").exists() and "12 done, 12 from earlier, 0 failed" in command.out
    assert command(study, "output=whole") == 0
    found, expected = (read(f"{name}/draws.json")["draws"] for name in ("sweep", "whole"))
    found.sort(key=lambda draw: draw["number"])
    np.testing.assert_allclose(*([d["theta"] for d in each] for each in (found, expected)), 1e-12)
