"""What a model is on its grid, whatever its types and their parameters are."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from itertools import chain
from numbers import Real
from typing import Any, Self

import torch
from torch import Tensor, nn

from ddc_torch.errors import ModelError
from ddc_torch.likelihood.terms.first_state import REMEDY
from ddc_torch.models.final_value import final_term, final_worth
from ddc_torch.operators import check_stochastic
from ddc_torch.operators.base import Derived
from ddc_torch.parts.declaration import Declaration
from ddc_torch.parts.parameters.free import is_estimated
from ddc_torch.parts.user_formulas import ParameterWatch
from ddc_torch.parts.utility.flow_utility import (
    Domain,
    LinearUtility,
    NonlinearUtility,
    Utility,
    as_double,
)
from ddc_torch.parts.utility.formula_arguments import Action, Parameters, State
from ddc_torch.process.bellman import masked
from ddc_torch.process.discounted_transition import DiscountedTransition, EstimatedTransition
from ddc_torch.process.dynamics import Dynamics, own_copy
from ddc_torch.process.ergodic.recurrence import recurrent_states, require_long_run
from ddc_torch.process.life_cycle import LifeCycle
from ddc_torch.process.policy import Policy
from ddc_torch.process.warm_start import WarmStart
from ddc_torch.shocks import Shocks
from ddc_torch.support import workspace
from ddc_torch.support.device_transfers import require_float64_on
from ddc_torch.support.memory_limits import within_memory
from ddc_torch.support.torch_modes import (
    copied,
    hold,
    in_transform,
    outside_transforms,
    rebound,
    tracked,
    tracked_tensors,
    underlying,
    untracked,
)

_SHARED_FROM = 2**15
_TRAINED_ROWS = 1e-5
"""How far from 1 a trained transition's rows may sum. It leaves room for a finite difference."""


