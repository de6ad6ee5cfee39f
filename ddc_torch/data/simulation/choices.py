"""One period's choices, drawn from a solution in given states."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from ddc_torch.data.simulation.normal_choices import drawn_choices, own_inputs
from ddc_torch.equations.solve import ModelSolution
from ddc_torch.shocks import Normal
from ddc_torch.support.device_transfers import running_sum


def draw_choices(
    solution: ModelSolution,
    types: Tensor,
    state: Tensor,
    exact: Mapping[str, Tensor],
    rng: np.random.Generator,
) -> tuple[Tensor, Tensor | None]:
    """Return each row's actions (rows, players), and under normal shocks their log wages."""
    model, beliefs = solution.model, solution.beliefs
    is_normal = isinstance(model.shocks, Normal)
    if exact:
        table = solution._choice_values_at(state, exact)
        table = table if is_normal else beliefs.shocks.ccp(table, 2)
        place = torch.arange(len(types), device=types.device)
    else:
        table, place = (beliefs.normalised if is_normal else beliefs.ccp).flatten(3), state
    by_row = table[types, :, :, place]
    if not is_normal:
        return draw_category(by_row, rng), None
    action, log_wage = drawn_choices(model, own_inputs(model, by_row, types, state, exact), rng)
    return action.to(types.device), log_wage


def draw_category(probabilities: Tensor, rng: np.random.Generator) -> Tensor:
    """Draw one category from each distribution along the last dimension."""
    cumulative = running_sum(probabilities)
    chance = torch.from_numpy(rng.random((*cumulative.shape[:-1], 1))).to(cumulative)
    return (cumulative <= chance * cumulative[..., -1:]).sum(-1)
