"""The means that a table of fit compares. Each is a total over a count."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddc_torch.counterfactuals.grid_formula import Measures, formulas_of, reads_theta
from ddc_torch.counterfactuals.paths import Place
from ddc_torch.data.panel import Panel
from ddc_torch.errors import OptionError
from ddc_torch.likelihood.observed.cells import shows
from ddc_torch.likelihood.observed.consecutive import active_players
from ddc_torch.likelihood.observed.reported import certain_actions, report_probabilities
from ddc_torch.models import Model
from ddc_torch.parts.user_formulas import call_on
from ddc_torch.parts.utility.formula_arguments import State, as_double


class Means(ABC):
    """Some means, of which a game has the average over its active players."""

    levels: Sequence[str]
    """The names of the parts of a label."""
    labels: Sequence[tuple[str, ...]]
    measures: Measures | None = None
    """The user's functions that the paths must follow."""
    lag = 0
    """How many periods before a row the model's quantities are read."""
    rows: np.ndarray | None = None
    """Marks the rows of the periods that are compared, unless all are."""

    @abstractmethod
    def observed(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield, for each label, what each of the panel's rows adds to the total and the count."""

    @abstractmethod
    def expected(self, place: Place) -> Tensor:
        """Return what `predicted` needs the mean of, as (quantities, states)."""

    @abstractmethod
    def predicted(self, sums: np.ndarray, step: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the means (labels, steps), from the quantities' `sums` (quantities, steps).

        Each of the panel's rows has a `step`, and one of the `weights`.
        """


class Choices(Means):
    """The share of each action, and the means of the user's measures."""

    levels = ("measure",)

    def __init__(self, measures: Measures | None, model: Model, panel: Panel) -> None:
        self.measures, self._model, self._panel = measures, model, panel
        self.labels = [(name,) for name in (*model.actions, *formulas_of(model, measures))]

    def observed(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        active = active_players(self._panel, self._model)
        shown = active & ~self._panel.unseen_actions
        for action in range(self._model.n_actions):
            yield ((self._panel.action.numpy() == action) & shown).mean(1), shown.mean(1)
        for name, function in (self.measures or {}).items():
            if reads_theta(function, name):
                raise OptionError(
                    f"Measure {name!r} takes theta, which no data show. Give f(x, a)."
                )
            variants = self._model.space.hidden_variants(self._panel.state)
            read, chosen = set[str](), self._panel.action
            first, *others = (self._at_rows(function, each, chosen, read) for each in variants)
            if any(not torch.equal(other, first) for other in others):
                raise OptionError(
                    f"Measure {name!r} reads a hidden variable, which no data show. Leave it out."
                )
            known = shows(self._panel, self._model, read & {*self._model.space.names})
            known = known & self._shows_actions(function, name, variants[0], first)
            yield np.where(known, first.numpy(), 0.0), active.mean(1) * known

    def expected(self, place: Place) -> Tensor:
        if self._model.declaration.misreport is None:
            return place.means
        means, size = place.means.unflatten(0, (-1, self._model.n_players)), self._model.n_actions
        reports = torch.tensordot(reports_at(place, self._model).T, means[:size], 1)
        return torch.cat([reports, means[size:]]).flatten(0, 1)

    def predicted(self, sums: np.ndarray, step: np.ndarray, weights: np.ndarray) -> np.ndarray:
        sums = sums.reshape(-1, self._model.n_players, sums.shape[1]).mean(1)
        return mean_of(sums[: len(self.labels)], sums[: self._model.n_actions].sum(0))

    def _shows_actions(
        self, function: Any, name: str, states: Tensor, values: Tensor
    ) -> np.ndarray:
        """Mark the rows that show the actions on which a measure's `values` depend."""
        model, panel = self._model, self._panel
        # Whether a player counts is unseen only where its action is.
        known = ~panel.unseen_actions.any(1) | (model.space.exits is None)
        for player in range(model.n_players) if not certain_actions(panel, model).all() else ():
            for number in range(model.n_actions):
                action = panel.action.clone()
                action[:, player] = number
                if not np.array_equal(self._at_rows(function, states, action, set()), values, True):
                    if model.declaration.misreport is not None:
                        raise OptionError(
                            f"Measure {name!r} reads the action, of which the data have only "
                            "reports. Leave it out."
                        )
                    known = known & ~panel.unseen_actions[:, player]
                    break
        return np.asarray(known)

    def _at_rows(self, function: Any, states: Tensor, action: Tensor, read: set[str]) -> Tensor:
        """Evaluate a measure, and add the names of the variables that it reads to `read`."""
        model, panel = self._model, self._panel
        device, total = model.origin.device, torch.zeros_like(panel.state, dtype=torch.float64)
        for player, active in enumerate(model.space.active(panel.state)):
            x = _WatchedState(model.space, player, device, states, panel.exact, repeats=1)
            x._read_names = read
            a = x._actions(model.actions, action.T.to(device), flat=True)
            values = as_double(call_on(device, function, x, a), device).cpu().flatten()
            total = total + torch.where(active, values, 0.0)
        return total / model.n_players


class Transitions(Means):
    """The share of each action b among those who took a in the period before.

    The pair has the probability P(a | x) E[P(b | x′) | x, a] in the earlier period's state x, so
    the last action need not be a state variable.
    """

    levels, lag = ("previous", "action"), 1

    def __init__(self, model: Model, panel: Panel) -> None:
        self._model, self._panel, terminal = model, panel, model.declaration.terminal
        self._previous = [k for k, name in enumerate(model.actions) if name not in terminal]
        self.labels = [(model.actions[k], name) for k in self._previous for name in model.actions]

    def observed(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        actions, seen = self._panel.action.numpy(), ~self._panel.unseen_actions
        before, both_seen = np.roll(actions, 1, 0), seen & np.roll(seen, 1, 0)
        for previous in self._previous:
            took = (before == previous) & both_seen
            for action in range(self._model.n_actions):
                yield (took & (actions == action)).mean(1), took.mean(1)

    def expected(self, place: Place) -> Tensor:
        model, joint = self._model, place.joint[0]
        pairs = joint.new_zeros(model.n_actions, model.n_actions, *joint.shape[1:])
        for player, actions in enumerate(model.dynamics.profiles):
            pairs.index_add_(0, actions, (joint * place.next_ccp(player)[0]).transpose(0, 1))
        if model.declaration.misreport is not None:
            reports = reports_at(place, model)
            pairs = torch.einsum("ab...,ar,bs->rs...", pairs, reports, reports)
        return pairs.flatten(0, 1).flatten(1)

    def predicted(self, sums: np.ndarray, step: np.ndarray, weights: np.ndarray) -> np.ndarray:
        pairs = sums.reshape(self._model.n_actions, -1, sums.shape[1])[self._previous]
        return mean_of(pairs, pairs.sum(1, keepdims=True)).reshape(len(self.labels), -1)


class _WatchedState(State):
    """The argument `x` of a formula, which notes the variables that are read."""

    _read_names: set[str]

    def _at(self, name: str) -> Tensor:
        self._read_names.add(name)
        return super()._at(name)


def reports_at(place: Place, model: Model) -> Tensor:
    """Return the probabilities of the reports of this place's type, (true, reported)."""
    return report_probabilities(model, place.period.primitives.theta)[0]


def mean_of(totals: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Divide totals by counts. A mean among nobody is NaN."""
    means: np.ndarray = totals / np.where(counts > 0, counts, np.nan)
    return means
