"""Time in U and peak memory of each job, against its budget. Run it on an idle machine.

    python experiments/benchmark.py [--only REGEX] [--datasets 3] [--device cpu] [--no-floor]

A time is the median over data sets of one warm `estimate` call with one start, from the panel to
the converged estimate. Each design runs in a process of its own, whose peak is the memory shown.
A further call counts torch calls, fresh memory and the floor. The budgets that are ratios follow,
and then the peers. Real data are included if DDC_TORCH_DATA is set.
"""

import argparse
import csv
import multiprocessing
import re
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import benchmark_ratios
import peers
import timing
import torch
from benchmark_jobs import SEARCH, Case, Design, designs

import ddc_torch as ddc

COLUMNS = ["Design", "Case", "Seconds", "U", "Budget in U", "GB", "Budget in GB", "Iterations"]
COLUMNS += ["Calls", "Fresh GB", "Times the floor", "Holds"]


def measure(name: str, arguments: argparse.Namespace) -> list[dict[str, Any]]:
    """One design's rows."""
    warnings.simplefilter("ignore")
    design = next(design for design in designs() if design.name == name)
    model, panels = design.data(1 if design.long else arguments.datasets)
    model, rows = model.to(arguments.device), []
    for case in design.cases:
        if re.search(arguments.only, f"{design.name} {case.name}"):
            # Beside each case, because a shared machine's speed drifts within seconds; and on both
            # sides, because a disturbed U would flatter the case.
            u = timing.unit(arguments.device)
            row = _measure_case(design, case, model, panels, arguments)
            u = min(u, timing.unit(arguments.device))
            rows.append(row | {"GB": timing.peak_gigabytes(), "U": row["seconds"] / u, "one U": u})
    # Last, so that the floor's own memory is in no case's peak.
    for row in rows:
        if arguments.floor:
            counts = timing.Counts(row["one U"], timing.bandwidth(arguments.device))
            counts.of(row["work"]())
            row["counts"] = [counts.calls, f"{counts.fresh / 1e9:.2f}"]
            row["counts"] += [f"{row['seconds'] / counts.floor:.1f}"]
        del row["work"]
    return rows


def _measure_case(
    design: Design,
    case: Case,
    model: ddc.Model,
    panels: list[ddc.Panel],
    arguments: argparse.Namespace,
) -> dict[str, Any]:
    model = model if case.fitted is None else case.fitted().to(arguments.device)
    model = model.with_parameters(n_types=case.n_types)
    case = replace(case, options=case.options | {"init": model}) if case.from_truth else case
    times, iterations, converged = [], [], True
    for panel in panels if design.long else [panels[0], *panels]:
        started = time.perf_counter()
        result = ddc.estimate(model, panel, progress=False, **case.options)
        elapsed = time.perf_counter() - started
        if case.untimed is not None:
            case.untimed(result)
        if case.afterwards is not None:
            elapsed = timing.seconds(partial(case.afterwards, result), arguments.device)
        times.append(elapsed)
        iterations.append(result.iterations)
        converged &= result.converged
        del result
    counted = slice(0 if design.long else 1, None)
    median = statistics.median_low(times[counted])
    typical = panels[times[counted].index(median)]
    work = partial(_prepared, case, model, typical)
    return {
        "design": design.name,
        "case": case.name,
        "seconds": statistics.median(times[counted]),
        "iterations": statistics.median(iterations[counted]),
        "converged": converged,
        "budget": case.budget,
        "against": case.against,
        "memory": design.memory,
        "work": work,
    }


def _prepared(case: Case, model: ddc.Model, panel: ddc.Panel) -> Callable[[], object]:
    """What is timed, once all before it is done."""
    estimate = partial(ddc.estimate, model, panel, progress=False, **case.options)
    if case.afterwards is None:
        return estimate
    result = estimate()
    if case.untimed is not None:
        case.untimed(result)
    return partial(case.afterwards, result)


def _holds(row: dict[str, Any]) -> bool:
    limits = ((row["U"], row["budget"]), (row["GB"], row["memory"]))
    return row["converged"] and all(limit is None or value <= limit for value, limit in limits)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", default="", help="a regular expression for 'design case'")
    parser.add_argument("--datasets", type=int, default=5)
    parser.add_argument("--device", default="cpu")
    parser.add_argument(
        "--floor", action=argparse.BooleanOptionalAction, default=True, help="with the counts"
    )
    parser.add_argument("--csv", type=Path, help="also write the first table to this file")
    peers.add_arguments(parser)
    arguments = parser.parse_args()
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads, {arguments.device}\n")
    table = [COLUMNS]
    print("|", " | ".join(COLUMNS), f"|\n|---|---|{'--:|' * 9}---|")
    failed, seconds = False, {}
    for design in (d for d in designs() if d.name != SEARCH or SEARCH in arguments.only):
        if not any(re.search(arguments.only, f"{design.name} {c.name}") for c in design.cases):
            continue
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows = pool.submit(measure, design.name, arguments).result()
        for row in rows:
            seconds[f"{row['design']} {row['case']}"] = row["seconds"]
            if row["against"] and (other := seconds.get(row["against"][0])):
                row["budget"] = round(row["against"][1] * other / row["one U"], 1)
            failed |= not _holds(row)
            cells = [row["design"], row["case"], f"{row['seconds']:.3f}", f"{row['U']:.2f}"]
            cells += [row["budget"] or "", f"{row['GB']:.2f}", row["memory"] or ""]
            cells += [f"{row['iterations']:g}", *row.get("counts", [""] * 3)]
            cells += ["yes" if _holds(row) else "NO" if row["converged"] else "NOT CONVERGED"]
            print("|", " | ".join(map(str, cells)), "|", flush=True)
            table.append(cells)
    if arguments.csv:
        with arguments.csv.open("w", encoding="utf-8", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows(table)
    failed |= not benchmark_ratios.report(arguments.only)
    if re.search(arguments.only, "peers"):
        failed |= not peers.report(arguments)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
