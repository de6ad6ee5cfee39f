"""A family of shocks that the package has never seen, against a dense twin in NumPy.

`BinaryProbit` writes only its surplus and log P. Any use of the logit that does not go through
`Shocks` gives a wrong number here.
"""

import math
from functools import cache

import dense
import numpy as np
import pandas as pd
import pytest
import torch
from cases import assert_close
from scipy.special import logsumexp
from scipy.stats import norm

import ddc_torch as ddc

S = ddc.states
pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")


class BinaryProbit(ddc.shocks.Shocks):
    """The second action has a standard normal shock, and the first has none."""

    def surplus(self, values, dim):
        (first, second), gap = values.unbind(dim), self.gap(values, dim)
        density = torch.exp(-(gap**2) / 2) / math.sqrt(2 * math.pi)
        return first * torch.special.ndtr(-gap) + second * torch.special.ndtr(gap) + density

    def log_ccp(self, values, dim):
        gap = self.gap(values, dim)
        return torch.special.log_ndtr(torch.stack([-gap, gap], dim))

    @staticmethod
    def gap(values, dim):
        return (values.select(dim, 1) - values.select(dim, 0)).clamp(-1e4, 1e4)


BETA, Z = 0.9, np.array([0.0, 1.0, 2.0])
CHAIN = np.array([[0.7, 0.3, 0.0], [0.2, 0.6, 0.2], [0.1, 0.2, 0.7]])
FEATURES = {
    "profit": lambda x, a: a["in"] * x.z,
    "fixed": lambda x, a: -a["in"],
    "entry": lambda x, a: -a["in"] * (1 - x.lag),
}
RIVALRY = {"rival": lambda x, a: -a["in"] * a.rivals("in")}


def firms(theta, features=FEATURES, states=(), **options):
    states = [*states, S.LaggedAction("lag"), S.Markov("z", CHAIN, Z)]
    options = {"beta": BETA, "theta": theta, "shocks": BinaryProbit()} | options
    return ddc.Model(states, ["out", "in"], features, **options)


def emax(values):
    gap = values[..., 1] - values[..., 0]
    return values[..., 0] + gap * norm.cdf(gap) + norm.pdf(gap)


def probabilities(values):
    gap = values[..., 1] - values[..., 0]
    return np.stack([norm.cdf(-gap), norm.cdf(gap)], -1)


class Twin:
    """One or two firms. States are (lags, z), and an action profile is the next period's lags."""

    def __init__(self, n_players=1, banned=False):
        self.n_players, self.banned = n_players, banned
        self.profiles = np.array(list(np.ndindex((2,) * n_players)))
        count = len(self.profiles)
        self.lags, self.z = self.profiles.repeat(3, 0), np.tile(Z, count)
        self.moves = np.stack([np.kron(np.eye(count)[[k] * count], CHAIN) for k in range(count)])

    def step(self, theta, later, ccp):
        """Choice values (players, states, actions), given next period's values and rivals' P."""
        values = np.zeros((self.n_players, len(self.z), 2))
        for j, (k, profile) in (
            (j, p) for j in range(len(later)) for p in enumerate(self.profiles)
        ):
            flow = theta[0] * self.z - theta[1] - theta[2] * (1 - self.lags[:, j])
            chance = 1.0
            if self.n_players == 2:
                flow, chance = flow - theta[3] * profile[1 - j], ccp[1 - j, :, profile[1 - j]]
            values[j, :, profile[j]] += chance * (
                profile[j] * flow + BETA * self.moves[k] @ later[j]
            )
        if self.banned:
            values[:, (self.z == 0) & (self.lags[:, 0] == 0), 1] = -1e3
        return values

    def solve(self, theta):
        """Values (players, states) and probabilities (players, states, actions)."""
        worth = np.zeros((self.n_players, len(self.z)))
        ccp = np.full((*worth.shape, 2), 0.5)
        for _ in range(200):
            values = self.step(theta, worth, ccp)
            ccp, before = probabilities(values), ccp
            residual = emax(values) - worth
            worth = (
                worth + np.linalg.solve(np.eye(len(self.z)) - BETA * self.chain(ccp), residual.T).T
            )
            if max(abs(residual).max(), abs(ccp - before).max()) < 2e-14 * (1 + abs(worth).max()):
                return worth, ccp
        raise AssertionError("The twin did not converge.")

    def chain(self, ccp):
        players = np.arange(self.n_players)
        joint = np.stack([ccp[players, :, profile].prod(0) for profile in self.profiles], 1)
        return dense.chain(joint, self.moves)

    def unit_logliks(self, theta, panel, stationary):
        ccp, state = self.solve(theta)[1], panel.state.numpy()
        rows = sum(np.log(p[state, panel.action[:, j]]) for j, p in enumerate(ccp))
        first = state[np.unique(panel.unit, return_index=True)[1]]
        start = np.log(dense.ergodic(self.chain(ccp))[first]) if stationary else 0
        return np.bincount(panel.unit, rows) + start

    def loglik(self, alpha, panel, n_types=1, stationary=False):
        """α holds each type's θ, and then all shares but the last."""
        thetas, shares = np.split(alpha, [len(alpha) - n_types + 1])
        units = [self.unit_logliks(t, panel, stationary) for t in thetas.reshape(n_types, -1)]
        return logsumexp(units + np.log([*shares, 1 - shares.sum()])[:, None], 0).sum()

    def effects(self, theta, entry, periods, state=0, n_periods=4):
        """The change in activity over time, and then in welfare, from another entry cost."""
        changed, outcomes = np.array([*theta[:2], entry, *theta[3:]]), []
        baseline = self.solve(theta)
        schedule = [self.solve(changed) if periods is None else baseline] * (n_periods + 1)
        for t in reversed(range(periods or 0)):
            ccp = baseline[1]
            for _ in range(200):
                values = self.step(changed, schedule[t + 1][0], ccp)
                ccp = probabilities(values)
            schedule[t] = emax(values), ccp
        for solutions in ([baseline] * n_periods, schedule[:n_periods]):
            mass, activity = np.eye(len(self.z))[state], []
            for _, ccp in solutions:
                activity.append(mass @ ccp[..., 1].mean(0))
                mass = mass @ self.chain(ccp)
            outcomes.append(np.array([*activity, solutions[0][0][:, state].mean()]))
        return outcomes[1] - outcomes[0]


