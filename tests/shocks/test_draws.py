"""The smoothed maximum over fixed draws, against closed forms, brute force and autograd."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from cases import ROOT
from scipy.stats import norm, qmc
from torch.autograd import forward_ad
from torch.testing import assert_close

from ddc_torch.errors import OptionError
from ddc_torch.shocks.normal import draws
from ddc_torch.shocks.normal.draws import Draws
from ddc_torch.shocks.normal.lattice import normal_lattice
from ddc_torch.shocks.normal.payoffs import Payoffs
from ddc_torch.support.torch_modes import forward_slope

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


def independent(base, sd, in_levels=None):
    n = len(sd)
    eye, in_levels = torch.eye(n, dtype=torch.float64), in_levels or (False,) * n
    return Payoffs(double(base), double([1] * n), double(sd), eye, in_levels, tuple(range(n)))


def run(script, **environment):
    paths = os.pathsep.join(
        str(ROOT / part) for part in ("", "tests", "tests/shocks", "tests/device")
    )
    environment = {**os.environ, "PYTHONPATH": paths, **environment}
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(("points", "tolerance"), [(256, 2e-3), (4096, 1e-4)])
def test_two_correlated_actions_have_the_probit_surplus(points, tolerance):
    gap = np.linspace(-6, 6, 41)
    payoffs = independent(np.stack([gap, 0 * gap], 1), [1.0, 0.4])
    payoffs = replace(payoffs, corr=double([[1, 0.3], [0.3, 1]]), blocks=(0, 0))
    spread = np.sqrt(1 + 0.16 - 2 * 0.3 * 0.4)
    expected = gap * norm.cdf(gap / spread) + spread * norm.pdf(gap / spread)
    assert_close(Draws(points).surplus(payoffs), double(expected), rtol=0, atol=tolerance)


def test_a_wage_against_a_sure_payoff_has_the_closed_form():
    sure = np.geomspace(0.05, 30, 25)
    payoffs = independent(np.stack([0 * sure, sure], 1), [1.0, 0.0], (True, False))
    chance, paid = norm.sf(np.log(sure)), np.exp(0.5) * norm.sf(np.log(sure) - 1)
    expected = double(paid + (1 - chance) * sure)
    assert_close(Draws(2048).surplus(payoffs), expected, rtol=0, atol=5e-4)
    found = [x[:, 0] for x in Draws(2048).accepted(payoffs)]
    assert_close(found, [*map(double, (chance, norm.pdf(np.log(sure)), paid))], rtol=0, atol=2e-3)


def test_five_actions_match_brute_force():
    payoffs = careers()
    base, worth, sd, corr = (x.numpy() for x in tensors(payoffs))
    shocks = sd * (norm.ppf(qmc.Sobol(5, seed=0).random(2**17)) @ np.linalg.cholesky(corr).T)
    pays = base[:, None] + worth[:, None] * np.where(payoffs.in_levels, np.exp(shocks), shocks)
    chosen = pays.argmax(2)[..., None] == np.arange(5)
    assert_close(Draws(2**14).surplus(payoffs), double(pays.max(2).mean(1)), rtol=0, atol=3e-4)
    expected = [double((chosen * x).mean(1)) for x in (1, shocks, np.exp(shocks))]
    assert_close(list(Draws(2**14).accepted(payoffs)), expected, rtol=0, atol=5e-3)


@pytest.mark.parametrize("n", [1, 2, 3, 8, 16])
def test_the_best_of_equal_actions_is_the_order_statistic(n):
    x = np.linspace(-9, 9, 2001)
    expected = np.trapezoid(x * n * norm.pdf(x) * norm.cdf(x) ** (n - 1), x)
    surplus = Draws(4096).surplus(independent([[0.0] * n], [1.0] * n))
    assert surplus.item() == pytest.approx(expected, abs=3e-3)


@pytest.mark.parametrize(("points", "n"), [(16, 1), (16, 4), (64, 16), (512, 5), (2**16, 3)])
def test_the_lattice_has_the_first_two_moments_of_the_normal(points, n):
    normals, weights = normal_lattice(points, n)
    rows = np.vstack([np.ones(points), normals])
    np.testing.assert_allclose(rows * weights @ rows.T, np.eye(n + 1), atol=1e-10)


def test_the_surplus_moves_with_a_common_shift_and_scale():
    payoffs = careers()
    moved = replace(payoffs, base=1e4 * payoffs.base + 3e5, worth=1e4 * payoffs.worth)
    assert_close(RULE.surplus(moved), 1e4 * RULE.surplus(payoffs) + 3e5, rtol=1e-14, atol=0)
    assert_close(RULE.ccp(moved), RULE.ccp(payoffs), rtol=0, atol=1e-12)
    assert_close(RULE.ccp(moved).sum(1), double([1] * 12), rtol=0, atol=1e-14)
    assert all(x.T.is_contiguous() for x in (RULE.ccp(payoffs), *RULE.accepted(payoffs)))


@pytest.mark.parametrize("base", [-1e30, -torch.inf])
def test_an_action_that_is_not_on_offer_has_no_part(base):
    payoffs = careers()
    absent = payoffs.base < -1e20
    other = replace(
        payoffs, base=payoffs.base.where(~absent, base), worth=payoffs.worth + 1e6 * absent
    )
    assert_close(RULE.gradients(other), RULE.gradients(payoffs), rtol=0, atol=1e-14)
    assert not RULE.ccp(other)[absent].any()
    tracked = replace(other, base=other.base.requires_grad_())
    assert_close(RULE.ccp(tracked), RULE.ccp(payoffs), rtol=0, atol=1e-13)


def test_with_no_shocks_the_surplus_is_the_maximum():
    payoffs = independent([[1.0, 3.0, 2.0], [2.0, -1e30, 2.0]], [0.0] * 3)
    assert_close(RULE.surplus(payoffs), double([3, 2]), rtol=0, atol=1e-15)
    assert_close(RULE.ccp(payoffs), double([[0, 1, 0], [0.5, 0, 0.5]]))


@pytest.mark.parametrize("name", NAMES)
def test_nan_is_passed_on(name):
    payoffs = careers(1)
    getattr(payoffs, name)[{"sd": 1}.get(name, (0, 1))] = torch.nan
    assert RULE.surplus(payoffs).isnan().all() and RULE.ccp(payoffs).isnan().all()


def test_impossible_correlations_give_no_number():
    payoffs = careers()
    payoffs.corr[0, 1] = payoffs.corr[1, 0] = -0.99
    assert RULE.surplus(payoffs).isnan().all()


def test_wrong_numbers_of_points_are_refused():
    with pytest.raises(OptionError, match="power of two"):
        Draws(100)
    with pytest.raises(OptionError, match="at least 4 for each action"):
        Draws(16).surplus(careers())


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("sd", [(0.4, 0.3, 0.8, 0.5, 1.2), (0.0, 1.0, 0.0, 0.5, 0.0)])
def test_the_kernel_has_the_values_and_gradients_of_the_form_in_torch(sd, sign):
    payoffs = careers(60, sd)
    payoffs = replace(payoffs, base=2 * payoffs.base, worth=sign * payoffs.worth)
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


@pytest.mark.parametrize("shape", [(5,), (1, 5)])
def test_chunks_and_a_shared_worth_change_no_derivative(shape, monkeypatch):
    payoffs = careers()
    payoffs = replace(payoffs, worth=payoffs.worth[0].reshape(shape))
    weights = torch.arange(12.0, dtype=torch.float64)

    def loss(payoffs):
        return weights @ (RULE.surplus(payoffs) + RULE.ccp(payoffs)[:, 2])

    expected = torch.func.grad(of_tensors(loss, payoffs), (0, 1, 2, 3))(*tensors(payoffs))
    monkeypatch.setattr(draws, "_PAYOFFS_PER_CHUNK", 256 * 5 * 5)
    monkeypatch.setattr(draws, "_STATES_PER_GRADIENT", 5)
    inputs = [x.clone().requires_grad_() for x in tensors(payoffs)]
    found = torch.autograd.grad(of_tensors(loss, payoffs)(*inputs), inputs)
    assert_close(found, expected, rtol=0, atol=1e-11)


def test_all_modes_have_one_hessian_when_one_tensor_is_computed_from_another():
    payoffs = careers(4, sd=(0.0, 0.0, 0.8, 0.5, 0.0))

    def total(worth):
        return RULE.surplus(replace(payoffs, base=payoffs.base - worth, worth=worth)).square().sum()

    worth = payoffs.worth[0].clone()
    expected = torch.func.jacrev(torch.func.grad(total))(worth)
    assert_close(torch.autograd.functional.hessian(total, worth), expected)
    change = torch.ones_like(worth)
    assert_close(forward_slope(total, worth, change), torch.func.grad(total)(worth).sum())
    with forward_ad.dual_level():
        slope = forward_ad.unpack_dual(total(forward_ad.make_dual(worth, change))).tangent
    assert_close(slope, torch.func.grad(total)(worth).sum())
    assert_close(torch.func.vmap(total)(worth.expand(2, 5)), total(worth).expand(2))


def test_threads_change_no_digit(monkeypatch):
    payoffs = careers(101)
    expected = RULE.gradients(payoffs)
    monkeypatch.setattr("ddc_torch.shocks.normal.draws_kernel._PAYOFFS_PER_TASK", 2**12)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert_close(RULE.gradients(payoffs), expected, rtol=0, atol=0)


@pytest.mark.thorough
def test_numba_is_imported_late_and_needs_no_cache(tmp_path):
    (tmp_path / "file").touch()
    script = """
