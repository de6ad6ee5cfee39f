"""Measures: the functions of states and actions whose means make a counterfactual's paths."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from ddc_torch.counterfactuals.grid_formula import GridFormula
from ddc_torch.counterfactuals.primitives import Primitives, nonzero_columns
from ddc_torch.errors import OptionError
from ddc_torch.models import Model
from ddc_torch.process.layout import weigh
from ddc_torch.process.policy import Policy

Measures = Mapping[str, Callable[..., Any]]


def formulas_of(
    model: Model, measures: Measures | None, slopes: bool = False
) -> dict[str, GridFormula]:
    """Check the user's measures, and evaluate them on this model's grid."""
    if measures is not None and not isinstance(measures, Mapping):
        raise OptionError(f"measures is {measures!r:.80}. Give a dict from names to f(x, a).")
    for name in measures or ():
        if not isinstance(name, str) or name in model.actions:
            raise OptionError(
                f"A measure is named {name!r}. Give text other than an action's name: each action "
                "is a measure already."
            )
    return {
        name: GridFormula(model, f, f"Measure {name!r}", slopes)
        for name, f in (measures or {}).items()
    }


class MeasureTables:
    """The measures under one type's primitives. Each action is one, and those come first."""

    def __init__(self, primitives: Primitives, formulas: Mapping[str, GridFormula]) -> None:
        self._primitives, self._formulas = primitives, [*formulas.values()]
        self._tables = [formula(primitives.theta) for formula in self._formulas]

    def means(self, policy: Policy, rows: slice) -> Tensor:
        """Average over the actions in each state of these rows, (measures × players, states)."""
        others = [_mean(policy, _cut(table, rows))[0] for table in self._tables]
        return torch.cat([*policy.ccp[0].unbind(1), *others]).flatten(1)

    def tangent(
        self,
        policy: Policy,
        rows: slice,
        direction: Tensor,
        log_ccp: Tensor,
        joint: Callable[[], Policy],
    ) -> Tensor:
        """Differentiate `means`, with the columns first. `joint` gives the policy's derivative."""
        ccp, weights, others = policy.ccp * log_ccp, self._primitives.inherited(direction).T, []
        for formula, whole in zip(self._formulas, self._tables, strict=True):
            table = _cut(whole, rows)
            by_own_action = table.shape[2] == policy.n_actions
            mean = weigh(ccp, table) if by_own_action else _mean(joint(), table)
            slopes = formula.slopes(self._primitives.theta)
            for k, slope in zip(formula.columns, slopes, strict=True):
                if nonzero_columns(weights[k]):
                    mean = mean + weights[k, :, None, None, None] * _mean(policy, _cut(slope, rows))
            others.append(mean)
        return torch.cat([*ccp.unbind(2), *others], 1).flatten(2)


def _cut(table: Tensor, rows: slice) -> Tensor:
    return table if table.shape[-2] == 1 else table[..., rows, :]


def _mean(policy: Policy, table: Tensor) -> Tensor:
    if table.shape[2] == policy.n_actions:
        return weigh(policy.ccp, table)
    return torch.cat([policy.rivals.averager()(part) for part in table.split(1, 1)], 1)
