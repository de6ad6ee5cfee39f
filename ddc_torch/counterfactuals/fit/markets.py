"""The firms, entries and exits of a mean market, for a table of fit."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ddc_torch.counterfactuals.fit.means import Means, mean_of
from ddc_torch.counterfactuals.grid_formula import Measures, formulas_of, reads_theta
from ddc_torch.counterfactuals.industry_measures import industry_measures
from ddc_torch.counterfactuals.paths import Place
from ddc_torch.data.panel import Panel
from ddc_torch.errors import OptionError
from ddc_torch.likelihood.observed.markets import MarketPeriods, actions_seen
from ddc_torch.models import Model
from ddc_torch.parts.firms.formulas import arguments_in_rows
from ddc_torch.parts.user_formulas import call_on
from ddc_torch.parts.utility.formula_arguments import as_double


class MarketTotals(Means):
    """The sum of each action and measure over a market's choosers.

    Where some periods do not show every choice, only the number of firms can be compared.
    """

    levels = ("measure",)

    def __init__(self, measures: Measures | None, model: Model, panel: Panel) -> None:
        self.measures, self._model, self._panel = measures, model, panel
        self._periods, self._names = MarketPeriods(model, panel), [*model.actions]
        self._names += formulas_of(model, measures)
        self._is_whole = bool((self._periods.rivals_taking() >= 0).all())
        if measures and (not self._is_whole or model.space.hidden):
            raise OptionError(
                "This panel does not show every firm's choice and state, so it has no sum of a "
                "measure. Leave out measures."
            )
        self.labels = [(name,) for name in (self._names if self._is_whole else ["firms"])]

    def observed(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        model, panel, begins = self._model, self._panel, self._periods.begins * 1.0
        if not self._is_whole:
            yield model.space.position("firms", panel.state).numpy() * begins, begins
            return
        yield from ((panel.action.numpy()[:, 0] == k, begins) for k in range(model.n_actions))
        rows, device = (model.space, model.actions, panel.state), model.origin.device
        arguments = arguments_in_rows(*rows, actions_seen(model, panel), 1, device)
        for name, function in {**industry_measures(model), **(self.measures or {})}.items():
            if reads_theta(function, name):
                raise OptionError(
                    f"Measure {name!r} takes theta, which no data show. Give f(x, a)."
                )
            values = as_double(call_on(device, function, *arguments), device)
            yield values.cpu().expand(panel.n_rows).numpy(), begins

    def expected(self, place: Place) -> Tensor:
        means = place.means[[self._names.index(name) for (name,) in self.labels]]
        return torch.cat([means, torch.ones_like(means[:1])])

    def predicted(self, sums: np.ndarray, step: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return mean_of(sums[:-1], sums[-1])
