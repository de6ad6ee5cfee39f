"""The law of the hidden variables: their first probabilities, and their transitions between rows.

One matrix Q(h′ | h) over the joint hidden values leads to each row of the panel. Matrix 0 begins a
unit, and each of its rows holds the first probabilities. The others differ in the gap g since the
previous row, where they are the g-th power, and in the observed variables that they are given.
Between the rows of a market's firms in one period, g is 0.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import ModelError, OptionError, PanelError
from ddc_torch.likelihood.latent.nodes import Nodes
from ddc_torch.likelihood.latent.row_matrices import RowMatrices, SparseMatrices
from ddc_torch.likelihood.observed.consecutive import positions_of
from ddc_torch.likelihood.observed.observations import LikelihoodModel, Observations
from ddc_torch.likelihood.terms.direct import Constant, Density, Source
from ddc_torch.likelihood.terms.transitions import RAREST, TableDensity
from ddc_torch.operators import Identity
from ddc_torch.parts.first_probabilities import entries_table, has_start, start_law
from ddc_torch.parts.parameters.parametric_tables import Composed, Known
from ddc_torch.parts.states import Exogenous, Trait
from ddc_torch.parts.states.properties import first_laws_of, is_hidden, name_of
from ddc_torch.parts.utility.flow_utility import UndefinedUtility
from ddc_torch.support.device_transfers import check_or_defer
from ddc_torch.support.torch_modes import outside_transforms, tracked

_LARGE, _SPARSE = 24, 0.125
"""From so many values, and up to this share of entries, a sparse product beats a dense one."""


def hidden_variables(model: LikelihoodModel) -> list[Exogenous]:
    """Return the model's hidden chains that no choice moves, in the order of their axes."""
    return [v for v in filter(is_hidden, model.declaration.states) if isinstance(v, Exogenous)]


def require_start(model: LikelihoodModel, stationary: bool) -> None:
    """Refuse hidden variables whose first value has no distribution under this option, or two."""
    for variable in filter(is_hidden, model.declaration.states):
        name = name_of(variable)
        if not stationary and not has_start(variable):
            cause = "is moved by the choices"
            if isinstance(variable, Exogenous):
                cause = "depends on other variables" if variable.given else "has several long runs"
            raise ModelError(
                f"The hidden {name!r} {cause}, so it has no long-run distribution of its own to "
                "start from. Give its first probabilities, as first=[...] or first=ddc.Free([...])."
                ' Or, if the whole model has a long run, use initial_state="stationary".'
            )
        formula = model.declaration.first_formulas.get(model.space.name_for(name, 0))
        if stationary and (first_laws_of(variable) or (formula and formula.reads)):
            raise OptionError(
                f"With a stationary first state, {name!r} starts from the long run, and its "
                'first= cannot be estimated. Drop that, or use initial_state="conditional".'
            )


class Chain(Source):
    """The source for the hidden law. Its items are all entries, (matrices, from, to)."""

    is_hidden_transition = True

    @outside_transforms()
    def __init__(self, model: LikelihoodModel, panel: Observations, nodes: Nodes) -> None:
        variables, space, device = hidden_variables(model), model.space, model.origin.device
        given = dict.fromkeys(name for variable in variables for name in variable.given)
        seen = [name for name in given if not space.axis(name).hidden]
        later = nodes.row[panel.n_units :]
        causes = [panel.time.numpy()[later] - panel.time.numpy()[later - 1]]
        causes += [positions_of(panel, model, [space.axis(name)])[later - 1] for name in seen]
        sizes = [int(cause.max(initial=0)) + 1 for cause in causes]
        codes, matrix = np.unique(np.ravel_multi_index(causes, sizes), return_inverse=True)
        gaps, *regimes = np.unravel_index(codes, sizes)
        _require_no_gaps(model, panel, seen, later[causes[0] > 1])
        matrix = np.append(np.zeros(panel.n_units, np.int64), matrix + 1)
        self.shape, self._n_units = (1 + len(codes), nodes.size, nodes.size), panel.n_units
        self.matrix_of_row = matrix
        """The matrix that leads to each packed row."""
        self.steps = [RowMatrices(matrix[step], nodes.size, device) for step in nodes.steps]
        """The matrices that lead to the rows of each step."""
        self.later = (
            RowMatrices(matrix[panel.n_units :], nodes.size, device) if len(later) else None
        )
        """The same for all rows after the first step, if there are any."""
        self.law = _ChainMatrices(variables, dict(zip(seen, regimes, strict=True)), gaps.tolist())
        self.columns = [model.names.index(name) for name in self.law.reads]
        self.counts = Identity(math.prod(self.shape)).to(device)
        self._all = torch.from_numpy(np.arange(math.prod(self.shape)))
        self.is_permanent = all(isinstance(variable, Trait) for variable in variables)
        """Whether no hidden value ever changes."""
        self._known: Tensor | None = None
        self._sparse: dict[tuple[range, bool], SparseMatrices] = {}
        if not self.columns:
            table = self.law(self._all.new_zeros(1, 0, dtype=torch.float64))
            self._known = table.clamp_min(RAREST).log().to(device)
            self._sparse = _sparse_steps(table.view(self.shape).numpy(), self.steps[1:], device)

    def carried(self, table: Tensor, step: int, values: Tensor, forward: bool) -> Tensor:
        """Multiply (..., values, the step's rows) by their matrices Q, or if `forward` by Qᵀ."""
        if self.is_permanent:
            # The table of the identity has no entry of zero either.
            return values.add(values.sum(-2, keepdim=True), alpha=RAREST)
        rows = self.steps[step]
        if (sparse := self._sparse.get((rows.span, forward))) and not tracked(values):
            return sparse.times(rows, values)
        return rows.times(table.mT if forward else table, values)

    def pair_sums(self, before: Tensor, after: Tensor) -> Tensor:
        """Sum before · afterᵀ over the packed rows of each matrix: (types, matrices, from, to)."""
        first, after = self._n_units, after.expand_as(before)
        sums = [self.steps[0].outer_sums(before[..., :first], after[..., :first])]
        if self.later is not None:
            sums.append(self.later.outer_sums(before[..., first:], after[..., first:]))
        return torch.cat(sums, 1)

    def density(self, theta: Tensor) -> Density:
        if self._known is not None:
            return Constant(self._known.expand(len(theta), -1))
        return TableDensity(self.law, self._all, theta, self.columns, self._are_probabilities)

    def require_defined(self, theta: Tensor, log: Tensor) -> None:
        if not check_or_defer(log.isfinite()):
            raise UndefinedUtility(
                "A hidden variable's transition or first values are not probabilities at this θ. "
                "Bound the parameters to where they are, or use torch.softmax."
            )

    def _are_probabilities(self, table: Tensor) -> Tensor:
        rows = table.detach().unflatten(1, (-1, self.shape[2]))
        return (rows >= 0).all(2).all(1) & ((rows.sum(2) - 1).abs() < 1e-6).all(1)


