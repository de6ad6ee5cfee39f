"""Newton's direction in the M-step, within bounds and where the Hessian is deficient.

    step = (I_complete − I_missing)⁻¹ · gradient

I_complete is the information if types and hidden paths were observed, and I_missing what is lost as
they are not. Every array has a row for each fit. A direction that is left out is all zeros.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch

_FLAT = 1e-6
"""Information, in typical observations, below which the data say nothing about a direction."""
_UNIDENTIFIED = 1e-6
"""The same, as a share of the information that observed types would give."""
_STEEPEST = 1e4
"""Times the median curvature."""
_SMALL = 40
_RISING, _FREED = 0.01, 0.01
"""A probability is tried this far from its bound, if the log-likelihood has that slope there."""


@dataclass(frozen=True)
class Quadratic:
    """The gradient and both informations along the columns of `basis`, in centred coordinates."""

    basis: np.ndarray
    gradient: np.ndarray
    complete: np.ndarray
    missing: np.ndarray | None
    """Where types or paths are hidden."""
    damped: bool

    def evened(self) -> "Quadratic":
        """Shorten the columns whose curvature is vast, as for a probability at its bound.

        The other eigenvalues would be lost in the rounding of that one.
        """
        sizes = abs(self.complete.diagonal(axis1=1, axis2=2))
        most = _STEEPEST * np.maximum(np.quantile(sizes, 0.5, axis=1, method="lower"), 1)[:, None]
        return self._times(np.sqrt(most / np.maximum(sizes, most)))

    def is_finite(self) -> np.ndarray:
        """For each fit, whether all its derivatives are numbers."""
        total = self.gradient.sum(1) + self.complete.sum((1, 2))
        return np.isfinite(total if self.missing is None else total + self.missing.sum((1, 2)))

    def only(self, fits: np.ndarray) -> "Quadratic":
        """Put the fits that are not marked at a maximum, so that they take no step."""
        marked, identity = fits[:, None, None], np.eye(self.gradient.shape[1])
        return replace(
            self,
            gradient=np.where(fits[:, None], self.gradient, 0.0),
            complete=np.where(marked, self.complete, identity),
            missing=None if self.missing is None else np.where(marked, self.missing, 0.0),
        )

    def without(self, blocked: np.ndarray) -> "Quadratic":
        """Leave out the `blocked` columns, so that the step does not move along them."""
        free = self._times(~blocked)
        return replace(free, complete=free.complete + blocked[:, None] * np.eye(blocked.shape[1]))

    def _times(self, factors: np.ndarray) -> "Quadratic":
        both = factors[:, None] * factors[..., None]
        basis, gradient = self.basis * factors[:, None], self.gradient * factors
        missing = None if self.missing is None else self.missing * both
        return Quadratic(basis, gradient, self.complete * both, missing, self.damped)


@dataclass(frozen=True)
class Direction:
    """Newton's step in centred coordinates, and what was learnt while computing it."""

    step: np.ndarray
    slope: np.ndarray
    """Of the likelihood along it."""
    drift: np.ndarray | None
    """The directions in which the likelihood is flat, as columns. The step leaves them out."""
    regular: np.ndarray
    """Whether the Hessian needed no repair."""


def bounded_direction(
    quadratic: Quadratic,
    scale: np.ndarray,
    reach: np.ndarray,
    at_low: np.ndarray,
    at_high: np.ndarray,
) -> Direction:
    """Return Newton's step along those columns of the basis that no bound blocks."""
    if not (at_low | at_high).any():
        return direction(quadratic, scale, reach)

    def blocked(move: np.ndarray) -> np.ndarray:
        outward = (at_low & (move < 0)) | (at_high & (move > 0))
        return np.asarray((outward[..., None] & (quadratic.basis != 0)).any(1))

    at_bound = blocked(_times(quadratic.basis, quadratic.gradient))
    while True:
        newton = direction(quadratic.without(at_bound), scale, reach)
        stopped = blocked(newton.step) & ~at_bound
        if not stopped.any():
            return newton
        at_bound = at_bound | stopped


