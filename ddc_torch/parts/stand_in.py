"""The check that a gone player's one action, the first terminal one, pays and moves nothing."""

from collections.abc import Sequence

import torch

from ddc_torch.errors import ModelError
from ddc_torch.parts.continuous.laws import Choices, Law, continuous_laws
from ddc_torch.parts.states import Variable
from ddc_torch.shocks import Shocks
from ddc_torch.shocks.base import UNAVAILABLE
from ddc_torch.shocks.family import Family, wage_offers


def require_idle_stand_in(
    actions: Sequence[str],
    stand_in: int,
    n_players: int,
    variables: Sequence[Variable],
    shocks: Shocks,
) -> None:
    """Refuse a game in which the action with this number would count again after an exit."""
    action = actions[stand_in]
    cause = f"A player who is gone counts as taking the first terminal action, {action!r}, so"
    if action in wage_offers(shocks):
        raise ModelError(f"{cause} that cannot have a wage offer. Put its pay in the utility.")
    others = [f"not {name}" if name == action else name for name in actions]
    for law in continuous_laws(variables):
        if _works_with(law, actions, n_players) and not _works_with(law, others, n_players):
            raise ModelError(
                f"{cause} that cannot move {list(law.names)}. Write their law in the other actions."
            )
    if isinstance(shocks, Shocks) and not isinstance(shocks, Family):
        values = torch.full((1, len(actions)), UNAVAILABLE, dtype=torch.float64, device="cpu")
        values[0, stand_in] = 0.0
        if abs(mean := float(shocks.surplus(values, -1))) > 1e-9:
            raise ModelError(
                f"{cause} its shock must have the mean 0, and not {mean:.3g}. Subtract the mean in "
                "the family's `surplus`."
            )


def _works_with(law: Law, actions: Sequence[str], n_players: int) -> bool:
    """Say whether the law can be evaluated if the actions have these names."""
    taken = torch.zeros(n_players, 2, dtype=torch.int64, device="cpu")
    values = torch.ones(2, len(law.names), dtype=torch.float64, device="cpu")
    try:
        law.next_values(law.start, values, Choices(actions, taken), 0 * values)
    except ModelError:
        return False
    return True
