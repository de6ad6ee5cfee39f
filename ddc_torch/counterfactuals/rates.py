"""The long-run rates of activity, entry and exit, before and after a change."""

import pandas as pd
import torch
from torch import Tensor

from ddc_torch.equations.solve import ModelSolution
from ddc_torch.parts.firms.space import FirmSpace


def rates_table(
    before: ModelSolution, after: ModelSolution, shares: Tensor, out: int
) -> pd.DataFrame:
    """Tabulate the rates, where `out` is the action that counts as being out of the market."""
    rates = {"before": _rates(before, shares, out), "after": _rates(after, shares, out)}
    table = pd.DataFrame(rates).assign(change=rates["after"] - rates["before"])
    return table if before.model.firms is None else table.droplevel("player")


def _flows(solution: ModelSolution, out: int) -> Tensor:
    """Return the long-run chances of being active, entering and being out, (3, types, players).

    Of anonymous firms they are the mean numbers in a market.
    """
    beliefs = solution.beliefs
    if isinstance(space := solution.model.space, FirmSpace):
        by_state = beliefs.rivals.totals(_of_firms(solution, space))
    else:
        idle = beliefs.ccp[:, :, out]
        active_next = beliefs.expect((1 - idle)[:, None])[:, 0, :, out]
        by_state = torch.stack([1 - idle, idle * active_next, idle])
    return torch.einsum("kmjx,mx->kmj", by_state.flatten(3), solution._long_run_mass)


def _of_firms(solution: ModelSolution, space: FirmSpace) -> Tensor:
    """Mark the incumbents, give the chance to enter, and mark the potential entrants."""
    ccp, goes_on = solution.beliefs.ccp, solution.model.declaration.moves().goes_on
    entrant = space.value("entrant", space.along("entrant", ccp.device)).expand_as(ccp[:, :, 0])
    return torch.stack(
        [1 - entrant, entrant * ccp[:, :, goes_on.nonzero()[0].tolist()].sum(2), entrant]
    )


def _rates(solution: ModelSolution, shares: Tensor, out: int) -> pd.Series:
    flows = _flows(solution, out)
    by_type = {"all": (shares[:, None] * flows).sum(1)}
    if len(shares) > 1:
        by_type |= {str(m + 1): flows[:, m] for m in range(len(shares))}
    rates: dict[tuple[str, int, str], float] = {}
    for m, (active, entering, idle) in by_type.items():
        # In the long run as many leave as enter.
        by_name = {"activity": active, "entry": entering / idle, "exit": entering / active}
        for player in range(len(active)):
            rates |= {(m, player + 1, name): float(v[player]) for name, v in by_name.items()}
    return pd.Series(rates).rename_axis(["type", "player", "rate"])
