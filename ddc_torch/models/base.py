"""`Model`: how a user declares a model, computes its likelihood, and makes changed copies."""

import copy
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any, Self

import torch
from torch import Tensor

from ddc_torch.errors import ModelError, OptionError
from ddc_torch.likelihood import Observations
from ddc_torch.likelihood.observed.mismatches import renumbered, require_fitting
from ddc_torch.likelihood.shares import category_values, covariates_for
from ddc_torch.likelihood.terms.first_state import DEFAULT_INITIAL_STATE, INITIAL_STATES, STATIONARY
from ddc_torch.models.forward import unit_logliks
from ddc_torch.models.parameters import ParametricStructure
from ddc_torch.models.resolution import covering, follow_network
from ddc_torch.models.stored_resolution import RESOLUTION, adopt_resolution, resolution_tensors
from ddc_torch.parts.argument_checks import (
    distinct_names,
    find_name,
    inner_steps,
    named_solver,
    player_count,
    type_count,
)
from ddc_torch.parts.continuous.network import declared_network
from ddc_torch.parts.declaration import Declaration, require_grid_memory
from ddc_torch.parts.firms.industry import Firms
from ddc_torch.parts.first_probabilities import has_start
from ddc_torch.parts.misreport import misreport_law
from ddc_torch.parts.model_arguments import explained
from ddc_torch.parts.parameter_names import bound_laws, first_values, starts_of
from ddc_torch.parts.parameters.constraints import Bounds
from ddc_torch.parts.parameters.free import Free, is_function
from ddc_torch.parts.parameters.parametric_tables import Columns
from ddc_torch.parts.parameters.shock_numbers import ShockNumbers
from ddc_torch.parts.recipe import Recipe, recording
from ddc_torch.parts.states import Period, Variable
from ddc_torch.parts.states.base import first_few
from ddc_torch.parts.states.deferred_states import is_deferred
from ddc_torch.parts.states.estimated_transitions import value_at_start
from ddc_torch.parts.states.normal_trait import NormalTrait
from ddc_torch.parts.states.properties import all_laws_of, is_hidden
from ddc_torch.parts.utility.flow_utility import Feature, UtilityFunction
from ddc_torch.parts.utility.formula_arguments import Parameters, State
from ddc_torch.parts.utility.outcome_formulas import Outcome, checked_outcomes
from ddc_torch.parts.utility.wage_formulas import with_wages
from ddc_torch.shocks import LOGIT, Shocks
from ddc_torch.shocks.family import Family, family_name, wage_offers
from ddc_torch.solvers import Solver
from ddc_torch.support.console import printable
from ddc_torch.support.memory_limits import MOST_ACTIONS, require_at_most


