"""A user's table of markets in the order of time, from which both readers take a panel's rows."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic

import numpy as np
import pandas as pd
import torch

from ddc_torch.data.reading.columns import Ints, Mask, as_frame, blank, find_column, listing
from ddc_torch.data.reading.ids import Units, unit_codes, warn_if_only_case_differs
from ddc_torch.data.reading.panel_columns import unit_covariates
from ddc_torch.data.reading.sampling import read_sampling
from ddc_torch.data.reading.times import periods
from ddc_torch.data.state_columns import StateColumns, grid_positions, has_column, state_column
from ddc_torch.data.validation.gaps import gap_findings
from ddc_torch.data.validation.rows import Rows, only_rows
from ddc_torch.errors import DataWarning, OptionError, PanelError
from ddc_torch.likelihood.observed.markets import period_begins
from ddc_torch.models import Model, require_model
from ddc_torch.parts.argument_checks import find_name
from ddc_torch.parts.firms.space import FirmSpace
from ddc_torch.parts.states import Axis
from ddc_torch.support.finding import Finding

AUTO = "auto"
"""In place of a column's name, it stands for the column of the usual name, if there is one."""
LAST, EARLY = "in the last period", "in the last period of a market that ends early"


def firm_space(model: Model) -> FirmSpace:
    """Return the model's states, or refuse a model that has no anonymous firms."""
    require_model(model)
    if not isinstance(model.space, FirmSpace):
        raise OptionError(
            "Counts of firms and firms' rows need a model with firms=ddc.Firms(…). Declare that, "
            "or read one row for each unit and period with Panel.from_frame."
        )
    return model.space


def variable_names(model: Model, asked: Any) -> list[str]:
    """Return the variables that `snap` or `jumps` names. True stands for all."""
    space = firm_space(model)
    known = [axis.name for axis in (*space.own_axes, *space.market_axes)]
    if asked is True or not (pd.api.types.is_list_like(asked) or asked):
        return known if asked else []
    names = asked if pd.api.types.is_list_like(asked) else [asked]
    return [known[find_name(name, known, "state variable", OptionError)] for name in names]


