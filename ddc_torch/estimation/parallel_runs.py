"""Runs that workers finish, and that a job then goes through step by step.

A job drops a run by comparing it with the others. Replaying lets it decide just as it does when
it takes the steps itself, so the result does not depend on the workers.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from torch import Tensor

from ddc_torch.errors import DDCError
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.method import Method
from ddc_torch.estimation.outer_step.iterate import Iterate
from ddc_torch.estimation.single_run import Run
from ddc_torch.estimation.step_control import StepMemory
from ddc_torch.support.workers import Workers

Step = tuple[dict[str, float], Tensor | None, float] | DDCError
"""A row of the history, with the run's peak and q after it."""


def run_elsewhere(runs: list[Run], workers: Workers) -> list[Run]:
    """Have workers finish new runs of one problem and method, and return their replays."""
    problem, method = runs[0].problem, runs[0].method
    states, device = [(run.state, run.memory) for run in runs], problem.model.origin.device
    ends = workers.map(partial(_finished, problem, method), states, device)
    return [_ReplayedRun(problem, method, **end) for end in ends]


@dataclass(eq=False)
class _ReplayedRun(Run):
    """A run that gives out steps already taken. It holds its last iterate from the beginning."""

    steps: list[Step] = field(default_factory=list)

    def advance(self) -> dict[str, float]:
        if isinstance(step := self.steps[len(self.history)], DDCError):
            raise step
        row, self.peak, q = step
        self.history.append(row)
        self.method = replace(self.method, q=q)
        return row


def _finished(
    problem: Problem, method: Method, start: tuple[Iterate, StepMemory]
) -> dict[str, Any]:
    run, steps = Run(problem, method, start[0], memory=start[1]), list[Step]()
    try:
        while not run.done:
            steps.append((run.advance(), run.peak, run.method.q))
    except DDCError as error:
        steps.append(error)
    return {"state": run.state, "flat": run.flat, "memory": run.memory, "steps": steps}
