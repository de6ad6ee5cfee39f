"""A panel's weights, clusters and outcomes: checked however it was built, and written out."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import PanelError
from ddc_torch.likelihood import Observations


def checked_fields(panel: Observations) -> dict[str, Any]:
    """Those that are given, as tensors on the CPU of the types that `Observations` states.

    A single cluster passes, as a minibatch may have only one.
    """
    fields: dict[str, Any] = {}
    if panel.weight is not None:
        fields["weight"] = weight = _vector(panel.weight, "weight", panel.n_units, "unit").double()
        if bool((bad := ~(weight.isfinite() & (weight > 0))).any()):
            raise PanelError(
                f"weight is {float(weight[bad][0]):g} for {panel.column('unit')} "
                f"{panel.unit_ids[int(bad.nonzero()[0])]}, but must be positive and finite "
                f"({int(bad.sum()):,} such unit(s)). Correct the weights, or drop these units."
            )
    if panel.cluster is not None:
        cluster = _vector(panel.cluster, "cluster", panel.n_units, "unit")
        used = cluster.unique()
        if bool((used != torch.arange(len(used), device="cpu")).any()):
            raise PanelError(
                f"cluster has {len(used):,} value(s) from {used[0].item()} to {used[-1].item()}, "
                "but must count from 0 with none left out. Number the clusters with "
                "numpy.unique(labels, return_inverse=True)[1], or use Panel.from_frame."
            )
        fields["cluster"] = cluster.long()
    if not isinstance(panel.outcomes, Mapping):
        raise PanelError(
            f"outcomes is a {type(panel.outcomes).__name__}. Give {{name: a value for each row}}, "
            "or name the columns to Panel.from_frame."
        )
    if panel.outcomes:
        fields["outcomes"] = {name: _outcome(panel, name) for name in panel.outcomes}
    return fields


def sampling_columns(panel: Observations, taken: Collection[str]) -> dict[str, np.ndarray]:
    """Each row's "weight" and "cluster", with "unit_" before a name that is `taken`."""
    table = {}
    for name, values in (("weight", panel.weight), ("cluster", panel.cluster)):
        while name in taken:
            name = f"unit_{name}"
        if values is not None:
            table[name] = values.numpy()[panel.unit.numpy()]
    return table


def _outcome(panel: Observations, name: str) -> Tensor:
    values = _vector(panel.outcomes[name], f"outcome {name!r}", panel.n_rows, "row").double()
    if bool((bad := values.isinf()).any()):
        raise PanelError(
            f"outcome {name!r} is infinite in {panel.locate(bad)[1]}. Correct it, or give NaN "
            "where it was not observed."
        )
    return values


def _vector(given: Any, what: str, length: int, each: str) -> Tensor:
    remedy = f"Give one number for each {each}, or name a column to Panel.from_frame."
    try:
        values = given.cpu() if isinstance(given, Tensor) else torch.from_numpy(np.array(given))
    except (TypeError, ValueError):
        raise PanelError(f"{what} does not hold numbers. {remedy}") from None
    if values.shape != (length,):
        raise PanelError(
            f"{what} has shape {tuple(values.shape)}, but the panel has {length:,} {each}(s). "
            f"{remedy}"
        )
    return values
