"""Given weights in place of the E-step's, so that a fit takes types and hidden paths as known.

The log-likelihood is then that of the complete data, Σ_k Σ_e w_ke log f_ke, where w_ke is the given
weight of entry e of term k. Starts use it, and so does the relabelling of hidden values.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ddc_torch.likelihood.latent.hidden_paths import HiddenPaths, PathMixture
from ddc_torch.likelihood.terms.base import Term
from ddc_torch.likelihood.terms.choices import ChoiceTerm
from ddc_torch.shocks.base import UNAVAILABLE


@dataclass(frozen=True)
class _FixedMixture(PathMixture):
    latent: "FixedPosterior"

    @cached_property
    def posterior(self) -> Tensor:
        return self.latent.types

    @cached_property
    def total(self) -> Tensor:
        logs = [self.log_prior, *(term.log_density for term in self.terms)]
        pairs = zip([self.mass, *self.term_weights(self.terms)], logs, strict=True)
        first, *rest = ((weights * _possible(log)).sum() for weights, log in pairs)
        return sum(rest, first)

    def expected_total(self, type_weights: Tensor) -> Tensor:
        return self.total

    def term_weights(self, terms: Sequence[Term], mass: Tensor | None = None) -> list[Tensor]:
        return [*map(self._given_weights, terms)]

    def _given_weights(self, term: Term) -> Tensor:
        fixed = self.latent
        if term.is_hidden_transition:
            return torch.zeros_like(term.log_density) if fixed.edges is None else fixed.edges
        if not isinstance(term, ChoiceTerm):
            return self._of_nodes(term, fixed.node_weights)
        if fixed.cell_weights is None:
            fixed.cell_weights = self._of_nodes(term, fixed.node_weights)
        return fixed.cell_weights


class FixedPosterior(HiddenPaths):
    """Weights of the types and paths that do not move with θ."""

    mixture_class = _FixedMixture

    def __init__(
        self, paths: HiddenPaths, types: Tensor, values: Tensor, edges: Tensor | None, mass: Tensor
    ) -> None:
        """`values` holds the hidden values' probabilities by type, and `mass` weighs `types`."""
        vars(self).update(vars(paths), chain=paths.chain)
        self.types = types
        """The probabilities of the types, (types, units)."""
        self.edges = edges
        """The weighted number of each of the chain's items, (types, items), if that is given."""
        self.node_weights = values * self.nodes.of_rows(mass)[:, None]
        self.held_parameters = self.chain.law.reads if edges is None else ()
        self.cell_weights: Tensor | None = None
        """The weighted counts of the choices, which are summed up only once."""

    def loses_information(self, types_known: bool) -> bool:
        return False


def _possible(log: Tensor) -> Tensor:
    """Put 0 for the log density of what cannot happen. NaN stays."""
    return log.where(~(log < UNAVAILABLE / 100), 0.0)
