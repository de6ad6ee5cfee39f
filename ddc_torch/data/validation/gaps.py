"""What a panel's check says of gaps in time, and the advice for those that bias an estimate."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ddc_torch.data.reading.columns import Mask
from ddc_torch.data.validation.rows import by_period, row_finding, source_of
from ddc_torch.errors import DDCError
from ddc_torch.likelihood import Observations
from ddc_torch.likelihood.lattice.gaps import (
    cause_of_bias,
    gap_lengths,
    has_unseen_states,
    obstacle,
    sums_gaps,
)
from ddc_torch.likelihood.observed.cells import shows
from ddc_torch.likelihood.observed.consecutive import follows, positions_of
from ddc_torch.models import Model
from ddc_torch.support.finding import Finding

_RENUMBER = " If no period is missing, number the periods 1, 2, 3, …"


def gap_findings(panel: Observations, model: Model) -> Iterator[Finding]:
    """Yield the findings of `Panel.check` on gaps in time."""
    if not after_gap(panel).any():
        return
    gaps = after_gap(panel := by_period(panel))
    row = int(gaps.argmax())
    fault = f"{panel.column('time')!r} jumps by {int(panel.time[row] - panel.time[row - 1])}"
    sound = "which is sound if the gap has nothing to do with the choices."
    rest, cause = f". The choices on both sides of a gap are used, {sound}", cause_of_bias(model)
    if summed := is_summed(panel, model):
        rest = f". The likelihood sums over the missing periods, {sound}"
    elif refusal := _refusal(panel, model):
        rest = cause = f". The model cannot be estimated with such gaps. {refusal}."
    elif cause:
        rest = f". {cause}. The likelihood leaves that out, so many gaps bias the estimate. "
        rest += _remedy(panel, model)
    finding = row_finding(
        panel, "gap", gaps, fault, rest + _RENUMBER * _may_be_no_gap(panel, model)
    )
    # One who has said what to do with gaps knows of them.
    is_meant = panel.missing is not None and (summed or not cause)
    yield replace(finding, category=None) if is_meant else finding
    yield from _period_against_time(panel, model, panel.missing == "integrate")


def numbered_waves(panel: Observations, model: Model, jumps: Sequence[str]) -> Iterator[Finding]:
    """Report a time column that hides gaps which the `Period` shows, as numbers of waves do."""
    if (period := model.space.period) is None:
        return
    risen, seen = _steps(panel := by_period(panel), model)[1], shows(panel, model, [period])
    steps = follows(panel) & seen & np.roll(seen, 1)
    # A Period that is merely noisy stalls about as often as it skips.
    if (bad := steps & (risen > 1)).sum() > 2 * (steps & (risen < 1)).sum():
        source, time = source_of(panel, period), panel.column("time")
        fault = f"{source} rises by {risen[bad.argmax()]} while {time!r} rises by 1"
        rest = (
            f", so periods are missing there, and {time!r} hides that, as numbers of waves do. "
            "Give the Period's column or the calendar year as time=, so that they count as gaps."
        )
        fatal = period not in jumps or panel.missing == "integrate"
        yield row_finding(panel, "numbered_waves", bad, fault, rest, fatal)


def is_summed(panel: Observations, model: Model) -> bool:
    """Return whether the panel has gaps over which the likelihood sums."""
    return sums_gaps(model, panel) and not obstacle(model, panel)


def remedy_for_gaps(panel: Observations, model: Model) -> str:
    """Return the advice for a panel whose gaps bias the estimate."""
    return _remedy(by_period(panel), model) + _RENUMBER * _may_be_no_gap(panel, model)


def after_gap(panel: Observations) -> Mask:
    """Mark the rows that follow a missing period of the same unit."""
    marks = np.append(False, np.diff(panel.time.numpy()) > 1)
    marks[panel.first_rows.numpy()] = False
    return marks


def _refusal(panel: Observations, model: Model) -> str | None:
    """Return why gaps can be neither summed over nor left out, and what to do, if that is so."""
    if not gap_lengths(model, panel).any():
        return None
    if not has_unseen_states(model, panel):
        return obstacle(model, panel) if panel.missing == "integrate" else None
    return obstacle(model, panel) or 'The state after one is not seen, so leave out missing="skip"'


def _remedy(panel: Observations, model: Model) -> str:
    """Choose advice that leaves most units several rows, which are needed to tell types apart."""
    if panel.missing == "skip" and not obstacle(model, panel):
        return 'Leave out missing="skip", and the likelihood sums over them.'
    gaps, firsts = after_gap(panel), panel.first_rows.numpy()
    gaps_so_far = gaps.cumsum()
    before_first_gap = int((gaps_so_far == gaps_so_far[firsts][panel.unit.numpy()]).sum())
    spells = panel.n_units + int(gaps.sum())
    if panel.n_rows >= 1.5 * spells and _has_long_run(model):
        return (
            'Begin a new unit after each gap, use initial_state="stationary_ml", and cluster by '
            "the old unit."
        )
    if before_first_gap >= 1.5 * panel.n_units:
        return "Keep each unit's rows up to its first gap."
    return (
        "Too few rows follow each other to do without the gaps. Make the model's period the "
        "data's, with β and the transitions for that longer step, and number the waves 1, 2, 3, …"
    )


def _has_long_run(model: Model) -> bool:
    """A model has no ergodic distribution if it ends, and several if a variable never changes."""
    try:
        return not model.dynamics.units_end and bool(model.recurrent_states().any())
    except DDCError:
        return False


def _steps(panel: Observations, model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Return by how much time and the model's `Period` have risen since the row above."""
    period = positions_of(panel, model, model.space.axes[:1])
    return np.diff(panel.time.numpy(), prepend=0), np.diff(period, prepend=0)


def _may_be_no_gap(panel: Observations, model: Model) -> bool:
    """Return whether the periods may only be numbered in larger steps, as a `Period` shows."""
    if model.space.period is None:
        return True
    return bool((_steps(panel, model)[1][after_gap(panel)] == 1).all())


def _period_against_time(panel: Observations, model: Model, fatal: bool) -> Iterator[Finding]:
    """Report gaps over which the `Period` rises by another amount than time does.

    That is `fatal` where missing values of the `Period` are filled in from time.
    """
    if model.space.period is None or (_may_be_no_gap(panel, model) and not fatal):
        return
    (elapsed, risen), seen = _steps(panel, model), shows(panel, model, [model.space.period])
    if (bad := after_gap(panel) & seen & np.roll(seen, 1) & (risen > 0) & (risen != elapsed)).any():
        row = int(bad.argmax())
        fault = (
            f"{source_of(panel, model.space.period)} rises by {risen[row]} while "
            f"{panel.column('time')!r} rises by {elapsed[row]}"
        )
        rest = (
            ", but a Period rises by one in each period. Correct one of the two columns, or give "
            "the Period's column as time= too."
        )
        yield row_finding(panel, "period_against_time", bad, fault, rest, fatal)
