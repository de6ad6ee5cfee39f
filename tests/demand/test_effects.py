"""Elasticities and welfare against a dense re-solve, closed forms and finite differences."""

import dataclasses
import itertools

import numpy as np
import pytest
import torch
from scipy.special import logsumexp, softmax

import ddc_torch as ddc
from ddc_torch.demand import elasticities, price_change
from ddc_torch.errors import DegenerateFitWarning, SolverError
from ddc_torch.models import BrandChoice

POLICY = {"add": {"a": 0.25}, "multiply": {"a": 1.1, "c": 0.9}}
VAR = {
    "mean": [1.0, 0.8, 0.6],
    "persistence": [[0.5, 0.15, 0.0], [-0.1, 0.4, 0.1], [0.05, 0.0, 0.6]],
    "shock_covariance": [[0.02, 0.005, 0.0], [0.005, 0.015, 0.0], [0.0, 0.0, 0.01]],
}
DISPLAY = np.array([0.3, 0.1, 0.0])


def taxed(prices):
    return prices * [1.1, 1.0, 0.9] + [0.25, 0.0, 0.0]


class Dense:
    """One type by policy iteration on full matrices. Arrays are (lag, price point, brand)."""

    def __init__(self, model, theta, prices):
        n_z = len(prices)
        chain = model.dynamics.operator.to_dense().numpy()[:n_z, :n_z]
        constants = np.append(theta[:2], 0) + (theta[4] * DISPLAY if len(theta) > 4 else 0)
        flow = constants + theta[2] * prices + theta[3] * np.eye(3)[:, None]
        self.values, identity = np.zeros((3, n_z)), np.eye(3 * n_z)
        for _ in range(12):
            self.choice_values = flow + model.beta * chain @ self.values.T
            self.ccp = softmax(self.choice_values, -1)
            moves = np.einsum("lza,zy->lzay", self.ccp, chain).reshape(identity.shape)
            payoff = (self.ccp * (flow - np.log(self.ccp))).sum(-1).ravel()
            self.values = np.linalg.solve(identity - model.beta * moves, payoff).reshape(3, n_z)
        self.mass = np.linalg.solve(identity - moves.T + 1, np.ones(3 * n_z)).reshape(3, n_z)
        self.shares = np.einsum("lz,lza->a", self.mass, self.ccp)


def brute_force(model, theta, pi):
    """Elasticities (type, horizon, brand, price), shares after the tax, and its cost."""
    prices, shares, after, cost = model.grid_prices().numpy().T, [], [], []
    for row in theta:
        base, changed = Dense(model, row, prices), Dense(model, row, taxed(prices))
        rises = [0.01 * prices * unit for unit in np.eye(3)]
        today = [softmax(base.choice_values + row[2] * rise, -1) for rise in rises]
        short = [np.einsum("lz,lza->a", base.mass, ccp) for ccp in today]
        long = [Dense(model, row, prices + rise).shares for rise in rises]
        shares.append(np.array([[base.shares] * 3, short, long]).transpose(0, 2, 1))
        after.append(changed.shares)
        cost.append((base.mass * (base.values - changed.values)).sum() / -row[2])
    shares, after, cost = (np.array([np.tensordot(pi, x, 1), *x]) for x in (shares, after, cost))
    return 100 * (shares[:, 1:] / shares[:, :1] - 1), after, cost


def computed(source, column="estimate", **options):
    change = price_change(source, **POLICY, **options)
    return (
        elasticities(source, **options).table[column].to_numpy(),
        change.shares["after" if column == "estimate" else "after_std_error"].to_numpy(),
        change.compensating_variation[column].to_numpy(),
    )


@pytest.mark.parametrize(("beta", "n_grid"), [(0.0, 2), (0.99, 3), (0.9999, 2), (0.9, 5)])
def test_effects_match_a_dense_re_solve(beta, n_grid):
    theta = np.array([[1.5, 0.2, -3.0, 2.0, 0.7], [-0.5, 1.0, -1.0, -0.6, 0.2]])[: 1 + (n_grid < 5)]
    pi = [0.7, 0.3] if len(theta) == 2 else [1.0]
    options = {"n_grid": n_grid, "attributes": {"display": DISPLAY}, "theta": theta, "pi": pi}
    model = BrandChoice(list("abc"), VAR, beta, **options)
    for ours, dense in zip(computed(model), brute_force(model, theta, pi), strict=True):
        np.testing.assert_allclose(ours, dense.ravel(), rtol=1e-7, atol=1e-7)


