"""The M-step's maximisation: Newton's method with a line search, within the restrictions.

    ψ ← ψ + t · (−Hessian)⁻¹ · gradient

ψ holds each type's θ and type logits, and t is the length from the line search. The fits of a batch
are evaluated together, but each takes its own steps, and stops on its own.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddc_torch.estimation.m_step.curved_edge import CurvedEdge
from ddc_torch.estimation.m_step.design_products import DesignProducts
from ddc_torch.estimation.m_step.direction import (
    Direction,
    Quadratic,
    between,
    bounded_direction,
    direction,
    off_the_bounds,
)
from ddc_torch.estimation.m_step.metric import Metric
from ddc_torch.estimation.m_step.objective import Objective, Point
from ddc_torch.estimation.m_step.region import FeasibleSet, TrustRegion
from ddc_torch.estimation.m_step.secants import Secants
from ddc_torch.likelihood import Mixture
from ddc_torch.likelihood.terms.outcome_derivatives import LOG_FLOOR
from ddc_torch.parts.parameters.constraints import Constraints
from ddc_torch.support.device_transfers import fetched, sent

_UNDAMPED = TrustRegion()
_LONGEST_STEP = 4.0
"""In units of the choice values. Longer steps can land where the logit has saturated."""
_STILL_RISING = 0.58
"""A step that gains this share of what its slope promised is too short: a parabola gives half."""
_SHORT_STEP = 0.1
"""After one, a Hessian that sums over hidden paths serves again: it is most of a step's cost."""
_ROUGH, _FAR = 0.01, 200.0
"""Where the sum over hidden paths outweighs the grid, or the slopes are many, the next design is
cheaper than the last digits of this one's maximum. A climb may then leave this share of its length
undone, if that length is so many tolerances that the run must go on."""
_STUCK, _BLOCKED = 1e-2, 1e-9
"""Gains that a step promises: more than a kink explains, and more than rounding does."""
_NEAR_BOUND = 1e-6
_CRAWL = 3
"""After so many steps in a row that met an edge, a variance may be collapsing."""
_WORTH_STRETCHING = 1.0
"""A smaller gain may come from a parameter that runs to infinity, which needs no hurrying."""


@dataclass(frozen=True)
class Maximum:
    """Where an M-step ended. In a batch, each number is a list with one for each fit."""

    theta: Tensor
    mixture: Mixture
    loglik_before: Any
    flat: Tensor
    """Which coordinates of ψ move along a direction that the data do not determine, (types, ·)."""
    shortfall: Any = 0.0
    """The length of a step that promised a gain, but could not be taken.

    It is infinite where a derivative is not finite. Either way the score is not zero.
    """


@torch.no_grad()
@np.errstate(all="ignore")
def maximise(
    moments: DesignProducts,
    constraints: Constraints,
    theta: Tensor,
    logits: Tensor,
    *,
    weights: Tensor | None = None,
    trust: TrustRegion = _UNDAMPED,
    tol: float = 1e-8,
    max_steps: int = 50,
    min_gain: float = -math.inf,
    provisional: bool = False,
    many_slopes: bool = False,
    until_collapsed: bool = False,
) -> Maximum:
    """Maximise the pseudo-likelihood in θ and the type logits.

    Given `weights` (types, units), maximise the weighted likelihood instead, which is the paper's
    single EM step. A parameter that runs to infinity is held where the likelihood has gone flat.
    A step that gains less than `min_gain` is the last. The maximum is `provisional` if a new
    design follows wherever it is far from θ. With `until_collapsed`, a fit stops once a variance
    has shrunk to nothing, as each further step would only halve that again.
    """
    if constraints.of_types:
        # A start gives every type the pooled θ, which knows nothing of these restrictions.
        theta = constraints.apply_each(theta, math.prod(moments.sample.units.fits))
    sample, objective = moments.sample, Objective(moments, theta, weights, trust.stiffness)
    if unfitted := sample.latent.held_parameters:
        constraints = replace(constraints, held=(*constraints.held, *unfitted))
    centre, on_device = moments.design.centre if objective.has_latent else None, moments.metric
    inputs = (theta, logits, centre, trust.radius, on_device.scale, on_device.mix)
    start, logits, centre, radius, scale, mix = fetched(*inputs)
    metric = on_device if scale is on_device.scale else Metric(scale, mix)
    trust = replace(trust, radius=radius)
    region = FeasibleSet(constraints, metric, start, logits, objective.n_fits, centre, trust)
    dear = sample.n_nodes > math.prod(sample.sites.shape)
    climb = _Climb(objective, region, tol, min_gain, provisional and (dear or many_slopes))
    everyone = fits = np.arange(objective.n_fits)
    before = climb.point(fits).loglik
    if climb.point(fits).mixture.choices.is_dear:
        climb.saves_steps = provisional
        climb.secants = Secants() if len(fits) == 1 and not region.bends else None
    for _ in range(max_steps if region.n_free else 0):
        fits = climb.step(fits)
        if not len(fits := climb.not_collapsed(fits) if until_collapsed else fits):
            break
    flat = np.zeros(climb.psi.shape, bool)
    for fit, drift in climb.drifts.items():
        if drift is not None and drift.any():
            flat[fit] = region.involved(drift)
    return Maximum(
        sent(region.theta(climb.psi), theta.device),
        climb.point(everyone).mixture,
        before.reshape(sample.units.fits).tolist(),
        sent(torch.from_numpy(flat.reshape(len(theta), -1)), theta.device),
        climb.shortfall.reshape(sample.units.fits).tolist(),
    )


