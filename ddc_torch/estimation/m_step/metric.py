"""How far a change of the parameters is, whatever the units and the centres of the features.

A calendar year beside a constant is nearly a multiple of it. Their coefficients can move far
together and change little, so lengths and limits are in the coordinates of a centred year.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

_NEARLY, EXACTLY = 1e-3, 1e-13
"""Shares of a column's sum of squares, that the columns before it leave unexplained."""
_INVOLVED = 1e-5


@dataclass(frozen=True)
class Metric:
    """A measure in which a length of 1 moves a typical choice's, or type's, log odds by about 1."""

    scale: Tensor
    """The length of a unit change in each centred coordinate."""
    mix: Tensor | None = None
    """From centred coordinates to the model's, unless they are the same."""

    def centred(self, rows: Tensor) -> Tensor:
        """Convert from the model's coordinates to centred ones, along the last dimension."""
        return rows if self.mix is None else rows @ self._unmix.T

    def plain(self, rows: Tensor) -> Tensor:
        """Convert from centred coordinates back to the model's."""
        return rows if self.mix is None else rows @ self.mix.T

    @cached_property
    def axes(self) -> Tensor:
        """The changes of length 1 along each centred coordinate, as columns."""
        return self.plain(self.scale.reciprocal().diag()).T

    def first(self, d: int) -> "Metric":
        """Return the metric of the first d coordinates, which are θ without the type logits."""
        return Metric(self.scale[:d], None if self.mix is None else self.mix[:d, :d])

    def repeated(self, n_types: int) -> "Metric":
        """Return the metric of all types' coordinates, laid end to end."""
        mix = None if self.mix is None else torch.block_diag(*[self.mix] * n_types)
        return Metric(self.scale.repeat(n_types), mix)

    def lengths(self, changes: Tensor) -> Tensor:
        """Return each row's length, which is its largest along any centred coordinate."""
        scaled = self.centred(changes) * self.scale
        lengths: Tensor = torch.linalg.vector_norm(scaled, torch.inf, -1)
        return lengths

    def evening(self, basis: Tensor) -> Tensor:
        """Return the mix of `basis`'s columns that gives each a length of 1, at right angles."""
        scaled = (self.centred(basis.T) * self.scale).T
        inverse: Tensor = torch.linalg.inv(torch.linalg.qr(scaled).R)
        return inverse

    def involved(self, directions: Tensor, least: float = _INVOLVED) -> Tensor:
        """Mark the model's coordinates that move along some of these columns of length 1."""
        moves = directions.norm(dim=1) > least * self.axes.norm(dim=1)
        return moves | (self.centred(directions.T).norm(dim=0) * self.scale > 0.3)

    @cached_property
    def _unmix(self) -> Tensor:
        inverse: Tensor = torch.linalg.inv_ex(self.mix).inverse
        return inverse


def centring(gram: np.ndarray, order: list[int], n_free: int) -> np.ndarray:
    """Return the identity, but take from each nearly collinear column those that explain it.

    Only the first `n_free` in `order` are taken off others, as that changes their coefficients.
    """
    size = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    left, mix, residuals = gram / size / size[:, None], np.eye(len(gram)), np.eye(len(gram))
    for place, k in enumerate(order):
        if EXACTLY < left[k, k] < _NEARLY:
            mix[:, k] = residuals[:, k] * (size[k] / size)
        if left[k, k] > EXACTLY and place < n_free:
            shares = left[k] / left[k, k]
            residuals = residuals - np.outer(residuals[:, k], shares)
            left = left - np.outer(left[:, k], shares)
    return mix
