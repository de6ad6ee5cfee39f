"""Splitting and merging types, which gives a mixture new type weights, (types, units)."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ddc_torch.estimation.m_step import Curvature
from ddc_torch.estimation.starts.pooled import PooledFit
from ddc_torch.likelihood import Mixture


def splits(pooled: PooledFit, mixture: Mixture) -> tuple[Tensor, Tensor]:
    """Return each type's gain from a split (types,), and each unit's side in it (types, units).

    Within a true type, the variance of the units' scores equals the information. The split runs
    across the direction in which it exceeds the information most.
    """
    weights, axes = mixture.units.weighted(mixture.posterior), pooled.axes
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


def split(weights: Tensor, divided: int, side: Tensor) -> Tensor:
    """Add a last type, which takes the share `side` of each unit's weight in type `divided`."""
    grown = torch.cat([weights, weights[divided, None] * side])
    grown[divided] *= 1 - side
    return grown


def merge_losses(mixture: Mixture) -> Tensor:
    """Return the log-likelihood lost if the other types take over each type's units, (types,)."""
    types = range(len(mixture.logits))
    losses = [mixture.loglik - without(mixture, m).loglik for m in types]
    return mixture.logits.new_tensor(losses)


def without(mixture: Mixture, removed: int) -> Mixture:
    """Return the mixture that is left when one type is taken out."""
    return mixture.of_types([other for other in range(len(mixture.logits)) if other != removed])


def moves(pooled: PooledFit, mixture: Mixture) -> Iterator[Tensor]:
    """Merge one type into the others and split another, the most promising pair first."""
    (gains, sides), losses = splits(pooled, mixture), merge_losses(mixture)
    promise = (gains.log1p() - losses.clamp_min(0).log1p()[:, None]).fill_diagonal_(-math.inf)
    n_types = len(gains)
    for pair in promise.flatten().argsort(descending=True, stable=True)[:-n_types].tolist():
        merged, divided = divmod(pair, n_types)
        weights = without(mixture, merged).posterior
        yield split(weights, divided - (divided > merged), sides[divided])