class _Climb:
    """The ψ at which each fit stands, and the Newton steps that take it further."""

    def __init__(
        self, objective: Objective, region: FeasibleSet, tol: float, min_gain: float, rough: bool
    ) -> None:
        self._objective, self._region, self._tol, self._min_gain = objective, region, tol, min_gain
        self._rough = rough
        """Whether a long climb may end once its error is a small share of its length."""
        self.psi, self.shortfall = region.first.copy(), np.zeros(objective.n_fits)
        self.drifts: dict[int, np.ndarray | None] = {}
        """Each fit's flat directions at its last step."""
        self._at_edge = np.zeros(objective.n_fits, int)
        """How many of each fit's last steps in a row met an edge."""
        seen = objective.moments.sample.seen
        self._edge = (
            CurvedEdge(seen.inputs, region) if seen and seen.inputs.has_curved_edge else None
        )
        self.saves_steps = False
        """Whether a climb ends once a step adds little to what it has gained."""
        self.secants: Secants | None = None
        self._gained, self._freed = np.zeros(objective.n_fits), np.zeros(objective.n_fits, bool)
        self._second: list[np.ndarray] = []
        self._stale = 0.0
        """How far from here those second derivatives were taken, if they are to serve again."""

    def point(self, fits: np.ndarray) -> Point:
        return self._objective.at(fits, self._region.plain(self.psi[fits]))

    def not_collapsed(self, fits: np.ndarray) -> np.ndarray:
        """Leave out the fits that keep meeting an edge because a variance has collapsed."""
        suspects = fits[self._at_edge[fits] >= _CRAWL]
        return np.setdiff1d(fits, [f for f in suspects if self.point(f[None]).mixture.collapsed])

    def step(self, fits: np.ndarray) -> np.ndarray:
        """Take one Newton step for each of these fits, and return those that need another."""
        objective, region, tol = self._objective, self._region, self._tol
        sample, psi, point = objective.moments.sample, self.psi[fits], self.point(fits)
        longest = np.maximum(abs(psi * region.scale).max(1) / 2, _LONGEST_STEP)
        quadratic = self._quadratic(point, psi)
        if not (finite := quadratic.is_finite()).all():
            quadratic = quadratic.only(finite)
        elif self.secants is not None:
            anchor = None if sample.seen is None else sample.seen.anchor
            quadratic = self.secants.corrected(quadratic, psi, anchor)
        freeing = self._freeing(quadratic, fits)
        quadratic = quadratic.evened() if sample.has_direct_parameters else quadratic
        newton = self._direction(quadratic, fits, longest)
        if freeing is not None:
            frees = np.asarray(freeing.any(1))
            step = np.where(frees[:, None], freeing, newton.step)
            newton = Direction(
                step, np.where(frees, 1.0, newton.slope), newton.drift, newton.regular & ~frees
            )
        if self._edge and (turned := self._edge.turning(quadratic, psi, newton.step)):
            newton = replace(
                self._direction(turned, fits, longest), regular=np.zeros(len(fits), bool)
            )
        for row, fit in enumerate(fits.tolist()):
            self.drifts[fit] = None if newton.drift is None else newton.drift[row]
        size = abs(newton.step * region.scale).max(1)
        room = longest / np.maximum(size, 1e-300)
        # One type's likelihood is concave, so it cannot be led astray by steps that keep rising.
        concave = len(objective.centre) == objective.n_fits and not objective.has_latent

        def heights(some: Any, length: np.ndarray) -> np.ndarray:
            moved = self._within(fits[some], psi[some] + length[some, None] * newton.step[some])
            self.psi[fits[some]] = moved
            return objective.at(fits[some], region.plain(moved)).height

        most = math.inf if concave else room
        length, gain, last, blocked = _line_search(heights, point.height, newton.slope, room, most)
        if (back := length != last).any():
            moved = self._within(fits, psi + length[:, None] * newton.step)
            self.psi[fits[back]] = np.where(length[:, None] > 0, moved, psi)[back]
        # After a plain Newton step the error is about the step's square.
        plain, error = newton.regular & (length == 1), size * (size + self._stale)
        settled = (size < 0.1 * tol) | (plain & (error < 0.1 * tol))
        if sample.has_direct_parameters:
            # A rare move's probability can be far from its estimate after a step that is short.
            settled &= newton.slope < max(tol, 1e-9)
            stuck = (length == 0) & (newton.slope > _STUCK)
            stuck |= blocked & (newton.slope > _BLOCKED)
            self.shortfall[fits] = np.where(stuck, size, 0.0)
            self._at_edge[fits] = (self._at_edge[fits] + 1) * blocked
        if self._rough:
            moved = abs((self.psi - region.first)[fits] * region.scale).max(1)
            settled |= plain & (error < _ROUGH * moved) & (moved > _FAR * tol)
        if self.saves_steps:
            self._gained[fits] += gain
            settled |= gain < _ROUGH * self._gained[fits]
        if freeing is not None:
            self.shortfall[fits[frees]] = 0.0
            settled, length, gain = (
                settled & ~frees,
                length + frees,
                np.where(frees, math.inf, gain),
            )
        self.shortfall[fits[~finite]] = math.inf
        dear = objective.has_latent and sample.has_paths and not sample.units.fits
        reused = dear and plain[0] and size[0] < _SHORT_STEP and not self._stale
        self._stale = size[0] if reused else 0.0
        return np.asarray(fits[~(settled | (gain < self._min_gain) | (length == 0))])

    def _freeing(self, quadratic: Quadratic, fits: np.ndarray) -> np.ndarray | None:
        """Return the steps `off_the_bounds`, if some fit has one. A climb takes at most one."""
        limits, psi = self._region.limits, self.psi[fits]
        if limits is None or quadratic.missing is None:
            return None
        low, high = limits[:, fits]
        near_low, near_high = psi < low + _NEAR_BOUND, psi > high - _NEAR_BOUND
        if not (near_low | near_high).any():
            return None
        step = off_the_bounds(quadratic, near_low, near_high) * ~self._freed[fits, None]
        self._freed[fits] |= step.any(1)
        return step if step.any() else None

    def _direction(self, quadratic: Quadratic, fits: np.ndarray, longest: np.ndarray) -> Direction:
        region, psi = self._region, self.psi[fits]
        if region.limits is None:
            return direction(quadratic, region.scale, longest)
        low, high = region.limits[:, fits]
        return bounded_direction(quadratic, region.scale, longest, psi <= low, psi >= high)

    def _within(self, fits: np.ndarray, psi: np.ndarray) -> np.ndarray:
        psi = self._region.within(fits, psi)
        return psi if self._edge is None else self._edge.within(fits, psi)

    def _quadratic(self, point: Point, psi: np.ndarray) -> Quadratic:
        objective, basis = self._objective, self._region.basis(psi)
        axes = self._region.plain(basis)
        if not self._stale:
            self._second = [point.read(name) for name in objective.second]
        complete, *missing = (between(axes, matrix) for matrix in self._second)
        gradient = np.vecdot(axes.mT, point.read("gradient")[:, None])
        damped = objective.stiffness is not None
        return Quadratic(basis, gradient, complete, missing[0] if missing else None, damped)


