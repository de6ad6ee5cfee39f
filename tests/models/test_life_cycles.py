"""Finite horizons, terminal actions, reachable states, and states that depend on each other."""

import itertools
import math
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from cases import FIRM, ROOT, assert_close, firms, machines, patents
from life_cycle_models import bus_routes, careers, careers_with_wages
from scipy.special import expit, logsumexp, softmax

import ddc_torch as ddc
from ddc_torch.errors import DDCWarning, ModelError, OptionError, PanelError

S = ddc.states
CHAIN = np.array([[0.8, 0.2], [0.3, 0.7]])
CAREERS = {
    26: (7006, -12960.480672, None),
    40: (
        189_027,
        -12906.911732,
        [0.781603, -2.378759, -1.586516, -3.303631, 0.654996, 2.196312, -6.376507,
         3.871572, 1.069206, 1.522377, 1.103859, 1.214299, 2.080156],
    ),
    65: (
        3_247_802,
        -12869.796496,
        [0.760267, -2.382869, -1.500458, -3.400600, 0.479054, 1.937470, -6.669803,
         3.979622, 1.070388, 1.490227, 1.069618, 1.137489, 2.040698],
    ),
}  # fmt: skip


def recovers(model, panel, **options):
    result = ddc.estimate(model, panel, **options)
    assert result.converged
    assert ((result.theta - model.theta).flatten() / result.standard_errors()).abs().max() < 3.5
    return result


@pytest.mark.parametrize("last_age", [26, 40, pytest.param(65, marks=pytest.mark.slow)])
def test_careers(last_age, data_dir):
    (model, panel), (n_states, loglik, theta) = careers(data_dir, last_age), CAREERS[last_age]
    result = ddc.estimate(model, panel)
    assert model.n_states == n_states and result.initial_state == "conditional"
    assert result.loglik == pytest.approx(loglik, abs=1e-5)
    assert "backward induction: the horizon is finite" in result.summary(None)
    if theta is not None:
        assert_close(result.theta[0], theta, 1e-5)


