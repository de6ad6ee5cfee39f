"""`ddc.Firms`, and the checks of the model that it is part of."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from ddc_torch.errors import ModelError
from ddc_torch.parts.argument_checks import positive_integer
from ddc_torch.parts.states import Controlled, Period, Variable
from ddc_torch.parts.states.properties import is_continuous, is_own, name_of

RESERVED = ("entrant", "entrants", "firms", "rivals")
"""What formulas read of the industry, so that no variable may have these names."""


@dataclass(frozen=True)
class Firms:
    """An industry of anonymous firms, which leave for good and are replaced by new ones.

    A period begins with n incumbents and min(`entrants`, `most` − n) potential entrants. All choose
    at once, with private shocks, in a symmetric equilibrium. A terminal action ends a firm, and for
    a potential entrant it means staying out. All others are the next period's incumbents.

    Args:
        most: The largest number of incumbents that a market can have.
        entrants: The number of potential entrants in each period, where there is room for them.
        at: The own state in which a potential entrant chooses, as {variable: value}. From there it
            moves like any firm. A variable that is left out has its first value.
    """

    most: int
    entrants: int = 0
    at: Any = None

    def __post_init__(self) -> None:
        most, entrants = positive_integer(self.most, "most, the number of firms,"), self.entrants
        if isinstance(entrants, bool) or not isinstance(entrants, Integral) or int(entrants) < 0:
            raise ModelError(f"entrants is {entrants!r}. Give a whole number, 0 or more.")
        at = dict(self.at) if isinstance(self.at, Mapping) else self.at
        vars(self).update(most=most, entrants=int(entrants), at=copy.deepcopy(at))


def require_suitable(firms: Firms, variables: Sequence[Variable], terminal: Sequence[str]) -> None:
    """Refuse variables and actions with which anonymous firms cannot be modelled."""
    if firms.entrants and not terminal:
        raise ModelError(
            "A potential entrant needs a way to stay out. Name that action in terminal=[…], which "
            "is also how an incumbent leaves."
        )
    own = {name_of(variable) for variable in variables if is_own(variable)}
    for variable in variables:
        name, given = name_of(variable), {*getattr(variable, "given", ())}
        if isinstance(variable, Period):
            raise ModelError(
                f"An industry of firms has no last period. Declare {name!r} as a Markov chain that "
                "moves on for certain, and stays in its last value."
            )
        if is_continuous(variable):
            raise ModelError(
                f"In an industry of firms, {name!r} needs a grid. Declare it as an AR1, a Markov "
                "chain or a Trait with values, and snap the data."
            )
        if given & {"entrants", "firms", "rivals"}:
            raise ModelError(
                f"The transition of {name!r} is given the number of firms, but firms affect each "
                "other only through their payoffs. Put that effect into the utility."
            )
        if name not in own and (isinstance(variable, Controlled) or given & {*own, "entrant"}):
            raise ModelError(
                f"{name!r} is the whole market's, so no single firm's action or state can move it. "
                "If each firm has its own, declare it with each_player=True."
            )
