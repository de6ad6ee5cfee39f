"""Careful NumPy programs for the peers' problems. They check nothing, and report only θ.

Each takes the arrays that `peers.py` exports.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.special import expit, log_softmax, softmax

TOL = 1e-6

Scored = tuple[float, np.ndarray, np.ndarray]
"""A log-likelihood, its gradient, and Fisher's information."""

_CAREER_ACTIONS = np.array([1, 2, 3, 4, 1, 1, 1, 2, 3, 4, 2, 3, 4])
"""The action whose utility each of a career's regressors enters: 1 is school, and 2 to 4 jobs."""


def npl(problem: Any) -> np.ndarray:
    """Counts in place of rows, one LU for all columns, and Newton's method for the logit."""
    return _from_static(problem, _counts(problem, np.ones(len(problem["state"]))))[0]


def bootstrap(problem: Any) -> np.ndarray:
    """Standard errors from weighted counts, each draw starting at the estimate."""
    unit, draws = problem["unit"], []
    n_units, start = unit.max() + 1, _from_static(problem, _counts(problem, np.ones(len(unit))))
    for rng in np.random.default_rng(0).spawn(int(problem["n_draws"])):
        times = np.bincount(rng.integers(n_units, size=n_units), minlength=n_units)
        draws.append(_iterated(problem, _counts(problem, times[unit]), *start)[0])
    return np.std(draws, axis=0, ddof=1)


def mixture(problem: Any) -> np.ndarray:
    """EM-NPL from given values, with one LU for each type and iteration. Types by falling share."""
    features, theta, pi = problem["features"], problem["theta"].copy(), problem["pi"]
    cells = problem["state"] * features.shape[1] + problem["action"]
    shape = (problem["unit"].max() + 1, features[..., 0].size)
    by_unit = scipy.sparse.csr_array((np.ones(len(cells)), (problem["unit"], cells)), shape)
    log_ccp = log_softmax(theta @ features.mT, axis=2).transpose(1, 0, 2)
    for _ in range(200):
        designs, before = [_design(problem, own) for own in log_ccp], (theta.copy(), log_ccp)
        # EM steps are cheap beside the solves, so they go on until they settle.
        for _ in range(500):
            values = [
                slope @ own + offset for (slope, offset), own in zip(designs, theta, strict=True)
            ]
            log_ccp, last = log_softmax(values, axis=2), theta.copy()
            posterior = softmax(by_unit @ log_ccp.reshape(len(pi), -1).T + np.log(pi), axis=1)
            pi, counts = posterior.mean(0), (by_unit.T @ posterior).T.reshape(log_ccp.shape)
            for kind, design in enumerate(designs):
                theta[kind] = _logit(*design, counts[kind], theta[kind], steps=1)
            if abs(theta - last).max() < max(0.1 * TOL, 0.01 * abs(theta - before[0]).max()):
                break
        values = [slope @ own + offset for (slope, offset), own in zip(designs, theta, strict=True)]
        log_ccp = log_softmax(values, axis=2)
        if max(abs(theta - before[0]).max(), abs(np.exp(log_ccp) - np.exp(before[1])).max()) < TOL:
            break
    return theta[np.argsort(-pi)].ravel()


def bus_routes(problem: Any) -> np.ndarray:
    """Backward induction with slopes, written for this one model, and Fisher scoring."""
    keep, mileage, beta = problem["keep"], problem["mileage"], float(problem["beta"])
    period, route, place, brand, kept = problem["rows"]
    features = np.stack(np.broadcast_arrays(1.0, mileage[:, None], np.arange(2.0)), -1)
    by_period = [np.flatnonzero(period == own) for own in range(period.max() + 1)]
    theta, seen = np.zeros(3), np.empty((len(period), 4))
    for _ in range(100):
        flow = np.concatenate([(features @ theta)[..., None], features], -1)
        values = np.zeros((len(keep), *flow.shape))
        for rows in reversed(by_period):
            later = beta * (keep @ values.reshape(*keep.shape[:2], -1)).reshape(values.shape)
            gain = flow + later - later[:, :1]
            seen[rows] = gain[route[rows], place[rows], brand[rows]]
            values = gain * expit(gain[..., :1])
            values[..., 0] = np.logaddexp(0, gain[..., 0])
            values += later[:, :1]
        chance, slope = expit(seen[:, 0]), seen[:, 1:]
        information = slope.T @ (slope * (chance * (1 - chance))[:, None])
        theta = theta + (step := np.linalg.solve(information, (kept - chance) @ slope))
        if abs(step).max() < TOL:
            break
    return theta


