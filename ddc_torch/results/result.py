"""`Result`, which an estimation returns, and `ddc.load`, which opens a saved one."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch

from ddc_torch.counterfactuals.fit.comparison import compare
from ddc_torch.counterfactuals.fit.markets import compare_markets
from ddc_torch.counterfactuals.fit.means import Choices, Means, Transitions
from ddc_torch.counterfactuals.fit.outcomes import Outcomes
from ddc_torch.counterfactuals.grid_formula import Measures
from ddc_torch.counterfactuals.initial_conditions.first_cases import from_known_states
from ddc_torch.data.panel import Panel
from ddc_torch.errors import OptionError
from ddc_torch.likelihood.observed.mismatches import renumbered, require_fitting
from ddc_torch.models import Model
from ddc_torch.models.frozen_parameters import separate_copy
from ddc_torch.results import storage
from ddc_torch.results.prediction import Prediction, choice_fit, predict
from ddc_torch.results.profile import Profile
from ddc_torch.results.reports.summary import html_summary, plain_summary
from ddc_torch.results.reports.table import counted, is_quick, tabulate
from ddc_torch.results.standard_errors import ErrorKind, EstimateWithErrors
from ddc_torch.support.console import printable
from ddc_torch.support.misuse import checked_call
from ddc_torch.support.spellings import ErrorTable, kind_first

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _UsersModel:
    """Makes `result.model` a copy that is made when first read, and is the user's to change."""

    def __get__(self, result: EstimateWithErrors | None, owner: type) -> Any:
        if result is None:
            return self
        if "_users_model" not in vars(result):
            vars(result)["_users_model"] = separate_copy(result._model)
        return vars(result)["_users_model"]

    def __set__(self, result: EstimateWithErrors, model: Model) -> None:
        vars(result)["model"] = model


