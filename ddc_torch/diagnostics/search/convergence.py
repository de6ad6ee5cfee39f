"""A run that did not converge, or that came to rest below a point that the search had seen."""

import math
from collections.abc import Iterator

from ddc_torch.diagnostics.evidence import Evidence
from ddc_torch.diagnostics.specification.shock_limits import run_off
from ddc_torch.equations import EPL
from ddc_torch.errors import ConvergenceWarning
from ddc_torch.estimation.domain.edges import on_an_edge, without_derivative
from ddc_torch.estimation.domain.shock_sizes import far_off
from ddc_torch.estimation.method.updates import Plain
from ddc_torch.estimation.multistart_job import Job
from ddc_torch.estimation.single_run import Fit
from ddc_torch.estimation.stopping import MEASURES
from ddc_torch.support.finding import Finding

ONLY_MAXIMUM = Finding(
    "maximum_likelihood_instead",
    ConvergenceWarning,
    "The paper's iteration does not stay at the highest maximum that was found with this number of "
    "types, so this is the maximum likelihood estimate.",
)
"""What `select_types` reports when it has had to give up the estimator that was asked for."""

_WINDOW = 10
_ROUNDING = 1e-11


def check(evidence: Evidence) -> Iterator[Finding]:
    """Compare the fit with its tolerance, and with the other runs of its job."""
    if (job := evidence.job) is None:
        return
    fit = evidence.fit
    yield from _drift(evidence.searched, job)
    if not fit.converged and fit.method.steps is None:
        measure = max(MEASURES, key=fit.history[-1].__getitem__)
        yield not_converged(
            fit,
            f"after {len(fit.history)} iterations {measure} is {fit.history[-1][measure]:.1e}, "
            f"against a tolerance of {fit.method.tol:g}. {_of_shocks(evidence) or _remedy(fit)}",
        )
    if (
        fit.converged
        and (highest := job.highest_unfinished()) > evidence.searched.mixture.loglik + 0.1
    ):
        loglik = highest * fit.problem.panel.mean_weight
        message = (
            f"A run that did not converge stopped at a log-likelihood of {loglik:.2f}, above this "
            "estimate's. Raise max_iter or q."
        )
        yield Finding("higher_unfinished_run", ConvergenceWarning, message, {"loglik": loglik})


def not_converged(fit: Fit, explanation: str) -> Finding:
    """Return the finding for a run that stopped short, with its largest stopping measure."""
    measure = max(MEASURES, key=fit.history[-1].__getitem__)
    message, value = f"The run did not converge: {explanation}", fit.history[-1][measure]
    data = {"iterations": len(fit.history), "measure": measure, "value": value}
    return Finding("not_converged", ConvergenceWarning, message, data)


def _drift(fit: Fit, job: Job) -> Iterator[Finding]:
    """Report that the paper's iteration has no fixed point near the likelihood's maximum."""
    data = {"drop": job.lost() * fit.problem.panel.mean_weight}
    cause = (
        "The paper's iteration passed near the likelihood's maximum, and then drifted "
        f'{data["drop"]:,.0f} points below it: with initial_state="stationary" this panel has no '
        "estimate there."
    )
    if fit.problem is not job.runs[0].problem:
        message = f'{cause} This is the "stationary_ml" estimate instead.'
        yield Finding("maximum_likelihood_instead", ConvergenceWarning, message, data)
    elif data["drop"] and not job.may_maximise:
        message = f'{cause} Use initial_state="stationary_ml".'
        yield Finding("drifted_from_maximum", ConvergenceWarning, message, data)


def _of_shocks(evidence: Evidence) -> str | None:
    """Name any number of the shocks whose size is what keeps the run from converging."""
    model, fit = evidence.model, evidence.fit
    if (table := model.declaration.shock_numbers) is None or not evidence.has_likelihood:
        return None
    for k in run_off(evidence):
        return f"The shocks' {table.entry_names[k]} has no finite estimate."
    theta = fit.state.theta[:1]
    for k, factor in far_off(model, fit.problem.sample, theta).items():
        value = float(model.shock_inputs().numbers(theta)[0][0, k])
        return (
            f"The shocks' {table.entry_names[k]} is {value:.3g}, which is far from the size of the "
            f"payoffs. Try first values that put it near {value * factor:.1g}."
        )
    return None


def _remedy(fit: Fit) -> str:
    """Say how the run stopped, and name the options that it did not use and that could help."""
    model, method, sample = fit.problem.model, fit.method, fit.problem.sample
    if fault := without_derivative(model, sample, fit.state.theta):
        return fault
    if edge := on_an_edge(model, sample, fit.state.theta):
        return edge
    distances = [max(row[measure] for measure in MEASURES) for row in fit.history]
    if max(method.tol, min(distances)) < _ROUNDING:
        return "Rounding leaves more than that, so give a larger tol."
    recent = distances[-_WINDOW:]
    at_limit = len(distances) >= method.max_iter and math.isfinite(recent[-1])
    if at_limit and (len(recent) < _WINDOW or recent[-1] < 0.9 * min(recent[: _WINDOW // 2])):
        return "It was still on its way, so raise max_iter."
    options = []
    if not model.envelope_theorem_holds:
        options += ['equation="epl"'] * (not isinstance(method.equation, EPL))
        options += ['update="spectral"'] * (type(method.update) is Plain)
    if not method.solves_exactly(model):
        options.append("q=math.inf")
    options += ['m_step="full"'] * (method.m_step == "em")
    options += ["another degree of the continuous variables"] * (model.cloud is not None)
    options += ["fewer types"] * (model.n_types > 1)
    options += ["a higher max_iter"] * at_limit
    options.append("other first values" if model.n_types == 1 else "another seed")
    ending = "Its steps have stopped shrinking" if math.isfinite(recent[-1]) else "It broke down"
    return f"{ending}. Try {', or '.join(options)}."
