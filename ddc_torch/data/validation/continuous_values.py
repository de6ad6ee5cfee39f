"""Faults in the values of continuous variables, which have no grid to fall off.

The points follow the data, so most values are as good as any. What is left to catch are wild ones,
such as a code for "missing", and columns that their law cannot have made.
"""

from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import takewhile

import numpy as np

from ddc_torch.data.reading.columns import Floats, Mask
from ddc_torch.data.reading.missing_codes import is_code
from ddc_torch.data.validation.continuous_moves import Moves, law_faults
from ddc_torch.data.validation.rows import row_finding, source_of
from ddc_torch.errors import ModelError
from ddc_torch.likelihood import Observations
from ddc_torch.likelihood.observed.consecutive import follows
from ddc_torch.likelihood.observed.reported import certain_actions
from ddc_torch.models import Model
from ddc_torch.parts.continuous.laws import Law, Permanent
from ddc_torch.support.finding import Finding

CODES = ("wild_value", "contradicted_law")
"""The codes of these findings."""
_FEW = 0.02
"""A larger share of the rows is wild only if it holds codes."""
_WILD_CODE, _WILD = 10.0, 20.0
"""In standard deviations of the other values. Real prices stray by over ten, and do no harm."""
_GAP = 2.0
"""Wild values stand off by so many times the distance from the median to the last other value."""
_HEAP = 3
"""So many units with the same code are no chance."""


def wild_values(panel: Observations, model: Model) -> Iterator[Finding]:
    """Yield a finding for each variable with codes or a few values that stand off the others."""
    for law in model.cloud.laws if model.cloud else ():
        for name in law.names:
            values = panel.exact[name].numpy()
            if (bad := _wild(panel, law, name)).any():
                fault = f"{source_of(panel, name)} is {values[bad.argmax()]:.7g}"
                rest = (
                    f", and otherwise from {values[~bad].min():g} to {values[~bad].max():g}. It is "
                    "used as it is, and distorts the estimate and the value function's fit. If it "
                    "stands for a missing value or is a slip, correct it or drop those rows."
                ) + " If it is true, let the variable be the column's log." * int(values.min() > 0)
                yield row_finding(panel, "wild_value", bad, fault, rest)


def contradicted_laws(
    panel: Observations, model: Model, jumps: Collection[str] = ()
) -> Iterator[Finding]:
    """Yield a finding for each variable whose law cannot have made its values."""
    for name, bad, rest in contradictions(panel, model):
        if name not in jumps:
            before, after = panel.exact[name][int(bad.argmax()) - 1 :][:2].tolist()
            fault = f"{source_of(panel, name)} moves from {before:g} to {after:g}"
            rest += f" If it is meant, give Panel.from_frame jumps=[{name!r}]."
            yield row_finding(panel, "contradicted_law", bad, fault, rest)


def contradictions(panel: Observations, model: Model) -> Iterator[tuple[str, Mask, str]]:
    """Yield each such variable, the rows of its most telling moves, and what its law expects."""
    if (cloud := model.cloud) is None:
        return
    for law in (law for law in cloud.laws if not isinstance(law, Permanent)):
        # A wild value has a finding of its own.
        tame = ~np.any([_wild(panel, law, name) for name in law.names], 0)
        begins = tame & (certain_actions(panel, model).all(1) | (not law.follows_action))
        if len(rows := np.flatnonzero(follows(panel) & tame & np.roll(begins, 1))):
            # A step that is not defined at the data is reported where the points are placed.
            with suppress(ModelError):
                for name, (telling, rest) in law_faults(Moves.of(law, cloud, panel, rows)).items():
                    bad = np.zeros(panel.n_rows, bool)
                    bad[rows[telling]] = True
                    yield name, bad, rest


def standing_off(values: Floats) -> Mask:
    """Mark the values beyond a wide gap on either side."""
    bad, ordered = np.zeros(len(values), bool), np.sort(values)
    count, few = len(values), max(1, int(_FEW * len(values)))
    for sign, rising in ((1, ordered), (-1, -ordered[::-1])):
        reach = rising - rising[count // 2]
        for last in np.flatnonzero((reach[:-1] > 0) & (np.diff(reach) > _GAP * reach[:-1])):
            others = rising[min(few, last) : last + 1]
            is_few = count - 1 - last <= few
            # Just above the median the gaps are wide by chance, and any share of codes may follow.
            coded = is_code(sign * rising[last + 1])
            if (is_few or coded) and len(np.unique(others)) > 10:
                low, high = np.quantile(others, [0.16, 0.84])
                spread = others.std() if is_few else (high - low) / 2
                if (
                    reach[last + 1]
                    > (_WILD_CODE if coded or not rising[last + 1] else _WILD) * spread
                ):
                    bad |= sign * values > rising[last]
                    break
    return bad


def _wild(panel: Observations, law: Law, name: str) -> Mask:
    """Mark the values that stand far off, and the codes at either end that stand off at all."""
    values, units = panel.exact[name].numpy(), panel.unit.numpy()
    bad, is_trait = standing_off(values), isinstance(law, Permanent)
    distinct = np.unique(values[~bad])

    def is_suspect(value: float) -> bool:
        # Any other law may itself lead to zero.
        return is_code(value) or (value == 0 and (is_trait or law.is_normal))

    for inward in (distinct, distinct[::-1]):
        # A true value may look like a code, so the most codes that stand clear of the rest count.
        for count in range(len([*takewhile(is_suspect, inward[:-11])]), 0, -1):
            coded, (code, nearest) = np.isin(values, inward[:count]), inward[count - 1 :][:2]
            # All units may begin at one value.
            counted = coded if is_trait else coded & follows(panel)
            is_heap = len(np.unique(units[counted])) >= _HEAP and coded.mean() < 0.5
            if code < 0 <= nearest or (
                is_heap and abs(code - nearest) > values[~coded & ~bad].std()
            ):
                bad |= coded
                break
    return bad
