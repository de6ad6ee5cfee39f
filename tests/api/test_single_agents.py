import copy
import math

import dense
import numpy as np
import pandas as pd
import pytest
import torch
from cases import assert_close, random_arrays
from scipy.special import expit, softmax

import ddc_torch as ddc
from ddc_torch import states
from ddc_torch.equations import PolicyValuation
from ddc_torch.errors import IdentificationError, ModelError, OptionError, PanelError
from ddc_torch.estimation import estimation_problem as problem

FEATURES, TRANSITIONS = random_arrays()
THETA = [[1.0, -0.5], [-0.5, 0.8]]
TIGHT = {"initial_state": "conditional", "tol": 1e-9}


def mixture(beta=0.9, **options):
    return ddc.LinearModel(FEATURES, TRANSITIONS, beta, theta=THETA, pi=[0.65, 0.35], **options)


def dense_estimate(panel, beta, start, unpack=lambda x: x.reshape(2, 2)):
    """Maximum likelihood, with the first type's logit last."""

    def loglik(x):
        utilities = [FEATURES @ theta for theta in unpack(x[:-1])]
        return dense.loglik(utilities, expit([x[-1], -x[-1]]), TRANSITIONS, beta, panel)

    best = dense.maximum(loglik, np.append(start, 0.5))
    return np.array(unpack(best[:-1])), expit(best[-1]), loglik(best)


def check(result, expected, atol=1e-6):
    assert result.converged
    for actual, wanted in zip((result.theta, result.pi[0], result.loglik), expected, strict=True):
        assert_close(actual, wanted, atol)


@pytest.mark.parametrize(
    ("beta", "units", "periods"), [(0, 200, 10), (0.9999, 200, 10), (0.9, 7, 5000)]
)
def test_extremes_match_dense_maximum_likelihood(beta, units, periods):
    panel = ddc.simulate(mixture(beta), units, periods, seed=4)
    result = ddc.estimate(mixture(beta), panel, q=4, **TIGHT)
    check(result, dense_estimate(panel, beta, result.theta.flatten().numpy() + 0.02))


def test_rows_in_any_order_with_gaps_and_text_ids():
    frame = ddc.simulate(mixture(), 150, 10).to_frame().sample(frac=0.7, random_state=0)
    frame["unit"] = "firm " + frame.unit.astype(str)
    roles = {"unit": "unit", "time": "time", "state": "state", "action": "action"}
    # This twin takes the state after a gap as given.
    panel = ddc.Panel.from_frame(frame, **roles, model=mixture(), missing="skip")
    first = frame.sort_values("time").groupby("unit").state.first()
    assert panel.state[panel.first_rows].tolist() == first[panel.unit_ids].tolist()
    check(ddc.estimate(mixture(), panel, **TIGHT), dense_estimate(panel, 0.9, np.ravel(THETA)))


@pytest.mark.parametrize(
    ("restriction", "unpack"),
    [
        ({"fixed": {"theta2": 0.2}}, lambda x: [[x[0], 0.2], [x[1], 0.2]]),
        ({"shared": ["theta2"]}, lambda x: [[x[0], x[2]], [x[1], x[2]]]),
        ({"bounds": {"theta2": (None, 0.3)}}, lambda x: [[x[0], x[2]], [x[1], 0.3]]),
    ],
)
def test_restrictions(restriction, unpack):
    panel = ddc.simulate(mixture(), 200, 10)
    start = [1, -0.5] if "fixed" in restriction else [1, -0.5, -0.3]
    result = ddc.estimate(mixture().constrain(**restriction), panel, **TIGHT)
    check(result, dense_estimate(panel, 0.9, start, unpack))


@pytest.mark.parametrize("equation", ["policy_valuation", "bellman", "epl"])
def test_unavailable_actions(equation):
    available = np.random.default_rng(0).random((12, 3)) < 0.7
    available[:, 2] = True
    model = ddc.LinearModel(FEATURES, TRANSITIONS, 0.9, available=available, theta=THETA[0])
    panel = ddc.simulate(model, 200, 5)

    def loglik(theta):
        utility = np.where(available, FEATURES @ theta, -np.inf)
        return dense.loglik([utility], [1], TRANSITIONS, 0.9, panel)

    result = ddc.estimate(model, panel, equation=equation, **TIGHT)
    assert_close(result.theta[0], dense.maximum(loglik, THETA[0]), 1e-6)


