"""What every resampling method shares: seeded parallel draws, warm refits, counted failures."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain
from typing import Any, Generic, TypeVar

import numpy as np
import torch

from ddc_torch.errors import DDCError, IdentificationError, OptionError, SolverError, silently
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.method import Method
from ddc_torch.estimation.outer_step.iterate import Guess, first_iterate
from ddc_torch.estimation.single_run import Fit, Run, off_zero_loadings
from ddc_torch.models import Model
from ddc_torch.models.formula_probes import mean_wages
from ddc_torch.models.integration import with_points_of
from ddc_torch.models.resolution import at_resolution
from ddc_torch.parts.argument_checks import repeat_count, seeded
from ddc_torch.support.memory_limits import require_memory
from ddc_torch.support.workers import Workers

T = TypeVar("T")

_FIRST_BATCH = 8


@dataclass(frozen=True)
class Replicates(Generic[T]):
    """Numbered draws. Each has its own generator, so it is the same wherever and whenever made."""

    draw: Callable[[list[np.random.Generator]], Sequence[T | DDCError]]
    """Makes one batch."""
    seed: int
    size: int = 1
    """Of the largest batch."""

    def one_by_one(self) -> Callable[[int], T | str]:
        """Return a function from a draw's number to its outcome. It keeps the rest of the batch."""
        of_batch = lru_cache(maxsize=1)(self.of_batch)
        return lambda number: of_batch(batch := self.batch_with(number))[number - batch.start]

    def batch_with(self, number: int) -> range:
        """The draws that are always made with this one, so that even its rounding is the same.

        The first batches are small, as the last one is made whole however few are wanted.
        """
        first, end = 0, min(_FIRST_BATCH, self.size)
        while end <= number and end < self.size:
            first, end = end, min(4 * end, self.size)
        if end <= number:
            first = number - number % self.size
            end = first + self.size
        return range(first, end)

    def of_batch(self, numbers: Sequence[int]) -> list[T | str]:
        """Return the outcome of each of these draws, or the reason why it failed."""
        seeds = (np.random.SeedSequence(self.seed, spawn_key=(number,)) for number in numbers)
        with silently():
            outcomes = self.draw([*map(np.random.default_rng, seeds)])
        return [str(outcome) if isinstance(outcome, DDCError) else outcome for outcome in outcomes]

    def first(self, count: int, workers: Workers, home: torch.device) -> list[T | str]:
        """Return the outcomes of the first `count` draws, in order."""
        batches = [*dict.fromkeys(map(self.batch_with, range(count)))]
        return [*chain.from_iterable(workers.map(self.of_batch, batches, home))][:count]


def sorted_out(outcomes: Sequence[T | str]) -> tuple[list[T], dict[str, int]]:
    """Return the draws that succeeded, in order, and the number of failures for each reason."""
    failures = dict(Counter(o for o in outcomes if isinstance(o, str)).most_common())
    succeeded = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    if len(succeeded) < 2:
        raise SolverError(f"Too few draws succeeded. {describe_failures(failures, len(outcomes))}")
    return succeeded, failures


def check_counts(n_draws: int, n_jobs: int = 1, executor: Any = None, seed: int = 0) -> Workers:
    """Refuse bad arguments before any work is done."""
    if repeat_count(n_draws, "n_draws") < 2:
        raise OptionError("n_draws is 1. Give at least 2; a few hundred are usual.")
    # A draw's outcome is a few tensors.
    require_memory(300 * n_draws, f"Keeping {n_draws:,} draws", "Lower n_draws.")
    seeded(seed)
    return Workers(n_jobs, executor)


def describe_failures(failures: dict[str, int], n_draws: int) -> str:
    """Say how many draws failed, and the commonest reasons."""
    reasons = " ".join(f"({n}) {reason}" for reason, n in list(failures.items())[:3])
    return f"{sum(failures.values())} of {n_draws} draws failed: {reasons}"


def refit(problem: Problem, method: Method, guess: Guess) -> Fit:
    """Estimate by one run from `guess`, which must converge."""
    state = first_iterate(problem, method, off_zero_loadings(problem, guess))
    return finished(Run(problem, method, state).finish())


def finished(fit: Fit) -> Fit:
    """Return `fit` if it is the estimate that its method defines, and raise if not."""
    if not fit.converged and fit.method.steps is None:
        raise SolverError("The run did not converge. Raise max_iter or q.")
    if not bool(fit.state.theta.isfinite().all()):
        raise IdentificationError("The estimate is not finite.")
    return fit


@torch.no_grad()
def same_utility(first: Model, second: Model) -> bool:
    """Return whether two models on one grid have one utility and wages at the first one's θ."""
    second = on_points_of(first, second)
    thetas = [(model, first.theta.to(model.origin)) for model in (first, second)]
    terms = [[*model.flow(theta), *mean_wages(model, theta)] for model, theta in thetas]
    return len(terms[0]) == len(terms[1]) and all(
        torch.allclose(term, other.to(term)) for term, other in zip(*terms, strict=True)
    )


def on_points_of(model: Model, other: Model) -> Model:
    """Return the other model with this one's points and basis, if it has the same variables."""
    ours, theirs, other = model.cloud, other.cloud, with_points_of(other, model)
    if ours is None or theirs is None or ours is theirs or ours.names != theirs.names:
        return other
    return at_resolution(other, ours.resolution)
