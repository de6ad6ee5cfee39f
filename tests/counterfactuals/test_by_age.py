"""A counterfactual by age against dense arrays, and how its tables and those of paths print."""

from dataclasses import replace

import dense_paths as dense
import numpy as np
import pandas as pd
import pytest
from cases import assert_close, machines

import ddc_torch as ddc
from ddc_torch.errors import OptionError

S = ddc.states
pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")
CHAIN = [[0.7, 0.2, 0.1], [0.2, 0.6, 0.2], [0.1, 0.3, 0.6]]
ACTIONS, NAMES, AGES = ["home", "work", "retire"], ("gain", "habit", "rest"), 4
COHORTS = [(21, 0, 100), (23, 2, 200)]
"""The age and z at which units begin, and their number."""
Z = {"z": lambda x, a: x.z}


def close(frame, other, tol):
    assert_close(np.array(frame, float), np.array(other, float), tol)


def utility(t, x, a):
    return a["work"] * (t.gain * x.z + t.habit * (x.lag == 1)) - a["retire"] * t.rest


def subsidy(x, a):
    return 0.7 * a["work"]


WORLD = dense.World(
    NAMES, ACTIONS, utility, lambda t: CHAIN, lambda t: 0.9, ages=AGES + 1, terminal="retire"
)


def workers(z=None, **options):
    states = [S.Period("age", 20, 20 + AGES), S.LaggedAction("lag")]
    states.append(z or S.Markov("z", CHAIN, [0.0, 1.0, 2.0]))
    options = {"parameters": dict(zip(NAMES, [0.3, 0.5, 0.2], strict=True))} | options
    return ddc.Model(states, ACTIONS, utility=utility, terminal=["retire"], beta=0.9, **options)


def start_of(age, z):
    return {"age": age, "lag": "home", "z": z}


def panel_of(model):
    frames = [
        ddc.simulate(model, n, 2, start=start_of(age, z), seed=age).to_frame(model)
        for age, z, n in COHORTS
    ]
    frame = pd.concat([frames[0], frames[1].assign(unit=frames[1].unit + 1000)])
    return ddc.Panel.from_frame(frame, unit="unit", time="time", action="action", model=model)


@pytest.fixture(scope="module")
def fitted():
    return ddc.estimate(workers(), panel_of(workers()), tol=1e-9)


def by_age(paths, count):
    """Average paths (periods, measures, states) over the cohorts, to (measures, ages)."""
    totals, begun = np.zeros((count, paths.shape[1]), complex), np.zeros((count, 1))
    for age, z, n in COHORTS:
        totals[age - 21 :] += n * paths[: count - age + 21, :, (age - 20) * 9 + z]
        begun[age - 21 :] += n
    return (totals / begun).T.flatten()


@pytest.mark.parametrize(("during", "holds"), [(None, [True]), ([1], [False, True, False])])
def test_paths_and_errors_by_age_equal_the_twins(fitted, during, holds):
    def twin(theta):
        changed = WORLD.changed(lambda t, x, a: subsidy(x, a))
        paths = dense.course(WORLD.at(theta), changed.at(theta), holds, AGES, Z)[2]
        before, after = (by_age(side[:, :, 0], AGES) for side in paths)
        return before, after, after - before

    asked = {"utility": subsidy, "during": during, "measures": Z, "start": fitted.panel}
    found = ddc.counterfactual(fitted, by="age", **asked)
    frame = found.to_frame().loc[("all", "all")]
    wanted = dense.with_errors(twin, fitted.theta[0].numpy(), fitted.covariance().numpy())
    for columns, figures in zip(
        (["before", "before_se"], ["after", "after_se"], ["change", "se"]), wanted, strict=True
    ):
        close(frame[columns], np.transpose(figures), 1e-7)
    assert frame.index.equals(ddc.paths(fitted, by="age", measures=Z, kind=None).path.index)
    assert frame.index.unique("age").tolist() == [21, 22, 23, 24]
    close(found.welfare, ddc.counterfactual(fitted, **asked).welfare, 1e-9)


@pytest.mark.parametrize(("first", "last"), [(20, 26), (21, 23), (18, 25)])
def test_another_span_of_ages_keeps_the_cohorts(fitted, first, last):
    count = max(last, 24) - 20
    found = ddc.counterfactual(fitted, states=[S.Period("age", first, last)], by="age")
    for side, ages in (("before", AGES + 1), ("after", last - 19)):
        rules = replace(WORLD, ages=ages).at(fitted.theta[0].numpy())
        paths = dense.course(rules, rules, [False], count, {})[2][0, :, :, 0]
        close(found.path[side], by_age(paths, count).real, 1e-9)
    assert found.path.index.unique("age").tolist() == [*range(21, 21 + count)]
    assert found.path["se"].notna().all()


