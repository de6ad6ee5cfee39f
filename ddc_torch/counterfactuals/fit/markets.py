"""The firms, entries and exits of a mean market, for a table of fit."""

from collections.abc import Callable, Iterator, Mapping
from itertools import groupby
from typing import Any, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_torch.counterfactuals.fit.comparison import compare
from ddc_torch.counterfactuals.fit.means import Means, mean_of
from ddc_torch.counterfactuals.grid_formula import Measures, formulas_of, reads_theta
from ddc_torch.counterfactuals.industry_measures import industry_measures, unreported
from ddc_torch.counterfactuals.paths import Place
from ddc_torch.data.panel import Panel
from ddc_torch.data.validation.firm_counts import Tally
from ddc_torch.errors import OptionError
from ddc_torch.estimation.estimated import Estimate
from ddc_torch.likelihood.observed.markets import actions_seen, period_begins
from ddc_torch.models import Model
from ddc_torch.parts.firms.formulas import arguments_in_rows
from ddc_torch.parts.firms.space import FirmSpace
from ddc_torch.parts.user_formulas import call_on
from ddc_torch.parts.utility.formula_arguments import as_double

_FEW = 0.1
"""Leaving out a larger share of like periods would select markets by their number of firms."""


class MarketTotals(Means):
    """The sums over a market's choosers of some measures, which have `values` in the `rows`."""

    levels = ("measure",)

    def __init__(
        self,
        measures: Measures | None,
        model: Model,
        panel: Panel,
        values: Mapping[str, np.ndarray],
        rows: np.ndarray,
    ) -> None:
        self.measures, self.rows, self.labels = measures, rows, [(name,) for name in values]
        self._values, self._begins = values, period_begins(panel) * 1.0
        self._names = [*model.actions, *formulas_of(model, measures)]

    def observed(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return ((np.nan_to_num(values), self._begins) for values in self._values.values())

    def expected(self, place: Place) -> Tensor:
        means = place.means[[self._names.index(name) for (name,) in self.labels]]
        return torch.cat([means, torch.ones_like(means[:1])])

    def predicted(self, sums: np.ndarray, step: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return mean_of(sums[:-1], sums[-1])


@torch.no_grad()
def compare_markets(
    result: Estimate, panel: Panel, measures: Measures | None, by: str | None
) -> pd.DataFrame:
    """Compare each measure in the periods that show it. One of states alone needs no choices."""
    model, action = result._model, panel.action.numpy()[:, 0]
    names = [*model.actions, *formulas_of(model, measures)]
    whole, gross = _comparable_rows(model, panel)
    values = {name: (action == k) * 1.0 for k, name in enumerate(model.actions)}
    of_states = set[str]()
    for name, function in {**industry_measures(model), **(measures or {})}.items():
        values[name], reads_choices = _in_rows(model, panel, name, function)
        of_states |= set() if reads_choices else {name}
    if not whole.any():
        counts = model.space.position("firms", panel.state).numpy() * period_begins(panel)
        whole, values["firms"], of_states = ~whole, counts, {"firms"}
    for name in (name for name in measures or () if name not in of_states and not gross.any()):
        raise OptionError(
            f"This panel does not show every firm's choice, so it has no sum of {name!r}. Leave "
            "that measure out."
        )
    hidden, tables = unreported(model), []
    shown = [name for name in names if name not in hidden and (name in of_states or gross.any())]
    # Neighbours that count in the same periods are compared together.
    for is_whole, group in groupby(shown, lambda n: n in of_states or np.array_equal(whole, gross)):
        parts = {name: values[name] for name in group}, whole if is_whole else gross
        tables.append(compare(result, panel, MarketTotals(measures, model, panel, *parts), by))
    table = pd.concat(tables)
    # Levels in their given order, which pandas then takes as sorted.
    factors = [table.index.get_level_values(k).factorize(sort=bool(k)) for k in (0, 1)]
    codes, levels = zip(*factors, strict=True)
    return table.set_axis(pd.MultiIndex(levels, codes, names=table.index.names))


def _comparable_rows(model: Model, panel: Panel) -> tuple[np.ndarray, np.ndarray]:
    """Mark the rows of the periods that list all choosers, and of those that show their choices."""
    tally = Tally(panel, model)
    whole, ends = (tally.rows == tally.choosers).all(1), ~tally.has_next
    if (~whole)[ends].mean() > _FEW:
        # Such last periods are whole only in full markets, and have no row in empty ones.
        whole &= ~ends | ((tally.next_firms == 0) & (tally.choosers[:, -1] > 0))
    gross = whole
    if panel.net_only is not None:
        # A net change that only one way leads to is not marked, so its date must tell.
        net = panel.net_only.numpy()[tally.first]
        date = np.unique(panel.time.numpy()[tally.first], return_inverse=True)[1]
        gross = whole & ~net & (np.bincount(date, net) <= _FEW * np.bincount(date))[date]
    return whole[tally.period], gross[tally.period]


def _in_rows(
    model: Model, panel: Panel, name: str, function: Callable[..., Any]
) -> tuple[np.ndarray, bool]:
    """Return a measure's value in each row, and whether that depends on anyone's choice."""
    if reads_theta(function, name):
        raise OptionError(f"Measure {name!r} takes theta, which no data show. Give f(x, a).")
    device, seen = model.origin.device, actions_seen(model, panel)

    def at(actions: Tensor, hidden_step: int = 0) -> np.ndarray:
        rows = model.space, model.actions, panel.state + hidden_step, actions
        values = call_on(device, function, *arguments_in_rows(*rows, 1, device))
        return as_double(values, device).cpu().expand(panel.n_rows).numpy()

    values, *others = (at(seen, step) for step in model.space.hidden_steps)
    if not all(np.array_equal(values, other, equal_nan=True) for other in others):
        raise OptionError(
            f"Measure {name!r} reads a hidden variable, which no data show. Leave it out."
        )
    # All of a market's firms take one action in turn.
    rivals = cast(FirmSpace, model.space).count("choosers", panel.state).long()[:, None]
    alike = (
        torch.cat([torch.full_like(rivals, k), rivals * marks], 1)
        for k, marks in enumerate(torch.eye(model.n_actions, dtype=torch.int64, device="cpu"))
    )
    return values, not all(np.array_equal(values, at(actions)) for actions in alike)
