"""The default start."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import cycle

import numpy as np

from ddc_torch.estimation.starts.base import Proposal, Setting, Start
from ddc_torch.estimation.starts.kmeans import KMeans
from ddc_torch.estimation.starts.perturbed import Perturbed
from ddc_torch.estimation.starts.random import Random


@dataclass
class Auto(Start):
    """K-means first, and then random groups, perturbations and k-means in turn.

    Each kind has its own blind spots, so agreement between them means more than within one.
    """

    def proposals(self, setting: Setting, rng: np.random.Generator) -> Iterator[Proposal]:
        if setting.model.n_types == 1:
            yield Proposal(setting.pooled.theta)
            yield from Perturbed().proposals(setting, rng)
        for source in cycle([s.proposals(setting, rng) for s in (KMeans(), Random(), Perturbed())]):
            yield next(source)
