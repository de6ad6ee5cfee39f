"""Exact paths of the distribution μ over states and of the measures' means, with their derivatives.

    μₜ₊₁ = Fₜᵀ μₜ,    dμₜ₊₁ = Fₜᵀ dμₜ + dFₜᵀ μₜ

Fₜ is the transition under period t's choice probabilities. A life cycle's units are at few ages at
a time, so its grid is cut into a *block* for each age, and only those that hold mass are worked on.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, cached_property, partial
from operator import attrgetter
from typing import Protocol

import torch
from torch import Tensor

from ddc_torch.counterfactuals.accepted_wages import AcceptedWages
from ddc_torch.counterfactuals.grid_formula import GridFormula
from ddc_torch.counterfactuals.primitives import PeriodSolution, Primitives
from ddc_torch.counterfactuals.shock_effects import nonzero_columns
from ddc_torch.process.layout import weigh
from ddc_torch.process.policy import Policy
from ddc_torch.process.tangent import SolutionTangent
from ddc_torch.support.torch_modes import tracked

_PERIODS_TOGETHER, _PERIODS_BETWEEN_CHECKS = 16, 4
_EXACT = 1e-11
"""The tolerance of the paths, which is that of the solutions."""
_KEPT_STATES = 2**20
"""On a larger grid a block's tables are dropped once all units have passed it."""

Masses = dict[int, Tensor]
"""For each block that has any, the mass (1, columns, its levels, Z)."""
MeasureTables = Mapping[GridFormula, Tensor]
"""The table of each of the user's measures, at one type's θ."""
Tangents = Mapping[object, SolutionTangent]
"""The derivative of each period's solution, and of any first period at the units' own values."""


class Place(Protocol):
    """Some states in which one type chooses: a block, or the units' own first values."""

    period: PeriodSolution

    @property
    def means(self) -> Tensor:
        """The means over the actions, (measures × players, states).

        The actions come first, then the user's measures, and last the totals of any wages.
        """

    @property
    def joint(self) -> Tensor:
        """The probability of each action profile, (1, profiles, L or 1, Z or units)."""

    def listed(self) -> tuple[Tensor, Mapping[str, Tensor]]:
        """Return the states' numbers and any real values, on the CPU."""

    def next_ccp(self, player: int) -> Tensor:
        """Return a player's mean probabilities next period, (1, actions, profiles, L or 1, Z)."""


Reading = Callable[[Place], Tensor]
"""What a path averages over the states of each place, (quantities, states)."""
MEANS: Reading = attrgetter("means")


class Block:
    """One period's choice probabilities and measures, in the states of one block."""

    def __init__(self, period: PeriodSolution, tables: MeasureTables, number: int) -> None:
        dynamics = period.primitives.problem.dynamics
        self.period, self.rows = period, dynamics.period_rows()[number]
        self.following, self.policy = dynamics.following(number), period.policy_at(number)
        self._wages = AcceptedWages.of(self.policy)
        self._tables = {formula: self._cut(table) for formula, table in tables.items()}

    @cached_property
    @torch.no_grad()
    def means(self) -> Tensor:
        others = [_mean(self.policy, table)[0] for table in self._tables.values()]
        others += [self._wages.totals()[0]] if self._wages else []
        actions = self._of_active(self.policy.ccp)[0].transpose(0, 1).flatten(0, 1)
        means = torch.cat([actions, *others]) if others else actions
        return self.policy.rivals.totals(means).flatten(1)

    @property
    def joint(self) -> Tensor:
        return by_profile(self.policy.ccp, self.policy.dynamics.profiles).prod(1)

    def listed(self) -> tuple[Tensor, Mapping[str, Tensor]]:
        space = self.period.primitives.model.space
        first, end = (level * space.shape[1] for level in (self.rows.start, self.rows.stop))
        states = torch.arange(first, end, device="cpu")
        return states, {name: space.value(name, states) for name in space.points}

    def next_ccp(self, player: int) -> Tensor:
        later = self.policy if self.following < 0 else self.period.policy_at(self.following)
        return self.policy.dynamics.expect(later.ccp[:, player])

    def means_tangent(
        self,
        direction: Tensor,
        tangent: SolutionTangent,
        joint: Callable[[], Policy],
        of_shocks: Callable[[Primitives], Sequence[Tensor]],
    ) -> Tensor:
        """Differentiate `means`, with the columns first.

        `joint` gives the policy's derivative, and `of_shocks` that of a side's shocks.
        """
        policy, primitives = self.policy, self.period.primitives
        log_ccp = tangent.log_ccp[..., self.rows, :]
        ccp, weights, others = policy.ccp * log_ccp, primitives.inherited(direction).T, []
        for formula, table in self._tables.items():
            by_own_action = table.shape[2] == policy.n_actions
            mean = weigh(ccp, table) if by_own_action else _mean(joint(), table)
            for k, slope in zip(formula.columns, formula.slopes(primitives.theta), strict=True):
                if nonzero_columns(weights[k]):
                    mean = mean + weights[k, :, None, None, None] * _mean(policy, self._cut(slope))
            others.append(mean)
        if self._wages:
            numbers, means = of_shocks(primitives)
            values = tangent.choice_values[..., self.rows, :]
            others.append(
                self._wages.tangent(self.means, values, log_ccp, (numbers, self._cut(means)))
            )
        means = torch.cat([*self._of_active(ccp).unbind(2), *others], 1)
        return policy.rivals.totals(means).flatten(2)

    def _of_active(self, ccp: Tensor) -> Tensor:
        """Leave out the stand-in actions of the players who are gone."""
        space = self.period.primitives.model.space
        if space.exits is None:
            return ccp
        levels = torch.arange(self.rows.start, self.rows.stop, device=ccp.device)
        return ccp * space.active(levels * space.shape[1])[:, None, :, None]

    def _cut(self, table: Tensor) -> Tensor:
        return table if table.shape[-2] == 1 else table[..., self.rows, :]


