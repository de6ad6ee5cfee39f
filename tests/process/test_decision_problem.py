"""A decision problem's solution and tangent, against a dense twin and its finite differences.

The shocks are a nested logit with three actions, for which no formula of the plain logit holds.
"""

import itertools

import numpy as np
import pytest
import torch
from cases import assert_close
from scipy.special import logsumexp

import ddc_torch as ddc
from ddc_torch.equations import EQUATIONS, Beliefs
from ddc_torch.errors import SolverError
from ddc_torch.inference.sensitivity import level_at
from ddc_torch.process.decision_problem import ProblemSolution
from ddc_torch.process.discounting import Discounting
from ddc_torch.process.ergodic.distribution import long_run
from ddc_torch.solvers.implicit import DerivativeSolver

S = ddc.states
NEST, BETA = 0.4, 0.8
SIZE = np.array([[0.7, 0.3], [0.4, 0.6]])
THETA = np.array([0.6, 0.9, 0.7])
CASES = pytest.mark.parametrize(("n_players", "banned"), [*itertools.product([1, 2], [None, 0, 2])])


class Nested(ddc.shocks.Shocks):
    """The first action stands alone, and the other two share a nest."""

    def surplus(self, values, dim):
        return torch.logaddexp(values.select(dim, 0), self._inclusive(values, dim).squeeze(dim))

    def log_ccp(self, values, dim):
        inclusive = self._inclusive(values, dim)
        within = (values.narrow(dim, 1, 2) - inclusive) / NEST + inclusive
        return torch.cat([values.narrow(dim, 0, 1), within], dim) - self.surplus(
            values, dim
        ).unsqueeze(dim)

    def _inclusive(self, values, dim):
        return NEST * torch.logsumexp(values.narrow(dim, 1, 2) / NEST, dim, keepdim=True)


def market(n_players, banned=None, **options):
    """The `banned` action is not on offer in a small market."""
    features = {
        "profit": lambda x, a: a.index * x.size / (1 + a.rivals("big")),
        "cost": lambda x, a: -1.5 * a.index**2 / x.size,
        "switch": lambda x, a: -1.0 * (a.index != x.lag),
    }
    available = None if banned is None else lambda x, a: (a.index != banned) | (x.size > 1)
    return ddc.Model(
        [S.LaggedAction("lag"), S.Markov("size", SIZE, [1, 2])],
        ["out", "small", "big"],
        features,
        **{"beta": BETA, "theta": THETA[None]} | options,
        n_players=n_players,
        available=available,
        shocks=Nested(),
    )


class Twin:
    """The same market by iteration in NumPy. Arrays are (players, [actions,] lags, sizes)."""

    def __init__(self, n_players, banned=None):
        self.profiles = [*itertools.product(range(3), repeat=n_players)]
        self.n_players, self.banned = n_players, banned

    def choose(self, values):
        values = values.copy()
        if self.banned is not None:
            values[:, self.banned, :, 0] = -np.inf
        inclusive = NEST * logsumexp(values[:, 1:] / NEST, 1, keepdims=True)
        surplus = np.logaddexp(values[:, :1], inclusive)
        logs = np.concatenate([values[:, :1], (values[:, 1:] - inclusive) / NEST + inclusive], 1)
        return surplus[:, 0], np.exp(logs - surplus)

    def respond(self, theta, later, ccp):
        values, size = np.zeros_like(ccp), np.array([1.0, 2.0])
        for j, (k, profile) in itertools.product(range(len(ccp)), enumerate(self.profiles)):
            action, rivals = profile[j], [i for i in range(len(ccp)) if i != j]
            switches = np.array([lags[j] != action for lags in self.profiles])[:, None]
            profit = action * size / (1 + sum(profile[i] == 2 for i in rivals))
            flow = theta[0] * profit - theta[1] * 1.5 * action**2 / size - theta[2] * switches
            chance = np.prod([ccp[i, profile[i]] for i in rivals], 0)
            values[j, action] += chance * (flow + BETA * SIZE @ later[j, k])
        return values

    def solve(self, theta, later=None):
        """Return V and P. With `later` values, the problem holds for one period."""
        values = np.zeros((self.n_players, 3, len(self.profiles), 2))
        for _ in range(200):
            surplus, ccp = self.choose(values)
            values = self.respond(theta, surplus if later is None else later, ccp)
        return self.choose(values)

    def ergodic(self, theta):
        ccp = self.solve(theta)[1]
        chosen = [np.prod([ccp[j, a] for j, a in enumerate(p)], 0) for p in self.profiles]
        chain = np.einsum("klz,zy->lzky", np.array(chosen), SIZE).reshape(ccp[0, 0].size, -1)
        return np.linalg.matrix_power(chain, 4096)[0].reshape(-1, 2)


def differences(function, step=1e-5):
    return (
        np.array([function(THETA + d) - function(THETA - d) for d in step * np.eye(3)]) / 2 / step
    )


def problem_at(model, theta):
    return model.decision_problem(torch.from_numpy(theta)[None])


def tangent_of(model, solution, later=None):
    beliefs = Beliefs(model, solution.policy.normalised)
    direct = beliefs.direct_effect(model.theta.detach(), solution.values.flatten(2))
    return solution.linearisation.tangent(direct, 1e-12, later)


