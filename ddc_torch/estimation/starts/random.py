"""Random starts: units assigned to types by chance, or a perturbed one-type estimate."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ddc_torch.estimation.starts.base import Proposal, Setting, Start
from ddc_torch.parts.argument_checks import positive_number

_MOST_FALL = 0.75
"""The share of its value that a probability may lose."""


@dataclass
class Random(Start):
    """Each type begins as the fit to a few units that are drawn at random.

    Large random groups would all resemble the pooled sample. A one-type model gets a random θ.
    """

    screen: bool = True

    def proposals(self, setting: Setting, rng: np.random.Generator) -> Iterator[Proposal]:
        model, n_units = setting.model, setting.panel.n_units
        while model.n_types == 1:
            noise = setting.draw(rng, 1, len(model.names))
            yield Proposal(setting.problem.first_theta + noise @ setting.pooled.axes.T)
        choices_each = setting.sample.panel.action.numel() / n_units
        size = min(n_units // model.n_types, int(20 * len(model.names) / choices_each) + 2)
        while True:
            # The other units keep a small weight, so that every group has a finite estimate.
            posterior = np.full((n_units, model.n_types), 0.1 * size / n_units)
            groups = rng.choice(n_units, (size, model.n_types), replace=False)
            posterior[groups, np.arange(model.n_types)] = 1.0
            yield Proposal(posterior=posterior)


@dataclass
class Perturbed(Start):
    """The paper's start: noise in the one-type θ moves a typical choice value by about `scale`."""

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
