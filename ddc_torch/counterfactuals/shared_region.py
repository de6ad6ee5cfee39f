"""The one region in which both sides of a counterfactual have their continuous variables' points.

It must hold wherever units go from the start, with the change and without it. The laws are
simulated at their own θ to find that. As the choices are not yet known, half of the paths keep to
one action profile, and the others choose at random.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ddc_torch.counterfactuals.change import Change
from ddc_torch.counterfactuals.initial_conditions.own_values import OwnValues
from ddc_torch.counterfactuals.timing import Timing
from ddc_torch.equations.real_values import next_values
from ddc_torch.models import Model
from ddc_torch.parts.continuous.cloud import Cloud, Resolution
from ddc_torch.parts.continuous.laws import VAR
from ddc_torch.parts.continuous.region import Region, region_with

_PATHS, _SPELL, _FEWEST_PERIODS, _LONGEST_SPELL = 1024, 8, 20, 1024
_SETTLED = 0.15
"""Paths are in their long run once a spell's mean and deviation move by less, in deviations."""
_MOST_SQUARE, _RARE = 1.6, 2e-3
"""A region holds values whose mean square is below this, and that are so rarely out of range."""


def shared_resolution(
    change: Change, own: OwnValues | None, timing: Timing, n_periods: int
) -> Resolution:
    """Return the baseline's resolution, or its basis in a region that also holds these paths.

    Without `own` values, units begin in the baseline's long run.
    """
    cloud, other = change.baseline.cloud, change.model.cloud
    assert cloud is not None and other is not None
    region, kinds = cloud.region, np.array([cloud.region.bounded, other.region.bounded])
    # A normal law, with any shocks or none, has a closed form in Hermite's polynomials.
    bounded = tuple((kinds.all(0) | ~(_is_linear(cloud) & _is_linear(other))).tolist())
    spells = [*_spells(change, own, timing, n_periods)]
    if region.is_provisional or bounded != region.bounded:
        size = max(len(cloud.resolution.exponents), 1 + len(bounded))
        exponents = cloud.exponents_within(size, int(cloud.resolution.exponents.max()))
        return Resolution(_enclosing([_of(spell, bounded) for spell in spells]), exponents)
    if own is not None:
        # A range must hold every unit. Of the normal variables, this spell has just the centre.
        first = cloud.stacked(own.exact).where(torch.from_numpy(kinds[0]), _centre(region))
        spells += [*first[torch.cat([first.argmin(0), first.argmax(0)])].split(1)]
    beyond = [_of(spell, bounded) for spell in spells if not _holds(region, spell)]
    return cloud.placed_in(_enclosing([region, *beyond])) if beyond else cloud.resolution


def _is_linear(cloud: Cloud) -> np.ndarray:
    return np.array([isinstance(law, VAR) for law in cloud.laws for _ in law.names])