@pytest.mark.parametrize("solver", ["sa", "anderson", "newton"])
def test_euler_agrees_under_finite_dependence(solver):
    # On two grid points the choices are nearly certain, and the likelihood has no finite maximum.
    model = ddc.models.EntryExit(n_grid=3, n_types=2)
    panel = ddc.simulate(model, 600, 10)
    expected = ddc.estimate(model, panel, tol=1e-9)
    result = ddc.estimate(model, panel, equation="euler", solver=solver, q=math.inf, tol=1e-9)
    check(result, (expected.theta, expected.pi[0], expected.loglik))


@pytest.mark.parametrize(
    ("equation", "solver"),
    [("bellman", "sa"), ("bellman", "anderson"), (PolicyValuation(theta_free=False), "gmres")],
)
def test_at_finite_q_the_estimate_solves_the_truncated_score(equation, solver):
    model = ddc.LinearModel(FEATURES, TRANSITIONS, 0.9, theta=THETA[0])
    panel = ddc.simulate(model, 200, 5)
    result = ddc.estimate(model, panel, equation=equation, solver=solver, q=2, **TIGHT)
    ccp = dense.solve(FEATURES @ result.theta[0].numpy(), TRANSITIONS, 0.9)[1]
    mean = np.einsum("xa,xad->xd", ccp, FEATURES)
    two_terms = mean + 0.9 * dense.chain(ccp, TRANSITIONS) @ mean
    slope = FEATURES + 0.9 * np.einsum("axy,yd->xad", TRANSITIONS, two_terms)
    scores = slope - np.einsum("xa,xad->xd", ccp, slope)[:, None]
    assert_close(scores[panel.state, panel.action[:, 0]].sum(0), [0, 0], 1e-5)
    assert (result.theta - ddc.estimate(model, panel, **TIGHT).theta).abs().max() > 1e-5


class RiskAverse(ddc.Model):
    def __init__(self, **options):
        parts = [states.LaggedAction(), states.AR1("z", 0.5, 0.6, n=4, width=2)]
        first = {"gamma": 0.3, "cost": 0.0, "entry": 0.0}
        super().__init__(parts, ["out", "in"], parameters=first, beta=0.9, **options)

    def utility(self, theta, x, a):
        crra = (torch.exp(x.z * (1 - theta.gamma)) - 1) / (1 - theta.gamma)
        return a["in"] * (crra - theta.cost - theta.entry * (1 - x.lag))


def test_nonlinear_utility_matches_dense_maximum_likelihood():
    truth = np.array([[0.2, -0.6, 1.0], [1.8, 0.8, 2.0]])
    model = RiskAverse(theta=truth, pi=[0.6, 0.4])
    panel = ddc.simulate(model, 1500, 20, seed=1)
    chain = states.AR1("z", 0.5, 0.6, n=4, width=2)
    z, lag = np.tile(chain.axes[0].values, 2), np.repeat([0, 1], 4)
    moves = np.array([np.kron([row, row], chain.operator.to_dense()) for row in np.eye(2)])

    def loglik(x):
        payoffs = [
            (np.exp(z) ** (1 - g) - 1) / (1 - g) - c - e * (1 - lag) for g, c, e in (x[:3], x[3:6])
        ]
        utilities = [np.stack([0 * payoff, payoff], 1) for payoff in payoffs]
        return dense.loglik(utilities, expit([x[6], -x[6]]), moves, 0.9, panel)

    best = dense.maximum(loglik, np.append(truth, 0.4))
    assert_close(best[:6], truth.ravel(), 0.25)
    expected = (best[:6].reshape(2, 3), expit(best[6]), loglik(best))
    for options in ({"equation": "bellman"}, {"equation": "euler"}, {"q": 2}, {"equation": "epl"}):
        check(ddc.estimate(model, panel, **TIGHT, **options), expected, 2e-6)


