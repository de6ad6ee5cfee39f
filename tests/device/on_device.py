"""The real code on a stand-in for a GPU. Run it alone: pytest tests/device/on_device.py"""

import contextlib
import copy
import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import stand_in
import torch
from cases import (
    FIRM,
    assert_close,
    bent_machine,
    drifting,
    duopoly,
    firms,
    machines,
    neural_machine,
    owners,
    patents,
    random_arrays,
)
from counts import entry_exit, minibatches, outer_steps
from counts import game as large_game
from edges import Edges
from fine_grid import entry_model
from industry_designs import identical_firms, quality_ladder
from lightning.pytorch.accelerators import CPUAccelerator
from lives import LIVES, chain, early_years
from players import Industry
from shock_cases import Case
from stand_in import DEVICE, counting

import ddc_torch as ddc
from ddc_torch.api import prepare
from ddc_torch.errors import SizeError
from ddc_torch.estimation.start_search import STARTS
from ddc_torch.models import twin
from ddc_torch.operators import Dense, Kronecker, Product, Sparse, Stack, kronecker
from ddc_torch.runs.tasks import device_check
from ddc_torch.shocks.normal import family as normal
from ddc_torch.support import device_transfers as host
from ddc_torch.support import workspace
from ddc_torch.support.workers import Workers

pytestmark = pytest.mark.filterwarnings("ignore::ddc_torch.errors.DDCWarning")
SECOND = torch.device(stand_in.NAME, 1)


def large(**options):
    """Beyond the size that is solved directly."""
    return firms(FIRM, ddc.states.AR1("z", 0.6, n=160, method="rouwenhorst"), **options)


def large_firm():
    return large(theta=[[0.3, -0.5, 1.5]])


def large_and_free():
    z = ddc.states.AR1("z", ddc.Free(0.6), n=160)
    return firms(FIRM, z, ddc.Free(0.9), theta=[[0.3, -0.5, 1.5]], fixed={"beta": 0.9})


def free_game():
    sizes = ddc.Free([[0.7, 0.3], [0.4, 0.6]])
    return ddc.models.EntryGame(n_firms=2, size_transition=sizes, shifters=[])


def arrays():
    features, moves = random_arrays()
    moves = [scipy.sparse.csr_array(matrix) for matrix in moves]
    options = {"available": np.arange(36).reshape(12, 3) % 7 > 0, "bounds": {"theta1": (0, 0.9)}}
    return ddc.LinearModel(features, moves, 0.9, theta=[[0.9, -0.5]], **options)


def brands(n_grid=3):
    prices = {"mean": [1.0, 0.8], "persistence": 0.5, "shock_covariance": [0.03, 0.02]}
    return ddc.models.BrandChoice(["a", "b"], prices, 0.95, n_grid=n_grid, theta=[[0.5, -3.0, 0.8]])


def same(found, expected, tol):
    if isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, rtol=0, atol=tol)
    else:
        assert found.device == SECOND
        assert_close(found.cpu(), expected, tol)


@contextlib.contextmanager
def deterministic():
    """Unwritten memory is then NaN, and CUDA refuses some operations."""
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


def both(work, model, tol=1e-7):
    """`work` on the second device, so that a tensor made on the first or on the CPU fails it."""
    expected = [*work(copy.deepcopy(model))]
    with deterministic():
        found = [*work(copy.deepcopy(model).to(SECOND))]
    for pair in zip(found, expected, strict=True):
        same(*pair, tol)


def fitted(model, n_units=150, **options):
    panel = ddc.simulate(model, n_units, 8)
    return lambda model: ddc.estimate(model, panel, **{"n_starts": 1, "tol": 1e-5} | options)


