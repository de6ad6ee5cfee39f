"""The maximum of the likelihood, which tests and information criteria compare.

The paper's estimator holds the first state's density fixed, and NPL holds the rivals fixed. Both
are consistent, but the likelihood at their estimate is below its maximum, by a random amount that
can make a larger model look worse than one that it nests.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ddc_torch.errors import SolverError
from ddc_torch.estimation import start_search as search
from ddc_torch.estimation.estimated import Estimate
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.method import Method
from ddc_torch.estimation.method.options import likelihood_method
from ddc_torch.estimation.outer_step.iterate import Guess, first_iterate
from ddc_torch.estimation.single_run import Fit, Run
from ddc_torch.inference.information import solved

_TOL = 1e-4
"""The error in the likelihood is the square of that in θ."""


def is_maximum(estimate: Estimate) -> bool:
    """Return whether the estimator that gave this estimate is maximum likelihood."""
    method = estimate.method
    exact = method.gives_likelihood(estimate._model) and method.steps is None
    return exact and estimate.initial_state != "stationary"


def maximising(estimate: Estimate) -> tuple[Problem, Method]:
    """Return the problem and the method that maximise the likelihood of an estimate's panel."""
    problem = Problem(estimate._model, estimate.panel, estimate.initial_state).as_likelihood()
    method = likelihood_method(estimate._model, estimate.method)
    tol = method.tol if is_maximum(estimate) else max(method.tol, _TOL)
    return problem, replace(method, m_step="full", tol=tol, max_iter=max(method.max_iter, 200))


def warm_guess(estimate: Estimate, normalised: Tensor) -> Guess:
    """Return a start at the estimate, with these normalised choice values."""
    return Guess(estimate.theta, estimate._model.type_logits().detach(), normalised)


@torch.inference_mode(False)
def nearest_maximum(estimate: Estimate) -> Fit:
    """Return the maximum that a run from the estimate reaches. It reads only a result's fields."""
    problem, method = maximising(estimate)
    guess = warm_guess(estimate, solved(estimate, 1e-6).beliefs.normalised)
    return _converged(Run(problem, method, first_iterate(problem, method, guess)).finish())


def searched_maximum(estimate: Estimate, n_starts: int | None, seed: int) -> Fit:
    """Return the maximum of the likelihood that the default search finds."""
    problem, method = maximising(estimate)
    return _converged(search.plan(problem, method, "auto", n_starts, seed).finish())


def _converged(fit: Fit) -> Fit:
    if not fit.converged:
        raise SolverError(
            "The maximum of the likelihood was not found from this estimate. Use "
            f"{'fewer types' if fit.problem.model.n_types > 1 else 'other first values'}, or "
            'estimate with initial_state="stationary_ml" and, for a game, equation="epl".'
        )
    return fit
