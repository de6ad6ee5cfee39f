"""A question about a change, and one type's behaviour before and after it."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ddc_torch.counterfactuals.change import Change
from ddc_torch.counterfactuals.grid_formula import GridFormula
from ddc_torch.counterfactuals.initial_conditions.start import InitialConditions
from ddc_torch.counterfactuals.measures import MeasureTables
from ddc_torch.counterfactuals.paths import DistributionPath
from ddc_torch.counterfactuals.period_solution import PeriodSolution, Shift
from ddc_torch.counterfactuals.primitives import Primitives
from ddc_torch.counterfactuals.timing import Timing

_FINEST = 1e-10


@dataclass(frozen=True)
class Scenario:
    """What was asked, whatever the parameters are."""

    change: Change
    timing: Timing
    start: InitialConditions
    n_periods: int
    """0 for welfare alone."""
    formulas: tuple[Mapping[str, GridFormula], Mapping[str, GridFormula]]
    """The measures on the baseline's grid, and on the changed one."""
    steps: int
    tol: float
    """Of the solves for derivatives."""


class TypeSchedule:
    """One type: its behaviour `before`, and in each period `after`, of which the last lasts."""

    def __init__(self, plan: Scenario, kind: int, before: PeriodSolution) -> None:
        self.plan, self.before, timing = plan, before, plan.timing
        changed = Primitives(plan.change, kind, before.regime.theta)
        near = {False: before, True: before}
        self.regimes = (before.regime, changed)
        if timing.first and plan.change.is_idle:
            self.after = [before]
            return
        if timing.later:
            known = before if plan.change.keeps_grid else None
            near[True] = PeriodSolution.lasting(changed, known, plan.steps)
        self.after = [near[timing.later]]
        for holds in reversed(timing.first):
            steps = 1 if near[holds].later else plan.steps
            near[holds] = PeriodSolution.before(
                self.after[-1], self.regimes[holds], near[holds], steps
            )
            self.after.append(near[holds])
        self.after.reverse()

    @cached_property
    def error_growth(self) -> list[float]:
        """How many times an error of the values has grown, 1, 2, … periods before the rules settle.

        A single agent's shrinks by β in each period. In a game, the rivals' reactions may feed it.
        """
        if self.before.regime.model.n_players == 1:
            return []
        like = self.before.surplus
        # Irregular, so that it has a part in every direction that can grow.
        error = torch.arange(like.numel(), device=like.device).to(like).square().cos().view_as(like)
        growth, factors = 1.0, []
        for behaviour in reversed(self.after[:-1]):
            error = behaviour.solution.linearisation.carried_back(error)
            size = float(error.abs().max())
            # Each period adds an error of its own.
            growth, error = max(1.0, growth * size), error / size if size else error
            factors.append(growth)
        return factors

    def paths(
        self, plan: Scenario, starts: Sequence[Tensor], is_long_run: bool
    ) -> list[DistributionPath]:
        """Before and after. One period tells all of a long run."""
        tables = {
            own: MeasureTables(own, f) for own, f in zip(self.regimes, plan.formulas, strict=True)
        }
        before = [self.before] * (1 if is_long_run else plan.n_periods)
        after = [self.after[min(t, len(self.after) - 1)] for t in range(plan.n_periods)]
        return [
            DistributionPath(own, tables, mass)
            for own, mass in zip((before, after), starts, strict=True)
        ]

    def in_the_end(self) -> "TypeSchedule":
        """Without the periods before the rules settle."""
        other = copy.copy(self)
        other.after, other.error_growth = self.after[-1:], []
        return other

    def shifts(
        self, direction: Tensor, kept: int, known: Tensor | None
    ) -> dict[PeriodSolution, Shift]:
        """Of the baseline, whose slopes may be `known` roughly, and of so many first periods."""
        near = None if known is None else (direction.detach() @ known.to(direction))[None]
        tol = max(self.plan.tol / max(self.error_growth, default=1.0), min(self.plan.tol, _FINEST))
        base = self.before.shift(direction, None, tol, near)
        found, later = {self.before: base}, None
        for period, behaviour in reversed([*enumerate(self.after)]):
            near = base.unknown if later is None and self.plan.change.keeps_grid else None
            later = found.get(behaviour) or behaviour.shift(direction, later, tol, near)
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
