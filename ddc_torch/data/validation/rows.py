"""Selecting and comparing a panel's rows, and naming them in a finding."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ddc_torch.data.reading.columns import Ints, Mask
from ddc_torch.data.reading.sampling import renumbered
from ddc_torch.errors import DataWarning, PanelError
from ddc_torch.likelihood import Observations
from ddc_torch.likelihood.observed.markets import period_begins
from ddc_torch.support.finding import Finding

Rows = TypeVar("Rows", bound=Observations)


def take_rows(panel: Rows, rows: Tensor, units: Tensor, unit: Tensor) -> Rows:
    """Return the rows and units at these positions. `unit` is each row's position in `units`."""
    cluster = panel.cluster
    return replace(
        panel,
        unit=unit,
        time=panel.time[rows],
        state=panel.state[rows],
        action=panel.action[rows],
        unit_ids=panel.unit_ids[units.numpy()],
        row_labels=panel.row_labels[rows.numpy()],
        exact={name: values[rows] for name, values in panel.exact.items()},
        covariates={name: values[units] for name, values in panel.covariates.items()},
        true_types=None if panel.true_types is None else panel.true_types[units],
        offered=None if panel.offered is None else panel.offered[rows],
        firm=None if panel.firm is None else panel.firm[rows],
        unseen=None if panel.unseen is None else panel.unseen[rows],
        net_only=None if panel.net_only is None else panel.net_only[rows],
        outcomes={name: values[rows] for name, values in panel.outcomes.items()},
        true_hidden={name: values[rows] for name, values in panel.true_hidden.items()},
        true_actions=None if panel.true_actions is None else panel.true_actions[rows],
        weight=None if panel.weight is None else panel.weight[units],
        frequency=None if panel.frequency is None else panel.frequency[units],
        cluster=None if cluster is None else torch.from_numpy(renumbered(cluster[units].numpy())),
    )


def only_rows(panel: Rows, kept: Mask | Ints) -> Rows:
    """Return the marked rows, or those at rising positions, and the units that have any."""
    rows = np.flatnonzero(kept) if kept.dtype == bool else kept
    unit = panel.unit.numpy()[rows]
    begins = np.diff(unit, prepend=-1) != 0
    places = rows, unit[begins], begins.cumsum() - 1
    return take_rows(panel, *(torch.from_numpy(each.astype(np.int64)) for each in places))


def from_first_known(panel: Rows) -> Rows:
    """Begin each unit at its first row with a whole state, and drop the units that have none."""
    if panel.unseen is None:
        return panel
    first = panel.first_known_rows[panel.unit.numpy()]
    if not (kept := (first >= 0) & (np.arange(panel.n_rows) >= first)).any():
        raise PanelError(
            "no unit has a row in which every state variable is seen, so none has a state to "
            "begin from. Give every variable's value in one row of each unit."
        )
    return panel if kept.all() else only_rows(panel, kept)


def by_period(panel: Rows) -> Rows:
    """Return one row for each unit and period, which for anonymous firms stands for the market."""
    return panel if (begins := period_begins(panel)).all() else only_rows(panel, begins)


def panel_differences(first: Observations, second: Observations) -> list[str]:
    """Name the parts in which two panels differ. Ids and names of columns do not count."""
    if first.grid != second.grid:
        first, second = _without_points(first), _without_points(second)
    parts = {
        "observations": ("unit", "time", "state", "action", "exact", "offered", "net_only"),
        "missing values": ("unseen", "missing"),
        "covariates": ("covariates",),
        "outcomes": ("outcomes",),
        "weights": ("weight",),
        "frequencies": ("frequency",),
        "clusters": ("cluster",),
    }
    return [
        part
        for part, names in parts.items()
        if not all(_equal(getattr(first, name), getattr(second, name)) for name in names)
    ]


def _without_points(panel: Observations) -> Observations:
    """Number the discrete states alone, as the points of continuous variables are a model's."""
    n_points = (panel.grid or "").partition("/")[2]
    return replace(panel, state=panel.state // int(n_points)) if n_points else panel


def _equal(first: Any, second: Any) -> bool:
    if first is second or first is None or second is None:
        return first is second
    if isinstance(first, str):
        return bool(first == second)
    if isinstance(first, Mapping):
        return first.keys() == second.keys() and all(_equal(first[k], second[k]) for k in first)
    return bool(np.array_equal(first.detach().numpy(), second.detach().numpy(), equal_nan=True))


def row_finding(
    panel: Observations, code: str, bad: Mask, fault: str, rest: str, fatal: bool = False
) -> Finding:
    """Return a finding that reads "<fault> in <the first row and the count><rest>"."""
    row, place = panel.locate(torch.from_numpy(bad))
    data = {"count": int(bad.sum()), "first": panel.place(row)}
    return Finding(code, PanelError if fatal else DataWarning, f"{fault} in {place}{rest}", data)


def source_of(panel: Observations, name: str) -> str:
    """Name the column from which a state variable was read, for a message."""
    column = panel.columns.get(f"variable {name}")
    if column is None and name != "state":
        return f"the state's {name!r}"
    return f"column {column or panel.column('state')!r}"
