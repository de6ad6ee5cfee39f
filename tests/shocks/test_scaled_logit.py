"""Starts, resampled choices, counterfactuals and demand under shocks that are not the default.

Gumbel shocks of scale σ with parameters σθ give the very choices of the logit at θ, and σ times
its utility. The package is told only their surplus and log P, and log P is no choice value here.
"""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
import torch
from cases import assert_close, firms

import ddc_torch as ddc
from ddc_torch.inference.resampling.resimulate import resimulate

SCALE = 2.5
THETA = torch.tensor([[1.0, -0.5, 1.0], [0.4, 0.7, 2.0]], dtype=torch.float64)


class ScaledLogit(ddc.shocks.Shocks):
    def __init__(self, scale):
        self.scale = scale

    def surplus(self, values, dim):
        return self.scale * (values / self.scale).logsumexp(dim)

    def log_ccp(self, values, dim):
        return (values / self.scale).log_softmax(dim)


def both(build, theta, scale=SCALE, **options):
    scaled = build(theta=scale * theta, shocks=ScaledLogit(scale), **options)
    return build(theta=theta, **options), scaled


def fit(model, panel, **options):
    return ddc.estimate(model, panel, progress=False, **{"tol": 1e-9} | options)


@cache
def case(off_grid):
    """The two models of firms, and one panel."""
    z = ddc.states.AR1("z", rho=0.6, n=5, interpolate=off_grid)
    models = both(firms, THETA, z=z, pi=[0.6, 0.4])
    panel = ddc.simulate(models[0], 500, 15, seed=2)
    if off_grid:
        frame = panel.to_frame(models[0])
        frame["z"] *= np.random.default_rng(0).uniform(0.8, 1.0, len(frame))
        panel = ddc.Panel.from_frame(
            frame, unit="unit", time="time", action="action", model=models[0]
        )
    return models, panel


@cache
def results(off_grid):
    models, panel = case(off_grid)
    return [fit(model, panel, init=model, initial_state="stationary_ml") for model in models]


@pytest.mark.parametrize(
    "init", ["auto", "random", "perturbed", "kmeans", "frequency", "sieve", "neural_sieve", "npl"]
)
def test_every_start_reaches_the_logits_estimate(init):
    (_, model), panel = case(False)
    result = fit(model, panel, init=init, initial_state="stationary_ml", tol=1e-7)
    assert_close(result.theta, SCALE * results(False)[0].theta, 1e-5)


@pytest.mark.parametrize("scale", [500, 1e4])
@pytest.mark.parametrize(
    ("build", "theta"),
    [(firms, THETA), (partial(ddc.models.BusEngine, 0.95), THETA.new_tensor([[6.0, 9.0]]))],
    ids=["two types", "buses"],
)
def test_wide_shocks_do_not_pass_for_a_flat_likelihood(build, theta, scale):
    models = both(build, theta, scale)
    panel = ddc.simulate(models[0], 200, 15, seed=2)
    logit, wide = (fit(model, panel, tol=1e-7) for model in models)
    assert wide.findings == logit.findings == ()
    assert_close(wide.theta / scale, logit.theta, 1e-5)
    errors = [each.standard_errors()[: theta.numel()] for each in (wide, logit)]
    assert_close(errors[0] / scale, errors[1], 1e-5)


@pytest.mark.parametrize("init", ["frequency", "sieve"])
def test_a_two_step_estimate_inverts_the_first_stage(init):
    """Its first choice probabilities matter, so log P must not pass for choice values."""
    models = both(firms, THETA[:1])
    panel = ddc.simulate(models[0], 500, 15, seed=2)
    start = ddc.starts.Frequency(smoothing=1e-9) if init == "frequency" else init
    logit, scaled = (fit(model, panel, init=start, steps=1) for model in models)
    assert_close(scaled.theta, SCALE * logit.theta, 1e-6)


@pytest.mark.filterwarnings("ignore:Units begin between grid points")
@pytest.mark.parametrize("off_grid", [False, True])
@pytest.mark.parametrize("from_panel", [False, True])
def test_paths_welfare_and_their_errors_are_the_logits(off_grid, from_panel):
    def tax(theta, x, a):
        return -0.3 * theta.entry * a["active"]

    start = case(off_grid)[1] if from_panel else None
    logit, scaled = (
        ddc.counterfactual(result, utility=tax, during=range(1, 3), start=start, n_periods=4)
        for result in results(off_grid)
    )
    assert scaled.warnings == logit.warnings
    np.testing.assert_allclose(scaled.to_frame(), logit.to_frame(), rtol=1e-4, atol=1e-9)
    np.testing.assert_allclose(scaled.long_run, logit.long_run, rtol=1e-4, atol=1e-9)
    np.testing.assert_allclose(scaled.welfare, SCALE * logit.welfare, rtol=1e-4)


def test_choices_along_observed_paths_have_the_logits_frequencies():
    models, panel = case(True)
    entries = []
    for model in models:
        rng, solution = np.random.default_rng(0), ddc.solve(model)
        panels = [resimulate(solution, panel, "conditional", rng) for _ in range(4)]
        frame = pd.concat(drawn.to_frame(model) for drawn in panels)
        entries.append((frame["action"] == "active").groupby(frame["lag"], observed=True).mean())
    np.testing.assert_allclose(*entries, atol=0.025)


def test_demand_leaves_its_logit_market_to_the_logit():
    prices = {"mean": [1.0, 0.8, 0.6], "persistence": 0.5, "shock_covariance": [0.03, 0.02, 0.01]}

    def brands(**options):
        return ddc.models.BrandChoice(list("abc"), prices, 0.9, n_grid=2, **options)

    models = both(brands, torch.tensor([[1.0, 0.5, -3.0, 0.8]], dtype=torch.float64))
    panel = ddc.simulate(models[0], 200, 20, seed=0)
    fits = [fit(model, panel) for model in models]
    logit, scaled = map(ddc.demand.elasticities, fits)
    np.testing.assert_allclose(scaled.table, logit.table, rtol=1e-4)
    logit, scaled = (ddc.demand.price_change(result, add={"a": 0.2}) for result in fits)
    np.testing.assert_allclose(scaled.shares, logit.shares, rtol=1e-4)
    money = [change.compensating_variation for change in (scaled, logit)]
    np.testing.assert_allclose(*money, rtol=1e-4)
