"""How θ moves a family of shocks: its inputs in some states, and their derivatives.

The inputs η are the family's numbers and then its mean log wages. With the choice values held,
they move the surplus by ∂S/∂η · ∂η/∂θ. That adds to the values as a utility would which is the
same for all actions, and they also move the choice probabilities directly.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ddc_torch.parts.parameters.shock_numbers import ShockNumbers
from ddc_torch.parts.utility.wage_formulas import MeanWage
from ddc_torch.process.discounting import require_defined
from ddc_torch.shocks import Shocks
from ddc_torch.shocks.family import Family
from ddc_torch.support.device_transfers import sent

NOT_VALID = (
    "The shocks have no distribution, as a scale is not positive or the correlations are not those "
    "of a positive definite matrix,"
)


@dataclass(frozen=True)
class ShockInputs:
    """The inputs as functions of θ. The wages' formulas say in which states."""

    family: Family
    table: ShockNumbers
    names: Sequence[str]
    wages: Sequence[MeanWage]
    wage_columns: Sequence[Sequence[int]]
    """The columns of θ that each wage's mean reads."""

    @cached_property
    def columns(self) -> list[int]:
        """The columns of θ that move any input."""
        return sorted({*self._read, *(k for columns in self.wage_columns for k in columns)})

    @cached_property
    def entries(self) -> list[int]:
        """The inputs that θ moves, counting the numbers and then the means."""
        first = len(self.table.entry_names)
        return [
            *self.table.moving,
            *(first + k for k, read in enumerate(self.wage_columns) if read),
        ]

    def numbers(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return each type's numbers on the CPU, and whether they give a distribution."""
        numbers = self.table(self.table.inputs(theta, self.names))
        plain = numbers.detach()
        return numbers, self.table.in_range(plain).all(1) & self.family.are_valid(plain)

    @cached_property
    def has_curved_edge(self) -> bool:
        """Whether θ can leave the shocks without a distribution, within its parameters' bounds."""
        return self.family.has_curved_edge(self.table.moving, self.table.is_checked)

    @torch.enable_grad()
    def margins(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return how far each type is from that edge, on the CPU, and its gradient in θ.

        A margin is negative beyond the edge.
        """
        point = theta.clone().requires_grad_()
        margins = self.family.margins(self.table(self.table.inputs(point, self.names)))
        (gradient,) = torch.autograd.grad(margins.sum(), point, materialize_grads=True)
        return margins.detach(), gradient

    def means(self, theta: Tensor, checked: bool = True) -> Tensor | None:
        """Return the mean log wages, (types, players, wages, L or 1, Z or 1), if there are any."""
        terms = [wage(theta)[0] if checked else wage.unchecked(theta) for wage in self.wages]
        return torch.cat(torch.broadcast_tensors(*terms), 2) if terms else None

    def at(self, theta: Tensor) -> Family:
        """Return the family at each type's θ, or raise if it has no distribution there."""
        numbers, valid = self.numbers(on_cpu := theta.cpu())
        require_defined(self.table, self.table.inputs(on_cpu, self.names), valid, NOT_VALID)
        return self.family.bound(sent(numbers, theta.device), self.means(theta))

    def slopes(self, theta: Tensor) -> dict[int, list[tuple[int, Tensor]]]:
        """Return for each column the inputs that it moves, by their place among `entries`.

        Each has its derivative, (types, players or 1, 1, L or 1, Z or 1).
        """
        slopes: dict[int, list[tuple[int, Tensor]]] = {column: [] for column in self.columns}
        table = self.table.derivatives(self.table.inputs(theta, self.names).detach()).slopes()
        moves, table = (table != 0).any(0).tolist(), sent(table, theta.device)
        for k, column in enumerate(self._read):
            for place, entry in enumerate(self.table.moving):
                if moves[k][entry]:
                    slopes[column].append((place, table[:, k, entry, None, None, None, None]))
        for place, wage in enumerate(self._moving_wages, len(self.table.moving)):
            for column, slope in zip(wage.columns, wage.slopes(theta), strict=True):
                slopes[column].append((place, slope))
        return slopes

    def surplus_slopes(self, theta: Tensor, shocks: Family, values: Tensor) -> dict[int, Tensor]:
        """Return ∂S/∂θ for each column, (types, players, 1, L, Z), with these choice values held.

        `shocks` is the family at θ.
        """
        if not self.columns:
            return {}
        gradient, totals = shocks.surplus_gradient(values, -3, self.entries), {}
        for column, parts in self.slopes(theta).items():
            totals[column] = torch.zeros_like(gradient[:, :, :1])
            for place, slope in parts:
                totals[column].addcmul_(gradient[:, :, place, None], slope)
        return totals

    def log_ccp_slopes(self, theta: Tensor, shocks: Family, values: Tensor) -> dict[int, Tensor]:
        """Return ∂ log P/∂θ for each column, in the shape of the choice values, which are held."""
        changes = self.changes(shocks, self.slopes(theta) if self.columns else {})
        return {column: shocks.log_ccp_change(values, -3, change) for column, change in changes}

    def changes(
        self, shocks: Shocks, slopes: Mapping[int, Sequence[tuple[int, Tensor]]]
    ) -> Iterator[tuple[int, list[Tensor]]]:
        """Yield each column of some `slopes`, with the derivatives of the shocks' `tensors`."""
        first = len(self.table.entry_names)
        for column, parts in slopes.items():
            changes = [torch.zeros_like(tensor) for tensor in shocks.tensors()]
            for place, slope in parts:
                if (entry := self.entries[place]) < first:
                    changes[0][:, entry] = slope.flatten()
                else:
                    changes[1][:, :, entry - first, None] = slope
            yield column, changes

    def gradient(self, theta: Tensor, weights: Tensor) -> Tensor:
        """Return the derivative of Σ weights · inputs in θ, (types, d).

        The weights are (types, players, `entries`, L, Z).
        """
        count, total = len(self.table.moving), torch.zeros_like(theta)
        table = self.table.derivatives(self.table.inputs(theta, self.names)).slopes()
        of_numbers = weights[:, :, :count].sum((1, 3, 4))[..., None]
        total[:, self._read] = (sent(table[..., self.table.moving], theta.device) @ of_numbers)[
            ..., 0
        ]
        for place, wage in enumerate(self._moving_wages, count):
            total += wage.gradient(theta, weights[:, :, place, None])
        return total

    def hessian(self, theta: Tensor, weights: Tensor) -> Tensor:
        """Return the Hessian of that sum, (types, d, d)."""
        count, total = len(self.table.moving), theta.new_zeros(*theta.shape, theta.shape[1])
        if self.table.is_checked and self._read:
            of_numbers = torch.zeros_like(self.table.start).repeat(len(theta), 1)
            of_numbers[:, self.table.moving] = weights[:, :, :count].sum((1, 3, 4)).cpu()
            block = self.table.derivatives(self.table.inputs(theta, self.names)).hessian(of_numbers)
            total[:, [[k] for k in self._read], self._read] = sent(block, theta.device)
        for place, wage in enumerate(self._moving_wages, count):
            total += wage.hessian(theta, weights[:, :, place, None])
        return total

    @property
    def _read(self) -> list[int]:
        return [*map(self.names.index, self.table.reads)]

    @property
    def _moving_wages(self) -> list[MeanWage]:
        return [wage for wage, read in zip(self.wages, self.wage_columns, strict=True) if read]