def by_profile(table: Tensor, profiles: Tensor) -> Tensor:
    """Index (columns, players, actions, L, Z) by the profiles, in the place of actions."""
    return table[:, torch.arange(len(profiles), device=table.device)[:, None], profiles]


def _mean(policy: Policy, table: Tensor) -> Tensor:
    if table.shape[2] == policy.n_actions:
        return weigh(policy.ccp, table)
    return torch.cat([policy.rivals.averager()(part) for part in table.split(1, 1)], 1)


class _ChoiceEffects:
    """What the change of a block's choices does to each of the `masses` that it holds in turn."""

    def __init__(
        self,
        block: Block,
        direction: Tensor,
        tangent: SolutionTangent,
        masses: Sequence[Tensor],
        of_shocks: Callable[[Primitives], Sequence[Tensor]],
    ) -> None:
        log_ccp = tangent.log_ccp[..., block.rows, :]
        derivative = cache(partial(block.policy.derivative, log_ccp))
        means = block.means_tangent(direction, tangent, derivative, of_shocks)
        self.means = iter((means @ torch.cat([*masses], 1)[0].flatten(1).T).unbind(2))
        self.choices = self._choices(derivative, masses)

    @staticmethod
    def _choices(derivative: Callable[[], Policy], masses: Sequence[Tensor]) -> Iterator[Tensor]:
        policy = derivative()
        # A game's joint probabilities are large, and one product then reads them for many periods.
        together = _PERIODS_TOGETHER if policy.n_players > 1 and policy.dynamics.forgets else 1
        for first in range(0, len(masses), together):
            group = torch.cat([*masses[first : first + together]], 1)
            yield from policy.rivals.chosen(group).unbind(1)


