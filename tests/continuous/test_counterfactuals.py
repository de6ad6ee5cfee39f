"""Counterfactuals with continuous variables, against the same on a very fine grid."""

import math
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from fine_grid import FineGrid, entry_model, entry_utility, read
from fine_paths import delta_errors, figures, long_run_start
from scipy.special import softmax

import ddc_torch as ddc
from ddc_torch.errors import ConvergenceWarning, DDCWarning, ModelError, OptionError

S = ddc.states
pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")
THETA, TWO_TYPES = np.array([-0.3, 1, 2]), np.array([[0.3, 1, 1], [-1, 0.5, 3]])
LINE = [np.linspace(-9.95, 9.95, 200)]
"""A jump at a tenth lies midway between two of its points."""
REVENUE, TWIN_REVENUE = {"revenue": lambda x, a: a["1"] * x.x0}, [lambda x: x[:, :1] * [0, 1]]
PERIODS = 6


def twin(rho=0.6, sigma=0.8, intercept=0.0, shift=0.0, utility=entry_utility, beta=0.8, **options):
    return FineGrid(
        LINE, lambda x, a: intercept + rho * x + shift * a, sigma, utility, beta, **options
    )


def market(*others, rho=0.6, sigma=0.8, degree="auto", theta=THETA, **options):
    variable = S.Continuous("x0", rho, sigma, degree=degree)
    return entry_model(*others, variable, beta=0.8, theta=theta, **options)


def paying(payoff):
    """The twin's utility, where being active also pays a function of x."""
    return lambda theta, x: entry_utility(theta, x) + payoff(x[:, :1]) * np.array([0, 1])


def first_rows(frame, weights=1.0):
    rows = frame[frame.time == 0]
    x = rows.filter(regex=r"^x\d").to_numpy()
    return rows.lag.to_numpy(), x, np.full(len(x), 1 / len(x)) * weights


def one_unit(*x):
    return np.array([0]), np.array([x]), np.ones(1)


@cache
def estimated():
    frame = twin().simulate(THETA[None], [1.0], 300, 6)
    return frame, ddc.estimate(market(), panel := read(frame, market())), panel


def flat(gain, paths):
    return np.append(gain, [*paths, paths[1] - paths[0]])


def reported(outcome, errors=False):
    """The gain and the paths before, after and of the change, in the order of `flat`."""
    frame = outcome.to_frame().loc[("all", "all")]
    columns = ["before_se", "after_se", "se"] if errors else ["before", "after", "change"]
    paths = frame[columns].to_numpy().reshape(len(frame.index.unique("measure")), -1, 3).T
    return np.append(outcome.welfare.loc["all", "se" if errors else "change"], paths)


def hold_to(outcome, exact, point, covariance):
    """Each figure is within a fifth of its error of `exact(point)`, and the error within 2%."""
    errors = delta_errors(exact, point, covariance)
    np.testing.assert_allclose(reported(outcome, True), errors, rtol=0.02, atol=2e-5)
    np.testing.assert_array_less(abs(reported(outcome) - exact(point)), 0.2 * errors + 2e-4)
    assert outcome.approximation.settled


def stepping(x, a, noise):
    return 0.6 * x + 0.3 * a["1"] + 0.8 * noise


CHANGES = {
    "theta": ({"theta": {"entry": 1.0}}, {}),
    "beta": ({"beta": 0.5}, {"beta": 0.5}),
    "payoff": (
        {"utility": lambda theta, x, a: -0.1 * theta.slope * x.x0**2 * a["1"]},
        {"utility": lambda theta, x: paying(lambda x: -0.1 * theta[1] * x**2)(theta, x)},
    ),
    "intercept": ({"states": [S.Continuous("x0", 0.6, 0.8, 1.2)]}, {"intercept": 1.2}),
    "rho": ({"states": [S.Continuous("x0", 0.85, 0.8)]}, {"rho": 0.85}),
    "sigma": ({"states": [S.Continuous("x0", 0.6, 1.4)]}, {"sigma": 1.4}),
    "shift": ({"states": [S.Continuous("x0", 0.6, 0.8, shift={"1": 0.7})]}, {"shift": 0.7}),
    "step": ({"states": [S.Continuous("x0", step=stepping)]}, {"shift": 0.3}),
}


