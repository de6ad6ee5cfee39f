"""The discounted expectation β E V at each type's θ, and its derivative in θ with V held:

    ∂(β E V)/∂θ = ∂β/∂θ · E V + β · (∂E/∂θ) V.

The derivative of a transition has the transition's own structure: by the product rule, one factor
at a time gives way to its derivative.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import TypeVar, cast

import torch
from torch import Tensor, nn

from ddc_torch.operators import Dense, Kronecker, Operator, Stack
from ddc_torch.operators.by_type import ByType
from ddc_torch.operators.sum import Sum
from ddc_torch.parts.parameters.parametric_tables import ParametricTable
from ddc_torch.parts.states.estimated_transitions import Estimated, estimated_in
from ddc_torch.process.discounting import Discounting, FreeDiscounting, discounted, require_defined
from ddc_torch.process.dynamics import Dynamics
from ddc_torch.process.rivals import Rivals
from ddc_torch.support.torch_modes import in_transform, tracked

M = TypeVar("M", bound=nn.Module)
Leaf = Callable[[Estimated], Operator | None]

_DENSE_BLOCK = 128
_MANY_COLUMNS, _FEW_VALUES = 8, 2**14
"""With so many columns and so few values, calls cost most. A law's slopes are then one batch."""


def of_type(dynamics: Dynamics, type_index: int) -> Dynamics:
    """Return one type's dynamics, which also take inputs without a dimension of types."""
    if not dynamics.by_type:
        return dynamics
    return _with_operators(
        dynamics, lambda op: op.parts[type_index] if isinstance(op, ByType) else op
    )


def with_each_operator(
    dynamics: Dynamics, change: Callable[[Operator], Operator | None]
) -> Dynamics:
    """Return a copy in which operators at any depth are changed, where `change` gives another."""

    def changed(operator: Operator) -> Operator:
        return change(operator) or _with_children(operator, [*map(changed, _parts(operator))])

    return _with_operators(dynamics, changed, dynamics.by_type)


class DiscountedTransition:
    """The discounting and the dynamics of a model in which θ moves neither."""

    def __init__(self, discounting: Discounting, dynamics: Dynamics) -> None:
        self.discounting, self.dynamics = discounting, dynamics
        self.beta = cast(Tensor, discounting.beta)

    @property
    def columns(self) -> set[int]:
        """The columns of θ that move the discounting or the dynamics."""
        return set()

    @property
    def tangents(self) -> Mapping[int, Dynamics]:
        """For each column of θ that moves a transition, dynamics whose `expect` is ∂E/∂θ."""
        return {}

    def slopes(self, values: Tensor, levels: int | None = None) -> list[Tensor]:
        """Return ∂(β E values)/∂θ for each column that moves it. `levels` is that of `expect`."""
        return []

    def mean_slopes(
        self, rivals: Rivals, values: Tensor, levels: int | None = None
    ) -> list[Tensor]:
        """Return the `slopes` as means over the rivals, each (types, players, actions, L, Z)."""
        return []


