import math

import pytest
import torch
from cases import assert_close, random_arrays

import ddc_torch as ddc
from ddc_torch.api import prepare


def entry_exit(beta):
    model = ddc.models.EntryExit(beta, n_grid=3, n_types=1)
    return model, ddc.simulate(model, 300, 10)


def slowly_mixing():
    model = ddc.models.BusEngine(n_states=400, beta=0.99)
    return model, ddc.simulate(model, 100, 100)


def test_a_myopic_model_needs_no_krylov_solver():
    model, panel = entry_exit(0.0)
    result = ddc.estimate(model, panel)
    assert result.method.solver.name == "sa"
    assert any(reason.startswith("sa: products") for reason in result.method.reasons)
    assert_close(result.theta, ddc.estimate(model, panel, solver="gmres").theta, 1e-6)


def test_a_slow_chain_gets_gmres_and_a_rising_q():
    model, panel = slowly_mixing()
    result = ddc.estimate(model, panel, initial_state="conditional")
    assert result.converged and result.method.solver.name == "gmres"
    assert any("sa more than" in reason for reason in result.method.reasons)
    assert result.history.q.iloc[0] == 4 < result.history.q.iloc[-1]
    exact = ddc.estimate(model, panel, initial_state="conditional", q=math.inf)
    assert_close(result.theta, exact.theta, 1e-4)


def test_the_choice_does_not_read_the_clock(monkeypatch):
    model, panel = entry_exit(0.95)
    first = ddc.estimate(model, panel)
    for clock in ("perf_counter", "process_time", "monotonic"):
        monkeypatch.setattr(f"time.{clock}", lambda: 0.0)
    second = ddc.estimate(model, panel)
    assert first.method == second.method and torch.equal(first.theta, second.theta)


def test_a_small_model_is_solved_directly():
    model = ddc.LinearModel(*random_arrays(), 0.9)
    method = prepare(model, ddc.simulate(model, 50, 5)).runs[0].method
    assert method.q == math.inf and "directly" in " ".join(method.reasons)


@pytest.mark.parametrize(
    ("options", "solver"),
    [({"solver": "gmres"}, "gmres"), ({"equation": "bellman", "q": 2}, "newton")],
)
def test_the_trial_changes_neither_a_given_solver_nor_the_estimator(options, solver):
    assert prepare(*entry_exit(0.0), **options).runs[0].method.solver.name == solver