@pytest.mark.parametrize(
    "name, start, during",
    [
        ("theta", "long run", None),
        ("theta", "panel", range(2, PERIODS)),
        ("beta", "one unit", None),
        ("payoff", "panel", None),
        ("payoff", "one unit", range(2)),
        ("intercept", "long run", None),
        ("intercept", "panel", range(1, 3)),
        ("rho", "one unit", None),
        ("sigma", "panel", None),
        ("shift", "long run", range(3)),
        pytest.param("step", "panel", None, marks=pytest.mark.thorough),
    ],
)
def test_each_change_with_its_errors(name, start, during):
    (frame, result, panel), (change, rules) = estimated(), CHANGES[name]
    old, new = twin(), twin(**rules)
    given = {"long run": None, "panel": panel, "one unit": {"lag": "0", "x0": 1.234}}[start]
    spell = slice(2, None) if during == range(2, PERIODS) else during
    outcome = ddc.counterfactual(
        result, start=given, during=spell, n_periods=PERIODS, measures=REVENUE, **change
    )

    def exact(theta):
        starts = {"panel": first_rows(frame), "one unit": one_unit(1.234)}
        after = (new, [*theta[:2], 1.0] if name == "theta" else theta)
        units = starts.get(start) or long_run_start(old, theta)
        return flat(*figures((old, theta), after, units, PERIODS, TWIN_REVENUE, during))

    hold_to(outcome, exact, result.theta[0].numpy(), result.covariance().numpy())


def test_long_runs_and_welfare_in_money():
    (frame, result, panel), (change, rules) = estimated(), CHANGES["intercept"]
    outcome = ddc.counterfactual(result, start=panel, measures=REVENUE, money="entry", **change)
    sides = twin(), twin(**rules)

    def exact(theta):
        old, new = ((side, theta) for side in sides)
        before, after = (
            figures(side, side, long_run_start(*side), 1, TWIN_REVENUE)[1][0, 0]
            for side in (old, new)
        )
        return np.append(after - before, figures(old, new, first_rows(frame), 1)[0] / theta[2])

    point, table = result.theta[0].numpy(), pd.concat([outcome.long_run, outcome.welfare[-1:]])
    errors = delta_errors(exact, point, result.covariance().numpy())
    np.testing.assert_allclose(table["se"], errors, rtol=0.02)
    np.testing.assert_array_less(abs(table["change"] - exact(point)), 0.1 * errors)
    activity = outcome.table.loc[("all", 1, "activity"), "change"]
    assert activity == pytest.approx(exact(point)[1], abs=1e-3)


@pytest.mark.parametrize(
    "initial_state", ["conditional", pytest.param("stationary_ml", marks=pytest.mark.thorough)]
)
def test_types_have_their_posteriors_whatever_the_new_points_are(initial_state):
    old, new, model = twin(), twin(intercept=1.0), market(theta=TWO_TYPES)
    frame = old.simulate(
        TWO_TYPES, [0.5, 0.5], 250, 10, burn_in=0 if initial_state == "conditional" else 40
    )
    result = ddc.estimate(
        model, panel := read(frame, model), init=model, initial_state=initial_state
    )
    law = [S.Continuous("x0", 0.6, 0.8, 1.0)]
    outcome = ddc.counterfactual(result, states=law, start=panel, n_periods=3)
    by_unit = old.unit_logliks(frame, None if initial_state == "conditional" else "given")

    def exact(point):
        thetas = point[:6].reshape(2, 3)
        posterior = softmax(
            [by_unit([t], [share]) for t, share in zip(thetas, point[6:], strict=True)], 0
        )
        return sum(
            flat(*figures((old, theta), (new, theta), first_rows(frame, weights), 3))
            for theta, weights in zip(thetas, posterior, strict=True)
        )

    point = np.append(result.theta.numpy(), result.pi.numpy())
    hold_to(outcome, exact, point, result.full_covariance().numpy())


