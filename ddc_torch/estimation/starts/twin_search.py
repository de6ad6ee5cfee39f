"""The search on a cheaper twin of the model, whose best optima are the full model's starts."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ddc_torch.errors import DDCError
from ddc_torch.estimation import progress
from ddc_torch.estimation.design import slopes_at_sites, spread
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.identification import check_identified
from ddc_torch.estimation.method import Method
from ddc_torch.estimation.method.options import with_score_if_cheaper
from ddc_torch.estimation.multistart_job import Job, Origin
from ddc_torch.estimation.outer_step.iterate import Guess, solved_iterate
from ddc_torch.estimation.outer_step.score_step import slopes_in
from ddc_torch.estimation.single_run import Fit, Run
from ddc_torch.estimation.starts.base import Setting
from ddc_torch.estimation.starts.nonlinear_refit import same_units
from ddc_torch.estimation.step_control import StepMemory

_TOL, _MOST_STEPS = 0.03, 15
_MIXTURE_STEPS = 3
"""Enough to tell starts apart. With more, a small type would learn to exploit the twin's end."""
_MISLEADING = 0.5
"""A twin whose slope in some parameter is off by this share may lead to another optimum."""
_ROUNDING = 1e-20
_MARGIN, _MARGIN_BY_CHOICE = 25.0, 0.01
"""The full model may prefer an optimum that is so far behind in the twin's log-likelihood."""
_CONVERGED_MARGIN = 10.0
"""The same, where the twin's runs have gone to their end."""


def from_twin(setting: Setting, search: Callable[[Problem, Method], Job]) -> Job | None:
    """Return the job that follows up a twin's optima, which `search` sets out to find.

    It is None if there is no twin, or if the twin fails, as it does for a parameter that matters
    only late in life. The caller then searches on the full model, and meets any fault there.
    """
    problem, method = setting.problem, setting.method
    if (twin := problem.twin) is None:
        return None
    if setting.is_lean:
        # One of many parameters is likely to mislead, and that is found before a search is spent.
        policy, design = setting.pooled.beliefs.normalised, setting.pooled.design
        short = slopes_at_sites(twin.sample, twin.model, policy, design.centre, rough=True)
        if not _are_near(problem, design.slope, short):
            return None
    # Under draws a step of the full model is so dear that the twin takes all that it can.
    has_draws = problem.model.has_draws
    steps = _MOST_STEPS if problem.model.n_types == 1 or has_draws else _MIXTURE_STEPS
    rough = replace(method, tol=max(method.tol, _TOL), max_iter=steps)
    try:
        job = search(twin, with_score_if_cheaper(twin.model, rough, twin.twin is not None))
        while not job.done:
            progress.report(f"searching on a twin of {twin.model.n_states:,} states")
            job.advance()
        margin = _MARGIN + _MARGIN_BY_CHOICE * problem.panel.n_choices
        fits, origins = job.leading(_CONVERGED_MARGIN if has_draws else margin)
        if has_draws:
            fits, origins = _distinct(fits, origins)
        if not fits or (len(fits[0].flat) == 1 and bool(fits[0].flat.any())):
            return None
        states = (solved_iterate(problem, fit.state.theta, fit.state.logits) for fit in fits)
        trusting = StepMemory(trusts_twin=problem.model.origin.new_ones(problem.model.n_types))
        runs = [Run(problem, method, state, memory=trusting) for state in states]
        if not _agrees_with_twin(runs[0], twin):
            return None
    except (DDCError, torch.linalg.LinAlgError):
        return None
    note = f"the search was made on a shorter life, of {twin.model.n_states:,} states"
    return Job(runs, origins, job.notes + [note] * (twin.twin is None), workers=job.workers)


def _distinct(fits: list[Fit], origins: list[Origin]) -> tuple[list[Fit], list[Origin]]:
    """Keep the first of the fits that sort the units alike, as they have met at one optimum.

    The origins of those that are kept come first, and the others follow.
    """
    posteriors = [fit.mixture.posterior for fit in fits]
    kept = [
        k for k, p in enumerate(posteriors) if not any(same_units(p, q) for q in posteriors[:k])
    ]
    others = [origin for k, origin in enumerate(origins) if k not in kept]
    return [fits[k] for k in kept], [*(origins[k] for k in kept), *others]


def run_by_score(problem: Problem, method: Method, guess: Guess) -> Run:
    """Return a run from the guess's θ that takes every step by the score, on a twin's slopes."""
    run = Run(problem, method, solved_iterate(problem, guess.theta, guess.logits))
    if _agrees_with_twin(run, problem.twin or problem):
        run.memory = replace(run.memory, trusts_twin=guess.theta.new_ones(len(guess.theta)))
    return run


def _agrees_with_twin(run: Run, twin: Problem) -> bool:
    """Say whether each parameter moves the choices as it does in the twin, for the first type.

    Features may also be collinear over a whole life and not over a shorter one, which raises.
    """
    problem, first = run.problem, run.state.of_types(slice(0, 1))
    slope = slopes_in(problem, first)
    design = replace(problem.static, slope=slope)
    check_identified(problem, first.beliefs(problem.model), first.theta, design=design)
    if problem.model.n_types == 1:
        run.memory = replace(run.memory, slope=slope)
    return _are_near(problem, slope, slopes_in(twin, first))


def _are_near(problem: Problem, slope: Tensor, of_twin: Tensor) -> bool:
    size, error = (spread(problem.sample, each[0]).diagonal() for each in (slope, slope - of_twin))
    return bool((error <= _MISLEADING**2 * size + _ROUNDING).all())
