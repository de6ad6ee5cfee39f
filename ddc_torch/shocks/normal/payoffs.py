"""What each action pays under normal shocks, in the form that every rule of integration reads.

    pay_a = base_a + worth_a · g_a(ε_a),    ε ~ N(0, diag(sd) · corr · diag(sd))

g_a is the exponential for an action that pays a wage in levels, and otherwise the identity. So a
plain action has its choice value as its base, and the worth 1.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ddc_torch.support.device_transfers import sent


@dataclass(frozen=True)
class Payoffs:
    """The payoffs in some states. The leading dimensions of the tensors broadcast together."""

    base: Tensor
    """(..., actions). It is about −1e30 for an action that is not on offer."""
    worth: Tensor
    """(..., actions), positive. For a wage in levels it includes the exponential of its mean."""
    sd: Tensor
    """(..., actions). It may be 0."""
    corr: Tensor
    """(..., actions, actions)."""
    in_levels: tuple[bool, ...]
    """Whether each action's shock is exponentiated."""
    blocks: tuple[int, ...]
    """A number for each action. Shocks with different numbers are independent, whatever θ is."""

    @property
    def is_independent(self) -> bool:
        """Whether no two shocks are correlated."""
        return len(set(self.blocks)) == len(self.blocks)

    def given(self, action: int, signal: Tensor, error: Tensor) -> "Payoffs":
        """Return the payoffs once this action's shock has been measured with a normal error.

        `signal` is the shock plus the error, and `error` is the error's standard deviation.
        """
        sd, with_own = self.sd[..., action, None], self.corr[..., action, :]
        total = torch.hypot(sd, error[..., None])
        explained, is_own = with_own * sd / total, _marks(self, [action])
        # The own shock's remainder is written apart, so that it is smooth where the error is 0.
        left = (1 - explained.square()).where(~is_own, 1.0).clamp(min=1e-16).sqrt()
        unseen = error[..., None] / total
        corr = self.corr - explained[..., :, None] * explained[..., None, :]
        corr = corr / (left[..., :, None] * left[..., None, :])
        own_row = (with_own * unseen / left).where(~is_own, 1.0)
        corr = torch.where(is_own, own_row[..., :, None], corr)
        corr = torch.where(is_own[:, None], own_row[..., None, :], corr)
        shifted = self.shifted(self.sd * explained * signal[..., None] / total)
        return replace(shifted, sd=self.sd * left.where(~is_own, unseen), corr=corr)

    def shifted(self, means: Tensor) -> "Payoffs":
        """Return the payoffs of shocks that have these means, (..., actions)."""
        in_levels = _marks(self, [a for a, is_exp in enumerate(self.in_levels) if is_exp])
        base = self.base + self.worth * means.where(~in_levels, 0.0)
        return replace(self, base=base, worth=self.worth * means.where(in_levels, 0.0).exp())


def constant(values: ArrayLike, like: Tensor) -> Tensor:
    """Return the values on the device of `like`, without waiting for that device."""
    return sent(torch.from_numpy(np.array(values)), like.device)


def _marks(payoffs: Payoffs, actions: list[int]) -> Tensor:
    return constant([a in actions for a in range(len(payoffs.blocks))], payoffs.base)