def test_a_static_model_has_the_logit_closed_forms():
    prices = {"mean": [1.0, 0.8, 0.6], "persistence": 0.0, "shock_covariance": [0.04, 0.01, 0.0]}
    model = BrandChoice(list("abc"), prices, 0.0, n_grid=2, theta=[1.0, 0.5, -2.0, 0.0])
    points = np.array(list(itertools.product([0.8, 1.2], [0.7, 0.9], [0.6])))
    utility = np.array([1.0, 0.5, 0.0]) - 2 * points
    ccp = softmax(utility, 1)
    slopes = -2 * points[:, None] * ccp[:, :, None] * (np.eye(3) - ccp[:, None])
    found = elasticities(model, step=1e-5)
    for horizon in ("short", "long"):
        np.testing.assert_allclose(found.matrix(horizon), slopes.sum(0) / ccp.sum(0)[:, None], 1e-4)
    np.testing.assert_array_equal(found.own()["estimate"], np.diag(found.matrix()))
    change = price_change(model, **POLICY)
    later = utility - 2 * (taxed(points) - points)
    cost = (logsumexp(utility, 1) - logsumexp(later, 1)).mean() / 2
    assert change.compensating_variation.loc["all", "estimate"] == pytest.approx(cost, abs=1e-10)
    np.testing.assert_allclose(change.shares.loc["all", "after"], softmax(later, 1).mean(0), 1e-9)


def test_an_equal_tax_on_every_brand_costs_its_present_value(small_result):
    change = price_change(small_result, add=dict.fromkeys("abc", 0.1))
    np.testing.assert_allclose(change.compensating_variation, [[0.1 / 0.05, 0]] * 3, atol=1e-7)
    np.testing.assert_allclose(change.shares["change"], 0, atol=1e-9)
    np.testing.assert_allclose(change.by_household, 2.0)


def test_delta_errors_match_finite_differences_of_the_dense_re_solve(small_result):
    alpha = np.append(small_result.theta.numpy().ravel(), small_result.pi[0].item())

    def dense(alpha):
        parts = brute_force(small_result.model, alpha[:8].reshape(2, 4), [alpha[8], 1 - alpha[8]])
        return np.concatenate([part.ravel() for part in parts])

    jacobian = np.array([dense(alpha + h) - dense(alpha - h) for h in 1e-4 * np.eye(9)]).T / 2e-4
    expected = np.sqrt(np.diag(jacobian @ small_result.covariance().numpy() @ jacobian.T))
    np.testing.assert_allclose(np.concatenate(computed(small_result, "std_error")), expected, 1e-4)


def test_draws_agree_with_the_delta_method(small_result):
    delta, drawn = (
        price_change(small_result, **POLICY, errors=kind, n_draws=30).compensating_variation
        for kind in ("delta", "draws")
    )
    np.testing.assert_allclose(drawn["estimate"], delta["estimate"])
    np.testing.assert_allclose(drawn["std_error"], delta["std_error"], rtol=0.4)


@pytest.mark.parametrize("alpha", [0.0, 0.5])
def test_no_money_figure_for_a_price_coefficient_that_is_not_negative(small_design, alpha):
    model = small_design.with_parameters({"price": [-3.0, alpha]})
    with pytest.warns(DegenerateFitWarning, match="Type 2 has a price coefficient"):
        change = price_change(model, **POLICY)
    assert change.compensating_variation["estimate"].isna().tolist() == [True, False, True]
    assert change.shares["after"].notna().all()


