"""Shocks in any units: where their search begins, their inverses, and scales that run off."""

import warnings
from functools import cache

import numpy as np
import pytest
import torch

import ddc_torch as ddc
from ddc_torch.errors import DDCWarning
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.shocks import Logit, NestedLogit, Normal, Wage

S, Free = ddc.states, ddc.Free
NESTS = {"shop": ["repair", "replace"]}
quiet = pytest.mark.filterwarnings("ignore::ddc_torch.errors.DDCWarning")
FAMILIES = {
    "logit": Logit,
    "nested": lambda scale: NestedLogit(NESTS, 0.6, scale),
    "normal": Normal,
}
FEATURES = {
    "wear": lambda x, a: -a["run"] * x.wear / 3,
    "repair": lambda x, a: -a["repair"] * (1 + x.wear / 4),
    "replace": lambda x, a: -1.0 * a["replace"],
}


def shop(shocks, **options):
    wear = S.Stock("wear", 8, {"run": 1, "repair": -2, "replace": -8})
    actions = ["run", "repair", "replace"]
    return ddc.Model([wear], actions, FEATURES, beta=0.8, shocks=shocks, **options)


def true_shop(shocks, unit=1.0, **options):
    values = {"wear": unit, "repair": 0.6 * unit, "replace": 2.5 * unit}
    return shop(shocks, **options).with_parameters(values)


@cache
def repairs():
    return ddc.simulate(true_shop(NestedLogit(NESTS, 0.6)), n_units=300, n_periods=10, seed=0)


def worker(sd, worth=1.0, level=0.0, **first):
    wage = Wage("log_wage", lambda t, x: t.level + t.returns * x.exper, 0.1, worth)
    return ddc.Model(
        [S.Stock("exper", 5, {"home": -1, "work": 1})],
        ["home", "work"],
        {"home": lambda x, a: a["home"]},
        parameters={"level": level, "returns": 0.0, **first},
        beta=0.8,
        shocks=Normal(sd, wages={"work": wage}),
    )


@cache
def careers():
    truth = worker([7000, 0.3]).with_parameters({"home": 25_000, "level": 9.7, "returns": 0.1})
    return ddc.simulate(truth, n_units=100, n_periods=5, seed=0)


def fit(model, panel, **options):
    return ddc.estimate(model, panel, initial_state="conditional", **options)


@cache
def well_begun(family):
    if family == "wages":
        return fit(worker(Free([7000, 0.3]), level=10.0), careers())
    return fit(shop(FAMILIES[family](Free(1.0)), fixed={"wear": 1}), repairs())


def first(model, name, panel=None):
    problem = Problem(model, panel or careers(), "conditional")
    return float(problem.first_theta[0, model.names.index(name)])


@pytest.mark.parametrize(("unit", "start"), [(1e-5, 1), (1e-3, 1), (1e3, 1), (1e7, 1), (1, 1e6)])
@pytest.mark.parametrize(
    "family", ["logit", "nested", pytest.param("normal", marks=pytest.mark.thorough)]
)
def test_a_scale_is_found_from_any_start(family, unit, start):
    result = fit(shop(FAMILIES[family](Free(start)), fixed={"wear": unit}), repairs(), max_iter=25)
    best = well_begun(family)
    assert not result.findings and result.loglik == pytest.approx(best.loglik, abs=1e-5)
    torch.testing.assert_close(result.theta / unit, best.theta, rtol=1e-4, atol=0)
    errors = result.standard_errors() / unit, best.standard_errors()
    torch.testing.assert_close(*errors, rtol=1e-3, atol=0, equal_nan=True)


@pytest.mark.parametrize("start", [1.0, 1e10])
def test_a_plain_shock_beside_wages_in_dollars_is_found_from_any_start(start):
    model, best = worker(Free([start, 0.5])), well_begun("wages")
    result = fit(model, careers(), max_iter=25)
    assert result.converged and not result.findings
    torch.testing.assert_close(result.theta, best.theta, rtol=1e-4, atol=0)
    # The declared model accepts its estimate, however far that is from the start.
    torch.testing.assert_close(model.with_parameters(result.theta).theta.detach(), result.theta)


def test_the_worth_of_a_dollar_is_found_from_one():
    result = fit(worker([1, Free(0.5)], Free(1.0)), careers(), max_iter=25)
    expected = 1 / well_begun("wages").to_frame().estimate["sd.home"]
    assert result.to_frame().estimate["worth.work"] == pytest.approx(expected, rel=1e-4)


def test_only_a_free_start_that_is_far_off_moves_and_only_within_its_bounds():
    far = worker(Free([1.0, 0.5]))
    assert 3000 < first(far, "sd.home") < 12_000
    assert first(worker(Free([1000, 0.5])), "sd.home") == 1000
    assert first(far.constrain(bounds={"sd.home": (0.5, 200)}), "sd.home") == 200
    assert first(far.constrain(fixed={"sd.home": 2}), "sd.home") == 2
    assert first(worker(lambda t: [t.s, 0.3], s=1.0), "s") == 1
    # A common sd is also that of the log wage.
    assert first(worker(Free(0.5)), "sd") < 1


def test_given_values_stay_and_a_run_that_stalls_on_them_is_told_the_size():
    model = worker(Free([1.0, 0.5]))
    given = model.with_parameters({"home": 25_000, "level": 9.7, "sd.home": 10})
    with pytest.warns(DDCWarning) as caught:
        result = fit(model, careers(), init=given.theta, max_iter=1)
    assert result.to_frame().estimate["sd.home"] < 100
    assert any("sd.home is" in str(w.message) and "e+03" in str(w.message) for w in caught)


