"""Predictions against dense twins."""

import dataclasses

import dense
import numpy as np
import pandas as pd
import pytest
from cases import assert_close, random_arrays
from scipy.special import logsumexp, softmax

import ddc_torch as ddc
from ddc_torch.errors import PanelError

FEATURES, TRANSITIONS = random_arrays(n_states=6)
AVAILABLE = np.arange(18).reshape(6, 3) != 4


def read(frame, **options):
    return ddc.Panel.from_frame(frame, unit="firm", time="year", action="a", **options)


@pytest.mark.parametrize("initial_state", ["stationary", "conditional"])
def test_a_new_panel_with_covariates(initial_state):
    options = {"theta": [[2, -1], [-1, 1]], "type_covariates": ["w"], "available": AVAILABLE}
    model = ddc.LinearModel(FEATURES, TRANSITIONS, 0.9, type_effects=[[1], [0]], **options)
    sample = ddc.simulate(model, 200, 6, covariates={"w": np.linspace(-2, 2, 200)})
    result = ddc.estimate(model, sample, initial_state=initial_state, tol=1e-10, n_starts=1)
    assert result.predict().loglik == pytest.approx(result.loglik, abs=1e-6)
    assert_close(result.predict().types.to_numpy().copy(), result.posterior, 1e-7)

    rows = [("zed", 2003, 1, 2, 0.5), ("abe", 1999, 4, 1, -1), ("zed", 2001, 0, 0, 0.5)]
    frame = pd.DataFrame([*rows, ("zed", 2002, 5, 1, 0.5)], columns=["firm", "year", "x", "a", "w"])
    found = result.predict(read(frame, state="x", covariates=["w"]))
    utilities = [np.where(AVAILABLE, FEATURES @ theta, -np.inf) for theta in result.theta.numpy()]
    ccp = np.array([dense.solve(utility, TRANSITIONS, 0.9)[1] for utility in utilities])
    ergodic = np.array([dense.ergodic(dense.chain(p, TRANSITIONS)) for p in ccp])
    for firm, own in frame.sort_values("year").groupby("firm"):
        prior = softmax(result.model.type_logits().detach().numpy() @ [1, own.w.iloc[0]])
        joint = prior * (ergodic[:, own.x.iloc[0]] if initial_state == "stationary" else 1)
        for row in own.itertuples():
            key, here = (firm, row.year), ccp[:, row.x]
            np.testing.assert_allclose(found.choices.loc[key], joint @ here / joint.sum(), 1e-8)
            np.testing.assert_allclose(found.choices_prior.loc[key], prior @ here, 1e-8)
            np.testing.assert_allclose(found.choices_by_type.loc[key][2], here[1], 1e-8)
            assert found.rows[found.choices.index.get_loc(key)] == row.Index
            joint = joint * here[:, row.a]
        posterior = joint / joint.sum()
        np.testing.assert_allclose(found.types.loc[firm], posterior, 1e-8)
        np.testing.assert_allclose(found.choices_posterior.loc[key], posterior @ here, 1e-8)
        assert found.unit_loglik[firm] == pytest.approx(np.log(joint.sum()), abs=1e-8)

    alone = result.predict(read(frame[frame.firm == "abe"], state="x", covariates=["w"]))
    pd.testing.assert_frame_equal(alone.types, found.types.loc[["abe"]])
    with pytest.raises(PanelError, match="covariates"):
        result.predict(read(frame, state="x"))
    with pytest.raises(PanelError, match="expected a Panel"):
        result.predict(frame)


@pytest.mark.parametrize("equation", ["policy_valuation", "epl"])
def test_values_between_grid_points(equation):
    grid, chain = np.array([0.0, 1.0, 3.0]), np.array([[6, 3, 1], [2, 6, 2], [1, 3, 6]]) / 10
    states = [ddc.states.LaggedAction(), ddc.states.Markov("p", chain, grid, interpolate=True)]
    features = {"p": lambda x, a: a["1"] * x.p**2, "habit": lambda x, a: a["1"] * x.lag}
    model = ddc.Model(states, 2, features, beta=0.9, theta=[-0.3, 1.0])
    frame = ddc.simulate(model, 60, 5).to_frame(model)
    frame["p"] = (frame.p + np.random.default_rng(0).uniform(-0.4, 0.4, 300)).clip(0, 3)
    panel = ddc.Panel.from_frame(frame, unit="unit", time="time", action="action", model=model)
    result = ddc.estimate(model, panel, equation=equation, initial_state="conditional", tol=1e-10)

    price, habit = result.theta[0].tolist()
    utility = np.outer(np.tile(price * grid**2, 2) + np.repeat([0, habit], 3), [0, 1])
    moves = np.array([np.kron(np.eye(2)[[a, a]], chain) for a in range(2)])
    values = dense.solve(utility, moves, 0.9)[0].reshape(2, 3)
    later = np.interp(frame.p, grid, 0.9 * chain @ (values[1] - values[0]))
    gain = np.outer(price * frame.p**2 + habit * frame.lag.astype(int) + later, [0, 1])
    found = result.predict()
    np.testing.assert_allclose(found.choices, softmax(gain, 1), atol=1e-9)
    expected = (gain[range(300), frame.action.astype(int)] - logsumexp(gain, 1)).sum()
    assert found.loglik == pytest.approx(expected) and result.loglik == pytest.approx(expected)


def test_a_game_is_predicted_at_its_equilibrium():
    size = np.array([[0.8, 0.2], [0.3, 0.7]])
    model = ddc.models.ClubStores(size, 2, 0.9, theta=[-0.8, -1.2, 0.7, 1.0, 1.0])
    result = ddc.estimate(model, ddc.simulate(model, 500, 4), tol=1e-10)
    assert result.predict().loglik == pytest.approx(result.loglik, abs=1e-6)

    every = pd.DataFrame({"firm": range(8), "year": 0, "x": range(8), "a": 1, "b": 0})
    panel = ddc.Panel.from_frame(every, unit="firm", time="year", state="x", action=["a", "b"])
    found = dataclasses.replace(result, initial_state="conditional").predict(panel)
    ccp = np.array([found.choices[player][["inactive", "active"]] for player in (1, 2)])
    *fixed, rs, rn, ec = result.theta[0].tolist()
    payoff, (*lags, sizes) = np.zeros((2, 8, 4)), np.indices((2, 2, 2)).reshape(3, 8)
    for number, active in enumerate(np.ndindex(2, 2)):
        for j in range(2):
            profit = fixed[j] + rs * (sizes + 1) - rn * np.log1p(active[1 - j]) - ec * (1 - lags[j])
            payoff[j, :, number] = active[j] * profit
    moves = np.array([np.kron(np.eye(4)[[number] * 4], size) for number in range(4)])
    np.testing.assert_allclose(ccp, dense.best_response(ccp, payoff, moves, 0.9), atol=1e-9)
    np.testing.assert_allclose(found.unit_loglik, np.log(ccp[0, :, 1] * ccp[1, :, 0]))
