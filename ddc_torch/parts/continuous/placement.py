"""Where the points are placed: around all that the laws reach, on their own or from the data."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from ddc_torch.parts.continuous.laws import VAR, Choices, Law, Permanent
from ddc_torch.parts.continuous.region import Region, joined_regions, region_with

_PATHS, _PERIODS, _BURN_IN = 4096, 20, 100
_FEW_PERIODS, _RESTARTS = 6, 2
"""A persistent law needs further burn-ins to arrive, if its long run is far from 1."""
_FADING = 0.9
"""How much less each further period counts, in the spread of paths that begin at the data."""
_NEAR_MEAN, _NEAR_VARIANCE = 0.5, (0.4, 1.5)
_FARTHEST, _MOST_WIDENING = 1.2, 1.5
_UNKNOWN_TRAIT = (0.25, 0.75)
"""The range of a trait before any panel shows it. Logs and roots of x and of 1 − x exist here."""


def has_long_run(law: Law, profiles: Choices) -> bool:
    """Say whether the law keeps its variables from wandering off, at its first values."""
    if isinstance(law, VAR):
        return bool(abs(np.linalg.eigvals(law.parts(law.start)[0].numpy())).max() < 1 - 1e-9)
    return isinstance(law, Permanent) or _settles(_burn_in(law, profiles))


def long_run_region(laws: Sequence[Law], profiles: Choices) -> Region:
    """Return the region that the laws reach on their own, under any of the action `profiles`."""
    return joined_regions([_long_run(law, profiles) for law in laws])


def region_for(
    laws: Sequence[Law], profiles: Choices, region: Region, values: Tensor, stationary: bool
) -> Region:
    """Return the `region` itself if it suits the observed `values`, and else one that does.

    A `stationary` first state needs a known VAR's points where its long run is.
    """
    ends, parts, kept = np.cumsum([len(law.names) for law in laws]), [], True
    for law, columns in zip(laws, np.split(np.arange(ends[-1]), ends[:-1]), strict=True):
        part, observed = region.marginal(columns), values[:, columns]
        is_settled = stationary and law.is_normal and has_long_run(law, profiles)
        unknown = region.is_provisional and isinstance(law, Permanent) and law.ends is None
        if is_settled and not (law.table.reads or law.follows_action):
            new = _long_run(law, profiles)
            kept &= np.allclose(new.root, part.root) and np.allclose(new.centre, part.centre)
        elif unknown or law.table.reads or not _suits(part, observed):
            new, kept = _around(law, profiles, observed, 1 if is_settled else _MOST_WIDENING), False
        else:
            new = part
        parts.append(new)
    return region if kept else joined_regions(parts)


def search_region(laws: Sequence[Law], profiles: Choices, values: Tensor) -> Region:
    """Return the laws' own region, but with ranges that end a few periods beyond these values.

    A stock can reach far under one action, where agents would never take it.
    """
    parts = zip(laws, values.split([len(law.names) for law in laws], 1), strict=True)
    return joined_regions(
        [
            _long_run(law, profiles)
            if law.is_normal or isinstance(law, Permanent)
            else _around(law, profiles, observed, 1, _FEW_PERIODS)
            for law, observed in parts
        ]
    )


def further_region(
    laws: Sequence[Law], profiles: Choices, region: Region, points: Tensor
) -> Region:
    """Return the region, with room for twenty more periods wherever a law drifts out of its range.

    A richer basis then also tests whether the range was wide enough.
    """
    parts, n_profiles = [], profiles.taken.shape[1]
    for law, values in zip(laws, points.split([len(law.names) for law in laws], 1), strict=True):
        extremes = values[torch.cat([values.argmin(0), values.argmax(0)])]
        choices = Choices(profiles.names, profiles.taken.repeat_interleave(len(extremes), 1))
        path = [extremes.repeat(n_profiles, 1)]
        for _ in range(0 if law.is_normal else _PERIODS):
            path.append(law.next_values(law.start, path[-1], choices, torch.zeros_like(path[0])))
        parts.append(_enclosing(law, torch.stack(path)))
    reached = replace(joined_regions(parts), bounded=region.bounded)
    return region.with_ranges_of(reached) if any(region.bounded) else region


def is_narrow(standard: Tensor) -> bool:
    """Say whether normal variables, in standard units, spread much less than a sample would."""
    slack = 3 / math.sqrt(len(standard))
    return bool((standard.var(0, correction=0) < _NEAR_VARIANCE[0] - slack).any())


def _suits(region: Region, values: Tensor) -> bool:
    """Say whether one law's observed values lie inside, and fill about what a sample would."""
    standard = region.standard(values)
    if region.bounded[0]:
        return bool(standard.abs().max() <= 1 + 1e-9)
    slack = 3 / math.sqrt(len(values))
    means, variances = standard.mean(0), standard.var(0, correction=0)
    near = (_NEAR_VARIANCE[0] - slack < variances) & (variances < _NEAR_VARIANCE[1] + slack)
    inside = region.distance(standard).max() < _FARTHEST
    return bool(inside and (near & (means.abs() < _NEAR_MEAN + slack)).all())