def test_an_undefined_utility_names_the_state_the_action_and_theta():
    model = RiskAverse(theta=[1.0, 0.5, 2.0])
    with pytest.raises(
        ModelError, match=r"nan in state 0 \(lag=out.*action 'out'.*gamma=1, cost=0.5"
    ):
        ddc.solve(model)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
def test_cuda_gives_the_cpu_estimate():
    model = ddc.models.EntryExit(n_grid=3)
    panel = ddc.simulate(model, 500, 10)
    expected = ddc.estimate(model, panel).theta
    assert_close(ddc.estimate(model.to("cuda"), panel).theta.cpu(), expected, 1e-5)


def test_types_in_groups_give_the_batched_estimate(monkeypatch):
    panel = ddc.simulate(mixture(), 200, 10)
    expected = ddc.estimate(mixture(), panel, q=3, tol=1e-9)
    monkeypatch.setattr(problem, "_CHUNK_ENTRIES", 1)
    check(
        ddc.estimate(mixture(), panel, q=3, tol=1e-9),
        (expected.theta, expected.pi[0], expected.loglik),
    )


def test_the_held_theta_is_neither_read_nor_changed():
    model = mixture()
    panel, before = ddc.simulate(model, 100, 10), copy.deepcopy(model.state_dict())
    result = ddc.estimate(model, panel)
    torch.testing.assert_close(model.state_dict(), before)
    other = model.with_parameters([[9, 9], [-9, 3]], [0.1, 0.9])
    assert torch.equal(ddc.estimate(other, panel).theta, result.theta)
    assert torch.equal(result.model.theta, result.theta)
    assert_close(result.model(panel), result.loglik, 1e-5)
    assert_close(result.posterior.mean(0), result.pi, 1e-6)


def test_an_unfinished_run_says_so():
    with pytest.warns(ddc.ConvergenceWarning):
        result = ddc.estimate(mixture(), ddc.simulate(mixture(), 100, 10), max_iter=2, tol=1e-10)
    assert not result.converged
    assert result.iterations == len(result.history) == 2


@pytest.mark.filterwarnings("ignore::ddc_torch.ConvergenceWarning")
def test_small_steps_at_a_slow_rate_are_not_called_converged():
    model = ddc.models.BusEngine()
    panel = ddc.simulate(model, 100, 100, first_states=0)
    exact = ddc.estimate(model, panel, **TIGHT)
    result = ddc.estimate(
        model, panel, solver="sa", q=1, tol=1e-3, max_iter=1500, initial_state="conditional"
    )
    assert not result.converged or (result.theta - exact.theta).abs().max() < 0.02


def test_off_grid_states_use_the_observed_value():
    price = states.AR1("price", 0.5, n=3, interpolate=True)
    features = {"c": lambda x, a: a["buy"], "p": lambda x, a: a["buy"] * x.price.square()}
    model = ddc.Model([price], ["no", "buy"], features, beta=0.0)
    rng = np.random.default_rng(0)
    prices = 2 * rng.normal(size=500)
    bought = rng.random(500) < expit(1 - 0.5 * prices**2)
    frame = pd.DataFrame({"i": range(500), "t": 0, "x": 1, "a": bought})
    panel = ddc.Panel.from_frame(frame, unit="i", time="t", state="x", action="a")
    panel.exact["price"] = torch.tensor(prices)

    def loglik(x):
        values = np.stack([0 * prices, x[0] + x[1] * prices**2], 1)
        return np.log(softmax(values, 1)[np.arange(500), bought.astype(int)]).sum()

    for equation in ("policy_valuation", "epl"):
        result = ddc.estimate(model, panel, equation=equation, **TIGHT)
        assert_close(result.theta[0], dense.maximum(loglik, [1, -0.5]), 1e-6)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (FEATURES[..., 0] - 2 * FEATURES[..., 1], "'theta1', 'theta2', 'theta3' are collinear"),
        (np.ones((12, 3)), "'theta3' never favours"),
        (np.zeros((12, 3)), "'theta3' never favours"),
    ],
)
def test_collinear_features(extra, message):
    model = ddc.LinearModel(np.dstack([FEATURES, extra]), TRANSITIONS, 0.9)
    panel = ddc.simulate(model, 50, 5)
    with pytest.raises(IdentificationError, match=message):
        ddc.estimate(model, panel)
    assert ddc.estimate(model.constrain(fixed={"theta3": 0}), panel).converged


