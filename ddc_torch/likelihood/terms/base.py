"""A source of information beside the choices. A new one is a subclass of `Term`."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import ClassVar

import torch
from torch import Tensor

from ddc_torch.support.workspace import joined


@dataclass(frozen=True)
class Term:
    """Each unit's log density under each type. In this base class, the M-step holds it fixed."""

    log_density: Tensor
    """(types, units)"""

    comes_first: ClassVar[bool] = True
    """Whether what it describes is known before a unit's first choice."""

    @property
    def on_edges(self) -> bool:
        """Whether it holds the hidden states' log transitions, and no unit's density."""
        return False

    def at(self, theta: Tensor) -> "Term":
        """The term at another θ, to the accuracy of its linearisation."""
        return self

    def scores(self) -> Tensor | None:
        """The derivative in θ, (types, d, units), unless the term is held."""
        return None

    def add_scores(self, total: Tensor) -> None:
        """Add them in place."""
        if (scores := self.scores()) is not None:
            total += scores

    def gradient(self, weights: Tensor) -> Tensor | None:
        """Their weighted sum, (types, d)."""
        scores = self.scores()
        return None if scores is None else (scores @ weights[..., None])[..., 0]

    def information(self, weights: Tensor) -> Tensor | None:
        """Minus its weighted second derivative, or the mean of that; (types, d, d)."""
        return None

    def of_types(self, types: Tensor | slice) -> "Term":
        """Some of the types'."""
        return type(self)(*(getattr(self, field.name)[types] for field in fields(self)))

    @staticmethod
    def join(parts: Sequence["Term"]) -> "Term":
        """Several groups of types as one."""
        names = [field.name for field in fields(parts[0])]
        return type(parts[0])(*(joined([getattr(p, name) for p in parts]) for name in names))


def linear(level: Tensor, slope: Tensor, change: Tensor) -> Tensor:
    """level + change · slope for each type, where `level` and `slope` may have one for all."""
    if len(slope) == 1:
        return torch.addmm(level, change, slope[0])
    return torch.baddbmm(level[:, None], change[:, None], slope)[:, 0]
