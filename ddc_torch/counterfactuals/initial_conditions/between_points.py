"""Units that begin between the grid points of an interpolated variable.

Each is shared among the points around it, so that its mean is its own value. A path is then exact
for whatever is linear between the points. Period 0 can be evaluated at the units' own values too,
which shows how much the rest matters.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import torch
from torch import Tensor

from ddc_torch.counterfactuals.grid_formula import GridFormula
from ddc_torch.counterfactuals.initial_conditions.panel_population import PanelPopulation
from ddc_torch.counterfactuals.initial_conditions.population import mass_on_grid
from ddc_torch.counterfactuals.primitives import PeriodSolution
from ddc_torch.likelihood.observed.sites import _simplex
from ddc_torch.process.layout import masked


class InterpolatedPopulation(PanelPopulation):
    """A panel's first states, where some variables were observed off the grid."""

    def placed(self, posterior: Tensor) -> Tensor:
        corners, shares = self._within_grid
        weights = self._unit_weights(posterior)[..., None, :] * shares
        return mass_on_grid(self._model, corners, weights.flatten(-2))

    def first_means(
        self, types: Sequence[PeriodSolution], measures: Mapping[str, GridFormula]
    ) -> Tensor:
        """Return period 0's mean of each action and measure, (2, measures).

        The first row is interpolated, and the second is at the units' own values.
        """
        pairs = zip(types, self._unit_weights(self.posterior), strict=True)
        parts = [self._by_unit(period, measures) @ weights for period, weights in pairs]
        return torch.stack(parts).sum(0)

    def _by_unit(self, period: PeriodSolution, measures: Mapping[str, GridFormula]) -> Tensor:
        primitives, states = period.primitives, self.states.flatten()
        model, added, theta = primitives.model, primitives.change.added, primitives.theta
        # A unit keeps its position on a grid whose values have changed.
        exact = {
            name: _at(self._as_observed, model.space.value(name, self._as_observed[0])).cpu()
            for name in self._observed
        }

        def interpolated(table: Tensor, points: tuple[Tensor, Tensor]) -> Tensor:
            whole = table[0, 0].expand(-1, *model.space.shape).flatten(1)
            return _at(points, whole[:, points[0]])

        flows = [model.flow_at(states.cpu(), exact)(theta)[0]]
        flows += [added.at(theta, states, exact)] if added else []
        on_grid = [*model.flow(theta), *([added(theta)] if added else [])]
        values = interpolated(period.solution.grid_values - sum(on_grid), self._as_observed)
        values = values + sum(flow[0, 0, :, 0] for flow in flows)
        if (allowed := model.allowed_at(states, exact)) is not None:
            values = masked(values, allowed[0].to(values.device))
        ccp, grid_ccp = model.shocks.ccp(values, 0), period.solution.policy.ccp
        rough, precise = [interpolated(grid_ccp, self._within_grid)], [ccp]
        for measure in measures.values():
            mean = (grid_ccp * measure(theta)).sum(2, keepdim=True)
            rough.append(interpolated(mean, self._within_grid))
            precise.append((ccp * measure.at(theta, states, exact)[0, 0, :, 0]).sum(0)[None])
        return torch.stack([torch.cat(rough), torch.cat(precise)])

    @cached_property
    def _observed(self) -> dict[str, Tensor]:
        """Each unit's first values, once for each hidden value."""
        panel = self._sample.panel
        return {
            name: values[panel.first_rows].repeat(len(self.states))
            for name, values in panel.exact.items()
        }

    @cached_property
    def _as_observed(self) -> tuple[Tensor, Tensor]:
        """The states around each unit and their weights, which are negative beyond the grid."""
        return self._around(self._observed)

    @cached_property
    def _within_grid(self) -> tuple[Tensor, Tensor]:
        """The states and weights with values cut to the grid's ends, so no mass is negative."""
        grids = {name: self._model.space.axis(name).values for name in self._observed}
        cut = {name: self._observed[name].clamp(grid[0], grid[-1]) for name, grid in grids.items()}
        return self._around(cut)

    def _around(self, exact: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        space, states = self._model.space, self.states.flatten().cpu()
        corners, weights = _simplex(space, states, exact)
        corners = corners + states // space.shape[1] * space.shape[1]
        return corners.to(self.states.device), weights.to(self.states.device)


def _at(points: tuple[Tensor, Tensor], corner_values: Tensor) -> Tensor:
    """Interpolate, from values at the corners (..., corners, units) to (..., units)."""
    return (corner_values * points[1]).sum(-2)
