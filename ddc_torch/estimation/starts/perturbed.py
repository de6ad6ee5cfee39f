"""The paper's start: the one-type estimate, perturbed for each type."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ddc_torch.estimation.starts.base import Proposal, Setting, Start
from ddc_torch.parts.arguments import positive_number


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
            yield Proposal(pooled.theta + self.scale * noise @ pooled.axes.T)
