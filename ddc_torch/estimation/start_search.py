"""The search for starts: propose them, screen them, and set up a job from the promising ones."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np
import torch

from ddc_torch.equations import Beliefs
from ddc_torch.errors import OptionError
from ddc_torch.estimation import progress, starts
from ddc_torch.estimation.equilibria.equilibrium_search import search_equilibria
from ddc_torch.estimation.estimated import Estimate
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.identification import check_identified
from ddc_torch.estimation.method.base import Method, ScoreMethod
from ddc_torch.estimation.method.options import with_score_if_cheaper
from ddc_torch.estimation.method.solver_race import compare_solvers
from ddc_torch.estimation.multistart_job import Job, Origin
from ddc_torch.estimation.outer_step.iterate import Guess
from ddc_torch.estimation.shock_identification import check_shocks_identified
from ddc_torch.estimation.single_run import Run
from ddc_torch.estimation.starts.base import Proposal, Setting, Start
from ddc_torch.estimation.starts.candidates import Candidate, place
from ddc_torch.estimation.starts.nonlinear_refit import (
    refitted,
    screened_again,
    sorting_differently,
)
from ddc_torch.estimation.starts.npl import near_equilibrium
from ddc_torch.estimation.starts.screening import (
    as_estimated,
    explore,
    other_assignments,
    with_commonest_first,
)
from ddc_torch.estimation.starts.stand_in import for_screening
from ddc_torch.estimation.starts.twin_search import from_twin, run_by_score
from ddc_torch.models import Model
from ddc_torch.parts.argument_checks import find_name, repeat_count, seeded
from ddc_torch.support.memory_limits import require_memory
from ddc_torch.support.workers import Workers

STARTS: dict[str, type[Start]] = {
    "auto": starts.Auto,
    "random": starts.Random,
    "perturbed": starts.Perturbed,
    "kmeans": starts.KMeans,
    "sieve": starts.Sieve,
    "neural_sieve": starts.NeuralSieve,
    "frequency": starts.Frequency,
    "npl": starts.NPL,
}

_FINALISTS = 3
_FINALIST_ENTRIES = 2**27
"""The finalists' iterates together hold no more numbers than this, unless there is just one."""


@torch.no_grad()
def plan(
    problem: Problem,
    method: Method,
    init: Any = "auto",
    n_starts: int | None = None,
    seed: int = 0,
    *,
    choose_solver: bool = False,
    choose_equation: bool = False,
    workers: Workers | None = None,
) -> Job:
    """Search for starts, and return their job. With `choose_solver`, solvers compete first.

    With `choose_equation`, EPL takes over in a game whose equilibrium NPL cannot reach.
    """
    if n_starts is not None:
        n_starts = repeat_count(n_starts, "n_starts")
    model, rng, workers = problem.model, seeded(seed), workers or Workers()
    start = as_start(init, model, method)
    check_shocks_identified(problem)
    is_statewise = isinstance(start, starts.Frequency | starts.Sieve | starts.NeuralSieve)
    if is_statewise and (cause := _hides_choices(problem)):
        raise OptionError(
            f"The start {start.name} estimates choice probabilities state by state, and {cause}. "
            'Use init="auto", without steps.'
        )
    if model.cloud is not None and isinstance(start, starts.Frequency):
        raise OptionError(
            "The start Frequency counts the choices in each state, and with continuous variables "
            'no state is seen twice. Use init="sieve", which smooths them.'
        )
    if choose_solver and choose_equation:
        method = with_score_if_cheaper(model, method, problem.twin is not None)
    setting = Setting(problem, method, plan, n_starts, workers=workers)
    if isinstance(method, ScoreMethod) and type(start) is starts.Auto:
        search = partial(plan, n_starts=n_starts, seed=seed, workers=workers)
        if (job := from_twin(setting, search)) is not None:
            return job
    progress.report("searching for starts")
    rough = for_screening(setting) if type(start) is starts.Auto else setting
    source = iter(start.proposals(rough, rng))
    if (first := next(source, None)) is None:
        raise OptionError(f"The start {start.name} proposed nothing. Yield at least one Proposal.")
    proposals = chain([first], source)
    guesses: Iterator[Guess]
    origins: list[Origin] = []
    if isinstance(first, Guess) or not start.screen or not model.is_mixture:
        guesses = (_as_guess(rough, each) for each in islice(proposals, n_starts or 1))
    else:
        guesses, origins = _screened(rough, start, proposals, rng)

    runs: list[Run] = []
    for guess in guesses:
        if model.has_draws and isinstance(method, ScoreMethod) and problem.twin is not None:
            runs.append(run_by_score(problem, method, guess))
            continue
        if not runs and "pooled" not in vars(rough):
            check_identified(
                problem, Beliefs(model, guess.normalised[:1], guess.theta[:1]), guess.theta[:1]
            )
        if not runs and choose_solver:
            method = compare_solvers(model, method, guess.theta, guess.normalised)
        if isinstance(start, starts.Auto) and method.equation.sets_beliefs and model.is_game:
            guess = near_equilibrium(problem, guess)
        runs.append(Run.from_guess(problem, method, guess))
        if len(runs) == 2 and not origins and n_starts is not None:
            entries = n_starts * (runs[0].state.y.numel() + 2 * guess.normalised.numel())
            task = f"Following up {n_starts} starts that are not screened"
            remedy = "Lower n_starts, or use a start that is screened."
            require_memory(entries, task, remedy, model.origin.device)
    if not origins:
        origins = [Origin()] * len(runs)
        if type(start) is not starts.Auto or len(runs) > 1:
            times = f", {len(runs)} times" if len(runs) > 1 else ""
            setting.notes.insert(0, f"start: {start.name}{times}")
    if method.steps is not None and not isinstance(first, Guess):
        setting.notes.append(
            "this start's choice probabilities are not consistent, so neither is an estimate that "
            "stops after a few steps: use init="
            + '"frequency" or ' * (model.cloud is None)
            + '"sieve"'
        )
    may_drift = problem.needs_long_run and not problem.fits_first_state and method.steps is None
    job = Job(runs, origins, setting.notes, may_drift and type(start) is starts.Auto, workers)
    if model.is_game and type(start) is starts.Auto and n_starts != 1:
        setting.method = method
        job.equilibrium_search = partial(search_equilibria, setting, seed, choose_equation)
    return job


