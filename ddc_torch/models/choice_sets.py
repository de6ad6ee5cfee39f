"""Which actions are available in which states, on the whole grid or at observed states."""

from collections.abc import Mapping
from dataclasses import dataclass

from torch import Tensor

from ddc_torch.operators.base import Derived
from ddc_torch.parts.declaration import Declaration
from ddc_torch.parts.states.grid import StateSpace
from ddc_torch.parts.utility.flow_utility import Domain
from ddc_torch.support.torch_modes import outside_transforms, underlying


@dataclass(frozen=True)
class ChoiceSets:
    """A model's table `allowed`, (players, actions, L or 1, Z or 1), which is None if all are."""

    declaration: Declaration
    space: StateSpace
    profiles: Tensor
    allowed: Tensor | None
    cache: Derived

    def on_cpu(self) -> Tensor | None:
        """Return the table on the CPU, without a read of the device in every call."""
        if self.allowed is None:
            return None
        # Under `vmap` the tables of all members of the batch stand side by side.
        return cpu_copy(self.cache, "allowed", self.allowed).reshape(-1, *self.allowed.shape)[0]

    @outside_transforms()
    def at(self, states: Tensor, exact: Mapping[str, Tensor]) -> Tensor | None:
        """Return (players, actions, states) on the CPU, with some variables at `exact` values."""
        if (table := self.on_cpu()) is None:
            return None
        states, n_z = states.cpu(), self.space.shape[1]
        if not exact:
            return table.expand(-1, -1, *self.space.shape)[..., states // n_z, states % n_z]
        profiles = cpu_copy(self.cache, "profiles", self.profiles)
        off_grid = self.declaration.allowed(self.space, profiles, states, exact)
        return None if off_grid is None else off_grid[..., 0, :].expand(-1, -1, len(states))

    def domain(
        self, states: Tensor | None, exact: Mapping[str, Tensor] | None, on_cpu: bool = False
    ) -> Domain:
        """Return where a formula is evaluated: at these states, or else on the whole grid."""
        profiles, allowed = self.profiles, self.allowed
        if on_cpu:
            profiles, allowed = cpu_copy(self.cache, "profiles", profiles), self.on_cpu()
        states = None if states is None else states.to(profiles.device)
        if states is not None and (listed := self.at(states, exact or {})) is not None:
            allowed = listed[..., None, :].to(profiles.device)
        return Domain(self.space, self.declaration.actions, profiles, allowed, states, exact or {})


def cpu_copy(cache: Derived, key: str, buffer: Tensor) -> Tensor:
    """Return a buffer's plain numbers on the CPU, which are kept until the buffer changes."""
    if buffer.is_cpu:
        return underlying(buffer)
    return cache.get(key, buffer, lambda: underlying(buffer.cpu()))
