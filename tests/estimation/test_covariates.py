from dataclasses import replace

import dense
import numpy as np
import pytest
from cases import assert_close, random_arrays
from scipy.special import log_expit

import ddc_torch as ddc
from ddc_torch.errors import DegenerateFitWarning

FEATURES, TRANSITIONS = random_arrays()
THETA, EFFECT = [[1.5, -0.8], [-0.8, 1.2]], 1.2
PLAIN = ddc.LinearModel(FEATURES, TRANSITIONS, 0.9, theta=THETA, pi=[0.65, 0.35])
MODEL = ddc.LinearModel(
    FEATURES,
    TRANSITIONS,
    0.9,
    theta=THETA,
    pi=[0.65, 0.35],
    type_covariates=["income"],
    type_effects=[[EFFECT], [0.0]],
)
OPTIONS = {"initial_state": "conditional", "n_starts": 1, "tol": 1e-9}


def test_the_estimate_is_maximum_likelihood_and_near_the_truth():
    income = np.random.default_rng(0).normal(size=3000)
    panel = ddc.simulate(MODEL, 3000, 6, covariates={"income": income})
    unit, state, action = panel.unit.numpy(), panel.state.numpy(), panel.action[:, 0].numpy()

    def loglik(x):
        ccps = [dense.solve(FEATURES @ theta, TRANSITIONS, 0.9)[1] for theta in (x[:2], x[2:4])]
        first, second = (np.bincount(unit, np.log(ccp)[state, action]) for ccp in ccps)
        index = x[4] + x[5] * income
        return np.logaddexp(first + log_expit(index), second + log_expit(-index)).sum()

    best = dense.maximum(loglik, np.append(THETA, [0.6, EFFECT]))
    result = ddc.estimate(MODEL, panel, **OPTIONS)
    logits = result.model.type_logits()
    assert_close(result.theta.flatten(), best[:4], 1e-6)
    assert_close(logits[0] - logits[1], best[4:], 1e-6)
    # The standard error is about 0.06.
    assert abs(best[5] - EFFECT) < 0.18


def test_the_first_state_as_a_covariate_corrects_for_initial_conditions():
    rng = np.random.default_rng(1)
    first = rng.integers(2, size=4000)
    model = MODEL.with_parameters(pi=[0.2, 0.8], type_effects=[[4.0], [0.0]])
    panel = ddc.simulate(model, 4000, 4, first_states=first, covariates={"income": first})
    assert np.array_equal(panel.state[panel.first_rows], first)
    result, without = (ddc.estimate(m, panel, **OPTIONS) for m in (model, PLAIN))
    assert result.loglik > without.loglik + 300
    assert_close(result.model.type_effects, [[4.0], [0.0]], 0.4)
    assert_close(result.theta, THETA, 0.1)
    assert_close(ddc.estimate(model, panel, init=without, **OPTIONS).theta, result.theta, 1e-7)


def test_a_covariate_that_gives_the_type_away_is_named():
    panel = ddc.simulate(PLAIN, 100, 40)
    panel = replace(panel, covariates={"income": panel.true_types.double()})
    with pytest.warns(DegenerateFitWarning, match="effect of 'income' on type"):
        result = ddc.estimate(MODEL, panel, **OPTIONS)
    assert result.converged
