"""Parameters that are probabilities, and so sum to 1 in groups."""

from collections.abc import Collection, Sequence

import torch
from torch import Tensor

Groups = Sequence[Sequence[int]]
"""Columns of θ, a list for each simplex."""

_AT_A_BOUND = 1e-6


def summing_to_one(
    theta: Tensor, groups: Groups, movable: Sequence[Groups], limits: Sequence[Tensor], rounds: int
) -> Tensor:
    """Each type's `movable` entries share what a group lacks. An entry at zero stays there."""
    low, high = limits
    member = theta.new_tensor([_marks(group, theta) for group in groups])
    moves = theta.new_tensor([_marks({k for g in own for k in g}, theta) for own in movable]).bool()
    for _ in range(rounds):
        gap, plain = (1 - theta @ member.T) @ member, theta.detach()
        weight = torch.where(moves & ((gap <= 0) | (plain < high)), plain - low + 1e-30, 0.0)
        share = weight / (weight @ member.T @ member).clamp_min(1e-300)
        theta = (theta + gap * share).clamp(low, high)
    return theta


def pivot(candidates: Sequence[int], room: Sequence[float], last: bool) -> int:
    """The entry that is one minus the others: the furthest from its bounds, or else the `last`."""
    inside = [k for k in candidates if room[k] > _AT_A_BOUND]
    return inside[-1] if last and inside else max(candidates, key=room.__getitem__)


def _marks(columns: Collection[int], theta: Tensor) -> list[bool]:
    return [k in columns for k in range(theta.shape[1])]
