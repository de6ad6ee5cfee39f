"""The second derivative of a single agent's values in θ, where the utility is linear.

Then only P moves, and the derivative of the slopes W solves W' = J W' + Σ_a (∂P_a/∂θ)(∂v_a/∂θ)ᵀ,
with J = β F^P. For the logit that sum is the covariance of ∂v/∂θ over the actions. Against a
multiplier λ it is one weighted sum over the states, with no solve and no finite difference.
"""

import torch
from torch import Tensor

from ddc_torch.equations import Beliefs
from ddc_torch.process.layout import on_grid, remove_level_, weigh
from ddc_torch.support import workspace
from ddc_torch.support.workspace import into

_ENTRIES = 2**20


def linear_agent_curvature(
    beliefs: Beliefs, theta: Tensor, slopes: Tensor, multiplier: Tensor
) -> Tensor:
    """Return Σ_x λ Σ_a (∂P_a/∂θ)(∂v_a/∂θ)ᵀ as (types, d, d), from the values' `slopes`."""
    dynamics, loading = beliefs.dynamics, beliefs.model.loading[0]
    weights = on_grid(remove_level_(on_grid(multiplier.clone(), dynamics), dynamics), dynamics)
    ahead = [beliefs.continuation(slope)[:, 0] for slope in slopes.split(1, 1)]
    terms = [*zip(beliefs.flow_slopes(theta), ahead, strict=True)]
    total = theta.new_zeros(len(theta), len(terms), len(terms))
    # A few levels at a time, as all slopes of all actions together are large.
    step = max(1, _ENTRIES // (len(terms) * beliefs.ccp[..., 0, :].numel()))
    for first in range(0, dynamics.shape[0], step):
        some = slice(first, first + step)
        ccp = beliefs.ccp[..., some, :]
        changes = workspace.empty((*total.shape[:2], *ccp.shape[2:]), ccp)
        for change, parts in zip(changes.split(1, 1), terms, strict=True):
            flow, later = (part if part.shape[-2] == 1 else part[..., some, :] for part in parts)
            torch.add(flow.expand_as(change), later, out=change)
        changes -= weigh(ccp, changes).unsqueeze(2)
        of_log_ccp = beliefs.shocks.log_odds_map(beliefs.normalised[..., some, :], -3)(changes)
        weighted = into(torch.mul, of_log_ccp, ccp * weights[..., some, :])
        total.baddbmm_(weighted.flatten(2), changes.flatten(2).mT)
    return loading.T @ total @ loading
