"""Units assigned to types at random."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ddc_torch.estimation.starts.base import Proposal, Setting, Start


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
        choices_each = setting.problem.sample.n_choices / n_units
        size = min(n_units // model.n_types, int(20 * len(model.names) / choices_each) + 2)
        while True:
            # The other units keep a small weight, so that every group has a finite estimate.
            posterior = np.full((n_units, model.n_types), 0.1 * size / n_units)
            groups = rng.choice(n_units, (size, model.n_types), replace=False)
            posterior[groups, np.arange(model.n_types)] = 1.0
            yield Proposal(posterior=posterior)
