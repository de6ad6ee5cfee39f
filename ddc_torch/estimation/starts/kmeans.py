"""A start that sorts the units into types by k-means on their choices and scores."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch

from ddc_torch.errors import filtering
from ddc_torch.estimation.m_step import Curvature
from ddc_torch.estimation.starts.base import Proposal, Setting, Start

_FIRST_RESTARTS = 6
_DOUBT = 0.02
"""The weight that a unit gives to the other clusters, which keeps their estimates finite."""
_SAMPLE_SIZE = 1000


@dataclass
class KMeans(Start):
    """Clusters units by their root choice shares and their scores in the one-type model.

    The first proposal is the tightest of several clusterings. Later ones are single clusterings,
    which differ more.
    """

    screen: bool = True

    def proposals(self, setting: Setting, rng: np.random.Generator) -> Iterator[Proposal]:
        n_types, restarts = setting.model.n_types, _FIRST_RESTARTS
        if n_types == 1:
            ones = np.ones((setting.panel.n_units, 1))
            is_mixture = setting.model.is_mixture
            yield Proposal(posterior=ones) if is_mixture else Proposal(setting.pooled.theta)
            return
        points = _unit_points(setting)
        while True:
            labels = cluster(points, n_types, restarts, rng)
            yield Proposal(posterior=np.eye(n_types)[labels] * (1 - _DOUBT) + _DOUBT / n_types)
            restarts = 1


def _unit_points(setting: Setting) -> np.ndarray:
    """Return a point for each unit. Sampling noise has about one size in every coordinate."""
    pooled, panel, model = setting.pooled, setting.panel, setting.model
    unit, periods = panel.unit.numpy(), panel.unit.bincount().numpy()[:, None]
    cells = (unit[:, None] * model.n_players + np.arange(model.n_players)) * model.n_actions
    size = panel.n_units * model.n_players * model.n_actions
    seen = ~panel.unseen_actions
    counts = np.bincount((cells + panel.action.numpy())[seen], minlength=size)
    counts = counts.reshape(panel.n_units, model.n_players, -1)
    shares = (counts / counts.sum(2, keepdims=True).clip(1)).reshape(panel.n_units, -1)

    curvature = Curvature.of(pooled.moments, pooled.mixture)
    axes = pooled.axes
    values, vectors = torch.linalg.eigh(axes.T @ curvature.theta_information[0] @ axes)
    whiten = axes @ vectors * (panel.n_observations / values.abs().clamp_min(1e-6)).sqrt()
    scores = (curvature.type_scores[0].T @ whiten).cpu().numpy() / periods
    # A short history says little, so it is drawn towards the centre.
    points = np.hstack([2 * np.sqrt(shares), scores])
    return np.asarray((points - points.mean(0)) * np.sqrt(periods / (periods + periods.mean())))


def cluster(points: np.ndarray, k: int, restarts: int, rng: np.random.Generator) -> np.ndarray:
    """Return each point's label in the tightest of several clusterings of a sample of them."""
    from scipy.cluster.vq import kmeans2, vq  # One type needs none of it.

    fitted = points[rng.permutation(len(points))[: max(_SAMPLE_SIZE, 50 * k)]]
    # Noise far below any real difference lets k centres be drawn from fewer distinct points.
    fitted = fitted + 1e-6 * rng.standard_normal(fitted.shape)
    with filtering, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        tries = [kmeans2(fitted, k, minit="++", rng=rng)[0] for _ in range(restarts)]
    centres = min(tries, key=lambda centres: np.square(vq(fitted, centres)[1]).sum())
    return np.asarray(vq(points, centres)[0])
