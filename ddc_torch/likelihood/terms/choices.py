"""The likelihood's term for the choices, and its derivatives for any family of shocks.

    ℓ = Σ_s Σ_a n_as log P_a(v_s)      ∂ℓ/∂θ = Σ_s Z_sᵀ g_s      −∂²ℓ/∂θ∂θᵀ = Σ_s Z_sᵀ H_s Z_s

n_as is the weighted count of action a at site s, v_s are the choice values there, and Z_s is their
slope in θ. The gradient g_s and minus the Hessian H_s in v_s come from the shocks. With N_s visits,
the logit has g = n − N P and H = N (diag P − P Pᵀ), and never forms H.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddc_torch.likelihood.observed.counts import ChoiceCounts
from ddc_torch.likelihood.terms.base import Term
from ddc_torch.process.layout import weigh
from ddc_torch.shocks import Logit, Shocks
from ddc_torch.support.workspace import into

_MOST_PRODUCTS = 2**24
PIECE = 2**18
"""So many slopes stay in the cache."""


@dataclass(frozen=True)
class ChoiceSlopes:
    """The slopes Z, with those of their sums that stay the same while θ moves.

    Choices depend only on differences between actions, so each slope is taken against the first
    action's. That difference is the *contrast*.
    """

    slope: Tensor
    """The slopes, (types or 1, d, actions, players × sites)."""
    counts: ChoiceCounts
    remembered: dict[str, Any] = field(default_factory=dict)
    """What a term keeps from one Newton step on these slopes to the next."""

    @cached_property
    def contrast(self) -> Tensor:
        """The contrasts of the later actions, (types or 1, d, actions − 1, players × sites)."""
        return into(torch.sub, self.slope[:, :, 1:], self.slope[:, :, :1])

    @cached_property
    def chosen(self) -> Tensor:
        """The contrasts of each unit's choices, summed: (types or 1, d, units)."""
        return self.counts.by_later_action(self.contrast.flatten(2))

    def first_moment(self, weights: Tensor) -> Tensor:
        """Return Σ weights · contrast, from (types, actions − 1, sites) to (types, d)."""
        contrast, weights = self.contrast.flatten(2), weights.flatten(1)
        if len(contrast) == 1:
            return weights @ contrast[0].T
        return torch.bmm(weights[:, None], contrast.mT)[:, 0]

    def second_moment(self, weights: Tensor) -> Tensor:
        """Return Σ weights · contrast · contrastᵀ, (types, d, d)."""
        contrast, weights = self.contrast.flatten(2), weights.flatten(1)
        if len(contrast) < len(weights) and self._products is not None:
            products, place = self._products
            return (weights @ products.T)[:, place]
        size = max(PIECE // (len(weights) * contrast.shape[1]), 1)
        if size >= contrast.shape[2] or not weights.is_cpu:
            return _weighted_products(contrast, weights)
        first, *rest = map(_weighted_products, contrast.split(size, 2), weights.split(size, 1))
        return sum(rest, first)

    @cached_property
    def _products(self) -> tuple[Tensor, Tensor] | None:
        """The contrasts' pairwise products, and each pair's row in them, unless they are large.

        For a design that many types share, they give every type's second moments in one product.
        """
        contrast = self.contrast[0].flatten(1)
        d = len(contrast)
        if contrast.numel() * (d + 1) // 2 > _MOST_PRODUCTS:
            return None
        rows, columns = torch.triu_indices(d, d, device=contrast.device)
        place = rows.new_zeros(d, d)
        place[rows, columns] = place[columns, rows] = torch.arange(len(rows), device=rows.device)
        return torch.cat([contrast[k] * contrast[k:] for k in range(d)]), place


def _weighted_products(contrast: Tensor, weights: Tensor) -> Tensor:
    return into(torch.mul, contrast, weights[:, None]) @ contrast.mT


class ChoiceTerm(Term):
    """The choices at given values. Its entries are the cells, (actions, players × sites)."""

    comes_first = False

    @property
    def is_dear(self) -> bool:
        """Whether a Newton step on it costs about as much as a new design does."""
        return False

    def __init__(self, values: Tensor, shocks: Shocks, counts: ChoiceCounts) -> None:
        self.values, self.shocks, self.counts = values, shocks, counts

    @cached_property
    def log_density(self) -> Tensor:  # type: ignore[override]
        return self.shocks.log_ccp(self.values, 1)

    @property
    def log_ccp(self) -> Tensor:
        """The log probabilities of all actions at all sites, before any wage is seen."""
        return self.log_density

    @cached_property
    def rough_ccp(self) -> Tensor:
        """Those probabilities, for use as weights."""
        return self.shocks.rough_ccp(self.values, 1)

    def of_types(self, types: Tensor | slice | list[int]) -> "ChoiceTerm":
        return ChoiceTerm(self.values[types], self.shocks, self.counts)

    def by_unit(self) -> Tensor:
        return self.counts.sums(self.log_density.flatten(1))

    def by_row(self) -> Tensor:
        return self.counts.by_row(self.log_density.flatten(1))

    def entry_weights(self, weights: Tensor) -> Tensor:
        return self.counts.counts(weights).view(self.values.shape)

    def sloped(self, slopes: ChoiceSlopes) -> "SlopedChoices":
        """Return the term with derivatives in θ, given the slopes of its values."""
        # A subclass of Logit may have other probabilities.
        return (_SlopedLogit if type(self.shocks) is Logit else SlopedChoices)(self, slopes)


class SlopedChoices(ChoiceTerm):
    """The choices with their derivatives in θ. Every argument `weights` holds the counts n."""

    def __init__(self, choices: ChoiceTerm, slopes: ChoiceSlopes) -> None:
        super().__init__(choices.values, choices.shocks, choices.counts)
        vars(self)["log_density"], self.slopes = choices.log_density, slopes

    @cached_property
    def log_ccp_slopes(self) -> Tensor:
        """The derivative ∂ log P/∂θ, (types, d, actions, players × sites)."""
        return torch.einsum("mabs,mdbs->mdas", self._jacobian[:, :, 1:], self.slopes.contrast)

    def scores(self) -> Tensor:
        return self.counts.sums(self.log_ccp_slopes.flatten(2))

    def value_gradient(self, weights: Tensor) -> Tensor:
        """Return g, the derivative in the choice values, (types, actions, players × sites)."""
        return (weights[:, :, None] * self._jacobian).sum(1)

    def gradient(self, weights: Tensor) -> Tensor:
        return self.slopes.first_moment(self.value_gradient(weights)[:, 1:])

    def information(self, weights: Tensor) -> Tensor:
        return self._curved(weights) @ self.slopes.contrast.flatten(2).mT

    def response(self, weights: Tensor, other: "SlopedChoices") -> Tensor:
        """Return Σ Zᵀ H (Z' − Z), (types, d, d), where Z' is the slope of the `other` term.

        It is the information that is added if the values in truth move by Z', and not by Z.
        """
        return self._curved(weights) @ (other.slopes.contrast - self.slopes.contrast).flatten(2).mT

    def _curved(self, weights: Tensor) -> Tensor:
        """Return H times the contrasts, (types, d, cells of the later actions)."""
        hessian = self.shocks.log_ccp_hessian(self.values, weights, 1)[:, 1:, 1:]
        return -torch.einsum("mbcs,mdcs->mdbs", hessian, self.slopes.contrast).flatten(2)

    @cached_property
    def _jacobian(self) -> Tensor:
        return self.shocks.log_ccp_jacobian(self.values, 1)


class _SlopedLogit(SlopedChoices):
    """The logit's closed forms, in which ∂ log P/∂θ is the contrast less its mean under P."""

    _last: tuple[Tensor, Tensor, Tensor] | None = None

    @cached_property
    def log_ccp_slopes(self) -> Tensor:
        return pad(self.slopes.contrast, (0, 0, 1, 0)) - self._mean[:, :, None]

    def scores(self) -> Tensor:
        if not self.counts.has_matrices:
            return super().scores()
        return self.counts.visits(self._mean).neg_().add_(self.slopes.chosen)

    def value_gradient(self, weights: Tensor) -> Tensor:
        return weights - self._expected(weights)[0] * self._ccp

    def gradient(self, weights: Tensor) -> Tensor:
        return self.slopes.first_moment(weights[:, 1:] - self._expected(weights)[1])

    def information(self, weights: Tensor) -> Tensor:
        visits, expected = self._expected(weights)
        if self._ccp.shape[1] == 2:
            return self.slopes.second_moment(expected * self._ccp[:, :1])
        return self.slopes.second_moment(expected) - (self._mean * visits) @ self._mean.mT

    def response(self, weights: Tensor, other: SlopedChoices) -> Tensor:
        slope, expected = self.log_ccp_slopes.flatten(2), self._expected(weights)[0] * self._ccp
        return (slope * expected.flatten(1)[:, None]) @ (other.log_ccp_slopes.flatten(2) - slope).mT

    def _expected(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return the visits N, and N P for the later actions. A Newton step asks for them twice."""
        if self._last is None or self._last[0] is not weights:
            visits = weights.sum(1, keepdim=True)
            self._last = (weights, visits, visits * self._ccp[:, 1:])
        return self._last[1:]

    @cached_property
    def _ccp(self) -> Tensor:
        return self.log_density.exp()

    @cached_property
    def _mean(self) -> Tensor:
        """The mean contrast under P, (types, d, players × sites)."""
        return weigh(self._ccp[:, None, 1:, None], self.slopes.contrast.unsqueeze(-2)).squeeze(-2)
