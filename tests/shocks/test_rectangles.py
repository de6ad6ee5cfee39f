"""The quadrature for normal shocks, against SciPy's integrals and plain Gaussian algebra."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from cases import assert_close
from scipy.special import log_ndtr, logsumexp, ndtri
from scipy.stats import multivariate_normal, qmc

from ddc_torch.shocks.base import UNAVAILABLE
from ddc_torch.shocks.normal.orthants import log_cdf
from ddc_torch.shocks.normal.payoffs import Payoffs
from ddc_torch.shocks.normal.rectangles import Rectangles, is_exact

FIELDS = ("base", "worth", "sd", "corr")


def payoffs(base, sd, worth=None, in_levels=None, blocks=None, rho=0.0):
    n = np.shape(base)[-1]
    blocks = tuple(blocks or range(n))
    signs = np.where(np.arange(n) == 1, -1, 1)
    corr = np.where(np.eye(n), 1, rho * np.equal.outer(blocks, blocks) * np.outer(signs, signs))
    tensors = (torch.tensor(np.array(x, float)) for x in (base, worth or [1] * n, sd, corr))
    return Payoffs(*tensors, tuple(map(bool, in_levels or [0] * n)), blocks)


def careers(base=(0, 2e3, 5e3, 17e3, 12e3), school=2312):
    """Return payoffs of the sizes in Keane and Wolpin (1997)."""
    sd, worth = [0.33, 0.33, 0.33, school, 13394], [15e3, 14e3, 9e3, 1, 1]
    return payoffs(base, sd, worth, [1, 1, 1, 0, 0], [0, 0, 0, 1, 2], 0.38)


KINDS = {
    "binary": payoffs([0.3, 0], [1, 0.5], [1, 2], blocks=[0, 0], rho=0.4),
    "wage": payoffs([0, 1.2], [0.5, 0.7], in_levels=[1, 0], blocks=[0, 0], rho=0.4),
    "independent": payoffs([0.3, 0, -1, 0.2], [1, 0.2, 0.6, 0.4], in_levels=[0, 0, 1, 0]),
    "probit": payoffs([0.3, 0, -0.2, 0.1], [1, 0.8, 0.6, 0.9], blocks=[0] * 4, rho=0.5),
    "two blocks": payoffs(
        [-1, 0, 0.2, -0.8, 0.1],
        [0.5, 0.8, 0.6, 0.4, 1],
        None,
        [1, 0, 0, 1, 0],
        [0, 1, 0, 1, 2],
        0.5,
    ),
}
every_kind = pytest.mark.parametrize("p", KINDS.values(), ids=KINDS)


def by_panels(p, action):
    """Return log P for independent shocks, by Gauss and Legendre between many breakpoints."""
    base, worth, sd, wage = p.base.numpy(), p.worth.numpy(), p.sd.numpy(), np.array(p.in_levels)
    rivals = np.arange(len(base)) != action

    def pay(z):
        return base + worth * np.where(wage, np.exp(sd * wage * z[:, None]), sd * z[:, None])

    def shock(amount):
        gain = (amount - base) / worth
        return np.where(wage, np.log(gain.clip(1e-300)), gain) / sd

    breaks = shock(pay(np.arange(-30, 40, 0.25)).reshape(-1, 1))[:, action]
    breaks = np.unique(breaks.clip(-12, 40))
    x, weights = np.polynomial.legendre.leggauss(10)
    half = np.diff(breaks)[:, None] / 2
    e = (breaks[:-1, None] + half * (x + 1)).ravel()
    log_wins = log_ndtr(shock(pay(e)[:, [action]])[:, rivals]).sum(1)
    return logsumexp(log_wins - e**2 / 2, b=(half * weights).ravel()) - np.log(2 * np.pi) / 2


def simulated(p):
    """Return shocks on Sobol points, the largest payoffs, and the choices."""
    z = ndtri(qmc.Sobol(len(p.blocks), seed=0).random(2**18))
    shocks = z @ np.linalg.cholesky(p.corr.numpy()).T * p.sd.numpy()
    gains = np.where(p.in_levels, np.exp(shocks * p.in_levels), shocks)
    pay = p.base.numpy() + p.worth.numpy() * gains
    return shocks, pay.max(1), pay.argmax(1)


def everything(p, points=32):
    rule = Rectangles(points)
    shifts = torch.full_like(p.base, 0.3)
    parts = rule.log_ccp(p)[..., 1], rule.surplus(p), rule.log_probability(p, 1, shifts)
    return torch.stack([*parts, *rule.accepted(p, 1)], -1)


def along_a_line(p):
    """Return `everything` as a function of a step that moves all four tensors."""
    rng = np.random.default_rng(0)
    moves = {name: torch.tensor(rng.uniform(size=getattr(p, name).shape)) for name in FIELDS}
    moves["corr"] = p.corr - torch.eye(len(p.blocks))
    return lambda t: everything(replace(p, **{k: getattr(p, k) + t * moves[k] for k in FIELDS}))


def test_log_cdf():
    z = np.linspace(-24.7, 10, 500)
    assert_close(log_cdf(torch.tensor(z)), log_ndtr(z), 1e-12)
    far = -np.geomspace(24, 1e9, 100)
    np.testing.assert_allclose(log_cdf(torch.tensor(far)), log_ndtr(far), rtol=5e-4)


@pytest.mark.parametrize(
    ("in_levels", "ratio", "points", "atol"),
    [
        ([0] * 3, 10, 32, 1e-6),
        ([0] * 6, 10, 32, 1e-6),
        ([0] * 4, 1e4, 32, 1e-4),
        ([1, 0], 10, 64, 1e-6),
        ([1, 1, 0, 0], 10, 64, 1e-6),
        ([0, 1, 1, 0], 1e4, 64, 1e-4),
    ],
)
def test_independent_shocks_far_into_the_tails(in_levels, ratio, points, atol):
    rng, wage, expected = np.random.default_rng(0), np.array(in_levels), []
    for gap in [0.3, 1, 3, 10, 20] * 20:
        scale = ratio ** rng.uniform(size=len(wage))
        sd = np.where(wage, rng.uniform(0.1, 1, len(wage)), scale)
        base = gap * scale.max() * rng.normal(size=len(wage)) - wage * scale / sd
        p = payoffs(base, sd, list(scale / sd), in_levels)
        if (log_p := by_panels(p, 0)) > -300:
            expected.append(log_p)
            assert Rectangles(points).log_probability(p, 0) == pytest.approx(log_p, abs=atol)
    assert min(expected) < -30
    assert max(expected) > -1


def test_a_cliff_where_the_density_is_faint_does_not_take_the_nodes():
    p = payoffs([0, -67374, -24432], [4645, 11, 1.9])
    assert Rectangles(32).log_probability(p, 0) == pytest.approx(by_panels(p, 0), abs=1e-5)


def test_a_negligible_wage_stays_negligible():
    p = payoffs([0, 0, 500], [1e4, 0.5, 3e3], [1, 1e-3, 1], [0, 1, 0])
    assert_close(Rectangles(64).log_ccp(p), [by_panels(p, a) for a in range(3)], 1e-4)


@pytest.mark.parametrize(
    ("n", "rho", "atol"), [(2, 0.95, 1e-9), (3, 0.95, 1e-4), (4, 0.5, 1e-4), (6, 0.5, 1e-3)]
)
def test_correlated_shocks_against_scipy(n, rho, atol):
    base, sd = np.linspace(0, 1, n), np.linspace(1.3, 0.7, n)
    p = payoffs(base, sd, blocks=[0] * n, rho=rho)
    leads = np.eye(n)[1:] - np.eye(n)[0]
    law = multivariate_normal(
        leads @ base, leads @ (p.corr.numpy() * np.outer(sd, sd)) @ leads.T, seed=0, abseps=2e-6
    )
    expected = law.logcdf(np.zeros(n - 1))
    assert Rectangles(1024).log_probability(p, 0) == pytest.approx(expected, abs=atol)


@pytest.mark.parametrize("gap", [5, 15, 25])
def test_the_tails_of_equal_correlations_are_those_of_independent_shocks(gap):
    p = payoffs([-gap, 0, 0.3, -0.4], [1] * 4)
    alike = replace(p, corr=0.5 + 0.5 * p.corr, sd=p.sd * 2**0.5, blocks=(0,) * 4)
    assert Rectangles(256).log_probability(alike, 0) == pytest.approx(by_panels(p, 0), abs=1e-3)


@pytest.mark.parametrize("p", [*KINDS.values(), careers(), careers(school=112)])
def test_every_method_against_a_simulation(p):
    rule, (shocks, best, choices) = Rectangles(512), simulated(p)
    assert_close(rule.log_ccp(p).exp(), np.bincount(choices) / len(choices), 1e-3)
    assert rule.surplus(p) == pytest.approx(best.mean(), rel=3e-4)
    own = shocks[choices == 0, 0]
    assert_close(torch.stack(rule.accepted(p, 0)), [own.mean(), np.log(np.exp(own).mean())], 2e-3)


@pytest.mark.parametrize("action", range(5))
@pytest.mark.parametrize("school", [2312, 112])
def test_shifts_average_the_error_out(action, school):
    p = careers([[0, 2e3, 5e3, 17e3, 12e3], [0, 5e3, 3e3, 9e3, 7e4]], school)
    shifts = torch.tensor(qmc.Sobol(5, seed=0).random(128))[:, None]
    errors = Rectangles(32).log_probability(p, action, shifts)
    errors = errors - Rectangles(1024).log_probability(p, action)
    assert errors.std(0).max() < 0.02
    assert errors.mean(0).abs().max() < 2e-3


@every_kind
def test_the_surplus_moves_with_the_base_and_has_the_probabilities_as_its_gradient(p):
    rule = Rectangles(512)
    assert_close(rule.surplus(replace(p, base=p.base + 1e3)), rule.surplus(p) + 1e3, 1e-11)
    gradient = torch.func.grad(lambda base: rule.surplus(replace(p, base=base)))(p.base)
    assert_close(gradient, rule.log_ccp(p).exp(), 1e-4)


@every_kind
def test_two_derivatives_are_those_of_the_computed_value(p):
    # Round numbers can tie two bounds of the nodes, where the error has a kink.
    f, t, h = along_a_line(p), torch.tensor(0.0137, dtype=torch.float64), 1e-6
    slope = torch.func.jacrev(f)
    assert_close(slope(t), (f(t + h) - f(t - h)) / (2 * h), 1e-7)
    assert_close(torch.func.jacfwd(slope)(t), (slope(t + h) - slope(t - h)) / (2 * h), 1e-6)


@every_kind
@pytest.mark.parametrize("field", FIELDS)
def test_each_tensor_may_have_leading_dimensions_of_its_own(p, field):
    x = getattr(p, field)
    rows = torch.stack([x, 0.8 * x + 0.2 * torch.eye(len(x)) if field == "corr" else 0.8 * x])
    mapped = torch.func.vmap(lambda row: everything(replace(p, **{field: row})))(rows)
    together = everything(replace(p, **{field: rows[:, None]}))
    assert_close(together.expand(2, 1, 5)[:, 0], mapped, 1e-12)


@every_kind
def test_nothing_is_read_back_from_the_device(p):
    assert everything(replace(p, **{k: getattr(p, k).to("meta") for k in FIELDS})).is_meta


@every_kind
def test_derivatives_are_finite_at_the_extremes(p):
    n, rng = len(p.blocks), np.random.default_rng(0)
    base = rng.normal(size=(200, n)) * 10.0 ** rng.integers(-1, 7, (200, 1))
    base[rng.uniform(size=base.shape) < 0.2] = UNAVAILABLE
    sd = p.sd * torch.tensor(rng.choice([0, 1e-6, 1, 1, 3], (200, n)))
    corr = torch.stack([p.corr, p.corr.sign()]).repeat(100, 1, 1)
    inputs = [x.clone().requires_grad_() for x in (torch.tensor(base), p.worth, sd, corr)]
    values = everything(Payoffs(*inputs, p.in_levels, p.blocks))
    first = torch.autograd.grad(values.sum(), inputs, create_graph=True, materialize_grads=True)
    second = torch.autograd.grad(sum(g.sum() for g in first), inputs, materialize_grads=True)
    assert all(x.isfinite().all() for x in (values, *first, *second))


@pytest.mark.parametrize("name", ["independent", "probit"])
def test_an_action_that_is_not_on_offer_drops_out(name):
    p, rule = KINDS[name], Rectangles(512)
    closed = replace(p, base=p.base.index_fill(0, torch.tensor(3), UNAVAILABLE))
    fewer = Payoffs(
        p.base[:3], p.worth[:3], p.sd[:3], p.corr[:3, :3], p.in_levels[:3], p.blocks[:3]
    )
    assert_close(everything(closed, 512), everything(fewer, 512), 1e-4)
    assert rule.log_probability(closed, 3) == rule.log_ccp(closed)[3] == UNAVAILABLE


def test_an_action_without_a_shock():
    p, rule = payoffs([0.3, 0, -1], [1, 0, 0.6], in_levels=[0, 0, 1]), Rectangles(64)
    nearly = replace(p, sd=p.sd + 1e-8)
    assert_close(rule.log_ccp(p), [by_panels(nearly, a) for a in range(3)], 1e-7)


@pytest.mark.parametrize("action", range(5))
@pytest.mark.parametrize("is_known", [False, True])
def test_log_probabilities_keep_falling_beyond_the_possible(action, is_known):
    p = careers()
    gaps = torch.tensor(np.geomspace(1e3, 1e8, 300))[:, None]
    own = torch.eye(5)[action]
    p = replace(p, base=p.base - gaps * own, sd=p.sd * (1 - is_known * own))
    log_p = Rectangles(32).log_probability(p, action, is_known=is_known)
    assert log_p.isfinite().all()
    assert (log_p.diff() < 0).all()


@pytest.mark.parametrize("error", [0.0, 0.3])
def test_a_measured_shock_conditions_as_a_gaussian(error):
    p, signal = KINDS["two blocks"], 0.4
    cov = (p.corr * p.sd * p.sd[:, None]).numpy()
    gain = cov[0] / (cov[0, 0] + error**2)
    known = p.given(0, *torch.tensor(np.array([signal, error])))
    assert_close(known.corr * known.sd * known.sd[:, None], cov - np.outer(gain, cov[0]), 1e-14)
    assert_close(known.base, p.base + torch.tensor(gain * signal * ~np.array(p.in_levels)), 1e-14)
    assert_close(known.worth, np.exp(gain * signal * p.in_levels), 1e-14)


@pytest.mark.parametrize("p", [KINDS["wage"], KINDS["two blocks"], careers()])
@pytest.mark.parametrize("error", [0.0, 0.3])
def test_choices_given_the_wage_average_to_the_choice(p, error):
    rule, (z, weights) = Rectangles(256), np.polynomial.hermite_e.hermegauss(120)
    signals = torch.tensor(z * np.hypot(float(p.sd[0]), error))
    known = p.given(0, signals, torch.tensor(error, dtype=torch.float64))
    for is_known in {False, error == 0}:
        given = rule.log_probability(known, 0, is_known=is_known).exp().numpy()
        expected = float(rule.log_probability(p, 0).exp())
        assert given @ weights / weights.sum() == pytest.approx(expected, abs=1e-4)


def test_closed_forms_do_not_use_the_points():
    assert [name for name, p in KINDS.items() if is_exact(p.in_levels)] == ["binary"]
    assert torch.equal(everything(KINDS["binary"], 16), everything(KINDS["binary"], 64))
