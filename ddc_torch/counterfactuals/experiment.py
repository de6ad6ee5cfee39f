"""A policy experiment at one value of the parameters: every type's outputs, and their derivatives.

A type's *outputs* are its players' gains in utility, and then its paths without and with the
change. They are linear in the distribution of period 0, which θ moves as it moves the solutions.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, Self

import torch
from torch import Tensor

from ddc_torch.counterfactuals.accepted_wages import wage_actions, with_mean_wages
from ddc_torch.counterfactuals.first_period import FirstPeriod, PathFromOwnValues
from ddc_torch.counterfactuals.initial_conditions.population import (
    ErgodicPopulation,
    Population,
    PopulationTangent,
    TypesInLongRun,
    lasting_states,
)
from ddc_torch.counterfactuals.jacobian import by_columns, by_rows, prefers_adjoint
from ddc_torch.counterfactuals.paths import DistributionPath
from ddc_torch.counterfactuals.primitives import Baseline, PeriodSolution, Primitives
from ddc_torch.counterfactuals.timing import Timing
from ddc_torch.counterfactuals.type_schedule import Path, Scenario, TypeSchedule
from ddc_torch.parts.continuous.cloud import Resolution
from ddc_torch.process.tangent import SolutionTangent

NO_LONG_RUN = "Read the counterfactual's path instead."


@dataclass(frozen=True, eq=False)
class Experiment:
    """A scenario with each type's schedule, at the parameters of a baseline."""

    scenario: Scenario
    baseline: Baseline
    schedules: Sequence[TypeSchedule]
    known_start: Population | None = None
    """The population of period 0, if another experiment has computed it already."""
    subject: ClassVar[str] = "counterfactual"
    """What messages call it."""
    n_sides: ClassVar[int] = 2
    """How many paths each type has: the one without the change, and then the one with it."""

    @classmethod
    def of(cls, scenario: Scenario, baseline: Baseline) -> Self:
        """Solve the changed model for each type of the `baseline`."""
        schedules = [TypeSchedule(scenario, m, before) for m, before in enumerate(baseline.types)]
        return cls(scenario, baseline, schedules)

    def at(self, theta: Tensor, shares: Tensor, logits: Tensor) -> Self:
        """Repeat it at other parameters, with the equilibria that continue from these."""
        types = [
            Primitives(before.primitives.change, m, theta[m, None]).solve(before)
            for m, before in enumerate(self.baseline.types)
        ]
        return self.of(self.scenario, Baseline(types, shares, logits))

    def at_resolution(self, resolution: Resolution) -> Self:
        """Repeat it on other points. Units that begin at their own values keep their weights."""
        old = self.scenario
        for formula in filter(None, (old.change.added, *old.formulas[0].values())):
            formula.require_unchanged()
        change = old.change.at_resolution(resolution)
        before, after = (
            {name: formula.on(model) for name, formula in old.formulas[0].items()}
            for model in (change.baseline, change.model)
        )
        scenario = replace(old, change=change, formulas=(before, after), own_states=())
        other = self.of(scenario, self.baseline.on(change.baseline))
        return replace(other, known_start=self.population if self.population.is_off_grid else None)

    def without_paths(self) -> "Experiment":
        """Return the experiment whose outputs are the gains in utility alone."""
        scenario = replace(self.scenario, n_periods=0)
        return Experiment(scenario, self.baseline, self.schedules, self.population)

    def in_the_end(self) -> "LongRuns":
        """Return the experiment that compares the long runs without and with the change."""
        timing = Timing((), self.scenario.timing.later)
        scenario = replace(self.scenario, timing=timing, n_periods=1)
        schedules = [schedule.in_the_end() for schedule in self.schedules]
        return LongRuns(scenario, self.baseline, schedules, self.population)

    @property
    def clock(self) -> tuple[str, Sequence[int]]:
        """What the paths run over, and the label of each step."""
        return "period", range(self.scenario.n_periods)

    @property
    def period_steps(self) -> Sequence[int] | None:
        """The step of the `clock` that each period is, or None if that differs between units."""
        return self.clock[1]

    @cached_property
    def theta(self) -> Tensor:
        """The baseline's θ, (types, d)."""
        return torch.cat([period.primitives.theta for period in self.baseline.types])

    @cached_property
    def population(self) -> Population:
        """The types' shares, and their distributions over the states of period 0."""
        return self.known_start or self.scenario.start.at(self.baseline)

    @cached_property
    def outputs(self) -> Tensor:
        """Each type's outputs, as a matrix (types, outputs)."""
        self._require_carried()
        masses = enumerate(self.population.masses)
        return torch.cat([self._outputs_from(m, mass[None], actual=True) for m, mass in masses])

    def slopes(self, free: Tensor, equilibrium_slopes: Tensor | None = None) -> Tensor:
        """Differentiate each type's outputs, and then its share: (types, d, types, outputs + 1).

        Only the entries of θ that are marked as `free` are done. A game's solves start from the
        `equilibrium_slopes`, if the estimate's standard errors have left them.
        """
        model, width = self.scenario.change.baseline, self.outputs.shape[1]
        slopes = self.theta.new_zeros(*self.theta.shape, len(self.theta), width + 1)
        # The wages' derivative is a difference along each direction, which has no adjoint.
        n_wages = len(wage_actions(model.shocks)) * bool(self.scenario.n_periods)
        size = 2 * model.n_actions + len(self.scenario.formulas[0]) + 3 * n_wages
        size = model.n_states * (model.n_players * size + model.n_actions**model.n_players)
        for m in free.any(1).nonzero()[:, 0].tolist():
            units = torch.ones_like(self.theta[0]).diag()[free[m]]
            near = None if equilibrium_slopes is None else equilibrium_slopes[m]
            if not (self.population.ties_types or n_wages) and prefers_adjoint(len(units), width):
                along = by_rows(partial(self._tangent_within_type, m, near), units)
                slopes[m, :, m, :-1] = torch.tensordot(units.T, along, 1)
            else:
                n_tangents = 1 + min(len(self.schedules[m].after), self.scenario.n_periods or 1)
                along = by_columns(partial(self._tangent, m, near), units, n_tangents * size)
                slopes[m] = torch.tensordot(units.T, along, 1)
        return slopes

    def share_slopes(self, of_shares: Tensor, of_logits: Tensor) -> Tensor:
        """Differentiate along changes of the shares and logits, (columns, types, outputs + 1)."""
        return self._through_start(self.population.share_tangent(of_shares, of_logits), {})

    def reported(self, paths: Tensor, mean: Callable[[Tensor], Tensor]) -> Tensor:
        """Turn the outputs' paths into (batch, types + 1, sides, periods, measures, players + 1).

        `mean` appends the means over types and players. The change follows the two sides.
        """
        model = self.scenario.change.baseline
        shape = (self.n_sides, self.scenario.n_periods, -1, model.n_players)
        paths = with_mean_wages(model, self._per_unit(mean(paths.unflatten(2, shape))))
        return torch.cat([paths, paths.diff(dim=2)], 2)

    def _per_unit(self, totals: Tensor) -> Tensor:
        """Turn the totals at each step of the `clock` into means. In a period, they are already."""
        return totals

    def _clocked(self, path: DistributionPath | PathFromOwnValues, changed: bool) -> Path:
        """Put one side's path on the `clock`."""
        return path

    def _tangent_within_type(self, m: int, near: Tensor | None, direction: Tensor) -> Tensor:
        return self._tangent(m, near, direction)[:, m, :-1]

    def _tangent(self, m: int, near: Tensor | None, direction: Tensor) -> Tensor:
        """Differentiate all outputs and shares along a direction in type m's θ."""
        schedule, mass = self.schedules[m], self.population.masses[m]
        tangents = schedule.tangents(direction, self.scenario.n_periods or 1, near)
        moved = self.population.tangent(m, direction, schedule.before, tangents[schedule.before])
        start = moved.masses.get(m, mass.new_zeros(len(direction), *mass.shape))
        sides = self._first_periods(m)
        for side in sides:
            if isinstance(side, FirstPeriod):
                tangents[side] = side.tangent(direction, tangents[side.period])
        gain = self._gain(mass[None], *(tangents[side] for side in sides))
        parts = [gain + self._gain(start, *sides)]
        starts = (start, self._start_after_tangent(m, start, direction, tangents[sides[1]]))
        for path, first in zip(self.paths[m], starts, strict=False):
            parts.append(self._flat(path.tangent(direction, tangents, first)))
        return self._through_start(moved, {m: torch.cat(parts, 1)})

    def _through_start(self, moved: PopulationTangent, done: Mapping[int, Tensor]) -> Tensor:
        """Add to the types that are `done` what the population's change does to the others."""
        rest = {m: self._outputs_from(m, mass) for m, mass in moved.masses.items() if m not in done}
        zeros = self.outputs.new_zeros(len(moved.shares), self.outputs.shape[1])
        parts = [done.get(m, rest.get(m, zeros)) for m in range(len(self.schedules))]
        return torch.cat([torch.stack(parts, 1), moved.shares[..., None]], 2)

    def _outputs_from(self, m: int, start: Tensor, actual: bool = False) -> Tensor:
        """Return type m's outputs from starts (columns, L, Z). The `actual` one's are at hand."""
        parts = [self._gain(start, *self._first_periods(m))]
        starts = zip(self.paths[m], (start, self._carried(start)), strict=False)
        parts += [self._flat(p.means[None] if actual else p.means_from(s)) for p, s in starts]
        return torch.cat(parts, 1)

    def _first_periods(self, m: int) -> Sequence[PeriodSolution | FirstPeriod]:
        """Return type m's period 0 without and with the change, in the states of the population."""
        schedule = self.schedules[m]
        off_grid = self.population.is_off_grid
        return schedule.at_own_values if off_grid else (schedule.before, schedule.after[0])

    def _gain(
        self, start: Tensor, *sides: PeriodSolution | FirstPeriod | SolutionTangent
    ) -> Tensor:
        """Average the values' rise over a start (columns or 1, L, Z), to (columns, players)."""
        periods = self.schedules[0].before, self.schedules[0].after[0]
        before, after = (
            period.totals(side.values[0]) for period, side in zip(periods, sides, strict=True)
        )
        if (carried := self._carried(start)) is start:
            # The levels may be far larger than their difference.
            return ((after - before) * start[:, None]).sum((2, 3))
        return (after * carried[:, None]).sum((2, 3)) - (before * start[:, None]).sum((2, 3))

    def _carried(self, mass: Tensor) -> Tensor:
        """Carry a mass of period 0 to the changed model. The units' own weights serve both."""
        return mass if self.population.is_off_grid else self.scenario.change.carried(mass)

    def _flat(self, path: Tensor) -> Tensor:
        return path.expand(-1, self.scenario.n_periods, -1).flatten(1)

    @cached_property
    def paths(self) -> Sequence[Sequence[Path]]:
        """Each type's paths without and with the change."""
        if not self.scenario.n_periods:
            return [[] for _ in self.schedules]
        start, paths = self.population, []
        for m, schedule in enumerate(self.schedules):
            masses = (start.masses[m], self._start_after(m))[: self.n_sides]
            sides = schedule.paths(self.scenario, masses, start)
            paths.append([*map(self._clocked, sides, (False, True))])
        return paths

    def _start_after(self, m: int) -> Tensor:
        """Return where type m's path with the change begins, on the changed model's grid."""
        return self._carried(self.population.masses[m])

    def _start_after_tangent(
        self, m: int, start: Tensor, direction: Tensor, tangent: SolutionTangent
    ) -> Tensor:
        return self._carried(start)

    def _require_carried(self) -> None:
        if not (self.scenario.change.keeps_grid or self.population.is_off_grid):
            occupied = torch.stack(self.population.masses).flatten(1).any(0)
            self.scenario.change.kept(occupied.nonzero()[:, 0])


class LongRuns(Experiment):
    """One period, which after the change begins in the new long run. Gains count from the old."""

    @cached_property
    def population(self) -> Population:
        """The start's types, in the ergodic distributions of the baseline."""
        start = self.known_start or self.scenario.start.at(self.baseline)
        return start if start.is_long_run else TypesInLongRun(start, _ergodic(self.baseline))

    @cached_property
    def _after(self) -> Population:
        lasting = [schedule.after[0] for schedule in self.schedules]
        return _ergodic(replace(self.baseline, types=lasting))

    def _start_after(self, m: int) -> Tensor:
        return self._after.masses[m]

    def _start_after_tangent(
        self, m: int, start: Tensor, direction: Tensor, tangent: SolutionTangent
    ) -> Tensor:
        return self._after.tangent(m, direction, self.schedules[m].after[0], tangent).masses[m]

    def _require_carried(self) -> None:
        """No unit is carried over to the changed grid, so none can be lost."""


def _ergodic(baseline: Baseline) -> ErgodicPopulation:
    return ErgodicPopulation(lasting_states(baseline.model, NO_LONG_RUN), baseline)
