"""How the search and the tests of the first state do, on short panels of two types.

python experiments/first_states.py search --panels 100
python experiments/first_states.py tests --panels 200
python experiments/first_states.py surplus --panels 100
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

import ddc_torch as ddc
from ddc_torch.inference.resampling.label_matching import match_types


def machines(**values: object) -> ddc.Model:
    """Machines that age until they are replaced."""
    features = {"wear": lambda x, a: -0.1 * x.age * a["keep"], "RC": lambda x, a: -a["replace"]}
    age = ddc.states.Counter("age", 15, "replace", [0.4, 0.5, 0.1])
    values = values or {"theta": [[0.3, 6], [0.8, 4]], "pi": [0.6, 0.4]}
    return ddc.Model([age], ["keep", "replace"], features, beta=0.95, **values)


def firms(**values: object) -> ddc.Model:
    """Firms that pay to enter."""
    features = {
        "profit": lambda x, a: a["active"] * x.z,
        "fixed": lambda x, a: -a["active"],
        "entry": lambda x, a: -a["active"] * (1 - x.lag),
    }
    states = [ddc.states.LaggedAction("lag"), ddc.states.AR1("z", rho=0.6, n=5)]
    values = values or {"theta": [[1.0, -0.5, 1.0], [0.4, 0.7, 2.0]], "pi": [0.6, 0.4]}
    return ddc.Model(states, ["out", "active"], features, beta=0.9, **values)


def stationary(model: ddc.Model, n: int, periods: int, seed: int) -> ddc.Panel:
    return ddc.simulate(model, n, periods, seed)


def unrelated(model: ddc.Model, n: int, periods: int, seed: int) -> ddc.Panel:
    """First states with the long run's distribution, but independent of the type."""
    first = ddc.simulate(model, n, 1, seed + 10**6).state
    return ddc.simulate(model, n, periods, seed, first_states=first)


def young(model: ddc.Model, n: int, periods: int, seed: int) -> ddc.Panel:
    """Every unit began in state 0, one period before the panel."""
    panel = ddc.simulate(model, n, periods + 1, seed, first_states=0)
    kept = panel.time >= 1
    rows = {name: getattr(panel, name)[kept] for name in ("unit", "time", "state", "action")}
    return replace(panel, **rows, row_labels=pd.RangeIndex(n * periods))


BIAS_PANELS = 50
Draw = Callable[[ddc.Model, int, int, int], ddc.Panel]
TESTS: list[tuple[str, Callable[[], ddc.Model], Draw, int, int]] = [
    ("stationary", machines, stationary, 1000, 10),
    ("stationary", firms, stationary, 300, 8),
    ("conditional", machines, unrelated, 1000, 10),
    ("conditional", firms, unrelated, 300, 8),
    ("stationary", machines, unrelated, 500, 10),
    ("stationary", machines, unrelated, 1500, 10),
    ("stationary", firms, unrelated, 8000, 8),
    ("stationary", firms, young, 3000, 8),
    ("conditional", machines, stationary, 500, 10),
    ("conditional", firms, stationary, 1000, 6),
]


def search(seeds: range) -> None:
    """The default against the best of a run from the truth and a search with 40 starts."""
    model, hits, replaced = machines(), 0, 0
    for seed in seeds:
        panel = ddc.simulate(model, 10_000, 4, seed)
        found, *others = (
            ddc.estimate(model, panel, progress=False, **options)
            for options in ({}, {"init": model}, {"n_starts": 40, "seed": 1})
        )
        best = max((other.loglik for other in others if other.converged), default=-np.inf)
        hits += (hit := found.converged and found.loglik >= best - 0.01)
        replaced += found.initial_state == "stationary_ml"
        if not hit:
            print(f"seed {seed}: {found!r} against {best:.4f}", flush=True)
    print(f"The default found the best optimum on {hits} of {len(seeds)} panels.")
    print(f"On {replaced} it gave the maximum likelihood estimate instead of the paper's.")


def tests(panels: int, only: slice) -> None:
    """The rejections, and the largest bias in median standard errors on the first panels."""
    print("| Option | Model | First states | Units × periods | Bias | Rejected |")
    for option, build, draw, n, periods in TESTS[only]:
        model, errors, spreads, rejected = build(), [], [], 0
        truth = torch.cat([model.theta, model.pi[:, None]], 1).detach()
        for seed in range(panels):
            panel = draw(model, n, periods, seed)
            fit = ddc.estimate(model, panel, initial_state=option, tol=1e-4, progress=False)
            rejected += fit.first_state_test is not None and fit.first_state_test.rejects
            if seed >= BIAS_PANELS:
                continue
            frame, order = fit.to_frame(), match_types(fit.theta, model.theta)
            table = frame.pivot(index="type", columns="parameter")[["estimate", "std_error"]]
            columns = [*model.names, "pi"]
            errors.append(table.estimate[columns].to_numpy()[order] - truth.numpy())
            spreads.append(table.std_error[columns].to_numpy()[order])
        bias = np.nanmax(np.abs(np.median(errors, 0) / np.nanmedian(spreads, 0)))
        cells = [option, build.__name__, draw.__name__, f"{n:,} × {periods}", f"{bias:.1f}"]
        print("|", " | ".join(cells), f"| {rejected}/{panels} |", flush=True)


def surplus(panels: int) -> None:
    """Two types fitted to panels of one."""
    for model, size in (
        (firms(theta=[0.8, 0.3, 2]), (400, 3)),
        (machines(theta=[0.8, 4]), (500, 8)),
    ):
        two = model.with_parameters(n_types=2)
        for option in ("stationary", "stationary_ml", "conditional"):
            options = {"initial_state": option, "n_starts": 1, "progress": False}
            drawn = (ddc.simulate(model, *size, seed) for seed in range(panels))
            converged = sum(ddc.estimate(two, panel, **options).converged for panel in drawn)
            print(f"{model.actions[1]}, {option}: {converged} of {panels} converged", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["search", "tests", "surplus"])
    parser.add_argument("--panels", type=int, default=100)
    parser.add_argument("--rows", type=int, nargs=2, default=(0, len(TESTS)), help="of the tests")
    parser.add_argument("--first-seed", type=int, default=100, help="of the search")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.what == "tests":
        tests(arguments.panels, slice(*arguments.rows))
    elif arguments.what == "search":
        search(range(arguments.first_seed, arguments.first_seed + arguments.panels))
    else:
        surplus(arguments.panels)
