"""What one type does in a period: v = u + β E V′, with V = log Σ exp v, and how θ moves that.

V′ is V itself while the rules last. Before they change for the last time it is the next period's,
and a game's v is then the equilibrium of a static game in each state.
"""

from dataclasses import dataclass

from torch import Tensor

from ddc_torch.counterfactuals.change import Change
from ddc_torch.counterfactuals.primitives import Primitives
from ddc_torch.equations.solve import ModelSolution
from ddc_torch.errors import SolverError
from ddc_torch.process.decision_problem import DecisionProblem, ProblemSolution
from ddc_torch.process.policy import OptimalPolicy
from ddc_torch.process.tangent import SolutionTangent

Shift = SolutionTangent
_ROUGHEST = 1e-9


@dataclass(frozen=True)
class Jump:
    """An equilibrium's end."""

    share: float
    """Of the way to the new rules."""
    size: float
    """The largest change of a probability, from there to the equilibrium that took its place."""


@dataclass(frozen=True, eq=False)
class PeriodSolution:
    """The solution of the decision problem that these primitives pose."""

    regime: Primitives
    solution: ProblemSolution

    @staticmethod
    def of_types(solution: ModelSolution) -> list["PeriodSolution"]:
        """Each type of a solved model."""
        rules = Change.none(solution.model, solution.added_payoff)
        theta = solution.model.theta.detach()
        regimes = [Primitives(rules, kind, own) for kind, own in enumerate(theta.split(1))]
        levels = solution.grid_values.flatten(1)[:, None].split(1)
        return [
            PeriodSolution(own, ProblemSolution(own.game, level, solution.residual))
            for own, level in zip(regimes, levels, strict=True)
        ]

    @staticmethod
    def lasting(
        regime: Primitives, near: "PeriodSolution | None", steps: int = 1
    ) -> "PeriodSolution":
        """Under rules that hold for ever. An equilibrium is followed from `near`, in `steps`."""
        return _checked(regime, regime.game.solve(near.solution if near else None, steps=steps))

    @staticmethod
    def before(
        later: "PeriodSolution", regime: Primitives, near: "PeriodSolution", steps: int
    ) -> "PeriodSolution":
        """One period earlier."""
        return _checked(regime, regime.game.solve(near.solution, steps=steps, later=later.solution))

    @property
    def game(self) -> DecisionProblem:
        return self.solution.problem

    @property
    def later(self) -> ProblemSolution | None:
        return self.solution.later

    @property
    def policy(self) -> OptimalPolicy:
        return self.solution.policy

    @property
    def grid_values(self) -> Tensor:
        return self.solution.grid_values

    @property
    def surplus(self) -> Tensor:
        return self.solution.surplus

    @property
    def values(self) -> Tensor:
        return self.solution.values

    @property
    def residual(self) -> float:
        return self.solution.residual

    @property
    def jump(self) -> Jump | None:
        return Jump(self.solution.followed, self.solution.jump) if self.solution.jump else None

    def shift(
        self, direction: Tensor, later: Shift | None, tol: float, start: Tensor | None = None
    ) -> Shift:
        """Given that of the next period, if the rules do not last."""
        direct = self.regime.moved(direction, self.policy, (self.later or self.solution).values)
        return self.solution.linearisation.tangent(direct, tol, later, start)


def _checked(regime: Primitives, solution: ProblemSolution) -> PeriodSolution:
    if not solution.residual <= _ROUGHEST:
        raise SolverError(
            f"The changed model's solution stopped at a residual of {solution.residual:.1e}. Check "
            "that the change is of a sensible size."
        )
    return PeriodSolution(regime, solution)