def _around(
    law: Law, profiles: Choices, values: Tensor, most_widening: float, n_periods: int = _PERIODS
) -> Region:
    """Return the region of the observed values, and of where they go from there.

    An estimated law may be far from its first values, so the data alone speak for it.
    """
    if law.table.reads or isinstance(law, Permanent):
        region = _enclosing(law, values[None])
    else:
        firsts = values[
            torch.from_numpy(np.random.default_rng(0).integers(len(values), size=_PATHS))
        ]
        extremes = values[torch.cat([values.argmin(0), values.argmax(0)])]
        region = _enclosing(
            law, _paths(law, profiles, torch.cat([extremes, firsts]), n_periods), _FADING
        )
    widening = float(region.distance(region.standard(values)).max().clamp(1, most_widening))
    return replace(region, root=region.root * widening)


def _long_run(law: Law, profiles: Choices) -> Region:
    if isinstance(law, Permanent):
        ends = law.start.new_tensor(law.ends or _UNKNOWN_TRAIT)
        return replace(_enclosing(law, ends.view(1, 2, 1)), is_provisional=law.ends is None)
    if not isinstance(law, VAR):
        paths = _burn_in(law, profiles)
        return _enclosing(law, paths[_PERIODS:] if _settles(paths) else paths[:_PERIODS])
    if not has_long_run(law, profiles):
        return _enclosing(
            law, _paths(law, profiles, law.start.new_zeros(_PATHS, len(law.names)), _PERIODS)
        )
    rho, sigma, intercepts = (each[0].numpy() for each in law.coefficients(law.start, profiles))
    means = np.linalg.solve(np.eye(len(rho)) - rho, intercepts.T)
    if not law.is_normal:
        firsts = torch.from_numpy(np.tile(means.T, (_PATHS // len(intercepts), 1)))
        return _enclosing(law, _paths(law, profiles, firsts, _BURN_IN))
    covariance = scipy.linalg.solve_discrete_lyapunov(rho, sigma @ sigma.T)
    covariance = covariance + np.atleast_2d(np.cov(means, bias=True)) / 2
    return region_with(means.mean(1), covariance, means.min(1), means.max(1), (False,) * len(rho))


def _burn_in(law: Law, profiles: Choices) -> Tensor:
    """Simulate long paths from 1, where logs and roots exist, or from where those have got to."""
    first = paths = _paths(law, profiles, law.start.new_ones(_PATHS, len(law.names)), _BURN_IN)
    for _ in range(_RESTARTS):
        if not _settles(paths):
            paths = _paths(law, profiles, paths[-1].median(0).values.repeat(_PATHS, 1), _BURN_IN)
    return paths if _settles(paths) else first


def _settles(paths: Tensor) -> bool:
    """Say whether the paths with random actions have stopped spreading by their end."""
    middle, last = paths[[_BURN_IN // 2, -1], paths.shape[1] // 2 :]
    drift = (last.mean(0) - middle.mean(0)).abs()
    return bool(
        ((last.std(0) <= 1.25 * middle.std(0) + 1e-9) & (drift <= 0.5 * last.std(0) + 1e-9)).all()
    )


@torch.no_grad()
def _paths(law: Law, profiles: Choices, first: Tensor, n_periods: int) -> Tensor:
    """Simulate (periods, paths, variables). Half of the paths keep to one action profile."""
    rng, path = np.random.default_rng(0), [first]
    numbers = rng.integers(profiles.taken.shape[1], size=(n_periods - 1, len(first)))
    numbers[:, : len(first) // 2] = numbers[0, : len(first) // 2]
    for taken in torch.from_numpy(numbers):
        noise = torch.from_numpy(rng.standard_normal(first.shape))
        choices = Choices(profiles.names, profiles.taken[:, taken])
        path.append(law.next_values(law.start, path[-1], choices, noise))
    return torch.stack(path)


def _enclosing(law: Law, paths: Tensor, fading: float = 1.0) -> Region:
    values, bounded = paths.flatten(0, 1).numpy(), (not law.is_normal,) * len(law.names)
    weights = np.repeat(fading ** np.arange(len(paths)), paths.shape[1])
    covariance = np.atleast_2d(np.cov(values.T, aweights=weights, bias=True))
    return region_with(
        np.average(values, 0, weights), covariance, values.min(0), values.max(0), bounded
    )
