"""Paths against simulations and closed forms, and all that a user may ask or get wrong."""

import itertools
import math
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from cases import assert_close, drifting, machines
from scipy.optimize import minimize_scalar
from scipy.special import expit, logit

import ddc_torch as ddc
from ddc_torch.counterfactuals import experiment
from ddc_torch.counterfactuals import jacobian as derivatives
from ddc_torch.counterfactuals.timing import Timing
from ddc_torch.errors import DDCWarning, ModelError, OptionError

S = ddc.states
pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")
BUS = ddc.models.BusEngine(0.95, 30, increments=[0.3, 0.6, 0.1], theta=[4.0, 60.0])
MILES = {"miles": lambda x, a: x.mileage}


def close(frame, other, tol):
    assert_close(*(np.asarray(own).astype(float) for own in (frame, other)), tol)


@pytest.fixture(scope="module")
def buses():
    return ddc.estimate(BUS, ddc.simulate(BUS, 300, 30))


@pytest.fixture(scope="module")
def mixture():
    model = machines()
    return ddc.estimate(model, ddc.simulate(model, 400, 20), init=model)


def students():
    states = [S.Period("age", 0, 5), S.Stock("school", 7, {"study": 1})]
    features = {
        "fee": lambda x, a: -a["study"],
        "wage": lambda x, a: a["work"] * x.school,
        "rest": lambda x, a: a["retire"] * (x.age - 6),
    }
    options = {"terminal": ["retire"], "reachable_from": {"age": 0, "school": [0, 1]}}
    actions = ["work", "study", "retire"]
    return ddc.Model(states, actions, features, beta=0.9, theta=[1.0, 0.5, 0.3], **options)


@pytest.mark.parametrize(
    ("model", "theta", "start"),
    [
        (machines(), {"RC": 2.0}, {"age": 0}),
        (students(), {"fee": 0.2}, {"age": 0, "school": 1}),
        (ddc.models.EntryGame(n_firms=2, shifters=[]), {"EC": 0.1}, {"lag": 0, "size": 3}),
    ],
    ids=["mixture", "life cycle", "game"],
)
def test_paths_are_those_of_a_large_simulation(model, theta, start):
    found = ddc.counterfactual(model, theta=theta, start=start, n_periods=6)
    for side in ("before", "after"):
        panel = ddc.simulate(getattr(found, side), 100_000, 6, first_states=start)
        chosen = (panel.action == 1).double().mean(1).numpy()
        shares = np.bincount(panel.time, chosen) / 100_000
        close(found.path.loc[model.actions[1]][side], shares, 0.006)
    assert found.path["se"].isna().all() and found.welfare["se"].isna().all()


def test_a_payoff_for_every_action_is_an_annuity():
    patient = ddc.models.BusEngine(0.9999, 30, increments=[0.3, 0.6, 0.1], theta=[4.0, 60.0])
    for during, periods in [(None, None), (range(2, 6), [2, 3, 4, 5]), ({9, 0}, [0, 9])]:
        found = ddc.counterfactual(patient, utility=lambda x, a: 2.0, during=during, money=4)
        worth = 1e4 if periods is None else sum(0.9999**t for t in periods)
        close(found.welfare["change"], [worth / 2] * 2, 1e-6)
        assert found.path["change"].abs().max() < 1e-9


def test_every_way_to_say_from_period_five_on():
    ways = (slice(5, None), range(5, 10**12), np.arange(5, 5000))
    first, *rest = (ddc.counterfactual(BUS, theta={"RC": 3.0}, during=own) for own in ways)
    assert "from period 5 on" in repr(first) and first.path.loc[("replace", 4), "change"] < 0
    for other in rest:
        close(other.path.iloc[:, :3], first.path.iloc[:, :3], 1e-12)


def test_the_last_spell_that_matters_lasts():
    assert Timing.of([7, 1, 3, 4, 5], 6) == Timing((False, True, False), True)
    assert Timing.of(range(0, 9, 2), 4) == Timing((True, False, True), False)
    assert Timing.of(slice(None), 10**9) == Timing((), True)


