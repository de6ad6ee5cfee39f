"""The default start: k-means on units' scores, refined on the pooled design."""

import numpy as np
import torch
from scipy.cluster.vq import kmeans2

from ddc_torch.estimation.guess import Guess
from ddc_torch.estimation.m_step import maximise
from ddc_torch.estimation.mixture import Curvature
from ddc_torch.estimation.pooled import fit_pooled
from ddc_torch.estimation.problem import Problem


@torch.no_grad()
def default_guess(problem: Problem, rng: np.random.Generator) -> Guess:
    """From the data alone."""
    model, sample = problem.model, problem.sample
    pooled = fit_pooled(problem)
    theta = pooled.theta.repeat(model.n_types, 1)
    logits = theta.new_zeros(model.n_types, sample.covariates.shape[1])
    if model.n_types > 1:
        curvature = Curvature(pooled.design, pooled.mixture, pooled.mixture.posterior)
        d = theta.shape[1]
        values, vectors = torch.linalg.eigh(curvature.complete[:d, :d])
        scores = curvature.type_scores[0].T @ (vectors / values.clamp_min(1e-6).sqrt())
        scores = scores / problem.panel.unit.bincount().to(scores)[:, None]
        labels = kmeans2(scores.cpu().numpy(), model.n_types, minit="++", rng=rng)[1]
        weights = torch.from_numpy(np.eye(model.n_types)[labels].T * 0.98 + 0.02 / model.n_types)
        found = maximise(
            pooled.design,
            sample,
            model.constraints,
            theta,
            logits,
            weights=weights.to(theta),
            max_steps=2,
        )
        found = maximise(
            pooled.design, sample, model.constraints, found.theta, found.mixture.logits, tol=1e-1
        )
        theta, logits = found.theta, found.mixture.logits
    return pooled.guess(theta, logits)