def _line_search(
    heights: Callable[[Any, np.ndarray], np.ndarray],
    start: np.ndarray,
    slope: np.ndarray,
    room: np.ndarray,
    most: np.ndarray | float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return each fit's length, its gain, the last length tried, and whether it met an edge.

    An edge is where the likelihood ends, as where a probability would fall below zero. A step is
    halved until nothing is lost, or doubled up to `most` while that gains. In a logit's tail
    Newton's steps are far too short, and a trial costs much less than a step.
    """
    tried, floor = np.fmin(room, 1.0), -1e-13 * (1 + abs(start))
    gain = heights(slice(None), tried) - start
    lost = ~(gain >= floor)
    rising = gain > np.maximum(_STILL_RISING * slope * tried, _WORTH_STRETCHING)
    blocked = np.zeros_like(lost)
    for _ in range(30):
        if not lost.any():
            break
        blocked[lost] = ~(gain[lost] > LOG_FLOOR / 1e6)
        tried[lost] /= 2
        gain[lost] = heights(lost, tried) - start[lost]
        lost = ~(gain >= floor)
    length, gain[lost] = tried * ~lost, 0.0
    while (rising := rising & (length < most)).any():
        tried, more = np.where(rising, np.minimum(2 * length, most), tried), np.zeros(len(gain))
        more[rising] = heights(rising, tried) - (start + gain)[rising]
        # On an exponential tail a smaller gain means that the bend is behind.
        rising = more > np.maximum(0.15 * gain, _WORTH_STRETCHING)
        length, gain = np.where(more > 0, tried, length), gain + np.fmax(more, 0.0)
    return length, gain, tried, blocked
