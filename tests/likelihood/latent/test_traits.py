"""Hidden traits, and the random coefficients that normal ones give."""

from functools import cache

import dense
import numpy as np
import pytest
import torch
from cases import assert_close
from scipy.special import expit, logsumexp
from torch.distributions import Normal

import ddc_torch as ddc
from ddc_torch.errors import DDCWarning, DegenerateFitWarning, ModelError, OptionError

S, Free = ddc.states, ddc.Free
pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")

Z = np.array([-1.0, 0.0, 1.5])
MOVES = np.array([[0.7, 0.2, 0.1], [0.2, 0.6, 0.2], [0.1, 0.3, 0.6]])
FEATURES = {
    "profit": lambda x, a: a["active"] * x.z,
    "entry": lambda x, a: -a["active"] * (1 - x.lag),
    "sd": lambda x, a: a["active"] * x.z * x.taste,
}
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def firms(*traits, features=FEATURES, **options):
    states = [S.LaggedAction("lag"), *(traits or [S.NormalTrait("taste")]), S.Markov("z", MOVES, Z)]
    options = {"beta": 0.9, "theta": [[1.0, 1.5, 0.6]]} | options
    return ddc.Model(states, ["out", "active"], features, **options)


@cache
def fitted():
    return ddc.estimate(firms(), ddc.simulate(firms(), 400, 10), tol=1e-9)


def by_value(theta, values, weights, panel, stationary=False):
    """The log density of each value of the trait with each unit's data."""
    lag, z = np.repeat([0, 1], 3), np.tile(Z, 2)
    transitions = np.stack([np.kron(np.eye(2)[[a, a]], MOVES) for a in range(2)])
    state = panel.state.numpy() // (3 * len(values)) * 3 + panel.state.numpy() % 3
    logs = []
    for value, weight in zip(values, weights, strict=True):
        utility = np.stack([0 * z, (theta[0] + theta[2] * value) * z - theta[1] * (1 - lag)], 1)
        ccp = dense.solve(utility, transitions, 0.9)[1]
        first = dense.gth(dense.chain(ccp, transitions))[state[panel.first_rows]]
        choices = np.bincount(panel.unit, np.log(ccp[state, panel.action[:, 0]]))
        logs.append(np.log(weight) + choices + stationary * np.log(first))
    return np.array(logs)


def read(frame, model):
    columns = {"unit": "unit", "time": "time", "action": "action"}
    return ddc.Panel.from_frame(frame, **columns, model=model, missing="integrate")


def in_steady_state(model, n_units):
    """Units whose first states and traits are drawn together, by starting them long before."""
    frame = ddc.simulate(model, n_units, 40).to_frame(model).query("time >= 30")
    return read(frame, model)


@pytest.mark.parametrize("stationary", [False, True])
def test_a_random_coefficient_has_the_dense_estimate_and_errors(stationary):
    result = fitted()
    if stationary:
        panel = in_steady_state(firms(), 400)
        result = ddc.estimate(firms(), panel, initial_state="stationary_ml", tol=1e-9)

    def loglik(theta):
        return logsumexp(by_value(theta, NODES, WEIGHTS, result.panel, stationary), 0).sum()

    best = dense.maximum(loglik, [1, 1.5, 0.6])
    assert_close(result.theta[0], best, 1e-6)
    assert_close(result.loglik, loglik(best), 1e-7)
    assert_close(result.standard_errors("hessian"), dense.hessian_errors(loglik, best), 1e-5)


def test_a_units_posterior_is_bayes_rule():
    result = fitted()
    logs = by_value(result.theta[0].numpy(), NODES, WEIGHTS, result.panel)
    posterior = np.exp(logs - logsumexp(logs, 0)).T[result.panel.unit]
    assert_close(result.predict().hidden["taste"].to_numpy().copy(), posterior, 1e-8)
    assert result.initial_state == "conditional"


