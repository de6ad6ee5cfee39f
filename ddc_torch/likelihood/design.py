"""The likelihood's linearisation in θ at the observations, which is all that the M-step sees.

    v(θ) = level + slope · (θ − centre)

Here v holds the value of each action at each site, and `centre` is the θ of the last iterate.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from ddc_torch.likelihood.latent.mixture import Mixture
from ddc_torch.likelihood.observed.sites import ObservationIndex
from ddc_torch.likelihood.sample import Sample, build_likelihood
from ddc_torch.likelihood.terms.base import Term, linear
from ddc_torch.support.workspace import joined


def choice_values(
    sites: ObservationIndex,
    theta: Tensor,
    flow: Callable[[Tensor], Tensor],
    picked: Tensor,
    includes_flow: bool = False,
) -> Tensor:
    """Return the choice values (types, actions, players × sites).

    `picked` holds the continuation values at the sites, or whole choice values if it
    `includes_flow`. `flow` gives the flow utility on the grid. Off the grid, only the continuation
    is interpolated, and the flow utility is taken at the observed values.
    """
    if sites.exact_flow is None:
        values = picked if includes_flow else picked + sites.pick(flow(theta))
    else:
        values = picked + sites.exact_flow(theta)[0][..., 0, :].expand(-1, -1, -1, sites.size)
        values = values - sites.pick(flow(theta)) if includes_flow else values
    return sites.masked(values.transpose(1, 2).flatten(2))


@dataclass(frozen=True)
class Design:
    """Linear choice values with the other terms. One type's design can stand in for all types."""

    centre: Tensor
    """The θ at which the values were linearised, (types, d)."""
    level: Tensor
    """The values there, (types, actions, players × sites), with unavailable actions ruled out."""
    slope: Tensor
    """Their derivative in θ, (types, d, actions, players × sites)."""
    terms: tuple[Term, ...] = ()
    """The terms of the likelihood other than the choices."""

    def at_centre(self, sample: Sample, logits: Tensor) -> Mixture:
        """Return the likelihood at the centre."""
        return build_likelihood(sample, self.level, logits, self.terms, shocks_at=self.centre)

    def mixture(self, sample: Sample, theta: Tensor, logits: Tensor) -> Mixture:
        """Return the likelihood at θ."""
        terms = tuple(term.at(theta) for term in self.terms)
        return build_likelihood(sample, self.values(theta), logits, terms, shocks_at=theta)

    def values(self, theta: Tensor) -> Tensor:
        """Return the choice values at θ, (types, actions, players × sites)."""
        values = linear(self.level.flatten(1), self.slope.flatten(2), theta - self.centre)
        return values.view(-1, *self.level.shape[1:])

    def of_types(self, types: Tensor) -> "Design":
        """Return the design of some of the types."""
        terms = tuple(term.of_types(types) for term in self.terms)
        return Design(self.centre[types], self.level[types], self.slope[types], terms)

    @staticmethod
    def join(parts: Sequence["Design"], slope: Tensor | None = None) -> "Design":
        """Join the designs of several groups of types, whose `slope` may have been joined."""
        centre, level = map(joined, zip(*((p.centre, p.level) for p in parts), strict=True))
        terms = tuple(map(Term.join, zip(*(part.terms for part in parts), strict=True)))
        slope = joined([part.slope for part in parts]) if slope is None else slope
        return Design(centre, level, slope, terms)
