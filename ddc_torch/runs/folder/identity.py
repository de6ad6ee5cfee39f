"""Whether two runs have the same settings, the same model and the same data."""

import hashlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ddc_torch.data.panel import Panel
from ddc_torch.errors import FileError
from ddc_torch.models import Model
from ddc_torch.models.held import as_it_stands, law_values
from ddc_torch.modes import seeded_torch
from ddc_torch.moved import present_name
from ddc_torch.parts.variables import is_hidden
from ddc_torch.runs.folder.files import damaged

LATER_KEYS: dict[str, Any] = {}
"""Keys that some release lacks, each with the value at which a run is as it was without it."""


def comparable(settings: dict[str, Any]) -> dict[str, str]:
    """Settings in a form that is the same whichever release wrote them down."""
    return {
        key: present_name(str(value))
        for key, value in settings.items()
        if value is not None and str(value) != str(LATER_KEYS.get(key))
    }


def require_same(path: Path, saved: dict[str, Any], identity: dict[str, Any]) -> None:
    """Refuse to go on from a file that other settings, another model or other data made."""
    if (cause := difference(path, saved, identity)) is not None:
        raise FileError(
            f"{path} was made with {cause}. Undo the change, or choose another output=."
        )


def difference(path: Path, saved: dict[str, Any], identity: dict[str, Any]) -> str | None:
    """In words, what else the file was made with."""
    if not isinstance(saved.get("identity"), dict):
        raise damaged(path)
    before, now = comparable(saved["identity"]["settings"]), comparable(identity["settings"])
    changes = [
        f"{key} was {before.get(key)} and is now {now.get(key)}"
        for key in sorted({*before, *now})
        if before.get(key) != now.get(key)
    ]
    if changes:
        return f"other settings: {'; '.join(changes)}"
    if saved["identity"].get("panel") != identity.get("panel"):
        return "other data: the observations differ"
    if saved["identity"].get("model") != identity.get("model"):
        return "another model: its transitions or its utility differ"
    return None


@torch.no_grad()
def model_digest(model: Model) -> str:
    """Of what a model computes, so that an edit to a user's own code changes it."""
    named = [*model.named_parameters(), *model.named_buffers()]
    tensors = [tensor for name, tensor in named if name != "beta_tensor"]
    if not model.is_linear:
        # A network in training drops out at random, and a batch norm changes itself.
        with seeded_torch(0, model.origin.device):
            tensors += as_it_stands(model).flow(model.origin[None])
    firsts = (v.first for v in filter(is_hidden, model.declaration.states))
    tensors += [first.to_dense() for first in firsts if first is not None]
    if model.declaration.laws() or model.outcome_names:
        with seeded_torch(0, model.origin.device):
            tensors += law_values(as_it_stands(model), model.origin[None])
    facts = (model.known_beta, model.names, model.actions, model.space.signature, model.constraints)
    return _digest(repr(facts), tensors)


def panel_digest(panel: Panel) -> str:
    """Of the observations, whatever file and row order they came in."""
    columns = [panel.unit, panel.time, panel.state, panel.action]
    columns += [] if panel.offered is None else [panel.offered]
    names = repr((list(panel.exact), list(panel.covariates)))
    columns += [*panel.exact.values(), *panel.covariates.values()]
    # Named only where present, so that a panel without them has the digest that its runs hold.
    optional = {"weight": panel.weight, "cluster": panel.cluster}
    for name, values in panel.outcomes.items():
        # NaN has many bit patterns, and an outcome is never infinite.
        optional[f"outcome {name}"] = values.nan_to_num(torch.inf)
    present = {name: own for name in sorted(optional) if (own := optional[name]) is not None}
    return _digest(names + "".join(map(repr, present)), [*columns, *present.values()])


def _digest(text: str, tensors: Iterable[Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for tensor in tensors:
        digest.update(repr(tuple(tensor.shape)).encode())
        digest.update(tensor.detach().cpu().numpy().tobytes())
    return digest.hexdigest()[:32]
