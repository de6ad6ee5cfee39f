"""The check that a gone player's one action, the first terminal one, pays and moves nothing."""

from collections.abc import Sequence

import torch

from ddc_torch.errors import ModelError
from ddc_torch.parts.states import Continuous, Variable
from ddc_torch.parts.states.properties import name_of
from ddc_torch.shocks import Shocks
from ddc_torch.shocks.base import UNAVAILABLE
from ddc_torch.shocks.family import Family, wage_offers


def require_idle_stand_in(
    actions: Sequence[str], stand_in: int, variables: Sequence[Variable], shocks: Shocks
) -> None:
    """Refuse a game in which the action with this number would count again after an exit."""
    action = actions[stand_in]
    cause = f"A player who is gone counts as taking the first terminal action, {action!r}, so"
    if action in wage_offers(shocks):
        raise ModelError(f"{cause} that cannot have a wage offer. Put its pay in the utility.")
    for variable in variables:
        if isinstance(variable, Continuous) and action in getattr(variable.motion, "shifted", ()):
            raise ModelError(
                f"{cause} that cannot shift {name_of(variable)!r}. Let the other actions shift it."
            )
    if isinstance(shocks, Shocks) and not isinstance(shocks, Family):
        values = torch.full((1, len(actions)), UNAVAILABLE, dtype=torch.float64, device="cpu")
        values[0, stand_in] = 0.0
        if abs(mean := float(shocks.surplus(values, -1))) > 1e-9:
            raise ModelError(
                f"{cause} its shock must have the mean 0, and not {mean:.3g}. Subtract the mean in "
                "the family's `surplus`."
            )
