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
from ddc_torch.parts.parameters.type_restrictions import TypeRestriction, split_label
from ddc_torch.support.torch_modes import outside_transforms, underlying

Bounds = Mapping[str, Sequence[float | None]]
_AT_A_BOUND = 1e-6
_OPEN = (-math.inf, math.inf)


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
    """The restrictions on θ, which is (types, d), by the names of its d parameters.

    A θ of one row stands for all types together, so the restrictions `of_types` pass it by.
    """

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
    of_types: tuple[TypeRestriction, ...] = field(default=(), repr=False)
    """The fixed values and the bounds that hold for one type alone."""

    def adding(
        self, fixed: Mapping[str, float] | None, shared: Iterable[str] | None, bounds: Bounds | None
    ) -> "Constraints":
        """Return these restrictions together with further ones, which are checked."""
        by_names = all(isinstance(each or {}, Mapping) for each in (fixed, bounds))
        if not by_names or any(map(is_several, (fixed or {}).values())):
            raise ModelError(
                "Give fixed as {name: one value for all types}, and bounds as {name: (low, high)}."
                + ' For one type alone, add its number to the name, as in "beta[2]".' * by_names
            )
        families = {name: members for name, members in self.families if name not in self.names}
        shared = [shared] if isinstance(shared, str) else list(shared or ())
        shared = [each for name in shared for each in families.get(name, [name])]
        fixed, bounds = _by_parameter(fixed, families), _by_parameter(bounds, families)
        for label in (*fixed, *shared, *bounds):
            name, type_index = split_label(label, self._places)
            if not (isinstance(name, str) and name in self._places):
                find_name(name, self.names, "parameter")
            if type_index is not None and label in shared:
                raise ModelError(f"Name {name!r}, not {label!r}, as this holds for all types.")
        values = {n: float(as_float64(v, f"The value of {n!r}")) for n, v in fixed.items()}
        ranges = {name: _interval(name, pair) for name, pair in bounds.items()}
        together = tuple(filter({*self.shared, *shared}.__contains__, self.names))
        values, ranges = self.labelled_fixed | values, self.labelled_bounds | ranges
        of_types = []
        for given in (values, ranges):
            for label in [label for label in given if label not in self._places]:
                (name, type_index), ends = split_label(label, ()), given.pop(label)
                assert type_index is not None
                ends = ends if isinstance(ends, tuple) else (ends, ends)
                of_types.append(TypeRestriction(type_index, name, *ends))
        combined = replace(
            self, fixed=values, shared=together, bounds=ranges, of_types=tuple(sorted(of_types))
        )
        combined._require_feasible()
        combined._require_feasible_types()
        return combined

    @property
    def labelled_fixed(self) -> dict[str, float]:
        """All fixed values, by the names or the labels that the user gave."""
        return self.fixed | {each.label: each.low for each in self.of_types if each.is_fixed}

    @property
    def labelled_bounds(self) -> dict[str, tuple[float, float]]:
        """All bounds, by the names or the labels that the user gave."""
        return self.bounds | {r.label: (r.low, r.high) for r in self.of_types if not r.is_fixed}

    @property
    def is_bounded(self) -> bool:
        """Whether some parameter, of some type, has an interval."""
        return bool(self.ranges or self.labelled_bounds)

    def of_type(self, type_index: int) -> "Constraints":
        """Return the restrictions on one type, as if they held for all."""
        if not self.of_types:
            return self
        fixed, bounds = dict(self.fixed), dict(self.bounds)
        for each in (each for each in self.of_types if each.type_index == type_index):
            if each.is_fixed:
                fixed[each.name] = each.low
            else:
                low, high = bounds.get(each.name, _OPEN)
                bounds[each.name] = (max(low, each.low), min(high, each.high))
        return replace(self, fixed=fixed, bounds=bounds, of_types=())

    def of_first_types(self, count: int) -> "Constraints":
        """Return the restrictions of a model that keeps only the first types."""
        return replace(self, of_types=tuple(self._among(count))) if count > 1 else self.of_type(0)

    def exchangeable(self, n_types: int) -> list[list[int]]:
        """Group the types that have the same restrictions, and so no order among them."""
        groups: dict[tuple[TypeRestriction, ...], list[int]] = {}
        for m in range(n_types):
            own = tuple(replace(r, type_index=0) for r in self.of_types if r.type_index == m)
            groups.setdefault(own, []).append(m)
        return [*groups.values()]

    def by_falling(self, shares: Tensor) -> Tensor:
        """Return the order of the types by falling share, among those that are exchangeable."""
        if not self.of_types:
            return shares.argsort(descending=True, stable=True)
        order = torch.arange(len(shares), device=shares.device)
        for group in self.exchangeable(len(shares)):
            order[group] = order[group][shares[group].argsort(descending=True, stable=True)]
        return order

    def reordered(self, order: Sequence[int]) -> "Constraints":
        """Return the restrictions on `theta[order]`."""
        moved = (replace(each, type_index=order.index(each.type_index)) for each in self.of_types)
        return replace(self, of_types=tuple(sorted(moved)))

    def require_types(self, n_types: int) -> None:
        """Refuse a restriction on a type that the model lacks."""
        for each in self.of_types:
            if n_types == 1 or not 0 <= each.type_index < n_types:
                cause = "one type" if n_types == 1 else f"the types 1 to {n_types}"
                raise ModelError(
                    f"{each.label!r} restricts one type among several, but the model has {cause}. "
                    f"Give n_types, or name {each.name!r} to restrict all types. A model's "
                    "unconstrained() lifts its restrictions."
                )

    def lifted(self) -> "Constraints":
        """Return a copy without the user's restrictions. Natural domains and simplexes stay."""
        return replace(self, fixed={}, shared=(), bounds={}, pin=None, floors=(), of_types=())

    @cached_property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """Each parameter's interval, which is the user's bounds within its natural domain."""
        ranges, floors = dict(self.domain), ((name, (low, math.inf)) for name, low in self.floors)
        for name, (low, high) in chain(self.bounds.items(), floors):
            ends = ranges.get(name, _OPEN)
            ranges[name] = (max(low, ends[0]), min(high, ends[1]))
        return ranges

    def limits(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return each parameter's lower and upper bound, (d,). They meet for a fixed one.

        Where the types of θ = `like` differ in them, they are (types, d).
        """
        pairs = self.ranges | {name: (value, value) for name, value in self.fixed.items()}
        row = [pairs.get(name, _OPEN) for name in self.names]
        if not self.of_types or like.ndim < 2 or len(like) == 1:
            table = like.new_tensor(row)
            return table[:, 0], table[:, 1]
        rows = [[*row] for _ in range(len(like))]
        # A fixed value comes last, as it prevails over its bounds.
        for each in sorted(self._among(len(like)), key=lambda each: each.is_fixed):
            k = self._places[each.name]
            ends = each if each.is_fixed else each.within(*row[k])
            rows[each.type_index][k] = (ends.low, ends.high)
        table = like.new_tensor(rows)
        return table[..., 0], table[..., 1]

    def apply(self, theta: Tensor) -> Tensor:
        """Return the nearest θ that meets the restrictions."""
        if self.shared:
            together = theta.new_tensor([name in self._shared for name in self.names]).bool()
            # Centred on the first type, so that values that already agree come back exactly.
            theta = torch.where(together, theta[:1] + (theta - theta[:1]).mean(0), theta)
        if self.fixed or self.ranges or self.of_types:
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
        if n_fits == 1 or not (self.shared or self.pin or self.simplexes or self.of_types):
            return self.apply(theta)
        return torch.cat([self.apply(fit) for fit in theta.tensor_split(n_fits)])

    def free(
        self, n_types: int, pivots: Sequence[Sequence[int]] = ()
    ) -> list[tuple[int | None, str]]:
        """List the free parameters as (type, name), type by type. A shared one has type None."""
        pivots = pivots or [[g[-1] for g in self._movable(k, n_types) if g] for k in range(n_types)]
        pinned = self._pinned(n_types)
        return [
            (None if name in self._shared else type_index, name)
            for type_index in range(n_types)
            for k, name in enumerate(self.names)
            if name not in self.fixed
            and name not in self.held
            and (type_index == 0 or name not in self._shared)
            and k not in pivots[type_index]
            and (type_index, k) not in pinned
        ]

    def pivots(self, theta: Tensor, last: bool = False) -> list[list[int]]:
        """Return, for each type, the column of each simplex that is one minus the others."""
        if not self.simplexes:
            return [[]] * len(theta)
        low, high = self.limits(theta)
        rooms = torch.minimum(theta - low, high - theta).tolist()
        return [
            [_pivot(group, room, last) for group in self._movable(type_index, len(theta)) if group]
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

    def _among(self, n_types: int) -> list[TypeRestriction]:
        """List the restrictions on single types that bear on a θ with so many rows."""
        return [each for each in self.of_types if n_types > max(1, each.type_index)]

    def _pinned(self, n_types: int) -> set[tuple[int, int]]:
        """Return the type and the column of each entry that is held in one type alone."""
        pinned = {(r.type_index, self._places[r.name]) for r in self._among(n_types) if r.is_fixed}
        return pinned | {(self.pin.type_index, self.pin.column)} if self.pin else pinned

    def _movable(self, type_index: int, n_types: int) -> list[list[int]]:
        """List each simplex's columns that can adjust its sum: the type's own, if it has any."""
        pinned = {k for m, k in self._pinned(n_types) if m == type_index}
        movable = []
        for group in self._groups:
            free = [k for k in group if self.names[k] not in self.fixed and k not in pinned]
            movable.append([k for k in free if self.names[k] not in self._shared] or free)
        return movable

    def _summing_to_one(self, theta: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """Spread what each simplex lacks over a type's movable entries. One at zero stays there."""
        columns = range(len(self.names))
        movable = [set(chain(*self._movable(m, len(theta)))) for m in range(len(theta))]
        # A simplex's sum is kept in its first column, and any other parameter is alone.
        firsts = {k: group[0] for group in self._groups for k in group}
        owner = theta.new_tensor([firsts.get(k, k) for k in columns]).long()
        moves = theta.new_tensor([[k in free for k in columns] for free in movable]).bool()
        bounded = {*self.bounds, *(each.name for each in self.of_types)}
        most_bounded = max(len(bounded.intersection(group)) for group in self.simplexes)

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

    def _require_feasible_types(self) -> None:
        for each in self.of_types:
            if each.name in self.fixed or each.name in self._shared:
                raise ModelError(
                    f"{each.label!r} restricts one type, but {each.name!r} is "
                    f"{'fixed for' if each.name in self.fixed else 'shared by'} all types. Drop "
                    "one of the two."
                )
            for group in (group for group in self.simplexes if each.name in group):
                if shared := [n for n in group if n in self._shared and n not in self.fixed]:
                    raise ModelError(
                        f"{each.label!r} restricts one type, but it sums to 1 with {shared[0]!r}, "
                        "which all types share. Let these probabilities differ by type."
                    )
            low, high = self.ranges.get(each.name, _OPEN)
            if not each.is_fixed and not max(low, each.low) < min(high, each.high):
                raise ModelError(
                    f"The bounds of {each.label!r} are {(each.low, each.high)}, but {each.name!r} "
                    f"lies in {(low, high)} for all types. Give bounds that overlap with that."
                )
        for type_index in dict.fromkeys(each.type_index for each in self.of_types):
            try:
                self.of_type(type_index)._require_feasible()
            except ModelError as error:
                raise ModelError(f"In type {type_index + 1}: {error}") from None


def among(restriction: Any, names: Sequence[str]) -> Any:
    """Return the part of a restriction that is about these parameters. A model checks the rest."""
    if isinstance(restriction, Mapping):
        return {
            name: value
            for name, value in restriction.items()
            if split_label(name, names)[0] in names
        }
    if isinstance(restriction, str):
        return [restriction] * (restriction in names)
    listed = isinstance(restriction, list | tuple | set)
    return [name for name in restriction if name in names] if listed else restriction


def _by_parameter(
    restriction: Mapping[str, Any] | None, families: Mapping[str, Sequence[str]]
) -> dict[str, Any]:
    """Replace the name of a state variable that has one parameter by that parameter's."""
    single = {name: members[0] for name, members in families.items() if len(members) == 1}
    renamed = {}
    for label, value in (restriction or {}).items():
        name, type_index = split_label(label, single)
        suffix = "" if type_index is None else f"[{type_index + 1}]"
        renamed[single[name] + suffix if name in single else label] = value
    return renamed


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
