"""What requires a gradient in a model, but is not among the θ and π that EM-NPL estimates."""

import copy

import torch
from torch import Tensor

from ddc_torch.likelihood.terms.outcomes import outcome_rows
from ddc_torch.models.base import Model
from ddc_torch.parts.user_formulas import leaves
from ddc_torch.parts.utility.outcome_formulas import unchecked
from ddc_torch.support.torch_modes import tracked_tensors

_PROBES = 64
_ROLES = {"beta_tensor": "the discount factor beta", "dynamics": "a transition"}


def as_it_stands(model: Model) -> Model:
    """A copy for an estimate, which no later change reaches, and in which no network drops out."""
    other = copy.deepcopy(model)
    # The copy of a computed tensor is detached, but `held_parts` must still find it.
    for name in tracked_tensors(model).keys() - tracked_tensors(other).keys():
        other.get_buffer(name).requires_grad_()
    return other.settled() if has_networks(model) else other


def has_networks(model: Model) -> bool:
    """Whether training can change more of the model than its θ and its types' logits."""
    return model.features_change or bool(model.own_parameters())


@torch.inference_mode(False)
def separate_copy(model: Model) -> Model:
    """A copy that shares not even the large tables, so that anything may be done to it."""
    other = copy.deepcopy(model)
    other._unshare_large_tables()
    return other


def held_parts(model: Model) -> list[str]:
    """In words."""
    roots = (name.partition(".")[0] for name in tracked_tensors(model))
    found = [_ROLES[root] for root in roots if root in _ROLES]
    if _utility_leaves(model):
        found.append("the utility's network or other tensors")
    return [*dict.fromkeys(found), *model.constants]


def outside_tensors(model: Model) -> int:
    """How many tensors would get a gradient from it, without being its parameters."""
    own = {id(parameter) for parameter in model.parameters()}
    reached = [*_utility_leaves(model), *leaves(tracked_tensors(model).values())]
    return len({id(tensor) for tensor in reached} - own)


@torch.inference_mode(False)
@torch.enable_grad()
def _utility_leaves(model: Model) -> list[torch.Tensor]:
    tables = model.is_linear and not model.features_change
    if tables and not (model.outcome_names or model.declaration.laws()):
        return []
    theta = model.constraints.apply(model.theta.detach())
    return leaves([*([] if tables else model.formula()(theta)), *law_values(model, theta)])


@torch.no_grad()
def formula_values(model: Model, off_grid: bool) -> Tensor | None:
    """Some values of the user's functions that are called again in every use, if there are any.

    No copy of a model holds what such a function closes over, so only these show a change there.
    """
    theta, values = model.theta.detach(), []
    if model.declaration.final_value is not None:
        # The final value is known on the whole grid only.
        values += [term.flatten()[:: 1 + term.numel() // 1009] for term in model.flow(theta)]
    elif off_grid or not model.is_linear:
        states = torch.arange(_PROBES, device="cpu") * model.n_states // _PROBES
        values += model.flow_at(states)(theta)
    if model.outcome_names or model.declaration.laws():
        values += law_values(model, theta)
    return torch.cat([each.flatten().to(theta) for each in values]) if values else None


def law_values(model: Model, theta: Tensor) -> list[Tensor]:
    """Numbers that depend on all that β, the transitions and the outcomes are computed from."""
    found = [law(law.own(theta, model.names)) for law in model.declaration.laws()]
    rows = torch.arange(_PROBES, device="cpu")
    action = (rows[:, None] // torch.arange(1, 1 + model.n_players, device="cpu")) % model.n_actions
    with unchecked():
        for outcome in outcome_rows(model, rows * model.n_states // _PROBES, action, {}):
            # Away from the first values, at which a coefficient of 0 would hide its term.
            distribution = outcome.distribution(theta + 0.01)[0]
            found.append(distribution.log_prob(theta.new_ones(len(theta) * _PROBES)).nan_to_num())
    return found
