"""The prices' VAR where some prices are blank, too few, or in lockstep."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import ddc_torch as ddc
from ddc_torch.demand.incomplete_moments import second_moments
from ddc_torch.demand.price_fit import fit_prices

SLOPES = 0.5 * np.eye(8) + 0.2 * np.eye(8, k=1)
SHOCKS = 0.01 * (0.7 * np.eye(8) + 0.3)


def simulated(households=400, trips=11):
    """Prices of (households, trips, brands) from the VAR above."""
    rng, prices = np.random.default_rng(0), [np.zeros((households, 8))]
    for _ in range(20 + trips):
        shocks = rng.multivariate_normal(np.zeros(8), SHOCKS, households)
        prices.append(prices[-1] @ SLOPES.T + shocks)
    return 3 + np.stack(prices[-trips:], 1)


def blanked(prices, share):
    blank = np.random.default_rng(1).random(prices.shape) < share
    return np.where(blank, np.nan, prices)


def read(prices, weight=None):
    trips, prices = prices.shape[1], prices.reshape(-1, 8)
    choice = (np.random.default_rng(2).random(prices.shape) - np.isnan(prices)).argmax(1)
    frame = pd.DataFrame(prices, columns=[f"price.{brand}" for brand in "abcdefgh"])
    frame = frame.assign(id=frame.index // trips, choice=np.array(list("abcdefgh"))[choice])
    if weight is None:
        return ddc.Purchases.from_wide(frame)
    return ddc.Purchases.from_wide(frame.assign(w=weight.repeat(trips)), weight="w")


def test_em_finds_the_maximum_of_the_likelihood():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(200, 3)) @ rng.normal(size=(3, 3))
    seen, weight = rng.random((200, 3)) > 0.3, rng.uniform(0.5, 2, 200)
    groups = [(p, (seen == p).all(1)) for p in np.unique(seen, axis=0) if p.any()]

    def covariance(x):
        root = np.zeros((3, 3))
        root[np.tril_indices(3)] = x
        return root @ root.T

    def loss(x):
        laws = (multivariate_normal(cov=covariance(x)[np.ix_(p, p)]) for p, _ in groups)
        parts = zip(laws, groups, strict=True)
        return -sum(weight[rows] @ law.logpdf(values[rows][:, p]) for law, (p, rows) in parts)

    best = minimize(loss, np.linalg.cholesky(np.cov(values.T))[np.tril_indices(3)])
    moments, settled = second_moments(values, seen, weight)
    assert settled
    assert_allclose(moments, covariance(best.x), atol=2e-4)


@pytest.mark.parametrize("share", [0.0001, 0.15, 0.35])
def test_blanks_at_random_leave_the_var_about_where_it_was(share):
    whole, fitted = (fit_prices(read(blanked(simulated(), x)), "var") for x in (0, share))
    assert_allclose(fitted["persistence"], whole["persistence"], atol=0.002 + 0.2 * share)
    assert_allclose(fitted["shock_covariance"], whole["shock_covariance"], atol=0.004 * share**0.5)
    assert_allclose(fitted["persistence"], SLOPES, atol=0.08)


@pytest.mark.parametrize("shared", [0, 1])
def test_regional_brands_are_linked_through_the_others(shared):
    prices = simulated()
    prices[shared:200, :, 2] = prices[200:, :, 6] = np.nan
    process = ddc.demand.build(read(prices), prices="continuous")[0].price_process
    assert_allclose(process.persistence, SLOPES, atol=0.08)
    assert_allclose(process.shock_covariance, SHOCKS, atol=0.0015)


def test_blanks_do_not_part_the_means_of_prices_that_move_together():
    prices = simulated(100)
    prices[..., 5] = prices[..., 1] + np.random.default_rng(3).normal(0, 0.001, (100, 11))
    fitted = fit_prices(read(blanked(prices, 0.15)), "var")
    assert fitted["mean"][5] == pytest.approx(fitted["mean"][1], abs=1e-4)
    difference = np.eye(8)[5] - np.eye(8)[1]
    assert abs((difference @ fitted["persistence"])[5]) < 0.12


def test_columns_never_seen_together_are_independent_given_the_rest():
    rng = np.random.default_rng(0)
    values, seen = rng.normal(size=(400, 3)) + rng.normal(size=(400, 1)), np.ones((400, 3), bool)
    seen[:200, 0] = seen[200:, 1] = False
    moments, _ = second_moments(values, seen, np.ones(400))
    assert moments[0, 1] == pytest.approx(moments[0, 2] * moments[1, 2] / moments[2, 2])


def test_a_weight_repeats_a_household_with_blanks():
    prices, weight = blanked(simulated(100), 0.15), 1 + np.arange(100) % 3
    weighted = fit_prices(read(prices, weight), "var")
    for name, expected in fit_prices(read(prices.repeat(weight, 0)), "var").items():
        assert_allclose(weighted[name], expected, atol=1e-9)


@pytest.mark.filterwarnings("ignore:no trip chooses")
def test_too_few_pairs_are_counted():
    prices = simulated(100)
    prices[6:, :, 3] = np.nan
    with pytest.warns(ddc.DataWarning, match=r"only 60 pair.* of 'd'. .* needs 80 pairs.*merge"):
        fit_prices(read(prices), "var")
    prices[1:, :, 3] = np.nan
    with pytest.raises(ddc.DDCError, match=r"only 10 pair.* of 'd'. .* needs 16 pairs.*merge"):
        fit_prices(read(prices), "var")
    assert fit_prices(read(prices), "ar1")["shock_covariance"][3][3] > 0


@pytest.mark.parametrize("share", [0, 0.15])
def test_a_refusal_names_only_the_brands_at_fault(share):
    prices = simulated(100)
    prices[..., 5] = prices[..., 1]
    data = read(blanked(prices, share))
    with pytest.raises(ddc.DDCError, match=r"of 'b', 'f' are collinear.*\"ar1\"\.$"):
        ddc.demand.build(data, prices="var")
    with pytest.raises(ddc.DDCError, match=r"'b', 'f' are.*\"ar1\" with degree=\"auto\""):
        ddc.demand.build(data, prices="continuous")
    assert ddc.demand.build(data, prices="ar1", degree="auto")[0].cloud is not None
    prices[..., 5] = prices[:, :1, 5]
    with pytest.raises(ddc.DDCError, match=r"price of 'f' has a persistence of 1\.000"):
        fit_prices(read(blanked(prices, share)), "var")
