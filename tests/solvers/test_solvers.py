import math

import numpy as np
import pytest
import torch
from cases import assert_close

from ddc_torch.errors import OptionError, SolverError
from ddc_torch.solvers import (
    GMRES,
    AffineMap,
    Anderson,
    FixedPointMap,
    Newton,
    SuccessiveApproximation,
    solve_linear,
)

RNG = np.random.default_rng(0)
N = 15
CHAIN = torch.tensor(RNG.dirichlet(np.full(N, 0.2), size=(2, N)))
FEATURES = torch.tensor(RNG.normal(size=(2, N, 2)))
THETA = torch.tensor([0.4, -0.7], dtype=torch.float64)
SA = SuccessiveApproximation()


class SoftMaximum(FixedPointMap):
    def __init__(self, theta):
        self.flow = FEATURES @ theta

    def options(self, y):
        return self.flow + 0.9 * torch.einsum("aij,mcj->mcai", CHAIN.to(y), y)

    def __call__(self, y):
        return self.options(y).logsumexp(2)

    def jacobian(self, y):
        matrix = 0.9 * torch.einsum("ai,aij->ij", self.options(y).softmax(2)[0, 0], CHAIN)
        return lambda change: change @ matrix.T


def affine(theta, contraction=True):
    matrix = (0.8 + 0.1 * theta[0]) * CHAIN[0]
    return AffineMap(lambda y: y @ matrix.T, (FEATURES[0] @ theta).view(1, 1, N), contraction)


def landweber(theta):
    return affine(theta, contraction=False)


def zeros(n=N):
    return torch.zeros(1, 1, n, dtype=torch.float64)


PAIRS = [(solver, affine) for solver in (SA, GMRES(), Anderson(), Newton())]
PAIRS += [(solver, SoftMaximum) for solver in (SA, Anderson(), Newton())] + [(GMRES(), landweber)]
pairs = pytest.mark.parametrize(
    ("solver", "make"), PAIRS, ids=[f"{s.name}-{m.__name__}" for s, m in PAIRS]
)


def fixed_point(problem):
    y = zeros()
    for _ in range(400):
        y = problem(y)
    return y


def jacobians(function, step):
    """By automatic differentiation and by central differences."""
    automatic = torch.autograd.functional.jacobian(function, THETA)
    moves = step * torch.eye(2, dtype=torch.float64)
    differences = [function(THETA + h) - function(THETA - h) for h in moves]
    return automatic, torch.stack(differences, -1) / (2 * step)


@pairs
def test_full_solve_finds_the_fixed_point(solver, make):
    found = solver.solve(make(THETA), zeros(), math.inf, 1e-12)
    assert not found.stalled
    assert_close(found.value, fixed_point(make(THETA)), 1e-9)


@pairs
@pytest.mark.parametrize("q", [1, 3, math.inf])
def test_derivative_away_from_the_fixed_point(solver, make, q):
    start = torch.linspace(-1, 1, N, dtype=torch.float64).view(1, 1, N)
    automatic, numerical = jacobians(lambda t: solver.solve(make(t), start, q, 1e-13).value, 1e-5)
    assert_close(automatic, numerical, 1e-6)


@pairs
@pytest.mark.parametrize("q", [1, 3, math.inf])
def test_derivative_exactly_at_the_fixed_point(solver, make, q):
    start = fixed_point(make(THETA))
    # The smoothing radius is tol / 100, and the differences have to stay well inside it.
    tol = 1.0 if q != math.inf and solver.name in ("gmres", "anderson") else 1e-13

    def solve(theta):
        tracked = theta if theta.requires_grad else theta.clone().requires_grad_()
        return solver.solve(make(tracked), start, q, tol).value

    automatic, numerical = jacobians(solve, 1e-4 if q == math.inf else 1e-6)
    assert automatic.abs().max() > 0.1
    assert_close(automatic, numerical, 1e-6)
    at_tight_tol = torch.autograd.functional.jacobian(
        lambda theta: solver.solve(make(theta), start, q, 1e-8).value, THETA
    )
    assert_close(at_tight_tol, numerical, 1e-6)