class EstimatedTransition(DiscountedTransition):
    """The `declared` ones with their estimated parts at θ, whose `columns` move them."""

    def __init__(
        self,
        declared: DiscountedTransition,
        discount: ParametricTable | None,
        names: Sequence[str],
        columns: Sequence[int],
        theta: Tensor,
        has_horizon: bool,
    ) -> None:
        self._columns, self._names, self._declared = columns, names, declared.dynamics
        on_cpu = theta.cpu()
        leaves = {leaf.law: leaf for leaf in estimated_in(self._declared)}
        self._inputs = inputs = {law: law.inputs(on_cpu, names) for law in leaves}
        self._read = [name for law in (discount, *leaves) if law for name in law.reads]
        # Types that agree on the transitions share one operator.
        may_share = not tracked(theta) and not in_transform()
        if may_share and all(torch.equal(x, x[:1].expand_as(x)) for x in inputs.values()):
            self._inputs = {law: x[:1] for law, x in inputs.items()}
        self._tables = {law: law(x) for law, x in self._inputs.items()}
        for law, leaf in leaves.items():
            if law.is_checked:
                fault = "A transition has rows that are not probabilities"
                require_defined(law, inputs[law], leaf.are_probabilities(self._tables[law]), fault)
        discounting = declared.discounting
        if discount is not None:
            discounting = FreeDiscounting(discount, names, on_cpu, theta.device, has_horizon)
        self._versions: dict[tuple[int, Operator], Operator] = {}
        self._count = max(map(len, self._tables.values()), default=0)
        dynamics = self._by_type(self._at) if leaves else self._declared
        super().__init__(discounting, dynamics)

    @property
    def columns(self) -> set[int]:
        return {*map(self._names.index, self._read)}

    @cached_property
    def tangents(self) -> Mapping[int, Dynamics]:
        moves: dict[str, dict[ParametricTable, Tensor]] = {}
        for law, slopes in self._table_slopes.items():
            for name, entries in zip(law.reads, slopes.unbind(1), strict=True):
                moves.setdefault(name, {})[law] = entries
        named = ((k, self._names[k]) for k in self._columns)
        return {k: self._tangent(moves[name]) for k, name in named if name in moves}

    def slopes(self, values: Tensor, levels: int | None = None) -> list[Tensor]:
        def ahead(tangent: Dynamics) -> Tensor:
            return discounted(self.discounting.choosing, tangent.expect(values, levels))

        def along(law: ParametricTable, entries: Tensor) -> Tensor:
            return ahead(self._tangent({law: entries}))

        slopes: dict[int, Tensor] = {}
        if len(self._columns) < _MANY_COLUMNS or values.numel() > _FEW_VALUES:
            slopes = {k: ahead(tangent) for k, tangent in self.tangents.items()}
        else:
            places = {name: k for k, name in enumerate(self._names)}
            for law, moves in self._table_slopes.items():
                batch = torch.vmap(partial(along, law), 1)(moves)
                for k, part in zip(map(places.__getitem__, law.reads), batch, strict=True):
                    slopes[k] = slopes[k] + part if k in slopes else part
        if of_beta := self.discounting.slopes():
            expected = self.dynamics.expect(values, levels)
            for column, slope in of_beta.items():
                part = discounted(slope, expected)
                slopes[column] = slopes[column] + part if column in slopes else part
        # A column that moves only the shocks moves nothing here.
        size = (*values.shape[:-2], self.dynamics.profiles.shape[1], 1, values.shape[-1])
        return [slopes[k] if k in slopes else values.new_zeros(size) for k in self._columns]

    def mean_slopes(
        self, rivals: Rivals, values: Tensor, levels: int | None = None
    ) -> list[Tensor]:
        means = [rivals.mean(slope)[:, 0] for slope in self.slopes(values, levels)]
        if rivals.follows_players:
            return means
        later = discounted(self.discounting.choosing, self.dynamics.expect(values))
        own = rivals.mean_slopes(self.tangents, later)
        return [
            mean + own[k] if k in own else mean
            for k, mean in zip(self._columns, means, strict=True)
        ]

    @cached_property
    def _table_slopes(self) -> dict[ParametricTable, Tensor]:
        """The derivatives of each law's entries, (types or 1, reads, entries)."""
        return {law: law.derivatives(x.detach()).slopes() for law, x in self._inputs.items()}

    def _tangent(self, moves: Mapping[ParametricTable, Tensor]) -> Dynamics:
        """Return the derivative of the dynamics along these moves of some laws' entries."""

        def tangent(type_index: int, operator: Operator) -> Operator:
            def leaf(part: Estimated) -> Operator | None:
                return part.holding(moves[part.law][type_index]) if part.law in moves else None

            derivative = _derivative(operator, partial(self._at, type_index), leaf)
            return Sum(operator.shape) if derivative is None else derivative

        return self._by_type(tangent)

    def _at(self, type_index: int, operator: Operator) -> Operator:
        """Return one type's version of a declared operator."""
        if (type_index, operator) not in self._versions:
            if isinstance(operator, Estimated):
                version = operator.holding(self._tables[operator.law][type_index])
            else:
                parts = [self._at(type_index, part) for part in _parts(operator)]
                version = operator if parts == _parts(operator) else _rebuilt(operator, parts)
            self._versions[type_index, operator] = version
        return self._versions[type_index, operator]

    def _by_type(self, make: Callable[[int, Operator], Operator]) -> Dynamics:
        def each(operator: Operator) -> Operator:
            parts = [make(type_index, operator) for type_index in range(self._count)]
            return parts[0] if self._count == 1 else ByType(*parts)

        return _with_operators(self._declared, each, by_type=self._count > 1)


def _derivative(
    operator: Operator, at: Callable[[Operator], Operator], leaf: Leaf
) -> Operator | None:
    """Return the operator's derivative by the product rule, or None where it is zero."""
    if isinstance(operator, Estimated):
        return leaf(operator)
    parts = _parts(operator)
    moved = [_derivative(part, at, leaf) for part in parts]
    if all(each is None for each in moved):
        return None
    if isinstance(operator, Stack):
        blocks = [Sum(p.shape) if m is None else m for m, p in zip(moved, parts, strict=True)]
        return _rebuilt(operator, blocks)
    terms = [
        _rebuilt(operator, [slope if j == k else at(part) for j, part in enumerate(parts)])
        for k, slope in enumerate(moved)
        if slope is not None
    ]
    return terms[0] if len(terms) == 1 else Sum(operator.shape, *terms)


def _parts(operator: Operator) -> list[Operator]:
    return [part for part in operator._modules.values() if isinstance(part, Operator)]


def _rebuilt(operator: Operator, parts: Sequence[Operator]) -> Operator:
    """Give the operator other parts, and merge small ones unless they carry a derivative."""
    other = _with_children(operator, parts)
    if in_transform() or any(map(tracked, other.buffers())):
        return other
    if isinstance(operator, Stack) and max(operator.shape) <= _DENSE_BLOCK:
        return Dense(other.to_dense())
    return Kronecker(*parts) if isinstance(operator, Kronecker) else other


def _with_operators(module: M, change: Callable[[Operator], Operator], by_type: bool = False) -> M:
    """Return a shallow copy of some dynamics in which each operator is changed."""
    children = [
        change(part) if isinstance(part, Operator) else _with_operators(part, change, by_type)
        for part in module._modules.values()
        if part is not None
    ]
    other = _with_children(module, children)
    vars(other)["by_type"] = by_type
    return other


def _with_children(module: M, children: Sequence[nn.Module]) -> M:
    other = object.__new__(type(module))
    vars(other).update(vars(module), _modules=dict(zip(module._modules, children, strict=True)))
    return other
