"""The mean of each outcome among those who take an action, for a table of fit.

A column of wages has the mean of the offers that are accepted, in logs and in levels.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache, partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ddc_torch.counterfactuals.accepted_wages import wage_actions
from ddc_torch.counterfactuals.fit.means import Means, mean_of, reports_at
from ddc_torch.counterfactuals.paths import Place
from ddc_torch.data.panel import Panel
from ddc_torch.errors import OptionError
from ddc_torch.likelihood.observed.reported import possible_reports
from ddc_torch.likelihood.observed.seen_choices import paying_actions
from ddc_torch.likelihood.terms.outcomes import outcome_rows
from ddc_torch.models import Model
from ddc_torch.parts.utility.outcome_formulas import Rows, unchecked


class _Column(NamedTuple):
    """An outcome in the panel's `rows`, with the `actions` under which it is ever seen."""

    name: str
    rows: Rows
    values: np.ndarray
    actions: list[int]

    @property
    def taken(self) -> np.ndarray:
        return self.rows.action[:, self.rows.player or 0].numpy()


class Outcomes(Means):
    """Each outcome under each action with which the panel shows it, and under "all" of several.

    In a game the action is that of the outcome's player, or else the first player's.
    """

    levels = ("outcome", "action")

    def __init__(self, model: Model, panel: Panel) -> None:
        self._model, self._panel, columns = model, panel, []
        for rows in outcome_rows(model, panel.state, panel.action, panel.exact):
            if rows.name in panel.outcomes:
                lacking = rows.gone | panel.unseen_actions[:, rows.player or 0]
                values = np.where(lacking, np.nan, panel.outcomes[rows.name].numpy())
                column = _Column(rows.name, rows, values, [])
                column.actions.extend(np.unique(column.taken[~np.isnan(column.values)]).tolist())
                columns.append(column)
        wages = (column for column in columns if column.name in model.declaration.wage_columns)
        levels = [c._replace(name=f"exp({c.name})", values=np.exp(c.values)) for c in wages]
        self._columns = [column for column in (*columns, *levels) if column.actions]
        self.labels = [
            (column.name, name)
            for column in self._columns
            for name in [model.actions[k] for k in column.actions]
            + ["all"] * (len(column.actions) > 1)
        ]
        if not self.labels:
            raise OptionError(
                "There is no outcome that both the model and the panel have. Declare one with "
                "outcomes=, and read the panel with model=model."
            )

    def observed(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for column in self._columns:
            seen = ~np.isnan(column.values)
            groups = [seen & (column.taken == action) for action in column.actions]
            for group in groups + [seen] * (len(groups) > 1):
                yield np.where(group, column.values, 0.0), group * 1.0

    def expected(self, place: Place) -> Tensor:
        """Return the total and the count of each outcome under each of its actions."""
        model, parts = self._model, []
        paying = {name: actions for _, name, actions in paying_actions(model)}
        reports, sources = reports_at(place, model), possible_reports(model)
        for column in self._columns:
            wage_of = paying.get(column.rows.name)
            under = cache(partial(_declared if wage_of is None else _accepted, place, column))
            has_it = [wage_of is None or name in wage_of for name in model.actions]
            for reported in column.actions:
                taken = np.flatnonzero(sources[:, reported] & has_it).tolist()
                parts.append(torch.stack([reports[k, reported] * under(k) for k in taken]).sum(0))
        return torch.cat(parts)

    def predicted(self, sums: np.ndarray, step: np.ndarray, weights: np.ndarray) -> np.ndarray:
        pairs, means = iter(sums.reshape(-1, 2, sums.shape[1])), []
        for column in self._columns:
            by_action = np.stack([next(pairs) for _ in column.actions])
            means += [mean_of(*pair) for pair in by_action]
            if len(by_action) > 1:
                rates = self._response_rates(column, step, weights, sums.shape[1])
                means.append(mean_of(*(by_action * rates[:, None]).sum(0)))
        return np.stack(means)

    def _response_rates(
        self, column: _Column, step: np.ndarray, weights: np.ndarray, n_steps: int
    ) -> np.ndarray:
        """Return how often the outcome is seen where it exists, (its actions, steps).

        The observed mean over all actions has less of one under which more values are missing.
        """
        seen, rates = ~np.isnan(column.values), []
        exists = _means(column.rows, self._model.theta.detach()).isfinite().any(0).cpu().numpy()
        # Where the state is unseen, the data do not say whether the outcome exists.
        whole = ~self._panel.unseen_states & ~self._panel.unseen_actions.any(1)
        for action in column.actions:
            taken = weights * (column.taken == action) * whole
            shown, possible = (np.bincount(step, taken * m, n_steps) for m in (seen, seen | exists))
            overall = shown.sum() / possible.sum() if possible.any() else 1.0
            rates.append(np.nan_to_num(mean_of(shown, possible), nan=overall))
        return np.stack(rates)


def _declared(place: Place, column: _Column, action: int) -> Tensor:
    """Return an outcome's total and its count under an action, (2, states)."""
    primitives, (states, exact), parts = place.period.primitives, place.listed(), []
    model, profiles = primitives.model, primitives.model.dynamics.profiles.T.cpu()
    for chance, profile in zip(place.joint[0].flatten(1), profiles, strict=True):
        if profile[column.rows.player or 0] == action:
            outcomes = outcome_rows(model, states, profile.expand(len(states), -1), exact)
            means = _means(outcomes[model.outcome_names.index(column.name)], primitives.theta)[0]
            exists = means.isfinite()
            parts.append(chance * torch.stack([means.where(exists, 0.0), exists]))
    return torch.stack(parts).sum(0)


def _accepted(place: Place, column: _Column, action: int) -> Tensor:
    """Return the same for a wage as it is measured, whose error raises the mean of its level."""
    primitives, model = place.period.primitives, place.period.primitives.model
    offers, name = [*wage_actions(model.shocks)], model.actions[action]
    means = place.means.unflatten(0, (-1, model.n_players))[:, column.rows.player or 0]
    logs, levels = means[-2 * len(offers) :].unflatten(0, (2, -1))[:, offers.index(name)]
    if column.name == column.rows.name:
        return torch.stack([logs, means[action]])
    table = model.declaration.shock_numbers
    assert table is not None
    error = primitives.problem.shocks.tensors()[0][0, table.entry_names.index(f"error.{name}")]
    return torch.stack([levels * (error.square() / 2).exp().to(levels), means[action]])


def _means(rows: Rows, theta: Tensor) -> Tensor:
    """Return an outcome's means (types, rows), which are NaN where its distribution has none."""
    with unchecked(), suppress(NotImplementedError):
        return rows.read(theta, attrgetter("mean"))
    return theta.new_full((len(theta), len(rows.state)), torch.nan)