def _spells(
    change: Change, own: OwnValues | None, timing: Timing, n_periods: int
) -> Iterator[Tensor]:
    """Yield both sides' values (rows, variables) in each few periods, and in any long run."""
    sides, cloud, rng = (
        (change.baseline, change.model),
        change.baseline.cloud,
        np.random.default_rng(0),
    )
    assert cloud is not None
    if own is None:
        weights, points = cloud.fit.weights.numpy(), cloud.stacked(cloud.values)
        first = points[rng.choice(cloud.size, _PATHS, p=weights)]
        first = _long_run(change.baseline, first, rng)[-_PATHS:]
    else:
        values = cloud.stacked(own.exact)
        ends = torch.cat([values.argmin(0), values.argmax(0)]).numpy()
        first = values[np.append(ends, rng.integers(len(values), size=_PATHS - len(ends)))]
    ages = len(change.baseline.dynamics.period_rows())
    count = (
        ages
        if change.baseline.has_horizon
        else max(n_periods, len(timing.first) + 1, _FEWEST_PERIODS)
    )
    for schedule in [Timing((), False), *[timing] * _moves_law(change)]:
        path, actions = [first], _actions(change.baseline, rng)
        for period in range(count - 1):
            actions[_PATHS // 2 :] = _actions(change.baseline, rng)[_PATHS // 2 :]
            path.append(_moved(sides[schedule.holds(period)], path[-1], actions, rng))
        yield from map(torch.cat, (path[k : k + _SPELL] for k in range(0, len(path), _SPELL)))
        if not (lasting := sides[schedule.later]).has_horizon:
            yield _long_run(lasting, path[-1], rng)


def _moves_law(change: Change) -> bool:
    """Say whether the change may alter where the continuous variables go."""
    old, new = change.baseline, change.model
    assert old.cloud is not None
    return new.declaration.states != old.declaration.states or any(
        not torch.equal(*(law.table.inputs(m.theta.detach().cpu(), m.names) for m in (old, new)))
        for law in old.cloud.laws
        if law.table.reads
    )


def _long_run(model: Model, first: Tensor, rng: np.random.Generator) -> Tensor:
    """Return some periods of the long run under random actions, or `first` if there is none."""
    assert model.cloud is not None
    spell, length = first, _SPELL
    while length <= _LONGEST_SPELL and not model.cloud.wandering:
        path = [spell[-_PATHS:]]
        for _ in range(length):
            path = [*path[1 - _SPELL :], _moved(model, path[-1], _actions(model, rng), rng)]
        earlier, spell, length = spell, torch.cat(path), 2 * length
        moves = (spell.mean(0) - earlier.mean(0)).abs() + (spell.std(0) - earlier.std(0)).abs()
        if not bool(moves.isfinite().all()):
            break
        if bool((moves <= _SETTLED * spell.std(0).maximum(0.1 * first.std(0)) + 1e-9).all()):
            return spell
    return first


def _actions(model: Model, rng: np.random.Generator) -> Tensor:
    return torch.from_numpy(rng.integers(model.n_actions, size=(_PATHS, model.n_players)))


def _moved(model: Model, values: Tensor, actions: Tensor, rng: np.random.Generator) -> Tensor:
    types = torch.from_numpy(np.arange(_PATHS) % model.n_types)
    return next_values(model, types, values, actions, rng)


def _centre(region: Region) -> Tensor:
    return torch.from_numpy(region.centre)


def _holds(region: Region, values: Tensor) -> bool:
    standard, bounded = region.standard(values).numpy(), np.array(region.bounded)
    outside = (abs(standard * bounded) > 1 + 1e-9).any(1).mean()
    squares = (standard * ~bounded).T @ (standard * ~bounded) / len(values)
    return bool(outside <= _RARE and np.linalg.eigvalsh(squares).max() <= _MOST_SQUARE)


def _of(values: Tensor, bounded: tuple[bool, ...]) -> Region:
    rows = values.numpy()
    covariance = np.atleast_2d(np.cov(rows.T, bias=True))
    return region_with(rows.mean(0), covariance, rows.min(0), rows.max(0), bounded)


def _enclosing(regions: Sequence[Region]) -> Region:
    """Return a region that is in every direction as wide as each of these, seen from its centre."""
    bounded = regions[0].bounded
    centres = np.stack([region.centre for region in regions])
    squares = np.stack([region.root @ region.root.T for region in regions])
    halves, centre = np.sqrt(squares.diagonal(0, 1, 2)), (centres.min(0) + centres.max(0)) / 2
    ends = (centres - halves).min(0), (centres + halves).max(0)
    squares = squares + (centres - centre)[:, :, None] * (centres - centre)[:, None]
    root = region_with(centre, squares.mean(0) / len(regions), *ends, bounded).root
    for square in squares * np.outer(~np.array(bounded), ~np.array(bounded)):
        ratios, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, square).T))
        root = root @ axes * np.sqrt(ratios.clip(1))
    return region_with(centre, root @ root.T, *ends, bounded)
