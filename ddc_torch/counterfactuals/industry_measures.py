"""What the paths of an industry follow beside its actions: its firms, entries and exits."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from ddc_torch.models import Model
from ddc_torch.parts.utility.formula_arguments import Action, State


def industry_measures(model: Model) -> dict[str, Callable[[State, Action], Tensor]]:
    """Return them as formulas, which like all others are summed over a market's choosers."""
    if model.firms is None:
        return {}
    terminal = model.declaration.terminal
    measures = {"entries": partial(_entering, terminal), "exits": partial(_leaving, terminal)}
    measures = {"firms": partial(_incumbent)} | (measures if terminal else {})
    return {name: measure for name, measure in measures.items() if name not in model.actions}


def _incumbent(x: State, a: Action) -> Tensor:
    return 1 - x.entrant


def _entering(terminal: Sequence[str], x: State, a: Action) -> Tensor:
    return x.entrant * (1 - _stopping(terminal, a))


def _leaving(terminal: Sequence[str], x: State, a: Action) -> Tensor:
    return (1 - x.entrant) * _stopping(terminal, a)


def _stopping(terminal: Sequence[str], a: Action) -> Tensor:
    return torch.stack([a[name] for name in terminal]).amax(0)
