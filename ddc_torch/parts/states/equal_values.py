"""Which values of two variables, or of a variable and the action, are the same."""

import math
from collections.abc import Sequence

from ddc_torch.errors import DDCWarning, warn
from ddc_torch.parts.states.axis import Axis


def translation(name: str, labels: Sequence[str], other: Axis) -> list[float] | None:
    """Each label as formulas see it in `other`, and NaN where that lacks it.

    None where positions compare as they are: the labels line up, or the lists have none in common.
    """
    if other.labels is None:
        return _as_numbers(labels, other)
    places = {label: k for k, label in enumerate(other.labels)}
    if any(places.get(label, k) != k for k, label in enumerate(labels)):
        return [places.get(label, math.nan) for label in labels]
    unlike = [pair for pair in zip(labels, other.labels, strict=False) if pair[0] != pair[1]]
    if unlike and any(label in places for label in labels):
        warn(
            f"A formula matches {name} with {other.name!r}. They share only some labels, so "
            f"{unlike[0][0]!r} counts as {unlike[0][1]!r}, which has the same position. If that is "
            "meant, use x.position_of and a.index. If not, match the shared labels one by one.",
            DDCWarning,
        )
    return None


def _as_numbers(labels: Sequence[str], other: Axis) -> list[float] | None:
    """Labels such as "10" and "20", if they name all the values of a variable of numbers."""
    numbers = [_number(label) for label in labels]
    if all(math.isnan(number) or number == k for k, number in enumerate(numbers)):
        return None
    return numbers if set(other.values.numpy().tolist()) <= set(numbers) else None


def _number(label: str) -> float:
    try:
        return float(label)
    except ValueError:
        return math.nan
