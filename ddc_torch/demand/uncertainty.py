"""Standard errors of anything that is built from one solve of the model for each type."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ddc_torch.counterfactuals.initial_conditions.population import type_shares
from ddc_torch.errors import OptionError
from ddc_torch.models import BrandChoice
from ddc_torch.parts.argument_checks import repeat_count, require_float64, seeded
from ddc_torch.parts.states.variables import Controlled
from ddc_torch.parts.wrong_kinds import refuse_arrays
from ddc_torch.results.result import Result
from ddc_torch.support.memory_limits import within_memory

Source = Result | BrandChoice


def brand_model(source: Any) -> BrandChoice:
    """The model of a result, or the model itself."""
    model = source._model if isinstance(source, Result) else source
    if not isinstance(model, BrandChoice):
        raise OptionError(
            f"This needs a BrandChoice model or its estimate, but got a {type(model).__name__}. "
            "Build one with ddc.demand.build; for other models see ddc.counterfactual."
        )
    require_float64(model.theta)
    points = math.prod(model.space.axis(name).size for name in model.price_process.names)
    controlled = any(isinstance(variable, Controlled) for variable in model.declaration.states)
    other_states = controlled or model.space.shape != (model.n_actions, points)
    if model.allowed is not None or model.n_players > 1 or other_states:
        raise OptionError(
            "Elasticities and welfare need one household, every brand available, and no state but "
            "the last purchase and exogenous prices. For this model use ddc.counterfactual."
        )
    return model


def check_errors(errors: str | None, n_draws: int, seed: int) -> None:
    """Refuse bad options before any work is done."""
    refuse_arrays(kind=errors)
    if errors not in ("delta", "draws", None):
        raise OptionError(
            f'The kind of standard errors is {errors!r}. Choose "delta", "draws" or None.'
        )
    if repeat_count(n_draws, "n_draws") < 2:
        raise OptionError("A standard deviation needs at least two draws. Raise n_draws.")
    seeded(seed)


@within_memory("The demand's response")
def measure(
    source: Source,
    by_type: Callable[[Tensor, bool], Tensor],
    combine: Callable[[Tensor, Tensor, Tensor], Tensor],
    errors: str | None,
    n_draws: int,
    seed: int,
) -> tuple[Tensor, Tensor]:
    """The value of `combine(types' outcomes, θ, π)`, and its standard errors or NaN.

    `by_type(θᵐ, slopes)` gives a type's outcomes in row 0 and, if asked, their slopes below.
    """
    check_errors(errors, n_draws, seed)
    theta = source.theta.detach()
    pi = type_shares(source, source._model if isinstance(source, Result) else source)

    def outcomes(theta: Tensor, slopes: bool = False) -> Tensor:
        return torch.stack([by_type(row, slopes) for row in theta])

    def solved(theta: Tensor, pi: Tensor) -> Tensor:
        return combine(outcomes(theta)[:, 0], theta, pi)

    if errors is None or not isinstance(source, Result):
        value = solved(theta, pi)
        return value, torch.full_like(value, math.nan)
    if errors == "draws":
        draws = zip(*source.draws(n_draws, seed=seed), strict=True)
        return solved(theta, pi), torch.stack([solved(*draw) for draw in draws]).std(0)
    # First, as it may refuse, and the solves take long.
    source.covariance()
    found = outcomes(theta, slopes=True)

    def linearised(moved: Tensor, pi: Tensor) -> Tensor:
        change = torch.einsum("md,md...->m...", moved - theta, found[:, 1:])
        return combine(found[:, 0] + change, moved, pi)

    delta = source.delta(linearised)
    return delta.value, delta.standard_errors


def with_overall(by_type: Tensor, pi: Tensor) -> Tensor:
    """The mean over the types, followed by each type."""
    return torch.cat([torch.tensordot(pi, by_type, 1)[None], by_type])


def type_labels(model: BrandChoice) -> list[str]:
    """The rows of `with_overall`."""
    return ["all", *(str(kind + 1) for kind in range(model.n_types))]
