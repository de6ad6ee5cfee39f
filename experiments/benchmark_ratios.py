"""The benchmark's rows that are multiples of another time than U: start-up, the peers, and more."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import baselines
import hidden_jobs
import incomplete_panels
import numpy as np
import peers
import reading
import timing
from budgets import Row
from hidden_jobs import Calls
from life_cycle_models import careers_with_parameters

import ddc_torch as ddc
from ddc_torch.process.bellman import BellmanMap
from ddc_torch.process.discounting import Discounting

_Q, _UNITS = 4, 256
_FEWEST_TURNS, _MOST_TURNS, _ENOUGH_SECONDS = 3, 7, 3
_AGREEMENT = 1e-5
"""How far a peer's estimate may be from ours, as each stops within about 1e-6 of the maximum."""
_PYTHON = [sys.executable, "-c"]
_COMMAND = [shutil.which("ddc-torch", path=Path(sys.executable).parent) or "ddc-torch"]
_START_UPS = {
    "import ddc_torch": [*_PYTHON, "import ddc_torch"],
    "import all that an estimate needs": [*_PYTHON, "from ddc_torch import estimate"],
    "ddc-torch --help": [*_COMMAND, "--help"],
    "a misspelt key": [*_COMMAND, "estimator.tool=1"],
}
_READING = ["read_table, seconds", "read_table, GB"]


@dataclass(frozen=True)
class Ratio:
    """A job whose `calls` are our own, and the one that it is measured `against`."""

    job: str
    against: str
    calls: Callable[[], Calls]
    target: float | None = None


def best_in_turns(*works: Callable[[], object], fewest: int = _FEWEST_TURNS) -> list[float]:
    """The best time of each, taken in turns so that a drift of the machine meets all."""
    turns: list[list[float]] = []
    while len(turns) < fewest or (len(turns) < _MOST_TURNS and np.sum(turns) < _ENOUGH_SECONDS):
        turns.append([*map(timing.seconds, works)])
    return np.min(turns, 0).tolist()


def start_up_rows(jobs: list[str]) -> Iterator[Row]:
    lines = [[*_PYTHON, "import torch"], *(_START_UPS[job] for job in jobs)]
    with tempfile.TemporaryDirectory() as folder:
        # With compiled modules, as an installed package has them. The first turn compiles them.
        cached = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": folder}
        run = partial(subprocess.run, capture_output=True, cwd=folder, env=cached)
        that, *own = best_in_turns(*(partial(run, line) for line in lines), fewest=4)
    return (Row(job, time, "import torch", that) for job, time in zip(jobs, own, strict=True))


def reading_rows(jobs: list[str]) -> Iterator[Row]:
    compared = zip(_READING, reading.compared("clean numbers", 10**7, 2).T.tolist(), strict=True)
    return (Row(job, own, "pandas", that) for job, (own, that) in compared if job in jobs)


def ratio_rows(jobs: list[str]) -> Iterator[Row]:
    for ratio in (ratio for ratio in ratios() if ratio.job in jobs):
        ours, other = ratio.calls()
        counts = timing.count(ours)
        own, that = best_in_turns(ours, other)
        yield Row(ratio.job, own, ratio.against, that, ratio.target, counts)


def minibatch(initial_state: str) -> Calls:
    """Ten calls with their backward passes, against the solver's steps with theirs."""
    model = ddc.models.EntryExit()
    panel, solver = ddc.simulate(model, 10 * _UNITS, 20), ddc.solvers.SuccessiveApproximation()
    batches = [panel.select(range(k * _UNITS, (k + 1) * _UNITS)) for k in range(10)]
    flow = model.flow(model.theta)[0].detach().requires_grad_()
    start = flow.new_zeros(model.n_types, 1, model.n_states)

    def calls() -> None:
        for batch in batches:
            model(batch, initial_state=initial_state, solver=solver, q=_Q).backward()

    def steps() -> None:
        for _ in batches:
            problem = BellmanMap(flow, model.dynamics, Discounting(model.beta), model.shocks)
            solver.solve(problem, start, _Q).value.square().sum().backward()

    return calls, steps


def more_parameters(folder: Path) -> Calls:
    """The estimate of careers with 100 parameters, and with 10."""

    def estimate(model: ddc.Model, panel: ddc.Panel) -> None:
        result = ddc.estimate(model, panel, progress=False)
        assert result.converged, f"The estimate of {len(model.names)} parameters did not converge."

    many, few = (careers_with_parameters(folder, count) for count in (100, 10))
    return partial(estimate, *many), partial(estimate, *few)


def beside_numpy(problem: peers.Problem) -> Calls:
    """Our call and the baseline's, which must agree."""
    model, panel = problem.data()
    ours = partial(problem.ours, model, panel)
    theirs = partial(getattr(baselines, problem.baseline), problem.arrays(model, panel))
    np.testing.assert_allclose(ours(), theirs(), rtol=0, atol=_AGREEMENT)
    return ours, theirs


def ratios() -> Iterator[Ratio]:
    for first in ("conditional", "stationary"):
        yield Ratio(f"minibatch, {first}", "its 4 solver steps", partial(minibatch, first))
    yield Ratio("hidden inventory, 32 levels", "NumPy's BFGS", hidden_jobs.inventory_fits, 0.5)
    yield Ratio("wage shocks, with their labelling", "the search alone", hidden_jobs.shock_fits)
    for start, search in (("from the truth", False), ("default search", True)):
        calls = partial(incomplete_panels.fits, search)
        yield Ratio(f"every second period, {start}", "the whole panel", calls, 10)
    if real := os.environ.get("DDC_TORCH_DATA"):
        calls = partial(more_parameters, Path(real))
        yield Ratio("careers 40, 100 parameters", "10 parameters", calls, 3)
    for each in peers.problems([3]):
        yield Ratio(f"peers: {each.name}", "NumPy", partial(beside_numpy, each), each.target)


def groups() -> Iterator[tuple[list[str], Callable[[list[str]], Iterator[Row]]]]:
    """Yield the jobs that share a process, with the function that measures them."""
    yield [*_START_UPS], start_up_rows
    yield _READING, reading_rows
    jobs = [ratio.job for ratio in ratios()]
    yield [job for job in jobs if not job.startswith("peers")], ratio_rows
    yield [job for job in jobs if job.startswith("peers")], ratio_rows
