"""Faults in the values of continuous variables, which have no grid to fall off.

The points follow the data, so most values are as good as any. What is left to catch are a few wild
ones, such as a code for "missing", and columns that grossly contradict a known law, as do those in
other units.
"""

from collections.abc import Collection, Iterator
from contextlib import suppress

import numpy as np
import torch
from scipy.special import ndtri

from ddc_torch.data.reading.columns import Floats, Mask
from ddc_torch.data.reading.missing_codes import is_code
from ddc_torch.data.validation.rows import row_finding, source_of
from ddc_torch.errors import ModelError
from ddc_torch.likelihood import Observations
from ddc_torch.likelihood.observed.consecutive import follows
from ddc_torch.models import Model
from ddc_torch.parts.continuous.laws import Choices, Law, Permanent
from ddc_torch.parts.continuous.placement import has_long_run, long_run_region
from ddc_torch.support.finding import Finding

_FEW = 0.02
"""A larger share of the rows is wild only if it holds codes."""
_WILD_CODE, _WILD = 10.0, 20.0
"""In standard deviations of the other values. Real prices stray by over ten, and do no harm."""
_GAP = 2.0
"""Wild values stand off by so many times the distance from the median to the last other value."""
_MOVES, _DRAWS = 500, 16
_IMPOSSIBLE, _MANY, _FAR = 6.0, 0.25, 4.0
"""A move of so many deviations is impossible, so many of them are gross, and so many are far."""


def wild_values(panel: Observations, model: Model) -> Iterator[Finding]:
    """Yield a finding for each variable with a few values that stand far off all the others."""
    for name in model.space.points:
        values = panel.exact[name].numpy()
        if (bad := standing_off(values)).any():
            fault = f"{source_of(panel, name)} is {values[bad.argmax()]:g}"
            rest = (
                f", and otherwise from {values[~bad].min():g} to {values[~bad].max():g}. It is "
                "used as it is, and distorts the estimate and the value function's fit. If it "
                "stands for a missing value or is a slip, correct it or drop those rows. If it is "
                "true, let the variable be the column's log."
            )
            yield row_finding(panel, "wild_value", bad, fault, rest)


def contradicted_laws(
    panel: Observations, model: Model, jumps: Collection[str] = ()
) -> Iterator[Finding]:
    """Yield a finding for each variable whose known law cannot have made its values.

    Units may begin anywhere, and real shocks are never quite normal. So the values must both lie
    far from the law's long run, if it has one, and move as the law does not.
    """
    for name, bad, rest in contradictions(panel, model):
        if name not in jumps:
            before, after = panel.exact[name][int(bad.argmax()) - 1 :][:2].tolist()
            fault = f"{source_of(panel, name)} moves from {before:g} to {after:g}"
            yield row_finding(panel, "contradicted_law", bad, fault, rest)


def contradictions(panel: Observations, model: Model) -> Iterator[tuple[str, Mask, str]]:
    """Yield each such variable, the rows of its most telling moves, and what its law expects."""
    if (cloud := model.cloud) is None or not len(rows := np.flatnonzero(follows(panel))):
        return
    for law in cloud.laws:
        if not (isinstance(law, Permanent) or law.table.reads):
            # A step that is not defined at the data is reported where the points are placed.
            with suppress(ModelError):
                yield from _against(law, cloud.profiles, panel, rows)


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


def _against(
    law: Law, profiles: Choices, panel: Observations, rows: np.ndarray
) -> Iterator[tuple[str, Mask, str]]:
    values = torch.stack([panel.exact[name] for name in law.names], 1)
    some = rows[np.linspace(0, len(rows) - 1, min(len(rows), _MOVES)).astype(np.int64)]
    scores, _, noiseless = _surprises(law, profiles, panel, values, some)
    gross = (abs(scores) > _IMPOSSIBLE).mean(0) > _MANY
    biased = abs(np.median(scores, 0)) > 0.5 + _IMPOSSIBLE / len(some) ** 0.5
    if not (gross | biased).any():
        return
    centres, faulty = np.median(values.numpy(), 0), gross
    about = [""] * len(law.names)
    if has_long_run(law, profiles):
        region = long_run_region([law], profiles)
        reach = np.linalg.norm(region.root, axis=1) * np.where(region.bounded, 1, _FAR)
        far = (abs(values.numpy() - region.centre) > reach).mean(0) > 0.5
        faulty = (gross | biased) & far | gross & noiseless
        about = [
            f" The law keeps it between {low:.3g} and {high:.3g}, and its median is {median:.3g}."
            for low, high, median in zip(
                region.centre - reach, region.centre + reach, centres, strict=True
            )
        ]
    if faulty.any():
        scores, expected, _ = _surprises(law, profiles, panel, values, rows)
    for k in np.flatnonzero(faulty):
        bad, size = np.zeros(panel.n_rows, bool), abs(scores[:, k])
        bad[rows] = telling = size >= min(_IMPOSSIBLE, np.median(size) if biased[k] else np.inf)
        rest = (
            f", where its law expects about {expected[telling.argmax(), k]:.3g}."
            f"{about[k] * (not noiseless[k])} The agent is taken to believe that law, so the "
            "estimate is wrong unless that is meant. Check the column's units, its timing and the "
            f"law's intercept, or estimate the law with ddc.Free. If it is meant, give "
            f"Panel.from_frame jumps=[{law.names[k]!r}]."
        )
        yield law.names[k], bad, rest


def _surprises(
    law: Law, profiles: Choices, panel: Observations, values: torch.Tensor, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the moves' errors in the law's deviations, their means, and which have no shock."""
    before, choices = values[rows - 1], Choices(profiles.names, panel.action[rows - 1].T)
    rng, quantiles = np.random.default_rng(0), ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS)
    noise = torch.from_numpy(np.stack([rng.permutation(quantiles) for _ in law.names], 1))
    total, squares = np.zeros((2, *before.shape))
    centre = law.next_values(law.start, before, choices, 0 * before).numpy()
    for shocks in noise:
        moved = law.next_values(law.start, before, choices, shocks.expand_as(before)).numpy()
        total, squares = total + (moved - centre), squares + (moved - centre) ** 2
    expected = centre + total / _DRAWS
    deviation = np.sqrt((squares / _DRAWS - (total / _DRAWS) ** 2).clip(0))
    # A file's rounding is no contradiction of a move that is certain.
    least = 0.01 * before.numpy().std(0) + 1e-6 * abs(expected).max(0) + 1e-300
    scores = (values[rows].numpy() - expected) / np.where(deviation > 0, deviation, least)
    return scores, expected, ~deviation.any(0)
