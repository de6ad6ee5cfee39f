"""Parameters that are bounded, fixed at a value, or shared by all types."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.parts.arguments import as_float64, find_name

Bounds = Mapping[str, Sequence[float | None]]


@dataclass(frozen=True)
class Constraints:
    """Restrictions on θ, by the parameter's name."""

    names: tuple[str, ...]
    fixed: dict[str, float] = field(default_factory=dict)
    shared: tuple[str, ...] = ()
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)

    def adding(
        self, fixed: Mapping[str, float] | None, shared: Iterable[str] | None, bounds: Bounds | None
    ) -> "Constraints":
        """These restrictions and some more."""
        named = all(isinstance(given or {}, Mapping) for given in (fixed, bounds))
        if not named or any(as_float64(v, "A fixed value").ndim for v in (fixed or {}).values()):
            raise ModelError(
                "Give fixed as {name: one value for all types}, and bounds as {name: (low, high)}."
            )
        shared = [shared] if isinstance(shared, str) else list(shared or ())
        for name in (*(fixed or {}), *shared, *(bounds or {})):
            find_name(name, self.names, "parameter")
        values = {n: float(as_float64(v, f"The value of {n!r}")) for n, v in (fixed or {}).items()}
        ranges = {name: _interval(name, pair) for name, pair in (bounds or {}).items()}
        values, ranges = self.fixed | values, self.bounds | ranges
        for name, (low, high) in ranges.items():
            if not low <= values.get(name, low) <= high:
                raise ModelError(
                    f"{name!r} is fixed at {values[name]}, outside its bounds ({low}, {high}). "
                    "Drop one of the two."
                )
        together = tuple(name for name in self.names if name in (*self.shared, *shared))
        return Constraints(self.names, values, together, ranges)

    def limits(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Each parameter's lower and upper bound, (d,). They meet for a fixed one."""
        pairs = self.bounds | {name: (value, value) for name, value in self.fixed.items()}
        table = like.new_tensor([pairs.get(name, (-math.inf, math.inf)) for name in self.names])
        return table[:, 0], table[:, 1]

    def apply(self, theta: Tensor) -> Tensor:
        """The nearest θ that meets the restrictions."""
        if self.shared:
            together = theta.new_tensor([name in self.shared for name in self.names]).bool()
            # Centred on the first type, so that values that already agree come back exactly.
            theta = torch.where(together, theta[:1] + (theta - theta[:1]).mean(0), theta)
        if self.fixed or self.bounds:
            low, high = self.limits(theta)
            theta = torch.where(low == high, low, theta.clamp(low, high))
        return theta

    def free(self, n_types: int) -> list[tuple[int | None, str]]:
        """The free parameters as (type, name), type by type. A shared one has type None."""
        return [
            (None if name in self.shared else kind, name)
            for kind in range(n_types)
            for name in self.names
            if name not in self.fixed and (kind == 0 or name not in self.shared)
        ]

    def expansion(self, theta: Tensor) -> Tensor:
        """∂θ/∂(free parameters), (types, d, free)."""
        free = self.free(len(theta))
        matrix = theta.new_zeros(*theta.shape, len(free))
        for column, (kind, name) in enumerate(free):
            matrix[slice(None) if kind is None else kind, self.names.index(name), column] = 1
        return matrix


def _interval(name: str, pair: Sequence[float | None]) -> tuple[float, float]:
    try:
        first, second = pair
        low = -math.inf if first is None else float(first)
        high = math.inf if second is None else float(second)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise ModelError(
            f"The bounds of {name!r} are {pair!r}. Give (lower, upper) with lower < upper, and "
            "None for an open side."
        )
    return low, high
