"""Counts of identical units give those units' figures. Weights that look like counts say so."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from cases import assert_close

import ddc_torch as ddc
from ddc_torch.data.frequencies import looks_counted
from ddc_torch.data.transitions import fit_ar1, transition_frequencies
from ddc_torch.errors import DataWarning, IdentificationError, OptionError, PanelError

pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")
ROLES = {"unit": "unit", "time": "time", "action": "action"}
GIVEN = {"initial_state": "conditional"}
FEATURES = {"stay": lambda x, a: a["in"] * x.lag, "level": lambda x, a: a["in"]}
MODEL = ddc.Model([ddc.states.LaggedAction("lag")], ["out", "in"], FEATURES, beta=0.0, theta=[1, 0])
MIXTURE = MODEL.with_parameters([[1.0, -1.5], [1.0, 1.0]], [0.6, 0.4]).constrain(shared=["stay"])


def merged(panel, model):
    """One unit for each distinct history, with its count in "n"."""
    frame = panel.to_frame(model)
    history = (frame.lag + frame.action).groupby(frame.unit).sum()
    frame["n"] = frame.unit.map(history.map(history.value_counts()))
    return frame[frame.unit.isin(history.drop_duplicates().index)]


def read(frame, model=MODEL, **options):
    return ddc.Panel.from_frame(frame, **ROLES, model=model, **options)


@pytest.fixture(scope="module")
def cells():
    table = {"lag": ["out", "out", "in", "in"], "action": ["out", "in"] * 2}
    return pd.DataFrame(table | {"unit": range(4), "time": 0, "n": [600, 200, 300, 900]})


@pytest.fixture(scope="module")
def histories():
    panel = ddc.simulate(MIXTURE, 1500, 4, seed=3, first_states=0)
    return panel, merged(panel, MIXTURE)


@pytest.mark.parametrize("kind", ["sandwich", "hessian", "bhhh"])
def test_a_table_of_two_by_two_has_the_textbook_errors(cells, kind):
    result = ddc.estimate(MODEL, read(cells, frequency="n"), **GIVEN, tol=1e-10)
    assert_close(result.theta[0], np.log([9, 1 / 3]), 1e-8)
    assert_close(result.standard_errors(kind), np.sqrt([sum(1 / cells.n), 1 / 600 + 1 / 200]), 1e-8)
    loglik = 1500 * np.log(0.75) + 500 * np.log(0.25)
    assert f"BIC {2 * np.log(2000) - 2 * loglik:,.2f}," in result.summary(kind)
    assert "2,000 units, 2,000 observations" in result.summary(kind)


@pytest.mark.parametrize("own_panels", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_the_bootstrap_draws_each_counted_unit(cells, own_panels):
    result, sizes = ddc.estimate(MODEL, read(cells, frequency="n"), **GIVEN), set()

    def transitions(panel):
        sizes.add(panel.sample_size)
        return MODEL

    draws = ddc.bootstrap(result, 100, transitions=transitions if own_panels else None)
    # A standard deviation of 100 draws has a relative error of 7%.
    np.testing.assert_allclose(draws.standard_errors(), result.standard_errors(), 0.2)
    assert sizes == ({2000} if own_panels else set())


def test_counted_units_stay_in_their_cluster(histories):
    frame = histories[1].assign(town=lambda f: f.unit % 7)
    counted = read(frame, frequency="n", cluster="town")
    repeated = replace(counted.select(torch.repeat_interleave(counted.frequency)), frequency=None)
    with pytest.warns(DataWarning, match="only 7 clusters"):
        first, second = (
            ddc.bootstrap(ddc.estimate(MODEL, panel, **GIVEN), 4) for panel in (counted, repeated)
        )
    assert_close(first.theta, second.theta, 1e-6)


def test_the_number_of_types_is_chosen_and_tested_as_for_the_units(histories):
    panel, frame = histories
    counted = read(frame, frequency="n")
    assert (counted.n_units, counted.sample_size, counted.n_observations) == (16, 1500, 6000)
    right, found = (ddc.select_types(MIXTURE, each, 2, **GIVEN) for each in (panel, counted))
    pd.testing.assert_frame_equal(found.table, right.table, atol=1e-4)
    assert found.n_types == 2
    test = ddc.likelihood_ratio_test(*found.results.values(), 3, n_starts=2)
    assert test.statistic == pytest.approx(2 * right.table.loglik.diff()[2], abs=1e-3)
    # Were the copies of a history simulated as one, the ratios would be about 100 times as large.
    assert test.draws.max() < 12


def test_weights_that_are_counts_point_to_the_remedy_and_it_cures(histories):
    panel, frame = histories
    weighted = ddc.estimate(MODEL, read(frame, weight="n"), **GIVEN)
    with pytest.warns(DataWarning, match="frequency='n'"):
        assert weighted.standard_errors().min() > 0.1
    with pytest.warns(DataWarning, match="frequency='n'"):
        assert "frequency=" in ddc.latex_table(weighted)
    right = ddc.estimate(MODEL, panel, **GIVEN)
    assert_close(weighted.standard_errors("hessian"), right.standard_errors("hessian"), 1e-6)
    cured = ddc.estimate(MODEL, read(frame, frequency="n"), **GIVEN)
    assert_close(cured.standard_errors(), right.standard_errors(), 1e-6)


def test_the_errors_of_a_small_table_are_not_called_too_small(cells):
    result = ddc.estimate(MODEL, read(cells, weight="n"), **GIVEN)
    with pytest.warns(DataWarning, match="too large.*frequency='n'") as caught:
        result.standard_errors()
    assert "too small" not in str(caught[0].message)


def test_many_counted_histories_are_noticed_and_a_survey_is_not():
    panel = ddc.simulate(MODEL, 3000, 8, first_states=0)
    counted = read(merged(panel, MODEL), weight="n")
    with pytest.warns(DataWarning, match="look like counts"):
        ddc.estimate(MODEL, counted, **GIVEN).standard_errors()
    with pytest.warns(DataWarning, match="look like counts"):
        ddc.select_types(MODEL, counted, 1, **GIVEN)
    rng = np.random.default_rng(0)
    for seed, periods in enumerate([1, 3, 6, 9, 12, 30] * 5):
        sample = ddc.simulate(MODEL, 60, periods, seed)
        assert not looks_counted(replace(sample, weight=rng.integers(1, 900, 60)))


@pytest.mark.parametrize("sampling", [{"weight": [2900.5, 1500.5]}, {"cluster": [0, 1]}])
def test_the_hessian_is_no_remedy_with_weights_or_clusters(sampling):
    """It would take a survey weight for so many observations, and ignore the clusters."""
    result = ddc.estimate(MODEL, replace(ddc.simulate(MODEL, 2, 200), **sampling), **GIVEN)
    with pytest.raises(IdentificationError, match="needs more") as refusal:
        result.covariance()
    assert "hessian" not in str(refusal.value)


def test_the_hessian_of_survey_weights_points_to_the_sandwich():
    panel = ddc.simulate(MODEL, 200, 5)
    result = ddc.estimate(MODEL, replace(panel, weight=np.full(200, 399.5)), **GIVEN)
    with pytest.warns(DataWarning, match='too small.*kind="sandwich"'):
        result.standard_errors("hessian")
    assert_close(
        result.standard_errors(), ddc.estimate(MODEL, panel, **GIVEN).standard_errors(), 1e-6
    )


@pytest.mark.parametrize(
    ("count", "words"),
    [(0, "at least 1"), (-2, "negative"), (2.5, "weight="), (None, "needs a"), ("x", "not a num")],
)
def test_a_bad_count_is_named(cells, count, words):
    with pytest.raises(PanelError, match=f"'n' is .* row 1.*{words}"):
        read(cells.assign(n=[3, count, 1, 1]), frequency="n")


def test_counts_survive_frames_files_selections_and_saving(cells, tmp_path):
    cells.assign(w=[1.5, 1.5, 2.0, 2.0]).to_csv(tmp_path / "cells.csv", index=False)
    both = {"weight": "w", "frequency": "n"}
    panel = ddc.Panel.from_file(tmp_path / "cells.csv", **ROLES, model=MODEL, **both)
    assert repr(panel) == "Panel(4 units, 4 rows, counted as 2,000, weighted)"
    assert panel.to_frame().frequency.tolist() == cells.n.tolist()
    assert panel.select([3, 0]).full_weight.tolist() == [1800, 900]
    result = ddc.estimate(MODEL, panel, **GIVEN)
    result.save(tmp_path / "fit.ddc")
    assert ddc.load(tmp_path / "fit.ddc").summary() == result.summary()
    with pytest.raises(OptionError, match="count it twice"):
        read(cells, weight="n", frequency="n")
    with pytest.raises(PanelError, match="whole number"):
        replace(panel, frequency=[1, 2, 3, 0.5])


def test_transitions_count_the_units(histories):
    columns = {"unit": "unit", "time": "time"}
    full, counted = (
        frame.assign(x=1 * (frame.lag == "in"))
        for frame in (histories[0].to_frame(MODEL), histories[1])
    )
    assert_close(
        transition_frequencies(counted, **columns, state="x", frequency="n"),
        transition_frequencies(full, **columns, state="x"),
        1e-12,
    )
    right = fit_ar1(full, **columns, column="x")
    found = fit_ar1(counted, **columns, column="x", frequency="n")
    assert (found.rho, found.sigma, found.n) == pytest.approx((right.rho, right.sigma, right.n))


def test_the_fit_plot_has_the_weighted_frequencies(cells):
    for sampling in ({"weight": "n"}, {"frequency": "n"}):
        result = ddc.estimate(MODEL, read(cells, **sampling), **GIVEN)
        for line in result.plot_fit(by="lag").axes[0].lines:
            assert_close(line.get_ydata(), [0.25, 0.75], 1e-6)


def test_tables_say_that_an_estimate_is_weighted():
    panel = ddc.simulate(MODEL, 200, 5)
    weighted = replace(panel, weight=np.linspace(1000, 3000, 200), columns={"weight": "per_sons"})
    fits = [ddc.estimate(MODEL, each, **GIVEN) for each in (panel, weighted)]
    assert "eight" not in ddc.latex_table(fits[0])
    assert r"(2): Weighted by 'per\_sons'" in ddc.latex_table(fits)
    assert "a mean of 2,000" in repr(ddc.select_types(MODEL, weighted, 1, **GIVEN))
