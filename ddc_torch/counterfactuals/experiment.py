"""A change at one value of the parameters: every type before and after, and the derivatives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from ddc_torch.counterfactuals.behaviour import Behaviour, Shift
from ddc_torch.counterfactuals.change import Change
from ddc_torch.counterfactuals.derivatives import by_columns, by_rows, prefers_adjoint
from ddc_torch.counterfactuals.formula import Formula
from ddc_torch.counterfactuals.measures import Tables
from ddc_torch.counterfactuals.paths import Path
from ddc_torch.counterfactuals.population import Moved, Population
from ddc_torch.counterfactuals.regime import Regime
from ddc_torch.counterfactuals.start import Start
from ddc_torch.counterfactuals.timing import Timing
from ddc_torch.errors import OptionError


@dataclass(frozen=True)
class Plan:
    """What was asked, whatever the parameters are."""

    change: Change
    timing: Timing
    start: Start
    n_periods: int
    formulas: tuple[Mapping[str, Formula], Mapping[str, Formula]]
    """The measures on the baseline's grid, and on the changed one."""
    steps: int
    tol: float
    """Of the solves for derivatives."""


class Course:
    """One type: its behaviour `before`, and in each period `after`, of which the last lasts."""

    def __init__(self, plan: Plan, kind: int, before: Behaviour) -> None:
        self.plan, self.before, timing = plan, before, plan.timing
        changed, near = (
            Regime(plan.change, kind, before.regime.theta),
            {False: before, True: before},
        )
        self.regimes = (before.regime, changed)
        if timing.later:
            known = before if plan.change.keeps_grid else None
            near[True] = Behaviour.lasting(changed, known, plan.steps)
        self.after = [near[timing.later]]
        for holds in reversed(timing.first):
            steps = 1 if near[holds].later else plan.steps
            near[holds] = Behaviour.before(self.after[-1], self.regimes[holds], near[holds], steps)
            self.after.append(near[holds])
        self.after.reverse()

    def paths(self, start: Tensor, is_long_run: bool) -> tuple[Path, Path]:
        """Before and after. One period tells all of a long run."""
        plan = self.plan
        tables = {own: Tables(own, f) for own, f in zip(self.regimes, plan.formulas, strict=True)}
        after = [self.after[min(t, len(self.after) - 1)] for t in range(plan.n_periods)]
        return (
            Path([self.before] * (1 if is_long_run else plan.n_periods), tables, start),
            Path(after, tables, plan.change.carried(start)),
        )

    def shifts(self, direction: Tensor, kept: int) -> dict[Behaviour, Shift]:
        """Of the baseline, and of so many first periods."""
        found, later = {self.before: self.before.shift(direction, None, self.plan.tol)}, None
        for period, behaviour in reversed([*enumerate(self.after)]):
            near = found[self.before] if later is None and self.plan.change.keeps_grid else None
            later = found.get(behaviour) or behaviour.shift(direction, later, self.plan.tol, near)
            if period < kept:
                found[behaviour] = later
        return found

    def gain(self, start: Tensor, before: Tensor, after: Tensor) -> Tensor:
        """The mean rise in values, from (columns or 1, [players,] L, Z) to (columns, players)."""
        if self.plan.change.keeps_grid:
            # The levels may be far larger than their difference.
            return ((after - before) * start[:, None]).sum((2, 3))
        moved = self.plan.change.carried(start)
        return (after * moved[:, None]).sum((2, 3)) - (before * start[:, None]).sum((2, 3))


