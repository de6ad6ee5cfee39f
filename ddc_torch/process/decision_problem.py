"""The agents' problem at one θ, and its solution: choice values v with

    v(x, a) = E_rivals[u(x, a) + β E[V(x') | x, a]],    V(x) = S(v(x, ·)).

`Shocks` give the surplus S, `Discounting` the weight β, `Rivals` the mean over the other players,
and `Dynamics` the expectation of the next state. `ddc.solve`, `model(panel)`, the standard errors
and the counterfactuals all solve it here. `tangent.py` has the derivative of a solution.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from ddc_torch.process.bellman import BellmanMap, valuation
from ddc_torch.process.discounted_transition import of_type
from ddc_torch.process.discounting import Discounting, discounted
from ddc_torch.process.dynamics import Dynamics
from ddc_torch.process.games.best_response import BestResponse, Game
from ddc_torch.process.games.equilibrium import find_equilibrium, newton_steps
from ddc_torch.process.games.homotopy import TOL, follow_path
from ddc_torch.process.layout import masked, on_grid, remove_level_
from ddc_torch.process.policy import OptimalPolicy
from ddc_torch.process.rivals import Rivals, rivals_in
from ddc_torch.process.tangent import TangentEquations
from ddc_torch.shocks import Logit, Shocks
from ddc_torch.solvers import FixedPointMap, Linear, Newton, Parametrised, Solver, solve_linear
from ddc_torch.solvers.base import on_plain_numbers
from ddc_torch.support.torch_modes import rebound, tracked_tensors

_SLIGHT = 5e-3
"""A smaller change of a probability is no jump to another equilibrium."""


def envelope_theorem_holds(discounting: Discounting, rivals: type[Rivals]) -> bool:
    """Say whether a change of the choice probabilities has no first-order effect on the values.

    Policy valuation then has the true derivative in θ, and NPL is maximum likelihood.
    """
    return discounting.is_time_consistent and not rivals.exist


@dataclass(eq=False)
class DecisionProblem(FixedPointMap):
    """The problem of some types. As a map it is the best response v ↦ Φ(v), on (types, 1, n)."""

    terms: Sequence[Tensor]
    """The terms of the utility, each (types, players, actions or profiles, L or 1, Z or 1)."""
    dynamics: Dynamics
    discounting: Discounting
    shocks: Shocks
    allowed: Tensor | None

    contraction = False

    @property
    def rivals(self) -> type[Rivals]:
        """The kind of rivals that a player faces. Each policy holds them at its probabilities."""
        return rivals_in(self.dynamics)

    @property
    def envelope_theorem_holds(self) -> bool:
        """Whether the response of the choices drops out of the derivative of the values."""
        return envelope_theorem_holds(self.discounting, self.rivals)

    def solve(
        self,
        near: "ProblemSolution | Tensor | None" = None,
        tol: float = TOL,
        *,
        steps: int = 1,
        later: "ProblemSolution | None" = None,
        solver: Solver | None = None,
        q: float = math.inf,
    ) -> "ProblemSolution":
        """Solve a single agent's types, or one type's game. The caller checks the `residual`.

        Args:
            near: Where to begin, which in a game selects the equilibrium. The solution of another
                problem is followed to this one, and from log probabilities the nearest equilibrium
                is sought. Without either, damped best response begins at equal probabilities.
            tol: The relative residual to reach.
            steps: An equilibrium is followed in at least so many moves.
            later: The next period's solution, if this problem holds for one period only.
            solver, q: A single agent takes q steps of this solver, in place of a full solve.
        """
        if self.rivals.exist:
            return self._solve_game(near, tol, steps, later)
        if later is not None:
            values = self.before(later).flow.expand(-1, -1, -1, *self.dynamics.shape)
            return ProblemSolution(self, values.reshape(len(values), 1, -1), later=later)
        equation = self.parametrised(DecisionProblem._bellman_map)
        start = self.terms[0].new_zeros(len(self.terms[0]), 1, math.prod(self.dynamics.shape))
        if isinstance(near, Tensor) and not isinstance(self.shocks, Logit):
            near = None  # The solution is unique, and an inversion may cost more than it saves.
        if self.dynamics.has_horizon:
            pass  # Backward induction needs no start.
        elif near is not None:
            near = ProblemSolution(self, self.level_of(near)) if isinstance(near, Tensor) else near
            start = near.centred_values
        elif solver is not None:
            # A few steps are of use only near the solution.
            start = on_plain_numbers(partial(Newton().converge, tol=tol), equation, start).value
        solution = self.dynamics.solver(solver or Newton()).solve(equation, start, q, tol)
        return BellmanSolution(self, solution.value, solution.last_residual)

    def _bellman_map(self) -> BellmanMap:
        flow = masked(self.flow, self.allowed)
        return BellmanMap(flow, self.dynamics, self.discounting, self.shocks)

    def _solve_game(
        self,
        near: "ProblemSolution | Tensor | None",
        tol: float,
        steps: int,
        later: "ProblemSolution | None",
    ) -> "ProblemSolution":
        game = self if later is None else self.before(later)
        if not isinstance(near, ProblemSolution):
            size = len(self.dynamics.profiles) * self.dynamics.n_actions
            zeros = self.terms[0].new_zeros(1, 1, size * math.prod(self.dynamics.shape))
            start = zeros if near is None else game.level_of(near)
            reached = find_equilibrium(game.at, start, tol, damped_first=near is None)
            return ProblemSolution(self, reached.value, reached.last_residual, later)
        origin = near.problem if later is None else near.problem.before(near.later or near)
        path = partial(origin._towards, game)
        level, share, residual = follow_path(path, near.level, near.policy.ccp, 1 / steps)
        if residual <= tol:
            return ProblemSolution(self, level, residual, later)
        reached = (newton_steps if share == 1 else find_equilibrium)(game.at, level, tol)
        solution = ProblemSolution(self, reached.value, reached.last_residual, later, share)
        # A branch may end on the way to a ban, in the very states in which that leaves no choice.
        jump = float((solution.policy.ccp - game.policy(level).ccp).abs().max())
        solution.jump = jump if jump > _SLIGHT else 0.0
        return solution

    def _towards(self, goal: "DecisionProblem", share: float) -> tuple[Game, Tensor | None]:
        """Return the game on the way to the goal, and the penalty on actions that only one has."""
        if share == 1:
            return goal.at, None
        parts = [(1 - share) * term for term in self.terms] + [share * term for term in goal.terms]
        allowed, penalty = self.allowed, None
        if goal.allowed is not allowed:
            old, new = (1.0 if end is None else end.to(parts[0]) for end in (allowed, goal.allowed))
            weights = torch.as_tensor((1 - share) * old + share * new)
            allowed = weights > 0
            parts.append(penalty := weights.where(allowed, 1.0).log()[None])
        by_width: dict[int, Tensor] = {}
        for part in parts:
            width = part.shape[2]
            by_width[width] = by_width[width] + part if width in by_width else part
        same = goal.dynamics is self.dynamics
        dynamics = self.dynamics if same else self.dynamics.blend(goal.dynamics, share)
        discounting = self.discounting.blend(goal.discounting, share)
        shocks, first, last = goal.shocks, self.shocks.tensors(), goal.shocks.tensors()
        if type(self.shocks) is type(shocks) and [t.shape for t in first] == [
            t.shape for t in last
        ]:
            shocks = shocks.with_tensors(
                [a.lerp(b, share) for a, b in zip(first, last, strict=True)]
            )
        between = DecisionProblem([*by_width.values()], dynamics, discounting, shocks, allowed)
        return between.at, penalty

    @property
    def flow(self) -> Tensor:
        """A single agent's utility, which is the sum of the terms."""
        return sum(self.terms[1:], self.terms[0])

    def adding(self, *payoffs: Tensor | None) -> "DecisionProblem":
        """Return the problem with further terms of the utility. None adds nothing."""
        return replace(self, terms=[*self.terms, *(term for term in payoffs if term is not None)])

    def before(self, later: "ProblemSolution") -> "DecisionProblem":
        """Return the static problem of a period that this solution follows."""
        ahead = discounted(self.discounting.choosing, self.dynamics.expect(later.values))[:, 0]
        return replace(self.adding(ahead), discounting=Discounting(0.0))

    def of_type(self, type_index: int) -> "DecisionProblem":
        """Return the problem of one type alone."""
        terms = [term[type_index, None] for term in self.terms]
        dynamics = of_type(self.dynamics, type_index)
        discounting, shocks = self.discounting.of_type(type_index), self.shocks.of_type(type_index)
        return DecisionProblem(terms, dynamics, discounting, shocks, self.allowed)

    def payoffs(self) -> list[Tensor]:
        """Return the tensors of the discounting and of the shocks, and then the terms."""
        return [*self.discounting.tensors(), *self.shocks.tensors(), *self.terms]

    def with_payoffs(self, tensors: Sequence[Tensor]) -> "DecisionProblem":
        """Return the problem with others in the place of its `payoffs`."""
        last = len(tensors) - len(self.terms)
        first = last - len(self.shocks.tensors())
        discounting = self.discounting.with_tensors(tensors[:first])
        shocks = self.shocks.with_tensors(tensors[first:last])
        return replace(self, terms=tensors[last:], discounting=discounting, shocks=shocks)

    def parametrised(self, equation: Callable[["DecisionProblem"], FixedPointMap]) -> Parametrised:
        """Return `equation(self)` as a function of all that it may be differentiated in.

        That function stays as it is when `functional_call` restores the model.
        """
        payoffs, moving = self.payoffs(), tracked_tensors(self.dynamics)
        template, masks = rebound(self.dynamics, {}), [] if self.allowed is None else [self.allowed]

        def build(*tensors: Tensor) -> FixedPointMap:
            named = dict(zip(moving, tensors[len(payoffs) :], strict=False))
            dynamics = rebound(template, named) if moving else template
            problem = replace(self, dynamics=dynamics, allowed=tensors[-1] if masks else None)
            return equation(problem.with_payoffs(tensors[: len(payoffs)]))

        return Parametrised(build, *payoffs, *moving.values(), *masks)

    def policy(self, level: Tensor) -> OptimalPolicy:
        """Return the policy of agents with these choice values."""
        values = level.view(len(level), len(self.dynamics.profiles), -1, *self.dynamics.shape)
        normalised = self.shocks.normalised(masked(values, self.allowed), -3)
        return OptimalPolicy(self.dynamics, self.shocks, normalised)

    def at(
        self, level: Tensor, policy: OptimalPolicy | None = None, relative: bool = False
    ) -> BestResponse:
        """Return Φ and its Jacobian at these choice values, whose `policy` may be known."""
        policy, terms = policy or self.policy(level), partial(list[Tensor], self.terms)
        return BestResponse(policy, level, self.discounting, self.allowed, terms, relative)

    def __call__(self, y: Tensor) -> Tensor:
        return self.at(y).image()

    def jacobian(self, y: Tensor) -> Linear:
        return self.at(y).product

    def level_of(self, log_ccp: Tensor) -> Tensor:
        """Return choice values that give these probabilities, at the level of following them."""
        dynamics = self.dynamics
        policy = OptimalPolicy(dynamics, self.shocks, self.shocks.inverse(log_ccp, -3))
        payoff = remove_level_(policy.expected_payoff(policy.own_flow(self.terms)), dynamics)
        values = solve_linear(valuation(policy, self.discounting), payoff, tol=1e-8).value
        advantage = policy.normalised.clamp_min(-700)[:, None]
        if (surplus := self.shocks.surplus_of_normalised(policy.normalised, -3)) is not None:
            lowest = -700 * self.shocks.typical_size(policy.n_actions)
            advantage = (policy.normalised.clamp_min(lowest) - surplus.unsqueeze(-3))[:, None]
        return remove_level_(on_grid(values, dynamics).unsqueeze(3) + advantage, dynamics)

    def subsidised_to(self, log_ccp: Tensor) -> "ProblemSolution":
        """Return these probabilities as the solution of the problem with a subsidy v − Φ(v).

        A solve that is `near` it withdraws the subsidy, and so cannot leap to another equilibrium.
        """
        level = self.level_of(log_ccp)
        return ProblemSolution(self.adding((level - self(level)).view_as(log_ccp)), level)


