"""A job: the runs from all the starts of one estimation, and the choice of the best of them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import Any, Literal, TypedDict

import pandas as pd

from ddc_torch.equations.solve import by_state, solve
from ddc_torch.errors import DDCError
from ddc_torch.estimation.method.base import ScoreMethod
from ddc_torch.estimation.method.options import efficient_method, likelihood_method
from ddc_torch.estimation.outer_step.iterate import Guess, Iterate
from ddc_torch.estimation.parallel_runs import run_elsewhere
from ddc_torch.estimation.single_run import Fit, Run
from ddc_torch.estimation.step_control import StepMemory
from ddc_torch.estimation.stopping import cannot_catch_up, has_settled
from ddc_torch.support.workers import Workers

_LOST = 25.0
"""A consistent estimate is never this far below a log-likelihood that its run passed through."""
_BEHIND = 2.0
"""A run that fell that far, or ran off, has found its way only if it ends nearer than this."""
_SAME_OPTIMUM = 0.02
"""Rough fits whose log-likelihoods differ by less are on their way to one optimum."""
_ARRIVING = 0.1
"""A run whose last step moved anything by more may only be passing by."""
_RAN_OFF = 10.0
"""A run has run off if its θ has moved a typical choice value by so much since its peak."""


@dataclass(frozen=True)
class Origin:
    """How many starts and moves led to an optimum of the screening, and its likelihood there."""

    starts: int = 1
    moves: int = 0
    screened: float = math.nan
    from_frequencies: bool = False
    """Whether the search for a game's equilibrium added the run."""


class BetterRun(TypedDict):
    """A run in another equilibrium that fits far better, as plain data for a checkpoint."""

    loglik: float
    against: float
    """The log-likelihood of the estimate that it beats."""
    reached_by: Literal["epl", "same_method", "unconverged"]


