"""Bounds for parameters that are themselves a probability or a rate in a user's formula.

Their estimates may lie on the edge, as when nobody at home is insured. Newton's steps would point
beyond it, where there is no likelihood, and would stop all other parameters too. As a bound, the
edge holds that one parameter and lets the others go on.
"""

import math

import torch
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.likelihood import Sample
from ddc_torch.likelihood.terms.direct import Source
from ddc_torch.likelihood.terms.outcome_derivatives import LOG_FLOOR
from ddc_torch.likelihood.terms.outcomes import Outcomes
from ddc_torch.likelihood.terms.transitions import ObservedTransitions
from ddc_torch.models import Model

MARGIN = 2.0**-40
"""An estimate stops this far inside. On the edge itself a type could not give some units' data at
all, and its score would lose what those units say in favour of leaving the edge."""

_NEAR = 1e-7


@torch.no_grad()
def natural_bounds(model: Model, sample: Sample) -> dict[str, tuple[float, float]]:
    """Return the bounds at 0 and 1 that the model lacks, with the user's on the other side."""
    rules, bounds = model.constraints, dict[str, tuple[float, float]]()
    for source in filter(_is_formula, sample.sources):
        for column in source.columns:
            name = model.names[column]
            if name in rules.fixed or name in dict(rules.domain):
                continue
            low, high = before = bounds.get(name) or rules.ranges.get(name, (-math.inf, math.inf))
            if low < MARGIN < high and _ends_at(model, source, column, 0.0, 1):
                low = MARGIN
            if low < 1 - MARGIN < high and _ends_at(model, source, column, 1.0, -1):
                high = 1 - MARGIN
            if (low, high) != before:
                bounds[name] = (low, high)
    return bounds


def _is_formula(source: Source) -> bool:
    """Say whether a user's function gives the density, so that it has no declared range."""
    if isinstance(source, Outcomes):
        return True
    owner = source.operator if isinstance(source, ObservedTransitions) else source
    law = getattr(owner, "law", None)
    return law is not None and law.is_checked


def _ends_at(model: Model, source: Source, column: int, edge: float, inward: int) -> bool:
    """Whether the density has a limit at the edge and none beyond it, wherever the others are."""
    origin = model.constraints.apply(model.origin[None])
    steps = 1e-3 * (1 + origin.abs()) * origin.new_tensor(range(2, 2 + origin.shape[1])).rsqrt()

    def logs(others: Tensor, distance: float) -> Tensor:
        theta = others.clone()
        theta[0, column] = edge + inward * distance
        return source.density(theta).log[0]

    for others in (model.constraints.apply(origin + size * steps) for size in (1, 2)):
        try:
            if not bool((beyond := logs(others, -_NEAR).isnan()).any()):
                return False
            near, nearer = logs(others, _NEAR), logs(others, _NEAR / 100)
        except (ModelError, AssertionError):
            # The formula refuses these values itself, and the search may never come near them.
            return False
        # A scale has no limit at zero, and its estimate is never there.
        if not bool((beyond & (nearer > LOG_FLOOR) & ((near - nearer).abs() < 0.01)).any()):
            return False
    return True
