"""An outcome's derivatives by the chain rule, through the arguments η of its distribution.

    ∂ℓ/∂θ = Jᵀ ∂ℓ/∂η      ∂²ℓ/∂θ∂θᵀ = Jᵀ (∂²ℓ/∂η∂ηᵀ) J + Σ_k ∂ℓ/∂η_k ∂²η_k/∂θ∂θᵀ,      J = ∂η/∂θ

A distribution has few arguments, such as a mean and a scale, however many parameters move them.
They are the same in all rows of a *cell*, which is a state with an action. So the user's formula is
differentiated once for each cell and argument, and only the density in each row.
"""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Protocol, cast

import torch
from torch import Tensor, distributions
from torch.distributions import Distribution, LogNormal, Normal

from ddc_torch.likelihood.observed.sites import picked
from ddc_torch.likelihood.terms.direct import Density
from ddc_torch.likelihood.terms.log_probs import log_prob
from ddc_torch.likelihood.terms.outcome_derivatives import LOG_FLOOR, RowDensity, RowLogs
from ddc_torch.parts.utility.outcome_formulas import Rows, is_proper, unchecked
from ddc_torch.support.device_transfers import check_or_defer, sent
from ddc_torch.support.torch_modes import only_where

_FAMILIES = {
    getattr(distributions, name)
    for name in (
        *("Normal", "LogNormal", "StudentT", "Cauchy", "Gamma", "Exponential", "Beta"),
        *("Poisson", "Bernoulli", "Binomial", "NegativeBinomial"),
    )
}
"""Smooth families that can be built again from their arguments, each of which is one number."""


def arguments(distribution: Distribution) -> dict[str, Tensor]:
    """Return the arguments that a distribution was given, or none if it is of another family."""
    if type(distribution) not in _FAMILIES:
        return {}
    derived = "probs" if "logits" in vars(distribution) else "logits"
    names = (name for name in distribution.arg_constraints if name != derived)
    return {name: getattr(distribution, name) for name in names}


class CellLogs(RowLogs, Protocol):
    """What the chain rule needs of an outcome's source."""

    values: Tensor

    @property
    def cells(self) -> tuple[Rows, Tensor]: ...

    def logs_under(self, distribution: Distribution, values: Tensor, proper: Tensor) -> Tensor: ...