import sys
from test_draws import RULE, careers
assert "numba" not in sys.modules
assert RULE.surplus(careers()).isfinite().all()
assert sys.modules["ddc_torch.shocks.normal.draws_kernel"]._integrate.stats.cache_path is None
"""
    nowhere = str(tmp_path / "file" / "cache")
    run(script, NUMBA_CACHE_LOCATOR_CLASSES="UserProvidedCacheLocator", NUMBA_CACHE_DIR=nowhere)


@pytest.mark.thorough
def test_a_device_gives_the_same_numbers_and_is_never_waited_for():
    run("""
import stand_in, torch
from test_draws import RULE, careers, of_tensors, tensors

def everything(device):
    inputs = [x.to(device).requires_grad_() for x in tensors(careers())]
    with stand_in.counting() as counts:
        methods = (RULE.surplus, RULE.ccp, RULE.gradients, RULE.accepted)
        surplus, ccp, *others = (of_tensors(each, careers())(*inputs) for each in methods)
        slopes = torch.autograd.grad(surplus.sum() + ccp[:, 0].sum(), inputs)
    assert counts.syncs == 0, counts.by_place
    return [x.cpu() for x in (surplus, ccp, *others[0], *others[1], *slopes)]

torch.testing.assert_close(everything(stand_in.NAME), everything("cpu"), rtol=0, atol=1e-11)
""")
