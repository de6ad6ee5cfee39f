"""The primitives that one type faces in a period, their solution, and how θ moves both.

    v(x, a) = u(x, a) + added(x, a) + β E[V′(x′) | x, a]

V′ is the period's own value while the rules last, and otherwise the next period's. A
`DecisionProblem` solves this, and gives its tangent. A *direction* is a matrix (columns, d) of
changes to one type's θ in the baseline, and a derivative along it has those columns.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ddc_torch.counterfactuals.change import Change, carried_table
from ddc_torch.counterfactuals.shock_effects import ShockEffects, nonzero_columns
from ddc_torch.equations.solve import ModelSolution
from ddc_torch.errors import SolverError
from ddc_torch.models import Model
from ddc_torch.models.resolution import carried_values, keeping_basis
from ddc_torch.process.decision_problem import ProblemSolution
from ddc_torch.process.discounted_transition import DiscountedTransition
from ddc_torch.process.dynamics import Dynamics
from ddc_torch.process.layout import masked
from ddc_torch.process.policy import OptimalPolicy, Policy
from ddc_torch.process.tangent import SolutionTangent

_LARGEST_RESIDUAL = 1e-9


class Primitives:
    """One type's payoffs, transition, β and choice sets under a change, given its baseline θ."""

    def __init__(self, change: Change, type_index: int, baseline: Tensor) -> None:
        self.change, self.model = change, change.model
        self.theta = change.theta(type_index, baseline)
        self.added = [change.added(self.theta)] if change.added else []
        """The payoffs beside the model's own utility."""
        if change.earlier_payoff is not None:
            self.added.append(change.earlier_payoff[type_index, None])
        self.problem = self.model.decision_problem(self.theta).adding(*self.added)

    def solve(
        self, near: "PeriodSolution | None", steps: int = 1, later: "PeriodSolution | None" = None
    ) -> "PeriodSolution":
        """Solve for one period before `later`, or else for ever. An equilibrium follows `near`."""
        start, after = (period.solution if period else None for period in (near, later))
        solution = self.problem.solve(start, steps=steps, later=after)
        if not solution.is_within(_LARGEST_RESIDUAL):
            raise SolverError(
                f"The changed model's solution stopped at a residual of {solution.residual:.1e}. "
                "Check that the change is of a sensible size."
            )
        return PeriodSolution(self, solution)

    def added_payoff(self, by_profile: bool) -> Tensor:
        """Return the sum of the `added` payoffs, (1, players, own actions or profiles, L, Z)."""
        profiles, shape = self.model.dynamics.profiles, self.model.space.shape
        players = torch.arange(len(profiles), device=profiles.device)[:, None]
        terms = [term.expand(-1, len(profiles), -1, *shape) for term in self.added]
        if by_profile:
            n_actions = self.model.n_actions
            terms = [t[:, players, profiles] if t.shape[2] == n_actions else t for t in terms]
        return sum(terms[1:], terms[0])

    def inherited(self, direction: Tensor) -> Tensor:
        """Return the direction in this model's θ. A parameter with a new value does not move."""
        return direction @ self.change.follows

    def direct_effect(self, direction: Tensor, policy: Policy, later: Tensor) -> Tensor:
        """Return the derivative of v while V′, which is `later`, and the rivals' `policy` are held.

        `later` is (1, 1, players, L, Z). The result is (1, columns, players, actions, L, Z).
        """
        direction, model, terms = self.inherited(direction), self.model, [*self._payoff_slopes]
        weights = [*(model.flow.loading @ direction.T).permute(1, 2, 0)]
        read = [*self.change.added.columns] if self.change.added else []
        if any(nonzero_columns(direction[:, k]) for k in self.transition.columns):
            terms += self.transition.mean_slopes(policy.rivals, later)
            read += model.motion_columns
        weights += [direction[:, k, None] for k in read]
        total = later.new_zeros(1, len(direction), *policy.log_ccp.shape[1:])
        for weight, term in zip(weights, terms, strict=True):
            if columns := nonzero_columns(weight):
                expected = policy.expected_flow(term)
            for column in columns:
                total[:, column].addcmul_(weight[column, :, None, None, None], expected)
        return total

    @cached_property
    def shock_effects(self) -> ShockEffects | None:
        """How this model's θ moves the shocks on the grid, if they vary."""
        if not self.model.shocks_vary:
            return None
        return ShockEffects(self.model.shock_inputs(), self.theta, self.problem.shocks)

    def transition_slopes(self, direction: Tensor) -> list[tuple[Tensor, Dynamics]]:
        """Return the transition's derivatives that count, each with its weight in the columns."""
        weights, slopes = self.inherited(direction).T, self.transition.tangents.items()
        return [(weights[k], slope) for k, slope in slopes if nonzero_columns(weights[k])]

    @cached_property
    def transition(self) -> DiscountedTransition:
        """The discount factor and the transition, with their derivatives in θ."""
        return self.model.motion(self.theta)

    @cached_property
    @torch.no_grad()
    def _payoff_slopes(self) -> list[Tensor]:
        added = self.change.added.slopes(self.theta) if self.change.added else []
        return [*self.model.flow.slopes(self.theta), *added]


