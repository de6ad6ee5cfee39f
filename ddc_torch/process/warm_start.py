"""Solutions that follow a slowly changing θ, as in training."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ddc_torch.errors import OptionError, SolverError
from ddc_torch.process.bellman import BellmanMap
from ddc_torch.process.long_run import long_run
from ddc_torch.process.policy import Policy
from ddc_torch.solvers import Newton, Solver

_TOL = 1e-11


@dataclass
class WarmStart:
    """The last call's solutions. A copy of a model starts cold."""

    values: Tensor | None = None
    mass: Tensor | None = None

    def __deepcopy__(self, memo: Any) -> "WarmStart":
        return WarmStart()

    def solve(self, bellman: BellmanMap, n_types: int, solver: Solver, q: float) -> Tensor:
        """The values after q more steps."""
        if solver.needs_affine:
            raise OptionError(
                f'{solver.name!r} cannot solve the nonlinear Bellman equation. Use "newton", '
                '"anderson" or "sa".'
            )
        if self.values is None:
            zeros = bellman.flow.new_zeros(n_types, 1, math.prod(bellman.dynamics.shape))
            with torch.no_grad():
                self.values = Newton().solve(bellman, zeros, tol=_TOL).value
        found = solver.solve(bellman, self.values.to(bellman.flow), q, _TOL)
        failed = not found.last_residual <= (1e-8 if q == math.inf else math.inf)
        self.values = None if failed else found.value.detach()
        if failed:
            raise SolverError(
                f"The Bellman equation stopped at a residual of {found.last_residual:.1e}. Check "
                "that θ is finite, and lower the learning rate if it is not."
            )
        return found.value

    def long_run(self, policy: Policy, wanted: Tensor, remedy: str) -> Tensor:
        """The ergodic distribution."""
        start = None if self.mass is None else self.mass.to(policy.log_ccp)
        mass = long_run(policy, wanted, remedy, start).mass
        self.mass = mass.detach()
        return mass
