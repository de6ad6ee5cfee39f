"""Who is still in a game whose labelled players can leave for good.

A player who takes a terminal action is *gone* from the next period on. It keeps its place in the
action profile, where it has one action, the *stand-in*, and no payoff. So its value is zero, and
its choice has the probability one. Its own variables *rest* at one position.
"""

from collections.abc import Sequence

import numpy as np

from ddc_torch.parts.argument_checks import find_name
from ddc_torch.parts.states.axis import Axis
from ddc_torch.parts.states.endogenous import Endogenous, LaggedAction
from ddc_torch.parts.states.exogenous import Period
from ddc_torch.parts.states.properties import Variable, is_own, name_of


class Exits(Endogenous):
    """The variable `active`, which is 1 until a player takes one of the `terminal` actions.

    If the user's `variables` have taken that name, it is `still_active`.
    """

    def __init__(
        self, variables: Sequence[Variable], actions: Sequence[str], terminal: Sequence[str]
    ) -> None:
        self.terminal = [find_name(action, actions, "action") for action in terminal]
        self.stand_in = self.terminal[0]
        own = [*filter(is_own, variables)]
        self.lags = [variable.name for variable in own if isinstance(variable, LaggedAction)]
        self.resting = {name: self.stand_in * (name in self.lags) for name in map(name_of, own)}
        """The position of each of a gone player's own variables."""
        taken = {name for variable in variables for name in _stems(variable)}
        self.name = "active"
        while self.name in taken:
            self.name = f"still_{self.name}"

    def axis(self, name: str, actions: Sequence[str]) -> Axis:
        return Axis(name, 2)

    def after(self, actions: Sequence[str]) -> np.ndarray:
        stays = ~np.isin(np.arange(len(actions)), self.terminal)
        return np.repeat(stays[:, None], 2, axis=1).astype(np.int64)


def _stems(variable: Variable) -> list[str]:
    """List a variable's names, also without any player's number at their end."""
    single = isinstance(variable, Endogenous | Period)
    names = [name_of(variable)] if single else [axis.name for axis in variable.axes]  # type: ignore[union-attr]
    return [*names, *(name.rstrip("0123456789").removesuffix("_") for name in names)]
