"""What the likelihood did with gaps in time, and with rows before a unit's first known state."""

from collections.abc import Iterator

import numpy as np

from ddc_torch.data.validation.gaps import remedy_for_gaps
from ddc_torch.diagnostics.evidence import Evidence
from ddc_torch.errors import DataWarning
from ddc_torch.likelihood.lattice.gaps import cause_of_bias, gap_lengths, obstacle
from ddc_torch.likelihood.lattice.timeline import Timeline
from ddc_torch.likelihood.observed.markets import period_begins
from ddc_torch.support.finding import Finding

_FEW = 0.01
"""Gaps in a smaller share of the steps from row to row draw a note, and no warning."""
_FEW_EXITS = 0.05


def check(evidence: Evidence) -> Iterator[Finding]:
    """Count the gaps that were summed over, and those that were left out though they tell."""
    problem, model = evidence.fit.problem, evidence.model
    panel, lattice = problem.panel, problem.sample.lattice
    if lattice is not None:
        yield from _summed(lattice.timeline)
        yield from _unseen_exits(lattice.timeline)
        if model.space.hidden:
            yield Finding("untested_first_states", None, "the first states are not tested")
    if not (cause := cause_of_bias(model)):
        return
    count = lattice.timeline.n_left_out if lattice else np.count_nonzero(gap_lengths(model, panel))
    steps = int(period_begins(panel).sum()) - panel.n_units
    extent = f"{count:,} of the {steps:,} steps from row to row skip a period"
    if panel.missing != "skip" and not obstacle(model, panel):
        extent += ", and are too large to sum over"
    if count >= _FEW * steps > 0:
        message = (
            f"The panel's gaps bias this estimate, and its standard errors do not show it: "
            f"{extent}. {cause}. The likelihood leaves that out. {remedy_for_gaps(panel, model)}"
        )
        yield Finding("biasing_gaps", DataWarning, message, {"count": int(count), "steps": steps})
    elif count:
        yield Finding("few_gaps", None, f"{extent}; the state after such a gap is taken as given")


def _unseen_exits(timeline: Timeline) -> Iterator[Finding]:
    """A later row shows that a unit went on in a hole, but nothing shows one that ended there."""
    model, panel = timeline.model, timeline.panel
    if not model.declaration.terminal:
        return
    goes_on = ~np.isin(model.actions, [*model.declaration.terminal])
    if count := int((timeline.has_ended & goes_on[timeline.report[:, 0]]).sum()):
        note = (
            f"{count:,} unit(s) stop early with no report of an end, which is read as a misreport"
        )
        yield Finding("misreported_exits", None, note, {"count": count})
    holes = int((timeline.leads_on & (timeline.report < 0).any(1)).sum())
    last = np.flatnonzero(np.roll(timeline.is_first, -1))
    report, time = timeline.report[last], timeline.time[last]
    is_seen = (report >= 0).all(1)
    ended = is_seen & ~goes_on[report].any(1) | timeline.has_ended[last]
    early = time < time.max() - is_seen * int(gap_lengths(model, panel).max())
    if model.space.period is not None:
        early &= timeline.seen[last, 0] < model.space.axes[0].size - 1
    vanished = int((early & ~ended).sum())
    if holes >= _FEW * panel.n_rows and vanished > _FEW_EXITS * ended.sum():
        remedy = (
            "Keep the rows in which all players are gone."
            if model.n_players > 1
            else "Give each its last row, with that action; or drop terminal=, and let a lag and "
            "`available` make that action last, so that a later row can show it."
        )
        message = (
            f"{vanished:,} unit(s) end early without a terminal action, and the likelihood counts "
            f"{holes:,} unseen choice(s) of others to go on. If some of those units ended in a "
            f"period that is not seen, the estimate overstates survival. {remedy}"
        )
        yield Finding("unseen_exits", DataWarning, message, {"count": vanished})


def _summed(timeline: Timeline) -> Iterator[Finding]:
    panel = timeline.panel
    if timeline.n_gaps:
        note = (
            f"the likelihood sums over {timeline.n_gaps:,} gap(s) with "
            f"{int((~timeline.is_row).sum()):,} missing period(s)"
            + '; to compare it with one type\'s, read the panel with missing="integrate"'
            * (
                panel.missing is None
                and not timeline.model.space.hidden
                and timeline.model.n_types > 1
            )
        )
        yield Finding("summed_gaps", None, note, {"count": timeline.n_gaps})
    if unused := panel.n_rows - int(timeline.is_row.sum()):
        lost = panel.n_units - int(timeline.is_first.sum())
        note = (
            f"a unit begins at its first row that shows the whole state, so {unused:,} row(s) are "
            "not used" + f", among them all of {lost:,} unit(s)" * bool(lost)
        )
        yield Finding("rows_before_first_state", None, note, {"count": unused, "units": lost})
    elif not timeline.is_stationary and (count := panel.unseen_states[panel.first_rows].sum()):
        note = f"{count:,} incomplete first state(s) follow the frequencies of the complete ones"
        yield Finding("first_states_by_frequency", None, note, {"count": int(count)})
