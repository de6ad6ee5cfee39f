"""Multirun and Monte Carlo studies."""

import json
from pathlib import Path

import numpy as np
import pytest

import ddc_torch as ddc
from ddc_torch import api
from ddc_torch.errors import SolverError
from ddc_torch.runs.config import sources
from ddc_torch.runs.config.settings import job_name
from ddc_torch.runs.tally import tally

SIZE = "model.n_grid=3 model.n_types=1 data.n_units=300 data.n_periods=8"
SMALL = f"-m experiment=entry_exit {SIZE} standard_errors=null"
STUDY = f"{SMALL} study=monte_carlo study.block_size=2"


def estimates(folder):
    return {
        (file.parent.name, record["seed"]): record["theta"]
        for file in Path(folder).glob("*/replications.json")
        for record in json.loads(file.read_text())["replications"]
    }


@pytest.mark.thorough
def test_a_failed_job_is_counted_and_finished_ones_are_skipped(command):
    sweep = f"{SMALL} estimator.q=0,4 seed=0,1 output=sweep"
    message = command.refusal(sweep)
    assert "2 job(s)" in message
    assert message.count("q is 0") == 1
    assert len([*Path("sweep").glob("*/result.json")]) == 2
    assert command(SMALL, "estimator.q=4 seed=2,1,0 output=sweep") == 0
    assert (command.out.count("finished earlier"), command.out.count("converged")) == (2, 3)


@pytest.mark.thorough
def test_a_design_is_solved_once_and_figures_match_a_plain_loop(command, monkeypatch):
    solved = []
    monkeypatch.setattr(sources, "solve", lambda model: solved.append(1) or ddc.solve(model))
    assert command(STUDY, "study.replications=1 study.block=0 output=study") == 0
    assert command(STUDY, "study.replications=3 study.block=0,1 output=study") == 0
    assert "2 replication(s), 1 from earlier" in command.out
    assert len(solved) == 1

    model = ddc.models.EntryExit(n_grid=3, n_types=1)
    options = {"solver": "gmres", "q": 4, "tol": 1e-3, "n_starts": 1}
    fits = [
        ddc.estimate(model, ddc.simulate(model, 300, 8, s), seed=s, **options) for s in range(3)
    ]
    errors = np.array([(fit.theta - model.theta.detach()).numpy().ravel() for fit in fits])
    squares = (errors**2).sum(1)
    (row,) = tally("study").to_dict("records")
    assert (row["replications"], row["converged"]) == (3, 1)
    assert row["mse"] == pytest.approx(squares.mean())
    assert row["mse_se"] == pytest.approx(squares.std(ddof=1) / 3**0.5)
    assert row["bias"] == pytest.approx(np.abs(errors.mean(0)).sum())


def test_a_failed_replication_is_counted(command, monkeypatch):
    estimate = api.estimate

    def unlucky(*arguments, **options):
        if options["seed"] == 0:
            raise SolverError("unlucky")
        return estimate(*arguments, **options)

    monkeypatch.setattr(api, "estimate", unlucky)
    assert command(STUDY, "study.replications=1 output=study") == 0
    assert tally("study")[["failed", "converged"]].to_numpy().tolist() == [[1, 0]]
    assert command(STUDY, "study.replications=2 output=study") == 0
    assert "seed 0: SolverError: unlucky" in command.err
    assert tally("study")[["replications", "failed", "converged"]].to_numpy().tolist() == [
        [2, 1, 0.5]
    ]


@pytest.mark.parametrize(
    "launcher",
    [
        "hydra/launcher=joblib hydra.launcher.n_jobs=2",
        pytest.param("hydra/launcher=submitit_local", marks=pytest.mark.slow),
    ],
)
@pytest.mark.thorough
def test_workers_give_the_same_estimates(launcher, command):
    sweep = f"{STUDY} study.replications=3 study.block=0,1"
    assert command(sweep, "output=one") == 0
    assert command(sweep, "output=two", launcher) == 0, command.err
    one, two = estimates("one"), estimates("two")
    assert len(one) == 3
    assert one.keys() == two.keys()
    assert all(np.allclose(one[key], two[key], atol=1e-9, rtol=0) for key in one)


def test_job_names():
    assert job_name(["seed=1", "output=a", "estimator.q=4"]) == "estimator.q=4,seed=1"
    names = {job_name([f"data.path={path}"]) for path in ("../a", "..:a", "x" * 400, "x" * 401)}
    assert len(names) == 4
    assert all("/" not in name and len(name) < 120 for name in names)


def test_a_long_name_keeps_what_sweeps_vary():
    fixed = [f"data.column{k}=its_name_{k}" for k in range(9)] + [f"model.x{k}=a" for k in range(9)]
    names = [job_name([*fixed, f"estimator.q={q}", "study.block=12"]) for q in (4, 8)]
    assert all(len(name) < 120 and "study.block=12" in name for name in names)
    assert "estimator.q=4" in names[0] and "estimator.q=8" in names[1]
    assert job_name([*fixed[1:], "estimator.q=4", "study.block=12"]) != names[0]
