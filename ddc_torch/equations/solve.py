"""`ddc.solve`: a model's values, choice probabilities and ergodic distribution at its θ."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from ddc_torch.equations.beliefs import Beliefs
from ddc_torch.equations.real_values import (
    beyond_the_points,
    choice_values_at,
    narrowed_to_long_run,
    payoff_at,
    reaching,
    state_mean,
    typical_values,
    warn_if_rough,
)
from ddc_torch.equations.settling import DIVERGENCE, settled_solution
from ddc_torch.equations.solution_tables import asked_states, solution_frame
from ddc_torch.errors import (
    ConvergenceWarning,
    DDCError,
    DDCWarning,
    ModelError,
    OptionError,
    SolverError,
    warn,
)
from ddc_torch.models import Model, require_model
from ddc_torch.models.resolution import around_own_law
from ddc_torch.parts.argument_checks import positive_number, require_float64
from ddc_torch.parts.declaration import require_grid_memory
from ddc_torch.parts.utility.flow_utility import UtilityFunction
from ddc_torch.process.decision_problem import ProblemSolution
from ddc_torch.process.ergodic.distribution import long_run
from ddc_torch.process.ergodic.recurrence import recurrent_states, require_known_traits
from ddc_torch.process.warm_start import Branch, WarmStart
from ddc_torch.shocks import Shocks
from ddc_torch.support.console import printable
from ddc_torch.support.memory_limits import within_memory
from ddc_torch.support.misuse import checked_call
from ddc_torch.support.pickling import picklable
from ddc_torch.support.spellings import also_spelled

_QUICK_LONG_RUN = 2048
"""With more states, printing a solution does not wait for its long run."""


@dataclass(frozen=True, repr=False)
class ModelSolution:
    """Each type's optimal behaviour, or equilibrium. Single agents' tensors have no players."""

    model: Model
    grid_values: Tensor
    """Choice values less a constant for each player, (types, players, actions, L, Z)."""
    residual: float
    """The relative residual of the Bellman equation, or of the equilibrium condition."""
    added_payoff: Tensor | None = field(default=None, kw_only=True)
    """What a counterfactual added to the model's utility, with a first dimension of types."""
    added_formula: UtilityFunction | None = field(default=None, kw_only=True)
    """The function that gave it, by which it is read at real values."""
    hits: int | None = field(default=None, kw_only=True)
    """How many starts of `equilibria` reached it. It is 0 if it was found by exchanging players."""
    basis_error: float | None = field(default=None, kw_only=True)
    """If `solve` checked a basis, how much a choice probability typically changed with the next."""

    def __post_init__(self) -> None:
        vars(self)["_solved_at"] = [part.detach().clone() for part in _parameters(self.model)]

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name != "_exact_payoff"}
        if (formula := self.added_formula) is not None:
            # The user's lambda may lie inside a partial, which is not packed by itself.
            state["added_formula"] = picklable(lambda theta, x, a: formula(theta, x, a))
        return state

    def _require_same_model(self, but_theta: bool = False) -> None:
        """Refuse to combine this behaviour with parameters at which it was not solved."""
        now = _parameters(self.model)
        # A solution that an earlier version pickled does not say where it was solved.
        pairs = [*zip(vars(self).get("_solved_at", now), now, strict=False)][but_theta:]
        if not all(torch.equal(old, new.to(old)) for old, new in pairs):
            raise OptionError(
                "This solution's model has been changed since it was solved. Solve it again with "
                "ddc.solve(solution.model), which follows a game's equilibrium there. For the "
                "estimate, pass the result itself."
            )

    def _copy(self) -> "ModelSolution":
        """Return a copy with a model of its own, which no later change of this one's reaches."""
        self._require_same_model()
        return replace(self, model=self.model.with_parameters())

    @property
    def _theta(self) -> Tensor:
        """The θ at which the model was solved."""
        theta: Tensor = vars(self).get("_solved_at", [self.model.theta.detach()])[0]
        return theta.to(self.grid_values.device)

    @printable
    def __repr__(self) -> str:
        model = self.model
        parts = [type(model).__name__, model.space.extent]
        parts += [f"{model.n_types} types"] * (model.n_types > 1)
        if model.n_players > 1:
            parts.append(f"{model.n_players} players")
        if model.n_players > 1 and model.n_types == 1:
            parts.append(self._activity())
        parts += ["an added payoff"] * (self.added_payoff is not None)
        parts += [f"hits={self.hits}"] * (self.hits is not None)
        return f"ModelSolution({', '.join(parts)}, residual={self.residual:.0e})"

    def _activity(self) -> str:
        """Describe each player's probability of the last action, which tells equilibria apart."""
        name = f"P({self.model.actions[-1]})"
        label, means = f"{name} averaged over states", state_mean(self.model, self.ccp[0, ..., -1])
        if self.model.n_states <= _QUICK_LONG_RUN and not self.model.dynamics.ends:
            with suppress(DDCError):
                label, means = f"long-run {name}", self.shares[0, :, -1]
        return f"{label}=[{', '.join(f'{mean:.2f}' for mean in means.tolist())}]"

    def holding(self) -> "ModelSolution":
        """Let the model, which must be this solution's own copy, hold this equilibrium."""
        branch = Branch(self.beliefs.log_ccp if self.model.is_game else None)
        self.model._warm = WarmStart(branch=branch, lacks_payoff=self.added_payoff is not None)
        return self

    def covering(self, values: Tensor, tolerated: float = 0.0) -> "ModelSolution":
        """Return this solution, or one on other points if these values lie beyond its own.

        `values` is (rows, continuous variables), of which a `tolerated` share may lie beyond.
        """
        cloud = self.model.cloud
        assert cloud is not None
        if not bool((far := beyond_the_points(cloud, values, tolerated)).any()):
            return self
        self._require_same_model()
        if self.added_payoff is not None:
            pairs = zip(cloud.names, values[far][0].tolist(), strict=True)
            raise OptionError(
                f"This counterfactual was not solved as far out as "
                f"{', '.join(f'{name}={value:g}' for name, value in pairs)}. Compute it again "
                "with a start that has such values."
            )
        return solve(reaching(self.model, values))

    @torch.no_grad()
    def _choice_values_at(self, states: Tensor, exact: Mapping[str, Tensor]) -> Tensor:
        """Return `grid_values` at states with real values, as (types, players, actions, rows)."""
        relative, formula = self.grid_values, self._exact_payoff if exact else None
        if formula is None or self.added_payoff is None:
            return choice_values_at(self.beliefs, self._theta, relative, states, exact)
        rest = choice_values_at(
            self.beliefs, self._theta, relative - self.added_payoff, states, exact
        )
        return rest + payoff_at(self.model, formula, self._theta, states, exact)[..., 0, :]

    @cached_property
    def _exact_payoff(self) -> UtilityFunction | None:
        """The function of a single agent's added payoff, if it still gives all of that payoff."""
        model, table, formula = self.model, self.added_payoff, self.added_formula
        if table is None or model.is_game:
            return None
        if formula and torch.allclose(payoff_at(model, formula, self._theta), table, 1e-9, 1e-12):
            return formula
        warn_if_rough(model, table)
        return None

    @cached_property
    def beliefs(self) -> Beliefs:
        """The choice probabilities in the package's inner layout."""
        return Beliefs(self.model, self.model.normalised(self.grid_values), self._theta)

    @cached_property
    def ccp(self) -> Tensor:
        """The conditional choice probabilities, (types, [players,] states, actions)."""
        return by_state(self.beliefs.ccp)

    @cached_property
    def choice_values(self) -> Tensor:
        """The values u + β E V, (types, [players,] states, actions), or −inf where unavailable."""
        values = self.grid_values + self._constant
        allowed = self.model.allowed
        return by_state(values if allowed is None else values.masked_fill(~allowed, -torch.inf))

    @cached_property
    def values(self) -> Tensor:
        """The ex-ante values V, (types, [players,] states).

        For the logit they are log Σ exp(choice values) + Euler's constant. Where the process can
        end, shocks have mean zero, and there is no such constant.
        """
        return self._surplus(self.model.shocks_at(self._theta), self.model.masked(self.grid_values))

    def to_frame(self) -> pd.DataFrame:
        """Tabulate each action's probability and the `value`, indexed by the state variables.

        Types and players, counted from 1, come first in the index if there are several. Continuous
        variables are at the scattered points, which are no sample of them: see `at`.
        """
        model, states = self.model, torch.arange(self.model.n_states, device="cpu")
        exact = {name: model.space.value(name, states) for name in model.space.points}
        frame = solution_frame(model, states, exact, self.ccp, self.values)
        if model.firms is not None and not model.firms.entrants:
            frame = frame[frame.index.get_level_values("entrant") == 0]
        return frame.sort_index()

    @checked_call
    def at(self, values: Mapping[str, Any] | pd.DataFrame) -> pd.DataFrame:
        """Return the table of `to_frame` at states of your own, in their order.

        `values` gives every state variable one value, or a list with one for each row. Continuous
        and interpolated variables take any real value. If those lie beyond the points, the model
        is solved again on points that reach them.
        """
        self._require_same_model()
        (states, exact), solution = asked_states(self.model, values), self
        if (cloud := self.model.cloud) is not None:
            solution = self.covering(cloud.stacked(exact))
            states = states // cloud.size * solution.model.space.n_points
        model, relative = solution.model, solution._choice_values_at(states, exact)[..., None, :]
        shocks = model.shocks_at(solution._theta, states, exact)
        ccp, surplus = by_state(shocks.ccp(relative, -3)), solution._surplus(shocks, relative)
        return solution_frame(model, states, exact, ccp, surplus)

    @cached_property
    def ergodic(self) -> Tensor:
        """The long-run distribution of the state, (types, states).

        On the points of continuous variables these are weights, some of them negative, that give
        the long-run mean of a smooth function. A market of anonymous firms has its mass in one of
        its firms' states, so read its number of firms from `ddc.paths`.
        """
        if self._around_long_run is not self:
            raise ModelError(
                "This model was solved on points that lie far from its long run. Use "
                "solution.shares, or draw from the long run with ddc.simulate."
            )
        return self._long_run_mass

    @cached_property
    def shares(self) -> Tensor:
        """The long-run frequency of each action, (types, [players,] actions).

        Of anonymous firms it is the mean number in a market that take the action.
        """
        solution = self._around_long_run
        ccp = by_state(solution.beliefs.rivals.totals(solution.beliefs.ccp))
        return torch.einsum("m...xa,mx->m...a", ccp, solution._long_run_mass)

    @property
    def _around_long_run(self) -> "ModelSolution":
        """This solution, or one on other points if its own lie far from the long run."""
        require_known_traits(self.model.dynamics, "Simulate the model, or give it their values.")
        if (cloud := self.model.cloud) is None:
            return self
        for trait in cloud.traits:
            raise ModelError(
                f"Each value of the trait {trait!r} has a long run of its own, and the model does "
                "not say how common each is. Give its values as start, as to ddc.simulate."
            )
        solution = self._narrowed()
        return solution.covering(typical_values(solution.model, solution._long_run_mass))

    def _narrowed(self) -> "ModelSolution":
        """Return this solution, or one on the long run if its points are spread far wider."""
        model = narrowed_to_long_run(self.model) if self.added_payoff is None else self.model
        if model is self.model:
            return self
        self._require_same_model()
        return solve(model)

    @cached_property
    @torch.no_grad()
    def _long_run_mass(self) -> Tensor:
        """The long run on these points, given the value of any continuous trait."""
        remedy = "Choose the first states yourself: simulate takes them as start."
        recurrent = recurrent_states(self.model.uniform_policy(), remedy, self.model.space.describe)
        return long_run(self.beliefs, recurrent, remedy).mass.flatten(1) * recurrent

    def _surplus(self, shocks: Shocks, relative: Tensor) -> Tensor:
        """Return the ex-ante values from choice values that lack their constant."""
        surplus = shocks.surplus(relative + self._constant, -3).flatten(2).squeeze(1)
        return surplus if self.model.dynamics.ends else surplus + shocks.surplus_constant

    @cached_property
    @torch.no_grad()
    def _constant(self) -> Tensor:
        """The constant that the solvers leave out of each player's choice values."""
        if self.model.dynamics.ends:
            return self.grid_values.new_zeros(())
        self._require_same_model(but_theta=True)
        problem = self.model.decision_problem(self._theta).adding(self.added_payoff)
        level = ProblemSolution(problem, self.grid_values.flatten(1)[:, None]).missing_level()
        return level.transpose(1, 2) - problem.shocks.surplus_constant