@pytest.mark.parametrize("is_function", [False, True])
def test_a_traits_probabilities_are_estimated(is_function):
    first = (lambda t: torch.stack([t.odds, 0 * t.odds]).softmax(0)) if is_function else None
    trait = S.Trait("taste", [-1, 1], hidden=True, first=first or Free([0.7, 0.3]))
    options = {"parameters": {"odds": 0.85}} if is_function else {}
    model = firms(trait, **options, theta=[[1.0, 1.5, 1.0]])
    panel = ddc.simulate(model, 400, 10)
    result = ddc.estimate(model, panel, tol=1e-9)

    def loglik(x):
        return logsumexp(by_value(x, [-1, 1], expit([x[3], -x[3]]), panel), 0).sum()

    best = dense.maximum(loglik, [1, 1.5, 1, 0.8])
    assert_close(result.theta[0, :4], [*best[:3], best[3] if is_function else expit(best[3])], 1e-6)
    errors = dense.hessian_errors(loglik, best)
    assert_close(result.standard_errors("hessian")[:3], errors[:3], 1e-5)
    with pytest.raises(ModelError, match="not known numbers"):
        _ = ddc.solve(result.model).shares
    with pytest.raises(OptionError, match="cannot be estimated"):
        ddc.estimate(model, panel, initial_state="stationary")


@pytest.mark.parametrize("n", [3, 40])
def test_the_long_run_is_that_of_each_value_with_its_weight(n):
    """With 40 points it is found by GMRES. One value cannot be active, so that is transient."""

    def model(*traits, taste=None):
        features = FEATURES | ({} if traits else {"sd": lambda x, a: a["active"] * x.z * taste})
        states = [S.LaggedAction("lag"), *traits, S.AR1("z", 0.8, n=n, method="rouwenhorst")]
        options = {"beta": 0.9, "theta": [[1.0, 1.5, 0.6]]}
        options["available"] = lambda x, a: a["out"] + ((x.taste if traits else taste) != 0) > 0
        return ddc.Model(states, ["out", "active"], features, **options)

    values, weights = [-1.0, 0.0, 0.5, 2.0], [0.1, 0.2, 0.3, 0.4]
    found = ddc.solve(model(S.Trait("taste", values, hidden=True, first=weights))).ergodic
    alone = torch.stack([ddc.solve(model(taste=value)).ergodic.view(2, n) for value in values], 1)
    assert_close(found.view(2, 4, n), alone * alone.new_tensor(weights)[:, None], 1e-10)


def test_a_counterfactual_and_its_error():
    result, subsidy = fitted(), {"utility": lambda x, a: 0.5 * a["active"]}

    def effect(theta):
        experiment = ddc.counterfactual(firms(theta=theta[None]), **subsidy)
        return experiment.long_run.change["active"]

    theta, table = result.theta[0].numpy(), ddc.counterfactual(result, **subsidy).long_run
    slopes = np.array([effect(theta + h) - effect(theta - h) for h in 1e-4 * np.eye(3)]) / 2e-4
    assert table.se["active"] == pytest.approx(
        np.sqrt(slopes @ result.covariance().numpy() @ slopes), rel=1e-4
    )
    assert ddc.counterfactual(result, start=result.panel, **subsidy).path.notna().all().all()


def test_simulated_traits_are_permanent_and_have_their_weights():
    drawn = ddc.simulate(firms(), 20_000, 3).true_hidden["taste"].view(-1, 3)
    assert (drawn == drawn[:, :1]).all()
    assert_close(drawn[:, 0].bincount(minlength=9) / 20_000, WEIGHTS, 0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"init": [[1.0, 1.5, -0.6]]},
        {"init": [[0, 0, 0]]},
        {"init": "kmeans"},
        {"init": "perturbed"},
        {"n_starts": 1},
    ],
)
def test_every_start_gives_the_positive_loading(options):
    assert_close(ddc.estimate(firms(), fitted().panel, **options).theta, fitted().theta, 1e-5)


def test_the_search_leaves_a_bound_at_zero():
    result = ddc.estimate(firms(bounds={"sd": (0, None)}), fitted().panel)
    assert_close(result.theta, fitted().theta, 1e-5)