@pytest.mark.parametrize(("solver", "make"), PAIRS[:-1])
@pytest.mark.parametrize("q", [1, 4, math.inf])
def test_forward_slopes_are_the_unrolled_derivative(solver, make, q):
    start = fixed_point(make(THETA))
    differentiate = torch.autograd.functional.jacobian
    forcing = differentiate(lambda theta: make(theta)(start), THETA)[0].permute(0, 2, 1)
    slopes = solver.slopes(make(THETA).jacobian(start), forcing, None, q, 1e-12).value
    unrolled = differentiate(lambda theta: solver.solve(make(theta), start, q, 1e-8).value, THETA)
    assert_close(slopes[0].T, unrolled[0, 0], 1e-8)


@pytest.mark.parametrize("q", [1, 2, 5])
def test_gmres_minimises_the_residual_over_the_krylov_space(q):
    problem = affine(THETA)
    matrix = np.eye(N) - 0.84 * CHAIN[0].numpy()
    offset = problem.offset.flatten().numpy()
    space = np.stack([np.linalg.matrix_power(matrix, k) @ offset for k in range(q)], 1)
    expected = space @ np.linalg.lstsq(matrix @ space, offset, rcond=None)[0]
    assert_close(GMRES().solve(problem, zeros(), q).value.flatten(), expected, 1e-9)


def test_single_precision_cycles_reach_double_precision():
    diagonal = torch.linspace(-0.9, 0.9, 30_000, dtype=torch.float64)
    offset = torch.tensor(RNG.normal(size=(1, 3, 30_000)) * np.array([[1e6], [0], [1.0]]))
    found = solve_linear(lambda y: y * diagonal.to(y), offset, tol=1e-13)
    torch.testing.assert_close(found.value, offset / (1 - diagonal), rtol=1e-9, atol=1e-6)


def test_a_stall_is_noticed_and_longer_cycles_recover():
    # Restarted GMRES makes no progress on a cyclic shift until a cycle spans its whole length.
    offset = zeros(4400)
    offset[..., 0] = 1

    def shift(y):
        return y - y.unflatten(-1, (-1, 40)).roll(1, -1).flatten(-2)

    problem = AffineMap(shift, offset)
    assert GMRES().solve(problem, zeros(4400), 4).stalled
    found = GMRES().solve(problem, zeros(4400))
    assert not found.stalled
    assert_close(found.value, offset.roll(39, -1), 1e-9)


def test_a_system_without_a_solution_says_so():
    assert solve_linear(torch.clone, zeros(400) + 1).stalled


def test_gmres_refuses_a_nonlinear_map():
    with pytest.raises(OptionError, match="Newton"):
        GMRES().solve(SoftMaximum(THETA), zeros(), 3)


def test_second_derivatives_of_a_full_solve_are_refused_not_zero():
    with pytest.raises(SolverError, match="only once"):
        torch.autograd.functional.hessian(
            lambda theta: Newton().solve(SoftMaximum(theta), zeros()).value.sum(), THETA
        )


def test_a_full_solve_keeps_no_iterations_for_the_backward_pass():
    def saved(q):
        tensors = []
        with torch.autograd.graph.saved_tensors_hooks(tensors.append, lambda _: None):
            SA.solve(SoftMaximum(THETA.clone().requires_grad_()), zeros(), q)
        return len(tensors)

    assert saved(math.inf) < saved(5)


@pytest.mark.parametrize("copies", [1, 3000], ids=["float64", "float32"])
@pytest.mark.parametrize("q", [1, 3])
def test_truncated_gmres_knows_the_residual_that_it_leaves(copies, q):
    offset = torch.tensor(np.random.default_rng(1).normal(size=(1, copies, N)))
    problem = AffineMap(lambda y: 0.9 * y @ CHAIN[0].T.to(y), offset)
    found = GMRES().solve(problem, torch.zeros_like(offset), q)
    left = float((problem(found.value) - found.value).abs().max())
    assert found.last_residual == pytest.approx(left, rel=1e-4)
