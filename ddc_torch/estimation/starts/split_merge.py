"""Split and merge moves. Each turns a mixture into new type weights, (types, units)."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ddc_torch.estimation.m_step import Curvature
from ddc_torch.estimation.starts.pooled import PooledFit
from ddc_torch.likelihood import Mixture


def splits(pooled: PooledFit, mixture: Mixture) -> tuple[Tensor, Tensor]:
    """For each type, the promise of a split (types,) and each unit's side in it (types, units).

    Within a true type, the variance of the units' scores equals the information. The split runs
    across the direction in which it exceeds the information most.
    """
    weights, axes = mixture.sample.weighted(mixture.posterior), pooled.axes
    curvature = Curvature.of(pooled.moments, mixture)
    information = curvature.theta_information
    values, vectors = torch.linalg.eigh(axes.T @ information @ axes)
    scores = (vectors / values.clamp_min(1.0).sqrt()[:, None]).mT @ (axes.T @ curvature.type_scores)
    size = weights.sum(1).clamp_min(1e-12)
    scores = scores - (scores * weights[:, None]).sum(-1, keepdim=True) / size[:, None, None]
    excess, directions = torch.linalg.eigh((scores * weights[:, None]) @ scores.mT)
    ratio = excess[:, -1].clamp_min(1.0)
    along = (directions[:, None, :, -1] @ scores)[:, 0] * (size / ratio).sqrt()[:, None]
    return size * (ratio - 1 - ratio.log()) / 2, torch.sigmoid(4 * along).clamp(0.02, 0.98)


def split(weights: Tensor, kind: int, side: Tensor) -> Tensor:
    """One type more: `kind` gives each unit's share `side` of its weight to a new last type."""
    grown = torch.cat([weights, weights[kind, None] * side])
    grown[kind] *= 1 - side
    return grown


def merge_losses(mixture: Mixture) -> Tensor:
    """The log-likelihood lost if the other types take over a type's units as they are, (types,)."""
    kinds = range(len(mixture.logits))
    losses = [mixture.loglik - without(mixture, kind).loglik for kind in kinds]
    return mixture.logits.new_tensor(losses)


def without(mixture: Mixture, kind: int) -> Mixture:
    """One type fewer."""
    return mixture.of_types([other for other in range(len(mixture.logits)) if other != kind])


def moves(pooled: PooledFit, mixture: Mixture) -> Iterator[Tensor]:
    """Merge one type into the others and split another, the most promising pair first."""
    (gains, sides), losses = splits(pooled, mixture), merge_losses(mixture)
    promise = (gains.log1p() - losses.clamp_min(0).log1p()[:, None]).fill_diagonal_(-math.inf)
    n_types = len(gains)
    for pair in promise.flatten().argsort(descending=True, stable=True)[:-n_types].tolist():
        merged, divided = divmod(pair, n_types)
        weights = without(mixture, merged).posterior
        yield split(weights, divided - (divided > merged), sides[divided])
