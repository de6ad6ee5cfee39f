"""How far an outer step moved, and how well its systems were solved, for the stopping rule."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from ddc_torch.estimation.m_step import DesignProducts, Maximum
from ddc_torch.estimation.outer_step.linearisation import SolvedEndpoint
from ddc_torch.estimation.step_control.control import Endpoint
from ddc_torch.likelihood import Mixture
from ddc_torch.solvers.maps import sup_norm, worst
from ddc_torch.support.device_transfers import fetched

_LARGE = 100.0
"""A larger parameter's change is relative, as small units or a far centre may be the cause."""


@dataclass(frozen=True)
class StepReport:
    """What one outer step measured. Changes are those proposed, before any shortening."""

    maximum: Maximum
    """The M-step's proposal. In a batch it holds that of all fits."""
    loglik: float
    flat: Tensor
    estimates: np.ndarray
    """Each type's θ beside its share."""
    theta_change: float
    pi_change: float
    ccp_change: float
    value_change: float
    residual: float
    products: int
    stalled: bool
    shrink: float
    """The share of the residual that the q steps left, as far as the solver knows."""


@np.errstate(invalid="ignore")
def reports(
    moments: DesignProducts,
    before: Mixture,
    maximum: Maximum,
    end: Endpoint,
    on_grid: tuple[Tensor, Tensor],
    solves: list[tuple[float, int, bool, float]],
    shortened: bool,
) -> list[StepReport]:
    """Return each fit's report, with one read from the device.

    `on_grid` has each type's changes of P and of the level, and `solves` each fit's last four
    fields. `shortened` says that θ could not go all the way to the `maximum`.
    """
    sample, after, start = moments.sample, maximum.mixture, moments.design.centre
    n_fits, change = math.prod(sample.units.fits), maximum.theta - start
    shares = sup_norm(after.prior - before.prior) if after.n_types > 1 else None
    # An outcome's parameters may be in any units, and then a small change may be a large one.
    # So may that of a step towards an edge at which the utility's slope is infinite.
    by_effect = sample.sources or shortened
    moves = moments.metric.first(start.shape[1]).lengths(change) if by_effect else None
    if sample.seen is not None:
        # Where the shocks are in money, so are the parameters that move a choice as little.
        size = after.choices.shocks.typical_size(sample.sites.cell_shape[0])
        units = moments.metric.scale[: start.shape[1]].reciprocal().clamp(1, max(size, 1))
        start, change = start / units, change / units
    read = fetched(end.theta, after.pi, after.total, start, change, moves, shares, *on_grid)
    ends, pi, logliks, starts, steps, lengths, *others = (
        np.zeros((n_fits, 1)) if each is None else each.numpy().reshape(n_fits, -1) for each in read
    )
    relative = abs(steps) / np.maximum(abs(starts) / _LARGE, 1)
    of_rows = np.maximum(lengths, np.reshape(maximum.shortfall, (-1, 1))) / _LARGE
    changes = np.stack([part.max(1) for part in (np.hstack([relative, of_rows]), *others)], 1)
    changes = np.where(np.isnan(changes), math.inf, changes).tolist()
    estimates = np.concatenate([ends.reshape(*pi.shape, -1), pi[..., None]], 2)
    flats = maximum.flat.tensor_split(n_fits) if sample.units.fits else [maximum.flat]
    by_fit = zip(logliks[:, 0].tolist(), flats, estimates, changes, solves, strict=True)
    rows: list[tuple[Any, ...]] = [(*fit, *moves, *solve) for *fit, moves, solve in by_fit]
    return [StepReport(maximum, *row) for row in rows]


def solves_of(end: SolvedEndpoint, n_types: int) -> list[tuple[float, int, bool, float]]:
    """Return each fit's residual, products, stall and shrink, over the groups of its types."""
    by_fit: dict[int, list[tuple[float, int, int, bool, float]]] = {}
    for group, level in zip(end.groups, end.levels, strict=True):
        inner, solves = group.inner, [solve for solve in (group.inner, group.ergodic) if solve]
        residual = worst(*(solve.last_residual for solve in solves))
        shrink = inner.last_residual / max(inner.first_residual, 1e-300)
        row = (residual, inner.products, level.products, any(s.stalled for s in solves), shrink)
        for fit in range(group.types.start // n_types, -(-group.types.stop // n_types)):
            by_fit.setdefault(fit, []).append(row)
    largest = (map(max, zip(*rows, strict=True)) for rows in by_fit.values())
    return [(r, first + last, stalled, s) for r, first, last, stalled, s in largest]
