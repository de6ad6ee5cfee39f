"""`ddc.estimate`. The other entry points here are `counterfactual` and `select_types`."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from ddc_torch.data.panel import Panel
from ddc_torch.data.validation.checks import Report
from ddc_torch.data.validation.impossible_moves import impossible_moves
from ddc_torch.data.validation.wages import wage_findings
from ddc_torch.equations import Equation
from ddc_torch.errors import OptionError, PanelError
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.method.options import choose_method
from ddc_torch.estimation.method.updates import Update
from ddc_torch.estimation.multistart_job import Job
from ddc_torch.estimation.progress import Progress
from ddc_torch.estimation.start_search import plan
from ddc_torch.likelihood.terms.first_state import DEFAULT_INITIAL_STATE
from ddc_torch.models import Model, require_model
from ddc_torch.models.absorbing import warn_of_exit
from ddc_torch.models.frozen_parameters import frozen_copy
from ddc_torch.models.integration import with_points_of
from ddc_torch.models.resolution import for_search
from ddc_torch.results.conclusion import announced, job_result
from ddc_torch.results.result import Result
from ddc_torch.solvers import Solver
from ddc_torch.support.memory_limits import within_memory
from ddc_torch.support.misuse import accepts, refuse_arrays
from ddc_torch.support.workers import Workers


@within_memory("The estimation")
@torch.inference_mode(False)
def estimate(
    model: Model,
    panel: Panel,
    *,
    equation: Equation | str = "auto",
    solver: Solver | str = "auto",
    q: float | str = "auto",
    initial_state: str = DEFAULT_INITIAL_STATE,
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
    n_jobs: int = 1,
    executor: Any = None,
) -> Result:
    """Estimate θ and π by EM-NPL(q).

    `model` is left as it is, and the values that it holds are not read. The same arguments give
    the same estimate. `result.summary()` says what each "auto" chose, and why.

    Args:
        model: The model, with the number of types to fit.
        panel: The data.
        equation: "policy_valuation", "bellman", "euler", "epl", or an object from
            `ddc.equations`. "auto" is policy valuation; in a game that gives the NPL estimate,
            and "epl" the more efficient maximum likelihood one. Where NPL moves away from the
            equilibrium that the data play, "auto" turns to EPL.
        solver: "gmres", "sa", "newton", "anderson", or an object from `ddc.solvers`. "auto"
            compares them on the first system, by counted products. With a `Period` it is
            "backward_induction".
        q: The solver's steps in each outer iteration, or `math.inf` for a full solve. "auto"
            begins low and doubles when progress stalls, wherever q changes only the time.
        initial_state: "stationary", the default, takes each unit's first state as a draw from its
            type's long run. As in the paper, θ does not maximise that density; with
            "stationary_ml" it does. "conditional" takes the first state as given and as saying
            nothing of the type, and "correlated" lets the types' logits be linear in it. A model
            with a last period or a terminal action has no long run, and defaults to "conditional".
        tol: The run has converged once θ, π, P and (relatively) Y change by less, and the
            equation's residual is as small.
        max_iter: The most outer iterations from one start.
        init: "auto", "random", "perturbed", "kmeans", "sieve", "neural_sieve", "frequency" or
            "npl"; an object from `ddc.starts`; values, as θ, as `{"theta": θ, "pi": π}` or as a
            model that holds them; or an earlier result, also one with another number of types.
        n_starts: How many starts to try. By default a mixture screens between 5 and 20, as the
            optima found and the size of the data suggest, and a game also starts from the
            observed frequencies. 1 turns the search off.
        seed: Of the starts.
        update: How P moves towards its best response: "plain", "relaxed", "spectral", or an
            object from `ddc.updates`. "auto" is spectral for NPL in games, and otherwise plain.
        m_step: "full" maximises the mixture pseudo-likelihood in each outer iteration. "em" takes
            the paper's single EM step. Both have the same fixed points.
        steps: Stop after this many outer iterations, for the K-step estimator; 1 is Hotz and
            Miller's. `init="auto"` then means "frequency", or "sieve" for a mixture and for
            continuous variables.
        progress: Print every step of the search and every iteration, or nothing. By default a
            long estimation prints a line every 5 s.
        callback: Called after every iteration with its row of the history.
        n_jobs: Worker processes that share the starts, or -1 for all cores. With an executor, the
            number of blocks. The result does not depend on either.
        executor: One of `concurrent.futures` or submitit, which then does that work.

    Returns:
        The estimate, with types by falling share unless their restrictions tell them apart.
        `result.optima` lists the distinct optima, and how many starts reached each.

    Warns:
        ConvergenceWarning: If the tolerance was not met, an unfinished run stood higher, or a
            game's data fit another equilibrium far better.
        DegenerateFitWarning: For an empty type, types that the data cannot tell apart, or a
            parameter with no finite estimate. `result.warnings` keeps the messages.
        DataWarning: If the first states clearly contradict `initial_state`.
        DDCWarning: If a network, β or a transition requires a gradient. It is held as it is.

    Raises:
        DDCError: If the model, the panel and the options do not fit together.
    """
    refuse_arrays(equation=equation, solver=solver, q=q, update=update)
    refuse_arrays(initial_state=initial_state, progress=progress)
    if callback is not None and not accepts(callback, {}):
        raise OptionError(f"callback is {callback!r:.60}. Give a function of one row, or None.")
    started, show = time.perf_counter(), Progress(progress)
    options: dict[str, Any] = {"equation": equation, "solver": solver, "q": q, "update": update}
    options |= {"m_step": m_step, "tol": tol, "max_iter": max_iter, "steps": steps}
    workers = Workers(n_jobs, executor)
    with show.throughout():
        job = prepare(model, panel, initial_state, init, n_starts, seed, workers, **options)
        while not job.done:
            row = job.advance()
            show(row)
            if callback is not None:
                callback(row)
        return conclude(job, started)


def prepare(
    model: Model,
    panel: Panel,
    initial_state: str = DEFAULT_INITIAL_STATE,
    init: Any = "auto",
    n_starts: int | None = None,
    seed: int = 0,
    workers: Workers | None = None,
    keep_basis: bool = False,
    **method_options: Any,
) -> Job:
    """Check the inputs, choose the method and the starts, and return the job that is to be run.

    Its search is made on a small basis of any continuous variables, unless told to `keep_basis`.
    """
    require_model(model)
    initial_state = model.first_state(initial_state)
    fitted = frozen_copy(model)
    earlier = init._model if isinstance(init, Result) else init
    earlier = earlier if isinstance(earlier, Model) else None
    if method_options.get("steps") is None and not keep_basis:
        fitted = for_search(fitted, panel, earlier)
    fitted = with_points_of(fitted, earlier)
    problem = Problem(fitted.for_panel(panel, initial_state), panel, initial_state)
    warn_of_exit(problem.model)
    for name in model.outcome_names:
        # Offers that are never seen still move the choices.
        if name not in model.declaration.wage_columns and bool(panel.outcomes[name].isnan().all()):
            raise PanelError(
                f"the outcome {name!r} is missing in every row. Fill it in, or drop it."
            )
    if panel.grid is None:
        # A panel that was built with its model has been checked.
        Report("", tuple(impossible_moves(panel, model))).enforce()
    if untold := tuple(each for each in wage_findings(panel, model) if each not in panel.findings):
        Report("", untold).enforce()
        told = replace(panel, findings=(*panel.findings, *untold))
        problem = Problem(problem.model, told, initial_state)
    method = choose_method(problem.model, **method_options, likelihood=problem.fits_first_state)
    left_open = {
        "choose_solver": method_options.get("solver", "auto") == "auto",
        "choose_equation": method_options.get("equation", "auto") == "auto",
    }
    return plan(problem, method, init, n_starts, seed, **left_open, workers=workers)


def conclude(job: Job, started: float) -> Result:
    """Return a finished job's result, and warn. `started` is its first `time.perf_counter()`."""
    return announced(job_result(job, started))
