"""The state variables from which a model is declared.

Endogenous variables (`LaggedAction`, `Stock`, `Counter`, `Rule`) follow a player's own action, and
in a game each player has a copy. `Controlled` chains have a transition for each action. The others
are exogenous. A `Period` gives the model a finite horizon.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.host import on_cpu
from ddc_torch.limits import require_memory
from ddc_torch.modes import requiring_grad
from ddc_torch.operators import Dense, Identity, Operator, as_operator, check_stochastic
from ddc_torch.operators.discretise import rouwenhorst, tauchen
from ddc_torch.parts.arguments import as_float64, distinct_names, find_name, positive_integer
from ddc_torch.shipping import picklable

__all__ = [
    "AR1",
    "Controlled",
    "Counter",
    "Joint",
    "LaggedAction",
    "Markov",
    "Period",
    "Rule",
    "Stock",
    "Trait",
]

Values = Sequence[float] | Sequence[str] | Tensor | np.ndarray


class Axis:
    """One variable's grid. Text values are labels, and features see them as 0, 1, 2, …"""

    constants: tuple[str, ...] = ()
    """What the variable was made from that requires a gradient, and can get none."""

    def __init__(
        self, name: str, size: int, values: Values | None = None, interpolate: bool = False
    ) -> None:
        if not isinstance(name, str) or not name:
            raise ModelError(f"A state variable's name must be text, not {name!r}.")
        require_memory(4.0 * size, f"State variable {name!r} with {size:,} values", "Use fewer.")
        self.name, self.size, self.interpolate = name, size, interpolate
        self.labels: tuple[str, ...] | None = None
        self.values = torch.arange(size, dtype=torch.float64, device="cpu")
        if values is None:
            return
        if len(values) != size:
            raise ModelError(
                f"State variable {name!r} has {len(values)} values, but its transition has "
                f"{size} states. Give one value for each state."
            )
        if size and all(isinstance(value, str) for value in values):
            self.labels = tuple(str(value) for value in values)
        else:
            self.values = as_float64(values, f"The values of {name!r}")
            self.constants = requiring_grad(values=values)
        if self.values.ndim != 1 or len(set(self.labels or self.values.tolist())) != size:
            raise ModelError(f"The values of {name!r} must be a flat list with no repeats.")
        if interpolate and not bool((self.values.diff() > 0).all()):
            raise ModelError(f"The values of {name!r} must increase to be interpolated. Sort them.")

    def shown(self, places: np.ndarray) -> np.ndarray:
        """The labels or the values at these positions, as integers if all are whole."""
        if self.labels:
            return np.asarray(np.array(self.labels, dtype=object)[places])
        grid = self.values.numpy()
        whole = (grid == grid.round()).all() and np.abs(grid).max() < 2**53
        return np.asarray((grid.astype(np.int64) if whole else grid)[places])

    def places(self, given: Any, what: str) -> np.ndarray:
        """The positions of a value or of several."""
        given = np.asarray(sorted(given) if isinstance(given, set | frozenset) else on_cpu(given))
        grid = np.array(self.labels) if self.labels and given.dtype.kind in "UO" else None
        if grid is None and given.dtype.kind in "biuf":
            grid, given = self.values.numpy().round(9), given.astype(float).round(9)
        index = {} if grid is None else {value: k for k, value in enumerate(grid.tolist())}
        unknown = [value for value in given.ravel().tolist() if value not in index]
        if unknown or not given.size:
            known = self.labels or [f"{value:g}" for value in self.values.tolist()]
            known = known if len(known) < 9 else [*known[:2], "…", known[-1]]
            fault = f"the value {unknown[0]!r}" if unknown else "no value"
            raise ModelError(f"{what} gives {self.name!r} {fault}. Choose from {', '.join(known)}.")
        return np.array([index[value] for value in given.ravel().tolist()]).reshape(given.shape)


def _transition(matrix: Any, name: str) -> Operator:
    operator = as_operator(matrix, name)
    rows, columns = operator.shape
    if rows != columns:
        raise ModelError(f"{name} has shape ({rows}, {columns}). A transition must be square.")
    check_stochastic(operator, name)
    return operator


class _Chain:
    given: tuple[str, ...] = ()
    """Variables whose present values choose the matrix. The matrices lie on top of each other."""
    given_sizes: tuple[int, ...] = ()

    def _transition(self, matrix: Any, given: Sequence[str] | str, name: str) -> Operator:
        if not given:
            return _transition(matrix, name)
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