def careers(problem: Any) -> np.ndarray:
    """Backward induction with slopes over the states that can be reached, and Fisher scoring."""
    return _scoring(_career_choices(problem), np.zeros(len(_CAREER_ACTIONS)))


def wages(problem: Any) -> np.ndarray:
    """The same induction, whose coefficients are functions of θ, from the wages' regressions."""
    choices, log_wage, samples = _career_choices(problem), problem["log_wage"], []
    theta, seen = np.zeros(20), _career_regressors(problem["states"][:, problem["state"]])
    for job in range(3):
        paid = (problem["action"] == 2 + job) & ~np.isnan(log_wage)
        x, y = seen[paid][:, [1 + job, 7 + job, 10 + job]], log_wage[paid]
        own, sigma = np.array([7, 10, 13]) + job, 16 + job
        theta[own] = np.linalg.lstsq(x, y)[0]
        theta[sigma] = (y - x @ theta[own]).std()
        samples.append((x, y, own, sigma))

    def scored(theta: np.ndarray) -> Scored:
        # α times the wage's nine coefficients adds to the jobs' constants, and is their returns.
        wage, alpha = theta[7:16] - np.repeat([9, 0, 0], 3), theta[19]
        jacobian, paying = np.zeros((13, 20)), [1, 2, 3, *range(7, 13)]
        jacobian[:7, :7] = np.eye(7)
        jacobian[paying, range(7, 16)], jacobian[paying, 19] = alpha, wage
        loglik, score, information = choices(jacobian[:, :7] @ theta[:7] + alpha * jacobian[:, 19])
        score, information = score @ jacobian, jacobian.T @ information @ jacobian
        for x, y, own, sigma in samples:
            spread = abs(theta[sigma])
            residual = (y - x @ theta[own]) / spread
            loglik -= residual @ residual / 2 + len(y) * np.log(spread)
            score[own] += residual @ x / spread
            score[sigma] += (residual @ residual - len(y)) / theta[sigma]
            information[np.ix_(own, own)] += x.T @ x / spread**2
            information[sigma, sigma] += 2 * len(y) / spread**2
        return loglik, score, information

    return _scoring(scored, theta)


def _career_regressors(states: np.ndarray) -> np.ndarray:
    age, school, *experience = states
    of_school = [school >= 12, school >= 16, (age - 16) / 10]
    of_jobs = [*[(school - 10) / 10] * 3, *np.log1p(experience)]
    return np.column_stack([np.ones((len(age), 4)), *of_school, *of_jobs])


def _career_choices(problem: Any) -> Callable[[np.ndarray], Scored]:
    """The choices' likelihood, as a function of the regressors' coefficients."""
    states, following, beta = problem["states"], problem["following"], float(problem["beta"])
    x, enters = _career_regressors(states), np.arange(5)[:, None] == _CAREER_ACTIONS
    ends = np.flatnonzero(np.diff(states[0], prepend=-1, append=-1))
    barred = np.where(states[1] < 20, 0, -np.inf)
    visited, site = np.unique(problem["state"], return_inverse=True)
    counts = np.bincount(problem["action"] * len(visited) + site, minlength=5 * len(visited))
    counts, direct = counts.reshape(5, -1), enters[:, None] * x[visited]
    # One state more stands for the end of life, whose value is zero.
    values, slopes = np.zeros(len(x) + 1), np.zeros((len(x) + 1, x.shape[1]))
    log_ccp, columns = np.empty((5, len(x))), np.ascontiguousarray(following.T, np.int32)

    def scored(coefficients: np.ndarray) -> Scored:
        for first, end in zip(ends[-2::-1], ends[:0:-1], strict=True):
            now = slice(first, end)
            choice_values = (enters * coefficients) @ x[now].T + beta * values[following[:, now]]
            choice_values[1] += barred[now]
            best = choice_values.max(0)
            ccp = np.exp(choice_values - best)
            ccp /= (total := ccp.sum(0))
            values[now] = best + np.log(total)
            log_ccp[:, now] = choice_values - values[now]
            entries = (beta * ccp.T.ravel(), columns[now].ravel(), np.arange(0, ccp.size + 1, 5))
            moves = scipy.sparse.csr_array(entries, (end - first, len(values)))
            slopes[now] = x[now] * (ccp.T @ enters) + moves @ slopes
        centred = direct + beta * slopes[following[:, visited]] - slopes[visited]
        centred, seen = centred.reshape(-1, x.shape[1]), log_ccp[:, visited]
        information = centred.T @ (centred * (counts.sum(0) * np.exp(seen)).reshape(-1, 1))
        return counts[counts > 0] @ seen[counts > 0], counts.ravel() @ centred, information

    return scored


