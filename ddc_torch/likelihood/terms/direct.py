"""Terms that depend on θ directly, and not through the model's solution, so are never linearised.

    log f_i(θ) = Σ_k n_ik log f_k(θ)

A *source* has *items* k, each with a density f_k: the rows of an outcome, or the distinct moves of
a variable. Unit i has item k n_ik times. With hidden states, nodes take the units' place.
"""

import copy
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ddc_torch.likelihood.observed.counts import CountMatrix
from ddc_torch.likelihood.observed.observations import Observations
from ddc_torch.likelihood.terms.base import Term
from ddc_torch.operators import Dense, Operator
from ddc_torch.support.torch_modes import tracked

_FEW_ZEROS = 8


class Density(ABC):
    """The densities of a source's items at each type's θ."""

    log: Tensor
    """The log densities, (types, items). They are NaN for a θ at which there is no density."""

    @abstractmethod
    def slopes(self) -> Tensor:
        """Return the derivatives of `log` in the source's columns, (types, columns, items)."""

    @abstractmethod
    def information(self, counts: Tensor) -> Tensor:
        """Return minus the Hessian of Σ counts · log, (types, columns, columns)."""


class Source(ABC):
    """Data with a density in θ. Item `items[k]` is seen in row `rows[k]`, or on leaving it."""

    columns: list[int]
    """The columns of θ that its density reads."""
    is_hidden_transition: bool = False
    """Whether its items are the moves of the hidden states, which no unit is seen to make."""
    is_probability: bool = True
    """Whether its densities are probabilities, which have no units."""

    def __init__(
        self, panel: Observations, rows: np.ndarray, items: np.ndarray, device: torch.device
    ) -> None:
        self.panel, self.rows, self.items = panel, torch.from_numpy(rows), torch.from_numpy(items)
        owners, count = panel.owners
        entries = (np.ones(len(rows)), (owners[rows], items))
        matrix = scipy.sparse.coo_array(entries, (count, int(items.max()) + 1))
        small = math.prod(matrix.shape) <= _FEW_ZEROS * len(rows)
        counts: Operator = Dense(matrix.toarray()) if small else CountMatrix(matrix)
        self.counts = counts.to(device)

    @abstractmethod
    def density(self, theta: Tensor) -> Density:
        """Return the items' densities, which autograd can differentiate in θ."""

    @abstractmethod
    def require_defined(self, theta: Tensor, log: Tensor) -> None:
        """Raise if a density's `log` is no number, with the cause."""

    def require_regular(self, theta: Tensor) -> None:  # noqa: B027
        """Raise if the data leave the likelihood no smooth maximum."""

    def collapsed(self, theta: Tensor, log: Tensor, posterior: Tensor) -> dict[int, str]:
        """Return the types whose density has shrunk onto a few observations, with descriptions."""
        return {}

    def term(self, theta: Tensor) -> "DirectTerm":
        """Return the source's term at each type's θ."""
        density = self.density(theta)
        return DirectTerm(self.counts(density.log), self, theta, density)


