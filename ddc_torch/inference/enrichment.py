"""The error of a basis, as the move of the estimate on a richer one, and the basis that settles.

A richer basis has points of its own, so the comparison also tests the fit where it was not made.
Its run begins at the estimate, and takes only the few steps that tell how far it will go.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ddc_torch.errors import DDCError
from ddc_torch.estimation import progress
from ddc_torch.estimation.approximation import SETTLED, Approximation
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.multistart_job import Job
from ddc_torch.estimation.outer_step.iterate import Guess, Iterate
from ddc_torch.estimation.single_run import Fit, Run
from ddc_torch.inference.scores import local_likelihood
from ddc_torch.models.resolution import carried_values, enriched

_CHEAP_AIM, _FEW_VARIABLES = 0.01, 2
"""With so few variables a richer basis costs little, so the estimate is taken further."""
_KNOWN, _NEGLIGIBLE = 0.25, 0.002
"""A move is known once what may remain of it is this share, or so many standard errors."""
_FIRST_TOL = 1e-4
_RIVAL_MARGIN = 2.0


@torch.no_grad()
def settled(fit: Fit, job: Job | None = None) -> tuple[Fit, Approximation | None]:
    """Return the fit on a basis on which it has settled, as far as it may be enriched.

    The other optima of its `job` follow it, if they are near enough to overtake it there.
    """
    if (cloud := fit.problem.model.cloud) is None:
        return fit, None
    may_enrich = cloud.is_automatic and job is not None and fit.method.steps is None
    if not may_enrich:
        return fit, _compared(fit if job and fit.converged else _converged(fit, fit.problem))[1]
    aim, searched = _CHEAP_AIM if len(cloud.names) <= _FEW_VARIABLES else SETTLED, fit
    last: Approximation | None = None
    while True:
        run, approximation = _compared(fit)
        if approximation.change < aim and fit.converged:
            break
        if run is None or not (richer := _finished(run)) or not richer.converged:
            if math.isnan(approximation.change) and last is not None:
                approximation = last
            break
        last = _described(richer, *_largest_move(fit, run.state), fit.problem, is_last_step=True)
        fit = _continuing(fit, richer)
    if job is not None and fit is not searched:
        margin = _RIVAL_MARGIN + abs(fit.mixture.loglik - searched.mixture.loglik)
        for rival in (each for each in job.leading(margin)[0][1:] if each.converged):
            other = _converged(rival, fit.problem)
            if other.converged and other.mixture.loglik > fit.mixture.loglik + 0.01:
                fit = _continuing(rival, other)
                approximation = _compared(fit)[1]
    return fit, approximation


def _compared(fit: Fit) -> tuple[Run | None, Approximation]:
    """Begin a run on the next richer basis, and take it as far as shows where it will end."""
    problem, unknown = fit.problem, _described(fit, math.nan, "", None)
    if not math.isfinite(fit.mixture.loglik):
        return None, unknown
    try:
        n_rows = problem.sample.sites.size
        if (model := enriched(problem.model, fit.state.theta, _choice_values(fit), n_rows)) is None:
            return None, unknown
        run = _run_on(Problem(model, problem.panel, problem.initial_state), fit)
        # With the envelope theorem the steps are nearly Newton's, so a short first one says all.
        rate, lengths = 0.1 if model.envelope_theorem_holds else 0.9, []
        while not run.done:
            progress.report(f"checking the estimate with {model.cloud}")
            before = _coordinates(run.state)
            run.advance()
            lengths.append(float(_in_errors(fit, _coordinates(run.state) - before).max()))
            rate = min(lengths[-1] / max(lengths[-2], 1e-300), 0.99) if lengths[1:] else rate
            move = _largest_move(fit, run.state)
            if run.distance < math.inf and lengths[-1] * rate / (1 - rate) < max(
                _KNOWN * move[0], _NEGLIGIBLE
            ):
                break
        if run.done and not run.converged:
            return None, unknown
    except (DDCError, torch.linalg.LinAlgError):
        return None, unknown
    return run, _described(fit, *move, run.problem) if fit.converged else unknown


def _run_on(problem: Problem, fit: Fit) -> Run:
    """Return a run on another basis that begins at the fit."""
    state, model = fit.state, problem.model
    values = carried_values(fit.problem.model, model, state.theta, _choice_values(fit))
    guess = Guess(state.theta, state.logits, model.normalised(values))
    return Run.from_guess(problem, replace(fit.method, steps=None), guess, _FIRST_TOL)


def _converged(fit: Fit, problem: Problem) -> Fit:
    return _finished(_run_on(problem, fit)) or replace(fit, converged=False)


def _finished(run: Run) -> Fit | None:
    try:
        return run.finish()
    except DDCError:
        return None


def _choice_values(fit: Fit) -> Tensor:
    state = fit.state
    level, beliefs = state.y[:, :1].contiguous(), state.beliefs(fit.problem.model)
    return fit.method.equation.choice_values(beliefs, state.theta, level)


def _coordinates(state: Iterate) -> Tensor:
    return torch.cat([state.theta, state.logits - state.logits[-1]], 1)


def _in_errors(fit: Fit, change: Tensor) -> Tensor:
    """Return the sizes of a change in standard errors, and 0 for what has no finite estimate."""
    errors = local_likelihood(fit).errors.view_as(change)
    return torch.where(
        fit.flat | ~(errors > 1e-12 * change.abs()), 0.0, change.abs() / errors
    ).nan_to_num()


def _largest_move(fit: Fit, state: Iterate) -> tuple[float, str]:
    sizes, model = _in_errors(fit, _coordinates(state) - _coordinates(fit.state)), fit.problem.model
    type_index, column = divmod(int(sizes.argmax()), sizes.shape[1])
    names: Sequence[str] = [*model.names, "the share", *model.type_covariates]
    return float(sizes.max()), names[column] + f" of type {type_index + 1}" * (len(sizes) > 1)


def _described(
    fit: Fit, change: float, parameter: str, other: Problem | None, is_last_step: bool = False
) -> Approximation:
    cloud = fit.problem.model.cloud
    assert cloud is not None
    sizes = (int(cloud.resolution.exponents.max()), cloud.fit.basis.shape[1], cloud.size)
    compared_with = "" if other is None else str(other.model.cloud)
    return Approximation(str(cloud), *sizes, change, parameter, compared_with, is_last_step)


def _continuing(earlier: Fit, later: Fit) -> Fit:
    """Return the later fit, with the steps of the earlier one before its own."""
    count = len(earlier.history)
    steps = [row | {"iteration": row["iteration"] + count} for row in later.history]
    return replace(later, history=[*earlier.history, *steps])
