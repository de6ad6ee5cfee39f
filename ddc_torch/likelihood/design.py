"""Choice values at the observations, and their linearisation in θ: all that the M-step sees."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from ddc_torch.likelihood.mixture import Mixture
from ddc_torch.likelihood.observed.sites import ObservationIndex
from ddc_torch.likelihood.terms.base import Term, linear
from ddc_torch.support.workspace import joined


def choice_values(
    sites: ObservationIndex,
    theta: Tensor,
    flow: Callable[[Tensor], Tensor],
    picked: Tensor,
    includes_flow: bool = False,
) -> Tensor:
    """(types, actions, players × sites), from `picked` values and the `flow` on the grid.

    Off the grid only the continuation is interpolated: the flow is taken at the observed values.
    """
    if sites.exact_flow is None:
        values = picked if includes_flow else picked + sites.pick(flow(theta))
    else:
        values = picked + sites.exact_flow(theta)[0][..., 0, :].expand(-1, -1, -1, sites.size)
        values = values - sites.pick(flow(theta)) if includes_flow else values
    return sites.masked(values.transpose(1, 2).flatten(2))


@dataclass(frozen=True)
class Design:
    """v(θ) = level + slope · (θ − centre). One type's design can stand in for all types."""

    centre: Tensor
    """(types, d)"""
    level: Tensor
    """(types, actions, players × sites), with unavailable actions ruled out."""
    slope: Tensor
    """(types, d, actions, players × sites)"""
    terms: tuple[Term, ...] = ()
    """The rest of the likelihood."""

    def mixture(self, sites: ObservationIndex, theta: Tensor, logits: Tensor) -> Mixture:
        """The likelihood at θ."""
        return Mixture(sites, self.values(theta), logits, tuple(t.at(theta) for t in self.terms))

    def values(self, theta: Tensor) -> Tensor:
        """(types, actions, players × sites)"""
        values = linear(self.level.flatten(1), self.slope.flatten(2), theta - self.centre)
        return values.view(-1, *self.level.shape[1:])

    def of_types(self, types: Tensor) -> "Design":
        """Some of the types'."""
        terms = tuple(term.of_types(types) for term in self.terms)
        return Design(self.centre[types], self.level[types], self.slope[types], terms)

    @staticmethod
    def join(parts: Sequence["Design"]) -> "Design":
        """Several groups of types as one."""
        columns = zip(*((part.centre, part.level, part.slope) for part in parts), strict=True)
        terms = tuple(map(Term.join, zip(*(part.terms for part in parts), strict=True)))
        centre, level, slope = map(joined, columns)
        return Design(centre, level, slope, terms)