class Exogenous(_Chain):
    """Variables that move by one operator, whatever is chosen."""

    axes: list[Axis]
    operator: Operator


class Markov(Exogenous):
    """A Markov chain. With `interpolate`, the data may lie between its values.

    `matrix` has one leading dimension for the present value of each variable that is `given`.
    """

    def __init__(
        self,
        name: str,
        matrix: Any,
        values: Values | None = None,
        *,
        interpolate: bool = False,
        given: Sequence[str] = (),
    ) -> None:
        self.operator = self._transition(matrix, given, f"The transition of {name!r}")
        self.axes = [Axis(name, self.operator.shape[1], values, interpolate)]


class AR1(Markov):
    """x' = intercept + rho·x + sigma·ε on `n` points, by "tauchen" or "rouwenhorst"."""

    def __init__(
        self,
        name: str,
        rho: float,
        sigma: float = 1.0,
        intercept: float = 0.0,
        *,
        n: int = 5,
        width: float = 3.0,
        method: str = "tauchen",
        interpolate: bool = False,
    ) -> None:
        n = positive_integer(n, f"The number of points of {name!r}")
        require_memory(4.0 * n * n, f"The {n:,}-point chain {name!r}", "Use fewer points.")
        if find_name(method, ("tauchen", "rouwenhorst"), "method") == 0:
            grid, matrix = tauchen(n, rho, sigma, intercept, width)
        else:
            grid, matrix = rouwenhorst(n, rho, sigma, intercept)
        super().__init__(name, matrix, grid, interpolate=interpolate)
        self.axes[0].constants = requiring_grad(
            rho=rho, sigma=sigma, intercept=intercept, width=width
        )


class Joint(Exogenous):
    """Variables that move together. The first in `grids` varies slowest in `transition`."""

    def __init__(
        self, grids: Mapping[str, Values], transition: Any, *, interpolate: bool = False
    ) -> None:
        self.axes = [Axis(name, len(grid), grid, interpolate) for name, grid in grids.items()]
        self.operator = _transition(transition, f"The transition of {list(grids)}")
        size = int(np.prod([axis.size for axis in self.axes]))
        if self.operator.shape[0] != size:
            raise ModelError(
                f"The grids of {list(grids)} have {size} combinations, but their transition has "
                f"{self.operator.shape[0]} states. Make them agree."
            )


class Trait(Exogenous):
    """An observed characteristic that never changes."""

    def __init__(self, name: str, values: Values) -> None:
        self.axes = [Axis(name, positive_integer(len(values), f"The size of {name!r}"), values)]
        self.operator = Identity(len(values))


class Controlled(_Chain):
    """A chain with one transition for each action; in a game, for each action profile.

    `given` is as in `Markov`.
    """

    def __init__(
        self,
        name: str,
        matrices: Sequence[Any],
        values: Values | None = None,
        *,
        interpolate: bool = False,
        given: Sequence[str] = (),
    ) -> None:
        self.operators = [
            self._transition(matrix, given, f"The transition of {name!r} under action {action}")
            for action, matrix in enumerate(matrices)
        ]
        sizes = [operator.shape[1] for operator in self.operators]
        if len(set(sizes)) != 1:
            raise ModelError(
                f"The transitions of {name!r} have sizes {sizes}. Give one matrix for each "
                "action, all of one size."
            )
        self.axes = [Axis(name, sizes[0], values, interpolate)]


class Endogenous(ABC):
    """A variable that the action moves for certain, after which chance may move it again."""

    name: str
    shock: Operator | None = None

    @abstractmethod
    def axis(self, name: str, actions: Sequence[str]) -> Axis:
        """The grid of one player's copy."""

    @abstractmethod
    def after(self, actions: Sequence[str]) -> np.ndarray:
        """The post-decision position for each (action, position)."""


class LaggedAction(Endogenous):
    """The last period's action."""

    def __init__(self, name: str = "lag") -> None:
        self.name = name

    def axis(self, name: str, actions: Sequence[str]) -> Axis:
        return Axis(name, len(actions), actions)

    def after(self, actions: Sequence[str]) -> np.ndarray:
        return np.repeat(np.arange(len(actions))[:, None], len(actions), axis=1)


