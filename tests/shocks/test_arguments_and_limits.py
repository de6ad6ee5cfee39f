"""What users type for a family of shocks, the estimators that it allows, and its warnings."""

import math
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch

import ddc_torch as ddc
from ddc_torch.diagnostics.identification.degenerate_types import _merged
from ddc_torch.errors import DDCWarning, ModelError, OptionError
from ddc_torch.estimation.method.options import sound_pairs
from ddc_torch.parts.recipe import build_shocks, describe_shocks
from ddc_torch.shocks import Logit, NestedLogit, Normal, Wage

S, Free = ddc.states, ddc.Free
ACTIONS, NESTS = ["run", "repair", "replace"], {"shop": ["repair", "replace"]}
CORR = np.array([[1, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 1]])
quiet = pytest.mark.filterwarnings("ignore::ddc_torch.errors.DDCWarning")


def shop(shocks, unit=1.0, **options):
    features = {
        "wear": lambda x, a: -a["run"] * x.wear / 3,
        "repair": lambda x, a: -a["repair"] * (1 + x.wear / 4),
        "replace": lambda x, a: -1.0 * a["replace"],
    }
    wear = S.Stock("wear", 8, {"run": 1, "repair": -2, "replace": -8})
    model = ddc.Model([wear], ACTIONS, features, beta=0.8, shocks=shocks, **options)
    return model.with_parameters({"wear": unit, "repair": 0.6 * unit, "replace": 2.5 * unit})


def numbers(model):
    return model.declaration.shock_numbers.start[0].tolist()


def codes(result):
    return [finding.code for finding in result.findings]


@pytest.mark.parametrize(
    ("sd", "corr"),
    [
        (
            {"replace": 3, "run": 1, "repair": Free(2)},
            {("replace", "repair"): 0.2, ("run", "repair"): Free(0.5)},
        ),
        (
            pd.Series({"replace": 3, "run": 1, "repair": 2}),
            pd.DataFrame(CORR, ACTIONS, ACTIONS).iloc[::-1, [1, 0, 2]],
        ),
        (pd.Series([1, 2, 3]), pd.DataFrame(CORR)),
        (np.array([1, Free(2), 3]), [[1, 0, 0], [Free(0.5), 1, 0.2], [0, 0.2, 1]]),
    ],
)
def test_labels_decide_the_order_and_are_saved(sd, corr):
    model = shop(Normal(sd, corr))
    assert numbers(model) == [1, 2, 3, 0.5, 0, 0.2] and "\n" not in repr(model.shocks)
    again = shop(build_shocks(describe_shocks(model.shocks, model.actions)))
    assert numbers(again) == numbers(model) and again.names == model.names


def test_free_pairs_leave_the_others_at_zero():
    assert shop(Normal(1, Free({("run", "repair"): 0.1}))).names[3:] == ("corr.run.repair",)


@pytest.mark.parametrize(
    ("shocks", "words"),
    [
        (lambda: Normal({"run": 1}), "Name each action once"),
        (lambda: Normal(1, pd.DataFrame(CORR, [*"xyz"], [*"xyz"])), "the actions are"),
        (lambda: Normal(1, 2 * CORR), "From a covariance matrix"),
        (lambda: Normal(1, [[Free(1), 0, 0], [0, 1, 0], [0, 0, 1]]), "1 on its diagonal"),
        (lambda: Normal(1, np.triu(CORR)), "symmetric"),
        (lambda: Normal(1, 0.3), "the correlated pairs"),
        (lambda: Normal(1, {"run": 0.3}), "pairs of two actions"),
        (lambda: Normal(cov=CORR), "standard deviations as sd"),
        (lambda: Normal("free"), r"ddc.Free\(start\)"),
        (lambda: Normal(Free), "Give it a start"),
        (lambda: Normal, "with its brackets"),
        (lambda: Wage("w", abs, sd=1), "Normal"),
        (lambda: Logit(sigma=2), "only a scale"),
        (lambda: NestedLogit({"shop": "repair"}, 0.5), "a list of its actions"),
        (lambda: NestedLogit(NESTS), "dissimilarity"),
    ],
)
def test_a_bad_argument_is_explained(shocks, words):
    with pytest.raises(ModelError, match=words):
        shop(shocks())


@cache
def nested_panel():
    return ddc.simulate(shop(NestedLogit(NESTS, 0.6)), n_units=1000, n_periods=10, seed=0)


def test_a_dissimilarity_above_one_draws_a_warning_when_given_and_when_estimated():
    with pytest.warns(DDCWarning, match="dissimilarity is 2"):
        truth = shop(NestedLogit(NESTS, 2.0))
    model = shop(NestedLogit(NESTS, Free(0.9)))
    values = {"dissimilarity": 2.0}
    panel = ddc.simulate(model.with_parameters(values), n_units=2000, n_periods=10, seed=0)
    with pytest.warns(DDCWarning, match="The estimate has dissimilarity = "):
        result = ddc.estimate(model, panel)
    assert codes(result) == ["dissimilarity_above_one"] and numbers(truth) == [2]
    assert result.findings[0].data["values"][0] == float(result.theta[0, -1])
    assert codes(ddc.estimate(model.constrain(bounds={"dissimilarity": (None, 1)}), panel)) == []
    assert codes(ddc.estimate(model, nested_panel())) == []


