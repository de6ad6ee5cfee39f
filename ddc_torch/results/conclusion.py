"""From a finished estimation to its `Result`: which fit is reported, and with what findings."""

import time
from collections.abc import Sequence
from dataclasses import replace

from ddc_torch.diagnostics import Evidence, Finding, run_checks
from ddc_torch.errors import warn
from ddc_torch.estimation import progress
from ddc_torch.estimation.equilibria.equilibrium_search import CLEARLY_HIGHER
from ddc_torch.estimation.hidden_labels import in_order
from ddc_torch.estimation.multistart_job import Job
from ddc_torch.estimation.single_run import Fit
from ddc_torch.inference.enrichment import accuracy_of, settled
from ddc_torch.inference.stationarity import first_state_test
from ddc_torch.results.result import Result
from ddc_torch.support.finding import ACCEPTED_JUMP


def job_result(job: Job, started: float) -> Result:
    """Return a finished job's result. `started` is the `time.perf_counter()` of its beginning."""
    progress.report("checking the estimate")
    evidence = Evidence(in_order(_reported_fit(job)), job)
    result = fit_result(evidence, started, (), job.notes)
    result.covariances.update(evidence.covariances)
    return result


def fit_result(
    evidence: Evidence, started: float, of_run: Sequence[Finding], notes: Sequence[str]
) -> Result:
    """Check a fit and return its result. `of_run` is what the estimator itself has to report."""
    searched, job = evidence.fit, evidence.job
    fit, approximation = settled(searched, job)
    evidence = replace(evidence, fit=fit, approximation=approximation, before_enriching=searched)
    findings, optima = [*of_run, *run_checks(evidence)], None if job is None else job.optima()
    if optima is not None and fit is not searched:
        optima[["loglik", "screened"]] += fit.loglik - searched.loglik
        notes = [
            *notes,
            f"the optima were searched for and compared on {accuracy_of(searched.problem)}",
        ]
    jumps = [finding for finding in fit.problem.panel.findings if finding.code == ACCEPTED_JUMP]
    notes = [*notes, *(f"as the panel was read, {jump.message}" for jump in jumps)]
    notes += [finding.message for finding in findings if finding.category is None]
    result = Result.from_fit(
        fit,
        time.perf_counter() - started,
        findings=tuple(finding for finding in findings if finding.category is not None),
        notes=tuple(notes),
        optima=optima,
        approximation=approximation,
    )
    vars(result)["first_state_test"] = evidence.first_state_test
    return result


def announced(result: Result) -> Result:
    """Raise each of the result's findings as a warning, unless reading the panel has done so."""
    told = tuple(finding.message for finding in result.panel.findings)
    for finding in result.findings:
        assert finding.category is not None and issubclass(finding.category, Warning)
        if not finding.message.endswith(told):
            warn(finding.message, finding.category)
    return result


def _reported_fit(job: Job) -> Fit:
    """Return the fit that was asked for, unless a run of maximum likelihood does better."""
    maximum, asked = job.conclude(), job.conclude(as_asked=True)
    if maximum is asked or not maximum.converged or _rests_near(asked, maximum):
        return asked
    # Where the first states contradict the assumption, maximum likelihood is no better.
    test = first_state_test(maximum)
    return asked if test and test.rejects else maximum


def _rests_near(asked: Fit, maximum: Fit) -> bool:
    """Return whether a game's estimate is as near the maximum as NPL's inefficiency explains.

    A game's iterates are no equilibria, so the height that they passed through may mislead.
    """
    sound = asked.problem.model.is_game and asked.converged and not bool(asked.flat.any())
    return sound and maximum.mixture.loglik - asked.mixture.loglik < CLEARLY_HIGHER