class TestEstimates:
    @pytest.mark.parametrize(
        ("build", "options"),
        [
            (large, {}),
            pytest.param(large_firm, {"initial_state": "stationary_ml"}, marks=pytest.mark.slow),
            (firms, {"initial_state": "stationary_ml"}),
            (large_firm, {"solver": "sa", "q": 8, "update": "relaxed"}),
            (large_firm, {"equation": "bellman", "solver": "newton", "q": 2}),
            (large_firm, {"equation": "bellman", "solver": "anderson", "q": 4}),
            (large_firm, {"equation": "bellman", "solver": "sa", "q": 4}),
            (large_firm, {"equation": "euler", "solver": "sa", "q": 4}),
            (large_firm, {"steps": 1}),
            (firms, {"m_step": "em", "steps": 3}),
            (firms, {"initial_state": "correlated", "n_starts": 3}),
            (arrays, {}),
            (patents, {}),
            (drifting, {}),
            (owners, {"initial_state": "stationary_ml"}),
            (large_and_free, {}),
            (free_game, {"equation": "epl"}),
            (neural_machine, {}),
            (large_game, {}),
            (large_game, {"equation": "epl"}),
            pytest.param(duopoly, {"initial_state": "stationary_ml"}, marks=pytest.mark.slow),
        ],
    )
    def test_estimators(self, build, options):
        estimate = fitted(build(), **options)

        def work(model):
            result = estimate(model)
            errors = [result.standard_errors().nan_to_num()] if result.converged else []
            return result.theta, result.pi, *errors

        both(work, build(), 1e-4)

    @pytest.mark.parametrize("name", ["choice sets", "wages", "free laws", "interpolated"])
    def test_the_score_and_a_twin(self, name, monkeypatch):
        monkeypatch.setattr(twin, "_LARGE", 0)
        panel = early_years(LIVES[name](), 150)

        def work(model):
            result = ddc.estimate(model, panel)
            assert "shorter life" in result.notes[-1] and result.converged
            return (result.theta,)

        both(work, LIVES[name](), 1e-5)

    def test_many_slopes_in_a_life_without_chance(self, monkeypatch):
        for name in ("_LARGE", "_DEAR", "_MANY"):
            monkeypatch.setattr(twin, name, 0)
        model, panel = chain(terminal=["home"])
        both(lambda model: (ddc.estimate(model, panel).theta,), model, 1e-5)

    @pytest.mark.parametrize("init", [*STARTS, "given", "fewer"])
    def test_starts(self, init):
        panel = ddc.simulate(firms(), 150, 8)

        def work(model):
            own = {"given": model, "neural_sieve": ddc.starts.NeuralSieve(steps=9)}.get(init, init)
            if init == "fewer":
                own = ddc.estimate(model.with_parameters(n_types=1), panel)
            state = prepare(model, panel, "conditional", own, 1, tol=1e-2).runs[0].state
            return state.theta, state.normalised

        both(work, firms(), 1e-4)


@pytest.mark.parametrize(
    ("name", "options", "large"),
    [
        ("scale", {"by_type": ("b", "scale"), "n_units": 1000}, False),
        ("nest by formula", {"players": 2}, False),
        ("probit", {"stationary": True}, False),
        ("log wage", {"z": "hidden", "n_units": 100}, False),
        ("correlated", {"points": 16}, False),
        ("wage by formulas", {"horizon": True, "n_units": 100, "points": 64}, True),
    ],
    ids=str,
)
def test_families_of_shocks(name, options, large, monkeypatch):
    if large:
        monkeypatch.setattr(normal, "_SMALL_GRID", 0)
        monkeypatch.setattr(twin, "_LARGE", 0)
    case = Case(name, **options)

    def work(model):
        loglik = model(case.panel, initial_state=case.initial_state)
        yield torch.autograd.grad(loglik, model.theta)[0]
        result = case.estimate(model, init=model, tol=1e-6)
        yield from (result.theta, result.standard_errors())
        outcome = ddc.counterfactual(result, theta={"b": 0.5}, start=case.panel, n_periods=2)
        yield from (outcome.path, outcome.welfare)

    both(work, case.model, 1e-5)


@pytest.mark.parametrize(("n_prices", "first"), [(3, "conditional"), (40, "stationary_ml")])
def test_a_normal_trait_beside_a_restricted_type(n_prices, first):
    states = [ddc.states.LaggedAction("lag"), ddc.states.AR1("z", 0.6, n=n_prices)]
    features = {
        "profit": lambda x, a: a["in"] * x.z,
        "entry": lambda x, a: -a["in"] * (1 - x.lag),
        "sd": lambda x, a: a["in"] * x.skill,
    }
    options = {"theta": [[0, 3, 0.5], [0.6, 0.5, 0.5]], "fixed": {"profit[1]": 0}, "shared": ["sd"]}
    states.append(ddc.states.NormalTrait("skill", 5))
    model = ddc.Model(states, ["out", "in"], features, beta=0.9, **options)
    panel = ddc.simulate(model, 200, 8)

    def work(model):
        result = ddc.estimate(model, panel, n_starts=1, initial_state=first)
        yield from (result.theta, result.standard_errors(), ddc.bootstrap(result, 2).theta)
        yield from (result.predict().hidden["skill"], ddc.solve(model).ergodic)

    both(work, model, 1e-4)


def test_hidden_states():
    panel = ddc.simulate(drifting(), 100, 6)
    panel = replace(panel, time=panel.time + (panel.time > 2) * (panel.unit % 3))

    def work(model):
        result = ddc.estimate(model, panel, init=[[1, -0.5, 1, -1.5, 2, -2, 0.8, 0.2, 0.1, 0.9]])
        yield from (result.theta, ddc.bootstrap(result, 2).theta, result.predict().hidden["high"])
        yield torch.autograd.grad(model(panel, initial_state="conditional"), model.theta)[0]
        yield ddc.simulate(model, 9, 3, first_states=0).to_frame()

    both(work, drifting(), 1e-5)


