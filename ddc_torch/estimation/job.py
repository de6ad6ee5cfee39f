"""A whole estimation, one outer step at a time: the runs from every start that is finished."""

from dataclasses import dataclass, replace
from typing import Any

from ddc_torch.estimation.run import Fit, Run
from ddc_torch.estimation.step import State


@dataclass
class Job:
    """Call `advance` until `done`, then `conclude`. A plain loop or Lightning may do so."""

    runs: list[Run]

    @property
    def done(self) -> bool:
        """Whether every run has stopped."""
        return all(run.done for run in self.runs)

    def advance(self) -> dict[str, float]:
        """One outer step of the first unfinished run. "start" is that run's number, from 1."""
        number, run = next((k, run) for k, run in enumerate(self.runs) if not run.done)
        return run.advance() | {"start": float(number + 1)}

    def conclude(self) -> Fit:
        """The best run's fit."""
        return max((run.conclude() for run in self.runs), key=lambda fit: fit.mixture.loglik)

    def finish(self) -> Fit:
        """Advance to the end, and conclude."""
        while not self.done:
            self.advance()
        return self.conclude()

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain containers, from which a job that was set up alike resumes."""
        return {
            "runs": [
                {"state": vars(r.state), "history": r.history, "flat": r.flat, "q": r.method.q}
                for r in self.runs
            ]
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """Go on from `state_dict`."""
        problem, method = self.runs[0].problem, self.runs[0].method
        self.runs = [
            Run(problem, replace(method, q=r["q"]), State(**r["state"]), r["history"], r["flat"])
            for r in saved["runs"]
        ]
