"""The cells that some row chose, with their wages, for a family of shocks that has parameters.

Such a family can be dear, so the likelihood evaluates these cells alone.
"""

from dataclasses import replace
from itertools import compress
from operator import itemgetter

import numpy as np
import torch
from pandas.util import hash_array
from torch import Tensor

from ddc_torch.errors import ModelError, PanelError
from ddc_torch.likelihood.observed.counts import ChoiceCounts
from ddc_torch.likelihood.observed.mismatches import Faults
from ddc_torch.likelihood.observed.observations import LikelihoodModel, Observations
from ddc_torch.likelihood.observed.sites import ObservationIndex
from ddc_torch.parts.utility.wage_formulas import columns_of
from ddc_torch.shocks.family import Choices, Family, wage_offers
from ddc_torch.support.device_transfers import sent


class SeenChoices:
    """The chosen cells in `groups` that the family can take together, and its `inputs` there."""

    n_steps_from_anchor = 0
    anchor: tuple[Tensor, Tensor] | None = None
    """The log probabilities at the last point whose dear Hessian was computed, and what it gave."""
    needs_exact_curvature = False
    """Whether no Hessian may be taken from another point, as for standard errors."""

    def __init__(self, model: LikelihoodModel, rows: Observations, choices: ChoiceCounts) -> None:
        family, device, sites = model.shocks, model.origin.device, choices.sites
        assert isinstance(family, Family)
        listed = np.arange(sites.cell.numel()), sites.cell.numpy().ravel()
        source, every = np.hstack([listed, choices.unlisted]) if choices.unlisted else listed
        cells, first, place = np.unique(every, True, True)
        first = source[first]
        self.family, self.n_sites = family.at_data(len(cells)), (model.n_players, sites.size)
        action, log_wage = cells // sites.cell_shape[1], _log_wages(model, rows).ravel()[first]
        _require_no_step(model, sites, cells[~np.isnan(log_wage)])
        repeats = None if rows.frequency is None else rows.frequency[rows.unit].numpy()
        counts = np.bincount(place, None if repeats is None else repeats[source // model.n_players])
        effort = self.family.efforts(counts)
        group = 2 * (action + len(model.actions) * effort) + ~np.isnan(log_wage)
        group *= family.takes_actions_apart
        order = np.argsort(group, kind="stable")
        cells, first, action, log_wage = (x[order] for x in (cells, first, action, log_wage))
        luck = _luck(rows, first // model.n_players, action, log_wage, len(model.actions))
        self.cell, self.site, *tables = (
            sent(torch.from_numpy(table), device)
            for table in (cells, cells % sites.cell_shape[1], action, log_wage, luck)
        )
        """Each one's place among the flat cells, and among the players × sites."""
        self.groups: list[tuple[slice, Choices]] = []
        for label, start, count in zip(*np.unique(group[order], True, False, True), strict=True):
            some = slice(int(start), int(start + count))
            chosen, wages, shifts = (table[some] for table in tables)
            alike = Choices(chosen, wages if label % 2 else None, shifts)
            if family.takes_actions_apart:
                alike = replace(alike, only=int(action[start]), effort=int(effort[order[start]]))
            self.groups.append((some, alike))
        self.inputs = model.shock_inputs(sites.states, rows.exact)
        self.least_units = self.inputs.table.least_units(self.inputs.table.start)

    @property
    def work(self) -> int:
        """About how many numbers are computed for one type's probabilities of all the cells."""
        return len(self.cell) * self.family.work_at_data()

    def at_sites(self, term: Tensor) -> Tensor:
        """Lay out (types, players or 1, entries, 1, sites or 1) as the choice values are."""
        players, sites = self.n_sites
        return term[..., 0, :].expand(-1, players, -1, sites).transpose(1, 2).flatten(2)

    def input_sizes(self, theta: Tensor) -> Tensor:
        """Return a table (d, ·) whose rows are as long as one type's θ moves a typical input."""
        inputs, count = self.inputs, len(self.inputs.table.moving)
        all_units = self.family.units(inputs.numbers(theta)[0])[0].maximum(self.least_units)
        units = all_units[inputs.table.moving].tolist()
        table = theta.new_zeros(theta.shape[1], len(inputs.entries), len(self.site))
        for column, parts in inputs.slopes(theta).items():
            for place, slope in parts:
                unit = units[place] if place < count else 1.0
                table[column, place] = self.at_sites(slope)[0, 0, self.site] / unit
        return table.flatten(1) / len(self.site) ** 0.5

    def as_term(self, table: Tensor) -> Tensor:
        """Undo `at_sites` for a table (types, entries, seen cells), adding up a site's cells."""
        players, sites = self.n_sites
        total = table.new_zeros(*table.shape[:2], players * sites).index_add_(2, self.site, table)
        return total.unflatten(2, self.n_sites).transpose(1, 2).unsqueeze(-2)


def paying_actions(model: LikelihoodModel) -> list[tuple[int, str, list[str]]]:
    """List each player's columns of wages, with the actions whose wage each one holds."""
    return sorted(columns_of(wage_offers(model.shocks), model.n_players), key=itemgetter(0))


def unpaid_wages(model: LikelihoodModel, rows: Observations) -> Faults:
    """Yield the rows that have a wage in a column in which their action has none."""
    for player, column, names in paying_actions(model):
        if column in rows.outcomes:
            values, action = rows.outcomes[column].numpy(), rows.action[:, player].numpy()
            bad = ~np.isin(action, [*map(model.actions.index, names)]) & ~np.isnan(values)
            if bad.any():
                fault = f"column {column!r} has the log wage {values[bad.argmax()]:g}"
                rest = (
                    f", where the choice is {model.actions[action[bad.argmax()]]!r}. It is for the "
                    f"wage of {' or '.join(map(repr, names))} alone, so leave it empty in other "
                    "rows."
                )
                yield torch.from_numpy(bad), fault, rest


def _log_wages(model: LikelihoodModel, rows: Observations) -> np.ndarray:
    """Return the chosen action's log wage, (rows, players), which is NaN where none is seen."""
    for bad, fault, rest in unpaid_wages(model, rows):
        raise PanelError(f"{fault} in {rows.locate(bad)[1]}{rest}")
    table = np.full(rows.action.shape, np.nan)
    for player, column, _ in paying_actions(model):
        if column not in rows.outcomes:
            raise PanelError(
                f"the model has wages in {column!r}, which the panel lacks. Build the panel "
                f"with Panel.from_frame(..., model=model), or with outcomes=[{column!r}]."
            )
        table[:, player] = np.fmax(table[:, player], rows.outcomes[column].numpy())
    return table


def _require_no_step(model: LikelihoodModel, sites: ObservationIndex, cells: np.ndarray) -> None:
    """Refuse these cells with wages if one's payoff and a rival's are both known exactly."""
    table, (action, site) = model.declaration.shock_numbers, np.divmod(cells, sites.cell_shape[1])
    assert table is not None
    zeros = {*compress(table.entry_names, table.zeros)}
    exact, certain = (
        [k for k, name in enumerate(model.actions) if f"{number}.{name}" in zeros]
        for number in ("error", "sd")
    )
    steps = np.isin(action, exact) & bool(certain)
    if steps.any() and sites.allowed is not None:
        steps &= sites.allowed[certain[0]].cpu().numpy()[site]
    if steps.any():
        paying, rival = model.actions[action[steps][0]], model.actions[certain[0]]
        raise ModelError(
            f"The wage of {paying!r} is measured without error, and {rival!r} has no shock. So any "
            "wage below the reservation wage is impossible, and the likelihood has a step that "
            f"the lowest wage decides. Give the Wage error=ddc.Free(0.1), or {rival!r} an sd."
        )


def _luck(
    rows: Observations, row: np.ndarray, action: np.ndarray, log_wage: np.ndarray, size: int
) -> np.ndarray:
    """Return uniform numbers that depend on what a choice shows, and not on where it is listed."""
    columns = [action, np.nan_to_num(log_wage), *(v.numpy()[row] for v in rows.exact.values())]
    columns += [] if rows.exact else [rows.state.numpy()[row]]
    # Rounded, so that a file which kept fewer digits gives the same estimate.
    keys = sum(
        hash_array(np.round(column, 4) + 0.0) * np.uint64(2 * k + 1)
        for k, column in enumerate(columns)
    )
    streams = np.add.outer(keys, np.arange(size, dtype=np.uint64))
    return np.asarray(hash_array(streams.ravel()).reshape(-1, size) / 2.0**64 % 1)
