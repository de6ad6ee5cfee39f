"""A second test of a stationary first state: are the choices explained better without it?

A wrong long run can bend the estimate until the first states look right, and the choices then pay.
If the assumption holds, the stationary model is the true one for the choices given the first state.
No other model with k parameters then beats it by more than a chi-squared with k degrees of freedom.
"""

from dataclasses import replace

import torch
from scipy import special

from ddc_torch.errors import DDCError
from ddc_torch.estimation import search
from ddc_torch.estimation.estimated import Estimate
from ddc_torch.estimation.m_step import free_directions
from ddc_torch.estimation.run import Fit
from ddc_torch.inference.maximum import is_maximum, nearest_maximum

_STARTS = 5
_TOL = 1e-3


def conditional_ratio(fit: Fit, level: float) -> tuple[float, int, float] | None:
    """The likelihood ratio, its degrees of freedom and its p-value, if that is below `level`."""
    problem, state = fit.problem, fit.state
    df = free_directions(problem.model.constraints, state.theta, state.logits).shape[1]
    method, critical = replace(fit.method, tol=_TOL, max_iter=50), special.chdtri(df, level)
    n_starts = _STARTS if problem.model.n_types > 1 else None
    try:
        free = search.plan(problem.as_conditional(), method, "auto", n_starts, 0).finish()
        statistic = 2 * (free.mixture.loglik - _of_choices(fit))
        if statistic > critical and not is_maximum(estimate := Estimate.from_fit(fit, 0.0)):
            # An inefficient estimate falls short for that reason alone.
            highest = _of_choices(nearest_maximum(estimate))
            statistic = min(statistic, 2 * (free.mixture.loglik - highest))
    except (DDCError, torch.linalg.LinAlgError):
        return None
    found = free.converged and statistic > critical
    return (statistic, df, float(special.chdtrc(df, statistic))) if found else None


def _of_choices(fit: Fit) -> float:
    """The log-likelihood given the first states."""
    first_states = fit.problem.sample.weighted(fit.mixture.log_before_choices.logsumexp(0))
    return fit.mixture.loglik - float(first_states.sum())