def test_no_standard_error_of_money_if_draws_cross_zero(wide_frame):
    model, panel = ddc.demand.build(ddc.Purchases.from_wide(wide_frame(alpha=-0.15)), n_grid=2)
    result = ddc.estimate(model, panel, initial_state="conditional")
    with pytest.warns(DegenerateFitWarning, match="some draws"):
        change = price_change(result, **POLICY, errors="draws", n_draws=20)
    assert change.compensating_variation.loc["all"].isna().tolist() == [False, True]


@pytest.mark.parametrize("constant", [-500.0, -1e4])
def test_a_brand_that_a_type_never_buys_has_no_elasticity_for_it(small_result, constant):
    model = small_result.model.with_parameters({"brand_b": [0.0, constant]})
    result = dataclasses.replace(small_result, model=model, theta=model.theta.detach())
    result.covariances["sandwich"] = small_result.covariance()
    found = elasticities(result)
    missing = found.table[found.table.isna().any(axis=1)].droplevel(["horizon", "price"])
    assert missing.index.tolist() == [("2", "b")] * 6
    np.testing.assert_allclose(found.matrix().loc["b"], found.matrix(type=1).loc["b"], rtol=1e-9)


def test_households_that_never_switch_have_no_long_run_shares(small_design):
    model = small_design.with_parameters({"repeat": 60.0})
    with pytest.raises(SolverError, match="never switch"):
        elasticities(model)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "No price is changed"),
        ({"add": {"d": 1}}, "no brand 'd'"),
        ({"add": 0.25}, "dict from brands"),
        ({"add": {"a": float("nan")}}, "finite"),
        ({"multiply": {"a": 0}}, "positive"),
        ({**POLICY, "errors": "bootstrap"}, "Choose"),
    ],
)
def test_bad_policies_are_refused(small_design, options, message):
    with pytest.raises(ddc.DDCError, match=message):
        price_change(small_design, **options)


def test_other_models_are_refused():
    with pytest.raises(ddc.DDCError, match="needs a BrandChoice"):
        elasticities(ddc.models.BusEngine())
    with pytest.raises(ddc.DDCError, match="every brand available"):
        elasticities(BrandChoice(list("abc"), VAR, available=lambda x, a: 1 - a["a"]))


def test_long_run_shares_under_prices_that_all_but_stand_still():
    """With no loyalty, a share is the logit's mean over the prices' own long run."""
    prices = {"mean": [1.0, 1.0], "persistence": 0.995, "shock_covariance": [4e-4, 0.0]}
    with pytest.warns(ddc.errors.DataWarning, match="too coarse"):
        model = BrandChoice(["a", "b"], prices, 0.9, discretisation="tauchen", theta=[0.5, -4, 0])
    chain, price = model.dynamics.operator.to_dense().numpy()[:5, :5], model.grid_prices()[0]
    mass = np.append(1, np.cumprod(np.diag(chain, 1) / np.diag(chain, -1)))
    share = mass @ torch.sigmoid(0.5 - 4 * (price - 1)).numpy() / mass.sum()
    found = price_change(model, add={"a": 0.1}).shares
    assert found.before["all", "a"] == pytest.approx(share, abs=1e-8)


@pytest.mark.thorough
def test_an_estimated_beta_adds_its_error():
    known = BrandChoice(["a", "b", "c"], VAR, 0.6, n_grid=2, theta=[0.5, 0.2, -3.0, 2.0])
    free = BrandChoice(["a", "b", "c"], VAR, ddc.Free(0.6), n_grid=2, theta=known.theta.detach())
    result = ddc.estimate(free, ddc.simulate(known, 3000, 30), init=free)

    def figures(source):
        money = price_change(source, **POLICY).compensating_variation
        return np.vstack([elasticities(source).table, money])

    def at(point):
        other = known.with_parameters(point[:4])
        other.beta = float(point[4])
        return figures(other)[:, 0]

    point, steps = result.theta[0], 1e-4 * torch.eye(5).double()
    slopes = np.array([at(point + step) - at(point - step) for step in steps]) / 2e-4
    errors = np.sqrt(np.diag(slopes.T @ result.covariance().numpy() @ slopes))
    np.testing.assert_allclose(figures(result), np.column_stack([at(point), errors]), 1e-5, 1e-8)
