"""The initial distribution of the hidden variables, given the variables that are seen.

    p(h₁, …, hₖ | x) = Π_j p_j(h_j | x, h₁, …, h_{j−1})

Each factor is a variable's `first`, or else its own ergodic distribution. In a game each player's
copy has a factor. States are given as *positions*, one tensor on the CPU for each variable, because
a state whose hidden values are only partly drawn may have no number.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.operators import Operator
from ddc_torch.parts.parameters.parametric_tables import (
    Composed,
    Gathered,
    Known,
    ParametricTable,
    TrackingWatch,
)
from ddc_torch.parts.states import Exogenous, Variable
from ddc_torch.parts.states.estimated_transitions import Estimated, FirstFunction
from ddc_torch.parts.states.grid import StateSpace
from ddc_torch.parts.states.properties import Hidden, is_hidden, name_of
from ddc_torch.parts.user_formulas import FAILURES, NamedColumns, call_on, failure
from ddc_torch.parts.utility.formula_arguments import State, as_double
from ddc_torch.parts.utility.outcome_formulas import unchecked
from ddc_torch.solvers.linear import LARGEST_TOGETHER
from ddc_torch.support.torch_modes import outside_transforms

Columns = Mapping[str, Tensor]
"""A value or a position of some variables in each of some states."""

ROW_SUMS = 1e-6
UNLISTED = (
    "Give that value no first probability there, with a function first(theta, x) if that depends "
    "on the state; or add it to reachable_from."
)
_PROBES = 64
_CPU = torch.device("cpu")
_USUAL = (
    "It gets one type's parameters as scalars, and each variable as a tensor with a value for "
    "each unit. It returns the probabilities along the last dimension, or as a list."
)


@outside_transforms()
def start_law(variable: Hidden) -> ParametricTable | None:
    """Return a first law that reads no state: `first`, or else a unique ergodic distribution."""
    if isinstance(variable.first, Operator):
        return entries_table(variable.first)
    if variable.first is not None or not isinstance(variable, Exogenous):
        return None
    matrix = variable.operator.to_dense().detach().cpu().numpy()
    if variable.given or np.linalg.matrix_rank(np.eye(len(matrix)) - matrix.T + 1) < len(matrix):
        return None
    return _Ergodic(entries_table(variable.operator), len(matrix))


def has_start(variable: Hidden) -> bool:
    """Return whether the variable has a first distribution apart from the model's long run."""
    return variable.first is not None or start_law(variable) is not None


def entries_table(operator: Operator) -> ParametricTable:
    """Return the table of all of a matrix's entries, row by row."""
    if not isinstance(operator, Estimated):
        return Known(operator.to_dense().detach().cpu().numpy())
    places = operator.places.numpy()
    return Gathered(operator.law, np.arange(len(places)), places, math.prod(operator.shape))


class _Ergodic(Composed):
    """The ergodic distribution p of a matrix Q, which solves (I − Qᵀ + 11ᵀ) p = 1."""

    def __init__(self, matrix: ParametricTable, size: int) -> None:
        super().__init__(matrix)
        self._shifted = torch.from_numpy(np.eye(size) + 1)

    def __call__(self, parameters: Tensor) -> Tensor:
        system = self._shifted - self.parts[0](parameters).unflatten(1, self._shifted.shape).mT
        together = len(system) if len(self._shifted) <= LARGEST_TOGETHER else 1
        inverses = (torch.linalg.inv_ex(some).inverse for some in system.split(together))
        return torch.cat([inverse.sum(2) for inverse in inverses])


class _Listed(StateSpace):
    """Stands in for a space, with state k at the k-th of these positions. It notes what is read."""

    def __init__(self, space: StateSpace, positions: Columns, exact: Columns) -> None:
        vars(self).update(vars(space))
        self._positions, self._exact, self.read = positions, exact, set[str]()

    def position(self, name: str, state: Tensor) -> Tensor:
        self.read.add(self.axis(name).name)
        return self._positions[name][state]

    def value(self, name: str, state: Tensor) -> Tensor:
        if name not in self._exact:
            return super().value(name, state)
        self.read.add(name)
        return self._exact[name][state]