@dataclass(eq=False, repr=False)
class MarketTable(Generic[Rows]):
    """The user's rows, sorted by market and period, and what reading has found so far."""

    frame: pd.DataFrame
    model: Model
    rows: Rows
    """The same rows as a panel, with the markets' traits but without states and actions."""
    times: pd.Series
    """The periods as the user wrote them."""
    variables: Mapping[str, Hashable]
    snap: Sequence[str]

    def __post_init__(self) -> None:
        self.space, self.findings = firm_space(self.model), list[Finding]()
        self.columns = dict(self.rows.columns)
        self.units = Units(self.rows.unit.numpy(), self.rows.unit_ids)
        unit, time = self.units.codes, self.rows.time.numpy()
        begins = period_begins(self.rows)
        self.period, self.first = begins.cumsum() - 1, np.flatnonzero(begins)
        """Each row's market-period, and the first row of each of those."""
        self.is_last = np.append(np.diff(unit[self.first]) != 0, True)
        self.has_next = ~self.is_last & np.append(np.diff(time[self.first]) == 1, False)
        """Whether a market-period is its market's last, and whether the next one is there."""

    @classmethod
    def read(
        cls,
        panel_type: type[Rows],
        frame: pd.DataFrame,
        model: Model,
        *,
        unit: Hashable,
        time: Hashable,
        state: StateColumns,
        covariates: Sequence[Hashable],
        snap: Sequence[str] | bool,
        **sampled: Hashable,
    ) -> "MarketTable[Rows]":
        """Sort a frame, and read what is constant within a market."""
        frame, space = as_frame(frame), firm_space(model)
        if not len(frame):
            raise PanelError("the panel has no rows. Check the file, and any filter applied to it.")
        variables, snapped = _variable_columns(model, state), variable_names(model, snap)
        series = {"unit": find_column(frame, unit), "time": find_column(frame, time)}
        units, times = unit_codes(series["unit"]), periods(series["time"])
        warn_if_only_case_differs(units.ids, "markets")
        sampling = read_sampling(frame, units, **sampled)
        order = np.lexsort((times, units.codes))
        frame, zeros = frame.iloc[order], torch.zeros(len(order), dtype=torch.int64, device="cpu")
        rows = panel_type(
            torch.from_numpy(units.codes[order]),
            torch.from_numpy(times[order]),
            zeros,
            zeros[:, None],
            units.ids,
            frame.index,
            {role: str(column.name) for role, column in series.items()} | sampling.columns,
            grid=space.signature,
            **sampling.tensors(),
        )
        traits = unit_covariates(rows, frame, np.arange(len(frame)), covariates, model)
        rows, dates = replace(rows, covariates=traits), series["time"].iloc[order]
        return cls(frame, model, rows, dates, variables, snapped)

    def named(self, name: Hashable, usual: str) -> Hashable:
        """Return the name of a column that is optional, or None."""
        if not (isinstance(name, str) and name == AUTO):
            return name
        return usual if has_column(self.frame, usual, {}) else None

    def endings(self) -> dict[str, Mask]:
        """Mark the market-periods with no next one, in the sets that a source may treat alike."""
        time = self.rows.time.numpy()[self.first]
        return {
            LAST: time == time.max(),
            EARLY: self.is_last & (time < time.max()),
            "before a gap": ~self.has_next & ~self.is_last,
            "in a market's last period or before a gap": ~self.has_next,
        }

    def place(self, row: int, remark: str = "") -> str:
        """Describe a row by its label, its market and its period."""
        return self.rows.place(row, f", {self.times.name} {self.times.iloc[row]}{remark}")

    def refuse(self, bad: Mask, fault: str, rest: str) -> None:
        """Raise "<fault> in <the first marked row><rest>", if any row is marked."""
        if count := int(bad.sum()):
            others = f"; {count:,} such rows" * (count > 1)
            raise PanelError(f"{fault} in {self.place(int(bad.argmax()), others)}{rest}")

    def positions(self, axis: Axis, needed: Mask) -> Ints:
        """Return a variable's place on its grid in the marked rows, and 0 in the others."""
        column = state_column(self.frame, self.model, axis.name, self.variables)
        self.columns[f"variable {axis.name}"] = str(column.name)
        places = np.zeros(len(needed), np.int64)
        rest = (
            ", but needs a value. Fill it in, or drop all of that market's rows in the period, "
            "which leaves a gap."
        )
        self.refuse(needed & blank(column), f"column {column.name!r} is missing", rest)
        if needed.any():
            rows, snapped = only_rows(self.rows, needed), axis.name in self.snap
            places[needed], found = grid_positions(rows, self.model, axis, column[needed], snapped)
            for finding in (finding for finding in found if finding.fatal):
                raise PanelError(finding.message)
            self.findings += found
        return places

    def market_states(self, used: Mask) -> Ints:
        """Return z in the market-periods that are `used`, whose rows must agree on it."""
        z = np.zeros(len(used), np.int64)
        for axis in self.space.market_axes:
            if axis.hidden and self.variables.get(axis.name) is not None:
                raise OptionError(
                    f"{axis.name!r} is hidden, so it has no column. Leave it out of state=."
                )
            if axis.hidden:
                continue
            places = self.positions(axis, used[self.period])
            if (differs := places != places[self.first][self.period]).any():
                other = self.place(self.first[self.period[differs.argmax()]])
                self.refuse(
                    differs,
                    f"column {self.columns[f'variable {axis.name}']!r} has one value in {other} "
                    "and another",
                    f", but {axis.name!r} is the whole market's. Correct the data or, if each firm "
                    "has its own, declare it with each_player=True.",
                )
            z += places[self.first] * self.space.stride(axis.name)
        return z

    def states(self, structure: Ints, z: Ints) -> Ints:
        """Return each role's state, (market-periods, roles). It is negative where none chooses."""
        level = np.where(self.space.choosers > 0, self.space.level_of, -1)[structure]
        return np.asarray(level * self.space.shape[1] + z[:, None])

    def note(self, code: str, periods: Mask, message: str, warns: bool = False) -> None:
        """Record that these market-periods serve only to complete others."""
        if count := int(periods.sum()):
            data = {"count": count, "first": self.rows.place(self.first[periods.argmax()])}
            self.findings.append(
                Finding(code, DataWarning if warns else None, f"{count:,} {message}", data)
            )

    def panel(self, source: Ints, state: Ints, action: Ints, **by_row: Any) -> Rows:
        """Return the choices that stem from the rows `source`, which are in the panel's order."""
        # A gap is told as the table has it: the periods beside it may have no choices to show it.
        self.findings += gap_findings(self.rows, self.model)
        return replace(
            only_rows(self.rows, source),
            state=torch.from_numpy(state),
            action=torch.from_numpy(action)[:, None],
            columns=self.columns,
            **by_row,
        )


def _variable_columns(model: Model, state: StateColumns) -> dict[str, Hashable]:
    """Return the column that `state` names for each variable."""
    known = variable_names(model, True)
    if state is None:
        return {}
    if isinstance(state, Mapping):
        columns: list[Any] = list(state.values())
        if all(map(pd.api.types.is_hashable, columns)):
            return dict(zip(variable_names(model, list(state)), columns, strict=True))
    elif len(known) == 1 and not pd.api.types.is_list_like(state):
        return {known[0]: state}
    raise OptionError(
        f"state is {state!r:.60}. Say which one column holds each of the variables "
        f"{listing(known)}, as state={{variable: column}}."
    )