@CASES
def test_a_solution_is_the_twins_from_any_start(n_players, banned):
    model, (values, ccp) = market(n_players, banned), Twin(n_players, banned).solve(THETA)
    problem, other = problem_at(model, THETA), problem_at(model, 0.5 * THETA).solve()
    log_ccp = other.policy.log_ccp
    for near in (None, other, log_ccp, problem.subsidised_to(log_ccp)):
        solution = problem.solve(near)
        assert solution.residual < 1e-10 and (solution.followed, solution.jump) == (1, 0)
        assert_close(solution.values[0, 0], values, 1e-9)
        assert_close(solution.policy.ccp[0], ccp, 1e-9)
    assert problem.envelope_theorem_holds == model.envelope_theorem_holds == (n_players == 1)


@CASES
def test_the_tangent_is_the_twins_derivative(n_players, banned):
    model, twin = market(n_players, banned), Twin(n_players, banned)
    solution = problem_at(model, THETA).solve()
    tangent = tangent_of(model, solution)
    assert_close(tangent.values[0], differences(lambda t: twin.solve(t)[0]), 1e-7)
    of_ccp = solution.policy.ccp * tangent.log_ccp
    assert_close(of_ccp, differences(lambda t: twin.solve(t)[1]), 1e-7)
    ergodic, of_mass = long_run(solution.policy, torch.arange(1), ""), differences(twin.ergodic)
    assert_close(ergodic.mass_slopes(tangent.log_ccp, [], 1e-12), of_mass, 1e-6)
    of_logs = ergodic.log_slopes(tangent.log_ccp.split(1), 1e-12).value.view(of_mass.shape)
    assert_close(ergodic.mass * of_logs, of_mass, 1e-6)


@pytest.mark.parametrize("n_players", [1, 2])
def test_a_period_before_other_payoffs(n_players):
    model, twin, shift = market(n_players), Twin(n_players), np.array([0.5, 0, -0.2])
    later = problem_at(model, THETA + shift).solve()
    solution = problem_at(model, THETA).solve(later, later=later)

    def values(theta):
        return twin.solve(theta, twin.solve(theta + shift)[0])[0]

    assert_close(solution.values[0, 0], values(THETA), 1e-9)
    tangent = tangent_of(model, solution, tangent_of(model, later))
    assert_close(tangent.values[0], differences(values), 1e-7)


@pytest.mark.parametrize(
    ("name", "n_players"), [*((name, 1) for name in EQUATIONS), ("epl", 2)], ids=str
)
def test_each_equation_has_that_solution_and_its_derivative(name, n_players):
    model, equation, twin = market(n_players, 0), EQUATIONS[name](), Twin(n_players, 0)
    theta, solution = model.theta.detach(), ddc.solve(model)
    beliefs = solution.beliefs
    level = level_at(equation, beliefs, theta, solution.grid_values)
    system = equation.system(beliefs, theta, level)
    for image in (level, system.map(level)):
        log_ccp = model.log_ccp(equation.choice_values(beliefs, theta, image))
        assert_close(log_ccp[0].exp(), twin.solve(THETA)[1], 1e-9)
    slopes = DerivativeSolver("")(system.map.jacobian(level), system.forcing(level), 1e-12)
    changes = equation.log_ccp_slopes(beliefs, theta, torch.cat([level, slopes], 1))
    of_ccp = beliefs.ccp * torch.cat([*changes])
    assert_close(of_ccp, differences(lambda t: twin.solve(t)[1]), 1e-7)


def test_each_type_discounts_by_its_own_free_beta():
    model = market(1, beta=ddc.Free(0.5), theta=[[*THETA, 0.3], [*THETA, BETA]])
    problem = model.decision_problem(model.theta.detach())
    assert_close(problem.discounting.slopes()[3], [1, 1], 1e-14)
    values = Twin(1).solve(THETA)[0]
    assert_close(problem.solve().values[1, 0], values, 1e-9)
    assert_close(problem.of_type(1).solve().values[0, 0], values, 1e-9)
    known = ProblemSolution(problem, problem.solve().level + 7)
    assert_close(known.values[1, 0], values, 1e-9)


def test_the_envelope_theorem_needs_time_consistency():
    class Inconsistent(Discounting):
        is_time_consistent = False

    problem = problem_at(market(1), THETA)
    problem.discounting = Inconsistent(BETA)
    assert not problem.envelope_theorem_holds


def test_a_derivative_is_solved_in_each_columns_own_units_or_refused():
    solve, rng = DerivativeSolver("It stopped at {:.0e}."), np.random.default_rng(0)
    matrix = torch.from_numpy(0.9 * rng.dirichlet(np.ones(400), 400))
    units = torch.tensor([1e-100, 1, 1e100], dtype=torch.float64)[:, None]
    offset = torch.from_numpy(rng.normal(size=(1, 3, 400)))
    solved = solve(lambda y: y @ matrix.to(y), offset * units, 1e-12)
    assert_close(solved / units, offset @ torch.linalg.inv(torch.eye(400) - matrix), 1e-9)
    with pytest.raises(SolverError, match="It stopped at"):
        solve(torch.clone, offset[..., :5], 1e-12)
