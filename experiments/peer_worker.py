"""Runs one peer on one problem, and prints its best time and its estimate as JSON.

    python peer_worker.py PEER PROBLEM.npz

It does not import ddc_torch, so that a peer can live in an environment of its own.
"""

import json
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import baselines
import numpy as np
from baselines import TOL


def econirl(problem: Any, kind: str) -> Callable[[], np.ndarray]:
    """In float64, without standard errors. Building its inputs is not timed."""
    import jax

    jax.config.update("jax_enable_x64", True)
    import jax.numpy as jnp
    from econirl.core.types import DDCProblem, Panel, Trajectory
    from econirl.estimation.ccp import CCPEstimator
    from econirl.estimation.nfxp import NFXPEstimator
    from econirl.preferences.linear import LinearUtility

    features, transitions = jnp.asarray(problem["features"]), jnp.asarray(problem["transitions"])
    # These estimators read the pooled (state, action) pairs, and one long trajectory is fastest.
    state, action = jnp.asarray(problem["state"]), jnp.asarray(problem["action"])
    panel = Panel([Trajectory(state, action, jnp.roll(state, -1))])
    setting = DDCProblem(*features.shape[:2], discount_factor=float(problem["beta"]))
    options = {"outer_tol": TOL, "compute_hessian": False}
    if kind == "npl":
        estimator = CCPEstimator(mode="npl", convergence_tol=TOL, **options)
    else:
        estimator = NFXPEstimator(optimizer="BHHH", inner_solver="nk", inner_tol=1e-8, **options)
    utility = LinearUtility(features)
    return lambda: np.asarray(estimator.estimate(panel, utility, setting, transitions).parameters)


def main() -> None:
    peer, problem = sys.argv[1], dict(np.load(sys.argv[2]))
    run = (
        econirl(problem, peer.split("_")[1])
        if peer.startswith("econirl")
        else partial(getattr(baselines, peer), problem)
    )
    times: list[float] = []
    # Later runs are warm, and so leave out compilation. Each is printed, in case of a time-out.
    while len(times) < 2 or (len(times) < 7 and sum(times) < 3):
        started = time.perf_counter()
        theta = run()
        times.append(time.perf_counter() - started)
        print(json.dumps({"seconds": min(times), "theta": theta.tolist()}), flush=True)


if __name__ == "__main__":
    main()
