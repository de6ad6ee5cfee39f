"""Counterfactuals, their errors and simulated panels against the twins' exact paths."""

from dataclasses import replace
from functools import cache

import dense_firms as dense
import numpy as np
import pandas as pd
import pytest
from cases import assert_close
from industries import SIZES, entry, ladder, net, quality, read, two_types, unpacking
from scipy.special import softmax

import ddc_torch as ddc

S = ddc.states
# These small industries are often full, but their limits are the true ones.
pytestmark = pytest.mark.filterwarnings(
    "error::ddc_torch.errors.DDCWarning",
    "ignore:With the change, most=",
    "ignore:Without the change, most=",
)
PERIODS = 6
GLOOM = np.array([[0.9, 0.1, 0.0], [0.5, 0.4, 0.1], [0.3, 0.3, 0.4]])
MEASURES = {
    "sales": lambda t, x, a: t.profit * (1 - x.entrant) * x.size / (1 + x.rivals()),
    "left alone": lambda t, x, a: (1 - a["leave"]) * a.rivals("leave") ** 2 + x.entrant,
}
TIMINGS = {
    "permanent": (None, [1]),
    "temporary": (range(1, 3), [0, 1, 1, 0]),
    "announced": (slice(2, None), [0, 0, 1]),
}


def subsidy(theta, x, a):
    return 0.5 * theta.entry * x.entrant * (1 - a["leave"])


def ban(x, a):
    return (x.entrant * (1 - a["leave"]) * x.rivals()) < 2


CHANGES = {
    "subsidy": ({"utility": subsidy}, lambda rules: rules.paying(subsidy)),
    "ban": ({"available": ban}, lambda rules: replace(rules, available=ban)),
    "beta": ({"beta": 0.6}, lambda rules: replace(rules, beta=lambda t: 0.6)),
    "gloom": (
        {"states": [S.Markov("size", GLOOM, SIZES)]},
        lambda rules: replace(rules, chain=lambda t: GLOOM),
    ),
    "better research": (
        {"states": [quality(success=0.9)[0]]},
        lambda rules: replace(rules, own=quality(success=0.9)[1]),
    ),
}


def changes(old, new, thetas, shares, holds, start=None):
    """The paths before and after, (2, periods, measures), and the gain in welfare."""
    paths, gain = 0, 0
    for theta, share in zip(thetas, shares, strict=True):
        before = old.solve(theta)
        after = new.solve(theta, before.values)
        first = old.ergodic(before)
        if start:
            first = (old.markets[list(start)] == pd.Series(start)).all(axis=1).to_numpy()
        first = first / first.sum()
        sides = [
            dense.course(old, new, before, after, h, first, PERIODS, MEASURES) for h in ([0], holds)
        ]
        paths = paths + share * np.array([path for path, _ in sides])
        gain += share * (sides[1][1] - sides[0][1])
    return list(sides[0][0]), paths, gain


def column(outcome, name, measures):
    return outcome.path[name].unstack(0)[measures].to_numpy(copy=True)


def assert_same_changes(outcome, measures, paths, gain):
    assert_close(column(outcome, "before", measures), paths[0], 1e-7)
    assert_close(column(outcome, "after", measures), paths[1], 1e-7)
    assert_close(outcome.welfare.loc["all", "change"], gain, 1e-7)


def assert_same_errors(outcome, case, result, twins, holds, start=None):
    point, unpack = unpacking(case, result)
    measures, paths, gain = changes(*twins, *unpack(point), holds, start)
    assert_same_changes(outcome, measures, paths, gain)

    def effects(point):
        _, (before, after), gain = changes(*twins, *unpack(point), holds, start)
        return np.append(after - before, gain)

    slopes = dense.slopes(effects, point, 1e-5 * np.eye(len(point)))
    errors = np.sqrt((slopes @ result.covariance().numpy() * slopes).sum(1))
    assert_close(column(outcome, "std_error", measures).ravel(), errors[:-1], 1e-6)
    assert_close(outcome.welfare.loc["all", "std_error"], errors[-1], 1e-6)


@cache
def estimated(seen):
    case = two_types() if seen == "two types" else entry()
    frame = case.simulate(dense.Counts(case.rules), 300, 10)
    panel = read(case, net(frame) if seen == "net changes" else frame)
    options = {"equation": "epl", "initial_state": "stationary_ml", "init": case.model}
    return case, ddc.estimate(case.model, panel, tol=1e-9, progress=False, **options)


