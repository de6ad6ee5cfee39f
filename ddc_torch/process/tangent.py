"""The derivative of a solution along some changes of the payoffs, β and the transitions.

Let D be their *direct effect* on the choice values v = u + β E V, with V and the rivals held.
Where the envelope theorem holds, the response of the choices drops out of the values:

    dV = Σ_a P D + β F^P dV,    dv = D + β E dV.

Otherwise it stays, and dv = D + ∇Φ dv, with the best response Φ. Each change is a column. The
tangent is linear and differentiable in D, so that autograd can transpose it.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ddc_torch.process.bellman import valuation
from ddc_torch.process.discounting import Discounting
from ddc_torch.process.games.best_response import BestResponse
from ddc_torch.process.layout import on_grid, remove_level_, weigh
from ddc_torch.process.policy import OptimalPolicy
from ddc_torch.solvers import solve_linear
from ddc_torch.solvers.implicit import DerivativeSolver

solve_tangent = DerivativeSolver(
    "The derivative of the model's solution stopped at a residual of {:.1e}. The solution may be "
    "about to split or to end, or its long run may be too slow to tell. Use ddc.bootstrap, or give "
    "start=."
)


@dataclass(frozen=True)
class SolutionTangent:
    """The change of one type's solution, with a column for each direction."""

    values: Tensor
    """The change of V with its level, (1, columns, players, L, Z)."""
    choice_values: Tensor
    """The change of v less that of its surplus, (columns, players, actions, L, Z)."""
    log_ccp: Tensor
    """The change of log P in the same shape. For the logit these are the same numbers."""
    tol: float
    """The tolerance to which it was solved."""
    unknown: Tensor | None
    """What a stationary problem's linear system solved for, from which a similar one may start."""
    of_shocks: Tensor | None = None
    """The part of `values` that a change of the shocks makes directly, with one action."""


@dataclass(frozen=True)
class TangentEquations:
    """The equations above at a solution. `response` is None where the envelope theorem holds."""

    policy: OptimalPolicy
    discounting: Discounting
    response: BestResponse | None

    def tangent(
        self,
        direct: Tensor,
        tol: float,
        later: SolutionTangent | None = None,
        start: Tensor | None = None,
        of_shocks: tuple[Tensor, Tensor] | None = None,
    ) -> SolutionTangent:
        """Solve for the tangent of one type, and overwrite `direct` on the way.

        `direct` is (1, columns, players, actions, L, Z). If the next period has a solution of its
        own, `later` is its tangent. `start` is the `unknown` of a similar tangent. `of_shocks`
        has the changes of the surplus and of log P that the shocks make with the values held.
        """
        policy, dynamics, beta = self.policy, self.policy.dynamics, self.discounting.choosing
        change = direct if later is None else direct.add_(policy.expect(later.values, beta))
        unknown = None
        if of_shocks is not None:
            # A change of the surplus acts as one of all actions' values together.
            change = change.add_(of_shocks[0])
            if self.response is not None:
                change = change.add_(self.response.reaction(of_shocks[1]))
        if self.response is not None:
            unknown = self.solve(change.clone(), tol, start)
            change = change + self.response.whole_product(unknown)
        elif later is None:
            unknown = self.solve(change, tol, start)
            change = change.add_(policy.expect(on_grid(unknown, dynamics), beta))
        values, normalised = policy.split_change(change)
        if unknown is not None and later is None and not dynamics.ends:
            values = self._with_level(values, change, unknown, tol)
        log_ccp = policy.log_odds_change(normalised)
        log_ccp = log_ccp if of_shocks is None else log_ccp + of_shocks[1]
        unknown, gain = None if later else unknown, None if of_shocks is None else of_shocks[0][0]
        return SolutionTangent(values, normalised[0], log_ccp[0], tol, unknown, gain)

    def solve(
        self,
        direct: Tensor,
        tol: float,
        start: Tensor | None = None,
        solver: DerivativeSolver = solve_tangent,
    ) -> Tensor:
        """Solve for dV without its level, or else for relative dv, which overwrites `direct`."""
        policy = self.policy
        if self.response is None:
            forcing = remove_level_(weigh(policy.ccp[:, None], direct), policy.dynamics)
            return solver(valuation(policy, self.discounting), forcing, tol, start)
        forcing = remove_level_(direct, policy.dynamics, relative=True)
        return solver(self.response.product, forcing, tol, start)

    @torch.no_grad()
    def carried_back(self, later: Tensor) -> Tensor:
        """Return roughly the change of the values that such a change of next period's brings."""
        policy, response = self.policy, self.response
        change = policy.expect(later, self.discounting.choosing)
        change = change.expand(-1, -1, *policy.log_ccp.shape[1:]).contiguous()
        if response is not None:
            forcing = remove_level_(change.clone(), policy.dynamics, relative=True)
            unknown = solve_linear(response.product, forcing, tol=1e-3).value
            change += response.whole_product(unknown)
        return weigh(policy.ccp[:, None], change)

    def _with_level(self, values: Tensor, change: Tensor, unknown: Tensor, tol: float) -> Tensor:
        """Restore what the solve left out of dV, from the gap that this leaves in the equation."""
        dynamics, beta = self.policy.dynamics, self.discounting.valuing
        if self.response is None:
            gap = values - unknown.view_as(values)
        else:
            gap = (change - unknown.view_as(change)).mean(3)
        if self.response is not None and dynamics.n_exogenous > 1:
            # Relative values also lack a function of the exogenous variables.
            split = (-1, dynamics.n_exogenous)
            gap = gap.flatten(3).unflatten(3, split).mean(3, keepdim=True)
            shape = gap.shape[2:]

            def ahead(y: Tensor) -> Tensor:
                return beta * dynamics.expect_exogenous(y.unflatten(2, shape))

            lacking = solve_tangent(lambda y: remove_level_(ahead(y)), remove_level_(gap + 0), tol)
            common = ahead(lacking)
            values = (values.flatten(3).unflatten(3, split) + common).view_as(values)
            gap = gap + common - lacking.view_as(gap)
        return values + beta * self.discounting.perpetuity(gap.mean((-2, -1), keepdim=True))