def jacobian(function, point, step=1e-4):
    shifts = step * np.eye(len(point))
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in shifts])


def covariance(loglik, point):
    return np.linalg.inv(-jacobian(lambda near: jacobian(loglik, near), point))


def assert_is_maximum(result, loglik):
    """One step of Newton's method on the twin measures the distance from its maximum."""
    alpha = np.concatenate([result.theta.flatten(), result.pi[:-1]])
    variance = covariance(loglik, alpha)
    assert result.converged
    assert result.loglik == pytest.approx(loglik(alpha), abs=1e-6)
    assert abs(variance @ jacobian(loglik, alpha, 1e-5)).max() < 1e-6
    np.testing.assert_allclose(result.covariance("hessian"), variance, rtol=1e-3, atol=1e-7)
    return alpha, variance


@cache
def case(name):
    """A model, its twin, a panel, and what `estimate` needs for maximum likelihood."""
    theta, twin, options = [[0.6, 0.7, 1.0]], Twin(), {"initial_state": "conditional"}
    if name == "agent":
        model = firms(theta)
    elif name == "choice sets":
        model = firms(theta, available=lambda x, a: a["out"] + x.z + x.lag > 0)
        twin = Twin(banned=True)
    elif name == "types":
        model = firms([[0.9, 0.5, 0.6], [0.2, 0.8, 1.5]], pi=[0.6, 0.4])
        options = {"initial_state": "stationary_ml"}
    else:
        model, twin = firms([[0.7, 0.5, 1.0, 0.5]], FEATURES | RIVALRY, n_players=2), Twin(2)
        options = {"initial_state": "conditional", "equation": "epl"}
    return model, twin, ddc.simulate(model, 600, 12, seed=3), options


@cache
def fitted(name):
    model, _, panel, options = case(name)
    return ddc.estimate(model, panel, tol=1e-9, progress=False, **options)


def twins_loglik(name):
    model, twin, panel, options = case(name)
    stationary = options["initial_state"] == "stationary_ml"
    return lambda alpha: twin.loglik(alpha, panel, model.n_types, stationary)


NAMES = ["agent", "choice sets", "types", "game"]


@pytest.mark.parametrize("name", NAMES)
def test_the_solution_is_the_twins(name):
    model, twin, *_ = case(name)
    solution = ddc.solve(model)
    for index, theta in enumerate(model.theta.detach().numpy()):
        worth, ccp = twin.solve(theta)
        assert_close(solution.ccp[index].reshape(ccp.shape), ccp, 1e-9)
        assert_close(solution.values[index].reshape(worth.shape), worth, 1e-8)
        assert_close(solution.ergodic[index], dense.ergodic(twin.chain(ccp)), 1e-9)


@pytest.mark.parametrize("name", NAMES)
def test_the_estimate_and_its_errors_are_the_twins(name):
    assert_is_maximum(fitted(name), twins_loglik(name))


