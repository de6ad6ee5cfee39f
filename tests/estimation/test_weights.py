"""Weights and clusters in an estimate."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from cases import assert_close, duopoly, firms, owners

import ddc_torch as ddc
from ddc_torch.errors import OptionError
from ddc_torch.results.reports.table import criteria

pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")
N = 400
COUNTS = np.random.default_rng(0).integers(1, 5, N)


def repeated(panel):
    units = np.repeat(np.arange(N), COUNTS)
    return replace(panel.select(units), unit_ids=pd.RangeIndex(len(units)), cluster=units)


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (lambda: owners(2, shared=["price", "wear_cost"]).constrain(fixed={"beta": 0.8}), {}),
        (owners, {"initial_state": "stationary_ml"}),
        (firms, {"initial_state": "correlated"}),
        (duopoly, {}),
    ],
)
@pytest.mark.thorough
def test_whole_weights_are_repeated_units(build, options):
    model = build()
    panel = ddc.simulate(model, N, 15)
    panels = (replace(panel, weight=COUNTS), repeated(panel))
    found, expected = (ddc.estimate(model, own, tol=1e-11, n_starts=1, **options) for own in panels)
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-9)
    assert found.history.loglik.iloc[-1] == pytest.approx(
        expected.history.loglik.iloc[-1], abs=1e-6
    )
    assert found.optima.loglik[0] == pytest.approx(found.loglik, abs=1e-9)
    assert found.max_loglik == pytest.approx(expected.max_loglik, abs=1e-5)
    assert_close(found.theta, expected.theta, 1e-9)
    assert_close(found.pi, expected.pi, 1e-9)
    for kind in ("sandwich", "hessian", "bhhh"):
        assert_close(found.full_covariance(kind), expected.full_covariance(kind), 1e-7)


def test_the_scale_of_the_weights_changes_no_default():
    panel = ddc.simulate(firms(), N, 15)
    first, *others = (
        ddc.estimate(firms(), replace(panel, weight=scale * COUNTS)) for scale in (1, 1e-7, 1e9)
    )
    for other in others:
        assert_close(other.theta, first.theta, 1e-9)
        assert_close(other.standard_errors(), first.standard_errors(), 1e-7)
        assert_close(ddc.bootstrap(other, 2).theta, ddc.bootstrap(first, 2).theta, 1e-6)
        assert criteria(other)["bic"] == pytest.approx(criteria(first)["bic"], abs=1e-5)
        assert other.first_state_test.p_value == pytest.approx(first.first_state_test.p_value)


@pytest.mark.thorough
def test_copies_within_a_cluster_add_nothing():
    model, units = owners(), np.repeat(np.arange(N), 3)
    panel = ddc.simulate(model, N, 15)
    copies = replace(panel.select(units), unit_ids=pd.RangeIndex(3 * N), cluster=units)
    found, expected = (ddc.estimate(model, own, tol=1e-9) for own in (copies, panel))
    assert found.design_effect == pytest.approx(3)
    assert criteria(found)["bic"] == pytest.approx(3 * criteria(expected)["bic"])
    assert_close(found.covariance(), expected.covariance(), 1e-8)
    assert_close(ddc.bootstrap(found, 3).theta, ddc.bootstrap(expected, 3).theta, 1e-7)
    assert found.profile("beta").interval == pytest.approx(expected.profile("beta").interval, 1e-3)
    assert "clustered by 'cluster' (400 clusters)" in found.summary()
    with pytest.raises(OptionError, match="does not hold for clusters"):
        ddc.likelihood_ratio_test(found, found)


def test_few_clusters_are_named():
    panel = replace(ddc.simulate(owners(), N, 15), cluster=torch.arange(N) % 12)
    with pytest.warns(ddc.DataWarning, match="only 12 clusters"):
        (result := ddc.estimate(owners(), panel)).covariance()
    with pytest.warns(ddc.DataWarning, match="only 12 clusters"):
        result.profile("sigma", [1.0])