def test_resampling_and_saving(tmp_path):
    result = fitted()
    assert_close(ddc.bootstrap(result, 4).theta, result.theta.expand(4, 1, 3), 0.3)
    result.save(tmp_path / "fit")
    assert ddc.load(tmp_path / "fit", firms()).to_frame().equals(result.to_frame())
    assert_close(result.model(result.panel), result.loglik, 1e-7)


def test_a_loading_of_zero_is_named_and_leaves_the_other_errors():
    panel = ddc.simulate(firms(theta=[[1.0, 1.5, 0.0]]), 400, 10, seed=3)
    with pytest.warns(DegenerateFitWarning) as caught:
        result = ddc.estimate(firms(), panel)
    assert "The estimate of 'sd' is zero" in str(caught[0].message)
    table = result.to_frame()
    assert table.note["sd"] == "at a bound" and np.isnan(table.std_error["sd"])
    with pytest.warns(DegenerateFitWarning, match="explains too little"):
        without = ddc.estimate(firms(theta=None, fixed={"sd": 0}), panel)
    assert_close(table.std_error.to_numpy()[:2].copy(), without.standard_errors(), 1e-6)
    loadings = ddc.bootstrap(result, 8).theta[:, 0, 2]
    assert loadings.max() > 0.1 and loadings.min() > -1e-6


@pytest.mark.parametrize("rows", ["time >= 0", "time != 7"])
def test_too_few_nodes_are_found_with_the_size_of_their_error(rows):
    fine = firms(S.NormalTrait("taste", 41))
    frame = ddc.simulate(fine, 400, 50).to_frame(fine).query(rows)

    def fit(model):
        return ddc.estimate(model, read(frame, model), init=model)

    with pytest.warns(DDCWarning, match=r"5 nodes of 'taste' are too few.*n=9"):
        coarse = fit(firms(S.NormalTrait("taste", 5)))
    moved = float(((fit(fine).theta - coarse.theta) / coarse.standard_errors()).abs().max())
    assert 0.5 < coarse.findings[0].data["std_errors"] / moved < 1.5


@pytest.mark.parametrize("has_outcome", [False, True])
def test_across_gaps_each_types_loading_is_positive(has_outcome):
    theta, options = np.array([[1, 3, 0.5, 0.4], [-1, 0.5, 0.6, -0.3]])[:, : 3 + has_outcome], {}
    if has_outcome:
        options["outcomes"] = {"pay": lambda t, x, a: Normal(t.gain * x.taste, 1.0)}
        options["parameters"] = ["gain"]
    model = firms(S.NormalTrait("taste", 17), theta=theta, pi=[0.6, 0.4], **options)
    frame = ddc.simulate(model, 400, 8, start=0).to_frame(model).query("time != 3")
    panel = read(frame, model)
    result = ddc.estimate(model, panel)
    theta[1, 2:] *= -1
    mirrored = ddc.estimate(model, panel, init={"theta": theta, "pi": [0.6, 0.4]})
    assert (result.theta[:, 2] > 0.2).all()
    assert_close(mirrored.theta, result.theta, 1e-5)


def test_a_traits_probabilities_may_read_the_first_state():
    def first(t, x):
        return torch.stack([t.odds * x.z, 0 * x.z], -1).softmax(-1)

    trait = S.Trait("taste", [-1, 1], hidden=True, first=first)
    model = firms(trait, parameters=["odds"], theta=[[1, 1.5, 1, 1.5]], bounds={"sd": (0, None)})
    panel = ddc.simulate(model, 400, 10)
    z = Z[panel.state[panel.first_rows] % 3]

    def loglik(x):
        return logsumexp(by_value(x, [-1, 1], expit([x[3] * z, -x[3] * z]), panel), 0).sum()

    best = dense.maximum(loglik, [1, 1.5, 1, 1.5])
    assert_close(ddc.estimate(model, panel, tol=1e-9).theta[0], best, 1e-6)


