"""The classes of state variables, and their bases."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.operators import Dense, Identity, Operator, as_operator, check_stochastic
from ddc_torch.operators.discretise import rouwenhorst, tauchen
from ddc_torch.parts.argument_checks import as_float64, distinct_names, find_name, positive_integer
from ddc_torch.parts.misuse import TEXT, explaining_misuse
from ddc_torch.parts.parameters.free import is_estimated
from ddc_torch.parts.states.autoregression import chain_law
from ddc_torch.parts.states.axis import Axis, Values, variable_name
from ddc_torch.parts.states.deferred_states import estimable
from ddc_torch.parts.states.estimated_transitions import (
    Estimated,
    by_position,
    first_law,
    matrix_law,
    one_by_one,
    shock_law,
    value_at_start,
)
from ddc_torch.parts.states.state_arguments import explained, explained_with_values
from ddc_torch.parts.states.state_text import Described
from ddc_torch.parts.user_formulas.formula_errors import FAILURES, failure
from ddc_torch.support.memory_limits import require_memory
from ddc_torch.support.pickling import picklable
from ddc_torch.support.torch_modes import requiring_grad


def _transition(matrix: Any, name: str) -> Operator:
    operator = as_operator(matrix, name)
    rows, columns = operator.shape
    if rows != columns:
        raise ModelError(f"{name} has shape ({rows}, {columns}). A transition must be square.")
    check_stochastic(operator, name)
    return operator


class _Chain(Described):
    given: tuple[str, ...] = ()
    """Variables whose present values choose the matrix. The matrices lie on top of each other."""
    given_sizes: tuple[int, ...] = ()

    def _transition(self, matrix: Any, given: Sequence[str], name: str, prefix: str) -> Operator:
        start = self._known(value_at_start(matrix), given, name)
        return matrix_law(matrix, start, prefix, (*self.given_sizes, *[start.shape[1]] * 2))

    def _known(self, matrix: Any, given: Sequence[str] | str, name: str) -> Operator:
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
    first: Operator | None = None
    """A hidden variable's first probabilities, as one row."""


class Markov(Exogenous):
    """A Markov chain.

    Args:
        name: By which formulas read it, as `x.name`, and by default its column.
        matrix: Rows are today's values, and sum to 1. It has one leading dimension for the
            present value of each variable that is `given`.
        values: Numbers or text; by default 0, 1, 2, …
        interpolate: Whether the data may lie between the values.
        given: The names of the variables that the matrix depends on.
        hidden: Whether only the agent sees it.
        first: A hidden chain's probabilities where the first state is given; by default its own
            long-run distribution.
    """

    @explained
    @estimable("matrix", "first")
    def __init__(
        self,
        name: str,
        matrix: Any,
        values: Values | None = None,
        *,
        interpolate: bool = False,
        given: Sequence[str] = (),
        hidden: bool = False,
        first: Any = None,
    ) -> None:
        self.operator = self._transition(matrix, given, f"The transition of {name!r}", f"{name}.p")
        self.axes = [Axis(name, size := self.operator.shape[1], values, interpolate)]
        if hidden and (interpolate or size < 2):
            raise ModelError(
                f"A hidden {name!r} needs two or more values, and no interpolate=True."
            )
        if first is not None and not hidden:
            raise ModelError(f"Only a hidden variable has first=. The data give that of {name!r}.")
        if hidden:
            self.axes[0].hidden = True
        if first is not None:
            self.first = first_law(first, name, size)


