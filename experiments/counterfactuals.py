"""Coverage of the intervals of a counterfactual's path and welfare.

python experiments/counterfactuals.py mixture life_cycle game --replications 400
"""

import argparse
import warnings
from functools import cache
from typing import Any

import pandas as pd
from whole_likelihood import run

import ddc_torch as ddc

S = ddc.states
FEATURES = {
    "profit": lambda x, a: a["active"] * x.z,
    "fixed": lambda x, a: -a["active"],
    "entry": lambda x, a: -a["active"] * (1 - x.lag),
}
POLICY = {"during": range(2, 6), "n_periods": 8, "money": "profit"}


def subsidy(theta: Any, x: Any, a: Any) -> Any:
    """Half of the entry cost, whatever that is."""
    return 0.5 * theta.entry * a["active"] * (1 - x.lag)


@cache
def design(name: str) -> tuple[ddc.Model, dict[str, Any], dict[str, Any]]:
    """The truth, how it is simulated, and the question."""
    z = S.Markov("z", ddc.Free([[0.7, 0.3, 0], [0.2, 0.6, 0.2], [0, 0.3, 0.7]]), [0, 1, 2])
    states, features = [S.LaggedAction("lag"), z], dict(FEATURES)
    options: dict[str, Any] = {"theta": [1.0, 1.2, 1.5]}
    size, question = {"n_units": 1000, "n_periods": 15}, POLICY | {"utility": subsidy}
    if name == "mixture":
        options = {"theta": [[1.5, 0.5, 1.5], [0.8, 2.0, 2.5]], "pi": [0.6, 0.4], "shared": ["z"]}
    elif name == "life_cycle":
        states, first = [S.Period("age", 0, 9), *states], {"age": 0, "lag": 0, "z": 1}
        size, question = size | {"first_states": first}, question | {"start": first}
    else:
        features["rivals"] = lambda x, a: -a["active"] * a.rivals("active")
        options = {"theta": [1.0, 0.2, 1.5, 0.8], "n_players": 3}
    return ddc.Model(states, ["out", "active"], features, beta=0.9, **options), size, question


def covered(name: str, seed: int) -> pd.DataFrame:
    """With every default."""
    model, size, question = design(name)
    result = ddc.estimate(model, ddc.simulate(model, seed=seed, **size), progress=False)
    truth, found = _truth(name), _figures(ddc.counterfactual(result, **question))
    return ((found["change"] - truth["change"]).abs() <= 1.959964 * found["se"]).to_frame("covered")


@cache
def _truth(name: str) -> pd.DataFrame:
    model, _, question = design(name)
    return _figures(ddc.counterfactual(model, **question))


def _figures(outcome: Any) -> pd.DataFrame:
    path = outcome.path.loc["active"].loc[[1, 3, 6]].rename("active in period {}".format)
    return pd.concat([path, outcome.welfare.rename("welfare {}".format)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="+", choices=["mixture", "life_cycle", "game"])
    parser.add_argument("--replications", type=int, default=400)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ddc.errors.DDCWarning)
    for chosen in arguments.designs:

        def replication(seed: int, name: str = chosen) -> pd.DataFrame:
            return covered(name, seed)

        replication.__name__ = chosen
        run(replication, arguments.replications)
