"""A parametric bootstrap test of the number of types.

With fewer types a share is on its boundary and a type's θ is not identified, so the likelihood
ratio is not chi-squared. Its distribution is simulated from the smaller fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from ddc_torch.data.frequencies import written_out
from ddc_torch.data.validation.rows import panel_differences
from ddc_torch.errors import ConvergenceWarning, OptionError, SolverError, attempts, warn
from ddc_torch.estimation import start_search as search
from ddc_torch.estimation.equilibria.equilibrium_search import clearly_better
from ddc_torch.estimation.estimated import Estimate, require_estimate
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.single_run import Fit
from ddc_torch.inference.covariance import require_untrained
from ddc_torch.inference.information import solved
from ddc_torch.inference.maximum import (
    is_maximum,
    maximising,
    nearest_maximum,
    searched_maximum,
    warm_guess,
)
from ddc_torch.inference.resampling import replicates
from ddc_torch.inference.resampling.resimulate import resimulate
from ddc_torch.likelihood.lattice.gaps import comparable
from ddc_torch.likelihood.terms.first_state import STATIONARY
from ddc_torch.models.formula_probes import same_shocks
from ddc_torch.support.memory_limits import within_memory
from ddc_torch.support.misuse import checked_call


@dataclass(frozen=True, eq=False, repr=False)
class LikelihoodRatioTest:
    """The outcome of the test. A small `p_value` speaks for the larger number of types."""

    statistic: float
    p_value: float
    """(1 + draws at least as large) / (1 + draws), over those that succeeded."""
    draws: Tensor = field(repr=False)
    """The statistic on each simulated panel."""
    failures: dict[str, int]
    """The number of failed draws for each reason."""

    def __repr__(self) -> str:
        return (
            f"LikelihoodRatioTest(statistic={self.statistic:.4g}, p_value={self.p_value:.3g}, "
            f"{len(self.draws):,} draws, {sum(self.failures.values()):,} failed)"
        )


@checked_call
@within_memory("The likelihood-ratio test")
def likelihood_ratio_test(
    fewer: Estimate,
    more: Estimate,
    n_draws: int = 99,
    *,
    seed: int = 0,
    n_jobs: int = 1,
    n_starts: int | None = None,
    executor: Any = None,
) -> LikelihoodRatioTest:
    """Test the fit with `fewer` types against that with `more`, of the same model and panel.

    The statistic compares maxima of the likelihood, whichever estimator gave the two fits.
    Give the `n_starts` with which `more` was found: a weaker search on the simulated panels
    makes the p-value too small. `seed`, `n_jobs` and `executor` are as in `bootstrap`.
    """
    workers = replicates.check_counts(n_draws, n_jobs, executor, seed)
    statistic, draws = null_draws(fewer, more, seed, n_starts)
    outcomes = draws.first(n_draws, workers, fewer.theta.device)
    return ratio_test_from(statistic, outcomes)


def null_draws(
    fewer: Estimate, more: Estimate, seed: int, n_starts: int | None
) -> tuple[Tensor, replicates.Replicates[float]]:
    """Return the statistic, and its draws under the smaller model, which are not yet made."""
    _check_nested(fewer, more)
    if (panel := comparable(fewer.panel, fewer._model, more._model)) is not fewer.panel:
        problem = Problem(fewer._model, panel, fewer.initial_state)
        job = search.plan(problem, fewer.method, fewer._model)
        fewer = Estimate.from_fit(replicates.finished(job.finish()), 0.0)
    # The units that a frequency counts are alike only by chance, so each is simulated.
    panel = written_out(fewer.panel, "Simulating each", "Compare the fits by BIC.")
    null = _maximum(fewer, n_starts, seed)
    statistic = 2 * (_maximum(more, n_starts, seed).mixture.loglik - null.mixture.loglik)
    if statistic < -0.02 and is_maximum(more):
        raise OptionError(
            f"The fit with {len(more.pi)} types has the lower log-likelihood, so it is a local "
            "optimum. Estimate it with more starts, or with the smaller fit as init."
        )
    start = Estimate.from_fit(null, 0.0)
    solution, (problem, method) = solved(start, 1e-10), maximising(more)
    guess, initial_state = warm_guess(start, solution.beliefs.normalised), problem.initial_state
    # Whatever `draw` names is sent to the workers, so it names no fit.
    null_method, model = null.method, more._model

    def draw(rng: np.random.Generator) -> float:
        """Return the statistic on one panel that is simulated from the smaller fit."""
        drawn = resimulate(solution, panel, initial_state, rng)
        small = replicates.refit(Problem(solution.model, drawn, initial_state), null_method, guess)
        larger, search_seed = Problem(model, drawn, initial_state), int(rng.integers(2**31))
        job = search.plan(larger, method, n_starts=n_starts, seed=search_seed)
        large = replicates.finished(job.finish())
        return max(0.0, 2 * (large.mixture.loglik - small.mixture.loglik))

    draws = replicates.Replicates[float](partial(attempts, draw), seed)
    # The larger model can always copy the smaller.
    return fewer.theta.new_tensor(max(0.0, statistic)), draws


def ratio_test_from(observed: Tensor, outcomes: Sequence[float | str]) -> LikelihoodRatioTest:
    """Compare the observed statistic with its draws, with a warning for those that failed."""
    statistics, failures = replicates.sorted_out(outcomes)
    statistic, n_draws = float(observed), len(outcomes)
    larger = 1 + sum(value >= statistic for value in statistics)
    if failures:
        low, high = larger / (1 + n_draws), (larger + n_draws - len(statistics)) / (1 + n_draws)
        message = f"With the failed draws, the p-value could be from {low:.3f} to {high:.3f}. "
        warn(message + replicates.describe_failures(failures, n_draws), ConvergenceWarning)
    draws = observed.new_tensor(statistics)
    return LikelihoodRatioTest(statistic, larger / (1 + len(statistics)), draws, failures)


def _maximum(estimate: Estimate, n_starts: int | None, seed: int) -> Fit:
    """Return the likelihood's maximum, searched for as it is on the simulated panels."""
    is_game = estimate._model.is_game
    if is_maximum(estimate) and not is_game:
        return estimate.fit
    nearest = (lambda result: result.fit) if is_maximum(estimate) else nearest_maximum
    maxima = []
    for finder in (nearest, partial(searched_maximum, n_starts=n_starts, seed=seed)):
        try:
            maxima.append(finder(estimate))
        except SolverError as error:
            failure = error
        if maxima and len(estimate.pi) == 1 and not is_game:
            break
    if not maxima:
        raise failure
    highest = max(maxima, key=lambda fit: fit.mixture.loglik)
    if is_game and clearly_better(highest, maxima[0]):
        warn(
            f"The fit with {len(estimate.pi)} type(s) is not in the data's equilibrium. The test "
            f"uses another, with a log-likelihood of {highest.loglik:,.1f}. To see it, estimate by "
            'equation="epl" with init="auto", and without n_starts=1.',
            ConvergenceWarning,
        )
    return highest


