"""What `model(panel)` keeps from one call to the next: the solution, and a game's equilibrium."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ddc_torch.errors import ConvergenceWarning, OptionError, SolverError, warn
from ddc_torch.process.decision_problem import BellmanSolution, DecisionProblem, ProblemSolution
from ddc_torch.process.ergodic.distribution import long_run
from ddc_torch.process.policy import Policy
from ddc_torch.solvers import Solution, Solver
from ddc_torch.solvers.base import on_plain_numbers
from ddc_torch.solvers.implicit import attach_gradient
from ddc_torch.support.torch_modes import kept


@dataclass(frozen=True)
class Branch:
    """The equilibrium at which the last call ended. With none, damped best response selects one."""

    log_ccp: Tensor | None = None
    """Its log probabilities, (types, players, actions, L, Z)."""
    level: Tensor | None = None
    """Its choice values, unless only the probabilities were given."""
    payoffs: tuple[Tensor, ...] = ()
    """β, the shocks' inputs and the utility's terms, of which `level` is an equilibrium."""

    def follow(self, game: DecisionProblem) -> tuple[ProblemSolution, "Branch"]:
        """Return the game's differentiable solution on this branch, and the branch from there."""
        equation = game.parametrised(lambda problem: problem)
        level = on_plain_numbers(self._solve, equation).value
        # β is copied, as an optimiser changes it in place.
        payoffs = [tensor if tensor.ndim > 1 else tensor + 0 for tensor in game.payoffs()]
        now = [kept(tensor) for tensor in (game.policy(level).log_ccp, level, *payoffs)]
        known = [tensor for tensor in now if tensor is not None]
        after = Branch(known[0], known[1], tuple(known[2:])) if len(known) == len(now) else self
        return ProblemSolution(game, attach_gradient(equation, level)), after

    def _solve(self, game: DecisionProblem) -> Solution:
        types = range(len(game.terms[0]))
        levels = [self._solve_type(game.of_type(index), index) for index in types]
        return Solution(torch.cat(levels), 0.0, 0.0, 0)

    def _solve_type(self, game: DecisionProblem, index: int) -> Tensor:
        like = game.terms[0]
        if not all(bool(term.isfinite().all()) for term in game.terms):
            raise SolverError("The game's payoffs are not finite. Lower the learning rate.")
        near: ProblemSolution | Tensor | None = None
        if self.level is not None:
            before = game.with_payoffs([payoff.to(like) for payoff in self.payoffs])
            near = ProblemSolution(before.of_type(index), self.level[index, None].to(like))
        elif self.log_ccp is not None:
            near = self.log_ccp[index, None].to(like)
        solution = game.solve(near)
        if solution.followed < 1:
            warn(
                "The equilibrium of the last call ends on the way to these parameters, so the "
                "likelihood has jumped to another one. Take smaller steps, or choose one by "
                "setting model.equilibrium.",
                ConvergenceWarning,
            )
        if not solution.residual <= 1e-9:
            raise SolverError(
                f"The game's equilibrium stopped at a residual of {solution.residual:.1e}. Check "
                "that θ is of a sensible size, or set model.equilibrium to one of ddc.equilibria."
            )
        return solution.level


@dataclass
class WarmStart:
    """The last call's solutions. A copy of a model keeps only which equilibrium it plays."""

    values: Tensor | None = None
    mass: Tensor | None = None
    branch: Branch = field(default_factory=Branch)
    lacks_payoff: bool = False
    """Whether the model is that of a solution with an added payoff. A copy of it is not."""

    def __deepcopy__(self, memo: Any) -> "WarmStart":
        return WarmStart(branch=self.branch)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(WarmStart()) | state)
        vars(self).pop("plan", None)

    def solve(self, problem: DecisionProblem, solver: Solver, q: float) -> ProblemSolution:
        """Solve from the last solution, and keep the new one. Only a single agent stops at q."""
        if problem.rivals.exist:
            solution, self.branch = self.branch.follow(problem)
            return solution
        if solver.needs_affine:
            raise OptionError(
                f'{solver.name!r} cannot solve the nonlinear Bellman equation. Use "newton", '
                '"anderson" or "sa".'
            )
        like, near = problem.terms[0], None
        if self.values is not None and len(self.values) == len(like):
            near = BellmanSolution(problem, self.values.to(like.device))
        solution = problem.solve(near, solver=solver, q=q)
        if not solution.residual < (1e-8 if q == math.inf else math.inf):
            raise SolverError(
                f"The Bellman equation stopped at a residual of {solution.residual:.1e}. Check "
                "that θ is finite, and lower the learning rate if it is not."
            )
        self.values = kept(solution.centred_values)
        return solution

    def long_run(self, policy: Policy, wanted: Tensor, remedy: str) -> Tensor:
        """Return the policy's ergodic distribution, solved from the last one, and keep it."""
        fits = self.mass is not None and len(self.mass) == policy.n_types
        start = self.mass.to(wanted.device) if fits else None  # type: ignore[union-attr]
        mass = long_run(policy, wanted, remedy, start).mass
        self.mass = kept(mass)
        return mass
