"""Coordinates in which one learning rate suits every model, whatever the units of its features."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.m_step import Curvature, free_directions
from ddc_torch.estimation.starts.pooled import fit_pooled
from ddc_torch.likelihood import build_likelihood

_LEAST_INFORMATION = 1e-3
"""Relative to a coordinate's own. It keeps steps finite where the start knows nothing."""


@dataclass(frozen=True)
class Coordinates:
    """(θ, type logits) = origin + axes · u, where a unit's information in u is the identity."""

    origin: Tensor
    """(types, d + 1 + covariates)"""
    axes: Tensor
    low: Tensor
    high: Tensor
    """The bounds of u."""
    d: int

    @staticmethod
    @torch.no_grad()
    def around(problem: Problem, theta: Tensor, logits: Tensor) -> "Coordinates":
        """Build coordinates that are scaled by the pooled design's information at this point."""
        constraints, moments = problem.model.constraints, fit_pooled(problem).moments
        values = moments.design.values(theta)
        mixture = build_likelihood(problem.sample, values, logits, theta=theta)
        complete = Curvature.of(moments, mixture).complete / problem.panel.sample_size
        axes = free_directions(constraints, theta, logits)
        if moments.centring is not None and not constraints.is_bounded:
            axes = axes @ moments.metric.repeated(len(theta)).evening(axes)
        information = (axes.T @ complete @ axes).diagonal().abs()
        axes = axes / information.clamp_min(1e-12).sqrt()
        origin = torch.cat([theta, logits], 1)
        endless = origin.new_full(axes.shape[1:], torch.inf)
        if not constraints.is_bounded:
            sizes, rotation = torch.linalg.eigh(axes.T @ complete @ axes)
            axes = axes @ rotation / sizes.abs().clamp_min(_LEAST_INFORMATION).sqrt()
            return Coordinates(origin, axes, -endless, endless, theta.shape[1])
        # Without the rotation, a bound on θ is a bound on one coordinate.
        length, place = axes.max(0)
        limits = []
        for limit, sign in zip(constraints.limits(theta), (-1, 1), strict=True):
            unbounded = torch.full_like(logits, sign * torch.inf)
            table = torch.cat([limit.expand_as(theta), unbounded], 1)
            limits.append((table - origin).flatten()[place] / length)
        return Coordinates(origin, axes, limits[0], limits[1], theta.shape[1])

    def point(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Return θ and the type logits at the coordinates u."""
        table = self.origin + (self.axes @ u).view_as(self.origin)
        return table[:, : self.d], table[:, self.d :]
