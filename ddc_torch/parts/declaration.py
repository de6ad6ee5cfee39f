"""A model's parts as the user declared them, checked but not yet assembled."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ddc_torch.errors import ModelError
from ddc_torch.operators import Operator
from ddc_torch.parts.argument_checks import find_name
from ddc_torch.parts.continuous.cloud import Cloud, Resolution
from ddc_torch.parts.continuous.laws import Choices
from ddc_torch.parts.continuous.network import BasisNetwork, continuous_names, declared_network
from ddc_torch.parts.continuous.network_cloud import NetworkCloud
from ddc_torch.parts.endogenous_moves import EndogenousMoves
from ddc_torch.parts.firms.formulas import domain_on
from ddc_torch.parts.firms.industry import Firms
from ddc_torch.parts.firms.space import FirmSpace
from ddc_torch.parts.first_probabilities import FirstFormula, first_formulas
from ddc_torch.parts.parameters.parametric_tables import ParametricTable
from ddc_torch.parts.parameters.shock_numbers import ShockNumbers
from ddc_torch.parts.stand_in import require_idle_stand_in
from ddc_torch.parts.states import Continuous, Endogenous, Exogenous, Rule, Variable
from ddc_torch.parts.states.estimated_transitions import Estimated, FirstFunction
from ddc_torch.parts.states.grid import StateSpace
from ddc_torch.parts.states.properties import (
    all_laws_of,
    is_continuous,
    is_given,
    is_hidden,
    laws_of,
    name_of,
    operators_of,
)
from ddc_torch.parts.user_formulas import networks_in, require_arguments
from ddc_torch.parts.utility.flow_utility import Feature, UtilityFunction, stack_players
from ddc_torch.parts.utility.outcome_formulas import Outcome
from ddc_torch.parts.utility.wage_formulas import columns_of
from ddc_torch.shocks import LOGIT, Shocks
from ddc_torch.shocks.family import wage_offers
from ddc_torch.support.memory_limits import require_memory
from ddc_torch.support.pickling import picklable
from ddc_torch.support.torch_modes import tracked_tensors


@dataclass(frozen=True)
class Declaration:
    """The declared parts. It is immutable, so copies of a model share all that is not trained."""

    states: tuple[Variable, ...]
    actions: tuple[str, ...]
    n_players: int
    features: Mapping[str, Feature] | None
    utility: UtilityFunction | None
    available: Feature | None
    terminal: tuple[str, ...] = ()
    final_value: Callable[..., Any] | None = None
    reachable_from: Mapping[str, Any] | None = None
    discount: ParametricTable | None = None
    """The table of β, if it is estimated."""
    outcomes: Mapping[str, Outcome] | None = None
    shocks: Shocks = LOGIT
    resolution: Resolution | None = None
    """The region and the basis of the continuous variables, unless their laws are to decide."""
    basis: BasisNetwork | None = None
    """The network whose features are that basis, if there is one."""
    shock_numbers: ShockNumbers | None = None
    """The table of the shocks' numbers, if they are a `Family`."""
    wage_means: Mapping[str, Callable[..., Any]] | None = None
    """The mean log wage of each action that has a wage offer."""
    firms: Firms | None = None
    misreport: Operator | None = None
    """The probability of each reported action given the true one, unless reports are true."""
    first_formulas: Mapping[str, FirstFormula] = field(default_factory=dict)
    """The table of each hidden axis whose `first` reads the state."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"first_formulas": {}} | state)

    def __deepcopy__(self, memo: Any) -> "Declaration":
        def copy_if_trained(formula: Any) -> Any:
            return copy.deepcopy(formula, memo) if networks_in(formula) else formula

        states = tuple(
            copy.deepcopy(v, memo) if any(map(tracked_tensors, operators_of(v))) else v
            for v in self.states
        )
        shocks, basis = copy.deepcopy((self.shocks, self.basis), memo)
        formulas = self._with_formulas(copy_if_trained)
        return replace(self, states=states, shocks=shocks, basis=basis, **formulas)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | self._with_formulas(picklable)

    def _with_formulas(self, change: Callable[[Any], Any]) -> dict[str, Any]:
        features = self.features and {name: change(f) for name, f in self.features.items()}
        return {
            "features": features,
            "outcomes": self.outcomes and {name: change(f) for name, f in self.outcomes.items()},
            "wage_means": self.wage_means and {a: change(f) for a, f in self.wage_means.items()},
            "utility": change(self.utility),
            "available": change(self.available),
            "final_value": change(self.final_value),
        }

    @property
    def wage_columns(self) -> list[str]:
        """The outcomes that are accepted wage offers, and so are selected by the choice."""
        return [column for _, column, _ in columns_of(wage_offers(self.shocks), self.n_players)]

    def networks(self) -> list[nn.Module]:
        """Return the modules that the utility and the outcomes are made of."""
        formulas = [self.utility, self.final_value, *(self.features or {}).values()]
        formulas += (self.outcomes or {}).values()
        return list({id(n): n for formula in formulas for n in networks_in(formula)}.values())

    def laws(self, firsts: bool = True) -> list[ParametricTable]:
        """List the tables that θ moves: β, transitions and shocks.

        With `firsts` it adds those that the agent's problem does not depend on: hidden variables'
        first probabilities, and the probabilities of misreports.
        """
        moving = [law for v in self.states for law in (all_laws_of if firsts else laws_of)(v)]
        moving += [self.shock_numbers] if self.shock_numbers and self.shock_numbers.reads else []
        if firsts:
            moving += self.first_formulas.values()
            moving += [self.misreport.law] if isinstance(self.misreport, Estimated) else []
        return moving if self.discount is None else [self.discount, *moving]

    def with_first_formulas(self, starts: Mapping[str, float]) -> "Declaration":
        """Return a copy in which each `first(theta, x)` is bound to the grid, at these values."""
        reads_state = any(
            isinstance(v.first, FirstFunction) for v in filter(is_hidden, self.states)
        )
        formulas = first_formulas(self.states, self._grid(), starts) if reads_state else {}
        return replace(self, first_formulas=formulas)

    def has_moved_hidden(self, space: StateSpace) -> bool:
        """Return whether the hidden variables are more than a Markov chain beside the seen ones.

        That is so if choices move one, if a `first` reads the state, or if a `Rule` reads one.
        """
        if not space.hidden or self.firms is not None:
            return False
        hidden = filter(is_hidden, self.states)
        if self.first_formulas or not all(isinstance(v, Exogenous) for v in hidden):
            return True
        if not any(isinstance(variable, Rule) for variable in self.states):
            return False
        post = torch.from_numpy(np.array(self.moves().post(space, np.zeros((1, 1, 1), bool))))
        return post.shape[2] > 1 and not torch.equal(space.over_hidden(post), post)

    def replacing(self, variables: Sequence[Variable]) -> "Declaration":
        """Return a copy with these variables in place of those of the same name."""
        states = list(self.states)
        for variable in variables:
            place = find_name(name_of(variable), [name_of(v) for v in states], "state variable")
            states[place] = variable
        changed = [*variables, *(v for v in self.states if v not in states)]
        resolution = None if any(map(is_continuous, changed)) else self.resolution
        return replace(
            self, states=tuple(states), resolution=resolution, basis=self._basis_of(states)
        )

    def _basis_of(self, states: Sequence[Variable]) -> BasisNetwork | None:
        """Keep the network as it was trained, unless other variables name a basis of their own."""
        known = [v.basis for v in self.states if isinstance(v, Continuous) and v.basis is not None]
        new = [v for v in states if isinstance(v, Continuous) and v not in self.states]
        silent = all(v.degree is None if v.basis is None else v.basis in known for v in new)
        same = continuous_names(states) == continuous_names(self.states)
        return self.basis if silent and same else declared_network(states)

    def space(self, n_types: int, n_parameters: int) -> tuple[StateSpace, Cloud | None]:
        """Check the declaration, and return its states and any cloud, if they fit in memory."""
        if len(self.actions) < 2:
            raise ModelError(f"A model needs at least two actions, but has {list(self.actions)}.")
        space = self._grid()
        self._check_ending(space)
        self._check_arguments()
        for variable in filter(laws_of, self.states):
            if not isinstance(variable, Endogenous | Continuous) and variable.axes[0].interpolate:
                raise ModelError(
                    f"The transition of {name_of(variable)!r} is estimated from its moves on the "
                    "grid, so it cannot be interpolated. Drop interpolate=True, and snap the data."
                )
        if cloud := self._cloud(space):
            space = space.with_points(cloud.values)
        if self.reachable_from is not None:
            space = space.listing(self.moves().reachable(space, self.reachable_from))
        require_grid_memory(space, len(self.actions), n_types, n_parameters)
        if space.hidden:
            self._check_hidden(space)
        return space, cloud

    def _grid(self) -> StateSpace:
        if self.firms is None:
            return StateSpace(self.states, self.actions, self.n_players, self.terminal)
        if not isinstance(self.firms, Firms):
            raise ModelError(f"firms is {self.firms!r:.60}. Give ddc.Firms(most, entrants).")
        if self.n_players > 1 or self.reachable_from is not None:
            argument = "n_players" if self.n_players > 1 else "reachable_from"
            raise ModelError(f"ddc.Firms has every state of its industry. Leave out {argument}.")
        if self.misreport is not None:
            raise ModelError(
                "Anonymous firms are seen as counts, which misreport= does not cover. Leave it "
                "out, or label the players with n_players."
            )
        for variable in filter(is_hidden, self.states):
            if not isinstance(variable, Exogenous) or isinstance(variable.first, FirstFunction):
                raise ModelError(
                    f"With anonymous firms, the hidden {name_of(variable)!r} must be a variable of "
                    "the market that no choice moves, and its first= may not read the state. "
                    "Declare it so, or label the players with n_players."
                )
        return FirmSpace(self.firms, self.states, self.actions, self.terminal)

    def _cloud(self, space: StateSpace) -> Cloud | None:
        continuous = [axis.name for axis in space.axes if axis.continuous]
        if not continuous:
            return None
        for variable in self.states:
            if is_given(variable, [*map(space.axis, continuous)]):
                raise ModelError(
                    f"The transition of {name_of(variable)!r} is given a continuous variable, "
                    "which has no list of values. Put that variable on a grid, as an AR1."
                )
        for axis in (axis for axis in space.axes if axis.interpolate and axis.size > 1):
            raise ModelError(
                f"{axis.name!r} is interpolated on a grid, beside the continuous {continuous}. "
                "Declare it as Continuous too, or drop interpolate=True and snap its data."
            )
        require_grid_memory(space, len(self.actions), 1, 0)
        profiles = Choices(self.actions, torch.from_numpy(self.moves().profiles))
        if self.basis is not None:
            return NetworkCloud(self.states, profiles, self.resolution, self.basis)
        return Cloud(self.states, profiles, self.resolution)

    def _check_arguments(self) -> None:
        if not isinstance(self.shocks, Shocks):
            raise ModelError(
                f"shocks is {self.shocks!r:.60}. Give an instance of a family, with its brackets, "
                "such as ddc.shocks.Normal() or ddc.shocks.NestedLogit(nests, 0.5), or leave it "
                "out for the logit."
            )
        require_arguments(self.utility, "The utility", "theta", "x", "a")
        require_arguments(self.final_value, "final_value", "theta", "x")
        require_arguments(self.available, "`available`", "x", "a")
        for name, feature in (self.features or {}).items():
            require_arguments(feature, f"Feature {name!r}", "x", "a")
        for name, outcome in (self.outcomes or {}).items():
            require_arguments(outcome, f"Outcome {name!r}", "theta", "x", "a")
        for rule in (variable for variable in self.states if isinstance(variable, Rule)):
            require_arguments(rule.next_value, f"The rule of {rule.name!r}", "x", "a")

    def _check_hidden(self, space: StateSpace) -> None:
        for variable in self.states:
            informs = is_hidden(variable) or is_given(variable, space.hidden)
            if informs and any(map(tracked_tensors, operators_of(variable))):
                raise ModelError(
                    f"The transition of {name_of(variable)!r} is part of the hidden paths' "
                    "likelihood, which gives it no gradient. Use ddc.Free to estimate it."
                )
            if informs and any(axis.interpolate for axis in getattr(variable, "axes", ())):
                raise ModelError(
                    f"The moves of {name_of(variable)!r} inform a hidden variable, so they must "
                    "lie on the grid. Drop interpolate=True, and snap the data."
                )

    def moves(self) -> EndogenousMoves:
        """Return the laws of motion of the endogenous variables."""
        return EndogenousMoves(
            self.states, self.actions, self.n_players, self.terminal, self.allowed
        )

    def _check_ending(self, space: StateSpace) -> None:
        for action in self.terminal:
            find_name(action, self.actions, "action")
        if space.exits is not None:
            require_idle_stand_in(
                self.actions, space.exits.stand_in, self.n_players, self.states, self.shocks
            )
        if self.final_value is None:
            return
        if space.period is None or not callable(self.final_value):
            raise ModelError(
                "final_value is a function f(theta, x), the worth of the state after the last "
                "period. It needs a ddc.states.Period."
            )
        if any(axis.interpolate and not axis.continuous for axis in space.axes):
            raise ModelError("final_value needs data on the grid. Drop interpolate=True, and snap.")

    def allowed(
        self,
        space: StateSpace,
        profiles: Tensor,
        states: Tensor | None = None,
        exact: Mapping[str, Tensor] | None = None,
    ) -> Tensor | None:
        """Mark each player's available actions, (players, actions, L or 1, Z or 1).

        Listed `states`, with some variables at `exact` values, take the place of z.
        """
        if self.available is None and space.exits is None:
            return None
        domain, masks = domain_on(space, self.actions, profiles, None, states, exact), []
        for player in range(self.n_players):
            value = domain.evaluate(self.available or _always, player, "`available`")
            mask = domain.by_own_action(value, player)
            if mask is None or not bool(((mask == 0) | (mask == 1)).all()):
                raise ModelError(
                    "`available` must be true or false, and depend on the state and the player's "
                    "own action alone."
                )
            masks.append(domain.with_stand_in(mask, player))
        allowed = stack_players(masks)[0].bool()
        stuck = ~allowed.any(1)
        if states is None and bool(stuck.any()):
            _, level, z = stuck.nonzero()[0].tolist()
            state = space.describe(level * space.shape[1] + z, numbered=space.levels is None)
            raise ModelError(f"No action is available in {state}. Allow at least one.")
        return allowed


def _always(*_: Any) -> bool:
    return True


def require_grid_memory(
    space: StateSpace,
    n_actions: int,
    n_types: int,
    n_vectors: int,
    device: torch.device | None = None,
    n_joint: float = 3.5,
) -> None:
    """Refuse a job that holds the policy and `n_vectors` further arrays of players × states.

    In a game it also holds `n_joint` arrays of action profiles × states.
    """
    if isinstance(space, FirmSpace):
        space.require_room(n_actions, n_types, n_vectors, device)
        return
    players = space.n_players
    if space.size > 1e100:
        needed = math.inf
    else:
        needed = float(space.size * players * (5 * n_actions * n_types + n_vectors))
        if players > 1:
            # A feature is first evaluated for every player, profile and endogenous state.
            joint = max(n_joint * space.size, 1.2 * players * space.shape[0])
            needed += joint * min(n_actions**players, 10**100)
    fewer = "players, grid points or types" if players > 1 else "grid points, variables or types"
    fewer += ", or a lower degree" * bool(space.points)
    who = f"A game of {players} players" if players > 1 else "A model"
    job = f"{who} with {space.size:,} states and {n_types} type{'s' if n_types > 1 else ''}"
    require_memory(needed, job, f"Use fewer {fewer}.", device)
