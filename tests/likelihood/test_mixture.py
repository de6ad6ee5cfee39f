"""Training, estimation and prediction read one likelihood."""

import dense
import numpy as np
import pytest
import torch
from cases import assert_close, random_arrays

import ddc_torch as ddc


@pytest.mark.parametrize("initial_state", ["stationary", "conditional"])
def test_every_caller_gets_the_dense_twins_value(initial_state):
    features, transitions = random_arrays()
    model = ddc.LinearModel(features, transitions, 0.9, theta=[[1.0, -1.0], [-1.0, 0.5]])
    panel = ddc.simulate(model, 200, 6)
    result = ddc.estimate(model, panel, initial_state=initial_state, n_starts=1, tol=1e-9)
    utilities = [features @ theta for theta in result.theta.numpy()]
    stationary = initial_state == "stationary"
    right = dense.loglik(utilities, result.pi.numpy(), transitions, 0.9, panel, stationary)
    trained = result.model(panel, initial_state=initial_state).item()
    assert_close([result.loglik, result.predict().loglik, trained], [right] * 3, 1e-6)


def test_identical_types_have_the_one_type_gradient():
    """Their posteriors tie, where a maximum over types has no derivative."""
    features, transitions = random_arrays()
    one = ddc.LinearModel(features, transitions, 0.9, theta=[[1.0, -1.0]])
    panel, two = ddc.simulate(one, 50, 4), one.with_parameters(n_types=2)
    single, double = (torch.autograd.grad(m(panel), m.theta)[0] for m in (one, two))
    assert_close(double, np.repeat(single.numpy() / 2, 2, 0), 1e-9)
