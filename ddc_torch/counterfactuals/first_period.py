"""Period 0 at the units' own values, and the path that goes on from there.

    v(x, a) = u(x, a) + added(x, a) + [β E V(x′) read at x]

Choices, measures and values are exact in all that a formula gives. Only the expectation comes from
the grid or from the points. Tables have the shapes of the grid's, with (1, units) for (L, Z).
"""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property

import torch
from torch import Tensor

from ddc_torch.counterfactuals.accepted_wages import AcceptedWages
from ddc_torch.counterfactuals.initial_conditions.own_values import OwnStates
from ddc_torch.counterfactuals.paths import (
    MEANS,
    DistributionPath,
    MeasureTables,
    Reading,
    Tangents,
    by_profile,
)
from ddc_torch.counterfactuals.primitives import PeriodSolution, Primitives
from ddc_torch.counterfactuals.shock_effects import ShockEffects
from ddc_torch.process.dynamics import Dynamics
from ddc_torch.process.layout import masked
from ddc_torch.process.policy import OptimalPolicy
from ddc_torch.process.tangent import SolutionTangent


class FirstPeriod:
    """What one type does and expects at the units' own `states`, under a `period`'s solution."""

    def __init__(self, period: PeriodSolution, states: OwnStates) -> None:
        self.period, self.states, primitives = period, states, period.primitives
        theta, problem, solution = primitives.theta, primitives.problem, period.solution
        values = states.read(solution.grid_values)
        if states.flow is not None:
            values = values + states.flow(theta)[0] - states.read(problem.terms[0])
        if states.added is not None:
            values = values + states.added(theta) - states.read(primitives.added[0])
        values, self._effects = masked(values, states.allowed), None
        shocks = problem.shocks.in_states(values.shape[-1])
        if primitives.model.shocks_vary:
            inputs = primitives.model.shock_inputs(*states.listed)
            shocks = inputs.at(theta).in_states(values.shape[-1])
            self._effects = ShockEffects(inputs, theta, shocks)
        level = (solution.values - solution.surplus)[..., :1, :1]
        self.values = shocks.surplus(values[:, None], -3) + level
        """The ex-ante values V with their level, (1, 1, players, 1, units)."""
        self._policy = OptimalPolicy(problem.dynamics, shocks, shocks.normalised(values, -3))
        self._tables = [measure(theta) for measure in states.measures]
        self.joint = by_profile(self._policy.ccp, problem.dynamics.profiles).prod(1)
        self.means = self._means(self._policy.ccp, self.joint)[0]
        if wages := AcceptedWages.of(self._policy):
            self.means = torch.cat([self.means, wages.totals()[0, :, 0]])
        self._wages = wages

    def listed(self) -> tuple[Tensor, Mapping[str, Tensor]]:
        return self.states.listed

    def next_ccp(self, player: int) -> Tensor:
        ccp = self.period.solution.policy.ccp[:, player]
        return self.states.read(self._policy.dynamics.expect(ccp))

    def tangent(self, direction: Tensor, on_grid: SolutionTangent) -> SolutionTangent:
        """Differentiate it, given the tangent of its period."""
        change, policy = on_grid.choice_values + on_grid.values[0, :, :, None], self._policy
        # What the shocks add to the surplus is no part of the choice values.
        change = self.states.read(
            change if on_grid.of_shocks is None else change - on_grid.of_shocks
        )
        inherited = self.period.primitives.inherited(direction)
        if self.states.flow is not None:
            change = change + torch.tensordot(inherited, self._unread_slopes, 1)
        values, normalised = policy.split_change(change[None])
        log_ccp = policy.log_odds_change(normalised)
        if of_shocks := self._effects and self._effects.on_choices(inherited, policy.normalised):
            values, log_ccp = values + of_shocks[0][:, :, :, 0], log_ccp + of_shocks[1]
        return SolutionTangent(values, normalised[0], log_ccp[0], on_grid.tol, None)

    def choice_slopes(self, direction: Tensor, tangent: SolutionTangent) -> tuple[Tensor, Tensor]:
        """Differentiate `joint` and `means`, with the columns first, given its `tangent`."""
        ccp, primitives, log_ccp = self._policy.ccp, self.period.primitives, tangent.log_ccp
        joint = self.joint * by_profile(log_ccp, self._policy.dynamics.profiles).sum(1)
        means = [*self._means(ccp * log_ccp, joint).split(ccp.shape[1], 1)]
        weights = primitives.inherited(direction).T[..., None, None]
        for place, measure in enumerate(self.states.measures, ccp.shape[2]):
            for k, slope in zip(measure.columns, measure.slopes(primitives.theta), strict=True):
                means[place] = means[place] + weights[k] * _mean(ccp, self.joint, slope)
        if self._wages and self._effects:
            inputs = self._effects.on_tensors(primitives.inherited(direction))
            means.append(
                self._wages.tangent(self.means, tangent.choice_values, log_ccp, inputs)[:, :, 0]
            )
        return joint, torch.cat(means, 1)

    def pushed(self, chosen: Tensor, dynamics: Dynamics) -> Tensor:
        """Take a mass on (columns, profiles, 1, units) to the next period's (columns, L, Z)."""
        n_levels = 1 if dynamics.forgets else dynamics.shape[0]
        return dynamics.push(self.states.placed(chosen[:, :, 0], n_levels)[None])[0]

    @cached_property
    @torch.no_grad()
    def _unread_slopes(self) -> Tensor:
        """The payoffs' derivatives in θ at the units, less those that are read from the grid."""
        primitives, states = self.period.primitives, self.states
        theta, flow, added = primitives.theta, primitives.model.flow, primitives.change.added
        assert states.flow is not None
        total = theta.new_zeros(theta.shape[1], *self._policy.ccp.shape[1:])
        grid_slopes = [*map(states.read, flow.slopes(theta))]
        for sign, utility, slopes in (
            (1, states.flow, states.flow.slopes(theta)),
            (-1, flow, grid_slopes),
        ):
            for _, slot, k in utility.entries:
                total[k] += sign * slopes[slot][0]
        if added is not None and states.added is not None:
            both = zip(added.columns, states.added.slopes(theta), added.slopes(theta), strict=True)
            for k, exact, on_grid in both:
                total[k] += (exact - states.read(on_grid))[0]
        return total

    def _means(self, ccp: Tensor, joint: Tensor) -> Tensor:
        others = (_mean(ccp, joint, table) for table in self._tables)
        if (space := self.period.primitives.model.space).exits is not None:
            ccp = ccp * space.active(self.states.listed[0].to(ccp.device))[:, None, None]
        return torch.cat([*ccp[..., 0, :].unbind(2), *others], 1)


