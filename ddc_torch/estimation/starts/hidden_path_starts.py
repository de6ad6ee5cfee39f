"""First guesses of the hidden states' paths, from spells in which a unit behaves unusually."""

from collections.abc import Iterator
from itertools import count

import numpy as np
import torch
from torch import Tensor

from ddc_torch.estimation.hidden_labels import normal_traits
from ddc_torch.estimation.m_step import Curvature
from ddc_torch.estimation.starts.kmeans import cluster
from ddc_torch.estimation.starts.pooled import PooledFit
from ddc_torch.likelihood import Sample
from ddc_torch.likelihood.latent.chain import hidden_variables
from ddc_torch.likelihood.latent.nodes import Nodes
from ddc_torch.parts.states import Trait

_MEMORIES = (0.7, 0.9, 0.3)
"""How much a row's neighbours count in it, by turns."""

_DOUBT = 0.1
_LOADING = 0.5
"""How far one standard deviation of a normal trait moves a typical choice value, in a guess."""
_CENTRED = 0.1


def guessed_paths(pooled: PooledFit, rng: np.random.Generator) -> Iterator[Tensor]:
    """Yield weights (hidden values, packed rows), each a guess of all the hidden variables."""
    model = pooled.problem.model
    scores = Curvature.of(pooled.moments, pooled.mixture).score_sums.summands[0]
    sizes, normal = [axis.size for axis in model.space.hidden], normal_traits(model)
    if not normal:
        return _clustered(pooled, scores, rng)
    if len(normal) == len(sizes):
        return _under_some_loadings(pooled, scores, rng)
    # The scores at the normal traits' middle nodes serve for the other variables.
    nodes = [k for k, axis in enumerate(model.space.hidden) if axis.name in normal]
    middle = (slice(n // 2, n // 2 + 1) if k in nodes else slice(None) for k, n in enumerate(sizes))
    central = scores.unflatten(1, sizes)[(slice(None), *middle)]
    others = [k for k in range(len(sizes)) if k not in nodes]
    pairs = zip(
        _clustered(pooled, central.flatten(1, -2), rng),
        _under_some_loadings(pooled, scores, rng),
        strict=False,
    )
    return (
        (paths.view(central.shape[1:]) * traits.view(*sizes, -1).sum(others, True)).flatten(0, -2)
        for paths, traits in pairs
    )


def _under_some_loadings(
    pooled: PooledFit, scores: Tensor, rng: np.random.Generator
) -> Iterator[Tensor]:
    """Yield the posteriors under loadings of the normal traits: positive ones, and then any.

    The pooled fit has none, which is a saddle of the likelihood. A loading is known by that: its
    score moves with the trait, and has the mean zero.
    """
    weights, rules = pooled.mixture.paths.smoothed[0], pooled.constraints
    squares = (scores.square() * weights).sum(1).mean(1)
    is_loading = (scores * weights).sum(1).square().mean(1) < _CENTRED * squares
    # A score is a change of the choice values, times a surprise of about one half.
    sizes = (_LOADING / (2 * squares.sqrt())).where(is_loading, 0.0)
    for attempt in count():
        factors = rng.choice([-1.5, -0.7, 0.7, 1.5], len(sizes)) if attempt else 1.0
        theta = rules.apply(pooled.theta + sizes * sizes.new_tensor(factors))
        theta = pooled.problem.control.shortened(pooled.theta, theta)
        mixture = pooled.design.mixture(pooled.problem.sample, theta, pooled.mixture.logits)
        yield mixture.paths.smoothed[0]


def _clustered(pooled: PooledFit, scores: Tensor, rng: np.random.Generator) -> Iterator[Tensor]:
    """Yield weights from clusters of the rows' smoothed `scores`, (d, values, packed rows).

    The scores are those of the pooled fit, in the directions in which they are most persistent.
    """
    nodes, size = pooled.mixture.paths.nodes, scores.shape[1]
    rows = (pooled.axes.T @ scores.flatten(1)).view(-1, scores.shape[2])
    rows = rows - rows.mean(1, keepdim=True)
    sizes, vectors = torch.linalg.eigh(rows @ rows.T / rows.shape[1])
    varying = sizes >= 1e-6 * sizes[-1]
    rows = (vectors[:, varying] / sizes[varying].clamp_min(1e-300).sqrt()).T @ rows
    lasting = rows[:, nodes.counts[0] :] @ rows[:, nodes.previous].T
    sizes, vectors = torch.linalg.eigh(lasting + lasting.T)
    sizes = sizes.abs().clamp_min(1e-300) * (1 + (sizes > 0))
    is_permanent = all(isinstance(v, Trait) for v in hidden_variables(pooled.problem.model))
    for attempt in count():
        chance = sizes.new_tensor(rng.exponential(size=len(sizes)) if attempt > 1 else 1.0)
        order = (sizes * chance).argsort(descending=True)[: max(1, size - 1 - attempt % 2)]
        memory = 1.0 if is_permanent else _MEMORIES[attempt % 3]
        points = _smoothed(nodes, vectors[:, order].T @ rows, memory)
        points = (points.T * (sizes[order] / sizes.max()).sqrt()).cpu().numpy()
        labels = cluster(points, size, 1, rng)
        counts = np.bincount(labels, minlength=size).clip(1)
        centres = np.bincount(labels, points[:, 0], size) / counts
        # Numbers have an order, and the model may care which way it runs.
        places = np.argsort(np.argsort(centres * (-1) ** attempt))
        places = rng.permutation(places) if attempt > 3 else places
        indicators = np.eye(size)[:, places[labels]]
        yield rows.new_tensor(indicators * (1 - _DOUBT) + _DOUBT / size)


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
