"""The basis on which a solution's choice probabilities have settled, when no data judge it.

Each richer basis has points of its own. The last solution is read there as data would read it, and
compared with the new one, so its error is measured where it was not fitted.
"""

import math
from collections.abc import Callable
from typing import Protocol, TypeVar

from torch import Tensor

from ddc_torch.equations.beliefs import Beliefs
from ddc_torch.errors import ConvergenceWarning, DDCError, warn
from ddc_torch.models import Model
from ddc_torch.models.resolution import carried_values, enriched

DIVERGENCE = (
    "With continuous variables the expectation is a fit, and its errors can feed on themselves "
    "where the variables are very persistent or the utility grows fast. Try another degree, or put "
    "the most persistent variable on a grid, as an AR1."
)
_DEAR = 5e6
"""With so many functions times points, a tolerated error is not worth a richer basis."""
_AIM, _TOLERATED = 2e-4, 5e-3
"""The aim moves an estimate from 20,000 rows by a few hundredths of a standard error."""


class Solved(Protocol):
    """A model with its choice values, (types, players, actions, L, Z)."""

    @property
    def model(self) -> Model: ...

    @property
    def grid_values(self) -> Tensor: ...


S = TypeVar("S", bound=Solved)


def settled_solution(solution: S, solve: Callable[[Model, Tensor], S]) -> tuple[S, float]:
    """Enrich the solution's basis by `solve(model, first probabilities)`, and warn if in vain.

    The last change of the choice probabilities comes with it.
    """
    theta, error = solution.model.theta.detach(), None
    while model := enriched(solution.model, theta, solution.grid_values):
        carried = carried_values(solution.model, model, theta, solution.grid_values)
        ccp = Beliefs(model, model.normalised(carried)).ccp
        try:
            richer = solve(model, ccp.flatten(3).mT.squeeze(1))
        except DDCError:
            break
        error = _typical(model, Beliefs(model, model.normalised(richer.grid_values)).ccp - ccp)
        if error <= _AIM:
            return solution, error
        solution = richer
        if error <= _TOLERATED and model.cloud and model.cloud.fit.basis.numel() > _DEAR:
            break
    if error is None or error > _TOLERATED:
        size = (
            "could not be measured"
            if error is None
            else f"was still {error:.2g} on the last but one"
        )
        warn(
            f"The choice probabilities have not settled on {solution.model.cloud}, the richest "
            f"basis that could be afforded and solved: their typical error {size}. Smooth any jump "
            "in the utility, or put a very persistent variable on a grid. To go without this "
            "check, declare a degree.",
            ConvergenceWarning,
        )
    return solution, math.nan if error is None else error


def _typical(model: Model, gaps: Tensor) -> float:
    """Return the largest root mean square over the states, of any type, player and action."""
    assert model.cloud is not None
    by_point = gaps.square().flatten(3).unflatten(3, (-1, model.cloud.size)).mean(3)
    return float((by_point @ model.cloud.fit.weights.to(gaps)).max().sqrt())