@dataclass
class Job:
    """Call `advance` until `done`, then `conclude`. A plain loop or Lightning may do so."""

    runs: list[Run]
    origins: list[Origin]
    """One for each run, and then those of the optima that were only screened."""
    notes: list[str] = field(default_factory=list)
    may_maximise: bool = False
    """Whether a run of maximum likelihood follows, if the paper's iteration loses its optimum."""
    workers: Workers = field(default_factory=Workers)
    equilibrium_search: Callable[["Job"], None] | None = None
    """It is given the job once the first runs have stopped, and may add a run."""
    better_runs: list[BetterRun] | None = None
    """Those of that search which the estimate does not follow. None until it has been made."""
    _fits: dict[Run, tuple[int, Fit | DDCError]] = field(default_factory=dict, repr=False)

    @property
    def done(self) -> bool:
        """Whether every run has stopped."""
        maximised = self.runs[-1].problem is not self.runs[0].problem
        return self._stopped and not (self.may_maximise and self.lost() and not maximised)

    def lost(self) -> float:
        """Return how far the best fixed point lies below the runs' peak, or 0 if not too far.

        With the first state's density held fixed, a short panel's equations may have no solution
        near the likelihood's maximum. The iteration then drifts past it, to a degenerate one.
        """
        problem = self.runs[0].problem
        asked = [run for run in self.runs if run.problem is problem and run.history]
        asked = [run for run in asked if not self._collapsed(run)]
        if problem.initial_state != "stationary" or not problem.needs_long_run or not asked:
            return 0.0
        ends = [run for run in asked if run.converged] or asked
        best = max(_height(run.history[-1]["loglik"]) for run in ends)
        gap = max(run.highest for run in asked) - best
        if not gap > _BEHIND or any(run.peak is None for run in asked):
            return 0.0
        # The fall of a run that never stood above the best end says nothing about that end.
        above = [run for run in asked if run.highest - best > _BEHIND]
        heights = [[_height(row["loglik"]) for row in run.history] for run in above]
        fall = max(max(after) - min(after[after.index(max(after)) :]) for after in heights)
        return gap if max(gap, fall) > _LOST or min(map(_travelled, ends)) > _RAN_OFF else 0.0

    def advance(self) -> dict[str, float]:
        """Take one outer step of an unfinished run. "start" is that run's number, from 1."""
        if self.workers.spread and len(self.runs) > 1 and not self.runs[0].history:
            self.runs = run_elsewhere(self.runs, self.workers)
        if self._stopped:
            self.add(_maximising(max(self.runs, key=lambda run: run.highest)), Origin(starts=0))
        number = self.runs.index(self._next())
        row, mean_weight = self.runs[number].advance(), self.runs[0].problem.panel.mean_weight
        if self.equilibrium_search and self.better_runs is None and self._stopped:
            self.better_runs = []
            self.equilibrium_search(self)
        return row | {"loglik": row["loglik"] * mean_weight, "start": float(number + 1)}

    def add(self, run: Run, origin: Origin) -> None:
        """Follow up one more run, after the others."""
        self.origins.insert(len(self.runs), origin)
        self.runs.append(run)

    def conclude(self, as_asked: bool = False) -> Fit:
        """Return the best converged fit, or else the best of all. A collapsed density is last.

        `as_asked` leaves out a run of maximum likelihood that was added.
        """
        runs = [run for run in self.runs if run.problem is self.runs[0].problem or not as_asked]
        ends = [self._fit(run) for run in runs if not self._dropped(run)]
        fits = [end for end in ends if isinstance(end, Fit)]
        if not fits:
            raise next(end for end in ends if isinstance(end, DDCError))
        return max(
            fits,
            key=lambda fit: (not fit.mixture.collapsed, fit.converged, _height(fit.mixture.loglik)),
        )

    def finish(self) -> Fit:
        """Advance to the end, and conclude."""
        while not self.done:
            self.advance()
        return self.conclude()

    def leading(self, margin: float) -> tuple[list[Fit], list[Origin]]:
        """Return the distinct fits within `margin` of the best, the best first.

        The origins that come with them are theirs, and then those of all other optima.
        """
        sound, fits, followed, behind = [], list[Fit](), list[Origin](), list[Origin]()
        for run, origin in zip(self.runs, self.origins, strict=False):
            fit = None if self._dropped(run) else self._fit(run)
            if isinstance(fit, Fit) and not fit.mixture.collapsed:
                sound.append((fit, origin))
            else:
                behind.append(origin)
        for fit, origin in sorted(sound, key=lambda end: -_height(end[0].loglik)):
            if fits and fits[-1].mixture.loglik - fit.mixture.loglik < _SAME_OPTIMUM:
                known = followed[-1]
                starts, moves = known.starts + origin.starts, known.moves + origin.moves
                followed[-1] = replace(known, starts=starts, moves=moves)
            elif fits and fits[0].mixture.loglik - fit.mixture.loglik > margin:
                behind.append(origin)
            else:
                fits.append(fit)
                followed.append(origin)
        return fits, [*followed, *behind, *self.origins[len(self.runs) :]]

    def highest_unfinished(self) -> float:
        """Return the largest log-likelihood at which a run stopped without converging."""
        outcomes = map(self._outcome, self.runs)
        heights = [_height(loglik) for loglik, status in outcomes if status == "not converged"]
        return max(heights, default=-math.inf)

    def optima(self) -> pd.DataFrame:
        """List the distinct optima: those followed up, best first, and then those only screened."""
        rows: list[dict[str, Any]] = []
        problem, close = self.runs[0].problem, max(1e-3, 10 * self.runs[0].method.tol)
        for run, origin in zip_longest(self.runs, self.origins):
            loglik, status = self._outcome(run) if run else (math.nan, "screened")
            for row in rows:
                if status == row["status"] == "converged" and abs(row["loglik"] - loglik) < close:
                    row["loglik"] = max(row["loglik"], loglik)
                    row["starts"] += origin.starts
                    row["moves"] += origin.moves
                    break
            else:
                rows.append({"loglik": loglik, **vars(origin), "status": status})
                rows[-1]["runs_off"] = status == "converged" and _runs_off(run)
        rows.sort(key=lambda row: (row["status"] != "converged", -_height(row["loglik"])))
        # The screening's likelihood is approximate, so only its differences compare with loglik.
        shift = self._outcome(self.runs[0])[0] - max((row["screened"] for row in rows), key=_height)
        for row in rows:
            row["loglik"] *= problem.panel.mean_weight
            row["screened"] = (row["screened"] + shift) * problem.panel.mean_weight
        columns = ("loglik", "starts", "moves", "status", "screened", "runs_off")
        return pd.DataFrame({key: [row[key] for row in rows] for key in columns})

    def state_dict(self) -> dict[str, Any]:
        """Return tensors and plain containers, from which a job that was set up alike resumes."""
        return {
            "runs": [
                {"state": vars(r.state) | vars(r.memory), "history": [*r.history]}
                | {"flat": r.flat, "q": r.method.q}
                | {"peak": r.peak, "maximises": r.problem is not self.runs[0].problem}
                | {"epl": r.method.equation.sets_beliefs}
                for r in self.runs
            ],
            "origins": [dict(vars(origin)) for origin in self.origins],
            "notes": list(self.notes),
            "better_runs": self.better_runs,
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """Resume from what `state_dict` gave, in this release or in an earlier one."""
        problem, method = self.runs[0].problem, self.runs[0].method
        self.runs = []
        for r in saved["runs"]:
            run_problem = problem.as_likelihood() if r.get("maximises") else problem
            run_method = likelihood_method(problem.model, method) if r.get("maximises") else method
            run_method = efficient_method(problem.model, run_method) if r.get("epl") else run_method
            # Earlier releases had logit shocks alone, whose normalised values are log P.
            state = {"normalised" if k == "log_ccp" else k: v for k, v in r["state"].items()}
            memory = StepMemory(**{name: state.pop(name, None) for name in vars(StepMemory())})
            progress = (Iterate(**state), [*r["history"]], r["flat"], r.get("peak"), memory)
            self.runs.append(Run(run_problem, replace(run_method, q=r["q"]), *progress))
        self.origins = [Origin(**origin) for origin in saved["origins"]]
        self.notes, self._fits = list(saved["notes"]), {}
        self.better_runs = saved.get("better_runs")

    @property
    def _stopped(self) -> bool:
        return all(run.done or self._dropped(run) for run in self.runs)

    def _next(self) -> Run:
        """Return the run whose turn it is, which is the first unfinished one as a rule.

        The screening ranks a nonlinear utility's optima poorly. There a run whose likelihood has
        settled waits for the others, so that only the highest need converge.
        """
        waiting = [run for run in self.runs if not (run.done or self._dropped(run))]
        if waiting[0].problem.model.is_linear:
            return waiting[0]
        highest = max(waiting, key=lambda run: run.history[-1]["loglik"] if run.history else 0)
        return next((run for run in waiting if not has_settled(run.history)), highest)

    def _fit(self, run: Run) -> Fit | DDCError:
        """Conclude a run, or keep its error: it may have no likelihood while others do."""
        if run not in self._fits or self._fits[run][0] != len(run.history):
            try:
                self._fits[run] = len(run.history), run.conclude()
            except DDCError as error:
                self._fits[run] = len(run.history), error
        return self._fits[run][1]

    def _outcome(self, run: Run) -> tuple[float, str]:
        """Return the log-likelihood at which a run ended, and its status in the table of optima."""
        if self._dropped(run):
            joined = self._joined(run)
            return self._outcome(joined) if joined else (run.history[-1]["loglik"], "dropped")
        if isinstance(fit := self._fit(run), DDCError):
            return math.nan, "not converged"
        if fit.mixture.collapsed:
            return fit.mixture.loglik, "collapsed"
        stopped = "not converged" if fit.method.steps is None else "stopped"
        return fit.mixture.loglik, "converged" if fit.converged else stopped

    def _collapsed(self, run: Run) -> bool:
        """Whether a run has ended where an outcome's variance shrinks to nothing."""
        has_outcomes = bool(run.problem.model.outcome_names)
        return has_outcomes and run.done and self._outcome(run)[1] == "collapsed"

    def _dropped(self, run: Run) -> bool:
        """Whether an unfinished run has settled below a converged one."""
        if run.done or len(run.history) < 3:
            return False
        if self.origins[self.runs.index(run)].from_frequencies:
            # Its trial has already ended above the others, in the whole likelihood.
            return False
        rivals = [r for r in self.runs if r.converged and not self._collapsed(r)]
        best = max((rival.history[-1]["loglik"] for rival in rivals), default=-math.inf)
        return cannot_catch_up(run.history, best) or self._joined(run) is not None

    def _joined(self, run: Run) -> Run | None:
        """Return the converged run at whose optimum this one has all but arrived, if any.

        A twin's starts often lead to one optimum, and only there do the last steps cost much.
        """
        if not isinstance(run.method, ScoreMethod) or run.distance > _ARRIVING:
            return None
        heights = [row["loglik"] for row in run.history[-2:]]
        for rival in (r for r in self.runs if r.converged and not self._collapsed(r)):
            if all(abs(rival.history[-1]["loglik"] - each) < _SAME_OPTIMUM for each in heights):
                return rival
        return None


def _maximising(run: Run) -> Run:
    """Return a run of maximum likelihood that begins at this run's peak."""
    assert run.peak is not None
    problem, method = run.problem.as_likelihood(), likelihood_method(run.problem.model, run.method)
    theta, logits = run.peak.tensor_split([len(problem.model.names)], 1)
    played = by_state(run.state.ccp(problem.model)) if problem.model.is_game else None
    solution = solve(problem.model.with_parameters(theta), init=played, tol=1e-4)
    guess = Guess(theta.contiguous(), logits, solution.beliefs.normalised)
    return Run.from_guess(problem, method, guess)


def _runs_off(run: Run) -> bool:
    """Whether some of a run's θ has no finite estimate."""
    return run.flat is not None and bool(run.flat[:, : len(run.problem.model.names)].any())


def _travelled(run: Run) -> float:
    """How far θ has moved since the run's highest step."""
    assert run.peak is not None
    problem, d = run.problem, run.state.theta.shape[1]
    metric = problem.moments(problem.static).metric.first(d)
    return float(metric.lengths(run.state.theta - run.peak[:, :d]).max())


def _height(loglik: float) -> float:
    return -math.inf if math.isnan(loglik) else loglik
