"""How a table with a row for each firm and period becomes a panel of all firms' choices."""

from collections.abc import Hashable, Sequence

import numpy as np
import torch

from ddc_torch.data.firms.entries import Choices, entrants_choices, unlisted_entrants
from ddc_torch.data.firms.histories import Histories
from ddc_torch.data.firms.own_states import own_kinds
from ddc_torch.data.firms.selection import emptied_registers, final_actions, mistimed_entrants
from ddc_torch.data.firms.table import MarketTable
from ddc_torch.data.reading.columns import Mask, blank, flags
from ddc_torch.data.reading.panel_columns import outcome_columns, outcome_values
from ddc_torch.data.validation.rows import Rows
from ddc_torch.errors import PanelError


def read_firms(
    table: MarketTable[Rows],
    firm: Hashable,
    action: Hashable,
    entrant: Hashable,
    outcomes: Sequence[Hashable],
) -> Rows:
    """Return a row for each known choice of an incumbent or a potential entrant."""
    action = table.named(action, "action")
    histories, space, period = Histories(table, firm, action, entrant), table.space, table.period
    unlisted, (kind, complete) = unlisted_entrants(histories), own_kinds(histories)
    has_choice = (histories.count(histories.known) > 0) | (unlisted > 0)
    has_choice[period[histories.newcomers] - 1] = True
    if not (used := has_choice & complete).any():
        raise PanelError(
            "no firm's choice is known in a known state. Give the actions and any lag in columns "
            f"or, if no period is missing, number the periods in {table.columns['time']!r} "
            "1, 2, 3, …"
        )
    cells = (period * space.n_kinds + kind)[histories.is_incumbent]
    counts = np.bincount(cells, minlength=len(used) * space.n_kinds).reshape(len(used), -1)
    states = table.states(space.counts.number(counts), table.market_states(used))
    states[~used] = -1
    rows = np.flatnonzero(histories.is_incumbent & histories.known & used[period])
    incumbents = Choices(
        rows, histories.firm[rows], histories.action[rows], np.ones_like(rows, bool)
    )
    entrants = entrants_choices(histories, unlisted, states[:, -1], kind)
    choices = Choices._make(np.append(*pair) for pair in zip(incumbents, entrants, strict=True))
    role = np.append(kind[rows], np.full(len(entrants.source), space.entrant_role))
    state = states[period[choices.source], role]
    order = np.lexsort((choices.firm, choices.action, state, period[choices.source]))
    choices = choices.take(order)

    message = (
        "period(s) end a market's data or precede a gap, and hold no known choice. They serve only "
        "to show who entered and left in the period before."
    )
    table.note("next_count_only", ~has_choice & ~table.has_next, message)
    table.findings += [*emptied_registers(histories), *mistimed_entrants(histories)]
    panel = table.panel(
        choices.source,
        state[order],
        choices.action,
        firm=torch.from_numpy(choices.firm),
        net_only=_net_only(table, histories.firm < 0, choices),
        outcomes=_outcomes(table, outcomes, choices),
    )
    remedy = "Leave those periods' actions all empty."
    table.findings += final_actions(table, panel, choices.source, remedy)
    return panel


def _outcomes(
    table: MarketTable[Rows], asked: Sequence[Hashable], choices: Choices
) -> dict[str, torch.Tensor]:
    """Read each row's outcomes, which are missing for the entrants that were added."""
    wages, read = table.model.declaration.wage_columns, {}
    for name, column in outcome_columns(table.frame, asked, table.model.outcome_names).items():
        table.columns[f"outcome {name}"] = str(column.name)
        values = outcome_values(column, table.units, name in wages)[choices.source]
        read[name] = torch.from_numpy(np.where(choices.is_listed, values, np.nan))
    return read


def _net_only(table: MarketTable[Rows], unnamed: Mask, choices: Choices) -> torch.Tensor | None:
    """Read the column by which `Panel.to_frame` marks rows that were made from net changes."""
    if "net_only" not in table.frame.columns or not unnamed.all():
        return None
    column, marks = table.frame["net_only"], np.zeros(len(table.first), bool)
    filled = ~blank(column)
    marked = flags(column[filled], "Mark with 1 the periods that have only a net change.")
    marks[table.period[filled][marked]] = True
    return torch.from_numpy(marks[table.period[choices.source]]) if marks.any() else None
