"""A normal family's inputs on a large grid, integrated by `Draws` one type at a time."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ddc_torch.shocks.family import Inputs
from ddc_torch.shocks.normal.draws import Draws
from ddc_torch.shocks.normal.layout import Layout
from ddc_torch.shocks.normal.payoffs import Payoffs


@dataclass(frozen=True)
class DrawnGrid:
    """The rule for the inputs of a `Family`, with results that are (types, states, entries)."""

    layout: Layout
    rule: Draws

    def surplus(self, inputs: Inputs) -> Tensor:
        """Return S, which has no last dimension."""
        return torch.stack([*map(self.rule.surplus, self._by_type(inputs))])

    def ccp(self, inputs: Inputs) -> Tensor:
        """Return P, which is 0 for an action that no draw chooses."""
        return torch.stack([self.rule.ccp(payoffs).T for payoffs in self._by_type(inputs)]).mT

    def responses(self, inputs: Inputs, entries: Sequence[int]) -> Tensor:
        """Return P, and then the gradient of S in these `entries` of the numbers and the means."""
        layout, by_type = self.layout, []
        worths = layout.split(inputs.numbers).worth.expand(len(inputs.values), -1, -1)
        for payoffs, worth, means in zip(self._by_type(inputs), worths, inputs.means, strict=True):
            gradient, of_worths, of_means = self.rule.gradients(payoffs), [], []
            for k, action in enumerate(layout.paid):
                ccp, of_scale = gradient.ccp[:, action], gradient.worth[:, action]
                if layout.in_levels[action]:
                    of_means.append(of_scale * payoffs.worth[:, action])
                    of_worths.append(of_means[-1] / worth[:, k])
                else:
                    of_means.append(ccp * worth[:, k])
                    of_worths.append(of_scale + ccp * means[:, k])
            zeros = torch.zeros_like(gradient.sd[:, 0])
            # An error of measurement moves no choice.
            table = [*gradient.sd.unbind(1), *[zeros] * len(layout.paid), *of_worths]
            for entry, (a, b) in enumerate(layout.pairs, layout.first_pair):
                is_wanted = entry in entries
                table.append(
                    gradient.corr[:, a, b] + gradient.corr[:, b, a] if is_wanted else zeros
                )
            table += of_means
            by_type.append(torch.stack([*gradient.ccp.unbind(1), *(table[k] for k in entries)]))
        return torch.stack(by_type).mT

    def accepted(self, inputs: Inputs) -> tuple[Tensor, Tensor]:
        """Return E[ε | chosen] and log E[exp ε | chosen] of each wage's shock."""
        parts = zip(*map(self.rule.accepted, self._by_type(inputs)), strict=True)
        ccp, shock, level = (torch.stack(part)[..., self.layout.paid] for part in parts)
        return (shock / ccp).where(ccp > 0, 0.0), (level / ccp).where(ccp > 0, 1.0).log()

    def _by_type(self, inputs: Inputs) -> list[Payoffs]:
        """Return each type's payoffs, which have one covariance for all states."""
        numbers = inputs.numbers[:, 0].expand(len(inputs.values), -1)
        return [*map(self.layout.payoffs, map(Inputs, inputs.values, numbers, inputs.means))]
