"""A panel's periods one by one, also those within its gaps, with all that each one shows."""

from functools import cached_property

import numpy as np

from ddc_torch.errors import PanelError
from ddc_torch.likelihood.lattice.gaps import cause_of_bias, gap_lengths
from ddc_torch.likelihood.lattice.labels import Ints, Mask, examples, labels, ranges
from ddc_torch.likelihood.observed.observations import LikelihoodModel, Observations
from ddc_torch.likelihood.observed.seen_choices import paying_actions
from ddc_torch.likelihood.terms.first_state import STATIONARY
from ddc_torch.likelihood.terms.transitions import entry_table
from ddc_torch.parts.states.properties import is_hidden


class Timeline:
    """The periods of all units, in the panel's order. What a period does not show is −1."""

    def __init__(
        self, model: LikelihoodModel, panel: Observations, initial_state: str, longest: float
    ) -> None:
        """Gaps of more than `longest` periods are left out."""
        self.model, self.panel, space = model, panel, model.space
        self.is_stationary = initial_state in STATIONARY
        rows = rows_used(model, panel, initial_state)
        begins = np.append(True, np.diff(panel.unit.numpy()[rows]) != 0)
        gaps = gap_lengths(model, panel)[rows] * ~begins
        summed = gaps * (gaps <= longest)
        self.before, owner = ranges(-summed, summed + 1)
        """How many periods later the next row is, as a number that is 0 for a row, or negative."""
        self.row = rows[owner]
        """The period's row of the panel, or the one that ends its gap."""
        self.is_row, self.unit = self.before == 0, panel.unit.numpy()[self.row]
        self.is_first = begins[owner]
        self.leads_on = np.append(~(begins | (gaps > longest))[owner][1:], False)
        """Whether the next period follows this one."""
        self.n_gaps, self.n_left_out = int((summed > 0).sum()), int((gaps > longest).sum())
        shown = [space.position(name, panel.state).numpy() for name in space.names]
        cells = np.column_stack([*shown, panel.action.numpy()])
        cells[:, [k for k, axis in enumerate(space.axes) if axis.hidden]] = -1
        if panel.unseen is not None:
            cells[panel.unseen.numpy()] = -1
        cells = np.where(self.is_row[:, None], cells[self.row], -1)
        self.seen, self.report = cells[:, : len(shown)], cells[:, len(shown) :]
        is_true = model.declaration.misreport is None
        self.action = self.report if is_true else np.full_like(self.report, -1)
        self.is_known: Mask = np.asarray((self.seen >= 0).all(1))
        """Whether it shows the whole state."""
        self.first = np.flatnonzero(self.is_known | ~np.roll(self.leads_on, 1))
        """The first period of each segment."""
        self.length = np.diff(self.first, append=len(self.row))

    @property
    def time(self) -> Ints:
        """Each period's time. Where a `Period` overrules it, a gap's periods count back."""
        return np.asarray(self.panel.time.numpy()[self.row] + self.before)

    @cached_property
    def stops_early(self) -> Mask:
        """Mark the last periods of units that were seen neither to the end nor for the longest."""
        last, space = np.roll(self.is_first, -1), self.model.space
        span = self.time[last] - self.time[self.is_first]
        early = last & (self.time < self.time.max())
        early[last] &= span < span.max()
        if space.period is not None:
            early &= self.seen[:, 0] < space.axes[0].size - 1
        return early

    @cached_property
    def has_ended(self) -> Mask:
        """Mark the periods that no row follows, and whose report may hide a terminal action."""
        declared = self.model.declaration
        if declared.misreport is None or not declared.terminal:
            return np.zeros_like(self.is_row)
        ending = entry_table(self.model, declared.misreport).toarray()[~declared.moves().goes_on]
        report = self.report[:, 0]
        return np.asarray(self.stops_early & (report >= 0) & ending.any(0)[report])

    @cached_property
    def extras(self) -> Ints:
        """A number from 1 for what else a period shows: its offers, reports and outcomes."""
        model, panel = self.model, self.panel
        if panel.exact or model.declaration.outcomes or model.declaration.wage_columns:
            return np.asarray((self.row + 1) * self.is_row)
        columns = [] if panel.offered is None else [*panel.offered.numpy()[self.row].T]
        columns += [] if model.declaration.misreport is None else [*self.report.T]
        return (labels(*columns) + 1) * self.is_row if columns else np.zeros_like(self.row)

    @cached_property
    def options(self) -> tuple[Ints, Mask]:
        """Each period's kind, and for each kind the action profiles that fit what it shows."""
        model, panel, moves = self.model, self.panel, self.model.declaration.moves()
        paid = [
            (player, names, ~np.isnan(panel.outcomes[column].numpy()[self.row]) & self.is_row)
            for player, column, names in paying_actions(model)
            if column in panel.outcomes
        ]
        offered = np.zeros((len(self.row), 0), bool)
        if panel.offered is not None:
            offered = panel.offered.numpy()[self.row] | ~self.is_row[:, None]
        kind = labels(
            self.leads_on, self.has_ended, *self.report.T, *offered.T, *(each[2] for each in paid)
        )
        some, n_actions = examples(kind), len(model.actions)
        explains = np.eye(n_actions, dtype=bool)
        if (misreport := model.declaration.misreport) is not None:
            explains = entry_table(model, misreport).toarray() > 0
        fits = np.vstack([explains.T, np.ones(n_actions, bool)])[self.report[some]]
        if offered.size:
            fits &= offered[some].reshape(fits.shape)
        for player, names, has_wage in paid:
            fits[:, player] &= np.isin(model.actions, names) | ~has_wage[some, None]
        by_player = fits[:, np.arange(model.n_players)[:, None], moves.profiles]
        may_end, may_go_on = ~self.leads_on[some, None], ~self.has_ended[some, None]
        return kind, by_player.all(1) & np.where(moves.goes_on, may_go_on, may_end)

    def refuse(self, first: int, period: int, count: int, name: str | None) -> PanelError:
        """Return the error for data that cannot be followed from one period to a later one."""
        panel, start, end = self.panel, int(self.row[first]), int(self.row[period])
        where = panel.place(end, f"; {count:,} such stretches" * (count > 1))
        stretch = f"leads from row {panel.row_labels[start]} to" if end > start else "gives"
        cause = "that choice cannot be made" if name is None else f"{name!r} cannot get there"
        return PanelError(
            f"no path of the model {stretch} {where}: {cause}, whatever the data do not show. "
            'Correct those rows, leave the doubtful cell empty with missing="integrate", or begin '
            "a new unit there."
        )


