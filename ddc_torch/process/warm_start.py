"""Solutions that follow a slowly changing θ, as in training."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from torch import Tensor

from ddc_torch.errors import OptionError, SolverError
from ddc_torch.process.bellman import BellmanMap
from ddc_torch.process.ergodic.distribution import long_run
from ddc_torch.process.games.branch import Branch
from ddc_torch.process.life_cycle import LifeCycle
from ddc_torch.process.policy import Policy
from ddc_torch.solvers import BackwardInduction, Newton, Parametrised, Solver
from ddc_torch.solvers.base import on_plain_numbers
from ddc_torch.support.device_transfers import Plan
from ddc_torch.support.torch_modes import kept

_TOL = 1e-11


@dataclass
class WarmStart:
    """The last call's solutions. A copy of a model keeps only which equilibrium it plays."""

    values: Tensor | None = None
    mass: Tensor | None = None
    branch: Branch = field(default_factory=Branch)
    plan: Plan = field(default_factory=Plan)
    lacks_payoff: bool = False
    """Whether the model is that of a solution with an added payoff. A copy of it is not."""

    def __deepcopy__(self, memo: Any) -> "WarmStart":
        return WarmStart(branch=self.branch)

    def __copy__(self) -> "WarmStart":
        return WarmStart(**vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(WarmStart()) | state)

    @property
    def is_warm(self) -> bool:
        """Whether a call has left its solution."""
        return self.values is not None or self.branch.level is not None

    def solve(self, problem: Parametrised, solver: Solver, q: float) -> Tensor:
        """An agent's values after q more steps."""
        if solver.needs_affine:
            raise OptionError(
                f'{solver.name!r} cannot solve the nonlinear Bellman equation. Use "newton", '
                '"anderson" or "sa".'
            )
        assert isinstance(problem.map, BellmanMap)
        flow, size = problem.map.flow, math.prod(problem.map.dynamics.shape)
        if isinstance(problem.map.dynamics, LifeCycle):
            solver, start = BackwardInduction(), flow
        elif self.values is None or len(self.values) != len(flow):
            cold = partial(Newton().converge, tol=_TOL)
            start = on_plain_numbers(cold, problem, flow.new_zeros(len(flow), 1, size)).value
        else:
            start = self.values.to(flow.device)
        found = solver.solve(problem, start, q, _TOL)
        if not found.last_residual < (1e-8 if q == math.inf else math.inf):
            raise SolverError(
                f"The Bellman equation stopped at a residual of {found.last_residual:.1e}. Check "
                "that θ is finite, and lower the learning rate if it is not."
            )
        self.values = kept(found.value)
        return found.value

    def equilibrium(self, problem: Parametrised) -> Tensor:
        """A game's choice values."""
        level, self.branch = self.branch.follow(problem)
        return level

    def long_run(self, policy: Policy, wanted: Tensor, remedy: str) -> Tensor:
        """The ergodic distribution."""
        known = self.mass is not None and len(self.mass) == policy.n_types
        start = self.mass.to(wanted.device) if known else None  # type: ignore[union-attr]
        mass = long_run(policy, wanted, remedy, start).mass
        self.mass = kept(mass)
        return mass
