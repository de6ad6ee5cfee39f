"""The price process: its estimate, its grid, and the moments of its chain."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import torch

import ddc_torch as ddc
from ddc_torch.demand.price_fit import fit_prices
from ddc_torch.models import BrandChoice

MEAN = np.array([1.0, 0.8, 0.6])
SLOPES = np.array([[0.5, 0.15, 0.0], [-0.1, 0.4, 0.1], [0.05, 0.0, 0.6]])
SHOCKS = 0.01 * np.array([[1.0, 0.4, -0.2], [0.4, 1.5, 0.1], [-0.2, 0.1, 0.5]])


def process(slopes=SLOPES, shocks=SHOCKS):
    return {"mean": MEAN, "persistence": slopes, "shock_covariance": shocks}


def moment_errors(slopes, shocks, n_grid):
    """The worst errors in the conditional means and covariances, in units of the shocks."""
    model = BrandChoice(list("abc"), process(slopes, shocks), n_grid=n_grid)
    prices = model.grid_prices().numpy()
    chain = model.dynamics.operator.to_dense().numpy()[: n_grid**3, : n_grid**3]
    mean = prices @ chain.T
    covariance = np.einsum("xy,iy,jy->xij", chain, prices, prices)
    covariance -= np.einsum("ix,jx->xij", mean, mean)
    scale = np.sqrt(np.diag(shocks))
    of_mean = (mean.T - MEAN - (prices.T - MEAN) @ slopes.T) / scale
    return np.abs(of_mean).max(), np.abs((covariance - shocks) / np.outer(scale, scale)).max()


@pytest.mark.parametrize("n_grid", [2, 3, 5])
def test_independent_prices_have_exact_conditional_moments(n_grid):
    errors = moment_errors(np.diag([0.9, -0.3, 0.5]), np.diag(np.diag(SHOCKS)), n_grid)
    assert max(errors) < 1e-12


@pytest.mark.parametrize(("n_grid", "limit"), [(2, 0.45), (3, 0.01), (5, 0.02)])
def test_the_var_has_exact_conditional_means_and_close_covariances(n_grid, limit):
    of_mean, of_covariance = moment_errors(SLOPES, SHOCKS, n_grid)
    assert of_mean < 1e-12
    assert of_covariance < limit


def test_the_simplex_of_large_grids_keeps_the_means(monkeypatch):
    by_cells = moment_errors(SLOPES, SHOCKS, 5)
    monkeypatch.setattr("ddc_torch.parts.price_process._CORNERS", 0)
    of_mean, of_covariance = moment_errors(SLOPES, SHOCKS, 5)
    assert of_mean < 1e-12
    assert by_cells[1] < of_covariance < 0.02


def test_the_var_has_the_long_run_covariance():
    model = BrandChoice(list("abc"), process(), n_grid=5)
    mass, prices = ddc.solve(model).ergodic.view(3, -1).sum(0).numpy(), model.grid_prices().numpy()
    np.testing.assert_allclose(prices @ mass, MEAN, atol=1e-10)
    expected = scipy.linalg.solve_discrete_lyapunov(SLOPES, SHOCKS)
    np.testing.assert_allclose(np.cov(prices, aweights=mass, ddof=0), expected, atol=5e-5)


def test_least_squares_recovers_a_var_and_never_pairs_two_households():
    rng = np.random.default_rng(0)
    long_run = scipy.linalg.solve_discrete_lyapunov(SLOPES, SHOCKS)
    trips = [rng.multivariate_normal(np.zeros(3), long_run, 8000)]
    for _ in range(2):
        trips.append(trips[-1] @ SLOPES.T + rng.multivariate_normal(np.zeros(3), SHOCKS, 8000))
    prices = 1 + MEAN + np.stack(trips, 1).reshape(-1, 3)
    frame = pd.DataFrame(prices, columns=["price.a", "price.b", "price.c"])
    frame = frame.assign(id=np.arange(24000) // 3, choice=rng.choice(list("abc"), 24000))
    purchases = ddc.Purchases.from_wide(frame)
    joint, apart = fit_prices(purchases, "var"), fit_prices(purchases, "ar1")
    np.testing.assert_allclose(joint["persistence"], SLOPES, atol=0.03)
    np.testing.assert_allclose(joint["shock_covariance"], SHOCKS, atol=5e-4)
    own = np.diag(SLOPES @ long_run) / np.diag(long_run)
    np.testing.assert_allclose(apart["persistence"], np.diag(own), atol=0.03)


@pytest.mark.parametrize(
    ("n_brands", "points"), [(4, [5]), (7, [4]), (8, [3]), (10, [2]), (15, [1, 2])]
)
def test_the_default_grid_fits_the_number_of_brands(wide_frame, n_brands, points):
    purchases = ddc.Purchases.from_wide(wide_frame([f"b{j}" for j in range(n_brands)]))
    model, _ = ddc.demand.build(purchases)
    assert sorted(set(model.price_process.n_grid)) == points
    assert model.n_states <= 120_000


@pytest.mark.parametrize("kind", ["ar1", "var"])
def test_a_constant_price_takes_one_point(wide_frame, kind):
    frame = wide_frame().assign(**{"price.b": 0.9})
    model, panel = ddc.demand.build(ddc.Purchases.from_wide(frame, fixed_prices=["b"]), prices=kind)
    assert model.n_states == 3 * 25
    torch.testing.assert_close(model.grid_prices()[1], torch.full((25,), 0.9, dtype=torch.float64))
    result = ddc.estimate(model, panel, initial_state="conditional")
    assert (ddc.demand.elasticities(result).own()["estimate"] < 0).all()


@pytest.mark.parametrize("kind", ["ar1", "var", "continuous"])
def test_the_fitted_process_is_shown(wide_frame, kind):
    frame = wide_frame(["a", "b_1", "c"])
    frame.loc[frame.index[(frame["choice"] != "c") & (frame.index % 12 == 5)][:7], "price.c"] = None
    purchases = ddc.Purchases.from_wide(frame)
    process = ddc.demand.build(purchases, prices=kind)[0].with_parameters(n_types=2).price_process
    table, fitted = process.to_frame(), fit_prices(purchases, kind)
    assert table["n_pairs"].to_dict() == {"a": 660, "b_1": 660, "c": 646}
    assert table["mean"].tolist() == fitted["mean"]
    assert table["persistence"].tolist() == np.diag(fitted["persistence"]).tolist()
    np.testing.assert_allclose(table["shock_sd"] ** 2, np.diag(fitted["shock_covariance"]))
    assert "646" in repr(process) and ("VAR" in repr(process)) == (kind != "ar1")
    if kind != "ar1":
        assert table.loc["a", "persistence_c"] == fitted["persistence"][0][2]
        covariance = table.loc["a", "shock_correlation_c"] * table["shock_sd"][["a", "c"]].prod()
        assert covariance == pytest.approx(fitted["shock_covariance"][0][2])


def test_prices_that_cannot_be_modelled_are_refused(wide_frame):
    frame = wide_frame()
    lockstep = ddc.Purchases.from_wide(frame.assign(**{"price.b": 2 * frame["price.a"]}))
    with pytest.raises(ddc.DDCError, match="collinear"):
        ddc.demand.build(lockstep, prices="var")
    by_household = ddc.Purchases.from_wide(frame.assign(**{"price.b": 1 + frame["id"] / 60}))
    with pytest.raises(ddc.DDCError, match=r"'b' has a persistence of 1\.000"):
        ddc.demand.build(by_household)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prices": {"mean": MEAN}}, "keys"),
        ({"prices": process(slopes=1.0)}, "root of 1.000"),
        ({"prices": process(shocks=np.ones((3, 3)))}, "lockstep"),
        ({"prices": process(shocks=[1.0, 1.0])}, "shape"),
        ({"n_grid": [3, 3]}, "2 entries"),
        ({"n_grid": 0}, "positive integer"),
        ({"base": "d"}, "no brand 'd'"),
        ({"attributes": {"price": [0, 0, 0]}}, "Two parameters are named 'price'"),
    ],
)
def test_bad_models_are_refused(options, message):
    with pytest.raises(ddc.DDCError, match=message):
        BrandChoice(list("abc"), **{"prices": process(), **options})
