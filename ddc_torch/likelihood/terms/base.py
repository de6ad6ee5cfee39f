"""The base of all terms of the log-likelihood. A new source of information is a subclass.

A unit's log density under a type is the sum of its terms. With hidden states, *nodes* take the
units' place in every term: a node is one row of the panel with one hidden value.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import ClassVar

import torch
from torch import Tensor

from ddc_torch.support.workspace import joined, room


@dataclass(frozen=True)
class Term:
    """One term under each type. In this base class, the M-step holds it fixed."""

    log_density: Tensor
    """The log densities, (types, entries). The entries are the units, unless a subclass differs."""

    comes_first: ClassVar[bool] = True
    """Whether what it describes is known before a unit's first choice."""

    @property
    def is_hidden_transition(self) -> bool:
        """Whether its entries are the transitions of the hidden states, and belong to no unit."""
        return False

    def by_unit(self) -> Tensor:
        """Return the sum of each unit's entries, (types, units)."""
        return self.log_density

    def by_row(self) -> Tensor | None:
        """Return the log density of what each row shows from its choice on, (types, rows)."""
        return None

    def entry_weights(self, weights: Tensor) -> Tensor:
        """Return the weights of the entries, given those of the units, (types, units)."""
        return weights

    def at(self, theta: Tensor) -> "Term":
        """Return the term at another θ, to the accuracy of its linearisation."""
        return self

    def scores(self) -> Tensor | None:
        """Return each unit's derivative in θ, (types, d, units), unless the term is held fixed."""
        return None

    def add_scores(self, total: Tensor) -> None:
        """Add the scores to `total` in place."""
        if (scores := self.scores()) is not None:
            total += scores

    def gradient(self, weights: Tensor) -> Tensor | None:
        """Return the derivative in θ of the entries' weighted sum, (types, d)."""
        scores = self.scores()
        return None if scores is None else (scores @ weights[..., None])[..., 0]

    def information(self, weights: Tensor) -> Tensor | None:
        """Return minus the Hessian of that sum, or its expectation, (types, d, d)."""
        return None

    def of_types(self, types: Tensor | slice | list[int]) -> "Term":
        """Return the term for some of the types."""
        return type(self)(*(getattr(self, field.name)[types] for field in fields(self)))

    @staticmethod
    def join(parts: Sequence["Term"]) -> "Term":
        """Join the terms of several groups of types."""
        names = [field.name for field in fields(parts[0])]
        return type(parts[0])(*(joined([getattr(p, name) for p in parts]) for name in names))


def linear(level: Tensor, slope: Tensor, change: Tensor) -> Tensor:
    """Return level + change · slope for each type. All types may share one level and slope."""
    if len(slope) == 1:
        return torch.addmm(level, change, slope[0])
    out = room((len(slope), 1, slope.shape[2]), level, slope, change)
    return torch.baddbmm(level[:, None], change[:, None], slope, out=out)[:, 0]
