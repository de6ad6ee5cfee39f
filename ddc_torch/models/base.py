"""The model: an `nn.Module` assembled from state variables, actions and a utility."""

import copy
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any, Self

import torch
from torch import Tensor, nn

from ddc_torch.errors import ModelError, OptionError
from ddc_torch.likelihood import ObservationIndex, Observations, check_first_states
from ddc_torch.likelihood.latent.chain import require_start
from ddc_torch.likelihood.observed.mismatches import require_fitting
from ddc_torch.likelihood.shares import FIRST, category_values, covariates_for
from ddc_torch.likelihood.terms.first_state import INITIAL_STATES, STATIONARY, USUAL
from ddc_torch.models.checkpoints import Checkpointed
from ddc_torch.models.forward import Call
from ddc_torch.parts.argument_checks import (
    as_float64,
    distinct_names,
    find_name,
    inner_steps,
    named_solver,
    player_count,
    type_count,
)
from ddc_torch.parts.declaration import Declaration, require_grid_memory
from ddc_torch.parts.model_arguments import explained
from ddc_torch.parts.parameter_names import bound_laws, first_values, laid_out
from ddc_torch.parts.parameters.constraints import Bounds, Constraints
from ddc_torch.parts.parameters.free import Free, is_function
from ddc_torch.parts.parameters.parameter_values import among, checked_values, require_plain
from ddc_torch.parts.parameters.parametric_tables import Columns
from ddc_torch.parts.recipe import Recipe, recording
from ddc_torch.parts.states import Period, Variable
from ddc_torch.parts.states.base import first_few
from ddc_torch.parts.states.deferred_states import is_waiting
from ddc_torch.parts.states.estimated_transitions import value_at_start
from ddc_torch.parts.states.properties import first_laws_of, is_hidden, laws_of
from ddc_torch.parts.utility.flow_utility import Feature, UtilityFunction
from ddc_torch.parts.utility.formula_arguments import Parameters, State
from ddc_torch.parts.utility.outcome_formulas import Outcome, checked_outcomes
from ddc_torch.process.warm_start import WarmStart
from ddc_torch.shocks import LOGIT, Shocks
from ddc_torch.solvers import Solver
from ddc_torch.support.console import printable
from ddc_torch.support.device_transfers import sent
from ddc_torch.support.memory_limits import MOST_ACTIONS, require_at_most
from ddc_torch.support.torch_modes import in_any_transform

_ESTIMATED = ("theta", "pi_logits", "type_effects")


