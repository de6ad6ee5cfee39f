"""The benchmark's budgets that are multiples of another time: start-up, a minibatch, and more."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import hidden_jobs
import reading
import timing

import ddc_torch as ddc
from ddc_torch.process.bellman import BellmanMap
from ddc_torch.process.discounting import Discounting

_REPEATS, _Q, _UNITS = 7, 4, 256
_PYTHON = [sys.executable, "-c"]
_COMMAND = [shutil.which("ddc-torch", path=Path(sys.executable).parent) or "ddc-torch"]


def best_of_both(first: Callable[[], object], second: Callable[[], object]) -> tuple[float, float]:
    """In turns, so that a drift of the machine meets both."""
    times = [(timing.seconds(first), timing.seconds(second)) for _ in range(_REPEATS)]
    return min(own for own, _ in times), min(own for _, own in times)


def start_up(line: list[str]) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        # With compiled modules, as an installed package has them.
        cached = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": folder}
        run = partial(subprocess.run, capture_output=True, cwd=folder, env=cached)
        return best_of_both(partial(run, line), partial(run, [*_PYTHON, "import torch"]))


def minibatch(initial_state: str) -> tuple[float, float]:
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

    return best_of_both(calls, steps)


def clean_file(column: int) -> tuple[float, float]:
    return tuple(own[column] for own in reading.compared("clean numbers", 10**7, 3))


def hidden_inventory() -> tuple[float, float]:
    return best_of_both(*hidden_jobs.inventory_fits())


def labelled_shocks() -> tuple[float, float]:
    return best_of_both(*hidden_jobs.shock_fits())


RATIOS = [
    ("import ddc_torch", "import torch", 1.25, partial(start_up, [*_PYTHON, "import ddc_torch"])),
    (
        "import all that an estimate needs",
        "import torch",
        None,
        partial(start_up, [*_PYTHON, "from ddc_torch import estimate"]),
    ),
    ("ddc-torch --help", "import torch", 0.5, partial(start_up, [*_COMMAND, "--help"])),
    ("a misspelt key", "import torch", 0.5, partial(start_up, [*_COMMAND, "estimator.tool=1"])),
    ("minibatch, conditional", "its 4 solver steps", 1.5, partial(minibatch, "conditional")),
    ("minibatch, stationary", "its 4 solver steps", 1.5, partial(minibatch, "stationary")),
    ("read_table, seconds", "pandas", reading.BUDGET, partial(clean_file, 0)),
    ("read_table, GB", "pandas", reading.BUDGET, partial(clean_file, 1)),
    ("hidden inventory, 32 levels", "NumPy's BFGS", 0.5, hidden_inventory),
    ("wage shocks, with their labelling", "the search alone", 1.5, labelled_shocks),
]


def report(only: str) -> bool:
    """Print those that `only` matches, and say whether all hold."""
    chosen, verdicts = [row for row in RATIOS if re.search(only, row[0])], []
    if chosen:
        print("\n| Job | Its own | Against | That | Ratio | Budget | Holds |")
        print("|---|--:|---|--:|--:|--:|---|")
    for name, against, budget, measure in chosen:
        own, other = measure()
        verdicts.append(budget is None or own <= budget * other)
        cells = [name, f"{own:.3f}", against, f"{other:.3f}", f"{own / other:.2f}", budget or ""]
        print(
            "|", " | ".join(map(str, cells)), "|", "yes" if verdicts[-1] else "NO", "|", flush=True
        )
    return all(verdicts)
