"""What is imported when, and what a fresh process does with torch's threads."""

import subprocess
import sys

import pytest

import ddc_torch as ddc


def run(program, folder=None):
    line = [sys.executable, "-c", program]
    done = subprocess.run(line, capture_output=True, text=True, timeout=120, cwd=folder)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


@pytest.mark.parametrize(
    ("argument", "answer"),
    [("--help", "estimates"), ("estimator.tool=1", "estimator.tool"), ("+sead=1", "mean seed")],
)
def test_the_command_answers_without_torch(argument, answer, tmp_path):
    program = f"""
import contextlib, sys
from ddc_torch.runs.cli import main
with contextlib.suppress(SystemExit):
    main([{argument!r}])
assert "torch" not in sys.modules
"""
    assert answer in run(program, tmp_path)


def test_an_estimate_imports_only_what_it_needs():
    run("""
import sys, ddc_torch as ddc
assert "torch" not in sys.modules
model = ddc.models.BusEngine()
ddc.estimate(model, ddc.simulate(model, 50, 50))
slow = {"scipy.optimize", "scipy.cluster", "joblib", "matplotlib", "hydra", "ddc_torch.demand"}
assert not slow & set(sys.modules), slow & set(sys.modules)
""")


def test_submodules_are_attributes_whatever_was_imported_first():
    run("""
import ddc_torch.data.panel, ddc_torch.results.storage
assert ddc_torch.data.simulate.simulate is ddc_torch.simulate
assert ddc_torch.models.bellman is ddc_torch.process.bellman
assert ddc_torch.results.storage.load is ddc_torch.load
""")


def test_every_public_name_is_there():
    assert all(hasattr(ddc, name) and name in dir(ddc) for name in ddc.__all__)
    with pytest.raises(AttributeError, match="no attribute 'estimat'"):
        _ = ddc.estimat


def test_types_are_solved_rightly_after_threads_are_set():
    """MKL's batched LU would hang here, or give wrong factors."""
    run("""
import torch
from ddc_torch.solvers import solve_linear
torch.set_num_threads(4)
moves = torch.rand(8, 200, 200, dtype=torch.float64).softmax(1)
answer = torch.rand(8, 2, 200, dtype=torch.float64)
found = solve_linear(lambda y: 0.9 * y @ moves, answer - 0.9 * answer @ moves)
assert found.products == 3 and (found.value - answer).abs().max() < 1e-12
""")


@pytest.mark.thorough
def test_a_nonlinear_utility_draws_no_warning_from_torch():
    program = (
        "import ddc_torch as ddc\n"
        "age = ddc.states.Counter('age', 3, '1')\n"
        "model = ddc.Model([age], 2, utility=lambda t, x, a: t.b.exp() * x.age * a['1'], "
        "parameters=['b'], beta=0.5)\n"
        "ddc.estimate(model, ddc.simulate(model, 100, 5), progress=False)"
    )
    done = subprocess.run([sys.executable, "-Walways", "-c", program], capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
