"""The `Panel`: each unit's states and actions over time, and how it is read from a table."""

import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import torch
from pandas.api.types import is_list_like
from torch import Tensor

from ddc_torch.data.empty_cells import (
    INTEGRATE,
    hole_words,
)
from ddc_torch.data.files import read_table
from ddc_torch.data.firms.counts import read_counts, require_countable
from ddc_torch.data.firms.firm_rows import read_firms
from ddc_torch.data.firms.histories import ENTRANT
from ddc_torch.data.firms.table import AUTO, MarketTable, firm_space, variable_names
from ddc_torch.data.firms.writing import count_columns, firm_columns, with_unseen_choices
from ddc_torch.data.frame_reading import read_frame
from ddc_torch.data.gone_players import without_the_gone
from ddc_torch.data.panel_fields import checked_fields, checked_values
from ddc_torch.data.reading.columns import listing
from ddc_torch.data.reading.panel_columns import (
    listed,
    offered_columns,
)
from ddc_torch.data.reading.sampling import (
    require_several_clusters,
    sampling_words,
)
from ddc_torch.data.state_columns import (
    StateColumns,
    copies,
    named_states,
    only_where,
)
from ddc_torch.data.validation import checks
from ddc_torch.data.validation.checks import Report
from ddc_torch.data.validation.impossible_moves import accepted_jumps
from ddc_torch.data.validation.rows import take_rows
from ddc_torch.errors import PanelError
from ddc_torch.likelihood import Observations
from ddc_torch.likelihood.observed.markets import period_begins
from ddc_torch.likelihood.observed.mismatches import renumbered, require_match
from ddc_torch.models import Model, require_model
from ddc_torch.parts.argument_checks import require_keywords
from ddc_torch.support.finding import ACCEPTED_JUMP, Finding
from ddc_torch.support.misuse import checked_call