def _can_copy(more: Estimate, fewer: Estimate) -> bool:
    """Say whether each type of the smaller fit has its own in the larger, restricted as it is."""
    types = [more._model.constraints.of_type(m) for m in range(len(more.pi))]
    for rules in map(fewer._model.constraints.of_type, range(len(fewer.pi))):
        if rules not in types:
            return False
        types.remove(rules)
    return True


def _check_nested(fewer: Estimate, more: Estimate) -> None:
    for result in (fewer, more):
        require_estimate(result)
        require_untrained(result, "tests of the number of types")
        if result.panel.cluster is not None:
            raise OptionError(
                "The test simulates independent units, so it does not hold for clusters. Compare "
                "the fits by BIC, which allows for them."
            )
        if not result.converged:
            remedy = "Estimate it without steps=." if result.method.steps else "Follow its warning."
            raise OptionError(f"The fit with {len(result.pi)} type(s) did not converge. {remedy}")
    if fewer._model.space.hidden_steps != more._model.space.hidden_steps:
        raise OptionError(
            "The fits differ in their hidden states, and this test is of permanent types. "
            "Compare their BICs, or their log-likelihoods on held-out units."
        )
    if len(fewer.pi) >= len(more.pi):
        raise OptionError(
            f"The fits have {len(fewer.pi)} and {len(more.pi)} types. Give the one with fewer "
            "types first. For restrictions on θ use result.wald."
        )
    same = {
        part: getattr(fewer._model, part) == getattr(more._model, part)
        for part in ("names", "outcome_names")
    }
    same["constraints"] = _can_copy(more, fewer)
    spaces = fewer._model.space, more._model.space
    same["n_states"] = len({(space.size // space.n_points, *space.points) for space in spaces}) == 1
    same["beta"] = fewer._model.known_beta == more._model.known_beta
    same["shocks"] = same_shocks(fewer._model, more._model)
    same["utility"] = not all(same.values()) or replicates.same_utility(fewer._model, more._model)
    options = {fewer.initial_state, more.initial_state}
    same["initial_state"] = len(options) == 1 or options <= {*STATIONARY}
    # Outcomes that the model does not read, and covariates of the added types, may differ.
    panels = (
        replace(fit.panel, outcomes={n: fit.panel.outcomes[n] for n in fit._model.outcome_names})
        for fit in (fewer, more)
    )
    for part in panel_differences(*panels):
        same["panel" if part == "observations" else part] = part == "covariates"
    if different := [part for part, equal in same.items() if not equal]:
        raise OptionError(
            f"The fits differ in {', '.join(different)}. Change only the number of types."
        )