def test_a_feature_of_the_state_alone_is_identified_through_the_future():
    features = np.dstack([FEATURES, np.repeat(np.linspace(-2, 2, 12)[:, None], 3, 1)])
    model = ddc.LinearModel(features, TRANSITIONS, 0.9, theta=[1, -0.5, 0.7])
    assert_close(ddc.estimate(model, ddc.simulate(model, 2000, 5)).theta, model.theta, 0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"equation": "bellman", "solver": "gmres"}, r"nonlinear.*would work.*bellman \+ newton"),
        ({"equation": "euler"}, r"no finite dependence.*policy_valuation \+ gmres"),
        ({"equation": "belman"}, "no equation 'belman'"),
        ({"solver": "cg"}, "no solver 'cg'"),
        ({"q": 0}, "q is 0"),
        ({"q": 2.5}, "q is 2.5"),
        ({"tol": 0}, "tol is 0"),
        ({"max_iter": 0}, "max_iter"),
        ({"seed": -1}, "seed is -1"),
        ({"initial_state": "first"}, "no initial_state 'first'"),
    ],
)
def test_bad_options(options, message):
    model = ddc.models.EntryExit(finite_dependence=False, n_grid=2)
    with pytest.raises(OptionError, match=message):
        ddc.estimate(model, ddc.simulate(model, 20, 3), **options)


def frame_with(**changes):
    frame = pd.DataFrame(
        {"id": list("aabb"), "t": [1, 2, 1, 2], "x": [0, 1, 2, 3], "a": [0, 1, 2, 0]}
    )
    return frame.assign(**changes).set_axis([10, 11, 12, 13])


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (frame_with(x=[0, 1, 12, 3]), {}, r"'x' is 12 in row 12 \(id b\).*states 0 to 11"),
        (frame_with(x=[0, -1, 2, 3]), {}, r"'x' is -1 in row 11"),
        (frame_with(a=[0, 1, 2, 3]), {}, r"'a' is 3 in row 13 \(id b\).*actions 0 to 2"),
        (frame_with(t=[1, 2, 2, 2]), {}, r"t 2 is repeated in row 12 \(id b\) and in row 13"),
        (frame_with(x=[0, np.nan, 2, 3]), {}, r"'x' is missing in row 11"),
        (frame_with()[:0], {}, "no rows"),
        (frame_with(), {"n_types": 3}, "3 types.*only 2 unit"),
        (
            frame_with(),
            {"available": np.arange(36).reshape(12, 3) != 4},
            r"'1' in row 11.*unavailable in state 1",
        ),
    ],
)
def test_bad_panels(frame, options, message):
    model = ddc.LinearModel(FEATURES, TRANSITIONS, 0.9, **options)
    with pytest.raises(PanelError, match=message):
        ddc.estimate(model, ddc.Panel.from_frame(frame, unit="id", time="t", state="x", action="a"))


def test_a_transient_first_state_names_the_option():
    transitions = TRANSITIONS.copy()
    transitions[..., 0] = 0
    model = ddc.LinearModel(FEATURES, transitions / transitions.sum(-1, keepdims=True), 0.9)
    panel = ddc.simulate(model, 20, 3, first_states=0)
    with pytest.raises(PanelError, match=r'probability of that state is zero.*"conditional"'):
        ddc.estimate(model, panel)


@pytest.mark.thorough
def test_a_slowly_mixing_mixture_stops_within_its_tolerance():
    model = ddc.models.BusEngine(n_states=320, theta=[[10, 0.5], [6, 1.5]], pi=[0.5, 0.5])
    panel = ddc.simulate(model, 300, 80)
    rough = ddc.estimate(model, panel, tol=1e-3, n_starts=1)
    exact = ddc.estimate(model, panel, q=math.inf, tol=1e-7, init=rough, n_starts=1)
    assert rough.converged
    assert_close(rough.theta, exact.theta, 3e-3)
