"""Each firm's rows in the order of time: who is an incumbent, who enters, and who leaves."""

from collections.abc import Hashable
from typing import Generic

import numpy as np

from ddc_torch.data.firms.implied_actions import NONE, available_to, goes_on, sole
from ddc_torch.data.firms.table import MarketTable
from ddc_torch.data.reading.columns import Ints, Mask, blank, codes, find_column, flags, listing
from ddc_torch.data.reading.ids import unit_codes, warn_if_only_case_differs
from ddc_torch.data.state_columns import has_column
from ddc_torch.data.validation.firm_moves import earlier_rows
from ddc_torch.data.validation.rows import Rows
from ddc_torch.errors import OptionError

ENTRANT = "entrant"
"""The column that marks potential entrants' rows, unless another is named."""
_NEW_ID = "If it has come back, it is a new firm: give it a new id."


class Histories(Generic[Rows]):
    """What the rows of a `MarketTable` are, with an entry for each of them in every array."""

    firm: Ints
    """The firm's number, or −1 for a row that belongs to no incumbent of any period."""
    action: Ints
    """The action's number, or NONE where the table does not state it."""
    known: Mask
    """Whether it is known if the firm went on, which `goes_on` then says."""
    earlier: Ints
    """The same firm's last row before this one, or −1."""
    before: Ints
    """The same, unless a gap lies between the two."""

    def __init__(
        self, table: MarketTable[Rows], firm: Hashable, action: Hashable, entrant: Hashable
    ) -> None:
        self.table, self.ids = table, find_column(table.frame, firm)
        table.columns["firm"] = str(self.ids.name)
        self.firm, self.is_entrant = self._numbers(), self._entrants(entrant)
        self.action, named = self._actions(action), self.firm >= 0
        self.known, self.has_actions = self.action != NONE, action is not None
        self.goes_on = self.known & goes_on(table.model)[self.action]
        # Rows that were read from counts are written with no ids at all.
        self.is_incumbent = ~self.is_entrant & (named if named.any() else self.known)
        self.has_next = table.has_next[table.period]
        self.has_previous = np.roll(table.has_next, 1)[table.period]
        self._require_ids(bool(named.any()))
        self._require_one_row_a_period()
        if action is None and not named.any():
            raise OptionError(
                f"Column {self.ids.name!r} has no ids, so it does not show who stays. Name the "
                "column of actions with action=, or read counts with Panel.from_counts."
            )
        if action is None:
            self._derive_exits()
        else:
            self._require_actions()
        self.firm = np.where(self.is_entrant & ~self.goes_on, -1, self.firm)
        self.earlier = earlier_rows(self.firm)
        self.before = np.where(self.has_previous, self.earlier, -1)
        self._require_unbroken()

    @property
    def newcomers(self) -> Ints:
        """The first rows of the firms that entered in the period before, and have no row there."""
        is_new = self.is_incumbent & (self.firm >= 0) & (self.before < 0)
        return np.flatnonzero(is_new & self.has_previous)

    def count(self, rows: Mask) -> Ints:
        """Count the marked rows in each market-period."""
        return np.bincount(self.table.period[rows], minlength=len(self.table.first))

    def refuse(self, bad: Mask, deed: str, rest: str) -> None:
        """Raise "firm <id> <deed> in <the first marked row><rest>", if any row is marked."""
        if bad.any():
            # Empty cells turn a column of whole numbers into floats.
            firm = self.ids.iloc[bad.argmax()]
            firm = f"{firm:.16g}" if isinstance(firm, float) else firm
            self.table.refuse(bad, f"{self.ids.name} {firm} {deed}", rest)

    def _numbers(self) -> Ints:
        numbers, named = np.full(len(self.ids), -1), ~blank(self.ids)
        if named.any():
            within, ids = unit_codes(self.ids[named])
            warn_if_only_case_differs(ids, "firms")
            pairs = self.table.units.codes[named] * len(ids) + within
            numbers[named] = np.unique(pairs, return_inverse=True)[1]
        return numbers

    def _entrants(self, name: Hashable) -> Mask:
        frame, marks = self.table.frame, np.zeros(len(self.ids), bool)
        if name is None or (name == ENTRANT and not has_column(frame, ENTRANT, {})):
            return marks
        column = find_column(frame, name)
        self.table.columns["entrant"] = str(column.name)
        if (filled := ~blank(column)).any():
            marks[filled] = flags(column[filled], "Mark potential entrants' rows with 1 or true.")
        return marks

    def _actions(self, name: Hashable) -> Ints:
        actions = np.full(len(self.ids), NONE)
        if name is not None:
            column = find_column(self.table.frame, name)
            self.table.columns["action 0"] = str(column.name)
            if (filled := ~blank(column)).any():
                actions[filled] = codes(column[filled], self.table.model.actions)
        return actions

    def _require_ids(self, has_any: bool) -> None:
        table, unnamed = self.table, self.firm < 0
        fault, stands_in = (
            f"column {self.ids.name!r} is empty",
            ~self.is_entrant & ~self.is_incumbent,
        )
        has_others = (self.count(~self.is_entrant) > 1)[table.period]
        table.refuse(
            stands_in & (has_others | self.known),
            fault,
            ", which stands for a period with no incumbents, but that has an action or another "
            "row. Fill in the firm's id, or mark a potential entrant's row in a column 'entrant'.",
        )
        table.refuse(
            unnamed & self.is_entrant & self.goes_on & self.has_next & has_any,
            fault,
            ", where a firm enters. Give it the id that it has in the next period.",
        )

    def _require_one_row_a_period(self) -> None:
        earlier, period = earlier_rows(self.firm), self.table.period
        if (bad := (earlier >= 0) & (period[earlier] == period)).any():
            rest = (
                f", as in {self.table.place(earlier[bad.argmax()])}. Keep one row for each firm "
                "and period. An entrant's row is in the period before its first as an incumbent."
            )
            self.refuse(bad, "is repeated", rest)

    def _require_actions(self) -> None:
        self.table.refuse(
            (self.is_incumbent | self.is_entrant) & ~self.known & self.has_next,
            f"column {self.table.columns['action 0']!r} is empty",
            ", which it may be only in a market's last period or before a gap. Fill it in: a "
            "firm's last row has a terminal action. With one action to stay and one to leave, "
            "action=None derives them.",
        )

    def _derive_exits(self) -> None:
        """Let a firm go on if it is an incumbent in the next period."""
        model, period = self.table.model, self.table.period
        can, going = available_to(model, entrants=False), goes_on(model)
        if (can & going).sum() != 1 or (can & ~going).sum() != 1:
            names = listing([model.actions[k] for k in np.flatnonzero(can)])
            raise OptionError(
                "Without action=, a firm stays or leaves as it is there in the next period or not, "
                f"which needs one terminal action and one other. An incumbent has {names}. Name "
                "the column of actions with action=."
            )
        earlier = earlier_rows(self.firm)
        follows = self.is_incumbent & (earlier >= 0) & (period[earlier] + 1 == period)
        self.known = (self.is_incumbent | self.is_entrant) & self.has_next
        self.goes_on[earlier[follows]] = True
        self.goes_on &= self.known
        chosen = np.where(self.goes_on, sole(can & going), sole(can & ~going))
        self.action = np.where(self.known & self.is_incumbent, chosen, NONE)

    def _require_unbroken(self) -> None:
        """Refuse a history that no firm can have."""
        table, earlier = self.table, self.earlier
        period, again = table.period, earlier >= 0
        if (bad := again & (period > period[earlier] + 1)).any():
            rest = (
                f", but is missing from the market's next period after "
                f"{table.place(earlier[bad.argmax()])}. Add its missing rows. {_NEW_ID}"
            )
            self.refuse(bad, "appears again", rest)
        if (bad := again & (self.known & ~self.goes_on)[earlier]).any():
            last = earlier[bad.argmax()]
            rest = (
                f", after the terminal action {table.model.actions[self.action[last]]!r} in "
                f"{table.place(last)}. Drop the rows after a firm's exit. {_NEW_ID}"
            )
            self.refuse(bad, "appears again", rest)
        self.refuse(
            again & self.is_entrant,
            "is a potential entrant",
            f", but is in the market already. Correct that mark. {_NEW_ID}",
        )
        vanishes = (self.firm >= 0) & self.goes_on & self.has_next
        vanishes[earlier[again]] = False
        self.refuse(
            vanishes,
            f"goes on with {table.model.actions[self.action[vanishes.argmax()]]!r}",
            ", but is missing from the market's next period. If it left, give this last row a "
            "terminal action. If it is there under another id, give it one id.",
        )
