"""The check of a user's family of shocks, whose mistakes would give wrong estimates in silence."""

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.shocks.base import UNAVAILABLE, Shocks

_MOST_CHOICE_SETS = 64


@torch.inference_mode(False)
@torch.enable_grad()
def require_sound(shocks: Shocks, n_actions: int, allowed: Tensor | None) -> None:
    """Refuse a family whose methods fail or contradict each other, in these choice sets."""
    tables = [torch.ones(1, n_actions, dtype=torch.bool, device="cpu")]
    if allowed is not None:
        rows = allowed.cpu().movedim(1, -1).flatten(0, -2).numpy()
        # One number stands for each row, as sorting millions of rows would take long.
        _, distinct = np.unique(rows @ np.sin(1 + np.arange(n_actions)), return_index=True)
        tables.append(torch.from_numpy(rows[distinct[:_MOST_CHOICE_SETS]]))
    for choice_sets, where in zip(tables, ("", " where an action is not on offer"), strict=False):
        try:
            fault = _fault(shocks, choice_sets)
        except Exception as error:
            raise ModelError(
                f"The shocks {type(shocks).__name__} fail on the values of {n_actions} actions"
                f"{where}, with {error!r:.200}. Write surplus(self, values, dim) and log_ccp(self, "
                "values, dim) in torch, for that many actions in the dimension `dim`. Their "
                "parameters are plain numbers, and `values` must not be overwritten."
            ) from error
        if fault is not None:
            hint = f" (its value is then {UNAVAILABLE:g})" * bool(where)
            raise ModelError(f"The shocks {type(shocks).__name__} are wrong{where}{hint}. {fault}")


def _fault(shocks: Shocks, choice_sets: Tensor) -> str | None:
    """Return the first fault and its remedy, from probes of the shape (3 × sets, actions, 1)."""
    on_offer = choice_sets.repeat(3, 1)[..., None]
    pattern = torch.arange(on_offer.numel(), dtype=torch.float64, device="cpu").square().sin()
    spread = pattern.new_tensor([1e-3, 0.3, 1.0]).repeat_interleave(len(choice_sets))[:, None, None]
    values = (pattern.view_as(on_offer) * spread).where(on_offer, UNAVAILABLE)
    if shocks.log_ccp(values.clone(), 1).requires_grad:
        return (
            "They hold a tensor that requires a gradient, but their parameters cannot be "
            "estimated. Give plain numbers, and compare the log-likelihood at several of them."
        )
    surplus, log_ccp = shocks.surplus(values.requires_grad_(), 1), shocks.log_ccp(values, 1)
    for name, answer, like in (("surplus", surplus, values[:, 0]), ("log_ccp", log_ccp, values)):
        if (answer.shape, answer.dtype) != (like.shape, like.dtype):
            return (
                f"For values of shape {tuple(values.shape)} and dim=1, {name} returns "
                f"{tuple(answer.shape)} in {answer.dtype}. Return {tuple(like.shape)} in float64."
            )
    (gradient,), values = torch.autograd.grad(surplus.sum(), values), values.detach()
    if not all(bool(each.isfinite().all()) for each in (surplus, log_ccp, gradient)):
        return (
            "surplus, its gradient or log_ccp is not finite. Work in logs, with torch.logsumexp, "
            "torch.log_softmax or torch.special.log_ndtr, and clamp the differences of values."
        )
    ccp, normalised = log_ccp.exp(), shocks.normalised(values, 1)
    inherited = "disagrees with surplus and log_ccp. Subclass Shocks itself, and leave it out"
    gaps = {
        "exp(log_ccp) does not sum to 1 over the actions on offer. Return the logs of "
        "probabilities": (ccp * on_offer).sum(1) - 1,
        "The gradient of surplus is not exp(log_ccp), as it is for all additive shocks. Return "
        "E max(v + ε) from surplus, for the same shocks and scale as log_ccp": gradient - ccp,
        f"ccp {inherited}": shocks.ccp(values, 1) - ccp,
        f"normalised {inherited}": (normalised - values + surplus[:, None]) * on_offer,
        f"log_ccp_of_normalised {inherited}": (
            shocks.log_ccp_of_normalised(normalised, 1).exp() - ccp
        ),
    }
    for message, gap in gaps.items():
        if not (size := float(gap.detach().abs().max())) <= shocks.accuracy:
            return (
                f"{message}. The difference is {size:.2g}. If that is the error of a quadrature, "
                "take more points, or set the family's `accuracy` above it."
            )
    own_effects = shocks.log_ccp_jacobian(values, 1)[0, ..., 0].diagonal()
    if bool(on_offer[0].all()) and not bool((own_effects > 0).all()):
        return (
            "By autograd, an action's probability does not rise with its value. Check the signs "
            "of the parameters, and that log_ccp does not detach the values."
        )
    return None
