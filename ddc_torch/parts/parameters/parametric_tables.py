"""Tables of numbers as functions of θ: a discount factor, or the entries of a transition.

A table takes a batch of the parameters that it reads, (batch, reads), to (batch, entries). That of
a transition or of β is also called its law. Tables are small, so they are evaluated on the CPU.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ddc_torch.errors import ModelError
from ddc_torch.operators import Dense, Sparse
from ddc_torch.parts.parameters.table_derivatives import Automatic, Constant, Derivatives
from ddc_torch.parts.user_formulas import FAILURES, NamedColumns, call_on
from ddc_torch.support.pickling import picklable
from ddc_torch.support.torch_modes import requiring_grad

LEAST_PROBABILITY = 1e-10
"""An estimated probability stops here, so that its logarithm and its slopes stay finite."""
_UNTRACKING = (Tensor.__float__, Tensor.item, Tensor.tolist, Tensor.__array__, torch.tensor)


@dataclass(frozen=True)
class Columns:
    """The columns that parametric tables add to θ, with their first values and their domains."""

    starts: dict[str, float] = field(default_factory=dict)
    domain: dict[str, tuple[float, float]] = field(default_factory=dict)
    simplexes: tuple[tuple[str, ...], ...] = ()
    """The groups of parameters that sum to 1."""

    @staticmethod
    def of(laws: Iterable["ParametricTable"]) -> "Columns":
        """Collect the columns of all these tables."""
        parts = [law.columns for law in laws]
        return Columns(
            {name: start for part in parts for name, start in part.starts.items()},
            {name: ends for part in parts for name, ends in part.domain.items()},
            tuple(dict.fromkeys(group for part in parts for group in part.simplexes)),
        )


class ParametricTable(ABC):
    """A table of numbers as a function of θ. It is immutable, so copies of a model share it."""

    reads: tuple[str, ...] = ()
    columns: Columns = Columns()
    is_checked: bool = False
    """Whether it holds a user's function, whose values may be out of range."""

    @abstractmethod
    def __call__(self, theta: Tensor) -> Tensor:
        """Return the entries, (batch, entries), at the columns that it reads, (batch, reads)."""

    def __deepcopy__(self, memo: Any) -> "ParametricTable":
        return self

    def inputs(self, theta: Tensor, names: Sequence[str]) -> Tensor:
        """Select the columns that it reads from a θ whose parameters have these names."""
        places = {name: k for k, name in enumerate(names)}
        return theta.cpu()[:, [places[name] for name in self.reads]]

    @torch.no_grad()
    def lasting_zeros(self, theta: Tensor) -> Tensor:
        """Mark the entries that are zero at this point, and stay so when the parameters move."""
        steps = 1e-3 * (1 + theta.abs()) * theta.new_tensor(range(2, 2 + theta.shape[1])).sqrt()
        return (self(torch.cat([theta, theta + steps, theta + 2 * steps])) == 0).all(0)

    def derivatives(self, theta: Tensor) -> Derivatives:
        """Return the entries' first and second derivatives in the parameters that it reads."""
        return (
            Automatic(self, theta) if self.reads else Constant(self(theta).expand(len(theta), -1))
        )


class Composed(ParametricTable):
    """A table that is computed from other tables, its parts."""

    def __init__(self, *parts: ParametricTable) -> None:
        self.parts, self.columns = parts, Columns.of(parts)
        self.reads = tuple(dict.fromkeys(name for part in parts for name in part.reads))
        self.is_checked = any(part.is_checked for part in parts)

    def of_parts(self, theta: Tensor) -> list[Tensor]:
        """Return the entries of each part."""
        return [
            p(theta if p.reads == self.reads else p.inputs(theta, self.reads)) for p in self.parts
        ]


class Known(ParametricTable):
    """A table whose entries do not depend on θ."""

    def __init__(self, values: Any) -> None:
        self.values = torch.from_numpy(np.asarray(values, dtype=np.float64).copy()).view(1, -1)

    def __call__(self, theta: Tensor) -> Tensor:
        return self.values


class Number(ParametricTable):
    """A table whose only entry is one parameter, which lies between `low` and `high`."""

    def __init__(self, name: str, start: float, low: float, high: float) -> None:
        ends = (min(low, start), max(high, start))
        bounded = ends != (-math.inf, math.inf)
        self.reads, self.columns = (name,), Columns({name: start}, {name: ends} if bounded else {})

    def __call__(self, theta: Tensor) -> Tensor:
        return theta


