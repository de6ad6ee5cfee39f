"""Copies of a model whose continuous variables have other points, or another basis."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from ddc_torch.models.parameters import ParametricStructure
from ddc_torch.parts.continuous.cloud import Resolution

M = TypeVar("M", bound=ParametricStructure)


def at_resolution(model: M, resolution: Resolution) -> M:
    """Return a copy with this region and basis, which holds the same values and equilibrium."""
    other = copy.deepcopy(model)
    change_resolution(other, resolution)
    return other


@torch.inference_mode(False)
def change_resolution(model: ParametricStructure, resolution: Resolution) -> None:
    """Give the model itself this region and basis. Its parameters stay the same objects."""
    model.require_as_declared()
    device, cloud, played = model.origin.device, model.cloud, model._warm.branch.log_ccp
    was_settled = model.features_change and model.linear_utility is not None
    model.cpu()._assemble(replace(model.declaration, resolution=resolution), model.n_types)
    model.to(device)
    if was_settled:
        model.settled()
    if played is not None and cloud is not None and model.cloud is not None:
        ccp = cloud.carried(played.exp(), model.cloud).clamp_min(1e-6)
        model.equilibrium = ccp.flatten(3).mT


def covering(model: M, exact: Mapping[str, Tensor], stationary: bool = False) -> M:
    """Return the model, or a copy whose points lie around these values of its variables."""
    if (cloud := model.cloud) is None:
        return model
    region = cloud.region_for(cloud.stacked(exact), stationary)
    return model if region is cloud.region else at_resolution(model, cloud.placed_in(region))
