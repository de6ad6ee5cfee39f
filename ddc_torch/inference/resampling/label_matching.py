"""Matching the labels of types and of hidden values, which are arbitrary, between two fits."""

from typing import Any

import scipy
import torch
from torch import Tensor

from ddc_torch.errors import OptionError
from ddc_torch.estimation.hidden_labels import joint_order, normal_traits, renamed
from ddc_torch.estimation.single_run import Fit
from ddc_torch.likelihood import Mixture
from ddc_torch.parts.argument_checks import as_float64
from ddc_torch.parts.parameters.constraints import Constraints


def match_types(theta: Any, reference: Any) -> Tensor:
    """The permutation for which `theta[permutation]` is nearest to `reference`, in squares.

    Both have one row for each type. The rows may hold anything that describes a type.
    """
    rows, goal = as_float64(theta, "theta"), as_float64(reference, "reference")
    if rows.ndim != 2 or rows.shape != goal.shape:
        raise OptionError(
            f"Types of shape {tuple(rows.shape)} cannot be matched to {tuple(goal.shape)}. Give "
            "two tables of one shape, with a row for each type."
        )
    order = _cheapest((goal[:, None] - rows).square().sum(-1))
    return order.to(theta.device) if isinstance(theta, Tensor) else order


def match_restricted(rows: Tensor, reference: Tensor, theta: Tensor, rules: Constraints) -> Tensor:
    """Return `match_types` among the permutations under which θ still meets its restrictions."""
    if not rules.of_types:
        return match_types(rows, reference)
    low, high = (end[:, None] for end in rules.limits(theta))
    meets = ((low <= theta) & (theta <= high)).all(2).cpu().fill_diagonal_(True)
    cost = (reference[:, None] - rows).square().sum(-1).cpu()
    return _cheapest(cost.where(meets, torch.inf)).to(rows.device)


def _cheapest(cost: Tensor) -> Tensor:
    return torch.from_numpy(scipy.optimize.linear_sum_assignment(cost.numpy())[1])


def _match_sides(rows: Tensor, reference: Tensor) -> Tensor:
    """Match the nodes of a normal trait, which can only be mirrored."""
    order = torch.arange(len(rows), device="cpu")
    kept, mirrored = ((table * reference).sum() for table in (rows, rows.flip(0)))
    # A loading of zero has no side, and rounding must not give it one.
    return order.flip(0) if mirrored > kept * (1 + 1e-6) else order


def hidden_paths(mixture: Mixture) -> Tensor:
    """Return the probability of each type and hidden value in each of the panel's rows."""
    return mixture.paths.nodes.unpacked(mixture.paths.node_weights(mixture.posterior))


def match_values(fit: Fit, reference: Tensor) -> Fit:
    """Return the fit with its hidden values labelled as in another's `hidden_paths`."""
    model = fit.problem.model
    sizes, orders = [axis.size for axis in model.space.hidden], []
    both = torch.stack([hidden_paths(fit.mixture), reference]).cpu().unflatten(2, sizes)
    for k, size in enumerate(sizes):
        marginal = both.movedim(2 + k, 2).reshape(*both.shape[:2], size, -1, both.shape[-1]).sum(3)
        match = _match_sides if model.space.hidden[k].name in normal_traits(model) else match_types
        orders.append(torch.stack([match(*pair) for pair in zip(*marginal, strict=True)]))
    order = joint_order(orders)
    if bool((order.diff() == 1).all()):
        return fit
    return renamed(fit, order) or fit
