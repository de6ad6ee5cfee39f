"""The smoothed maximum over fixed draws, against closed forms, brute force and autograd."""

from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

from ddc_torch.shocks.normal.draws import Draws
from ddc_torch.shocks.normal.payoffs import Payoffs

NAMES = ("base", "worth", "sd", "corr")
RULE = Draws(256)


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def careers(n_states=12, sd=(0.4, 0.3, 0.8, 0.5, 1.2)):
    """Three correlated wages, of which one is in logs, and two plain actions between them."""
    generator = torch.Generator().manual_seed(0)
    base, worth = torch.randn(2, 5, n_states, generator=generator, dtype=torch.float64)
    base[0, 1::4], base[3, ::3], base[1, 2::5] = -1e30, -1e30, -9.0
    corr = torch.eye(5, dtype=torch.float64)
    for a, b, value in [(0, 1, -0.4), (0, 3, 0.3), (1, 3, 0.5)]:
        corr[a, b] = corr[b, a] = value
    in_levels, blocks = (True, True, False, False, False), (0, 0, 1, 0, 2)
    return Payoffs(base.T, (0.3 * worth).exp().T, double(sd), corr, in_levels, blocks)


def tensors(payoffs):
    return tuple(getattr(payoffs, name) for name in NAMES)


def of_tensors(method, payoffs):
    return lambda *values: method(replace(payoffs, **dict(zip(NAMES, values, strict=True))))


@pytest.mark.parametrize("sd", [(0.4, 0.3, 0.8, 0.5, 1.2), (0.0, 1.0, 0.0, 0.5, 0.0)])
def test_the_kernel_has_the_values_and_gradients_of_the_form_in_torch(sd):
    payoffs = careers(sd=sd)
    surplus = of_tensors(RULE.surplus, payoffs)
    value, _ = torch.func.vjp(surplus, *tensors(payoffs))
    assert_close(RULE.surplus(payoffs), value, rtol=0, atol=1e-13)
    base, worth, by_sd, corr = torch.func.jacrev(surplus, (0, 1, 2, 3))(*tensors(payoffs))
    expected = (base.sum(1), worth.sum(1), by_sd, corr)
    assert_close(tuple(RULE.gradients(payoffs)), expected, rtol=0, atol=1e-12)
    assert_close(RULE.ccp(payoffs), expected[0], rtol=0, atol=1e-13)


def test_reverse_mode_has_the_right_first_and_second_derivatives():
    payoffs = careers(3)
    inputs = [x.clone().requires_grad_() for x in tensors(payoffs)]
    assert torch.autograd.gradcheck(of_tensors(RULE.surplus, payoffs), inputs, atol=1e-7)
    assert torch.autograd.gradgradcheck(of_tensors(RULE.surplus, payoffs), inputs, fast_mode=True)
    assert torch.autograd.gradcheck(of_tensors(RULE.ccp, payoffs), inputs, fast_mode=True)
