"""A panel of anonymous firms by market and period, where each firm's choice is a row."""

from functools import cached_property

import numpy as np
import torch
from scipy.special import gammaln
from torch import Tensor

from ddc_torch.likelihood.observed.observations import LikelihoodModel, Observations
from ddc_torch.parts.firms.space import FirmSpace


class MarketPeriods:
    """The periods of all markets, in the order of the rows."""

    def __init__(self, model: LikelihoodModel, panel: Observations) -> None:
        assert isinstance(model.space, FirmSpace)
        self._model, self._panel, self._space = model, panel, model.space
        self.begins = period_begins(panel)
        self.first_rows, self.of_row = np.flatnonzero(self.begins), self.begins.cumsum() - 1
        self._level, self._action = (
            panel.state.numpy() // model.space.shape[1],
            panel.action.numpy()[:, 0],
        )

    @cached_property
    def is_entrant(self) -> np.ndarray:
        """Whether each row is a potential entrant's."""
        return np.asarray(self._space.role[self._level] == self._space.entrant_role)

    @cached_property
    def stops(self) -> np.ndarray:
        """Whether each row's action is terminal."""
        return np.asarray(~self._model.declaration.moves().goes_on[self._action])

    def count(self, rows: np.ndarray) -> np.ndarray:
        """Count the marked rows in each period."""
        return np.bincount(self.of_row[rows], minlength=len(self.first_rows))

    def rivals_taking(self) -> np.ndarray:
        """Count each row's rivals by their action, (rows, actions), or −1 where some is unknown."""
        taken = self._action[:, None] == np.arange(len(self._model.actions))
        others = np.stack([self.count(rows)[self.of_row] - rows for rows in taken.T], 1)
        known = others.sum(1) == self._space.rivals.sum(1)[self._level]
        if self._panel.net_only is not None:
            known &= ~self._panel.net_only.numpy()
        return np.where(known[:, None], others, -1)

    def log_orders(self) -> np.ndarray:
        """Return the log of the number of ways to share a period's choices among its firms."""
        roles, n_roles = self._space.role[self._level], len(self._space.roles)
        group, total = self.of_row * n_roles + roles, np.zeros(len(self.first_rows))
        for sign, width, keys in (
            (1, n_roles, group),
            (
                -1,
                n_roles * len(self._model.actions),
                group * len(self._model.actions) + self._action,
            ),
        ):
            distinct, sizes = np.unique(keys, return_counts=True)
            total += sign * np.bincount(distinct // width, gammaln(sizes + 1), len(total))
        return total

    def other_action(self, rows: np.ndarray) -> np.ndarray:
        """Return the available action that ends these rows' firms if they go on, or the reverse."""
        suits = self._model.declaration.moves().goes_on[:, None] == self.stops[rows]
        allowed = self._model.allowed_at(self._panel.state[torch.from_numpy(rows)], {})
        available = suits if allowed is None else suits * (1 + allowed[0].numpy())
        return np.asarray(available.argmax(0))


def period_begins(panel: Observations) -> np.ndarray:
    """Mark the first row of each of a unit's periods. Only anonymous firms have further ones."""
    return np.append(True, (np.diff(panel.unit.numpy()) != 0) | (np.diff(panel.time.numpy()) != 0))


def chooser_groups(model: LikelihoodModel, panel: Observations) -> dict[str, np.ndarray]:
    """Mark the rows of the incumbents and of any potential entrants, whose choices differ."""
    is_entrant = model.space.position("entrant", panel.state).numpy() > 0
    groups = {"incumbent": ~is_entrant, "entrant": is_entrant}
    return {name: rows for name, rows in groups.items() if rows.any()}


def actions_seen(model: LikelihoodModel, panel: Observations) -> Tensor:
    """Return the actions as `outcome_rows` takes them: a firm's own, and its rivals' counts."""
    if not isinstance(model.space, FirmSpace):
        return panel.action
    rivals = torch.from_numpy(MarketPeriods(model, panel).rivals_taking())
    return torch.cat([panel.action, rivals], 1)
