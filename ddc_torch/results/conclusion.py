"""A finished fit as a result, with all that casts doubt on it."""

import time
from collections.abc import Sequence

import pandas as pd

from ddc_torch.data.validation.report import JUMP
from ddc_torch.errors import ConvergenceWarning, DataWarning, DDCWarning, DegenerateFitWarning, warn
from ddc_torch.estimation import progress
from ddc_torch.estimation.data_checks import ON_DATA, data_checks
from ddc_torch.estimation.degenerate import degeneracies
from ddc_torch.estimation.equilibrium_checks import ON_EQUILIBRIA, equilibrium_doubts
from ddc_torch.estimation.hidden_labels import in_order
from ddc_torch.estimation.job import Job
from ddc_torch.estimation.other_equilibria import CLEARLY_HIGHER
from ddc_torch.estimation.run import MEASURES, Fit
from ddc_torch.estimation.transition_checks import OUTGROWN, UNSEEN, outgrown_grids, unseen_moves
from ddc_torch.estimation.unconverged import remedy
from ddc_torch.inference.stationarity import REJECTION, first_state_test
from ddc_torch.inference.weak_discount import WEAK, weak_discount
from ddc_torch.models.frozen_parameters import held_parts
from ddc_torch.models.stock_overflow import SHORT, short_stocks
from ddc_torch.parts.utility.gradient_check import LOST, lost_slope
from ddc_torch.results.result import Result

_ON_CONVERGENCE = (
    "The run did not converge",
    "A run that did not",
    "The paper's iteration",
    *ON_EQUILIBRIA,
)
_HELD = "More requires a gradient than was estimated"


def job_result(job: Job, started: float) -> Result:
    """`started` is the `time.perf_counter()` of the estimation's beginning."""
    progress.report("checking the estimate")
    fit, asked, doubts = job.conclude(), job.conclude(as_asked=True), []
    scale = fit.problem.panel.mean_weight
    lost = (
        f"The paper's iteration passed near the likelihood's maximum, and then drifted "
        f'{job.lost() * scale:,.0f} points below it: with initial_state="stationary" this panel '
        "has no estimate there. "
    )
    if fit is not asked and _rests_near(asked, fit):
        fit = asked
    if fit is not asked:
        test = first_state_test(fit)
        # Where the assumption fails, maximum likelihood is no better.
        fit = asked if not fit.converged or (test and test.rejects) else fit
    if fit is not asked:
        doubts.append(lost + 'This is the "stationary_ml" estimate instead.')
    elif job.lost() and not job.may_maximise:
        doubts.append(lost + 'Use initial_state="stationary_ml".')
    if not fit.converged and fit.method.steps is None:
        measure = max(MEASURES, key=fit.history[-1].__getitem__)
        doubts.append(
            f"The run did not converge: after {len(fit.history)} iterations {measure} is "
            f"{fit.history[-1][measure]:.1e}, against a tolerance of {fit.method.tol:g}. "
            + remedy(fit)
        )
    if fit.converged and (unfinished := job.highest_unfinished()) > fit.mixture.loglik + 0.1:
        doubts.append(
            "A run that did not converge stopped at a log-likelihood of "
            f"{unfinished * scale:.2f}, above this estimate's. Raise max_iter or q."
        )
    doubts += equilibrium_doubts(fit, job.equilibrium_warnings)
    if held := held_parts(fit.problem.model):
        doubts.append(frozen(held))
    return fit_result(in_order(fit), started, doubts, job.notes, job.optima())


def _rests_near(asked: Fit, maximum: Fit) -> bool:
    """Whether a game's estimate is as near the maximum as NPL's inefficiency explains.

    A game's iterates are no equilibria, so the height that they passed through may mislead.
    """
    sound = asked.problem.model.n_players > 1 and asked.converged and not bool(asked.flat.any())
    return sound and maximum.mixture.loglik - asked.mixture.loglik < CLEARLY_HIGHER


def frozen(parts: Sequence[str]) -> str:
    """The warning for what looks as if it should have been fitted."""
    return (
        f"{_HELD}: {'; '.join(parts)}. That was frozen as it is, and the standard errors take it "
        "as known. If it is, call requires_grad_(False) on it. Otherwise train it: model(panel) "
        "gives its gradient, and trainer=gradient fits all of model.parameters()."
    )


def fit_result(
    fit: Fit,
    started: float,
    doubts: Sequence[str],
    notes: Sequence[str],
    optima: pd.DataFrame | None = None,
) -> Result:
    """With the findings on the fit itself, after the `doubts` about its convergence."""
    test, messages = first_state_test(fit), (*doubts, *degeneracies(fit), *weak_discount(fit))
    messages += tuple(unseen_moves(fit.problem.model, fit.mixture))
    messages += tuple(outgrown_grids(fit.problem.model, fit.state.theta))
    if not (model := fit.problem.model).is_linear:
        messages += tuple(filter(None, [lost_slope(model.formula(), fit.state.theta)]))
        messages += tuple(short_stocks(model, fit.state.theta, fit.problem.panel.state))
    jumps = [found for found in fit.problem.panel.findings if found.kind.startswith(JUMP)]
    notes = (*notes, *(f"as the panel was read, {found.message}" for found in jumps))
    on_data, data_notes = data_checks(fit)
    messages, notes = (*messages, *on_data), (*notes, *data_notes)
    if test is not None:
        notes = (*notes, str(test))
        messages += (test.warning,) * test.rejects
    seconds = time.perf_counter() - started
    result = Result.from_fit(fit, seconds, warnings=messages, notes=tuple(notes), optima=optima)
    vars(result)["first_state_test"] = test
    return result


def category_of(message: str) -> type[Warning]:
    """Of one of a result's warnings, which are kept as text."""
    if message.startswith(_ON_CONVERGENCE):
        return ConvergenceWarning
    if message.startswith((_HELD, WEAK, UNSEEN, LOST, SHORT, OUTGROWN)):
        return DDCWarning
    return DataWarning if message.startswith((REJECTION, *ON_DATA)) else DegenerateFitWarning


def announced(result: Result) -> Result:
    """The result, once its warnings are raised."""
    for message in result.warnings:
        warn(message, category_of(message))
    return result
