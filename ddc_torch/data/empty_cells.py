"""Empty cells in a panel: the rows that are gaps, and the cells that follow from others.

What is left is marked in `Panel.unseen`, and the likelihood sums over it.
"""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from ddc_torch.data.reading.columns import Ints, Mask, blank, find_column, numbers
from ddc_torch.data.reading.ids import unit_codes
from ddc_torch.data.reading.times import periods
from ddc_torch.data.validation.rows import Rows, row_finding
from ddc_torch.errors import OptionError, PanelError
from ddc_torch.likelihood import Observations
from ddc_torch.likelihood.observed.cells import Cells
from ddc_torch.likelihood.observed.consecutive import follows
from ddc_torch.likelihood.observed.mismatches import ever_allowed
from ddc_torch.likelihood.observed.reported import forget_reports
from ddc_torch.models import Model
from ddc_torch.parts.states import LaggedAction, Trait
from ddc_torch.support.finding import Finding

INTEGRATE = "integrate"
TREATMENTS = (None, INTEGRATE, "skip")


def require_treatment(missing: object) -> None:
    """Refuse an unknown value of the option `missing`."""
    if not isinstance(missing, str | None) or missing not in TREATMENTS:
        raise OptionError(
            f'missing is {missing!r:.40}. Give "integrate" to sum over all gaps and empty cells, '
            '"skip" to leave gaps out, or leave it out.'
        )


def without_empty_rows(
    frame: pd.DataFrame,
    model: Model,
    keys: tuple[Hashable, Hashable],
    variables: Mapping[str, pd.Series],
    observed: Sequence[pd.Series],
    constants: Sequence[Hashable],
) -> pd.DataFrame:
    """Drop the rows that show nothing, after filling in what a unit's other rows give.

    Args:
        keys: The names of the columns of units and periods.
        variables: The columns of the state variables.
        observed: The other columns that make a row an observation.
        constants: The names of the columns that are constant within a unit, besides traits.
    """
    units, times = unit_codes(find_column(frame, keys[0])), periods(find_column(frame, keys[1]))
    traits = {a.name for v in model.declaration.states if isinstance(v, Trait) for a in v.axes}
    given = traits | {model.space.period}
    moving = [column for name, column in variables.items() if name not in given]
    kept = ~np.all([blank(column) for column in (*moving, *observed)], 0)
    if not kept.any():
        raise PanelError("no row has an action, a state or an outcome. Check the columns' names.")
    frame = frame.copy()
    filled = [(column, name) for name, column in variables.items() if name in given]
    for column, name in [*filled, *((find_column(frame, each), "") for each in constants)]:
        if (empty := blank(column)).any():
            source = _source_rows(units.codes, empty, kept)
            values = column.iloc[source]
            if name == model.space.period and not (left := empty[source]).all():
                ages = np.full(len(frame), np.nan)
                ages[~left] = numbers(values[~left]) + (times - times[source])[~left]
                values = pd.Series(ages)
            frame[column.name] = values.array
    return frame[kept]


def _source_rows(unit: Ints, empty: Mask, kept: Mask) -> Ints:
    """Return each row itself or, if it is empty, one of its unit that is not.

    A row that is dropped comes last, as a survey often gives it a weight of zero.
    """
    order = np.lexsort((~kept, empty, unit))
    best = order[np.unique(unit[order], return_index=True)[1]]
    return np.where(empty, best[unit], np.arange(len(unit)))


def empty_cells(model: Model, state: pd.Series | None, choices: Sequence[pd.Series]) -> Mask:
    """Mark the empty actions and any empty state numbers, laid out as `Panel.unseen` is."""
    empty = np.zeros(len(choices[0]), bool) if state is None else blank(state)
    actions = np.column_stack([*map(blank, choices)])
    for column in [choices[0]] * bool(actions.all()) + [state] * bool(empty.all()):
        assert column is not None
        raise PanelError(f"column {column.name!r} is missing in every row. Check its name.")
    return np.column_stack([*(empty & (not axis.hidden) for axis in model.space.axes), actions])


def without_reports(panel: Rows, model: Model, empty: Sequence[Mask]) -> Rows:
    """Mark as unseen each player's `empty` actions, but for those of players who are gone."""
    cells = Cells.of(panel, model.space)
    for player, rows in enumerate(empty):
        cells.unseen[:, cells.action(player)] |= rows & ~cells.is_gone(player)
    return cells.placed(panel)[0]


