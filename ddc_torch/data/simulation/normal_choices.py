"""Choices under normal shocks, which are drawn themselves, and the wages that were accepted.

No rule of integration is used, so a simulated panel is an independent check of the likelihood.
"""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from ddc_torch.models import Model
from ddc_torch.parts.utility.wage_formulas import wage_column
from ddc_torch.shocks import Normal
from ddc_torch.shocks.family import Inputs


def own_inputs(
    model: Model, values: Tensor, types: Tensor, states: Tensor, exact: Mapping[str, Tensor]
) -> Inputs:
    """Join choice values (rows, players, actions) to the inputs of each row's type and state."""
    family = model.shocks_at(model.theta.detach(), states, exact)
    assert isinstance(family, Normal) and family.numbers is not None
    numbers = family.numbers.cpu().expand(model.n_types, -1)[types.cpu(), None]
    means = numbers[..., :0]
    if family.means is not None:
        by_type = family.means[..., 0, :].expand(model.n_types, -1, -1, len(states))
        rows = torch.arange(len(states), device=by_type.device)
        means = by_type[types.to(rows.device), :, :, rows].cpu()
    return Inputs(values.cpu(), numbers, means)


def drawn_choices(model: Model, inputs: Inputs, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Return the best actions and their measured log wages, (..., rows, players).

    Leading dimensions of the inputs share each row's shocks. An action without a wage has NaN.
    """
    family, (*rows, n_actions) = model.shocks, inputs.values.shape[-3:]
    assert isinstance(family, Normal)
    payoffs = family.payoffs(inputs)
    noise = torch.from_numpy(rng.standard_normal((*rows, n_actions, 1)))
    shocks = payoffs.sd * (torch.linalg.cholesky(payoffs.corr) @ noise)[..., 0]
    in_levels = torch.from_numpy(np.array(payoffs.in_levels))
    action = (payoffs.base + payoffs.worth * shocks.exp().where(in_levels, shocks)).argmax(-1)
    log_wage = torch.full_like(action, torch.nan, dtype=shocks.dtype)
    errors = family.errors(inputs.numbers) * torch.from_numpy(rng.standard_normal((*rows, 1)))
    for k, paying in enumerate(map(model.actions.index, family.wages)):
        offer = inputs.means[..., k] + shocks[..., paying] + errors[..., k]
        log_wage = offer.where(action == paying, log_wage)
    return action, log_wage


def wage_columns(model: Model, action: Tensor, log_wage: Tensor) -> dict[str, Tensor]:
    """Sort the log wages (..., rows, players) of these actions into the panel's columns."""
    family, columns = model.shocks, dict[str, Tensor]()
    assert isinstance(family, Normal)
    for name, wage in family.wages.items():
        for player, (chosen, seen) in enumerate(zip(action.T, log_wage.unbind(-1), strict=True)):
            column = wage_column(wage, player, model.n_players)
            others = columns.get(column, torch.nan)
            columns[column] = seen.where(chosen == model.actions.index(name), others)
    return columns
