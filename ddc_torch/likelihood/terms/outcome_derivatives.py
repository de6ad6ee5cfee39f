"""An outcome's log density at some θ, with its first and second derivatives in every row.

Each row has its own copy of θ, so that one backward pass gives every row's score.

Autograd gives 0 · ∞ = NaN in a row that a parameter does not move, as for `(theta.b * x).sqrt()`
at x = 0, or for the branch that `torch.where` leaves out. Where a change of the parameter confirms
that the row stands still, its derivative is set to zero. Any other NaN stays, and stops the search.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from ddc_torch.likelihood.terms.direct import Density
from ddc_torch.shocks.base import UNAVAILABLE
from ddc_torch.support.device_transfers import check_or_defer
from ddc_torch.support.torch_modes import in_any_transform

LOG_FLOOR = UNAVAILABLE / 10
"""The least log density of a value that is in the distribution's range."""

_PROBE = 1e-4


class RowLogs(Protocol):
    """What the derivatives need of an outcome's source."""

    fixed_columns: list[int]

    @property
    def columns(self) -> list[int]: ...

    @property
    def has_kink(self) -> bool: ...

    def logs(
        self, theta: Tensor, *, unmoved: Mapping[int, Tensor] | None = None
    ) -> tuple[Tensor, dict[int, Tensor]]: ...


class RowDensity(Density):
    """The density of one outcome in every row, at each type's θ."""

    def __init__(self, source: RowLogs, theta: Tensor) -> None:
        self._source, self._theta, unmoved = source, theta, None
        if theta.requires_grad and torch.is_grad_enabled() and not in_any_transform():
            # The caller's backward pass adds up the rows, so one NaN would spoil them all.
            plain = RowDensity(source, theta.detach())
            if not check_or_defer(plain._raw_slopes().isfinite()):
                unmoved = dict(zip(source.columns, plain._unmoved.unbind(1), strict=True))
        self.log = source.logs(theta, unmoved=unmoved)[0]

    def slopes(self) -> Tensor:
        slopes = self._raw_slopes().where(self.log[:, None] > LOG_FLOOR, 0.0)
        return slopes if check_or_defer(slopes.isfinite()) else slopes.where(~self._unmoved, 0.0)

    def information(self, counts: Tensor) -> Tensor:
        if self._source.has_kink:
            return (self.slopes() * counts[:, None]) @ self.slopes().mT
        information = self._information(counts, mended=False)
        if check_or_defer(information.isfinite()):
            return information
        return self._information(counts, mended=True)

    def _information(self, counts: Tensor, mended: bool) -> Tensor:
        copies, scores = self._scores
        information = counts.new_zeros(len(counts), len(copies), len(copies))
        for k, score in enumerate(scores):
            if score.requires_grad:
                # Given weights for an output, torch would first take a second to import SymPy.
                with torch.enable_grad():
                    total = -(score * counts.flatten()).sum()
                rows = torch.autograd.grad(total, copies[k:], None, True, materialize_grads=True)
                counted = self.log[:, None] > LOG_FLOOR
                if mended:
                    counted = counted & ~self._unmoved[:, k:] & ~self._unmoved[:, k, None]
                entries = self._by_type([*rows]).where(counted, 0.0).sum(2)
                information[:, k, k:] = information[:, k:, k] = entries
        return information

    def _raw_slopes(self) -> Tensor:
        return self._by_type([score.detach() for score in self._scores[1]])

    def _by_type(self, columns: list[Tensor]) -> Tensor:
        if not columns:
            return self.log[:, None][:, :0]
        return torch.stack([column.view_as(self.log) for column in columns], 1)

    @cached_property
    @torch.no_grad()
    def _unmoved(self) -> Tensor:
        """Which rows each parameter does not move, (types, columns, rows)."""
        theta, marks = self._theta.detach(), []
        # All parameters leave their values first, as one at 0 may hide another's effect.
        steps = _PROBE * (1 + theta.abs())
        aside = theta + steps * theta.new_tensor(range(2, 2 + theta.shape[1])).rsqrt()
        beside = self._source.logs(aside)[0]
        for k in self._source.columns:
            still = torch.full_like(beside, k in self._source.fixed_columns, dtype=torch.bool)
            same = []
            for centre, logs in ((theta, self.log), (aside, beside)):
                for sign in (1, -1):
                    moved = centre.clone()
                    moved[:, k] += sign * steps[:, k]
                    other = self._source.logs(moved)[0]
                    same.append((other == logs) | logs.isnan())
            marks.append(still | torch.stack(same).all(0))
        return self._by_type(marks)

    @cached_property
    def _scores(self) -> tuple[list[Tensor], tuple[Tensor, ...]]:
        """Each row's copy of each column that is read, and the score in it."""
        with torch.enable_grad():
            logs, read = self._source.logs(self._theta.detach().requires_grad_())
            copies = [read[k] for k in self._source.columns]
            if not logs.requires_grad or not copies:
                return copies, tuple(map(torch.zeros_like, copies))
            return copies, torch.autograd.grad(
                logs.sum(), copies, create_graph=True, materialize_grads=True
            )
