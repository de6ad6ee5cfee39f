"""The mixture pseudo-likelihood given a design, with its derivatives. All of it is data-sized.

Each type has the coordinates ψ = (θ, logit coefficients of its probability).
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddc_torch.data.sample import Sample
from ddc_torch.estimation.design import Design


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
        return torch.log_softmax(self.logits @ self.sample.covariates.T, 0)

    @cached_property
    def log_joint(self) -> Tensor:
        """The log probability of a unit's type and its data, (types, units)."""
        # In logs, because a product over a long panel underflows.
        joint = self.sample.counts(self.log_ccp.flatten(1)) + self.log_prior
        return joint if self.first_state is None else joint + self.first_state.T

    @cached_property
    def unit_loglik(self) -> Tensor:
        """(units,)"""
        return torch.logsumexp(self.log_joint, 0)

    @cached_property
    def loglik(self) -> float:
        """Summed over units."""
        if len(self.logits) == 1 and self.first_state is None:
            # With one type the units need not be told apart.
            return float(torch.vdot(self.sample.totals.flatten(), self.log_ccp.flatten()))
        return float(self.unit_loglik.sum())

    @cached_property
    def posterior(self) -> Tensor:
        """E-step: each unit's type probabilities, (types, units)."""
        if len(self.logits) == 1:
            return self.logits.new_ones(1, self.sample.n_units)
        return (self.log_joint - self.unit_loglik).exp()

    @property
    def pi(self) -> Tensor:
        """The types' shares in the sample."""
        return self.log_prior.exp().mean(1)


@dataclass(frozen=True)
class Curvature:
    """Derivatives in the flattened ψ, for a design and the units' type `weights` (types, units).

    With the posterior as weights, minus the Hessian of the log-likelihood is complete − missing.
    """

    design: Design
    mixture: Mixture
    weights: Tensor

    @cached_property
    def residual_slope(self) -> Tensor:
        """∂ log P/∂θ, (types, d, actions, players × sites)."""
        ccp, slope = self._ccp[:, None], self.design.slope
        mean = ccp[:, :, 0] * slope[:, :, 0]
        for action in range(1, slope.shape[2]):
            mean.addcmul_(ccp[:, :, action], slope[:, :, action])
        return slope - mean[:, :, None]

    @cached_property
    def cell_weights(self) -> Tensor:
        """Weighted counts, (types, actions, players × sites)."""
        if self._one_type:
            return self.mixture.sample.totals[None]
        return self.mixture.sample.counts.adjoint(self.weights).view(self._ccp.shape)

    @cached_property
    def theta_gradient(self) -> Tensor:
        """(types, d)"""
        return (self.cell_weights.flatten(1)[:, None] @ self.residual_slope.flatten(2).mT)[:, 0]

    @cached_property
    def theta_information(self) -> Tensor:
        """Each type's block of `complete`, (types, d, d)."""
        expected = self.cell_weights.sum(1, keepdim=True) * self._ccp
        slope = self.residual_slope.flatten(2)
        return (slope * expected.flatten(1)[:, None]) @ slope.mT

    @cached_property
    def gradient(self) -> Tensor:
        """Of the weighted log-likelihood."""
        if self._one_type:
            return pad(self.theta_gradient[0], (0, self.mixture.logits.shape[1]))
        of_logits = (self.weights - self._prior) @ self.mixture.sample.covariates
        return torch.cat([self.theta_gradient, of_logits], 1).flatten()

    @cached_property
    def complete(self) -> Tensor:
        """The information if types were observed."""
        blocks = self.theta_information
        if self._one_type:
            return pad(blocks[0], (0, self.mixture.logits.shape[1]) * 2)
        covariates = self.mixture.sample.covariates.T.expand(len(blocks), -1, -1)
        (n_types, d), width = blocks.shape[:2], covariates.shape[1]
        matrix = blocks.new_zeros(n_types, d + width, n_types, d + width)
        matrix[:, :d, :, :d] = torch.block_diag(*blocks).view(n_types, d, n_types, d)
        of_logits = _covariance_over_types(covariates, self._prior)
        matrix[:, d:, :, d:] = of_logits.view(n_types, width, n_types, width)
        return matrix.flatten(2).flatten(0, 1)

    @cached_property
    def type_scores(self) -> Tensor:
        """Each unit's score in θ if its type were known, (types, d, units)."""
        return self.mixture.sample.counts(self.residual_slope.flatten(2))

    @cached_property
    def missing(self) -> Tensor:
        """The information lost because types are not observed."""
        covariates = self.mixture.sample.covariates.T.expand(len(self.weights), -1, -1)
        return _covariance_over_types(torch.cat([self.type_scores, covariates], 1), self.weights)

    @cached_property
    def _one_type(self) -> bool:
        """Whether every unit has weight 1, so that nothing is summed by unit."""
        return len(self.weights) == 1 and self.weights is self.mixture.posterior

    @cached_property
    def _ccp(self) -> Tensor:
        return self.mixture.log_ccp.exp()

    @cached_property
    def _prior(self) -> Tensor:
        return self.mixture.log_prior.exp()


def _covariance_over_types(scores: Tensor, weights: Tensor) -> Tensor:
    """Σ_units Cov(g), where g holds scores[m] in block m with probability weights[m]."""
    weighted = scores * weights[:, None]
    flat = weighted.flatten(0, 1)
    matrix: Tensor = torch.block_diag(*(weighted @ scores.mT)) - flat @ flat.T
    return matrix
