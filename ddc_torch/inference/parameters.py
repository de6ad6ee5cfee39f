"""The parameters that are reported, and the free ones α of which they are functions.

α lists the free entries of θ type by type, then π₁ … π_{M−1}. With covariates of type, every type
but the last has logit coefficients in place of its π. The estimator's own coordinates φ are the
same with logits throughout. Of probabilities that sum to 1, the last is not free.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ddc_torch.estimation.estimated import Estimate
from ddc_torch.estimation.m_step import free_directions
from ddc_torch.inference.normal_traits import may_have_zero_loadings, zero_loadings
from ddc_torch.inference.scores import local_likelihood
from ddc_torch.likelihood.shares import covariate_matrix, log_shares, share_name, unused_name
from ddc_torch.models import Model

FIXED, AT_BOUND, UNDETERMINED = "fixed", "at a bound", "not determined"
_EMPTY = 1e-2
"""The expected number of units below which a type's share is at the edge of the simplex."""
_NEAR, _NEGLIGIBLE = 1e-6, 1e-2
"""So near its bound a parameter is at it, if the gap is also below that share of its error."""


@dataclass(frozen=True)
class ParameterRow:
    """One parameter as it is reported, in one row of a table of estimates."""

    name: str
    type: int | None
    """Counting from 1. None if the parameter belongs to all types."""
    role: str
    """"theta", "share" or "logit"."""
    position: int
    """Its place in `ParameterLayout.stack`."""
    free: bool
    note: str = ""
    """Why it has no standard error."""

    @property
    def label(self) -> str:
        """The name with the type's number, as in "RC[2]"."""
        return self.name if self.type is None else f"{self.name}[{self.type}]"