def off_the_bounds(quadratic: Quadratic, near_low: np.ndarray, near_high: np.ndarray) -> np.ndarray:
    """Return a step that frees the probabilities of unseen events from their bounds, or zeros.

    Near zero, nearly all information on such a probability is missing. Newton's step is then in
    proportion to the probability itself, however steeply the likelihood rises.
    """
    assert quadratic.missing is not None
    complete, missing = (
        m.diagonal(axis1=1, axis2=2) for m in (quadratic.complete, quadratic.missing)
    )
    moves = quadratic.basis * np.sign(quadratic.gradient)[:, None]
    leaves, enters = (
        (
            (near_low[..., None] & (way * moves > 0)) | (near_high[..., None] & (way * moves < 0))
        ).any(1)
        for way in (1, -1)
    )
    stuck = leaves & ~enters & (missing > 0.999 * complete) & (abs(quadratic.gradient) > _RISING)
    return _FREED * _times(moves / abs(moves).max(1, keepdims=True).clip(1e-300), stuck)


def direction(quadratic: Quadratic, scale: np.ndarray, reach: np.ndarray) -> Direction:
    """Return Newton's step. With unobserved types, no direction moves by more than `reach`."""
    information, axes = _eigh(quadratic.complete)
    gradient = _times(axes.mT, quadratic.gradient)
    # In a run that cycles, a direction that is all but flat would rattle for ever.
    least, slight = (100 * _FLAT,) * 2 if quadratic.damped else (_FLAT, 10 * _FLAT)
    drifts, regular = [], information[:, 0] >= least
    if not regular.all():
        # Far from its peak an outcome's density is convex, and is climbed as if it were not.
        concave, information = information[:, 0] > -least, abs(information)
        flat = (information < least) & (abs(gradient) < slight)
        drifts.append(product(quadratic.basis, axes * flat[:, None]))
        axes, gradient = axes * ~flat[:, None], gradient * ~flat
        regular = concave & ((information >= _FLAT) | flat).all(1)
        information = np.maximum(information, _FLAT)
    if quadratic.missing is not None:
        # On these axes the complete information is the identity, and an EM step the gradient.
        axes = axes / np.sqrt(information)[:, None]
        lost, rotation = _eigh(between(axes, quadratic.missing))
        axes, observed = product(axes, rotation), 1 - lost
        gradient, moves = _times(axes.mT, quadratic.gradient), product(quadratic.basis, axes)
        lengths, size = abs(moves * scale[:, None]).max(1), abs(gradient)
        # Where the likelihood is convex or flat, climb with a positive curvature that shrinks with
        # the gradient, so that convergence to a proper maximum is still quadratic. Each direction
        # is shortened by itself, so that a small type does not hold up the others.
        floor = np.maximum(np.clip(0.1 * size, 1e-4, 0.1), size * lengths / reach[:, None])
        regular &= (observed >= floor).all(1)
        if (level := (abs(observed) < _UNIDENTIFIED) & (size < 1e-3)).any():
            drifts.append(np.where(level[:, None], moves / lengths[:, None], 0.0))
            gradient = gradient * ~(level & (size < _UNIDENTIFIED))
        information = np.maximum(abs(observed), floor)
    along = gradient / information
    step = _times(quadratic.basis, _times(axes, along))
    drift = np.concatenate(drifts, 2) if drifts else None
    return Direction(step, np.vecdot(gradient, along), drift, regular)


def between(axes: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return the matrix in the basis `axes`, which is axesᵀ · matrix · axes."""
    return product(product(axes.mT, matrix), axes)


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Multiply two matrices, by torch if they are large, as NumPy's threads would compete."""
    if left.shape[-1] <= _SMALL:
        return np.asarray(left @ right)
    return (torch.from_numpy(left) @ torch.from_numpy(right)).numpy()


def _times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.asarray(np.vecdot(matrix, vector[:, None]))


def _eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = torch.linalg.eigh(torch.from_numpy(matrix))
    return values.numpy(), vectors.numpy()
