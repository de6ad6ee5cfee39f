"""Warnings that a game's estimate is not in the equilibrium, or equilibria, of its data.

Real data always misfit a little, so a misfit alone is no cause. It only prompts a trial of the
remedy, and the warning follows if that raises the likelihood far beyond chance.
"""

from contextlib import suppress

import torch

from ddc_torch.errors import DDCError, silently
from ddc_torch.estimation import search
from ddc_torch.estimation.choice_fit import units_differ
from ddc_torch.estimation.other_equilibria import (
    OTHER_EQUILIBRIUM,
    Trials,
    clearly_better,
    has_twins,
    in_doubt,
)
from ddc_torch.estimation.problem import Problem
from ddc_torch.estimation.run import Fit
from ddc_torch.estimation.starts.base import Setting

_SEVERAL = "The units seem to play different equilibria"
ON_EQUILIBRIA = (OTHER_EQUILIBRIUM, _SEVERAL)
"""How these warnings begin."""


@torch.no_grad()
def equilibrium_doubts(fit: Fit, of_search: list[str] | None = None) -> list[str]:
    """`of_search` are the warnings of the search for the equilibrium, if that was made."""
    if fit.problem.model.n_players == 1 or not fit.converged or fit.method.steps is not None:
        return of_search or []
    with silently():
        return (_unsearched(fit) if of_search is None else of_search) or _several(fit)


def _unsearched(fit: Fit) -> list[str]:
    """For a fit whose start decided its equilibrium."""
    if not in_doubt(fit):
        return []
    trials = Trials(Setting(fit.problem, fit.method, search.plan), 0, fit)
    return trials.search().warnings(fit, searched=False)


def _several(fit: Fit) -> list[str]:
    """For one type, where two with the same θ fit far better."""
    model, panel, trial = fit.problem.model, fit.problem.panel, None
    if model.is_mixture or panel.n_rows == panel.n_units or not units_differ(model, fit.mixture):
        return []
    with suppress(DDCError, torch.linalg.LinAlgError):
        two = model.with_parameters(n_types=2).constrain(shared=model.names)
        problem = Problem(two, panel, fit.problem.initial_state)
        trial = Trials(Setting(problem, fit.method, search.plan), 0, fit).sorted_anew()
    if trial is None or has_twins(trial.fit) or not clearly_better(trial.fit, fit):
        return []
    message = (
        f"{_SEVERAL}, or to differ in some other lasting way: two types with one θ reach a "
        f"log-likelihood of {trial.fit.loglik:,.1f}, against {fit.loglik:,.1f} here. Estimate "
        "model.with_parameters(n_types=2).constrain(shared=model.names), or let θ differ too."
    )
    return [message]
