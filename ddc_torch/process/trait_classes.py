"""Hidden traits, whose values divide the states into classes that never lead to each other.

    p*(x) = w(class of x) · p*(x | its class)

The long run is that of each class, times the class's first probability w.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ddc_torch.operators import Dense
from ddc_torch.parts.states import Trait, Variable
from ddc_torch.parts.states.grid import StateSpace
from ddc_torch.support.device_transfers import sent
from ddc_torch.support.torch_modes import outside_transforms


@dataclass(frozen=True, eq=False)
class TraitClasses:
    """The states with each joint value of the hidden traits, and how common each value is."""

    order: np.ndarray
    """The states, listed so that the class varies fastest."""
    weights: np.ndarray
    """The classes' probabilities. An `estimated` trait's values count as equally common."""
    estimated: tuple[str, ...]
    """The traits whose first probabilities are not known numbers."""

    @staticmethod
    @outside_transforms()
    def of(variables: Sequence[Variable], space: StateSpace) -> "TraitClasses | None":
        """Return the classes, or None without hidden traits, or where a long run has no grid."""
        traits = [v for v in variables if isinstance(v, Trait) and v.axes[0].hidden]
        if not traits or space.points or space.period is not None:
            return None
        states = torch.arange(space.size, device="cpu")
        classes, weights, estimated = np.zeros(space.size, np.int64), np.ones(1), []
        for trait in traits:
            name, size = trait.axes[0].name, trait.axes[0].size
            classes = classes * size + space.position(name, states).numpy()
            if isinstance(trait.first, Dense):
                weights = np.kron(weights, trait.first.to_dense()[0].cpu().numpy())
            else:
                weights = np.kron(weights, np.full(size, 1 / size))
                estimated.append(name)
        order = classes.argsort(kind="stable").reshape(len(weights), -1).T.ravel()
        return TraitClasses(order, weights, tuple(estimated))

    @property
    def members(self) -> list[np.ndarray]:
        """The states of each class."""
        return [*self.order.reshape(-1, len(self.weights)).T]

    def grouped(self, table: Tensor) -> Tensor:
        """Rearrange (..., states) as (..., states of a class, classes)."""
        order = sent(torch.from_numpy(self.order), table.device)
        return table[..., order].unflatten(-1, (-1, len(self.weights)))

    def ungrouped(self, table: Tensor) -> Tensor:
        """Undo `grouped`."""
        return table.flatten(-2)[..., sent(torch.from_numpy(self.order.argsort()), table.device)]

    def shares(self, device: torch.device) -> Tensor:
        """Return the weights on this device."""
        return sent(torch.from_numpy(self.weights), device)