class AR1(Markov):
    """x' = intercept + rho·x + sigma·ε on `n` points, by "tauchen" or "rouwenhorst".

    Tauchen's grid spans `width` long-run standard deviations on each side, unless a `grid` is
    given. Where coefficients are estimated, the grid stays that of their first values.
    `interpolate`, `hidden` and `first` are as in `Markov`.
    """

    has_own_grid: bool = False

    @explained
    @estimable("rho", "sigma", "intercept", "first")
    def __init__(
        self,
        name: str,
        rho: Any,
        sigma: Any = 1.0,
        intercept: Any = 0.0,
        *,
        n: int = 5,
        width: float = 3.0,
        method: str = "tauchen",
        interpolate: bool = False,
        grid: Any = None,
        hidden: bool = False,
        first: Any = None,
    ) -> None:
        n = positive_integer(n if grid is None else len(grid), f"The number of points of {name!r}")
        coefficients, self.has_own_grid = (rho, sigma, intercept), grid is None
        rho, sigma, intercept = map(value_at_start, coefficients)
        require_memory(4.0 * n * n, f"The {n:,}-point chain {name!r}", "Use fewer points.")
        if find_name(method, ("tauchen", "rouwenhorst"), "method") == 0:
            grid, matrix = tauchen(n, rho, sigma, intercept, width, grid)
        elif grid is None:
            grid, matrix = rouwenhorst(n, rho, sigma, intercept)
        else:
            raise ModelError(f"Rouwenhorst's method makes its own grid for {name!r}. Drop grid=.")
        super().__init__(name, matrix, grid, interpolate=interpolate, hidden=hidden, first=first)
        if any(map(is_estimated, coefficients)):
            law = chain_law(name, method, grid, *coefficients)
            self.operator = Estimated(self.operator, law, np.arange(n * n))
        self.axes[0].constants = requiring_grad(
            rho=rho, sigma=sigma, intercept=intercept, width=width
        )


class Joint(Exogenous):
    """Variables that move together. The first in `grids` varies slowest in `transition`."""

    @explained
    @estimable("transition")
    def __init__(
        self, grids: Mapping[str, Values], transition: Any, *, interpolate: bool = False
    ) -> None:
        self.axes = [Axis(name, len(grid), grid, interpolate) for name, grid in grids.items()]
        what, prefix = f"The transition of {list(grids)}", f"{next(iter(grids), '')}.p"
        self.operator = self._transition(transition, (), what, prefix)
        size = int(np.prod([axis.size for axis in self.axes]))
        if self.operator.shape[0] != size:
            raise ModelError(
                f"The grids of {list(grids)} have {size} combinations, but their transition has "
                f"{self.operator.shape[0]} states. Make them agree."
            )


class Trait(Exogenous):
    """An observed characteristic that never changes."""

    @explained_with_values
    def __init__(self, name: str, values: Values) -> None:
        self.axes = [Axis(name, positive_integer(len(values), f"The size of {name!r}"), values)]
        self.operator = Identity(len(values))


class Controlled(_Chain):
    """A chain with one transition for each action; in a game, for each action profile.

    `matrices` are in the order of the actions; of profiles, the first player's action varies
    slowest. `values`, `interpolate` and `given` are as in `Markov`.
    """

    @explained
    @estimable("matrices", listed=True)
    def __init__(
        self,
        name: str,
        matrices: Any,
        values: Values | None = None,
        *,
        interpolate: bool = False,
        given: Sequence[str] = (),
    ) -> None:
        self.operators = [
            self._transition(
                matrix, given, f"The transition of {name!r} under action {k}", f"{name}.p{k}_"
            )
            for k, matrix in enumerate(one_by_one(matrices))
        ]
        sizes = [operator.shape[1] for operator in self.operators]
        if len(set(sizes)) != 1:
            raise ModelError(
                f"The transitions of {name!r} have sizes {sizes}. Give one matrix for each "
                "action, all of one size."
            )
        self.axes = [Axis(name, sizes[0], values, interpolate)]