@quiet
@pytest.mark.parametrize(
    "family", ["logit", "nested", pytest.param("normal", marks=pytest.mark.thorough)]
)
def test_a_scale_that_runs_off_is_blamed_on_the_fixed_coefficient(family):
    model = shop(FAMILIES[family](Free(1.0)), fixed={"wear": -1, "repair": 0})
    result = fit(model, repairs(), max_iter=25)
    messages = {finding.code: finding.message for finding in result.findings}
    assert "sets the units ('wear' = -1)" in messages["unbounded_shock"]
    assert "max_iter" not in messages.get("not_converged", "")
    assert "fewer types" not in result.summary()
    assert ddc.solve(result.model).ccp.isfinite().all()
    change = ddc.counterfactual(result.model, theta={"replace": 0.0})
    assert np.isfinite(change.welfare["change"]).all()


@quiet
def test_a_dissimilarity_that_runs_off_is_named():
    # Wear favours replacing over repairing, and this model holds the opposite.
    features = {
        "wear": lambda x, a: a["repair"] * x.wear / 8,
        "repair": lambda x, a: a["repair"],
        "run": lambda x, a: a["run"],
        "old": lambda x, a: a["run"] * x.wear,
    }
    shocks, like = NestedLogit(NESTS, Free(0.9)), shop(Logit())
    wear = S.Stock("wear", 8, {"run": 1, "repair": -2, "replace": -8})
    model = ddc.Model([wear], like.actions, features, beta=0, shocks=shocks, fixed={"wear": 1})
    result = fit(model, repairs())
    assert [finding.code for finding in result.findings] == [
        "unbounded_shock",
        "no_finite_estimate",
    ]
    assert "The choice within the nest" in result.warnings[0]


def test_values_that_hardly_vary_beside_very_wide_shocks_are_solved():
    values = {"wear": 1.0, "repair": 0.0, "replace": 3e9}
    model = shop(Logit(Free(1e10))).with_parameters(values)
    expected = torch.tensor([0.0, 0.0, -0.3], dtype=torch.float64).softmax(0)
    torch.testing.assert_close(ddc.solve(model).ccp[0, 3], expected)
    change = ddc.counterfactual(model, theta={"replace": 0.0}).welfare["change"].iloc[0]
    assert change == pytest.approx(1e10 * np.log(3 / (2 + np.exp(-0.3))) / 0.2, rel=1e-6)


def test_a_large_scale_that_the_data_determine_draws_no_finding():
    shocks = Logit(lambda t: t.log_scale.exp())
    model = shop(shocks, fixed={"wear": 1000}, parameters={"log_scale": 0.0})
    start = true_shop(shocks, 1000, parameters={"log_scale": 0.0}).with_parameters({"log_scale": 7})
    result = fit(model, repairs(), init=start.theta)
    assert result.loglik == pytest.approx(well_begun("logit").loglik, abs=1e-5)
    assert not result.findings


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e4, 1e8])
@pytest.mark.parametrize("family", [*FAMILIES, "wages"])
def test_the_inverse_gives_the_values_back_in_any_units(family, unit):
    if family == "wages":
        values = {"home": 1.5 * unit, "level": np.log(unit), "returns": 0.1}
        model = worker([0.4 * unit, 0.3]).with_parameters(values)
    else:
        allowed = {"available": lambda x, a: (x.wear > 0) | (a["run"] > 0)}
        model = true_shop(FAMILIES[family](1.5 * unit), unit, **allowed)
    shocks = model.shocks_at(model.theta.detach())
    shape = (1, 1, model.n_actions, *model.space.shape)
    noise = torch.from_numpy(np.random.default_rng(0).normal(size=shape))
    values = shocks.normalised(model.masked(unit * noise), -3)
    found = shocks.inverse(shocks.log_ccp(values, -3), -3)
    torch.testing.assert_close(
        found.clamp_min(-1e20), values.clamp_min(-1e20), rtol=0, atol=1e-6 * unit
    )


def test_a_nested_logit_in_money_is_the_plain_one_in_other_units(tmp_path):
    plain = ddc.solve(true_shop(NestedLogit(NESTS, 0.6)))
    money = ddc.solve(true_shop(NestedLogit(NESTS, 0.6, scale=50), 50))
    torch.testing.assert_close(money.ccp, plain.ccp)
    torch.testing.assert_close(money.values, 50 * plain.values)
    assert repr(NestedLogit(NESTS, 0.6, scale=1)) == repr(NestedLogit(NESTS, 0.6))
    result = well_begun("nested")
    result.save(tmp_path / "r.ddc")
    again = ddc.load(
        tmp_path / "r.ddc", model=shop(NestedLogit(NESTS, 0.6, Free(1.0)), fixed={"wear": 1})
    )
    assert again.model.constraints.ranges == result.model.constraints.ranges
    assert again.summary() == result.summary() and "scale=Free(1)" in again.summary()


def test_a_counterfactual_dissimilarity_above_one_draws_a_warning():
    model = true_shop(NestedLogit(NESTS, Free(0.6), Free(2.0)))
    with pytest.warns(DDCWarning, match="The counterfactual has dissimilarity = 1.5"):
        ddc.counterfactual(model, theta={"dissimilarity": 1.5})
    with warnings.catch_warnings():
        warnings.simplefilter("error", DDCWarning)
        ddc.counterfactual(model, theta={"dissimilarity": 1.0, "scale": 3.0})
