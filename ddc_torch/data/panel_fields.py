"""The checks of a `Panel`'s fields, which hold however the panel was built."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_torch.data.empty_cells import INTEGRATE, require_treatment
from ddc_torch.data.reading.sampling import MOST_COPIES
from ddc_torch.errors import PanelError
from ddc_torch.likelihood import Observations
from ddc_torch.likelihood.lattice.gaps import SUMMED
from ddc_torch.support.device_transfers import on_cpu


def checked_fields(panel: Observations) -> dict[str, Any]:
    """Return the given fields as tensors on the CPU, of the types that `Observations` states.

    A single cluster passes, as a minibatch may have only one.
    """
    unit_ids, row_labels = _labels(panel, "unit_ids"), _labels(panel, "row_labels")
    sizes = {"unit": len(unit_ids), "row": len(_tensor(panel.unit, "unit", "row", {}))}
    fields: dict[str, Any] = {"unit_ids": unit_ids, "row_labels": row_labels}
    for name in ("unit", "time", "state", "action", *["firm"] * (panel.firm is not None)):
        values = _tensor(getattr(panel, name), name, "row", sizes, table=name == "action")
        if values.is_floating_point() and not bool((values.frac() == 0).all()):
            raise PanelError(f"{name} must hold whole numbers. Recode it, or use Panel.from_frame.")
        fields[name] = values.long()
    if panel.true_types is not None:
        fields["true_types"] = _tensor(panel.true_types, "true_types", "unit", {})
    if panel.true_actions is not None:
        fields["true_actions"] = _tensor(panel.true_actions, "true_actions", "row", sizes, True)
    if panel.offered is not None:
        fields["offered"] = _tensor(panel.offered, "offered", "row", sizes, table=True).bool()
    if not (isinstance(panel.missing, str) and panel.missing == SUMMED):
        require_treatment(panel.missing)
    if panel.unseen is not None:
        unseen = _tensor(panel.unseen, "unseen", "row", sizes, table=True).bool()
        fields["unseen"] = unseen if bool(unseen.any()) else None
    if panel.firm is not None and (fields.get("unseen") is not None or panel.missing == INTEGRATE):
        raise PanelError("Anonymous firms' missing values cannot be summed over. Drop those rows.")
    if panel.net_only is not None:
        if panel.firm is None:
            raise PanelError("net_only is for counts of firms. Read them with Panel.from_counts.")
        fields["net_only"] = _tensor(panel.net_only, "net_only", "row", sizes).bool()
    for name, noun, each in (
        ("exact", "variable", "row"),
        ("covariates", "covariate", "unit"),
        ("outcomes", "outcome", "row"),
        ("true_hidden", "hidden variable", "row"),
    ):
        if not isinstance(columns := getattr(panel, name), Mapping):
            raise PanelError(
                f"{name} is a {type(columns).__name__}. Give {{name: a value for each {each}}}, "
                "or name the columns to Panel.from_frame."
            )
        read = {key: _tensor(columns[key], f"{noun} {key!r}", each, sizes) for key in columns}
        fields[name] = read if name == "true_hidden" else {k: v.double() for k, v in read.items()}
    for name in ("weight", "frequency", "cluster"):
        if (by_unit := getattr(panel, name)) is not None:
            fields[name] = _tensor(by_unit, name, "unit", sizes)
    if not isinstance(panel.columns, Mapping):
        raise PanelError(f"columns is a {type(panel.columns).__name__}. Give {{role: name}}.")
    return fields


def checked_values(panel: Observations) -> dict[str, Tensor]:
    """Check the ranges of weights, frequencies, clusters and values; return the first three."""
    fields = {}
    if panel.weight is not None:
        fields["weight"] = weight = panel.weight.double()
        _require(panel, "weight", weight.isfinite() & (weight > 0), "positive and finite")
    if panel.frequency is not None:
        count = panel.frequency.double()
        sound = (count == count.round()) & (count > 0) & (count <= MOST_COPIES)
        _require(panel, "frequency", sound, f"a whole number from 1 to {MOST_COPIES:,}")
        fields["frequency"] = count.long()
    if (cluster := panel.cluster) is not None:
        used = cluster.unique()
        if bool((used != torch.arange(len(used), device="cpu")).any()):
            raise PanelError(
                f"cluster has {len(used):,} value(s) from {used[0].item()} to {used[-1].item()}, "
                "but must count from 0 with none left out. Number the clusters with "
                "numpy.unique(labels, return_inverse=True)[1], or use Panel.from_frame."
            )
        fields["cluster"] = cluster.long()
    if panel.firm is not None and bool((bad := panel.firm < -1).any()):
        raise PanelError(
            f"firm is {int(panel.firm[bad][0])} in {panel.locate(bad)[1]}. Number the firms from "
            "0, with −1 for a row that has none, or use Panel.from_firms."
        )
    for name, values in panel.outcomes.items():
        if bool((infinite := values.isinf()).any()):
            raise PanelError(
                f"outcome {name!r} is infinite in {panel.locate(infinite)[1]}. Correct it, or give "
                "NaN where it was not observed."
            )
    for name, values in panel.exact.items():
        if not bool(values.sum().isfinite()) and bool((bad := ~values.isfinite()).any()):
            raise PanelError(
                f"variable {name!r} is {float(values[bad][0])} in {panel.locate(bad)[1]}. Correct "
                "it, or drop those rows."
            )
    return fields


def _require(panel: Observations, name: str, sound: Tensor, wanted: str) -> None:
    if not bool(sound.all()):
        first = int((~sound).nonzero()[0])
        raise PanelError(
            f"{name} is {float(getattr(panel, name)[first]):g} for {panel.column('unit')} "
            f"{panel.unit_ids[first]}, but must be {wanted} ({int((~sound).sum()):,} such "
            "unit(s)). Correct those values, or drop these units."
        )


def _labels(panel: Observations, name: str) -> pd.Index:
    if isinstance(labels := getattr(panel, name), pd.Index):
        return labels
    try:
        return pd.Index(on_cpu(labels))
    except (TypeError, ValueError):
        raise PanelError(
            f"{name} is {labels!r:.40}. Give a list of labels, or use Panel.from_frame."
        ) from None


def _tensor(
    field: Any, name: str, each: str, sizes: Mapping[str, int], table: bool = False
) -> Tensor:
    """Return one number for each unit or row, on the CPU. A `table` may have several.

    `sizes` has the number of units or rows, where that is to be checked.
    """
    remedy = f"Give one number for each {each}, or name a column to Panel.from_frame."
    if isinstance(field, Tensor):
        values = field.cpu()
    else:
        try:
            values = torch.from_numpy(np.array(on_cpu(field)))
        except (TypeError, ValueError):
            raise PanelError(f"{name} does not hold numbers. {remedy}") from None
    if table and values.ndim == 1:
        values = values[:, None]
    if values.ndim != 1 + table or len(values) != sizes.get(each, len(values)):
        size = f", but the panel has {sizes[each]:,} {each}(s)" if each in sizes else ""
        raise PanelError(f"{name} has shape {tuple(values.shape)}{size}. {remedy}")
    return values
