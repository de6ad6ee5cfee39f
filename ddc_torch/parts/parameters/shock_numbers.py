"""The table that gives a family of shocks its numbers at θ, from the arguments as declared."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.parts.argument_checks import as_float64
from ddc_torch.parts.parameters.free import Free, holds_estimated, is_function, start_of
from ddc_torch.parts.parameters.labelled import in_order
from ddc_torch.parts.parameters.parametric_tables import (
    Columns,
    Composed,
    Formula,
    Known,
    Number,
    ParametricTable,
)
from ddc_torch.parts.user_formulas import NamedColumns, require_arguments
from ddc_torch.shocks.family import Argument, Family

HIGHEST_CORRELATION = 0.999
_LEAST_SHARE = 1e-14
"""A free scale is defined above this share of its start. An estimate sets a nearer bound."""
_RANGES = {"positive": "above 0", "not negative": "0 or more", "correlation": "between −1 and 1"}


@dataclass(frozen=True)
class _Entry:
    """One of the numbers, which is the entry at `place` in a table."""

    name: str
    kind: str
    table: ParametricTable
    place: int = 0


class ShockNumbers(Composed):
    """The entries of all of a family's arguments. A correlation has one for each pair."""

    def __init__(self, family: Family, actions: Sequence[str], starts: Mapping[str, float]) -> None:
        """Functions of theta may read the parameters in `starts`, and the family's free ones."""
        arguments = family.arguments(actions)
        free = [entry.table for each in arguments for entry in _entries(each, None)]
        starts = {**starts, **Columns.of(free).starts}
        self._entries = [entry for each in arguments for entry in _entries(each, starts)]
        super().__init__(*dict.fromkeys(entry.table for entry in self._entries))
        self.entry_names = [entry.name for entry in self._entries]
        self.moving = [k for k, entry in enumerate(self._entries) if entry.table.reads]
        """The entries that θ may move."""
        first = torch.tensor([[starts[n] for n in self.reads]], dtype=torch.float64, device="cpu")
        self.start, self.zeros = self(first).detach(), tuple(self.lasting_zeros(first).tolist())
        for entry, value, inside in zip(
            self._entries, self.start[0].tolist(), self.in_range(self.start)[0], strict=True
        ):
            if not inside:
                when = " at the first values" * bool(entry.table.reads)
                raise ModelError(
                    f"The shocks' {entry.name} is {value:g}{when}, but must be "
                    f"{_RANGES[entry.kind]}."
                    + " Give first values in parameters={name: value}."
                    * entry.table.is_checked
                )

    def __call__(self, theta: Tensor) -> Tensor:
        tables = dict(zip(self.parts, self.of_parts(theta), strict=True))
        columns = [tables[entry.table][:, entry.place] for entry in self._entries]
        return torch.stack([column.expand(len(theta)) for column in columns], 1)

    def free_scales(self) -> dict[str, list[int]]:
        """Return each positive `Free` number's name, with all the entries that read it."""
        entries = [*enumerate(self._entries)]
        scales = (e for _, e in entries if isinstance(e.table, Number) and e.kind != "correlation")
        names = [entry.table.reads[0] for entry in scales]
        return {name: [k for k, e in entries if name in e.table.reads] for name in names}

    def is_free(self, entry: int) -> bool:
        """Say whether an entry is itself a parameter, and not a function of theta."""
        return isinstance(self._entries[entry].table, Number)

    def reads_of(self, entry: int) -> Sequence[str]:
        """Return the parameters that move an entry."""
        return self._entries[entry].table.reads

    def least_units(self, start: Tensor) -> Tensor:
        """Return the `start` of each free standard deviation, and 0 for the other entries.

        The likelihood is even in such a number. In units of its own size it would seem flat near 0,
        and a search that once came there would stay, also where 0 is a minimum.
        """
        even = [e.kind == "not negative" and isinstance(e.table, Number) for e in self._entries]
        return start[0] * start.new_tensor(even)

    def in_range(self, numbers: Tensor) -> Tensor:
        """Mark the numbers, (types, entries), that each lie in their own range."""
        tests = {
            "positive": numbers > 0,
            "not negative": numbers >= 0,
            "correlation": numbers.abs() < 1,
        }
        marks = [tests[entry.kind][:, k] for k, entry in enumerate(self._entries)]
        return torch.stack(marks, 1) & numbers.isfinite()

    def by_row(self, name: str, theta: NamedColumns) -> Tensor | float:
        """Return the entry of this name for a `theta` that has a value for each row of a panel."""
        entry = self._entries[self.entry_names.index(name)]
        if not entry.table.reads:
            return float(self.start[0, self.entry_names.index(name)])
        if isinstance(entry.table, Number):
            return theta[entry.table.reads[0]]
        rows = torch.stack([theta[name] for name in entry.table.reads], -1)
        return torch.vmap(lambda row: entry.table(row[None])[0, entry.place])(rows.cpu()).to(rows)