def _parameters(model: Model) -> list[Tensor]:
    """Return θ and the other parameters that move behaviour. The types' shares do not."""
    return [model.theta, model.beta_tensor, *model.own_parameters().values()]


def by_state(tensor: Tensor) -> Tensor:
    """Rearrange (types, players, actions, L, Z) as (types, [players,] states, actions)."""
    return tensor.flatten(3).mT.squeeze(1)


@also_spelled(init="start")
@within_memory("Solving the model")
@torch.no_grad()
def solve(model: Model, *, init: Any = None, tol: float = 1e-11) -> ModelSolution:
    """Solve the model at its θ.

    `init` is an earlier solution, or choice probabilities shaped like `ModelSolution.ccp`. In a
    game it selects the equilibrium: the nearest one is sought. Without it, a game keeps to
    `model.equilibrium`, which a fitted model holds. If it holds none, damped best response from
    equal probabilities selects one. The solution's own `model` holds the one that was found.

    With continuous variables of `degree="auto"`, that model also has a basis on which the choice
    probabilities have settled. A fitted model keeps the basis of its estimate.
    """
    warn_of_lacking_payoff(model)
    model, tol = copy_to_solve(model), positive_number(tol, "tol")
    solution, cloud = _solved(model, init, tol), model.cloud
    if cloud is None or model.keeps_basis:
        return solution
    solution, error = settled_solution(solution, partial(_solved, tol=tol))
    return replace(solution, basis_error=error)


