"""Frozen copies of a model, and the trained parts that EM-NPL holds fixed, such as networks."""

import copy

import torch

from ddc_torch.models.base import Model
from ddc_torch.models.formula_probes import law_values
from ddc_torch.parts.user_formulas import leaves
from ddc_torch.support.torch_modes import tracked_tensors

_ROLES = {"beta_tensor": "the discount factor beta", "dynamics": "a transition"}


def frozen_copy(model: Model) -> Model:
    """Return a copy for an estimate. No later change reaches it, and no network drops out."""
    other = copy.deepcopy(model)
    # The copy of a computed tensor is detached, but `frozen_parts` must still find it.
    for name in tracked_tensors(model).keys() - tracked_tensors(other).keys():
        other.get_buffer(name).requires_grad_()
    return other.settled() if has_networks(model) else other


def has_networks(model: Model) -> bool:
    """Return whether training can change more than the model's θ and its types' logits."""
    return model.features_change or bool(model.own_parameters())


@torch.inference_mode(False)
def separate_copy(model: Model) -> Model:
    """Return a copy that shares not even the large tables, so that anything may be done to it."""
    other = copy.deepcopy(model)
    other._unshare_large_tables()
    return other


def frozen_parts(model: Model) -> list[str]:
    """Describe in words all that requires a gradient, but is neither θ nor a type's logit."""
    roots = (name.partition(".")[0] for name in tracked_tensors(model))
    parts = [_ROLES[root] for root in roots if root in _ROLES]
    if _utility_leaves(model):
        parts.append("the utility's network or other tensors")
    return [*dict.fromkeys(parts), *model.constants]


def outside_tensors(model: Model) -> int:
    """Count the tensors that would get a gradient from the model, but are not its parameters."""
    registered = {id(parameter) for parameter in model.parameters()}
    reached = [*_utility_leaves(model), *leaves(tracked_tensors(model).values())]
    return len({id(tensor) for tensor in reached} - registered)


@torch.inference_mode(False)
@torch.enable_grad()
def _utility_leaves(model: Model) -> list[torch.Tensor]:
    tables = model.is_linear and not model.features_change
    if tables and not (model.outcome_names or model.declaration.laws()):
        return []
    theta = model.constraints.apply(model.theta.detach())
    return leaves([*([] if tables else model.formula()(theta)), *law_values(model, theta)])
