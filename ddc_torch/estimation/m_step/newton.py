"""Newton's steps with a line search, within the restrictions on θ."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ddc_torch.estimation.m_step.curvature import Curvature, Moments
from ddc_torch.estimation.m_step.damping import Damping
from ddc_torch.estimation.m_step.direction import bounded_direction, direction
from ddc_torch.estimation.m_step.metric import Metric
from ddc_torch.host import fetched
from ddc_torch.likelihood import Mixture
from ddc_torch.parts.constraints import Constraints

_LONGEST_STEP = 4.0
"""In units of the choice values. Longer steps can land where the logit has saturated."""
_REACH = 15.0
"""How far a mixture's θ may move from the design's centre, in the same units.

Further out, a small type would fit its few units with the error of the design's linearisation.
"""
_STILL_RISING = 0.58
"""A step that gains this share of what its slope promised is too short: a parabola gives half."""
_SHORT_STEP = 0.1
"""After one, a Hessian that sums over hidden paths serves again: it is most of a step's cost."""
_STUCK = 1e-2
_WORTH_STRETCHING = 1.0
"""A smaller gain may come from a parameter that runs to infinity, which needs no hurrying."""


@dataclass(frozen=True)
class Maximum:
    """Where an M-step ended."""

    theta: Tensor
    mixture: Mixture
    loglik_before: float
    flat: Tensor
    """Which coordinates of ψ move along a direction that the data do not determine, (types, ·)."""
    shortfall: float = 0.0
    """The length of a step that promised a gain, but could not be taken."""


@dataclass(frozen=True)
class _Point:
    psi: Tensor
    """In centred coordinates."""
    curvature: Curvature
    height: float


def maximise(
    moments: Moments,
    constraints: Constraints,
    theta: Tensor,
    logits: Tensor,
    *,
    weights: Tensor | None = None,
    damping: Damping | None = None,
    tol: float = 1e-8,
    max_steps: int = 50,
    min_gain: float = -math.inf,
) -> Maximum:
    """Maximise the pseudo-likelihood in θ and the type logits.

    Given `weights` (types, units), maximise the weighted likelihood instead, which is the paper's
    single EM step. A parameter that runs to infinity is held where the likelihood has gone flat.
    A step that gains less than `min_gain` is the last.
    """
    (n_types, d), design, sample = theta.shape, moments.design, moments.sample
    hidden, device, centre = weights is None and n_types > 1, theta.device, theta
    if sample.nodes is not None:
        hidden = sample.assumed is None
    if sample.assumed is not None and sample.assumed.edges is None:
        constraints = replace(constraints, held=(*constraints.held, *sample.chain.law.reads))
    # ψ, its limits and Newton's direction are a few numbers, and are kept on the CPU.
    own, radius = moments.metric, None if damping is None else damping.radius
    theta, logits, middle, scale, mix, radius = fetched(
        theta, logits, design.centre, own.scale, own.mix, radius
    )
    metric, pin = Metric(scale, mix).repeated(n_types), constraints.pin
    first = metric.centred(torch.cat([theta, logits], 1).flatten())
    basis = _even_directions(constraints, metric, first, logits)
    limits = _limits(
        metric.first(d), constraints, theta, logits, middle if hidden else None, radius
    )

    def evaluate(psi: Tensor) -> _Point:
        table = metric.plain(psi).view(n_types, -1).to(device)
        at, penalty = design.mixture(sample, table[:, :d], table[:, d:]), None
        if weights is None or sample.assumed is not None:
            height = at.total
        else:
            height = (sample.weighted(weights) * at.log_joint).sum()
        if damping is not None:
            change = table[:, :d] - centre
            pull = (damping.stiffness @ change[..., None])[..., 0]
            height, penalty = height - (pull * change).sum() / 2, (pull, damping.stiffness)
        curvature = Curvature(moments, at, at.posterior if weights is None else weights, penalty)
        return _Point(psi, curvature, curvature.read_with(height, hidden))

    def moved(step: Tensor, length: float) -> _Point:
        psi = point.psi.add(step, alpha=length)
        psi = psi if limits is None else psi.clamp_(*limits)
        if constraints.simplexes:
            # A probability that met its bound has left the others a sum that is off 1.
            table, summed = psi.view(n_types, -1), constraints.in_simplexes
            table[:, summed] = constraints.apply(metric.plain(psi).view(n_types, -1)[:, :d])[
                :, summed
            ]
        if pin is not None and pin.is_share:
            psi.view(n_types, -1)[:, d:] = pin.on_logits(psi.view(n_types, -1)[:, d:], d)
        return evaluate(psi)

    point = evaluate(first)
    before, drift, shortfall = point.curvature.mixture.loglik, basis[:, :0], 0.0
    stale = 0.0  # How far from here the Hessian was taken.
    for _ in range(max_steps if basis.shape[1] else 0):
        psi, curvature = point.psi, point.curvature
        if constraints.simplexes or pin is not None:
            basis = _even_directions(constraints, metric, psi, logits)
        longest = max(_LONGEST_STEP, float((psi * metric.scale).abs().max()) / 2)
        furthest = longest if hidden else None
        if limits is None:
            found = direction(curvature, metric, furthest, basis)
        else:
            at_low, at_high = psi <= limits[0], psi >= limits[1]
            found = bounded_direction(curvature, metric, furthest, basis, at_low, at_high)
        size, drift = float(metric.lengths(found.step)), found.drift
        room = longest / max(size, 1e-300)
        # One type's likelihood is concave, so it cannot be led astray by steps that keep rising.
        most = math.inf if n_types == 1 and not hidden else room
        slope = float(curvature.gradient @ found.step)
        reached, length = _line_search(
            moved, metric.centred(found.step), point, slope, min(1.0, room), most
        )
        point, gain = reached, reached.height - point.height
        # After a plain Newton step the error is about the step's square.
        plain = found.regular and length == 1
        settled = size < 0.1 * tol or (plain and size * (size + stale) < 0.1 * tol)
        # A rare move's probability can be far from its estimate after a step that is short.
        settled &= not sample.sources or slope < max(tol, 1e-9)
        shortfall = size if sample.sources and not length and slope > _STUCK else 0.0
        if settled or gain < min_gain or not length:
            break
        dear = hidden and sample.nodes is not None
        stale = size if dear and plain and size < _SHORT_STEP and not stale else 0.0
        if stale:
            point.curvature.borrow(curvature)
    flat = metric.involved(drift) if drift.shape[1] else torch.zeros_like(metric.scale).bool()
    theta = metric.plain(point.psi).view(n_types, -1)[:, :d]
    # Uncentring must not carry θ off a restriction by rounding.
    theta = theta if metric.mix is None else constraints.apply(theta)
    return Maximum(
        theta.to(device),
        point.curvature.mixture,
        before,
        flat.view(n_types, -1).to(device),
        shortfall,
    )