@pytest.mark.parametrize("real", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_accepted_wages_by_age_are_those_of_the_changed_model(real):
    wages = {"work": ddc.shocks.Wage("pay", lambda t, x: t.level + 0.3 * x.z)}
    z = S.Continuous("z", rho=0.6, sigma=0.4) if real else S.Markov("z", CHAIN, [0.0, 1.0, 2.0])
    model = ddc.Model(
        [S.Period("age", 20, 24), S.LaggedAction("lag"), z],
        ["home", "work"],
        utility=lambda t, x, a: a["work"] * (t.habit * x.lag - 2),
        parameters={"habit": 0.5, "level": 0.1},
        shocks=ddc.shocks.Normal([1.0, 0.5], wages=wages),
        beta=0.9,
    )
    asked = {"start": panel_of(model), "by": "age"}
    found = ddc.counterfactual(model, theta={"level": 0.4}, **asked).path
    for side, other in (("before", model), ("after", model.with_parameters({"level": 0.4}))):
        close(found[side], ddc.paths(other, **asked).path["mean"], 2e-3 if real else 1e-9)
    assert (found.loc["exp(pay)", "change"] > 0.1).all()


def test_a_bootstrap_gives_errors_by_age(fitted):
    draws, asked = ddc.bootstrap(fitted, 3), {"utility": subsidy, "by": "age", "n_periods": 3}
    changes = [
        ddc.counterfactual(workers().with_parameters(theta), start=fitted.panel, **asked).path
        for theta in draws.theta
    ]
    found = ddc.counterfactual(fitted, kind=draws, **asked).path
    close(found["se"], np.std([path["change"] for path in changes], 0, ddof=1), 1e-8)


def test_reports_go_by_age(fitted):
    asked = {"utility": subsidy, "during": [1, 2], "by": "age"}
    found = ddc.counterfactual(fitted, **asked)
    assert "measure  age" in repr(found) and "each unit begins in period 0" in repr(found)
    change = found.path.loc[("work", 23), "change"]
    assert "& Age &" in (latex := found.to_latex([23])) and f"${change:.3f}$" in latex
    with pytest.raises(OptionError, match="from 21 to 24"):
        found.summary([0])
    axes = found.plot("work").axes[1]
    close(axes.lines[0].get_xydata()[2], [23, change], 0)
    assert axes.get_xlabel() == "age" and not axes.patches
    one_cohort = ddc.counterfactual(fitted, start=start_of(21, 0), **asked)
    (shade,) = one_cohort.plot("work").axes[1].patches
    corners = shade.get_patch_transform().transform(shade.get_path().vertices)[:, 0]
    assert (corners.min(), corners.max()) == (21.5, 23.5)


def test_a_clock_that_the_model_lacks_is_refused(fitted):
    with pytest.raises(OptionError, match="no Period"):
        ddc.counterfactual(machines(), theta={"RC": 1.0}, by="age")
    with pytest.raises(OptionError, match="'age'"):
        ddc.counterfactual(fitted, utility=subsidy, by="type")


def test_new_tables_label_their_errors_as_the_manual_does(fitted):
    assert ddc.paths(fitted).path.columns.tolist() == ["mean", "std_error"]
    columns = ["observed", "predicted", "std_error", "units"]
    assert fitted.fit_transitions().columns.tolist() == columns
    assert fitted.fit_paths()[columns].columns.tolist() == ["observed", "predicted", "se", "units"]


def test_decimals_follow_a_measures_size(fitted):
    measures = {"pay": lambda x, a: 40_000 * a["work"], "years": lambda x, a: 5000 + a["work"]}
    asked = {"measures": measures, "by": "age"}
    paths = ddc.paths(fitted, **asked)
    (pay, error), share = paths.path.loc[("pay", 21)], paths.path.loc[("work", 21), "mean"]
    assert {f"{pay:.0f}", f"({error:.0f})", f"{share:.4f}"} <= {*repr(paths).split()}
    assert f"${share:.3f}$" in paths.to_latex() and f"${pay:.0f}$" in paths.to_latex()
    assert f"${share:.2f}$" in (fixed := paths.to_latex(digits=2)) and f"${pay:.2f}$" in fixed
    found = ddc.counterfactual(fitted, utility=subsidy, money=1e-4, **asked)
    pay, gain = found.path.loc[("pay", 21)], found.welfare.loc["all", "change"]
    assert {*(f"{value:.0f}" for value in pay), f"{gain:.0f}"} <= {*repr(found).split()}
    latex = found.to_latex(digits=None)
    assert f"${gain:.0f}$" in latex and f"${gain:.3f}$" in found.to_latex(digits=3)
    # A large level does not hide a small change.
    assert f"${found.path.loc[('years', 21), 'change']:.3f}$" in latex


def test_wide_paths_continue_below(fitted):
    measures = {f"a long measure {k}": lambda x, a, k=k: k * x.z for k in range(1, 12)}
    paths = ddc.paths(fitted, measures=measures)
    assert 80 < max(map(len, (text := repr(paths)).splitlines())) <= 100
    assert all(name in text for name in measures)
    assert f"{paths.path.loc[('a long measure 3', 1), 'mean']:.4f}" in text