class ParameterLayout:
    """Which of one estimate's parameters are reported, which are free, and where each stands."""

    _nearly_bound: Sequence[tuple[int, int]] = ()

    def __init__(self, estimate: Estimate) -> None:
        self.model, self.theta, self.pi = estimate._model, estimate.theta, estimate.pi
        self.undetermined, self.panel = estimate.undetermined, estimate.panel
        logits = self.model.type_logits().detach()
        self.logits = logits - logits[-1]
        self.covariates = covariate_matrix(self.model, estimate.panel)
        self.basis = free_directions(self.model.constraints, self.theta, self.logits, last=True)
        """∂ψ/∂φ, where ψ holds each type's θ and logits."""
        self.values = self.stack(self.theta, self.pi, self.logits)
        self._nearly_bound = [*_nearly_bound(estimate)]
        if may_have_zero_loadings(self.model, self.theta):
            self._nearly_bound += zero_loadings(estimate.fit)

    @staticmethod
    def stack(theta: Tensor, pi: Tensor, logits: Tensor) -> Tensor:
        """Put all of θ, all of π, and the logits against the last type into one vector."""
        return torch.cat([theta.flatten(), pi, (logits - logits[-1]).flatten()])

    def unstack(self, stacked: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Undo `stack` for each row of a matrix, which gives a batch of θ, π and logits."""
        sizes = [self.theta.numel(), len(self.pi), self.logits.numel()]
        theta, pi, logits = stacked.split(sizes, 1)
        return theta.unflatten(1, self.theta.shape), pi, logits.unflatten(1, self.logits.shape)

    def shares(self, logits: Tensor) -> Tensor:
        """Return the shares π that logits (types, 1 + covariates) give to the sample's units."""
        return (log_shares(self.covariates, logits).exp() * self._weights).mean(1)

    @cached_property
    def _weights(self) -> Tensor:
        """Each listed unit's weight, scaled to a mean of 1."""
        weight, ones = self.panel.full_weight, self.covariates[:, 0]
        return ones if weight is None else (weight / weight.mean()).to(ones)

    @cached_property
    def rows(self) -> tuple[ParameterRow, ...]:
        """The reported parameters: θ type by type, then the shares and the logit coefficients."""
        model, (n_types, d) = self.model, self.theta.shape
        bound = (room_to_bounds(model, self.theta) == 0).tolist()
        for m, k in self._nearly_bound:
            bound[m][k] = True
        flat, rows = self.undetermined.tolist(), []
        pivots = model.constraints.pivots(self.theta, last=True)
        for group in model.constraints.simplexes:
            # A probability that is alone off its bound has the rest of 1, and no error either.
            columns = [model.names.index(name) for name in group]
            for at_bound in (row for row in bound if sum(not row[k] for k in columns) == 1):
                at_bound[:] = [at or k in columns for k, at in enumerate(at_bound)]
        for m in range(n_types):
            rules, of_type = model.constraints, model.constraints.of_type(m)
            for k, name in enumerate(model.names):
                fixed = of_type.is_determined(name)
                common = rules.is_determined(name) or n_types == 1 or name in rules.shared
                note = AT_BOUND if bound[m][k] else UNDETERMINED if flat[m][k] else ""
                if not (common and m):
                    owner, note = None if common else m + 1, FIXED if fixed else note
                    free = not fixed and k not in pivots[m]
                    rows.append(ParameterRow(name, owner, "theta", m * d + k, free, note))
        # An empty type's logit is flat too, but leaves the others' shares as they are.
        last, filled = n_types - 1, float(self.pi.min()) * self.panel.sample_size >= 0.5
        loose = filled and not model.type_covariates and any(row[d] for row in flat)
        for m, share in enumerate(self.pi.tolist() if n_types > 1 else ()):
            free = m < n_types - 1 and not model.type_covariates
            edge = min(share, 1 - share) * self.panel.sample_size < _EMPTY
            note = AT_BOUND if edge else UNDETERMINED * (loose and (flat[m][d] or m == last))
            name = share_name(model.names)
            rows.append(ParameterRow(name, m + 1, "share", n_types * d + m, free, note))
        constant = unused_name("constant", model.type_covariates)
        names = (constant, *model.type_covariates) if model.type_covariates else ()
        for m in range(n_types - 1):
            for k, name in enumerate(names):
                position = n_types * (d + 1) + m * len(names) + k
                note = UNDETERMINED if flat[m][d + k] or flat[-1][d + k] else ""
                rows.append(ParameterRow(f"logit:{name}", m + 1, "logit", position, True, note))
        return tuple(rows)

    @cached_property
    def free(self) -> tuple[ParameterRow, ...]:
        """The entries of α, which are in the order of φ's."""
        return tuple(row for row in self.rows if row.free)

    @cached_property
    def reported(self) -> Tensor:
        """The Jacobian ∂α/∂φ of the free parameters in the estimator's coordinates."""
        return self._in_logits[[row.position for row in self.free]]

    @cached_property
    def jacobian(self) -> Tensor:
        """The Jacobian of `stack` in α. Without covariates the logits' rows are not filled in."""
        jacobian, n_types = self._in_logits.clone(), len(self.pi)
        if n_types > 1 and not self.model.type_covariates:
            first, first_share = self.theta.numel(), jacobian.shape[1] - n_types + 1
            jacobian[first:] = 0
            jacobian[first : first + n_types - 1, first_share:].fill_diagonal_(1)
            jacobian[first + n_types - 1, first_share:] = -1
        return jacobian

    @cached_property
    def _in_logits(self) -> Tensor:
        """The Jacobian of `stack` in the estimator's coordinates φ."""
        n_types, d = self.theta.shape
        table = self.basis.unflatten(0, (n_types, -1))
        prior = log_shares(self.covariates, self.logits).exp().T
        spread = torch.diag_embed(prior) - prior[:, :, None] * prior[:, None]
        weighted = self.covariates * self._weights[:, None]
        moments = torch.einsum("imn,ic->mnc", spread, weighted) / len(prior)
        of_shares = torch.einsum("mnc,ncf->mf", moments, table[:, d:])
        return torch.cat([table[:, :d].flatten(0, 1), of_shares, table[:, d:].flatten(0, 1)])


def room_to_bounds(model: Model, theta: Tensor) -> Tensor:
    """Return each entry's distance from its nearer bound."""
    low, high = model.constraints.limits(theta)
    room = torch.minimum(theta - low, high - theta)
    # A shared parameter is averaged after it has landed on its bound.
    return room.where(room > 1e-12 * theta.abs(), 0.0)


def _nearly_bound(estimate: Estimate) -> Iterator[tuple[int, int]]:
    """Yield the type and the column of each entry of θ that is as good as at a bound."""
    theta, room = estimate.theta, room_to_bounds(estimate._model, estimate.theta)
    for m, k in ((room > 0) & (room <= _NEAR * theta.abs().clamp_min(1))).nonzero().tolist():
        # In small units, as for a coefficient of dollars, such a gap can be many errors wide.
        gradient = torch.zeros_like(estimate.undetermined, dtype=theta.dtype)
        gradient[m, k] = 1
        variance, _ = local_likelihood(estimate.fit).variances(gradient)
        if room[m, k] ** 2 <= _NEGLIGIBLE**2 * variance:
            yield m, k
