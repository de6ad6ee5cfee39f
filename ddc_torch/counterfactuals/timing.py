"""The periods in which a change holds. Everyone knows them from period 0."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from ddc_torch.errors import OptionError

_REMEDY = "Give periods from 0, such as range(2, 6), or slice(2, None) for 2 and all later ones."
_MOST_LISTED = 10**5


@dataclass(frozen=True)
class Timing:
    """Whether the change holds in each of the first periods, and in all later ones."""

    first: tuple[bool, ...]
    later: bool

    @staticmethod
    def of(during: Any, reach: int) -> "Timing":
        """What happens from period `reach` on affects no result, and is left out."""
        if during is None:
            return Timing((), True)
        holds = [False] * reach
        for period in itertools.islice(_periods(during), reach + _MOST_LISTED):
            if isinstance(period, bool) or not isinstance(period, Integral) or int(period) < 0:
                raise OptionError(f"during holds {period!r}. {_REMEDY}")
            if int(period) < reach:
                holds[int(period)] = True
            elif isinstance(during, slice | itertools.count):
                break
        later = holds[-1]
        if not any(holds):
            raise OptionError(
                f"during is {during!r:.80}, so the change holds in no period that matters. "
                + _REMEDY
            )
        while holds and holds[-1] == later:
            holds.pop()
        return Timing(tuple(holds), later)

    def holds(self, period: int) -> bool:
        """Whether the change does."""
        return self.first[period] if period < len(self.first) else self.later

    def __str__(self) -> str:
        spells, period = [], 0
        for holds, own in itertools.groupby(self.first):
            start, period = period, period + len([*own])
            spells += [f"{start}" + f" to {period - 1}" * (period > start + 1)] * holds
        if not spells:
            return f"from period {period} on" if period else "for ever"
        spells += [f"{period} on"] * self.later
        return f"in period{'s' * (sum(self.first) > 1 or self.later)} {', '.join(spells)}"


def reach_of(n_periods: int, beta: float, ages: int | None) -> int:
    """After so many periods all units have ended, or the discount is below rounding error."""
    if ages is not None:
        return ages
    return n_periods + 1 + (math.ceil(-37 / math.log(beta)) if beta > 0 else 0)


def _periods(during: Any) -> Iterable[Any]:
    if isinstance(during, slice):
        ends = (during.start or 0, during.stop or 0, during.step or 1)
        if not all(isinstance(end, Integral) for end in ends) or min(ends) < 0:
            raise OptionError(f"during is {during!r}. {_REMEDY}")
        return itertools.count(ends[0], ends[2]) if during.stop is None else range(*ends)
    if isinstance(during, str) or not isinstance(during, Iterable):
        raise OptionError(f"during is {during!r}. {_REMEDY}")
    return during.tolist() if hasattr(during, "tolist") else during  # type: ignore[no-any-return]
