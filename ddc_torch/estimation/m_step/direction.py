"""Newton's direction for a mixture logit, within bounds and where the Hessian is deficient."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ddc_torch.estimation.m_step.curvature import Curvature
from ddc_torch.estimation.m_step.metric import Metric

_FLAT = 1e-6
"""Information, in typical observations, below which the data say nothing about a direction."""
_UNIDENTIFIED = 1e-6
"""The same, as a share of the information that observed types would give."""


@dataclass(frozen=True)
class Direction:
    """In the flattened ψ."""

    step: Tensor
    drift: Tensor
    """The directions in which the likelihood is flat, as columns. The step leaves them out."""
    regular: bool
    """Whether the Hessian needed no repair."""


def bounded_direction(
    curvature: Curvature,
    metric: Metric,
    reach: float | None,
    basis: Tensor,
    at_low: Tensor,
    at_high: Tensor,
) -> Direction:
    """`direction`, along those columns of `basis` that no bound blocks."""

    def blocked(move: Tensor) -> Tensor:
        return ((at_low & (move < 0)) | (at_high & (move > 0))).to(basis) @ basis.abs() > 0

    if not bool((at_low | at_high).any()):
        return direction(curvature, metric, reach, basis)
    basis = basis[:, ~blocked(basis @ (metric.plain(basis.T) @ curvature.gradient))]
    while True:
        found = direction(curvature, metric, reach, basis)
        stopped = blocked(metric.centred(found.step))
        if not bool(stopped.any()):
            return found
        basis = basis[:, ~stopped]


def direction(
    curvature: Curvature, metric: Metric, reach: float | None, basis: Tensor
) -> Direction:
    """Newton's step in the span of `basis`, which is in centred coordinates.

    Where types are hidden, give `reach`: no direction moves ψ by more than that length.
    """
    basis = metric.plain(basis.T).T
    information, axes = torch.linalg.eigh(basis.T @ curvature.complete @ basis)
    axes = basis @ axes
    # In a run that cycles, a direction that is all but flat would rattle for ever.
    least, slight = (_FLAT, 10 * _FLAT) if curvature.penalty is None else (100 * _FLAT,) * 2
    drift, regular = axes[:, :0], not len(information) or float(information[0]) >= least
    if not regular:
        # Far from its peak an outcome's density is convex, and is climbed as if it were not.
        concave, information = float(information[0]) > -least, information.abs()
        flat = (information < least) & ((curvature.gradient @ axes).abs() < slight)
        drift, axes, information = axes[:, flat], axes[:, ~flat], information[~flat]
        regular = concave and bool((information >= _FLAT).all())
        information = information.clamp_min(_FLAT)
    if reach is None:
        return Direction(axes @ (curvature.gradient @ axes / information), drift, regular)
    # In these coordinates the complete information is the identity, and an EM step the gradient.
    axes = axes * information.rsqrt()
    lost, rotation = torch.linalg.eigh(axes.T @ curvature.missing @ axes)
    axes, kept = axes @ rotation, 1 - lost
    gradient = curvature.gradient @ axes
    # Where the likelihood is convex or flat, climb with a positive curvature that shrinks with
    # the gradient, so that convergence to a proper maximum is still quadratic.
    floor = (0.1 * gradient.abs()).clamp(1e-4, 0.1)
    # Each direction is shortened by itself, so that a small type does not hold up the others.
    floor = floor.maximum(gradient.abs() * metric.lengths(axes.T) / reach)
    if not bool((kept >= floor).all()):
        regular, level = False, (kept.abs() < _UNIDENTIFIED) & (gradient.abs() < 1e-3)
        drift = torch.cat([drift, axes[:, level] / metric.lengths(axes.T[level])], 1)
        gradient = gradient * ~(level & (gradient.abs() < _UNIDENTIFIED))
    return Direction(axes @ (gradient / torch.maximum(kept.abs(), floor)), drift, regular)