@pytest.mark.thorough
def test_a_free_law_moves_the_figures_and_can_be_changed():
    model = entry_model(S.Continuous("x0", ddc.Free(0.2), 0.8, ddc.Free(0.0)), beta=0.8)
    frame = estimated()[0]
    result = ddc.estimate(model, panel := read(frame, model), initial_state="conditional")
    change = {"theta": {"x0.intercept": 1.5}, "measures": REVENUE}
    outcome = ddc.counterfactual(result, start=panel, n_periods=PERIODS, **change)

    def exact(theta):
        sides = ((twin(theta[3], intercept=each), theta) for each in (theta[4], 1.5))
        return flat(*figures(*sides, first_rows(frame), PERIODS, TWIN_REVENUE))

    assert model.names[3:] == ("x0.rho", "x0.intercept")
    hold_to(outcome, exact, result.theta[0].numpy(), result.covariance().numpy())


def test_a_life_cycle():
    model, old, new = market(S.Period("age", 0, 4)), twin(n_periods=5), twin(shift=0.5)
    frame = old.simulate(THETA[None], [1.0], 300, 5).assign(age=lambda rows: rows.time)
    result = ddc.estimate(model, read(frame, model))
    with pytest.warns(DDCWarning, match="begin in the panel's first states"):
        outcome = ddc.counterfactual(result, states=[S.Continuous("x0", 0.6, 0.8, shift=[0, 0.5])])

    def exact(theta):
        sides, zeros = ((old, theta), (new, theta)), np.zeros((2, len(old.points)))
        return flat(*figures(*sides, first_rows(frame), 5, final=zeros))

    hold_to(outcome, exact, result.theta[0].numpy(), result.covariance().numpy())


@pytest.mark.parametrize("ban", [False, True])
def test_jumps_in_a_payoff_or_a_ban_and_in_a_measure(ban):
    fine = -1e3 if ban else -0.5
    change = {"utility": lambda x, a: fine * a["1"] * (x.x0 > 0.5)}
    change = {"available": lambda x, a: (a == "0") | (x.x0 <= 0.5)} if ban else change
    options = {"start": {"lag": "0", "x0": 0.49}, "n_periods": PERIODS}
    outcome = ddc.counterfactual(
        market(), measures={"high": lambda x, a: x.x0 > 0.5}, **change, **options
    )
    sides = (twin(), THETA), (twin(utility=paying(lambda x: fine * (x > 0.5))), THETA)
    exact = flat(*figures(*sides, one_unit(0.49), PERIODS, [lambda x: (x > 0.5) * np.ones(2)]))
    np.testing.assert_allclose(reported(outcome), exact, rtol=0.005, atol=0.003)
    assert outcome.path.loc[("high", 0), "before"] == 0


@pytest.mark.thorough
def test_a_trait_keeps_each_units_value():
    """Twenty values of the trait are twenty models, with their own constants."""
    scores = np.random.default_rng(0).uniform(400, 800, 20)
    model = ddc.Model(
        [S.LaggedAction("lag"), S.Trait("score", continuous=True), S.Continuous("x0", 0.6, 0.8)],
        2,
        {
            "constant": lambda x, a: a["1"] * (x.score - 500) / 100,
            "slope": lambda x, a: a["1"] * x.x0,
            "entry": lambda x, a: -a["1"] * (1 - x.lag),
        },
        beta=0.8,
        theta=THETA,
    )
    frame = estimated()[0].query("unit < 20").assign(score=lambda rows: scores[rows.unit])
    outcome = ddc.counterfactual(
        model,
        utility=lambda x, a: a["1"] * (x.score / 400).log(),
        start=read(frame, model),
        n_periods=3,
    )
    exact, old = 0, twin()
    for unit, score in enumerate(scores):
        before = THETA * [(score - 500) / 100, 1, 1]
        after = before + math.log(score / 400) * np.eye(3)[0]
        exact += flat(
            *figures((old, before), (old, after), first_rows(frame[frame.unit == unit]), 3)
        )
    np.testing.assert_allclose(reported(outcome), exact / 20, rtol=0.005, atol=5e-4)
    for name in ("long_run", "table"):
        with pytest.raises(ModelError, match="each unit keeps its 'score'"):
            getattr(outcome, name)


