"""How often 95% intervals hold the true value, for mixtures, games and incomplete panels.

python experiments/interval_coverage.py --replications 400
"""

import argparse
import warnings
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from biennial_panels import biennial, experience, with_empty_cells
from industry_designs import net_changes, two_kinds_of_market

import ddc_torch as ddc
from ddc_torch.inference.covariance import KINDS, covariance
from ddc_torch.inference.delta_method import critical_value
from ddc_torch.inference.parameters import ParameterLayout
from ddc_torch.inference.resampling.label_matching import match_types


def mixture() -> ddc.Model:
    """Two types of firm that enter and exit. The first state says much about the type."""
    features = {
        "profit": lambda x, a: a["active"] * x.z,
        "fixed": lambda x, a: -a["active"],
        "entry": lambda x, a: -a["active"] * (1 - x.lag),
    }
    states = [ddc.states.LaggedAction("lag"), ddc.states.AR1("z", rho=0.6, n=7)]
    theta = [[1.0, -0.5, 1.0], [0.4, 0.7, 2.0]]
    return ddc.Model(states, ["out", "active"], features, beta=0.95, theta=theta, pi=[0.6, 0.4])


def correlated() -> ddc.Model:
    """The same, where firms that begin active or in a good state are more often of one type."""
    model = mixture().with_type_covariates(["first:lag=active", "first:z"])
    return model.with_parameters(type_effects=[[1.0, 0.3], [0.0, 0.0]])


def continuous() -> ddc.Model:
    """The mixture, whose z is an index of three continuous variables that follow a VAR."""
    names, grid = ["z1", "z2", "z3"], mixture()
    rho = [[0.6, 0.1, 0.0], [0.0, 0.8, 0.0], [0.2, 0.0, 0.4]]
    states = [ddc.states.LaggedAction("lag"), ddc.states.Continuous(names, rho, [0.6, 0.4, 0.5])]
    index = {"profit": lambda x, a: a["active"] * (x.z1 + x.z2 - x.z3)}
    features, held = {**(grid.declaration.features or {}), **index}, grid.theta.detach()
    return ddc.Model(states, grid.actions, features, beta=0.95, theta=held, pi=[0.6, 0.4])


def wage_offers() -> ddc.Model:
    """Two types who see a wage offer before they work or stay at home, over ten years."""
    wage = ddc.shocks.Wage(
        "log_wage", lambda theta, x: theta.level + theta.returns * x.years, error=ddc.Free(0.2)
    )
    model = ddc.Model(
        [
            ddc.states.Period("age", 1, 10),
            ddc.states.Stock("years", 10, {"work": 1}),
            ddc.states.Markov("child", [[0.8, 0.2], [0.2, 0.8]], [0, 1]),
        ],
        ["home", "work"],
        {"home": lambda x, a: a["home"], "child": lambda x, a: a["home"] * x.child},
        parameters=["level", "returns"],
        shocks=ddc.shocks.Normal(ddc.Free([1.0, 0.5]), wages={"work": wage}),
        reachable_from={"age": 1, "years": 0},
        shared=["child", "returns", "sd.home", "sd.work", "error.work"],
        n_types=2,
        beta=0.9,
    )
    values = {"home": [1.2, 2.4], "level": [0.0, 0.6], "child": 0.6, "returns": 0.05}
    values |= {"sd.home": 0.5, "sd.work": 0.35, "error.work": 0.2}
    return model.with_parameters(values, [0.6, 0.4])


def game() -> ddc.Model:
    """Three firms that compete hard, so that S is large."""
    return ddc.models.EntryGame(competition=4.0, n_firms=3, shifters=[])


DESIGNS = {
    "mixture": (mixture, (2000, 8), {"n_starts": 1}),
    "stationary_ml": (mixture, (2000, 8), {"n_starts": 1, "initial_state": "stationary_ml"}),
    "correlated": (correlated, (2000, 8), {"n_starts": 1, "initial_state": "correlated"}),
    "continuous": (continuous, (2000, 8), {}),
    "wages": (wage_offers, (500, 10), {"n_starts": 1}),
    "npl": (game, (2000, 4), {"equation": "policy_valuation"}),
    "epl": (game, (2000, 4), {"equation": "epl"}),
    "firms": (two_kinds_of_market, (500, 10), {"equation": "epl"}),
    "net_changes": (two_kinds_of_market, (500, 10), {"equation": "epl"}),
    "biennial": (experience, (1000, 15), {"n_starts": 1}),
    "biennial_choices": (experience, (1000, 15), {"n_starts": 1}),
    "empty_cells": (mixture, (2000, 8), {"n_starts": 1}),
}
SURVEYS = {
    "net_changes": lambda panel, model, seed: net_changes(panel, model),
    "biennial": lambda panel, model, seed: biennial(panel, model),
    "biennial_choices": lambda panel, model, seed: biennial(panel, model, "integrate", False),
    "empty_cells": with_empty_cells,
}
"""What the data show of a simulated panel, where they do not show all of it."""


def free(model: ddc.Model, order: torch.Tensor) -> torch.Tensor:
    """The parameters of the covariance, with the types in this order."""
    logits = model.type_logits()[order]
    shares = logits - logits[-1] if model.type_covariates else model.pi[order]
    return torch.cat([model.theta[order].flatten(), shares[:-1].flatten()]).detach()


def covered(result: ddc.Result, model: ddc.Model) -> pd.DataFrame:
    """Whether each parameter's interval of each kind holds the value that `model` has."""
    order = match_types(model.theta, result.theta)
    error = (free(result.model, torch.arange(len(order))) - free(model, order)).abs()
    shared = model.constraints.shared
    repeats = [m > 0 and name in shared for m in range(len(order)) for name in model.names]
    kept = [k for k in range(len(error)) if k >= len(repeats) or not repeats[k]]
    error = error[kept]
    errors = {kind: result.standard_errors(kind) for kind in KINDS}
    found = result._information
    uncorrected = covariance(replace(found, bread=found.omega), ParameterLayout(result), "sandwich")
    errors["without S"] = uncorrected.diagonal().sqrt()
    hits = {kind: (error <= critical_value(0.95) * se).tolist() for kind, se in errors.items()}
    alone = model.names if len(order) == 1 else shared
    labels = [n if n in alone else f"{n}[{k + 1}]" for k in order.tolist() for n in model.names]
    shares = ["constant", *model.type_covariates] if model.type_covariates else ["pi[1]"]
    return pd.DataFrame(hits, index=np.array(labels + shares * (len(order) - 1))[kept])


def run(design: str, replications: int) -> None:
    """Print one design's table."""
    build, size, options = DESIGNS[design]
    model = build()
    solution, tables, failures = ddc.solve(model), [], Counter[str]()
    for seed in range(replications):
        anywhere = np.random.default_rng([seed, 1]).integers(model.n_states, size=size[0])
        first = anywhere if model.type_covariates else None
        panel = ddc.simulate(solution, *size, seed=seed, first_states=first)
        panel = SURVEYS[design](panel, model, seed) if design in SURVEYS else panel
        try:
            tables.append(
                covered(ddc.estimate(model, panel, tol=1e-5, progress=False, **options), model)
            )
        except ddc.DDCError as error:
            failures[str(error)] += 1
    table = 100 * pd.concat(tables).groupby(level=0, sort=False).mean()
    table.loc["mean"] = table.mean()
    print(f"\n{design}: {len(tables)} replications, failed: {dict(failures) or 0}")
    print(table.round(1).to_string(), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=400)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ddc.ConvergenceWarning)
    for name in arguments.designs:
        run(name, arguments.replications)
