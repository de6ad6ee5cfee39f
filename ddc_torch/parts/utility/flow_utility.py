"""Flow utility and its derivative in θ, as terms that broadcast over the grid.

A term has the dimensions (types, players, actions or profiles, L, Z), with size 1 wherever it
does not vary. It has profiles only if it depends on rivals' actions.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Self, cast

import numpy as np
import torch
from torch import Tensor, nn

from ddc_torch.errors import ModelError
from ddc_torch.operators.base import Derived
from ddc_torch.parts.states.grid import StateSpace
from ddc_torch.parts.user_formulas import (
    FAILURES,
    call_on,
    failure,
    hessian_in,
    transposed_slopes,
)
from ddc_torch.parts.utility.formula_arguments import Action, Parameters, State, as_double
from ddc_torch.parts.utility.undefined_values import blamed_values
from ddc_torch.support.device_transfers import check_or_defer
from ddc_torch.support.torch_modes import (
    copied,
    forward_slope,
    in_transform,
    shallow_copy,
    tracked,
    untracked,
    without_autocast,
)
from ddc_torch.support.workspace import into

Feature = Callable[[State, Action], Any]
UtilityFunction = Callable[[Parameters, State, Action], Any]

_LARGE = 2**19
_OR_BOUNDS = " If θ is at fault, bound it or start elsewhere."


@dataclass(frozen=True)
class Domain:
    """Where formulas are evaluated: on the whole grid, or at listed states in place of z."""

    space: StateSpace
    actions: tuple[str, ...]
    profiles: Tensor
    allowed: Tensor | None = None
    """Which own actions are available, (players, actions, L, Z)."""
    states: Tensor | None = None
    exact: Mapping[str, Tensor] = field(default_factory=dict)
    _values: dict[str, Tensor] = field(default_factory=dict, init=False, repr=False, compare=False)

    def remember_in(self, derived: Derived) -> None:
        """Keep the variables' values, whose look-up takes as long as a formula on a large grid."""
        vars(self)["_values"] = derived.get("variables", self.profiles, dict)

    @without_autocast
    def evaluate(self, formula: Feature, player: int, what: str, n_types: int = 1) -> Tensor:
        """Return one player's values, (types, profiles, L, Z), with 0 for unavailable actions.

        They are 0 too where the player is gone.
        """
        device = self.profiles.device
        try:
            result = call_on(device, formula, *self.arguments(player))
        except FAILURES as error:
            usual = (
                "A formula gets tensors for the whole grid: use torch.where for `if`, a[name] for "
                "an action's indicator, and .double() on a network, and on a comparison before "
                "arithmetic."
            )
            raise failure(what, error, usual) from error
        try:
            value = as_double(result, device)
        except (TypeError, ValueError, RuntimeError):
            raise ModelError(f"{what} returned {result!r}. Return a tensor or a number.") from None
        return self._shaped(value, player, what, n_types)

    def arguments(self, player: int) -> tuple[State, Action]:
        """Return the `x` and `a` that one player's formula is called with."""
        device = self.profiles.device
        x = State(self.space, player, device, self.states, self.exact, known=self._values)
        return x, x._actions(self.actions, self.profiles)

    def _shaped(self, value: Tensor, player: int, what: str, n_types: int) -> Tensor:
        grid = self.space.shape if self.states is None else (1, len(self.states))
        full = (n_types, self.profiles.shape[1], *grid)
        shape = (1,) * (4 - value.ndim) + tuple(value.shape)
        flat = value.ndim in (1, 2) and value.numel() > 1
        if flat or len(shape) > 4 or any(n not in (1, m) for n, m in zip(shape, full, strict=True)):
            raise ModelError(
                f"{what} has shape {tuple(value.shape)}, which does not broadcast over (actions, "
                f"endogenous states, other states) = {full[1:]}. Build it from x and a."
            )
        value = value.reshape(shape).expand(-1, full[1], -1, -1)
        if self.space.exits is not None:
            value = torch.where(self.active(player), value, 0.0)
        readable = value.is_cpu and not in_transform()
        if self.allowed is not None and not (readable and bool(value.sum().isfinite())):
            value = torch.where(self.offered(player), value, 0.0)
        return value

    def offered(self, player: int) -> Tensor:
        """Mark where the player's action in each profile is available, (profiles, L, Z)."""
        assert self.allowed is not None
        offered = self.allowed[player, self.profiles[player]]
        return offered if self.space.exits is None else offered & self.active(player)

    def active(self, player: int) -> Tensor:
        """Mark where the player is still in a game with exit, (1, L, 1) or (1, 1, states)."""
        device = self.profiles.device
        return State(self.space, player, device, self.states, known=self._values)._is_active(player)

    def with_stand_in(self, available: Tensor, player: int) -> Tensor:
        """Leave a gone player its one action, in a table (1, own actions, L, Z)."""
        if self.space.exits is None:
            return available
        actions = torch.arange(len(self.actions), device=available.device)[:, None, None]
        return torch.where(self.active(player), available, actions == self.space.exits.stand_in)

    def fault(self, value: Tensor, player: int) -> tuple[int, str, str] | None:
        """Describe any first entry that is not finite: its type, its place, and any cause."""
        bad = ~value.isfinite()
        if not bool(bad.any()):
            return None
        type_index, profile, level, z = bad.nonzero()[0].tolist()
        state = level * self.space.shape[1] + z if self.states is None else int(self.states[z])
        action = self.actions[int(self.profiles[player, profile % self.profiles.shape[1]])]
        who = f" of player {player + 1}" if len(self.profiles) > 1 else ""
        number = float(value.detach()[type_index, profile, level, z])
        exact = {name: values.flatten() for name, values in self.exact.items()}
        place = self.space.describe(state, exact={n: float(v[z]) for n, v in exact.items()})
        along, cause = bad[type_index, profile, level], ""
        if self.space.points and len(along) > 1:
            if self.states is None:
                along = along.reshape(-1, self.space.n_points)[z // self.space.n_points]
                cause = blamed_values(along, self.space.points, are_points=True)
            else:
                cause = blamed_values(along, exact, are_points=False)
        return type_index, f"{number} in {place} for action {action!r}{who}", cause

    def by_own_action(self, value: Tensor, player: int) -> Tensor | None:
        """Index `value` by own actions and not profiles, or return None if rivals matter."""
        stride = len(self.actions) ** (len(self.profiles) - 1 - player)
        reduced = value[:, : stride * len(self.actions) : stride]
        alone = len(self.profiles) == 1 or torch.equal(reduced[:, self.profiles[player]], value)
        return reduced if alone else None


def stack_players(values: Sequence[Tensor]) -> Tensor:
    """Stack each player's values into one term."""
    return torch.stack(torch.broadcast_tensors(*values), 1)


def _thin(value: Tensor) -> Tensor:
    """Copy a feature. Most are zero for most actions, and pages never written take no memory."""
    if value.numel() < _LARGE or tracked(value) or not value.is_cpu:
        return value.clone(memory_format=torch.contiguous_format)
    table = torch.from_numpy(np.zeros(value.shape))
    for target, row in zip(table[0], value[0], strict=True):
        if bool(row.any()):
            target.copy_(row)
    return table


def _only_action(feature: Tensor) -> int | None:
    first, *others = feature[0, 0].flatten(1).any(1).cpu().nonzero()[:, 0].tolist() or [None]
    return None if others else first


class LinearUtility(nn.Module):
    """The utility u = Σ θ·feature, with each feature held as a table.

    A player's features that are zero throughout, such as a rival's fixed cost, would only add zero
    columns to every linear system. So each player's other features are packed into slots.
    """

    loading: Tensor
    """Which parameter multiplies each slot, (players, slots, d)."""
    is_constant: bool = True
    """Whether no feature requires a gradient."""
    _by_tally: frozenset[int] = frozenset()
    """An anonymous firm's slots that read its rivals' actions, and so have no row for each own."""

    def __init__(self, features: Mapping[str, Feature], domain: Domain, d: int) -> None:
        """θ has `d` columns, of which the features' are the first."""
        super().__init__()
        n_players = len(domain.profiles)
        by_action: list[list[tuple[int, Tensor]]] = [[] for _ in range(n_players)]
        by_profile: list[list[tuple[int, Tensor]]] = [[] for _ in range(n_players)]
        for number, (name, feature) in enumerate(features.items()):
            for player in range(n_players):
                value = domain.evaluate(feature, player, f"Feature {name!r}")
                self.is_constant &= not tracked(value)
                if fault := domain.fault(value, player):
                    remedy = fault[2] or "Make it finite, or mark the action as unavailable there."
                    raise ModelError(f"Feature {name!r} is {fault[1]}. {remedy}")
                if n_players == 1 or bool(value.any()):
                    reduced = domain.by_own_action(value, player)
                    entry = (number, _thin(value if reduced is None else reduced))
                    # With one player the slots are the parameters, and so must keep their order.
                    is_apart = reduced is None and n_players > 1
                    (by_profile if is_apart else by_action)[player].append(entry)
                    if reduced is None and not is_apart:
                        self._by_tally |= {number}

        groups = (by_action, by_profile)
        slots = [(group, k) for group in groups for k in range(max(map(len, group)))]
        if not slots:
            raise ModelError("Every feature is zero throughout. Check their formulas.")
        shape = (n_players, len(slots), d)
        loading = domain.profiles.new_zeros(shape, dtype=torch.float64)
        for slot, (group, k) in enumerate(slots):
            values = []
            for player, entries in enumerate(group):
                if k < len(entries):
                    loading[player, slot, entries[k][0]] = 1
                values.append(entries[k][1] if k < len(entries) else loading.new_zeros(1, 1, 1, 1))
            self.register_buffer(
                f"feature_{slot}", stack_players(values) if n_players > 1 else values[0][:, None]
            )
        self.register_buffer("loading", loading)
        for slot in range(len(slots)):
            # This reads the whole table, so it is done once, for all copies of the model.
            self.acting(slot)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        other = copied(self, memo)
        for slot, feature in enumerate(self.slopes(self.loading)):
            if other._table(slot) is feature:
                other._derived.get(slot, feature, partial(self.acting, slot))
        return other

    @cached_property
    def entries(self) -> list[list[int]]:
        """The (player, slot, parameter) of each 1 in `loading`."""
        return self.loading.nonzero().tolist()

    def slopes(self, theta: Tensor) -> list[Tensor]:
        """Return ∂u/∂θ, as one term for each slot."""
        return [*map(self._table, range(self.loading.shape[1]))]

    def _table(self, slot: int) -> Tensor:
        # `get_buffer` takes longer than the arithmetic on a small table.
        return cast(Tensor, self._buffers[f"feature_{slot}"])

    def gradient(self, theta: Tensor, mass: Tensor) -> Tensor:
        """Return the derivative of Σ mass · u in θ, (types, d), for a single agent."""
        sums, totals = [], {mass.shape[2:]: mass}
        for slot, feature in enumerate(self.slopes(theta)):
            if (shape := feature.shape[2:]) not in totals:
                totals[shape] = mass.sum_to_size(len(mass), 1, *shape)
            rows = slice(None) if (action := self.acting(slot)) is None else action
            sums.append(totals[shape][:, 0, rows].flatten(1) @ feature[0, 0, rows].flatten())
        return torch.stack(sums, 1) @ self.loading[0]

    def with_tables(self, change: Callable[[Tensor], Tensor]) -> "LinearUtility":
        """Return a copy in which each feature's table is changed, by a map that keeps zeros."""
        other = shallow_copy(self)
        vars(other).pop("_derived", None)
        for slot, feature in enumerate(self.slopes(self.loading)):
            other.register_buffer(f"feature_{slot}", table := change(feature))
            other._derived.get(slot, table, partial(self.acting, slot))
        return other

    @cached_property
    def _derived(self) -> Derived:
        return Derived()

    def acting(self, slot: int) -> int | None:
        """Return the only action in which a single agent's large feature is not zero, if any."""
        feature = self._table(slot)
        is_plain = feature.shape[1] == 1 and slot not in self._by_tally
        if feature.numel() < _LARGE // 8 or not is_plain or tracked(feature):
            return None
        return self._derived.get(slot, feature, partial(_only_action, feature))

    def forward(self, theta: Tensor, features: list[Tensor] | None = None) -> list[Tensor]:
        """Return terms that add up to u: one in own actions, and one in profiles if rivals matter.

        `features` stand in for the slots' own, as their means over rivals' actions do.
        """
        weights = (self.loading @ theta.T).permute(1, 2, 0)[..., None, None, None]
        # Terms of one shape are added first, so that few sums run over the whole grid.
        by_shape: dict[torch.Size, Tensor] = {}
        in_place = not tracked(theta)
        for slot, (weight, feature) in enumerate(
            zip(weights, features or self.slopes(theta), strict=True)
        ):
            known = by_shape.get(feature.shape)
            if known is not None and in_place and (k := self.acting(slot)) is not None:
                known.select(2, k).addcmul_(weight.select(2, 0), feature.select(2, k))
                continue
            terms = (torch.mul,) if known is None else (torch.addcmul, known)
            by_shape[feature.shape] = into(*terms, weight, feature)  # type: ignore[arg-type]
        totals: dict[int, Tensor] = {}
        for part in sorted(by_shape.values(), key=Tensor.numel):
            width = part.shape[2]
            if (known := totals.get(width)) is not None:
                is_whole = part.numel() >= _LARGE and all(map(operator.ge, part.shape, known.shape))
                plain = is_whole and not (tracked(part) or tracked(known) or in_transform())
                part = part.add_(known) if plain else into(torch.add, known, part)
            totals[width] = part
        return list(totals.values())


class NonlinearUtility:
    """u = function(theta, x, a), differentiated by autograd. Its slots are the parameters."""

    what = "The utility"
    """What messages call this function."""
    remedy = (
        "Bound the parameters a little inside where it is defined, as by (1e-8, None), start "
        "elsewhere, or mark the action as unavailable. Where a state is 0, keep θ out of its root: "
        "write theta.b.sqrt() * x.size.sqrt(), not (theta.b * x.size).sqrt()."
    )

    def __init__(
        self,
        function: UtilityFunction,
        names: Sequence[str],
        domain: Domain,
        final: Callable[[Tensor], Tensor] | None = None,
        columns: Sequence[int] | None = None,
    ) -> None:
        """`final(theta)` is a further term: what the last period's choices are worth afterwards.

        Only the `columns` of θ have slots, if they are given.
        """
        self.function, self.names, self.domain, self.final = function, names, domain, final
        identity = torch.eye(len(names), dtype=torch.float64, device=domain.profiles.device)
        self.columns, players = columns or range(len(names)), len(domain.profiles)
        self.loading = (identity[list(columns)] if columns else identity).expand(players, -1, -1)
        self.entries = [[j, *entry] for j in range(players) for entry in enumerate(self.columns)]

    def __call__(self, theta: Tensor) -> list[Tensor]:
        term = self._evaluate(theta, guarded=tracked(theta) and self.domain.allowed is not None)
        if not check_or_defer(term.isfinite()):
            untracked(partial(self._checked, what=self.what), term, theta)
        return [term]

    def slopes(self, theta: Tensor) -> list[Tensor]:
        """Return ∂u/∂θ, as one term for each slot."""

        def at(*columns: Tensor) -> Tensor:
            return self._evaluate(theta, apart=dict(zip(self.columns, columns, strict=True)))

        points = [theta[:, column] for column in self.columns]
        terms = transposed_slopes(at, points, theta.new_ones(()))
        if terms is not None and check_or_defer(torch.stack([*map(torch.sum, terms)]).isfinite()):
            return terms
        terms = [self._slope(theta, column) for column in self.columns]
        if check_or_defer(torch.stack([term.isfinite().all() for term in terms])):
            return terms
        # An infinite derivative in the final value makes the others NaN, so it is named first.
        named = sorted(zip(terms, self.columns, strict=True), key=lambda t: not t[0].isinf().any())
        for term, column in named:
            self._checked(term, theta, f"{self.what}'s derivative in {self.names[column]!r}")
        return terms

    def gradient(self, theta: Tensor, mass: Tensor) -> Tensor:
        """Return the derivative of Σ mass · u in θ, (types, d), by one backward pass."""
        with torch.enable_grad():
            term = self._evaluate(point := theta.clone().requires_grad_())
            if not term.requires_grad:
                return torch.zeros_like(theta)
            (gradient,) = torch.autograd.grad(term, point, mass.sum_to_size(term.shape))
        if check_or_defer(gradient.isfinite()):
            return gradient
        # The slopes leave out a NaN at an unavailable action, and name any other.
        sums = [(mass * slope).flatten(1).sum(1) for slope in self.slopes(theta)]
        return torch.stack(sums, 1) @ self.loading[0]

    def along(self, theta: Tensor, change: Tensor) -> Tensor:
        """Return the derivative of u in the direction `change` of θ."""
        slopes = transposed_slopes(self._evaluate, [theta], change)
        if slopes is not None and check_or_defer(slopes[0].isfinite()):
            return slopes[0]
        return forward_slope(self._evaluate, theta.contiguous(), change)

    def hessian(self, theta: Tensor, mass: Tensor) -> Tensor:
        """Return the Hessian of Σ mass · u in θ, (types, d, d). It is NaN if autograd has none."""

        def total(guarded: bool, apart: Mapping[int, Tensor]) -> Tensor:
            term = self._evaluate(theta, guarded, apart)
            return (term * mass.sum_to_size(term.shape)).sum()

        # The guard makes every parameter as large as the grid, so it is tried second.
        hessian = hessian_in(partial(total, False), theta, self.columns)
        if self.domain.allowed is None or bool(hessian.isfinite().all()):
            return hessian
        return hessian_in(partial(total, True), theta, self.columns)

    def _slope(self, theta: Tensor, column: int) -> Tensor:
        """Only this column has a tangent, so no other part of the formula is differentiated."""
        point = theta[:, column].contiguous()
        return forward_slope(
            lambda at: self._evaluate(theta, apart={column: at}), point, torch.ones_like(point)
        )

    def _evaluate(
        self, theta: Tensor, guarded: bool = False, apart: Mapping[int, Tensor] | None = None
    ) -> Tensor:
        """Evaluate u. If `guarded`, a NaN at an unavailable action never reaches θ's gradient."""
        values = []
        for player in range(len(self.domain.profiles)):
            counted = self.domain.offered(player) if guarded else None
            formula = partial(self.function, Parameters(self.names, theta, counted, apart))
            values.append(self.domain.evaluate(formula, player, self.what, len(theta)))
        term = stack_players(values)
        if self.final is not None:
            columns = [(apart or {}).get(k, column) for k, column in enumerate(theta.unbind(1))]
            term = term + self.final(torch.stack(columns, 1))
        return term.expand(len(theta), -1, -1, -1, -1)

    def _checked(self, term: Tensor, theta: Tensor, what: str) -> Tensor:
        for player in range(term.shape[1]):
            if fault := self.domain.fault(term[:, player], player):
                values = zip(self.names, theta[fault[0]].tolist(), strict=True)
                raise UndefinedUtility(
                    f"{what} is {fault[1]} at θ = ({', '.join(f'{n}={v:g}' for n, v in values)}). "
                    + (fault[2] + _OR_BOUNDS * bool(self.names) if fault[2] else self.remedy)
                )
        return term


class UndefinedUtility(ModelError):
    """The model is not defined at some θ. A line search may step back from there."""


Utility = LinearUtility | NonlinearUtility
