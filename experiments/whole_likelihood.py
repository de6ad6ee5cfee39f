"""Recovery and coverage with a free β, moves and outcomes, and coverage with clusters and weights.

python experiments/whole_likelihood.py types --replications 400
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch.distributions import Normal

import ddc_torch as ddc
from ddc_torch.inference.resampling.label_matching import match_types

S = ddc.states
TRUTH = {
    "price": [2.0, 2.0],
    "wear_cost": [0.5, 0.5],
    "repair": [1.0, 1.6],
    "sigma": [1.0, 0.8],
    "beta": [0.9, 0.6],
    "wear.p0": [0.5, 0.3],
    "wear.p1": [0.4, 0.45],
    "wear.p2": [0.1, 0.25],
}


def machines(n_types: int) -> ddc.Model:
    """Owners hear of next period's price. The news moves no payoff, which identifies β."""

    def bill(theta: Any, x: Any, a: Any) -> Normal:
        return Normal(theta.repair + theta.wear_cost * x.wear, theta.sigma)

    announced = [[[0.9, 0.1]] * 2, [[0.1, 0.9]] * 2]
    model = ddc.Model(
        [
            S.Counter("wear", 8, "replace", ddc.Free([1 / 3] * 3)),
            S.Markov("price", announced, [0.5, 2.5], given=["news"]),
            S.Markov("news", [[0.5, 0.5]] * 2),
        ],
        ["keep", "replace"],
        {
            "price": lambda x, a: -a["replace"] * x.price,
            "wear_cost": lambda x, a: -a["keep"] * x.wear,
        },
        beta=ddc.Free(0.75),
        outcomes={"bill": bill},
        parameters={"repair": 0.0, "sigma": 1.0},
        n_types=n_types,
        shared=["price", "wear_cost"],
    )
    values = {name: own[:n_types] for name, own in TRUTH.items()}
    return model.with_parameters(values, [0.6, 0.4] if n_types == 2 else None)


def covered(result: ddc.Result, model: ddc.Model) -> pd.Series:
    """Whether each 95% interval holds the truth, by the truth's labels."""
    order, intervals, hits = match_types(result.theta, model.theta).tolist(), result.intervals(), {}
    table = torch.cat([model.theta, model.pi[:, None]], 1).tolist()
    for kind, row in enumerate(table):
        for name, value in zip((*model.names, "pi"), row, strict=True):
            label = name if name in intervals.index else f"{name}[{order[kind] + 1}]"
            if label in intervals.index:
                low, high = intervals.loc[label]
                hits[name if label == name else f"{name}[{kind + 1}]"] = low <= value <= high
    return pd.Series(hits)


def types(seed: int) -> pd.DataFrame:
    """Two types that differ in β, in a transition and in an outcome, from the default start."""
    return recovered(machines(2), seed)


def recovered(model: ddc.Model, seed: int) -> pd.DataFrame:
    """Coverage with every default, and whether a run from the truth finds nothing higher."""
    panel = ddc.simulate(model, 1000, 20, seed)
    result = ddc.estimate(model, panel, progress=False)
    hits = covered(result, model)
    best = ddc.estimate(model, panel, init=model, progress=False)
    hits["recovered"] = result.converged and result.loglik > best.loglik - 0.01
    hits["warned"] = bool(result.warnings)
    return hits.to_frame("sandwich")


def clusters(seed: int) -> pd.DataFrame:
    """300 groups of five owners, each of whom copies the first with a chance of 0.7."""
    model, rng = machines(1), np.random.default_rng([seed, 1])
    own = np.arange(1500)
    units = np.where(rng.random(len(own)) < 0.7, own - own % 5, own)
    panel = ddc.simulate(model, len(own), 10, seed).select(units)
    panel = replace(panel, unit_ids=pd.RangeIndex(len(own)))
    kinds = {"clustered": replace(panel, cluster=own // 5), "unclustered": panel}
    return _both(model, kinds)


def weights(seed: int) -> pd.DataFrame:
    """A survey that keeps all owners with high bills, and a quarter of the others."""
    model, rng = machines(1), np.random.default_rng([seed, 1])
    everyone = ddc.simulate(model, 2000, 10, seed)
    bills = everyone.outcomes["bill"].view(2000, 10).mean(1)
    chances = np.where(bills > 2.0, 1.0, 0.25)
    kept = np.flatnonzero(rng.random(2000) < chances)
    panel = everyone.select(kept)
    return _both(model, {"weighted": replace(panel, weight=1 / chances[kept]), "unweighted": panel})


def _both(model: ddc.Model, panels: dict[str, ddc.Panel]) -> pd.DataFrame:
    results = {name: ddc.estimate(model, panel, progress=False) for name, panel in panels.items()}
    return pd.DataFrame({name: covered(result, model) for name, result in results.items()})


DESIGNS: dict[str, Callable[[int], pd.DataFrame]] = {
    f.__name__: f for f in (types, clusters, weights)
}


def run(design: Callable[[int], pd.DataFrame], replications: int) -> None:
    """Print one design's shares, in percent."""
    tables, failures = [], Counter[str]()
    for seed in range(replications):
        try:
            tables.append(design(seed))
        except ddc.DDCError as error:
            failures[str(error)] += 1
    table = 100 * pd.concat(tables).astype(float).groupby(level=0, sort=False).mean()
    print(f"\n{design.__name__}: {len(tables)} replications, failed: {dict(failures) or 0}")
    print(table.round(2).to_string(), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="+", choices=DESIGNS)
    parser.add_argument("--replications", type=int, default=400)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ddc.errors.DDCWarning)
    for name in arguments.designs:
        run(DESIGNS[name], arguments.replications)
