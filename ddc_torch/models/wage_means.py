"""The mean log wages of a model as formulas, on its grid or in listed states.

A wage seldom depends on all variables. In a life cycle it is often the same at every age, so on a
large grid it is evaluated in one state for each combination of those that it reads.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_torch.parts.utility.flow_utility import Domain
from ddc_torch.parts.utility.formula_arguments import Parameters
from ddc_torch.parts.utility.wage_formulas import Applied, MeanWage, ignoring_action
from ddc_torch.support.device_transfers import constant_on

Where = Callable[[Tensor | None, Mapping[str, Tensor] | None], Domain]
"""Gives a model's domain in some states with any exact values, or on its whole grid."""

_LARGE, _SAVING = 2**15, 3


@dataclass(frozen=True)
class WageReading:
    """What one action's mean log wage reads. It is immutable, so copies of a model share it."""

    action: str
    columns: list[int]
    """The columns of θ."""
    examples: Tensor | None = None
    """The first state with each combination of its variables, if many states repeat them."""
    places: Tensor | None = None
    """Each state's place among those examples."""

    def __deepcopy__(self, memo: Any) -> "WageReading":
        return self

    @staticmethod
    def of(
        action: str, mean: Callable[..., Any], names: tuple[str, ...], where: Where, origin: Tensor
    ) -> "WageReading":
        """Find out what the formula reads, by evaluating it near the first values of θ."""
        theta = origin[None] + 1e-3 * torch.arange(2, 2 + len(names), device=origin.device).sqrt()
        grid, named = _alone(where(None, None), action), Parameters(names, theta)
        formula = partial(ignoring_action, mean, named)
        whole, *_ = (grid.evaluate(formula, j, MeanWage.what) for j in range(len(grid.profiles)))
        plain = WageReading(action, sorted(map(names.index, named._read)))
        if whole.shape[2] < _LARGE or grid.space.shape[1] > 1 or len(grid.profiles) > 1:
            return plain
        codes = np.zeros(whole.shape[2], np.int64)
        masks = [] if grid.allowed is None else [grid.offered(0).expand(whole.shape[1:])]
        for table in (*grid._values.values(), *masks):
            labels, distinct = pd.factorize(table.flatten().numpy(force=True))
            codes = pd.factorize(codes * len(distinct) + labels)[0]
        # The codes count up as they first appear, so a shorter life has the first examples.
        examples = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
        reading = replace(
            plain, examples=torch.from_numpy(examples), places=torch.from_numpy(codes)
        )
        # A formula may read a variable's position, which no value shows.
        repeats = torch.equal(whole.flatten(), whole.flatten()[examples][codes])
        return reading if repeats and _SAVING * len(examples) < len(codes) else plain

    def formula(
        self,
        mean: Callable[..., Any],
        names: tuple[str, ...],
        where: Where,
        states: Tensor | None,
        exact: Mapping[str, Tensor] | None,
    ) -> MeanWage:
        """Return the mean in these states, or else on the whole grid."""
        function, domain = Applied(ignoring_action, mean), where(states, exact)
        if states is not None or self.examples is None or self.places is None:
            return MeanWage(function, names, _alone(domain, self.action), None, self.columns)
        size, device = domain.space.size, domain.profiles.device
        domain = _alone(where(self.examples[self.examples < size], None), self.action)
        repeated = _Repeated(function, names, domain, None, self.columns)
        repeated.places = constant_on(self.places, device)[:size]
        return repeated


class _Repeated(MeanWage):
    """A mean that is evaluated in the examples, and then laid out on the grid."""

    places: Tensor

    def __call__(self, theta: Tensor) -> list[Tensor]:
        return [*map(self._on_grid, super().__call__(theta))]

    def unchecked(self, theta: Tensor) -> Tensor:
        return self._on_grid(super().unchecked(theta))

    def slopes(self, theta: Tensor) -> list[Tensor]:
        return [*map(self._on_grid, self._plain.slopes(theta))]

    def gradient(self, theta: Tensor, mass: Tensor) -> Tensor:
        return self._plain.gradient(theta, self._summed(mass))

    def hessian(self, theta: Tensor, mass: Tensor) -> Tensor:
        return self._plain.hessian(theta, self._summed(mass))

    @property
    def _plain(self) -> MeanWage:
        return MeanWage(self.function, self.names, self.domain, None, self.columns)

    def _on_grid(self, term: Tensor) -> Tensor:
        rows = term.flatten(1).expand(-1, self._count)
        return rows.gather(1, self.places.expand(len(rows), -1))[:, None, None, :, None]

    def _summed(self, mass: Tensor) -> Tensor:
        total = mass.new_zeros(len(mass), self._count)
        total.scatter_add_(1, self.places.expand(len(mass), -1), mass.flatten(1))
        return total[:, None, None, None]

    @property
    def _count(self) -> int:
        assert self.domain.states is not None
        return len(self.domain.states)


def _alone(domain: Domain, action: str) -> Domain:
    """Return the domain in which all players take this action."""
    return replace(
        domain, profiles=torch.full_like(domain.profiles[:, :1], domain.actions.index(action))
    )
