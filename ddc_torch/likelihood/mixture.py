"""The one likelihood: a sum of terms for each unit and type, mixed by the types' shares."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ddc_torch.likelihood.row_terms import RowTerm
from ddc_torch.likelihood.shares import log_shares
from ddc_torch.likelihood.sites import Sites
from ddc_torch.likelihood.terms import Term
from ddc_torch.modes import in_any_transform


@dataclass(frozen=True)
class Mixture:
    """The likelihood at given choice values and type logits."""

    sample: Sites
    choice_values: Tensor
    """(types, actions, players × sites)"""
    logits: Tensor
    """(types, 1 + covariates)"""
    terms: tuple[Term, ...] = ()
    """What is observed beside the choices."""

    def of_types(self, types: Tensor | list[int]) -> "Mixture":
        """Some of the types, or all in another order."""
        terms = tuple(Term(term.log_density[types]) for term in self.terms)
        return Mixture(self.sample, self.choice_values[types], self.logits[types], terms)

    @cached_property
    def log_ccp(self) -> Tensor:
        """(types, actions, players × sites)"""
        return torch.log_softmax(self.choice_values, 1)

    @cached_property
    def log_prior(self) -> Tensor:
        """Log type probabilities before any choice is seen, (types, units)."""
        shares = log_shares(self.sample.distinct_covariates, self.logits)
        return shares.expand(-1, self.sample.n_units)

    @cached_property
    def prior(self) -> Tensor:
        """The same as probabilities, in one column if it is the same for all units."""
        return self.log_prior[:, : len(self.sample.distinct_covariates)].exp()

    @property
    def log_before_choices(self) -> Tensor:
        """The log probability of a unit's type and of what is known before its first choice."""
        return sum((term.log_density for term in self.terms if term.comes_first), self.log_prior)

    @cached_property
    def log_joint(self) -> Tensor:
        """The log probability of a unit's type and its data, (types, units)."""
        # In logs, because a product over a long panel underflows.
        others = sum((term.log_density for term in self.terms), self.log_prior)
        return self.sample.by_unit(self.log_ccp.flatten(1)) + others

    @cached_property
    def unit_loglik(self) -> Tensor:
        """(units,)"""
        if torch.is_grad_enabled() or in_any_transform():
            return torch.logsumexp(self.log_joint, 0)
        # Quicker, as the E-step needs the posterior anyway; but its derivative fails at ties.
        return self.log_joint.amax(0) - self.posterior.amax(0).log()

    @cached_property
    def loglik(self) -> float:
        """Summed over units, with weights of mean 1."""
        return float(self.total)

    @cached_property
    def total(self) -> Tensor:
        """The same, not yet read from the device."""
        if len(self.logits) > 1:
            return self.sample.weighted(self.unit_loglik).sum()
        # With one type the units need not be told apart.
        choices = torch.vdot(self.sample.totals.flatten(), self.log_ccp.flatten())
        return sum((self.sample.weighted(term.log_density).sum() for term in self.terms), choices)

    @cached_property
    def posterior(self) -> Tensor:
        """E-step: each unit's type probabilities, (types, units)."""
        if len(self.logits) == 1:
            return self.logits.new_ones(1, self.sample.n_units)
        return torch.softmax(self.log_joint, 0)

    @property
    def pi(self) -> Tensor:
        """The types' shares in the sample."""
        return (
            self.prior[:, 0]
            if self.prior.shape[1] == 1
            else self.sample.weighted(self.prior).mean(1)
        )

    @cached_property
    def collapsed(self) -> dict[int, str]:
        """The types that have a spike in place of a density, each with the finding."""
        found: dict[int, str] = {}
        for term in self.terms:
            if isinstance(term, RowTerm):
                found |= term.source.collapsed(term.theta, term.density.log, self.posterior)
        return found
