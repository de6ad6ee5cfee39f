"""Solutions and predictions at values of the user's own, against the fine grid."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from fine_grid import FineGrid, entry_model, entry_utility, read
from scipy.special import logsumexp

import ddc_torch as ddc
from ddc_torch.errors import DDCWarning, ModelError, OptionError
from ddc_torch.models.resolution import covering

S = ddc.states
THETA = np.array([-0.3, 1.0, 2.0])
MODEL = entry_model(S.Continuous("x0", 0.6, 0.8), theta=[THETA])
TWIN = FineGrid([np.linspace(-14, 14, 201)], lambda x, a: 0.6 * x, 0.8, entry_utility, 0.95)


@pytest.mark.parametrize("values", [[1.5, -2.0, 0.1], [-9.0, 0.0, 12.0]])
def test_probabilities_and_values_at_any_point(values):
    x, lag = np.array(values)[:, None], [1, 0, 0]
    table = ddc.solve(MODEL).at({"x0": values, "lag": lag})
    assert [*table.index] == [(str(k), value) for k, value in zip(lag, values, strict=True)]
    assert table[["0", "1"]].to_numpy() == pytest.approx(
        TWIN.ccp(THETA, x)[lag, [0, 1, 2]], abs=1e-3
    )
    later = TWIN.values(THETA)

    def surplus(x):
        return logsumexp(TWIN.choice_values(THETA, x, TWIN.weights(x), later), 2)

    # The twin's values are 0 at the centre, so its Bellman equation gives their level there.
    gain = surplus(np.zeros((1, 1)))[0, 0] + np.euler_gamma
    exact = surplus(x)[lag, [0, 1, 2]] + np.euler_gamma + 0.95 * gain / 0.05
    assert table.value.to_numpy() == pytest.approx(exact, abs=5e-3)


def test_the_table_of_the_points_has_their_values():
    solution = ddc.solve(MODEL)
    table = solution.to_frame().query("abs(x0) < 3")
    x, lag = (table.index.get_level_values(name).to_numpy() for name in ("x0", "lag"))
    exact = TWIN.ccp(THETA, x[:, None])[lag.astype(int), np.arange(len(x)), 1]
    assert table["1"].to_numpy() == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize("model", [ddc.models.EntryGame(n_firms=2), ddc.models.BusEngine()])
def test_on_a_grid_it_is_the_table_s_own_rows(model):
    table = (solution := ddc.solve(model)).to_frame()
    asked = table.reset_index().iloc[[7, 2, 3]]
    found = solution.at(asked)
    pd.testing.assert_frame_equal(found, table.loc[found.index])
    assert len(found) == 3 * model.n_players


def test_between_the_points_of_a_grid_it_is_what_the_likelihood_reads():
    model = entry_model(S.AR1("x0", 0.6, 0.8, n=7, interpolate=True), theta=[THETA])
    frame = pd.DataFrame({"unit": [0, 1], "time": 0, "lag": 1, "action": [0, 1], "x0": [0.3, -1.2]})
    logliks = model(read(frame, model), initial_state="conditional", by_unit=True).detach()
    table = ddc.solve(model).at(frame)
    assert np.log(table.to_numpy().diagonal()) == pytest.approx(logliks.numpy())


@pytest.mark.parametrize(
    "values, message",
    [
        ({"x0": 1.0}, r"lacks \['lag'\]"),
        ({"x": 1.0, "lag": 0}, "x0"),
        ({"x0": [1, 2], "lag": [0, 1, 0]}, "same length"),
        ({"x0": [], "lag": 0}, "same length"),
        ({"x0": np.inf, "lag": 0}, "must be finite"),
        ({"x0": 0, "lag": "in"}, "Choose from 0, 1"),
        ([0, 1], "a value or a list"),
    ],
)
def test_bad_values_are_refused(values, message):
    with pytest.raises(OptionError, match=message):
        ddc.solve(MODEL).at(values)


def test_the_long_run_shares_also_where_the_points_were_laid_elsewhere():
    exact = np.einsum("lp,lpa->a", TWIN.ergodic(THETA), TWIN.ccp(THETA))
    assert ddc.solve(MODEL).shares[0].numpy() == pytest.approx(exact, abs=1e-4)
    free = entry_model(S.Continuous("x0", 0.6, 0.8, ddc.Free(3.0)), theta=[[*THETA, 0.0]])
    assert ddc.solve(free).shares[0].numpy() == pytest.approx(exact, abs=1e-3)
    declared = entry_model(S.Continuous("x0", 0.6, 0.8, degree=8), theta=[THETA])
    far = ddc.solve(covering(declared, {"x0": torch.tensor([60.0, 61.0]).double()}))
    assert far.shares[0].numpy() == pytest.approx(exact, abs=1e-3)
    with pytest.raises(ModelError, match="Each value of the trait 'x0' has a long run of its own"):
        _ = ddc.solve(entry_model(S.Trait("x0", continuous=True))).shares


def test_a_counterfactual_s_solution_is_read_with_its_added_payoff():
    after = ddc.counterfactual(MODEL, utility=lambda theta, x, a: a["1"] * (0.5 + 0.2 * x.x0)).after
    frame = ddc.simulate(after, 3000, 2).to_frame(MODEL)
    exact = TWIN.ccp(np.add(THETA, [0.5, 0.2, 0]), frame[["x0"]].to_numpy())
    exact = exact[frame.lag.astype(int), np.arange(len(frame)), 1]
    assert after.at(frame)["1"].to_numpy() == pytest.approx(exact, abs=2e-3)
    assert frame.action.astype(int).mean() == pytest.approx(exact.mean(), abs=0.02)


@pytest.mark.filterwarnings("ignore::ddc_torch.errors.ConvergenceWarning")
def test_an_added_payoff_that_jumps_is_taken_at_the_values_themselves():
    def utility(theta, x):
        return entry_utility(theta, x) + (x > 0) * [0, 1]

    twin = FineGrid([np.linspace(-7, 7, 280)], lambda x, a: 0.6 * x, 0.8, utility, 0.95)
    x, subsidy = np.array([-1, -0.05, 0.05, 1]), [1.0]
    after = ddc.counterfactual(MODEL, utility=lambda x, a: subsidy[0] * a["1"] * (x.x0 > 0)).after
    sent = pickle.loads(pickle.dumps(after))
    found = sent.at({"x0": x, "lag": 0})["1"].to_numpy()
    assert found == pytest.approx(twin.ccp(THETA, x[:, None])[0, :, 1], abs=3e-3)
    subsidy[0] = 2.0
    with pytest.warns(DDCWarning, match="choices near a jump in it are wrong"):
        after.at({"x0": x, "lag": 0})


def test_a_new_panel_beyond_the_points_is_predicted_on_others():
    result = ddc.estimate(MODEL, ddc.simulate(MODEL, 300, 6), initial_state="conditional")
    new = ddc.simulate(MODEL, 50, 4, start={"x0": np.linspace(-12, 12, 50), "lag": 0})
    x, lag = new.exact["x0"].numpy()[:, None], new.to_frame(MODEL).lag.astype(int)
    exact = np.log(TWIN.ccp(result.theta[0].numpy(), x)[lag, np.arange(len(x))])
    assert np.log(result.predict(new).choices.to_numpy()) == pytest.approx(exact, abs=0.01)
    stationary = ddc.estimate(MODEL, result.panel)
    with pytest.warns(ddc.DataWarning, match=r"first state in row 0 .* far outside the long run"):
        stationary.predict(new)


def test_a_wild_value_in_a_new_panel_leaves_the_other_rows_alone():
    result = ddc.estimate(MODEL, panel := ddc.simulate(MODEL, 300, 6))
    values = panel.exact["x0"].index_fill(0, torch.tensor(17), 999.0)
    with pytest.warns(ddc.DataWarning, match="is 999 in row 17"):
        found = result.predict(replace(panel, exact={"x0": values})).choices.to_numpy()
    assert found[18:] == pytest.approx(result.predict().choices.to_numpy()[18:], abs=1e-12)


def test_a_new_panel_beyond_a_trait_s_range():
    model = entry_model(S.Trait("x0", continuous=True), theta=[THETA])
    result = ddc.estimate(model, ddc.simulate(model, 300, 6, start={"x0": np.linspace(0, 1, 300)}))
    new = ddc.simulate(model, 20, 4, start={"x0": -1.5})
    discrete = entry_model(S.Trait("x0", [-1.5]), theta=result.theta)
    exact = ddc.solve(discrete).at(new.to_frame(model))[["0", "1"]].to_numpy()
    assert result.predict(new).choices.to_numpy() == pytest.approx(exact, abs=1e-3)


def test_the_fit_is_compared_along_a_continuous_variable():
    features = {"constant": lambda x, a: a["1"], "slope": lambda x, a: a["1"] * x.x0}
    states = [S.Continuous(["x0", "x1"], 0.6, 0.8, degree=4)]
    bent = features | {"bend": lambda x, a: a["1"] * x.x1**2}
    panel = ddc.simulate(ddc.Model(states, 2, bent, beta=0.9, theta=[[0, 1, 0.5]]), 500, 8)
    wrong, right = (
        ddc.estimate(ddc.Model(states, 2, each, beta=0.9), panel).choice_fit().iloc[1]
        for each in (features, bent)
    )
    assert wrong.by == "x1" and wrong.gap > 3 * wrong.chance and right.gap < 1.6 * right.chance


def duopoly(*variables, slope, rivalry):
    features = {
        "constant": lambda x, a: a["1"],
        "slope": lambda x, a: a["1"] * slope(x, a),
        "rival": lambda x, a: -a["1"] * a.rivals("1"),
    }
    return ddc.Model(
        variables, 2, features, beta=0.5, n_players=2, theta=[[rivalry / 2, 0.1, rivalry]]
    )


@pytest.mark.parametrize("own", [False, True])
def test_the_equilibria_of_a_game_are_each_other_s_mirror_images(own):
    names = ["x1", "x2"] if own else ["x1"]
    slope = (lambda x, a: x[names[a.player]]) if own else (lambda x, a: x.x1)
    game = duopoly(S.Continuous(names, 0.5, 0.5, degree=4), slope=slope, rivalry=6.0)
    asked = {"x1": [0.3, -0.4], "x2": [-0.4, 0.3]} if own else {"x1": [0.3, 0.3]}
    found = [each.at(asked)["1"].to_numpy() for each in ddc.equilibria(game, n_starts=4)]
    # Nothing lasts, so at each value the players solve the static game.
    index = np.array([0.3, -0.4, -0.4, 0.3] if own else [0.3] * 4)
    for chances in found:
        best = 1 / (1 + np.exp(-(3 + 0.1 * index - 6 * np.roll(chances, 2))))
        assert chances == pytest.approx(best, abs=1e-3)
    leading = [chances for chances in found if abs(chances[0] - chances[3]) > 0.5]
    assert len(leading) == 2 and leading[0] == pytest.approx(leading[1][::-1], abs=1e-3)