@pytest.mark.parametrize("parts", [("cost", "free", "stock"), ("quality", "sell", "period")])
def test_players_who_leave(parts):
    game = Industry("exit", *parts)
    frame = game.sample(200, 3).assign(credit=1)
    panel = game.read(frame, game.model(), choice_set={"invest": ["credit", None]})

    def work(model):
        yield torch.autograd.grad(model(panel), model.theta)[0]
        result = ddc.estimate(model, panel, equation="epl", n_starts=1)
        yield from (result.theta, result.standard_errors(), result.predict().choices)
        yield ddc.counterfactual(result, theta={"invest": 0.0}, start=panel, n_periods=3).path
        yield result.fit_paths(measures={"rivals": lambda x, a: x.rivals() + a.rivals("exit")})
        yield ddc.simulate(model, 200, 3, start=panel).to_frame(model)

    both(work, game.model(), 1e-5)


def test_known_hidden_chains():
    """One is sparse, and moves by the last action. The other is symmetric, and so gets a sign."""
    moves = [(np.eye(24) + np.roll(np.eye(24), shift, 1)) / 2 for shift in (-1, 2)]
    states = [
        ddc.states.LaggedAction("lag"),
        ddc.states.Markov("stock", moves, given=["lag"], hidden=True, first=np.eye(24)[5]),
        ddc.states.AR1("taste", 0.8, n=2, method="rouwenhorst", hidden=True),
    ]
    features = {"room": lambda x, a: a["1"] * (6 - x.stock), "k": lambda x, a: a["1"] * x.taste}
    model = ddc.Model(states, 2, features, beta=0.9, theta=[0.3, 1.0])
    panel = ddc.simulate(model, 100, 5, first_states=0)

    def work(model):
        result = ddc.estimate(model, panel, init=[[0.3, -1.0]])
        yield from (result.theta, result.standard_errors())

    both(work, model, 1e-5)


@pytest.mark.parametrize("seed", [6, 21, 30, 41])
def test_outcomes_with_zeros_and_edges(seed):
    case = Edges(seed)

    def work(model):
        result = ddc.estimate(model, case.panel, initial_state="conditional", n_starts=1)
        yield from (result.theta, result.standard_errors().nan_to_num(), result.predict().outcomes)
        loglik = result.model(case.panel, initial_state="conditional")
        yield torch.autograd.grad(loglik, result.model.theta)[0]

    both(work, case.model, 1e-4)


def test_deaths():
    life = ddc.states.Markov("alive", ddc.Free([[1.0, 0.0], [0.2, 0.8]]))
    options = {"available": lambda x, a: (x.alive > 0) | (a == "0"), "beta": 0.9}
    model = ddc.Model([life], 2, {"pay": lambda x, a: a["1"]}, **options)
    frame = ddc.simulate(model, 60, 4, first_states={"alive": 1}).to_frame(model)

    def work(model):
        for rows in (frame[frame.alive > 0], frame.assign(action=frame.action[frame.alive > 0])):
            panel = ddc.Panel.from_frame(
                rows, unit="unit", time="time", action="action", model=model
            )
            yield ddc.estimate(model, panel, initial_state="conditional").fit_paths()

    both(work, model, 1e-5)


def test_the_whole_likelihood(tmp_path):
    model = owners(2, shared=["price", "wear_cost"])
    panel = replace(
        ddc.simulate(model, 200, 8), weight=np.arange(200) % 3 + 1, cluster=np.arange(200) // 2
    )

    def work(model):
        result = ddc.estimate(model, panel, n_starts=2, tol=1e-8)
        yield from (result.theta, result.covariance(), result.covariance("bhhh"))
        yield from (ddc.bootstrap(result, 2).theta, result.predict().outcomes)
        yield from (result.profile(label, [0.4]).frame for label in ("beta[1]", "pi[2]"))
        yield torch.autograd.grad(model(panel), model.theta)[0]
        drawn = ddc.simulate(model, 20, 3)
        yield drawn.to_frame().assign(bill=drawn.outcomes["bill"].isfinite().numpy())
        result.save(tmp_path / "fit")
        yield ddc.load(tmp_path / "fit", model).to_frame()

    both(work, model, 1e-5)


def test_all_that_follows_from_a_result(tmp_path):
    estimate = fitted(machines(), initial_state="conditional", init=machines())

    def work(model):
        result = estimate(model)
        yield from (result.covariance(kind) for kind in ("sandwich", "hessian", "bhhh"))
        yield ddc.bootstrap(result, 2).to_frame()
        yield result.delta(lambda theta, pi: pi @ theta).standard_errors
        yield result.draws(3).theta
        yield result.predict().choices
        yield pd.DataFrame([result.diagnose().spectral_radius])
        yield ddc.counterfactual(result, theta={"RC": 3.0}).table
        for start in (None, result.panel):
            ban = {"available": lambda x, a: (a != "replace") | (x.age > 1), "money": "RC"}
            outcome = ddc.counterfactual(result, **ban, during=[1], start=start, n_periods=3)
            yield from (outcome.welfare, outcome.path, outcome.long_run)
        yield from (result.fit_paths({"age": lambda x, a: x.age}), result.fit_transitions())
        yield ddc.paths(result, start=result.panel, n_periods=3).path
        yield ddc.simulate(result.model, 5, 3).to_frame()
        result.save(tmp_path / "fit")
        assert ddc.load(tmp_path / "fit").summary() == result.summary()
        result.plot_fit("age")

    both(work, machines(), 1e-5)