def _mean(ccp: Tensor, joint: Tensor, table: Tensor) -> Tensor:
    """Average a table over own actions or over profiles, to (columns, players, units)."""
    return ((ccp if table.shape[2] == ccp.shape[2] else joint[:, None]) * table).sum((2, 3))


class PathFromOwnValues:
    """A path whose `start` (1, units) holds the units' weights in the `first` period."""

    def __init__(
        self,
        first: FirstPeriod,
        later: Sequence[PeriodSolution],
        tables: Mapping[Primitives, MeasureTables],
        start: Tensor,
    ) -> None:
        self._first, self._tables, self.start = first, tables, start
        self._dynamics = first.period.primitives.problem.dynamics
        self._later = DistributionPath(later, tables, self._next(start[None])[0]) if later else None

    def starting(self, start: Tensor) -> "PathFromOwnValues":
        """Return the path from other weights, which shares the work that was done in the blocks."""
        other = copy.copy(self)
        other.start = start
        other._later = self._later and self._later.starting(self._next(start[None])[0])
        return other

    @property
    def means(self) -> Tensor:
        """The measures' means, as a matrix (periods, measures × players)."""
        means = self.start @ self._first.means.T
        return means if self._later is None else torch.cat([means, self._later.means])

    def means_from(self, starts: Tensor, read: Reading = MEANS) -> Tensor:
        """Return the `means` from other weights of the same units, (columns, 1, units)."""
        means = starts @ read(self._first).T
        if self._later is None:
            return means
        return torch.cat([means, self._later.means_from(self._next(starts), read)], 1)

    def tangent(self, direction: Tensor, tangents: Tangents, start: Tensor) -> Tensor:
        """Differentiate `means`, with the columns first. `start` is the weights' derivative."""
        first = self._first
        joint, means = first.choice_slopes(direction, tangents[first])
        means = self.start @ means.mT + start @ first.means.T
        if self._later is None:
            return means
        ahead = first.pushed(first.joint * start[:, None] + joint * self.start, self._dynamics)
        for weights, slope in first.period.primitives.transition_slopes(direction):
            ahead = ahead + weights[:, None, None] * first.pushed(first.joint * self.start, slope)
        return torch.cat([means, self._later.tangent(direction, tangents, ahead)], 1)

    def first_means(self) -> Tensor:
        """Return period 0's means from the grid alone, as in later periods, above the true ones."""
        period = self._first.period
        mass = self._first.states.placed(self.start[0], self._dynamics.shape[0])
        on_grid = DistributionPath([period], self._tables, mass).means
        return torch.cat([on_grid, self.start @ self._first.means.T])

    def _next(self, starts: Tensor) -> Tensor:
        return self._first.pushed(self._first.joint * starts[:, None], self._dynamics)