def test_a_change_in_a_direction_that_the_estimate_had_no_use_for():
    """Twelve prices near 3 ± 0.2 matter by their index, until the first of them is taxed."""
    names = [f"p{k}" for k in range(12)]

    def index(x, among=names):
        return sum(x[name] - 3 for name in among) / 0.2 / len(among) ** 0.5

    features = {
        "constant": lambda x, a: a["1"],
        "slope": lambda x, a: a["1"] * index(x),
        "entry": lambda x, a: -a["1"] * (1 - x.lag),
    }
    states = [S.LaggedAction("lag"), S.Continuous(names, 0.6, 0.16, 1.2)]
    model = ddc.Model(states, 2, features, beta=0.8, theta=THETA)
    outcome = ddc.counterfactual(
        model, utility=lambda x, a: -1.5 * a["1"] * index(x, names[:1]), n_periods=1
    )
    # The new utility reads another index, which has the same law.
    slope, grid = np.linalg.norm(np.full(12, 12**-0.5) - 1.5 * np.eye(12)[0]), twin()
    for side, theta in (("before", THETA), ("after", THETA * [1, slope, 1])):
        exact = grid.ergodic(theta)[1].sum()
        assert outcome.long_run.loc["1", side] == pytest.approx(exact, abs=1e-3)


def test_a_variable_can_be_stabilised():
    outcome = ddc.counterfactual(
        market(),
        states=[S.Continuous("x0", 0.0, 0.0, 0.55)],
        start={"lag": "0", "x0": -1},
        n_periods=4,
    )
    sides = (twin(), THETA), (twin(0.0, 0.01, 0.55), THETA)
    np.testing.assert_allclose(
        reported(outcome), flat(*figures(*sides, one_unit(-1), 4)), atol=1e-3
    )


@pytest.mark.thorough
def test_a_range_grows_where_units_are_kept_at_its_end():
    """Experience grows without bound, far beyond the twenty periods of the paths."""

    def gain(experience):
        features = {"skill": lambda x, a: a["1"] * x.years, "wage": lambda x, a: a["1"]}
        model = ddc.Model([experience], 2, features, beta=0.9, theta=[0.02, 0.5])
        ban = {"available": lambda x, a: a["1"], "start": {"years": 0}}
        return ddc.counterfactual(model, theta={"skill": 0.05}, **ban).welfare.loc["all", "change"]

    exact = gain(S.Stock("years", 200, {"1": 1}))
    assert gain(S.Continuous("years", 1, 0, shift={"1": 1})) == pytest.approx(exact, rel=0.005)


def duopoly(variable):
    features = {
        "constant": lambda x, a: a["1"],
        "slope": lambda x, a: a["1"] * x.x0,
        "entry": lambda x, a: -a["1"] * (1 - x.lag),
        "rival": lambda x, a: -a["1"] * a.rivals("1"),
    }
    states = [S.LaggedAction("lag"), variable]
    return ddc.Model(states, 2, features, beta=0.8, n_players=2, theta=[*THETA, 0.8])


@pytest.mark.parametrize("during", [None, pytest.param(range(1, 3), marks=pytest.mark.thorough)])
def test_a_game_is_the_one_on_a_fine_grid(during):
    model = duopoly(S.Continuous("x0", 0.6, 0.8))
    result = ddc.estimate(model, ddc.simulate(model, 300, 6), equation="epl")
    measures = {"both": lambda x, a: a["1"] * a.rivals("1"), "fee": lambda t, x, a: t.entry * x.x0}
    options = {"start": {"lag": "0", "x0": 0.75}, "n_periods": 4, "during": during}
    options |= {"utility": lambda t, x, a: 0.2 * t.entry * a["1"] * (a.player == 0)}
    law = S.Continuous("x0", 0.6, 0.8, 0.5)
    outcome = ddc.counterfactual(result, states=[law], measures=measures, **options)
    old, new = on_fine_grid(), on_fine_grid(0.5)

    def exact(theta):
        game = duopoly(old).with_parameters(theta[None])
        return reported(ddc.counterfactual(game, states=[new], measures=measures, **options))

    hold_to(outcome, exact, result.theta[0].numpy(), result.covariance().numpy())