class Model(Checkpointed):
    """A dynamic discrete choice model or game, with unobserved types.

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
        n_players: More than one makes a game.
        available: `f(x, a)`, true where the action may be taken.
        theta, pi: The values that the model holds, for solving and simulating.
        fixed, shared, bounds: Restrictions on parameters by name; see `constrain`.
        type_covariates: Names of the panel's covariates that shift the types' logits.
        type_effects: Their coefficients, (types, covariates).
        terminal: Actions that end the process, with a continuation of 0.
        final_value: `f(theta, x)`, the worth of the state that follows a `Period`'s last.
        reachable_from: A first value, or several, for some variables. Only the states that can be
            reached from them are built.
        outcomes: For columns that join the likelihood, `f(theta, x, a)`, which returns their
            distribution from `torch.distributions`.
    """

    constraints: Constraints
    category_values: Mapping[str, tuple[str, ...]] = {}
    """Each category's labels, with its base, once a panel has shown them."""
    _recipe: Recipe | None = None
    _constants: tuple[str, ...] = ()
    _widths: tuple[int, ...] = ()
    """The numbers of features and of parameters that the user named. Estimated laws' follow."""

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
    ) -> None:
        super().__init__()
        states = tuple([states] if isinstance(states, Variable) else states)
        self.has_horizon = any(isinstance(variable, Period) for variable in states)
        nonlinear = utility is not None or type(self).utility is not Model.utility
        outcomes, functions = checked_outcomes(outcomes), any(map(is_waiting, states))
        functions |= is_function(beta) or final_value is not None or outcomes is not None
        beside = bool(features) and functions
        if features and parameters and not (functions or nonlinear):
            raise ModelError(
                f"Nothing can read the parameters {list(parameters)}: a feature gets no theta. "
                "Drop them, or add the final_value, outcome or function of theta that uses them. "
                "For a nonlinear utility, give `utility` in place of `features`."
            )
        if (bool(features), bool(parameters) and not beside) != (not nonlinear, nonlinear):
            raise ModelError(
                "Give either `features`, or a `utility` with the names of its `parameters`. Beside "
                "a network, name at least one, such as an action's constant."
            )
        own = first_values(features, parameters)
        states, discount = bound_laws(states, beta, own, fixed, self.has_horizon)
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
        ending = (tuple([terminal] if isinstance(terminal, str) else terminal), final_value)
        formulas, starts = (features, utility, available), copy.deepcopy(reachable_from)
        players = (self.actions, self.n_players)
        declared = Declaration(
            states, *players, *formulas, *ending, starts, discount, outcomes, shocks
        )
        self._widths = (len(features or own), len(own))
        self._name(own, declared)
        self.constraints = self.constraints.adding(fixed, shared, bounds)
        self._set_parameters(n_types, theta, pi, type_effects)
        self._assemble(declared, self.n_types)

    def forward(
        self,
        panel: Observations,
        *,
        initial_state: str = USUAL,
        solver: Solver | str = "newton",
        q: float = math.inf,
        by_unit: bool = False,
    ) -> Tensor:
        """The panel's log-likelihood, differentiable in all that requires a gradient.

        An agent's values come from `q` steps of `solver` on the Bellman equation, from the last
        call's values. A game is solved in full, at the `equilibrium` that continues from the last
        call's. `initial_state` is one of `estimate`'s, where "stationary" is the same as
        "stationary_ml"; or "pseudo", which takes no gradient through p*, as EM-NPL does.
        """
        find_name(initial_state, (*INITIAL_STATES, "pseudo"), "initial_state", OptionError)
        initial_state = self.first_state(initial_state)
        solver, q = named_solver(solver), inner_steps(q)
        self._require_covariates(panel, initial_state)
        self.require_valid()
        if self.constants and (torch.is_grad_enabled() or in_any_transform()):
            raise ModelError(
                f"No gradient reaches {self.constants[0]}, which requires one. Pass it with "
                ".detach() if it is known. To train a transition, pass its matrix."
            )
        if self.features_change:
            self.linear_utility = None
        sites, theta = ObservationIndex(self, panel, once=True), self.constraints.apply(self.theta)
        if initial_state in (*STATIONARY, "pseudo"):
            check_first_states(self.space.over_hidden(self.recurrent_states()), panel)
        require_start(self, initial_state in (*STATIONARY, "pseudo"))
        call = Call(self, sites, theta, self.type_logits(), initial_state, solver, q)
        units, self._warm = call.unit_logliks(self._warm)
        if (weight := panel.full_weight) is not None:
            units = units * sent(weight, units.device)
        return units if by_unit else units.sum()

    def first_state(self, initial_state: str) -> str:
        """The option. Left out, it is "conditional" for a process that ends or has a `first`."""
        if isinstance(initial_state, type(USUAL)):
            begun = any(v.first is not None for v in filter(is_hidden, self.declaration.states))
            return "conditional" if self.dynamics.ends or begun else "stationary"
        return initial_state

    @property
    def constants(self) -> list[str]:
        """What the model was built from that requires a gradient, and can get none."""
        axes = [f"the {name} of {a.name!r}" for a in self.space.axes for name in a.constants]
        return [*self._constants, *axes]

    def own_parameters(self) -> dict[str, nn.Parameter]:
        """The parameters beside θ and the types' logits, such as a network's weights."""
        return {n: p for n, p in self.named_parameters() if n not in _ESTIMATED}

    @property
    def pi(self) -> Tensor:
        """The types' shares; with covariates, at covariates of zero."""
        return torch.softmax(self.pi_logits, 0)

    def type_logits(self) -> Tensor:
        """The types' intercepts beside their covariates' coefficients, (types, 1 + covariates)."""
        return torch.cat([self.pi_logits[:, None], self.type_effects], 1)

    @explained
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
            require_plain(list(theta.values()))
            changes, theta = theta, self.theta.detach().cpu().clone()
            self.constraints.adding(None, list(changes), None)
            for name, value in changes.items():
                column = as_float64(value, f"The value of {name!r}")
                if column.ndim > 1 or column.numel() not in (1, len(theta)):
                    raise ModelError(f"Give {name!r} one value, or one for each type.")
                theta[:, self.names.index(name)] = column
        if theta is None:
            count = type_count(self.n_types if n_types is None else n_types)
            theta = self.theta[[kind % self.n_types for kind in range(count)]]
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
        """A copy whose types depend on these covariates. A new one's effect is zero."""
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
        """The model as `estimate` fits it, which is itself unless its covariates change.

        A category becomes dummies, and under "correlated" the first state's variables are added.
        """
        require_fitting(self, panel)
        names = covariates_for(self, panel, initial_state == "correlated" and self.n_types > 1)
        if names == self.type_covariates:
            return self
        other = self.with_type_covariates(names)
        other.category_values = category_values(other, panel)
        return other

    @explained
    def with_states(self, *variables: Variable) -> Self:
        """A copy in which these state variables replace those of the same name.

        The parameters of estimated variables come and go with them.
        """
        if self.redeclared:
            raise ModelError(
                "The model has loaded transitions or features that differ from those it was built "
                "with. Build it with the saved ones, and then change its states."
            )
        other = copy.deepcopy(self).cpu()
        own = dict(zip(self.names, self.origin.tolist(), strict=True))
        variables, _ = bound_laws(variables, None, own, self.constraints.fixed, self.has_horizon)
        declared = other.declaration.replacing(variables)
        if declared.laws() or self.declaration.laws():
            other._rename(
                declared,
                Columns.of(
                    law for v in variables for law in (*laws_of(v), *first_laws_of(v))
                ).starts,
            )
        other._assemble(declared, self.n_types)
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
        other.constraints = self.constraints.lifted()
        return other

    def __repr__(self) -> str:
        # A module would list every operator that it is assembled from.
        return f"{type(self).__name__}({self.extra_repr()})"

    @printable
    def extra_repr(self) -> str:
        beta = "estimated" if self.estimates_beta else self.beta
        return (
            f"{self.n_states:,} states, actions={first_few(self.actions)}, "
            f"players={self.n_players}, types={self.n_types}, beta={beta}, "
            f"names={first_few(self.names)}"
        )

    def _require_covariates(self, panel: Observations, initial_state: str) -> None:
        has_first = any(name.startswith(FIRST) for name in self.type_covariates)
        lacks = not has_first and initial_state == "correlated"
        if lacks and self.for_panel(panel, initial_state) is not self:
            raise OptionError(
                'With initial_state="correlated" the model needs coefficients for the first state. '
                'Train model.for_panel(panel, "correlated"), which has them.'
            )
        if has_first and initial_state not in ("correlated", "conditional"):
            raise OptionError(
                "This model's types depend on the first state, so that cannot also be a draw from "
                'the long run. Pass initial_state="correlated".'
            )

    def _name(self, own: Mapping[str, float], declared: Declaration) -> None:
        first, self.constraints = laid_out(own, declared)
        self.names = self.constraints.names
        self.register_buffer("origin", as_float64(first, "The parameters' first values"))

    def _rename(self, declared: Declaration, renewed: Collection[str]) -> None:
        """Keep the values and the restrictions of the parameters that stay."""
        rules, held = self.constraints, dict(zip(self.names, self.theta.detach().T, strict=True))
        count = self._widths[-1] if self._widths else len(self.names)
        self._name(dict(zip(self.names[:count], self.origin.tolist(), strict=False)), declared)
        kept = (among(each, self.names) for each in (rules.fixed, rules.shared, rules.bounds))
        self.constraints, theta = (
            self.constraints.adding(*kept),
            self.origin.repeat(self.n_types, 1),
        )
        for k, name in enumerate(self.names):
            theta[:, k] = theta[:, k] if name in renewed else held[name]
        self.theta = nn.Parameter(self.constraints.apply(theta))

    def _set_parameters(self, n_types: int | None, theta: Any, pi: Any, effects: Any) -> None:
        layout = (self.constraints, self.origin.cpu(), self._widths, len(self.type_covariates))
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


def require_model(model: object) -> None:
    """Refuse what is not a model, such as its class or a result."""
    if not isinstance(model, Model):
        raise ModelError(
            f"Expected a model, not {model!r:.80}. Build one with ddc.Model or ddc.models, or take "
            "result.model."
        )
    model.require_valid()
