"""Hotz-Miller and K-step NPL against dense twins."""

import dense
import numpy as np
import pytest
import torch
from cases import assert_close, random_arrays
from scipy.special import log_softmax

import ddc_torch as ddc
from ddc_torch.api import prepare

FEATURES, TRANSITIONS = random_arrays()
BETA = 0.9
MODEL = ddc.LinearModel(FEATURES, TRANSITIONS, BETA, theta=[1.0, -0.5])
RAW = ddc.starts.Frequency(smoothing=1e-10)


def counts_of(panel):
    counts = np.zeros((12, 3))
    np.add.at(counts, (panel.state.numpy(), panel.action[:, 0].numpy()), 1)
    return counts


def k_step(counts, ccp, steps, utility=lambda theta: FEATURES @ theta):
    def log_response(theta):
        flow = (ccp * (utility(theta) - np.log(ccp))).sum(1)
        values = np.linalg.solve(np.eye(12) - BETA * dense.chain(ccp, TRANSITIONS), flow)
        return log_softmax(utility(theta) + BETA * (TRANSITIONS @ values).T, axis=1)

    for _ in range(steps):
        theta = dense.maximum(lambda theta: (counts * log_response(theta)).sum(), np.zeros(2))
        ccp = np.exp(log_response(theta))
    return theta


@pytest.fixture(scope="module")
def panel():
    return ddc.simulate(MODEL, 300, 10)


@pytest.mark.parametrize("steps", [1, 2, 3])
def test_k_steps_from_raw_frequencies(steps, panel):
    counts = counts_of(panel)
    first = (counts + 1e-12) / counts.sum(1, keepdims=True)
    result = ddc.estimate(MODEL, panel, steps=steps, init=RAW)
    assert result.iterations == steps and not result.warnings
    assert_close(result.theta[0], k_step(counts, first, steps), 2e-7)


def test_the_default_first_stage_is_the_frequencies_with_one_observation_more(panel):
    counts = counts_of(panel)
    first = prepare(MODEL, panel, steps=1).runs[0].state.normalised.exp().view(3, 12).T.numpy()
    added = first * (counts.sum(1, keepdims=True) + 1) - counts
    assert_close(added, ddc.solve(MODEL).ccp[0], 0.05)
    hotz_miller = ddc.estimate(MODEL, panel, steps=1).theta
    assert_close(hotz_miller[0], k_step(counts, first, 1), 2e-7)
    assert (hotz_miller - ddc.estimate(MODEL, panel).theta).abs().max() > 1e-4


def test_hotz_miller_with_a_nonlinear_utility(panel):
    table = torch.from_numpy(FEATURES)

    def utility(theta, x, a):
        own = table[x.position_of("state"), a.index]
        return theta["a"].exp() * own[..., 0] + theta["b"] * own[..., 1]

    state = ddc.states.Controlled("state", list(TRANSITIONS))
    model = ddc.Model([state], 3, beta=BETA, utility=utility, parameters=["a", "b"])
    panel = ddc.Panel.from_frame(
        panel.to_frame(), unit="unit", time="time", state="state", action="action"
    )
    counts = counts_of(panel)
    first = (counts + 1e-12) / counts.sum(1, keepdims=True)
    expected = k_step(counts, first, 1, lambda theta: FEATURES @ [np.exp(theta[0]), theta[1]])
    assert_close(ddc.estimate(model, panel, steps=1, init=RAW).theta[0], expected, 2e-7)


def test_one_step_from_the_sieve_is_close_to_the_mixture_estimate():
    model = MODEL.with_parameters([[1.5, -0.8], [-0.8, 1.2]], [0.65, 0.35])
    panel = ddc.simulate(model, 2000, 12)
    options = {"initial_state": "conditional", "n_starts": 1}
    result = ddc.estimate(model, panel, steps=1, **options)
    assert result.notes[0] == "start: Sieve" and "12 terms" in result.notes[1]
    assert_close(result.theta, ddc.estimate(model, panel, **options).theta, 0.01)
