"""The sum over the paths of hidden state variables, within each type.

    L_i = Σ_m π_im Σ_h Π_t Q_m(h_t | h_{t−1}) f_itm(h_t)

h is a path of hidden values, Q_m their transition under type m, and f_itm(h_t) the density of all
terms in row t given its hidden value. A row with one hidden value is a *node*.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddc_torch.errors import PanelError
from ddc_torch.likelihood.latent.chain import Chain
from ddc_torch.likelihood.latent.forward_backward import Paths
from ddc_torch.likelihood.latent.mixture import Latent, Mixture, RowWeights
from ddc_torch.likelihood.latent.nodes import Nodes
from ddc_torch.likelihood.latent.path_sums import PathSums
from ddc_torch.likelihood.observed.counts import ChoiceCounts, RowCounts
from ddc_torch.likelihood.observed.observations import LikelihoodModel, Observations
from ddc_torch.likelihood.observed.sites import ObservationIndex
from ddc_torch.likelihood.terms.base import Term
from ddc_torch.likelihood.terms.direct import DirectTerm, Source
from ddc_torch.support.device_transfers import check_or_defer
from ddc_torch.support.torch_modes import underlying


@dataclass(frozen=True)
class PathMixture(Mixture):
    """The sum over types and paths, by a forward pass and a backward pass."""

    latent: "HiddenPaths"

    @cached_property
    def paths(self) -> Paths:
        """The forward pass over the nodes' log densities, (types, values, packed rows)."""
        shape = (len(self.logits), self.latent.nodes.size, -1)
        total, *others = (t.by_unit().view(shape) for t in self.terms if not t.is_hidden_transition)
        # A term that comes first covers only the first rows, which are packed first.
        by_node = sum((pad(term, (0, total.shape[2] - term.shape[2])) for term in others), total)
        (table,) = (term.log_density for term in self.terms if term.is_hidden_transition)
        begun = any(term.comes_first for term in self.terms)
        return Paths(self.latent.nodes, self.latent.chain, by_node, table, begun)

    @cached_property
    def log_joint(self) -> Tensor:
        return self.latent.nodes.by_unit(self.paths.row_loglik) + self.log_prior

    def term_weights(self, terms: Sequence[Term], mass: Tensor | None = None) -> list[Tensor]:
        mass = self.mass if mass is None else mass
        nodes = self.paths.node_weights(mass)
        return [
            self.chain_weights(mass) if t.is_hidden_transition else self._of_nodes(t, nodes)
            for t in terms
        ]

    def chain_weights(self, mass: Tensor) -> Tensor:
        """Count the chain's items. A known chain has no derivatives to weigh, and gets zeros."""
        if self.latent.chain.columns:
            return self.paths.transition_counts(mass)
        return torch.zeros_like(self.paths.table).flatten(1)

    def _of_nodes(self, term: Term, weights: Tensor) -> Tensor:
        """Return the weights of a term's entries, given the nodes', (types, values, rows)."""
        rows = self.latent.panel.n_units if term.comes_first else None
        return term.entry_weights(weights[..., :rows].flatten(1))

    def score_sums(self, terms: Sequence[Term]) -> PathSums:
        (nodes, edges), columns = self._summands(terms), self.latent.chain.columns
        if any(isinstance(term, DirectTerm) and term.axes is not None for term in terms):
            columns = [*range(edges.shape[1])]
        return PathSums(nodes, self.paths, edges, columns)

    def cross_scores(self, terms: Sequence[Term], others: Sequence[Term]) -> tuple[Tensor, Tensor]:
        pairs = zip(self._summands(terms), self._summands(others), strict=True)
        nodes, edges = (torch.cat(pair, 1) for pair in pairs)
        d = nodes.shape[1] // 2
        sums = PathSums(nodes, self.paths, edges, [*range(2 * d)])
        return sums.means()[:, d:], sums.covariance(self.mass)[:, :d, d:]

    def _summands(self, terms: Sequence[Term]) -> tuple[Tensor, Tensor]:
        """Return the scores of the nodes, (types, d, values, rows), and of the chain's items."""
        of_rows = [term for term in terms if not (term.is_hidden_transition or term.comes_first)]
        split = (self.latent.nodes.size, -1)
        nodes = super().score_sums(of_rows).summands.unflatten(2, split)
        for term in terms:
            if term.comes_first and (first := term.scores()) is not None:
                nodes[..., : self.latent.panel.n_units] += first.unflatten(2, split)
        (edges,) = (term.scores() for term in terms if term.is_hidden_transition)
        assert edges is not None
        return nodes, edges

    def checked(self) -> Self:
        if not check_or_defer(~self.paths.impossible):
            panel, rows = self.latent.panel, self.latent.nodes.unpacked(self.paths.impossible)
            bad = underlying(rows).cpu().reshape(-1, panel.n_rows).any(0)
            raise PanelError(
                f"no path of the hidden states can give the data up to {panel.locate(bad)[1]}. Let "
                "the hidden values begin and move more freely, or correct the data."
            )
        return self

    def row_weights(self) -> RowWeights:
        panel, nodes, paths = self.latent.panel, self.latent.nodes, self.paths
        unit, forecast = panel.unit.to(self.logits.device), paths.forecast.log()
        for term in (term for term in self.terms if term.comes_first):
            forecast[..., : panel.n_units] += term.log_density.unflatten(1, (nodes.size, -1))
        prior = self.log_prior[:, None, unit]
        earlier = prior + self._sum_of_earlier(nodes.unpacked(paths.row_loglik))[:, None]
        return RowWeights(
            prior + paths.table[:, 0, 0, :, None].log(),
            earlier + self._as_periods_begin(nodes.unpacked(forecast)),
            self.log_joint.log_softmax(0)[:, None, unit] + nodes.unpacked(paths.smoothed).log(),
        )


class HiddenPaths(Latent):
    """Types, and hidden state variables that follow a Markov chain."""

    mixture_class: ClassVar[type[Mixture]] = PathMixture

    def __init__(self, model: LikelihoodModel, panel: Observations) -> None:
        super().__init__(panel)
        self.model, self.nodes = model, Nodes(model.space, panel, model.origin.device)
        self.rows = self.nodes.copies

    @cached_property
    def chain(self) -> Chain:
        """The first probabilities and the transitions of the hidden variables."""
        return Chain(self.model, self.panel, self.nodes)

    def first_states(self) -> Tensor:
        states = self.nodes.in_order(self.rows.state).view(self.nodes.size, -1)
        return states[:, : self.panel.n_units].flatten()

    def choice_counts(self, sites: ObservationIndex) -> ChoiceCounts:
        return RowCounts(self.panel, sites, self.nodes.in_order(sites.cell))

    def sources(self) -> list[Source]:
        return [self.chain]

    def loses_information(self, types_known: bool) -> bool:
        return True
