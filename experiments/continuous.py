"""How far the default estimate with continuous variables is from the exact one.

python experiments/continuous.py --panels 50

The utility of an entry model reads only an index of independent AR(1) variables. The index is an
AR(1) too, so maximum likelihood on a very fine grid for it is exact.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import ddc_torch as ddc

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from fine_grid import (
    FineGrid,
    distance_to_maximum,
    entry_model,
    entry_utility,
    read,
    with_index_spread,
)

THETAS = {0.6: [-0.3, 1.0, 2.0], 0.9: [-0.5, 2.5, 3.0]}
"""For each persistence: the constant, the slope in the index, and the cost of entry."""


def one_panel(n_variables: int, rho: float, seed: int) -> dict[str, float]:
    """Estimate on 2,000 units over 10 periods, and compare with the exact estimate."""
    sigma, grid = (1 - rho**2) ** 0.5, [np.linspace(-7, 7, 71)]
    twin = FineGrid(grid, lambda x, a: rho * x, sigma, entry_utility, 0.95)
    frame = twin.simulate(np.array([THETAS[rho]]), [1.0], 2000, 10, seed)
    spread, names = with_index_spread(frame, n_variables, rho, seed)
    model = entry_model(ddc.states.Continuous(names, rho, sigma), names=names)
    panel, started = read(spread, model), time.process_time()
    result = ddc.estimate(model, panel, progress=False)
    seconds, logliks = time.process_time() - started, twin.unit_logliks(frame)
    distance = distance_to_maximum(lambda row: logliks([row], [1.0]), result.theta[0].numpy())[0]
    exact = twin.unit_logliks(frame, "given")(result.theta.numpy(), [1.0]).sum()
    assert result.approximation is not None
    return {
        "distance": distance,
        "reported": result.approximation.change,
        "loglik error": abs(result.loglik - exact),
        "warned": any(finding.code.startswith("unsettled") for finding in result.findings),
        "polynomials": result.approximation.n_functions,
        "seconds": seconds,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", type=int, default=50)
    parser.add_argument("--variables", type=int, nargs="+", default=[1, 2, 12])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ddc.errors.DDCWarning)
    for count in arguments.variables:
        for persistence in THETAS:
            panels = pd.DataFrame(one_panel(count, persistence, s) for s in range(arguments.panels))
            medians = ", ".join(
                f"{k} {v:.3g}" for k, v in panels.drop(columns="warned").median().items()
            )
            print(
                f"{count} variable(s), rho {persistence}: largest distance "
                f"{panels.distance.max():.3f} and loglik error {panels['loglik error'].max():.1f}, "
                f"warned {panels.warned.sum()}; medians: {medians}",
                flush=True,
            )