def _sparse_steps(
    table: np.ndarray, steps: Sequence[RowMatrices], device: torch.device
) -> dict[tuple[range, bool], SparseMatrices]:
    """Return the steps' matrices as sparse ones, by their span and direction, if that pays."""
    size = table.shape[-1]
    if size < _LARGE or np.count_nonzero(table[1:]) > _SPARSE * table[1:].size:
        return {}
    return {
        (span, forward): SparseMatrices((table.mT if forward else table)[span], device)
        for span in {rows.span for rows in steps if rows.are_few}
        for forward in (False, True)
    }


def _require_no_gaps(
    model: LikelihoodModel, panel: Observations, seen: Sequence[str], rows: np.ndarray
) -> None:
    lasting = {name_of(v) for v in model.declaration.states if isinstance(v, Trait)}
    if len(rows) and (changing := [name for name in seen if name not in lasting]):
        raise PanelError(
            f"a gap in time ends in {panel.place_among(rows)}, but a hidden variable moves by "
            f"{changing[0]!r}, which is not known within it. "
            'Read the panel with missing="integrate", or end each unit at its first gap.'
        )


class _ChainMatrices(Composed):
    """All of the chain's matrices over the hidden variables' joint values."""

    def __init__(
        self, variables: Sequence[Exogenous], regimes: dict[str, np.ndarray], gaps: list[int]
    ) -> None:
        sizes = [variable.axes[0].size for variable in variables]
        # Without a start the first state is stationary, and the screening may take any.
        starts = [
            start_law(v) or Known(np.full(n, 1 / n)) for v, n in zip(variables, sizes, strict=True)
        ]
        super().__init__(*starts, *(entries_table(variable.operator) for variable in variables))
        places = np.indices(sizes).reshape(len(sizes), -1)
        present = {name: regime[:, None] for name, regime in regimes.items()}
        present |= dict(zip(map(name_of, variables), places, strict=True))
        self._gaps, self._picks = gaps, [torch.from_numpy(place) for place in places]
        for variable, place, size in zip(variables, places, sizes, strict=True):
            matrix = np.zeros((len(gaps), places.shape[1]), np.int64)
            for name, count in zip(variable.given, variable.given_sizes, strict=True):
                matrix = matrix * count + present[name]
            self._picks.append(torch.from_numpy((matrix * size + place)[..., None] * size + place))

    def __call__(self, parameters: Tensor) -> Tensor:
        tables = self.of_parts(parameters)
        factors = [table[:, pick] for table, pick in zip(tables, self._picks, strict=True)]
        half = len(factors) // 2
        start = functools.reduce(torch.mul, factors[:half])
        moves = functools.reduce(torch.mul, factors[half:])
        if set(self._gaps) - {1}:
            powers = map(torch.linalg.matrix_power, moves.unbind(1), self._gaps)
            moves = torch.stack([*powers], 1)
        first = start[:, None, None].expand(len(parameters), 1, start.shape[1], -1)
        return torch.cat([first, moves.expand(len(parameters), -1, -1, -1)], 1).flatten(1)