def test_the_long_run_is_where_the_path_ends(mixture):
    asked = {"theta": {"RC": 3.0}, "during": slice(2, None), "n_periods": 300}
    for start in (mixture.panel.select(mixture.posterior[:, 0] > 0.3), {"age": 2}, None):
        found = ddc.counterfactual(mixture, **asked, start=start)
        close(found.long_run_frame(), found.to_frame().xs(299, level="period"), 1e-8)
    close(found.long_run.loc["replace", "after"], found.table["after"]["all", 1, "activity"], 1e-9)
    passing = ddc.counterfactual(mixture, theta={"RC": 3.0}, during=[0])
    assert passing.after is passing.before and not passing.long_run["change"].any()


def test_the_changed_solution_has_the_added_payoff():
    found = ddc.counterfactual(BUS, utility=lambda t, x, a: 0.25 * t.RC * a["replace"], beta=0.8)
    other = BUS.with_parameters({"RC": 3.0})
    other.beta = 0.8
    assert_close(found.after.values, ddc.solve(other).values, 1e-9)
    assert found.after.residual < 1e-9 and BUS.beta == 0.95


def test_a_free_beta_is_changed_as_a_parameter():
    model = ddc.models.BusEngine(ddc.Free(0.95), 30, increments=[0.3, 0.6, 0.1], theta=[4.0, 60.0])
    found, known = (ddc.counterfactual(own, beta=0.5, during=[1]) for own in (model, BUS))
    close(found.path["change"], known.path["change"], 1e-10)


def test_a_loop_does_not_change_its_earlier_outcomes(buses):
    def asked(rate):
        return {
            "utility": lambda t, x, a: rate[0] * t.RC * a["replace"],
            "measures": {
                "paid": lambda x, a: rate[0] * a["replace"],
                "cost": lambda t, x, a: rate[0] * t.RC,
            },
            "money": lambda t: rate[0] * t.RC,
        }

    rate, draws = [0.2], ddc.bootstrap(buses, 3)
    early, drawn = (
        ddc.counterfactual(buses, **asked(rate), kind=own) for own in ("sandwich", draws)
    )
    rate[0], wanted = 1.0, ddc.counterfactual(buses, **asked([0.2]))
    for name in ("path", "welfare", "long_run"):
        close(getattr(early, name), getattr(wanted, name), 0)
    with pytest.warns(DDCWarning, match="bind the loop's variable"):
        close(drawn.path["change"], wanted.path["change"], 0)
    assert drawn.path["se"].isna().all()


def test_the_utilitys_parameters_alone_leave_the_laws_as_they_are():
    model = ddc.models.BusEngine(ddc.Free(0.5), 30, increments=ddc.Free([0.5, 0.5]))
    model = model.with_parameters({"RC": 4.0, "beta": 0.9, "mileage.p0": 0.2, "mileage.p1": 0.8})
    assert ddc.counterfactual(model, theta=model.theta[:, :2]).path["change"].abs().max() < 1e-12
    with pytest.raises(ModelError, match=r"'mileage.p1'\] sum to 1.1"):
        ddc.counterfactual(model, theta={"mileage.p0": 0.3})


def test_values_in_another_order_are_the_same_variable():
    chain = np.array([[0.9, 0.1], [0.4, 0.6]])
    features = {"c": lambda x, a: a["1"] * (x.cycle == "boom")}
    model = ddc.Model(
        [S.Markov("cycle", chain, ["boom", "bust"])], 2, features, beta=0.9, theta=[2]
    )
    found = ddc.counterfactual(
        model, states=[S.Markov("cycle", chain[::-1, ::-1], ["bust", "boom"])]
    )
    close([found.welfare.loc["all", "change"], found.path["change"].abs().max()], [0, 0], 1e-10)
    model = ddc.Model([S.Markov("z", chain, [1, 3])], 2, {"c": lambda x, a: a["1"] * x.z}, beta=0.9)
    with pytest.warns(DDCWarning, match="values 0 to 1"):
        assert "another z, from 0 to 1" in repr(
            ddc.counterfactual(model, states=[S.Markov("z", chain)])
        )