class FirstFormula(ParametricTable):
    """A user's `first(theta, x)` for one hidden axis. Its entries are (states, values).

    The states are some arbitrary ones, which tell models apart, until `at` gives it others.
    """

    is_checked = True

    @outside_transforms()
    def __init__(
        self, first: FirstFunction, space: StateSpace, name: str, starts: Mapping[str, float]
    ) -> None:
        self._first, self._space, self._size = first, space, space.axis(name).size
        self._player = (space.owner(name) or (name, 0))[1]
        # With as many states as values, one number for each state would pass for a distribution.
        self._count = _PROBES + (self._size == _PROBES)
        rng, self._exact = np.random.RandomState(0), dict[str, Tensor]()
        self._positions = {
            axis.name: torch.from_numpy(rng.randint(axis.size, size=self._count, dtype=np.int64))
            for axis in space.axes
        }
        values = torch.from_numpy(np.array([*starts.values()], float)).requires_grad_()
        theta = NamedColumns(list(starts), values.__getitem__)
        listed = _Listed(space, self._positions, {})
        with torch.enable_grad(), TrackingWatch():
            table = self._called(theta, listed).detach()
        self.reads = tuple(each for each in starts if each in theta._read)
        self.variables = tuple(each for each in space.names if each in listed.read)
        """The state variables that it reads."""
        # It need not be defined in states where nobody begins.
        defined = are_distributions(table)
        self._positions = {each: places[defined] for each, places in self._positions.items()}
        self._count = int(defined.sum())

    def at(self, positions: Columns, exact: Columns) -> tuple["FirstFormula", Tensor]:
        """Return the table over the distinct ones of these states, and each state's row in it."""
        exact = {name: exact[name].cpu() for name in self.variables if name in exact}
        keys = [exact.get(name, positions[name]).numpy() for name in self.variables]
        row = np.zeros(len(positions[self._space.names[0]]), np.int64)
        for key in keys:
            distinct, codes = np.unique(key, return_inverse=True)
            row = np.unique(row * len(distinct) + codes, return_inverse=True)[1]
        kept, other = np.unique(row, return_index=True)[1], copy.copy(self)
        other._positions = {name: positions[name][kept] for name in self.variables}
        other._exact = {name: values[kept] for name, values in exact.items()}
        other._count = len(kept)
        return other, torch.from_numpy(row)

    def row_sums(self, entries: Tensor) -> Tensor:
        """Sum entries, (batch, entries), over the values, to (batch, states)."""
        return entries.view(len(entries), self._count, self._size).sum(2)

    def where(self, row: int) -> str:
        """Describe the state of a row by the variables that are read, for a message."""
        shown = {n: self._space.axis(n).shown(p.numpy())[row] for n, p in self._positions.items()}
        shown |= {name: f"{float(values[row]):g}" for name, values in self._exact.items()}
        return ", ".join(f"{name}={shown[name]}" for name in self.variables)

    def __call__(self, theta: Tensor) -> Tensor:
        if not self._count:
            return theta[:, :0]
        listed = _Listed(self._space, self._positions, self._exact)
        tables = [self._called(NamedColumns(self.reads, row.__getitem__), listed) for row in theta]
        return torch.stack(tables).flatten(1)

    def _called(self, theta: NamedColumns, space: _Listed) -> Tensor:
        states = torch.from_numpy(np.arange(self._count))
        x = State(space, self._player, _CPU, states, repeats=1)
        try:
            with unchecked():
                table = call_on(_CPU, self._first.function, theta, x)
            if isinstance(table, list | tuple):
                parts = [as_double(part, _CPU) for part in table]
                table = torch.stack(torch.broadcast_tensors(*parts), -1)
            table = as_double(table, _CPU).as_subclass(Tensor)
        except FAILURES as error:
            raise failure(self._first.what, error, _USUAL) from error
        if table.shape not in ((self._size,), (1, self._size), (self._count, self._size)):
            raise ModelError(
                f"{self._first.what} returned the shape {tuple(table.shape)} for {self._count} "
                f"states, but the variable has {self._size} values. {_USUAL}"
            )
        return table.expand(self._count, -1)


