"""The appendix's sieve: a mixture of logits on a basis of the state, fitted by EM."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from ddc_torch.errors import OptionError
from ddc_torch.estimation.outer_step.iterate import Guess
from ddc_torch.estimation.starts.base import Setting, Start
from ddc_torch.estimation.starts.candidates import implied_logits
from ddc_torch.estimation.starts.ccp_estimates.from_probabilities import first_weights, guess_from
from ddc_torch.estimation.starts.ccp_estimates.sieve_logit import SieveBasis, newton_step
from ddc_torch.estimation.starts.ccp_estimates.state_features import (
    on_whole_grid,
)
from ddc_torch.estimation.starts.kmeans import KMeans
from ddc_torch.likelihood import build_likelihood
from ddc_torch.parts.argument_checks import positive_integer
from ddc_torch.shocks import LOGIT
from ddc_torch.support.spellings import also_spelled

_MIN_GAIN = 1e-2


@also_spelled(init="start")
@dataclass
class Sieve(Start):
    """The basis is a polynomial in the state variables, with the utility's features.

    Args:
        degree: The polynomial's. By default, the highest up to 4 that the sample supports; and
            where it supports one coefficient for each state, the basis is their indicators.
        max_iter: The most EM iterations.
        init: What first assigns the units to types.
    """

    degree: int | None = None
    max_iter: int = 100
    start: Start = field(default_factory=lambda: KMeans(screen=False))

    def __post_init__(self) -> None:
        positive_integer(1 if self.degree is None else self.degree, "degree", OptionError)
        positive_integer(self.max_iter, "The sieve's max_iter", OptionError)

    def proposals(self, setting: Setting, rng: np.random.Generator) -> Iterator[Guess]:
        basis = SieveBasis(setting, self.degree)
        while True:
            yield self._fit(setting, basis, first_weights(setting, self.start, rng))
            if setting.model.n_types == 1:
                return

    def _fit(self, setting: Setting, basis: SieveBasis, weights: Tensor) -> Guess:
        model, sample = setting.model, setting.sample
        terms = basis.at_sites.T.contiguous()
        shape = (model.n_types, model.n_actions, model.n_players, len(terms))
        coefficients, loglik, iterations = terms.new_zeros(shape), -math.inf, 0
        while iterations < self.max_iter:
            counts = sample.choices.of_units(sample.units.weighted(weights)).view(*shape[:3], -1)
            # The first types are kept until their logits are fitted.
            for _ in range(1 if iterations else 4):
                coefficients = newton_step(sample, terms, counts, coefficients)
            index = sample.sites.masked(coefficients @ terms).flatten(2)
            logits = implied_logits(setting, weights)
            mixture = build_likelihood(sample, index, logits, shocks=LOGIT)
            gain, loglik, iterations = mixture.loglik - loglik, mixture.loglik, iterations + 1
            weights = mixture.posterior
            if abs(gain) < _MIN_GAIN:
                break
        setting.notes.append(
            f"sieve of {len(terms)} terms: log-likelihood {loglik:.2f} after {iterations} EM "
            "iterations"
        )
        normalised = on_whole_grid(setting, lambda states: coefficients @ basis(states).T)
        return guess_from(setting, normalised, weights)
