"""The time, memory and counts of each job, against its budget. Run it on an idle machine.

    python experiments/benchmark.py [--only REGEX] [--record] [--device cpu]

Each group of jobs runs in a process of its own, whose peak is the memory shown. `budgets.py` says
what a row is held to. Real data are included if DDC_TORCH_DATA is set.
"""

import argparse
import copy
import multiprocessing
import re
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import benchmark_ratios
import benchmark_solves
import budgets
import timing
import torch
from benchmark_jobs import SEARCH, Case, designs
from budgets import COLUMNS, Cells, Row

import ddc_torch as ddc

_RETRIES = 2

Measure = Callable[[list[str]], Iterator[Row]]
"""It yields the rows of the named jobs."""


def design_rows(name: str, device: str, jobs: list[str]) -> Iterator[Row]:
    """Measure some of one design's cases."""
    design = next(design for design in designs() if design.name == name)
    model, panel = design.data()
    estimates, before = Estimates(model.to(device), panel), timing.unit(device)
    for case in design.cases:
        if (job := f"{name} {case.name}") not in jobs:
            continue
        work = estimates.work_of(case)
        # This pass is the warm-up too.
        counts = timing.count(work(), device) if case.counted else None
        seconds = timing.median(work, device)
        # Beside each case, because a shared machine's speed drifts within seconds; and on both
        # sides, because a disturbed U would flatter the case.
        u, before = before, timing.unit(device)
        row = Row(job, seconds, "U", min(u, before), case.target, counts)
        yield replace(
            row,
            gigabytes=timing.peak_gigabytes(),
            most_gigabytes=design.memory,
            iterations=estimates.last.iterations,
            fault="" if estimates.last.converged else "NOT CONVERGED",
        )


class Estimates:
    """Makes a design's estimates, and keeps the last, from which further cases may go on."""

    def __init__(self, model: ddc.Model, panel: ddc.Panel) -> None:
        self.model, self.panel = model, panel
        self.last: Any = None
        self._case: Case | None = None

    def work_of(self, case: Case) -> Callable[[], Callable[[], object]]:
        """Return a function that gives what is timed, once all before that is done."""
        model = self.model if case.fitted is None else case.fitted().to(self.model.theta.device)
        estimate = partial(self._estimate, case, model.with_parameters(n_types=case.n_types))
        if case.afterwards is None:
            return lambda: estimate
        if self._case != case.estimate():
            estimate()
        result = _unused(self.last)
        if case.untimed is not None:
            case.untimed(result)
        return lambda: partial(case.afterwards, _unused(result))

    def _estimate(self, case: Case, model: ddc.Model) -> None:
        # An earlier result must not add to this one's peak of memory.
        self.last, self._case = None, case.estimate()
        options = case.options | ({"init": model} if case.from_truth else {})
        self.last = ddc.estimate(model, self.panel, progress=False, **options)


def _unused(result: ddc.Result) -> ddc.Result:
    """Return a copy, so that what is computed from it is not remembered by the result."""
    other = object.__new__(type(result))
    vars(other).update(vars(result), covariances=copy.copy(result.covariances))
    return other


def groups(device: str) -> Iterator[tuple[list[str], Measure]]:
    """Yield the jobs that share a process, with the function that measures them."""
    for design in designs():
        jobs = [f"{design.name} {case.name}" for case in design.cases]
        yield jobs, partial(design_rows, design.name, device)
    yield from benchmark_solves.groups()
    yield from benchmark_ratios.groups()


def _listed(measure: Measure, jobs: list[str]) -> list[Row]:
    warnings.simplefilter("ignore")
    return list(measure(jobs))


class Run:
    """The rows so far, each judged as it arrives, and at once written to any file."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments, self.records = arguments, budgets.read(arguments.recorded)
        self.rows: dict[str, Row] = {}
        self.table: dict[str, Cells] = {}

    def measure(self, measure: Measure, jobs: list[str], again: bool = False) -> None:
        """Add these jobs' rows. If they are measured `again`, only a better time is taken."""
        try:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                rows = pool.submit(_listed, measure, jobs).result()
        except Exception:
            # The other groups' rows are still worth having.
            traceback.print_exc()
            rows = []
            for job in jobs:
                self._show(dict.fromkeys(COLUMNS, "") | {"Job": job, "Verdict": "FAILED"})
        for row in rows:
            if again:
                first = self.rows[row.job]
                best = min(first, row, key=lambda each: each.multiple)
                row = replace(first, own=best.own, that=best.that)
            self.rows[row.job] = row
            if self.arguments.record:
                self.records[row.job] = row.judged(row.cells())
            self._show(row.judged(self.records.get(row.job)))
        if self.arguments.record:
            budgets.write(self.arguments.recorded, self.records.values())
        if self.arguments.csv:
            budgets.write(self.arguments.csv, self.table.values())

    def is_slow(self, job: str) -> bool:
        return budgets.SLOW in self.table[job]["Verdict"]

    def _show(self, cells: Cells) -> None:
        self.table[cells["Job"]] = cells
        print("|", " | ".join(cells.values()), "|", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", default="", help="a regular expression for the jobs")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--record", action="store_true", help="record these jobs' figures anew")
    parser.add_argument("--recorded", type=Path, default=budgets.RECORDED, help="their file")
    parser.add_argument("--csv", type=Path, help="also write this run's table to a file")
    arguments, started, chosen = parser.parse_args(), time.perf_counter(), []
    for jobs, measure in groups(arguments.device):
        jobs = [job for job in jobs if SEARCH not in job or SEARCH in arguments.only]
        if jobs := [job for job in jobs if re.search(arguments.only, job)]:
            chosen.append((jobs, measure))
    if not chosen:
        parser.error(f"no job matches {arguments.only!r}. Those on real data need DDC_TORCH_DATA.")
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads, {arguments.device}\n")
    print("|", " | ".join(COLUMNS), f"|\n|---|--:|---|{'--:|' * 9}---|")
    run = Run(arguments)
    for jobs, measure in chosen:
        run.measure(measure, jobs)
    # After all the others, as a shared machine stays slow for a while.
    for jobs, measure in chosen * _RETRIES:
        if slow := [*filter(run.is_slow, jobs)]:
            run.measure(measure, slow, again=True)
    missed = [cells for cells in run.table.values() if cells["Verdict"] != "holds"]
    held, minutes = len(run.table) - len(missed), (time.perf_counter() - started) / 60
    print(f"\n{held} of {len(run.table)} rows hold, after {minutes:.1f} minutes.")
    for cells in missed:
        print(f"{cells['Job']}: {cells['Verdict']}")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
