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
    """A length of 1 moves a typical choice value, or logit of type, by about 1."""

    scale: Tensor
    """The length of a unit change in each centred coordinate."""
    mix: Tensor | None = None
    """From centred coordinates to the model's, unless they are the same."""

    def centred(self, rows: Tensor) -> Tensor:
        """From the model's coordinates, along the last dimension."""
        return rows if self.mix is None else rows @ self._unmix.T

    def plain(self, rows: Tensor) -> Tensor:
        """The inverse of `centred`."""
        return rows if self.mix is None else rows @ self.mix.T

    @cached_property
    def axes(self) -> Tensor:
        """Changes of length 1, as columns."""
        return self.plain(self.scale.reciprocal().diag()).T

    def first(self, d: int) -> "Metric":
        """For θ alone."""
        return Metric(self.scale[:d], None if self.mix is None else self.mix[:d, :d])

    def repeated(self, n_types: int) -> "Metric":
        """For the flattened coordinates of all types."""
        mix = None if self.mix is None else torch.block_diag(*[self.mix] * n_types)
        return Metric(self.scale.repeat(n_types), mix)

    def lengths(self, changes: Tensor) -> Tensor:
        """The largest along any axis, for each row."""
        lengths: Tensor = torch.linalg.vector_norm(
            self.centred(changes) * self.scale, torch.inf, -1
        )
        return lengths

    def evening(self, basis: Tensor) -> Tensor:
        """The mix of `basis`'s columns that gives each a length of 1, at right angles."""
        inverse: Tensor = torch.linalg.inv(
            torch.linalg.qr((self.centred(basis.T) * self.scale).T).R
        )
        return inverse

    def involved(self, directions: Tensor, least: float = _INVOLVED) -> Tensor:
        """Which of the model's coordinates move along some of these columns of length 1."""
        moves = directions.norm(dim=1) > least * self.axes.norm(dim=1)
        return moves | (self.centred(directions.T).norm(dim=0) * self.scale > 0.3)

    @cached_property
    def _unmix(self) -> Tensor:
        inverse: Tensor = torch.linalg.inv_ex(self.mix).inverse
        return inverse


def centring(gram: np.ndarray, order: list[int], n_free: int) -> np.ndarray:
    """The identity, but that a column which earlier ones nearly explain is taken less those.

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
