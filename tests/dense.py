"""Dense NumPy twins, written from the equations and sharing no code with the package."""

import itertools

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax


def solve(utility, transitions, beta):
    """Policy iteration. Utility (X, A) may hold -inf. Returns V (X,) and the CCPs (X, A)."""
    finite = np.where(np.isfinite(utility), utility, 0.0)
    values = np.zeros(len(utility))
    for _ in range(60):
        ccp = softmax(utility + beta * (transitions @ values).T, axis=1)
        flow = (ccp * (finite + np.euler_gamma - np.log(np.maximum(ccp, 1e-300)))).sum(1)
        previous = values
        values = np.linalg.solve(np.eye(len(flow)) - beta * chain(ccp, transitions), flow)
        if np.ptp(values - previous) < 1e-12:
            break
    return values, softmax(utility + beta * (transitions @ (values - values[0])).T, axis=1)


def chain(ccp, transitions):
    return np.einsum("xa,axy->xy", ccp, transitions)


def ergodic(matrix):
    n = len(matrix)
    return np.linalg.solve(np.eye(n) - matrix.T + 1, np.ones(n))


def loglik(utilities, pi, transitions, beta, panel, stationary=False):
    """The mixture log-likelihood, from one utility (X, A) for each type."""
    unit, state, action = panel.unit.numpy(), panel.state.numpy(), panel.action[:, 0].numpy()
    first = state[np.unique(unit, return_index=True)[1]]
    by_type = []
    for utility, share in zip(utilities, pi, strict=True):
        ccp = solve(utility, transitions, beta)[1]
        total = np.log(share) + np.bincount(unit, np.log(ccp[state, action]))
        by_type.append(total + stationary * np.log(ergodic(chain(ccp, transitions))[first]))
    return logsumexp(by_type, axis=0).sum()


def maximum(function, start):
    """The maximiser of a smooth function, polished by Newton steps on finite differences."""
    point = minimize(lambda x: -function(x), start, method="BFGS", jac="3-point").x
    steps = 1e-4 * np.eye(len(point))

    def gradient(x):
        return np.array([function(x + h) - function(x - h) for h in steps]) / 2e-4

    hessian = np.array([gradient(point + h) - gradient(point - h) for h in steps]) / 2e-4
    return point - np.linalg.solve(hessian, gradient(point))


def hessian_errors(function, point):
    """The standard errors of a log-likelihood's maximiser, by finite differences."""
    steps = 1e-3 * np.eye(len(point))
    corners = [(a, b) for a in (1, -1) for b in (1, -1)]
    hessian = [
        [sum(a * b * function(point + a * g + b * h) for a, b in corners) / 4e-6 for g in steps]
        for h in steps
    ]
    return np.sqrt(np.diag(np.linalg.inv(-np.array(hessian))))


def best_response(ccp, payoff, transitions, beta):
    """Each player's optimal CCPs against the others' `ccp` (J, X, A).

    payoff is (J, X, profiles) and transitions (profiles, X, X), with player 1 varying slowest.
    """
    n_players, n_states, n_actions = ccp.shape
    responses = []
    for player in range(n_players):
        utility = np.zeros((n_states, n_actions))
        moves = np.zeros((n_actions, n_states, n_states))
        for number, profile in enumerate(itertools.product(range(n_actions), repeat=n_players)):
            rivals = [ccp[k, :, a] for k, a in enumerate(profile) if k != player]
            chance = np.prod(rivals, axis=0)
            utility[:, profile[player]] += chance * payoff[player, :, number]
            moves[profile[player]] += chance[:, None] * transitions[number]
        responses.append(solve(utility, moves, beta)[1])
    return np.array(responses)


def gth(matrix):
    """The stationary distribution by Grassmann, Taksar and Heyman. State 0 must be recurrent."""
    a = np.array(matrix)
    for k in range(len(a) - 1, 0, -1):
        a[:k, k] /= a[k, :k].sum()
        a[:k, :k] += np.outer(a[:k, k], a[k, :k])
    p = np.ones(len(a), a.dtype)
    for k in range(1, len(a)):
        p[k] = p[:k] @ a[:k, k]
    return p / p.sum()