class Probabilities(ParametricTable):
    """Free probabilities that sum to 1 within each of the `rows`. A row's only entry stays 1."""

    def __init__(self, names: Sequence[str], starts: np.ndarray, rows: np.ndarray) -> None:
        rows = np.unique(rows, return_inverse=True)[1]
        free = np.flatnonzero(np.bincount(rows)[rows] > 1)
        starts, groups = starts / np.bincount(rows, starts)[rows], dict[int, list[str]]()
        for k in free.tolist():
            groups.setdefault(rows[k], []).append(names[k])
        self.reads = tuple(names[k] for k in free.tolist())
        self.columns = Columns(
            {names[k]: max(float(starts[k]), LEAST_PROBABILITY) for k in free.tolist()},
            dict.fromkeys(self.reads, (LEAST_PROBABILITY, math.inf)),
            tuple(map(tuple, groups.values())),
        )
        self._rows, self._free = torch.from_numpy(rows), torch.from_numpy(free)

    def __call__(self, theta: Tensor) -> Tensor:
        # Divided by their sums, so that a step in one parameter alone leaves a transition.
        values = theta.new_ones(len(theta), len(self._rows)).index_copy(1, self._free, theta)
        return values / torch.zeros_like(values).index_add(1, self._rows, values)[:, self._rows]


class Gathered(Composed):
    """A table of `size` entries, in which its part's entry `sources[k]` adds to `targets[k]`."""

    def __init__(
        self, part: ParametricTable, sources: np.ndarray, targets: np.ndarray, size: int
    ) -> None:
        super().__init__(part)
        self._sources, self._targets = torch.from_numpy(sources), torch.from_numpy(targets)
        self._size = size

    def __call__(self, theta: Tensor) -> Tensor:
        picked = self.parts[0](theta)[:, self._sources]
        return picked.new_zeros(len(picked), self._size).index_add(1, self._targets, picked)


class Independent(Composed):
    """Joint probabilities of independent moves, each a product of one entry of every part."""

    def __init__(self, parts: Sequence[ParametricTable], picks: Sequence[np.ndarray]) -> None:
        super().__init__(*parts)
        self._picks = [torch.from_numpy(np.asarray(pick, dtype=np.int64)) for pick in picks]

    def __call__(self, theta: Tensor) -> Tensor:
        first, *rest = (t[:, k] for t, k in zip(self.of_parts(theta), self._picks, strict=True))
        return math.prod(rest, start=first)  # type: ignore[call-overload,no-any-return]


class Formula(ParametricTable):
    """A user's function of theta. It is called for one type at a time, with plain scalars."""

    is_checked = True

    def __init__(
        self, function: Callable[..., Any], starts: Mapping[str, float], what: str
    ) -> None:
        self.function, self.what = function, what
        names, values = list(starts), torch.from_numpy(np.array([*starts.values()], float))
        with torch.enable_grad(), TrackingWatch():
            self._called(NamedColumns(names, values.clone().requires_grad_().__getitem__))
        scalars = NamedColumns(names, values.__getitem__)
        with torch.no_grad():
            self.start = self._called(scalars)
            """What the function returns at the first values, as tensors."""
        self.reads = tuple(name for name in starts if name in scalars._read)
        self._size = len(_entries(self.start))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"function": picklable(self.function)}

    def __call__(self, theta: Tensor) -> Tensor:
        rows = [_entries(self._called(NamedColumns(self.reads, row.__getitem__))) for row in theta]
        if any(len(entries) != self._size for entries in rows):
            raise ModelError(f"{self.what} changes its shape with θ. Give one of a single shape.")
        return torch.stack(rows)

    def _called(self, theta: NamedColumns) -> Any:
        try:
            value = call_on(torch.device("cpu"), self.function, theta)
            if isinstance(value, Mapping):
                return {key: _stacked(item) for key, item in value.items()}
            listed = isinstance(value, list | tuple) and any(isinstance(v, Sparse) for v in value)
            return value if listed or isinstance(value, Sparse) else _stacked(value)
        except FAILURES as error:
            raise ModelError(
                f"{self.what} failed with {type(error).__name__}: {error}\nIt gets one type's "
                "parameters as scalars, and returns a tensor or lists of them, computed in torch."
            ) from error


class TrackingWatch(TorchFunctionMode):
    """Refuses to turn a parameter into a plain number, which would silently lose its derivative."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _UNTRACKING and requiring_grad(value=args):
            raise TypeError(
                "a parameter was turned into a plain number, as math.exp and torch.tensor([...]) "
                "do. Use torch.exp, and torch.stack or a plain list."
            )
        return func(*args, **kwargs or {})


def _stacked(value: Any) -> Tensor:
    if isinstance(value, list | tuple):
        return torch.stack([_stacked(item) for item in value])
    value = value.matrix if isinstance(value, Dense) else value
    if isinstance(value, Tensor):
        return value.double().cpu()
    return torch.tensor(value, dtype=torch.float64, device="cpu")


def _entries(value: Any) -> Tensor:
    if isinstance(value, Mapping | list | tuple):
        return torch.cat([*map(_entries, value.values() if isinstance(value, Mapping) else value)])
    return _stacked(value.values if isinstance(value, Sparse) else value).flatten()
