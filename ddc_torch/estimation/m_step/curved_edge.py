"""The edge of the correlation matrices, which is curved and so is no bound on any one parameter.

A likelihood often rises towards a singular matrix. Newton's steps would point beyond it, and would
stop all other parameters too. So a step from the edge is turned along it, and a point that has
crossed it is moved back. The *margin* is the smallest eigenvalue, less the least that is allowed.
"""

from dataclasses import replace

import numpy as np

from ddc_torch.estimation.m_step.direction import Quadratic
from ddc_torch.estimation.m_step.region import FeasibleSet
from ddc_torch.process.shock_inputs import ShockInputs

_TOUCHING, _STIFF, _CORRECTIONS = 1e-6, 1e6, 6


class CurvedEdge:
    """That edge for the fits of one M-step, in the coordinates ψ of its `region`."""

    def __init__(self, inputs: ShockInputs, region: FeasibleSet) -> None:
        self._inputs, self._region = inputs, region
        # A start may lie beyond the edge, and must not be moved by a step of length 0.
        self._floor = np.minimum(self._margins(region.first)[0], 0.0)

    def within(self, fits: np.ndarray, psi: np.ndarray) -> np.ndarray:
        """Move these fits' ψ back to the edge, if they have crossed it."""
        for _ in range(_CORRECTIONS):
            margins, normals = self._margins(psi)
            missing = np.nan_to_num(self._floor[fits] - margins)
            if missing.max() <= _TOUCHING**2:
                break
            basis, rows, worst = self._region.basis(psi), np.arange(len(psi)), missing.argmax(1)
            normal = np.vecdot(self._region.plain(basis).mT, normals[rows, worst, None])
            length = missing[rows, worst].clip(0) / np.vecdot(normal, normal).clip(1e-300)
            psi = self._region.within(
                fits, psi + length[:, None] * np.vecdot(basis, normal[:, None])
            )
        return psi

    def turning(self, quadratic: Quadratic, psi: np.ndarray, step: np.ndarray) -> Quadratic | None:
        """Return the quadratic made stiff across the edge, unless no step would cross it."""
        margins, normals = self._margins(psi)
        outward = np.vecdot(normals, self._region.plain(step)[:, None]) < 0
        if not (crossing := (margins < _TOUCHING) & outward).any():
            return None
        across = (normals * crossing[..., None]) @ self._region.plain(quadratic.basis)
        across /= np.linalg.norm(across, axis=2, keepdims=True).clip(1e-300)
        size = np.median(abs(quadratic.complete.diagonal(axis1=1, axis2=2)), 1)[:, None, None]
        return replace(
            quadratic, complete=quadratic.complete + _STIFF * size * (across.mT @ across)
        )

    def _margins(self, psi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each type's margin, (fits, types), and its gradient in the fit's plain ψ."""
        theta = self._region.theta(psi)
        margins, gradient = self._inputs.margins(theta)
        n_types = len(theta) // len(psi)
        normals = np.zeros((len(psi), n_types, n_types, psi.shape[1] // n_types))
        for m in range(n_types):
            normals[:, m, m, : theta.shape[1]] = gradient.numpy()[m::n_types]
        return margins.numpy().reshape(len(psi), -1), normals.reshape(len(psi), n_types, -1)
