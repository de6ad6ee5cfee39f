"""What `ddc.paths` returns, and the layout of tables that it shares with a counterfactual."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch

from ddc_torch.counterfactuals.enrichment import Accuracy
from ddc_torch.counterfactuals.experiment import Experiment
from ddc_torch.counterfactuals.industry_measures import unreported
from ddc_torch.counterfactuals.type_schedule import Scenario
from ddc_torch.inference.delta_method import critical_value
from ddc_torch.inference.resampling.bootstrap import Bootstrap
from ddc_torch.models import Model
from ddc_torch.results.counterfactual_effects import Effects
from ddc_torch.results.reports import counterfactual_tables
from ddc_torch.results.standard_errors import ErrorKind
from ddc_torch.support.console import printable
from ddc_torch.support.misuse import checked_call

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 12


@dataclass(frozen=True, eq=False, repr=False)
class Paths:
    """The means of the actions and of other measures over time, while nothing changes.

    Types and players count from 1, and "all" is the mean over them. Paths by age have that in the
    place of periods.
    """

    _table: pd.DataFrame
    _about: Mapping[str, str]
    _shown: Sequence[str]
    approximation: Accuracy | None
    """Any continuous variables' basis, and how far the paths move with another."""
    warnings: tuple[str, ...]
    """The messages that cast doubt on the figures. The reports repeat them."""

    @staticmethod
    def of(
        experiment: Experiment,
        effects: tuple[Effects, Effects],
        kind: ErrorKind | None,
        accuracy: Accuracy | None,
        warnings: tuple[str, ...],
    ) -> "Paths":
        """Keep just the figures and their errors, and none of the grid's tables."""
        scenario, (clock, steps) = experiment.scenario, experiment.clock
        parts = [part.paths[:, 0].permute(0, 3, 2, 1).flatten() for part in effects]
        levels = groups_of(scenario.change.model) | {
            "measure": scenario.measure_names,
            clock: steps,
        }
        table = pd.DataFrame(
            torch.stack(parts, 1).cpu().numpy(), product_index(levels), ["mean", "std_error"]
        )
        about = described(scenario, kind if table["std_error"].notna().any() else None, accuracy)
        about |= {"Warning": " ".join(warnings).removesuffix(".")} if warnings else {}
        return Paths(table, about, shown_measures(scenario), accuracy, warnings)

    @property
    def path(self) -> pd.DataFrame:
        """The `mean` and its standard error, by (measure, period)."""
        return overall(self._table, "type", "player")

    @property
    def path_by_type(self) -> pd.DataFrame:
        """The columns of `path` for each type, by (type, measure, period)."""
        return overall(self._table, "player")

    @property
    def path_by_player(self) -> pd.DataFrame:
        """The columns of `path` for each player, by (player, measure, period)."""
        return overall(self._table, "type")

    @checked_call
    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Return all paths by (type, player, measure, period), with `lower` and `upper` ends."""
        mean, half = self._table["mean"], critical_value(level) * self._table["std_error"]
        return self._table.assign(lower=mean - half, upper=mean + half)

    @checked_call
    @printable
    def summary(self, periods: Sequence[int] | None = None) -> str:
        """Return a report in plain text, which shows the paths at some `periods`, or ages."""
        return counterfactual_tables.plain_paths(self._about, self._rows(periods))

    @checked_call
    def to_latex(
        self,
        periods: Sequence[int] | None = None,
        *,
        digits: int | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> str:
        """Return the summary as a booktabs `tabular`. `labels` gives LaTeX for measures' names.

        `digits` is the number of decimals: by default 3, and fewer for a large measure.
        """
        rows = self._rows(periods)
        return counterfactual_tables.latex_paths(self._about, rows, digits, labels or {})

    @checked_call
    def plot(
        self,
        measures: str | Sequence[str] | None = None,
        *,
        by: str | None = None,
        level: float = 0.95,
    ) -> "Figure":
        """Plot each measure's path with its band, overall or `by` "type" or "player"."""
        from ddc_torch.results.reports import path_plots

        measures = self._shown if measures is None else measures
        return path_plots.levels(self._table, measures, by, level)

    def __repr__(self) -> str:
        return self.summary()

    def _rows(self, periods: Sequence[int] | None) -> pd.DataFrame:
        """Return the rows of a report: by default evenly spaced periods, and the last."""
        path = self.path
        steps = path.index.unique(1).tolist()
        if periods is None:
            periods = sorted({*steps[:: -(-len(steps) // _MOST_ROWS)], steps[-1]})
        asked = counterfactual_tables.checked_steps(periods, steps)
        return path.loc[[(name, step) for name in self._shown for step in asked]]


def described(
    scenario: Scenario, kind: ErrorKind | None, accuracy: Accuracy | None
) -> dict[str, str]:
    """Return a report's notes on the start, the errors, the basis and the players."""
    errors = kind.description if isinstance(kind, Bootstrap) else f"delta method, {kind}"
    about = {"Start": scenario.start.words, "Errors": "none" if kind is None else errors}
    if accuracy is not None:
        about["Basis"] = str(accuracy)
    if (players := scenario.change.baseline.n_players) > 1:
        about["Players"] = f"the mean of {players}"
    if scenario.change.baseline.firms is not None:
        about["Firms"] = "sums over a market's incumbents and potential entrants"
    return about


def shown_measures(scenario: Scenario) -> list[str]:
    """List the measures that a report shows. Of two actions, one only mirrors the other."""
    model = scenario.change.baseline
    if model.firms is not None and model.dynamics.ends:
        hidden = unreported(model) & unreported(scenario.change.model)
        return [name for name in scenario.measure_names if name not in hidden]
    return scenario.measure_names[model.n_actions == 2 and not model.dynamics.ends :]


def groups_of(model: Model) -> dict[str, Sequence[Any]]:
    """Return the labels of the types and of the players, each followed by that of their mean."""
    counts = {"type": model.n_types, "player": model.n_players}
    return {name: [*range(1, count + 1), "all"] for name, count in counts.items()}


def product_index(levels: Mapping[str, Sequence[Any]]) -> pd.MultiIndex:
    """Return the product of the levels in the given order, which pandas then takes as sorted."""
    codes = np.indices([len(labels) for labels in levels.values()]).reshape(len(levels), -1)
    indexes = [pd.Index(labels) for labels in levels.values()]
    return pd.MultiIndex(indexes, [*codes], names=[*levels])


def overall(frame: pd.DataFrame, *levels: str) -> pd.DataFrame:
    """Keep the rows that are means over these levels."""
    for level in levels:
        frame = frame[frame.index.get_level_values(level) == "all"].droplevel(level)
    return frame