def test_paths_of_accepted_wages():
    offer = ddc.shocks.Wage("pay", lambda t, x: t.level * x.years, error=0.2, logs=True)
    model = ddc.Model(
        [ddc.states.Period("age", 1, 3), ddc.states.Stock("years", 4, {"work": 1})],
        ["home", "work"],
        {"effort": lambda x, a: -a["work"]},
        parameters={"effort": 0.3, "level": 0.2},
        outcomes={"hours": lambda t, x, a: torch.distributions.Normal(t.level * x.years, 1.0)},
        shocks=ddc.shocks.Normal([1.0, ddc.Free(0.5)], wages={"work": offer}),
        beta=0.9,
    )
    panel = ddc.simulate(model, 200, 2, start={"age": [1, 2] * 100, "years": 0})

    def work(model):
        result = ddc.estimate(model, panel, init=model, tol=1e-8)
        yield from (ddc.paths(result, by="age").path, result.fit_outcomes(by="age"))
        riskier = ddc.shocks.Normal([1.0, 0.8], wages={"work": offer})
        yield ddc.counterfactual(result, shocks=riskier, start=panel, n_periods=2).path
        yield ddc.counterfactual(result, shocks=riskier, by="age").path

    both(work, model, 1e-5)


@pytest.mark.slow
def test_the_number_of_types():
    panel, options = ddc.simulate(machines(), 60, 15), {"n_starts": 1}

    def work(model):
        found = ddc.select_types(model, panel, 2, initial_state="conditional", tol=1e-3, **options)
        yield found.table
        yield ddc.likelihood_ratio_test(*found.results.values(), 2, **options).draws

    both(work, machines(), 1e-3)


def test_a_games_counterfactuals():
    estimate = fitted(duopoly())

    def work(model):
        size = model.declaration.states[-1]
        result, asked = estimate(model), {"theta": {model.names[0]: 0.5}, "states": [size]}
        outcome = ddc.counterfactual(result, **asked, during=slice(1, None), n_periods=3)
        yield from (outcome.table, outcome.path_by_player)
        yield ddc.equilibria(model, n_starts=2)[0].ergodic

    both(work, duopoly(), 1e-5)


@pytest.mark.parametrize("name", ["bridges", "cells", "misreport", "hidden stock"])
def test_incomplete_panels(name, tmp_path):
    S, hidden = (
        ddc.states,
        {"hidden": True, "first": [0.5, 0.3, 0.2]} if name == "hidden stock" else {},
    )
    chains = [
        S.AR1(f"z{k}", 0.5, n=6 if name == "bridges" else 2, method="rouwenhorst") for k in range(3)
    ]
    stock = S.Stock("k", 3, {"1": 1}, ddc.Free({0: 0.6, -1: 0.4}), **hidden)
    features = {"c": lambda x, a: a["1"] * 1.0, "z": lambda x, a: a["1"] * (x.z0 - x.z2)}
    features["k"] = lambda x, a: a["1"] * x.k
    options = {"misreport": [[0.95, 0.05], [0.1, 0.9]]} if name == "misreport" else {}
    model = ddc.Model([stock, *chains], 2, features, beta=0.8, **options)
    model = model.with_parameters({"c": 1.0, "z": 0.7, "k": -1.2})
    frame = ddc.simulate(model, 150, 7).to_frame(model)
    if name == "cells":
        frame = frame.assign(
            z1=frame.z1.mask(frame.index % 4 == 0), action=frame.action.mask(frame.index % 5 == 0)
        )
    roles = {"unit": "unit", "time": "time", "action": "action", "missing": "integrate"}
    panel = ddc.Panel.from_frame(frame[frame.time % 3 != 1], **roles, model=model)

    def work(model):
        result = ddc.estimate(model, panel, tol=1e-6)
        prediction = result.predict()
        yield from (result.theta, result.covariance(), prediction.choices)
        yield from prediction.unseen.values()
        yield ddc.bootstrap(result, 2).theta
        yield ddc.counterfactual(result, theta={"c": 0.5}, n_periods=2, start=panel).path
        yield from torch.autograd.grad(model(panel), model.theta)
        result.save(tmp_path / "fit")
        assert ddc.load(tmp_path / "fit").summary() == result.summary()

    both(work, model, 1e-5)


