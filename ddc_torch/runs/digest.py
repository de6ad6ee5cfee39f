"""Digests that tell whether two runs have the same model and the same data."""

import hashlib
from collections.abc import Iterable

import torch
from torch import Tensor

from ddc_torch.data.panel import Panel
from ddc_torch.models import Model


@torch.no_grad()
def model_digest(model: Model) -> str:
    """Of what a model computes, so that an edit to a user's own code changes it."""
    tensors = [*model.parameters(), *model.buffers()]
    if not model.is_linear:
        tensors += [part for part in model.flow(model.origin[None]) if part is not None]
    facts = (model.beta, model.names, model.actions, model.space.signature, model.constraints)
    return _digest(repr(facts), tensors)


def panel_digest(panel: Panel) -> str:
    """Of the observations, whatever file and row order they came in."""
    columns = [panel.unit, panel.time, panel.state, panel.action]
    names = repr((list(panel.exact), list(panel.covariates)))
    return _digest(names, [*columns, *panel.exact.values(), *panel.covariates.values()])


def _digest(text: str, tensors: Iterable[Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for tensor in tensors:
        digest.update(repr(tuple(tensor.shape)).encode())
        digest.update(tensor.detach().cpu().numpy().tobytes())
    return digest.hexdigest()[:32]
