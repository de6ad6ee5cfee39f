"""What requires a gradient in a model, but is not among the θ and π that EM-NPL estimates."""

import copy

import torch

from ddc_torch.models.base import Model
from ddc_torch.modes import tracked_tensors
from ddc_torch.parts.networks import leaves

_ROLES = {"beta_tensor": "the discount factor beta", "dynamics": "a transition"}


def as_it_stands(model: Model) -> Model:
    """The model for an estimate, in which its networks neither drop out nor change."""
    changes = model.features_change or model.own_parameters()
    return copy.deepcopy(model).settled() if changes else model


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
    if model.is_linear and not model.features_change:
        return []
    return leaves(model.formula()(model.constraints.apply(model.theta.detach())))