@dataclass(frozen=True)
class DirectTerm(Term):
    """The term of one source, which is evaluated anew at every θ."""

    source: Source
    theta: Tensor
    density: Density
    axes: Tensor | None = None
    """The changes of θ along which derivatives are taken, as columns, unless they are its own."""

    comes_first = False

    @property
    def is_hidden_transition(self) -> bool:
        return self.source.is_hidden_transition

    def at(self, theta: Tensor) -> "DirectTerm":
        columns = self.source.columns
        plain = theta.is_cpu and not tracked(theta)
        if not (plain and torch.equal(theta[:, columns], self.theta[:, columns])):
            return self.source.term(theta)
        other = copy.copy(self)
        vars(other)["theta"] = theta
        return other

    def of_types(self, types: Tensor | slice | list[int]) -> "DirectTerm":
        return self.source.term(self.theta[types]).along(self.axes)

    def along(self, axes: Tensor | None) -> "DirectTerm":
        """Return the term with its derivatives taken along these changes of θ."""
        return self if axes is None else replace(self, axes=axes)

    def by_row(self) -> Tensor:
        log, source = self.density.log, self.source
        zeros = log.new_zeros(len(log), source.panel.n_rows)
        return zeros.index_add(1, source.rows.to(log.device), log[:, source.items.to(log.device)])

    def scores_by_row(self) -> Tensor:
        """Return the derivatives of `by_row`, (types, d, rows)."""
        slopes, source = self._to_coordinates @ self._slopes, self.source
        zeros = slopes.new_zeros(*slopes.shape[:2], source.panel.n_rows)
        seen = slopes[..., source.items.to(slopes.device)]
        return zeros.index_add(2, source.rows.to(slopes.device), seen)

    def scores(self) -> Tensor:
        total = self.log_density.new_zeros(*self.theta.shape, self.log_density.shape[1])
        self.add_scores(total)
        return total

    def add_scores(self, total: Tensor) -> None:
        if not self.source.columns:
            return
        by_column = self.source.counts(self._slopes)
        if self.axes is not None:
            total += self._to_coordinates @ by_column
            return
        for column, scores in zip(self.source.columns, by_column.unbind(1), strict=True):
            total[:, column] += scores

    def gradient(self, weights: Tensor) -> Tensor:
        counts = self._weighted(weights)[0]
        return (self._slopes @ counts[..., None])[..., 0] @ self._to_coordinates.T

    def information(self, weights: Tensor) -> Tensor:
        return self._to_coordinates @ self._weighted(weights)[1] @ self._to_coordinates.T

    def _weighted(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return the items' counts and the information. A Newton step asks for them twice."""
        if vars(self).get("_weights") is not weights:
            counts = self.source.counts.adjoint(weights)
            vars(self).update(_weights=weights, _known=(counts, self.density.information(counts)))
        known: tuple[Tensor, Tensor] = vars(self)["_known"]
        return known

    def outer(self, weights: Tensor) -> Tensor:
        """Return the weighted outer product of the single observations' scores, (types, d, d)."""
        weighted = self._slopes * self.source.counts.adjoint(weights)[:, None]
        return self._to_coordinates @ (weighted @ self._slopes.mT) @ self._to_coordinates.T

    def sizes(self) -> Tensor:
        """Return how much each coordinate moves a typical observation's log density, (d,)."""
        # Each type is judged on the units that it explains.
        counts = self.source.counts.adjoint(self.log_density.softmax(0))
        moves = (self._to_coordinates @ self._slopes).abs() @ counts[..., None]
        return (moves.sum(0)[:, 0] / counts.sum()).nan_to_num(0.0, 0.0)

    @cached_property
    def _slopes(self) -> Tensor:
        return self.density.slopes()

    @cached_property
    def _to_coordinates(self) -> Tensor:
        """The map from the source's columns to the coordinates, (d, columns)."""
        theta, axes = self.theta, self.axes
        if axes is None:
            axes = torch.eye(theta.shape[1], dtype=theta.dtype, device=theta.device)
        return axes[self.source.columns].T


@dataclass
class Constant(Density):
    """Densities that no parameter moves."""

    log: Tensor

    def slopes(self) -> Tensor:
        return self.log[:, None][:, :0]

    def information(self, counts: Tensor) -> Tensor:
        return counts.new_zeros(len(counts), 0, 0)


class KnownDensity(Source):
    """A source with the given `logs` in its `rows`, which no parameter moves."""

    def __init__(
        self, panel: Observations, rows: np.ndarray, logs: np.ndarray, device: torch.device
    ) -> None:
        distinct, items = np.unique(logs, return_inverse=True)
        super().__init__(panel, rows, items, device)
        self.columns, self._log = [], torch.from_numpy(distinct)[None].to(device)

    def density(self, theta: Tensor) -> Density:
        return Constant(self._log.expand(len(theta), -1))

    def require_defined(self, theta: Tensor, log: Tensor) -> None:
        """A known density always is defined."""
