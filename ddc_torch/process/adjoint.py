"""A single agent's life cycle, solved by one pass backward and differentiated by one pass forward.

Let r be the gradient of some function, such as the log-likelihood, in the choice values v. By the
envelope theorem, its derivative in θ is that of Σ m · (u + β E V) with V and the mass m held, where

    m_t = r_t + P_t μ_t,    μ_{t+1} = β Σ_a F_aᵀ m_t(a),    μ_0 = 0.

So r travels forward as a population would. The cost does not depend on the number of parameters.
Both passes take a period at a time, whose tables stay in the cache.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ddc_torch.process.decision_problem import DecisionProblem
from ddc_torch.process.discounting import Discounting, discounted
from ddc_torch.process.dynamics import Dynamics
from ddc_torch.process.layout import masked
from ddc_torch.shocks import Shocks
from ddc_torch.shocks.family import Family
from ddc_torch.support import workspace

_NEGLIGIBLE = 1e-11
"""Where less than this share of the largest r arrives, dear shocks are not integrated."""


def backward_pass(problem: DecisionProblem) -> tuple[Tensor, Tensor]:
    """Return V, (types, 1, L, Z), and the normalised choice values, (types, 1, actions, L, Z)."""
    dynamics, flow, beta = problem.dynamics, problem.flow, problem.discounting.choosing
    normalised = workspace.empty((len(flow), 1, dynamics.n_actions, *dynamics.shape), flow)
    flows, targets = dynamics.by_period(flow), dynamics.by_period(normalised)
    allowed, rows = [None] * len(flows), dynamics.period_rows()
    if problem.allowed is not None:
        allowed = dynamics.by_period(problem.allowed)  # type: ignore[assignment]

    def step(k: int, expected: Tensor) -> Tensor:
        values = masked(flows[k] + discounted(beta, expected), allowed[k]).expand_as(targets[k])
        surplus = problem.shocks.at_levels(rows[k]).surplus(values, -3)
        torch.sub(values, surplus.unsqueeze(-3), out=targets[k])
        return surplus

    values = dynamics.sweep(step, flow[:, :, 0])
    assert values is not None
    return values, normalised


def forward_pass(
    dynamics: Dynamics,
    discounting: Discounting,
    shocks: Shocks,
    normalised: Tensor,
    seed: Tensor,
    entries: Sequence[int] = (),
) -> Tensor:
    """Return the mass m, in the shape of `normalised`. The `seed` r may lack later levels.

    After the actions follows μ · ∂S/∂η, for these `entries` of a family's inputs η.
    """
    n_types, _, n_actions, *grid = normalised.shape
    mass, arriving = workspace.empty((n_types, 1, n_actions + len(entries), *grid), seed), None
    least = _NEGLIGIBLE * seed.abs().max() if isinstance(shocks, Family) else 0.0
    for k, rows in enumerate(dynamics.period_rows()):
        now, here, stage = mass[..., rows, :], seed[..., rows, :], dynamics.stage(k)
        if arriving is None:
            now = now.zero_()[:, :, :n_actions]
        elif isinstance(shocks, Family):
            wanted = (arriving.abs() > least).flatten(0, 1).any(0)
            both = shocks.at_levels(rows).responses(normalised[..., rows, :], entries, wanted)
            torch.mul(both, arriving.unsqueeze(-3), out=now)
            now = now[:, :, :n_actions]
        else:
            ccp = shocks.ccp_of_normalised(normalised[..., rows, :], -3)
            torch.mul(ccp, arriving.unsqueeze(-3), out=now)
        now[..., : here.shape[-2], :] += here
        if dynamics.following(k) < 0:
            arriving = None
        else:
            leaving = now.sum(-2, keepdim=True) if stage.forgets else now
            arriving = discounted(discounting.valuing, stage.push(leaving))
    return mass
