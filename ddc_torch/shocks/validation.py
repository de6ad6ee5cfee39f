"""The check of a user's family of shocks, whose mistakes would give wrong estimates in silence."""

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.shocks.base import UNAVAILABLE, Shocks

_MOST_CHOICE_SETS = 64
_DIM = 2
_ROUGHEST = 0.05
"""A larger difference is a mistake, and no quadrature's error."""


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
            hint = f" (its value is then {UNAVAILABLE:g}, which swamps any sum)" * bool(where)
            raise ModelError(f"The shocks {type(shocks).__name__} are wrong{where}{hint}. {fault}")


def _fault(shocks: Shocks, choice_sets: Tensor) -> str | None:
    """Return the first fault and its remedy, from probes of the shape (3, sets, actions, 1)."""
    on_offer = choice_sets.expand(3, -1, -1)[..., None]
    pattern = torch.arange(on_offer.numel(), dtype=torch.float64, device="cpu").square().sin()
    pattern = pattern.view_as(on_offer)
    if shocks.log_ccp(pattern.clone(), _DIM).requires_grad:
        return (
            "They hold a tensor that requires a gradient, but their parameters cannot be "
            "estimated. Give plain numbers, and compare the log-likelihood at several of them."
        )
    answers = {"surplus": pattern[:, :, 0], "log_ccp": pattern}
    for name, like in answers.items():
        answer = getattr(shocks, name)(pattern.clone(), _DIM)
        if (answer.shape, answer.dtype) != (like.shape, like.dtype):
            return (
                f"For values of shape {tuple(pattern.shape)} and dim={_DIM}, {name} returns "
                f"{tuple(answer.shape)} in {answer.dtype}. Return {tuple(like.shape)} in float64."
            )
    scale = _scale(shocks, pattern[-1:, :1])
    spreads = scale * pattern.new_tensor([1e-3, 0.3, 1.0]).view(3, 1, 1, 1)
    values = (pattern * spreads).where(on_offer, UNAVAILABLE).requires_grad_()
    surplus, log_ccp = shocks.surplus(values, _DIM), shocks.log_ccp(values, _DIM).detach()
    (gradient,), values = torch.autograd.grad(surplus.sum(), values), values.detach()
    if not all(bool(each.isfinite().all()) for each in (surplus, log_ccp, gradient)):
        return (
            "surplus, its gradient or log_ccp is not finite. Work in logs, with torch.logsumexp, "
            "torch.log_softmax or torch.special.log_ndtr, and clamp the differences of values."
        )
    for message, gap in _gaps(shocks, values, gradient, scale).items():
        if not (size := float(gap.abs().max())) <= min(shocks.accuracy, _ROUGHEST):
            hint = " If that is a quadrature's error, take more points, or raise `accuracy` to it."
            return f"{message}. The difference is {size:.3g}.{hint * (size < _ROUGHEST)}"
    if bool((log_ccp[~on_offer].exp() > 1e-100).any()):
        return "That action has a positive probability. Put no floor under log_ccp."
    own_effects = shocks.log_ccp_jacobian(values, _DIM)[0, 0, ..., 0].diagonal()
    if bool(on_offer.all()) and not bool((own_effects > 0).all()):
        return (
            "By autograd, an action's probability does not rise with its value. Check the signs "
            "of the parameters, and that log_ccp does not detach the values."
        )
    return None


def _scale(shocks: Shocks, pattern: Tensor) -> float:
    """Return the least power of ten by which this pattern of values changes the choices much."""
    scales = 10.0 ** torch.arange(-6, 7, dtype=torch.float64, device="cpu")
    ccp = shocks.log_ccp(scales.view(-1, 1, 1, 1) * (pattern - pattern.mean()), _DIM).exp()
    tells = (ccp - ccp[:1]).abs().sum((1, 2, 3)) > 0.1
    return float(scales[tells][0]) if bool(tells.any()) else 1.0


@torch.no_grad()
def _gaps(shocks: Shocks, values: Tensor, gradient: Tensor, scale: float) -> dict[str, Tensor]:
    """Return what is zero for sound shocks, each under the message for when it is not."""
    on_offer, step = values > UNAVAILABLE, 1e-4 * scale
    surplus, ccp = shocks.surplus(values, _DIM), shocks.log_ccp(values, _DIM).exp()
    change = (values / scale * 1e4).cos() * on_offer
    ahead, behind = (shocks.surplus(values + side * step * change, _DIM) for side in (1, -1))
    raised = shocks.surplus(values + 1e4 * scale, _DIM)
    normalised = shocks.normalised(values, _DIM)
    inherited = "disagrees with surplus and log_ccp. Subclass Shocks itself, and leave it out"
    return {
        "exp(log_ccp) does not sum to 1 over the actions on offer. Return the logs of "
        "probabilities": (ccp * on_offer).sum(_DIM) - 1,
        "The gradient of surplus is not exp(log_ccp), as it is for all additive shocks. Return "
        "E max(v + ε) from surplus, for the same shocks and scale as log_ccp": gradient - ccp,
        "surplus does not change as its gradient says. Detach nothing that it depends on": (
            (ahead - behind) / (2 * step) - (ccp * change).sum(_DIM)
        ),
        # An overflow shows by itself, where it happens.
        "surplus does not rise by what is added to all values. Clamp only their differences": (
            ((raised - surplus) / (1e4 * scale) - 1).nan_to_num(0.0, 0.0, 0.0)
        ),
        f"ccp {inherited}": shocks.ccp(values, _DIM) - ccp,
        f"normalised {inherited}": (
            (normalised - values + surplus.unsqueeze(_DIM)) * on_offer / scale
        ),
        f"log_ccp_of_normalised {inherited}": (
            shocks.log_ccp_of_normalised(normalised, _DIM).exp() - ccp
        ),
    }
