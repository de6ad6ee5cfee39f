"""What `Shocks` derives by autograd, against the logit's closed forms."""

import numpy as np
import pytest
import torch
from cases import assert_close

from ddc_torch.errors import SolverError
from ddc_torch.shocks import Logit, Shocks


class Scaled(Shocks):
    """Gumbel shocks of twice the usual size, with nothing but the two required methods."""

    def surplus(self, values, dim):
        return 2 * torch.logsumexp(values / 2, dim)

    def log_ccp(self, values, dim):
        return torch.log_softmax(values / 2, dim)


@pytest.fixture
def values():
    """(2, actions, 5), with an action that is not on offer and one that is very unlikely."""
    values = torch.from_numpy(np.random.default_rng(0).normal(size=(2, 4, 5)))
    values[0, 0, 0], values[1, 2, 3] = -1e30, -60
    return values


def test_derivatives_are_the_closed_forms(values):
    ccp, identity = Logit().ccp(values / 2, 1), torch.eye(4)[:, :, None]
    change, weights = torch.from_numpy(np.random.default_rng(1).random((2, 3, 2, 4, 5)))
    assert_close(Scaled().log_ccp_jacobian(values, 1), (identity - ccp[:, None]) / 2, 1e-14)
    expected = (change - (ccp * change).sum(-2, keepdim=True)) / 2 * (values > -1e20)
    assert_close(Scaled().log_odds_map(values, -2)(change), expected, 1e-14)
    covariance = ccp[:, :, None] * (identity - ccp[:, None])
    expected = -weights[0].sum(1)[:, None, None] * covariance / 4
    assert_close(Scaled().log_ccp_hessian(values, weights[0], 1), expected, 1e-14)


@pytest.mark.parametrize("shocks", [Scaled(), Logit()])
def test_the_inverse_gives_the_normalised_values(shocks, values):
    normalised, offered = shocks.normalised(values, 1), values > -1e20
    inverse = shocks.inverse(shocks.log_ccp(values, 1), 1)
    assert_close(inverse[offered], normalised[offered], 1e-10)
    assert_close(shocks.surplus(normalised, 1), np.zeros((2, 5)), 1e-14)
    assert_close(shocks.log_ccp_of_normalised(inverse, 1).exp(), shocks.ccp(values, 1), 1e-12)


def test_probabilities_that_no_values_give_are_an_error():
    with pytest.raises(SolverError, match="Scaled shocks"):
        Scaled().inverse(torch.tensor([0.9, 0.8, 0.7], dtype=torch.float64).log(), 0)


@pytest.mark.parametrize("shocks", [Scaled(), Logit()])
def test_draws_have_the_probabilities(shocks):
    values = torch.tensor([-1e30, 0.0, 1.0, -1e30], dtype=torch.float64)
    chosen = shocks.choose(values.expand(40_000, -1), np.random.default_rng(0))
    assert chosen.unique().tolist() == [1, 2]
    assert abs((chosen == 2).double().mean() - shocks.ccp(values, 0)[2]) < 0.01
