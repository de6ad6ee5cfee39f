"""The paper's start: the one-type estimate, perturbed for each type."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ddc_torch.estimation.starts.base import Proposal, Setting, Start
from ddc_torch.parts.argument_checks import positive_number

_MOST_FALL = 0.75
"""The share of its value that a probability may lose."""


@dataclass
class Perturbed(Start):
    """Normal noise in each parameter moves a typical choice value by about `scale`."""

    scale: float = 0.5
    screen: bool = True

    def __post_init__(self) -> None:
        positive_number(self.scale, "The perturbation's scale")

    def proposals(self, setting: Setting, rng: np.random.Generator) -> Iterator[Proposal]:
        pooled, model = setting.pooled, setting.model
        while True:
            noise = setting.draw(rng, model.n_types, len(model.names))
            change = self.scale * noise @ pooled.axes.T
            if chances := model.constraints.in_simplexes:
                # From its bound, Newton's method only doubles a probability in each step.
                fall = (-change[:, chances] / pooled.theta[:, chances].clamp_min(1e-3)).amax(1)
                change[:, chances] *= _MOST_FALL / fall.clamp_min(_MOST_FALL)[:, None]
            yield Proposal(pooled.theta + change)
