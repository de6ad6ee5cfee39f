"""What a model is on its grid, whatever its types and their parameters are."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from ddc_torch.errors import ModelError
from ddc_torch.limits import within_memory
from ddc_torch.parts.declaration import Declaration
from ddc_torch.parts.formulas import (
    Domain,
    LinearUtility,
    NonlinearUtility,
    Utility,
)
from ddc_torch.parts.views import Action, Parameters, State
from ddc_torch.process.bellman import UNAVAILABLE
from ddc_torch.process.dynamics import Dynamics
from ddc_torch.process.policy import Policy
from ddc_torch.process.warm_start import WarmStart


class Structure(nn.Module):
    """The states, their dynamics, the available actions, the utility and the discount factor."""

    names: tuple[str, ...]
    actions: tuple[str, ...]
    n_players: int
    allowed: Tensor | None
    origin: Tensor
    """Where the search for θ begins, (d,). It is zero unless `parameters` gave values."""

    def utility(self, theta: Parameters, x: State, a: Action) -> Tensor:
        """The flow utility. A subclass with a nonlinear utility writes it here, in torch."""
        if self.declaration.utility is not None:
            return self.declaration.utility(theta, x, a)  # type: ignore[no-any-return]
        terms = [theta[name] * f(x, a) for name, f in (self.declaration.features or {}).items()]
        return sum(terms[1:], terms[0])  # type: ignore[no-any-return]

    @property
    def beta(self) -> float:
        """The discount factor."""
        return self._beta

    @beta.setter
    def beta(self, beta: Any) -> None:
        value = beta.item() if getattr(beta, "shape", None) in ((), (1,)) else beta
        if not isinstance(value, Real | float) or not 0 <= float(value) < 1:
            raise ModelError(
                f"beta is {beta!r}, but a discount factor must lie in [0, 1). For a very patient "
                "agent use 0.9999."
            )
        self._beta = float(value)

    @property
    def n_states(self) -> int:
        """The size of the grid."""
        return self.space.size

    @property
    def n_actions(self) -> int:
        """Actions for each player."""
        return len(self.actions)

    @property
    def is_linear(self) -> bool:
        """Whether the utility is linear in θ."""
        return self.linear_utility is not None

    @property
    def flow(self) -> Utility:
        """The utility on the whole grid."""
        return self.flow_at() if self.linear_utility is None else self.linear_utility

    def flow_at(
        self, states: Tensor | None = None, exact: Mapping[str, Tensor] | None = None
    ) -> Utility:
        """The utility at listed states, with some variables at `exact` values off the grid."""
        allowed, features = self.allowed, self.declaration.features
        if allowed is not None and states is not None:
            allowed = allowed.expand(-1, -1, *self.space.shape).flatten(2)[..., None, states]
        profiles = self.dynamics.profiles
        if not features:
            domain = Domain(self.space, self.actions, profiles, allowed, states, exact or {})
            return NonlinearUtility(self.utility, self.names, domain)
        # On the CPU, where the tables that a user's features close over are.
        on_cpu = None if allowed is None else allowed.cpu()
        domain = Domain(self.space, self.actions, profiles.cpu(), on_cpu, states, exact or {})
        return LinearUtility(features, domain).to(profiles.device)

    def masked(self, choice_values: Tensor) -> Tensor:
        """Values (..., players, actions, L, Z), with unavailable actions ruled out."""
        if self.allowed is None:
            return choice_values
        return torch.where(self.allowed, choice_values, UNAVAILABLE)

    def log_ccp(self, choice_values: Tensor) -> Tensor:
        """The logit's log probabilities, on the whole grid."""
        values = self.masked(choice_values)
        return torch.log_softmax(values.expand(*values.shape[:-2], *self.space.shape), dim=-3)

    def uniform_policy(self) -> Policy:
        """One type that gives every available action the same chance."""
        flat = self.origin.new_zeros(1, self.n_players, self.n_actions, 1, 1)
        return Policy(self.dynamics, self.log_ccp(flat))

    @within_memory("Building the model")
    def _assemble(self, declaration: Declaration, n_types: int) -> None:
        self.declaration = declaration
        self.space = declaration.space(n_types, len(self.names))
        self.dynamics = Dynamics(declaration.states, self.space, self.actions)
        self.register_buffer("allowed", declaration.allowed(self.space, self.dynamics.profiles))
        features = self.flow_at()
        self.linear_utility = features if isinstance(features, LinearUtility) else None
        self._warm = WarmStart()
