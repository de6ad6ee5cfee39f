"""What the paths of an industry follow beside its actions: its firms, entries and exits."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress

import torch
from torch import Tensor

from ddc_torch.data.firms.implied_actions import available_to
from ddc_torch.models import Model
from ddc_torch.parts.utility.formula_arguments import Action, State

_GROUPS = ((0, "incumbents"), (1, "entrants"))


def industry_measures(model: Model) -> dict[str, Callable[[State, Action], Tensor]]:
    """Return them as formulas, which like all others are summed over a market's choosers."""
    if model.firms is None:
        return {}
    terminal = model.declaration.terminal
    measures = {"entries": partial(_entering, terminal), "exits": partial(_leaving, terminal)}
    measures = {"firms": partial(_incumbent)} | (measures if terminal else {})
    for action in _among_several(model, model.actions) if model.firms.entrants else ():
        measures |= {f"{action} by {who}": partial(_taking, action, k) for k, who in _GROUPS}
    return {name: measure for name, measure in measures.items() if name not in model.actions}


def unreported(model: Model) -> set[str]:
    """Name the measures that pool incumbents with potential entrants, or only repeat others."""
    assert model.firms is not None
    if not model.firms.entrants:
        return {*model.actions} if model.n_actions == 2 and model.declaration.terminal else set()
    # An action may have taken the name of the entries or the exits.
    names = {*model.actions} - {"firms", "entries", "exits"}
    for k, who in _GROUPS:
        can = [*compress(model.actions, available_to(model, entrants=bool(k)))]
        names |= {f"{a} by {who}" for a in {*model.actions} - {*_among_several(model, can)}}
    return names & {*model.actions, *industry_measures(model)}


def _among_several(model: Model, actions: Sequence[str]) -> list[str]:
    """Leave out a sole way to end and a sole way to go on, which exits and entries count."""
    ends = [action in model.declaration.terminal for action in actions]
    return [action for action, end in zip(actions, ends, strict=True) if ends.count(end) > 1]


def _taking(action: str, entrant: int, x: State, a: Action) -> Tensor:
    return a[action] * (x.entrant == entrant)


def _incumbent(x: State, a: Action) -> Tensor:
    return 1 - x.entrant


def _entering(terminal: Sequence[str], x: State, a: Action) -> Tensor:
    return x.entrant * (1 - _stopping(terminal, a))


def _leaving(terminal: Sequence[str], x: State, a: Action) -> Tensor:
    return (1 - x.entrant) * _stopping(terminal, a)


def _stopping(terminal: Sequence[str], a: Action) -> Tensor:
    return torch.stack([a[name] for name in terminal]).amax(0)