def _entries(argument: Argument, starts: Mapping[str, float] | None) -> Iterator[_Entry]:
    """Yield an argument's entries. Without `starts`, those of functions of theta are left out."""
    name, labels, is_matrix = argument.name, argument.labels, argument.kind == "correlation"
    declared = in_order(argument.declared, name, labels, is_matrix)
    shape = (len(labels),) * (1 + is_matrix) if labels else ()
    places = [*combinations(range(len(labels)), 2)] if is_matrix else [*np.ndindex(shape)]
    names = [".".join([name, *(labels[k] for k in place)]) for place in places]
    if is_function(declared) and starts is None:
        return
    table = (
        _formula(declared, starts, name) if is_function(declared) and starts is not None else None
    )
    cells = _cells(declared if table is None else table.start, name)
    if cells.shape != shape and (is_matrix or cells.shape):
        wanted = "one number" + f", or one for each of the {len(labels)} actions" * bool(labels)
        raise ModelError(
            f"The shocks' {name} has the shape {cells.shape}. Give "
            + (
                f"a matrix with a row for each of the {len(labels)} actions, or the correlated "
                f"pairs, as in {{{labels[:2]}: 0.3}}."
                if is_matrix
                else f"{wanted}."
            )
        )
    if is_matrix:
        cells = _mirrored(cells, isinstance(declared, Free))
    common = None if cells.shape or table else _number(cells[()], name, argument.kind, starts)
    for place, entry_name in zip(places, names, strict=True):
        if table is not None:
            flat = int(np.ravel_multi_index(place, shape)) if cells.shape else 0
            yield _Entry(entry_name, argument.kind, table, flat)
        elif (
            part := common
            if not cells.shape
            else _number(cells[place], entry_name, argument.kind, starts)
        ):
            yield _Entry(entry_name, argument.kind, part)


def _cells(declared: Any, name: str) -> np.ndarray:
    """Return an array of objects, each a number, a `Free` number or a function."""
    if holds_estimated(declared) and not isinstance(declared, Mapping):
        return np.array([_cells(item, name).tolist() for item in declared], dtype=object)
    if is_function(declared):
        return np.array(declared, dtype=object)
    if isinstance(declared, Tensor) and declared.requires_grad:
        raise ModelError(
            f"No gradient reaches the shocks' {name}, which requires one. Use ddc.Free to estimate "
            "it, or pass it with .detach()."
        )
    if declared is None or isinstance(declared, str | bool | Mapping):
        raise ModelError(
            f"The shocks' {name} has {declared!r:.60}. Give plain numbers, and ddc.Free(start) "
            "for each that is to be estimated."
        )
    numbers = as_float64(start_of(declared), f"The shocks' {name}").numpy()
    return np.array(
        np.frompyfunc(Free if isinstance(declared, Free) else float, 1, 1)(numbers), object
    )


def _mirrored(cells: np.ndarray, is_all_free: bool) -> np.ndarray:
    """Check a correlation matrix. An estimated entry stands for its mirror image too."""
    cells = cells.copy()
    for a, b in np.ndindex(cells.shape):
        one, other = cells[a, b], cells[b, a]
        numbers = [float(start_of(each)) for each in (one, other) if not is_function(each)]
        is_given = isinstance(one, float) or is_all_free
        if a == b and not (is_given and abs(numbers[0] - 1) < 1e-9):
            raise ModelError(
                "The shocks' corr must have 1 on its diagonal. From a covariance matrix, give the "
                "roots of its diagonal as sd, and the correlations as corr."
            )
        is_one_sided = not is_all_free and Free in map(type, (one, other)) and 0.0 in (one, other)
        if len(numbers) == 2 and not is_one_sided and abs(numbers[0] - numbers[1]) > 1e-9:
            raise ModelError(
                f"The shocks' corr has {numbers[0]:g} in row {a + 1} and column {b + 1}, but "
                f"{numbers[1]:g} across the diagonal. Give a symmetric matrix."
            )
        cells[a, b] = other if isinstance(one, float) else one
    return cells


def _number(
    declared: Any, name: str, kind: str, starts: Mapping[str, float] | None
) -> ParametricTable | None:
    if is_function(declared):
        table = None if starts is None else _formula(declared, starts, name)
        if table is not None and np.shape(table.start) not in ((), (1,)):
            raise ModelError(f"The function for the shocks' {name} must return one number.")
        return table
    if not isinstance(declared, Free):
        return Known(declared)
    start = float(declared.start)
    if kind == "correlation":
        return Number(name, start, -HIGHEST_CORRELATION, HIGHEST_CORRELATION)
    if not start > 0:
        raise ModelError(
            f"The shocks' {name} is free from {start:g}, where the search cannot move it. Begin "
            "above 0, or give it as a plain number."
        )
    return Number(name, start, _LEAST_SHARE * start, math.inf)


def _formula(function: Callable[..., Any], starts: Mapping[str, float], name: str) -> Formula:
    require_arguments(function, f"The function for the shocks' {name}", "theta")
    return Formula(function, starts, f"The function for the shocks' {name}")
