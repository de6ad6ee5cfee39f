"""β and the dynamics at some types' θ, and their derivatives in it.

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
from ddc_torch.support.torch_modes import in_transform, tracked

M = TypeVar("M", bound=nn.Module)
Leaf = Callable[[Estimated], Operator | None]

_DENSE_BLOCK = 128


def of_type(dynamics: Dynamics, kind: int) -> Dynamics:
    """One type's own, which also take inputs without a dimension of types."""
    if not dynamics.by_type:
        return dynamics
    return _with_operators(dynamics, lambda op: op.parts[kind] if isinstance(op, ByType) else op)


class DiscountedTransition:
    """Where θ moves neither."""

    columns: Sequence[int] = ()
    """Those of θ that move them."""

    def __init__(self, discounting: Discounting, dynamics: Dynamics) -> None:
        self.discounting, self.dynamics = discounting, dynamics
        self.beta = cast(Tensor, discounting.beta)

    @property
    def tangents(self) -> Mapping[int, Dynamics]:
        """For each column that moves a transition, dynamics whose `expect` is the derivative."""
        return {}

    def slopes(self, values: Tensor, levels: int | None = None) -> list[Tensor]:
        """∂(β E values)/∂θ with the values held, for each of `columns`; see `Dynamics.expect`."""
        return []


class EstimatedTransition(DiscountedTransition):
    """From the `declared` one, whose estimated parts stand at their starts."""

    def __init__(
        self,
        declared: DiscountedTransition,
        discount: ParametricTable | None,
        names: Sequence[str],
        columns: Sequence[int],
        theta: Tensor,
        has_horizon: bool,
    ) -> None:
        self.columns, self._names, self._declared = columns, names, declared.dynamics
        on_cpu = theta.cpu()
        leaves = {leaf.law: leaf for leaf in estimated_in(self._declared)}
        self._own = parameters = {law: law.inputs(on_cpu, names) for law in leaves}
        # Types that agree on the transitions share one operator.
        agree = not tracked(theta) and not in_transform()
        if agree and all(torch.equal(o, o[:1].expand_as(o)) for o in self._own.values()):
            self._own = {law: own[:1] for law, own in self._own.items()}
        self._tables = {law: law(own) for law, own in self._own.items()}
        for law, leaf in leaves.items():
            if law.is_checked:
                fine = leaf.are_probabilities(self._tables[law])
                fault = "A transition has rows that are not probabilities"
                require_defined(law, parameters[law], fine, fault)
        discounting = declared.discounting
        if discount is not None:
            discounting = FreeDiscounting(discount, names, on_cpu, theta.device, has_horizon)
        self._versions: dict[tuple[int, Operator], Operator] = {}
        self._count = max(map(len, self._tables.values()), default=0)
        dynamics = self._by_type(self._at) if leaves else self._declared
        super().__init__(discounting, dynamics)

    @cached_property
    def tangents(self) -> Mapping[int, Dynamics]:
        slopes = {law: law.derivatives(own.detach()).slopes() for law, own in self._own.items()}

        def tangent(name: str, kind: int, operator: Operator) -> Operator:
            def leaf(part: Estimated) -> Operator | None:
                reads = part.law.reads
                return (
                    part.holding(slopes[part.law][kind, reads.index(name)])
                    if name in reads
                    else None
                )

            found = _derivative(operator, partial(self._at, kind), leaf)
            return Sum(operator.shape) if found is None else found

        read = {name for law in slopes for name in law.reads}
        named = ((k, self._names[k]) for k in self.columns)
        return {k: self._by_type(partial(tangent, name)) for k, name in named if name in read}

    def slopes(self, values: Tensor, levels: int | None = None) -> list[Tensor]:
        beta = self.discounting.choosing
        slopes = {k: discounted(beta, t.expect(values, levels)) for k, t in self.tangents.items()}
        if of_beta := self.discounting.slopes():
            expected = self.dynamics.expect(values, levels)
            for column, slope in of_beta.items():
                part = discounted(slope, expected)
                slopes[column] = slopes[column] + part if column in slopes else part
        return [slopes[column] for column in self.columns]

    def _at(self, kind: int, operator: Operator) -> Operator:
        """One type's version of a declared operator."""
        if (kind, operator) not in self._versions:
            if isinstance(operator, Estimated):
                own = operator.holding(self._tables[operator.law][kind])
            else:
                parts = [self._at(kind, part) for part in _parts(operator)]
                own = operator if parts == _parts(operator) else _rebuilt(operator, parts)
            self._versions[kind, operator] = own
        return self._versions[kind, operator]

    def _by_type(self, make: Callable[[int, Operator], Operator]) -> Dynamics:
        def each(operator: Operator) -> Operator:
            parts = [make(kind, operator) for kind in range(self._count)]
            return parts[0] if self._count == 1 else ByType(*parts)

        return _with_operators(self._declared, each, by_type=self._count > 1)


def _derivative(
    operator: Operator, at: Callable[[Operator], Operator], leaf: Leaf
) -> Operator | None:
    """None where it is zero."""
    if isinstance(operator, Estimated):
        return leaf(operator)
    parts = _parts(operator)
    moved = [_derivative(part, at, leaf) for part in parts]
    if all(each is None for each in moved):
        return None
    if isinstance(operator, Stack):
        return _rebuilt(
            operator, [Sum(p.shape) if m is None else m for m, p in zip(moved, parts, strict=True)]
        )
    terms = [
        _rebuilt(operator, [own if j == k else at(part) for j, part in enumerate(parts)])
        for k, own in enumerate(moved)
        if own is not None
    ]
    return terms[0] if len(terms) == 1 else Sum(operator.shape, *terms)


def _parts(operator: Operator) -> list[Operator]:
    return [part for part in operator._modules.values() if isinstance(part, Operator)]


def _rebuilt(operator: Operator, parts: Sequence[Operator]) -> Operator:
    """With other parts. Small ones are merged, unless a derivative may be taken through them."""
    other = _with_children(operator, parts)
    if in_transform() or any(map(tracked, other.buffers())):
        return other
    if isinstance(operator, Stack) and max(operator.shape) <= _DENSE_BLOCK:
        return Dense(other.to_dense())
    return Kronecker(*parts) if isinstance(operator, Kronecker) else other


def _with_operators(module: M, change: Callable[[Operator], Operator], by_type: bool = False) -> M:
    """Dynamics with each of their operators changed."""
    other = _with_children(
        module,
        [
            change(part) if isinstance(part, Operator) else _with_operators(part, change, by_type)
            for part in module._modules.values()
            if part is not None
        ],
    )
    vars(other)["by_type"] = by_type
    return other


def _with_children(module: M, children: Sequence[nn.Module]) -> M:
    other = object.__new__(type(module))
    vars(other).update(vars(module), _modules=dict(zip(module._modules, children, strict=True)))
    return other
