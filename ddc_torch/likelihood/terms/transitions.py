"""The likelihood's term for the observed transitions of state variables, Σ log Q_θ(x′ | x).

It covers the variables whose transition Q is estimated, or depends on a hidden variable.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ddc_torch.errors import PanelError
from ddc_torch.likelihood.observed.consecutive import Draws, draws_of, follows
from ddc_torch.likelihood.observed.observations import LikelihoodModel, Observations
from ddc_torch.likelihood.terms.direct import Density, KnownDensity, Source
from ddc_torch.operators import Identity, Operator, Sparse
from ddc_torch.parts.parameters.parametric_tables import ParametricTable
from ddc_torch.parts.parameters.table_derivatives import Derivatives
from ddc_torch.parts.states import Variable
from ddc_torch.parts.states.entries import entries_of
from ddc_torch.parts.states.estimated_transitions import Estimated
from ddc_torch.parts.states.properties import is_continuous, is_given, is_hidden, laws_of, name_of
from ddc_torch.parts.utility.flow_utility import UndefinedUtility
from ddc_torch.support.device_transfers import check_or_defer
from ddc_torch.support.memory_limits import require_memory

RAREST = 1e-290
"""The probability that stands in for zero, so that every move has a logarithm."""


def moving_variables(model: LikelihoodModel) -> list[Variable]:
    """Return the observed variables whose transitions are estimated, or depend on a hidden one."""
    seen = [v for v in model.declaration.states if not (is_hidden(v) or is_continuous(v))]
    return [v for v in seen if laws_of(v) or is_given(v, model.space.hidden)]


def move_sources(model: LikelihoodModel, panel: Observations) -> Iterator[Source]:
    """Yield the sources for those variables' transitions. A gap in time is not a transition."""
    for variable in moving_variables(model):
        name, arrivals = name_of(variable), np.flatnonzero(follows(panel))
        draws = (each for each in draws_of(panel, model, variable, arrivals) if len(each.rows))
        # The players of a game draw from the same operators.
        by_operator: dict[Operator, list[tuple[np.ndarray, np.ndarray]]] = {}
        for each in draws:
            by_operator.setdefault(each.operator, []).append(_taken(model, panel, each))
        for operator, by_player in by_operator.items():
            rows, entries = map(np.concatenate, zip(*by_player, strict=True))
            estimated = (entries > 0) & isinstance(operator, Estimated)
            if estimated.any() and isinstance(operator, Estimated):
                yield ObservedTransitions(
                    model, panel, name, operator, rows[estimated], entries[estimated] - 1
                )
            if not estimated.all():
                logs = np.log(entries[~estimated].clip(RAREST))
                yield KnownDensity(panel, rows[~estimated], logs, model.origin.device)


def entry_table(model: LikelihoodModel, operator: Operator) -> scipy.sparse.csr_array:
    """Return a transition's possible moves, with their probabilities or their numbers from 1."""
    table: Any
    if isinstance(operator, Estimated):
        table = operator.numbered()
        if operator.law.is_checked:
            table.data *= _are_positive(model, operator)[table.data]
    elif isinstance(operator, Sparse):
        table = operator.to_scipy()
    elif isinstance(operator, Identity):
        table = scipy.sparse.eye_array(operator.shape[0])
    else:
        job = f"Listing the moves between {operator.shape[1]:,} values"
        require_memory(3.0 * math.prod(operator.shape), job, "Declare its variables one by one.")
        table = operator.to_dense().detach().cpu().numpy()
    entries = scipy.sparse.csr_array(table, copy=True)
    entries.eliminate_zeros()
    return entries


def _are_positive(model: LikelihoodModel, operator: Estimated) -> np.ndarray:
    """A function gives every entry of its matrix, also those that are always zero."""
    first = operator.law.inputs(model.constraints.apply(model.origin[None]), model.names)
    return np.append(False, ~operator.law.lasting_zeros(first).numpy())


