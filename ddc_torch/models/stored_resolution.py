"""A model's resolution as tensors, which a saved result and a state dict hold.

They include the points. Another version of torch may scramble Sobol's sequence otherwise, and a
stored table means something only on the points that it was made for.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.models.parameters import DECLARED, ParametricStructure
from ddc_torch.models.resolution import at_resolution, change_resolution
from ddc_torch.parts.continuous.cloud import Cloud, Resolution
from ddc_torch.parts.continuous.region import Region
from ddc_torch.support.torch_modes import tracked

RESOLUTION = "resolution."
"""The prefix of these tensors in a state dict."""


def resolution_tensors(cloud: Cloud) -> dict[str, Tensor]:
    """Return all that makes this cloud from its laws."""
    region, resolution = cloud.region, cloud.resolution
    arrays = {
        "centre": region.centre,
        "root": region.root,
        "bounded": region.bounded,
        "is_provisional": region.is_provisional,
        "exponents": resolution.exponents,
        "points": cloud.fit.points.numpy(),
    }
    return {name: torch.tensor(each, device="cpu").contiguous() for name, each in arrays.items()}


def resolution_from(tensors: Mapping[str, Tensor], cloud: Cloud | None) -> Resolution | None:
    """Return the stored resolution, or None if it is for other kinds of laws than this cloud's."""
    arrays = {name: tensor.numpy(force=True).copy() for name, tensor in tensors.items()}
    if cloud is None or tuple(arrays["bounded"].tolist()) != cloud.region.bounded:
        return None
    is_provisional = bool(arrays["is_provisional"])
    region = Region(arrays["centre"], arrays["root"], cloud.region.bounded, is_provisional)
    return Resolution(region, arrays["exponents"], points=arrays["points"])


def adopt_resolution(model: ParametricStructure, state_dict: dict[str, Any], prefix: str) -> None:
    """Take the resolution out of a state dict and give it to the model, before its tables load.

    The laws and the formulas are read at observed values too, so no table can replace them. A dict
    whose tables are not the model's own at that resolution is refused, and changes nothing.
    """
    assert model.cloud is not None
    present = resolution_tensors(model.cloud)
    keys = {name: prefix + RESOLUTION + name for name in present}
    stored = {name: state_dict.pop(key).cpu() for name, key in keys.items() if key in state_dict}
    if all(torch.equal(tensor, present[name]) for name, tensor in stored.items()):
        _keep_declared(model, state_dict, prefix)
        return
    resolution = resolution_from(stored, model.cloud) if len(stored) == len(keys) else None
    if resolution is None:
        raise _another_model("the points of its continuous variables")
    _keep_declared(at_resolution(model, resolution), state_dict, prefix)
    change_resolution(model, resolution)


def _keep_declared(model: ParametricStructure, state_dict: dict[str, Any], prefix: str) -> None:
    """Refuse tables that are not the model's own, and replace those that differ by rounding."""
    for name, table in model.named_buffers():
        loaded = state_dict.get(prefix + name)
        changes = tracked(table) or (model.features_change and name.startswith("linear_utility."))
        if loaded is None or changes or not name.startswith(DECLARED):
            continue
        if model.declaration.basis is not None and ".means." in name:
            # It follows from the network's weights, which load later.
            state_dict[prefix + name] = table
            continue
        close = 1e-9 * (1 + float(table.abs().max())) if table.is_floating_point() else 0
        if loaded.shape != table.shape or not torch.allclose(loaded.to(table), table, 0, close):
            raise _another_model(repr(name))
        state_dict[prefix + name] = table


def _another_model(part: str) -> ModelError:
    return ModelError(
        f"The state dict is that of another model: it differs in {part}. A model with continuous "
        "variables cannot take its laws or its features from tables. Build it as the saved one "
        'was built, and load the whole dict, with its "resolution" entries. To load only some '
        "parameters, pass just those, with strict=False."
    )
