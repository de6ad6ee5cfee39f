"""What the classes of state variables share: how they print, and how a chain reads its matrix."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.operators import Dense, Operator, as_operator, check_stochastic
from ddc_torch.parts.argument_checks import as_float64, distinct_names
from ddc_torch.parts.parameters.parametric_tables import ParametricTable
from ddc_torch.parts.states.axis import Axis
from ddc_torch.parts.states.deferred_states import names_in
from ddc_torch.parts.states.estimated_transitions import (
    Estimated,
    FirstFunction,
    first_law,
    matrix_law,
    value_at_start,
)

_LISTED = 12


class Described:
    """A state variable prints as its class, its name, its size and what is special about it."""

    tables: tuple[ParametricTable, ...] = ()
    """The estimated coefficients of a law that has no matrix."""

    def __repr__(self) -> str:
        fields = vars(self)
        if "_waiting" in fields:
            arguments = fields["_waiting"][1]
            parts = [*map(repr, names_in(arguments)), "a function of theta"]
        elif "last" in fields:
            parts = [repr(fields["name"]), str(fields["first"]), str(fields["last"])]
        elif "axes" in fields and fields["axes"][0].continuous:
            parts = [*(repr(axis.name) for axis in fields["axes"]), "no grid"]
        elif "axes" in fields:
            axes = fields["axes"]
            parts = [repr(axis.name) for axis in axes]
            parts.append(" x ".join(f"{axis.size:,}" for axis in axes) + " values")
            parts += [f"given {first_few(fields['given'])}"] if fields.get("given") else []
            parts += ["hidden"] * axes[0].hidden + ["interpolated"] * bool(axes[0].interpolate)
        else:
            size = fields.get("n") or len(fields.get("values", ()))
            parts = [repr(fields.get("name")), *[f"{size:,} values"] * bool(size)]
            parts += ["hidden"] * fields.get("hidden", False)
        declared = fields["_waiting"][1] if "_waiting" in fields else fields
        parts += ["each player"] * bool(declared.get("each_player"))
        parts += ["estimated"] * self._is_estimated()
        return f"{type(self).__name__}({', '.join(parts)})"

    def _is_estimated(self) -> bool:
        single = [getattr(self, name, None) for name in ("operator", "shock", "first")]
        operators = (*single, *getattr(self, "operators", ()))
        return bool(self.tables) or any(isinstance(op, Estimated) for op in operators)


class Concealable(Described):
    """A variable that may be hidden: the agent sees it, but the data lack it."""

    first: Operator | FirstFunction | None = None
    """A hidden variable's first probabilities: one row, or a function that reads the state."""

    def _set_first(self, name: str, size: int, hidden: bool, first: Any) -> None:
        if hidden and size < 2:
            raise ModelError(f"A hidden {name!r} needs two or more values.")
        if first is not None and not hidden:
            raise ModelError(f"Only a hidden variable has first=. The data give that of {name!r}.")
        if first is not None:
            self.first = first_law(first, name, size)


class ChainVariable(Concealable):
    """A variable with a transition matrix, which may depend on other variables' values."""

    axes: list[Axis]
    given: tuple[str, ...] = ()
    """Variables whose present values choose the matrix. The matrices lie on top of each other."""
    given_sizes: tuple[int, ...] = ()
    each_player: bool = False
    """Whether each player has a copy of its own, which its own action and its own luck move."""
    comes_last = False
    """Whether it stands for the points of the continuous variables, which vary fastest."""

    def _set_axis(self, axis: Axis, hidden: bool, first: Any, each_player: bool) -> None:
        if hidden and axis.interpolate:
            raise ModelError(f"A hidden {axis.name!r} has no data. Drop interpolate=True.")
        if hidden and each_player:
            raise ModelError(
                f"A hidden {axis.name!r} is one that all players share. Drop hidden=True or "
                "each_player=True."
            )
        self.axes = [axis]
        self._set_first(axis.name, axis.size, hidden, first)
        if hidden:
            axis.hidden = True
        if each_player:
            self.each_player = True

    def _transition(self, matrix: Any, given: Sequence[str], name: str, prefix: str) -> Operator:
        start = self._known(value_at_start(matrix), given, name)
        return matrix_law(matrix, start, prefix, (*self.given_sizes, *[start.shape[1]] * 2))

    def _known(self, matrix: Any, given: Sequence[str] | str, name: str) -> Operator:
        if not given:
            return checked_transition(matrix, name)
        self.given = distinct_names([given] if isinstance(given, str) else given, "given variables")
        table = matrix if isinstance(matrix, Tensor) else as_float64(matrix, name)
        shape, leading = tuple(table.shape), len(self.given)
        if len(shape) != leading + 2 or shape[-1] != shape[-2] or not table.numel():
            raise ModelError(
                f"{name} has shape {shape}. Give one leading dimension for each of "
                f"{list(self.given)}, and then a square matrix."
            )
        if self.given_sizes not in ((), shape[:-2]):
            raise ModelError(f"{name} has shape {shape}. Give every action's the same.")
        self.given_sizes, operator = shape[:-2], Dense(table.reshape(-1, shape[-1]), name)
        check_stochastic(operator, f"{name}, with its matrices on top of each other")
        return operator


def checked_transition(matrix: Any, name: str) -> Operator:
    """Return the matrix as an operator, if it is square and its rows are probabilities."""
    operator = as_operator(matrix, name)
    rows, columns = operator.shape
    if rows != columns:
        raise ModelError(f"{name} has shape ({rows}, {columns}). A transition must be square.")
    check_stochastic(operator, name)
    return operator


def first_few(names: Sequence[str]) -> str:
    """Show the names as a tuple, cut short if they are many."""
    if len(names) <= _LISTED:
        return repr(tuple(names))
    return f"({', '.join(map(repr, names[: _LISTED - 2]))}, and {len(names) - _LISTED + 2} more)"
