"""Units that begin at real values of their own, which are no states of the grid or of the points.

Their mass is a row of weights, (1, units), where others have a table (L, Z). A side of the
counterfactual reads its tables at those values as the likelihood does. The adjoint of that reading
places what the units choose on the grid, from where the transition takes it to period 1.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from ddc_torch.counterfactuals.change import Change
from ddc_torch.counterfactuals.grid_formula import GridFormula
from ddc_torch.errors import OptionError
from ddc_torch.likelihood.observed.sites import picked, simplex
from ddc_torch.parts.continuous.lookup import Lookup


@dataclass(frozen=True)
class OwnValues:
    """Each unit's first state in the baseline, on the CPU. It holds for any points."""

    discrete: Tensor
    """The number of its state without the points, at the nearest value of an interpolated grid."""
    exact: Mapping[str, Tensor]


class OwnStates(ABC):
    """The units' first states under one side's rules, with its formulas evaluated there."""

    def __init__(
        self,
        change: Change,
        states: Tensor,
        exact: Mapping[str, Tensor],
        measures: Mapping[str, GridFormula],
    ) -> None:
        self.model = model = change.model
        self.listed = states, exact
        self.measures = [measure.on(model, states, exact) for measure in measures.values()]
        # A game's payoffs depend on how the rivals play, so its whole choice values are read.
        alone = model.n_players == 1
        self.flow = model.flow_at(states, exact) if alone else None
        self.added = change.added.on(model, states, exact) if alone and change.added else None
        allowed = model.allowed_at(states, exact)
        self.allowed = None if allowed is None else allowed[:, :, None].to(model.origin.device)
        if allowed is not None and bool((stuck := ~allowed.any(1).all(0)).any()):
            unit = int(stuck.nonzero()[0])
            values = {name: float(column[unit]) for name, column in exact.items()}
            state = model.space.describe(int(states[unit]), numbered=False, exact=values)
            raise OptionError(f"Units begin in {state}, where no action is available. Allow one.")

    @staticmethod
    def of(change: Change, own: OwnValues, measures: Mapping[str, GridFormula]) -> "OwnStates":
        """Return the units' states in the changed model, whose `measures` these are."""
        return (_OnGrid if change.model.cloud is None else _OnPoints)(change, own, measures)

    def read(self, table: Tensor) -> Tensor:
        """Read a table (..., L or 1, Z or 1) at the units, as (..., 1, units)."""
        return self._read(table.expand(*table.shape[:-1], self.model.space.shape[1]))[..., None, :]

    @abstractmethod
    def _read(self, table: Tensor) -> Tensor:
        """Read a table (..., L or 1, Z) at the units, as (..., units)."""

    @abstractmethod
    def placed(self, weights: Tensor, n_levels: int) -> Tensor:
        """Take the units' weights (..., units) to a mass (..., `n_levels`, Z), which is L or 1."""


class _OnPoints(OwnStates):
    """Continuous variables. The mass is signed, and exact for a conditional mean of the fit."""

    def __init__(self, change: Change, own: OwnValues, measures: Mapping[str, GridFormula]) -> None:
        model, states = change.model, change.kept(own.discrete * change.baseline.space.n_points)
        assert model.cloud is not None
        n_z, device = model.space.shape[1], model.origin.device
        self._lookup = Lookup(model.cloud, n_z, states, own.exact, device)
        super().__init__(change, states, own.exact, measures)

    def _read(self, table: Tensor) -> Tensor:
        return self._lookup(table)

    def placed(self, weights: Tensor, n_levels: int) -> Tensor:
        return self._lookup.adjoint(weights, n_levels)


class _OnGrid(OwnStates):
    """Interpolated variables. A unit is shared among the grid points around it."""

    def __init__(self, change: Change, own: OwnValues, measures: Mapping[str, GridFormula]) -> None:
        old, new, device = change.baseline.space, change.model.space, change.model.origin.device

        def around(exact: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
            corners, weights = simplex(old, own.discrete, exact)
            corners = corners + own.discrete // old.shape[1] * old.shape[1]
            return change.kept(corners.where(weights != 0, own.discrete)), weights

        corners, weights = around(own.exact)
        self._corners, self._weights = corners.to(device), weights.to(device)
        # Beyond the grid some weights are negative, so a mass is cut to its ends.
        grids = {name: old.axis(name).values for name in own.exact}
        cut = {name: own.exact[name].clamp(grid[0], grid[-1]) for name, grid in grids.items()}
        self._within = [part.to(device) for part in around(cut)]
        # A unit keeps its position on a grid whose values have changed.
        exact = {
            name: (new.value(name, corners) * weights).sum(0)
            if not torch.equal(new.value(name, corners), old.value(name, corners))
            else own.exact[name]
            for name in own.exact
        }
        super().__init__(change, change.kept(own.discrete), exact, measures)

    def _read(self, table: Tensor) -> Tensor:
        flat = table.flatten(-2)
        corners = picked(flat, self._corners.flatten() % flat.shape[-1])
        return (corners.unflatten(-1, self._corners.shape) * self._weights).sum(-2)

    def placed(self, weights: Tensor, n_levels: int) -> Tensor:
        (corners, shares), n_z = self._within, self.model.space.shape[1]
        zeros = weights.new_zeros(*weights.shape[:-1], n_levels * n_z)
        parts = (weights[..., None, :] * shares).flatten(-2)
        return zeros.index_add(-1, corners.flatten() % (n_levels * n_z), parts).unflatten(
            -1, (-1, n_z)
        )