def are_distributions(table: Tensor) -> Tensor:
    """Mark where the last dimension holds probabilities that sum to 1."""
    table = table.detach()
    return (table >= -1e-12).all(-1) & ((table.sum(-1) - 1).abs() <= ROW_SUMS)


def first_formulas(
    variables: Sequence[Variable], space: StateSpace, starts: Mapping[str, float]
) -> dict[str, FirstFormula]:
    """Bind each `first(theta, x)` at these first values, under the name of its axis."""
    formulas, unknown = dict[str, FirstFormula](), {axis.name for axis in space.hidden}
    for variable in filter(is_hidden, variables):
        names = space.copies(name_of(variable))
        if isinstance(first := variable.first, FirstFunction):
            formulas |= {name: FirstFormula(first, space, name, starts) for name in names}
            if read := unknown & {each for name in names for each in formulas[name].variables}:
                raise ModelError(
                    f"{first.what} reads the hidden {min(read)!r}, whose value is not drawn yet. "
                    "It may read the seen variables, and hidden ones that are declared before it."
                )
        unknown -= {*names}
    return formulas


@dataclass(frozen=True)
class FirstFactor:
    """The first probabilities of one hidden axis in some states."""

    name: str
    size: int
    law: ParametricTable
    """Its entries are (rows, values). They are equal if the variable has no start of its own."""
    rows: Tensor
    """Each state's row."""
    places: Tensor
    """Each state's position on the axis."""
    is_drawn: Tensor
    """Whether each state has the variable. A gone player's rests at its first value."""

    def table(self, theta: Tensor, names: Sequence[str]) -> Tensor:
        """Return the probabilities at each θ, (batch, rows, values)."""
        entries = self.law(self.law.inputs(theta, names))
        return entries.expand(len(theta), -1).unflatten(1, (-1, self.size))

    def of_values(self, table: Tensor) -> Tensor:
        """Read such a table at each state's own value, (batch, states)."""
        at_rest = (self.places == 0).to(table.dtype)
        return table[:, self.rows, self.places].where(self.is_drawn, at_rest)

    def fault(self, table: Tensor) -> str | None:
        """Describe the first of a table's rows in use that is no distribution, if there is one."""
        used = self.rows[self.is_drawn].unique()
        for batch, k in (~are_distributions(table[:, used])).nonzero()[:1].tolist():
            where = self.law.where(int(used[k])) if isinstance(self.law, FirstFormula) else ""
            row = table[batch, used[k]].detach()
            return (
                f"The first probabilities of {self.name!r}{f' at {where}' * bool(where)} sum to "
                f"{float(row.sum()):.9g}, and the least is {float(row.min()):.3g}. They must sum "
                "to 1 and not be negative: use torch.softmax, or bound the parameters."
            )
        return None


@outside_transforms()
def first_factor(
    variable: Hidden,
    name: str,
    formulas: Mapping[str, FirstFormula],
    space: StateSpace,
    positions: Columns,
    exact: Columns,
) -> FirstFactor:
    """Return the factor of the variable's copy `name`, in the states with these positions."""
    size, rows = space.axis(name).size, torch.zeros_like(positions[name])
    is_drawn = rows == 0
    if space.exits is not None and (owner := space.owner(name)):
        is_drawn = positions[space.name_for(space.exits.name, owner[1])] > 0
    law = start_law(variable) or Known(np.full(size, 1 / size))
    if name in formulas and bool(is_drawn.any()):
        # The formula may be undefined where its player is gone.
        present = [{n: c.cpu()[is_drawn] for n, c in part.items()} for part in (positions, exact)]
        law, rows[is_drawn] = formulas[name].at(*present)
    return FirstFactor(name, size, law, rows, positions[name], is_drawn)


def hidden_copies(variables: Sequence[Variable], space: StateSpace) -> list[tuple[Hidden, str]]:
    """List the hidden axes' variables and names, in the order in which they are drawn."""
    return [(v, name) for v in filter(is_hidden, variables) for name in space.copies(name_of(v))]


def positions_in(space: StateSpace, states: Tensor) -> dict[str, Tensor]:
    """Return every variable's position in these states, on the CPU."""
    states = states.cpu()
    return {name: space.position(name, states) for name in space.names}
