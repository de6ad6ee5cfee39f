"""The stopping rule: when a run has converged, has given up, or is not worth going on with.

Let d be the largest of a step's `MEASURES`, and ρ its ratio to that of the step before. A run has
converged when d ≤ tol and d ρ / (1 − ρ) ≤ 3 tol, which bounds all further steps at that rate.
The rule reads the history alone, so it knows nothing of how the steps' lengths were chosen.
"""

import math
from dataclasses import dataclass

from ddc_torch.estimation.method import Method
from ddc_torch.solvers.maps import worst

History = list[dict[str, float]]
"""A row for each outer step, with the log-likelihood, the measures and the estimates."""
MEASURES = ("theta_change", "pi_change", "ccp_change", "value_change", "residual")
"""θ's change is the one proposed, so a step that was halved cannot pass for convergence."""

_ROUNDING = 1e-12
_CATCH_UP_STEPS = 30
_SETTLED = 0.3


@dataclass(frozen=True)
class StoppingRule:
    """It ends a run by the method's `tol`, `max_iter` and `steps`."""

    method: Method
    has_edges: bool = False
    """Whether the likelihood has outcomes or transitions, whose densities may end at some θ."""

    def converged(self, history: History) -> bool:
        """Say whether the last step was small, and so are all that would follow at its rate."""
        last, tol = last_distance(history), self.method.tol
        if not last <= tol:
            return False
        rate = min(0.999, last / max(last_distance(history[-2:-1]), 1e-300))
        return last <= _ROUNDING or last * rate / (1 - rate) <= 3 * tol

    def done(self, history: History) -> bool:
        """Say whether the run has converged, broken down, used up its steps or stuck at an edge."""
        if not history:
            return False
        if last_distance(history) == math.inf:
            return True
        if self.method.steps is not None:
            return len(history) >= self.method.steps
        recent = [(row["loglik"], row["theta_change"]) for row in history[-3:]]
        stuck = self.has_edges and recent == recent[-1:] * 3
        return stuck or len(history) >= self.method.max_iter or self.converged(history)


def last_distance(history: History) -> float:
    """Return the largest measure of the last step, which is infinite before the first."""
    return worst(*(history[-1][measure] for measure in MEASURES)) if history else math.inf


def has_settled(history: History) -> bool:
    """Say whether the log-likelihood has stood nearly still in the last steps."""
    heights = [row["loglik"] for row in history[-2:]]
    return len(history) >= 3 and abs(heights[1] - heights[0]) < _SETTLED


def cannot_catch_up(history: History, loglik: float) -> bool:
    """Say whether many more steps like the last three would still leave a run below `loglik`."""
    first, second, last = (row["loglik"] for row in history[-3:])
    pace = max(abs(last - second), 0.1 * abs(second - first))
    return last + _CATCH_UP_STEPS * pace < loglik - 0.1