@dataclass(frozen=True, eq=False)
class PeriodSolution:
    """What one type does in a period: the `solution` of the problem that `primitives` pose."""

    primitives: Primitives
    solution: ProblemSolution

    @property
    def values(self) -> Tensor:
        """The ex-ante values V with their level, (1, 1, players, L, Z)."""
        return self.solution.values

    def totals(self, values: Tensor) -> Tensor:
        """Add up a table (..., L, Z) over the firms of each market, if they are anonymous."""
        has_firms = self.primitives.model.firms is not None
        return self.solution.policy.rivals.totals(values) if has_firms else values

    def tangent(
        self, direction: Tensor, later: SolutionTangent | None, tol: float, start: Tensor | None
    ) -> SolutionTangent:
        """Differentiate the solution, given the next period's tangent if the rules do not last."""
        solution = self.solution
        next_values = (solution.later or solution).values
        direct = self.primitives.direct_effect(direction, solution.policy, next_values)
        return solution.linearisation.tangent(direct, tol, later, start, self.of_shocks(direction))

    def of_shocks(self, direction: Tensor) -> tuple[Tensor, Tensor] | None:
        """Return what the shocks do to the surplus and to log P, if they move."""
        if (effects := self.primitives.shock_effects) is None:
            return None
        return effects.on_choices(
            self.primitives.inherited(direction), self.solution.policy.normalised
        )

    def policy_at(self, age: int) -> OptimalPolicy:
        """Return the policy at one age of a life cycle, without the work for the other ages."""
        problem = self.primitives.problem
        if not problem.dynamics.has_horizon:
            return self.solution.policy
        rows, allowed = problem.dynamics.period_rows()[age], problem.allowed
        allowed = allowed if allowed is None or allowed.shape[-2] == 1 else allowed[..., rows, :]
        values = masked(self.solution.grid_values[..., rows, :], allowed)
        shocks = problem.shocks.at_levels(rows)
        return OptimalPolicy(problem.dynamics.stage(age), shocks, shocks.normalised(values, -3))


@dataclass(frozen=True, eq=False)
class Baseline:
    """What each of the `types` does while nothing changes, and their shares and logits."""

    types: Sequence[PeriodSolution]
    shares: Tensor
    logits: Tensor

    @property
    def model(self) -> Model:
        """The model that the types have solved."""
        return self.types[0].primitives.model

    @staticmethod
    def of(solved: ModelSolution, shares: Tensor) -> "Baseline":
        """Split a solved model into its types."""
        model, types = solved.model, []
        unchanged = Change.none(model, solved.added_payoff)
        for m, level in enumerate(solved.grid_values.flatten(1)[:, None].split(1)):
            primitives = Primitives(unchanged, m, model.theta.detach()[m, None])
            solution = ProblemSolution(primitives.problem, level, solved.residual)
            types.append(PeriodSolution(primitives, solution))
        return Baseline(types, shares, model.type_logits().detach())

    def solution(self) -> ModelSolution:
        """Join the types into a solution, with a model of its own."""
        values = torch.cat([period.solution.grid_values for period in self.types])
        residual = max(period.solution.residual for period in self.types)
        model, added = keeping_basis(self.model.with_parameters()), None
        if widths := {term.shape[2] for period in self.types for term in period.primitives.added}:
            by_profile = max(widths) > model.n_actions
            added = torch.cat([period.primitives.added_payoff(by_profile) for period in self.types])
        table = self.types[0].primitives.change.added
        formula = None if table is None else table.function
        solved = ModelSolution(model, values, residual, added_payoff=added, added_formula=formula)
        return solved.holding()

    def on(self, model: Model) -> "Baseline":
        """Solve it again on the points of a copy of its model. An equilibrium stays near."""
        old, cloud, types = self.model, self.model.cloud, []
        if cloud is None or model.cloud is cloud:
            return self
        payoff = carried_table(self.types[0].primitives.change.earlier_payoff, old, model)
        for m, period in enumerate(self.types):
            theta, solution = period.primitives.theta, period.solution
            primitives = Primitives(Change.none(model, payoff), m, theta)
            level = carried_values(old, model, theta, solution.grid_values).flatten(1)[:, None]
            near = ProblemSolution(problem := primitives.problem, level)
            near = problem.subsidised_to(near.policy.log_ccp) if problem.rivals.exist else near
            types.append(primitives.solve(PeriodSolution(primitives, near)))
        return Baseline(types, self.shares, self.logits)