def free_directions(
    constraints: Constraints, theta: Tensor, logits: Tensor, last: bool = False
) -> Tensor:
    """∂ψ/∂(free parameters): those of θ, then the logits of every type but the last.

    `last` is that of `Constraints.pivots`.
    """
    of_theta = constraints.expansion(theta, last)
    (n_types, d, free), width = of_theta.shape, logits.shape[1]
    basis = theta.new_zeros(n_types, d + width, free + (n_types - 1) * width)
    basis[:, :d, :free] = of_theta
    basis[:-1, d:, free:] = torch.eye((n_types - 1) * width, device=theta.device).view(
        n_types - 1, width, (n_types - 1) * width
    )
    if (pin := constraints.pin) is not None and pin.column >= d:
        if pin.is_share:
            others = logits[:, 0].clone()
            others[pin.kind] = -math.inf
            basis[pin.kind, d] = others.softmax(0) @ basis[:, d]
        held = free + pin.kind * width + pin.column - d
        basis = basis[..., [k for k in range(basis.shape[2]) if k != held]]
    return basis.flatten(0, 1)


def _even_directions(
    constraints: Constraints, metric: Metric, psi: Tensor, logits: Tensor
) -> Tensor:
    """`free_directions` in centred coordinates, each of length 1."""
    theta, logits = psi.view(len(logits), -1).tensor_split([-logits.shape[1]], 1)
    basis = free_directions(constraints, theta, logits)
    return basis / (basis.abs() * metric.scale[:, None]).amax(0)


def _limits(
    metric: Metric,
    constraints: Constraints,
    theta: Tensor,
    logits: Tensor,
    centre: Tensor | None,
    radius: Tensor | None,
) -> tuple[Tensor, Tensor] | None:
    """The lowest and the highest centred ψ, if anything limits it. Hidden types have a `centre`."""
    if radius is None and centre is None and not (constraints.ranges or constraints.fixed):
        return None
    lower, upper = constraints.limits(theta)
    theta = metric.centred(theta)
    if centre is not None:
        centre = metric.centred(centre)
        reach = (centre * metric.scale).abs().max().clamp_min(_REACH) / metric.scale
        # One range for all types, which a shared parameter needs.
        lower = lower.maximum(theta.amin(0).minimum(centre.amin(0) - reach))
        upper = upper.minimum(theta.amax(0).maximum(centre.amax(0) + reach))
    lower, upper = lower.expand_as(theta), upper.expand_as(theta)
    if radius is not None:
        lower, upper = lower.maximum(theta - radius), upper.minimum(theta + radius)
    endless = torch.full_like(logits, torch.inf)
    return torch.cat([lower, -endless], 1).flatten(), torch.cat([upper, endless], 1).flatten()


def _line_search(
    moved: Callable[[Tensor, float], _Point],
    step: Tensor,
    start: _Point,
    slope: float,
    length: float,
    most: float,
) -> tuple[_Point, float]:
    """Halve `length` until nothing is lost, or double it up to `most` while that gains.

    In a logit's tail Newton's steps are far too short, and a trial costs much less than a step.
    """
    floor, point = start.height - 1e-13 * (1 + abs(start.height)), moved(step, length)
    if not point.height >= floor:
        for _ in range(30):
            length /= 2
            if (point := moved(step, length)).height >= floor:
                return point, length
        return start, 0.0
    rising = point.height - start.height > max(_WORTH_STRETCHING, _STILL_RISING * slope * length)
    while rising and length < most:
        longer = min(2 * length, most)
        further = moved(step, longer)
        gain, earlier = further.height - point.height, point.height - start.height
        # On an exponential tail a smaller gain means that the bend is behind.
        rising = gain > max(_WORTH_STRETCHING, 0.15 * earlier)
        if gain > 0:
            point, length = further, longer
    return point, length
