"""An auxiliary logit on a basis of the state, which smooths the observed choices."""

import math
from itertools import combinations_with_replacement

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import OptionError
from ddc_torch.estimation.starts.base import Setting
from ddc_torch.estimation.starts.ccp_estimates.state_features import StateFeatures, independent
from ddc_torch.likelihood import Sample

_MOST_COEFFICIENTS = 150
_CHOICES_PER_COEFFICIENT = 20
_RIDGE = 0.05
"""Keeps the coefficients finite where a type never takes an action."""


class SieveBasis:
    """The sieve's basis functions. A call maps states to a matrix (states, terms)."""

    def __init__(self, setting: Setting, degree: int | None) -> None:
        model, sample = setting.model, setting.sample
        choices_each = sample.panel.n_choices / model.n_players / model.n_types
        supported = choices_each / _CHOICES_PER_COEFFICIENT
        room = min(supported, _MOST_COEFFICIENTS) / (model.n_actions - 1)
        self.indicators = model.n_states if degree is None and model.n_states <= room else 0
        if self.indicators:
            self.at_sites = self(sample.sites.states)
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
        raw = self._raw(self.features.at_sites)
        self.columns = independent(raw, self.features.visits)
        self.spread = (self.features.visits @ raw[:, self.columns].square()).sqrt()
        self.at_sites = raw[:, self.columns] / self.spread

    def __call__(self, states: Tensor) -> Tensor:
        if self.indicators:
            return (states[:, None] == torch.arange(self.indicators, device=states.device)).double()
        return self._raw(self.features(states))[:, self.columns] / self.spread

    def _raw(self, features: Tensor) -> Tensor:
        x = features.T.contiguous()
        products = [x[factors].prod(0, keepdim=True) for factors in self.products]
        return torch.cat([x.new_ones(1, len(features)), x, *products]).T


def newton_step(
    sample: Sample, terms: Tensor, counts: Tensor, coefficients: Tensor, ridge: float = _RIDGE
) -> Tensor:
    """Take one safeguarded step of every type's and player's ridge logit. Action 0 is the base."""

    def evaluate(at: Tensor) -> tuple[Tensor, Tensor]:
        log_ccp = torch.log_softmax(sample.sites.masked(at @ terms), 1)
        return log_ccp, (counts * log_ccp).sum((1, 3)) - ridge / 2 * at.square().sum((1, 3))

    log_ccp, before = evaluate(coefficients)
    ccp, visits = log_ccp[:, 1:].exp(), counts.sum(1, keepdim=True)
    gradient = (counts[:, 1:] - visits * ccp) @ terms.T - ridge * coefficients[:, 1:]
    step = torch.zeros_like(coefficients)
    for m, player in np.ndindex(*before.shape):
        # A unit's weight is negligible in most types, and so are the sites that only it visits.
        seen = (visits[m, 0, player] > 1e-6).nonzero()[:, 0]
        rooted = terms[:, seen] * visits[m, 0, player, seen].sqrt()
        spread = ccp[m, :, player][:, None, seen] * rooted
        hessian = torch.block_diag(*(spread @ rooted.T))
        hessian -= spread.flatten(0, 1) @ spread.flatten(0, 1).T
        hessian.diagonal().add_(ridge)
        score = gradient[m, :, player]
        step[m, 1:, player] = torch.linalg.solve(hessian, score.flatten()).view(score.shape)
    for _ in range(20):
        worse = ~(evaluate(coefficients + step)[1] >= before - 1e-9)
        if not bool(worse.any()):
            break
        step = torch.where(worse[:, None, :, None], step / 2, step)
    return coefficients + step
