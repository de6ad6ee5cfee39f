"""Each family's estimate, standard errors and counterfactual are those of the dense twin."""

from unittest import mock

import numpy as np
import pytest
from cases import assert_close, buses
from shock_cases import FAMILIES, Case, Comparison

import ddc_torch as ddc
from ddc_torch.estimation.outer_step import score_step
from ddc_torch.likelihood.terms import family_choices
from ddc_torch.models import twin
from ddc_torch.shocks import NestedLogit, Normal
from ddc_torch.shocks.normal import family as normal

pytestmark = pytest.mark.filterwarnings(
    "error::ddc_torch.errors.DDCWarning", "ignore:The discount factor beta is weakly"
)
WAGE = "log wage with error"


def check(case, **options):
    Comparison(case, case.estimate(**options)).check()


def thorough(*values):
    return pytest.param(*values, marks=pytest.mark.thorough)


@pytest.mark.parametrize(
    "name", [name if family.is_exact else thorough(name) for name, family in FAMILIES.items()]
)
def test_each_family(name):
    case = Case(name)
    # At the usual start some of the two wages are all but impossible, which makes a long search.
    check(case, init=case.model if name == "two wages" else "auto")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("scale", {"horizon": True, "terminal": True, "by_type": ("b", "scale")}),
        ("nest in money", {"terminal": True, "limited": True, "by_type": ("b", "scale")}),
        ("nest", {"terminal": True, "limited": True, "absent": 0.2}),
        ("nest", {"by_type": ("b", "dissimilarity"), "stationary": True}),
        ("nest", {"z": "hidden", "stationary": True}),
        ("nest", {"z": "continuous"}),
        ("nest", {"players": 2, "horizon": True}),
        ("probit's sd", {"players": 2, "stationary": True}),
        ("log wage", {"terminal": True, "weights": True}),
        (WAGE, {"horizon": True, "limited": True, "absent": 0.2, "by_type": ("b",)}),
        (WAGE, {"by_type": ("b", "sd.b"), "stationary": True}),
        (WAGE, {"z": "hidden"}),
        thorough(WAGE, {"z": "continuous"}),
        thorough(WAGE, {"players": 2}),
        thorough("one sd of 0", {"limited": True, "absent": 0.2, "terminal": True}),
    ],
    ids=str,
)
def test_with_the_rest_of_a_model(name, options):
    check(Case(name, **options))


@pytest.mark.parametrize("equation", ["policy_valuation", "bellman", "euler", "epl"])
@pytest.mark.parametrize("name", ["nest", "log wage"])
def test_every_equation_beside_a_free_beta(name, equation):
    check(Case(name, free_beta=True, limited=name == "log wage"), equation=equation)


@pytest.mark.parametrize("name", ["nest", WAGE])
def test_a_games_npl_estimate_and_its_sandwich(name):
    check(Case(name, players=2), equation="policy_valuation")


def test_a_hessian_from_a_point_nearby_changes_nothing(monkeypatch):
    monkeypatch.setattr(family_choices, "_DEAR", 0)
    check(Case(WAGE, by_type=("b", "sd.b")))


@pytest.mark.parametrize("name", ["nest", WAGE])
def test_the_score_step_of_a_large_life_cycle(name, monkeypatch):
    monkeypatch.setattr(twin, "_LARGE", 0)
    with mock.patch.object(score_step, "score_of", wraps=score_step.score_of) as passes:
        check(Case(name, horizon=True, limited=True, by_type=("b",)))
    assert passes.called


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("correlated", {"points": 1024}),
        ("one sd of 0", {"stationary": True, "points": 512}),
        ("wage by formulas", {"horizon": True, "points": 512}),
    ],
    ids=str,
)
@pytest.mark.thorough
def test_the_draws_of_a_large_grid(name, options, monkeypatch):
    monkeypatch.setattr(normal, "_SMALL_GRID", 0)
    case = Case(name, **options)
    assert case.model.shocks.has_draws
    check(case, init=case.model)


@pytest.mark.thorough
def test_units_own_values_get_rectangles_beside_a_drawn_cloud(monkeypatch):
    monkeypatch.setattr(normal, "_SMALL_GRID", 0)
    case = Case("independent", z="continuous", horizon=True)
    start = {"age": 0, "own": 0, "z": 0.0}
    outcome = ddc.counterfactual(case.model, theta={"b": 1.3}, start=start, n_periods=1)
    expected = case.twin.effects(case.types[0], {"b": 1.3}, 1)[0]
    assert outcome.path.loc["b", "change"].item() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "parameter"), [(WAGE, "error.b"), thorough("independent", "sd.c")]
)
def test_a_search_leaves_a_deviation_of_zero_where_the_score_vanishes(name, parameter):
    case = Case(name)
    lowest = case.model.constraints.ranges[parameter][0]
    check(case, init=case.model.with_parameters({parameter: lowest}))


@pytest.mark.parametrize("options", [{}, {"horizon": True}, {"terminal": True}, {"players": 2}])
def test_a_nested_logit_at_one_is_the_logit(options):
    case, found = Case("nest", **options), []
    for shocks in (ddc.shocks.Logit(), NestedLogit({"n": ["b", "c"]}, 1.0)):
        model = case.declared(shocks)
        result = case.estimate(model)
        solution = result.solution
        found.append([result.theta, result.standard_errors(), solution.values, solution.ccp])
    for pair in zip(*found, strict=True):
        assert_close(*pair, 1e-7)


@pytest.mark.parametrize(
    ("groups", "expected"), [((4,), [6.0748, 1.1830]), ((1, 2, 3, 4), [6.0020, 1.3994])]
)
def test_the_probit_buses(data_dir, groups, expected):
    model, panel = buses(data_dir, groups, shocks=Normal())
    result = ddc.estimate(model, panel, initial_state="conditional")
    assert result.converged
    np.testing.assert_allclose(result.theta[0], expected, atol=5e-5, rtol=0)
