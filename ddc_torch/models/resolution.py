"""Copies of a model whose continuous variables have other points, or another basis."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from ddc_torch.likelihood import Observations
from ddc_torch.likelihood.observed.mismatches import renumbered, require_fitting
from ddc_torch.models.parameters import LEAST_CARRIED, ParametricStructure
from ddc_torch.parts.continuous.cloud import Cloud, Resolution
from ddc_torch.parts.continuous.enrichment import first_exponents, richer_resolution
from ddc_torch.parts.continuous.laws import Permanent
from ddc_torch.parts.continuous.network_cloud import NetworkCloud
from ddc_torch.parts.continuous.placement import further_region, long_run_region, search_region
from ddc_torch.parts.continuous.region import Region, joined_regions, union
from ddc_torch.process.layout import on_grid, remove_level_
from ddc_torch.process.policy import Policy
from ddc_torch.support.torch_modes import (
    in_any_transform,
    outside_transforms,
    rebound,
    shallow_copy,
    tracked_tensors,
)

M = TypeVar("M", bound=ParametricStructure)

_FEWEST_FUNCTIONS, _MOST_FUNCTIONS, _MOST_BY_DRAWS = 120, 2000, 600
_MOST_ENTRIES, _OFTEN_AT_EDGE = 2e8, 0.6


def at_resolution(model: M, resolution: Resolution) -> M:
    """Return a copy with this region and basis, which holds the same values and equilibrium."""
    other = copy.deepcopy(model)
    change_resolution(other, resolution)
    return other


@torch.inference_mode(False)
def change_resolution(model: ParametricStructure, resolution: Resolution | None) -> None:
    """Give the model itself this region and basis. Its parameters stay the same objects."""
    model.require_as_declared()
    device, cloud, played = model.origin.device, model.cloud, model._warm.branch.log_ccp
    was_settled = model.features_change and model.linear_utility is not None
    model._assemble(replace(model.declaration, resolution=resolution), model.n_types)
    # Only the new tables move. `functional_call` may have put other tensors in place of θ.
    for part in (model.dynamics, model.linear_utility):
        if part is not None:
            part.to(device)
    model.allowed = None if model.allowed is None else model.allowed.to(device)
    if was_settled:
        model.settled()
    if played is not None and cloud is not None and model.cloud is not None:
        ccp = cloud.carried(played.exp(), model.cloud).clamp_min(LEAST_CARRIED)
        model.equilibrium = ccp.flatten(3).mT


def follow_network(model: ParametricStructure) -> None:
    """Make the model's own tables those of the weights that its basis has now."""
    if _lags_network(model):
        placed = model.declaration.resolution
        change_resolution(model, placed and replace(placed, points=None))


def _lags_network(model: ParametricStructure) -> bool:
    cloud, basis = model.cloud, model.declaration.basis
    return isinstance(cloud, NetworkCloud) and not (basis and cloud.features.are_those_of(basis))


def keeping_basis(model: M) -> M:
    """Return the model, or a copy with the same parts, whose basis `solve` will not enrich."""
    if model.cloud is None or model.keeps_basis:
        return model
    other = shallow_copy(model)
    other.keeps_basis = True
    return other


def following(model: M, exact: Mapping[str, Tensor], stationary: bool) -> M:
    """Return the model for one call of `model(panel)`, with points that reach these values.

    Its own points move, so that later minibatches find them in place, and its tables follow a
    trained basis. While `torch.func` has put other tensors into the model, those of a copy do.
    """
    assert model.cloud is not None
    cloud, is_placed = model.cloud, model.declaration.resolution is not None
    with outside_transforms():
        values = cloud.stacked(exact)
        if not cloud.holds(values) or (not is_placed and cloud.dwarfs(values)):
            resolution = cloud.placed_in(cloud.widened(values, is_placed, stationary))
        elif _lags_network(model) or not getattr(model.declaration.basis, "is_scaled", True):
            resolution = replace(cloud.resolution, points=None)
        else:
            return model
    is_plain = not in_any_transform() and all(
        isinstance(p, nn.Parameter) for p in model.parameters()
    )
    other, warm, dynamics = model if is_plain else shallow_copy(model), model._warm, model.dynamics
    with outside_transforms():
        change_resolution(other, resolution)
    if not is_plain:
        given = dict(dynamics.named_parameters(remove_duplicate=False))
        other.dynamics = rebound(other.dynamics, given | tracked_tensors(dynamics))
    if resolution.region is cloud.region and other.dynamics.shape == dynamics.shape:
        # Only the basis has changed, so the last solution is still a good start.
        other._warm.values, other._warm.mass = warm.values, warm.mass
    return other


def covering(model: M, exact: Mapping[str, Tensor], stationary: bool = False) -> M:
    """Return the model, or a copy whose points lie around these values of its variables."""
    if (cloud := model.cloud) is None:
        return model
    region = cloud.region_for(cloud.stacked(exact), stationary)
    return model if region is cloud.region else at_resolution(model, cloud.placed_in(region))


def around_own_law(model: M) -> M:
    """Return the model, or a copy whose points lie where its θ takes an estimated law.

    As declared, they lie where the law's first values do. Points that data have placed stay.
    """
    cloud, is_placed = model.cloud, model.keeps_basis or model.declaration.resolution
    if cloud is None or is_placed or not any(law.table.reads for law in cloud.laws):
        return model
    return at_resolution(model, cloud.placed_in(own_region(model, cloud)))


