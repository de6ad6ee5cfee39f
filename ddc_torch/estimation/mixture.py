"""The mixture pseudo-likelihood at given choice values. All of it is data-sized."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ddc_torch.data.sample import Sample


@dataclass(frozen=True)
class Mixture:
    """The likelihood at given choice values and type logits."""

    sample: Sample
    choice_values: Tensor
    """(types, actions, players × sites)"""
    logits: Tensor
    """(types, 1 + covariates)"""
    first_state: Tensor | None = None
    """The log density of each unit's first state, (units, types)."""

    @cached_property
    def log_ccp(self) -> Tensor:
        """(types, actions, players × sites)"""
        return torch.log_softmax(self.choice_values, 1)

    @cached_property
    def log_prior(self) -> Tensor:
        """Log type probabilities before any choice is seen, (types, units)."""
        logits = self.logits @ self.sample.distinct_covariates.T
        return torch.log_softmax(logits, 0).expand(-1, self.sample.n_units)

    @cached_property
    def prior(self) -> Tensor:
        """The same as probabilities, in one column if it is the same for all units."""
        return self.log_prior[:, : len(self.sample.distinct_covariates)].exp()

    @cached_property
    def log_joint(self) -> Tensor:
        """The log probability of a unit's type and its data, (types, units)."""
        # In logs, because a product over a long panel underflows.
        joint = self.sample.counts(self.log_ccp.flatten(1)) + self.log_prior
        return joint if self.first_state is None else joint + self.first_state.T

    @cached_property
    def unit_loglik(self) -> Tensor:
        """(units,)"""
        # The likeliest type's joint probability over its posterior, which is at least 1 / types.
        return self.log_joint.amax(0) - self.posterior.amax(0).log()

    @cached_property
    def loglik(self) -> float:
        """Summed over units."""
        if len(self.logits) > 1:
            return float(self.unit_loglik.sum())
        # With one type the units need not be told apart.
        choices = float(torch.vdot(self.sample.totals.flatten(), self.log_ccp.flatten()))
        return choices if self.first_state is None else choices + float(self.first_state.sum())

    @cached_property
    def posterior(self) -> Tensor:
        """E-step: each unit's type probabilities, (types, units)."""
        if len(self.logits) == 1:
            return self.logits.new_ones(1, self.sample.n_units)
        return torch.softmax(self.log_joint, 0)

    @property
    def pi(self) -> Tensor:
        """The types' shares in the sample."""
        return self.prior.mean(1)