@pytest.mark.parametrize(
    ("seen", "timing", "start"),
    [
        ("counts", "permanent", None),
        ("counts", "temporary", {"firms": 0, "size": 3}),
        ("net changes", "permanent", {"firms": 2, "size": 1}),
        ("net changes", "temporary", None),
        pytest.param("two types", "announced", None, marks=pytest.mark.thorough),
        pytest.param("two types", "permanent", {"firms": 4, "size": 2}, marks=pytest.mark.thorough),
    ],
)
def test_a_subsidys_path_and_its_errors(seen, timing, start):
    (case, result), (during, holds) = estimated(seen), TIMINGS[timing]
    outcome = ddc.counterfactual(
        result, utility=subsidy, during=during, start=start, n_periods=PERIODS, measures=MEASURES
    )
    twins = dense.Counts(case.rules), dense.Counts(case.rules.paying(subsidy))
    assert_same_errors(outcome, case, result, twins, holds, start)


@pytest.mark.parametrize("timing", ["permanent", "temporary"])
@pytest.mark.parametrize("change", CHANGES)
def test_a_change_on_the_ladder(change, timing):
    case, (during, holds), (arguments, changed) = ladder(), TIMINGS[timing], CHANGES[change]
    outcome = ddc.counterfactual(
        case.model, during=during, n_periods=PERIODS, measures=MEASURES, **arguments
    )
    twins = dense.Slots(case.rules), dense.Slots(changed(case.rules))
    assert_same_changes(outcome, *changes(*twins, case.thetas(), [1.0], holds))


def test_a_start_with_each_firms_quality_and_the_long_run():
    case = ladder()
    outcome = ddc.counterfactual(
        case.model,
        utility=subsidy,
        start={"q": [3, 1], "size": 2},
        n_periods=PERIODS,
        measures=MEASURES,
    )
    old, new = dense.Slots(case.rules), dense.Slots(case.rules.paying(subsidy))
    start = {"firms_1": 1, "firms_2": 0, "firms_3": 1, "size": 2}
    assert_same_changes(outcome, *changes(old, new, case.thetas(), [1.0], [1], start))
    long_run = outcome.long_run_frame().xs(("all", "all"))
    for side, twin in (("before", old), ("after", new)):
        play = twin.solve(*case.thetas())
        for name, sums in twin.measures(play.theta, play.ccp, MEASURES).items():
            assert_close(long_run.loc[name, side], twin.ergodic(play) @ sums, 1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize("seen", ["counts", "net changes"])
def test_a_start_in_the_panel_weighs_each_market_by_its_posterior(seen):
    case = two_types()
    old, new = dense.Counts(case.rules), dense.Counts(case.rules.paying(subsidy))
    frame = case.simulate(old, 300, 10).pipe(net if seen == "net changes" else pd.DataFrame)
    result = ddc.estimate(
        case.model, panel := read(case, frame), init=case.model, tol=1e-9, equation="epl"
    )
    outcome = ddc.counterfactual(result, utility=subsidy, start=panel, n_periods=PERIODS)
    point, unpack = unpacking(case, result)
    likelihood = dense.Likelihood(old, frame, unpack, stationary=True)

    def effects(point):
        total, firsts = 0, softmax(likelihood.by_type(point), 0) @ likelihood.first / 300
        for theta, first in zip(unpack(point)[0], firsts, strict=True):
            plays = likelihood.play(theta), new.solve(theta)
            for side, sign in ((0, -1), (1, 1)):
                path, value = dense.course(old, new, *plays, [side], first, PERIODS, {})
                total = total + sign * np.append(path.firms, value)
        return total

    slopes = dense.slopes(effects, point, 1e-5 * np.eye(len(point)))
    errors = np.sqrt((slopes @ result.covariance().numpy() * slopes).sum(1))
    for name, expected in (("change", effects(point)), ("std_error", errors)):
        found = [*outcome.path.loc["firms", name], outcome.welfare.loc["all", name]]
        assert_close(found, expected, 1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("timing", ["permanent", "temporary"])
def test_the_errors_of_a_new_own_transition(timing):
    case, (during, holds) = ladder(), TIMINGS[timing]
    arguments, changed = CHANGES["better research"]
    twins = dense.Slots(case.rules), dense.Slots(changed(case.rules))
    panel = read(case, case.simulate(twins[0], 200, 6))
    result = ddc.estimate(case.model, panel, tol=1e-9, progress=False)
    outcome = ddc.counterfactual(
        result, during=during, n_periods=PERIODS, measures=MEASURES, **arguments
    )
    assert_same_errors(outcome, case, result, twins, holds)
