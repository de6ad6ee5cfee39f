"""experiments/gpu.py tells agreement from difference, and goes on after a failure."""

import csv
import math
import subprocess
import sys

import gpu
import pytest
import torch
from gpu_jobs import JOBS, Job


def rows(folder):
    with (folder / "gpu.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("second", "status"),
    [(1 + 1e-9, "ok"), (1.001, "differs"), (math.nan, "differs"), ("", "failed")],
)
@pytest.mark.filterwarnings("default")
def test_a_rows_status(second, status):
    answers = iter([1.0, second])
    model = torch.nn.Identity()
    model.n_states = 1
    job = Job("a job", lambda quick: (model,), lambda model: [float(next(answers))])
    assert gpu.attempt(job, "cpu", quick=True)["status"] == status


def test_a_crash_or_a_hang_costs_one_row(tmp_path, monkeypatch):
    limits = []

    def run(command, timeout, **_):
        assert len(limits) == 0 or len(rows(tmp_path)) == len(limits)
        limits.append(timeout)
        if len(limits) == 1:
            raise subprocess.CalledProcessError(-11, command)
        if len(limits) == 2:
            raise subprocess.TimeoutExpired(command, timeout)
        return subprocess.CompletedProcess(command, 0, b'{"status": "ok"}')

    monkeypatch.setattr(subprocess, "run", run)
    assert gpu.main(["--device", "cpu", "--out", str(tmp_path)]) == 1
    expected = ["failed", "out of time", *["ok"] * (len(JOBS) - 2)]
    assert [row["status"] for row in rows(tmp_path)] == expected
    assert max(limits) < 240


@pytest.mark.parametrize(
    "only",
    [pytest.param("NPL", marks=pytest.mark.thorough), pytest.param("", marks=pytest.mark.slow)],
)
def test_it_runs_on_the_stand_in_without_the_commands_libraries(only, tmp_path, monkeypatch):
    for name in ("hydra", "omegaconf", "tensorboard", "lightning", "pooch"):
        (tmp_path / f"{name}.py").write_text("raise ImportError")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.delenv("DDC_TORCH_DATA", raising=False)
    line = [sys.executable, gpu.__file__, "--device", "standin", "--quick", "--only", only]
    subprocess.run([*line, "--out", "."], cwd=tmp_path, check=True)
    assert {row["status"] for row in rows(tmp_path)} == {"ok"}