def with_second(variable):
    features = FEATURES | {"level": lambda x, a: a["active"] * x.other}
    return firms(S.NormalTrait("taste", 7), variable, features=features, theta=[[1, 1.5, 0.5, 0.6]])


def life_cycle():
    states = [S.Period("age", 0, 9), S.LaggedAction("lag"), S.Markov("z", MOVES, Z)]
    options = {"beta": 0.9, "theta": [[1.0, 1.5, 0.6]], "reachable_from": {"lag": "out"}}
    return ddc.Model([*states, S.NormalTrait("taste")], ["out", "active"], FEATURES, **options)


def lognormal():
    def utility(t, x, a):
        return a["active"] * ((t.mean + t.sd * x.taste).exp() * x.z - t.entry * (1 - x.lag))

    options = {"utility": utility, "parameters": ["mean", "entry", "sd"]}
    return firms(S.NormalTrait("taste", 17), features=None, theta=[[0.0, 1.5, 0.8]], **options)


def game():
    features = FEATURES | {"rival": lambda x, a: -a["active"] * a.rivals("active")}
    return firms(
        S.NormalTrait("taste", 7), features=features, theta=[[1, 1.5, 0.3, 1]], n_players=2
    )


MODELS = {
    "two traits": lambda: with_second(S.NormalTrait("other", 7)),
    "beside a chain": lambda: with_second(S.AR1("other", 0.9, 0.6, n=3, hidden=True, width=1.5)),
    "two types": lambda: firms(
        S.NormalTrait("taste", 17), theta=[[1, 3, 0.5], [-1, 0.5, 0.6]], pi=[0.6, 0.4]
    ),
    "life cycle": life_cycle,
    "lognormal": lognormal,
    "game": game,
}


@pytest.mark.parametrize("name", MODELS)
def test_the_default_search_ends_at_a_maximum_near_the_truth(name):
    model = MODELS[name]()
    start = {"lag": "out", "z": 0.0} if not model.is_game else None
    result = ddc.estimate(model, ddc.simulate(model, 500, 10, start=start), tol=1e-8)
    errors = result.standard_errors()[: model.theta.numel()].view_as(model.theta)
    assert ((result.theta - model.theta).abs() < 3.5 * errors).all()
    if not model.is_game:
        fit = result.model
        (score,) = torch.autograd.grad(fit(result.panel), fit.theta)
        assert_close(score, torch.zeros_like(score), 1e-4)


def test_anonymous_firms_have_the_long_run_of_each_value():
    def industry(*traits, taste=None):
        features = {"profit": lambda x, a: a["stay"] * (x.z + (x.taste if traits else taste))}
        features["rivals"] = lambda x, a: -a["stay"] * x.rivals()
        options = {"terminal": ["leave"], "firms": ddc.Firms(3, 1), "theta": [[0.5, 0.5]]}
        states = [*traits, S.Markov("z", MOVES, Z)]
        return ddc.Model(states, ["leave", "stay"], features, beta=0.9, **options)

    found = ddc.solve(industry(S.Trait("taste", [-1, 1], hidden=True, first=[0.3, 0.7]))).shares
    low, high = (ddc.solve(industry(taste=value)).shares for value in (-1, 1))
    assert_close(found, 0.3 * low + 0.7 * high, 1e-8)


@pytest.mark.parametrize(
    ("message", "declare"),
    [
        ("nothing says how common", lambda: S.Trait("t", [0, 1], hidden=True)),
        ("Only a hidden variable", lambda: S.Trait("t", [0, 1], first=[0.5, 0.5])),
        ("must be 2 plain numbers", lambda: S.Trait("t", [0, 1], hidden=True, first=[1.0])),
        ("as a NormalTrait", lambda: S.Trait("t", continuous=True, hidden=True)),
        ("from 2 to 201 nodes", lambda: S.NormalTrait("t", 1)),
        ("from 2 to 201 nodes", lambda: S.NormalTrait("t", 1000)),
    ],
)
def test_a_bad_declaration_is_refused(message, declare):
    with pytest.raises(ModelError, match=message):
        declare()