def test_a_longer_life_is_followed_to_its_end():
    features = {"c": lambda x, a: a["1"]}
    model = ddc.Model([S.Period("age", 0, 2)], 2, features, beta=0.5, theta=[0.0])
    found = ddc.counterfactual(model, states=[S.Period("age", 0, 4)], start={"age": 0})
    close(found.path.loc["1", "change"], [0, 0, 0, 0.5, 0.5], 1e-12)
    close(found.welfare.loc["all", "change"], math.log(2) * (0.5**3 + 0.5**4), 1e-12)


def test_a_longer_grid_keeps_the_values():
    longer = S.Counter("mileage", 45, "replace", [0.3, 0.6, 0.1])
    found = ddc.counterfactual(BUS, states=[longer], start={"mileage": 29}, measures=MILES)
    values = [own.values[0, 29] for own in (found.before, found.after)]
    close(found.welfare.loc["all", "change"], values[1] - values[0], 1e-9)
    close(found.path.loc[("miles", 0), "after"], 29, 1e-12)
    shorter = [S.Counter("mileage", 10, "replace", [0.3, 0.6, 0.1])]
    found = ddc.counterfactual(BUS, states=shorter)
    close(found.long_run["after"], found.after.shares[0], 1e-9)
    with pytest.raises(OptionError, match=r"mileage=10.*lacks"):
        _ = found.path
    with pytest.raises(OptionError, match="must hold for ever"):
        ddc.counterfactual(BUS, states=shorter, during=[1])


def test_without_a_long_run_it_says_so_and_gives_the_path():
    model = students()
    result = ddc.estimate(model, ddc.simulate(model, 300, 6))
    for baseline, words in ((model, "reachable_from"), (result, "panel's first states")):
        with pytest.warns(DDCWarning, match=f"no long run.*{words}"):
            found = ddc.counterfactual(baseline, theta={"fee": 0.0})
        assert found.path.loc["study", "change"].iloc[0] > 0.1 and len(found.path) == 18
        for name in ("table", "long_run"):
            with pytest.raises(ModelError, match=r"no long run.*path instead"):
                getattr(found, name)
    later = ddc.counterfactual(result, theta={"fee": 0.0}, start=result.panel, n_periods=8)
    assert not later.path.xs(7, level="period").to_numpy().any()
    close(later.path.xs(3, level="period"), found.path.xs(3, level="period"), 1e-12)


def test_whole_weights_are_repeated_units(mixture):
    frame = mixture.panel.to_frame(mixture.model).query("unit < 40").eval("w = 1 + unit % 2")
    again = frame.query("w == 2").eval("unit = unit + 100")
    roles = {"unit": "unit", "time": "time", "action": "action", "model": mixture.model}
    panels = (
        ddc.Panel.from_frame(frame, **roles, weight="w"),
        ddc.Panel.from_frame(pd.concat([frame, again]), **roles),
    )
    first, second = (ddc.counterfactual(mixture, theta={"RC": 3.0}, start=own) for own in panels)
    close(first.to_frame(), second.to_frame(), 1e-10)


def test_the_posterior_off_the_grid_moves_as_the_likelihood_says():
    states = [S.LaggedAction(), S.AR1("z", 0.5, n=3, method="rouwenhorst", interpolate=True)]
    features = {
        "c": lambda x, a: a["1"],
        "z": lambda x, a: a["1"] * x.z**3,
        "lag": lambda x, a: a["1"] * x.lag,
    }
    model = ddc.Model(states, 2, features, beta=0.8, theta=[[-1.5, 0.5, 1.0], [0.5, 0.2, 0.5]])
    frame = ddc.simulate(model, 300, 10).to_frame(model)
    frame["z"] *= np.random.default_rng(0).uniform(0.7, 1, len(frame))
    panel = ddc.Panel.from_frame(frame, unit="unit", time="time", action="action", model=model)
    result = ddc.estimate(model, panel, init=model)

    def welfare(baseline):
        with pytest.warns(ddc.errors.DDCWarning, match="between grid points"):
            return ddc.counterfactual(baseline, utility=lambda x, a: a["1"], start=panel).welfare

    def at(point):
        return welfare(model.with_parameters(point[:6].view(2, 3), point[6:] / point[6:].sum()))

    point = torch.cat([result.theta.flatten(), result.pi])
    slopes = (
        np.array([(at(point + e) - at(point - e))["change"] for e in 1e-5 * torch.eye(8).double()])
        / 2e-5
    )
    errors = np.sqrt(np.diag(slopes.T @ result.full_covariance().numpy() @ slopes))
    close(welfare(result)["se"], errors, 1e-7)


