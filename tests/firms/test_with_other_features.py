"""Industries with weights, resampling, saving and the fitted model, for each kind of data."""

import industries
import numpy as np
import pandas as pd
import pytest
import torch
from cases import assert_close

import ddc_torch as ddc
from ddc_torch.errors import PanelError

FIT = {"equation": "epl", "initial_state": "conditional", "tol": 1e-9}


def frame_of(seen, case, n_markets=150):
    panel = ddc.simulate(case.model, n_markets, 5)
    if seen == "rows":
        return panel.to_frame(case.model)
    counts = panel.to_counts(case.model)
    return counts if seen == "counts" else industries.net(counts)


def read(case, frame, **options):
    """Like `industries.read`, with the columns that `options` name."""
    options |= {"unit": "unit", "time": "time", "model": case.model}
    if "firm" in frame:
        return ddc.Panel.from_firms(frame, firm="firm", action="action", **options)
    gross = {name: name for name in ("exits", "entries") if name in frame}
    return ddc.Panel.from_counts(frame, firms="firms", **gross, **options)


@pytest.fixture(scope="module", params=["counts", "net changes", "rows"])
def fitted(request):
    roomy = industries.entry((9, 3), theta=(1.0, 0.9, 2.2))
    case = industries.ladder((4, 2, {"q": 2})) if request.param == "rows" else roomy
    frame = frame_of(request.param, case)
    return case, frame, ddc.estimate(case.model, read(case, frame), **FIT)


def test_a_frequency_is_so_many_copies_of_a_market(fitted):
    case, frame, _ = fitted
    frame = frame.assign(copies=1 + (frame.unit % 3 == 0))
    twice = frame[frame.copies == 2].assign(unit=lambda f: f.unit + 1000)
    copied = ddc.estimate(case.model, read(case, pd.concat([frame, twice])), **FIT)
    counted = ddc.estimate(case.model, read(case, frame, frequency="copies"), **FIT)
    weighted = ddc.estimate(case.model, read(case, frame, weight="copies"), **FIT)
    assert_close(counted.loglik, copied.loglik, 1e-6)
    assert_close(counted.covariance(), copied.covariance(), 1e-7)
    assert_close(weighted.theta, copied.theta, 1e-6)
    assert_close(counted.fit_paths().to_numpy(), copied.fit_paths().to_numpy(), 1e-6)


@pytest.mark.thorough
def test_the_bootstrap_agrees_with_the_sandwich(fitted):
    result = fitted[2]
    ratio = result.standard_errors(ddc.bootstrap(result, n_draws=60)) / result.standard_errors()
    assert (ratio.log().abs() < 0.3).all()


def test_a_saved_result_gives_the_same_reports(fitted, tmp_path):
    result, change = fitted[2], {"theta": {"entry": 1.0}, "n_periods": 3}
    result.save(tmp_path / "fit")
    loaded = ddc.load(tmp_path / "fit")
    assert_close(loaded.covariance("hessian"), result.covariance("hessian"), 1e-8)
    paths = [ddc.counterfactual(each, **change).path.to_numpy() for each in (loaded, result)]
    assert_close(*paths, 1e-7)


def test_the_fitted_model_keeps_its_equilibrium(fitted):
    case, _, result = fitted
    assert_close(ddc.solve(result.model).ccp, result.solution.ccp, 1e-8)
    other = case.model.with_parameters()
    other.load_state_dict(result.model.state_dict())
    assert_close(other.equilibrium, result.solution.ccp, 1e-8)
    assert_close(other(result.panel, initial_state="conditional").detach(), result.loglik, 1e-6)
    assert ddc.simulate(result.model, 3, 2).n_units == 3


@pytest.mark.thorough
@pytest.mark.parametrize("seen", ["counts", "net changes"])
def test_a_second_type_of_market_is_found(seen):
    case = industries.two_types()
    panel = industries.read(case, frame_of(seen, case, 300))
    models = [industries.entry(shared=["entry"]).model, case.model]
    fits = [ddc.estimate(model, panel, init=model, tol=1e-5) for model in models]
    assert ddc.likelihood_ratio_test(*fits, n_draws=3, n_starts=1).p_value == 1 / 4


def test_an_outcome_of_the_rivals_actions_needs_all_of_them():
    def sales(theta, x, a):
        return torch.distributions.Normal(theta.profit / (1 + a.rivals("stay")), 1.0)

    case = industries.entry((9, 3), theta=(1.0, 0.9, 2.2), outcomes={"sales": sales})
    frame = ddc.simulate(case.model, 30, 3).to_frame(case.model)
    incumbents = read(case, frame[frame.entrant == 0])
    with pytest.raises(PanelError, match="not every rival's choice is known"):
        ddc.estimate(case.model, incumbents)
    frame["sales"] = np.where(frame.time < 2, frame.sales, np.nan)
    assert ddc.estimate(case.model, read(case, frame[frame.entrant == 0])).converged