def rows_used(model: LikelihoodModel, panel: Observations, initial_state: str) -> Ints:
    """Leave out the rows before a unit's first known state, unless they are to be summed over."""
    every, first = np.arange(panel.n_rows), panel.first_rows.numpy()
    if initial_state in STATIONARY or not panel.unseen_states[first].any():
        return every
    # A later state would tell of the type, might never be known, or is not the one of `first`.
    matters = model.space.hidden or cause_of_bias(model) or model.declaration.misreport is not None
    if initial_state == "conditional" and matters:
        return every
    known = panel.first_known_rows
    if any(variable.first is not None for variable in filter(is_hidden, model.declaration.states)):
        known = np.where(known == first, known, -1)
    if (known < 0).all():
        assert panel.unseen is not None
        lacking = panel.unseen.numpy()[first, : len(model.space.axes)].sum(0)
        raise unknown_first(model, model.space.names[int(lacking.argmax())], initial_state)
    known = known[panel.unit.numpy()]
    return every[(known >= 0) & (every >= known)]


def unknown_first(model: LikelihoodModel, name: str, initial_state: str) -> PanelError:
    """Return the error for a variable that a likelihood cannot be conditioned on."""
    has_long_run = model.space.period is None and not model.declaration.terminal
    may_wait = initial_state == "conditional" and model.declaration.misreport is None
    others = ['"stationary_ml"'] * has_long_run + ['"correlated"'] * (
        may_wait and model.n_types > 1
    )
    return PanelError(
        f"no unit's first row shows {name!r}, so there is no first state to condition on. Give its "
        "column a value in the first rows"
        + f", or use initial_state={' or '.join(others)}" * bool(others)
        + "."
    )
