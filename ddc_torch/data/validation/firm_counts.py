"""Whether anonymous firms' rows add up to their markets, and the industry leaves them room."""

from collections.abc import Iterator

import numpy as np

from ddc_torch.data.reading.columns import Mask
from ddc_torch.data.validation.rows import row_finding
from ddc_torch.likelihood import Observations
from ddc_torch.likelihood.observed.consecutive import follows
from ddc_torch.likelihood.observed.markets import period_begins
from ddc_torch.likelihood.observed.mismatches import ever_allowed
from ddc_torch.models import Model
from ddc_torch.parts.firms.space import FirmSpace
from ddc_torch.support.finding import Finding

LIMIT_CODES = ("most_binds", "entrants_bind")
"""The codes of the warnings that `most` or `entrants` may be too small."""
_SEVERAL, _NOTABLE = 5, 0.05
_OFTEN, _OFTEN_ALONE = 0.1, 0.25
"""All potential entrants enter in such a share of the periods. A single one does so more easily."""


class Tally:
    """A panel's rows, counted in each market-period."""

    def __init__(self, panel: Observations, model: Model) -> None:
        space = model.space
        assert isinstance(space, FirmSpace)
        begins, level = period_begins(panel), panel.state.numpy() // space.shape[1]
        self.period, self.first = begins.cumsum() - 1, np.flatnonzero(begins)
        self.role, self.structure = space.role[level], space.structure[level[self.first]]
        self.goes_on = model.declaration.moves().goes_on[panel.action.numpy()[:, 0]]
        self.has_next = np.append(follows(panel)[self.first[1:]], False)
        self.choosers = space.choosers[self.structure]
        """How many choose in each role by the state, (periods, roles); `rows` has those listed."""
        cells = self.period * len(space.roles) + self.role
        self.rows, going = (
            np.bincount(each, minlength=self.choosers.size).reshape(self.choosers.shape)
            for each in (cells, cells[self.goes_on])
        )
        self.firms, self.next_firms = self.choosers[:, :-1].sum(1), going.sum(1)
        self.exits, self.entries = (self.rows - going)[:, :-1].sum(1), going[:, -1]

    def first_rows(self, periods: Mask) -> Mask:
        """Mark the first row of each of the marked market-periods."""
        rows = np.zeros(len(self.period), bool)
        rows[self.first] = periods
        return rows


def count_findings(panel: Observations, model: Model) -> Iterator[Finding]:
    """Yield what is wrong with a panel of anonymous firms as a whole."""
    if model.firms is None:
        return
    tally = Tally(panel, model)
    if faults := list(_contradictions(panel, model, tally)):
        yield faults[0]
        return
    yield from _one_sided(panel, model, tally)
    yield from _limits(panel, model, tally)


def _contradictions(panel: Observations, model: Model, tally: Tally) -> Iterator[Finding]:
    market = model.space.market_state(panel.state).numpy()
    partial = (tally.rows < tally.choosers).any(1)
    surplus = np.roll(tally.firms, -1) - tally.next_firms
    unseen = (tally.choosers - tally.rows).sum(1)
    faults = {
        "the firms of one period see different markets": market
        != market[tally.first][tally.period],
        "a period has more rows than its state has firms": tally.first_rows(
            (tally.rows > tally.choosers).any(1)
        ),
        "the firms that go on are not as many as the next period's incumbents": tally.first_rows(
            tally.has_next & ((surplus < 0) | (surplus > unseen))
        ),
    }
    if panel.net_only is not None:
        net = panel.net_only.numpy()
        bad = (net != net[tally.first][tally.period]) | (net & partial[tally.period])
        faults["net_only does not mark a row for each of a period's firms"] = bad
    rest = ". Correct the rows, or read the data with Panel.from_counts or Panel.from_firms."
    for fault, bad in faults.items():
        if bad.any():
            yield row_finding(panel, "contradicting_counts", bad, fault, rest, fatal=True)


def _one_sided(panel: Observations, model: Model, tally: Tally) -> Iterator[Finding]:
    """Report that incumbents or entrants all choose alike, which the other group's rows hide."""
    table, goes_on = ever_allowed(model, panel), model.declaration.moves().goes_on
    is_entrant = tally.role == tally.choosers.shape[1] - 1
    for goes, deeds in enumerate([("leave", "stay out"), ("stay", "enter")]):
        side, did = goes_on == goes, tally.goes_on == goes
        could = side.any() if table is None else table[0].numpy()[side].any(0)
        for group, rows, deed in zip(
            ("incumbent", "potential entrant"), (~is_entrant, is_entrant), deeds, strict=True
        ):
            if did.any() and not did[rows].any() and (able := rows & could).any():
                rest = (
                    ". Parameters that belong to that choice alone have no finite estimate. Check "
                    "the data, or make it unavailable."
                )
                fault = f"no {group} is ever seen to {deed}, as it could"
                yield row_finding(panel, "never_chosen", able, fault, rest)


def _limits(panel: Observations, model: Model, tally: Tally) -> Iterator[Finding]:
    """Report that `most` or `entrants` seems to hold entry back."""
    assert model.firms is not None
    most, entrants = model.firms.most, model.firms.entrants
    room, entries = tally.choosers[:, -1], tally.entries
    seen = tally.rows[:, -1] == room
    weight = np.ones(len(room))
    if panel.frequency is not None:
        weight = panel.frequency.numpy()[panel.unit.numpy()[tally.first]]
    weight = weight * seen

    def is_often(periods: Mask, share: float) -> bool:
        return bool(weight[periods].sum() >= max(_SEVERAL, share * weight.sum()))

    # Where every free place has its potential entrant, only a full market turns one away.
    shut_out = entrants - room if entrants < most else 1 * (room == 0)
    near = (room > 0) & (most - tally.firms <= (entrants if entrants < most else 1))
    rate = (weight * entries)[near].sum() / max((weight * room)[near].sum(), 1)
    lost = rate * (weight * shut_out).sum()
    is_notable = lost >= max(_SEVERAL, _NOTABLE * (weight * entries).sum())
    if most > 1 and is_notable and is_often(capped := seen & (shut_out > 0), _NOTABLE):
        rest = (
            f", which is {weight[capped].sum() / weight.sum():.0%} of the periods, and {rate:.0%} "
            "of the potential entrants near that limit do enter. The model credits such a lack of "
            "entry to the limit, and firms count on it. Unless the limit is real, raise most until "
            "the estimate no longer changes."
        )
        fault = f"most={most} turns potential entrants away"
        yield row_finding(panel, "most_binds", tally.first_rows(capped), fault, rest)
    full = seen & (entries == entrants) & (most - tally.firms > entrants)
    if entrants and is_often(full, _OFTEN if entrants > 1 else _OFTEN_ALONE):
        rest = (
            f", which is {weight[full].sum() / weight.sum():.0%} of the periods, so more might "
            "have entered. Unless that number is real, raise entrants, and see whether the results "
            "change. The cost of entry rises with it."
        )
        fault = f"all of the {entrants} potential entrant(s) enter"
        yield row_finding(panel, "entrants_bind", tally.first_rows(full), fault, rest)
