"""The model: an `nn.Module` assembled from state variables, actions and a utility."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, Self

import torch
from torch import Tensor, nn

from ddc_torch.errors import ModelError, OptionError
from ddc_torch.likelihood import (
    Mixture,
    Observations,
    Sites,
    check_first_states,
    choice_values,
    first_state_terms,
)
from ddc_torch.parts.arguments import (
    as_float64,
    distinct_names,
    find_name,
    inner_steps,
    named_solver,
    positive_integer,
)
from ddc_torch.parts.constraints import Bounds, Constraints
from ddc_torch.parts.declaration import Declaration, require_grid_memory
from ddc_torch.parts.formulas import (
    Domain,
    Feature,
    LinearUtility,
    NonlinearUtility,
    Utility,
    UtilityFunction,
)
from ddc_torch.parts.held_values import checked_values
from ddc_torch.parts.recipe import Recipe, recording
from ddc_torch.parts.states import Variable
from ddc_torch.parts.views import Action, Parameters, State
from ddc_torch.process.bellman import UNAVAILABLE, BellmanMap, continuation
from ddc_torch.process.dynamics import Dynamics
from ddc_torch.process.policy import Policy
from ddc_torch.process.warm_start import WarmStart
from ddc_torch.solvers import Solver


class Model(nn.Module):
    """A dynamic discrete choice model or game, with unobserved types.

    Args:
        states: The state variables, from `ddc.states`.
        actions: The actions' names, or their number.
        features: For a linear utility, each parameter's name and its feature `f(x, a)`.
        beta: The discount factor, in [0, 1).
        utility: For a nonlinear utility, `u(theta, x, a)`. A subclass may define the method.
        parameters: With `utility`, the names, or a mapping to values at which the search begins.
        n_types: The number of unobserved types. By default, the rows of `theta`, or one.
        n_players: More than one makes a game.
        available: `f(x, a)`, true where the action may be taken.
        theta, pi: The values that the model holds, for solving and simulating.
        fixed, shared, bounds: Restrictions on parameters by name; see `constrain`.
        type_covariates: Names of the panel's covariates that shift the types' logits.
        type_effects: Their coefficients, (types, covariates).
    """

    allowed: Tensor | None
    origin: Tensor
    """Where the search for θ begins, (d,). It is zero unless `parameters` gave values."""
    _recipe: Recipe | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        """A built-in model remembers its arguments, so that a saved result can rebuild it."""
        super().__init_subclass__(**options)
        # LinearModel's arguments may be large, and are saved from the model itself.
        if cls.__module__.startswith("ddc_torch.models.") and cls.__name__ != "LinearModel":
            cls.__init__ = recording(cls, cls.__init__)  # type: ignore[method-assign]

    def __init__(
        self,
        states: Sequence[Variable],
        actions: Sequence[str] | int,
        features: Mapping[str, Feature] | None = None,
        *,
        beta: float,
        utility: UtilityFunction | None = None,
        parameters: Mapping[str, float] | Sequence[str] | None = None,
        n_types: int | None = None,
        n_players: int = 1,
        available: Feature | None = None,
        theta: Any = None,
        pi: Any = None,
        fixed: Mapping[str, float] | None = None,
        shared: Iterable[str] | None = None,
        bounds: Bounds | None = None,
        type_covariates: Sequence[str] = (),
        type_effects: Any = None,
    ) -> None:
        super().__init__()
        nonlinear = utility is not None or type(self).utility is not Model.utility
        if (bool(features), bool(parameters)) != (not nonlinear, nonlinear):
            raise ModelError(
                "Give either `features`, or a `utility` with the names of its `parameters`."
            )
        self.beta = beta
        self.names = distinct_names(list(features or parameters or ()), "parameters")
        listed = range(int(actions)) if isinstance(actions, Integral | int) else actions
        self.actions = distinct_names(list(listed), "actions")
        self.n_players = positive_integer(n_players, "n_players")
        self.constraints = Constraints(self.names).adding(fixed, shared, bounds)
        covariates = [type_covariates] if isinstance(type_covariates, str) else type_covariates
        self.type_covariates = distinct_names(covariates, "covariates")
        first = parameters.values() if isinstance(parameters, Mapping) else [0.0] * len(self.names)
        self.register_buffer("origin", as_float64(list(first), "The parameters' first values"))
        self._set_parameters(n_types, theta, pi, type_effects)
        states = [states] if isinstance(states, Variable) else states
        self._assemble(
            Declaration(tuple(states), self.actions, self.n_players, features, utility, available)
        )

    def utility(self, theta: Parameters, x: State, a: Action) -> Tensor:
        """The flow utility. A subclass with a nonlinear utility writes it here, in torch."""
        if self.declaration.utility is not None:
            return self.declaration.utility(theta, x, a)  # type: ignore[no-any-return]
        terms = [theta[name] * f(x, a) for name, f in (self.declaration.features or {}).items()]
        return sum(terms[1:], terms[0])  # type: ignore[no-any-return]

    def forward(
        self,
        panel: Observations,
        *,
        initial_state: str = "stationary",
        solver: Solver | str = "newton",
        q: float = math.inf,
        by_unit: bool = False,
    ) -> Tensor:
        """The panel's log-likelihood, differentiable in `theta` and `pi_logits`.

        Values come from `q` steps of `solver` on the Bellman equation, from the last call's
        values. `initial_state` is "stationary", "conditional", or "pseudo", which is stationary
        but takes no gradient through the ergodic distribution, as EM-NPL does.
        """
        known = ("stationary", "conditional", "pseudo")
        find_name(initial_state, known, "initial_state", OptionError)
        solver, q = named_solver(solver), inner_steps(q)
        if self.n_players > 1:
            raise OptionError(
                "model(panel) is for single agents, because a game's likelihood depends on which "
                "equilibrium is played. Use ddc.estimate."
            )
        sites, theta, mass = Sites(self, panel), self.constraints.apply(self.theta), None
        (flow,) = self.flow(theta)
        bellman = BellmanMap(self.masked(flow), self.dynamics, self.beta)
        values = self._warm.solve(bellman, len(theta), solver, q)
        if initial_state != "conditional":
            check_first_states(self.uniform_policy(), panel)
            with torch.set_grad_enabled(torch.is_grad_enabled() and initial_state != "pseudo"):
                log_ccp = self.log_ccp(bellman.choice_values(values)[:, 0])
                mass = self._warm.long_run(Policy(self.dynamics, log_ccp))
        later = sites.pick(continuation(values, self.dynamics, self.beta, None))[:, 0]
        chosen = choice_values(sites, theta, lambda _: flow, later)
        terms = first_state_terms(sites, mass)
        units = Mixture(sites, chosen, self.type_logits(), terms).unit_loglik
        return units if by_unit else units.sum()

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
    def n_types(self) -> int:
        """M."""
        return len(self.theta)

    @property
    def n_states(self) -> int:
        """The size of the grid."""
        return self.space.size

    @property
    def n_actions(self) -> int:
        """Actions for each player."""
        return len(self.actions)

    @property
    def pi(self) -> Tensor:
        """The types' shares; with covariates, at covariates of zero."""
        return torch.softmax(self.pi_logits, 0)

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

    def type_logits(self) -> Tensor:
        """The types' intercepts beside their covariates' coefficients, (types, 1 + covariates)."""
        return torch.cat([self.pi_logits[:, None], self.type_effects], 1)

    def with_parameters(
        self,
        theta: Any = None,
        pi: Any = None,
        type_effects: Any = None,
        *,
        n_types: int | None = None,
    ) -> Self:
        """A copy that holds other values, or has another number of types.

        `theta` is (types, d), or a mapping from some names to a value or to one for each type.
        """
        if isinstance(theta, Mapping):
            changes, theta = theta, self.theta.detach().cpu().clone()
            self.constraints.adding(None, list(changes), None)
            for name, value in changes.items():
                column = as_float64(value, f"The value of {name!r}")
                if column.ndim > 1 or column.numel() not in (1, len(theta)):
                    raise ModelError(f"Give {name!r} one value, or one for each type.")
                theta[:, self.names.index(name)] = column
        if theta is None:
            count = positive_integer(self.n_types if n_types is None else n_types, "n_types")
            theta = self.theta[[kind % self.n_types for kind in range(count)]]
        other = copy.deepcopy(self)
        other._set_parameters(n_types, theta, pi, type_effects)
        require_grid_memory(self.space, self.n_actions, other.n_types, 0, self.origin.device)
        if other.n_types == self.n_types:
            with torch.no_grad():
                if pi is None:
                    other.pi_logits.copy_(self.pi_logits)
                if type_effects is None:
                    other.type_effects.copy_(self.type_effects)
        return other

    def with_states(self, *variables: Variable) -> Self:
        """A copy in which these state variables replace those of the same name."""
        other = copy.deepcopy(self).cpu()
        other._assemble(self.declaration.replacing(variables))
        return other.to(self.origin.device)

    def constrain(
        self,
        *,
        fixed: Mapping[str, float] | None = None,
        shared: Iterable[str] | None = None,
        bounds: Bounds | None = None,
    ) -> Self:
        """A copy with parameters `fixed` at values, `shared` by all types, or within `bounds`.

        A bound is (lower, upper), with None for an open side. The θ that the copy holds is moved
        to meet the restrictions.
        """
        other = copy.deepcopy(self)
        other.constraints = self.constraints.adding(fixed, shared, bounds)
        with torch.no_grad():
            other.theta.copy_(other.constraints.apply(other.theta))
        return other

    def unconstrained(self) -> Self:
        """A copy with no restriction on θ."""
        other = copy.deepcopy(self)
        other.constraints = Constraints(self.names)
        return other

    def extra_repr(self) -> str:
        return (
            f"{self.n_states:,} states, actions={self.actions}, players={self.n_players}, "
            f"types={self.n_types}, beta={self.beta}, names={self.names}"
        )

    def _set_parameters(self, n_types: int | None, theta: Any, pi: Any, effects: Any) -> None:
        layout = (self.constraints, self.origin.cpu(), len(self.type_covariates))
        checked = checked_values(*layout, n_types, theta, pi, effects)
        values, shares, slopes = (part.to(self.origin.device) for part in checked)
        self.theta = nn.Parameter(values)
        self.pi_logits = nn.Parameter(shares.log())
        self.type_effects: Tensor
        if self.type_covariates:
            self.type_effects = nn.Parameter(slopes)
        else:
            self.register_buffer("type_effects", slopes, persistent=False)
        self._warm = WarmStart()

    def _assemble(self, declaration: Declaration) -> None:
        self.declaration = declaration
        self.space = declaration.space(self.n_types, len(self.names))
        self.dynamics = Dynamics(declaration.states, self.space, self.actions)
        self.register_buffer("allowed", declaration.allowed(self.space, self.dynamics.profiles))
        features = self.flow_at()
        self.linear_utility = features if isinstance(features, LinearUtility) else None
        self._warm = WarmStart()


def require_model(model: object) -> None:
    """Refuse what is not a model, such as its class or a result."""
    if not isinstance(model, Model):
        raise ModelError(
            f"Expected a model, not {model!r:.80}. Build one with ddc.Model or ddc.models, or take "
            "result.model."
        )
