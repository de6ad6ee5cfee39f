"""The mean of each outcome among those who take an action, for a table of fit."""

from collections.abc import Iterator
from contextlib import suppress
from operator import attrgetter

import numpy as np
import torch
from torch import Tensor

from ddc_torch.counterfactuals.fit.means import Means, mean_of
from ddc_torch.counterfactuals.paths import Place
from ddc_torch.data.panel import Panel
from ddc_torch.errors import OptionError
from ddc_torch.likelihood.terms.outcomes import outcome_rows
from ddc_torch.models import Model
from ddc_torch.parts.utility.outcome_formulas import Rows, unchecked


class Outcomes(Means):
    """Each outcome under each action with which the panel shows it, and under "all" of several.

    In a game the action is that of the outcome's player, or else the first player's.
    """

    levels = ("outcome", "action")

    def __init__(self, model: Model, panel: Panel) -> None:
        self._model, self._panel = model, panel
        self._rows = outcome_rows(model, panel.state, panel.action, panel.exact)
        self._actions: dict[str, list[int]] = {}
        self.labels = []
        for rows in (rows for rows in self._rows if rows.name in panel.outcomes):
            taken = np.unique(_own_action(rows)[self._is_seen(rows)]).tolist()
            names = [model.actions[action] for action in taken] + ["all"] * (len(taken) > 1)
            self._actions |= {rows.name: taken} if taken else {}
            self.labels += [(rows.name, name) for name in names]
        if not self.labels:
            raise OptionError(
                "There is no outcome that both the model and the panel have. Declare one with "
                "outcomes=, and read the panel with model=model."
            )

    def observed(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for rows in self._shown(self._rows):
            values, seen = self._panel.outcomes[rows.name].numpy(), self._is_seen(rows)
            groups = [seen & (_own_action(rows) == action) for action in self._actions[rows.name]]
            for group in groups + [seen] * (len(groups) > 1):
                yield np.where(group, values, 0.0), group * 1.0

    def expected(self, place: Place) -> Tensor:
        """Return the total and the count of each outcome under each of its actions."""
        primitives, joint, (states, exact) = place.period.primitives, place.joint, place.listed()
        sums: dict[tuple[str, int], Tensor] = {}
        for chance, profile in zip(
            joint[0].flatten(1), primitives.model.dynamics.profiles.T.cpu(), strict=True
        ):
            actions = profile.expand(len(states), -1)
            for rows in self._shown(outcome_rows(primitives.model, states, actions, exact)):
                if (action := int(profile[rows.player or 0])) in self._actions[rows.name]:
                    means = _means(rows, primitives.theta)[0]
                    exists = means.isfinite()
                    both = chance * torch.stack([means.where(exists, 0.0), exists])
                    sums[rows.name, action] = both + sums.get((rows.name, action), 0.0)
        return torch.cat([sums[name, k] for name, taken in self._actions.items() for k in taken])

    def predicted(self, sums: np.ndarray, step: np.ndarray, weights: np.ndarray) -> np.ndarray:
        pairs, means = iter(sums.reshape(-1, 2, sums.shape[1])), []
        for rows in self._shown(self._rows):
            by_action = np.stack([next(pairs) for _ in self._actions[rows.name]])
            means += [mean_of(*pair) for pair in by_action]
            if len(by_action) > 1:
                rates = self._response_rates(rows, step, weights, sums.shape[1])
                means.append(mean_of(*(by_action * rates[:, None]).sum(0)))
        return np.stack(means)

    def _response_rates(
        self, rows: Rows, step: np.ndarray, weights: np.ndarray, n_steps: int
    ) -> np.ndarray:
        """Return how often the outcome is seen where it exists, (its actions, steps).

        The observed mean over all actions has less of one under which more values are missing.
        """
        seen, rates = self._is_seen(rows), []
        exists = seen | _means(rows, self._model.theta.detach()).isfinite().any(0).cpu().numpy()
        for action in self._actions[rows.name]:
            taken = weights * (_own_action(rows) == action)
            shown, possible = (
                np.bincount(step, taken * marks, n_steps) for marks in (seen, exists)
            )
            rates.append(np.nan_to_num(mean_of(shown, possible), nan=shown.sum() / possible.sum()))
        return np.stack(rates)

    def _shown(self, outcomes: list[Rows]) -> list[Rows]:
        return [rows for rows in outcomes if rows.name in self._actions]

    def _is_seen(self, rows: Rows) -> np.ndarray:
        return ~self._panel.outcomes[rows.name].isnan().numpy()


def _own_action(rows: Rows) -> np.ndarray:
    return rows.action[:, rows.player or 0].numpy()


def _means(rows: Rows, theta: Tensor) -> Tensor:
    """Return an outcome's means (types, rows), which are NaN where its distribution has none."""
    with unchecked(), suppress(NotImplementedError):
        return rows.read(theta, attrgetter("mean"))
    return theta.new_full((len(theta), len(rows.state)), torch.nan)
