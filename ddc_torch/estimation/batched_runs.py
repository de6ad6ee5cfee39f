"""Runs from one start that differ only in the units' weights, such as bootstrap draws.

Each is a `Run` with its own history and its own stopping. They share the outer step's products and
solves, and a run whose step needs more than that takes it alone. So none depends on the others.
"""

import copy
from collections import defaultdict
from collections.abc import Sequence
from itertools import compress

import torch
from torch import Tensor

from ddc_torch.errors import DDCError, attempts
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.method import Method
from ddc_torch.estimation.outer_step.iterate import Guess, Iterate, first_iterate
from ddc_torch.estimation.outer_step.linearisation import LinearisedIterate
from ddc_torch.estimation.outer_step.step import outer_steps
from ddc_torch.estimation.single_run import Fit, Run, evaluated
from ddc_torch.estimation.step_control import Apart, StepMemory

_ENTRIES, _MOST_FITS = 2**21, 128


class Refits:
    """It estimates the problem again from `guess`, under other weights of the units."""

    @torch.no_grad()
    def __init__(self, problem: Problem, method: Method, guess: Guess) -> None:
        self.problem, self.method = copy.copy(problem), method
        self.start = first_iterate(problem, method, guess, method.inner_tol)
        self.problem.shared_metric = LinearisedIterate(problem, method, self.start).moments.metric
        self.problem.centring = problem.centring

    @property
    def size(self) -> int:
        """The number of fits in a batch that saves calls, and still takes little memory."""
        model, sample, y = self.problem.model, self.problem.sample, self.start.y
        if self.problem.control.limits_beta:
            # Its limits on β would follow from all the fits together.
            return 1
        data = model.theta.numel() * max(sample.panel.n_units, sample.choices.totals.numel())
        # An LU factorisation has a column for each unknown.
        direct = self.method.solves_exactly(model) and not model.has_horizon
        grid = len(y) * y.shape[2] ** 2 if direct else 4 * y.numel()
        return int(min(_MOST_FITS, 2 ** (max(1, _ENTRIES // max(data, grid)).bit_length() - 1)))

    @torch.no_grad()
    def __call__(self, weights: Tensor) -> list[Fit | DDCError]:
        """Return a fit for each row of `weights`, (fits, units), which sums to the sample size."""
        whole = self.problem.sample.reweighted(weights)
        samples = map(whole.reweighted, weights, whole.choices.totals)
        runs = [Run(self.problem.on(sample), self.method, self.start) for sample in samples]
        ends: dict[Run, Fit | DDCError] = {}
        active = runs
        while active := [run for run in active if not (run.done or run in ends)]:
            alike = defaultdict(list)
            for run in active:
                alike[run.method.q if run.memory.damping is None else run].append(run)
            for group in alike.values():
                ends |= _advance(group)
        if sound := [run for run in runs if run not in ends]:
            ends |= zip(sound, _conclude(sound), strict=True)
        return [ends[run] for run in runs]


def _batched(runs: Sequence[Run]) -> Problem:
    samples = [run.problem.sample for run in runs]
    weights = torch.stack([weight for each in samples if (weight := each.units.weight) is not None])
    totals = torch.stack([each.choices.totals for each in samples])
    return runs[0].problem.on(runs[0].problem.sample.reweighted(weights, totals))


def _advance(runs: Sequence[Run]) -> dict[Run, DDCError]:
    """Take one step of each run, and return the errors of those that failed."""
    if len(runs) == 1:
        (outcome,) = attempts(Run.advance, runs)
        return {runs[0]: outcome} if isinstance(outcome, DDCError) else {}
    problem, method, state = _batched(runs), runs[0].method, Iterate.join([r.state for r in runs])
    parts = [runs[: len(runs) // 2], runs[len(runs) // 2 :]]
    try:
        memory = StepMemory.join([run.memory for run in runs])
        state, reports, memory = outer_steps(problem, method, state, memory)
        # One system that is not solved may have cut short the solve that it shared with others.
        shared = method.solves_exactly(problem.model)
        if not (shared and any(not report.residual <= method.inner_tol for report in reports)):
            steps = zip(state.split(len(runs)), reports, memory.split(len(runs)), strict=True)
            for run, step in zip(runs, steps, strict=True):
                run.record(*step)
            return {}
    except Apart as apart:
        rest = [*compress(runs, ~apart.fits)]
        parts = [*([run] for run in compress(runs, apart.fits)), *[rest] * bool(rest)]
    except (DDCError, torch.linalg.LinAlgError):
        pass
    return {run: error for part in parts for run, error in _advance(part).items()}


def _conclude(runs: Sequence[Run]) -> list[Fit | DDCError]:
    try:
        state = Iterate.join([run.state for run in runs])
        values, masses = evaluated(_batched(runs), runs[0].method, state)
        ergodic = [None] * len(runs) if masses is None else masses.tensor_split(len(runs))
        return [*map(Run.ending, runs, values.tensor_split(len(runs)), ergodic)]
    except DDCError as error:
        return [error] if len(runs) == 1 else [end for run in runs for end in _conclude([run])]
