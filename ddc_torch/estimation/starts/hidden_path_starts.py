"""First guesses of the hidden states' paths, from spells in which a unit behaves unusually."""

from collections.abc import Iterator
from itertools import count

import numpy as np
import torch
from torch import Tensor

from ddc_torch.estimation.m_step import Curvature
from ddc_torch.estimation.starts.kmeans import cluster
from ddc_torch.estimation.starts.pooled import PooledFit
from ddc_torch.likelihood import Sample
from ddc_torch.likelihood.latent.nodes import Nodes

_MEMORIES = (0.7, 0.9, 0.3)
"""How much a row's neighbours count in it, by turns."""

_DOUBT = 0.1


def guessed_paths(pooled: PooledFit, rng: np.random.Generator) -> Iterator[Tensor]:
    """Yield weights (hidden values, packed rows), from clusters of the rows' smoothed scores.

    The scores are those of the pooled fit, in the directions in which they are most persistent.
    """
    nodes = pooled.mixture.paths.nodes
    scores = Curvature.of(pooled.moments, pooled.mixture).score_sums.summands[0]
    rows = (pooled.axes.T @ scores.flatten(1)).view(-1, scores.shape[2])
    rows = rows - rows.mean(1, keepdim=True)
    sizes, vectors = torch.linalg.eigh(rows @ rows.T / rows.shape[1])
    varying = sizes >= 1e-6 * sizes[-1]
    rows = (vectors[:, varying] / sizes[varying].clamp_min(1e-300).sqrt()).T @ rows
    lasting = rows[:, nodes.counts[0] :] @ rows[:, nodes.previous].T
    sizes, vectors = torch.linalg.eigh(lasting + lasting.T)
    sizes = sizes.abs().clamp_min(1e-300) * (1 + (sizes > 0))
    for attempt in count():
        chance = sizes.new_tensor(rng.exponential(size=len(sizes)) if attempt > 1 else 1.0)
        order = (sizes * chance).argsort(descending=True)[: max(1, nodes.size - 1 - attempt % 2)]
        points = _smoothed(nodes, vectors[:, order].T @ rows, _MEMORIES[attempt % 3])
        points = (points.T * (sizes[order] / sizes.max()).sqrt()).cpu().numpy()
        labels = cluster(points, nodes.size, 1, rng)
        counts = np.bincount(labels, minlength=nodes.size).clip(1)
        centres = np.bincount(labels, points[:, 0], nodes.size) / counts
        # Numbers have an order, and the model may care which way it runs.
        places = np.argsort(np.argsort(centres * (-1) ** attempt))
        places = rng.permutation(places) if attempt > 3 else places
        indicators = np.eye(nodes.size)[:, places[labels]]
        yield rows.new_tensor(indicators * (1 - _DOUBT) + _DOUBT / nodes.size)


def moves_along(sample: Sample, posterior: Tensor, paths: Tensor) -> Tensor:
    """Count each of the hidden chain's transitions on guessed paths, (types, items)."""
    assert sample.hidden is not None
    nodes, chain = sample.hidden.nodes, sample.hidden.chain
    before = torch.cat([paths[:, : nodes.counts[0]], paths[:, nodes.previous]], 1)
    before[:, : nodes.counts[0]] = 1 / nodes.size
    weights = nodes.of_rows(sample.units.weighted(posterior))[:, None]
    return chain.pair_sums(weights * before, paths).flatten(1)


def _smoothed(nodes: Nodes, rows: Tensor, memory: float) -> Tensor:
    """Sum over each unit's rows, with weights that fade on both sides at the rate `memory`."""
    earlier, later = rows.clone(), rows.clone()
    pairs = list(zip(nodes.steps, nodes.steps[1:], nodes.counts[1:], strict=False))
    for (before, now, size), (first, second, length) in zip(pairs, reversed(pairs), strict=True):
        earlier[:, now].add_(earlier[:, before][:, :size], alpha=memory)
        later[:, first][:, :length].add_(later[:, second], alpha=memory)
    return earlier + later - rows
