"""Recovery and coverage with a hidden state, from choices alone.

python experiments/hidden_states.py --replications 400
"""

import argparse
import warnings

import pandas as pd
from whole_likelihood import recovered, run

import ddc_torch as ddc

S = ddc.states


def firms() -> ddc.Model:
    """Entry and exit, where only the firm sees whether its demand is high."""
    features = {
        "profit": lambda x, a: a["active"] * x.z,
        "fixed": lambda x, a: -a["active"],
        "entry": lambda x, a: -a["active"] * (1 - x.lag),
        "high": lambda x, a: a["active"] * x.demand,
    }
    demand = S.Markov("demand", ddc.Free([[0.7, 0.3], [0.3, 0.7]]), hidden=True)
    states = [S.LaggedAction("lag"), S.AR1("z", rho=0.6, n=7), demand]
    theta = [1.0, 1.0, 1.5, 2.5, 0.93, 0.07, 0.14, 0.86]
    return ddc.Model(states, ["out", "active"], features, beta=0.95, theta=theta)


def hidden(seed: int) -> pd.DataFrame:
    """With every default. The commoner value is the first, in the truth as in an estimate."""
    return recovered(firms(), seed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=400)
    warnings.simplefilter("ignore", ddc.errors.DDCWarning)
    run(hidden, parser.parse_args().replications)
