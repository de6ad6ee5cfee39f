"""A game's estimate that is not in the equilibrium, or the equilibria, that its data play.

Real data always misfit a little, so a misfit alone is no cause for a warning. It only prompts a
trial of the remedy, and the warning follows if that raises the likelihood far beyond chance.
"""

from collections.abc import Iterator
from contextlib import suppress

import torch

from ddc_torch.diagnostics.evidence import Evidence
from ddc_torch.errors import ConvergenceWarning, DDCError, silently
from ddc_torch.estimation.equilibria.choice_fit import units_differ
from ddc_torch.estimation.equilibria.equilibrium_search import (
    Trials,
    clearly_better,
    has_twins,
    in_doubt,
)
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.multistart_job import BetterRun
from ddc_torch.estimation.single_run import Fit
from ddc_torch.estimation.start_search import plan
from ddc_torch.estimation.starts.base import Setting
from ddc_torch.support.finding import Finding

OTHER_EQUILIBRIUM, SEVERAL_EQUILIBRIA = "other_equilibrium", "several_equilibria"


def check(evidence: Evidence) -> Iterator[Finding]:
    """Report what the job's search for equilibria found, or make the trials that it left out."""
    if evidence.job is not None:
        yield from equilibrium_findings(evidence.fit, evidence.job.better_runs)


@torch.no_grad()
def equilibrium_findings(fit: Fit, better_runs: list[BetterRun] | None = None) -> list[Finding]:
    """Return the findings on a fit. `better_runs` is None if no search for equilibria was made."""
    findings = [_other_equilibrium(fit, run, searched=True) for run in better_runs or ()]
    if not fit.problem.model.is_game or not fit.converged or fit.method.steps is not None:
        return findings
    with silently():
        if better_runs is None and in_doubt(fit):
            trials = Trials(Setting(fit.problem, fit.method, plan), 0, fit)
            trials.search()
            findings = [
                _other_equilibrium(fit, run, searched=False) for run in trials.better_runs(fit)
            ]
        return findings or [*_several_equilibria(fit)]


def _other_equilibrium(fit: Fit, run: BetterRun, searched: bool) -> Finding:
    start = "frequency" if fit.problem.model.cloud is None else "sieve"
    default = "" if searched else ' with init="auto", and without n_starts=1'
    remedies = {
        "epl": f'NPL moves away from that one, so estimate by equation="epl"{default}.',
        "same_method": f"Estimate{default}.",
        "unconverged": f'That run does not converge. Try equation="epl" and init="{start}" with a '
        "higher max_iter, or a model with fewer states: the equilibrium may be fragile in those "
        "that the data lack.",
    }
    message = (
        "The data are in another equilibrium than this estimate: a run from the observed "
        f"frequencies reaches a log-likelihood of {run['loglik']:,.1f}, against "
        f"{run['against']:,.1f} here. {remedies[run['reached_by']]}"
    )
    data = {"loglik": run["loglik"], "reached_by": run["reached_by"]}
    return Finding(OTHER_EQUILIBRIUM, ConvergenceWarning, message, data)


def _several_equilibria(fit: Fit) -> Iterator[Finding]:
    """Try two types with the same θ in place of one type, and report if they fit far better."""
    model, panel, trial = fit.problem.model, fit.problem.panel, None
    if model.is_mixture or panel.n_rows == panel.n_units or not units_differ(model, fit.mixture):
        return
    with suppress(DDCError, torch.linalg.LinAlgError):
        two_types = model.with_parameters(n_types=2).constrain(shared=model.names)
        problem = Problem(two_types, panel, fit.problem.initial_state)
        trial = Trials(Setting(problem, fit.method, plan), 0, fit).sorted_anew()
    if trial is None or has_twins(trial.fit) or not clearly_better(trial.fit, fit):
        return
    message = (
        "The units seem to play different equilibria, or to differ in some other lasting way: two "
        f"types with one θ reach a log-likelihood of {trial.fit.loglik:,.1f}, against "
        f"{fit.loglik:,.1f} here. Estimate "
        "model.with_parameters(n_types=2).constrain(shared=model.names), or let θ differ too."
    )
    yield Finding(SEVERAL_EQUILIBRIA, ConvergenceWarning, message, {"loglik": trial.fit.loglik})
