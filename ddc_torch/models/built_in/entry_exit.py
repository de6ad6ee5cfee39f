"""The paper's single-agent design: entry and exit with three types.

An active firm earns (θ₁ + θ₂z₁ + θ₃z₂)·eʷ + θ₄ + θ₅z₃ + (1 − a₋₁)(θ₆ + θ₇z₄), and an inactive
one nothing. Costs carry their own sign.
"""

from typing import Any

import torch

from ddc_torch.errors import ModelError
from ddc_torch.models.base import Model
from ddc_torch.models.built_in.published import design_values
from ddc_torch.operators.discretise import tauchen
from ddc_torch.parts.argument_checks import positive_integer
from ddc_torch.parts.model_arguments import explained, offering_no_grid, require_grid_or_basis
from ddc_torch.parts.parameters.free import is_estimated
from ddc_torch.parts.states import AR1, Continuous, Controlled, LaggedAction, Variable
from ddc_torch.parts.utility.flow_utility import Feature

THETA = (
    (1.5, 1.5, -0.3, -0.3, -0.2, -0.3, -1.0),
    (0.2, 0.2, -0.2, -3.5, -2.0, -0.5, -3.0),
    (0.8, 0.8, -1.0, -1.5, -0.8, -3.0, -1.0),
)
PI = (0.5, 0.3, 0.2)

FEATURES: dict[str, Feature] = {
    "VP0": lambda x, a: a["active"] * x.w.exp(),
    "VP1": lambda x, a: a["active"] * x.w.exp() * x.z1,
    "VP2": lambda x, a: a["active"] * x.w.exp() * x.z2,
    "FC0": lambda x, a: a["active"],
    "FC1": lambda x, a: a["active"] * x.z3,
    "EC0": lambda x, a: a["active"] * (1 - x.lag),
    "EC1": lambda x, a: a["active"] * (1 - x.lag) * x.z4,
}


class EntryExit(Model):
    """The paper's model of a firm's entry and exit on 2 × n_grid⁵ states, with its θ and π.

    Args:
        beta: The discount factor.
        finite_dependence: If false, being active raises the next period's productivity w by 0.3.
        n_grid: The number of grid points for productivity and for each of the four shifters.
            With None they are continuous, and need no grid.
        rho: Their persistence. `ddc.Free` estimates one for each, on the design's grids.
        degree: For continuous variables, as in `ddc.states.Continuous`.
        options: Further arguments of `Model`.
    """

    @explained
    def __init__(
        self,
        beta: Any = 0.95,
        finite_dependence: bool = True,
        n_grid: int | None = 6,
        *,
        rho: Any = 0.6,
        degree: int | str = "auto",
        **options: Any,
    ) -> None:
        require_grid_or_basis(n_grid, degree)
        variables = (
            _continuous(rho, finite_dependence, degree)
            if n_grid is None
            else _on_grids(rho, finite_dependence, n_grid)
        )
        with offering_no_grid(n_grid):
            super().__init__(
                [LaggedAction("lag"), *variables],
                ["inactive", "active"],
                beta=beta,
                **design_values(THETA, PI, {"features": FEATURES, **options}),
            )


def _continuous(rho: Any, finite_dependence: bool, degree: int | str) -> list[Variable]:
    shift = None if finite_dependence else {"active": 0.3}
    shifters = (Continuous(f"z{k}", rho, degree=degree) for k in range(1, 5))
    return [Continuous("w", rho, intercept=0.2, shift=shift, degree=degree), *shifters]


def _on_grids(rho: Any, finite_dependence: bool, n_grid: int) -> list[Variable]:
    shifters = [_shifter(f"z{k}", rho, 0.0, n_grid) for k in range(1, 5)]
    productivity: Variable = _shifter("w", rho, 0.2, n_grid)
    if not finite_dependence:
        if is_estimated(rho):
            raise ModelError(
                "Only with finite_dependence=True or n_grid=None can rho be estimated."
            )
        low, high = (tauchen(n_grid, 0.6, intercept=c)[0] for c in (0.2, 0.5))
        grid = torch.linspace(low[0], high[-1], n_grid, dtype=low.dtype, device=low.device)
        matrices = [tauchen(n_grid, rho, intercept=c, grid=grid)[1] for c in (0.2, 0.5)]
        productivity = Controlled("w", matrices, grid)
    return [productivity, *shifters]


def _shifter(name: str, rho: Any, intercept: float, n: int) -> AR1:
    n = positive_integer(n, f"The number of points of {name!r}")
    return AR1(name, rho, intercept=intercept, grid=tauchen(n, 0.6, intercept=intercept)[0])
