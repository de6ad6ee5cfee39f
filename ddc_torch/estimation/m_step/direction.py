"""Newton's direction for a mixture logit, within bounds and where the Hessian is deficient."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ddc_torch.estimation.m_step.curvature import Curvature

_FLAT = 1e-6
"""Information, in typical observations, below which the data say nothing about a direction."""


@dataclass(frozen=True)
class Direction:
    """In the flattened ψ."""

    step: Tensor
    drift: Tensor
    """The directions in which the likelihood is flat, as columns. The step leaves them out."""
    regular: bool
    """Whether the Hessian needed no repair."""


def bounded_direction(
    curvature: Curvature, per_length: Tensor | None, basis: Tensor, at_low: Tensor, at_high: Tensor
) -> Direction:
    """`direction`, along those columns of `basis` that no bound blocks."""

    def blocked(move: Tensor) -> Tensor:
        return ((at_low & (move < 0)) | (at_high & (move > 0))).to(basis) @ basis.abs() > 0

    if not bool((at_low | at_high).any()):
        return direction(curvature, per_length, basis)
    basis = basis[:, ~blocked(basis @ (basis.T @ curvature.gradient))]
    while True:
        found = direction(curvature, per_length, basis)
        stopped = blocked(found.step)
        if not bool(stopped.any()):
            return found
        basis = basis[:, ~stopped]


def direction(curvature: Curvature, per_length: Tensor | None, basis: Tensor) -> Direction:
    """Newton's step in the span of `basis`.

    Where types are hidden, give `per_length`: no direction moves ψ by more than its inverse.
    """
    information, axes = torch.linalg.eigh(basis.T @ curvature.complete @ basis)
    axes = basis @ axes
    drift, regular = axes[:, :0], not len(information) or float(information[0]) >= _FLAT
    if not regular:
        flat = (information < _FLAT) & ((curvature.gradient @ axes).abs() < 10 * _FLAT)
        drift, axes, information = axes[:, flat], axes[:, ~flat], information[~flat]
        regular, information = bool((information >= _FLAT).all()), information.clamp_min(_FLAT)
    if per_length is None:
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
    floor = floor.maximum(gradient.abs() * (axes * per_length[:, None]).abs().amax(0))
    regular = regular and bool((kept >= floor).all())
    return Direction(axes @ (gradient / torch.maximum(kept.abs(), floor)), drift, regular)
