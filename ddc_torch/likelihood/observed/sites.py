"""The look-up through which the likelihood sees the grid: only at the points observed.

A *site* is a visited state, with any choice set and wage. Where the data lie between grid
points, each row is a site of its own. The utility is then evaluated at the observed values, and the
continuation value is interpolated, or for continuous variables read from its fit. A game's utility
depends on how the rivals play there, so it is read from the fit too.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ddc_torch.likelihood.observed.observations import LikelihoodModel, Observations
from ddc_torch.parts.continuous.lookup import Lookup
from ddc_torch.parts.states.grid import StateSpace
from ddc_torch.parts.utility.flow_utility import Utility
from ddc_torch.shocks.base import UNAVAILABLE
from ddc_torch.support.device_transfers import sent


class ObservationIndex:
    """The sites of a panel's rows, and the reading of any table on the grid at those sites."""

    def __init__(self, model: LikelihoodModel, rows: Observations, once: bool = False) -> None:
        """If the sites are read just `once`, it does not pay to merge the rows of a small panel."""
        device, space = model.origin.device, model.space
        self.shape, self.once = space.shape, once
        self.exact_flow: Utility | None = None
        """The utility at the observed values, if those are off the grid."""
        self._weights: Tensor | None = None
        self._lookup: Lookup | None = None
        # Built on the CPU, where the panel is, so that nothing is read back from a device.
        if model.cloud is not None:
            states, site = rows.state, torch.arange(rows.n_rows, device="cpu")
            corners = (states % space.shape[1])[None]
            self._lookup = Lookup(model.cloud, space.shape[1], states, rows.exact, device)
            self.exact_flow = model.flow_at(states, rows.exact) if model.n_players == 1 else None
        elif rows.exact:
            states, site = rows.state, torch.arange(rows.n_rows, device="cpu")
            corners, weights = simplex(space, states, rows.exact)
            self._weights = sent(weights, device)
            self.exact_flow = model.flow_at(states, rows.exact)
        else:
            if once and rows.n_rows < space.size:
                states, site = rows.state, torch.arange(rows.n_rows, device="cpu")
            else:
                states, site = _distinct(rows.state, space.size)
            if rows.offered is not None:
                with_offers = torch.cat([site[:, None], rows.offered], 1)
                distinct, site = with_offers.unique(dim=0, return_inverse=True)
                states = states[distinct[:, 0]]
            for column in filter(rows.outcomes.__contains__, model.declaration.wage_columns):
                # The probability of a choice depends on the wage that was seen with it.
                wages, code = (
                    rows.outcomes[column].nan_to_num(torch.inf).unique(return_inverse=True)
                )
                distinct, site = (site * len(wages) + code).unique(return_inverse=True)
                states = states[distinct // len(wages)]
            corners = (states % space.shape[1])[None]
        self.states, self._corners = sent(states, device), sent(corners, device)
        self.level = self.states // space.shape[1]
        self.size, self.n_levels = len(self.states), int(states.max()) // space.shape[1] + 1
        self._known_places: dict[tuple[int, int], tuple[Tensor, ...]] = {}

        choice = rows.action * model.n_players + torch.arange(model.n_players, device="cpu")
        self.cell_shape = (len(model.actions), model.n_players * self.size)
        self.cell = choice * self.size + site[:, None]
        """Each choice's place in the flat (actions, players, sites); (rows, players) on the CPU."""
        self.allowed: Tensor | None = None
        """Which actions are available, (actions, players × sites), unless all are."""
        if (allowed := model.allowed_at(states, rows.exact)) is not None:
            self.allowed = sent(allowed.transpose(0, 1).flatten(1), device)
        if rows.offered is not None:
            offered = rows.offered.new_zeros(self.size, rows.offered.shape[1])
            offered = offered.index_put_((site,), rows.offered).view(self.size, model.n_players, -1)
            offered = sent(offered.permute(2, 1, 0).flatten(1).contiguous(), device)
            self.allowed = offered if self.allowed is None else self.allowed & offered

    def masked(self, values: Tensor) -> Tensor:
        """Rule out the unavailable actions in choice values (types, actions, …)."""
        if self.allowed is None:
            return values
        return torch.where(self.allowed.view(values.shape[1:]), values, UNAVAILABLE)

    def pick(self, term: Tensor) -> Tensor:
        """Read a table on the grid, (..., L or 1, Z or 1), at the sites: (..., sites)."""
        if self._lookup is not None and term.shape[-1] > 1:
            return self._lookup(term)
        flat, (first, *rest) = term.flatten(-2), self._places(*term.shape[-2:])
        if self._weights is None or term.shape[-1] == 1:
            return picked(flat, first)
        total = self._weights[0] * picked(flat, first)
        for corner, weight in zip(rest, self._weights[1:], strict=True):
            total = total.addcmul(weight, picked(flat, corner))
        return total

    @cached_property
    def thinned(self) -> tuple[Tensor, Tensor] | None:
        """The levels that are seen at each z, (most, Z), and each site's place among them.

        It is None unless they are far fewer than all.
        """
        if self._weights is not None or self._lookup is not None:
            return None
        (level, z), n_z = np.divmod(self.states.numpy(force=True), self.shape[1]), self.shape[1]
        order, counts = z.argsort(kind="stable"), np.bincount(z, minlength=n_z)
        if 3 * counts.max() > 2 * self.shape[0]:
            return None
        rank, levels = np.empty_like(z), np.zeros((counts.max(), n_z), np.int64)
        rank[order] = np.arange(len(z)) - (counts.cumsum() - counts)[z[order]]
        levels[rank, z] = level
        device = self.states.device
        return torch.from_numpy(levels).to(device), torch.from_numpy(rank * n_z + z).to(device)

    def _places(self, n_l: int, n_z: int) -> tuple[Tensor, ...]:
        """Return each corner's place in a flattened table of this shape."""
        if (n_l, n_z) not in self._known_places:
            places = self.level % n_l * n_z + self._corners % n_z
            self._known_places[n_l, n_z] = places.unbind()
        return self._known_places[n_l, n_z]


def picked(table: Tensor, places: Tensor) -> Tensor:
    """Return `table[..., places]`, several times as fast as indexing does."""
    return table.gather(-1, places.expand(*table.shape[:-1], -1))


def _distinct(state: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Return what `torch.unique` gives with the inverse, without its sort."""
    visited = torch.bincount(state, minlength=size) > 0
    return visited.nonzero()[:, 0], (visited.cumsum(0) - 1)[state]


def simplex(space: StateSpace, state: Tensor, exact: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
    """Corners in z and weights, each (variables + 1, rows), of Kuhn's triangulation.

    It is exact for linear functions, also beyond the grid, and needs k + 1 corners for k
    variables where multilinear interpolation needs 2^k.
    """
    base, fractions, strides = state % space.shape[1], [], []
    for name, observed in exact.items():
        grid, stride = space.axis(name).values.to(state.device), space.stride(name)
        if len(grid) == 1:
            continue
        value = observed.to(state.device).contiguous()
        below = (torch.searchsorted(grid, value) - 1).clamp(0, len(grid) - 2)
        base = base + (below - space.position(name, state)) * stride
        fractions.append((value - grid[below]) / (grid[below + 1] - grid[below]))
        strides.append(stride)
    ones = torch.ones(1, len(state), dtype=torch.float64, device=state.device)
    if not strides:
        return base[None], ones
    fraction, order = torch.stack(fractions).sort(dim=0, descending=True, stable=True)
    corners = torch.cat([base[None], base + state.new_tensor(strides)[order].cumsum(0)])
    return corners, -torch.cat([ones, fraction, 0 * ones]).diff(dim=0)
