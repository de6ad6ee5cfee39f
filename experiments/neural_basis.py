"""A network against the polynomials as the basis, on twelve variables with a sharp threshold.

The utility reads one index of the variables, so a fine grid in NumPy gives the exact answer. The
estimator is not told of the index.

python experiments/neural_basis.py
"""

import argparse
import math
import time
import warnings

import numpy as np
import pandas as pd
import torch
from scipy.special import expit, softmax
from torch import nn

import ddc_torch as ddc
from ddc_torch.errors import ConvergenceWarning
from ddc_torch.parts.utility.formula_arguments import State

NAMES = [f"x{k}" for k in range(12)]
RHO, BETA, THRESHOLD, WIDTH = 0.9, 0.95, 0.5, 0.1
SIGMA = math.sqrt(1 - RHO**2)
THETA = np.array([-1.2, 0.5, 3.0, 3.0])
N_UNITS, N_PERIODS, BURN_IN, BATCH = 2000, 10, 30, 200
GRID = np.linspace(-7, 7, 467)


def moves(index: np.ndarray) -> np.ndarray:
    """The next index's probabilities on the grid."""
    return softmax(-(((GRID - RHO * index[:, None]) / SIGMA) ** 2) / 2, axis=1)


def profit(theta: np.ndarray, index: np.ndarray, lag: np.ndarray) -> np.ndarray:
    jump = expit((index - THRESHOLD) / WIDTH)
    return theta[0] + theta[1] * index + theta[2] * jump - theta[3] * (1 - lag)


def incumbency(theta: np.ndarray) -> np.ndarray:
    """What having been active is worth, on the grid."""
    worth, ahead = np.zeros(len(GRID)), moves(GRID)
    for _ in range(400):
        odds = profit(theta, GRID, np.array([[0], [1]])) + BETA * ahead @ worth
        worth = np.diff(np.logaddexp(0, odds), axis=0)[0]
    return worth


def simulated(seed: int) -> pd.DataFrame:
    rng, worth, rows = np.random.default_rng(seed), incumbency(THETA), []
    x, lag = rng.standard_normal((N_UNITS, len(NAMES))), np.zeros(N_UNITS, int)
    for period in range(-BURN_IN, N_PERIODS):
        index = x.sum(1) / math.sqrt(len(NAMES))
        odds = profit(THETA, index, lag) + BETA * moves(index) @ worth
        action = 1 * (rng.logistic(size=N_UNITS) < odds)
        columns = {"unit": range(N_UNITS), "time": period, "lag": lag, "action": action}
        rows.append(pd.DataFrame(x, columns=NAMES).assign(**columns, level=index))
        x, lag = RHO * x + SIGMA * rng.standard_normal(x.shape), action
    return pd.concat(rows[BURN_IN:]).sort_values(["unit", "time"], ignore_index=True)


def declared(**options: object) -> ddc.Model:
    def index(x: State) -> torch.Tensor:
        return sum(x[name] for name in NAMES) / math.sqrt(len(NAMES))

    features = {
        "constant": lambda x, a: a["1"],
        "slope": lambda x, a: a["1"] * index(x),
        "jump": lambda x, a: a["1"] * ((index(x) - THRESHOLD) / WIDTH).sigmoid(),
        "entry": lambda x, a: -a["1"] * (1 - x.lag),
    }
    variables = ddc.states.Continuous(NAMES, RHO, SIGMA, **options)
    return ddc.Model([ddc.states.LaggedAction("lag"), variables], 2, features, beta=BETA)


def by_network(panel: ddc.Panel, seed: int, steps: int) -> ddc.Result:
    """Estimate on a random network, train from there for so many steps, and estimate again."""
    torch.manual_seed(seed)
    network = nn.Sequential(nn.Linear(len(NAMES), 32), nn.Tanh(), nn.Linear(32, 24), nn.Tanh())
    result = ddc.estimate(declared(basis=network), panel, progress=False)
    if not steps:
        return result
    optimizer = torch.optim.Adam((model := result.model).parameters(), 0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step in range(steps):
        batch = panel.select((np.arange(BATCH) + BATCH * step) % N_UNITS)
        optimizer.zero_grad()
        (-model(batch, initial_state="conditional", q=2) / BATCH).backward()
        optimizer.step()
        schedule.step()
    return ddc.estimate(model, panel, progress=False)


def compared(seed: int, steps: int) -> list[dict[str, object]]:
    frame = simulated(seed)
    index, lag, action = (frame[name].to_numpy() for name in ("level", "lag", "action"))
    ahead = moves(index)

    def odds(theta: np.ndarray) -> np.ndarray:
        return profit(theta, index, lag) + BETA * ahead @ incumbency(theta)

    def slopes(theta: np.ndarray) -> np.ndarray:
        return np.stack([(odds(theta + h) - odds(theta - h)) / 2e-5 for h in 1e-5 * np.eye(4)])

    exact = THETA
    for _ in range(6):  # The method of scoring.
        chance, derivatives = expit(odds(exact)), slopes(exact)
        covariance = np.linalg.inv(derivatives * chance * (1 - chance) @ derivatives.T)
        exact = exact + covariance @ derivatives @ (action - chance)
    panel = ddc.Panel.from_frame(frame, unit="unit", time="time", action="action", model=declared())
    methods = {
        "Polynomials of degree 3": lambda: ddc.estimate(declared(degree=3), panel, progress=False),
        'Polynomials, "auto"': lambda: ddc.estimate(declared(), panel, progress=False),
        "Network, untrained": lambda: by_network(panel, seed, 0),
        f"Network, {steps // 4} steps": lambda: by_network(panel, seed, steps // 4),
        f"Network, {steps} steps": lambda: by_network(panel, seed, steps),
    }
    rows = []
    for name, estimate in methods.items():
        started = time.process_time()
        result = estimate()
        seconds, theta = time.process_time() - started, result.theta[0].numpy()
        gaps = result.predict().choices["1"].to_numpy() - expit(odds(theta))
        rows.append(
            {
                "basis": name,
                "functions": result.approximation.n_functions,
                "error of theta": (abs(theta - exact) / np.sqrt(covariance.diagonal())).max(),
                "reported": result.approximation.change,
                "warned": not result.approximation.settled,
                "error of P": np.sqrt(np.mean(gaps**2)),
                "CPU seconds": seconds,
            }
        )
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", type=int, default=5)
    parser.add_argument("--steps", type=int, default=200)
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ConvergenceWarning)
    table = pd.DataFrame(
        [r for seed in range(options.panels) for r in compared(seed, options.steps)]
    )
    print(table.to_string(float_format="{:.3g}".format), end="\n\nMeans:\n")
    print(table.groupby("basis", sort=False).mean().to_string(float_format="{:.3g}".format))
