"""The reading of a table on the cloud at observed values: fit it, and evaluate the fit there."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ddc_torch.parts.continuous.cloud import Cloud
from ddc_torch.support.device_transfers import constant_on, sent
from ddc_torch.support.memory_limits import require_memory
from ddc_torch.support.torch_modes import outside_transforms
from ddc_torch.support.workspace import product


class _Blocks(NamedTuple):
    """The rows in equal blocks, each within one discrete state, so that one product serves all."""

    basis: Tensor
    """The basis at each block's rows, (blocks, functions, rows)."""
    visited: Tensor
    """The discrete states that occur."""
    owner: Tensor
    """Each block's state, as its place among those."""
    place: Tensor
    """Each row's place in the blocks."""

    def evaluated(self, coefficients: Tensor) -> Tensor:
        """Take coefficients (n, visited, functions) to the values at the rows, (n, rows)."""
        if len(self.visited) == 1:
            return product(coefficients[:, 0], self.basis[0])
        values = coefficients.transpose(0, 1).index_select(0, self.owner) @ self.basis
        return values.transpose(0, 1).flatten(1).gather(1, self.place.expand(len(coefficients), -1))

    def moments(self, weights: Tensor) -> Tensor:
        """Take weights (n, rows) to their sums of each function: the adjoint of `evaluated`."""
        n_blocks, width, size = self.basis.shape
        padded = weights.new_zeros(len(weights), n_blocks * size).index_copy(1, self.place, weights)
        sums = padded.view(-1, n_blocks, size).transpose(0, 1) @ self.basis.mT
        zeros = weights.new_zeros(len(self.visited), len(weights), width)
        return zeros.index_add(0, self.owner, sums).transpose(0, 1)


class Lookup:
    """Reads tables (..., L or 1, Z) at rows with these `states` and these `exact` values."""

    @outside_transforms()
    def __init__(
        self,
        cloud: Cloud,
        n_z: int,
        states: Tensor,
        exact: Mapping[str, Tensor],
        device: torch.device,
    ) -> None:
        self._cloud, self._values, self._device = cloud, cloud.stacked(exact), device
        self._n_z, self._states = n_z, states.cpu()
        self._blocks: dict[bool, _Blocks] = {}
        width = cloud.fit.basis.shape[1]
        job = f"Reading a basis of {width:,} functions at {len(states):,} rows"
        require_memory(
            3.0 * width * len(states), job, "Lower the degree, or use fewer rows.", device
        )

    def __call__(self, table: Tensor) -> Tensor:
        """Return the table at the rows, (..., rows). It must vary with z."""
        blocks, fit = self._in_blocks(table.shape[-2] > 1), self._cloud.fit
        basis, weights, inverse = (
            constant_on(each, table.device) for each in (fit.basis, fit.weights, fit.inverse)
        )
        by_state = table.reshape(table.shape[:-2].numel(), -1, self._cloud.size)
        coefficients = (by_state.index_select(1, blocks.visited) * weights) @ basis @ inverse
        return blocks.evaluated(coefficients).view(*table.shape[:-2], -1)

    def adjoint(self, weights: Tensor, n_levels: int) -> Tensor:
        """Take weights (..., rows) to the signed mass (..., L or 1, Z) that gives the same sums."""
        blocks, fit = self._in_blocks(n_levels > 1), self._cloud.fit
        basis, of_points, inverse = (
            constant_on(each, weights.device) for each in (fit.basis, fit.weights, fit.inverse)
        )
        by_state = blocks.moments(weights.reshape(-1, weights.shape[-1])) @ inverse @ basis.T
        zeros = weights.new_zeros(len(by_state), n_levels * self._n_z // len(basis), len(basis))
        mass = zeros.index_copy(1, blocks.visited, by_state * of_points)
        return mass.view(*weights.shape[:-1], n_levels, self._n_z)

    def of_coefficients(self, coefficients: Tensor) -> Tensor:
        """Return functions at the rows, from coefficients (..., discrete states, functions)."""
        blocks, flat = self._in_blocks(True), coefficients.reshape(-1, *coefficients.shape[-2:])
        return blocks.evaluated(flat.index_select(1, blocks.visited)).view(
            *coefficients.shape[:-2], -1
        )

    def _in_blocks(self, by_level: bool) -> _Blocks:
        if by_level not in self._blocks:
            with outside_transforms(), torch.inference_mode(False), torch.no_grad():
                states = self._states if by_level else self._states % self._n_z
                blocks = self._arranged(states.numpy() // self._cloud.size)
                self._blocks[by_level] = _Blocks(*(sent(part, self._device) for part in blocks))
        return self._blocks[by_level]

    def _arranged(self, discrete: np.ndarray) -> _Blocks:
        visited, group, counts = np.unique(discrete, return_inverse=True, return_counts=True)
        size = len(discrete) if len(visited) == 1 else max(1, len(discrete) // (4 * len(visited)))
        n_blocks, order = -(-counts // size), group.argsort(kind="stable")
        padding = (n_blocks * size - counts).cumsum() - (n_blocks * size - counts)
        place, source = np.empty_like(order), np.zeros(n_blocks.sum() * size, np.int64)
        place[order] = np.arange(len(order)) + padding[group[order]]
        source[place] = np.arange(len(place))
        basis = self._cloud.basis_at(self._values[torch.from_numpy(source)])
        owner = np.repeat(np.arange(len(visited)), n_blocks)
        indices = map(torch.from_numpy, (visited, owner, place))
        return _Blocks(basis.unflatten(0, (-1, size)).mT, *indices)
