"""What a survey would record of a simulated panel: reported choices, gaps and empty cells."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from ddc_torch.data.empty_cells import completed
from ddc_torch.data.panel import Panel
from ddc_torch.data.reading.columns import Ints
from ddc_torch.data.simulation.choices import draw_category
from ddc_torch.data.validation.rows import from_first_known, only_rows
from ddc_torch.errors import OptionError
from ddc_torch.likelihood.lattice.gaps import gap_lengths
from ddc_torch.likelihood.observed.cells import Cells
from ddc_torch.likelihood.observed.consecutive import active_players, profiles_of
from ddc_torch.likelihood.observed.mismatches import renumbered, require_match
from ddc_torch.likelihood.observed.reported import (
    as_reported,
    following_variables,
    is_taken_as_true,
    possible_reports,
    report_probabilities,
)
from ddc_torch.models import Model


def periods_since_first(panel: Panel, model: Model) -> Ints:
    """Count the model's periods from each unit's first row."""
    elapsed = np.cumsum(gap_lengths(model, panel) + 1)
    return np.asarray(elapsed - elapsed[panel.first_rows.numpy()][panel.unit.numpy()])


def pattern_of(like: Panel, model: Model, n_units: int, is_given_start: bool) -> Panel:
    """Check the panel whose holes are copied. A start from a panel is its first whole state."""
    if not isinstance(like, Panel):
        raise OptionError(f"like is a {type(like).__name__}. Give a Panel, read with this model.")
    if model.firms is not None:
        raise OptionError("like= does not apply to markets of anonymous firms. Leave it out.")
    require_match(model, like := renumbered(like, model))
    if like.n_units != n_units:
        raise OptionError(
            f"like is a panel of {like.n_units:,} units, but n_units is {n_units:,}. Give "
            "n_units=panel.n_units, or take some units with panel.select."
        )
    like = as_reported(like, model)
    return from_first_known(like) if is_given_start and like.first_known_rows.min() >= 0 else like


def with_reports(panel: Panel, model: Model, rng: np.random.Generator) -> Panel:
    """Draw each player's report of its true action, and keep that action as `true_actions`."""
    if model.declaration.misreport is None:
        return panel
    assert panel.true_types is not None
    table = report_probabilities(model, model.theta.detach()).cpu()
    chances = table[panel.true_types[panel.unit, None], panel.action]
    reports = draw_category(chances.flatten(0, 1), rng).view_as(panel.action)
    active = torch.from_numpy(active_players(panel, model))
    return replace(panel, action=reports.where(active, panel.action), true_actions=panel.action)


def as_recorded(drawn: Panel, model: Model, like: Panel | None, rng: np.random.Generator) -> Panel:
    """Keep the periods and cells that `like` has, and hide what follows from misreported choices.

    The `drawn` panel's time counts from 0.
    """
    if like is None and model.declaration.misreport is None:
        return drawn
    unseen = np.zeros(1, bool)
    if like is not None:
        source = _matching_rows(like, model, rng)
        source = np.pad(source, ((0, 0), (0, 1)), constant_values=-1)
        source = source[drawn.unit.numpy(), drawn.time.numpy().clip(max=source.shape[1] - 1)]
        drawn = only_rows(drawn, source >= 0)
        roles = {role: name for role, name in like.columns.items() if role.startswith("true ")}
        drawn = replace(
            drawn,
            time=drawn.time + like.time[like.first_rows][drawn.unit],
            row_labels=pd.RangeIndex(drawn.n_rows),
            columns=roles,
            missing=like.missing,
        )
        unseen = Cells.of(like, model.space).unseen[source[source >= 0]]
    cells, later = Cells.of(drawn, model.space), np.diff(drawn.unit.numpy(), prepend=-1) == 0
    cells.unseen |= unseen
    for name in (name for name in following_variables(model) if not is_taken_as_true(drawn, name)):
        cells.unseen[later, cells.variable(name)] = True
    drawn = completed(drawn, model, cells)[0]
    return drawn if like is None else with_missing_outcomes(drawn, like, model, rng)


def _matching_rows(like: Panel, model: Model, rng: np.random.Generator) -> Ints:
    """Return the row that each unit has in each period since its first, or −1, (units, periods).

    A unit that chose to end would otherwise have been followed on, so after that it borrows the
    pattern of one that was followed for longest.
    """
    period, lasts = periods_since_first(like, model), np.cumsum(like.unit.bincount().numpy()) - 1
    rows = np.full((like.n_units, period.max() + 1), -1)
    rows[like.unit.numpy(), period] = np.arange(like.n_rows)
    stops = model.declaration.moves().all_leave[profiles_of(like, model)]
    if model.declaration.misreport is not None and model.n_players == 1:
        # As in the likelihood, a last report that may hide a terminal action is taken to.
        ending = possible_reports(model)[model.declaration.moves().all_leave].any(0)
        stops = ending[like.action.numpy()[:, 0]]
    ended = np.flatnonzero((stops & ~like.unseen_actions.any(1))[lasts])
    donors = rng.choice(np.flatnonzero(rows[:, -1] >= 0), len(ended))
    after = np.arange(rows.shape[1]) > period[lasts[ended], None]
    rows[ended] = np.where(after, rows[donors], rows[ended])
    return rows


def with_missing_outcomes(
    drawn: Panel, like: Panel, model: Model, rng: np.random.Generator
) -> Panel:
    """Make each outcome missing after each action, or none, as often as it is in `like`."""
    size = model.n_actions**model.n_players + 1
    before, now = (
        np.where(each.unseen_actions.any(1), size - 1, profiles_of(each, model))
        for each in (like, drawn)
    )
    outcomes = dict(drawn.outcomes)
    for name in (name for name in drawn.outcomes if name in like.outcomes):
        seen = np.bincount(before, ~like.outcomes[name].isnan().numpy(), size)
        shares = seen / np.bincount(before, minlength=size).clip(min=1)
        # A draw that is missing already, as the outcome does not exist there, counts towards that.
        exist = np.bincount(now, ~outcomes[name].isnan().numpy(), size)
        shares = shares * np.bincount(now, minlength=size) / exist.clip(min=1)
        recorded = torch.from_numpy(rng.random(len(now)) < shares[now])
        outcomes[name] = outcomes[name].where(recorded, torch.nan)
    return replace(drawn, outcomes=outcomes) if outcomes else drawn
