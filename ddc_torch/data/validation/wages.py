"""Faults in a column of log wages: wages without a job, wages in levels, and stray values.

A normal density lets one wild wage decide its standard deviation, and through that the choices.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from ddc_torch.data.reading.columns import Floats, Mask
from ddc_torch.data.reading.missing_codes import is_code
from ddc_torch.data.validation.rows import row_finding
from ddc_torch.likelihood import Observations
from ddc_torch.likelihood.observed.reported import certain_actions
from ddc_torch.likelihood.observed.seen_choices import paying_actions, unpaid_wages
from ddc_torch.models import Model
from ddc_torch.shocks.family import Family
from ddc_torch.support.finding import Finding

WAGE_CODES = ("wage_in_levels", "stray_wage")
"""The codes of the findings that may be mere warnings."""
_FEW, _FEW_DISTINCT = 30, 10
_HIGHEST, _WIDEST = 30.0, 2.5
"""No currency's log wages have such a median, and no population's such a spread."""
_OVERFLOW = 700.0
"""About the log of the largest float."""
_STRAY_SPREADS, _STRAY_LOGS = 10.0, math.log(100)
"""A stray is further from the median than both. Keane and Wolpin's reach 7.3 spreads, or 3.2."""
_CUT_OFF, _CUT_OFF_ALONE = 2.0, 4.0
"""A heavy tail thins out by degrees, while strays are so many times as far out as the others."""
_HEAP_SPREADS, _HEAP_LOGS = 5.0, math.log(10)
"""The same for a code, or for a heap of one value."""
_HEAP_ROWS, _HEAP_GAP = 5, 1.5
"""A heap has so many rows. Unlike a top code, it is so many spreads clear of the other wages."""
_HOPELESS = 200.0
"""A value is refused if it is so far from the median, both in logs and in spreads."""


def wage_findings(panel: Observations, model: Model) -> Iterator[Finding]:
    """Yield the faults of each column of wages, with the column's name in their data."""
    if not isinstance(family := model.shocks, Family):
        return
    for bad, fault, rest in unpaid_wages(model, _with_certain_wages(panel, model)):
        yield row_finding(panel, "unpaid_wage", bad.numpy(), fault, rest, fatal=True)
    for player, name, actions in paying_actions(model):
        if name in panel.outcomes:
            chosen, seen = panel.action[:, player].numpy(), ~panel.outcomes[name].isnan().numpy()
            chosen = np.where(panel.unseen_actions[:, player], -1, chosen)
            rows = {action: seen & (chosen == model.actions.index(action)) for action in actions}
            if panel.unseen is not None or model.declaration.misreport is not None:
                rows[""] = seen & ~np.any([*rows.values()], 0)
            is_linear = all(family.wages[action].logs for action in actions)
            if finding := _in_levels(panel, name, is_linear) or _strays(panel, name, rows):
                yield replace(finding, data={**finding.data, "column": name})


def _with_certain_wages(panel: Observations, model: Model) -> Observations:
    """Return the panel without the wages of rows whose action is unseen or may be misreported."""
    if (certain := certain_actions(panel, model)).all():
        return panel
    wages = {
        name: panel.outcomes[name].where(torch.from_numpy(certain[:, player]), torch.nan)
        for player, name, _ in paying_actions(model)
        if name in panel.outcomes
    }
    return replace(panel, outcomes=wages)


def _in_levels(panel: Observations, name: str, is_linear: bool) -> Finding | None:
    """Describe a column whose values are not those of logs."""
    column = panel.outcomes[name].numpy()
    # Zeros and negative codes say nothing of the scale of the other values.
    values = column[positive := column > 0]
    if len(values) < _FEW or ((column < 0) & (column != column.round())).any():
        return None
    middle, spread = _median_and_spread(np.unique(values))
    if middle <= _HIGHEST and spread <= _WIDEST:
        return None
    # A payoff that is linear in the column may be meant for normal wages in any unit.
    if is_linear and not _skew(values) > 1 > 2 * abs(_skew(np.log(values))):
        return None
    fatal = not is_linear and bool(values.max() > _OVERFLOW)
    low, high = np.quantile(values, [0.1, 0.9])
    rest = (
        f", and mostly from {low:.3g} to {high:.3g}, which looks like wages and not their logs. "
        f"{'It is used as it is. ' * (not fatal)}A Wage reads the natural log, so give "
        "numpy.log(wage), and leave it empty where no wage was seen."
    )
    fault = f"column {name!r} is {values[0]:g}"
    return row_finding(panel, "wage_in_levels", positive, fault, rest, fatal)