def _hides_choices(problem: Problem) -> str | None:
    """Return why the choices cannot be counted in each state, if they cannot."""
    if problem.model.declaration.misreport is not None:
        return "reports do not show the true choices"
    if problem.model.space.hidden:
        return "the data do not show a hidden state"
    return None if problem.panel.net_only is None else "net changes do not show the choices"


def as_start(init: Any, model: Model, method: Method) -> Start:
    """Turn whatever the user gave as `init` into a start."""
    if isinstance(init, str):
        find_name(init, list(STARTS), "init", OptionError)
        init = STARTS[init]()
    if type(init) is starts.Auto and method.steps is not None:
        # A K-step estimator is consistent only if its first choice probabilities are.
        by_state = model.n_types == 1 and model.cloud is None
        return starts.Frequency() if by_state else starts.Sieve(start=init)
    if isinstance(init, Start):
        return init
    if isinstance(init, Estimate):
        return starts.Earlier(init)
    if isinstance(init, Model):
        grids = [(m.space.shape, m.n_players, m.n_actions) for m in (init, model)]
        return starts.Given(init.theta, init.pi, init.equilibrium if grids[0] == grids[1] else None)
    if isinstance(init, Mapping) and "theta" in init and set(init) <= {"theta", "pi"}:
        return starts.Given(**init)
    if isinstance(init, Mapping | list | tuple) or hasattr(init, "shape"):
        return starts.Given(init)
    raise OptionError(
        f"init is {init!r}. Give one of {', '.join(map(repr, STARTS))}, an object from "
        "ddc.starts, values of θ, or an earlier result."
    )


def _as_guess(setting: Setting, proposal: Proposal | Guess) -> Guess:
    if isinstance(proposal, Guess):
        return proposal
    placed = place(setting, proposal)
    return setting.pooled.guess(placed.theta, placed.logits)


def _screened(
    setting: Setting, start: Start, proposals: Iterator[Any], rng: np.random.Generator
) -> tuple[Iterator[Guess], list[Origin]]:
    optima = explore(setting, proposals, setting.n_starts)
    chosen = _finalists(setting, optima)
    if setting.pooled.refits_exactly and not setting.n_starts and not setting.model.space.hidden:
        chosen = sorting_differently(setting, chosen)
    optima = [*chosen, *(c for c in optima if c not in chosen)]
    finalists = [as_estimated(setting, with_commonest_first(setting, c)) for c in chosen]
    n_starts, n_moves = sum(c.starts for c in optima), sum(c.moves for c in optima)
    setting.notes.insert(
        0,
        f"start: {start.name}; {n_starts} start(s) and {n_moves} split-and-merge move(s) were "
        f"screened, and {len(finalists)} of their {len(optima)} optima followed up",
    )
    origins = [Origin(c.starts, c.moves, math.nan if c.collapsed else c.loglik) for c in optima]
    if setting.pooled.misjudges_restricted_types:
        best, orders = finalists[0], other_assignments(setting)
        origins[len(finalists) : len(finalists)] = [Origin(0, 1)] * len(orders)
        finalists += [Candidate(best.theta[o], best.logits[o], best.loglik) for o in orders]
    elif setting.model.is_linear:
        return (setting.pooled.guess(c.theta, c.logits) for c in finalists), origins
    refits = [refitted(setting.pooled, c.theta, c.mixture(setting)) for c in finalists]
    guesses = [refit.guess for refit in refits]
    if setting.n_starts != 1 and setting.model.n_types > 1 and not setting.model.is_linear:
        more = screened_again(setting, start, refits, rng)
        origins[len(guesses) : len(guesses)] = [Origin(starts) for _, starts in more]
        guesses += [guess for guess, _ in more]
    return iter(guesses), origins


def _finalists(setting: Setting, optima: list[Candidate]) -> list[Candidate]:
    """Return the best optimum, and those that the screening's error may have put behind it."""
    model, best = setting.model, optima[0].loglik
    exact = model.known_beta == 0 and model.is_linear and not model.is_game
    margin = 1.0 if exact and not setting.problem.stationary else 5.0
    # Over a life, types reach very different states, which the pooled behaviour values poorly.
    share = 0.0 if exact else 0.25 if model.has_horizon else 0.02
    margin += share * (best - setting.pooled.mixture.loglik)
    entries = model.n_types * (setting.pooled.y.numel() + setting.pooled.beliefs.log_ccp.numel())
    room = min(max(_FINALISTS, (setting.n_starts or 0) // 5), max(1, _FINALIST_ENTRIES // entries))
    near = [c for c in optima[1:room] if c.loglik > best - margin and not c.collapsed]
    # The design foresees the start's hidden chain, which favours one naming of the values.
    mirror = [c for c in optima[1:] if c.exchanged and not c.collapsed][:1]
    return [optima[0], *near, *(c for c in mirror if c not in near)]
