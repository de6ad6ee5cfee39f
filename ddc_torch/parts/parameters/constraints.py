"""Restrictions on θ: parameters that are bounded, fixed, shared by types, or probabilities."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.parts.argument_checks import as_float64, find_name
from ddc_torch.support.torch_modes import outside_transforms, underlying

Bounds = Mapping[str, Sequence[float | None]]
_AT_A_BOUND = 1e-6
_OPEN = (-math.inf, math.inf)
_ALL_TYPES = (
    "A restriction holds for all types, which have no order before the fit. To hold one type at an "
    "extreme value, make that value a bound."
)


@dataclass(frozen=True)
class Pin:
    """One type's parameter, held at a value for a profile likelihood."""

    type_index: int
    column: int
    """Its position in the type's θ, followed by the type's logits."""
    value: float
    is_share: bool = False
    """Whether `value` is the type's share, which its constant then gives."""

    def on_logits(self, logits: Tensor, d: int) -> Tensor:
        """Return the types' logits with the pinned one at its value. It is not the last type's."""
        if self.column < d:
            return logits
        logits, column = logits.clone(), self.column - d
        logits[self.type_index, column] = logits[-1, column] + self.value
        if self.is_share:
            logits[self.type_index, 0] = -math.inf
            log_odds = math.log(self.value / (1 - self.value))
            logits[self.type_index, 0] = logits[:, 0].logsumexp(0) + log_odds
        return logits


