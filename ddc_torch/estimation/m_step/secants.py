"""What the last Newton steps have shown of the curvature, for a Hessian that is only rough.

A step s that lowers the gradient by y shows that the information takes s to y. The update of
Broyden, Fletcher, Goldfarb and Shanno makes a matrix do so, and changes it little otherwise.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from ddc_torch.estimation.m_step.direction import Quadratic

_REMEMBERED = 12


class Secants:
    """The last points of one fit's climb, with their gradients, along a basis that stays fixed."""

    def __init__(self) -> None:
        self._points: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_REMEMBERED + 1)
        self._source: object = None

    def corrected(self, quadratic: Quadratic, psi: np.ndarray, source: object) -> Quadratic:
        """Note the gradient at ψ, and return the quadratic with the curvature that was seen.

        A Hessian from a new `source` knows more than the steps before it showed.
        """
        if source is not self._source:
            self._source = source
            self._points.clear()
        (basis,), (information,) = quadratic.basis, quadratic.complete
        self._points.append((psi[0] @ basis / np.vecdot(basis.T, basis.T), quadratic.gradient[0]))
        places, gradients = (np.diff(part, axis=0) for part in zip(*self._points, strict=True))
        for step, fall in zip(places, -gradients, strict=True):
            # The missing information is exact, so only the complete one is corrected.
            fall = fall if quadratic.missing is None else fall + quadratic.missing[0] @ step
            foreseen = information @ step
            if (size := step @ foreseen) > 1e-12 and step @ fall > 0.1 * size:
                information = information - np.outer(foreseen, foreseen) / size
                information = information + np.outer(fall, fall) / (step @ fall)
        return replace(quadratic, complete=information[None])
