"""Reading a frame with one row for each unit and period, which `Panel.from_frame` then checks."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd
import torch
from pandas.api.types import is_list_like
from torch import Tensor

from ddc_torch.data.empty_cells import (
    INTEGRATE,
    completed,
    empty_cells,
    require_treatment,
    without_empty_rows,
    without_reports,
)
from ddc_torch.data.gone_players import read_exits
from ddc_torch.data.reading.columns import as_frame, blank, find_column, integers
from ddc_torch.data.reading.ids import unit_codes, warn_if_only_case_differs
from ddc_torch.data.reading.missing_codes import read_cells
from ddc_torch.data.reading.panel_columns import (
    action_codes,
    covariate_names,
    listed,
    offered,
    offered_columns,
    outcome_columns,
    outcome_values,
    require_no_choice,
    unit_covariates,
)
from ddc_torch.data.reading.sampling import (
    column_name,
    read_sampling,
)
from ddc_torch.data.reading.times import periods
from ddc_torch.data.state_columns import (
    StateColumns,
    given_columns,
    place_states,
    variable_columns,
)
from ddc_torch.data.validation import checks
from ddc_torch.data.validation.checks import Report
from ddc_torch.data.validation.rows import Rows
from ddc_torch.errors import OptionError, PanelError
from ddc_torch.likelihood import Observations
from ddc_torch.likelihood.observed.cells import Cells
from ddc_torch.likelihood.observed.mismatches import require_players
from ddc_torch.models import Model, require_model
from ddc_torch.support.finding import Finding
from ddc_torch.support.misuse import refuse_arrays


def read_frame(
    cls: type[Rows],
    frame: pd.DataFrame,
    *,
    unit: Hashable,
    time: Hashable,
    state: StateColumns,
    action: Hashable | Sequence[Hashable],
    covariates: Sequence[Hashable],
    model: Model | None,
    snap: Sequence[str] | bool,
    choice_set: Mapping[str, Hashable | Sequence[Hashable]] | None,
    jumps: Sequence[str] | bool,
    weight: Hashable,
    frequency: Hashable,
    cluster: Hashable,
    outcomes: Sequence[Hashable],
    missing: str | None,
) -> tuple[Rows, tuple[Finding, ...]]:
    """Return a panel of class `cls`, and its findings. The arguments are `Panel.from_frame`'s."""
    require_treatment(missing)
    frame, actions = as_frame(frame), listed(action)
    snap = listed(snap) if is_list_like(snap) else snap
    refuse_arrays(choice_set=choice_set)
    if not actions:
        raise OptionError("action is empty. Name its column, or one for each player.")
    asked = snap or choice_set or jumps or missing
    if model is None and (state is None or isinstance(state, Mapping | list) or asked):
        raise OptionError(
            "Pass model= to read state variables by name or to snap them, and for choice_set, "
            "jumps and missing. Without it, state= names one column of state numbers."
        )
    variables = None
    if model is not None:
        require_model(model)
        if model.firms is not None:
            raise OptionError(
                "A model of anonymous firms has several choices in a period. Read one row for "
                "each market and period with Panel.from_counts, or one for each firm and "
                "period with Panel.from_firms. ddc.read_table reads a file for either."
            )
        require_players(model, len(actions))
        variables = variable_columns(model, state)
        for name in (name for name in listed(snap) if name in [*model.space.points]):
            raise OptionError(f"{name!r} is continuous, and has no grid. Leave it out of snap.")
        if snap and variables is None:
            raise OptionError("snap does not apply to a column of state numbers. Leave it out.")
    roles = {"unit": unit, "time": time} | ({"state": state} if variables is None else {})
    roles |= {f"action {player}": name for player, name in enumerate(actions)}
    if not len(frame):
        raise PanelError("the panel has no rows. Check the file, and any filter applied to it.")
    if integrates := missing == INTEGRATE:
        assert model is not None
        by_unit = {"weight": weight, "frequency": frequency, "cluster": cluster}
        constants = [column_name(*each) for each in by_unit.items() if each[1] is not None]
        constants += covariate_names(frame, covariates, model.type_covariates)
        observed = [find_column(frame, name) for name in [*roles.values()][2:]]
        observed += outcome_columns(frame, outcomes, model.outcome_names).values()
        given = {} if variables is None else given_columns(frame, model, variables)
        frame = without_empty_rows(frame, model, (unit, time), given, observed, constants)
    series = {role: find_column(frame, name) for role, name in roles.items()}
    units = unit_codes(series["unit"])
    warn_if_only_case_differs(units.ids)
    times = periods(series["time"])
    order = np.lexsort((times, units.codes))
    sampling = read_sampling(frame, units, weight, cluster, frequency)
    seen = outcome_columns(frame, outcomes, () if model is None else model.outcome_names)
    series |= {f"outcome {name}": column for name, column in seen.items()}
    wages = () if model is None else model.declaration.wage_columns

    def ordered(values: np.ndarray) -> Tensor:
        return torch.from_numpy(values[order])

    choices = [series[f"action {player}"] for player in range(len(actions))]
    chosen = [
        read_cells(column, integers)
        if model is None
        else action_codes(column, model, player, integrates)
        for player, column in enumerate(choices)
    ]
    numbered, unseen = np.zeros_like(times), None
    if model is not None and integrates:
        unseen = empty_cells(model, series.get("state"), choices)
    if variables is None:
        rows = ~blank(series["state"]) if integrates else None
        numbered = read_cells(series["state"], integers, rows)
    panel = cls(
        ordered(units.codes),
        ordered(times),
        ordered(numbered),
        ordered(np.stack(chosen, 1)),
        units.ids,
        frame.index[order],
        {role: str(column.name) for role, column in series.items()} | sampling.columns,
        grid=None if model is None else model.space.signature,
        outcomes={
            name: ordered(outcome_values(each, units, name in wages)) for name, each in seen.items()
        },
        unseen=None if unseen is None else ordered(unseen),
        missing=missing,
        **sampling.tensors(),
    )
    _require_distinct_periods(panel, series["time"], order)
    panel = replace(panel, covariates=unit_covariates(panel, frame, order, covariates, model))
    findings: tuple[Finding, ...] = ()
    if model is not None:
        active = None
        if model.space.exits is not None and variables is not None:
            panel, active = read_exits(panel, frame, order, model, variables, choices)
        written = offered_columns(model.actions, model.n_players)
        if choice_set is None and set(chain(*written.values())) <= set(frame.columns):
            choice_set = written
        if choice_set:
            there = np.ones(panel.action.shape, bool) if active is None else active
            back = order.argsort()
            on_offer = offered(frame, choice_set, model, there[back], panel.unseen_actions[back])
            panel = replace(panel, offered=ordered(on_offer))
        if variables is not None:
            snapped = listed(model.space.names if snap is True else snap or ())
            panel, findings = place_states(panel, frame, order, model, variables, snapped, active)
        elif panel.unseen is not None or model.declaration.misreport is not None:
            Report("", tuple(checks.out_of_range(panel, model))).enforce()
            panel, faults = completed(panel, model, Cells.of(panel, model.space))
            findings = tuple(faults)
        if not integrates and not any(finding.fatal for finding in findings):
            require_no_choice(panel, model, choices, (units.ids[units.codes], times))
            if model.declaration.misreport is not None:
                # The action that was filled in is the true one, and no report.
                panel = without_reports(panel, model, [blank(each)[order] for each in choices])
    return panel, findings


def _require_distinct_periods(panel: Observations, times: pd.Series, order: np.ndarray) -> None:
    repeated = (panel.unit.diff() == 0) & (panel.time.diff() == 0)
    if bool(repeated.any()):
        row, place = panel.locate(repeated)
        raise PanelError(
            f"{panel.column('time')} {times.iloc[order[row]]} is repeated in {place} and in row "
            f"{panel.row_labels[row + 1]}. Keep one row for each unit and period."
        )
