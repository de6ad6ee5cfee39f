"""A result does not depend on how the work was split."""

import multiprocessing
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from cases import ROOT, machines, neural_machine

import ddc_torch as ddc
from ddc_torch.errors import OptionError

pytestmark = pytest.mark.filterwarnings("ignore::ddc_torch.errors.DDCWarning")
FIRST = {"initial_state": "conditional", "tol": 1e-4}


@pytest.fixture(scope="module", params=["threads", "processes"])
def executor(request):
    spawned = {"mp_context": multiprocessing.get_context("spawn")}
    is_threads = request.param == "threads"
    with ThreadPoolExecutor(3) if is_threads else ProcessPoolExecutor(1, **spawned) as pool:
        yield pool


@pytest.fixture(scope="module")
def panel():
    return ddc.simulate(machines(), 150, 20)


@pytest.mark.parametrize("build", [machines, neural_machine])
@pytest.mark.thorough
def test_the_bootstrap(build, executor):
    result = ddc.estimate(build(), ddc.simulate(build(), 150, 20), **FIRST)
    expected = ddc.bootstrap(result, 7, seed=3)
    for n_jobs in (1, 2):
        found = ddc.bootstrap(result, 7, seed=3, executor=executor, n_jobs=n_jobs)
        torch.testing.assert_close(found.theta, expected.theta, rtol=0, atol=1e-10)


def test_the_likelihood_ratio_test(executor, panel):
    fits = [ddc.estimate(machines(n_types=n), panel, n_starts=1, **FIRST) for n in (1, 2)]
    expected = ddc.likelihood_ratio_test(*fits, 3, n_starts=1)
    found = ddc.likelihood_ratio_test(*fits, 3, n_starts=1, executor=executor)
    torch.testing.assert_close(found.draws, expected.draws, rtol=0, atol=1e-8)


@pytest.mark.parametrize("screen", [True, False])
def test_many_starts(screen, executor):
    model, panel, rows = machines(n_types=3), ddc.simulate(machines(), 150, 10), ([], [])
    options = FIRST | {"init": ddc.starts.Perturbed(2.0, screen=screen), "n_starts": 6, "seed": 2}
    expected = ddc.estimate(model, panel, **options, callback=rows[0].append)
    found = ddc.estimate(model, panel, **options, callback=rows[1].append, executor=executor)
    assert screen or "dropped" in set(expected.optima.status)
    pd.testing.assert_frame_equal(found.optima, expected.optima, atol=1e-7, rtol=0)
    pd.testing.assert_frame_equal(*map(pd.DataFrame, rows), atol=1e-7, rtol=1e-7)
    np.testing.assert_allclose(found.theta, expected.theta, atol=1e-8)


def test_a_workers_error_keeps_its_kind(executor, panel):
    result = ddc.estimate(machines(), panel, **FIRST)
    with pytest.raises(OptionError, match="transitions returned int"):
        ddc.bootstrap(result, 2, transitions=lambda panel: 1, executor=executor)


@pytest.mark.parametrize("given", [4, ThreadPoolExecutor, "processes"])
def test_what_is_no_executor_is_refused(given, panel):
    with pytest.raises(OptionError, match="submit method"):
        ddc.estimate(machines(), panel, executor=given)


ON_A_GPU_HOST = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import torch
from cases import machines, owners
from torch.utils import backend_registration

import ddc_torch as ddc

# Autograd keeps a thread for every device that torch knows of, even an idle one.
backend_registration._setup_privateuseone_for_python_backend()
torch.ones((), requires_grad=True).neg().backward()
for model in (machines(theta=[0.5, 5.0]), owners()):
    result = ddc.estimate(model, ddc.simulate(model, 80, 8), init=model, tol=1e-4)
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        try:
            print(len(ddc.bootstrap(result, 2, executor=pool).theta), "draws")
        except ddc.errors.OptionError as error:
            print(error)
"""


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
def test_a_forked_pool_on_a_gpu_host_works_where_it_can_and_else_names_the_remedy():
    command = [sys.executable, "-c", ON_A_GPU_HOST]
    done = subprocess.run(command, cwd=ROOT / "tests", capture_output=True, text=True, check=True)
    without_derivatives, with_derivatives = done.stdout.splitlines()
    assert without_derivatives == "2 draws"
    assert "n_jobs=" in with_derivatives and "spawn" in with_derivatives