def test_a_bootstrap_solves_the_model_at_each_draw(buses):
    draws, asked = (
        ddc.bootstrap(buses, 8),
        {"theta": {"theta11": 30.0}, "n_periods": 3, "money": "RC"},
    )
    found = ddc.counterfactual(buses, **asked, kind=draws)
    each = [ddc.counterfactual(BUS.with_parameters(theta), **asked) for theta in draws.theta]
    for name in ("welfare", "path", "long_run"):
        spread = np.std([getattr(own, name)["change"] for own in each], 0, ddof=1)
        close(getattr(found, name)["se"], spread, 1e-9)
    assert "bootstrap over units, 8 draws" in found.summary()


def test_few_outputs_of_many_parameters_take_the_adjoint(monkeypatch):
    features = {f"at {k}": lambda x, a, k=k: a["1"] * (x.z == k) for k in range(8)}
    model = ddc.Model([S.Markov("z", np.full((8, 8), 1 / 8))], 2, features, beta=0.5)
    result, calls = ddc.estimate(model, ddc.simulate(model, 100, 10)), []
    monkeypatch.setattr(
        experiment, "by_rows", lambda *a: calls.append(1) or derivatives.by_rows(*a)
    )
    found = ddc.counterfactual(result, utility=lambda x, a: a["1"] * x.z)
    adjoint, _ = found.welfare, found.path
    close(adjoint, found.welfare, 1e-10)
    assert calls == [1]


def test_columns_in_pieces_give_the_same(mixture, monkeypatch):
    asked = {"theta": {"RC": 3.0}, "start": mixture.panel, "during": [1]}
    whole = ddc.counterfactual(mixture, **asked).to_frame()
    monkeypatch.setattr(derivatives, "_MOST_ENTRIES", 1)
    close(ddc.counterfactual(mixture, **asked).to_frame(), whole, 1e-10)


def test_the_cost_of_a_tax_is_that_of_the_demand_package():
    prices = {"mean": [1.0, 1.2, 0.9], "persistence": 0.5, "shock_covariance": 0.02}
    theta = [[1.0, 0.5, -3.0, 1.0], [-1.0, 1.0, -2.0, 0.5]]
    model = ddc.models.BrandChoice(["a", "b", "c"], prices, 0.9, n_grid=3, theta=theta)
    result = ddc.estimate(model, ddc.simulate(model, 300, 30), init=model)
    own = ddc.demand.price_change(result, add={"a": 0.2})
    found = ddc.counterfactual(
        result, utility=lambda t, x, a: 0.2 * t.price * a["a"], money="-price"
    )
    close(found.welfare.loc[["all", 1, 2]] * [-1, 1], own.compensating_variation, 1e-7)
    close(
        found.long_run,
        own.shares.loc["all", ["before", "after", "change", "change_std_error"]],
        1e-7,
    )


def coordination(beta=0.0):
    features = {"c": lambda x, a: a["1"], "together": lambda x, a: a["1"] * a.rivals("1")}
    return ddc.Model([S.LaggedAction()], 2, features, beta=beta, n_players=2, theta=[-3.5, 6.0])


@pytest.mark.parametrize("during", [None, [1]])
def test_an_equilibrium_is_followed_until_its_branch_ends(during):
    low = ddc.solve(coordination(0.5), start=torch.tensor([0.97, 0.03]).expand(1, 2, 4, 2))
    fold = -minimize_scalar(lambda p: 6 * p - logit(p), bounds=(0.01, 0.5)).fun

    def chance(c):
        found = ddc.counterfactual(low, theta={"c": c}, during=during)
        return found, found.path.loc[("1", 1), "after"]

    _, p = chance(fold - 0.01)
    assert p < 0.22 and abs(expit(fold - 0.01 + 6 * p) - p) < 1e-9
    with pytest.warns(ddc.ConvergenceWarning, match="equilibrium ends 50% of the way"):
        found, p = chance(2 * fold + 3.5)
    assert p > 0.9 and "this is another" in found.summary()