def test_first_values_that_read_the_state():
    def first(theta, x):
        share = (theta.share + x.z).sigmoid()[:, None]
        return torch.distributions.Binomial(x.age[:, None], share).log_prob(torch.arange(5)).exp()

    S, features = ddc.states, {"k": lambda x, a: a["1"] * (x.k - 1.5 + x.z)}
    stock = S.Stock("k", 5, {"1": 1}, hidden=True, first=first)
    states = [S.Period("age", 0, 4), stock, S.Markov("z", [[0.7, 0.3], [0.4, 0.6]])]
    options = {"parameters": {"k": 1.0, "share": -0.5}, "reachable_from": {"age": 0, "k": 0}}
    start = {"age": 2, "z": 1}

    def work(model):
        result = ddc.estimate(model, panel := ddc.simulate(model, 200, 3, start=start), tol=1e-6)
        yield from (pd.DataFrame(panel.true_hidden), result.theta, result.predict().hidden["k"])
        for begun in (start, panel):
            yield ddc.counterfactual(result, theta={"k": 0.5}, start=begun).path
        yield result.fit_paths()

    both(work, ddc.Model(states, 2, features, beta=0.8, **options), 1e-5)


@pytest.mark.parametrize("name", ["ladder", "net changes"])
def test_anonymous_firms(name, tmp_path):
    model = quality_ladder(3, 2) if name == "ladder" else identical_firms(5, n_types=2)
    if name == "ladder":
        moves = [np.eye(2), [[1, 0], [0.2, 0.8]], ddc.Free([[0.4, 0.6], [0.1, 0.9]])]
        model = model.with_states(ddc.states.Controlled("quality", moves, [1, 2], each_player=True))
    panel = ddc.simulate(model, 150, 6)
    if name == "net changes":
        roles = {"unit": "unit", "time": "time", "firms": "firms", "exits": None, "entries": None}
        panel = ddc.Panel.from_counts(panel.to_counts(model), **roles, model=model)

    def work(model):
        result = ddc.estimate(model, panel, init=model, equation="epl", tol=1e-5)
        yield from (result.theta, result.covariance("bhhh"), result.predict().choices)
        crowding = {"crowding": lambda x, a: a.rivals("leave")}
        outcome = ddc.counterfactual(
            result, theta={"entry_cost": 1.0}, n_periods=3, measures=crowding
        )
        yield from (outcome.path, outcome.welfare, outcome.table, result.fit_paths())
        yield ddc.simulate(result.model, 5, 3).to_frame(model)
        yield from torch.autograd.grad(model(panel), model.theta)
        result.save(tmp_path / "fit")
        assert ddc.load(tmp_path / "fit").summary() == result.summary()

    both(work, model, 1e-5)


def continuous(name):
    """Firms with continuous variables, of each kind that has tensors of its own."""
    S, theta = ddc.states, [[-0.5, 2.0, 2.5]]
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(1, 8), torch.nn.Tanh())
    if name == "game":
        features = {"c": lambda x, a: a["1"] * x.x0, "r": lambda x, a: a["1"] * a.rivals("1")}
        states = [S.LaggedAction("lag"), S.Continuous("x0", 0.6, 0.8, degree=6)]
        return ddc.Model(states, 2, features, beta=0.9, n_players=2, theta=[[1.0, -0.5]])
    variables = {
        "types": [S.Continuous("x0", 0.6, 0.8, shift={"1": 0.5}, degree=8)],
        "free": [S.Continuous("x0", ddc.Free(0.6), ddc.Free(0.8), degree=6)],
        "step": [S.Continuous("x0", step=lambda x, a, e: x.tanh() + e / 2, degree=6)],
        "life": [S.Period("age", 0, 7), S.Continuous("x0", 0.6, 0.8, degree=6)],
        "network": [S.Continuous("x0", 0.6, 0.8, basis=network)],
    }
    return entry_model(*variables[name], theta=theta + [[-1.0, 0.3, 0.3]] * (name == "types"))


@pytest.mark.parametrize("name", ["types", "free", "step", "life", "game", "network"])
def test_continuous_variables(name, tmp_path):
    start = {"age": 0, "lag": 0} if name == "life" else None
    panel = ddc.simulate(continuous(name), 150, 8, start=start)

    def work(model):
        result = ddc.estimate(model, panel, init=model, tol=1e-8)
        yield from (result.theta, result.standard_errors(), result.predict().choices)
        yield ddc.simulate(result.model, 9, 3, start=start).to_frame()
        yield result.solution.at(panel.to_frame(model)[:5])
        yield ddc.counterfactual(
            result, theta={result.names[0]: 0.0}, start=panel, n_periods=2
        ).path
        result.save(tmp_path / "fit")
        yield ddc.load(tmp_path / "fit", model).to_frame()
        model.load_state_dict(result.model.state_dict())
        for parameter in model.parameters():
            parameter.data *= 0.98
        yield (loglik := model(panel))
        yield from torch.autograd.grad(loglik / 1000, list(model.parameters()))

    both(work, continuous(name), 1e-5)


def test_starts_and_first_states_with_continuous_variables():
    law = ddc.states.Continuous("x0", 0.6, 0.8, shift={"1": 0.4}, degree=6)
    types = entry_model(law, theta=[[0.6, 1, 1], [-1, 0.5, 3]])
    panel = ddc.simulate(types, 200, 8)

    def work(model):
        result = ddc.estimate(model, panel, init="sieve", tol=1e-8)
        yield from (result.theta, result.solution.shares)
        yield result.theta.new_tensor(result.first_state_test.statistic)

    both(work, types, 1e-5)


