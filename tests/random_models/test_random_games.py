"""Random games with several equilibria: each is found, kept and estimated, or a message says not.

To see what a range of seeds meets: python tests/random_models/test_random_games.py FIRST LAST
"""

import itertools
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

sys.path.append(str(Path(__file__).parents[1]))

import dense

import ddc_torch as ddc

S = ddc.states
SLACK = 10.0
"""The log-likelihood by which NPL may lie below the maximum of its own equilibrium."""


@dataclass
class Game:
    model: ddc.Model
    features: np.ndarray
    """(parameters, players, states, profiles)"""
    transitions: np.ndarray
    symmetric: bool

    def response(self, theta, ccp):
        payoff = np.tensordot(theta, self.features, 1)
        return dense.best_response(ccp, payoff, self.transitions, self.model.beta)

    def loglik(self, ccps, pi, panel, stationary):
        unit, state, action = panel.unit.numpy(), panel.state.numpy(), panel.action.numpy()
        first, by_type = state[np.unique(unit, return_index=True)[1]], []
        players = range(self.model.n_players)
        for ccp, share in zip(ccps, pi, strict=True):
            rows = sum(np.log(ccp[j, state, action[:, j]]) for j in players)
            by_type.append(np.log(share) + np.bincount(unit, rows))
            if stationary:
                profiles = itertools.product(range(ccp.shape[2]), repeat=len(players))
                joint = np.array([ccp[players, :, each].prod(0) for each in profiles]).T
                by_type[-1] += np.log(dense.gth(dense.chain(joint, self.transitions))[first])
        return logsumexp(by_type, 0).sum()

    def exchanged(self, ccp):
        """With the first two players in each other's place."""
        players, actions = self.model.n_players, self.model.n_actions
        table = ccp.reshape(players, *[actions] * players, -1, actions).swapaxes(1, 2)
        return table[[1, 0, *range(2, players)]].reshape(ccp.shape)


def random_game(rng):
    """Entry, where rivals deter, or adoption, where they attract; strongly enough for either."""
    players = int(rng.choice([2, 2, 3]))
    actions = ["out", "in", "large"][: 3 if players == 2 and rng.random() < 0.2 else 2]
    sizes = np.linspace(-1, 1, n) if (n := int(rng.choice([1, 1, 3, 5]))) > 1 else np.zeros(1)
    chain = 0.7 * np.eye(n) + 0.3 * rng.dirichlet(np.ones(n), n)
    symmetric, interaction = rng.random() < 0.7, rng.uniform(2.5, 6) * rng.choice([-1, -1, 1])
    entry = rng.uniform(0, 1.5)
    # Each feature is a function of the own action, the share of active rivals, the lag and z.
    terms = {
        "profit": (lambda j, a, r, lag, z: (a > 0) * 1.0, -interaction / 2 + rng.normal(0, 0.25)),
        "rivals": (lambda j, a, r, lag, z: (a > 0) * r, interaction),
        "entry": (lambda j, a, r, lag, z: (a > 0) * (lag == 0) * -1.0, entry),
    }
    if n > 1:
        terms["size"] = (lambda j, a, r, lag, z: (a > 0) * z, rng.uniform(0, 0.6))
    if len(actions) > 2:
        terms["large"] = (lambda j, a, r, lag, z: (a == 2) * 1.0, rng.normal(-1, 0.5))
    if not symmetric:
        terms["first"] = (lambda j, a, r, lag, z: (a > 0) * float(j == 0), rng.normal(0, 0.15))

    def declared(feature):
        def formula(x, a):
            rivals = 1 - a.rivals("out") / (players - 1)
            lag = x.position_of("lag")
            return feature(a.player, a.index, rivals, lag, x.z if n > 1 else 0.0)

        return formula

    model = ddc.Model(
        [S.LaggedAction("lag"), *[S.Markov("z", chain, sizes)] * (n > 1)],
        actions,
        {name: declared(feature) for name, (feature, _) in terms.items()},
        n_players=players,
        beta=float(rng.choice([0, 0.5, 0.9, 0.97])),
        theta=[value for _, value in terms.values()],
    )
    profiles = np.array(list(itertools.product(range(len(actions)), repeat=players)))
    lags, z = profiles.repeat(n, 0), np.tile(sizes, len(profiles))[:, None]
    rivals = ((profiles > 0).sum(1, keepdims=True) - (profiles > 0)) / (players - 1)
    features = [
        [
            feature(j, profiles[:, j], rivals[:, j], lags[:, j, None], z) + 0 * z
            for j in range(players)
        ]
        for feature, _ in terms.values()
    ]
    moves = np.eye(len(profiles))[:, None].repeat(len(profiles), 1)
    transitions = np.array([np.kron(matrix, chain) for matrix in moves])
    return Game(model, np.array(features), transitions, symmetric)


