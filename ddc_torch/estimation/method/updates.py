"""How far the choice probabilities P move towards their best response Λ in an outer step.

    w ← w + α (w(Λ) − w)

w holds the normalised choice values that give P. With logit shocks they are log P.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ddc_torch.errors import OptionError


class Update(ABC):
    """A rule for the weight α, the share of the way that P moves towards its best response."""

    name: ClassVar[str]
    remembers: ClassVar[bool] = False

    @abstractmethod
    def weights(self, gap: Tensor, last_gap: Tensor | None, last_weights: Tensor | None) -> Tensor:
        """Return each type's α, from gap = Λ − P as (types, ·), and the last step's gap and α."""


@dataclass(frozen=True)
class Plain(Update):
    """P moves all the way to its best response: α = 1."""

    name = "plain"

    def weights(self, gap: Tensor, last_gap: Tensor | None, last_weights: Tensor | None) -> Tensor:
        return gap.new_ones(len(gap))


@dataclass(frozen=True)
class Relaxed(Update):
    """P moves by a constant share α of the way, as in Kasahara and Shimotsu (2012)."""

    weight: float = 0.5

    name = "relaxed"

    def __post_init__(self) -> None:
        if not 0 < self.weight < 2:
            raise OptionError(f"The relaxation weight is {self.weight}. Give one between 0 and 2.")

    def weights(self, gap: Tensor, last_gap: Tensor | None, last_weights: Tensor | None) -> Tensor:
        return gap.new_full((len(gap),), self.weight)


@dataclass(frozen=True)
class Spectral(Update):
    """α follows Barzilai and Borwein's rule from the last two gaps, within [lowest, highest]."""

    first: float = 0.7
    lowest: float = 0.1
    highest: float = 2.0

    name = "spectral"
    remembers = True

    def weights(self, gap: Tensor, last_gap: Tensor | None, last_weights: Tensor | None) -> Tensor:
        if last_gap is None or last_weights is None:
            return gap.new_full((len(gap),), self.first)
        change = last_gap - gap
        along = torch.bmm(last_gap[:, None], change[:, None].mT).flatten()
        ratio = along / torch.linalg.vector_norm(change, dim=-1).square().clamp_min(1e-300)
        # A gap that grew along the last step gives no estimate of the curvature.
        weights = torch.where(ratio > 0, last_weights * ratio, self.first)
        return weights.clamp(self.lowest, self.highest)


UPDATES: dict[str, type[Update]] = {update.name: update for update in (Plain, Relaxed, Spectral)}
