import math

import pytest
import torch
from cases import assert_close, five_firm_game

import ddc_torch as ddc
from ddc_torch import states


@pytest.fixture(scope="module")
def unstable():
    game = five_firm_game(4.0)
    return game, ddc.simulate(game, 20_000, 1)


def test_plain_npl_reports_that_it_fails_on_the_unstable_game(unstable):
    with pytest.warns(ddc.ConvergenceWarning):
        assert not ddc.estimate(*unstable, update="plain", max_iter=60).converged


@pytest.mark.parametrize("options", [{"equation": "epl"}, {}, {"equation": "bellman"}], ids=str)
def test_the_unstable_game_is_recovered(unstable, options):
    result = ddc.estimate(*unstable, tol=1e-4, **options)
    assert result.converged
    assert_close(result.theta, unstable[0].theta, 0.3)


@pytest.mark.parametrize("equation", ["policy_valuation", "epl"])
def test_q_changes_only_the_time(equation):
    game = five_firm_game(2.4)
    panel = ddc.simulate(game, 1600, 1)
    full, *cut = (
        ddc.estimate(game, panel, equation=equation, q=q, tol=1e-8) for q in (math.inf, 4, 8)
    )
    for result in cut:
        assert result.converged
        assert_close(result.theta, full.theta, 1e-6)


def test_epl_is_maximum_likelihood():
    game = ddc.models.EntryGame(n_firms=2, shifters=[])
    panel = ddc.simulate(game, 500, 3)
    result = ddc.estimate(game, panel, equation="epl", initial_state="conditional", tol=1e-9)

    def loglik(theta):
        ccp = ddc.solve(game.with_parameters(theta)).ccp[0]
        return sum(ccp[j, panel.state, panel.action[:, j]].log().sum() for j in range(2))

    assert_close(loglik(result.theta), result.loglik, 1e-6)
    for step in 1e-4 * torch.eye(5, dtype=torch.float64):
        assert abs(loglik(result.theta + step) - loglik(result.theta - step)) / 2e-4 < 1e-3


@pytest.mark.parametrize("equation", ["policy_valuation", "epl"])
def test_two_market_types_are_recovered(equation):
    theta = [[1.0, 1.5, 1.0, 1.9, 1.8, 1.7], [0.5, 1.0, 2.0, 2.2, 1.5, 1.0]]
    game = ddc.models.EntryGame(n_firms=3, shifters=[], theta=theta, pi=[0.6, 0.4])
    panel = ddc.simulate(game, 4000, 15)
    result = ddc.estimate(game, panel, equation=equation, q=8)
    assert result.converged
    assert_close(result.theta, theta, 0.25)
    assert_close(result.pi, [0.6, 0.4], 0.03)


def three_action_game(**options):
    return ddc.Model(
        [states.LaggedAction(), states.AR1("demand", 0.7, n=4)],
        ["out", "small", "large"],
        beta=0.9,
        n_players=3,
        theta=[0.5, 0.8, 0.6, 1.0, 1.2],
        **options,
    )


FEATURES = {
    "demand": lambda x, a: a.index * x.demand,
    "small": lambda x, a: a["small"],
    "large": lambda x, a: a["large"],
    "rivalry": lambda x, a: -a.index * (a.rivals("small") + 2 * a.rivals("large")).log1p(),
    "switch": lambda x, a: -1.0 * (x.lag != a.index),
}


@pytest.mark.parametrize("equation", ["policy_valuation", "epl"])
@pytest.mark.thorough
def test_three_actions_are_recovered_with_the_utility_in_either_form(equation):
    game = three_action_game(features=FEATURES)
    panel = ddc.simulate(game, 3000, 10)
    result = ddc.estimate(game, panel, equation=equation, tol=1e-7)
    assert result.converged
    assert_close(result.theta, game.theta, 0.15)

    def utility(theta, x, a):
        return sum(theta[name] * feature(x, a) for name, feature in FEATURES.items())

    twin = three_action_game(utility=utility, parameters=list(FEATURES))
    assert_close(ddc.estimate(twin, panel, equation=equation, tol=1e-7).theta, result.theta, 1e-5)


def test_unsound_pairs_in_a_game(unstable):
    with pytest.raises(ddc.DDCError, match=r"contraction.*epl \+ gmres"):
        ddc.estimate(*unstable, equation="epl", solver="sa")
    with pytest.raises(ddc.DDCError, match="single agents"):
        ddc.estimate(*unstable, equation="euler")