class ChainedDensity(Density):
    """The density of one outcome in every row. `RowDensity` mends what is not finite here."""

    def __init__(self, source: CellLogs, theta: Tensor) -> None:
        self._source, self._theta, (self._cells, self._cell) = source, theta, source.cells
        self._shape = (len(theta), len(self._cells.state))
        with unchecked():
            distribution = self._cells.distribution(theta)[0]
            self._family = cast(Any, type(distribution))
            self._given = {k: self._in_rows(v) for k, v in arguments(distribution).items()}
            proper = is_proper(distribution, math.prod(self._shape), theta).view(self._shape)
            proper = proper[:, :1] if proper.is_cpu and proper.all() else picked(proper, self._cell)
            values = source.values.expand(len(theta), -1)
            self.log = source.logs_under(self._family(**self._given), values, proper)

    def slopes(self) -> Tensor:
        slopes = self.log.new_zeros(len(self.log), len(self._source.columns), self.log.shape[1])
        for name, by_column in self._jacobian[1].items():
            for k, slope in by_column.items():
                slopes[:, k].addcmul_(self._in_rows(slope.detach()), self._in_arguments[name,])
        return slopes if check_or_defer(slopes.sum().isfinite()) else self._by_row.slopes()

    def information(self, counts: Tensor) -> Tensor:
        (copies, jacobian), zeros = self._jacobian, counts.new_zeros(self._shape)
        sums = {
            names: zeros.scatter_add(1, self._cell.expand_as(counts), counts * derivative)
            for names, derivative in self._in_arguments.items()
        }
        columns = range(len(copies))
        dense = {
            name: torch.stack([of[k].detach() if k in of else zeros for k in columns], 1)
            for name, of in jacobian.items()
        }
        hessian = counts.new_zeros(len(counts), len(copies), len(copies))
        for names, weight in sums.items():
            if len(names) == 2:
                block = (dense[names[0]] * weight[:, None]) @ dense[names[1]].mT
                hessian += block if names[0] == names[1] else block + block.mT
        for name, by_column in jacobian.items():
            # Where an argument is linear in θ, as a mean often is, no pass is left to take.
            for k in (k for k, slope in by_column.items() if slope.requires_grad):
                with torch.enable_grad():
                    total = (by_column[k] * sums[name,]).sum()
                rows = torch.autograd.grad(total, copies, None, True, materialize_grads=True)
                hessian[:, k] += torch.stack(rows).unflatten(1, self._shape).sum(2).T
        finite = check_or_defer(hessian.isfinite())
        return -hessian if finite else self._by_row.information(counts)

    def _in_rows(self, of_cells: Tensor) -> Tensor:
        """Read a number for each type and cell in the rows, (types, rows)."""
        # A distribution of plain numbers has them on the CPU.
        flat = sent(of_cells, self._cell.device).reshape(-1).expand(math.prod(self._shape))
        return picked(flat.view(self._shape), self._cell)

    @cached_property
    def _by_row(self) -> RowDensity:
        return RowDensity(self._source, self._theta)

    @cached_property
    def _jacobian(self) -> tuple[list[Tensor], dict[str, dict[int, Tensor]]]:
        """Each cell's copy of θ's columns, and the arguments' slopes in those that move them."""
        jacobian = {}
        with torch.enable_grad(), unchecked():
            distribution, read = self._cells.distribution(self._theta.detach().requires_grad_())
            copies = [read[k] for k in self._source.columns]
            for name, value in arguments(distribution).items():
                if value.requires_grad and copies:
                    slopes = torch.autograd.grad(
                        value.sum(), copies, create_graph=True, allow_unused=True
                    )
                    moved = ((k, slope) for k, slope in enumerate(slopes) if slope is not None)
                    jacobian[name] = {k: slope.view(self._shape) for k, slope in moved}
        return copies, jacobian

    @cached_property
    def _in_arguments(self) -> dict[tuple[str, ...], Tensor]:
        """The rows' derivatives in each argument that moves, and in each pair of them."""
        given = {name: value.detach().double() for name, value in self._given.items()}
        moving, values = self._jacobian[1].keys(), self._source.values
        if self._family in (Normal, LogNormal):
            every = _of_normal(values if self._family is Normal else values.log(), **given)
        else:
            every = _by_autograd(self._family, values, given, [*moving])
        counted = self.log > LOG_FLOOR
        return {key: only_where(counted, of, 0.0) for key, of in every.items() if {*key} <= moving}


def _of_normal(values: Tensor, loc: Tensor, scale: Tensor) -> dict[tuple[str, ...], Tensor]:
    inverse = scale.reciprocal()
    z = (values - loc).mul_(inverse)
    in_loc, precision = z * inverse, inverse.square()
    in_scale = (z * in_loc).sub_(inverse)
    return {
        ("loc",): in_loc,
        ("scale",): in_scale,
        ("loc", "loc"): -precision,
        ("loc", "scale"): (in_loc * inverse).mul_(-2),
        ("scale", "scale"): precision.addcmul_(in_loc, in_loc, value=-3),
    }


@torch.enable_grad()
def _by_autograd(
    family: Any, values: Tensor, given: Mapping[str, Tensor], moving: list[str]
) -> dict[tuple[str, ...], Tensor]:
    inputs = [given[name].requires_grad_() for name in moving]
    derivatives: dict[tuple[str, ...], Tensor] = {}
    with unchecked():
        total = log_prob(family(**given), values).sum()
    firsts = torch.autograd.grad(total, inputs, create_graph=True) if inputs else ()
    for k, (name, first) in enumerate(zip(moving, firsts, strict=True)):
        derivatives[(name,)] = first.detach()
        if first.requires_grad:
            row = torch.autograd.grad(first.sum(), inputs[k:], None, True, materialize_grads=True)
            derivatives |= {(name, other): of for other, of in zip(moving[k:], row, strict=True)}
    return derivatives
