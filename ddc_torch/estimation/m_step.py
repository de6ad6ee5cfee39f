"""The M-step: Newton's method on the mixture logit that a design defines."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ddc_torch.data.sample import Sample
from ddc_torch.estimation.design import Design
from ddc_torch.estimation.mixture import Curvature, Mixture
from ddc_torch.models.constraints import Constraints

_FLAT = 1e-6
"""Information, in typical observations, below which the data say nothing about a direction."""
_LONGEST_STEP = 4.0
"""In units of the choice values. Longer steps can land where the logit has saturated."""
_REACH = 15.0
"""How far a mixture's θ may move from the design's centre, in the same units.

Further out, a small type would fit its few units with the error of the design's linearisation.
"""


@dataclass(frozen=True)
class Maximum:
    """Where an M-step ended."""

    theta: Tensor
    mixture: Mixture
    loglik_before: float
    flat: Tensor
    """Which coordinates of ψ move along a direction that the data do not determine, (types, ·)."""
    steps: int


def maximise(
    design: Design,
    sample: Sample,
    constraints: Constraints,
    theta: Tensor,
    logits: Tensor,
    first_state: Tensor | None = None,
    *,
    weights: Tensor | None = None,
    tol: float = 1e-8,
    max_steps: int = 50,
    min_gain: float = -math.inf,
    derivatives: Callable[[Design, Mixture, Tensor], Curvature] = Curvature,
) -> Maximum:
    """Maximise the pseudo-likelihood in θ and the type logits.

    Given `weights` (types, units), maximise the weighted likelihood instead, which is the paper's
    single EM step. A parameter that runs to infinity is held where the likelihood has gone flat.
    A step that gains less than `min_gain` is the last.
    """
    n_types, d = theta.shape
    scale = torch.cat([slope_scale(design, sample), sample.covariates.square().mean(0).sqrt()])
    scale = torch.where(scale > 0, scale, 1.0).repeat(n_types)
    basis = free_directions(constraints, theta, logits) / scale[:, None]
    unbounded = logits.new_full(logits.shape[1:], torch.inf)
    lower, upper = constraints.limits(theta)
    lower, upper = lower.expand_as(theta), upper.expand_as(theta)
    hidden = weights is None and n_types > 1
    if hidden:
        reach = (design.centre * scale[:d]).abs().max().clamp_min(_REACH) / scale[:d]
        # One range for all types, which a shared parameter needs.
        known = torch.cat([design.centre, theta])
        lower = lower.maximum(known.amin(0).minimum(design.centre.amin(0) - reach))
        upper = upper.minimum(known.amax(0).maximum(design.centre.amax(0) + reach))
    low, high = (
        torch.cat([ends, (sign * unbounded).expand_as(logits)], 1).flatten()
        for sign, ends in ((-1, lower), (1, upper))
    )

    def evaluate(psi: Tensor) -> tuple[Mixture, float]:
        table = psi.view(n_types, -1)
        at = Mixture(sample, design.values(table[:, :d]), table[:, d:], first_state)
        return at, at.loglik if weights is None else float((weights * at.log_joint).sum())

    psi = torch.cat([theta, logits], 1).flatten()
    mixture, objective = evaluate(psi)
    before, drift, steps = mixture.loglik, basis[:, :0], 0
    while steps < max_steps and basis.shape[1]:
        steps += 1
        curvature = derivatives(design, mixture, mixture.posterior if weights is None else weights)
        longest = max(_LONGEST_STEP, float((psi * scale).abs().max()) / 2)
        newton = partial(_newton_step, curvature, hidden, scale / longest)
        step, drift, regular = _bounded_step(newton, curvature, basis, psi <= low, psi >= high)
        size = float((step * scale).abs().max())
        length = min(1.0, longest / max(size, 1e-300))
        for _ in range(30):
            trial = (psi + length * step).clamp(low, high)
            candidate, value = evaluate(trial)
            if value >= objective - 1e-13 * (1 + abs(objective)):
                break
            length /= 2
        else:
            break
        psi, mixture, objective, gain = trial, candidate, value, value - objective
        # After a plain Newton step the error is about the step's square.
        if gain < min_gain or size < 0.1 * tol or (regular and length == 1 and size**2 < 0.1 * tol):
            break
    flat = (drift * scale[:, None]).square().sum(1) > 0.01
    return Maximum(psi.view(n_types, -1)[:, :d], mixture, before, flat.view(n_types, -1), steps)


def slope_scale(design: Design, sample: Sample) -> Tensor:
    """By how much each parameter moves a typical observation's choice values, (d,)."""
    differences = design.slope[0, :, 1:] - design.slope[0, :, :1]
    visits = sample.totals.sum(0) / sample.n_choices
    return (differences.square_().mean(1) @ visits).sqrt()


