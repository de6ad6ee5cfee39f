import numpy as np
import pytest
from cases import assert_close
from scipy.special import expit

import ddc_torch as ddc


def test_rates_match_a_long_simulation_of_the_new_equilibrium():
    game = ddc.models.EntryGame(n_firms=3, shifters=[])
    found = ddc.counterfactual(game, theta={"EC": 2.0})
    assert_close(found.after.ccp, ddc.solve(game.with_parameters({"EC": 2.0})).ccp, 1e-8)
    actions = ddc.simulate(found.after, 100_000, 2).action.numpy().astype(bool)
    now, later = actions[::2], actions[1::2]
    simulated = [
        now.mean(0),
        (later & ~now).sum(0) / (~now).sum(0),
        (now & ~later).sum(0) / now.sum(0),
    ]
    assert_close(found.table["after"].to_numpy().copy(), np.transpose(simulated).ravel(), 0.008)


def test_without_competition_or_entry_costs_firms_follow_a_static_logit():
    game = ddc.models.EntryGame(n_firms=2, shifters=[])
    always_large = ddc.states.Markov("size", np.eye(5)[[4] * 5], [1, 2, 3, 4, 5])
    table = ddc.counterfactual(game, theta={"RC": 0, "EC": 0}, states=[always_large]).table
    chance = expit(5 - 1.9)
    assert_close(table["after"].tolist()[:3], [chance, chance, 1 - chance], 1e-9)


def test_a_result_is_weighted_by_its_shares_and_may_free_a_fixed_parameter():
    model = ddc.models.EntryExit(n_grid=3, n_types=2, fixed={"EC1": -1.0})
    result = ddc.estimate(model, ddc.simulate(model, 300, 10))
    found = ddc.counterfactual(result, theta={"EC1": 0.0})
    assert_close(
        found.table["after"]["all", 1, "activity"], result.pi @ found.after.shares[:, 1], 1e-9
    )
    assert not found.after.model.theta[:, -1].any()
    with pytest.raises(ddc.DDCError, match="Nothing is changed"):
        ddc.counterfactual(result)
