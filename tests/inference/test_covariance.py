"""Covariances against published and closed-form values, and what is said when there are none."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from cases import assert_close, buses, random_arrays, small_mixture
from scipy import stats

import ddc_torch as ddc
from ddc_torch.errors import DegenerateFitWarning, IdentificationError, OptionError, SolverError
from ddc_torch.inference.resampling.label_matching import match_types

FEATURES, TRANSITIONS = random_arrays(d=3)


@pytest.fixture(scope="module")
def mixture():
    theta = [[1.0, -0.5, 0.3], [-0.6, 0.8, 1.0]]
    model = ddc.LinearModel(FEATURES, TRANSITIONS, 0.9, theta=theta, pi=[0.7, 0.3])
    return ddc.estimate(model, ddc.simulate(model, 300, 8), n_starts=1, tol=1e-8)


def single(features=FEATURES, n_units=200, **options):
    truth = ddc.LinearModel(FEATURES, TRANSITIONS, 0.9, theta=[1.0, -0.5, 0.3])
    return ddc.LinearModel(features, TRANSITIONS, 0.9, **options), ddc.simulate(truth, n_units, 40)


@pytest.mark.parametrize("initial_state", ["stationary", "conditional"])
def test_small_mixture(data_dir, initial_state):
    model, panel, expected = small_mixture(data_dir)
    result = ddc.estimate(model, panel, initial_state=initial_state, n_starts=1)
    assert_close(result.standard_errors(), expected[initial_state]["sandwich_se"], 1e-6)
    assert result.covariance_labels[2:] == (
        *("theta3[1]", "theta1[2]", "theta2[2]", "theta3[2]", "pi[1]"),
    )
    assert list(result.covariances) == ["sandwich"]


@pytest.mark.parametrize("equation", ["policy_valuation", "bellman", "euler", "epl"])
def test_buses(data_dir, equation):
    result = ddc.estimate(*buses(data_dir), initial_state="conditional", equation=equation)
    assert_close(result.standard_errors("bhhh"), [1.5815, 0.6383], 1e-4)
    assert_close(result.standard_errors("hessian"), [1.3513, 0.5538], 1e-4)


def test_a_binomial_share_has_its_closed_form():
    model = ddc.LinearModel([[[0.0], [1.0]]], [[[1.0]]] * 2, 0.5)
    frame = pd.DataFrame({"i": range(50), "t": 0, "x": 0, "a": [1] * 10 + [0] * 40})
    result = ddc.estimate(
        model, ddc.Panel.from_frame(frame, unit="i", time="t", state="x", action="a")
    )
    for kind in ("sandwich", "hessian", "bhhh"):
        share = result.delta(lambda theta, pi: theta[0, 0].sigmoid(), kind)
        assert_close(share.value, 0.2, 1e-7)
        assert_close(share.standard_errors, (0.2 * 0.8 / 50) ** 0.5, 1e-7)


def test_the_units_of_a_feature_do_not_matter():
    scale = np.array([1e5, 1.0, 1e-4])
    plain, scaled = (ddc.estimate(*single(FEATURES * s), tol=1e-5) for s in (1, scale))
    assert_close(scaled.standard_errors() * torch.tensor(scale), plain.standard_errors(), 1e-6)


def test_only_the_fields_are_read(mixture):
    copy = dataclasses.replace(mixture, covariances={})
    text, draws = copy.summary(), copy.draws(3)
    assert text == mixture.summary()
    assert torch.equal(copy.covariance(), mixture.covariance())
    assert torch.equal(draws.pi, mixture.draws(3).pi)
    copy.covariance().zero_()
    assert torch.equal(copy.covariance(), mixture.covariance())


def test_delta_method_and_wald_tests(mixture):
    covariance, (a, b) = mixture.covariance(), mixture.theta[:, 0]
    gradient = covariance.new_zeros(7)
    gradient[0], gradient[3], gradient[6] = mixture.pi[0], mixture.pi[1], a - b
    mean = mixture.delta(lambda theta, pi: pi @ theta)
    assert_close(mean.covariance[0, 0], gradient @ covariance @ gradient, 1e-14)
    assert_close(mean.interval(0.9)[1], mean.value + 1.6448536270 * mean.standard_errors, 1e-9)

    contrast = torch.tensor(np.hstack([np.eye(3), -np.eye(3), np.zeros((3, 1))]))
    gap = mixture.theta[0] - mixture.theta[1]
    statistic = float(gap @ torch.linalg.solve(contrast @ covariance @ contrast.T, gap))
    test = mixture.wald(lambda theta, pi: [theta[0] - theta[1], theta[1, 0] - theta[0, 0]])
    assert (test.statistic, test.df) == (pytest.approx(statistic), 3)
    z = float((mixture.pi[1] - 0.25) / covariance[6, 6].sqrt())
    assert mixture.wald({"pi[2]": 0.25}).p_value == pytest.approx(2 * stats.norm.sf(abs(z)))


def test_draws(mixture):
    theta, pi = mixture.draws(20_000, seed=1)
    found = torch.cat([theta.flatten(1), pi[:, :1]], 1).T.cov()
    errors = mixture.standard_errors()
    assert_close((found - mixture.covariance()) / errors / errors[:, None], 0 * found, 0.04)
    wide = dataclasses.replace(mixture, covariances={"sandwich": 400 * mixture.covariance()})
    pi = wide.draws(500).pi
    assert bool((pi > 0).all())
    assert_close(pi.sum(1), np.ones(500), 1e-14)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.covariance("robust"), "'sandwich', 'hessian', 'bhhh'"),
        (lambda r: r.summary("robust"), "kind is 'robust'"),
        (lambda r: r.intervals(95), "between 0 and 1"),
        (lambda r: r.draws(0), "positive integer"),
        (lambda r: r.delta(lambda theta, pi: theta[0, 0].item()), "in torch"),
        (lambda r: r.delta(lambda theta, pi: (-pi).log()), "not finite"),
        (lambda r: r.wald(lambda theta, pi: pi.sum() - 1), "no sampling variance"),
        (lambda r: r.wald({"pi[1]": 0.5, "pi[2]": 0.4}), "contradict"),
        (lambda r: r.wald({"theta1": 0}), r"Choose from 'theta1\[1\]'"),
    ],
)
def test_bad_requests(mixture, call, message):
    with pytest.raises(OptionError, match=message):
        call(mixture)


def test_parameters_that_enter_as_a_product_are_named():
    def utility(theta, x, a):
        return a["in"] * (theta.a * theta.b * x.z - theta.c)

    parameters = {"a": 1.0, "b": 0.5, "c": 0.0}
    model = ddc.Model(
        [ddc.states.AR1("z", 0.5)], ["out", "in"], beta=0.9, utility=utility, parameters=parameters
    )
    with warnings.catch_warnings(action="ignore"):
        result = ddc.estimate(model, ddc.simulate(model, 100, 5))
    with pytest.raises(IdentificationError, match=r"do not identify 'a', 'b'\."):
        result.covariance()
    assert "do not identify 'a', 'b'" in " ".join(result.summary().split())
    assert "nan" not in result.summary().lower().split()
    assert result.to_frame().note.str.len().min() > 0


def test_types_that_one_choice_cannot_tell_apart_are_named():
    model = ddc.LinearModel([[[0.0], [1.0]]], [[[1.0]]] * 2, 0.5, theta=[[1.0], [-1.0]])
    with warnings.catch_warnings(action="ignore"):
        result = ddc.estimate(model, ddc.simulate(model, 300, 1), n_starts=1)
    with pytest.raises(IdentificationError, match=r"theta1\[1\]"):
        result.covariance()


def test_a_parameter_at_a_bound_is_marked_and_held():
    result = ddc.estimate(*single(bounds={"theta1": (None, 0.8)}), tol=1e-9)
    fixed = ddc.estimate(*single(fixed={"theta1": 0.8}), tol=1e-9)
    with pytest.warns(DegenerateFitWarning, match="'theta1'"):
        assert_close(result.standard_errors()[1:], fixed.standard_errors(), 1e-8)
    assert result.to_frame().note.tolist() == ["at a bound", "", ""]
    assert fixed.to_frame().note.tolist() == ["fixed", "", ""]
    assert "at a bound" in result.summary()


@pytest.mark.parametrize(("gap", "note"), [(1e-7, "at a bound"), (1e-3, "")])
def test_an_estimate_a_hair_inside_its_bound_is_at_it(gap, note, tmp_path):
    free = float(ddc.estimate(*single(), tol=1e-10).theta[0, 0])
    result = ddc.estimate(*single(bounds={"theta1": (None, free + gap)}), tol=1e-10)
    assert float(result.theta[0, 0]) == pytest.approx(free, abs=1e-9)
    result.save(tmp_path / "result.ddc")
    for each in (result, ddc.load(tmp_path / "result.ddc")):
        assert each.to_frame().note.tolist() == [note, "", ""]


def test_a_coefficient_in_small_units_is_not_at_its_bound_of_zero():
    result = ddc.estimate(*single(FEATURES * np.array([1e7, 1, 1]), bounds={"theta1": (0, None)}))
    assert 0 < result.theta[0, 0] < 2e-7
    assert result.to_frame().note.tolist() == ["", "", ""]


def test_an_action_that_is_never_taken_leaves_the_other_errors():
    never = np.zeros((12, 3, 1))
    never[:, 2] = 1
    available = np.tile([True, True, False], (12, 1))
    small = ddc.LinearModel(FEATURES, TRANSITIONS, 0.9, available=available, theta=[1, -0.5, 0.3])
    panel = ddc.simulate(small, 200, 10)
    with warnings.catch_warnings(action="ignore"):
        result = ddc.estimate(
            ddc.LinearModel(np.dstack([FEATURES, never]), TRANSITIONS, 0.9), panel
        )
    frame = result.to_frame()
    assert frame.note.tolist() == ["", "", "", "not determined"]
    assert_close(frame.std_error[:3].tolist(), ddc.estimate(small, panel).standard_errors(), 1e-5)


def test_too_few_units_for_a_sandwich():
    result = ddc.estimate(*single(n_units=2))
    with pytest.raises(IdentificationError, match='kind="hessian"'):
        result.covariance()
    assert bool((result.standard_errors("hessian") > 0.05).all())


def test_estimates_that_are_no_fixed_point():
    model = ddc.models.EntryGame(2.0, n_firms=2, shifters=[])
    panel = ddc.simulate(model, 300, 3)
    with pytest.warns(ddc.ConvergenceWarning):
        result = ddc.estimate(model, panel, max_iter=1)
    with pytest.raises(SolverError, match="did not converge"):
        result.covariance()
    assert "NOT CONVERGED" in result.summary()
    with pytest.raises(OptionError, match="1-step"):
        ddc.estimate(model, panel, equation="policy_valuation", steps=1).covariance()


def test_labels_are_matched_by_assignment():
    reference = torch.tensor([[0.0], [1.0], [5.0]])
    # Taking the nearest for each type in turn would give 0.6 to the second.
    assert match_types(torch.tensor([[2.0], [5.0], [0.6]]), reference).tolist() == [2, 0, 1]


def test_inference_mode_changes_nothing(tmp_path):
    def errors():
        model = ddc.models.EntryExit(n_grid=3, n_types=1)
        result = ddc.estimate(model, ddc.simulate(model, 300, 8))
        result.save(tmp_path / "result.ddc")
        loaded = ddc.load(tmp_path / "result.ddc")
        return result.standard_errors(), loaded.delta(lambda t, _: t[0, 0] * t[0]).standard_errors

    with torch.inference_mode():
        inside = errors()
    torch.testing.assert_close(inside, errors())
