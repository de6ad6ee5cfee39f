"""Restrictions on one type alone, which the user names as in `fixed={"beta[2]": 0}`."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

_LABEL = re.compile(r"(.+)\[(-?\d+)\]", re.DOTALL)


@dataclass(frozen=True, order=True)
class TypeRestriction:
    """The interval of one type's parameter. Its ends meet if the parameter is fixed."""

    type_index: int
    """Counting from 0."""
    name: str
    low: float
    high: float

    @property
    def label(self) -> str:
        """The name with the type's number, as in "beta[2]"."""
        return f"{self.name}[{self.type_index + 1}]"

    @property
    def is_fixed(self) -> bool:
        """Whether it leaves one value."""
        return self.low == self.high

    def within(self, low: float, high: float) -> "TypeRestriction":
        """Return the part of it between these ends, or else the nearer end."""
        return replace(self, low=min(max(self.low, low), high), high=max(min(self.high, high), low))


def split_label(label: Any, names: Collection[str]) -> tuple[Any, int | None]:
    """Split "beta[2]" into "beta" and the index 1. A parameter's own name has no index."""
    if not isinstance(label, str) or label in names or not (parts := _LABEL.fullmatch(label)):
        return label, None
    return parts[1], int(parts[2]) - 1
