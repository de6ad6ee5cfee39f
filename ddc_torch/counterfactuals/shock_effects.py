"""What θ does to one type's choices through the shocks, while the choice values are held."""

from functools import cached_property

import torch
from torch import Tensor

from ddc_torch.process.shock_inputs import ShockInputs
from ddc_torch.shocks import Shocks
from ddc_torch.shocks.family import Family
from ddc_torch.support.torch_modes import tracked


def nonzero_columns(weights: Tensor) -> list[int]:
    """List the columns, which come first, that are not zero. An adjoint pass needs them all."""
    if tracked(weights):
        return [*range(len(weights))]
    return list(weights.reshape(len(weights), -1).any(1).nonzero()[:, 0].tolist())


class ShockEffects:
    """The shocks that `inputs` give at one type's θ. A *direction* is in that θ, (columns, d)."""

    def __init__(self, inputs: ShockInputs, theta: Tensor, shocks: Shocks) -> None:
        assert isinstance(shocks, Family)
        self._inputs, self._theta, self._shocks = inputs, theta, shocks

    def on_choices(self, direction: Tensor, values: Tensor) -> tuple[Tensor, Tensor] | None:
        """Return the derivatives of the surplus and of log P, (1, columns, players, ·, L, Z).

        Each parameter costs passes over all states, so only those that move are done.
        """
        if not (slopes := self._slopes_in(direction)):
            return None
        surplus = values.new_zeros(len(direction), values.shape[1], 1, *values.shape[3:])
        log_ccp = values.new_zeros(len(direction), *values.shape[1:])
        places = sorted({place for parts in slopes.values() for place, _ in parts})
        with torch.no_grad():
            entries = [self._inputs.entries[place] for place in places]
            gradient = self._shocks.surplus_gradient(values, -3, entries)
        for k, change in self._inputs.changes(self._shocks, slopes):
            with torch.no_grad():
                gain = sum(gradient[:, :, [places.index(p)]] * slope for p, slope in slopes[k])
                shift = self._shocks.log_ccp_change(values, -3, change)
            for column in nonzero_columns(direction[:, k]):
                surplus[column, None] += direction[column, k] * gain
                log_ccp[column, None] += direction[column, k] * shift
        return surplus[None], log_ccp[None]

    def on_tensors(self, direction: Tensor) -> list[Tensor]:
        """Return the derivatives of the shocks' `tensors`, with the columns in place of types."""
        totals = [x.new_zeros(len(direction), *x.shape[1:]) for x in self._shocks.tensors()]
        for k, changes in self._inputs.changes(self._shocks, self._slopes_in(direction)):
            for column in nonzero_columns(direction[:, k]):
                for total, change in zip(totals, changes, strict=True):
                    total[column] += direction[column, k] * change[0]
        return totals

    def _slopes_in(self, direction: Tensor) -> dict[int, list[tuple[int, Tensor]]]:
        moving = {*nonzero_columns(direction.T)} & {*self._inputs.columns}
        return {k: self._slopes[k] for k in sorted(moving) if self._slopes[k]}

    @cached_property
    @torch.no_grad()
    def _slopes(self) -> dict[int, list[tuple[int, Tensor]]]:
        return self._inputs.slopes(self._theta)
