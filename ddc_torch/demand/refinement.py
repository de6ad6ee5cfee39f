"""Demand with continuous prices, on ever more points and polynomials until its figures settle.

The figures are means over the prices' long run. They need more points than an estimate does, and
these must lie in that long run, not around the data. A policy changes only what is paid at given
prices, so the same points serve after it.
"""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, reduce
from itertools import islice

import torch
from torch import Tensor

from ddc_torch.errors import ConvergenceWarning, warn
from ddc_torch.estimation.approximation import SETTLED
from ddc_torch.models import BrandChoice
from ddc_torch.models.resolution import change_resolution, enriched, keeping_basis
from ddc_torch.parts.continuous.cloud import Cloud, Resolution
from ddc_torch.parts.continuous.placement import long_run_region
from ddc_torch.parts.continuous.polynomials import complete_exponents, count_polynomials

_FIRST_SIZE, _FIRST_DEGREE, _FIRST_POINTS = 66, 8, (512, 2048)
_LATER = ((120, 4096), (200, 8192), (300, 16_384), (600, 32_768))
"""The number of polynomials that each later step may choose, and its number of points."""
_MOST_WORK = 2e10
"""Of types × brands² × polynomials × points, which is about a minute of one core."""
_NEGLIGIBLE, _WITHOUT_ERRORS, _ROUGH = 0.001, 0.01, 0.03
"""Changes, as shares of a figure's size: one that never matters, one that is accepted where no
standard error judges it, and one that leaves the standard errors about right."""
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
    taken, errors_on = [*islice(steps, 3)], cache(lambda each: measure(each, errors)[1])
    while True:
        (_, before), (finest, value) = taken[-2:]
        size = value.abs().clamp_min(_LEAST_SIZE)
        poorest = next(m for m, v in taken if not ((v - value).abs() > _ROUGH * size).any())
        error = errors_on(poorest) if errors else torch.full_like(value, torch.nan)
        tolerance = (_NEGLIGIBLE * size).fmax(SETTLED * error) if errors else _WITHOUT_ERRORS * size
        if (excess := float(((value - before).abs() / tolerance).max())) <= 1:
            return value, error
        if (step := next(steps, None)) is None:
            break
        taken.append(step)
    move = (
        f"{SETTLED * excess:.2g} standard errors" if errors else f"{_WITHOUT_ERRORS * excess:.1%}"
    )
    warn(
        f"The demand's figures have not settled: one still moved by {move} in the last step, to "
        f"{finest.cloud} on {finest.space.n_points:,} points. Prices may be very persistent, or a "
        "type may all but always buy the cheapest brand. Do not rely on smaller differences, or "
        "merge rare brands.",
        ConvergenceWarning,
    )
    return value, error


def _ever_finer(model: BrandChoice) -> Iterator[BrandChoice]:
    """Yield at least three copies of the model with ever more points, and then more polynomials."""
    cloud, theta = model.cloud, model.theta.detach()
    assert cloud is not None
    region = (
        long_run_region(cloud.laws, cloud.profiles) if has_normal_long_run(cloud) else cloud.region
    )
    count = len(cloud.names)
    fitting = (d for d in range(_FIRST_DEGREE + 1) if count_polynomials(count, d) <= _FIRST_SIZE)
    resolution = Resolution(region, complete_exponents(count, max(1, *fitting)))
    for n_points in _FIRST_POINTS:
        yield (model := _on_points(model, resolution, n_points))
    for step, (most, n_points) in enumerate(_LATER):
        # The utility alone shows the directions in which the values bend, and needs no solve.
        utility = reduce(torch.add, model.flow(theta))
        most = max(most, round(1.5 * len(resolution.exponents)))
        richer = enriched(model, theta, utility, most=most) or model
        assert richer.cloud is not None
        resolution = richer.cloud.resolution
        work = model.n_types * model.n_actions**2 * len(resolution.exponents) * n_points
        if step and work > _MOST_WORK:
            return
        yield (model := _on_points(model, resolution, max(n_points, richer.cloud.size)))


def _on_points(model: BrandChoice, resolution: Resolution, count: int) -> BrandChoice:
    """Return a copy with these polynomials, which also take the place of any network."""
    other = copy.deepcopy(model)
    other.declaration = replace(other.declaration, basis=None)
    change_resolution(other, replace(resolution, n_points=count, points=None))
    return keeping_basis(other)
