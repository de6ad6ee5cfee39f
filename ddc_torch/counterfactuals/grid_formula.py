"""A user's function of θ, the state and the action, such as a tax, as a table on the grid."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ddc_torch.counterfactuals.accepted_wages import wage_measures
from ddc_torch.counterfactuals.industry_measures import industry_measures
from ddc_torch.errors import ModelError, OptionError
from ddc_torch.models import Model
from ddc_torch.parts.utility.flow_utility import Domain, NonlinearUtility, stack_players
from ddc_torch.parts.utility.formula_arguments import Action, Parameters, State
from ddc_torch.parts.utility.gradient_check import lost_slope
from ddc_torch.support.misuse import accepts

Measures = Mapping[str, Callable[..., Any]]
"""By name, the functions of states and actions whose means make a counterfactual's paths."""

CHANGED = (
    "gives other values than it did in the call. In a loop, bind the loop's variable, as in "
    "lambda theta, x, a, rate=rate: …"
)


class GridFormula:
    """A function whose tables are (1, players, own actions or profiles, L or 1, Z or 1).

    It is evaluated at the model's θ at once: a function that a loop made may mean another later.
    """

    def __init__(
        self,
        model: Model,
        function: Callable[..., Any],
        what: str,
        slopes: bool,
        domain: Domain | None = None,
    ) -> None:
        """`function` takes (theta, x, a), or just (x, a). The `domain` is by default the grid."""
        function = function if reads_theta(function, what) else partial(_without_theta, function)
        self._domain, self._has_slopes = domain or model._domain(None, None), slopes
        self._theta, self.function = model.theta.detach(), function
        named = Parameters(model.names, self._theta[:1])
        for player in range(model.n_players):
            self._domain.evaluate(partial(function, named), player, what)
        self.columns = sorted(map(model.names.index, named._read))
        """The columns of θ that the function reads."""
        self._table = NonlinearUtility(function, model.names, self._domain, None, self.columns)
        self._table.what, self._table.remedy = what, "Make it finite there, as with torch.where."
        rows = self._theta.split(1) if self.columns else [self._theta[:1]]
        self._values, self._slopes = [*map(self._evaluate, rows)], [list[Tensor]()] * len(rows)
        if slopes and self.columns:
            self._slopes = [[*map(self._smallest, self._table.slopes(row))] for row in rows]
            if fault := lost_slope(self._table, self._theta[:1]):
                raise ModelError(fault.message)

    def __call__(self, theta: Tensor) -> Tensor:
        """Return the function's table at one type's θ."""
        type_index = self._type_with(theta)
        return self._evaluate(theta) if type_index is None else self._values[type_index]

    def on(
        self, model: Model, states: Tensor | None = None, exact: Mapping[str, Tensor] | None = None
    ) -> "GridFormula":
        """Evaluate it on a model with other points, or at listed states with `exact` values."""
        domain = model._domain(states, exact)
        return GridFormula(model, self.function, self._table.what, self._has_slopes, domain)

    def slopes(self, theta: Tensor) -> list[Tensor]:
        """Return its derivative in each of `columns`, at the θ of one of the model's types."""
        type_index = self._type_with(theta)
        assert type_index is not None
        return self._slopes[type_index]

    @cached_property
    def is_zero(self) -> bool:
        """Whether it is zero everywhere, and so are its slopes in θ."""
        if any(bool(table.any()) for table in self._values):
            return False
        rows = self._theta.split(1) if self.columns else ()
        return not any(bool(slope.any()) for row in rows for slope in self._table.slopes(row))

    def require_unchanged(self) -> None:
        """Refuse a function whose values have changed, before it is evaluated anew."""
        if not torch.equal(self._evaluate(self._theta[:1]), self._values[0]):
            raise OptionError(f"{self._table.what} {CHANGED}")

    def _type_with(self, theta: Tensor) -> int | None:
        near = torch.isclose(self._theta[:, self.columns], theta[:, self.columns], 1e-12, 1e-15)
        return next(iter(near.all(1).nonzero()[:, 0].tolist()), None)

    def _evaluate(self, theta: Tensor) -> Tensor:
        return self._smallest(self._table(theta)[0]).clone()

    def _smallest(self, term: Tensor) -> Tensor:
        """Index a table by the player's own action, if it does not depend on the rivals'."""
        by_player = [self._domain.by_own_action(part, j) for j, part in enumerate(term.unbind(1))]
        reduced = [part for part in by_player if part is not None]
        return stack_players(reduced) if len(reduced) == len(by_player) else term


def formulas_of(
    model: Model, measures: Measures | None, slopes: bool = False
) -> dict[str, GridFormula]:
    """Check the user's measures, and evaluate them on this model's grid."""
    if measures is not None and not isinstance(measures, Mapping):
        raise OptionError(f"measures is {measures!r:.80}. Give a dict from names to f(x, a).")
    for name in measures or ():
        if not isinstance(name, str) or name in model.actions:
            raise OptionError(
                f"A measure is named {name!r}. Give text other than an action's name: each action "
                "is a measure already."
            )
        if name in industry_measures(model):
            raise OptionError(
                f"A measure is named {name!r}, which an industry has already. Rename it."
            )
        if name in wage_measures(model):
            raise OptionError(
                f"A measure is named {name!r}, as the mean accepted wage is. Give it another name."
            )
    return {
        name: GridFormula(model, f, f"Measure {name!r}", slopes)
        for name, f in {**industry_measures(model), **(measures or {})}.items()
    }


def reads_theta(function: Any, what: str) -> bool:
    """Say whether a function takes (theta, x, a). If it can take (x, a) too, it does not."""
    called = function.forward if isinstance(function, torch.nn.Module) else function
    for n_arguments in (2, 3):
        if accepts(called, *range(n_arguments)):
            return n_arguments == 3
    raise OptionError(f"{what} is {function!r:.80}. Give a function f(x, a), or f(theta, x, a).")


def _without_theta(function: Callable[..., Any], _: Parameters, x: State, a: Action) -> Any:
    return function(x, a)
