"""What `ddc.counterfactual` returns. Paths and welfare are computed when they are first read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch

from ddc_torch.counterfactuals.enrichment import Accuracy
from ddc_torch.counterfactuals.experiment import NO_LONG_RUN, Experiment
from ddc_torch.counterfactuals.initial_conditions.population import require_no_trait, type_shares
from ddc_torch.counterfactuals.money import Money
from ddc_torch.counterfactuals.rates import rates_table
from ddc_torch.equations.solve import ModelSolution
from ddc_torch.errors import ConvergenceWarning, warn
from ddc_torch.inference.delta_method import critical_value
from ddc_torch.process.ergodic.recurrence import require_long_run
from ddc_torch.results.counterfactual_effects import Effects, effects_with_errors
from ddc_torch.results.counterfactual_settling import SettledEffects, settled_effects
from ddc_torch.results.paths import described, groups_of, overall, product_index, shown_measures
from ddc_torch.results.reports import counterfactual_tables
from ddc_torch.results.standard_errors import ErrorKind, EstimateWithErrors
from ddc_torch.support.console import printable
from ddc_torch.support.spellings import ErrorTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PATH, _WELFARE = ["before", "after", "change", "se"], ["change", "se"]


@dataclass(frozen=True, eq=False, repr=False)
class Counterfactual:
    """The paths and the welfare under a change of the model, beside those of the baseline.

    Types and players count from 1, and "all" is the mean over them. `std_error` is that of the
    change. Its column is labelled `se`, and either name finds it. Paths by age have that in the
    place of periods.
    """

    before: ModelSolution
    """The solution of the model before the change."""
    _experiment: Experiment
    _money: Money | None
    _result: EstimateWithErrors | None
    _kind: ErrorKind | None
    _out: int
    warnings: tuple[str, ...] = ()
    """The messages that cast doubt on the figures. The reports repeat them."""
    _settled: SettledEffects | None = None

    @property
    def approximation(self) -> Accuracy | None:
        """Any continuous variables' basis, and how far paths and welfare move with another."""
        return self._settled and self._settled.accuracy

    @property
    def path(self) -> pd.DataFrame:
        """The means `before` and `after`, their `change` and its error, by (measure, period)."""
        return overall(self.to_frame(), "type", "player")[_PATH]

    @property
    def path_by_type(self) -> pd.DataFrame:
        """The columns of `path` for each type, by (type, measure, period)."""
        return overall(self.to_frame(), "player")[_PATH]

    @property
    def path_by_player(self) -> pd.DataFrame:
        """The columns of `path` for each player, by (player, measure, period)."""
        return overall(self.to_frame(), "type")[_PATH]

    @property
    def welfare(self) -> pd.DataFrame:
        """The `change` in ex-ante value at the start, with its standard error, by type."""
        return overall(self.welfare_by_player, "player")

    @property
    def welfare_by_player(self) -> pd.DataFrame:
        """The columns of `welfare` for each player, by (type, player)."""
        figures = self._with_paths if self._settled else vars(self).get("_with_paths")
        figures = figures or self._without_paths
        table = np.stack([part.welfare.flatten().cpu().numpy() for part in figures], 1)
        return ErrorTable(table, product_index(self._levels), _WELFARE)

    @property
    def long_run(self) -> pd.DataFrame:
        """The columns of `path` by measure, with each side in its own ergodic distribution.

        Actions that pool incumbents with potential entrants are left to `long_run_frame`.
        """
        table, scenario = (
            overall(self.long_run_frame(), "type", "player"),
            self._experiment.scenario,
        )
        if scenario.change.baseline.firms is not None and scenario.change.baseline.dynamics.ends:
            table = table.loc[shown_measures(scenario)]
        return table[_PATH]

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Return all paths by (type, player, measure, period), with the change's interval."""
        return self._frame(critical_value(level), self._with_paths, self._experiment.clock)

    def long_run_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Return the columns of `to_frame` for the long run, by (type, player, measure)."""
        frame = self._frame(critical_value(level), self._long_runs, ("period", [0]))
        return frame.droplevel("period")

    def _frame(
        self, z: float, figures: tuple[Effects, Effects], clock: tuple[str, Sequence[int]]
    ) -> pd.DataFrame:
        tables = [part.paths.permute(1, 0, 4, 3, 2).flatten(1) for part in figures]
        values, errors = torch.stack(tables).cpu().numpy()
        names = self._experiment.scenario.measure_names
        index = product_index(self._levels | {"measure": names, clock[0]: clock[1]})
        columns = [*values, errors[2], values[2] - z * errors[2], values[2] + z * errors[2]]
        labels = [*_PATH, "lower", "upper", "before_se", "after_se"]
        return ErrorTable(np.stack([*columns, *errors[:2]], 1), index, labels)

    @cached_property
    @torch.no_grad()
    def after(self) -> ModelSolution:
        """The solution that holds in the end, which is the baseline's after a temporary change.

        A model cannot hold an added `utility`, but this solution does. So write
        `ddc.simulate(outcome.after, ...)`, not `ddc.simulate(outcome.after.model, ...)`, and
        likewise for `ddc.equilibria` and a further counterfactual.
        """
        scenario = self._experiment.scenario
        if not scenario.timing.later:
            return self.before
        lasting = [schedule.after[-1] for schedule in self._experiment.schedules]
        return replace(self._experiment.baseline, types=lasting).solution()

    @cached_property
    def table(self) -> pd.DataFrame:
        """The long-run rates of activity, entry and exit, by (type as text, player, rate).

        Anonymous firms have no player. Their activity is their number, and entry is among potential
        entrants.
        """
        require_long_run(self.before.model.dynamics, NO_LONG_RUN)
        require_no_trait(self.before.model, NO_LONG_RUN)
        shares = type_shares(self._result, self._experiment.scenario.change.baseline)
        return rates_table(self.before, self.after, shares, self._out)

    @printable
    def summary(self, periods: Sequence[int] | None = None) -> str:
        """Return a report in plain text, which shows the paths at some `periods`, or ages."""
        return counterfactual_tables.plain_report(self._report(periods))

    def to_latex(
        self,
        periods: Sequence[int] | None = None,
        *,
        digits: int | None = 3,
        labels: Mapping[str, str] | None = None,
    ) -> str:
        """Return the summary as a booktabs `tabular`. `labels` gives LaTeX for measures' names.

        `digits` is the number of decimals. With None it is 3, and fewer for a large measure.
        """
        return counterfactual_tables.latex_report(self._report(periods), digits, labels or {})

    def plot(
        self,
        measures: str | Sequence[str] | None = None,
        *,
        by: str | None = None,
        level: float = 0.95,
    ) -> "Figure":
        """Plot each measure's paths above its change, overall or `by` "type" or "player"."""
        from ddc_torch.results.reports import path_plots

        timing, steps = self._experiment.scenario.timing, self._experiment.period_steps or ()
        spells = [(steps[first], steps[last]) for first, last in timing.spells(len(steps))]
        measures = self._shown if measures is None else measures
        return path_plots.changes(self.to_frame(level), measures, by, spells, level)

    def __repr__(self) -> str:
        return self.summary() if "_experiment" in vars(self) else repr(self.table)

    @property
    def _shown(self) -> list[str]:
        return shown_measures(self._experiment.scenario)

    def _report(self, periods: Sequence[int] | None) -> counterfactual_tables.CounterfactualReport:
        scenario, path, money = self._experiment.scenario, self.path, self._money
        unit = "utility" if money is None else "money"
        unit += f", by {money.declared}" if money and isinstance(money.declared, str) else ""
        (_, steps), timing = self._experiment.clock, scenario.timing
        aligned = self._experiment.period_steps is not None
        when = str(timing)
        if timing.first and self._experiment.period_steps != range(len(steps)):
            when += ", where each unit begins in period 0"
        about = {
            "Change": f"{'; '.join(scenario.change.words)}, {when}",
            **described(
                scenario, self._kind if path["se"].notna().any() else None, self.approximation
            ),
        }
        if any(p.solution.jump for each in self._experiment.schedules for p in each.after):
            about["Note"] = "the baseline's equilibrium ended on the way, and this is another"
        if self.warnings:
            about["Warning"] = " ".join(self.warnings).removesuffix(".")
        if periods is None:
            periods = counterfactual_tables.usual_steps(steps, timing if aligned else None)
        periods = counterfactual_tables.checked_steps(periods, steps)
        rows = path.loc[[(name, period) for name in self._shown for period in periods]]
        welfare = self.welfare.iloc[int(self.before.model.n_types == 1) :]
        return counterfactual_tables.CounterfactualReport(about, rows, welfare, unit)

    @property
    def _levels(self) -> dict[str, Sequence[Any]]:
        return groups_of(self.before.model)

    @cached_property
    def _with_paths(self) -> tuple[Effects, Effects]:
        if self._settled is not None:
            return self._settled.effects
        return effects_with_errors(self._experiment, self._money, self._result, self._kind)

    @cached_property
    @torch.no_grad()
    def _without_paths(self) -> tuple[Effects, Effects]:
        experiment = self._experiment.without_paths()
        return effects_with_errors(experiment, self._money, self._result, self._kind)

    @cached_property
    @torch.no_grad()
    def _long_runs(self) -> tuple[Effects, Effects]:
        if self._settled is None:
            return effects_with_errors(
                self._experiment.in_the_end(), None, self._result, self._kind
            )
        settled = settled_effects(self._settled.stage, None, self._result, self._kind, True)
        # If the paths have not settled either, the counterfactual has said so already.
        if self._settled.accuracy.settled and (doubt := settled.accuracy.doubt()):
            warn(doubt, ConvergenceWarning)
        return settled.effects
