"""Log probabilities of discrete distributions that are exact at a rate or a probability of zero.

Torch moves a probability of 0 to 2e-16, which makes an impossible value possible and its derivative
zero. At a Poisson rate of 0 its derivative is 0/0.
"""

import torch
from torch import Tensor
from torch.distributions import (
    Bernoulli,
    Binomial,
    Categorical,
    Distribution,
    MixtureSameFamily,
    NegativeBinomial,
    Poisson,
)
from torch.nn.functional import logsigmoid

from ddc_torch.shocks.base import UNAVAILABLE


def log_prob(distribution: Distribution, values: Tensor) -> Tensor:
    """`distribution.log_prob(values)`. An impossible value gets `UNAVAILABLE` or less."""
    # The types are compared exactly, because a subclass may have a log_prob of its own.
    from_probs = "logits" not in vars(distribution)
    if type(distribution) is Poisson:
        rate = distribution.rate
        return _times_log(values, rate) - rate - (values + 1).lgamma()
    if type(distribution) is Bernoulli:
        if from_probs:
            return _log(torch.where(values > 0, distribution.probs, 1 - distribution.probs))
        return logsigmoid(torch.where(values > 0, distribution.logits, -distribution.logits))
    if type(distribution) is Binomial:
        failures = (distribution.total_count - values).clamp_min(0)
        return _log_ways(values, failures) + _log_trials(distribution, values, failures)
    if type(distribution) is NegativeBinomial:
        failures = distribution.total_count
        positive = failures.where(failures > 0, 1.0)
        ways = _log_ways(values, positive - 1).where((failures > 0) | (values == 0), UNAVAILABLE)
        return ways + _log_trials(distribution, values, failures)
    if type(distribution) is Categorical and from_probs:
        table = distribution.probs.expand(*values.shape, -1)
        return _log(table.gather(-1, values.long()[..., None])[..., 0])
    if type(distribution) is MixtureSameFamily:
        shares = distribution.mixture_distribution
        log_shares = shares.logits if "logits" in vars(shares) else _log(shares.probs)
        each = values[..., None].expand(*values.shape, log_shares.shape[-1])
        return (log_shares + log_prob(distribution.component_distribution, each)).logsumexp(-1)
    return distribution.log_prob(values)


def _log(chance: Tensor) -> Tensor:
    """The logarithm, with a finite value and a derivative of zero where the chance is 0."""
    return chance.where(chance != 0, 1.0).double().log().where(chance != 0, UNAVAILABLE)


def _times_log(count: Tensor, chance: Tensor) -> Tensor:
    """count · log(chance), which for a count of 0 is 0 whatever the chance is."""
    return count * _log(torch.where(count > 0, chance, 1.0))


def _log_trials(trial: Binomial | NegativeBinomial, successes: Tensor, failures: Tensor) -> Tensor:
    """The log probability of one sequence with so many successes and failures."""
    if "logits" not in vars(trial):
        return _times_log(successes, trial.probs) + _times_log(failures, 1 - trial.probs)
    of_success, of_failure = (logsigmoid(s * trial.logits).clamp_min(UNAVAILABLE) for s in (1, -1))
    return successes * of_success + failures * of_failure


def _log_ways(first: Tensor, second: Tensor) -> Tensor:
    """The logarithm of the number of orders of so many items of two sorts."""
    return (first + second + 1).lgamma() - (first + 1).lgamma() - (second + 1).lgamma()
