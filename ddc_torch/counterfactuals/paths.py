"""Exact paths: a distribution is pushed through each period's behaviour, and its change with it.

A life cycle's units are in few of its periods at a time, so the grid is cut into *blocks*, one for
each period, and only those that hold mass are worked on. Any other grid is one block.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, cached_property, partial

import torch
from torch import Tensor

from ddc_torch.counterfactuals.measures import MeasureTables
from ddc_torch.counterfactuals.period_solution import PeriodSolution, Shift
from ddc_torch.counterfactuals.primitives import Primitives
from ddc_torch.process.policy import Policy
from ddc_torch.support.torch_modes import tracked

_TOGETHER, _BETWEEN_LOOKS = 16, 4
_EXACT = 1e-11
"""As accurate as the solutions are."""

Spread = dict[int, Tensor]
"""For each block that has any, the mass (1, columns, its levels, Z)."""


class Block:
    """One behaviour in one block."""

    def __init__(self, behaviour: PeriodSolution, tables: MeasureTables, number: int) -> None:
        dynamics = behaviour.game.dynamics
        self.behaviour, self.tables, self.rows = behaviour, tables, dynamics.period_rows()[number]
        self.policy, self.following = behaviour.policy, dynamics.following(number)
        if dynamics.has_horizon:
            self.policy = Policy(dynamics.stage(number), self.policy.log_ccp[..., self.rows, :])
        self.means = tables.means(self.policy, self.rows)


class _Forcing:
    """What a direction does to the `masses` that one block holds in turn."""

    def __init__(
        self, block: Block, direction: Tensor, shift: Shift, masses: Sequence[Tensor]
    ) -> None:
        log_ccp = shift.log_ccp[..., block.rows, :]
        policy = cache(partial(block.policy.derivative, log_ccp))
        means = block.tables.moved(block.policy, block.rows, direction, log_ccp, policy)
        self.means = iter((means @ torch.cat([*masses], 1)[0].flatten(1).T).unbind(2))
        self.choices = self._choices(policy, masses)

    @staticmethod
    def _choices(derivative: Callable[[], Policy], masses: Sequence[Tensor]) -> Iterator[Tensor]:
        policy = derivative()
        # A game's joint probabilities are large, and one product then reads them for many periods.
        together = _TOGETHER if policy.n_players > 1 and policy.dynamics.forgets else 1
        for first in range(0, len(masses), together):
            yield from policy.rivals.chosen(
                torch.cat([*masses[first : first + together]], 1)
            ).unbind(1)


class DistributionPath:
    """One type's, from a `start` (L, Z), with one of the `behaviours` for each period."""

    def __init__(
        self,
        behaviours: Sequence[PeriodSolution],
        tables: Mapping[Primitives, MeasureTables],
        start: Tensor,
    ) -> None:
        self._behaviours, self._tables, self._start = behaviours, tables, start
        self._blocks: dict[tuple[PeriodSolution, int], Block] = {}
        self._rows = behaviours[0].game.dynamics.period_rows()
        self._first = [k for k, rows in enumerate(self._rows) if bool(start[rows].any())] or [0]

    @cached_property
    def means(self) -> Tensor:
        """(periods, measures × players)"""
        return torch.stack([self._measured(t, own, 1)[0] for t, own in enumerate(self._spreads)])

    def of_others(self, starts: Tensor) -> Tensor:
        """The `means` from other starts (columns, L, Z), within the blocks of this one's."""
        spreads = enumerate(self._from(starts))
        return torch.stack([self._measured(t, own, len(starts)) for t, own in spreads], 1)

    def moved(
        self, direction: Tensor, shifts: Mapping[PeriodSolution, Shift], start: Tensor
    ) -> Tensor:
        """The change of `means`, with the columns first, if the start changes by `start`."""
        masses, change, found = defaultdict(list), self._cut(start), []
        for period, spread in enumerate(self._spreads):
            for number, mass in spread.items():
                masses[self._block(period, number)].append(mass)
        forcings = {b: _Forcing(b, direction, shifts[b.behaviour], m) for b, m in masses.items()}
        last = len(self._spreads) - 1
        tangents = {regime: regime.tangents(direction) for regime in self._tables}
        for period, spread in enumerate(self._spreads):
            total, following = self._measured(period, change, len(direction)), Spread()
            for number, mass in spread.items():
                block = self._block(period, number)
                total, policy = total + next(forcings[block].means), block.policy
                if block.following < 0 or period == last:
                    continue
                chosen = policy.rivals.chosen(change[number]).add_(next(forcings[block].choices))
                ahead = policy.dynamics.push(chosen)
                for weights, whole in tangents[block.behaviour.regime]:
                    own = whole.stage(number)
                    ahead = ahead + weights[:, None, None] * own.push(policy.rivals.chosen(mass))
                following[block.following] = ahead
            found.append(total)
            tol, later = shifts[self._behaviours[-1]].tol, self._spreads[min(period + 1, last)]
            steps = ((start, change, following), (self._start, spread, later))
            if all(self._rests(period, *step, tol) for step in steps):
                found += [total] * (len(self._spreads) - len(found))
                break
            change = following
        return torch.stack(found, 1)

    @cached_property
    def _spreads(self) -> list[Spread]:
        return [*self._from(self._start[None])]

    def _from(self, starts: Tensor) -> Iterator[Spread]:
        yield (spread := self._cut(starts))
        for period in range(len(self._behaviours) - 1):
            blocks = ((self._block(period, number), mass) for number, mass in spread.items())
            later = {b.following: b.policy.push(mass) for b, mass in blocks if b.following >= 0}
            if self._rests(period, starts, spread, later, _EXACT):
                yield from [later] * (len(self._behaviours) - 1 - period)
                return
            yield (spread := later)

    def _rests(self, period: int, first: Tensor, now: Spread, later: Spread, tol: float) -> bool:
        """Whether all further steps together are negligible. None of them exceeds this one."""
        left = len(self._behaviours) - 1 - period
        lasting = self._behaviours[period] is self._behaviours[-1] and len(self._rows) == 1
        if period % _BETWEEN_LOOKS or not (lasting and left and later) or tracked(later[0]):
            return False
        step, *sizes = (own.abs().sum((-2, -1)) for own in (later[0] - now[0], now[0], first))
        return bool((left * step <= tol * sizes[0].maximum(sizes[1])).all())

    def _measured(self, period: int, spread: Spread, columns: int) -> Tensor:
        zeros = self._start.new_zeros(columns, len(self._block(0, self._first[0]).means))
        parts = (mass[0].flatten(1) @ self._block(period, k).means.T for k, mass in spread.items())
        return sum(parts, zeros)

    def _cut(self, mass: Tensor) -> Spread:
        return {k: mass[None, :, self._rows[k]] for k in self._first}

    def _block(self, period: int, number: int) -> Block:
        behaviour = self._behaviours[period]
        if (behaviour, number) not in self._blocks:
            block = Block(behaviour, self._tables[behaviour.regime], number)
            self._blocks[behaviour, number] = block
        return self._blocks[behaviour, number]
