"""The default start, which proposes k-means, random groups and perturbations in turn."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import cycle, repeat

import numpy as np

from ddc_torch.estimation.starts.base import Proposal, Setting, Start
from ddc_torch.estimation.starts.candidates import place
from ddc_torch.estimation.starts.hidden_path_starts import guessed_paths
from ddc_torch.estimation.starts.kmeans import KMeans
from ddc_torch.estimation.starts.random import Perturbed, Random


@dataclass
class Auto(Start):
    """K-means first, and then random groups, perturbations and k-means in turn.

    Each of these has its own blind spots, so agreement between them means more than within one.
    """

    def proposals(self, setting: Setting, rng: np.random.Generator) -> Iterator[Proposal]:
        if setting.sample.hidden is not None:
            yield from _with_hidden_paths(setting, rng)
        if setting.model.n_types == 1:
            yield Proposal(setting.pooled.theta)
            yield from Perturbed().proposals(setting, rng)
        for source in cycle([s.proposals(setting, rng) for s in (KMeans(), Random(), Perturbed())]):
            yield next(source)


def _with_hidden_paths(setting: Setting, rng: np.random.Generator) -> Iterator[Proposal]:
    """Yield fits to guessed hidden paths and guessed types, and every sixth time a perturbation."""
    alone = repeat(Proposal(posterior=np.ones((setting.panel.n_units, 1))))
    sources = [start.proposals(setting, rng) for start in (KMeans(), Random())]
    types = cycle(sources if setting.model.n_types > 1 else [alone])
    noise = Perturbed().proposals(setting, rng)
    for number, paths in enumerate(guessed_paths(setting.pooled, rng), 1):
        # The declared chain may not persist at all, and a guessed one persists too little.
        fitted = place(setting, next(next(types)), paths, chain=number == 1)
        yield Proposal(fitted.theta, fitted.logits[:, 0].softmax(0).clamp_min(1e-9))
        if number % 5 == 0:
            yield next(noise)