class Model(ParametricStructure):
    """A dynamic discrete choice model or game, with unobserved types.

    In state x an agent takes the action a with the largest u(x, a) + ε(a) + β·E[V(x') | x, a]. Here
    u is the flow utility, ε a private shock, and V the value of choosing so from then on.

    Args:
        states: The state variables, from `ddc.states`.
        actions: The actions' names, or their number.
        features: For a linear utility, each parameter's name and its feature `f(x, a)`.
        beta: The discount factor, in [0, 1). With a `Period` it may be 1 or more. `ddc.Free`, or
            a function of theta, estimates it.
        utility: For a nonlinear utility, `u(theta, x, a)`. A subclass may define the method.
        parameters: The names that `utility`, `outcomes` and other functions of theta use, or a
            mapping to values at which the search begins.
        n_types: The number of unobserved types. By default, the rows of `theta`, or one.
        n_players: The number of players. More than one makes a game.
        available: A function `f(x, a)` that is true where the action may be taken.
        theta: The parameters that the model holds for solving and simulating, (types, parameters).
        pi: The types' shares that it holds. By default they are equal.
        fixed, shared, bounds: Restrictions on parameters by name, as in `constrain`.
        type_covariates: The names of the panel's covariates that shift the types' logits.
        type_effects: Their coefficients, (types, covariates).
        terminal: The actions that end the process, with a continuation value of 0. In a game they
            end that of the player who takes one, and its rivals play on.
        final_value: A function `f(theta, x)`, the worth of the state after a `Period`'s last.
        reachable_from: A first value, or several, for some variables. Only the states that can be
            reached from them are built.
        outcomes: For each further column that joins the likelihood, a function `f(theta, x, a)`
            that returns its distribution from `torch.distributions`.
        shocks: The distribution of ε, from `ddc.shocks`. By default it is the logit's.
        firms: A `ddc.Firms`, which makes a game among anonymous firms that leave and enter.
        misreport: The probability of each reported action (column) given the true one (row), if
            the data's actions may be wrong. It may be `ddc.Free`, or a function of theta. In a
            game each player's report is drawn on its own.
    """

    category_values: Mapping[str, tuple[str, ...]] = {}
    """The labels of each categorical covariate, with its base, once a panel has shown them."""
    _recipe: Recipe | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        """A built-in model remembers its arguments, so that a saved result can rebuild it."""
        super().__init_subclass__(**options)
        # LinearModel's arguments may be large, and are saved from the model itself.
        if cls.__module__.startswith("ddc_torch.models.") and cls.__name__ != "LinearModel":
            cls.__init__ = recording(cls, cls.__init__)  # type: ignore[method-assign]

    @explained
    def __init__(
        self,
        states: Sequence[Variable],
        actions: Sequence[str] | int,
        features: Mapping[str, Feature] | None = None,
        *,
        beta: Any,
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
        terminal: Sequence[str] = (),
        final_value: Callable[[Parameters, State], Any] | None = None,
        reachable_from: Mapping[str, Any] | None = None,
        outcomes: Mapping[str, Outcome] | None = None,
        shocks: Shocks = LOGIT,
        firms: Firms | None = None,
        misreport: Any = None,
    ) -> None:
        super().__init__()
        states = tuple([states] if isinstance(states, Variable) else states)
        self.has_horizon = any(isinstance(variable, Period) for variable in states)
        nonlinear = utility is not None or type(self).utility is not Model.utility
        outcomes = checked_outcomes(outcomes)
        reads_theta = is_function(beta) or final_value is not None or outcomes is not None
        reads_theta |= any(map(is_deferred, states)) or isinstance(shocks, Family)
        reads_theta |= is_function(misreport)
        named = first_values(features, parameters, nonlinear, reads_theta)
        states, discount = bound_laws(states, beta, named, fixed, self.has_horizon)
        if discount is not None:
            beta = float(value_at_start(beta if isinstance(beta, Free) else discount))
        self.beta = beta
        if isinstance(actions, Integral | int):
            count = require_at_most(int(actions), MOST_ACTIONS, "The number of actions")
            actions = list(map(str, range(count)))
        self.actions = distinct_names(list(actions), "actions")
        self.n_players = player_count(n_players, "n_players")
        covariates = [type_covariates] if isinstance(type_covariates, str) else type_covariates
        self.type_covariates = distinct_names(covariates, "covariates")
        numbers, wages = None, wage_offers(shocks)
        starts = starts_of(states, discount, named, fixed)
        if isinstance(shocks, Family):
            numbers = ShockNumbers(shocks, self.actions, starts)
            outcomes = with_wages(outcomes, wages, numbers, self.n_players)
        declared = Declaration(
            states,
            self.actions,
            self.n_players,
            features,
            utility,
            available,
            terminal=tuple([terminal] if isinstance(terminal, str) else terminal),
            final_value=final_value,
            reachable_from=copy.deepcopy(reachable_from),
            discount=discount,
            outcomes=outcomes,
            shocks=shocks,
            basis=declared_network(states),
            shock_numbers=numbers,
            wage_means={action: wage.mean for action, wage in wages.items()} or None,
            firms=firms,
            misreport=misreport_law(misreport, self.actions, starts),
        ).with_first_formulas(starts)
        self._widths = (len(features or named), len(named))
        self._name_parameters(named, declared)
        self.constraints = self.constraints.adding(fixed, shared, bounds)
        self._set_parameters(n_types, theta, pi, type_effects)
        self._assemble(declared, self.n_types)

    def forward(
        self,
        panel: Observations,
        *,
        initial_state: str = DEFAULT_INITIAL_STATE,
        solver: Solver | str = "newton",
        q: float = math.inf,
        by_unit: bool = False,
    ) -> Tensor:
        """Return the panel's log-likelihood, differentiable in all that requires a gradient.

        An agent's values come from `q` steps of `solver` on the Bellman equation, from the last
        call's values. A game is solved in full, at the `equilibrium` that continues from the last
        call's. `initial_state` is one of `estimate`'s, where "stationary" is the same as
        "stationary_ml"; or "pseudo", which takes no gradient through the ergodic distribution, as
        EM-NPL does. With `by_unit`, it returns each unit's term and not their sum.
        """
        find_name(initial_state, (*INITIAL_STATES, "pseudo"), "initial_state", OptionError)
        options = (self.first_state(initial_state), named_solver(solver), inner_steps(q))
        units = unit_logliks(self, panel, *options)
        return units if by_unit else units.sum()

    def first_state(self, initial_state: str) -> str:
        """Resolve a default `initial_state`: "conditional" with a `first`, or with no long run."""
        if isinstance(initial_state, type(DEFAULT_INITIAL_STATE)):
            hidden = [*filter(is_hidden, self.declaration.states)]
            given = [v for v in hidden if v.first is not None]
            # A normal trait's weights hold in the long run too, which another variable may need.
            only_traits = all(isinstance(v, NormalTrait) for v in given)
            begun = bool(given) and (not only_traits or all(map(has_start, hidden)))
            begun |= self.cloud is not None and bool(self.cloud.wandering or self.cloud.noiseless)
            begun |= self.firms is not None and not self.firms.entrants
            return "conditional" if self.dynamics.units_end or begun else "stationary"
        return initial_state

    @explained
    def with_parameters(
        self,
        theta: Any = None,
        pi: Any = None,
        type_effects: Any = None,
        *,
        n_types: int | None = None,
    ) -> Self:
        """Return a copy that holds other values, or has another number of types.

        `theta` is (types, parameters), or maps some names to a value or to one for each type. The
        other arguments are as in the constructor.
        """
        if isinstance(theta, Mapping):
            theta = self._theta_with(theta)
        if theta is None:
            count = type_count(self.n_types if n_types is None else n_types)
            theta = self.theta[[k % self.n_types for k in range(count)]]
        other = copy.deepcopy(self)
        other._set_parameters(n_types, theta, pi, type_effects)
        require_grid_memory(self.space, self.n_actions, other.n_types, 0, self.origin.device)
        if other.n_types == self.n_types:
            other._warm = copy.deepcopy(self._warm)
            with torch.no_grad():
                if pi is None:
                    other.pi_logits.copy_(self.pi_logits)
                if type_effects is None:
                    other.type_effects.copy_(self.type_effects)
        return other

    @explained
    def with_type_covariates(self, names: Sequence[str]) -> Self:
        """Return a copy whose types depend on the covariates `names`. New effects are zero."""
        other, known = copy.deepcopy(self), self.type_effects.detach().T
        effects = dict(zip(self.type_covariates, known, strict=True))
        other.type_covariates = distinct_names(names, "covariates")
        table = known.new_zeros(self.n_types, len(names))
        for k, name in enumerate(names):
            table[:, k] = effects.get(name, 0.0)
        del other.type_effects
        other._set_parameters(None, other.constraints.apply(self.theta), None, table)
        other.pi_logits.data = self.pi_logits.detach().clone()
        other._keep_equilibrium(self)
        return other

    def for_panel(self, panel: Observations, initial_state: str = "conditional") -> Self:
        """Return the model as `estimate` fits it, which is itself unless the panel changes it.

        A category becomes dummies, and under "correlated" the first state's variables join the type
        covariates. The points of continuous variables move to where the data are.
        """
        require_fitting(self, panel := renumbered(panel, self))
        stationary = initial_state in STATIONARY and self.is_mixture
        model = covering(self, panel.exact, stationary)
        names = covariates_for(self, panel, initial_state == "correlated" and self.n_types > 1)
        if names == self.type_covariates:
            return model
        other = model.with_type_covariates(names)
        other.category_values = category_values(other, panel)
        return other

    @explained
    def with_states(self, *variables: Variable) -> Self:
        """Return a copy in which these state variables replace those of the same name.

        The parameters of estimated variables come and go with them.
        """
        self.require_as_declared()
        other = copy.deepcopy(self).cpu()
        first = dict(zip(self.names, self.origin.tolist(), strict=True))
        variables, _ = bound_laws(variables, None, first, self.constraints.fixed, self.has_horizon)
        declared = other.declaration.replacing(variables)
        starts = starts_of(variables, None, first, self.constraints.fixed)
        declared = declared.with_first_formulas(starts)
        if declared.laws() or self.declaration.laws():
            renewed = Columns.of(law for variable in variables for law in all_laws_of(variable))
            other._rename_parameters(declared, renewed.starts)
        other._assemble(declared, self.n_types)
        other.keeps_basis &= declared.resolution is not None
        other._keep_equilibrium(self)
        return other.to(self.origin.device)

    @explained
    def constrain(
        self,
        *,
        fixed: Mapping[str, float] | None = None,
        shared: Iterable[str] | None = None,
        bounds: Bounds | None = None,
    ) -> Self:
        """Return a copy with parameters `fixed` at values, `shared` by all types, or in `bounds`.

        `fixed` maps names to values, and `shared` lists names. `bounds` maps names to (lower,
        upper), with None for an open side. A name such as "beta[2]" fixes or bounds one type alone,
        counting from 1. The copy's θ is moved to meet the restrictions.
        """
        other = copy.deepcopy(self)
        other.constraints = self.constraints.adding(fixed, shared, bounds)
        other.constraints.require_types(self.n_types)
        with torch.no_grad():
            other.theta.copy_(other.constraints.apply(other.theta))
        return other

    def unconstrained(self) -> Self:
        """Return a copy with no restriction on θ."""
        other = copy.deepcopy(self)
        other.constraints = self.constraints.lifted()
        return other

    def settled(self) -> Self:
        follow_network(self)
        return super().settled()

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name, tensor in resolution_tensors(self.cloud).items() if self.cloud else ():
            destination[prefix + RESOLUTION + name] = tensor

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        if self.cloud is not None:
            adopt_resolution(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *others)

    def __repr__(self) -> str:
        # A module would list every operator that it is assembled from.
        return f"{type(self).__name__}({self.extra_repr()})"

    @printable
    def extra_repr(self) -> str:
        beta = "estimated" if self.estimates_beta else self.beta
        players = f"firms={self.firms}" if self.firms else f"players={self.n_players}"
        return (
            f"{self.space.extent}, actions={first_few(self.actions)}, "
            f"{players}, types={self.n_types}, beta={beta}, "
            f"names={first_few(self.names)}"
        ) + ("" if self.shocks == LOGIT else f", shocks={family_name(self.shocks)}")


def require_model(model: object) -> None:
    """Refuse what is not a model, such as its class or a result."""
    if not isinstance(model, Model):
        raise ModelError(
            f"Expected a model, not {model!r:.80}. Build one with ddc.Model or ddc.models, or take "
            "result.model."
        )
    model.require_valid()
