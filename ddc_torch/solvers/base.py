"""The interface of a solver Γ^q of y = G(y): q steps from a start, or a full solve at q = ∞."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import ClassVar

from torch import Tensor

from ddc_torch.solvers.implicit import attach_gradient
from ddc_torch.solvers.linear import solve_linear
from ddc_torch.solvers.maps import FixedPointMap, Linear, Parametrised, Solution, worst
from ddc_torch.support.torch_modes import in_any_transform, tracked, untracked


class Solver(ABC):
    """A subclass sets `name` and writes `iterate`."""

    name: ClassVar[str]
    needs_affine: ClassVar[bool] = False
    needs_contraction: ClassVar[bool] = False
    exact_slopes: ClassVar[bool] = False
    """Whether even one step has the derivative of the exact solution, at the fixed point."""
    uneven: ClassVar[bool] = False
    """Whether its progress comes in bursts, so that one small step says little of the next."""
    sees_tangents: ClassVar[bool] = False
    """Whether `iterate` asks `tracked`. If not, forward mode gives it a `tol` it never meets."""
    max_steps: ClassVar[int] = 200_000

    @abstractmethod
    def iterate(self, problem: FixedPointMap, start: Tensor, steps: int, tol: float) -> Solution:
        """Take up to `steps` steps, in differentiable operations.

        Stop at a residual of `tol` only if no gradient is tracked: a loop that returns its
        input at the fixed point would report a zero derivative.
        """

    def converge(self, problem: FixedPointMap, start: Tensor, tol: float) -> Solution:
        """Solve to `tol`. No gradient is tracked here."""
        return self.iterate(problem, start, self.max_steps, tol)

    def solve(
        self, problem: FixedPointMap, start: Tensor, q: float = math.inf, tol: float = 1e-10
    ) -> Solution:
        """Return Γ^q(start). Its derivative is unrolled at finite q, and implicit at q = ∞."""
        if q != math.inf:
            blind = not self.sees_tangents and in_any_transform()
            return self.iterate(problem, start, int(q), -math.ulp(0.0) if blind else tol)
        solution = on_plain_numbers(partial(self.converge, tol=tol), problem, start)
        value = attach_gradient(problem, solution.value)
        return replace(solution, value=value, stalled=not solution.last_residual <= tol)

    def slopes(
        self, jacobian: Linear, forcing: Tensor, guess: Tensor | None, q: float, tol: float
    ) -> Solution:
        """Return the derivative of Γ^q at its fixed point, one column for each column of ∂G/∂θ.

        A smoothed solver falls back on successive approximation there, which gives the first q
        terms of the Neumann series. `guess` only warms up an exact solve.
        """
        if self.exact_slopes or q == math.inf:
            return solve_linear(jacobian, forcing, guess, tol)
        total = forcing
        for _ in range(int(q) - 1):
            total = jacobian(total).add_(forcing)
        return Solution(total, 0.0, 0.0, int(q) - 1)


def on_plain_numbers(
    solve: Callable[..., Solution], problem: FixedPointMap, *starts: Tensor
) -> Solution:
    """Call `solve(problem, *starts)` with no derivative. Under `vmap` the worst residual counts."""
    (build, inputs), solutions = Parametrised.parts(problem), list[Solution]()

    def plain(*tensors: Tensor) -> Tensor:
        solutions.append(solve(build(*tensors[len(starts) :]), *tensors[: len(starts)]))
        return solutions[-1].value

    value = untracked(plain, *starts, *inputs)
    last = max((each.last_residual for each in solutions), key=worst)
    return replace(solutions[0], value=value, last_residual=last)


def finished(residual: float, tol: float, y: Tensor) -> bool:
    """Return whether a loop may end: it has converged or broken down, and y has no derivative."""
    return not tol < residual < math.inf and not tracked(y)
