"""Published and independently computed estimates."""

import math

import pytest
from cases import assert_close, buses, club_stores, small_mixture

import ddc_torch as ddc
from ddc_torch.equations import PolicyValuation

AFFINE = ["policy_valuation", PolicyValuation(theta_free=False), "epl"]
PAIRS = [
    (equation, solver) for equation in AFFINE for solver in ("gmres", "sa", "anderson", "newton")
]
PAIRS += [("bellman", solver) for solver in ("sa", "anderson", "newton")]
EULER = [("euler", solver) for solver in ("sa", "anderson", "newton")]


def check_small_mixture(data_dir, initial_state, **options):
    model, panel, expected = small_mixture(data_dir)
    result = ddc.estimate(model, panel, initial_state=initial_state, tol=1e-8, **options)
    assert result.converged
    for name in ("theta", "pi", "loglik"):
        assert_close(getattr(result, name), expected[initial_state][name], 1e-6)


@pytest.mark.parametrize("initial_state", ["stationary", "conditional"])
@pytest.mark.parametrize("solver", ["gmres", "sa"])
@pytest.mark.parametrize("q", [1, 4, math.inf])
def test_small_mixture_for_any_q(data_dir, initial_state, solver, q):
    check_small_mixture(data_dir, initial_state, equation="policy_valuation", solver=solver, q=q)


@pytest.mark.parametrize(("equation", "solver"), PAIRS)
def test_small_mixture_by_every_sound_pair(data_dir, equation, solver):
    check_small_mixture(data_dir, "stationary", equation=equation, solver=solver, q=math.inf)


@pytest.mark.parametrize(
    "options", [{}, {"m_step": "em"}, {"update": "relaxed"}, {"update": "spectral"}], ids=str
)
def test_small_mixture_by_every_outer_step(data_dir, options):
    check_small_mixture(data_dir, "stationary", **options)


@pytest.mark.parametrize(("equation", "solver"), PAIRS + EULER)
def test_rusts_buses_by_every_sound_pair(data_dir, equation, solver):
    options = {"equation": equation, "solver": solver, "q": math.inf}
    result = ddc.estimate(*buses(data_dir), initial_state="conditional", **options)
    assert result.converged
    assert_close(result.theta, [[10.074942, 2.293093]], 1e-5)
    assert_close(result.loglik, -163.584284, 1e-5)


@pytest.mark.parametrize("q", ["auto", 1, 4])
def test_four_bus_groups_although_short_gmres_stalls(data_dir, q):
    model, panel = buses(data_dir, groups=(1, 2, 3, 4))
    result = ddc.estimate(model, panel, initial_state="conditional", solver="gmres", q=q)
    assert result.converged
    assert_close(result.theta, [[9.755720, 2.627614]], 1e-5)
    assert_close(result.loglik, -300.250171, 1e-5)


@pytest.mark.parametrize(("solver", "q"), [("gmres", 2), ("gmres", 4), ("anderson", 8)])
def test_a_slow_solver_does_not_stop_far_from_the_estimate(data_dir, solver, q):
    model, panel = buses(data_dir, groups=(1, 2, 3, 4))
    result = ddc.estimate(model, panel, initial_state="conditional", solver=solver, q=q, tol=1e-3)
    assert result.converged
    assert_close(result.theta, [[9.755720, 2.627614]], 1e-3)


CLUBS = {
    "epl": ([-0.136416, -0.129881, -0.197107, 0.105594, 0.136754, 8.855497], -1639.130153),
    "policy_valuation": (
        [-0.134605, -0.128596, -0.196705, 0.105501, 0.138516, 8.861575],
        -1639.151840,
    ),
}


@pytest.mark.parametrize("equation", CLUBS)
@pytest.mark.parametrize("q", [4, math.inf])
def test_club_stores(data_dir, equation, q):
    result = ddc.estimate(
        *club_stores(data_dir), equation=equation, q=q, initial_state="conditional"
    )
    assert result.converged
    assert_close(result.theta[0], CLUBS[equation][0], 1e-5)
    assert_close(result.loglik, CLUBS[equation][1], 1e-4)
