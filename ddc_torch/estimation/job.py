"""A whole estimation, one outer step at a time: the runs from every start that is followed up."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from ddc_torch.estimation.iterate import State
from ddc_torch.estimation.run import Fit, Run

_CATCH_UP = 30
"""A run is dropped if this many steps like its last would leave it behind a converged one."""


@dataclass(frozen=True)
class Origin:
    """How many starts and moves led to an optimum of the screening, and its height there."""

    starts: int = 1
    moves: int = 0
    screened: float = math.nan


@dataclass
class Job:
    """Call `advance` until `done`, then `conclude`. A plain loop or Lightning may do so."""

    runs: list[Run]
    origins: list[Origin] = field(default_factory=list)
    """One for each run, and then those of the optima that were only screened."""
    notes: list[str] = field(default_factory=list)
    _fits: dict[int, tuple[int, Fit]] = field(default_factory=dict, init=False, repr=False)

    @property
    def done(self) -> bool:
        """Whether every run has stopped."""
        return all(run.done or self._dropped(run) for run in self.runs)

    def advance(self) -> dict[str, float]:
        """One outer step of the first unfinished run. "start" is that run's number, from 1."""
        number = next(k for k, run in enumerate(self.runs) if not (run.done or self._dropped(run)))
        return self.runs[number].advance() | {"start": float(number + 1)}

    def conclude(self) -> Fit:
        """The highest of the converged runs, or of all if none has converged."""
        fits = [self._fit(k) for k, run in enumerate(self.runs) if not self._dropped(run)]
        return max(fits, key=lambda fit: (fit.converged, _height(fit.mixture.loglik)))

    def finish(self) -> Fit:
        """Advance to the end, and conclude."""
        while not self.done:
            self.advance()
        return self.conclude()

    def highest_unfinished(self) -> float:
        """The largest log-likelihood at which a run stopped without converging."""
        outcomes = map(self._outcome, range(len(self.runs)))
        heights = [_height(loglik) for loglik, status in outcomes if status == "not converged"]
        return max(heights, default=-math.inf)

    def optima(self) -> pd.DataFrame:
        """The distinct optima: those that were followed up by height, and then the others."""
        rows: list[dict[str, Any]] = []
        for number, origin in enumerate(self.origins or [Origin()] * len(self.runs)):
            loglik, status = self._outcome(number)
            for row in rows:
                close = max(1e-3, 10 * self.runs[0].method.tol)
                if status == row["status"] == "converged" and abs(row["loglik"] - loglik) < close:
                    row["loglik"] = max(row["loglik"], loglik)
                    row["starts"] += origin.starts
                    row["moves"] += origin.moves
                    break
            else:
                rows.append({"loglik": loglik, **vars(origin), "status": status})
        rows.sort(key=lambda row: (row["status"] != "converged", -_height(row["loglik"])))
        # The screening leaves out the first state, so only its differences compare with loglik.
        shift = self._outcome(0)[0] - max((row["screened"] for row in rows), key=_height)
        table = {key: [row[key] for row in rows] for key in ("loglik", "starts", "moves", "status")}
        return pd.DataFrame(table | {"screened": [row["screened"] + shift for row in rows]})

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain containers, from which a job that was set up alike resumes."""
        return {
            "runs": [
                {"state": vars(r.state), "history": [*r.history], "flat": r.flat, "q": r.method.q}
                for r in self.runs
            ],
            "origins": [dict(vars(origin)) for origin in self.origins],
            "notes": list(self.notes),
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """Go on from `state_dict`."""
        problem, method = self.runs[0].problem, self.runs[0].method
        self.runs = [
            Run(problem, replace(method, q=r["q"]), State(**r["state"]), [*r["history"]], r["flat"])
            for r in saved["runs"]
        ]
        self.origins = [Origin(**origin) for origin in saved["origins"]]
        self.notes, self._fits = list(saved["notes"]), {}

    def _fit(self, number: int) -> Fit:
        run = self.runs[number]
        if self._fits.get(number, (None,))[0] != len(run.history):
            self._fits[number] = len(run.history), run.conclude()
        return self._fits[number][1]

    def _outcome(self, number: int) -> tuple[float, str]:
        if number >= len(self.runs):
            return math.nan, "screened"
        fit = self._fit(number)
        if self._dropped(self.runs[number]):
            return fit.mixture.loglik, "dropped"
        stopped = "not converged" if fit.method.steps is None else "stopped"
        return fit.mixture.loglik, "converged" if fit.converged else stopped

    def _dropped(self, run: Run) -> bool:
        """Whether an unfinished run has settled below an earlier, converged one."""
        if run.done or len(run.history) < 3:
            return False
        earlier = self.runs[: next(k for k, other in enumerate(self.runs) if other is run)]
        best = max((r.history[-1]["loglik"] for r in earlier if r.converged), default=-math.inf)
        first, second, last = (row["loglik"] for row in run.history[-3:])
        pace = max(abs(last - second), 0.1 * abs(second - first))
        return last + _CATCH_UP * pace < best - 0.1


def _height(loglik: float) -> float:
    return -math.inf if math.isnan(loglik) else loglik
