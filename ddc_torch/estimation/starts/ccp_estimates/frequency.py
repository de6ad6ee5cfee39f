"""Smoothed choice frequencies: the first stage of Hotz and Miller."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ddc_torch.estimation.outer_step.iterate import Guess
from ddc_torch.estimation.starts.auto import Auto
from ddc_torch.estimation.starts.base import Setting, Start
from ddc_torch.estimation.starts.ccp_estimates.from_probabilities import first_weights, guess_from
from ddc_torch.estimation.starts.ccp_estimates.observed_play import choice_counts
from ddc_torch.parts.argument_checks import positive_number


@dataclass
class Frequency(Start):
    """Each state's frequencies, after `smoothing` further observations from the pooled logit.

    Those fill in the states and actions that the data lack, and vanish as the sample grows. In a
    mixture, units count by their posterior in the default search's screening.
    """

    smoothing: float = 1.0

    def __post_init__(self) -> None:
        positive_number(self.smoothing, "smoothing")

    def proposals(self, setting: Setting, rng: np.random.Generator) -> Iterator[Guess]:
        model, sample, pooled = setting.model, setting.sample, setting.pooled
        guess = pooled.guess(pooled.theta, pooled.mixture.logits)
        prior = setting.shocks.ccp_of_normalised(guess.normalised, -3) * self.smoothing
        while True:
            weights = first_weights(setting, Auto(), rng)
            cells = sample.choices.of_units(sample.units.weighted(weights))
            counts = choice_counts(setting, cells).add_(prior.flatten(3))
            yield guess_from(setting, setting.inverted(counts.clamp_min_(1e-300).log_()), weights)
            if model.n_types == 1:
                return