@dataclass(eq=False, repr=False)
class Panel(Observations):
    """Rows sorted by unit and period, on the CPU. Build one with `from_frame` or `simulate`.

    Markets of anonymous firms are read with `from_counts` or `from_firms`.
    """

    findings: tuple[Finding, ...] = ()
    """What reading did to the data: rows that serve only as a lag, and snapped values."""

    def __post_init__(self) -> None:
        vars(self).update(checked_fields(self))
        vars(self).update(checked_values(self))

    @classmethod
    @checked_call
    def from_frame(
        cls,
        frame: pd.DataFrame,
        *,
        unit: Hashable,
        time: Hashable,
        state: StateColumns = None,
        action: Hashable | Sequence[Hashable],
        covariates: Sequence[Hashable] = (),
        model: Model | None = None,
        snap: Sequence[str] | bool = False,
        choice_set: Mapping[str, Hashable | Sequence[Hashable]] | None = None,
        jumps: Sequence[str] | bool = False,
        weight: Hashable = None,
        frequency: Hashable = None,
        cluster: Hashable = None,
        outcomes: Sequence[Hashable] = (),
        missing: str | None = None,
    ) -> "Panel":
        """Read one row for each unit and period, in any order.

        Args:
            state: A column of state numbers from 0. With `model`, also a mapping from variables to
                columns, with a list for a variable that each player has. A variable left out is
                looked up by its own name. A lagged action with no column is derived.
            action: A column, or one for each player. It holds numbers from 0 or, with `model`,
                the actions' names.
            covariates: Columns that are constant within a unit. The model's are always read.
            model: Places the data on this model's grid, and checks them as `check` does.
            snap: Variables whose values off the grid are moved to the nearest point; True for all.
            choice_set: For some actions, a column that is true where the action was on offer. It
                limits that row's choice only: the agent expects `available` in later periods. In a
                game give one column for each player. Its rivals do not see the limit.
            jumps: Variables that may move as the model says they cannot; True for all. The rows
                are used as they are, and the summary names them.
            weight: A column of positive survey weights, constant within a unit. A weight of 2
                counts the unit twice in the estimate, but the standard errors know that it was
                observed once.
            frequency: A column of counts, constant within a unit: so many independent units were
                observed with just this history. All results are those of the repeated units.
            cluster: A column of labels, constant within a unit. Units that share a label need
                not be independent.
            outcomes: Columns of numbers that are observed beside the choices, such as wages, and
                are empty where they are not. The model's are always read.
            missing: With "integrate", the likelihood sums over every gap in time and every empty
                action or state, as missing at random. With "skip", it leaves gaps out. By default
                it sums over gaps only where leaving them out would bias the estimate.
        """
        jumps = listed(jumps) if is_list_like(jumps) else jumps
        panel, findings = read_frame(
            cls,
            frame,
            unit=unit,
            time=time,
            state=state,
            action=action,
            covariates=covariates,
            model=model,
            snap=snap,
            choice_set=choice_set,
            jumps=jumps,
            weight=weight,
            frequency=frequency,
            cluster=cluster,
            outcomes=outcomes,
            missing=missing,
        )
        if model is not None:
            panel = replace(panel, findings=findings)
            names = model.space.names if jumps is True else listed(jumps or ())
            panel = panel._checked(model, [each for name in names for each in copies(model, name)])
        return panel._with_several_clusters()

    @classmethod
    @checked_call
    def from_counts(
        cls,
        frame: pd.DataFrame,
        *,
        unit: Hashable,
        time: Hashable,
        firms: Hashable,
        model: Model,
        exits: Hashable = AUTO,
        entries: Hashable = AUTO,
        state: StateColumns = None,
        covariates: Sequence[Hashable] = (),
        snap: Sequence[str] | bool = False,
        jumps: Sequence[str] | bool = False,
        weight: Hashable = None,
        frequency: Hashable = None,
        cluster: Hashable = None,
    ) -> "Panel":
        """Read one row for each market and period, for a model of firms without own variables.

        The panel has a row for each incumbent and potential entrant. A row whose change is
        unknown, such as a market's last, serves only as the count that the one before led to.

        Args:
            firms: The column with the number of incumbents as the period begins.
            exits, entries: The columns with the numbers that left and entered in the period, so
                that the next count is firms − exits + entries. Either follows from the other and
                the next count. Where both are missing, only the net change is used. "auto" takes
                the columns "exits" and "entries" if the frame has them, and None takes none.
            state, covariates, snap, jumps, weight, frequency, cluster: These are as in
                `from_frame`, with a market as the unit.
        """
        require_countable(model)
        shared: Any = {"unit": unit, "time": time, "state": state, "covariates": covariates}
        shared |= {"snap": snap, "weight": weight, "frequency": frequency, "cluster": cluster}
        table = MarketTable.read(cls, frame, model, **shared)
        panel = replace(read_counts(table, firms, exits, entries), findings=tuple(table.findings))
        return panel._checked(model, variable_names(model, jumps))._with_several_clusters()

    @classmethod
    @checked_call
    def from_firms(
        cls,
        frame: pd.DataFrame,
        *,
        unit: Hashable,
        time: Hashable,
        firm: Hashable,
        model: Model,
        action: Hashable = AUTO,
        entrant: Hashable = ENTRANT,
        state: StateColumns = None,
        outcomes: Sequence[Hashable] = (),
        covariates: Sequence[Hashable] = (),
        snap: Sequence[str] | bool = False,
        jumps: Sequence[str] | bool = False,
        weight: Hashable = None,
        frequency: Hashable = None,
        cluster: Hashable = None,
    ) -> "Panel":
        """Read one row for each firm and period, with its own variables and its market's.

        A firm that first appears after its market's first period entered in the period before,
        and the other potential entrants stayed out. The panel has a row for each of them too.

        Args:
            firm: The column of ids, which need only be unique within a market. A row with an
                empty id stands for a period in which the market had no incumbents.
            action: The column of actions. It may be empty in a market's last period, and before a
                gap. "auto" takes the column "action" if the frame has it. Without a column, or with
                None, a firm leaves when it is missing from the next period.
            entrant: The column that marks the rows in which a potential entrant chooses, a period
                before it is an incumbent. By default it is "entrant", if the frame has that.
            state, outcomes, covariates, snap, jumps, weight, frequency, cluster: These are as in
                `from_frame`, with a market as the unit.
        """
        shared: Any = {"unit": unit, "time": time, "state": state, "covariates": covariates}
        shared |= {"snap": snap, "weight": weight, "frequency": frequency, "cluster": cluster}
        table = MarketTable.read(cls, frame, model, **shared)
        panel = read_firms(table, firm, action, entrant, outcomes)
        panel = replace(panel, findings=tuple(table.findings))
        return panel._checked(model, variable_names(model, jumps))._with_several_clusters()

    @classmethod
    @checked_call
    def from_file(
        cls,
        path: str | os.PathLike[str],
        *,
        unit: Hashable,
        time: Hashable,
        state: StateColumns = None,
        action: Hashable | Sequence[Hashable],
        covariates: Sequence[Hashable] = (),
        model: Model | None = None,
        snap: Sequence[str] | bool = False,
        choice_set: Mapping[str, Hashable | Sequence[Hashable]] | None = None,
        jumps: Sequence[str] | bool = False,
        weight: Hashable = None,
        frequency: Hashable = None,
        cluster: Hashable = None,
        outcomes: Sequence[Hashable] = (),
        missing: str | None = None,
        **reading: Any,
    ) -> "Panel":
        """Read a file with `read_table`, which gets `reading`, and pass it to `from_frame`."""
        require_keywords(reading, "Panel.from_file", read_table)
        frame = read_table(path, **reading)
        roles: Any = {"unit": unit, "time": time, "state": state, "action": action}
        roles |= {
            "choice_set": choice_set,
            "jumps": jumps,
            "outcomes": outcomes,
            "missing": missing,
        }
        roles |= {"weight": weight, "frequency": frequency, "cluster": cluster}
        return cls.from_frame(frame, **roles, covariates=covariates, model=model, snap=snap)

    def check(self, model: Model) -> Report:
        """Report gaps, unseen cells, values off the grid, impossible moves and unused actions."""
        return checks.check(self, model, self.findings)

    def allows_jumps(self, variable: str) -> bool:
        return variable in checks.jumping_variables(self.findings)

    def select(self, units: Any) -> "Panel":
        """Take the units at these positions, or under a mask. One listed twice becomes two units.

        Units keep their weights and frequencies, and those of one cluster stay in one cluster.
        """
        try:
            wanted = np.asarray(units.cpu() if isinstance(units, Tensor) else units)
        except ValueError:
            wanted = np.array([])
        if wanted.dtype == bool and wanted.shape == (self.n_units,):
            wanted = wanted.nonzero()[0]
        are_positions = wanted.dtype.kind in "iu" and wanted.ndim == 1 and wanted.size > 0
        if not are_positions or wanted.min() < 0 or wanted.max() >= self.n_units:
            raise PanelError(
                f"select needs one or more positions from 0 to {self.n_units - 1}, or a mask with "
                "one entry for each unit. For ids, use panel.unit_ids.isin(ids)."
            )
        chosen = torch.from_numpy(wanted.astype(np.int64))
        lengths = torch.bincount(self.unit)[chosen]
        unit = torch.repeat_interleave(lengths)
        within = torch.arange(len(unit), device="cpu") - (lengths.cumsum(0) - lengths)[unit]
        rows = self.first_rows[chosen][unit] + within
        jumps = tuple(finding for finding in self.findings if finding.code == ACCEPTED_JUMP)
        panel = replace(take_rows(self, rows, chosen, unit), findings=jumps)
        if panel.firm is None or not bool((named := panel.firm >= 0).any()):
            return panel
        # The copies of a market have firms of their own.
        pairs = (unit * (int(panel.firm.max()) + 1) + panel.firm)[named]
        firm = panel.firm.masked_scatter(named, pairs.unique(return_inverse=True)[1])
        return replace(panel, firm=firm)

    def to(self, *_: Any, **__: Any) -> "Panel":
        """Return the panel itself: a model takes to its device what it needs of a batch."""
        return self

    def to_frame(self, model: Model | None = None) -> pd.DataFrame:
        """Return a row for each unit and period, in the names of `model` if it is given.

        Unseen cells are empty. Anonymous firms have a row each, as `from_firms` reads them. With
        `model`, those whose choice is unknown have one too, with an empty action.
        """
        panel = self if model is None else self._matching(model)
        if model is not None and model.firms is not None:
            panel = with_unseen_choices(panel, model)
        actions = panel.action.numpy().T
        states: dict[str, Any] = {"state": only_where(~panel.unseen_states, panel.state.numpy())}
        if model is not None:
            states = {} if model.firms else named_states(panel, model)
            actions = np.array([*model.actions, None], dtype=object)[actions]
            if model.space.exits is not None:
                states, actions = without_the_gone(panel, model, states, actions)
        table = [*states.items()] if panel.firm is None else firm_columns(panel, model)
        for player, chosen in enumerate(actions):
            chosen = only_where(~panel.unseen_actions[:, player], chosen)
            table.append((f"action_{player + 1}" if len(actions) > 1 else "action", chosen))
        if model is None:
            table += [(name, values.numpy()) for name, values in self.exact.items()]
        if self.offered is not None:
            count = self.offered.shape[1] // len(actions)
            labels = [*map(str, range(count))] if model is None else model.actions
            by_player = zip(*offered_columns(labels, len(actions)).values(), strict=True)
            table += zip(chain(*by_player), self.offered.numpy().T, strict=True)
        for name, values in panel.outcomes.items():
            # An outcome may also be a state variable, and one column then serves both.
            if not np.array_equal(dict(table).get(name, ()), values.numpy()):
                table.append((name, values.numpy()))
        return panel._framed(table)

    def to_counts(self, model: Model) -> pd.DataFrame:
        """Return anonymous firms' counts in each market and period, as `from_counts` reads them.

        Exits and entries are empty where they are unknown. A net change that no later period shows
        gets a further row, which has only the next count.
        """
        firm_space(model)
        rows, table = count_columns(self._matching(model), model)
        return rows._framed(table)

    def _matching(self, model: Model) -> "Panel":
        """Return the panel in this model's numbers, or refuse it."""
        require_model(model)
        require_match(model, panel := renumbered(self, model))
        Report("", tuple(checks.out_of_range(panel, model))).enforce()
        return panel

    def _framed(self, table: list[tuple[str, Any]]) -> pd.DataFrame:
        """Put the units and periods before these columns, and the units' traits after them."""
        unit = self.unit.numpy()
        table = [("unit", self.unit_ids[unit]), ("time", self.time.numpy()), *table]
        names = [name for name, _ in table]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise PanelError(f"two columns would be named {repeated[0]!r}. Rename the variable.")
        table += [(n, v.numpy()[unit]) for n, v in self.covariates.items() if n not in names]
        for role in ("weight", "frequency", "cluster"):
            # A variable or a covariate may have taken the name.
            name = role
            while name in dict(table):
                name = f"unit_{name}"
            if (by_unit := getattr(self, role)) is not None:
                table.append((name, by_unit.numpy()[unit]))
        return pd.DataFrame(dict(table))

    def __repr__(self) -> str:
        parts = [f"{self.n_units:,} units", f"{self.n_rows:,} rows"]
        if self.firm is not None:
            n_periods = int(period_begins(self).sum())
            parts = [f"{self.n_units:,} markets", f"{n_periods:,} market-periods"]
            parts.append(f"{self.n_rows:,} choices")
        if self.net_only is not None:
            n_net = int(self.net_only.numpy()[period_begins(self)].sum())
            parts.append(f"only net changes in {n_net:,} market-periods")
        parts += [*hole_words(self, self.missing == INTEGRATE), *sampling_words(self)]
        parts += [f"outcomes {listing(list(self.outcomes))}"] if self.outcomes else []
        return f"Panel({', '.join(parts)})"

    def _checked(self, model: Model, jumps: Sequence[str]) -> "Panel":
        """Accept the `jumps`, raise or warn of what else is found, and keep what is remembered."""
        panel = self
        if jumps and checks.check(panel, model, panel.findings, moves=False).ok:
            panel = replace(panel, findings=(*panel.findings, *accepted_jumps(panel, model, jumps)))
        (report := panel.check(model)).enforce()
        if told := [each for each in report.findings if each.code in checks.REMEMBERED]:
            panel = replace(panel, findings=(*panel.findings, *told))
        return panel

    def _with_several_clusters(self) -> "Panel":
        if self.cluster is not None:
            require_several_clusters(self.n_clusters, self.column("cluster"))
        return self
