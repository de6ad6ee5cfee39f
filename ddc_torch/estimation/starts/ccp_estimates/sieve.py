"""The appendix's sieve: a mixture of logits on a basis of the state, fitted by EM."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import combinations_with_replacement

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import OptionError
from ddc_torch.estimation.outer_step.iterate import Guess
from ddc_torch.estimation.starts.base import Setting, Start
from ddc_torch.estimation.starts.candidates import implied_logits
from ddc_torch.estimation.starts.ccp_estimates.from_probabilities import first_weights, guess_from
from ddc_torch.estimation.starts.ccp_estimates.state_features import (
    StateFeatures,
    independent,
    on_whole_grid,
)
from ddc_torch.estimation.starts.kmeans import KMeans
from ddc_torch.likelihood import Sample, build_likelihood
from ddc_torch.parts.argument_checks import positive_integer
from ddc_torch.shocks import LOGIT
from ddc_torch.support.spellings import also_spelled

_MOST_COEFFICIENTS = 150
_CHOICES_PER_COEFFICIENT = 20
_RIDGE = 0.05
"""Keeps the coefficients finite where a type never takes an action."""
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
        basis = _Basis(setting, self.degree)
        while True:
            yield self._fit(setting, basis, first_weights(setting, self.start, rng))
            if setting.model.n_types == 1:
                return

    def _fit(self, setting: Setting, basis: "_Basis", weights: Tensor) -> Guess:
        model, sample = setting.model, setting.sample
        terms = basis(sample.sites.states).T.contiguous()
        shape = (model.n_types, model.n_actions, model.n_players, len(terms))
        coefficients, loglik, iterations = terms.new_zeros(shape), -math.inf, 0
        while iterations < self.max_iter:
            counts = sample.choices.counts(sample.units.weighted(weights)).view(*shape[:3], -1)
            # The first types are kept until their logits are fitted.
            for _ in range(1 if iterations else 4):
                coefficients = _newton_step(sample, terms, counts, coefficients)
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


class _Basis:
    """The sieve's basis functions. A call maps states to a matrix (states, terms)."""

    def __init__(self, setting: Setting, degree: int | None) -> None:
        model, sample = setting.model, setting.sample
        choices_each = sample.panel.n_choices / model.n_players / model.n_types
        supported = choices_each / _CHOICES_PER_COEFFICIENT
        room = min(supported, _MOST_COEFFICIENTS) / (model.n_actions - 1)
        self.indicators = model.n_states if degree is None and model.n_states <= room else 0
        if self.indicators:
            return
        self.features = StateFeatures(setting)
        n = self.features.n_variables
        if degree is None:
            degree = max(k for k in range(1, 5) if k == 1 or math.comb(n + k, k) <= room)
        if math.comb(n + degree, degree) * (model.n_actions - 1) > 20 * _MOST_COEFFICIENTS:
            raise OptionError(
                f"A polynomial of degree {degree} in {n} state variables has "
                f"{math.comb(n + degree, degree):,} terms. Lower the sieve's degree."
            )
        self.products = [
            list(factors)
            for k in range(2, degree + 1)
            for factors in combinations_with_replacement(range(n), k)
        ]
        raw = self._raw(sample.sites.states)
        self.columns = independent(raw, self.features.visits)
        self.spread = (self.features.visits @ raw[:, self.columns].square()).sqrt()

    def __call__(self, states: Tensor) -> Tensor:
        if self.indicators:
            return (states[:, None] == torch.arange(self.indicators, device=states.device)).double()
        return self._raw(states)[:, self.columns] / self.spread

    def _raw(self, states: Tensor) -> Tensor:
        x = self.features(states).T.contiguous()
        products = [x[factors].prod(0, keepdim=True) for factors in self.products]
        return torch.cat([x.new_ones(1, len(states)), x, *products]).T


def _newton_step(sample: Sample, terms: Tensor, counts: Tensor, coefficients: Tensor) -> Tensor:
    """Take one safeguarded step of every type's and player's ridge logit. Action 0 is the base."""

    def evaluate(at: Tensor) -> tuple[Tensor, Tensor]:
        log_ccp = torch.log_softmax(sample.sites.masked(at @ terms), 1)
        return log_ccp, (counts * log_ccp).sum((1, 3)) - _RIDGE / 2 * at.square().sum((1, 3))

    log_ccp, before = evaluate(coefficients)
    ccp, visits = log_ccp[:, 1:].exp(), counts.sum(1, keepdim=True)
    gradient = (counts[:, 1:] - visits * ccp) @ terms.T - _RIDGE * coefficients[:, 1:]
    step = torch.zeros_like(coefficients)
    for m, player in np.ndindex(*before.shape):
        # A unit's weight is negligible in most types, and so are the sites that only it visits.
        seen = (visits[m, 0, player] > 1e-6).nonzero()[:, 0]
        rooted = terms[:, seen] * visits[m, 0, player, seen].sqrt()
        spread = ccp[m, :, player][:, None, seen] * rooted
        hessian = torch.block_diag(*(spread @ rooted.T))
        hessian -= spread.flatten(0, 1) @ spread.flatten(0, 1).T
        hessian.diagonal().add_(_RIDGE)
        score = gradient[m, :, player]
        step[m, 1:, player] = torch.linalg.solve(hessian, score.flatten()).view(score.shape)
    for _ in range(20):
        worse = ~(evaluate(coefficients + step)[1] >= before - 1e-9)
        if not bool(worse.any()):
            break
        step = torch.where(worse[:, None, :, None], step / 2, step)
    return coefficients + step