def _taken(
    model: LikelihoodModel, panel: Observations, draws: Draws
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows where the moves began, and their entries' numbers or known probabilities.

    The latter are 0 for a move that only other hidden values can make.
    """
    operator, name = draws.operator, draws.axes[0].name
    if isinstance(operator, Estimated):
        entries = operator.numbered()[draws.old, draws.new]
        if operator.law.is_checked and panel.allows_jumps(name):
            entries = entries * _are_positive(model, operator)[entries]
    else:
        entries = entries_of(operator, draws.old, draws.new)
    possible = np.tile(entries.reshape(panel.n_copies, -1).any(0), panel.n_copies)
    if not possible.all() and not panel.allows_jumps(name):
        raise PanelError(_impossible(panel, name, draws.rows[~possible]))
    return draws.rows[possible] - 1, entries[possible]


def _impossible(panel: Observations, name: str, rows: np.ndarray) -> str:
    reader = "Panel.from_frame model= and" if panel.firm is None else "Panel.from_firms"
    if "firms" in panel.columns:
        reader = "Panel.from_counts"
    return (
        f"{name!r} makes a move of probability zero in {panel.place_among(rows)}. Its transition "
        "is estimated, and zeros stay zero. Let that move have a positive probability, or leave "
        f"such moves out: give {reader} jumps=[{name!r}]."
    )


class ObservedTransitions(Source):
    """The source for one estimated transition. Its items are the distinct entries that occur."""

    def __init__(
        self,
        model: LikelihoodModel,
        panel: Observations,
        variable: str,
        operator: Estimated,
        rows: np.ndarray,
        entries: np.ndarray,
    ) -> None:
        taken, items = np.unique(entries, return_inverse=True)
        super().__init__(panel, rows, items, model.origin.device)
        self.operator, self.taken = operator, torch.from_numpy(taken)
        self.variable = variable
        self.columns = [model.names.index(name) for name in operator.law.reads]

    def density(self, theta: Tensor) -> Density:
        return TableDensity(
            self.operator.law, self.taken, theta, self.columns, self.operator.are_probabilities
        )

    def require_defined(self, theta: Tensor, log: Tensor) -> None:
        if not check_or_defer(log.isfinite()):
            raise UndefinedUtility(
                f"The transition of {self.variable!r} has rows that are not "
                "probabilities. Bound the parameters to where it is defined."
            )
        law = self.operator.law
        # The tails of a normal may underflow at its first values, and still be found.
        if (
            (law.is_checked or law.columns.simplexes)
            and not self.panel.has_alternatives
            and not check_or_defer(possible := log.amax(0) > np.log(RAREST) + 1)
        ):
            rows = self.rows[~possible.cpu()[self.items]].numpy() + 1
            raise PanelError(_impossible(self.panel, self.variable, rows))


class TableDensity(Density):
    """The probabilities in some entries of a table. They are NaN for a θ that gives none."""

    def __init__(
        self,
        law: ParametricTable,
        taken: Tensor,
        theta: Tensor,
        columns: list[int],
        are_probabilities: Callable[[Tensor], Tensor],
    ) -> None:
        self._law, self._taken, self._parameters = law, taken, theta.cpu()[:, columns]
        self._table = law(self._parameters).expand(len(theta), -1)
        self._probabilities = self._table[:, taken].clamp_min(RAREST)
        log = self._probabilities.log()
        if law.is_checked:
            log = torch.where(are_probabilities(self._table)[:, None], log, torch.nan)
        self.log = log.to(theta.device)

    def slopes(self) -> Tensor:
        return self._scores.to(self.log.device)

    def information(self, counts: Tensor) -> Tensor:
        on_cpu = counts.cpu()
        if not on_cpu.any():
            return counts.new_zeros(len(on_cpu), *[self._parameters.shape[1]] * 2)
        weights = torch.zeros_like(self._table).index_copy_(1, self._taken, on_cpu * self._inverse)
        curvature = self._derivatives.hessian(weights)
        return ((self._scores * on_cpu[:, None]) @ self._scores.mT - curvature).to(counts.device)

    @cached_property
    def _inverse(self) -> Tensor:
        chances = self._probabilities.detach()
        return torch.where(chances > RAREST, chances.reciprocal(), 0.0)

    @cached_property
    def _scores(self) -> Tensor:
        return self._derivatives.slopes()[..., self._taken] * self._inverse[:, None]

    @cached_property
    def _derivatives(self) -> Derivatives:
        return self._law.derivatives(self._parameters.detach())
