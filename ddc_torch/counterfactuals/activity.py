"""Long-run activity, entry and exit, before and after a change of parameters or transitions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from ddc_torch.counterfactuals.population import type_shares
from ddc_torch.equations.solve import ModelSolution, solve
from ddc_torch.errors import ConvergenceWarning, OptionError, warn
from ddc_torch.estimation.estimated import Estimate
from ddc_torch.models import Model
from ddc_torch.parts.arguments import find_name, positive_integer
from ddc_torch.parts.states import Variable
from ddc_torch.process.recurrence import require_long_run


@dataclass(frozen=True)
class Counterfactual:
    """Two solutions, and their long-run rates."""

    before: ModelSolution
    after: ModelSolution
    table: pd.DataFrame
    """Rows are (type, player, rate), where type "all" weighs the types by their shares."""


def counterfactual(
    baseline: Estimate | ModelSolution | Model,
    *,
    theta: Any = None,
    states: Sequence[Variable] = (),
    inactive: str | None = None,
    path_steps: int = 4,
) -> Counterfactual:
    """Change the model, solve it again from the baseline, and compare the long-run rates.

    Args:
        baseline: A result, a solution or a model.
        theta: New parameters: a mapping from some names to values, or all of θ.
        states: State variables that replace those of the same name.
        inactive: The action that counts as being out of the market. By default, the first.
        path_steps: A game's θ moves in this many steps, so that the equilibrium is followed
            and not exchanged for another.
    """
    remedy = "Solve the model with other parameters, from model.with_parameters, and simulate it."
    require_long_run((baseline if isinstance(baseline, Model) else baseline.model).dynamics, remedy)
    if isinstance(baseline, Model):
        baseline = solve(baseline)
    before = baseline if isinstance(baseline, ModelSolution) else baseline.solution
    model, shares = before.model, type_shares(baseline, before.model)
    if not getattr(baseline, "converged", True):
        message = "The counterfactual starts from an estimate that did not converge."
        warn(message, ConvergenceWarning)
    states = [states] if isinstance(states, Variable) else states
    out = 0 if inactive is None else find_name(inactive, model.actions, "action", OptionError)
    if theta is None and not states:
        raise OptionError("Nothing is changed. Pass theta={name: value}, or states=[...].")
    moved = model.with_states(*states).unconstrained()
    changed = moved.with_parameters(theta, n_types=model.n_types)
    steps = positive_integer(path_steps, "path_steps", OptionError)
    steps = steps if model.n_players > 1 and theta is not None else 1
    after = before
    for step in range(1, steps + 1):
        on_path = changed.with_parameters(torch.lerp(moved.theta, changed.theta, step / steps))
        after = solve(on_path, start=after if changed.n_states == model.n_states else None)

    table = pd.DataFrame(
        {"before": _rates(before, shares, out), "after": _rates(after, shares, out)}
    )
    table["change"] = table["after"] - table["before"]
    return Counterfactual(before, after, table)


def _flows(solution: ModelSolution, out: int) -> Tensor:
    """The long-run chances of being active, and of entering, (2, types, players)."""
    beliefs = solution.beliefs
    idle = beliefs.ccp[:, :, out]
    active_next = beliefs.over_rivals(beliefs.dynamics.expect((1 - idle)[:, None]))[:, 0, :, out]
    chances = torch.stack([1 - idle, idle * active_next]).flatten(3)
    return torch.einsum("kmjx,mx->kmj", chances, solution.ergodic)


def _rates(solution: ModelSolution, shares: Tensor, out: int) -> pd.Series:
    flows = _flows(solution, out)
    by_type = {"all": (shares[:, None] * flows).sum(1)}
    if len(shares) > 1:
        by_type |= {str(kind + 1): flows[:, kind] for kind in range(len(shares))}
    rates: dict[tuple[str, int, str], float] = {}
    for kind, (active, entering) in by_type.items():
        # In the long run as many leave as enter.
        found = {"activity": active, "entry": entering / (1 - active), "exit": entering / active}
        for player in range(len(active)):
            rates |= {(kind, player + 1, name): float(v[player]) for name, v in found.items()}
    return pd.Series(rates).rename_axis(["type", "player", "rate"])
