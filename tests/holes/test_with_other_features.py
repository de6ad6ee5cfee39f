"""Incomplete panels with torch's derivatives, other methods, resampling, saving and bad data."""

import numpy as np
import pandas as pd
import pytest
import torch
from dense_holes import Survey, curvature, slopes
from hole_cases import Case, assert_close, check_estimate, check_prediction, point_of
from torch import func
from whole import directions

import ddc_torch as ddc

pytestmark = pytest.mark.filterwarnings("ignore::ddc_torch.errors.DDCWarning")
S = ddc.states
ALL = {"rows": 0.2, "cells": 0.15, "actions": 0.15}
ROLES = {"unit": "unit", "time": "time", "action": "action"}
CASES = {
    "holes": {"variables": "wear z", "types": 2, "outcome": True, "holes": ALL},
    "bridges": {"variables": "lag z w", "holes": {"every": 2}},
    "misreport": {"variables": "stock z", "misreport": "function", "horizon": True, "holes": ALL},
    "hidden": {"variables": "stock z", "hidden": "stock", "first": "function", "outcome": True},
    "game": {"players": 2, "stationary": True, "holes": ALL},
}


@pytest.mark.parametrize("name", CASES)
def test_second_derivatives_in_autograd_and_torch_func(name):
    case = Case(**CASES[name], n_units=30)
    model, panel, point = case.model.unconstrained(), case.panel, point_of(case.model)
    steps = np.random.default_rng(0).normal(size=(3, len(point)))
    steps[:, -case.types :] = 0
    basis = torch.from_numpy(steps[:, : -case.types]).view(3, *model.theta.shape)

    def units(change):
        theta = model.theta.detach() + torch.tensordot(change, basis, 1)
        options = {"initial_state": case.initial_state, "by_unit": True}
        return func.functional_call(model, {"theta": theta}, (panel,), options)

    zero = torch.zeros(3, dtype=torch.float64)
    assert_close(func.jacfwd(units)(zero).T, slopes(case.logliks, point, steps), "scores")
    hessian = curvature(lambda at: case.logliks(at).sum(), point, steps, [1e-6] * 3)
    assert_close(func.hessian(lambda at: units(at).sum())(zero), hessian, "torch.func")
    twice = torch.autograd.functional.hessian(lambda at: units(at).sum(), zero)
    assert_close(twice, hessian, "autograd")


@pytest.mark.parametrize("equation", ["bellman", "policy_valuation", "euler", "epl"])
def test_every_equation_gives_the_maximum(equation):
    case = Case(holes=ALL)
    check_estimate(case, case.estimate(equation=equation))


def test_a_stationary_first_state_that_is_held_fixed_solves_its_equations():
    case = Case(types=2, outcome=True, stationary=True, holes=ALL | {"first": True})
    result = case.estimate(initial_state="stationary")
    point = point_of(result)
    held = case.unpacked(point)[0]
    scores = slopes(
        lambda at: case.survey.logliks(*case.unpacked(at), held),
        point,
        directions(result).T.numpy(),
    )
    assert_close(np.linalg.solve(scores @ scores.T, scores.sum(1)), 0, "root")


def test_a_unit_begins_at_its_first_known_state():
    case = Case(variables="wear z", holes={"cells": 0.3, "first": True})
    known = case.frame[["wear", "z"]].notna().all(axis=1).groupby(case.frame.unit).cummax()
    case.survey = Survey(case.twin, case.frame[known])
    case.panel, case.frame = case.read(case.frame), case.frame[known]
    case.holes = {}
    check_estimate(case, case.estimate())


def test_a_mixture_weighs_incomplete_first_rows_by_the_complete_ones():
    case = Case("stock z", types=2, outcome=True, holes={"cells": 0.3, "first": True})
    first, fits = case.frame.drop_duplicates("unit"), case.survey.fits[0]
    counts = first.groupby(["stock", "z"]).size().to_numpy()
    # One more row, whose variables are independent, is spread over the states that fit.
    apart = fits * np.kron(*(first.groupby(n).size().to_numpy() + 1e-3 / 3 for n in ("stock", "z")))
    case.survey = Survey(case.twin, case.frame, counts + apart / apart.sum(1, keepdims=True))
    check_estimate(case, case.estimate())


@pytest.mark.parametrize(("misreport", "seed"), [("function", 0), ("function", 1), ("free", 3)])
def test_the_search_does_not_leave_a_rate_of_misreports_at_zero(misreport, seed):
    case = Case(stationary=True, misreport=misreport, unrecorded="lag", n_units=400, seed=seed)
    result, from_truth = case.estimate(n_starts=None), case.estimate(init=case.model)
    assert case.logliks(point_of(result)).sum() > case.logliks(point_of(from_truth)).sum() - 1e-6


