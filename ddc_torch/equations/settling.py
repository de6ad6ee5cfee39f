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
from ddc_torch.parts.continuous.cloud import Cloud
from ddc_torch.parts.continuous.region import Region
from ddc_torch.parts.states.continuous import HIGHEST_DEGREE

DIVERGENCE = (
    "With continuous variables the expectation is a fit, and its errors can feed on themselves "
    "where the variables are very persistent or the utility grows fast. Try another degree, or put "
    "the most persistent variable on a grid, as an AR1."
)
_AT_THE_LIMIT = (
    "That is the richest basis that could be afforded and solved. Smooth any jump in the utility, "
    "or put a very persistent variable on a grid, as an AR1."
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
    """Enrich an automatic basis by `solve(model, first probabilities)`, and only check another.

    Return the solution with the last change of its choice probabilities, and warn if that is large.
    """
    declared = solution.model.cloud
    assert declared is not None
    theta, error = solution.model.theta.detach(), math.nan
    while model := enriched(solution.model, theta, solution.grid_values):
        carried = carried_values(solution.model, model, theta, solution.grid_values)
        ccp = Beliefs(model, model.normalised(carried), theta).ccp
        try:
            richer = solve(model, ccp.flatten(3).mT.squeeze(1))
        except DDCError:
            break
        assert model.cloud is not None
        gaps = Beliefs(model, model.normalised(richer.grid_values), theta).ccp - ccp
        error = _typical(gaps, model.cloud, declared.region)
        # The highest basis is kept back, so that a counterfactual has one to be checked on.
        is_highest = model.cloud.resolution.exponents.max() > HIGHEST_DEGREE
        if error <= _AIM or is_highest or not declared.is_automatic:
            break
        solution = richer
        if error <= _TOLERATED and model.cloud.fit.basis.numel() > _DEAR:
            break
    if not error <= _TOLERATED:
        doubt = f"they differ from those on another basis by typically {error:.2g}"
        doubt = (
            "no richer basis could be afforded and solved to check them"
            if math.isnan(error)
            else doubt
        )
        remedy = (
            _AT_THE_LIMIT if declared.is_automatic else 'Raise the degree, or leave it at "auto".'
        )
        message = f"The choice probabilities have not settled on {solution.model.cloud}: {doubt}."
        warn(f"{message} {remedy}", ConvergenceWarning)
    return solution, error


def _typical(gaps: Tensor, cloud: Cloud, asked: Region) -> float:
    """Return the largest root mean square over the states, of any type, player and action.

    A range that was widened counts only as far as it was `asked` for.
    """
    standard = asked.standard(cloud.stacked(cloud.values))[:, [*asked.bounded]]
    weights = cloud.fit.weights * (standard.abs() <= 1 + 1e-9).all(1)
    by_point = gaps.square().flatten(3).unflatten(3, (-1, cloud.size)).mean(3)
    return float((by_point @ (weights / weights.sum()).to(gaps)).max().sqrt())