class DistributionPath:
    """One type's path from a `start` (L, Z), with a solution for each of the `periods`."""

    def __init__(
        self,
        periods: Sequence[PeriodSolution],
        tables: Mapping[Primitives, MeasureTables],
        start: Tensor,
    ) -> None:
        self._periods, self._tables, self.start = periods, tables, start
        self._blocks: dict[tuple[PeriodSolution, int], Block] = {}
        self._rows = periods[0].primitives.problem.dynamics.period_rows()
        self._keeps_blocks = start.numel() <= _KEPT_STATES

    def starting(self, start: Tensor) -> "DistributionPath":
        """Return the path from another start, which shares the work that was done in the blocks."""
        other = DistributionPath(self._periods, self._tables, start)
        other._blocks, other._keeps_blocks = self._blocks, True
        return other

    @cached_property
    def _first(self) -> list[int]:
        return [k for k, rows in enumerate(self._rows) if bool(self.start[rows].any())] or [0]

    @cached_property
    def means(self) -> Tensor:
        """The measures' means, as a matrix (periods, measures × players)."""
        return self._walk[1][0]

    def means_from(self, starts: Tensor, read: Reading = MEANS) -> Tensor:
        """Return the `means` from other starts (columns, L, Z), within the blocks of this one's."""
        return self._along(self._pushed(starts), read)

    def tangent(self, direction: Tensor, tangents: Tangents, start: Tensor) -> Tensor:
        """Differentiate `means`, with the columns first. `start` is the derivative of μ₀."""
        visits, change, means = defaultdict(list), self._in_blocks(start), []
        for t, masses in enumerate(self._masses):
            for number, mass in masses.items():
                visits[self._block(t, number)].append(mass)

        @cache
        def of_shocks(side: Primitives) -> list[Tensor]:
            assert side.shock_effects is not None
            return side.shock_effects.on_tensors(side.inherited(direction))

        effects = {
            b: _ChoiceEffects(b, direction, tangents[b.period], m, of_shocks)
            for b, m in visits.items()
        }
        last, zeros = len(self._masses) - 1, start.new_zeros(len(direction), self.means.shape[1])
        transitions = {side: side.transition_slopes(direction) for side in self._tables}
        for t, masses in enumerate(self._masses):
            total, following = sum(self._means(t, change), zeros), Masses()
            for number, mass in masses.items():
                block = self._block(t, number)
                total, chosen = total + next(effects[block].means), block.policy.rivals.chosen
                if block.following < 0 or t == last:
                    continue
                by_action = chosen(change[number]).add_(next(effects[block].choices))
                ahead = block.policy.dynamics.push(by_action)
                for weights, slope in transitions[block.period.primitives]:
                    for moved in block.policy.moved_by(slope.stage(number)):
                        ahead = ahead + weights[:, None, None] * moved.push(mass)
                following[block.following] = ahead
            means.append(total)
            tol, later = tangents[self._periods[-1]].tol, self._masses[min(t + 1, last)]
            steps = ((start, change, following), (self.start, masses, later))
            if all(self._has_settled(t, *step, tol) for step in steps):
                means += [total] * (len(self._masses) - len(means))
                break
            change = following
        return torch.stack(means, 1)

    @property
    def _masses(self) -> list[Masses]:
        return self._walk[0]

    @cached_property
    def _walk(self) -> tuple[list[Masses], Tensor]:
        """Each period's masses, and the means, from one pass through the blocks."""
        path, again = itertools.tee(self._pushed(self.start[None]))
        means = self._along(path, MEANS)
        return [*again], means

    def _along(self, path: Iterator[Masses], read: Reading) -> Tensor:
        rows: list[Tensor] = []
        for t, masses in enumerate(path):
            first, *others = self._means(t, masses, read) or [torch.zeros_like(rows[0])]
            rows.append(sum(others, first))
            if not self._keeps_blocks and masses:
                self._blocks = {key: b for key, b in self._blocks.items() if key[1] >= min(masses)}
        return torch.stack(rows, 1)

    def _pushed(self, starts: Tensor) -> Iterator[Masses]:
        yield (masses := self._in_blocks(starts))
        for t in range(len(self._periods) - 1):
            blocks = ((self._block(t, number), mass) for number, mass in masses.items())
            later = {b.following: b.policy.push(mass) for b, mass in blocks if b.following >= 0}
            if self._has_settled(t, starts, masses, later, _EXACT):
                yield from [later] * (len(self._periods) - 1 - t)
                return
            yield (masses := later)

    def _has_settled(self, t: int, first: Tensor, now: Masses, later: Masses, tol: float) -> bool:
        """Say whether all further steps together are negligible. None of them exceeds this one."""
        left = len(self._periods) - 1 - t
        lasting = self._periods[t] is self._periods[-1] and len(self._rows) == 1
        if t % _PERIODS_BETWEEN_CHECKS or not (lasting and left and later) or tracked(later[0]):
            return False
        step, *sizes = (mass.abs().sum((-2, -1)) for mass in (later[0] - now[0], now[0], first))
        return bool((left * step <= tol * sizes[0].maximum(sizes[1])).all())

    def _means(self, t: int, masses: Masses, read: Reading = MEANS) -> list[Tensor]:
        """Return what each block adds to a period's means, (columns, quantities)."""
        return [mass[0].flatten(1) @ read(self._block(t, k)).T for k, mass in masses.items()]

    def _in_blocks(self, mass: Tensor) -> Masses:
        return {k: mass[None, :, self._rows[k]] for k in self._first}

    def _block(self, t: int, number: int) -> Block:
        period = self._periods[t]
        if (period, number) not in self._blocks:
            self._blocks[period, number] = Block(period, self._tables[period.primitives], number)
        return self._blocks[period, number]
