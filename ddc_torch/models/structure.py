"""The part of a model that has no types: its grid, transitions, utility, shocks and β."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import chain
from typing import Any, Self

import torch
from torch import Tensor, nn

from ddc_torch.errors import ModelError
from ddc_torch.likelihood.terms.first_state import REMEDY
from ddc_torch.models.final_value import final_term, final_values
from ddc_torch.models.wage_means import WageReading
from ddc_torch.operators.base import Derived
from ddc_torch.parts.continuous.cloud import Cloud
from ddc_torch.parts.continuous.lookup import Lookup
from ddc_torch.parts.declaration import Declaration
from ddc_torch.parts.firms.formulas import domain_on
from ddc_torch.parts.firms.industry import Firms
from ddc_torch.parts.firms.space import FirmSpace
from ddc_torch.parts.parameter_names import checked_discount
from ddc_torch.parts.parameters.free import is_estimated
from ddc_torch.parts.user_formulas import ParameterWatch
from ddc_torch.parts.utility.flow_utility import Domain, LinearUtility, NonlinearUtility, Utility
from ddc_torch.parts.utility.formula_arguments import Action, Parameters, State, as_double
from ddc_torch.process.decision_problem import DecisionProblem, envelope_theorem_holds
from ddc_torch.process.discounted_transition import DiscountedTransition, EstimatedTransition
from ddc_torch.process.discounting import Discounting
from ddc_torch.process.dynamics import Dynamics, moves_on_cpu
from ddc_torch.process.ergodic.recurrence import always_recurrent, require_long_run
from ddc_torch.process.firms.dynamics import FirmDynamics
from ddc_torch.process.layout import masked
from ddc_torch.process.life_cycle import LifeCycle
from ddc_torch.process.policy import Policy
from ddc_torch.process.rivals import rivals_in
from ddc_torch.process.shock_inputs import ShockInputs
from ddc_torch.process.warm_start import WarmStart
from ddc_torch.shocks import Logit, Shocks
from ddc_torch.shocks.family import Family, Setting
from ddc_torch.shocks.validation import require_sound
from ddc_torch.support.device_transfers import require_float64_on
from ddc_torch.support.memory_limits import within_memory
from ddc_torch.support.torch_modes import (
    copied,
    hold,
    in_transform,
    outside_transforms,
    tracked,
    underlying,
)

_SHARED_FROM = 2**15
"""The number of entries from which copies of a model share a table."""


class Structure(nn.Module):
    """A declaration, assembled into the tables that the solvers read.

    The tables are the module's own buffers, so that they move with it and keep their names in a
    state dict.
    """

    names: tuple[str, ...]
    actions: tuple[str, ...]
    n_players: int
    allowed: Tensor | None
    """The available actions, (players, actions, L or 1, Z or 1), or None if all are."""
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
    """The columns of θ that move β, a transition or the shocks."""
    has_moved_hidden: bool = False
    """Whether choices move a hidden variable, a `first` reads the state, or a `Rule` reads one."""
    shocks_vary: bool = False
    """Whether the shocks depend on θ or on the state, so that they are read by `shocks_at`."""
    estimates_beta: bool = False
    cloud: Cloud | None = None
    """The points and the basis of the continuous variables, if there are any."""
    keeps_basis: bool = False
    """Whether that basis is an estimate's, which `solve` must not enrich."""
    _utility_columns: list[int] | None = None
    _family: Family | None = None
    _wages: Sequence[WageReading] = ()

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
        """List the buffers that copies of the model share, each with its module and its name."""
        owners = [owner for owner in (self.dynamics, self.linear_utility) if owner is not None]
        return [
            (part, name, table)
            for part in chain.from_iterable(owner.modules() for owner in owners)
            for name, table in part._buffers.items()
            if table is not None and table.numel() >= _SHARED_FROM and not tracked(table)
        ]

    def _unshare_large_tables(self) -> None:
        tables = self._large_tables()
        distinct = {id(table): table for _, _, table in tables}
        clones = {key: table.clone() for key, table in distinct.items()}
        for part, name, table in tables:
            part._buffers[name] = clones[id(table)]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._derived = Derived()
        if "_beta" in state:
            # Version 0.1 kept a plain number.
            self.beta = vars(self).pop("_beta")

    def utility(self, theta: Parameters, x: State, a: Action) -> Tensor:
        """Return the flow utility. A subclass with a nonlinear one writes it here, in torch."""
        if self.declaration.utility is not None:
            return self.declaration.utility(theta, x, a)  # type: ignore[no-any-return]
        features = (self.declaration.features or {}).items()
        terms = [theta[name] * as_double(f(x, a), a.index.device) for name, f in features]
        return sum(terms[1:], terms[0])

    @property
    def beta(self) -> float:
        """The discount factor. If it is estimated, this is its value in the model's θ."""
        if self.estimates_beta:
            first, *rest = self.motion(self.get_parameter("theta").detach()).beta.tolist()
            if any(other != first for other in rest):
                raise ModelError("The types have their own β. Read them from θ.")
            return float(first)
        beta = self._cpu_copy("beta", self.beta_tensor)
        return checked_discount(beta.item(), self.has_horizon)

    @beta.setter
    def beta(self, beta: Any) -> None:
        if self.estimates_beta or is_estimated(beta):
            raise ModelError(
                "Whether β is estimated is settled when a model is built. Build another, or change "
                "an estimated β with model.with_parameters or model.constrain."
            )
        value = beta.item() if getattr(beta, "shape", None) in ((), (1,)) else beta
        value = checked_discount(value, self.has_horizon)
        if not (isinstance(beta, Tensor) and tracked(beta)):
            device = self.origin.device if "origin" in self._buffers else "cpu"
            beta = torch.tensor(value, dtype=torch.float64, device=device)
        hold(self, "beta_tensor", beta)

    @property
    def known_beta(self) -> float | None:
        """The discount factor, or None if it is estimated."""
        return None if self.estimates_beta else self.beta

    @property
    def shocks(self) -> Shocks:
        """The distribution of the private shocks to each action's utility."""
        return self._family or self.declaration.shocks

    @property
    def has_draws(self) -> bool:
        """Whether the shocks are integrated by draws, which are then most of the grid's work."""
        return self._family is not None and self._family.has_draws

    def shocks_at(
        self, theta: Tensor, states: Tensor | None = None, exact: Mapping[str, Tensor] | None = None
    ) -> Shocks:
        """Return the shocks at these types' θ, on the grid or in states as `flow_at` has them."""
        return self.shock_inputs(states, exact).at(theta) if self.shocks_vary else self.shocks

    def shock_inputs(
        self, states: Tensor | None = None, exact: Mapping[str, Tensor] | None = None
    ) -> ShockInputs:
        """Return how θ moves the shocks there, if they are a `Family`."""
        table, means = self.declaration.shock_numbers, self.declaration.wage_means or {}
        assert self._family is not None and table is not None
        where = (self.names, self._domain, states, exact)
        wages = [wage.formula(means[wage.action], *where) for wage in self._wages]
        return ShockInputs(self._family, table, self.names, wages, [w.columns for w in self._wages])

    @property
    def n_states(self) -> int:
        """The number of states on the grid."""
        return self.space.size

    @property
    def n_actions(self) -> int:
        """The number of actions that each player has."""
        return len(self.actions)

    @property
    def firms(self) -> Firms | None:
        """The industry, if the players are anonymous firms. The tensors then have one player."""
        return self.declaration.firms

    @property
    def is_game(self) -> bool:
        """Whether an agent has rivals, labelled or anonymous."""
        return self.n_players > 1 or self.firms is not None

    @property
    def is_linear(self) -> bool:
        """Whether the utility is linear in θ."""
        return self.linear_utility is not None

    @property
    def discounting(self) -> Discounting:
        """The agents' time preference. An estimated β stands at its first value; see `motion`."""
        return Discounting(self.beta_tensor)

    @property
    def envelope_theorem_holds(self) -> bool:
        """Whether policy valuation has the true derivative in θ, so that NPL is efficient."""
        return envelope_theorem_holds(self.discounting, rivals_in(self.dynamics))

    def decision_problem(self, theta: Tensor) -> DecisionProblem:
        """Return the problem that the types solve at this θ, (types, d). A known β is a number."""
        motion = self.motion(theta)
        discounting = motion.discounting if self.estimates_beta else Discounting(self.beta)
        return DecisionProblem(
            self.flow(theta), motion.dynamics, discounting, self.shocks_at(theta), self.allowed
        )

    def motion(self, theta: Tensor) -> DiscountedTransition:
        """Return β and the transition at these types' θ, (types, d)."""
        declared = DiscountedTransition(self.discounting, self.dynamics)
        if not self.motion_columns:
            return declared
        discount = self.declaration.discount if self.estimates_beta else None
        columns = (self.names, self.motion_columns)
        return EstimatedTransition(declared, discount, *columns, theta, self.has_horizon)

    @property
    def flow(self) -> Utility:
        """The flow utility on the whole grid, as a function of θ."""
        return self.flow_at() if self.linear_utility is None else self.linear_utility

    def flow_at(
        self, states: Tensor | None = None, exact: Mapping[str, Tensor] | None = None
    ) -> Utility:
        """Return the utility at listed states, with some variables at `exact` values."""
        return self._tables(states, exact) if self.is_linear else self.formula(states, exact)

    def formula(
        self, states: Tensor | None = None, exact: Mapping[str, Tensor] | None = None
    ) -> NonlinearUtility:
        """Return the utility as `flow_at` does, but as a function that each call evaluates."""
        if self._utility_columns is None and (self.declaration.laws() or self.outcome_names):
            self._utility_columns = self._columns_read()
        domain = self._domain(states, exact)
        if states is None:
            domain.remember_in(self._derived)
        final = None if self.dynamics.after is None else self._final_term
        if final is not None and states is not None and exact and self.cloud is not None:
            lookup = Lookup(self.cloud, self.space.shape[1], states, exact, self.origin.device)
            final = partial(self._final_term_at, lookup)
        return NonlinearUtility(self.utility, self.names, domain, final, self._utility_columns)

    def require_valid(self) -> None:
        """Refuse a β or a transition that training has carried out of its range."""
        if tracked(self.beta_tensor):
            for value in underlying(self.beta_tensor).flatten().tolist():
                checked_discount(value, self.has_horizon)
        self.dynamics.require_stochastic()

    def allowed_on_cpu(self) -> Tensor | None:
        """Return the table of available actions on the CPU, or None if all are available."""
        if self.allowed is None:
            return None
        # Under `vmap` the tables of all members of the batch stand side by side.
        return self._cpu_copy("allowed", self.allowed).reshape(-1, *self.allowed.shape)[0]

    @outside_transforms()
    def allowed_at(self, states: Tensor, exact: Mapping[str, Tensor]) -> Tensor | None:
        """Return `allowed` on the CPU, (players, actions, states), at these states and values."""
        if (table := self.allowed_on_cpu()) is None:
            return None
        states, n_z = states.cpu(), self.space.shape[1]
        if not exact:
            return table.expand(-1, -1, *self.space.shape)[..., states // n_z, states % n_z]
        profiles = self._cpu_copy("profiles", self.dynamics.profiles)
        off_grid = self.declaration.allowed(self.space, profiles, states, exact)
        return None if off_grid is None else off_grid[..., 0, :].expand(-1, -1, len(states))

    def recurrent_states(self) -> Tensor:
        """Mark the states that have positive ergodic probability, on the CPU."""
        require_long_run(self.dynamics, REMEDY)
        sources = chain(self.dynamics.buffers(), self.dynamics.parameters(), [self.allowed])
        tensors = [tensor for tensor in sources if tensor is not None]
        return self._derived.of_all(
            "recurrent",
            tensors,
            lambda: always_recurrent(self.uniform_policy(), REMEDY, self.space.describe),
        )

    def masked(self, choice_values: Tensor) -> Tensor:
        """Rule out the unavailable actions in values of (..., players, actions, L, Z)."""
        return masked(choice_values, self.allowed)

    def log_ccp(self, choice_values: Tensor, theta: Tensor | None = None) -> Tensor:
        """Return log P of these values on the whole grid. Shocks that vary need their `theta`."""
        shocks = self.shocks if theta is None else self.shocks_at(theta)
        return shocks.log_ccp(self._on_grid(choice_values), -3)

    def normalised(self, choice_values: Tensor) -> Tensor:
        """Return these values less their surplus, on the whole grid. For the logit it is log P."""
        return self.shocks.normalised(self._on_grid(choice_values), -3)

    def uniform_policy(self) -> Policy:
        """Return the policy of one type that takes all available actions equally often."""
        flat = self.origin.new_zeros(1, self.n_players, self.n_actions, 1, 1)
        return Policy(self.dynamics, self._summing_to_one(flat))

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
        self.space, self.cloud = declaration.space(n_types, len(self.names))
        self.has_moved_hidden = declaration.has_moved_hidden(self.space)
        moves = moves_on_cpu(declaration.moves(), self.cloud)
        self.has_horizon = self.space.period is not None
        closing = declaration.final_value is not None
        if isinstance(self.space, FirmSpace):
            self.dynamics: Dynamics = FirmDynamics(moves, self.space)
        elif self.has_horizon:
            self.dynamics = LifeCycle(moves, self.space, closing)
        else:
            self.dynamics = Dynamics(moves, self.space)
        self.dynamics.cloud = self.cloud
        self._set_choice_sets()
        self._derived, self._warm, self.linear_utility = Derived(), WarmStart(), None
        self._modules.pop("basis", None)
        if declaration.basis is not None:
            self.add_module("basis", declaration.basis)
        self._set_shocks()
        if networks := [network for network in declaration.networks() if network is not self]:
            self.add_module("utility_networks", nn.ModuleList(networks))
        # A final value may be any function of θ, so the utility counts as nonlinear with one.
        self.features_change = bool(declaration.features and declaration.networks()) and not closing
        if declaration.features and not (self.features_change or closing):
            with torch.enable_grad(), ParameterWatch() as watch:
                tables = self._tables()
            self.features_change = watch.seen or not tables.is_constant
            self.linear_utility = None if self.features_change else tables

    def _set_choice_sets(self) -> None:
        """Evaluate the declaration's `available`, and check that the shocks work with it."""
        allowed = self.declaration.allowed(self.space, self.dynamics.profiles)
        self.register_buffer("allowed", allowed)
        shocks = self.declaration.shocks
        if type(shocks) is not Logit and not isinstance(shocks, Family):
            require_sound(shocks, self.n_actions, allowed)

    @torch.no_grad()
    def _set_shocks(self) -> None:
        """Prepare a family of shocks for this grid, and add the columns of θ that move it."""
        family, table = self.declaration.shocks, self.declaration.shock_numbers
        if not isinstance(family, Family) or table is None:
            self._family, self.shocks_vary = None, False
            return
        sizes = (self.n_states, self.firms.most + 1 if self.firms else self.n_players)
        family = family.prepared(Setting(self.actions, self.dynamics.ends, *sizes, table.zeros))
        if not bool(family.are_valid(table.start).all()):
            raise ModelError(
                "The shocks' corr is not positive definite, so no shocks have these correlations. "
                "Move them towards 0."
            )
        self.shocks_vary = bool(table.reads or family.wages)
        self._family = family if self.shocks_vary else family.bound(table.start)
        means, where = self.declaration.wage_means or {}, (self.names, self._domain, self.origin)
        self._wages = [WageReading.of(action, mean, *where) for action, mean in means.items()]
        self.motion_columns = tuple(sorted({*self.motion_columns, *self.shock_inputs().columns}))

    def _domain(
        self, states: Tensor | None, exact: Mapping[str, Tensor] | None, on_cpu: bool = False
    ) -> Domain:
        """Return where a formula is evaluated: at these states, or else on the whole grid."""
        profiles, allowed = self.dynamics.profiles, self.allowed
        if on_cpu:
            profiles, allowed = self._cpu_copy("profiles", profiles), self.allowed_on_cpu()
        states = None if states is None else states.to(profiles.device)
        if states is not None and (listed := self.allowed_at(states, exact or {})) is not None:
            allowed = listed[..., None, :].to(profiles.device)
        return domain_on(self.space, self.actions, profiles, allowed, states, exact)

    def _tables(
        self, states: Tensor | None = None, exact: Mapping[str, Tensor] | None = None
    ) -> LinearUtility:
        """Evaluate the features: unless they are trained, on the CPU, where a user's tables are."""
        domain = self._domain(states, exact, on_cpu=not self.features_change)
        tables = LinearUtility(self.declaration.features or {}, domain, len(self.names))
        return tables.to(self.dynamics.profiles.device)

    @torch.no_grad()
    def _columns_read(self) -> list[int]:
        """List the columns of θ that the utility reads. Others would add zeros to every system."""
        named, domain = Parameters(self.names, self.origin[None]), self._domain(None, None)
        for player in range(self.n_players):
            domain.evaluate(partial(self.utility, named), player, "The utility")
        if self.dynamics.after is None:
            return sorted(map(self.names.index, named._read))
        final_values(self.declaration, self.dynamics, named, 1)
        return sorted({*map(self.names.index, named._read), *self.motion_columns})

    def _final_term(self, theta: Tensor) -> Tensor:
        named = Parameters(self.names, theta)
        return final_term(self.declaration, self.motion(theta), named, len(theta))

    def _final_term_at(self, lookup: Lookup, theta: Tensor) -> Tensor:
        term = self._final_term(theta)
        return lookup(term.expand(*term.shape[:-1], self.space.shape[1])).unsqueeze(-2)

    def _cpu_copy(self, key: str, buffer: Tensor) -> Tensor:
        """Return a buffer's plain numbers on the CPU, which are kept until the buffer changes."""
        if buffer.is_cpu:
            return underlying(buffer)
        return self._derived.get(key, buffer, lambda: underlying(buffer.cpu()))

    def _on_grid(self, choice_values: Tensor) -> Tensor:
        values = self.masked(choice_values)
        return values.expand(*values.shape[:-2], *self.space.shape)

    def _summing_to_one(self, log_weights: Tensor) -> Tensor:
        """Scale the available actions' weights to log probabilities, whatever the shocks are."""
        return self._on_grid(log_weights).log_softmax(-3)
