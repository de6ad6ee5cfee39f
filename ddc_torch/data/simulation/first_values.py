"""The first values of continuous variables: those that a user gives, and draws of the long run."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg
import torch
from torch import Tensor

from ddc_torch.equations.solve import ModelSolution
from ddc_torch.errors import ModelError, OptionError
from ddc_torch.models import Model
from ddc_torch.parts.argument_checks import as_float64
from ddc_torch.parts.continuous.cloud import Cloud
from ddc_torch.parts.continuous.laws import VAR, Choices, Law, Permanent
from ddc_torch.parts.continuous.placement import has_long_run
from ddc_torch.process.ergodic.moments import MomentSystem

_SETTLED = 3e-4
"""A burn-in ends when no probability or standardised moment is further from its long run."""
_LONGEST = 5000
_WITNESSES = 32
"""So many paths are run twice from different values, to see when those are forgotten."""


def given_values(model: Model, start: Any, n_units: int, label: str) -> dict[str, Tensor]:
    """Return each unit's value of the continuous variables that `start` names."""
    if model.cloud is None or not isinstance(start, Mapping | pd.DataFrame):
        return {}
    given = {}
    for name in (name for name in model.cloud.names if name in start):
        try:
            values = as_float64(start[name], f"In {label}, {name!r}")
        except ModelError as error:
            raise OptionError(str(error)) from None
        if values.shape not in ((), (n_units,)):
            each = f", or {n_units} of them" * (n_units > 1)
            raise OptionError(f"{label} must give {name!r} one value{each}.")
        given[name] = values.expand(n_units)
    return given


def first_values(
    model: Model, given: Mapping[str, Tensor], types: Tensor, rng: np.random.Generator
) -> Tensor:
    """Return (units, variables): the `given` values, and draws of each other law's long run."""
    cloud = model.cloud
    assert cloud is not None
    theta, columns = model.theta.detach().cpu(), []
    for law in cloud.laws:
        if not (lacking := [name for name in law.names if name not in given]):
            columns.append(torch.stack([given[name] for name in law.names], 1))
            continue
        remedy = f"Give start={{{lacking[0]!r}: a value, or one for each unit, …}}."
        if isinstance(law, Permanent):
            raise OptionError(
                f"The model has no distribution for the trait {lacking[0]!r}. {remedy}"
            )
        if len(lacking) < len(law.names):
            raise OptionError(f"start lacks {lacking}. Give all of {list(law.names)}, or none.")
        columns.append(drawn := theta.new_empty(len(types), len(law.names)))
        groups = types if law.table.reads else torch.zeros_like(types)
        for group in groups.unique().tolist():
            law_at_theta = law.at(theta[group, None], model.names)
            if (
                lacking[0] in cloud.wandering
                if law_at_theta is law
                else not has_long_run(law_at_theta, cloud.profiles)
            ):
                raise ModelError(f"The law of {lacking} has no long run to draw from. {remedy}")
            members = groups == group
            drawn[members] = _long_run(cloud, law_at_theta, int(members.sum()), rng)
    return torch.cat(columns, 1)


def burn_in_length(solution: ModelSolution) -> int:
    """Return in how many periods the state reaches its long run from independent first draws.

    The discrete state is drawn from its own long run, and the values by `first_values`. The gap
    between that distribution and the joint long run is moved on until it has died away.
    """
    cloud = solution.model.cloud
    assert cloud is not None
    system, mass = (
        MomentSystem(solution.beliefs),
        solution._long_run_mass.unflatten(1, (-1, cloud.size)),
    )
    standard, on_points = cloud.fit.points.to(mass), mass.sum(1, keepdim=True)
    if cloud.follows_action:
        # Random actions have another long run, which is taken to be off by a standard deviation.
        on_points = cloud.fit.quadrature().to(mass) * (1 + standard.sum(1))
    gap = system.moments((mass.sum(2, keepdim=True) * on_points - mass).flatten(1)[:, None])
    watched = torch.cat([torch.ones_like(standard[:, :1]), standard, standard**2 / 2], 1)
    for n_periods in range(1, _LONGEST):
        gap = system.linear(gap)
        moments = system.mass(gap).view_as(mass) @ watched
        if float(moments.abs().sum(1).max()) < _SETTLED:
            return n_periods
    raise ModelError(
        f"The state does not reach its long run within {_LONGEST:,} periods. Choose the first "
        "states yourself: simulate takes them as start."
    )


def _long_run(cloud: Cloud, law: Law, count: int, rng: np.random.Generator) -> Tensor:
    """Draw from one law's long run, with any action that moves it taken at random."""
    if isinstance(law, VAR) and not law.follows_action:
        rho, sigma, intercept = (each[0].numpy() for each in law.parts(law.start))
        mean = np.linalg.solve(np.eye(len(rho)) - rho, intercept[0])
        covariance = scipy.linalg.solve_discrete_lyapunov(rho, sigma @ sigma.T)
        # Unlike Cholesky's root, the symmetric one exists for a singular covariance too.
        variances, axes = np.linalg.eigh(covariance)
        root = axes * variances.clip(0) ** 0.5 @ axes.T
        return torch.from_numpy(mean + rng.standard_normal((count, len(rho))) @ root)
    points = torch.stack([cloud.values[name] for name in law.names], 1)
    size, spread = max(count, _WITNESSES), points.std(0)
    values = points[rng.choice(cloud.size, size + _WITNESSES, p=cloud.fit.weights.numpy())]
    copied, profiles = np.r_[:size, :_WITNESSES], cloud.profiles
    for _ in range(_LONGEST):
        taken = profiles.taken[:, rng.integers(profiles.taken.shape[1], size=size)[copied]]
        noise = torch.from_numpy(rng.standard_normal((size, len(law.names)))[copied])
        values = law.next_values(law.start, values, Choices(profiles.names, taken), noise)
        if bool(((values[:_WITNESSES] - values[size:]).abs() <= _SETTLED * spread).all()):
            break
    return values[:count]
