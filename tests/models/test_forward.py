"""`model(panel)`: the differentiable log-likelihood."""

import dense
import numpy as np
import pytest
import torch
from cases import assert_close, random_arrays

import ddc_torch as ddc

FEATURES, TRANSITIONS = random_arrays()
THETA = np.array([[1.0, -0.5], [-0.5, 0.8]])


def mixture(beta=0.9, **options):
    return ddc.LinearModel(
        FEATURES, TRANSITIONS, beta, **{"theta": THETA, "pi": [0.6, 0.4]} | options
    )


@pytest.mark.parametrize("initial_state", ["stationary", "conditional"])
@pytest.mark.parametrize("beta", [0.0, 0.9999])
def test_value_and_gradient_match_the_dense_twin(initial_state, beta):
    model = mixture(beta)
    panel = ddc.simulate(model, 60, 5)

    def twin(theta, shift=0.0):
        pi = np.array([0.6 * np.exp(shift), 0.4])
        utilities = [FEATURES @ own for own in theta]
        stationary = initial_state == "stationary"
        return dense.loglik(utilities, pi / pi.sum(), TRANSITIONS, beta, panel, stationary)

    loglik = model(panel, initial_state=initial_state)
    loglik.backward()
    assert_close(loglik, twin(THETA), 1e-8)
    steps = 1e-4 * np.eye(4).reshape(4, 2, 2)
    numerical = [(twin(THETA + h) - twin(THETA - h)) / 2e-4 for h in steps]
    assert_close(model.theta.grad.flatten(), numerical, 1e-5)
    assert_close(model.pi_logits.grad[0], (twin(THETA, 1e-4) - twin(THETA, -1e-4)) / 2e-4, 1e-5)


@pytest.mark.parametrize(("solver", "q"), [("sa", 60), ("anderson", 60), ("newton", 1)])
def test_a_warm_start_at_the_fixed_point_keeps_the_continuation_gradient(solver, q):
    model = mixture()
    panel = ddc.simulate(model, 60, 5)
    (exact,) = torch.autograd.grad(model(panel), model.theta)
    (truncated,) = torch.autograd.grad(model(panel, solver=solver, q=q), model.theta)
    assert_close(truncated, exact, 1e-6)


def test_restrictions_hold_in_training():
    model = mixture().constrain(fixed={"theta1": 0.3}, shared=["theta2"])
    model(ddc.simulate(model, 40, 5)).backward()
    assert not model.theta.grad[:, 0].any()
    assert model.theta.grad[0, 1] != 0
    assert_close(model.theta.grad[0, 1], model.theta.grad[1, 1], 1e-12)
