"""A model at the conditional choice probabilities P that one outer step holds fixed.

Given P, the utility of each player's own action and the transition of the state no longer depend on
a solution. The equations read them here, with their derivatives in θ.
"""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor

from ddc_torch.models import Model
from ddc_torch.process.discounted_transition import DiscountedTransition
from ddc_torch.process.discounting import Discounting, Weight
from ddc_torch.process.layout import on_grid
from ddc_torch.process.policy import OptimalPolicy
from ddc_torch.process.shock_inputs import ShockInputs
from ddc_torch.support import workspace
from ddc_torch.support.torch_modes import tracked

T = TypeVar("T")

_MOVING = ("motion", "surplus", "log_ccp")
"""What is remembered for one θ alone."""


class Beliefs(OptimalPolicy):
    """The policy of these `normalised` choice values, which for the logit are log P.

    An estimated β or transition is that of `theta`, or else stands at its first values. Shocks that
    vary need a `theta`.
    """

    def __init__(self, model: Model, normalised: Tensor, theta: Tensor | None = None) -> None:
        shocks = model.shocks if theta is None else model.shocks_at(theta)
        super().__init__(model.dynamics, shocks, normalised)
        self.acted_on = shocks
        """The shocks under which P was computed, which `at` leaves as they are."""
        self.model, self.motion = model, DiscountedTransition(model.discounting, model.dynamics)
        self._last: dict[str, tuple[Tensor, Any]] = {}
        self._theta: Tensor | None = None
        self._latest: Beliefs | None = None
        if theta is not None and model.motion_columns:
            self._move_to(theta)

    @property
    def discounting(self) -> Discounting:
        """The types' discounting. A known β is a plain number, which is cheaper to multiply by."""
        model = self.model
        return self.motion.discounting if model.estimates_beta else Discounting(model.beta)

    @property
    def beta(self) -> Weight:
        """The discount factor, or each type's."""
        return self.discounting.beta

    def at(self, theta: Tensor) -> "Beliefs":
        """Return the same P, with the β, the transitions and the shocks of this θ."""
        if not self.model.motion_columns:
            return self
        for known in () if tracked(theta) else (self, self._latest):
            if known is not None and known._theta is not None and _same(known._theta, theta):
                return known
        # The latest has computed the most of what depends on P alone.
        other = copy.copy(self._latest or self)
        other._move_to(theta)
        other.shocks = self.model.shocks_at(theta)
        self._latest = other
        return other

    def _move_to(self, theta: Tensor) -> None:
        self.motion, self._latest = self.model.motion(theta), None
        self._last = {name: entry for name, entry in self._last.items() if name not in _MOVING}
        self.dynamics, self._theta = self.motion.dynamics, theta.clone() if theta.is_cpu else theta
        self.rivals = self.rivals.under(self.dynamics)

    def flow(self, theta: Tensor) -> Tensor:
        """Return the expected utility of each own action, (types, players, actions, L, Z)."""
        linear = self.model.linear_utility

        def terms() -> list[Tensor]:
            # Linear features are averaged over rivals once, whatever θ is.
            return self.model.flow(theta) if linear is None else linear(theta, self._features)

        return self._once("flow", theta, lambda: self.own_flow(terms()))

    def flow_slopes(self, theta: Tensor) -> list[Tensor]:
        """Return the derivative of `flow` in θ, with one term for each of the utility's slots."""
        if self.model.is_linear:
            return self._features
        slopes = self.model.flow.slopes
        return self._once("slopes", theta, lambda: [*map(self.expected_flow, slopes(theta))])

    def motion_slopes(self, level: Tensor, levels: int | None = None) -> list[Tensor]:
        """Return `future_slopes`, and with them what the shocks add to the surplus."""
        slopes, gains = self.future_slopes(level, levels), self.surplus_slopes()
        for k, column in enumerate(self.model.motion_columns if gains else ()):
            if column in gains:
                is_zero = column not in self.motion.columns
                gain = gains[column].expand(-1, -1, self.n_actions, -1, -1)
                slopes = [*slopes[:k], gain if is_zero else slopes[k] + gain, *slopes[k + 1 :]]
        return slopes

    def surplus_slopes(self) -> dict[int, Tensor]:
        """Return ∂S/∂θ at the held choice values, for the columns that move the shocks."""
        return self._of_shocks("surplus", ShockInputs.surplus_slopes)

    def log_ccp_slopes(self) -> dict[int, Tensor]:
        """Return ∂ log P/∂θ likewise."""
        return self._of_shocks("log_ccp", ShockInputs.log_ccp_slopes)

    def _of_shocks(self, name: str, slopes: Callable[..., dict[int, Tensor]]) -> dict[int, Tensor]:
        if not self.model.shocks_vary or (theta := self._theta) is None:
            return {}
        inputs = self.model.shock_inputs
        return self._once(
            name, theta, lambda: slopes(inputs(), theta, self.shocks, self.normalised)
        )

    def future_slopes(self, level: Tensor, levels: int | None = None) -> list[Tensor]:
        """Return what β and the transitions add to `flow_slopes`, with the values `level` held.

        If only so many first `levels` of the state are needed, the result may lack later ones.
        """
        if not self.model.motion_columns:
            return []

        def compute() -> list[Tensor]:
            return self.motion.mean_slopes(self.rivals, on_grid(level, self.dynamics), levels)

        return self._once("motion", level, compute, levels is None) if level.is_cpu else compute()

    def direct_effect(self, theta: Tensor, values: Tensor) -> Tensor:
        """Return ∂(u + β E V)/∂θ with V held at `values`, as (types, d, players, actions, L, Z)."""
        effect = workspace.empty((*theta.shape, *self.log_ccp.shape[1:]), theta).zero_()
        slopes, model = self.flow_slopes(theta), self.model
        for player, slot, column in model.flow.entries:
            effect[:, column, player] = slopes[slot][:, player]
        for column, slope in zip(model.motion_columns, self.future_slopes(values), strict=True):
            effect[:, column] += slope
        return effect

    def continuation(self, values: Tensor) -> Tensor:
        """Return β E[values(x') | x, own action], (types, columns, players, actions, L or 1, Z)."""
        return self.rivals.mean(self.expected(values), self.discounting.choosing)

    def _once(self, name: str, point: Tensor, compute: Callable[[], T], keep: bool = True) -> T:
        """Reuse the last result: a step asks twice at a point, for the equation and the design."""
        if torch.is_grad_enabled():
            return compute()
        if name not in self._last or not _same(self._last[name][0], point):
            self._last.pop(name, None)
            if not keep:
                return compute()
            self._last[name] = point.clone() if point.is_cpu else point, compute()
        return self._last[name][1]

    @cached_property
    def _features(self) -> list[Tensor]:
        with self.rivals.tracking():
            return [self.expected_flow(term) for term in self.model.flow.slopes(self.model.theta)]


def _same(known: Tensor, point: Tensor) -> bool:
    """Compare by identity on a device, where a comparison of the numbers would wait for it."""
    return torch.equal(known, point) if point.is_cpu else known is point