def own_region(model: ParametricStructure, cloud: Cloud) -> Region:
    """Return the region of all types' long runs at the model's θ. Traits keep their ranges."""
    parts, thetas = [], model.theta.detach().cpu().split(1)
    for law in cloud.laws:
        if isinstance(law, Permanent):
            parts.append(cloud.region.marginal(np.array([cloud.names.index(law.names[0])])))
        else:
            by_type = dict.fromkeys(law.at(theta, model.names) for theta in thetas)
            parts.append(union([long_run_region([each], cloud.profiles) for each in by_type]))
    return replace(joined_regions(parts), is_provisional=cloud.region.is_provisional)


def for_search(
    model: M, panel: Observations | None = None, earlier: ParametricStructure | None = None
) -> M:
    """Return the model with the basis that an estimate begins on: a small one, if it is "auto".

    If the estimate starts from an `earlier` model with such variables, it begins on that one's.
    """
    if (cloud := model.cloud) is None or not cloud.is_automatic:
        return model
    known = None if earlier is None else earlier.cloud
    if known is not None and (known.names, known.region.bounded) == (
        cloud.names,
        cloud.region.bounded,
    ):
        resolution = known.resolution
    elif panel is None:
        resolution = Resolution(long_run_region(cloud.laws, cloud.profiles), first_exponents(cloud))
    else:
        require_fitting(model, renumbered(panel, model))
        region = search_region(cloud.laws, cloud.profiles, cloud.stacked(panel.exact))
        resolution = Resolution(region, first_exponents(cloud))
    return at_resolution(model, resolution)


@torch.no_grad()
def enriched(
    model: M, theta: Tensor, choice_values: Tensor, n_rows: int = 0, most: int = _MOST_FUNCTIONS
) -> M | None:
    """Return a copy with the next richer basis, or None if that would be too large.

    It is made for these `choice_values` at θ, (types, players, actions, L, Z), and is to be read at
    so many rows. It has about `most` functions at most.
    """
    assert model.cloud is not None
    tables = value_tables(model, theta, choice_values)
    most = most_functions(model, len(theta), n_rows, most)
    resolution = richer_resolution(
        model.cloud, tables, most, n_rows, _most_points(model, len(theta))
    )
    if resolution is None:
        return None
    if any(resolution.region.bounded):
        cloud, policy = (
            model.cloud,
            Policy(model.motion(theta).dynamics, model.log_ccp(choice_values, theta)),
        )
        if stays_at_edge(policy, model, _OFTEN_AT_EDGE):
            wider = further_region(
                cloud.laws, cloud.profiles, cloud.region, cloud.stacked(cloud.values)
            )
            resolution = replace(resolution, region=resolution.region.with_ranges_of(wider))
    return at_resolution(model, resolution)


def stays_at_edge(policy: Policy, model: ParametricStructure, share: float) -> bool:
    """Say whether agents at an end of a range expect to be at least this share as far out next."""
    cloud, shape = model.cloud, policy.dynamics.shape
    assert cloud is not None
    standard = cloud.fit.points.to(policy.log_ccp)
    for column, name, bounded in zip(standard.T, cloud.names, cloud.region.bounded, strict=True):
        if bounded and name not in cloud.traits:
            table = column.repeat(math.prod(shape) // cloud.size).view(shape)
            table = table.expand(policy.n_types, 1, policy.n_players, -1, -1)
            later = policy.propagator()(table).reshape(-1, cloud.size)
            if float((later * column)[:, column.abs() > 0.99].max()) > share:
                return True
    return False


def value_tables(model: ParametricStructure, theta: Tensor, choice_values: Tensor) -> list[Tensor]:
    """Return the tables that a basis must fit for these choice values: V, and what data read."""
    dynamics, whole = model.motion(theta).dynamics, (-1, -1, -1, *model.space.shape)
    surplus = model.shocks_at(theta).surplus(model.masked(choice_values).expand(whole), -3)[:, None]
    values = on_grid(remove_level_(surplus.clone(), dynamics, relative=True), dynamics)
    read = [dynamics.expect(values), *[choice_values.expand(whole)] * (model.n_players > 1)]
    return [values, *(table - table.mean(-3, keepdim=True) for table in read)]


@torch.no_grad()
def carried_values(old: M, new: M, theta: Tensor, choice_values: Tensor) -> Tensor:
    """Take choice values at θ from one model's points to another's, as data would read them."""
    assert old.cloud is not None and new.cloud is not None
    before, after = (sum(m.flow(theta)) if m.n_players == 1 else 0 for m in (old, new))
    later = (choice_values - before).expand(-1, -1, -1, -1, old.space.shape[1])
    return old.cloud.carried(later, new.cloud) + after


def _most_points(model: ParametricStructure, n_types: int) -> int:
    """Return the number of points on which the slopes of all types take about 600 MB."""
    n_discrete = model.n_states // model.space.n_points
    columns = n_discrete * model.n_players * n_types * (len(model.names) + model.n_actions)
    return max(1, int(0.4 * _MOST_ENTRIES / columns))


def most_functions(
    model: ParametricStructure, n_types: int, n_rows: int, most: int = _MOST_FUNCTIONS
) -> int:
    """Return the size of the largest basis that is worth its time and memory."""
    assert model.cloud is not None
    cloud, limits = model.cloud, [_MOST_ENTRIES / max(n_rows, 1), _most_points(model, n_types) / 4]
    if free := len({name for law in cloud.laws for name in law.table.reads}):
        limits.append(math.sqrt(_MOST_ENTRIES / (free * n_types * len(cloud.names))))
    if any(len(law.names) > 1 and not law.is_normal for law in cloud.laws):
        limits.append(_MOST_BY_DRAWS)
    return min(most, int(max(min(limits), _FEWEST_FUNCTIONS)))