@dataclass(frozen=True, eq=False, repr=False)
class Result(EstimateWithErrors):
    """Estimates, with types by falling share, and their reports.

    Wherever a method takes a `kind` of standard error, that is "sandwich", "hessian", "bhhh", or
    what `ddc.bootstrap` returned.
    """

    if not TYPE_CHECKING:
        model = _UsersModel()

    @checked_call
    @printable
    def summary(self, kind: ErrorKind | None = "sandwich", *, level: float = 0.95) -> str:
        """Return a report in plain text. `kind=None` skips the standard errors."""
        return plain_summary(self, kind, level)

    @checked_call
    def to_frame(self, kind: ErrorKind | None = "sandwich", *, level: float = 0.95) -> pd.DataFrame:
        """Return a row for each parameter. Where a standard error is missing, `note` says why."""
        table = tabulate(self, kind, level)
        return table.frame.assign(note=[note or table.failure for note in table.frame["note"]])

    @kind_first
    @checked_call
    def intervals(self, level: float = 0.95, kind: ErrorKind = "sandwich") -> pd.DataFrame:
        """Return confidence intervals, as in `intervals("hessian", level=0.9)`.

        The kind may come first, as in the other reports. A share's is symmetric in the log odds.
        """
        self.covariance(kind)
        return self.to_frame(kind, level=level)[["lower", "upper"]]

    def plot_convergence(self) -> "Figure":
        """Plot the stopping measures and the log-likelihood, by iteration."""
        from ddc_torch.results.reports import plots

        return plots.convergence(self)

    @checked_call
    def plot_fit(self, by: str | None = None) -> "Figure":
        """Plot observed against predicted choices, or both along a state variable or "time"."""
        from ddc_torch.results.reports import plots

        return plots.fit(self, by)

    def choice_fit(self) -> pd.DataFrame:
        """Return each action's `observed` and `fitted` frequency, by (player, action).

        Anonymous firms have "incumbent" and "entrant" in the place of the players.
        `gap` is their typical difference within the values of the state variable `by`, which is the
        one that fits worst. `chance` is the gap to expect there if the model is right.
        """
        return choice_fit(self)

    @checked_call
    def fit_paths(
        self, measures: Measures | None = None, panel: Panel | None = None, *, by: str | None = None
    ) -> pd.DataFrame:
        """Return `observed` and `predicted` means of actions and measures, by (measure, period).

        Periods count from each unit's first row. `by` may instead be "age", which is the model's
        `Period`, or "time", which is the panel's. Anonymous firms have sums over a market.
        """
        if self._model.firms is None:
            table = self._compared(partial(Choices, measures), panel, by)
        else:
            table = compare_markets(self, self._comparable(panel), measures, by)
        # It was released with this label.
        return ErrorTable(table.rename(columns={"std_error": "se"}))

    @checked_call
    def fit_outcomes(self, panel: Panel | None = None, *, by: str | None = None) -> pd.DataFrame:
        """Return the columns of `fit_paths` for mean outcomes, by (outcome, action, period)."""
        self._require_no_firms("fit_outcomes", "predict().outcomes, which has each firm's mean")
        return self._compared(Outcomes, panel, by)

    @checked_call
    def fit_transitions(self, panel: Panel | None = None, *, by: str | None = None) -> pd.DataFrame:
        """Return them for each action's share given the last one, by (previous, action, period)."""
        self._require_no_firms("fit_transitions", "fit_paths(), which has the entries and exits")
        return self._compared(Transitions, panel, by)

    @checked_call
    def plot_paths(
        self,
        measures: Measures | None = None,
        panel: Panel | None = None,
        level: float = 0.95,
        *,
        by: str | None = None,
    ) -> "Figure":
        """Plot the observed and the predicted paths of `fit_paths`, with confidence intervals."""
        from ddc_torch.results.reports import path_plots

        frame = self._unmirrored(self.fit_paths(measures, panel, by=by))
        # A measure of the user's may have any range.
        shares = self._model.actions if measures is None else ()
        return path_plots.fit(frame, by, "{}", level, shares=shares)

    @checked_call
    def plot_outcomes(
        self, panel: Panel | None = None, *, by: str | None = None, level: float = 0.95
    ) -> "Figure":
        """Plot the table of `fit_outcomes`, with a panel for each outcome and action."""
        from ddc_torch.results.reports import path_plots

        return path_plots.fit(self.fit_outcomes(panel, by=by), by, "{}: {}", level)

    @checked_call
    def plot_transitions(
        self, panel: Panel | None = None, *, by: str | None = None, level: float = 0.95
    ) -> "Figure":
        """Plot the table of `fit_transitions`, with a row of panels for each previous action."""
        from ddc_torch.results.reports import path_plots

        frame, count = self._unmirrored(self.fit_transitions(panel, by=by)), self._model.n_actions
        shares = set(frame.index.unique(0))
        return path_plots.fit(frame, by, "{} → {}", level, count if count > 2 else None, shares)

    def _compared(
        self, means: Callable[[Model, Panel], Means], panel: Panel | None, by: str | None
    ) -> pd.DataFrame:
        panel = self._comparable(panel)
        return compare(self, panel, means(self._model, panel), by)

    def _comparable(self, panel: Panel | None) -> Panel:
        panel = self.panel if panel is None else panel
        require_fitting(self._model, panel := renumbered(panel, self._model))
        self._require_same_formulas()
        return from_known_states(panel, self._model, self.initial_state)

    def _require_no_firms(self, method: str, instead: str) -> None:
        if self._model.firms is not None:
            raise OptionError(f"{method} does not apply to anonymous firms. Use result.{instead}.")

    def _unmirrored(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Leave out the first of two actions, which only mirrors the other."""
        first, *others = self._model.actions
        mirrors = len(others) == 1 and self._model.firms is None
        return frame[frame.index.get_level_values(-2) != first] if mirrors else frame

    @checked_call
    def plot_hidden(self, unit: Any) -> "Figure":
        """Plot one unit's hidden variables over time, above its choices.

        A stock, or a variable with over five numeric values, is shown as its mean with a 90% band.
        Any other has a line for the probability of each value.
        """
        from ddc_torch.results.reports import plots

        return plots.hidden(self, unit)

    @checked_call
    def predict(self, panel: Panel | None = None) -> Prediction:
        """Return choice and type probabilities for a panel, by default the estimated one."""
        return predict(self, panel)

    @checked_call
    def profile(self, label: str, values: Any = None, level: float = 0.95) -> Profile:
        """Return the profile likelihood of a parameter, such as "beta" or "RC[2]".

        It is computed at `values`, or else outwards from the estimate until its interval ends.
        """
        return Profile(self, label, values, level)

    @checked_call
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result with its model and its panel to one file, which `ddc.load` opens."""
        self._require_same_formulas()
        storage.save(self, path)

    def __repr__(self) -> str:
        return (
            f"Result({type(self._model).__name__}, {counted(len(self.pi), 'type')}, "
            f"loglik={self.loglik:.4f}, converged={self.converged})"
        )

    def _repr_html_(self) -> str:
        # Showing a result in a notebook must not start a long computation.
        kind = "sandwich" if is_quick(self) else None
        return html_summary(self, next(iter(self.covariances), kind))


@checked_call
@torch.inference_mode(False)
def load(path: str | os.PathLike[str], model: Model | None = None) -> Result:
    """Open a saved result, on the CPU. No code is run from the file.

    Args:
        model: Needed where the model holds code of your own. It is checked against the saved one
            and left as it is. θ, π, β, the number of types and the restrictions are the file's.
    """
    return Result(**storage.read_fields(path, model))._note_formulas()
