"""The periods in which a change holds. Everyone knows them from period 0."""

import itertools
import math
from bisect import bisect_left
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from ddc_torch.errors import OptionError

_REMEDY = "Give periods from 0, such as range(2, 6), or slice(2, None) for 2 and all later ones."


@dataclass(frozen=True)
class Timing:
    """Whether the change holds in each of the first periods, and in all later ones."""

    first: tuple[bool, ...]
    later: bool

    @staticmethod
    def of(during: Any, reach: int) -> "Timing":
        """Read `during`. Periods from `reach` on affect no result, and are left out."""
        if during is None:
            return Timing((), True)
        periods = _periods(during, reach)
        if not periods:
            raise OptionError(
                f"during is {during!r:.80}, so it has no period that matters. {_REMEDY}"
            )
        later = reach - 1 in periods
        end = periods[-1] + 1
        if later:
            # The last spell is `later` itself.
            count = bisect_left(
                range(len(periods)), True, key=lambda k: periods[k] - k == end - len(periods)
            )
            end = periods[count]
        first = set(itertools.takewhile(end.__gt__, periods))
        return Timing(tuple(period in first for period in range(end)), later)

    def holds(self, period: int) -> bool:
        """Say whether the change holds in this period."""
        return self.first[period] if period < len(self.first) else self.later

    def __str__(self) -> str:
        spells, period = [], 0
        for holds, spell in itertools.groupby(self.first):
            start, period = period, period + len([*spell])
            spells += [f"{start}" + f" to {period - 1}" * (period > start + 1)] * holds
        if not spells:
            return f"from period {period} on" if period else "for ever"
        spells += [f"{period} on"] * self.later
        return f"in period{'s' * (sum(self.first) > 1 or self.later)} {', '.join(spells)}"


def reach_of(n_periods: int, beta: float, ages: int | None) -> int:
    """Return the period by which all units have ended, or the discount is below rounding error."""
    if ages is not None:
        return ages
    return n_periods + 1 + (math.ceil(-37 / math.log(beta)) if beta > 0 else 0)


def _periods(during: Any, reach: int) -> Sequence[int]:
    """List the periods of `during` that come before `reach`, in order."""
    given = during
    if isinstance(given, slice):
        ends = (given.start or 0, reach if given.stop is None else given.stop, given.step or 1)
        given = range(*ends) if all(map(_is_period, ends)) else None
    if isinstance(given, range) and given.step > 0 and given.start >= 0:
        return range(given.start, min(given.stop, reach), given.step)
    # An iterator may be endless, and would be used up for the next call.
    is_flat = isinstance(given, Collection) and getattr(given, "ndim", 1) == 1
    if isinstance(given, str) or not is_flat:
        raise OptionError(f"during is {during!r}. {_REMEDY}")
    listed = given.tolist() if hasattr(given, "tolist") else given
    if wrong := [period for period in listed if not _is_period(period)]:
        raise OptionError(f"during holds {wrong[0]!r}. {_REMEDY}")
    return sorted({int(period) for period in listed if period < reach})


def _is_period(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0
