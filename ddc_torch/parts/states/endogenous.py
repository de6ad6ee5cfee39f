"""State variables that choices move: a lagged action, stocks, rules and controlled chains."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from ddc_torch.errors import ModelError
from ddc_torch.operators import Operator
from ddc_torch.parts.argument_checks import as_float64, find_name, positive_integer
from ddc_torch.parts.states.axis import Axis, Values, variable_name
from ddc_torch.parts.states.base import ChainVariable, Concealable, Described, checked_transition
from ddc_torch.parts.states.deferred_states import estimable
from ddc_torch.parts.states.estimated_transitions import (
    by_action,
    by_position,
    shock_law,
    value_at_start,
)
from ddc_torch.parts.states.state_arguments import explained, explained_with_values
from ddc_torch.parts.user_formulas import FAILURES, failure
from ddc_torch.support.memory_limits import require_memory
from ddc_torch.support.pickling import picklable
from ddc_torch.support.torch_modes import requiring_grad


class Endogenous(Described, ABC):
    """A variable that the action moves for certain, after which chance may move it again."""

    name: str
    shock: Operator | None = None

    @abstractmethod
    def axis(self, name: str, actions: Sequence[str]) -> Axis:
        """Return the grid of one player's copy, which has this name."""

    @abstractmethod
    def after(self, actions: Sequence[str]) -> np.ndarray:
        """Return the post-decision position for each (action, position)."""


class LaggedAction(Endogenous):
    """The last period's action, which formulas read by `name`. Its labels are the actions."""

    @explained
    def __init__(self, name: str = "lag") -> None:
        self.name = variable_name(name)

    def axis(self, name: str, actions: Sequence[str]) -> Axis:
        return Axis(name, len(actions), actions)

    def after(self, actions: Sequence[str]) -> np.ndarray:
        return np.repeat(np.arange(len(actions))[:, None], len(actions), axis=1)


class Stock(Endogenous, Concealable):
    """A level from 0 to n − 1, such as experience or an inventory, that actions and shocks move.

    The action moves it first, and then a shock. After each of the two it is cut to its range.

    Args:
        name: The name by which formulas read it.
        n: The number of levels.
        moves: For an action's name, what it adds, or a function from the array of levels to the
            new levels. Other actions leave the level alone.
        shocks: Each random change of the level, mapped to its probability.
        hidden, first: These are as in `Markov`. Without `first`, a hidden stock needs a stationary
            first state. In a game, all players see each one's copy.
    """

    constants: tuple[str, ...] = ()
    hidden: bool = False

    @explained
    @estimable("shocks", "first")
    def __init__(
        self,
        name: str,
        n: int,
        moves: Mapping[str, int | Callable[[np.ndarray], Any]],
        shocks: Any = None,
        *,
        hidden: bool = False,
        first: Any = None,
    ) -> None:
        self.name, self.moves = variable_name(name), dict(moves)
        self.n = positive_integer(n, f"The number of levels of {name!r}")
        require_memory(16.0 * n, f"State variable {name!r} with {n:,} levels", "Use fewer.")
        self._set_first(name, self.n, hidden, first)
        if hidden:
            self.hidden = True
        if shocks is not None:
            declared, shocks = shocks, value_at_start(shocks)
            if not isinstance(shocks, Mapping):
                raise ModelError(f"Give the shocks of {name!r} as {{change: probability}}.")
            self.constants = requiring_grad(probabilities=shocks)
            levels = np.arange(n)[:, None]
            targets = self._levels(levels + np.array(list(shocks)), "shocks")
            probabilities = as_float64(list(shocks.values()), f"The shocks of {name!r}").numpy()
            rows, probabilities = np.broadcast_arrays(levels, probabilities)
            matrix = scipy.sparse.coo_array(
                (probabilities.ravel(), (rows.ravel(), targets.ravel())), shape=(n, n)
            )
            small = n <= 256
            start = checked_transition(
                matrix.toarray() if small else matrix, f"The shock distribution of {name!r}"
            )
            self.shock = shock_law(declared, start, name, targets)

    def __getstate__(self) -> dict[str, Any]:
        moves = vars(self).get("moves", {})
        return vars(self) | {"moves": {key: picklable(move) for key, move in moves.items()}}

    def axis(self, name: str, actions: Sequence[str]) -> Axis:
        axis = Axis(name, self.n)
        axis.constants, axis.hidden = self.constants, self.hidden
        return axis

    def after(self, actions: Sequence[str]) -> np.ndarray:
        return self._levels(self.uncut(actions), "moves")

    def uncut(self, actions: Sequence[str]) -> np.ndarray:
        """Return the level that each (action, level) leads to, before it is cut to the range."""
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

    def _levels(self, moved: Any, argument: str) -> np.ndarray:
        moved = np.asarray(moved)
        if not np.array_equal(moved, np.round(moved)):
            raise ModelError(f"The {argument} of {self.name!r} must be whole numbers of levels.")
        return np.clip(moved, 0, self.n - 1).astype(np.int64)


class Counter(Stock):
    """A level that one action resets, and that otherwise grows at random, such as mileage.

    Args:
        name, n, hidden, first: These are as in `Stock`.
        reset: The name of the action that sets the level to 0.
        increments: The probabilities that the level then rises by 0, 1, 2, …
    """

    @explained
    @estimable("increments", "first")
    def __init__(
        self,
        name: str,
        n: int,
        reset: str,
        increments: Any = (0.0, 1.0),
        *,
        hidden: bool = False,
        first: Any = None,
    ) -> None:
        shocks = by_position(increments)
        super().__init__(name, n, {reset: np.zeros_like}, shocks, hidden=hidden, first=first)


class Rule(Endogenous):
    """A variable whose next value is a known function of the whole state and the action.

    Args:
        name: The name by which formulas read it.
        values: All values that it can take, as numbers or text.
        f: The next value, `f(x, a)`. For text it gives the position 0, 1, 2, …, as formulas see it.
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


class Controlled(ChainVariable):
    """A Markov chain with one transition for each action, or in a game for each action profile.

    Args:
        name, values, interpolate, given: These are as in `Markov`.
        matrices: The transitions, in the order of the actions. Among action profiles, the first
            player's action varies slowest.
        each_player: Whether each player of a game has its own copy, moved by its own action and
            its own luck. There is then one matrix for each of a player's own actions.
        hidden, first: These are as in `Stock`.
    """

    @explained
    @estimable("matrices", "first", listed=True)
    def __init__(
        self,
        name: str,
        matrices: Any,
        values: Values | None = None,
        *,
        interpolate: bool = False,
        given: Sequence[str] = (),
        each_player: bool = False,
        hidden: bool = False,
        first: Any = None,
    ) -> None:
        self.operators = [
            self._transition(
                matrix, given, f"The transition of {name!r} under action {k}", f"{name}.p{k}_"
            )
            for k, matrix in enumerate(by_action(matrices))
        ]
        sizes = [operator.shape[1] for operator in self.operators]
        if len(set(sizes)) != 1:
            raise ModelError(
                f"The transitions of {name!r} have sizes {sizes}. Give one matrix for each "
                "action, all of one size."
            )
        self._set_axis(Axis(name, sizes[0], values, interpolate), hidden, first, each_player)
