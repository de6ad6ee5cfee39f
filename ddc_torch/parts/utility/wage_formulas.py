"""The formulas of wage offers: the mean log wage, and the density of the one that is seen.

A row with a wage has the likelihood f(wage) · P(choice | wage). The first factor is an ordinary
outcome, whose distribution is that of all offers. The second corrects it for selection.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Normal

from ddc_torch.errors import ModelError
from ddc_torch.parts.parameters.shock_numbers import ShockNumbers
from ddc_torch.parts.user_formulas import NamedColumns, require_arguments
from ddc_torch.parts.utility.flow_utility import NonlinearUtility
from ddc_torch.parts.utility.formula_arguments import Action, State, as_double
from ddc_torch.parts.utility.outcome_formulas import Outcome
from ddc_torch.shocks import Wage
from ddc_torch.support.pickling import picklable
from ddc_torch.support.torch_modes import tracked


class MeanWage(NonlinearUtility):
    """One action's mean log wage as a function of θ, on a domain that has this action alone."""

    what = "The mean log wage"
    remedy = "Make it finite wherever that action is available, as with x.years.log1p()."

    def unchecked(self, theta: Tensor) -> Tensor:
        """Return the term even where it is not finite, for a search to step back from."""
        return self._evaluate(theta, guarded=tracked(theta) and self.domain.allowed is not None)


def wage_column(wage: Wage, player: int, n_players: int) -> str:
    """Return the panel's column in which a player's accepted offers are seen."""
    return wage.column if n_players == 1 else f"{wage.column}_{player + 1}"


def columns_of(wages: Mapping[str, Wage], n_players: int) -> list[tuple[int, str, list[str]]]:
    """List each column of wages as its player, its name, and the actions whose wage it holds."""
    columns: dict[tuple[int, str], list[str]] = {}
    for action, wage in wages.items():
        for player in range(n_players):
            columns.setdefault((player, wage_column(wage, player, n_players)), []).append(action)
    return [(player, column, actions) for (player, column), actions in columns.items()]


def with_wages(
    outcomes: Mapping[str, Outcome] | None,
    wages: Mapping[str, Wage],
    numbers: ShockNumbers,
    n_players: int,
) -> dict[str, Outcome] | None:
    """Return the user's outcomes, and one more for each column of wages."""
    for action, wage in wages.items():
        require_arguments(wage.mean, f"The mean log wage of {action!r}", "theta", "x")
    columns = {column: actions for _, column, actions in columns_of(wages, n_players)}
    for column in (column for column in columns if column in (outcomes or ())):
        raise ModelError(
            f"{column!r} is both an outcome and the column of a Wage, so it would count twice. "
            "Drop it from outcomes."
        )
    seen = {
        column: Applied(_offer, numbers, actions, *(wages[action].mean for action in actions))
        for column, actions in columns.items()
    }
    return {**(outcomes or {}), **seen} or None


class Applied(partial[Any]):
    """A partial, so that a network in a mean is found, and one that takes lambdas to a pickle."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Applied, (self.func, *map(picklable, self.args))


def _offer(numbers: ShockNumbers, actions: Sequence[str], *arguments: Any) -> Normal:
    """Return the distribution of the chosen action's offer, as it would be measured."""
    *means, theta, x, a = arguments
    mean = deviation = torch.zeros_like(a[actions[0]])
    for action, formula in zip(actions, means, strict=True):
        sd, error = (numbers.by_row(f"{name}.{action}", theta) for name in ("sd", "error"))
        mean = torch.where(a[action] > 0, as_double(formula(theta, x), mean.device), mean)
        deviation = deviation + a[action] * (sd**2 + error**2) ** 0.5
    return Normal(mean, deviation)


def ignoring_action(
    mean: Callable[..., Any], theta: NamedColumns, x: State, a: Action
) -> Tensor | float:
    """Call a mean log wage as a utility is called."""
    return mean(theta, x)  # type: ignore[no-any-return]
