"""The periods in which a change holds. Everyone knows them from period 0."""

import itertools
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

    def spells(self, n_periods: int) -> list[tuple[int, int]]:
        """Return the first and last period of each spell of the change, among so many periods."""
        runs = ([*run] for holds, run in itertools.groupby(range(n_periods), self.holds) if holds)
        return [(run[0], run[-1]) for run in runs]

    def __str__(self) -> str:
        period = len(self.first)
        spells = [f"{start}" + f" to {end}" * (end > start) for start, end in self.spells(period)]
        if not spells:
            return f"from period {period} on" if period else "for ever"
        spells += [f"{period} on"] * self.later
        return f"in period{'s' * (sum(self.first) > 1 or self.later)} {', '.join(spells)}"


def _periods(during: Any, reach: int) -> Sequence[int]:
    """List the periods of `during` that come before `reach`, in order."""
    periods = during
    if isinstance(during, slice):
        ends = (during.start or 0, reach if during.stop is None else during.stop, during.step or 1)
        periods = range(*ends) if all(map(_is_period, ends)) else None
    if isinstance(periods, range) and periods.step > 0 and periods.start >= 0:
        return range(periods.start, min(periods.stop, reach), periods.step)
    # An iterator may be endless, and would be used up for the next call.
    is_flat = isinstance(periods, Collection) and getattr(periods, "ndim", 1) == 1
    if isinstance(periods, str) or not is_flat:
        raise OptionError(f"during is {during!r}. {_REMEDY}")
    listed = periods.tolist() if hasattr(periods, "tolist") else periods
    if wrong := [period for period in listed if not _is_period(period)]:
        raise OptionError(f"during holds {wrong[0]!r}. {_REMEDY}")
    return sorted({int(period) for period in listed if period < reach})


def _is_period(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0
