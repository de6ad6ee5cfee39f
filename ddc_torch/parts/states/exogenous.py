"""State variables that move whatever is chosen: Markov chains, permanent traits and the period."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from ddc_torch.errors import ModelError
from ddc_torch.operators import Identity, Operator
from ddc_torch.operators.discretise import rouwenhorst, tauchen
from ddc_torch.parts.argument_checks import as_float64, find_name, positive_integer
from ddc_torch.parts.parameters.free import is_estimated
from ddc_torch.parts.states.autoregression import chain_law
from ddc_torch.parts.states.axis import Axis, Values
from ddc_torch.parts.states.base import ChainVariable, Described
from ddc_torch.parts.states.deferred_states import estimable
from ddc_torch.parts.states.estimated_transitions import Estimated, value_at_start
from ddc_torch.parts.states.state_arguments import explained, explained_with_values
from ddc_torch.support.memory_limits import require_memory
from ddc_torch.support.misuse import TEXT, DeclarationMisuse, explaining_misuse
from ddc_torch.support.torch_modes import requiring_grad


class Exogenous(ChainVariable):
    """One or more variables that move by a single transition, whatever is chosen."""

    operator: Operator


class Markov(Exogenous):
    """A Markov chain that moves whatever is chosen.

    Args:
        name: The name by which formulas read it, as `x.name`. By default it is also its column.
        matrix: The transition, whose rows are today's values and sum to 1. It has one leading
            dimension for the present value of each variable that is `given`.
        values: Its values, as numbers or text. By default they are 0, 1, 2, …
        interpolate: Whether the data may lie between the values.
        given: The names of the variables that the matrix depends on.
        hidden: Whether the agent sees it, but the data lack it.
        first: A hidden chain's initial probabilities, for a likelihood that conditions on the
            first state. By default they are its ergodic distribution. They may be `ddc.Free`,
            `f(theta)`, or `f(theta, x)`, which reads the seen state and any hidden variables that
            are declared earlier, and gives the probabilities along its last dimension.
        each_player: Whether each player of a game has its own copy, moved by its own luck.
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
        each_player: bool = False,
    ) -> None:
        self.operator = self._transition(matrix, given, f"The transition of {name!r}", f"{name}.p")
        axis = Axis(name, self.operator.shape[1], values, interpolate)
        self._set_axis(axis, hidden, first, each_player)


class AR1(Markov):
    """The process x' = intercept + rho·x + sigma·ε, with standard normal ε, as a Markov chain.

    Args:
        name, interpolate, hidden, first, each_player: These are as in `Markov`.
        rho, sigma, intercept: The coefficients. Where they are estimated, the grid stays that of
            their first values.
        n: The number of grid points.
        width: How many long-run standard deviations Tauchen's grid spans on each side.
        method: The discretisation, which is "tauchen" or "rouwenhorst".
        grid: Your own points for Tauchen's method, in place of `n` and `width`.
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
        each_player: bool = False,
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
        super().__init__(
            name,
            matrix,
            grid,
            interpolate=interpolate,
            hidden=hidden,
            first=first,
            each_player=each_player,
        )
        if any(map(is_estimated, coefficients)):
            law = chain_law(name, method, grid, *coefficients)
            self.operator = Estimated(self.operator, law, np.arange(n * n))
        self.axes[0].constants = requiring_grad(
            rho=rho, sigma=sigma, intercept=intercept, width=width
        )


class Joint(Exogenous):
    """Exogenous variables that move together, by one transition.

    Args:
        grids: Each variable's name and its values.
        transition: The matrix over their combinations, in which the first variable varies slowest.
        interpolate: Whether the data may lie between the values.
    """

    @explained
    @estimable("transition")
    def __init__(
        self, grids: Mapping[str, Values], transition: Any, *, interpolate: bool = False
    ) -> None:
        self.axes = [Axis(name, len(grid), grid, interpolate) for name, grid in grids.items()]
        title, prefix = f"The transition of {list(grids)}", f"{next(iter(grids), '')}.p"
        self.operator = self._transition(transition, (), title, prefix)
        size = int(np.prod([axis.size for axis in self.axes]))
        if self.operator.shape[0] != size:
            raise ModelError(
                f"The grids of {list(grids)} have {size} combinations, but their transition has "
                f"{self.operator.shape[0]} states. Make them agree."
            )


class Trait(Exogenous):
    """A characteristic that never changes.

    Args:
        name: The name by which formulas read it.
        values: Its values, as numbers or text. For a continuous one they give only its range, which
            is otherwise taken from the panel.
        continuous: Whether it is any real number, such as a test score, and needs no grid.
        hidden: Whether the agent knows it, but the data lack it.
        first: A hidden trait's probabilities, which it must have. They are as in `Markov`.
    """

    ends: tuple[float, float] | None = None

    @explained_with_values
    @estimable("first")
    def __init__(
        self,
        name: str,
        values: Values | None = None,
        *,
        continuous: bool = False,
        hidden: bool = False,
        first: Any = None,
    ) -> None:
        if continuous and (hidden or first is not None):
            raise ModelError(
                f"A continuous {name!r} cannot be hidden. Declare it as a NormalTrait, or give it "
                "values with their first probabilities."
            )
        if hidden and first is None:
            raise ModelError(
                f"The hidden {name!r} never changes, so nothing says how common its values are. "
                "Give its probabilities, as first=[...] or first=ddc.Free([...])."
            )
        if continuous:
            self.axes, self.operator = [Axis.of_continuous(name)], Identity(1)
            if values is not None:
                low, high = as_float64(values, f"The values of {name!r}").aminmax()
                self.ends = (float(low), float(high))
            return
        if values is None:
            raise DeclarationMisuse(f"Give the values of the trait {name!r}, or continuous=True.")
        axis = Axis(name, positive_integer(len(values), f"The size of {name!r}"), values)
        self._set_axis(axis, hidden, first, each_player=False)
        self.operator = Identity(len(values))


class Period(Described):
    """The period or age `name`. It rises by one from `first` to `last`, when the process ends."""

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
