"""The one likelihood and its builder: a sum of terms for each unit and type, mixed over the types.

`model(panel)`, the E-step, the starts, prediction and the standard errors all read it. The terms
are in `terms/`, and the sum over what is not observed is in `latent/`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from ddc_torch.likelihood.latent.base import EStep
from ddc_torch.likelihood.latent.forward_backward import Paths
from ddc_torch.likelihood.latent.hidden_paths import PathEStep
from ddc_torch.likelihood.sample import Sample
from ddc_torch.likelihood.terms.base import Term
from ddc_torch.likelihood.terms.choices import ChoiceTerm
from ddc_torch.likelihood.terms.direct import DirectTerm
from ddc_torch.likelihood.terms.first_state import held_first_state
from ddc_torch.shocks import Shocks


def build_likelihood(
    sample: Sample,
    values: Tensor,
    logits: Tensor,
    terms: Sequence[Term] = (),
    *,
    theta: Tensor | None = None,
    ergodic: Tensor | None = None,
    checked: bool = False,
    shocks: Shocks | None = None,
) -> "Mixture":
    """Assemble the likelihood from choice `values` at the sites, type `logits` and other `terms`.

    With each type's `ergodic` distribution, the first state joins it. With `theta`, the transitions
    and outcomes join it, and if `checked`, one that is no number raises. The `shocks` are the
    model's by default. To give log P, or the index of an auxiliary logit, pass `LOGIT`.
    """
    choices = ChoiceTerm(values, sample.shocks if shocks is None else shocks, sample.choices)
    first = () if ergodic is None else (held_first_state(sample.first_states, ergodic),)
    direct = () if theta is None else sample.direct_terms(theta, checked)
    return Mixture(sample, choices, logits, (*first, *terms, *direct))


@dataclass(frozen=True)
class Mixture:
    """The likelihood at one value of the parameters. `EStep` explains what it passes on."""

    sample: Sample
    choices: ChoiceTerm
    logits: Tensor
    """The coefficients of the types' probabilities, (types, 1 + covariates)."""
    other_terms: tuple[Term, ...] = ()

    @cached_property
    def e_step(self) -> EStep:
        """The sum of all terms over what is not observed."""
        terms = (self.choices, *self.other_terms)
        return self.sample.latent.e_step(self.sample.units, self.logits, terms)

    @property
    def n_types(self) -> int:
        return self.e_step.n_types

    @property
    def log_prior(self) -> Tensor:
        return self.e_step.log_prior

    @property
    def log_joint(self) -> Tensor:
        return self.e_step.log_joint

    @property
    def posterior(self) -> Tensor:
        return self.e_step.posterior

    @property
    def unit_loglik(self) -> Tensor:
        return self.e_step.unit_loglik

    @property
    def total(self) -> Tensor:
        return self.e_step.total

    @cached_property
    def loglik(self) -> float:
        """The log-likelihood with weights of mean 1, read from the device."""
        return float(self.total)

    @property
    def log_ccp(self) -> Tensor:
        """The log conditional choice probabilities, (types, actions, players × sites)."""
        return self.choices.log_density

    @cached_property
    def prior(self) -> Tensor:
        """The types' prior probabilities, in one column if they are the same for all units."""
        return self.log_prior[:, : len(self.sample.units.distinct_covariates)].exp()

    @property
    def pi(self) -> Tensor:
        """The types' shares in the sample."""
        if self.prior.shape[1] == 1:
            return self.prior[:, 0]
        return self.sample.units.weighted(self.prior).sum(1) / self.sample.panel.sample_size

    @property
    def paths(self) -> Paths:
        """The probabilities of the hidden values, for a model that has hidden states."""
        assert isinstance(self.e_step, PathEStep)
        return self.e_step.paths

    def checked(self) -> "Mixture":
        """Return it, once every unit's data are known to be possible."""
        self.e_step.require_possible()
        return self

    def of_types(self, types: list[int]) -> "Mixture":
        """Return the likelihood with only these types."""
        # Other terms may have one linearisation for all types, so only their levels are kept.
        terms = [
            term.of_types(types) if isinstance(term, DirectTerm) else Term(term.log_density[types])
            for term in self.other_terms
        ]
        values, shocks = self.choices.values[types], self.choices.shocks
        return build_likelihood(self.sample, values, self.logits[types], terms, shocks=shocks)

    def with_terms(self, terms: Sequence[Term]) -> "Mixture":
        """Return the likelihood of the same choices with these other terms."""
        return replace(self, other_terms=tuple(terms))

    def weighted_direct_terms(self) -> list[tuple[DirectTerm, Tensor]]:
        """Return the terms that read θ directly, each with its entries' posterior probabilities."""
        terms = [term for term in self.other_terms if isinstance(term, DirectTerm)]
        return [*zip(terms, self.e_step.term_weights(terms, self.posterior), strict=True)]

    @cached_property
    def collapsed(self) -> dict[int, str]:
        """The types that have a spike in place of a density, each with a description."""
        spikes: dict[int, str] = {}
        if any(isinstance(t, DirectTerm) and not t.source.is_probability for t in self.other_terms):
            for term, weights in self.weighted_direct_terms():
                spikes |= term.source.collapsed(term.theta, term.density.log, weights)
        return spikes