@pytest.mark.parametrize("name", ["holes", "bridges", "misreport", "hidden"])
@pytest.mark.thorough
def test_each_bootstrap_draw_is_the_maximum_of_its_own_panel(name):
    case, drawn = Case(**CASES[name]), []
    result = case.estimate()

    def same_model(panel):
        drawn.append(panel)
        return result.model

    together = ddc.bootstrap(result, n_draws=2, seed=1)
    apart = ddc.bootstrap(result, n_draws=2, seed=1, transitions=same_model)
    assert_close(together.theta, apart.theta, "draws")
    steps = directions(result).T.numpy()
    for panel, theta, pi in zip(drawn[-2:], together.theta, together.pi, strict=True):
        units = case.frame.unit[panel.row_labels[panel.first_rows.numpy()]]
        counts = np.bincount(units, minlength=case.n_units)
        scores = slopes(case.logliks, torch.cat([theta.flatten(), pi]).numpy(), steps)
        assert counts.max() > 1
        assert_close(np.linalg.solve(scores @ scores.T, scores @ counts), 0, "maximum", 1e-5)


@pytest.mark.parametrize("name", CASES)
def test_a_loaded_result_has_the_twins_predictions(name, tmp_path):
    case = Case(**CASES[name], n_units=120)
    result = case.estimate()
    result.save(tmp_path / "result.ddc")
    loaded = ddc.load(tmp_path / "result.ddc", case.model)
    assert loaded.summary() == result.summary()
    check_prediction(case, loaded)


def test_markets_that_vanish_in_a_gap_draw_a_warning():
    case = Case("skill z", players=2, third="quit")
    markets = ddc.simulate(case.model, 200, 7, start={"skill": 0, "z": 1}).to_frame(case.model)
    kept = markets[markets.time % 2 == 0]
    for frame, warns in ((kept, False), (kept[kept.active_1 + kept.active_2 > 0], True)):
        findings = ddc.estimate(case.model, case.read(frame)).findings
        assert ("unseen_exits" in [finding.code for finding in findings]) == warns


def careers(n_stocks=1, n_ages=6, **options):
    jobs = [f"job{k}" for k in range(n_stocks)]
    return ddc.Model(
        [S.Period("age", 0, n_ages - 1), *(S.Stock(f"in_{j}", n_ages, {j: 1}) for j in jobs)],
        ["home", *jobs],
        {"work": lambda x, a: 1 - a["home"]},
        beta=0.9,
        **options,
    )


@pytest.mark.parametrize(
    ("times", "years", "actions"),
    [
        ([0, 1, 3], [0, 1, 4], ["job0", "job0", "home"]),
        ([0, 1, 3], [0, 1, 1], ["job0", "job0", "home"]),
        ([0, 1, 2], [0, 1, 0], ["job0", None, "home"]),
        ([0, 1, 2], [0, None, 1], ["job0", "job0", "home"]),
    ],
)
def test_data_that_no_path_joins_are_refused_by_unit_and_rows(times, years, actions):
    sound = {"unit": "Ann", "time": [0, 2], "in_job0": [0, 1], "action": ["home", "job0"]}
    broken = {"unit": "Bob", "time": times, "in_job0": years, "action": actions}
    frame = pd.concat([pd.DataFrame(sound), pd.DataFrame(broken)]).set_axis(range(101, 106))
    frame, model = frame.assign(age=frame.time), careers()
    with pytest.raises(ddc.errors.PanelError, match="Bob") as caught:
        ddc.estimate(model, ddc.Panel.from_frame(frame, **ROLES, model=model, missing="integrate"))
    assert "105" in str(caught.value)
    assert "Ann" not in str(caught.value)


def test_a_sum_that_is_too_large_is_refused_with_its_size():
    rng, names = np.random.default_rng(0), ["z1", "z2", "z3", "z4"]
    model = ddc.Model(
        [S.LaggedAction("lag"), *(S.Markov(name, np.full((12, 12), 1 / 12)) for name in names)],
        ["out", "in"],
        {"profit": lambda x, a: a["in"] * (x.z1 + x.z2 - x.z3 - x.z4 + x.lag)},
        beta=0.9,
    )
    frame = pd.DataFrame(rng.integers(12, size=(4000, 4)), columns=names)
    frame = frame.assign(unit=frame.index // 2, time=frame.index % 2 * 6, lag=0)
    frame["action"] = rng.integers(2, size=len(frame))
    panel = ddc.Panel.from_frame(frame, **ROLES, model=model, missing="integrate")
    with pytest.raises(ddc.errors.SizeError, match=r"[\d,]{9,} terms .* fewer grid points"):
        ddc.estimate(model, panel, initial_state="conditional")