def test_a_ban_and_a_transition_are_followed_too():
    features = {"z": lambda x, a: a["1"] * x.z, "together": lambda x, a: a["1"] * a.rivals("1")}
    z = S.Markov("z", [[0.5, 0.5]] * 2, [-3.0, -2.9])
    game = ddc.Model([z], 2, features, beta=0.5, n_players=2, theta=[1.0, 6.0])
    for p in (0.07, 0.93):
        known = ddc.solve(game, start=torch.tensor([1 - p, p]).expand(1, 2, 2, 2))
        moved = ddc.counterfactual(known, states=[S.Markov("z", np.eye(2)[[1, 1]], [-3.0, -2.9])])
        assert_close(moved.after.ccp, known.ccp, 1e-9)
    banned = ddc.counterfactual(known, available=lambda x, a: (a["1"] == 0) | (x.z > -3))
    assert_close(banned.after.ccp[0, 0, :, 1], [0, known.ccp[0, 0, 1, 1]], 1e-9)


def test_money_must_be_worth_something(buses):
    asked = {"theta": {"RC": 3.0}, "start": 0}
    plain = ddc.counterfactual(buses, **asked).welfare["change"]
    close(
        ddc.counterfactual(buses, **asked, money=lambda t: t.RC / 2).welfare["change"],
        2 * plain / buses.theta[0, 0].item(),
        1e-10,
    )
    with pytest.warns(ddc.DegenerateFitWarning, match="not positive"):
        assert ddc.counterfactual(buses, **asked, money="-RC").welfare.isna().all(axis=None)
    with pytest.warns(ddc.DegenerateFitWarning, match="may be zero"):
        _ = ddc.counterfactual(
            buses, **asked, money=lambda t: t.RC - buses.theta[0, 0] + 0.01
        ).welfare


def test_the_figures_survive_a_covariance_that_fails():
    with warnings.catch_warnings(action="ignore"):
        result = ddc.estimate(BUS, ddc.simulate(BUS, 300, 30), max_iter=1)
        found = ddc.counterfactual(result, theta={"RC": 3.0})
    assert len(found.table) == 3
    with pytest.warns(DDCWarning, match="no standard errors.*did not converge"):
        assert found.path["se"].isna().all() and found.path["change"].notna().all()


def test_a_loaded_result_and_a_pickle_give_the_same(mixture, tmp_path):
    mixture.save(tmp_path / "fit")
    loaded = ddc.load(tmp_path / "fit", model=machines())
    found, other = (ddc.counterfactual(own, theta={"RC": 3.0}) for own in (mixture, loaded))
    with torch.inference_mode():
        close(other.path, found.path, 1e-8)
    close(pickle.loads(pickle.dumps(found)).long_run, found.long_run, 1e-12)


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ({"during": 3}, "Give periods"),
        ({"during": [-1]}, "Give periods"),
        ({"during": itertools.count(2)}, "slice"),
        ({"during": [0.5]}, "Give periods"),
        ({"during": range(3, 3)}, "no period"),
        ({"start": {"miles": 3}}, "start names"),
        ({"start": {"mileage": 99}}, "mileage"),
        ({"start": pd.DataFrame()}, "start=panel"),
        ({"n_periods": 0}, "n_periods"),
        ({"n_periods": 10**12}, "Lower n_periods"),
        ({"measures": {"keep": lambda x, a: 1}}, "action's name"),
        ({"measures": [lambda x, a: 1]}, "Give a dict"),
        ({"measures": {"m": "mileage"}}, "Give a function"),
        ({"measures": {"m": lambda x, a: x.mileage.log()}}, "Measure 'm' is -inf"),
        ({"utility": lambda x: 1}, "Give a function"),
        ({"available": lambda x, a: x.mileage >= 0}, "bans nothing"),
        ({"available": lambda x, a: x.mileage > 0}, "No action is available"),
        ({"available": ["keep"]}, "false where"),
        ({"utility": lambda t, x, a: math.exp(t.RC / 4) * a["keep"] + t.RC}, "derivative is wrong"),
        ({"money": lambda t: t.RC * 0 + float(t.RC)}, "written in torch"),
        ({"beta": 1.0}, "must lie in"),
        ({"beta": ddc.Free(0.5)}, "Give a number"),
        ({"money": "price"}, "no parameter"),
        ({"money": 0}, "positive number"),
        ({"kind": "robust"}, "kind is"),
    ],
    ids=lambda part: part if isinstance(part, str) else next(iter(part)),
)
def test_slips_are_refused_at_once(buses, asked, words):
    with pytest.raises(ddc.DDCError, match=words):
        ddc.counterfactual(buses, theta={"RC": 3.0}, **asked)