class Structure(nn.Module):
    """The states, their dynamics, the available actions, the utility and the discount factor."""

    names: tuple[str, ...]
    actions: tuple[str, ...]
    n_players: int
    allowed: Tensor | None
    beta_tensor: Tensor
    linear_utility: LinearUtility | None
    """The features as tables. There are none while the features may change."""
    origin: Tensor
    """Where the search for θ begins, (d,). It is zero unless `parameters` gave values."""
    features_change: bool = False
    """Whether a feature holds a network, or anything that requires a gradient."""
    has_horizon: bool = False
    """Whether a state variable is a `Period`."""
    outcome_names: tuple[str, ...] = ()
    """The panel's columns that join the likelihood."""
    motion_columns: tuple[int, ...] = ()
    """Those of θ that move β or a transition."""
    estimates_beta: bool = False
    _utility_columns: list[int] | None = None

    def __setattr__(self, name: str, value: Any) -> None:
        # A module would take a Parameter for a new one, and never call the property.
        (object.__setattr__ if name == "beta" else nn.Module.__setattr__)(self, name, value)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # Large tables are shared. Only loading a state dict writes to them, and it copies first.
        memo.update({id(table): table for _, _, table in self._large_tables()})
        return copied(self, memo)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Every move of a module passes through here, also that of a Lightning Trainer.
        require_float64_on(fn(torch.zeros(0, dtype=torch.float32, device="cpu")).device)
        return super()._apply(fn, recurse)  # type: ignore[no-any-return]

    def _large_tables(self) -> list[tuple[nn.Module, str, Tensor]]:
        owners = [self.dynamics, *[self.linear_utility] * self.is_linear]
        parts = [part for owner in owners if owner is not None for part in owner.modules()]
        found = [(part, name, t) for part in parts for name, t in part._buffers.items()]
        return [(p, n, t) for p, n, t in found if t is not None and _is_shared(t)]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._derived = Derived()
        if "_beta" in state:
            # Version 0.1 kept a plain number.
            self.beta = vars(self).pop("_beta")

    def utility(self, theta: Parameters, x: State, a: Action) -> Tensor:
        """The flow utility. A subclass with a nonlinear utility writes it here, in torch."""
        if self.declaration.utility is not None:
            return self.declaration.utility(theta, x, a)  # type: ignore[no-any-return]
        features = (self.declaration.features or {}).items()
        terms = [theta[name] * as_double(f(x, a), a.index.device) for name, f in features]
        return sum(terms[1:], terms[0])

    @property
    def beta(self) -> float:
        """The discount factor. An estimated one is that of the θ which the model holds."""
        if self.estimates_beta:
            first, *rest = self.motion(self.get_parameter("theta").detach()).beta.tolist()
            if any(other != first for other in rest):
                raise ModelError("The types have their own β. Read them from θ.")
            return float(first)
        return _discount(self._on_cpu("beta", self.beta_tensor).item(), self.has_horizon)

    @beta.setter
    def beta(self, beta: Any) -> None:
        if self.estimates_beta or is_estimated(beta):
            raise ModelError(
                "Whether β is estimated is settled when a model is built. Build another, or change "
                "an estimated β with model.with_parameters or model.constrain."
            )
        value = beta.item() if getattr(beta, "shape", None) in ((), (1,)) else beta
        value = _discount(value, self.has_horizon)
        if not (isinstance(beta, Tensor) and tracked(beta)):
            device = self.origin.device if "origin" in self._buffers else "cpu"
            beta = torch.tensor(value, dtype=torch.float64, device=device)
        hold(self, "beta_tensor", beta)

    @property
    def known_beta(self) -> float | None:
        """The discount factor, unless it is estimated."""
        return None if self.estimates_beta else self.beta

    @property
    def shocks(self) -> Shocks:
        """The distribution of the private shocks to each action's utility."""
        return self.declaration.shocks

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
    def has_linear_values(self) -> bool:
        """Whether the values of following a policy are too."""
        return self.is_linear and not self.motion_columns

    @property
    def loading(self) -> Tensor:
        """Which parameter each slope of the values is in, (players, slopes, d).

        The utility's slots come first, and then the `motion_columns`.
        """
        own = self.flow.loading
        if not self.motion_columns:
            return own
        moving = torch.eye(len(self.names), dtype=own.dtype, device=own.device)
        return torch.cat([own, moving[[*self.motion_columns]].expand(len(own), -1, -1)], 1)

    @property
    def choice_columns(self) -> list[int]:
        """Those of θ that move a choice. The others belong to outcomes alone."""
        if self.is_linear:
            return sorted({*range(len(self.declaration.features or ())), *self.motion_columns})
        return sorted({*self.formula().columns, *self.motion_columns})

    def motion(self, theta: Tensor) -> DiscountedTransition:
        """β and the dynamics of these types."""
        declared = DiscountedTransition(self.beta_tensor, self.dynamics)
        if not self.motion_columns:
            return declared
        discount = self.declaration.discount if self.estimates_beta else None
        columns = (self.names, self.motion_columns)
        return EstimatedTransition(declared, discount, *columns, theta, self.has_horizon)

    @property
    def flow(self) -> Utility:
        """The utility on the whole grid."""
        return self.flow_at() if self.linear_utility is None else self.linear_utility

    def flow_at(
        self, states: Tensor | None = None, exact: Mapping[str, Tensor] | None = None
    ) -> Utility:
        """The utility at listed states, with some variables at `exact` values off the grid."""
        return self._tables(states, exact) if self.is_linear else self.formula(states, exact)

    def formula(
        self, states: Tensor | None = None, exact: Mapping[str, Tensor] | None = None
    ) -> NonlinearUtility:
        """The same, evaluated in every call."""
        domain = self._domain(self.dynamics.profiles, self.allowed, states, exact)
        closes = isinstance(self.dynamics, LifeCycle) and self.dynamics.after is not None
        if self._utility_columns is None and (self.declaration.laws() or self.outcome_names):
            self._utility_columns = self._columns_read(closes)
        final = self._final if closes else None
        return NonlinearUtility(self.utility, self.names, domain, final, self._utility_columns)

    @torch.no_grad()
    def _columns_read(self, closes: bool) -> list[int]:
        """By the utility. A slope in any other would be a column of zeros in every system."""
        named = Parameters(self.names, self.origin[None])
        domain = self._domain(self.dynamics.profiles, self.allowed, None, None)
        for player in range(self.n_players):
            domain.evaluate(partial(self.utility, named), player, "The utility")
        if closes:
            final_worth(self.declaration, self.dynamics, named, 1)
        return sorted({*map(self.names.index, named._read), *self.motion_columns * closes})

    def _final(self, theta: Tensor) -> Tensor:
        return final_term(
            self.declaration, self.motion(theta), Parameters(self.names, theta), len(theta)
        )

    def settled(self) -> Self:
        """Call it on a copy: networks stop dropping out, and features become tables as they are."""
        self.eval()
        if self.features_change:
            with torch.no_grad():
                self.linear_utility = self._tables()
        return self

    def require_valid(self) -> None:
        """Refuse a β or a transition that training has carried out of its range."""
        if tracked(self.beta_tensor):
            for value in underlying(self.beta_tensor).flatten().tolist():
                _discount(value, self.has_horizon)

        def check(dynamics: Dynamics) -> Tensor:
            for operator in dynamics.operators():
                check_stochastic(operator, "The trained transition", _TRAINED_ROWS)
            return dynamics.profiles

        if tracked_tensors(self.dynamics):
            self._of_dynamics(check)

    def allowed_on_cpu(self) -> Tensor | None:
        """`allowed`, without a read of the device in every call."""
        if self.allowed is None:
            return None
        # Under `vmap` the members' own stand side by side.
        return self._on_cpu("allowed", self.allowed).reshape(-1, *self.allowed.shape)[0]

    @outside_transforms()
    def allowed_at(self, states: Tensor, exact: Mapping[str, Tensor]) -> Tensor | None:
        """At listed states and observed values, (players, actions, states), on the CPU."""
        if (table := self.allowed_on_cpu()) is None:
            return None
        states, n_z = states.cpu(), self.space.shape[1]
        if not exact:
            return table.expand(-1, -1, *self.space.shape)[..., states // n_z, states % n_z]
        profiles = self._on_cpu("profiles", self.dynamics.profiles)
        found = self.declaration.allowed(self.space, profiles, states, exact)
        return None if found is None else found[..., 0, :].expand(-1, -1, len(states))

    def recurrent_states(self) -> Tensor:
        """Which states have positive ergodic probability, on the CPU."""

        require_long_run(self.dynamics, REMEDY)

        def find(dynamics: Dynamics, log_ccp: Tensor) -> Tensor:
            return recurrent_states(Policy(dynamics, log_ccp), REMEDY).cpu()

        def anew() -> Tensor:
            found = self._of_dynamics(find, self.uniform_policy().log_ccp)
            return underlying(found).reshape(-1, self.n_states).all(0)

        tensors = chain(self.dynamics.buffers(), self.dynamics.parameters(), [self.allowed])
        return self._derived.of_all("recurrent", [t for t in tensors if t is not None], anew)

    def masked(self, choice_values: Tensor) -> Tensor:
        """Values (..., players, actions, L, Z), with unavailable actions ruled out."""
        return masked(choice_values, self.allowed)

    def log_ccp(self, choice_values: Tensor) -> Tensor:
        """The logit's log probabilities, on the whole grid."""
        values = self.masked(choice_values)
        values = values.expand(*values.shape[:-2], *self.space.shape)
        return torch.log_softmax(values, -3, out=workspace.room(values.shape, values))

    def uniform_policy(self) -> Policy:
        """One type that gives every available action the same chance."""
        flat = self.origin.new_zeros(1, self.n_players, self.n_actions, 1, 1)
        return Policy(self.dynamics, self.log_ccp(flat))

    @within_memory("Building the model")
    def _assemble(self, declaration: Declaration, n_types: int) -> None:
        if in_transform():
            raise ModelError(
                "A model cannot be built inside a transform of torch.func. Build it outside, with "
                "nn.Parameters, and pass their values through torch.func.functional_call."
            )
        self.declaration = declaration
        read = {name for law in declaration.laws(firsts=False) for name in law.reads}
        self.motion_columns = tuple(k for k, name in enumerate(self.names) if name in read)
        self.estimates_beta = bool(declaration.discount and declaration.discount.reads)
        self.outcome_names, self._utility_columns = tuple(declaration.outcomes or ()), None
        self.space = declaration.space(n_types, len(self.names))
        moves, self.has_horizon = own_copy(declaration.moves()), self.space.period is not None
        closing = declaration.final_value is not None
        self.dynamics = (
            LifeCycle(moves, self.space, closing)
            if self.has_horizon
            else Dynamics(moves, self.space)
        )
        self.register_buffer("allowed", declaration.allowed(self.space, self.dynamics.profiles))
        self._derived, self._warm, self.linear_utility = Derived(), WarmStart(), None
        if networks := [network for network in declaration.networks() if network is not self]:
            self.add_module("utility_networks", nn.ModuleList(networks))
        # A final value may be any function of θ, so the utility counts as nonlinear with one.
        self.features_change = bool(declaration.features and declaration.networks()) and not closing
        if declaration.features and not (self.features_change or closing):
            with torch.enable_grad(), ParameterWatch() as watch:
                tables = self._tables()
            self.features_change = watch.seen or not tables.is_constant
            self.linear_utility = None if self.features_change else tables

    def _tables(
        self, states: Tensor | None = None, exact: Mapping[str, Tensor] | None = None
    ) -> LinearUtility:
        profiles, allowed = self.dynamics.profiles, self.allowed
        if not self.features_change:
            # On the CPU, where the tables that a user's features close over are.
            profiles, allowed = self._on_cpu("profiles", profiles), self.allowed_on_cpu()
        domain = self._domain(profiles, allowed, states, exact)
        return LinearUtility(self.declaration.features or {}, domain, len(self.names)).to(
            self.dynamics.profiles.device
        )

    def _domain(
        self,
        profiles: Tensor,
        allowed: Tensor | None,
        states: Tensor | None,
        exact: Mapping[str, Tensor] | None,
    ) -> Domain:
        states = None if states is None else states.to(profiles.device)
        if states is not None and (there := self.allowed_at(states, exact or {})) is not None:
            allowed = there[..., None, :].to(profiles.device)
        return Domain(self.space, self.actions, profiles, allowed, states, exact or {})

    def _on_cpu(self, key: str, tensor: Tensor) -> Tensor:
        if tensor.is_cpu:
            return underlying(tensor)
        return self._derived.get(key, tensor, lambda: underlying(tensor.cpu()))

    def _of_dynamics(self, function: Callable[..., Tensor], *others: Tensor) -> Tensor:
        """`function(dynamics, *others)`, on plain numbers."""
        moving = tracked_tensors(self.dynamics)

        def plain(*tensors: Tensor) -> Tensor:
            dynamics = rebound(self.dynamics, dict(zip(moving, tensors, strict=False)))
            return function(dynamics, *tensors[len(moving) :])

        return untracked(plain, *moving.values(), *others)


def _is_shared(table: Tensor) -> bool:
    return table.numel() >= _SHARED_FROM and not tracked(table)


def _discount(value: Any, has_horizon: bool) -> float:
    if isinstance(value, Real | float) and 0 <= float(value) < (math.inf if has_horizon else 1):
        return float(value)
    if has_horizon:
        raise ModelError(f"beta is {value!r}. Give a finite discount factor, 0 or more.")
    raise ModelError(
        f"beta is {value!r}, but a discount factor must lie in [0, 1). For a very patient "
        "agent use 0.9999. Only a model with a Period may have 1 or more."
    )
