"""The look-up through which the likelihood sees the grid: only at the points observed.

A site is a visited state, with a choice set if those vary. Where the data lie between grid
points, each row is its own site, the utility is evaluated at the observed values, and the
continuation value is interpolated.
"""

import copy
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ddc_torch.likelihood.latent.chain import Chain
from ddc_torch.likelihood.latent.fixed_posterior import FixedPosterior
from ddc_torch.likelihood.latent.nodes import Nodes, picked
from ddc_torch.likelihood.observed.mismatches import require_fitting
from ddc_torch.likelihood.observed.observations import LikelihoodModel, Observations
from ddc_torch.likelihood.shares import covariate_matrix
from ddc_torch.likelihood.terms.direct import DirectTerm, Source
from ddc_torch.likelihood.terms.outcomes import outcome_sources
from ddc_torch.likelihood.terms.transitions import move_sources
from ddc_torch.parts.argument_checks import require_float64
from ddc_torch.parts.states.grid import StateSpace
from ddc_torch.parts.utility.flow_utility import Utility
from ddc_torch.process.bellman import UNAVAILABLE
from ddc_torch.support.device_transfers import constant_on, sent
from ddc_torch.support.torch_modes import outside_transforms


class ObservationIndex:
    """A panel's rows placed on a model's grid. Building it checks the one against the other."""

    fits: tuple[int, ...] = ()
    """The size of a batch of fits, if this is one. Their types then follow each other wherever
    there is a dimension of types, and whatever sums over types has one of fits in its place."""

    def __init__(self, model: LikelihoodModel, panel: Observations, once: bool = False) -> None:
        """If they are read just `once`, it does not pay to merge the rows of a small panel."""
        require_float64(model.origin)
        require_fitting(model, panel)
        device, space = model.origin.device, model.space
        self.shape, self.panel = space.shape, panel
        self.nodes = Nodes(space, panel, device) if space.hidden else None
        self.assumed: FixedPosterior | None = None
        self.rows = rows = panel if self.nodes is None else self.nodes.copies
        """The panel, with a copy for each hidden value."""
        self.exact_flow: Utility | None = None
        """The utility at the observed values, if those are off the grid."""
        self._weights: Tensor | None = None
        # Built on the CPU, where the panel is, so that nothing is read back from a device.
        if rows.exact:
            states, site = rows.state, torch.arange(rows.n_rows, device="cpu")
            corners, weights = _simplex(space, states, rows.exact)
            self._weights = sent(weights, device)
            self.exact_flow = model.flow_at(states, rows.exact)
        else:
            if once and rows.n_rows < space.size:
                states, site = rows.state, torch.arange(rows.n_rows, device="cpu")
            else:
                states, site = _distinct(rows.state, space.size)
            if rows.offered is not None:
                sets = torch.cat([site[:, None], rows.offered], 1).unique(
                    dim=0, return_inverse=True
                )
                states, site = states[sets[0][:, 0]], sets[1]
            corners = (states % space.shape[1])[None]
        self.states, self._corners = sent(states, device), sent(corners, device)
        self.level = self.states // space.shape[1]
        self.size, self.n_levels = len(self.states), int(states.max()) // space.shape[1] + 1
        self._known_places: dict[tuple[int, int], tuple[Tensor, ...]] = {}

        choice = rows.action * model.n_players + torch.arange(model.n_players, device="cpu")
        self.cell_on_cpu = choice * self.size + site[:, None]
        cell = self.cell_on_cpu if self.nodes is None else self.nodes.in_order(self.cell_on_cpu)
        self.cell = sent(cell, device)
        """Each choice's place in the flat (actions, players, sites), (rows or nodes, players)."""
        self.allowed: Tensor | None = None
        """(actions, players × sites)"""
        if (allowed := model.allowed_at(states, rows.exact)) is not None:
            self.allowed = sent(allowed.transpose(0, 1).flatten(1), device)
        if rows.offered is not None:
            offered = rows.offered.new_zeros(self.size, len(model.actions))
            offered = sent(offered.index_put_((site,), rows.offered).T.contiguous(), device)
            self.allowed = offered if self.allowed is None else self.allowed & offered
        firsts = panel.state[panel.first_rows]
        if self.nodes is not None:
            firsts = self.nodes.in_order(rows.state).view(self.nodes.size, -1)[:, : panel.n_units]
        self.first_states = sent(firsts.flatten(), device)
        self.covariates = covariate_matrix(model, panel)
        """A constant beside the covariates of type, (units, 1 + covariates)."""
        self.distinct_covariates = self.covariates if model.type_covariates else self.covariates[:1]
        """`covariates`, or a single row where all units have the same."""
        self.n_units, self.n_choices = panel.n_units, panel.action.numel()
        self._cells, self._model = (len(model.actions), model.n_players * self.size), model
        weight = panel.full_weight
        self.weight = None if weight is None else sent(weight / panel.mean_weight, device)
        """They sum to the sample size, so that each threshold on the likelihood keeps its sense."""

    @cached_property
    def sources(self) -> list[Source]:
        """The moves and the outcomes that join the likelihood."""
        with outside_transforms():
            moves = list(move_sources(self._model, self.rows))
        chain = [] if self.nodes is None else [self.chain]
        return [*moves, *outcome_sources(self._model, self.rows), *chain]

    @cached_property
    def chain(self) -> Chain:
        """The hidden variables' law."""
        assert self.nodes is not None
        return Chain(self._model, self.panel, self.nodes)

    def assuming(
        self, posterior: Tensor, smoothed: Tensor | None = None, edges: Tensor | None = None
    ) -> Self:
        """With known types and paths. By default all hidden values count alike."""
        if self.nodes is None:
            return self
        other, shape = copy.copy(self), (len(posterior), self.nodes.size, self.panel.n_rows)
        smoothed = posterior.new_ones(shape) if smoothed is None else smoothed.expand(shape)
        if self.allowed is not None:
            smoothed = (smoothed + 1e-12) * self.allowed.flatten()[self.cell].all(1).view(shape[1:])
        smoothed = smoothed / smoothed.sum(1, keepdim=True).clamp_min(1e-300)
        nodes = smoothed * self.nodes.of_rows(self.weighted(posterior))[:, None]
        other.assumed = FixedPosterior(posterior, smoothed, edges, nodes, self.by_cell(nodes))
        return other

    @cached_property
    def in_chances(self) -> list[int]:
        """The columns of θ that move β, a transition, or the chances of a discrete outcome."""
        read = (k for source in self.sources if source.gives_chances for k in source.columns)
        return sorted({*self._model.motion_columns, *read})

    def row_terms(self, theta: Tensor, checked: bool = False) -> tuple[DirectTerm, ...]:
        """Their terms. If `checked`, one that is no number raises."""
        terms = tuple(source.term(theta) for source in self.sources)
        for term in terms if checked else ():
            term.source.require_defined(theta, term.density.log)
        return terms

    def weighted(self, units: Tensor) -> Tensor:
        """(..., units) times their weights."""
        if self.weight is None or self.weight.ndim == 1:
            return units if self.weight is None else units * self.weight
        return self.ungrouped(self.grouped(units) * self.weight[:, None])

    def grouped(self, types: Tensor) -> Tensor:
        """From (fits × types, ...) to (fits, types, ...), if this is a batch."""
        return types.unflatten(0, (*self.fits, -1)) if self.fits else types

    def ungrouped(self, types: Tensor) -> Tensor:
        """The inverse of `grouped`."""
        return types.flatten(0, 1) if self.fits else types

    def summed(self, types: Tensor) -> Tensor:
        """Over all of each fit's entries."""
        return types.reshape(*self.fits, -1).sum(-1) if self.fits else types.sum()

    @cached_property
    def totals(self) -> Tensor:
        """All units' weighted counts, ([fits,] actions, players × sites)."""
        panel, weights = self.panel, None
        if (by_unit := panel.full_weight) is not None:
            weights = by_unit[panel.unit].repeat_interleave(self.cell.shape[1]) / panel.mean_weight
            weights = weights.repeat(self.rows.n_copies)
        totals = self.cell_on_cpu.flatten().bincount(weights, math.prod(self._cells))
        return sent(totals.double(), self.covariates.device).view(self._cells) / self.rows.n_copies

    def by_unit(self, cells: Tensor) -> Tensor:
        """Sum over each unit's choices, from (types, cells) to (types, units)."""
        zeros = cells.new_zeros(len(cells), self.n_units)
        first, *others = (picked(cells, own) for own in self.cell.T)
        units = constant_on(self.panel.unit, cells.device).expand(len(cells), -1)
        return zeros.scatter_add(1, units, sum(others, first))

    def by_node(self, cells: Tensor) -> Tensor:
        """Sum over each node's choices, from (..., cells) to (..., hidden values, packed rows)."""
        first, *others = (picked(cells, own) for own in self.cell.T)
        return sum(others, first).unflatten(-1, (-1, self.panel.n_rows))

    def by_cell(self, nodes: Tensor) -> Tensor:
        """The adjoint of `by_node`, for (types, hidden values, packed rows)."""
        counts = nodes.new_zeros(len(nodes), math.prod(self._cells))
        for own in self.cell.T:
            counts.scatter_add_(1, own.expand(len(nodes), -1), nodes.flatten(1))
        return counts

    def masked(self, values: Tensor) -> Tensor:
        """Values (types, actions, …), with unavailable actions ruled out."""
        if self.allowed is None:
            return values
        return torch.where(self.allowed.view(values.shape[1:]), values, UNAVAILABLE)

    def pick(self, term: Tensor) -> Tensor:
        """From (..., L or 1, Z or 1) to (..., sites)."""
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
        if self._weights is not None:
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
        """Each corner's place in a flattened term of this shape."""
        if (n_l, n_z) not in self._known_places:
            places = self.level % n_l * n_z + self._corners % n_z
            self._known_places[n_l, n_z] = places.unbind()
        return self._known_places[n_l, n_z]


def _distinct(state: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """`torch.unique` with the inverse, without its sort."""
    visited = torch.bincount(state, minlength=size) > 0
    return visited.nonzero()[:, 0], (visited.cumsum(0) - 1)[state]


def _simplex(
    space: StateSpace, state: Tensor, exact: Mapping[str, Tensor]
) -> tuple[Tensor, Tensor]:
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
    one = torch.ones(1, len(state), dtype=torch.float64, device=state.device)
    if not strides:
        return base[None], one
    fraction, order = torch.stack(fractions).sort(dim=0, descending=True, stable=True)
    corners = torch.cat([base[None], base + state.new_tensor(strides)[order].cumsum(0)])
    return corners, -torch.cat([one, fraction, 0 * one]).diff(dim=0)