def _strays(panel: Observations, name: str, by_action: dict[str, Mask]) -> Finding | None:
    """Describe the wages that stand far off the others of their action."""
    column, paid = panel.outcomes[name].numpy(), np.any([*by_action.values()], 0)
    stray, certain, hopeless = np.zeros((3, len(column)), bool)
    for rows in by_action.values():
        # An action with few wages is judged by those of all that share its column.
        peers = column[rows if len(np.unique(column[rows])) >= _FEW_DISTINCT else paid]
        distinct, counts = np.unique(peers, return_counts=True)
        if 2 * len(distinct) < _FEW_DISTINCT:
            continue
        # Each value counts once, so that a heap of any size leaves both as they are.
        middle, spread = _median_and_spread(distinct)
        hopeless |= rows & (abs(column - middle) > _HOPELESS * max(spread, 1.0))
        for side in (distinct >= middle, distinct <= middle):
            for marks, ratio in ((stray, _CUT_OFF), (certain, _CUT_OFF_ALONE)):
                far = _cut_off(distinct[side], counts[side], middle, spread, ratio)
                marks |= rows & np.isin(column, far)
    stray = stray if stray.sum() > 1 else certain
    if not (bad := hopeless if (fatal := bool(hopeless.any())) else stray).any():
        return None
    others, odd = column[paid & ~stray & ~hopeless], column[bad]
    extent = f" Those rows have values from {odd.min():g} to {odd.max():g}." * bool(np.ptp(odd))
    harm = (
        "No normal distribution of log wages can hold that."
        if fatal
        else "It is used as it is, and even one such value can ruin the estimate."
    )
    rest = (
        f", and otherwise from {others.min():.4g} to {others.max():.4g}.{extent} {harm} If it "
        "stands for a missing wage, leave it empty. If it is in another unit or is no log, give "
        "the natural log in the unit of the others."
    )
    return row_finding(panel, "stray_wage", bad, f"column {name!r} is {odd[0]:g}", rest, fatal)


def _cut_off(
    values: Floats, counts: np.ndarray, middle: float, spread: float, ratio: float
) -> Floats:
    """Return those of one side's distinct values that lie beyond its first telling gap."""
    order = np.argsort(abs(values - middle))
    values, counts, reach = values[order], counts[order], abs(values[order] - middle)
    gaps = np.diff(reach, prepend=0.0)
    is_far = reach > max(_HEAP_SPREADS * spread, _HEAP_LOGS)
    for k in np.flatnonzero(is_far & (gaps > _HEAP_GAP * spread)):
        is_very_far = reach[k] > max(_STRAY_SPREADS * spread, _STRAY_LOGS)
        is_coded = is_code(values[k]) or is_code(round(math.exp(min(values[k], _OVERFLOW)), 2))
        is_stray = is_very_far and (reach[k] > ratio * (reach[k] - gaps[k]) or values[k] == 0)
        if is_stray or is_coded or counts[k] >= _HEAP_ROWS:
            return values[k:]
    return values[:0]


def _median_and_spread(values: Floats) -> tuple[float, float]:
    """Return the median, and the median deviation from it, scaled to a normal's sd."""
    middle = float(np.median(values))
    return middle, 1.4826 * float(np.median(abs(values - middle)))


def _skew(values: np.ndarray) -> float:
    centred = values - values.mean()
    return float((centred**3).mean() / max(centred.std() ** 3, 1e-300))
