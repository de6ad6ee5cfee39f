"""How often the default search finds the best optimum when one type alone is restricted.

The best is the higher of the default fit and a fit that begins at the true values.

    python experiments/restricted_types.py [--panels 20] [--designs myopic stayers]
"""

import argparse
import time
import warnings

import ddc_torch as ddc

FEATURES = {
    "profit": lambda x, a: a["active"] * x.z,
    "fixed": lambda x, a: -a["active"],
    "switch": lambda x, a: -a["active"] * (1 - x.lag) - a["out"] * x.lag,
}
DESIGNS = {
    "myopic": {
        "theta": [[1.0, 0.5, 1.5, 0.9], [1.0, 0.5, 1.5, 0.0]],
        "pi": [0.4, 0.6],
        "fixed": {"beta[2]": 0},
        "shared": ["profit", "fixed", "switch"],
    },
    "two discount factors": {
        "theta": [[1.0, 0.5, 2.0, 0.0], [0.5, -0.5, 1.5, 0.95]],
        "pi": [0.3, 0.7],
        "fixed": {"beta[1]": 0, "beta[2]": 0.95},
    },
    "stayers": {
        "theta": [[1.0, 0.5, 30.0, 0.9], [1.0, 0.5, 1.5, 0.9]],
        "pi": [0.3, 0.7],
        "fixed": {"switch[1]": 30, "beta": 0.9},
        "shared": ["profit", "fixed"],
    },
    "three types": {
        "theta": [[0.0, 0.5, 1.0, 0.9], [1.5, -0.5, 0.0, 0.9], [1.0, 1.0, 2.0, 0.9]],
        "pi": [0.2, 0.5, 0.3],
        "fixed": {"profit[1]": 0, "beta": 0.9},
        "bounds": {"switch[2]": (None, 0.5)},
    },
}


def search(design: str, n_panels: int) -> None:
    """Print on how many panels the search reaches the best optimum, and its time."""
    states = [ddc.states.LaggedAction("lag"), ddc.states.AR1("z", rho=0.8, sigma=0.6, n=7)]
    model = ddc.Model(states, ["out", "active"], FEATURES, beta=ddc.Free(0.8), **DESIGNS[design])
    reached, seconds = 0, 0.0
    for seed in range(n_panels):
        start = [unit % model.n_states for unit in range(1000)]
        panel = ddc.simulate(model, n_units=1000, n_periods=15, start=start, seed=seed)
        began = time.process_time()
        found = ddc.estimate(model, panel, initial_state="conditional")
        seconds += time.process_time() - began
        from_truth = ddc.estimate(model, panel, init=model, initial_state="conditional")
        reached += found.converged and found.loglik > from_truth.loglik - 1e-3
    print(f"{design}: {reached} of {n_panels}, {seconds / n_panels:.2f} s each", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", type=int, default=20)
    parser.add_argument("--designs", nargs="+", default=list(DESIGNS), choices=list(DESIGNS))
    options = parser.parse_args()
    warnings.simplefilter("ignore", ddc.errors.DDCWarning)
    for name in options.designs:
        search(name, options.panels)
