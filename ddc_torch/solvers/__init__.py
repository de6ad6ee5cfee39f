"""Truncated fixed-point solvers. They know no economics."""

from ddc_torch.solvers.anderson import Anderson
from ddc_torch.solvers.backward import BackwardInduction
from ddc_torch.solvers.base import Solver
from ddc_torch.solvers.gmres import GMRES
from ddc_torch.solvers.linear import solve_linear
from ddc_torch.solvers.maps import (
    AffineMap,
    FixedPointMap,
    Linear,
    Parametrised,
    Solution,
    relative_residual,
)
from ddc_torch.solvers.newton import Newton
from ddc_torch.solvers.successive import SuccessiveApproximation

SOLVERS: dict[str, type[Solver]] = {
    solver.name: solver
    for solver in (GMRES, SuccessiveApproximation, Newton, Anderson, BackwardInduction)
}

__all__ = [
    "GMRES",
    "SOLVERS",
    "AffineMap",
    "Anderson",
    "BackwardInduction",
    "FixedPointMap",
    "Linear",
    "Newton",
    "Parametrised",
    "Solution",
    "Solver",
    "SuccessiveApproximation",
    "relative_residual",
    "solve_linear",
]
