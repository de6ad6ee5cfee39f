"""The mean accepted wage as a measure: Σ μ(x) P(a | x) m_a(x) over Σ μ(x) P(a | x).

m_a is the mean of action a's offer, or of its log, given that it is accepted. A path follows the
two sums, which are linear in the distribution μ, and the ratio is taken once types are mixed.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ddc_torch.models import Model
from ddc_torch.process.policy import OptimalPolicy
from ddc_torch.shocks import Normal, Shocks
from ddc_torch.shocks.family import wage_offers

_STEP = 1e-5
"""The length of a central difference, in the inputs' own units."""
_NOBODY = 1e-12
"""A smaller share is not told from none by the draws that integrate over a large grid."""


def wage_actions(shocks: Shocks) -> dict[str, str]:
    """Return the column of each action that has a wage offer."""
    return {action: wage.column for action, wage in wage_offers(shocks).items()}


def wage_measures(model: Model) -> dict[str, list[int]]:
    """Name the measures of a model's wages, each with the totals that it adds up.

    The totals are those of `AcceptedWages`: each offer's log wage, and then each one's wage.
    """
    offers, logs = wage_actions(model.shocks), {}
    for column in dict.fromkeys(offers.values()):
        places = {f"{column}.{a}": [k] for k, a in enumerate(offers) if offers[a] == column}
        logs[column] = [k for (k,) in places.values()]
        logs |= places if len(places) > 1 else {}
    return logs | {f"exp({name})": [len(offers) + k for k in ks] for name, ks in logs.items()}


def with_mean_wages(model: Model, totals: Tensor) -> Tensor:
    """Turn the wages' totals, which end a table (..., measures, players), into their measures."""
    if not (offers := [*map(model.actions.index, wage_actions(model.shocks))]):
        return totals
    rows, first = totals.unbind(-2), totals.shape[-2] - 2 * len(offers)
    means = [
        ratio(
            torch.stack([rows[first + k] for k in places]).sum(0),
            torch.stack([rows[offers[k % len(offers)]] for k in places]).sum(0),
            _NOBODY,
        )
        for places in wage_measures(model).values()
    ]
    return torch.stack([*rows[:first], *means], -2)


def ratio(totals: Tensor, counts: Tensor, least: float = 1e-150) -> Tensor:
    """Return means from totals. Among nobody they are NaN, and have a derivative of zero."""
    nobody = counts < least
    return (totals / counts.masked_fill(nobody, 1.0)).masked_fill(nobody, torch.nan)


class AcceptedWages:
    """The totals P_a m_a of one type's `policy`, in its states."""

    def __init__(self, policy: OptimalPolicy, shocks: Normal) -> None:
        self._policy, self._shocks = policy, shocks
        self._actions = [*map(shocks.setting.actions.index, shocks.wages)] * 2

    @staticmethod
    def of(policy: OptimalPolicy) -> "AcceptedWages | None":
        """Return them if the policy's shocks have any wage offer."""
        shocks = policy.shocks
        return (
            AcceptedWages(policy, shocks) if isinstance(shocks, Normal) and shocks.wages else None
        )

    def totals(self) -> Tensor:
        """Return the totals, (1, 2 × offers × players, L, Z)."""
        return self._weighted(self._means(self._shocks, self._policy.normalised))

    def tangent(
        self, table: Tensor, values: Tensor, log_ccp: Tensor, inputs: Sequence[Tensor]
    ) -> Tensor:
        """Differentiate the totals, which are the last rows of a `table` (rows, states).

        The changes of the choice values, of log P and of the shocks' tensors have the columns
        first. The means m take a central difference, which serves any rule of integration.
        """
        shocks, point = self._shocks, [self._policy.normalised, *self._shocks.tensors()]
        units = [shocks.typical_size(values.shape[2]), shocks.units(point[1]), 1.0]
        slopes = []
        for changes in zip(*(table.split(1) for table in (values, *inputs)), strict=True):
            sizes = [
                (change / unit).abs().max() for change, unit in zip(changes, units, strict=True)
            ]
            step, sides = _STEP / torch.stack(sizes).max().clamp_min(1e-150), []
            for side in (step, -step):
                moved, *tensors = (x + side * dx for x, dx in zip(point, changes, strict=True))
                sides.append(self._means(shocks.with_tensors(tensors), moved))
            slopes.append((sides[0] - sides[1]) / (2 * step))
        log_ccp = self._of_offers(log_ccp)
        totals = table[-log_ccp.shape[1] :].view(log_ccp.shape[1:])
        return self._weighted(torch.cat(slopes)) + totals * log_ccp

    def _means(self, shocks: Normal, values: Tensor) -> Tensor:
        return torch.cat(shocks.accepted(values, -3), -3).transpose(1, 2).flatten(1, 2)

    def _weighted(self, means: Tensor) -> Tensor:
        ccp = self._of_offers(self._policy.ccp)
        # An offer that is not made has no mean.
        return (ccp * means).where(ccp > 0, 0.0)

    def _of_offers(self, table: Tensor) -> Tensor:
        return torch.cat([table[:, :, action] for action in self._actions], 1)
