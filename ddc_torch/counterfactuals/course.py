"""A question about a change, and one type's behaviour before and after it."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from torch import Tensor

from ddc_torch.counterfactuals.behaviour import Behaviour, Shift
from ddc_torch.counterfactuals.change import Change
from ddc_torch.counterfactuals.formula import Formula
from ddc_torch.counterfactuals.measures import Tables
from ddc_torch.counterfactuals.paths import Path
from ddc_torch.counterfactuals.regime import Regime
from ddc_torch.counterfactuals.start import Start
from ddc_torch.counterfactuals.timing import Timing


@dataclass(frozen=True)
class Plan:
    """What was asked, whatever the parameters are."""

    change: Change
    timing: Timing
    start: Start
    n_periods: int
    """0 for welfare alone."""
    formulas: tuple[Mapping[str, Formula], Mapping[str, Formula]]
    """The measures on the baseline's grid, and on the changed one."""
    steps: int
    tol: float
    """Of the solves for derivatives."""


class Course:
    """One type: its behaviour `before`, and in each period `after`, of which the last lasts."""

    def __init__(self, plan: Plan, kind: int, before: Behaviour) -> None:
        self.plan, self.before, timing = plan, before, plan.timing
        changed = Regime(plan.change, kind, before.regime.theta)
        near = {False: before, True: before}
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

    def paths(self, plan: Plan, starts: Sequence[Tensor], is_long_run: bool) -> list[Path]:
        """Before and after. One period tells all of a long run."""
        tables = {own: Tables(own, f) for own, f in zip(self.regimes, plan.formulas, strict=True)}
        before = [self.before] * (1 if is_long_run else plan.n_periods)
        after = [self.after[min(t, len(self.after) - 1)] for t in range(plan.n_periods)]
        return [Path(own, tables, mass) for own, mass in zip((before, after), starts, strict=True)]

    def in_the_end(self) -> "Course":
        """Without the periods before the rules settle."""
        other = copy.copy(self)
        other.after = self.after[-1:]
        return other

    def shifts(self, direction: Tensor, kept: int, known: Tensor | None) -> dict[Behaviour, Shift]:
        """Of the baseline, whose slopes may be `known` roughly, and of so many first periods."""
        near = None if known is None else (direction.detach() @ known.to(direction))[None]
        base = self.before.shift(direction, None, self.plan.tol, near)
        found, later = {self.before: base}, None
        for period, behaviour in reversed([*enumerate(self.after)]):
            near = base.solved if later is None and self.plan.change.keeps_grid else None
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
