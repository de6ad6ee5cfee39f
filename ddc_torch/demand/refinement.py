"""Demand with continuous prices, on ever more points and polynomials until its figures settle.

The figures are means over the prices' long run. They need more points than an estimate does, and
these must lie in that long run, not around the data. A policy changes only what is paid at given
prices, so the same points serve after it.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from ddc_torch.errors import ConvergenceWarning, warn
from ddc_torch.models import BrandChoice
from ddc_torch.models.resolution import at_resolution, enriched, keeping_basis
from ddc_torch.parts.continuous.cloud import Cloud, Resolution
from ddc_torch.parts.continuous.placement import long_run_region
from ddc_torch.parts.continuous.polynomials import complete_exponents, count_polynomials
from ddc_torch.parts.continuous.scatter import Scatter

_FIRST_SIZE, _FIRST_DEGREE, _FIRST_POINTS = 66, 8, 1024
_LATER = ((120, 4096), (200, 8192), (300, 16_384), (600, 32_768))
"""The number of polynomials that each later step may choose, and its number of points."""
_MOST_WORK = 2e10
"""Of types × brands² × polynomials × points, which is about a minute of one core."""
_SETTLED, _ENOUGH_FOR_ERRORS, _NEGLIGIBLE = 0.01, 0.02, 0.001
"""Changes, as shares of a figure's size."""
_LEAST_SIZE = 0.2
"""A figure near zero is judged as if it were this large."""


def has_normal_long_run(cloud: Cloud) -> bool:
    """Say whether the prices' long run is a normal distribution that does not depend on θ."""
    return cloud.is_given and not cloud.wandering and all(law.is_normal for law in cloud.laws)


def refined(
    model: BrandChoice,
    measure: Callable[[BrandChoice, str | None], tuple[Tensor, Tensor]],
    errors: str | None,
) -> tuple[Tensor, Tensor]:
    """Return the figures and standard errors of `measure(model, errors)` once they have settled.

    The errors cost far more than the figures and need fewer digits, so they come from the poorest
    basis that gives about the right figures.
    """
    steps = ((each, measure(each, None)[0]) for each in _ever_finer(model))
    taken = [next(steps), next(steps)]

    def go_on(tolerance: Callable[[Tensor], Tensor]) -> Tensor:
        """Go on until a step is within the tolerance, and return the last as its multiple."""
        while True:
            (_, before), (_, after) = taken[-2:]
            excess = ((after - before).abs() / tolerance(after)).max()
            if excess <= 1 or (step := next(steps, None)) is None:
                return excess
            taken.append(step)

    go_on(lambda value: _SETTLED * _size(value))
    best = taken[-1][1]
    near = (m for m, v in taken if not ((v - best).abs() > _ENOUGH_FOR_ERRORS * _size(best)).any())
    error = measure(next(near), errors)[1] if errors else torch.full_like(best, torch.nan)
    share = _NEGLIGIBLE if errors else _SETTLED
    excess = go_on(lambda value: (share * _size(value)).fmax(0.1 * error))
    finest, value = taken[-1]
    if not excess <= 1:
        move = f"{0.1 * excess:.2g} standard errors" if errors else f"{_SETTLED * excess:.1%}"
        warn(
            f"The demand's figures have not settled: one still moved by {move} in the last step, "
            f"to {finest.cloud} on {finest.space.n_points:,} points. Prices may be very "
            "persistent, or a type may all but always buy the cheapest brand. Do not rely on "
            "smaller differences, or merge rare brands.",
            ConvergenceWarning,
        )
    return value, error


def _size(value: Tensor) -> Tensor:
    return value.abs().clamp_min(_LEAST_SIZE)


def _ever_finer(model: BrandChoice) -> Iterator[BrandChoice]:
    """Yield at least two copies of the model, each with more polynomials and points."""
    cloud, theta = model.cloud, model.theta.detach()
    assert cloud is not None
    region = (
        long_run_region(cloud.laws, cloud.profiles) if has_normal_long_run(cloud) else cloud.region
    )
    count = len(cloud.names)
    fitting = (d for d in range(_FIRST_DEGREE + 1) if count_polynomials(count, d) <= _FIRST_SIZE)
    exponents = complete_exponents(count, max(1, *fitting))
    yield (model := _on_points(model, Resolution(region, exponents), _FIRST_POINTS))
    for step, (most, n_points) in enumerate(_LATER):
        # The utility alone shows the directions in which the values bend, and needs no solve.
        utility = reduce(torch.add, model.flow(theta))
        richer = enriched(model, theta, utility, most=most) or model
        assert richer.cloud is not None
        resolution = richer.cloud.resolution
        work = model.n_types * model.n_actions**2 * len(resolution.exponents) * n_points
        if step and work > _MOST_WORK:
            return
        yield (model := _on_points(model, resolution, max(n_points, richer.cloud.size)))


def _on_points(model: BrandChoice, resolution: Resolution, count: int) -> BrandChoice:
    points = Scatter(resolution.exponents, resolution.region.bounded, count).points
    return keeping_basis(at_resolution(model, replace(resolution, points=points.numpy())))
