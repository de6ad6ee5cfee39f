"""A change at one value of the parameters: every type before and after, and the derivatives."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Self

import torch
from torch import Tensor

from ddc_torch.counterfactuals.initial_conditions.population import (
    ErgodicPopulation,
    Population,
    PopulationTangent,
    TypesInLongRun,
)
from ddc_torch.counterfactuals.jacobian import by_columns, by_rows, prefers_adjoint
from ddc_torch.counterfactuals.paths import DistributionPath
from ddc_torch.counterfactuals.period_solution import PeriodSolution, Shift
from ddc_torch.counterfactuals.primitives import Primitives
from ddc_torch.counterfactuals.timing import Timing
from ddc_torch.counterfactuals.type_schedule import Scenario, TypeSchedule
from ddc_torch.errors import OptionError
from ddc_torch.process.ergodic.recurrence import recurrent_states

NO_LONG_RUN = "Read the counterfactual's path instead."


class Experiment:
    """A type's *outputs* are its players' gains in utility, and then its two paths."""

    def __init__(
        self,
        plan: Scenario,
        courses: Sequence[TypeSchedule],
        shares: Tensor,
        logits: Tensor,
        start: Population | None = None,
    ) -> None:
        """`start` is the plan's at these parameters, if that is known already."""
        self._known_start = start
        self.plan, self.courses, self._weights = plan, courses, (shares, logits)
        self.theta = torch.cat([own.before.regime.theta for own in courses])

    @classmethod
    def of(
        cls, plan: Scenario, baseline: Sequence[PeriodSolution], shares: Tensor, logits: Tensor
    ) -> Self:
        """Solve the changed model for each type of the `baseline`."""
        return cls(plan, [TypeSchedule(plan, *own) for own in enumerate(baseline)], shares, logits)

    def at(self, theta: Tensor, shares: Tensor, logits: Tensor) -> Self:
        """At other parameters, with the equilibria that continue from these."""
        baseline = [
            PeriodSolution.lasting(
                Primitives(own.regimes[0].change, kind, theta[kind, None]), own.before
            )
            for kind, own in enumerate(self.courses)
        ]
        return self.of(self.plan, baseline, shares, logits)

    def without_paths(self) -> "Experiment":
        """For welfare alone."""
        plan = replace(self.plan, n_periods=0)
        return Experiment(plan, self.courses, *self._weights, self.population)

    def in_the_end(self) -> "LongRuns":
        """For the two long runs."""
        plan = replace(self.plan, timing=Timing((), self.plan.timing.later), n_periods=1)
        courses = [own.in_the_end() for own in self.courses]
        return LongRuns(plan, courses, *self._weights, self.population)

    @cached_property
    def population(self) -> Population:
        """That of period 0."""
        return self._start()

    def _start(self) -> Population:
        baseline = [own.before for own in self.courses]
        return self._known_start or self.plan.start.at(baseline, *self._weights)

    @cached_property
    def outputs(self) -> Tensor:
        """(types, outputs)"""
        self._require_carried()
        pairs = enumerate(self.population.masses)
        return torch.cat([self._of_start(kind, mass[None], own=True) for kind, mass in pairs])

    def slopes(self, free: Tensor, known: Tensor | None = None) -> Tensor:
        """Of each type's outputs and then its share, in θ: (types, d, types, outputs + 1).

        Only the entries of θ that are marked as `free` are done. A game's solves start from the
        `known` slopes of its equilibrium.
        """
        model, width = self.plan.change.baseline, self.outputs.shape[1]
        found = self.theta.new_zeros(*self.theta.shape, len(self.theta), width + 1)
        size = 2 * model.n_actions + len(self.plan.formulas[0])
        size = model.n_states * (model.n_players * size + model.n_actions**model.n_players)
        for kind in free.any(1).nonzero()[:, 0].tolist():
            units = torch.ones_like(self.theta[0]).diag()[free[kind]]
            near = None if known is None else known[kind]
            if not self.population.ties_types and prefers_adjoint(len(units), width):
                own = by_rows(partial(self._own_change, kind, near), units)
                found[kind, :, kind, :-1] = torch.tensordot(units.T, own, 1)
            else:
                kept = 1 + min(len(self.courses[kind].after), self.plan.n_periods or 1)
                own = by_columns(partial(self._change, kind, near), units, kept * size)
                found[kind] = torch.tensordot(units.T, own, 1)
        return found

    def share_slopes(self, of_shares: Tensor, of_logits: Tensor) -> Tensor:
        """The same along changes of the shares and of the logits, (columns, types, outputs + 1)."""
        return self._through_start(self.population.with_shares(of_shares, of_logits), {})

    def _own_change(self, kind: int, near: Tensor | None, direction: Tensor) -> Tensor:
        return self._change(kind, near, direction)[:, kind, :-1]

    def _change(self, kind: int, near: Tensor | None, direction: Tensor) -> Tensor:
        course, mass = self.courses[kind], self.population.masses[kind]
        shifts = course.shifts(direction, self.plan.n_periods or 1, near)
        moved = self.population.moved(kind, direction, shifts[course.before])
        start = moved.masses.get(kind, mass.new_zeros(len(direction), *mass.shape))
        ends = (course.before, course.after[0])
        gain = course.gain(mass[None], *(shifts[own].values[0] for own in ends))
        parts = [gain + course.gain(start, *(own.values[0] for own in ends))]
        starts = (start, self._moved_after(kind, start, direction, shifts[ends[1]]))
        for path, own in zip(self._paths[kind], starts, strict=False):
            parts.append(self._whole(path.moved(direction, shifts, own)))
        return self._through_start(moved, {kind: torch.cat(parts, 1)})

    def _through_start(self, moved: PopulationTangent, known: Mapping[int, Tensor]) -> Tensor:
        found = {k: self._of_start(k, own) for k, own in moved.masses.items() if k not in known}
        zeros = self.outputs.new_zeros(len(moved.shares), self.outputs.shape[1])
        parts = [known.get(kind, found.get(kind, zeros)) for kind in range(len(self.courses))]
        return torch.cat([torch.stack(parts, 1), moved.shares[..., None]], 2)

    def _of_start(self, kind: int, start: Tensor, own: bool = False) -> Tensor:
        """The outputs are linear in the start, (columns, L, Z)."""
        course = self.courses[kind]
        parts = [course.gain(start, course.before.values[0], course.after[0].values[0])]
        starts = zip(self._paths[kind], (start, self.plan.change.carried(start)), strict=False)
        parts += [self._whole(p.means[None] if own else p.of_others(s)) for p, s in starts]
        return torch.cat(parts, 1)

    def _whole(self, path: Tensor) -> Tensor:
        return path.expand(-1, self.plan.n_periods, -1).flatten(1)

    @cached_property
    def _paths(self) -> list[list[DistributionPath]]:
        plan, found = self.plan, self.population
        return [
            own.paths(plan, (mass, self._start_after(k)), found.is_long_run)
            if plan.n_periods
            else []
            for k, (own, mass) in enumerate(zip(self.courses, found.masses, strict=True))
        ]

    def _start_after(self, kind: int) -> Tensor:
        return self.plan.change.carried(self.population.masses[kind])

    def _moved_after(self, kind: int, start: Tensor, direction: Tensor, shift: Shift) -> Tensor:
        return self.plan.change.carried(start)

    def _require_carried(self) -> None:
        if (change := self.plan.change).keeps_grid:
            return
        held = torch.stack(self.population.masses).flatten(1).amax(0) > 0
        if bool((lost := held & (change.places < 0)).any()):
            state = change.baseline.space.describe(int(lost.nonzero()[0]), numbered=False)
            raise OptionError(
                f"Units begin in {state}, which the changed model lacks. Keep the variables' "
                "grids, or give a start that both models have."
            )


class LongRuns(Experiment):
    """One period, which after the change begins in the new long run. Gains count from the old."""

    @cached_property
    def population(self) -> Population:
        """The start's types, in the baseline's long run."""
        start, baseline = self._start(), [own.before for own in self.courses]
        return start if start.is_long_run else TypesInLongRun(start, self._long_run(baseline))

    @cached_property
    def _after(self) -> Population:
        return self._long_run([own.after[0] for own in self.courses])

    def _long_run(self, lasting: Sequence[PeriodSolution]) -> ErgodicPopulation:
        recurrent = recurrent_states(lasting[0].regime.model.uniform_policy(), NO_LONG_RUN)
        return ErgodicPopulation(recurrent, lasting, *self._weights)

    def _start_after(self, kind: int) -> Tensor:
        return self._after.masses[kind]

    def _moved_after(self, kind: int, start: Tensor, direction: Tensor, shift: Shift) -> Tensor:
        return self._after.moved(kind, direction, shift).masses[kind]

    def _require_carried(self) -> None:
        """No unit is carried over."""