def checked_equilibria(game):
    listed, theta = ddc.equilibria(game.model, n_starts=12), game.model.theta.detach().numpy()[0]
    ccps = [solution.ccp[0].numpy() for solution in listed]
    assert 0 < sum(solution.hits for solution in listed) <= 12
    for solution, ccp in zip(listed, ccps, strict=True):
        np.testing.assert_allclose(game.response(theta, ccp), ccp, atol=1e-7)
        np.testing.assert_allclose(ddc.solve(solution.model).ccp[0], ccp, atol=1e-7)
        if game.symmetric:
            assert min(abs(game.exchanged(ccp) - other).max() for other in ccps) < 1e-5
    return listed


def checked_estimate(game, model, panel, **options):
    """Its probabilities are an equilibrium with its likelihood, and its model keeps them."""
    result = ddc.estimate(model, panel, progress=False, **options)
    if result.converged and not result.warnings:
        ccps = result.equilibrium.numpy()
        for theta, ccp in zip(result.theta.numpy(), ccps, strict=True):
            np.testing.assert_allclose(game.response(theta, ccp), ccp, atol=1e-4)
        stationary = options["initial_state"] != "conditional"
        loglik = game.loglik(ccps, result.pi.numpy(), panel, stationary)
        np.testing.assert_allclose(result.loglik, loglik, atol=0.01)
        np.testing.assert_allclose(ddc.solve(result.model).ccp, ccps, atol=1e-3)
    return result


def outcome(seed):
    """What the case came to, in a word. A wrong number without a warning fails an assertion."""
    rng = np.random.default_rng([seed, 7])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ddc.errors.DDCWarning)
        while len(listed := checked_equilibria(game := random_game(rng))) < 2:
            pass
        n_types = 1 + (rng.random() < 0.3)
        played = torch.cat([listed[k].ccp for k in rng.permutation(len(listed))[:n_types]])
        model = game.model.with_parameters(n_types=n_types, pi=[[1.0], [0.6, 0.4]][n_types - 1])
        if n_types > 1:
            model = model.constrain(shared=model.names[int(rng.random() < 0.3) :])
        truth = ddc.solve(model, start=played)
        first = str(rng.choice(["stationary", "conditional"]))
        periods = int(rng.choice([1, 5, 20] if n_types == 1 else [10, 20]))
        n_units = int(rng.choice([2000, 8000])) // periods
        states = None if first == "stationary" else rng.integers(model.n_states, size=n_units)
        try:
            panel = ddc.simulate(truth, n_units, periods, seed, first_states=states)
            options = {"initial_state": first, "equation": str(rng.choice(["auto", "auto", "epl"]))}
            default = checked_estimate(game, model, panel, **options)
            unsearched = checked_estimate(game, model, panel, n_starts=1, **options)
        except ddc.DDCError as error:
            return f"refused: {type(error).__name__}: {str(error)[:70]}"
    floor = game.loglik(truth.ccp.numpy(), model.pi.detach().numpy(), panel, first != "conditional")
    if default.warnings:
        return f"warned, {default.loglik - floor:+.1f}: {default.warnings[0][:90]}"
    assert default.loglik > floor - SLACK, f"default {default.loglik - floor:.1f} below the truth"
    behind = default.loglik - unsearched.loglik
    assert unsearched.warnings or behind < 2 * SLACK, f"one start {behind:.1f} below, in silence"
    return "right, by the search" if behind > SLACK else "right"


@pytest.mark.thorough
@pytest.mark.parametrize("seed", [2, 3, 46])
def test_a_quick_slice(seed):
    """None of these has an excuse."""
    assert outcome(seed).startswith("right")


@pytest.mark.slow
@pytest.mark.parametrize("first", [0, 43])
def test_the_long_slice(first):
    """Most must be checked to the end, or messages would hide everything."""
    assert sum(outcome(seed).startswith("right") for seed in range(first, first + 43)) >= 35


@pytest.mark.slow
@pytest.mark.xfail(strict=True, reason="θ is right, but the likelihood is 19 below the best")
def test_a_neighbouring_equilibrium_that_the_check_cannot_see():
    assert outcome(86).startswith("right")


if __name__ == "__main__":
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            print(seed, outcome(seed), flush=True)
        except Exception as error:
            print(
                seed, "WRONG", type(error).__name__, " ".join(str(error).split())[:260], flush=True
            )
