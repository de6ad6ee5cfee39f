"""The error of integration over normal shocks, against estimates made with the other points."""

import json
from functools import cache

import pytest
import torch

import ddc_torch as ddc
from ddc_torch.estimation import design
from ddc_torch.inference import enrichment
from ddc_torch.models import twin
from ddc_torch.runs.folder import result_json
from ddc_torch.shocks.normal import family

S, Normal, Free = ddc.states, ddc.shocks.Normal, ddc.Free
CORR = [[1, 0.5, 0.2, 0], [0.5, 1, -0.3, 0.1], [0.2, -0.3, 1, 0.6], [0, 0.1, 0.6, 1]]
unsettled = pytest.mark.filterwarnings("ignore:The integral over the normal shocks")


def repairs(points="auto", corr=CORR, price=()):
    features = {"wear": lambda x, a: -a["a"] * x.wear / 2, "cost": lambda x, a: a["a"] - 1.0}
    features |= {"price": lambda x, a: a["b"] * x.price} if price else {}
    return ddc.Model(
        [S.Stock("wear", 4, {"a": 1, "b": -1, "c": -2, "d": -4}), *price],
        [*"abcd"],
        features,
        beta=0.8,
        shocks=Normal(1, corr, points=points),
        theta=[1.0] * len(features),
    )


@cache
def panel():
    return ddc.simulate(repairs(), n_units=5000, n_periods=10, seed=0)


@cache
def estimate(points):
    return ddc.estimate(repairs(points), panel(), initial_state="conditional")


def move(one, other):
    errors = torch.tensor(one.to_frame("hessian").std_error.to_numpy())
    return float(((one.theta - other.theta) / errors).abs().max())


@pytest.fixture
def few_first_points(monkeypatch):
    monkeypatch.setattr(family, "FIRST_POINTS", 32)


@unsettled
@pytest.mark.thorough
def test_a_given_number_is_kept_and_the_move_is_that_of_an_estimate_with_twice_as_many():
    few, more = estimate(32), estimate(64)
    report = few.approximation
    assert report.n_points == few.model.shocks.n_points == 32 and not report.settled
    assert report.change == pytest.approx(move(few, more), rel=0.1)
    there = repairs(64).with_parameters(few.theta)(panel(), initial_state="conditional").detach()
    assert report.loglik_change == pytest.approx(abs(few.loglik - float(there)), abs=0.01)
    (finding,) = few.findings
    assert finding.code == "unsettled_points" and finding.data["points"] == 32
    assert '"auto"' in finding.message and "32 points of integration" in few.summary()


@pytest.mark.thorough
def test_auto_doubles_until_the_estimate_settles_and_all_later_work_keeps_the_points(
    few_first_points, tmp_path
):
    result = ddc.estimate(repairs(), panel(), initial_state="conditional")
    count = result.approximation.n_points
    assert count > 64 and result.approximation.change < 0.01
    assert result.model.shocks.n_points == count and result.model.shocks.points == "auto"
    assert move(result, estimate(2048)) < 0.02
    assert float(result.model(panel(), initial_state="conditional").detach()) == pytest.approx(
        result.loglik, abs=1e-4
    )
    result.save(tmp_path / "fit.ddc")
    loaded = ddc.load(tmp_path / "fit.ddc", model=repairs())
    assert loaded.model.shocks.n_points == count and loaded.approximation == result.approximation
    again = ddc.estimate(repairs(), panel(), initial_state="conditional", init=loaded)
    assert again.iterations <= 2 and again.approximation.n_points == count
    same = result.model.with_states(S.Stock("wear", 5, {"a": 1, "b": -1, "c": -2, "d": -4}))
    assert same.shocks.n_points == count
    assert json.dumps(result_json.estimates(result, None)["approximation"])


@pytest.mark.thorough
def test_the_bootstrap_a_profile_and_a_counterfactual_use_the_settled_points(monkeypatch):
    monkeypatch.setattr(family, "FIRST_POINTS", 16)
    result = ddc.estimate(repairs(corr=None), panel(), initial_state="conditional")
    used, rule = set(), Normal._rectangles
    monkeypatch.setattr(Normal, "_rectangles", lambda self: used.add(self.n_points) or rule(self))
    ddc.bootstrap(result, 3)
    result.profile("cost")
    ddc.counterfactual(result, theta={"cost": 2.0})
    assert used == {result.approximation.n_points} != {16}


