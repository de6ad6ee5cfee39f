"""A life cycle's choice values at the data by one pass backward, and their score by one forward.

Nothing is kept for autograd but the solution, so the memory does not grow with the formulas.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ddc_torch.likelihood import ObservationIndex, choice_values
from ddc_torch.models.parameters import ParametricStructure
from ddc_torch.process.adjoint import backward_pass, forward_pass
from ddc_torch.process.discounting import discounted
from ddc_torch.process.layout import on_grid


class Solved(NamedTuple):
    """Some types' θ, their values V as (types, 1, n), and their normalised choice values."""

    theta: Tensor
    y: Tensor
    normalised: Tensor

    @staticmethod
    def at(model: ParametricStructure, theta: Tensor) -> "Solved":
        """Solve the model at this θ by backward induction."""
        values, normalised = backward_pass(model.decision_problem(theta))
        return Solved(theta, values.flatten(2), normalised)

    def at_sites(self, model: ParametricStructure, sites: ObservationIndex) -> Tensor:
        """Return the choice values at the data, (types, actions, sites), less a constant each."""
        picked = sites.pick(self.normalised)
        return choice_values(sites, self.theta, lambda at: model.flow(at)[0], picked, True)


def score_of(
    model: ParametricStructure, sites: ObservationIndex, solution: Solved, residual: Tensor
) -> Tensor:
    """Return the derivative in θ of ⟨residual, choice values at the data⟩, (types, d)."""
    theta, y, normalised = solution
    motion, residual = model.motion(theta), residual[:, None]
    with torch.enable_grad():
        early = torch.zeros_like(normalised[..., : sites.n_levels, :], requires_grad=True)
        (seed,) = torch.autograd.grad(sites.pick(early), early, residual)
    inputs = model.shock_inputs() if model.shocks_vary else None
    shocks, entries = (inputs.at(theta), inputs.entries) if inputs else (model.shocks, [])
    moving = (motion.dynamics, motion.discounting, shocks)
    both, score = forward_pass(*moving, normalised, seed, entries), torch.zeros_like(theta)
    mass = both[:, :, : model.n_actions]
    if inputs and entries:
        score += inputs.gradient(theta, both[:, :, model.n_actions :])
    if motion.columns:
        with torch.enable_grad():
            motion = model.motion(tracked := theta.clone().requires_grad_())
            dynamics, beta = motion.dynamics, motion.discounting.choosing
            values, total = dynamics.by_period(on_grid(y, dynamics)), 0 * tracked[:, 0]
            # A period at a time, so that no further table has the size of the grid.
            for k, now in enumerate(dynamics.by_period(mass)):
                if (later := dynamics.following(k)) >= 0:
                    expected = dynamics.stage(k).expect(values[later])[:, 0]
                    total = total + (expected * now).flatten(1).sum(1)
            score += torch.autograd.grad(discounted(beta, total).sum(), tracked)[0]
    if sites.exact_flow is not None:
        # Off the grid, the observed period's utility is taken at the observed values.
        mass[..., : sites.n_levels, :] -= seed
        score += sites.exact_flow.gradient(theta, residual.unsqueeze(-2))
    return score + model.flow.gradient(theta, mass)


class ScoredValues(torch.autograd.Function):
    """θ ↦ the choice values at the data, for a caller that reads only their differences.

    `by_autograd` gives the same from θ, and serves if the score is to be differentiated again.
    """

    @staticmethod
    def forward(
        ctx: Any,
        theta: Tensor,
        model: ParametricStructure,
        sites: ObservationIndex,
        by_autograd: Callable[[Tensor], Tensor],
    ) -> Tensor:
        ctx.save_for_backward(theta)
        ctx.where, ctx.by_autograd = (model, sites), by_autograd
        ctx.solutions = [Solved.at(model, row) for row in theta.detach().split(1)]
        return torch.cat([solution.at_sites(model, sites) for solution in ctx.solutions])

    @staticmethod
    def backward(ctx: Any, residual: Tensor) -> tuple[Tensor, None, None, None]:
        (theta,) = ctx.saved_tensors
        if torch.is_grad_enabled():
            (score,) = torch.autograd.grad(
                ctx.by_autograd(theta), theta, residual, create_graph=True
            )
        else:
            pairs = zip(ctx.solutions, residual.split(1), strict=True)
            model, sites = ctx.where
            score = torch.cat([score_of(model, sites, *pair) for pair in pairs])
        return score, None, None, None