def _scoring(scored: Callable[[np.ndarray], Scored], theta: np.ndarray) -> np.ndarray:
    """Fisher scoring, whose steps are halved until the likelihood does not fall."""
    loglik, score, information = scored(theta)
    for _ in range(200):
        step = np.linalg.solve(information, score)
        if abs(step).max() < TOL:
            break
        while not (trial := scored(theta + step))[0] >= loglik - 1e-8:
            step /= 2
        theta, (loglik, score, information) = theta + step, trial
    return theta + step


def _counts(problem: Any, weights: np.ndarray) -> np.ndarray:
    n_states, n_actions, _ = problem["features"].shape
    cells = problem["state"] * n_actions + problem["action"]
    return np.bincount(cells, weights, n_states * n_actions).reshape(n_states, n_actions)


def _from_static(problem: Any, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    features, seen = problem["features"], counts.any(1)
    theta = _logit(features[seen], 0.0, counts[seen], np.zeros(features.shape[2]))
    return _iterated(problem, counts, theta, log_softmax(features @ theta, axis=1))


def _iterated(
    problem: Any, counts: np.ndarray, theta: np.ndarray, log_ccp: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    seen = counts.any(1)
    for _ in range(100):
        (slope, offset), last, ccp = _design(problem, log_ccp), theta, np.exp(log_ccp)
        theta = _logit(slope[seen], offset[seen], counts[seen], theta)
        log_ccp = log_softmax(slope @ theta + offset, axis=1)
        if max(abs(theta - last).max(), abs(np.exp(log_ccp) - ccp).max()) < TOL:
            break
    return theta, log_ccp


def _design(problem: Any, log_ccp: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The choice values' slope in θ and their offset, by policy valuation."""
    features, transitions, beta = (problem[name] for name in ("features", "transitions", "beta"))
    ccp = np.exp(log_ccp)
    system = np.einsum("xa,axy->xy", -beta * ccp, transitions)
    system[np.diag_indices(len(system))] += 1
    flows = np.column_stack([np.einsum("xa,xad->xd", ccp, features), -(ccp * log_ccp).sum(1)])
    factors = scipy.linalg.lu_factor(system.T, overwrite_a=True, check_finite=False)
    values = scipy.linalg.lu_solve(factors, flows, trans=1, check_finite=False)
    later = beta * (transitions @ (values - values[0])).transpose(1, 0, 2)
    return features + later[..., :-1], later[..., -1]


def _logit(
    slope: np.ndarray, offset: Any, counts: np.ndarray, theta: np.ndarray, steps: int = 100
) -> np.ndarray:
    def log_ccp(theta: np.ndarray) -> np.ndarray:
        return log_softmax(slope @ theta + offset, axis=1)

    for _ in range(steps):
        current = log_ccp(theta)
        ccp = np.exp(current)
        centred = (slope - np.einsum("xa,xad->xd", ccp, slope)[:, None]).reshape(-1, len(theta))
        information = centred.T @ (centred * (counts.sum(1, keepdims=True) * ccp).reshape(-1, 1))
        step = np.linalg.solve(information, counts.ravel() @ centred)
        step /= max(1, abs(centred @ step).max() / 10)
        while (counts * (log_ccp(theta + step) - current)).sum() < -1e-8:
            step /= 2
        theta = theta + step
        if abs(step).max() < TOL:
            break
    return theta
