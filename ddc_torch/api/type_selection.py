"""`ddc.select_types`, which chooses the number of unobserved types by AIC or BIC."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from ddc_torch.data.panel import Panel
from ddc_torch.diagnostics import Evidence
from ddc_torch.diagnostics.identification.degenerate_types import COLLAPSED_VARIANCE
from ddc_torch.diagnostics.search.convergence import ONLY_MAXIMUM
from ddc_torch.diagnostics.specification.first_states import FIRST_STATES_REJECTED
from ddc_torch.errors import (
    ConvergenceWarning,
    DDCError,
    DegenerateFitWarning,
    OptionError,
    SolverError,
    warn,
)
from ddc_torch.estimation import start_search as search
from ddc_torch.estimation.estimated import Estimate
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.method import Method
from ddc_torch.estimation.method.options import choose_method
from ddc_torch.estimation.multistart_job import Job
from ddc_torch.estimation.single_run import Fit
from ddc_torch.inference.cautions import counted_cells
from ddc_torch.inference.maximum import is_maximum, searched_maximum
from ddc_torch.likelihood.lattice.gaps import comparable
from ddc_torch.likelihood.terms.first_state import DEFAULT_INITIAL_STATE
from ddc_torch.models import Model
from ddc_torch.models.resolution import for_search
from ddc_torch.parts.argument_checks import find_name, type_count
from ddc_torch.results.conclusion import announced, fit_result, job_result
from ddc_torch.results.reports import escaping
from ddc_torch.results.reports.table import counted, criteria, weights_note
from ddc_torch.results.result import Result
from ddc_torch.support.console import printable
from ddc_torch.support.misuse import checked_call, refuse_arrays

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FAR = 25.0
"""A consistent estimate is never this far below the maximum of the log-likelihood."""


def _accuracy(result: Result) -> float:
    """Return the difference below which two maxima of the log-likelihood count as the same."""
    return 0.01 * result.panel.mean_weight


@dataclass(frozen=True, eq=False, repr=False)
class TypeSelection:
    """The fits with 1, 2, … types, and the one that the criterion chooses."""

    results: dict[int, Result]
    """The result for each number of types."""
    criterion: str = "bic"

    @property
    def table(self) -> pd.DataFrame:
        """The criteria of each fit, with one row for each number of types."""
        rows = [
            criteria(result)
            | {"smallest_share": float(result.pi.min()), "converged": result.converged}
            | {"note": self._note(count)}
            for count, result in self.results.items()
        ]
        return pd.DataFrame(rows, pd.Index(list(self.results), name="types"))

    @property
    def n_types(self) -> int:
        """The number of types of the converged fit with the lowest criterion."""
        if (chosen := self._chosen) is None:
            raise SolverError("No fit converged, so none is chosen. Follow the fits' warnings.")
        return chosen

    @property
    def best(self) -> Result:
        """The result that has the chosen number of types."""
        return self.results[self.n_types]

    def plot(self) -> "Figure":
        """Plot the log-likelihood, AIC, BIC and entropy against the number of types."""
        from ddc_torch.results.reports import plots

        return plots.selection(self.table, self._chosen)

    @printable
    def __repr__(self) -> str:
        formats: Any = dict.fromkeys(("loglik", "aic", "bic"), "{:,.2f}".format)
        formats |= dict.fromkeys(("entropy", "smallest_share"), "{:.3f}".format)
        table = self.table.reset_index().to_string(index=False, formatters=formats)
        return "\n".join([*map(str.rstrip, table.splitlines()), *self._verdict()])

    def _repr_html_(self) -> str:
        verdict = escaping.html(" ".join(self._verdict()))
        return f"{self.table.to_html(float_format='{:.3f}'.format)}<p>{verdict}</p>"

    @property
    def _chosen(self) -> int | None:
        converged = [count for count, result in self.results.items() if result.converged]
        scored = [count for count in converged if not math.isnan(self._score(count))]
        scored = [count for count in scored if not _collapsed(self.results[count])] or scored
        return min(scored, key=self._score, default=None)

    def _score(self, count: int) -> float:
        return criteria(self.results[count])[self.criterion]

    def _is_local_optimum(self, count: int) -> bool:
        """More types can copy fewer, so a maximum below that of one type less is a local one."""
        result, before = self.results[count], self.results.get(count - 1)
        return before is not None and result.max_loglik < before.max_loglik - _accuracy(result)

    def _note(self, count: int) -> str:
        result = self.results[count]
        categories = {finding.code: finding.category for finding in result.findings}
        shortfall = (result.max_loglik - result.loglik) / result.panel.mean_weight
        marks = {
            "not converged": not result.converged,
            "local optimum": self._is_local_optimum(count),
            "no maximum": math.isnan(result.max_loglik),
            "estimate far below maximum": shortfall > _FAR
            and shortfall > _FAR * result.design_effect,
            "degenerate": DegenerateFitWarning in categories.values(),
            "first state rejected": FIRST_STATES_REJECTED in categories,
        }
        return ", ".join(mark for mark, applies in marks.items() if applies)

    def _doubts(self) -> list[str]:
        """Return the reasons why another fit might have been chosen."""
        doubts, chosen = [], self._chosen
        for count, result in self.results.items():
            subject = f"The fit with {counted(count, 'type')}"
            if not result.converged:
                ahead = chosen is not None and self._score(count) < self._score(chosen)
                lower = f", although its {self.criterion.upper()} is lower" * ahead
                remedy = f"Raise max_iter, or see results[{count}].warnings."
                doubts.append(f"{subject} did not converge and is left out{lower}. {remedy}")
            elif math.isnan(result.max_loglik):
                doubts.append(f"{subject} is left out: its likelihood's maximum was not found.")
            elif self._is_local_optimum(count):
                doubts.append(f"{subject} is worse than the one before it. Raise n_starts.")
        return doubts

    def _verdict(self) -> list[str]:
        if (chosen := self._chosen) is None:
            return ["No fit converged, so none is chosen."]
        more = ", the most that were tried" * (chosen == max(self.results))
        choice = f"{self.criterion.upper()} chooses {counted(chosen, 'type')}{more}."
        notes = filter(None, [weights_note(self.best), counted_cells(self.best.panel)])
        return [choice, *self._doubts(), *map(escaping.plain, [*notes, *self.best.warnings])]


@checked_call
def select_types(
    model: Model,
    panel: Panel,
    max_types: int,
    *,
    criterion: str = "bic",
    initial_state: str = DEFAULT_INITIAL_STATE,
    n_starts: int | None = None,
    seed: int = 0,
    **options: Any,
) -> TypeSelection:
    """Fit 1 to `max_types` types, each started from the fit before it.

    `criterion` is "bic" or "aic". `options` are `estimate`'s equation, solver, q, update, m_step,
    tol and max_iter. The number of types that `model` holds does not matter. Each fit of a game
    also has `estimate`'s search for the equilibria, unless `n_starts` is 1.
    """
    # A fit's warning may advise init="auto", which is what is done here anyway.
    if not isinstance(init := options.pop("init", "auto"), str) or init != "auto":
        raise OptionError(
            "select_types finds its own starts. Leave out init, or give yours to ddc.estimate."
        )
    find_name(criterion, ("bic", "aic"), "criterion", OptionError)
    refuse_arrays(initial_state=initial_state, **options)
    for name in options:
        known = ("equation", "solver", "q", "update", "m_step", "tol", "max_iter")
        find_name(name, known, "option of select_types", OptionError)
    if not isinstance(model, Model):
        raise OptionError(f"Expected a model, not {type(model).__name__}. The model comes first.")
    for restriction in model.constraints.of_types:
        rules = model.constraints.of_type(restriction.type_index)
        bounds = {
            n: tuple(e if math.isfinite(e) else None for e in ends)
            for n, ends in rules.bounds.items()
        }
        kept = {"fixed": rules.fixed, "shared": [*rules.shared], "bounds": bounds}
        given = ", ".join(f"{option}={value}" for option, value in kept.items() if value)
        raise OptionError(
            f"select_types varies the number of types, but {restriction.label!r} restricts one of "
            "them. Estimate each model and compare their BICs, or restrict all types alike, as in "
            f"model.unconstrained().constrain({given})."
        )
    initial_state = model.first_state(initial_state)
    choose_equation = options.get("equation", "auto") == "auto"
    planning = {"n_starts": n_starts, "seed": seed, "choose_equation": choose_equation}
    results: dict[int, Result] = {}
    if isinstance(panel, Panel) and panel.grid in (None, model.space.signature):
        panel = comparable(panel, *(model.with_parameters(n_types=count) for count in (1, 2)))
    for count in range(1, type_count(max_types, "max_types", OptionError) + 1):
        try:
            sized = for_search(model.with_parameters(n_types=count).settled(), panel)
            sized = sized.for_panel(panel, initial_state)
            problem = Problem(sized, panel, initial_state)
            method = choose_method(sized, **options, likelihood=problem.fits_first_state)
            results[count] = _fit_one_more_type(problem, method, results.get(count - 1), planning)
        except DDCError as error:
            if not results:
                raise
            message = f"The table ends at {counted(count - 1, 'type')}, as more failed: {error}"
            warn(message, ConvergenceWarning)
            break
        if count > 1:
            results[count] = _reaching_nested(results[count], results[count - 1], n_starts, seed)
    selection = TypeSelection(results, criterion)
    if doubts := selection._doubts():
        warn(" ".join(doubts), ConvergenceWarning)
    if (caution := counted_cells(panel)) is not None:
        warn(caution)
    # Surplus types are expected to be degenerate, so only the chosen fit's warnings are raised.
    if selection._chosen is not None:
        announced(selection.best)
    return selection


def _collapsed(result: Result) -> bool:
    return any(finding.code == COLLAPSED_VARIANCE for finding in result.findings)


def _fit_one_more_type(
    problem: Problem, method: Method, fewer: Result | None, planning: dict[str, Any]
) -> Result:
    """Start from splits of the smaller fit, and by the default search if those gain nothing."""
    started = time.perf_counter()

    def finished(init: Result | str) -> Job:
        job = search.plan(problem, method, init, **planning)
        job.may_maximise = problem.initial_state == "stationary"
        job.finish()
        return job

    if fewer is None:
        return job_result(finished("auto"), started)
    if problem.model.is_game:
        # Splits stay in the smaller fit's equilibrium. Only the default search leaves it.
        searched, split = finished("auto"), finished(fewer)
        results = [job_result(searched, started)]
        split_gains = split.conclude().loglik > results[0].loglik + _accuracy(fewer)
        if split_gains or not _is_sound(results[0]):
            results.append(job_result(split, started))
    else:
        results = [job_result(finished(fewer), started)]
        if abs(results[0].loglik - fewer.loglik) <= _accuracy(fewer) or _collapsed(results[0]):
            results.append(job_result(finished("auto"), started))
    return max(results, key=lambda fit: (not _collapsed(fit), fit.converged, fit.loglik))


def _is_sound(result: Result) -> bool:
    return result.converged and not _collapsed(result)


def _reaching_nested(more: Result, fewer: Result, n_starts: int | None, seed: int) -> Result:
    """Search again if the maximum is below that of fewer types, which more types can copy."""
    if not more.converged or is_maximum(more):
        return more
    floor = fewer.max_loglik - _accuracy(more)
    if not more.max_loglik >= floor:
        with suppress(DDCError):
            maximum = searched_maximum(more, n_starts, seed)
            if not maximum.loglik <= more.max_loglik + _accuracy(more):
                more = _estimate_at(maximum, more)
    if more.max_loglik >= floor:
        vars(more)["max_loglik"] = max(more.max_loglik, fewer.max_loglik)
    return more


def _estimate_at(maximum: Fit, like: Result) -> Result:
    """Return the estimate by the method of `like` if it rests near this maximum, or else that."""
    started = time.perf_counter() - like.seconds
    with suppress(DDCError):
        problem = Problem(like._model, like.panel, like.initial_state)
        job = search.plan(problem, like.method, Estimate.from_fit(maximum, 0.0))
        job.finish()
        result = job_result(job, started)
        if _is_sound(result) and result.max_loglik >= maximum.loglik - _accuracy(like):
            return result
    return fit_result(Evidence(maximum), started, [ONLY_MAXIMUM], [])
