"""How often each start reaches the best known optimum, and what it costs.

    python experiments/starts.py search  [--seeds 50] [--only REGEX]   the default and one start
    python experiments/starts.py compare [--seeds 10] [--only REGEX]   one start of each kind
    python experiments/starts.py accuracy [--seeds 20] [--only REGEX]  the two sieves' errors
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
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np
import torch
from industry_designs import net_changes, two_kinds_of_market
from torch import Tensor

import ddc_torch as ddc
from ddc_torch.api import prepare
from ddc_torch.equations.solve import ModelSolution


def many_variables() -> ddc.Model:
    """Entry at a sunk cost, with eight persistent shifters of the profit: 13,122 states."""
    names = [f"z{k}" for k in range(8)]
    shifters = [ddc.states.AR1(z, rho=0.8, sigma=0.6, n=3, method="rouwenhorst") for z in names]
    features = {
        "profit": lambda x, a: a["in"] * sum(x[z] for z in names) / len(names) ** 0.5,
        "fixed": lambda x, a: -a["in"],
        "entry": lambda x, a: -a["in"] * (1 - x.lag),
    }
    types = {"n_types": 2, "theta": [[2, 0.5, 5], [1, -0.5, 2]], "pi": [0.6, 0.4]}
    states = [ddc.states.LaggedAction("lag"), *shifters]
    return ddc.Model(states, ["out", "in"], features, beta=0.95, **types)


def threshold() -> ddc.Model:
    """Replacing a machine whose upkeep jumps once its age and load pass a limit: 6,750 states."""
    shifters = [ddc.states.AR1(name, rho=0.8, sigma=0.6, n=15) for name in ("load", "price")]
    features = {
        "upkeep": lambda x, a: -a["keep"] * (x.age + 3 * x.load > 10).double(),
        "cost": lambda x, a: -a["replace"],
        "price": lambda x, a: -a["replace"] * x.price,
    }
    types = {"n_types": 2, "theta": [[3, 6, 1], [1, 3, 0.5]], "pi": [0.6, 0.4]}
    states = [ddc.states.Counter("age", 30, reset="replace"), *shifters]
    return ddc.Model(states, ["keep", "replace"], features, beta=0.95, **types)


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
CURVED: dict[str, tuple[Callable[[], ddc.Model], int, int]] = {
    "many variables": (many_variables, 2000, 20),
    "threshold": (threshold, 2000, 20),
}
INDUSTRIES: dict[str, tuple[Callable[[], ddc.Model], int, int]] = {
    "firms": (two_kinds_of_market, 500, 10),
    "firms, net changes": (two_kinds_of_market, 500, 10),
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
    build, *size = (SIMULATED | INDUSTRIES)[name]
    solution = ddc.solve(build())
    for seed in range(seeds):
        panel = ddc.simulate(solution, *size, seed=seed)
        panel = net_changes(panel, solution.model) if "net changes" in name else panel
        truth = timed(solution.model, panel, init=solution.model)[0]
        yield solution.model, panel, {"seed": seed}, truth.loglik


def scanner(name: str, n_types: int, seeds: int) -> Iterator[Trial]:
    frame = ddc.read_table(Path(os.environ["DDC_TORCH_DATA"]) / "scanner" / f"{name}.csv")
    model, panel = ddc.demand.build(ddc.Purchases.from_wide(frame), n_types, beta=0.0)
    for seed in range(seeds):
        yield model, panel, {"seed": seed, "initial_state": "conditional"}, SCANNER[name, n_types]


def hit_rates(cases: dict[str, dict[str, Any]], seeds: int, only: str) -> None:
    # Net changes show no choices, which some of the compared starts need.
    names = SIMULATED | INDUSTRIES if cases is SEARCH else SIMULATED
    designs = {name: simulated(name, seeds) for name in names}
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


def matched(costs: Tensor) -> float:
    """The least total over the orders of the types, from costs (estimated type, true type)."""
    types = range(len(costs))
    return min(float(costs[list(order), types].sum()) for order in permutations(types))


def theta_distance(theta: Tensor, other: Tensor) -> float:
    """Root mean square over types and parameters."""
    return (matched((theta[:, None] - other).square().mean(2)) / len(theta)) ** 0.5


def sieve_errors(solution: ModelSolution, panel: ddc.Panel, seed: int) -> np.ndarray:
    """(polynomial and neural, the measures of `accuracy`)"""
    model, rows = solution.model, []
    truth = timed(model, panel, init=model, tol=1e-5)[0]
    for init in ("sieve", "neural_sieve"):
        options = ONE | {"init": init, "seed": seed}
        first = prepare(model, panel, **options).runs[0].state.ccp(model)[:, 0].flatten(2).mT
        variation = (first[:, None] - solution.ccp).abs().sum(3) / 2
        error = matched((variation * solution.ergodic).sum(2) * model.pi)
        one_step = timed(model, panel, steps=1, **options)[0].theta
        distances = [theta_distance(one_step, other) for other in (model.theta, truth.theta)]
        rows.append([100 * error, *distances, timed(model, panel, **options)[0].loglik])
    table = np.array(rows)
    table[:, -1] = table[:, -1] > max(truth.loglik, *table[:, -1]) - CLOSE
    return table


def accuracy(seeds: int, only: str) -> None:
    """Means over panels with their standard errors. Both sieves see the same panels."""
    measures = ("first probabilities", "one step, from the truth", "one step, from converged")
    print("| Design | Measure | Polynomial | Neural | Neural − polynomial |")
    print("|---|---|--:|--:|--:|")
    for design, (build, *size) in (CURVED | SIMULATED).items():
        if not re.search(only, design):
            continue
        solution = ddc.solve(build())
        panels = (ddc.simulate(solution, *size, seed=seed) for seed in range(seeds))
        errors = [sieve_errors(solution, panel, seed) for seed, panel in enumerate(panels)]
        *found, hits = np.transpose(errors)
        for measure, (polynomial, neural) in zip(measures, found, strict=True):
            columns = (polynomial, neural, neural - polynomial)
            cells = [f"{x.mean():.3f} ({x.std(ddof=1) / seeds**0.5:.3f})" for x in columns]
            print("|", " | ".join([design, measure, *cells]), "|")
        cells = [f"{each.sum():.0f}/{seeds}" for each in hits]
        print("|", " | ".join([design, "hits", *cells, ""]), "|", flush=True)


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
    parser.add_argument("study", choices=["search", "compare", "accuracy", "surplus", "sieve"])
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
    elif arguments.study == "accuracy":
        accuracy(arguments.seeds or 20, arguments.only)
    elif arguments.study == "surplus":
        surplus(arguments.seeds or 5)
    else:
        large_sieve()


if __name__ == "__main__":
    main()
