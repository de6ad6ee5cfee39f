"""The search for a basis, and for points of integration, with which an estimate settles.

Ever richer bases are solved at the estimate, until the next would hardly move it. The model is then
estimated again on the last of them. The points over normal shocks are then doubled in the same way.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ddc_torch.errors import DDCError
from ddc_torch.estimation import progress
from ddc_torch.estimation.approximation import ROUGH_LOGLIK, SETTLED, Approximation, Integration
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.multistart_job import Job
from ddc_torch.estimation.outer_step.iterate import Guess
from ddc_torch.estimation.single_run import Fit, Run
from ddc_torch.inference.basis_error import BasisError, Move, OnBasis
from ddc_torch.inference.points_error import error_of, work_of
from ddc_torch.models.integration import integrated_shocks
from ddc_torch.models.resolution import enriched
from ddc_torch.parts.states.continuous import HIGHEST_DEGREE

_FEW_VARIABLES, _CHEAP_AIM, _CHEAP_LOGLIK = 2, 0.01, 0.05
"""With so few variables a richer basis costs little, so θ and the likelihood are taken further."""
_LINEAR = 3.0
"""An estimate that has moved by more standard errors is checked again where it has arrived."""
_RIVAL_MARGIN = 2.0
_CHEAP_WORK, _MOST_WORK, _MOST_POINTS = 2**20, 2**26, 2**14
"""The limits of the nodes in one likelihood, and of the points, that "auto" estimates with."""
_UNKNOWN = Move(math.nan, "", math.nan)
_FAILURES = (DDCError, torch.linalg.LinAlgError)


@torch.no_grad()
def settled(fit: Fit, job: Job | None = None) -> tuple[Fit, Approximation | Integration | None]:
    """Return the fit with a basis and points at which it has settled, as far as they may change.

    The other optima of its `job` follow it, if they are near enough to overtake it there.
    """
    best, approximation = _refined(fit, job is not None and fit.method.steps is None)
    if best is fit or job is None:
        return best, approximation
    margin = _RIVAL_MARGIN + abs(best.mixture.loglik - fit.mixture.loglik)
    for rival in (each for each in job.leading(margin)[0][1:] if each.converged):
        try:
            error = error_of(rival)
            other = _estimated_on(error.on(best.problem, error.original), rival)
        except _FAILURES:
            continue
        if other.converged and other.mixture.loglik > best.mixture.loglik + 0.01:
            best, approximation = _refined(other, True)
    return best, approximation


def _refined(fit: Fit, may_change: bool) -> tuple[Fit, Approximation | Integration | None]:
    """Settle the basis and then the points, or only measure those that are not "auto"."""
    basis, cloud = None, fit.problem.model.cloud
    if cloud is not None:
        aim = _CHEAP_AIM if len(cloud.names) <= _FEW_VARIABLES else SETTLED
        fit, basis = _climbed(fit, aim if may_change and cloud.is_automatic else math.inf)
    if (shocks := integrated_shocks(fit.problem.model)) is None:
        return fit, basis
    fit, integration = _doubled(fit, may_change and shocks.points == "auto" and fit.converged)
    return fit, integration if basis is None else replace(basis, integration=integration)


def _doubled(fit: Fit, may_double: bool) -> tuple[Fit, Integration]:
    """Double the points until twice as many hardly move the fit, or cannot be afforded."""
    shocks = integrated_shocks(fit.problem.model)
    assert shocks is not None
    count, first = shocks.n_points, Integration(shocks.n_points, *_UNKNOWN)
    try:
        error = error_of(fit)
        here = error.original
        while True:
            progress.report(f"checking the estimate with {2 * count:,} points")
            there = error.on(fit.problem.with_points(2 * count), here)
            move, work = error.between(here, there), work_of(there.problem)
            first = Integration(count, *move) if here is error.original else first
            aim = _CHEAP_AIM if work < _CHEAP_WORK else SETTLED
            is_dear = work > _MOST_WORK or count >= _MOST_POINTS
            if not may_double or is_dear or not (move.size >= aim or move.loglik > ROUGH_LOGLIK):
                break
            count, here = 2 * count, there
        if here is error.original:
            return fit, first
        # A large grid's solution takes much memory.
        del there
        later = _estimated_on(here, fit)
    except _FAILURES:
        return fit, first
    if not later.converged:
        return fit, first
    if error.between(error.original, here).size > _LINEAR:
        return _doubled(later, may_double)
    return later, Integration(count, *move)


def _climbed(fit: Fit, aim: float) -> tuple[Fit, Approximation]:
    """Enrich the fit until the next basis moves it by less than the `aim`, or there is none."""
    try:
        error = BasisError(fit)
    except _FAILURES:
        return fit, _described(fit.problem, _UNKNOWN, None)
    bases, last_loglik = [error.original], math.inf
    while (richer := _next(error, bases[-1], fit.state.theta)) is not None:
        move = error.between(bases[-1], richer)
        # A likelihood that comes no nearer, as under a law that the data contradict, is let be.
        is_nearing = aim <= _CHEAP_AIM and _CHEAP_LOGLIK < move.loglik < last_loglik
        is_settled = move.size < aim and not is_nearing
        move, last_loglik = _beside(move, last_loglik, fit.problem), move.loglik
        # The highest basis is kept back, so that a counterfactual has one to be checked on.
        if is_settled or _degree(richer.problem) > HIGHEST_DEGREE:
            approximation = _described(bases[-1].problem, move, richer.problem)
            if _has_many(fit.problem) and bases[-1].loglik >= max(
                each.loglik for each in (*bases, richer)
            ):
                approximation = replace(approximation, is_likeliest=len(bases) > 1)
            break
        bases.append(richer)
    else:
        if len(bases) == 1:
            return fit, _described(fit.problem, _UNKNOWN, None)
        move = error.between(*bases[-2:])
        approximation = _described(bases[-1].problem, move, bases[-2].problem, is_last_step=True)
    if len(bases) == 1:
        return fit, approximation
    first, whole = (error.between(error.original, bases[k]) for k in (1, -1))
    try:
        later = _estimated_on(bases[-1], fit)
        if not later.converged and fit.converged:
            raise DDCError("The run on the richer basis does not converge.")
        if richer is None or not later.converged or (whole.size < _LINEAR and fit.converged):
            return later, approximation
        error = BasisError(later)
        move = error.between(error.original, error.on(richer.problem, error.original))
    except _FAILURES:
        return fit, _described(
            fit.problem, max(first, whole), bases[1 if first > whole else -1].problem
        )
    if move.size < max(aim, SETTLED / 5):
        move = _beside(move, approximation.loglik_change, fit.problem)
        return later, _described(later.problem, move, richer.problem)
    return _climbed(later, aim)


def _next(error: BasisError, basis: OnBasis, theta: Tensor) -> OnBasis | None:
    """Solve on the next richer basis, unless that cannot be afforded or solved."""
    problem = basis.problem
    try:
        model = enriched(problem.model, theta, basis.choice_values, problem.sample.sites.size)
        if model is None:
            return None
        progress.report(f"checking the estimate with {model.cloud}")
        return error.on(Problem(model, problem.panel, problem.initial_state), basis)
    except _FAILURES:
        return None


def _estimated_on(basis: OnBasis, fit: Fit) -> Fit:
    """Return the estimate on that basis, with the steps of the earlier fit before its own."""
    if basis.solved is not None and fit.memory is not None:
        run = Run(basis.problem, fit.method, basis.solved, memory=fit.memory)
    else:
        values = basis.problem.model.normalised(basis.choice_values)
        guess = Guess(fit.state.theta, fit.state.logits, values)
        run = Run.from_guess(basis.problem, fit.method, guess)
    while not run.done:
        progress.report(f"estimating again with {accuracy_of(basis.problem)}")
        run.advance()
    later, count = run.conclude(), len(fit.history)
    steps = [row | {"iteration": row["iteration"] + count} for row in later.history]
    return replace(later, history=[*fit.history, *steps])


def accuracy_of(problem: Problem) -> str:
    """Return the problem's basis and its points of integration in words."""
    cloud, shocks = problem.model.cloud, integrated_shocks(problem.model)
    points = shocks and f"{shocks.n_points:,} points of integration"
    return " and ".join(str(part) for part in (cloud, points) if part is not None)


def _beside(move: Move, other_loglik: float, problem: Problem) -> Move:
    """Let a likelihood agree with either neighbour if there are many variables.

    A large basis in many variables fits a density noisily, and may be the worse of the two.
    """
    return move._replace(loglik=min(move.loglik, other_loglik)) if _has_many(problem) else move


def _has_many(problem: Problem) -> bool:
    return len(problem.model.space.points) > _FEW_VARIABLES


def _degree(problem: Problem) -> int:
    assert problem.model.cloud is not None
    return int(problem.model.cloud.resolution.exponents.max())


def _described(
    problem: Problem, move: Move, other: Problem | None, is_last_step: bool = False
) -> Approximation:
    cloud = problem.model.cloud
    assert cloud is not None
    sizes = (_degree(problem), cloud.fit.basis.shape[1], cloud.size)
    compared_with = "" if other is None else str(other.model.cloud)
    return Approximation(
        str(cloud), *sizes, move.size, move.parameter, compared_with, is_last_step, move.loglik
    )
