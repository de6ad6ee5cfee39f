"""A solved model at real values of its variables, where a panel or a user asks for it.

It is read as the likelihood reads it: a single agent's utility is taken at the values themselves,
and all else from the fit on the points, or by interpolation on a grid.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_torch.equations.beliefs import Beliefs
from ddc_torch.errors import DDCWarning, warn
from ddc_torch.likelihood import Observations, choice_values
from ddc_torch.likelihood.observed.sites import ObservationIndex
from ddc_torch.models import Model
from ddc_torch.models.resolution import at_resolution, own_region
from ddc_torch.parts.continuous.cloud import Cloud
from ddc_torch.parts.continuous.region import Region
from ddc_torch.parts.utility.flow_utility import NonlinearUtility, UtilityFunction

_MOST_ENTRIES = 2**23
"""Rows are read in pieces, whose basis functions have at most so many values."""
_PATHS, _PERIODS = 1024, 10
_TOO_WIDE, _ROUGH = 3.0, 0.01


def choice_values_at(
    beliefs: Beliefs,
    theta: Tensor,
    grid_values: Tensor,
    states: Tensor,
    exact: Mapping[str, Tensor],
) -> Tensor:
    """Return choice values (types, players, actions, rows), with unavailable actions ruled out."""
    model, pieces = beliefs.model, []
    size = _MOST_ENTRIES // (1 if model.cloud is None else model.cloud.fit.basis.shape[1])
    for first in range(0, len(states), size):
        some = {name: values[first : first + size] for name, values in exact.items()}
        state = states[first : first + size].cpu()
        zeros, labels = torch.zeros_like(state), pd.RangeIndex(len(state))
        actions = zeros[:, None].expand(-1, model.n_players)
        rows = Observations(zeros, zeros, state, actions, labels[:1], labels, exact=some)
        sites = ObservationIndex(model, rows, once=True)
        values = choice_values(sites, theta, beliefs.flow, sites.pick(grid_values), True)
        by_player = values.unflatten(2, (model.n_players, -1)).transpose(1, 2)
        pieces.append(by_player[..., sites.cell[:, 0].to(values.device)])
    return torch.cat(pieces, -1)


def payoff_at(
    model: Model,
    function: UtilityFunction,
    theta: Tensor,
    states: Tensor | None = None,
    exact: Mapping[str, Tensor] | None = None,
) -> Tensor:
    """Evaluate a payoff as a term of the utility, at these states or else on the whole grid."""
    return NonlinearUtility(function, model.names, model._domain(states, exact))(theta)[0]


def warn_if_rough(model: Model, payoff: Tensor) -> None:
    """Warn if an added payoff that is known only on the points is missed by its fit there."""
    if (cloud := model.cloud) is None:
        return
    error = float(state_mean(model, (cloud.carried(payoff, cloud) - payoff).abs().flatten(3)).max())
    if error > _ROUGH * model.shocks_at(model.theta.detach()).typical_size(model.n_actions):
        warn(
            "The added payoff is known only on this solution's points, and a polynomial misses it "
            f"by {error:.2g} on average, so choices near a jump in it are wrong. Add the whole "
            "payoff in one counterfactual, by a function whose values do not change later.",
            DDCWarning,
        )


def beyond_the_points(cloud: Cloud, values: Tensor, tolerated: float = 0.0) -> Tensor:
    """Mark the rows of `values` at which the fit cannot be trusted.

    None is marked for a `tolerated` share of rare values, unless a trait is out of its range.
    """
    standard = cloud.region.standard(values)
    traits = [name in cloud.traits for name in cloud.names]
    far = cloud.region.distance(standard) > 1 + 1e-6
    outside = (standard[:, traits].abs() > 1 + 1e-6).any(1)
    return far if far.double().mean() > tolerated else outside


def typical_values(model: Model, mass: Tensor) -> Tensor:
    """Return values (rows, variables) that outline each type's `mass` on the points.

    They lie three deviations from its mean along each normal variable, and at it for the others.
    """
    cloud = model.cloud
    assert cloud is not None
    weights, standard = mass.cpu().unflatten(1, (-1, cloud.size)).sum(1), cloud.fit.points
    means = weights @ standard
    deviations = (weights @ standard**2 - means**2).clamp_min(0).sqrt()
    steps = 3 * (deviations * ~torch.from_numpy(np.array(cloud.region.bounded))).diag_embed()
    return cloud.region.values((means[:, None] + torch.cat([steps, -steps], 1)).flatten(0, 1))


def state_mean(model: Model, table: Tensor) -> Tensor:
    """Average a table (..., states) evenly over the discrete states, and any points by weight."""
    if model.cloud is None:
        return table.mean(-1)
    return (table.unflatten(-1, (-1, model.cloud.size)) @ model.cloud.fit.weights.to(table)).mean(
        -1
    )


def reaching(model: Model, values: Tensor) -> Model:
    """Return a copy whose points lie around these values (rows, variables), and what follows."""
    cloud = model.cloud
    assert cloud is not None
    if any(law.table.reads for law in cloud.laws):
        # The points of an estimated law are placed by the values alone, which may be just one.
        rng, path = np.random.default_rng(0), [values]
        ahead = values[torch.from_numpy(rng.integers(len(values), size=_PATHS))]
        types = torch.from_numpy(rng.integers(model.n_types, size=_PATHS))
        for _ in range(_PERIODS):
            actions = torch.from_numpy(
                rng.integers(model.n_actions, size=(_PATHS, model.n_players))
            )
            path.append(ahead := next_values(model, types, ahead, actions, rng))
        values = torch.cat([*path, path[0].repeat(_PATHS // len(values), 1)])
    return _placed_in(model, cloud, cloud.widened(values))


def narrowed_to_long_run(model: Model) -> Model:
    """Return the model, or a copy on its laws' long run if the points are spread far wider.

    They are so around data that begin far from it, and few of them then lie in the long run.
    """
    if (cloud := model.cloud) is None or model.declaration.resolution is None:
        return model
    long_run = own_region(model, cloud)
    widths, needed = (np.linalg.norm(region.root, axis=1) for region in (cloud.region, long_run))
    return _placed_in(model, cloud, long_run) if (widths > _TOO_WIDE * needed).any() else model


def _placed_in(model: Model, cloud: Cloud, region: Region) -> Model:
    moved = at_resolution(model, cloud.placed_in(region))
    # An estimate's basis was judged only where its data are.
    moved.keeps_basis = False
    return moved


def next_values(
    model: Model, types: Tensor, values: Tensor, actions: Tensor, rng: np.random.Generator
) -> Tensor:
    """Draw each unit's next values of the continuous variables, on the CPU, by its type's law."""
    cloud = model.cloud
    assert cloud is not None
    noise, theta = torch.from_numpy(rng.standard_normal(values.shape)), model.theta.detach().cpu()
    if model.n_types == 1 or not any(law.table.reads for law in cloud.laws):
        return cloud.next_values(values, actions, noise, theta[:1], model.names)
    moved = torch.empty_like(values)
    for type_index in types.unique().tolist():
        members = types == type_index
        given = (values[members], actions[members], noise[members], theta[type_index, None])
        moved[members] = cloud.next_values(*given, model.names)
    return moved
