"""A result does not depend on how the work was split."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from cases import machines, neural_machine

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
