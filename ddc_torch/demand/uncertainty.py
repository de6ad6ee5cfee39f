"""Standard errors of elasticities and welfare, which need one solve of the model for each type."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ddc_torch.counterfactuals.initial_conditions.population import type_shares
from ddc_torch.demand.refinement import refined
from ddc_torch.errors import OptionError, silently
from ddc_torch.inference.delta_method import propagate_errors
from ddc_torch.models import BrandChoice
from ddc_torch.parts.argument_checks import repeat_count, require_float64, seeded
from ddc_torch.parts.states import Controlled
from ddc_torch.results.result import Result
from ddc_torch.support.memory_limits import within_memory
from ddc_torch.support.misuse import refuse_arrays

Source = Result | BrandChoice


def brand_model(source: Any) -> BrandChoice:
    """Return the model of a result, or the model itself, if it is one that demand can analyse."""
    model = source._model if isinstance(source, Result) else source
    if not isinstance(model, BrandChoice):
        raise OptionError(
            f"This needs a BrandChoice model or its estimate, but got a {type(model).__name__}. "
            "Build one with ddc.demand.build; for other models see ddc.counterfactual."
        )
    require_float64(model.theta)
    space, prices = model.space, model.price_process.names
    points = space.n_points * math.prod(space.axis(name).size for name in prices)
    controlled = any(isinstance(variable, Controlled) for variable in model.declaration.states)
    controlled |= model.cloud is not None and model.cloud.follows_action
    other_states = (
        controlled or space.shape != (model.n_actions, points) or space.points.keys() - prices
    )
    if model.allowed is not None or model.is_game or other_states:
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
    by_type: Callable[[BrandChoice, Tensor, bool], Tensor],
    figures: Callable[[Tensor, Tensor, Tensor], Tensor],
    errors: str | None,
    n_draws: int,
    seed: int,
) -> tuple[Tensor, Tensor]:
    """Return the value of `figures(types' responses, θ, π)`, and its standard errors or NaN.

    `by_type(model, θᵐ, slopes)` gives a type's response in row 0 and, if asked, its derivatives
    below. `figures` takes a batch of points, in a first dimension.
    """
    check_errors(errors, n_draws, seed)
    model, errors = brand_model(source), errors if isinstance(source, Result) else None
    if isinstance(source, Result) and errors:
        # The covariance comes first, as it may be refused, and the solves take long. Only this
        # call gives its warnings.
        source.covariance()
    on = partial(_measure_on, source, by_type, figures, n_draws, seed)
    return on(model, errors) if model.cloud is None else refined(model, on, errors)


def _measure_on(
    source: Source,
    by_type: Callable[[BrandChoice, Tensor, bool], Tensor],
    figures: Callable[[Tensor, Tensor, Tensor], Tensor],
    n_draws: int,
    seed: int,
    model: BrandChoice,
    errors: str | None,
) -> tuple[Tensor, Tensor]:
    """Measure on the grid or the points of `model`, which is otherwise the source's own."""
    theta = source.theta.detach()
    pi = type_shares(source, source._model if isinstance(source, Result) else source)

    def responses(theta: Tensor, slopes: bool = False) -> Tensor:
        return torch.stack([by_type(model, type_theta, slopes) for type_theta in theta])

    def at(theta: Tensor, pi: Tensor) -> Tensor:
        return figures(responses(theta)[None, :, 0], theta[None], pi[None])[0]

    if errors is None or not isinstance(source, Result):
        value = at(theta, pi)
        return value, torch.full_like(value, math.nan)
    if errors == "draws":
        with silently():
            draws = zip(*source.draws(n_draws, seed=seed), strict=True)
        return at(theta, pi), torch.stack([at(*draw) for draw in draws]).std(0)
    with silently():
        covariance = source.covariance()
    layout, solved = source._layout, responses(theta, slopes=True)
    of_theta, of_pi, _ = layout.unstack(layout.jacobian.T)
    inputs = (solved[:, 0], theta, pi)
    tangents = (torch.einsum("fmd,md...->fm...", of_theta, solved[:, 1:]), of_theta, of_pi)
    (error,) = propagate_errors(lambda *batch: [figures(*batch)], inputs, tangents, covariance)
    return figures(*(part[None] for part in inputs))[0], error


def with_overall(by_type: Tensor, pi: Tensor) -> Tensor:
    """Put the mean over the types before the types, in a table of (batch, types, ...)."""
    return torch.cat([torch.einsum("bm,bm...->b...", pi, by_type)[:, None], by_type], 1)


def type_labels(model: BrandChoice) -> list[str]:
    """Return the labels of the types that `with_overall` gives: "all", "1", "2", …"""
    return ["all", *(str(m + 1) for m in range(model.n_types))]