def test_the_summary_names_the_family_as_it_was_written():
    model = shop(Logit(Free(1.0))).constrain(fixed={"wear": 1})
    text = ddc.estimate(model, nested_panel()).summary()
    assert "Logit(scale=Free(1))" in text and "ScaledLogit" not in text + repr(model)


def test_k_steps_need_shocks_that_do_not_move():
    free = shop(NestedLogit(NESTS, Free(0.9)))
    with pytest.raises(OptionError, match=r"inconsistent where they move with 'dissimilarity'"):
        ddc.estimate(free, nested_panel(), steps=1)
    given = shop(NestedLogit(NESTS, 0.6))
    one, full = (ddc.estimate(given, nested_panel(), steps=steps) for steps in (1, None))
    torch.testing.assert_close(one.theta, full.theta, rtol=0, atol=0.02)
    held = ddc.estimate(free.constrain(fixed={"dissimilarity": 0.6}), nested_panel(), steps=1)
    torch.testing.assert_close(held.theta[:, :3], one.theta, rtol=0, atol=1e-6)


def offers(error, sd=0.4):
    wage = Wage("log_wage", lambda theta, x: theta.level + 0.1 * x.wear, error)
    return shop(Normal([sd, 1, 1], wages={"run": wage}), parameters={"level": 0.0})


FAMILIES = {
    "nested": lambda: shop(NestedLogit(NESTS, Free(0.6))),
    "scale": lambda: shop(Logit(Free(0.8))).constrain(fixed={"wear": 1}),
    "normal": lambda: shop(Normal([1, 1, Free(1.0)])),
    "wages": lambda: offers(0.2, Free(0.4)),
}


@pytest.mark.thorough
@pytest.mark.parametrize("family", FAMILIES)
def test_every_sound_pair_gives_one_estimate(family):
    model = FAMILIES[family]()
    panel = ddc.simulate(model, n_units=150 if family == "wages" else 2000, n_periods=4, seed=0)
    first, pairs = ddc.estimate(model, panel), sound_pairs(model)
    assert {pair.split()[0] for pair in pairs} == {"policy_valuation", "bellman", "euler", "epl"}
    is_dear = family in ("normal", "wages")
    for pair in (pair for pair in pairs if not is_dear or pair.endswith("newton")):
        equation, solver = pair.split(" + ")
        options = {"equation": equation, "solver": solver, "q": math.inf}
        result = ddc.estimate(model, panel, init=1.05 * first.theta, **options)
        assert result.converged, pair
        torch.testing.assert_close(result.theta, first.theta, rtol=0, atol=2e-3, msg=pair)


@quiet
def test_an_error_that_vanishes_is_named():
    model = offers(Free(0.2), sd=0.6)
    result = ddc.estimate(model, ddc.simulate(offers(0.0), n_units=40, n_periods=5, seed=0))
    assert codes(result) == ["vanishing_shock"] and "error=0" in result.warnings[0]
    assert result.converged and result.approximation.settled


@quiet
@pytest.mark.thorough
def test_a_correlation_that_runs_to_singular_is_named():
    panel = ddc.simulate(shop(Normal([0.1, 3, 3])), n_units=500, n_periods=10, seed=0)
    corr = {("repair", "replace"): Free(0.0), ("run", "repair"): 0.3}
    model = shop(Normal(1, corr)).constrain(fixed={"wear": 1, "repair": 0.6, "replace": 2.5})
    result = ddc.estimate(model, panel, initial_state="conditional")
    assert codes(result) == ["singular_correlation"]
    assert result.converged and result.approximation.settled


@quiet
@pytest.mark.thorough
@pytest.mark.parametrize("family", [Logit, Normal])
def test_the_units_of_money_change_no_estimate_and_no_finding(family):
    def two_types(unit):
        model = shop(family(Free(unit)), unit).constrain(fixed={"wear": unit})
        values = {"replace": [1.2 * unit, 2.5 * unit]}
        return model.with_parameters(n_types=2).with_parameters(values).constrain(shared=shared)

    shared = ["repair", "scale" if family is Logit else "sd"]
    panel = ddc.simulate(two_types(1.0), n_units=300, n_periods=20, seed=0)
    plain, dollars = (ddc.estimate(two_types(unit), panel) for unit in (1.0, 1e4))
    assert codes(plain) == codes(dollars) == [] and dollars.converged
    torch.testing.assert_close(dollars.theta / 1e4, plain.theta, rtol=0, atol=1e-3)


@quiet
@pytest.mark.thorough
def test_types_with_wages_are_merged_at_their_true_loss():
    model = offers(0.1).with_parameters(n_types=2)
    panel = ddc.simulate(model, n_units=60, n_periods=5, seed=0)
    one = ddc.estimate(offers(0.1), panel, initial_state="conditional")
    two = ddc.estimate(model, panel, initial_state="conditional", init=one.theta.repeat(2, 1))
    assert codes(two) == ["identical_types"]
    assert _merged(two.fit.mixture, 0, 1).loglik == pytest.approx(one.loglik, abs=1e-4)
