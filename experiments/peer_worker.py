"""Runs one peer on one problem, and prints its best time and its estimate as JSON.

    python peer_worker.py PEER PROBLEM.npz

It does not import ddc_torch, so that a peer can live in an environment of its own.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from scipy.special import log_softmax

TOL = 1e-6


def numpy_npl(problem: Any) -> Callable[[], np.ndarray]:
    """Counts in place of rows, one LU for all columns, and Newton's method for the logit."""
    features, transitions, beta = (
        problem["features"],
        problem["transitions"],
        float(problem["beta"]),
    )
    state, action = problem["state"], problem["action"]
    n_states, n_actions, d = features.shape

    def logit(slope: np.ndarray, offset: np.ndarray, counts: np.ndarray, theta: np.ndarray) -> Any:
        def log_ccp(theta: np.ndarray) -> np.ndarray:
            return log_softmax(slope @ theta + offset, axis=1)

        for _ in range(100):
            current = log_ccp(theta)
            ccp = np.exp(current)
            centred = (slope - np.einsum("xa,xad->xd", ccp, slope)[:, None]).reshape(-1, d)
            information = centred.T @ (
                centred * (counts.sum(1, keepdims=True) * ccp).reshape(-1, 1)
            )
            step = np.linalg.solve(information, counts.ravel() @ centred)
            step /= max(1, np.abs(centred @ step).max() / 10)
            while (counts * (log_ccp(theta + step) - current)).sum() < -1e-8:
                step /= 2
            theta = theta + step
            if np.abs(step).max() < TOL:
                break
        return theta

    def run() -> np.ndarray:
        counts = np.bincount(state * n_actions + action, minlength=n_states * n_actions)
        counts = counts.reshape(n_states, n_actions)
        seen = counts.any(1)
        theta = logit(features[seen], np.zeros(n_actions), counts[seen], np.zeros(d))
        log_ccp = log_softmax(features @ theta, axis=1)
        for _ in range(100):
            ccp = np.exp(log_ccp)
            system = np.einsum("xa,axy->xy", -beta * ccp, transitions)
            system[np.diag_indices(n_states)] += 1
            flows = np.column_stack(
                [np.einsum("xa,xad->xd", ccp, features), -(ccp * log_ccp).sum(1)]
            )
            factors = scipy.linalg.lu_factor(system.T, overwrite_a=True, check_finite=False)
            values = scipy.linalg.lu_solve(factors, flows, trans=1, check_finite=False)
            later = beta * (transitions @ (values - values[0])).transpose(1, 0, 2)
            slope, offset, last = features + later[..., :d], later[..., d], theta
            theta = logit(slope[seen], offset[seen], counts[seen], theta)
            log_ccp = log_softmax(slope @ theta + offset, axis=1)
            if max(np.abs(theta - last).max(), np.abs(np.exp(log_ccp) - ccp).max()) < TOL:
                break
        return theta

    return run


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
    run = numpy_npl(problem) if peer == "numpy" else econirl(problem, peer.split("_")[1])
    times: list[float] = []
    # Later runs are warm, and so leave out compilation. Each is printed, in case of a time-out.
    while len(times) < 2 or (len(times) < 7 and sum(times) < 3):
        started = time.perf_counter()
        theta = run()
        times.append(time.perf_counter() - started)
        print(json.dumps({"seconds": min(times), "theta": theta.tolist()}), flush=True)


if __name__ == "__main__":
    main()