class Endogenous(Described, ABC):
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

    @explained
    def __init__(self, name: str = "lag") -> None:
        self.name = variable_name(name)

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

    @explained
    @estimable("shocks")
    def __init__(
        self,
        name: str,
        n: int,
        moves: Mapping[str, int | Callable[[np.ndarray], Any]],
        shocks: Any = None,
    ) -> None:
        self.name, self.moves = variable_name(name), dict(moves)
        self.n = positive_integer(n, f"The number of levels of {name!r}")
        require_memory(16.0 * n, f"State variable {name!r} with {n:,} levels", "Use fewer.")
        if shocks is not None:
            declared, shocks = shocks, value_at_start(shocks)
            if not isinstance(shocks, Mapping):
                raise ModelError(f"Give the shocks of {name!r} as {{change: probability}}.")
            self.constants = requiring_grad(probabilities=shocks)
            levels = np.arange(n)[:, None]
            targets = self._levels(levels + np.array(list(shocks)), "shocks")
            chances = as_float64(list(shocks.values()), f"The shocks of {name!r}").numpy()
            rows, chances = np.broadcast_arrays(levels, chances)
            matrix = scipy.sparse.coo_array(
                (chances.ravel(), (rows.ravel(), targets.ravel())), shape=(n, n)
            )
            small = n <= 256
            start = _transition(
                matrix.toarray() if small else matrix, f"The shock distribution of {name!r}"
            )
            self.shock = shock_law(declared, start, name, targets)

    def __getstate__(self) -> dict[str, Any]:
        moves = vars(self).get("moves", {})
        return vars(self) | {"moves": {key: picklable(move) for key, move in moves.items()}}

    def axis(self, name: str, actions: Sequence[str]) -> Axis:
        axis = Axis(name, self.n)
        axis.constants = self.constants
        return axis

    def after(self, actions: Sequence[str]) -> np.ndarray:
        return self._levels(self.uncut(actions), "moves")

    def uncut(self, actions: Sequence[str]) -> np.ndarray:
        """The level that each (action, level) leads to, before it is cut to the range."""
        levels = np.arange(self.n)
        table = np.tile(levels.astype(np.float64), (len(actions), 1))
        for action, move in self.moves.items():
            row = find_name(action, actions, "action")
            try:
                table[row] = np.asarray(move(levels.copy()) if callable(move) else levels + move)
            except FAILURES as error:
                usual = (
                    "Give a whole number, or a function from the array of levels to the new ones."
                )
                raise failure(
                    f"The move of {self.name!r} after {action!r}", error, usual
                ) from error
        return table

    def _levels(self, moved: Any, what: str) -> np.ndarray:
        moved = np.asarray(moved)
        if not np.array_equal(moved, np.round(moved)):
            raise ModelError(f"The {what} of {self.name!r} must be whole numbers of levels.")
        return np.clip(moved, 0, self.n - 1).astype(np.int64)


class Counter(Stock):
    """A level that `reset` sets to 0, and that then rises by k with probability increments[k]."""

    @explained
    @estimable("increments")
    def __init__(self, name: str, n: int, reset: str, increments: Any = (0.0, 1.0)) -> None:
        super().__init__(name, n, {reset: np.zeros_like}, by_position(increments))


class Rule(Endogenous):
    """A variable whose next value is `f(x, a)`, of the whole state and the action.

    For text values, `f` gives the position 0, 1, 2, …, which is also what formulas see.
    """

    @explained_with_values
    def __init__(self, name: str, values: Values, f: Callable[..., Any]) -> None:
        if not callable(f):
            raise ModelError(f"The rule of {name!r} is {f!r}. Give a function f(x, a).")
        self.name, self.next_value = name, f
        self.values = values
        # The grid comes first, as it refuses more values than fit in memory.
        self.axis(name, ())
        self.values = list(values) if isinstance(values, range) else values

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"next_value": picklable(self.next_value)}

    def axis(self, name: str, actions: Sequence[str]) -> Axis:
        return Axis(name, positive_integer(len(self.values), f"The size of {name!r}"), self.values)

    def after(self, actions: Sequence[str]) -> np.ndarray:
        raise ModelError(f"The rule of {self.name!r} depends on the whole state, and has no table.")


class Period(Described):
    """Rises by one from `first` to `last`, both included, and then the process ends."""

    @explaining_misuse({"name": TEXT})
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
