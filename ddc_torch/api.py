"""`estimate`, composed from the layers below."""

import time
import warnings
from collections.abc import Callable
from typing import Any

from ddc_torch.data.panel import Panel
from ddc_torch.equations import Equation
from ddc_torch.errors import ConvergenceWarning
from ddc_torch.estimation.choice import choose_method
from ddc_torch.estimation.guess import first_state
from ddc_torch.estimation.job import Job
from ddc_torch.estimation.problem import Problem
from ddc_torch.estimation.progress import Progress
from ddc_torch.estimation.run import MEASURES, Run
from ddc_torch.estimation.search import default_guess
from ddc_torch.estimation.updates import Update
from ddc_torch.models import Model
from ddc_torch.models.checks import seeded
from ddc_torch.results.result import Result
from ddc_torch.solvers import Solver


def estimate(
    model: Model,
    panel: Panel,
    *,
    equation: Equation | str = "auto",
    solver: Solver | str = "auto",
    q: float | str = "auto",
    initial_state: str = "stationary",
    tol: float = 1e-6,
    max_iter: int = 200,
    init: Any = "auto",
    n_starts: int | None = None,
    seed: int = 0,
    update: Update | str = "auto",
    m_step: str = "full",
    steps: int | None = None,
    progress: bool | None = None,
    callback: Callable[[dict[str, float]], None] | None = None,
) -> Result:
    """Estimate θ and π by EM-NPL(q). `model` is left as it is."""
    started, show = time.perf_counter(), Progress(progress)
    job = prepare(
        model,
        panel,
        initial_state=initial_state,
        init=init,
        n_starts=n_starts,
        seed=seed,
        equation=equation,
        solver=solver,
        q=q,
        update=update,
        m_step=m_step,
        tol=tol,
        max_iter=max_iter,
        steps=steps,
    )
    while not job.done:
        row = job.advance()
        show(row)
        if callback is not None:
            callback(row)
    return conclude(job, started)


def prepare(
    model: Model,
    panel: Panel,
    *,
    initial_state: str = "stationary",
    init: Any = "auto",
    n_starts: int | None = None,
    seed: int = 0,
    **method_options: Any,
) -> Job:
    """The first half of `estimate`: checks, the choice of method, and the starts."""
    problem = Problem(model, panel, initial_state)
    method = choose_method(model, **method_options)
    guess = default_guess(problem, seeded(seed))
    return Job([Run(problem, method, first_state(problem, method, guess))])


def conclude(job: Job, started: float) -> Result:
    """The last part of `estimate`. `started` is the `time.perf_counter()` of its beginning."""
    fit, messages = job.conclude(), []
    if not fit.converged and fit.method.steps is None:
        measure = max(MEASURES, key=fit.history[-1].__getitem__)
        messages.append(
            f"The run did not converge: after {len(fit.history)} iterations {measure} is "
            f"{fit.history[-1][measure]:.1e}, against a tolerance of {fit.method.tol:g}. Raise "
            'max_iter or q, or try update="spectral"; for a game, equation="epl".'
        )
        warnings.warn(messages[-1], ConvergenceWarning, stacklevel=3)
    return Result.from_fit(fit, time.perf_counter() - started, warnings=tuple(messages))