def completed(panel: Rows, model: Model, cells: Cells) -> tuple[Rows, list[Finding]]:
    """Return the panel with these cells and those that follow from them, and any fault."""
    is_true = model.declaration.misreport is None
    panel = forget_reports(panel, model, cells)
    _settle_the_gone(model, cells)
    while True:
        if is_true and cells.unseen.any():
            _match_lags(panel, model, cells)
        placed, unlisted = cells.placed(panel)
        if unlisted.any():
            return placed, [_unreachable(panel, model, cells, unlisted)]
        # An action that was the only one gives the next row's lag.
        if not (is_true and _fill_sole_actions(placed, model, cells)):
            return placed, []


def _settle_the_gone(model: Model, cells: Cells) -> None:
    """Fill in the cells of the players who have left a game, which are no holes."""
    if (exits := model.space.exits) is None:
        return
    for player in range(model.n_players):
        gone, action = cells.is_gone(player), cells.action(player)
        own = [cells.variable(model.space.name_for(name, player)) for name in exits.resting]
        cells.values[gone & cells.unseen[:, action], action] = exits.stand_in
        cells.unseen[:, [*own, action]] &= ~gone[:, None]


def _match_lags(panel: Observations, model: Model, cells: Cells) -> None:
    """Let a lag and the action of the period before fill each other in."""
    lags = [each.name for each in model.declaration.states if isinstance(each, LaggedAction)]
    for player in range(model.n_players):
        rows = np.flatnonzero(follows(panel) & cells.is_active(player))
        action = (rows - 1, cells.action(player))
        own = [(rows, cells.variable(model.space.name_for(name, player))) for name in lags]
        for source, target in [*((lag, action) for lag in own), *((action, lag) for lag in own)]:
            fills = cells.unseen[target] & ~cells.unseen[source]
            cells.values[target] = np.where(fills, cells.values[source], cells.values[target])
            cells.unseen[target] &= ~fills


def _fill_sole_actions(panel: Observations, model: Model, cells: Cells) -> bool:
    """Fill in the actions of states that leave no choice, and say whether there were any."""
    unseen = panel.unseen_actions & ~panel.unseen_states[:, None]
    if not unseen.any() or (allowed := ever_allowed(model, panel)) is None:
        return False
    table = allowed.cpu().numpy()
    rows, players = np.nonzero(unseen & (table.sum(1).T == 1))
    place = (rows, cells.action(0) + players)
    cells.values[place], cells.unseen[place] = table[players, :, rows].argmax(1), False
    return bool(len(rows))


def _unreachable(panel: Observations, model: Model, cells: Cells, unlisted: Mask) -> Finding:
    row = int(unlisted.argmax())
    values = ", ".join(
        f"{axis.name}={axis.shown(cells.values[row, k : k + 1])[0]}"
        for k, axis in enumerate(model.space.axes[: model.space.n_endogenous])
        if not (axis.hidden or cells.unseen[row, k])
    )
    rest = (
        ", which the model cannot reach from its first values. Check that the state is recorded "
        "before the period's choice, or add first values to reachable_from."
    )
    fault = f"the state is ({values})"
    return row_finding(panel, "unreachable", unlisted, fault, rest, fatal=True)


def count_of(panel: Observations, by_row: np.ndarray) -> int:
    """Add up a count over the rows, each as often as its unit's frequency says."""
    copies = 1 if panel.frequency is None else panel.frequency[panel.unit].numpy()
    return int((by_row * copies).sum())


def hole_words(panel: Observations, with_gaps: bool) -> list[str]:
    """Count the unseen cells, and `with_gaps` the periods in gaps, in words."""
    skipped = np.diff(panel.time.numpy(), prepend=0) - 1
    skipped[panel.first_rows.numpy()] = 0
    counts = {
        "unseen action": panel.unseen_actions.sum(1),
        "incomplete state": panel.unseen_states,
        "missing period": skipped.clip(0) * with_gaps,
    }
    totals = {noun: count_of(panel, count) for noun, count in counts.items()}
    return [f"{total:,} {noun}{'s' * (total > 1)}" for noun, total in totals.items() if total]