class Stock(Endogenous):
    """A level from 0 to n − 1.

    `moves` maps an action's name to what it adds, or to a function from the array of levels to
    the new levels; other actions leave the level alone. Then the level changes by each key of
    `shocks` with its probability. After each of the two moves it is cut to the range.
    """

    constants: tuple[str, ...] = ()

    def __init__(
        self,
        name: str,
        n: int,
        moves: Mapping[str, int | Callable[[np.ndarray], Any]],
        shocks: Mapping[int, float] | None = None,
    ) -> None:
        self.name, self.moves = name, dict(moves)
        self.n = positive_integer(n, f"The number of levels of {name!r}")
        require_memory(16.0 * n, f"State variable {name!r} with {n:,} levels", "Use fewer.")
        if shocks is not None:
            self.constants = requiring_grad(probabilities=shocks)
            levels = np.arange(n)[:, None]
            targets = self._levels(levels + np.array(list(shocks)), "shocks")
            chances = as_float64(list(shocks.values()), f"The shocks of {name!r}").numpy()
            rows, chances = np.broadcast_arrays(levels, chances)
            matrix = scipy.sparse.coo_array(
                (chances.ravel(), (rows.ravel(), targets.ravel())), shape=(n, n)
            )
            small = n <= 256
            self.shock = _transition(
                matrix.toarray() if small else matrix, f"The shock distribution of {name!r}"
            )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"moves": {key: picklable(move) for key, move in self.moves.items()}}

    def axis(self, name: str, actions: Sequence[str]) -> Axis:
        axis = Axis(name, self.n)
        axis.constants = self.constants
        return axis

    def after(self, actions: Sequence[str]) -> np.ndarray:
        levels = np.arange(self.n)
        table = np.tile(levels, (len(actions), 1))
        for action, move in self.moves.items():
            moved = move(levels.copy()) if callable(move) else levels + move
            table[find_name(action, actions, "action")] = self._levels(moved, "moves")
        return table

    def _levels(self, moved: Any, what: str) -> np.ndarray:
        moved = np.asarray(moved)
        if not np.array_equal(moved, np.round(moved)):
            raise ModelError(f"The {what} of {self.name!r} must be whole numbers of levels.")
        return np.clip(moved, 0, self.n - 1).astype(np.int64)


class Counter(Stock):
    """A level that `reset` sets to 0, and that then rises by k with probability increments[k]."""

    def __init__(
        self, name: str, n: int, reset: str, increments: Sequence[float] = (0.0, 1.0)
    ) -> None:
        super().__init__(name, n, {reset: np.zeros_like}, dict(enumerate(increments)))


class Rule(Endogenous):
    """A variable whose next value is `f(x, a)`, of the whole state and the action.

    For text values, `f` gives the position 0, 1, 2, …, which is also what formulas see.
    """

    def __init__(self, name: str, values: Values, f: Callable[..., Any]) -> None:
        if not callable(f):
            raise ModelError(f"The rule of {name!r} is {f!r}. Give a function f(x, a).")
        self.name, self.next_value = name, f
        self.values = list(values) if isinstance(values, range) else values
        self.axis(name, ())

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"next_value": picklable(self.next_value)}

    def axis(self, name: str, actions: Sequence[str]) -> Axis:
        return Axis(name, positive_integer(len(self.values), f"The size of {name!r}"), self.values)

    def after(self, actions: Sequence[str]) -> np.ndarray:
        raise ModelError(f"The rule of {self.name!r} depends on the whole state, and has no table.")


class Period:
    """Rises by one from `first` to `last`, both included, and then the process ends."""

    def __init__(self, name: str, first: int, last: int) -> None:
        whole = all(
            isinstance(end, Integral) and not isinstance(end, bool) for end in (first, last)
        )
        if not whole or last < first:
            raise ModelError(
                f"The period {name!r} runs from {first!r} to {last!r}. Give two whole numbers, the "
                "first no larger than the last."
            )
        self.name, self.first, self.last = name, int(first), int(last)
        self.axes = [Axis(name, self.last - self.first + 1)]
        self.axes[0].values += self.first


Variable = Exogenous | Controlled | Endogenous | Period


def operators_of(variable: Variable) -> list[Operator]:
    """A variable's transitions."""
    if isinstance(variable, Period):
        return []
    if isinstance(variable, Endogenous):
        return [] if variable.shock is None else [variable.shock]
    return variable.operators if isinstance(variable, Controlled) else [variable.operator]