def on_fine_grid(intercept=0.0):
    points = np.linspace(-5.25, 6.75, 25)
    chain = FineGrid([points], lambda x, a: intercept + 0.6 * x, 0.8, None, 0)
    return S.Markov("x0", chain.moves[0], points)


CHAIN = np.array([[0.9, 0.1], [0.15, 0.85]])
STRUCTURES = {
    "a hidden state": ([S.Markov("k", CHAIN, hidden=True, first=[0.5, 0.5])], {}, {}),
    "a terminal action": ([S.Markov("k", CHAIN)], {"terminal": ["0"]}, {}),
    "a free beta": ([S.Markov("k", CHAIN)], {"beta": ddc.Free(0.8)}, {}),
    "a final value, and a ban that leaves states out of reach": (
        [S.Period("age", 0, 3), S.Stock("k", 5, {"1": 1})],
        {
            "final_value": lambda theta, x: theta.e * x.k * (x.x0 / 2).tanh(),
            "reachable_from": {"age": 0, "k": 0, "lag": "0"},
        },
        {"available": lambda x, a: (x.k < 2) | (a == "0")},
    ),
    "another grid": (
        [S.Markov("k", CHAIN)],
        {},
        {"states": [S.Markov("k", np.full((3, 3), 1 / 3))]},
    ),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", STRUCTURES)
def test_other_structures_are_those_on_a_fine_grid(name):
    others, options, change = STRUCTURES[name]

    def utility(theta, x, a):
        return a["1"] * (theta.c + theta.b.exp() * x.x0 - theta.e * (1 - x.lag) + 3 * x.k - 1.5)

    def shop(variable):
        states, named = [S.LaggedAction("lag"), *others, variable], {"c": -0.5, "b": 0.3, "e": 3}
        model = ddc.Model(states, 2, utility=utility, parameters=named, **{"beta": 0.8} | options)
        return model.with_parameters(model.origin[None])

    def outcome(baseline, law, panel):
        arguments = change | {"states": [law, *change.get("states", ())], "n_periods": 4}
        return ddc.counterfactual(baseline, start=panel, measures=REVENUE, **arguments)

    gridded, model = shop(on_fine_grid()), shop(S.Continuous("x0", 0.6, 0.8))
    first = {"lag": "0", "x0": np.tile([-0.75, 0.25, 1.25], 800)}
    first["k"] = np.arange(2400) % 2 if gridded.space.hidden else 0
    on_grid = ddc.simulate(gridded, 2400, 4, first_states=first)
    panel = read(on_grid.to_frame(gridded), model)
    result = ddc.estimate(model, panel, init=model, initial_state="conditional")

    def exact(theta):
        return reported(outcome(gridded.with_parameters(theta[None]), on_fine_grid(0.5), on_grid))

    point, covariance = result.theta[0].numpy(), result.covariance().numpy()
    hold_to(outcome(result, S.Continuous("x0", 0.6, 0.8, 0.5), panel), exact, point, covariance)


def test_the_adjoint_gives_the_same_errors(monkeypatch):
    _, result, panel = estimated()
    change = CHANGES["payoff"][0] | {"start": panel, "n_periods": 2}
    by_columns = reported(ddc.counterfactual(result, **change), errors=True)
    monkeypatch.setattr("ddc_torch.counterfactuals.experiment.prefers_adjoint", lambda *_: True)
    by_rows = reported(ddc.counterfactual(result, **change), errors=True)
    np.testing.assert_allclose(by_rows, by_columns, rtol=1e-4)


def test_a_declared_degree_is_kept_and_its_error_is_told():
    model, start = market(degree=2, rho=0.9, sigma=0.5), {"lag": "0", "x0": 1.0}
    with pytest.warns(ConvergenceWarning, match="not settled on 3 polynomials of degree 2"):
        outcome = ddc.counterfactual(model, theta={"slope": 2.5}, start=start)
    assert not outcome.approximation.settled and "not settled" in outcome.summary()
    assert outcome.long_run.change.notna().all(), "The warning is not repeated."
    sides = ((twin(0.9, 0.5), theta) for theta in (THETA, THETA * [1, 2.5, 1]))
    error = abs(reported(outcome) - flat(*figures(*sides, one_unit(1.0), 20)))[1:].max()
    assert error / 4 < outcome.approximation.move.size < 2 * error


def test_the_reports_show_the_basis_and_the_outcome_can_be_used_further():
    _, result, panel = estimated()
    outcome = ddc.counterfactual(result, utility=lambda x, a: 0.5 * a["1"], start=panel)
    assert "with a richer basis" in " ".join(outcome.summary().split())
    assert "polynomials" in outcome.to_latex() and outcome.plot().axes
    law = {"states": [S.Continuous("x0", 0.6, 0.8, 1.0)], "start": panel}
    further = ddc.counterfactual(outcome.after, **law)
    raised = result.model.with_parameters({"constant": float(result.theta[0, 0]) + 0.5})
    np.testing.assert_allclose(
        reported(further), reported(ddc.counterfactual(raised, **law)), 1e-3, 1e-4
    )


@pytest.mark.thorough
def test_a_network_serves_both_sides():
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(1, 12), torch.nn.Tanh())
    model = entry_model(S.Continuous("x0", 0.6, 0.8, basis=network), beta=0.8, theta=THETA)
    options = {"start": {"lag": "0", "x0": 1.0}, "n_periods": 4, "measures": REVENUE}
    outcome = ddc.counterfactual(model, states=[S.Continuous("x0", 0.6, 0.8, 0.6)], **options)
    sides = (twin(), THETA), (twin(intercept=0.6), THETA)
    exact = flat(*figures(*sides, one_unit(1.0), 4, TWIN_REVENUE))
    np.testing.assert_allclose(reported(outcome), exact, rtol=0.005, atol=5e-4)
    assert "features of a network" in outcome.approximation.basis