def test_auto_warns_where_it_cannot_afford_to_settle(few_first_points, monkeypatch):
    monkeypatch.setattr(enrichment, "_MOST_WORK", 0)
    with pytest.warns(ddc.ConvergenceWarning, match=r"goes no further.*points=128"):
        result = ddc.estimate(repairs(), panel(), initial_state="conditional")
    assert result.approximation.n_points == 32


def test_closed_forms_have_no_error_of_integration():
    model = ddc.Model(
        [S.Stock("wear", 4, {"run": 1, "renew": -4})],
        ["run", "renew"],
        {"wear": lambda x, a: -a["run"] * x.wear},
        beta=0.8,
        shocks=Normal(),
    )
    result = ddc.estimate(model, ddc.simulate(model, n_units=50, n_periods=5))
    assert result.approximation is None and "ntegration" not in result.summary()


@pytest.mark.parametrize("corr", [None, CORR])
@pytest.mark.parametrize("points", [16, 100, "auto"])
@pytest.mark.parametrize("n_choices", [10, 1000, 100_000])
def test_a_doubling_changes_every_rule(corr, points, n_choices):
    shocks = repairs(points, corr).shocks.at_data(n_choices)
    doubled = shocks.with_points(2 * shocks.n_points)
    assert doubled.work() > 1.2 * shocks.work()
    assert doubled.work_at_data() > 1.2 * shocks.work_at_data()


@pytest.mark.thorough
def test_points_settle_beside_a_basis(tmp_path, few_first_points, monkeypatch):
    monkeypatch.setattr(enrichment, "ROUGH_LOGLIK", 0)
    monkeypatch.setattr(enrichment, "_MOST_POINTS", 64)
    model = repairs(corr=None, price=[S.Continuous("price", rho=0.5, degree=2)])
    result = ddc.estimate(model, ddc.simulate(model, n_units=60, n_periods=5, seed=0))
    report = result.approximation
    assert report.integration.settled and report.degree == 2
    assert report.integration.n_points == result.model.shocks.n_points == 64
    assert "Approximation" in result.summary() and "Integration" in result.summary()
    result.save(tmp_path / "fit.ddc")
    assert ddc.load(tmp_path / "fit.ddc", model=model).approximation == report


def careers(points):
    wage = ddc.shocks.Wage("log_wage", lambda theta, x: theta.level + theta.slope * x.years, 0.2)
    return ddc.Model(
        [S.Period("age", 1, 8), S.Stock("years", 8, {"work": 1})],
        ["work", "school", "home"],
        {"school": lambda x, a: a["school"] * 1.0, "home": lambda x, a: a["home"] * 1.0},
        parameters={"school": 1.0, "home": 1.5, "level": 0.0, "slope": 0.1},
        shocks=Normal([Free(0.5), 1, 1], wages={"work": wage}, points=points),
        beta=0.9,
        reachable_from={"age": 1, "years": 0},
    )


@unsettled
@pytest.mark.thorough
def test_a_large_life_is_checked_and_estimated_again_by_its_score(monkeypatch, few_first_points):
    monkeypatch.setattr(twin, "_LARGE", 0)
    monkeypatch.setattr(family, "_SMALL_GRID", 0)
    truth = careers(4096)
    data = ddc.simulate(truth, n_units=300, n_periods=4, seed=0)
    few, more = (ddc.estimate(careers(n), data, init=truth) for n in (32, 64))
    assert few.model.shocks.has_draws and few.fit.memory is not None
    assert few.approximation.change == pytest.approx(move(few, more), rel=0.15)

    def no_slopes_on_the_grid(*arguments, **options):
        raise AssertionError

    monkeypatch.setattr(design, "_swept", no_slopes_on_the_grid)
    monkeypatch.setattr(enrichment.Run, "from_guess", no_slopes_on_the_grid)
    monkeypatch.setattr(few.fit.problem.model.shocks, "points", "auto")
    fit, report = enrichment._refined(few.fit, True)
    monkeypatch.undo()
    assert fit.converged and report.n_points > 32 and report.settled
    monkeypatch.setattr(family, "_SMALL_GRID", 0)
    by_npl = ddc.estimate(careers(report.n_points), data, init=few)
    monkeypatch.setattr(twin, "_LARGE", 0)
    by_score = ddc.estimate(careers(report.n_points), data, init=few)
    torch.testing.assert_close(fit.state.theta, by_score.theta, rtol=0, atol=1e-5)
    # NPL takes P for the slope of the surplus, which holds only up to the error of integration.
    assert by_npl.fit.memory is None and move(by_score, by_npl) < 0.02
