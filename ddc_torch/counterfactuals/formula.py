"""A user's function of θ, the state and the action, as a table on the grid."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ddc_torch.errors import OptionError
from ddc_torch.models import Model
from ddc_torch.parts.formulas import Domain, NonlinearUtility, stack_players
from ddc_torch.parts.views import Action, Parameters, State


class Formula:
    """Its terms are (1, players, own actions or profiles, L or 1, Z or 1)."""

    def __init__(self, model: Model, function: Callable[..., Any], what: str) -> None:
        """`function` takes (theta, x, a), or just (x, a)."""
        function = function if reads_theta(function, what) else partial(_without_theta, function)
        self._domain = Domain(model.space, model.actions, model.dynamics.profiles, model.allowed)
        named = Parameters(model.names, model.theta.detach()[:1])
        for player in range(model.n_players):
            self._domain.evaluate(partial(function, named), player, what)
        self.columns = sorted(map(model.names.index, named._read))
        """Those of θ that it reads."""
        self._table = NonlinearUtility(function, model.names, self._domain, None, self.columns)
        self._table.what = what
        # So that an entry that is no number is refused at once.
        self._table(model.theta.detach()[:1])

    def __call__(self, theta: Tensor) -> Tensor:
        """At one type's θ."""
        return self._smallest(self._table(theta)[0])

    def slopes(self, theta: Tensor) -> list[Tensor]:
        """One term for each of `columns`."""
        return [*map(self._smallest, self._table.slopes(theta))] if self.columns else []

    def _smallest(self, term: Tensor) -> Tensor:
        own = [self._domain.by_own_action(part, j) for j, part in enumerate(term.unbind(1))]
        found = [part for part in own if part is not None]
        return stack_players(found) if len(found) == len(own) else term


def reads_theta(function: Any, what: str) -> bool:
    """Whether it takes (theta, x, a). If it takes (x, a) too, as with a default, it does not."""
    if callable(function):
        try:
            signature = inspect.signature(
                function.forward if isinstance(function, torch.nn.Module) else function
            )
        except (TypeError, ValueError):
            return False
        for count in (2, 3):
            try:
                signature.bind(*range(count))
            except TypeError:
                continue
            return count == 3
    raise OptionError(f"{what} is {function!r:.80}. Give a function f(x, a), or f(theta, x, a).")


def _without_theta(function: Callable[..., Any], _: Parameters, x: State, a: Action) -> Any:
    return function(x, a)