@pytest.mark.parametrize("options", [{}, {"initial_state": "conditional"}])
def test_continuous_variables_wait_no_more_than_a_grid(options):
    model = ddc.models.EntryExit(n_grid=None, degree=2)
    assert outer_steps(model, **options)[0] <= outer_steps(entry_exit(), **options)[0]


@pytest.mark.parametrize("name", ["types", "game", "interpolated"])
def test_counterfactuals_from_the_units_own_values(name):
    grid = ddc.states.AR1("x0", 0.6, n=25, interpolate=True)
    model = (
        entry_model(grid, theta=[[-0.5, 2, 2.5]]) if name == "interpolated" else continuous(name)
    )
    panel, measures = ddc.simulate(model, 150, 8), {"x": lambda x, a: a["1"] * x.x0}
    laws = [ddc.states.Continuous("x0", 0.6, 0.8, 1.0, degree=6)] * (name == "types")

    def work(model):
        result = ddc.estimate(model, panel, init=model, tol=1e-8)
        for start in (panel, {"lag": "0", "x0": 0.3}):
            asked = {"states": laws, "start": start, "measures": measures, "n_periods": 2}
            outcome = ddc.counterfactual(result, utility=lambda x, a: a["1"] / 2, **asked)
            yield from (outcome.welfare, outcome.path)
        yield from (outcome.long_run, outcome.table, result.fit_paths(measures))
        yield from (result.fit_transitions(), ddc.paths(result, start=panel, n_periods=2).path)

    both(work, model, 1e-4)


@pytest.mark.parametrize("n_grid", [3, None])
def test_demand(n_grid):
    estimate = fitted(brands(n_grid), initial_state="conditional")

    def work(model):
        result = estimate(model)
        change = ddc.demand.price_change(result, add={"a": 0.2})
        return ddc.demand.elasticities(result).table, change.shares, change.compensating_variation

    both(work, brands(n_grid), 1e-5)


@pytest.mark.parametrize("build", [large, arrays, neural_machine, duopoly, patents])
def test_the_likelihood_and_its_derivatives(build):
    panel = ddc.simulate(build(), 30, 5)

    def work(model):
        for q in (math.inf, 2):
            model.theta.data *= 0.98
            yield (loglik := model(panel, q=q))
            yield from torch.autograd.grad(loglik, list(model.parameters()))

    both(work, build(), 1e-6)


def test_a_utility_that_is_not_finite_is_met_as_on_the_cpu():
    """The first steps overshoot to a negative `root`, and are shortened."""

    def utility(theta, x, a):
        return -a.select([theta.root.sqrt() * x.age, theta.cost])

    age, first = ddc.states.Counter("age", 10, "new"), {"cost": 1.0, "root": 4.0}
    model = ddc.Model([age], ["old", "new"], utility=utility, parameters=first, beta=0.9)
    panel = ddc.simulate(model.with_parameters([[3.0, 0.05]]), 150, 8)
    both(lambda model: [ddc.estimate(model, panel, init=model).theta], model)


def test_a_result_moves():
    result = fitted(duopoly())(duopoly())
    errors, moved = result.standard_errors(), result.to(SECOND)
    same(moved.standard_errors("hessian"), result.standard_errors("hessian"), 1e-8)
    same(moved.solution.ccp, result.solution.ccp, 1e-8)
    assert result.theta.is_cpu and torch.equal(moved.to("cpu").standard_errors(), errors)


def test_tensors_on_a_device_serve_as_arrays():
    def work(array):
        features, moves = map(array, random_arrays())
        beta, theta, pi = array(0.9), array([[1.0, -0.5], [0.0, 1.0]]), array([0.6, 0.4])
        model = ddc.LinearModel(features, moves, beta, theta=theta, pi=pi)
        panel = ddc.simulate(model, 40, 5, first_states=array(np.arange(40) % 12))
        z = ddc.states.Markov("z", moves[0], array(np.linspace(0, 1, 12)))
        declared = firms(FIRM, z, fixed={"entry": array(1.0)}, theta=array([[1.0, 0.5, 1.0]]))
        init = {"theta": theta, "pi": pi}
        fit = ddc.estimate(model, panel.select(array(np.arange(30))), init=init, steps=1)
        return torch.cat([fit.theta.flatten().cpu(), ddc.solve(declared).shares.flatten().cpu()])

    assert_close(work(lambda v: torch.tensor(np.array(v)).to(DEVICE)), work(np.array), 1e-8)