@pytest.mark.parametrize("name", NAMES)
def test_the_models_own_likelihood_and_gradient_are_the_twins(name):
    model, _, panel, options = case(name)
    model, loglik = model.with_parameters(), twins_loglik(name)
    alpha = np.concatenate([model.theta.detach().flatten(), model.pi.detach()[:-1]])
    (value := model(panel, initial_state=options["initial_state"])).backward()
    assert value.item() == pytest.approx(loglik(alpha), abs=1e-6)
    assert_close(
        model.theta.grad.flatten(), jacobian(loglik, alpha, 1e-5)[: model.theta.numel()], 1e-4
    )


@pytest.mark.parametrize("periods", [None, 2])
@pytest.mark.parametrize("name", ["agent", "choice sets", "game"])
def test_a_counterfactual_and_its_errors_are_the_twins(name, periods):
    result, twin = fitted(name), case(name)[1]
    theta, during = result.theta[0].numpy(), periods and range(periods)
    outcome = ddc.counterfactual(
        result, theta={"entry": 0.3}, during=during, start=1, n_periods=4, kind="hessian"
    )
    table = pd.concat([outcome.path.loc["in"], outcome.welfare.loc[["all"]]])

    def effects(theta):
        return twin.effects(theta, 0.3, periods, state=1)

    slopes = jacobian(effects, theta)
    errors = np.sqrt(np.diag(slopes.T @ covariance(twins_loglik(name), theta) @ slopes))
    np.testing.assert_allclose(table["change"], effects(theta), atol=1e-7)
    np.testing.assert_allclose(table["se"], errors, rtol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"equation": "policy_valuation", "solver": "sa", "q": 4},
        {"equation": "bellman", "solver": "newton", "q": 1},
        {"equation": "epl"},
        {"equation": "euler"},
        {"init": "frequency"},
        {"init": "sieve"},
    ],
    ids=str,
)
def test_every_equation_and_start_gives_that_estimate(options):
    model, _, panel, usual = case("agent")
    result = ddc.estimate(model, panel, tol=1e-9, progress=False, **usual | options)
    assert_is_maximum(result, twins_loglik("agent"))


def test_a_games_npl_estimate_is_a_fixed_point_of_the_twins():
    """At the equilibrium's P, θ maximises the likelihood of the best response to it."""
    model, twin, panel, _ = case("game")
    result = ddc.estimate(model, panel, tol=1e-9, initial_state="conditional", progress=False)
    theta, state = result.theta[0].numpy(), panel.state.numpy()
    ccp = twin.solve(theta)[1]
    shock = norm.pdf(norm.ppf(ccp[..., 1]))

    def pseudo_loglik(theta):
        flow = (ccp * twin.step(theta, 0 * shock, ccp)).sum(-1) + shock
        worth = np.linalg.solve(np.eye(len(twin.z)) - BETA * twin.chain(ccp), flow.T).T
        response = probabilities(twin.step(theta, worth, ccp))
        return sum(np.log(p[state, panel.action[:, j]]).sum() for j, p in enumerate(response))

    assert abs(covariance(pseudo_loglik, theta) @ jacobian(pseudo_loglik, theta, 1e-5)).max() < 1e-6


def test_a_life_cycle_is_the_twins():
    model = firms([[0.6, 0.7, 1.0]], states=[S.Period("age", 1, 5)])
    first = {"age": 1, "lag": 0, "z": np.tile(Z, 300)}
    panel, twin = ddc.simulate(model, 900, 5, first_states=first), Twin()
    rows = panel.to_frame(model)
    state = (3 * (rows["lag"] == "in") + rows["z"]).astype(int)

    def loglik(theta):
        worth, by_age = np.zeros((1, 6)), []
        for _ in range(5):
            values = twin.step(theta, worth, None)
            worth, by_age = emax(values), [probabilities(values)[0], *by_age]
        return np.log(
            np.array(by_age)[rows["age"].astype(int) - 1, state, panel.action[:, 0]]
        ).sum()

    assert_is_maximum(ddc.estimate(model, panel, tol=1e-9, progress=False), loglik)


def test_simulated_choices_have_the_twins_probabilities():
    model, twin, *_ = case("agent")
    panel = ddc.simulate(model, 20_000, 5)
    visits = np.bincount(panel.state)
    expected = twin.solve(model.theta[0].detach().numpy())[1][0, :, 1]
    gap = np.bincount(panel.state, panel.action[:, 0]) / visits - expected
    assert (abs(gap) < 4 * np.sqrt(expected * (1 - expected) / visits)).all()


def test_bootstrap_draws_spread_as_the_errors_say():
    result = fitted("agent")
    spread = ddc.bootstrap(result, 60).theta.std(0).flatten().numpy()
    np.testing.assert_allclose(spread, np.sqrt(np.diag(result.covariance())), rtol=0.3)
