"""A life cycle's paths by age, which add up those of the cohorts that begin at each age."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddc_torch.counterfactuals.accepted_wages import ratio
from ddc_torch.counterfactuals.experiment import Experiment
from ddc_torch.counterfactuals.first_period import PathFromOwnValues
from ddc_torch.counterfactuals.paths import DistributionPath, Tangents
from ddc_torch.counterfactuals.type_schedule import Path
from ddc_torch.errors import OptionError
from ddc_torch.models import Model
from ddc_torch.parts.argument_checks import find_name


def require_age(model: Model, by: Any, *others: str) -> None:
    """Refuse a `by` that does not name the model's age. The message offers the `others` too."""
    if not model.has_horizon:
        remedy = "".join(f', or give by="{other}"' for other in others)
        raise OptionError(
            f"by is {by!r}, but the model has no Period, and so no age. Leave it out{remedy}."
        )
    find_name(by, [*dict.fromkeys(["age", str(model.space.period), *others])], "clock", OptionError)


class ByAge(Experiment):
    """The means at each age from the youngest, among the units that have begun by it."""

    @cached_property
    def clock(self) -> tuple[str, Sequence[int]]:
        old, new = self.baseline.model.space, self.scenario.change.model.space
        name = str(old.period)
        before = old.axis(name).values
        # With as many ages as before, a unit keeps its position among them.
        after = new.axis(name).values if new.axis(name).size != len(before) else before
        first, last = int(before[self._ages[1][0]]), int(max(before[-1], after[-1]))
        return name, range(first, last + 1)[: self.scenario.n_periods]

    @property
    def period_steps(self) -> Sequence[int] | None:
        return self.clock[1] if len(self._ages[1]) == 1 else None

    def _per_unit(self, totals: Tensor) -> Tensor:
        totals = totals[:, :, :, : len(self.clock[1])]
        return ratio(totals[..., :-1, :], totals[..., -1:, :])

    @cached_property
    def _ages(self) -> tuple[Tensor, list[int]]:
        """The age of each entry of a start, as a position, and those at which units begin."""
        model, own = self.baseline.model, self.scenario.start.own_values
        space, occupied = model.space, torch.stack(self.population.masses).any(0)
        if own is None:
            states = torch.arange(space.shape[0], device="cpu")[:, None] * space.shape[1]
        else:
            states = own.discrete[None] * space.n_points
        ages = space.position(str(space.period), states).to(occupied.device)
        return ages, ages.expand_as(occupied)[occupied].cpu().unique().tolist()

    def _clocked(self, path: DistributionPath | PathFromOwnValues, changed: bool) -> Path:
        ages, first = self._ages
        cohorts = {age - first[0]: ages == age for age in first}
        if changed and not self.scenario.change.keeps_grid:
            ones = torch.ones_like(self.population.masses[0])
            cohorts = {delay: self._carried(ones * marks) > 0 for delay, marks in cohorts.items()}
        return _PathByAge(path, cohorts, self.baseline.model.n_players)


class _PathByAge:
    """The sum of the paths of the `cohorts`, each of which marks its units under its delay.

    A further measure follows the others: the mass that has begun.
    """

    def __init__(
        self, path: DistributionPath | PathFromOwnValues, cohorts: dict[int, Tensor], n_players: int
    ) -> None:
        self._cohorts, self._n_players, self._start = cohorts, n_players, path.start
        self._paths = [
            (path.starting(path.start * marks) if len(cohorts) > 1 else path, marks)
            for marks in cohorts.values()
        ]

    @property
    def means(self) -> Tensor:
        return self._joined((path.means[None] for path, _ in self._paths), self._start[None])[0]

    def means_from(self, starts: Tensor) -> Tensor:
        return self._joined(
            (path.means_from(starts * marks) for path, marks in self._paths), starts
        )

    def tangent(self, direction: Tensor, tangents: Tangents, start: Tensor) -> Tensor:
        parts = (path.tangent(direction, tangents, start * marks) for path, marks in self._paths)
        return self._joined(parts, start)

    def _joined(self, parts: Iterable[Tensor], starts: Tensor) -> Tensor:
        delayed = []
        for part, (delay, marks) in zip(parts, self._cohorts.items(), strict=True):
            begun = (starts * marks).sum((1, 2))[:, None, None]
            part = torch.cat([part, begun.expand(*part.shape[:2], self._n_players)], 2)
            delayed.append(pad(part, (0, 0, delay, 0))[:, : part.shape[1]])
        return torch.stack(delayed).sum(0)