class Experiment:
    """A type's *outputs* are its players' gains in utility, and if wanted its two paths."""

    def __init__(
        self, plan: Plan, baseline: Sequence[Behaviour], shares: Tensor, logits: Tensor
    ) -> None:
        self.plan, self._population = plan, partial(plan.start.at, baseline, shares, logits)
        self.courses = [Course(plan, kind, own) for kind, own in enumerate(baseline)]
        self.theta = torch.cat([own.regime.theta for own in baseline])

    def at(self, theta: Tensor, shares: Tensor, logits: Tensor) -> "Experiment":
        """At other parameters, with the equilibria that continue from these."""
        baseline = [
            Behaviour.lasting(Regime(own.regimes[0].change, kind, theta[kind, None]), own.before)
            for kind, own in enumerate(self.courses)
        ]
        return Experiment(self.plan, baseline, shares, logits)

    @cached_property
    def population(self) -> Population:
        """That of period 0."""
        found, change = self._population(), self.plan.change
        if not change.keeps_grid:
            held = torch.stack(found.masses).flatten(1).amax(0) > 0
            if bool((lost := held & (change.places < 0)).any()):
                state = change.baseline.space.describe(int(lost.nonzero()[0]), numbered=False)
                raise OptionError(
                    f"Units begin in {state}, which the changed model lacks. Keep the variables' "
                    "grids, or give a start that both models have."
                )
        return found

    def outputs(self, paths: bool) -> Tensor:
        """(types, outputs)"""
        return torch.cat(
            [
                self._of_start(kind, mass[None], paths, own=True)
                for kind, mass in enumerate(self.population.masses)
            ]
        )

    def slopes(self, paths: bool, free: Tensor) -> Tensor:
        """Of each type's outputs and then its share, in θ: (types, d, types, outputs + 1).

        Only the entries of θ that are marked as `free` are done.
        """
        model, population = self.plan.change.baseline, self.population
        width = self.outputs(paths).shape[1]
        found = self.theta.new_zeros(*self.theta.shape, len(self.theta), width + 1)
        for kind, course in enumerate(self.courses):
            units = torch.ones_like(self.theta[0]).diag()[free[kind]]
            change = partial(self._moved, kind, paths)
            if not len(units):
                continue
            if not population.ties_types and prefers_adjoint(len(units), width):
                own = by_rows(lambda direction, k=kind, f=change: f(direction)[:, k, :-1], units)  # type: ignore[misc]
                found[kind, :, kind, :-1] = torch.tensordot(units.T, own, 1)
                continue
            kept = min(len(course.after), self.plan.n_periods if paths else 1) + 1
            size = model.n_actions**model.n_players + model.n_players * (
                2 * model.n_actions + len(self.plan.formulas[0])
            )
            own = by_columns(change, units, kept * size * model.n_states)
            found[kind] = torch.tensordot(units.T, own, 1)
        return found

    def share_slopes(self, paths: bool, of_shares: Tensor, of_logits: Tensor) -> Tensor:
        """The same along changes of the shares and of the logits, (columns, types, outputs + 1)."""
        return self._through_start(self.population.with_shares(of_shares, of_logits), paths, {})

    def _moved(self, kind: int, paths: bool, direction: Tensor) -> Tensor:
        course, mass = self.courses[kind], self.population.masses[kind]
        shifts = course.shifts(direction, self.plan.n_periods if paths else 1)
        moved = self.population.moved(kind, direction, shifts[course.before])
        start = moved.masses.get(kind, mass.new_zeros(len(direction), *mass.shape))
        ends = (course.before, course.after[0])
        gain = course.gain(mass[None], *(shifts[own].values[0] for own in ends))
        parts = [gain + course.gain(start, *(own.values[0] for own in ends))]
        if paths:
            starts = zip(self._paths[kind], (start, self.plan.change.carried(start)), strict=True)
            parts += [self._whole(path.moved(direction, shifts, own)) for path, own in starts]
        return self._through_start(moved, paths, {kind: torch.cat(parts, 1)})

    def _through_start(self, moved: Moved, paths: bool, known: Mapping[int, Tensor]) -> Tensor:
        found = {
            k: self._of_start(k, own, paths) for k, own in moved.masses.items() if k not in known
        }
        found |= known
        like = (
            next(iter(found.values()))
            if found
            else self.outputs(paths)[:1].expand(len(moved.shares), -1)
        )
        parts = [found.get(kind, torch.zeros_like(like)) for kind in range(len(self.courses))]
        return torch.cat([torch.stack(parts, 1), moved.shares[..., None]], 2)

    def _of_start(self, kind: int, start: Tensor, paths: bool, own: bool = False) -> Tensor:
        """The outputs are linear in the start, (columns, L, Z)."""
        course = self.courses[kind]
        parts = [course.gain(start, course.before.values[0], course.after[0].values[0])]
        if paths:
            starts = zip(self._paths[kind], (start, self.plan.change.carried(start)), strict=True)
            parts += [self._whole(p.means[None] if own else p.of_others(s)) for p, s in starts]
        return torch.cat(parts, 1)

    def _whole(self, path: Tensor) -> Tensor:
        return path.expand(-1, self.plan.n_periods, -1).flatten(1)

    @cached_property
    def _paths(self) -> list[tuple[Path, Path]]:
        population = self.population
        pairs = zip(self.courses, population.masses, strict=True)
        return [course.paths(mass, population.is_long_run) for course, mass in pairs]
