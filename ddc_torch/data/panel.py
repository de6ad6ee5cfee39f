"""A panel of states and actions."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_torch.data.columns import find_column, integers, numbers, periods, unit_codes
from ddc_torch.errors import PanelError


@dataclass(frozen=True, eq=False, repr=False)
class Panel:
    """Rows sorted by unit and period, on the CPU. Build one with `from_frame` or `simulate`."""

    unit: Tensor
    """Each row's unit, counting from 0."""
    time: Tensor
    state: Tensor
    action: Tensor
    """(rows, players)"""
    unit_ids: pd.Index
    """The user's id of each unit."""
    row_labels: pd.Index
    """Each row's label in the user's frame."""
    columns: Mapping[str, str] = field(default_factory=dict)
    """The user's names for "unit", "time", "state", "action 0", …"""
    exact: Mapping[str, Tensor] = field(default_factory=dict)
    """The observed values of variables that lie between grid points."""
    covariates: Mapping[str, Tensor] = field(default_factory=dict)
    """One value for each unit."""
    grid: str | None = None
    """The signature of the state space that numbered the states, if a model's did."""
    true_types: Tensor | None = None
    """Each unit's type, in a simulated panel."""

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        *,
        unit: Hashable,
        time: Hashable,
        state: Hashable,
        action: Hashable | Sequence[Hashable],
        covariates: Sequence[Hashable] = (),
    ) -> "Panel":
        """Read one row for each unit and period, in any order.

        States and actions are numbered from 0. A game has a list of action columns.
        """
        actions = list(action) if isinstance(action, list | tuple) else [action]
        roles = {"unit": unit, "time": time, "state": state}
        roles |= {f"action {player}": name for player, name in enumerate(actions)}
        if isinstance(frame, pd.DataFrame) and not len(frame):
            raise PanelError("the panel has no rows. Check the file, and any filter applied to it.")
        series = {role: find_column(frame, name) for role, name in roles.items()}
        codes, ids = unit_codes(series["unit"])
        times = periods(series["time"])
        order = np.lexsort((times, codes))

        def ordered(values: np.ndarray) -> Tensor:
            return torch.from_numpy(values[order])

        chosen = [integers(series[f"action {player}"]) for player in range(len(actions))]
        panel = cls(
            ordered(codes),
            ordered(times),
            ordered(integers(series["state"])),
            ordered(np.stack(chosen, 1)),
            ids,
            frame.index[order],
            {role: str(column.name) for role, column in series.items()},
        )
        panel._check_periods(series["time"].iloc[order])
        traits = {str(name): ordered(numbers(find_column(frame, name))) for name in covariates}
        return replace(panel, covariates={n: panel._by_unit(n, v) for n, v in traits.items()})

    @property
    def n_units(self) -> int:
        """N."""
        return len(self.unit_ids)

    @property
    def n_rows(self) -> int:
        """Unit-periods."""
        return len(self.unit)

    @cached_property
    def first_rows(self) -> Tensor:
        """The row of each unit's first period."""
        lengths = torch.bincount(self.unit)
        return lengths.cumsum(0) - lengths

    def select(self, units: Any) -> "Panel":
        """The units at these positions. One that is listed twice becomes two units."""
        chosen = torch.as_tensor(units, dtype=torch.int64, device="cpu")
        lengths = torch.bincount(self.unit)[chosen]
        unit = torch.repeat_interleave(lengths)
        within = torch.arange(len(unit), device="cpu") - (lengths.cumsum(0) - lengths)[unit]
        rows = self.first_rows[chosen][unit] + within
        return replace(
            self,
            unit=unit,
            time=self.time[rows],
            state=self.state[rows],
            action=self.action[rows],
            unit_ids=self.unit_ids[chosen.numpy()],
            row_labels=self.row_labels[rows.numpy()],
            exact={name: values[rows] for name, values in self.exact.items()},
            covariates={name: values[chosen] for name, values in self.covariates.items()},
            true_types=None if self.true_types is None else self.true_types[chosen],
        )

    def to_frame(self) -> pd.DataFrame:
        """One row for each unit and period."""
        unit = self.unit.numpy()
        table = {
            "unit": self.unit_ids[unit],
            "time": self.time.numpy(),
            "state": self.state.numpy(),
        }
        for player, actions in enumerate(self.action.T):
            table[f"action_{player + 1}" if self.action.shape[1] > 1 else "action"] = (
                actions.numpy()
            )
        table |= {name: values.numpy() for name, values in self.exact.items()}
        table |= {name: values.numpy()[unit] for name, values in self.covariates.items()}
        return pd.DataFrame(table)

    def column(self, role: str) -> str:
        """The user's name for a column."""
        return self.columns.get(role, "action" if role == "action 0" else role)

    def locate(self, bad: Tensor) -> tuple[int, str]:
        """The first marked row, and its place in the user's terms."""
        row, count = int(bad.nonzero()[0]), int(bad.sum())
        others = f"; {count:,} such rows" if count > 1 else ""
        kind = "line" if self.row_labels.name == "line" else "row"
        unit = self.unit_ids[int(self.unit[row])]
        return row, f"{kind} {self.row_labels[row]} ({self.column('unit')} {unit}{others})"

    def __repr__(self) -> str:
        return f"Panel({self.n_units:,} units, {self.n_rows:,} rows)"

    def _check_periods(self, times: pd.Series) -> None:
        repeated = (self.unit.diff() == 0) & (self.time.diff() == 0)
        if bool(repeated.any()):
            row, place = self.locate(repeated)
            raise PanelError(
                f"{self.column('time')} {times.iloc[row]} is repeated in {place} and in row "
                f"{self.row_labels[row + 1]}. Keep one row for each unit and period."
            )

    def _by_unit(self, name: str, values: Tensor) -> Tensor:
        first = values[self.first_rows]
        changes = values != first[self.unit]
        if bool(changes.any()):
            raise PanelError(
                f"covariate {name!r} changes within a unit in {self.locate(changes)[1]}, but a "
                "unit's type is permanent. Use a constant, such as its first value."
            )
        return first