@dataclass(frozen=True)
class Constraints:
    """The restrictions on θ, which is (types, d), by the names of its d parameters."""

    names: tuple[str, ...]
    fixed: dict[str, float] = field(default_factory=dict)
    shared: tuple[str, ...] = ()
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    domain: tuple[tuple[str, tuple[float, float]], ...] = field(default=(), repr=False)
    """Where β, a probability and the like are defined, whatever the user restricts."""
    simplexes: tuple[tuple[str, ...], ...] = field(default=(), repr=False)
    """The groups of parameters that sum to 1."""
    families: tuple[tuple[str, tuple[str, ...]], ...] = field(default=(), repr=False)
    """Each estimated state variable's name, which stands for these parameters."""
    pin: Pin | None = field(default=None, repr=False)
    held: tuple[str, ...] = field(default=(), repr=False)
    """Parameters that one M-step leaves where they are."""
    floors: tuple[tuple[str, float], ...] = field(default=(), repr=False, compare=False)
    """The lower bounds that an estimate has set for the shocks' free scales."""

    def adding(
        self, fixed: Mapping[str, float] | None, shared: Iterable[str] | None, bounds: Bounds | None
    ) -> "Constraints":
        """Return these restrictions together with further ones, which are checked."""
        by_names = all(isinstance(each or {}, Mapping) for each in (fixed, bounds))
        if not by_names or any(map(is_several, (fixed or {}).values())):
            raise ModelError(
                "Give fixed as {name: one value for all types}, and bounds as {name: (low, high)}."
                + f" {_ALL_TYPES}" * by_names
            )
        families = {name: members for name, members in self.families if name not in self.names}
        shared = [shared] if isinstance(shared, str) else list(shared or ())
        shared = [each for name in shared for each in families.get(name, [name])]
        fixed, bounds = _by_parameter(fixed, families), _by_parameter(bounds, families)
        for name in (*fixed, *shared, *bounds):
            if isinstance(name, str) and name in self._places:
                continue
            if (plain := str(name).rpartition("[")[0]) in self.names:
                raise ModelError(f"Name {plain!r}, not {name!r}. {_ALL_TYPES}")
            find_name(name, self.names, "parameter")
        values = {n: float(as_float64(v, f"The value of {n!r}")) for n, v in fixed.items()}
        ranges = {name: _interval(name, pair) for name, pair in bounds.items()}
        together = tuple(filter({*self.shared, *shared}.__contains__, self.names))
        combined = replace(
            self, fixed=self.fixed | values, shared=together, bounds=self.bounds | ranges
        )
        combined._require_feasible()
        return combined

    def lifted(self) -> "Constraints":
        """Return a copy without the user's restrictions. Natural domains and simplexes stay."""
        return replace(self, fixed={}, shared=(), bounds={}, pin=None, floors=())

    @cached_property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """Each parameter's interval, which is the user's bounds within its natural domain."""
        ranges, floors = dict(self.domain), ((name, (low, math.inf)) for name, low in self.floors)
        for name, (low, high) in chain(self.bounds.items(), floors):
            ends = ranges.get(name, _OPEN)
            ranges[name] = (max(low, ends[0]), min(high, ends[1]))
        return ranges

    def limits(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return each parameter's lower and upper bound, (d,). They meet for a fixed one."""
        pairs = self.ranges | {name: (value, value) for name, value in self.fixed.items()}
        table = like.new_tensor([pairs.get(name, _OPEN) for name in self.names])
        return table[:, 0], table[:, 1]

    def apply(self, theta: Tensor) -> Tensor:
        """Return the nearest θ that meets the restrictions."""
        if self.shared:
            together = theta.new_tensor([name in self._shared for name in self.names]).bool()
            # Centred on the first type, so that values that already agree come back exactly.
            theta = torch.where(together, theta[:1] + (theta - theta[:1]).mean(0), theta)
        if self.fixed or self.ranges:
            low, high = self.limits(theta)
            theta = torch.where(low == high, low, theta.clamp(low, high))
        if (pin := self.pin) and pin.type_index < len(theta) and pin.column < theta.shape[1]:
            theta = theta.clone()
            theta[pin.type_index, pin.column] = pin.value
        if self.simplexes:
            theta = self._summing_to_one(theta, low, high)
        return theta

    def require_possible(self, theta: Tensor) -> None:
        """Refuse a θ outside its natural domain, whatever the user's restrictions are."""
        with outside_transforms():
            columns = dict(zip(self.names, underlying(theta).T.tolist(), strict=True))
        for name, (low, high) in self.domain:
            for value in columns[name]:
                if not low - 1e-9 <= value <= high + 1e-9:
                    raise ModelError(
                        f"theta gives {name!r} the value {value:g}. Give one from "
                        f"{round(low, 6):g} to {high:g}."
                    )
        for group in self.simplexes:
            for total in map(sum, zip(*(columns[name] for name in group), strict=True)):
                if abs(total - 1) > 1e-11:
                    raise ModelError(
                        f"In theta the probabilities {list(group)} sum to {total:.12g}, but they "
                        "must sum to 1. Give them all."
                    )

    def apply_each(self, theta: Tensor, n_fits: int) -> Tensor:
        """Apply the restrictions to each fit of a batch, whose types follow each other in θ."""
        if n_fits == 1 or not (self.shared or self.pin or self.simplexes):
            return self.apply(theta)
        return torch.cat([self.apply(fit) for fit in theta.tensor_split(n_fits)])

    def free(
        self, n_types: int, pivots: Sequence[Sequence[int]] = ()
    ) -> list[tuple[int | None, str]]:
        """List the free parameters as (type, name), type by type. A shared one has type None."""
        pivots = pivots or [[g[-1] for g in self._movable(k) if g] for k in range(n_types)]
        pinned = self.pin and (self.pin.type_index, self.pin.column)
        return [
            (None if name in self._shared else type_index, name)
            for type_index in range(n_types)
            for k, name in enumerate(self.names)
            if name not in self.fixed
            and name not in self.held
            and (type_index == 0 or name not in self._shared)
            and k not in pivots[type_index]
            and (type_index, k) != pinned
        ]

    def pivots(self, theta: Tensor, last: bool = False) -> list[list[int]]:
        """Return, for each type, the column of each simplex that is one minus the others."""
        if not self.simplexes:
            return [[]] * len(theta)
        low, high = self.limits(theta)
        rooms = torch.minimum(theta - low, high - theta).tolist()
        return [
            [_pivot(group, room, last) for group in self._movable(type_index) if group]
            for type_index, room in enumerate(rooms)
        ]

    def expansion(self, theta: Tensor, last: bool = False) -> Tensor:
        """Return ∂θ/∂(free parameters), (types, d, free). `last` is as in `pivots`."""
        pivots = self.pivots(theta, last)
        free = self.free(len(theta), pivots)
        matrix = theta.new_zeros(*theta.shape, len(free))
        for column, (type_index, name) in enumerate(free):
            types = slice(None) if type_index is None else type_index
            matrix[types, self._places[name], column] = 1
        for type_index, columns in enumerate(pivots):
            for k in columns:
                group = next(group for group in self._groups if k in group)
                matrix[type_index, k] = -matrix[type_index, group].sum(0)
        return matrix

    def along_simplexes(self, theta: Tensor, changes: Tensor) -> Tensor:
        """Project columns of changes to one type's θ, so that probabilities still sum to 1."""
        for group in self._groups:
            changes = changes.clone()
            changes[group] -= theta[group, None] * changes[group].sum(0)
        return changes

    def is_determined(self, name: str) -> bool:
        """Return whether a parameter is fixed, or is the remainder of fixed probabilities."""
        return name in self.fixed or name in self._remainders

    @cached_property
    def in_simplexes(self) -> list[int]:
        """The columns of θ that are probabilities."""
        return [k for group in self._groups for k in group]

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: k for k, name in enumerate(self.names)}

    @cached_property
    def _shared(self) -> frozenset[str]:
        return frozenset(self.shared)

    @cached_property
    def _remainders(self) -> set[str]:
        rests = ([each for each in group if each not in self.fixed] for group in self.simplexes)
        return {rest[0] for rest in rests if len(rest) == 1}

    @cached_property
    def _groups(self) -> list[list[int]]:
        return [[self._places[name] for name in group] for group in self.simplexes]

    def _movable(self, type_index: int) -> list[list[int]]:
        """List each simplex's columns that can adjust its sum: the type's own, if it has any."""
        pinned = self.pin.column if self.pin and self.pin.type_index == type_index else None
        movable = []
        for group in self._groups:
            free = [k for k in group if self.names[k] not in self.fixed and k != pinned]
            movable.append([k for k in free if self.names[k] not in self._shared] or free)
        return movable

    def _summing_to_one(self, theta: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """Spread what each simplex lacks over a type's movable entries. One at zero stays there."""
        columns = range(len(self.names))
        movable = [set(chain(*self._movable(type_index))) for type_index in range(len(theta))]
        # A simplex's sum is kept in its first column, and any other parameter is alone.
        firsts = {k: group[0] for group in self._groups for k in group}
        owner = theta.new_tensor([firsts.get(k, k) for k in columns]).long()
        moves = theta.new_tensor([[k in free for k in columns] for free in movable]).bool()
        most_bounded = max(sum(name in self.bounds for name in group) for group in self.simplexes)

        def sums(entries: Tensor) -> Tensor:
            return torch.zeros_like(entries).index_add(1, owner, entries)[:, owner]

        for _ in range(1 + most_bounded):
            gap, plain = 1 - sums(theta), theta.detach()
            weight = torch.where(moves & ((gap <= 0) | (plain < high)), plain - low + 1e-30, 0.0)
            share = weight / sums(weight).clamp_min(1e-300)
            theta = (theta + gap * share).clamp(low, high)
        return theta

    def _require_feasible(self) -> None:
        for name, (low, high) in self.ranges.items():
            # A probability may be fixed at zero, though none is estimated there.
            least = 0.0 if 0 < low < 1e-9 else low
            most = 1.0 if 1 - 1e-9 < high < 1 else high
            if name in self.fixed and not least <= self.fixed[name] <= most:
                raise ModelError(
                    f"{name!r} is fixed at {self.fixed[name]}, outside its bounds ({low}, {high}). "
                    + ("Drop one of the two." if name in self.bounds else "Fix it within them.")
                )
            if not low < high:
                raise ModelError(
                    f"The bounds of {name!r} are {self.bounds[name]}, but it is defined only in "
                    f"{dict(self.domain)[name]}. Give bounds that overlap with that."
                )
        for group in self.simplexes:
            ends = [(self.fixed[n],) * 2 if n in self.fixed else self.ranges[n] for n in group]
            if sum(low for low, _ in ends) > 1 + 1e-8 or sum(high for _, high in ends) < 1 - 1e-8:
                raise ModelError(
                    f"The probabilities {list(group)} cannot sum to 1 with these fixed values and "
                    "bounds. Loosen them."
                )


def among(restriction: Any, names: Sequence[str]) -> Any:
    """Return the part of a restriction that is about these parameters. A model checks the rest."""
    if isinstance(restriction, Mapping):
        return {name: value for name, value in restriction.items() if name in names}
    if isinstance(restriction, str):
        return [restriction] * (restriction in names)
    listed = isinstance(restriction, list | tuple | set)
    return [name for name in restriction if name in names] if listed else restriction


def _by_parameter(
    restriction: Mapping[str, Any] | None, families: Mapping[str, Sequence[str]]
) -> dict[str, Any]:
    """Replace the name of a state variable that has one parameter by that parameter's."""
    single = {name: members[0] for name, members in families.items() if len(members) == 1}
    return {single.get(name, name): value for name, value in (restriction or {}).items()}


def is_several(value: Any) -> bool:
    """Return whether a value that was given in `fixed` holds more than one number."""
    return isinstance(value, list | tuple | Mapping) or as_float64(value, "A fixed value").ndim > 0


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


def _pivot(candidates: Sequence[int], room: Sequence[float], last: bool) -> int:
    """Choose the entry that is one minus the others: furthest from its bounds, or the `last`."""
    inside = [k for k in candidates if room[k] > _AT_A_BOUND]
    return inside[-1] if last and inside else max(candidates, key=room.__getitem__)