def with_tables(place):
    """Every kind of formula reads a table that `place` has put somewhere."""
    steps, costs = place(torch.tensor([0.0, 0.4, 1.5, 2.0]).double()), np.array([0.0, 1.0])
    moves, open_at = place(torch.eye(2).double().flip(0)), place(torch.tensor([1, 1, 1, 0]) > 0)

    def wear(x, a):
        return -steps[x.position_of("age")] * a["old"]

    def utility(theta, x, a):
        bonus = torch.zeros(2, dtype=torch.float64)
        bonus[1] = steps[1]
        paid = a["new"] * theta.cost
        return theta.wear.exp() * wear(x, a) - paid + bonus[a.index] * x.news

    def news(theta):
        return moves * theta.flip.sigmoid() + (1 - moves) * (-theta.flip).sigmoid()

    def bill(theta, x, a):
        mean = theta.cost * steps[x.position_of("age")] + torch.as_tensor(costs[a.index])
        return torch.distributions.Normal(mean, 1 + steps[1])

    age, actions = ddc.states.Counter("age", 4, "new"), ["old", "new"]
    options = {"beta": 0.9, "available": lambda x, a: open_at[x.position_of("age")] | (a == "new")}
    features = {"wear": wear, "cost": lambda x, a: -a["new"]}
    linear = ddc.Model([age], actions, features, theta=[1.0, 2.0], **options)
    options |= {"parameters": {"wear": 0.1, "cost": 2.0, "flip": 0.5}, "outcomes": {"bill": bill}}
    states = [age, ddc.states.Markov("news", news)]
    return linear, ddc.Model(states, actions, utility=utility, **options), wear


@pytest.mark.parametrize("tables", ["cpu", DEVICE, SECOND], ids=str)
@pytest.mark.parametrize("device", ["cpu", SECOND], ids=str)
def test_a_formulas_tables_may_lie_anywhere(tables, device):
    panels = [ddc.simulate(model, 60, 6) for model in with_tables(torch.clone)[:2]]

    def work(place, device):
        *models, wear = with_tables(place)
        for model, panel in zip(models, panels, strict=True):
            result = ddc.estimate(model.to(device), panel, init=model)
            yield from (result.theta, result.standard_errors())
            yield torch.autograd.grad(model(panel), model.theta)[0]
            mix = place(torch.ones(2, dtype=torch.float64))
            yield result.delta(lambda theta, pi, mix=mix: theta[:, :2] @ mix).standard_errors
            outcome = ddc.counterfactual(result, utility=wear, measures={"wear": wear}, n_periods=2)
            yield torch.tensor(outcome.path.to_numpy())
            yield torch.tensor(result.fit_paths({"wear": wear}).to_numpy(float))

    expected = work(torch.clone, "cpu")
    for pair in zip(work(lambda table: table.to(tables), device), expected, strict=True):
        assert_close(pair[0].cpu(), pair[1], 1e-6)


def test_a_table_on_the_cpu_is_trained_from_a_device():
    def gradient(device):
        table = torch.linspace(0, 1, 5, dtype=torch.float64, requires_grad=True)
        model = firms(FIRM | {"fixed": lambda x, a: -a["active"] * table[x.position_of("z")]})
        return torch.autograd.grad(model.to(device)(ddc.simulate(firms(), 30, 4)), table)[0]

    assert_close(gradient(SECOND), gradient("cpu"), 1e-8)


def test_a_panel_may_be_made_of_tensors_on_a_device():
    model = owners()
    panel = replace(ddc.simulate(model, 80, 6), weight=np.arange(80) % 3 + 1.0)
    fields = {k: v.to(DEVICE) for k, v in vars(panel).items() if isinstance(v, torch.Tensor)}
    fields = {k: v for k, v in fields.items() if k in panel.__dataclass_fields__}
    placed = replace(panel, **fields, outcomes={"bill": panel.outcomes["bill"].to(DEVICE)})
    assert placed.state.is_cpu and placed.weight.is_cpu and placed.outcomes["bill"].is_cpu
    same(copy.deepcopy(model).to(SECOND)(placed), model(panel), 1e-8)


@pytest.mark.parametrize("first", ["stationary", "stationary_ml", "conditional"])
def test_the_sums_that_cuda_cannot_repeat_are_avoided(first):
    with deterministic(), pytest.raises(RuntimeError, match="deterministic"):
        torch.ones(2, device=DEVICE).cumsum(0)
    age = ddc.states.Counter("age", 15, "replace", [0.4, 0.5, 0.1])
    states, like = [age, ddc.states.AR1("z", 0.5, n=40)], machines()
    options = {"beta": 0.9, "theta": like.theta.detach(), "pi": [0.6, 0.4]}

    def work(model):
        panel = ddc.simulate(model, 150, 12)
        result = ddc.estimate(model, panel, initial_state=first, init=model, tol=1e-4)
        yield from (panel.to_frame(), result.theta, result.standard_errors())
        yield ddc.counterfactual(result, theta={"RC": 3.0}, n_periods=2).path

    both(work, ddc.Model(states, like.actions, like.declaration.features, **options), 1e-4)


def test_a_copy_to_the_device_waits_unless_it_is_queued():
    numbers = torch.ones(3)
    with counting() as counts:
        numbers.to(DEVICE)[[0, 2]]
    assert counts.syncs == 2
    with counting() as counts:
        host.sent(numbers, DEVICE)
        assert host.constant_on(numbers, DEVICE) is host.constant_on(numbers, DEVICE)
    assert (counts.syncs, counts.kernels) == (0, 2)