def test_reports(mixture):
    measures = {"age_$%": lambda x, a: x.age}
    found = ddc.counterfactual(mixture, theta={"RC": 3.0}, during=range(2, 6), measures=measures)
    change, error = found.path.loc[("replace", 2), ["change", "se"]]
    assert f"{change:.4f}" in repr(found) and "in periods 2 to 5" in repr(found)
    latex = found.to_latex([2], labels={"replace": "New"})
    assert (
        f"${change:.3f}$ & (${error:.3f}$)" in latex and r"age\_\$\%" in latex and "New &" in latex
    )
    assert {line.count("&") for line in latex.splitlines()} == {0, 5}
    top, bottom, *_ = found.plot().axes
    close(top.lines[1].get_ydata(), found.path.loc["replace", "after"], 0)
    close(
        bottom.collections[0].get_paths()[0].vertices[:, 1].max(), change + 1.959964 * error, 1e-6
    )
    close(
        found.plot("replace", by="type").axes[1].lines[1].get_ydata(),
        found.path_by_type.loc[(2, "replace"), "change"],
        0,
    )
    with pytest.raises(OptionError, match="from 0 to 19"):
        found.summary([20])


@pytest.mark.parametrize(
    "model", [machines(), drifting(), students()], ids=["types", "hidden", "ends"]
)
def test_a_true_model_predicts_the_paths_of_an_unbalanced_panel(model):
    frame = ddc.simulate(model, 20_000, 6).to_frame(model)
    name = model.space.names[model.has_horizon]
    # Those who begin high leave early.
    begun = frame.groupby("unit")[name].transform("first")
    frame = frame[(frame.time < 3) | (begun == begun.iloc[0])]
    panel = ddc.Panel.from_frame(frame, unit="unit", time="time", action="action", model=model)
    small = ddc.simulate(model, 300, 6)
    with warnings.catch_warnings(action="ignore"):
        result = ddc.estimate(model, small, init=model, max_iter=1)
    truth = type(result)(
        **{k: vars(result)[k] for k in result.__dataclass_fields__}
        | {"model": model, "theta": model.theta.detach(), "pi": model.pi.detach()}
    )
    table = truth.fit_paths({"state": lambda x, a: x[name]}, panel)
    assert ((table.observed - table.predicted).abs() <= 4 * table.se + 1e-12).all()
    close(
        table.loc[model.actions[1], "observed"],
        (frame.action == model.actions[1]).groupby(frame.time).mean(),
        1e-12,
    )
    assert table.units.tolist()[:6] == frame.groupby("time").size().tolist()
    assert len(result.plot_paths().axes) == model.n_actions - (model.n_actions == 2)


def test_fit_refuses_what_no_data_show():
    result = ddc.estimate(drifting(), ddc.simulate(drifting(), 200, 10), init=drifting())
    for measure, words in (
        (lambda x, a: x.high, "hidden"),
        (lambda t, x, a: t.entry, "takes theta"),
    ):
        with pytest.raises(OptionError, match=words):
            result.fit_paths({"m": measure})


def test_fit_says_that_it_leaves_choice_sets_out(buses):
    frame = buses.panel.to_frame(BUS).eval("open = action == 'replace' or time > 0")
    roles = {"unit": "unit", "time": "time", "action": "action", "model": BUS}
    panel = ddc.Panel.from_frame(frame, **roles, choice_set={"replace": "open"})
    with pytest.warns(ddc.DataWarning, match="every action on offer"):
        close(buses.fit_paths(panel=panel), buses.fit_paths(), 1e-12)