def _solved(model: Model, init: Any, tol: float) -> ModelSolution:
    follows = init is None and model.equilibrium is not None and model.is_game
    init = model.equilibrium if init is None else init
    guesses = [None] * model.n_types if init is None else model.log_ccp_from(init).split(1)
    thetas, values, residuals = model.theta.detach().split(1), [], []
    is_solved = True
    for index, (theta, guess) in enumerate(zip(thetas, guesses, strict=True)):
        problem = model.decision_problem(theta)
        near = problem.subsidised_to(guess) if follows and guess is not None else guess
        solution = problem.solve(near, tol)
        values.append(solution.grid_values)
        residuals.append(solution.residual)
        is_solved &= solution.is_within(max(tol, 1e-9))
        if solution.jump:
            whose = f"type {index + 1} of the model" if model.n_types > 1 else "the model"
            warn(
                f"The equilibrium that {whose} holds does not continue to these parameters. Damped "
                "best response has selected another, which moves a probability by "
                f"{solution.jump:.2f}. Look for others with ddc.equilibria, or set "
                "model.equilibrium.",
                ConvergenceWarning,
            )
    residual = max(residuals)
    if not is_solved:
        raise SolverError(
            f"The model's solution stopped at a residual of {residual:.1e}. Check that θ is of a "
            "sensible size; for a game, try other starts with ddc.equilibria."
            + (f" {DIVERGENCE} This basis has {model.cloud}." if model.cloud else "")
        )
    return ModelSolution(model, torch.cat(values), residual).holding()


def warn_of_lacking_payoff(model: Model) -> None:
    """Warn if the model of a counterfactual's solution is solved without the added payoff."""
    if isinstance(model, Model) and model._warm.lacks_payoff:
        warn(
            "This model lacks the payoff that the counterfactual added, so it is solved without "
            "it. Pass the solution itself, such as outcome.after, and not its model.",
            DDCWarning,
        )


def copy_to_solve(model: Model) -> Model:
    """Copy the model, once its θ is finite and Newton's Krylov basis fits in memory."""
    require_model(model)
    require_float64(model.theta)
    if not bool(model.theta.isfinite().all()):
        shown = model.theta.tolist()
        raise OptionError(f"The model's θ is not finite: {shown}. Give it finite values.")
    require_grid_memory(model.space, model.n_actions, model.n_types, 25, model.origin.device)
    return around_own_law(model.with_parameters().settled())