def test_the_default_device_is_not_used():
    clouds = [*map(continuous, ("free", "step", "network"))]

    def work():
        design = brands().with_parameters([[0.5, -3.0, 0.8], [-1.0, -2.0, 0.2]])
        result = ddc.estimate(design, ddc.simulate(design, 100, 10), tol=1e-3)
        game = ddc.estimate(duopoly(), ddc.simulate(duopoly(), 100, 5), equation="epl")
        result.model(result.panel).backward()
        effects = ddc.demand.elasticities(result).table["estimate"]
        for model in clouds:
            effects = [*effects, *ddc.estimate(model, ddc.simulate(model, 50, 5)).theta[0]]
        return [*result.standard_errors().tolist(), *game.draws(2).theta.flatten(), *effects]

    expected = work()
    with DEVICE, counting() as counts:
        found = work()
    np.testing.assert_array_equal(found, expected)
    assert counts.kernels == 0


def test_operators(monkeypatch):
    monkeypatch.setattr(workspace, "SMALLEST", 1)
    monkeypatch.setattr(kronecker, "_PIECE_BYTES", 64)
    moves = random_arrays()[1]
    product = Kronecker(*(Dense(matrix) for matrix in moves))
    mixed = Product(
        Stack(Sparse(scipy.sparse.csr_array(moves[0])), Dense(moves[1])), Dense(moves[2])
    )
    for operator in (mixed, product):
        x = torch.from_numpy(np.random.default_rng(0).normal(size=(5, operator.shape[1])))
        expected, operator, x = operator.adjoint(operator(x)), operator.to(SECOND), x.to(SECOND)
        same(operator.adjoint(operator(x)), expected, 1e-12)
    with counting() as counts:
        product(x)
    assert (counts.kernels, counts.syncs) == (3, 0)


@pytest.mark.parametrize(
    ("build", "options"),
    [(entry_exit, {}), (large_game, {}), (large_game, {"equation": "epl"})],
)
def test_an_outer_step_waits_for_the_device_ten_times_at_most(build, options):
    assert outer_steps(build(), **options)[0] <= 10


@pytest.mark.parametrize(("name", "most"), [("probit", 15), ("nest", 40), ("log wage", 65)])
def test_the_waits_of_a_family_of_shocks_do_not_grow(name, most):
    assert outer_steps(Case(name).model, initial_state="conditional")[0] <= most


@pytest.mark.parametrize(("build", "most"), [(large_firm, 35), (neural_machine, 15), (duopoly, 23)])
def test_a_minibatchs_waits_do_not_grow(build, most):
    assert minibatches(build(), 3, q=2)[0] <= most


def test_the_memory_guard_reads_the_devices_free_memory(monkeypatch):
    model = ddc.models.EntryExit()
    panel = ddc.simulate(model, 20, 2, first_states=0)
    monkeypatch.setattr(stand_in, "FREE_BYTES", 10**6)
    with pytest.raises(SizeError, match="free memory of standin:1"):
        ddc.estimate(model.to(SECOND), panel)


def test_workers_take_the_devices_in_turn():
    held = torch.ones(1, device=DEVICE)
    with ThreadPoolExecutor(1) as pool:
        found = Workers(executor=pool).map(lambda _: (held, held.device.index), range(3), DEVICE)
        result = fitted(bent_machine())(bent_machine().to(DEVICE))
        draws = ddc.bootstrap(result, 2, executor=pool)
    assert [index for _, index in found] == [0, 1, 0]
    assert {tensor.device for tensor, _ in found} == {DEVICE}
    assert_close(draws.theta.cpu(), ddc.bootstrap(result, 2).theta.cpu(), 1e-10)


SMALL = "model=custom model._target_=cases.bent_machine data.n_units=100"


class Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


@pytest.mark.parametrize("trainer", ["em", "gradient trainer.max_epochs=1 trainer.batch_size=50"])
def test_the_command(trainer, command, monkeypatch):
    monkeypatch.setattr(stand_in, "Accelerator", Accelerator, raising=False)
    expected = command.result(SMALL, f"trainer={trainer}", output="cpu")
    with counting() as counts:
        found = command.result(
            f"{SMALL} trainer={trainer} trainer.accelerator={{_target_:stand_in.Accelerator}}",
            "trainer.strategy={_target_:lightning.pytorch.strategies.SingleDeviceStrategy,"
            "device:standin}",
        )
    assert counts.kernels > 1000
    assert_close(found["theta"], expected["theta"], 1e-7)


def test_the_check_of_a_device(command, monkeypatch):
    check = f"{SMALL} study=device estimator.max_iter=5 trainer.accelerator=standin"
    assert command(check) == 0, command.err
    assert "standin:0 gives the CPU's numbers" in command.out
    wrong = lambda model: ddc.solve(model, tol=1e-11 if model.theta.is_cpu else 0.1)  # noqa: E731
    monkeypatch.setattr(device_check, "solve", wrong)
    assert "in: solution" in command.refusal(check)