def test_a_payoff_with_a_jump_is_no_baseline():
    outcome = ddc.counterfactual(market(), utility=lambda x, a: 0.1 * a["1"] * (x.x0 > 0))
    with pytest.raises(OptionError, match="both changes in one"):
        ddc.counterfactual(outcome.after, beta=0.5)


def test_a_bootstrap_solves_again_on_the_same_points():
    _, result, panel = estimated()
    draws, change = ddc.bootstrap(result, 4), {**CHANGES["intercept"][0], "start": panel}
    outcome = ddc.counterfactual(result, kind=draws, n_periods=2, **change)
    sides = twin(), twin(intercept=1.2)
    gains = [
        figures(*((side, theta[0]) for side in sides), first_rows(estimated()[0]), 1)[0]
        for theta in draws.theta.numpy()
    ]
    assert outcome.welfare.loc["all", "se"] == pytest.approx(np.std(gains, ddof=1), rel=0.01)


def test_fitted_paths_begin_at_another_panels_own_values():
    frame, result, _ = estimated()
    far = frame.assign(x0=frame.x0 + 4 * 0.6**frame.time)
    measures = REVENUE | {"high": lambda x, a: x.x0 > 0.5}
    table = result.fit_paths(measures, read(far, market()))
    side, of_x = (
        (twin(), result.theta[0].numpy()),
        [*TWIN_REVENUE, lambda x: (x > 0.5) * np.ones(2)],
    )
    exact = figures(side, side, first_rows(far), 6, of_x)[1][0].T.ravel()
    np.testing.assert_array_less(abs(table["predicted"] - exact), 0.15 * table["se"] + 1e-3)
    assert table.loc[("high", 0), "predicted"] == pytest.approx(table.loc[("high", 0), "observed"])
    assert result.plot_paths(measures).axes


@pytest.mark.parametrize(
    "options, message",
    [
        ({"start": {"lag": "0"}}, r"lacks the continuous \['x0'\]"),
        ({"start": {"lag": "0", "x0": [1, 2]}}, "one value"),
        ({"start": {"lag": "0", "x0": math.nan}}, "'x0'"),
        ({"start": 3}, "Say where units begin"),
        ({"states": [S.AR1("x0", 0.5)]}, "Keep the same ones"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises(OptionError, match=message):
        ddc.counterfactual(market(degree=4), theta={"entry": 1.0}, **options)
