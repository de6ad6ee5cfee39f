"""One type's solutions before a change and in each period after it, by backward induction."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from ddc_torch.counterfactuals.accepted_wages import wage_measures
from ddc_torch.counterfactuals.change import Change
from ddc_torch.counterfactuals.first_period import FirstPeriod, PathFromOwnValues
from ddc_torch.counterfactuals.grid_formula import GridFormula
from ddc_torch.counterfactuals.initial_conditions.own_values import OwnStates
from ddc_torch.counterfactuals.initial_conditions.population import Population
from ddc_torch.counterfactuals.initial_conditions.start import InitialConditions
from ddc_torch.counterfactuals.paths import DistributionPath, Tangents
from ddc_torch.counterfactuals.primitives import PeriodSolution, Primitives
from ddc_torch.counterfactuals.timing import Timing
from ddc_torch.process.tangent import SolutionTangent

_FINEST_TOL = 1e-10


class Path(Protocol):
    """One type's means over time, which are linear in its start. See `DistributionPath`."""

    @property
    def means(self) -> Tensor: ...

    def means_from(self, starts: Tensor) -> Tensor: ...

    def tangent(self, direction: Tensor, tangents: Tangents, start: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Scenario:
    """What a counterfactual asks, whatever the parameters are."""

    change: Change
    timing: Timing
    start: InitialConditions
    n_periods: int
    """The length of the paths, or 0 for welfare alone."""
    formulas: tuple[Mapping[str, GridFormula], Mapping[str, GridFormula]]
    """The measures on the baseline's grid, and on the changed one."""
    steps: int
    """The least number of steps in which an equilibrium is followed to the new rules."""
    tol: float
    """The tolerance of the solves for derivatives."""
    own_states: Sequence[OwnStates] = ()
    """Where units begin without and with the change, if that is off the grid."""

    def __post_init__(self) -> None:
        if (own := self.start.own_values) is not None and not self.own_states:
            sides = zip(
                (Change.none(self.change.baseline), self.change), self.formulas, strict=True
            )
            vars(self)["own_states"] = [OwnStates.of(side, own, each) for side, each in sides]

    @property
    def adds_zero(self) -> bool:
        """Whether an added payoff is zero, on the grid and at any of the units' own values."""
        payoffs = [*filter(None, (self.change.added, *(side.added for side in self.own_states)))]
        return bool(payoffs) and all(payoff.is_zero for payoff in payoffs)

    @property
    def measure_names(self) -> list[str]:
        """The names of what the paths follow: each action, the user's measures, and any wages."""
        model = self.change.baseline
        return [*model.actions, *self.formulas[0], *wage_measures(model)]


class TypeSchedule:
    """One type's solution `before` the change, and in each period `after` it. The last lasts."""

    def __init__(self, scenario: Scenario, type_index: int, before: PeriodSolution) -> None:
        self.scenario, self.before, timing = scenario, before, scenario.timing
        changed = before.primitives
        if scenario.change.words:
            changed = Primitives(scenario.change, type_index, before.primitives.theta)
        self.primitives = (before.primitives, changed)
        if timing.first and len(scenario.change.words) == 1 and scenario.adds_zero:
            self.after = [before]
            return
        # An equilibrium continues from the latest one under the same rules, changed or not.
        near = {False: before, True: before}
        if timing.later:
            start = before if scenario.change.keeps_grid else None
            near[True] = changed.solve(start, scenario.steps)
        self.after = [near[timing.later]]
        for holds in reversed(timing.first):
            steps = 1 if near[holds].solution.later else scenario.steps
            near[holds] = self.primitives[holds].solve(near[holds], steps, self.after[-1])
            self.after.append(near[holds])
        self.after.reverse()

    @cached_property
    def error_growth(self) -> list[float]:
        """How many times an error of the values has grown, 1, 2, … periods before the rules settle.

        Under the envelope theorem it shrinks by β in each period. Otherwise reactions may feed it.
        """
        if self.before.primitives.problem.envelope_theorem_holds:
            return []
        like = self.before.solution.surplus
        # The error is irregular, so that it has a part in every direction that can grow.
        error = torch.arange(like.numel(), device=like.device).to(like).square().cos().view_as(like)
        growth, factors = 1.0, []
        for period in reversed(self.after[:-1]):
            error = period.solution.linearisation.carried_back(error)
            size = float(error.abs().max())
            # Each period adds an error of its own.
            growth, error = max(1.0, growth * size), error / size if size else error
            factors.append(growth)
        return factors

    @cached_property
    def at_own_values(self) -> list[FirstPeriod]:
        """Period 0 at the units' own values, without and with the change."""
        states = dict(zip(self.primitives, self.scenario.own_states, strict=True))
        return [FirstPeriod(side, states[side.primitives]) for side in (self.before, self.after[0])]

    def paths(
        self, scenario: Scenario, starts: Sequence[Tensor], start: Population
    ) -> list[DistributionPath | PathFromOwnValues]:
        """Return a path from each of the `starts`: without the change, and then with it."""
        sides = zip(self.primitives, scenario.formulas, strict=True)
        tables = {side: {f: f(side.theta) for f in formulas.values()} for side, formulas in sides}
        # One period tells all of a long run.
        before = [self.before] * (1 if start.is_long_run else scenario.n_periods)
        after = [self.after[min(t, len(self.after) - 1)] for t in range(scenario.n_periods)]
        if start.is_off_grid:
            later = (before[1:], after[1:])
            return [*map(PathFromOwnValues, self.at_own_values, later, (tables, tables), starts)]
        return [*map(DistributionPath, (before, after), (tables, tables), starts)]

    def in_the_end(self) -> "TypeSchedule":
        """Return the schedule without the periods before the rules settle."""
        settled = copy.copy(self)
        settled.after, settled.error_growth = self.after[-1:], []
        return settled

    def tangents(
        self, direction: Tensor, n_periods: int, rough_slopes: Tensor | None
    ) -> dict[object, SolutionTangent]:
        """Differentiate the baseline, starting at its `rough_slopes`, and the first periods."""
        tol, keeps_grid = self.scenario.tol, self.scenario.change.keeps_grid
        tol = max(tol / max(self.error_growth, default=1.0), min(tol, _FINEST_TOL))
        near = None if rough_slopes is None else direction.detach() @ rough_slopes.to(direction)
        base = self.before.tangent(direction, None, tol, None if near is None else near[None])
        tangents: dict[object, SolutionTangent] = {self.before: base}
        later = None
        for t, period in reversed([*enumerate(self.after)]):
            near = base.unknown if later is None and keeps_grid else None
            later = tangents.get(period) or period.tangent(direction, later, tol, near)
            if t < n_periods:
                tangents[period] = later
        return tangents