@pytest.mark.slow
def test_bus_routes_with_the_brand_seen(data_dir):
    result = ddc.estimate(*bus_routes(data_dir, seen=True))
    assert result.loglik == pytest.approx(-8764.995022, abs=1e-5)
    assert_close(result.theta[0], [1.937817, -0.150969, 1.093343], 1e-5)
    assert_close(result.standard_errors("hessian"), [0.037581, 0.003784, 0.052671], 2e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")
def test_bus_routes_with_a_free_beta(data_dir):
    result = ddc.estimate(*bus_routes(data_dir, seen=True, beta=ddc.Free(0.5)))
    assert result.loglik == pytest.approx(-8764.972115, abs=1e-5)
    assert_close(result.theta[0], [1.937828, -0.149663, 1.097167, 0.908253], 1e-6)
    assert_close(result.standard_errors("hessian"), [0.037634, 0.007155, 0.055769, 0.03843], 2e-6)


@pytest.mark.slow
def test_careers_with_wages(data_dir):
    result = ddc.estimate(*careers_with_wages(data_dir, 40))
    expected = [0.490347, -3.985978, -3.156895, -2.930917, 0.710902, 2.288599, -6.350894]
    expected += [9.310966, 9.276514, 8.954963, 0.852297, 0.296518, 0.374185]
    expected += [0.219073, 0.257951, 0.388722, 0.487515, 0.463487, 0.305975, 4.990735]
    assert result.loglik == pytest.approx(-16147.267310, abs=1e-5)
    assert_close(result.theta[0], expected, 1e-5)


@pytest.mark.slow
def test_bus_routes_with_the_brand_as_a_type(data_dir):
    result = ddc.estimate(*bus_routes(data_dir, seen=False))
    found = result.delta(
        lambda theta, pi: torch.stack([*theta[1], theta[0, 0] - theta[1, 0], pi[0]]), "hessian"
    )
    assert result.loglik == pytest.approx(-8964.095954, abs=1e-5)
    assert_close(found.value, [1.973423, -0.148838, 1.034643, 0.573316], 1e-5)
    assert_close(found.standard_errors, [0.101303, 0.004028, 0.080375, 0.0928], 5e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The first states predict")
def test_careers_with_two_types(data_dir):
    """At the higher optimum one type never leaves school early, yet the likelihood has a peak."""
    model, panel = careers(data_dir, 40, n_types=2, type_covariates=["ten_years"])
    result = ddc.estimate(model.constrain(shared=model.names[4:]), panel)
    assert_close(result.optima.loglik[:2].tolist(), [-12174.763227, -12196.861639], 1e-5)
    assert not result.optima.runs_off.any() and result.summary(None).count(", finite") == 2
    further = result.theta.clone()
    further[0, 0], further[:, 4] = further[0, 0] + 5, further[0, 4] - 5
    held = result.model.constrain(fixed={"college": float(further[0, 4])})
    assert (
        ddc.estimate(held, panel, init={"theta": further, "pi": result.pi}).loglik
        < result.loglik - 3
    )


@pytest.mark.filterwarnings("ignore::ddc_torch.errors.DDCWarning")
def test_an_optimum_that_runs_off_is_marked():
    result = ddc.estimate(saver(), read(saver(), [(k, 1, 4, 0, "save") for k in range(9)]))
    assert result.optima.runs_off[0] and "but a parameter runs off" in result.summary(None)


def test_patent_renewal():
    model, later = patents(), np.zeros(3)
    table = ddc.solve(model).to_frame()
    for age, stay in reversed(list(enumerate(np.linspace(0.5, 0.9, 12), 1))):
        expected = stay * later + (1 - stay) * later @ [0.5, 0.3, 0.2]
        renewing = 0.6 * np.array([0, 1, 3]) - 0.9 * age / 4 + 0.9 * expected
        later = np.logaddexp(0, renewing)
        assert_close(
            table.loc[age, ["renew", "value"]].to_numpy().T, [expit(renewing), later], 1e-12
        )
    panel = ddc.simulate(model, 4000, 20)
    lapses = (panel.action[:, 0] == 0).nonzero()[:, 0]
    assert panel.time.max() == 11 and np.isin(lapses + 1, [*panel.first_rows, panel.n_rows]).all()
    recovers(model, panel)


@pytest.mark.parametrize("equation", ["policy_valuation", "bellman", "euler", "epl"])
def test_a_terminal_action_in_an_infinite_horizon(equation):
    """The level of the values matters, and at this β it is large."""
    model, values = patents(0, beta=0.99, theta=[[0.6, 1.2]]), np.zeros(3)
    for _ in range(5000):
        expected = 0.5 * values + 0.5 * values @ [0.5, 0.3, 0.2]
        values = np.logaddexp(0, 0.6 * np.array([0, 1, 3]) - 1.2 + 0.99 * expected)
    assert_close(ddc.solve(model).values[0], values, 1e-8)
    panel = ddc.simulate(model, 2000, 10, first_states=np.arange(2000) % 3)
    result = recovers(model, panel, equation=equation, tol=1e-9)
    (slope,) = torch.autograd.grad(result.model(panel), result.model.theta)
    assert slope.abs().max() < 1e-4


def test_a_rule():
    """A habit grows with use while the price is low, and otherwise halves."""

    def habit(x, a):
        return torch.where(a["use"] * (x.price < 1) > 0, (x.habit + 2).clamp(max=5), x.habit // 2)

    features = {"habit": lambda x, a: a["use"] * x.habit, "price": lambda x, a: -a["use"] * x.price}
    states = [S.Markov("price", CHAIN, [0.5, 2.0]), S.Rule("habit", range(6), habit)]
    model = ddc.Model(states, ["skip", "use"], features, beta=0.9, theta=[[0.2, 1.5]])
    values, (level, price) = np.zeros((6, 2)), np.meshgrid(range(6), [0.5, 2.0], indexing="ij")
    for _ in range(400):
        after = [level // 2, np.where(price < 1, np.minimum(level + 2, 5), level // 2)]
        both = np.array([0.9 * (values @ CHAIN.T)[own, [0, 1]] for own in after])
        both[1] += 0.2 * level - 1.5 * price
        values = logsumexp(both, 0)
    assert_close(ddc.solve(model).ccp[0], softmax(both, 0).reshape(2, -1).T, 1e-9)
    recovers(model, ddc.simulate(model, 1500, 10), initial_state="stationary_ml")


def finite_game(last=5, **options):
    features = FIRM | {"rival": lambda x, a: -a["active"] * a.rivals("active")}
    states = [S.Period("t", 1, last), S.LaggedAction(), S.Markov("z", CHAIN, [0.0, 1.0])]
    options = {"theta": [[1.5, 0.3, 1.5, 1.2]], "n_players": 2, "beta": 1.0} | options
    return ddc.Model(states, ["out", "active"], features, **options)


def test_a_finite_horizon_game():
    game = finite_game(final_value=lambda theta, x: 0.5 * theta.entry * x.lag)
    table = ddc.solve(game).to_frame()
    later = 0.75 * np.indices((2, 2))[..., None].repeat(2, -1)
    for t in range(5, 0, -1):
        expected, later = later @ CHAIN.T, np.zeros((2, 2, 2, 2))
        for *lags, z in itertools.product(range(2), repeat=3):
            chance = np.full(2, 0.5)
            for _ in range(200):
                own = [expected[0, :, :, z], expected[1, :, :, z].T]
                values = np.array([own[j] @ [1 - chance[1 - j], chance[1 - j]] for j in (0, 1)])
                values[:, 1] += 1.5 * z - 0.3 - 1.5 * (1 - np.array(lags)) - 1.2 * chance[::-1]
                chance = softmax(values, 1)[:, 1]
            later[:, *lags, z] = logsumexp(values, 1)
            rows = [(j, t, *(game.actions[lag] for lag in lags), z) for j in (1, 2)]
            found = table.loc[rows, ["active", "value"]].to_numpy().T
            assert_close(found, [chance, later[:, *lags, z]], 1e-9)


@pytest.mark.parametrize("equation", ["auto", "epl"])
def test_a_finite_horizon_game_is_recovered(equation):
    game = finite_game(reachable_from={"t": 1, "lag": "out"})
    result = recovers(game, panel := ddc.simulate(game, 4000, 5), equation=equation, tol=1e-8)
    (slope,) = torch.autograd.grad(result.model(panel), result.model.theta)
    assert equation == "auto" or slope.abs().max() < 1e-4


@pytest.mark.parametrize("players", [1, 2])
def test_a_long_horizon_approaches_the_infinite_one(players):
    states = finite_game().declaration.states[1:]
    options = {"beta": 0.9, "n_players": players, "theta": [[1.5, 0.3, 1.5, 1.2]]}
    features = finite_game().declaration.features
    endless = ddc.solve(ddc.Model(states, ["out", "active"], features, **options)).ccp
    gaps = [
        (ddc.solve(finite_game(last, **options)).ccp[..., : endless.shape[-2], :] - endless)
        .abs()
        .max()
        for last in (2, 6, 60)
    ]
    assert gaps[0] > 10 * gaps[1] > 1e-7 and gaps[2] < 1e-9


@pytest.mark.parametrize(
    "options",
    [
        {"equation": "bellman"},
        {"equation": "epl"},
        {"solver": "gmres", "q": 3},
        {"equation": "bellman", "solver": "sa", "q": math.inf},
        *({"init": init} for init in ("sieve", "neural_sieve", "frequency", "perturbed")),
    ],
)
def test_every_method_gives_one_estimate(options):
    model = patents(theta=[[0.6, 0.9], [1.2, 0.3]], pi=[0.6, 0.4])
    panel = ddc.simulate(model, 3000, 12)
    expected = ddc.estimate(model, panel, init=model, tol=1e-8)
    assert_close(ddc.estimate(model, panel, tol=1e-8, **options).theta, expected.theta, 1e-5)


@pytest.mark.thorough
def test_resampling_and_training(command):
    model = patents()
    fit = ddc.estimate(model, ddc.simulate(model, 500, 12))
    ratio = ddc.bootstrap(fit, 30).standard_errors() / fit.standard_errors()
    assert ratio.min() > 0.6 and ratio.max() < 1.5
    run = "model=custom model._target_=cases.patents data.n_units=500 data.n_periods=12"
    for trainer in ("em", "gradient"):
        assert_close(
            command.result(run, f"trainer={trainer}", output=trainer)["theta"], fit.theta, 5e-3
        )
    assert "no long run" in command.refusal(run, "estimator.initial_state=stationary")


@pytest.mark.thorough
def test_the_test_of_types_lets_simulated_units_end_when_they_do():
    model = patents(theta=[[0.3, 1.5], [1.5, 0.3]], pi=[0.6, 0.4])
    panel = ddc.simulate(model, 1500, 12)
    fits = [ddc.estimate(model.with_parameters(n_types=n), panel, tol=1e-4) for n in (1, 2)]
    with warnings.catch_warnings(action="ignore", category=DDCWarning):
        test = ddc.likelihood_ratio_test(*fits, 4, n_starts=1)
    assert test.draws.max() < 15 < test.statistic


@pytest.mark.parametrize("last_age", [0, 12])
def test_there_is_no_long_run(last_age):
    model = patents(last_age)
    panel = ddc.simulate(model, 50, 5, first_states={"worth": 3})
    for work in (
        lambda: ddc.estimate(model, panel, initial_state="stationary"),
        lambda: model(panel, initial_state="stationary_ml"),
        lambda: ddc.solve(model).ergodic,
        lambda: ddc.counterfactual(model, theta={"fee": 2.0}, start=panel).table,
    ):
        with pytest.raises(ModelError, match=r"no long run.*ends with"):
            work()


def test_an_exit_written_as_a_state_is_a_warning():
    def build(**options):
        pays = {"profit": lambda x, a: a["stay"] * (1 - x.gone) * (x.z + 1)}
        states = [S.Stock("gone", 2, {"exit": 1}), S.Markov("z", CHAIN)]
        return ddc.Model(states, ["exit", "stay"], pays, beta=0.9, theta=[[0.2]], **options)

    panel = ddc.simulate(build(terminal=["exit"]), 300, 5, first_states=0)
    with pytest.warns(DDCWarning, match="terminal="):
        ddc.estimate(build(), panel, initial_state="conditional")
    sound = build(terminal=["exit"]), build(available=lambda x, a: a["exit"] + 1 - x.gone > 0)
    with warnings.catch_warnings(action="error"):
        assert_close(
            *(ddc.estimate(m, panel, initial_state="conditional").theta for m in sound), 1e-6
        )


def read(model, rows, **options):
    frame = pd.DataFrame(rows, columns=["unit", "time", *model.space.names, "action"])
    columns = {"unit": "unit", "time": "time", "action": "action"}
    return ddc.Panel.from_frame(frame, **columns, model=model, **options)


def saver(**options):
    states = [S.Period("age", 1, 4), S.Stock("wealth", 5, {"save": 1})]
    features = {"thrift": lambda x, a: a["save"]}
    return ddc.Model(states, ["spend", "save"], features, beta=0.9, **options)


@pytest.mark.parametrize(
    ("model", "rows", "message"),
    [
        (patents(), [(7, 1, 1, 0, "lapse"), (7, 3, 3, 0, "renew")], "after the terminal.*row 1"),
        (saver(), [(7, 1, 4, 0, "spend"), (7, 3, 4, 0, "save")], "after the last period"),
        (saver(), [(7, 1, 1, 0, "spend"), (7, 2, 3, 0, "save")], "'age' rises by 2 while"),
        (
            saver(reachable_from={"age": 1, "wealth": 0}),
            [(7, 1, 1, 0, "spend"), (8, 1, 2, 2, "save")],
            r"\(age=2, wealth=2\) in row 1 \(unit 8\), which the model cannot reach",
        ),
    ],
)
def test_rows_that_cannot_be(model, rows, message):
    with pytest.raises(PanelError, match=message):
        read(model, rows)


def test_jumps_are_named_and_can_be_accepted(tmp_path):
    rows = [(k, 1, 1, 0, "save") for k in range(9)]
    rows += [(k, 2, 2, 1 + 2 * (k in (3, 5)), "spend") for k in range(9)]
    with pytest.raises(
        PanelError, match=r"row 12 \(unit 3\), row 14 \(unit 5\).*jumps=\['wealth'\]"
    ):
        read(saver(), rows)
    with warnings.catch_warnings(action="error"):
        panel = read(saver(), rows, jumps=["wealth"])
        ddc.estimate(saver(), panel).save(tmp_path / "fit")
    summary = " ".join(ddc.load(tmp_path / "fit").summary(None).split())
    assert panel.check(saver()).ok and "'wealth' jumps in 2 row(s): row 12 (unit 3)" in summary
    with pytest.raises(PanelError, match="'wealth' moves"):
        read(saver(), rows, jumps=["age"])


def test_bad_choice_sets():
    frame = ddc.simulate(machines(), 5, 3).to_frame(machines()).assign(no=0, two=2)
    options = {"unit": "unit", "time": "time", "action": "action", "model": machines()}
    for choice_set, error, message in [
        ({"keep": "no"}, PanelError, "not on offer"),
        ({"keep": "two"}, PanelError, "0 or 1"),
        ({"kept": "no"}, OptionError, "no action 'kept'"),
    ]:
        with pytest.raises(error, match=message):
            ddc.Panel.from_frame(frame, **options, choice_set=choice_set)


TWO = np.stack([CHAIN, CHAIN.T / CHAIN.sum(0)[:, None]])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: S.Period("age", 5, 4), "whole numbers"),
        (lambda: firms(beta=1.0), "Only a model with a Period"),
        (lambda: firms(final_value=lambda theta, x: x.z), "needs a ddc.states.Period"),
        (lambda: saver(terminal=["retire"]), "no action 'retire'"),
        (lambda: saver(reachable_from={"age": 0}), "the value 0"),
        (lambda: saver(reachable_from={"wealth": []}), "no value"),
        (lambda: saver(reachable_from={"welth": 0}), "no state variable 'welth'"),
        (lambda: S.Markov("z", CHAIN, given=["lag"]), "one leading dimension"),
        (
            lambda: firms(z=S.Markov("z", np.stack([CHAIN] * 3), given=["lag"])),
            r"have \(2,\) values",
        ),
        (lambda: firms(z=S.Markov("z", TWO, given=["z"])), "given each other, or themselves"),
        (
            lambda: firms(z=S.Rule("z", [0, 1], lambda x, a: x.z + a["active"])),
            "gives 2 after 'active'",
        ),
    ],
)
def test_bad_declarations(build, message):
    with pytest.raises(ModelError, match=message):
        build()


def test_availability_is_that_of_the_observed_values():
    """In a single period this is a static logit, here with a nonlinear utility."""
    z, rng = S.Markov("z", CHAIN, [0.0, 1.0], interpolate=True), np.random.default_rng(0)
    options = {"utility": lambda theta, x, a: theta.taste.exp() * a["buy"], "parameters": ["taste"]}
    options["available"] = lambda x, a: (a == "wait") | (x.z > 0.3)
    model = ddc.Model([S.Period("t", 5, 5), z], ["wait", "buy"], beta=2.0, **options)
    means = rng.random(400)
    buys = (means > 0.3) & (rng.random(400) < 0.8)
    rows = [(k, 1, 5, means[k], model.actions[int(buys[k])]) for k in range(400)]
    result, share = ddc.estimate(model, read(model, rows)), buys[means > 0.3].mean()
    odds, information = math.log(share / (1 - share)), (means > 0.3).sum() * share * (1 - share)
    assert_close(result.theta.exp(), [[odds]], 1e-6)
    assert_close(result.standard_errors("hessian"), [information**-0.5 / odds], 1e-5)


def test_rules_take_single_precision_but_no_interpolated_variable():
    def build(f):
        z = S.Markov("z", CHAIN, [0.0, 1.0], interpolate=True)
        features = {"r": lambda x, a: x.r}
        return ddc.Model(
            [z, S.Rule("r", [0.1, 0.2], f)], ["a", "b"], features, beta=0.9, theta=[1.0]
        )

    solution = ddc.solve(build(lambda x, a: torch.where(a == "b", 0.2, 0.1)))
    assert_close(solution.ccp[0, :, 1], [expit(0.09)] * 4, 1e-12)
    with pytest.raises(ModelError, match="interpolated"):
        build(lambda x, a: torch.where(x.z > 0.2, 0.2, 0.1))


def test_messages_name_their_cause():
    with pytest.raises(ModelError, match=r"final_value is not finite in state \(age=5, wealth=0\)"):
        ddc.solve(saver(final_value=lambda theta, x: x.wealth.log()))
    with pytest.raises(PanelError, match="'age' moves from 3 to 1"):
        read(saver(), [(7, 1, 3, 0, "spend"), (7, 5, 1, 0, "save")])


def test_simulated_lives_begin_in_the_first_period():
    model = saver(reachable_from={"wealth": 0})
    assert ddc.simulate(model, 20, 9).n_rows == 80
    assert ddc.simulate(model, 20, 9, first_states={"age": 3}).n_rows == 40


def test_a_stored_life_cycle_still_opens():
    result = ddc.load(ROOT / "tests/fixtures/result_3_life_cycle.ddc")
    expected = ddc.solve(patents(4, theta=result.theta)).to_frame()
    pd.testing.assert_frame_equal(result.solution.to_frame(), expected)


def test_a_last_period_that_pays_nothing_is_no_exit():
    states, gain = saver().declaration.states, {"gain": lambda x, a: a["spend"] * x.wealth}
    model = ddc.Model(states, ["spend", "save"], gain, beta=0.9, theta=[0.5])
    with warnings.catch_warnings(action="error"):
        recovers(model, ddc.simulate(model, 300, 4, first_states={"wealth": 0}))


def wasting():
    """Two types, with shocks and a terminal action, and with no chain."""
    states = [S.Period("age", 1, 6), S.Stock("k", 5, {"work": 1}, {0: 0.8, -1: 0.2})]
    features = {"skill": lambda x, a: a["work"] * x.k, "pay": lambda x, a: a["work"]}
    features["pension"] = lambda x, a: a["quit"] * x.k
    features["leisure"] = lambda x, a: a["rest"] * x.k
    options = {"theta": [[0.3, -1, 0.5, 0.2], [0.1, 1, 1, -0.2]], "terminal": "quit", "beta": 0.8}
    return ddc.Model(
        states, ["rest", "work", "quit"], features, reachable_from={"age": 1}, **options
    )


@pytest.mark.parametrize("equation", ["policy_valuation", "bellman"])
@pytest.mark.parametrize("build", [wasting, firms, lambda: finite_game(reachable_from={"t": 1})])
def test_the_shortcuts_for_large_grids_change_nothing(build, equation, monkeypatch):
    panel = ddc.simulate(build(), 400, 6)
    options = {"init": build(), "steps": 2, "equation": equation}
    expected = ddc.estimate(build(), panel, **options)
    for module in ("parts.formulas", "equations.policy_valuation", "process.life_cycle"):
        monkeypatch.setattr(f"ddc_torch.{module}._LARGE", 0)
    assert_close(ddc.estimate(build(), panel, **options).theta, expected.theta, 1e-8)
