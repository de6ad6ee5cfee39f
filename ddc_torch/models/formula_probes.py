"""Sample values of a model's functions, which show whether two models compute the same.

No copy of a model holds what a user's function closes over, and no file holds the function. So
a change to one shows only in its values.
"""

import torch
from torch import Tensor

from ddc_torch.likelihood.terms.outcomes import outcome_rows
from ddc_torch.models.base import Model
from ddc_torch.parts.continuous.network_cloud import NetworkCloud
from ddc_torch.parts.utility.outcome_formulas import unchecked
from ddc_torch.shocks import LOGIT
from ddc_torch.shocks.family import Family, Inputs

_PROBES = 64


@torch.no_grad()
def formula_values(model: Model, off_grid: bool) -> Tensor | None:
    """Return some values of the user's functions that every use calls again, if there are any."""
    theta, values = model.theta.detach(), shock_values(model)
    if model.declaration.final_value is not None:
        # The final value is known on the whole grid only.
        values += [term.flatten()[:: 1 + term.numel() // 1009] for term in model.flow(theta)]
    elif off_grid or not model.is_linear:
        states = torch.arange(_PROBES, device="cpu") * model.n_states // _PROBES
        values += model.flow_at(states)(theta)
    if model.outcome_names or model.declaration.laws():
        values += law_values(model, theta)
    values += continuous_probes(model).values()
    return torch.cat([each.flatten().to(theta) for each in values]) if values else None


def law_values(model: Model, theta: Tensor) -> list[Tensor]:
    """Return numbers that depend on all that β, transitions and outcomes are computed from."""
    values = [law(law.inputs(theta, model.names)) for law in model.declaration.laws()]
    rows = torch.arange(_PROBES, device="cpu")
    action = (rows[:, None] // torch.arange(1, 1 + model.n_players, device="cpu")) % model.n_actions
    with unchecked():
        for outcome in outcome_rows(model, rows * model.n_states // _PROBES, action, {}):
            # Away from the first values, at which a coefficient of 0 would hide its term.
            distribution = outcome.distribution(theta + 0.01)[0]
            values.append(distribution.log_prob(theta.new_ones(len(theta) * _PROBES)).nan_to_num())
    return values


@torch.no_grad()
def continuous_probes(model: Model) -> dict[str, Tensor]:
    """Return where each type's laws take some of a cloud's points, and any network's features."""
    if (cloud := model.cloud) is None:
        return {}
    taken = cloud.profiles.taken
    rows = torch.arange(max(_PROBES, 4 * taken.shape[1]), device="cpu")
    values, actions = cloud.stacked(cloud.values)[rows % cloud.size], taken.T[rows % taken.shape[1]]
    noise = 3 * torch.arange(values.numel(), device="cpu").double().square().sin().view_as(values)
    moved = [
        cloud.region.standard(cloud.next_values(values, actions, noise, theta, model.names))
        for theta in model.theta.cpu().split(1)
    ]
    features = {"basis": cloud.features(values)} if isinstance(cloud, NetworkCloud) else {}
    return {"law of the continuous variables": torch.cat(moved)} | features


@torch.no_grad()
def shock_values(model: Model, theta: Tensor | None = None) -> list[Tensor]:
    """Return the surplus and the choice probabilities at fixed values, and nothing for the logit.

    Files of earlier releases have the logit, so it must add nothing to a fingerprint. A family's
    numbers are those of `theta`, by default the model's. The formulas of wages are probed apart.
    """
    if (shocks := model.shocks) == LOGIT:
        return []
    pattern = torch.arange(4 * model.n_actions, device=model.origin.device).double().square().sin()
    values = pattern.view(4, -1) * pattern.new_tensor([[0.0], [0.3], [1.0], [4.0]])
    if isinstance(shocks, Family):
        numbers = model.shock_inputs().numbers(model.theta if theta is None else theta)[0]
        means = values.new_ones(1, 1, len(shocks.wages))
        inputs = Inputs(values.expand(len(numbers), -1, -1), numbers.to(values)[:, None], means)
        return [torch.cat([probe.flatten() for probe in shocks.probes(inputs)])]
    surplus = shocks.surplus(values, -1) + shocks.surplus_constant
    return [torch.cat([surplus, shocks.log_ccp(values, -1).exp().flatten()])]


@torch.no_grad()
def mean_wages(model: Model, theta: Tensor) -> list[Tensor]:
    """Return each offer's mean log wage on the grid, as a term of the utility is laid out."""
    if not (means := model.declaration.wage_means):
        return []
    by_action = dict(zip(means, model.shock_inputs().wages, strict=True))
    return [by_action[action].unchecked(theta).nan_to_num(0, 0, 0) for action in sorted(means)]


def same_shocks(first: Model, second: Model) -> bool:
    """Return whether two models have the same distribution of shocks at the first one's θ."""
    theta = first.theta if first.names == second.names else None
    one, other = ([p.cpu() for p in shock_values(model, theta)] for model in (first, second))
    return [*map(len, one)] == [*map(len, other)] and all(map(torch.allclose, one, other))