def free_directions(constraints: Constraints, theta: Tensor, logits: Tensor) -> Tensor:
    """∂ψ/∂(free parameters): those of θ, then the logits of every type but the last."""
    of_theta = constraints.expansion(theta)
    (n_types, d, free), width = of_theta.shape, logits.shape[1]
    basis = theta.new_zeros(n_types, d + width, free + (n_types - 1) * width)
    basis[:, :d, :free] = of_theta
    identity = torch.eye(n_types * width, (n_types - 1) * width, device=theta.device)
    basis[:, d:, free:] = identity.view(n_types, width, (n_types - 1) * width)
    return basis.flatten(0, 1)


def _bounded_step(
    newton: Callable[[Tensor], tuple[Tensor, Tensor, bool]],
    curvature: Curvature,
    basis: Tensor,
    at_low: Tensor,
    at_high: Tensor,
) -> tuple[Tensor, Tensor, bool]:
    """Newton's step in the directions that no bound blocks."""

    def blocked(move: Tensor) -> Tensor:
        return ((at_low & (move < 0)) | (at_high & (move > 0))).to(basis) @ basis.abs() > 0

    if not bool((at_low | at_high).any()):
        return newton(basis)
    basis = basis[:, ~blocked(basis @ (basis.T @ curvature.gradient))]
    while True:
        step, drift, regular = newton(basis)
        stopped = blocked(step)
        if not bool(stopped.any()):
            return step, drift, regular
        basis = basis[:, ~stopped]


def _newton_step(
    curvature: Curvature, hidden: bool, per_length: Tensor, basis: Tensor
) -> tuple[Tensor, Tensor, bool]:
    """The step, the flat directions, and whether the Hessian needed no repair.

    In a mixture, no direction moves ψ by more than 1 / `per_length`.
    """
    information, axes = torch.linalg.eigh(basis.T @ curvature.complete @ basis)
    axes = basis @ axes
    drift, regular = axes[:, :0], not len(information) or float(information[0]) > 1
    if not regular:
        flat = (information < _FLAT) & ((curvature.gradient @ axes).abs() < 10 * _FLAT)
        drift, axes, information = axes[:, flat], axes[:, ~flat], information[~flat]
        regular = bool((information > 1).all())
    # In these coordinates the complete information is the identity, and an EM step the gradient.
    axes = axes * information.clamp_min(_FLAT).rsqrt()
    if not hidden:
        return axes @ (curvature.gradient @ axes), drift, regular
    lost, rotation = torch.linalg.eigh(axes.T @ curvature.missing @ axes)
    axes, kept = axes @ rotation, 1 - lost
    gradient = curvature.gradient @ axes
    # Where the likelihood is convex or flat, climb with a positive curvature that shrinks with
    # the gradient, so that convergence to a proper maximum is still quadratic.
    floor = (0.1 * gradient.abs()).clamp(1e-4, 0.1)
    # Each direction is shortened by itself, so that a small type does not hold up the others.
    floor = floor.maximum(gradient.abs() * (axes * per_length[:, None]).abs().amax(0))
    regular = regular and bool((kept >= floor).all())
    return axes @ (gradient / torch.maximum(kept.abs(), floor)), drift, regular
