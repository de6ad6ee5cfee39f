"""The likelihood in many variables, where the bases beside the estimate's are the noisy ones."""

import numpy as np
from fine_grid import FineGrid, entry_model, entry_utility, read, with_index_spread

import ddc_torch as ddc


def test_a_right_likelihood_draws_no_warning_from_noisier_neighbours():
    twin = FineGrid([np.linspace(-7, 7, 71)], lambda x, a: 0.6 * x, 0.8, entry_utility, 0.95)
    frame = twin.simulate(np.array([[-0.3, 1.0, 2.0]]), [1.0], 2000, 10, seed=30)
    spread, names = with_index_spread(frame, 12, 0.6, 30)
    model = entry_model(ddc.states.Continuous(names, 0.6, 0.8), names=names)
    result = ddc.estimate(model, read(spread, model))
    exact = twin.unit_logliks(frame, "given")(result.theta.numpy(), [1.0]).sum()
    assert abs(result.loglik - exact) < 1 and result.approximation.loglik_change > 5
    assert not result.findings