@dataclass(eq=False, repr=False)
class ProblemSolution:
    """Choice values `level`, (types, 1, n), that solve a problem up to a constant per player."""

    problem: DecisionProblem
    level: Tensor
    residual: float = 0.0
    later: "ProblemSolution | None" = None
    """The solution of the next period, if the problem holds for one period only."""
    followed: float = 1.0
    """The share of the way from `near` for which its equilibrium lasted."""
    jump: float = 0.0
    """The largest change of a probability from there to this one, unless it is slight."""

    def is_within(self, tol: float) -> bool:
        """Say whether the residual is within `tol`, or is only the rounding of very wide shocks."""
        shocks, n_actions = self.problem.shocks, self.problem.dynamics.n_actions
        return self.residual <= tol or self.residual <= 1e-14 * shocks.typical_size(n_actions)

    @cached_property
    def policy(self) -> OptimalPolicy:
        """The conditional choice probabilities, with all that they imply."""
        return self.problem.policy(self.level)

    @cached_property
    def grid_values(self) -> Tensor:
        """The choice values `level`, viewed as (types, players, actions, L, Z)."""
        dynamics = self.problem.dynamics
        return self.level.view(len(self.level), len(dynamics.profiles), -1, *dynamics.shape)

    @cached_property
    def surplus(self) -> Tensor:
        """The values V up to a constant for each player, (types, 1, players, L, Z)."""
        choice_values = masked(self.grid_values[:, None], self.problem.allowed)
        return self.problem.shocks.surplus(choice_values, -3)

    @cached_property
    def centred_values(self) -> Tensor:
        """The values V as the unknown of the Bellman equation, which has no level."""
        return remove_level_(self.surplus.clone(), self.problem.dynamics)

    @cached_property
    def values(self) -> Tensor:
        """The values V with their level, in the shape of `surplus`."""
        return self.surplus if self.problem.dynamics.ends else self.surplus + self.missing_level()

    def missing_level(self) -> Tensor:
        """Return V less `surplus`, from the gap that this constant leaves in v = Φ(v)."""
        problem, policy = self.problem, self.policy
        future = policy.expect(self.later.values if self.later else self.surplus)
        gap = policy.own_flow(problem.terms) - self.grid_values
        gap = gap + discounted(problem.discounting.choosing, future)[:, 0]
        gap = gap.mean((2, 3, 4))[:, None, :, None, None] + problem.shocks.surplus_constant
        return gap if self.later else problem.discounting.perpetuity(gap)

    @cached_property
    @torch.no_grad()
    def linearisation(self) -> TangentEquations:
        """The linear equations whose `tangent` is the derivative of this solution."""
        problem, response = self.problem, None
        if not problem.envelope_theorem_holds:
            game = problem.before(self.later) if self.later else problem
            response = game.at(self.level, self.policy, relative=True)
        return TangentEquations(self.policy, problem.discounting, response)


class BellmanSolution(ProblemSolution):
    """A single agent's solution, which has the values V and forms choice values only on demand."""

    def __init__(self, problem: DecisionProblem, values: Tensor, residual: float = 0.0) -> None:
        self.problem, self.centred_values, self.residual = problem, values, residual

    @cached_property
    def expected_values(self) -> Tensor:
        """E[V(x') | x, a], as (types, 1, actions, L or 1, Z)."""
        dynamics = self.problem.dynamics
        return dynamics.expect(on_grid(self.centred_values, dynamics))[:, 0]

    @cached_property
    def level(self) -> Tensor:  # type: ignore[override]
        problem = self.problem
        values = problem.flow + discounted(problem.discounting.choosing, self.expected_values)
        return values.expand(-1, -1, -1, *problem.dynamics.shape).reshape(len(values), 1, -1)
