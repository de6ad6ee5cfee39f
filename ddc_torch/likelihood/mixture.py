"""The one likelihood: a sum of terms for each unit and type, mixed by the types' shares."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddc_torch.errors import PanelError
from ddc_torch.likelihood.latent.forward_backward import Paths
from ddc_torch.likelihood.observed.sites import ObservationIndex
from ddc_torch.likelihood.shares import log_shares
from ddc_torch.likelihood.terms.base import Term
from ddc_torch.likelihood.terms.direct import DirectTerm
from ddc_torch.process.bellman import UNAVAILABLE
from ddc_torch.support import workspace
from ddc_torch.support.device_transfers import holds
from ddc_torch.support.torch_modes import in_any_transform, underlying


@dataclass(frozen=True)
class Mixture:
    """The likelihood at given choice values and type logits."""

    sample: ObservationIndex
    choice_values: Tensor
    """(types, actions, players × sites)"""
    logits: Tensor
    """(types, 1 + covariates)"""
    terms: tuple[Term, ...] = ()
    """What is observed beside the choices."""

    def of_types(self, types: Tensor | list[int]) -> "Mixture":
        """Some of the types, or all in another order."""
        terms = tuple(
            t.at(t.theta[types])
            if isinstance(t, DirectTerm) and self.sample.nodes
            else Term(t.log_density[types])
            for t in self.terms
        )
        return Mixture(self.sample, self.choice_values[types], self.logits[types], terms)

    @property
    def n_types(self) -> int:
        """Of one fit."""
        return self.logits.shape[0] // math.prod(self.sample.fits)

    @cached_property
    def log_ccp(self) -> Tensor:
        """(types, actions, players × sites)"""
        values = self.choice_values
        return torch.log_softmax(values, 1, out=workspace.room(values.shape, values))

    @cached_property
    def log_prior(self) -> Tensor:
        """Log type probabilities before any choice is seen, (types, units)."""
        sample = self.sample
        shares = log_shares(sample.distinct_covariates, sample.grouped(self.logits))
        return sample.ungrouped(shares).expand(-1, sample.n_units)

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
        if (nodes := self.sample.nodes) is not None:
            if (assumed := self.sample.assumed) is None:
                return nodes.by_unit(self.paths.row_loglik) + self.log_prior
            rows = (assumed.smoothed * _possible(self.by_node)).sum(1)
            return nodes.by_unit(rows) + self.log_prior
        # In logs, because a product over a long panel underflows.
        others = sum((term.log_density for term in self.terms), self.log_prior)
        return self.sample.by_unit(self.log_ccp.flatten(1)) + others

    @cached_property
    def by_node(self) -> Tensor:
        """With hidden states, each row's log density given its value, (types, values, rows)."""
        assert self.sample.nodes is not None
        total = self.sample.by_node(self.log_ccp.flatten(1))
        for term in (term for term in self.terms if not term.on_edges):
            own = term.log_density.view(*total.shape[:2], -1)
            total = total + pad(own, (0, total.shape[2] - own.shape[2]))
        return total

    @cached_property
    def paths(self) -> Paths:
        """With hidden states, the sum over their paths."""
        (table,), sample = (term.log_density for term in self.terms if term.on_edges), self.sample
        assert sample.nodes is not None
        return Paths(
            sample.nodes, sample.chain, self.by_node, table, any(t.comes_first for t in self.terms)
        )

    @property
    def smoothed(self) -> Tensor:
        """With hidden states, each node's probability given the type and all the unit's rows."""
        return self.paths.smoothed if self.sample.assumed is None else self.sample.assumed.smoothed

    def shared_out(self, mass: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The units' `mass` in each type, as weights of the nodes, and of each term's entries."""
        if (nodes := self.sample.nodes) is None:
            return mass, [mass] * len(self.terms)
        assumed, found = self.sample.assumed, []
        weights = assumed.nodes if assumed else self.smoothed * nodes.of_rows(mass)[:, None]
        for term in self.terms:
            if not term.on_edges:
                found.append(weights[..., : term.log_density.shape[1] // nodes.size].flatten(1))
            elif assumed is None:
                found.append(self.paths.edges(mass))
            else:
                found.append(
                    torch.zeros_like(term.log_density) if assumed.edges is None else assumed.edges
                )
        return weights, found

    def checked(self) -> "Mixture":
        """Itself, once every unit is known to have a hidden path that can give its data."""
        if (nodes := self.sample.nodes) is not None and not holds(~self.paths.impossible):
            bad = (
                underlying(nodes.unpacked(self.paths.impossible)).cpu().reshape(-1, len(nodes.row))
            )
            raise PanelError(
                f"no path of the hidden states can give the data up to "
                f"{self.sample.panel.locate(bad.any(0))[1]}. Let the hidden values begin and move "
                "more freely, or correct the data."
            )
        return self

    @cached_property
    def unit_loglik(self) -> Tensor:
        """([fits,] units)"""
        grouped = self.sample.grouped
        if torch.is_grad_enabled() or in_any_transform():
            return torch.logsumexp(grouped(self.log_joint), -2)
        # Quicker, as the E-step needs the posterior anyway; but its derivative fails at ties.
        return grouped(self.log_joint).amax(-2) - grouped(self.posterior).amax(-2).log()

    @cached_property
    def loglik(self) -> float:
        """Summed over units, with weights of mean 1."""
        return float(self.total)

    @cached_property
    def total(self) -> Tensor:
        """The same, not yet read from the device; in a batch, each fit's."""
        sample = self.sample
        if (assumed := self.sample.assumed) is not None:
            mass = self.sample.weighted(assumed.posterior)
            weights = [mass, assumed.cells, *self.shared_out(mass)[1]]
            logs = [self.log_prior, self.log_ccp.flatten(1), *(t.log_density for t in self.terms)]
            parts = ((own * _possible(log)).sum() for own, log in zip(weights, logs, strict=True))
            return sum(parts, mass.new_zeros(()))
        if self.n_types > 1 or sample.nodes is not None:
            return sample.weighted(self.unit_loglik).sum(-1)
        # With one type the units need not be told apart.
        choices = sample.summed(sample.totals * self.log_ccp)
        return sum((sample.summed(sample.weighted(t.log_density)) for t in self.terms), choices)

    @cached_property
    def posterior(self) -> Tensor:
        """E-step: each unit's type probabilities, (types, units)."""
        if self.sample.assumed is not None:
            return self.sample.assumed.posterior
        if self.n_types == 1:
            return self.logits.new_ones(len(self.logits), self.sample.n_units)
        return self.sample.ungrouped(torch.softmax(self.sample.grouped(self.log_joint), -2))

    @property
    def pi(self) -> Tensor:
        """The types' shares in the sample."""
        return (
            self.prior[:, 0]
            if self.prior.shape[1] == 1
            else self.sample.weighted(self.prior).sum(1) / self.sample.panel.sample_size
        )

    @cached_property
    def collapsed(self) -> dict[int, str]:
        """The types that have a spike in place of a density, each with the finding."""
        found: dict[int, str] = {}
        if any(
            isinstance(term, DirectTerm) and not term.source.gives_chances for term in self.terms
        ):
            for term, weights in zip(self.terms, self.shared_out(self.posterior)[1], strict=True):
                if isinstance(term, DirectTerm):
                    found |= term.source.collapsed(term.theta, term.density.log, weights)
        return found


def _possible(log: Tensor) -> Tensor:
    """With 0 for what cannot happen. NaN stays."""
    return log.where(~(log < UNAVAILABLE / 100), 0.0)
