"""The long-run rates of activity, entry and exit, before and after a change."""

import pandas as pd
import torch
from torch import Tensor

from ddc_torch.equations.solve import ModelSolution


def rates_table(
    before: ModelSolution, after: ModelSolution, shares: Tensor, out: int
) -> pd.DataFrame:
    """Tabulate the rates, where `out` is the action that counts as being out of the market."""
    rates = {"before": _rates(before, shares, out), "after": _rates(after, shares, out)}
    return pd.DataFrame(rates).assign(change=rates["after"] - rates["before"])


def _flows(solution: ModelSolution, out: int) -> Tensor:
    """Return the long-run probabilities of being active, and of entering, (2, types, players)."""
    beliefs = solution.beliefs
    idle = beliefs.ccp[:, :, out]
    active_next = beliefs.expect((1 - idle)[:, None])[:, 0, :, out]
    by_state = torch.stack([1 - idle, idle * active_next]).flatten(3)
    return torch.einsum("kmjx,mx->kmj", by_state, solution._long_run_mass)


def _rates(solution: ModelSolution, shares: Tensor, out: int) -> pd.Series:
    flows = _flows(solution, out)
    by_type = {"all": (shares[:, None] * flows).sum(1)}
    if len(shares) > 1:
        by_type |= {str(m + 1): flows[:, m] for m in range(len(shares))}
    rates: dict[tuple[str, int, str], float] = {}
    for m, (active, entering) in by_type.items():
        # In the long run as many leave as enter.
        by_name = {"activity": active, "entry": entering / (1 - active), "exit": entering / active}
        for player in range(len(active)):
            rates |= {(m, player + 1, name): float(v[player]) for name, v in by_name.items()}
    return pd.Series(rates).rename_axis(["type", "player", "rate"])
