"""How often each start reaches the best known optimum, and what it costs.

    python experiments/starts.py search  [--seeds 50] [--only REGEX]   the default and one start
    python experiments/starts.py compare [--seeds 10] [--only REGEX]   one start of each kind
    python experiments/starts.py surplus [--seeds 5]                   ten types for five
    python experiments/starts.py sieve                                 the sieve on 546,875 states

A simulated design draws a new panel for each seed. Its best known log-likelihood is the highest
of all the runs on that panel, one of which starts at the truth. The scanner files are included
if DDC_TORCH_DATA is set. Times are CPU seconds on one thread.
"""

import argparse
import os
import re
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

import ddc_torch as ddc
from ddc_torch.api import prepare

SCANNER = {
    ("catsup", 2): -2046.2736,
    ("catsup", 3): -1985.2983,
    ("yogurt", 2): -1046.5052,
    ("yogurt", 3): -986.9424,
}
SIMULATED: dict[str, tuple[Callable[[], ddc.Model], int, int]] = {
    "cola": (lambda: ddc.models.Cola(5, 3), 400, 63),
    "entry and exit": (ddc.models.EntryExit, 5000, 20),
}
ONE = {"n_starts": 1}
SEARCH: dict[str, dict[str, Any]] = {"one start": ONE, "default": {}}
COMPARE: dict[str, dict[str, Any]] = {
    name: ONE | {"init": name}
    for name in ("kmeans", "random", "perturbed", "frequency", "sieve", "neural_sieve")
}
CLOSE = 0.1

Trial = tuple[ddc.Model, ddc.Panel, dict[str, Any], float]


def timed(model: ddc.Model, panel: ddc.Panel, **options: Any) -> tuple[ddc.Result, float]:
    started = time.process_time()
    result = ddc.estimate(model, panel, **({"tol": 1e-3, "progress": False} | options))
    return result, time.process_time() - started


def simulated(name: str, seeds: int) -> Iterator[Trial]:
    build, *size = SIMULATED[name]
    solution = ddc.solve(build())
    for seed in range(seeds):
        panel = ddc.simulate(solution, *size, seed=seed)
        truth = timed(solution.model, panel, init=solution.model)[0]
        yield solution.model, panel, {"seed": seed}, truth.loglik


def scanner(name: str, n_types: int, seeds: int) -> Iterator[Trial]:
    frame = ddc.read_table(Path(os.environ["DDC_TORCH_DATA"]) / "scanner" / f"{name}.csv")
    model, panel = ddc.demand.build(ddc.Purchases.from_wide(frame), n_types, beta=0.0)
    for seed in range(seeds):
        yield model, panel, {"seed": seed, "initial_state": "conditional"}, SCANNER[name, n_types]


def hit_rates(cases: dict[str, dict[str, Any]], seeds: int, only: str) -> None:
    designs = {name: simulated(name, seeds) for name in SIMULATED}
    if "DDC_TORCH_DATA" in os.environ:
        designs |= {f"{name}, {n} types": scanner(name, n, seeds) for name, n in SCANNER}
    print("| Design | Start | Hits | Median seconds | Median, most × first row |")
    print("|---|---|--:|--:|--:|")
    for design, trials in designs.items():
        if not re.search(only, design):
            continue
        hits, seconds = dict.fromkeys(cases, 0), {case: list[float]() for case in cases}
        for model, panel, options, best in trials:
            heights = {}
            for case, settings in cases.items():
                result, elapsed = timed(model, panel, **options, **settings)
                heights[case] = result.loglik
                seconds[case].append(elapsed)
            for case, height in heights.items():
                hits[case] += height > max(best, *heights.values()) - CLOSE
        for case, times in seconds.items():
            ratios = [
                t / first for t, first in zip(times, next(iter(seconds.values())), strict=True)
            ]
            cells = [design, case, f"{hits[case]}/{seeds}", f"{statistics.median(times):.2f}"]
            cells.append(f"{statistics.median(ratios):.1f}, {max(ratios):.1f}")
            print("|", " | ".join(cells), "|", flush=True)


def surplus(seeds: int) -> None:
    solution = ddc.solve(ddc.models.Cola(5, 3))
    for seed in range(seeds):
        panel = ddc.simulate(solution, 400, 63, seed=seed)
        result, seconds = timed(ddc.models.Cola(10, 3), panel, seed=seed, tol=1e-6)
        print(f"converged {result.converged} in {result.iterations} iterations, {seconds:.1f} s")
        print(*(f"  {re.split('[:(]', message)[0]}" for message in result.warnings), sep="\n")


def large_sieve() -> None:
    matrix, unit = torch.rand(1500, 1500, dtype=torch.float64), float("inf")
    for _ in range(7):
        started = time.process_time()
        torch.mm(matrix, matrix)
        unit = min(unit, time.process_time() - started)
    # A rough solution and scattered first states make a panel that is as hard, far sooner.
    solution, model = ddc.solve(ddc.models.Cola(5, 5), tol=1e-2), ddc.models.Cola(10, 5)
    first = np.random.default_rng(0).integers(model.n_states, size=400)
    panel = ddc.simulate(solution, 400, 63, first_states=first)
    started = time.process_time()
    job = prepare(model, panel, init="sieve")
    seconds = time.process_time() - started
    print(f"{seconds:.1f} s = {seconds / unit:.0f} U to the first iterate;", *job.notes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=["search", "compare", "surplus", "sieve"])
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--only", default="", help="a regular expression for the design")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    if arguments.study == "search":
        hit_rates(SEARCH, arguments.seeds or 50, arguments.only)
    elif arguments.study == "compare":
        unscreened = ONE | {"init": ddc.starts.Perturbed(screen=False), "max_iter": 25}
        cases = COMPARE | {"perturbed, not screened": unscreened}
        hit_rates(cases, arguments.seeds or 10, arguments.only)
    elif arguments.study == "surplus":
        surplus(arguments.seeds or 5)
    else:
        large_sieve()


if __name__ == "__main__":
    main()
