"""The figures that are reported, for each type and player and over them, with standard errors.

A *dual* array has a value in row 0 of its first dimension, and its derivatives in further rows.
"""

import math
from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor

from ddc_torch.counterfactuals.experiment import Experiment
from ddc_torch.counterfactuals.money import Money
from ddc_torch.errors import ConvergenceWarning, DDCError, SolverError, warn
from ddc_torch.inference.parameters import Parameters
from ddc_torch.inference.resampling.bootstrap import Bootstrap


@dataclass(frozen=True)
class Effects:
    """The mean over the types comes after them, and so does that over the players."""

    welfare: Tensor
    """(types + 1, players + 1)"""
    paths: Tensor
    """Before, after and the change: (types + 1, 3, periods, measures, players + 1), or empty."""
    money: Tensor
    """(types,)"""


def effects(experiment: Experiment, money: Money) -> Effects:
    """The values."""
    return Effects(*(part[0] for part in _at(experiment, money)))


def delta_errors(
    experiment: Experiment,
    money: Money,
    layout: Parameters,
    covariance: Tensor,
    known: Tensor | None,
) -> Effects:
    """From the `covariance` of the free parameters. `known` is that of `Experiment.slopes`."""
    (n_types, d), theta = experiment.theta.shape, experiment.theta
    of_theta, of_shares, of_logits = layout.jacobian.T.split(
        [n_types * d, n_types, layout.logits.numel()], 1
    )
    of_theta, of_logits = of_theta.unflatten(1, theta.shape), of_logits.unflatten(1, (n_types, -1))
    if not layout.model.type_covariates:
        of_logits = (of_shares / layout.pi.clamp_min(1e-300))[..., None]
    slopes = torch.tensordot(of_theta, experiment.slopes(of_theta.any(0), known), 2)
    if bool((used := of_shares.any(1) | of_logits.flatten(1).any(1)).any()):
        slopes[used] += experiment.share_slopes(of_shares[used], of_logits[used])
    duals = _combined(
        experiment,
        torch.cat([experiment.outputs[None], slopes[..., :-1]]),
        torch.cat([experiment.population.shares[None], slopes[..., -1]]),
        torch.cat([money(theta).T, (of_theta * money.slopes).sum(2)]),
    )
    variances = ((torch.tensordot(covariance, own[1:], 1) * own[1:]).sum(0) for own in duals)
    return Effects(*(own.clamp_min(0).sqrt() for own in variances))


def bootstrap_errors(experiment: Experiment, money: Money, draws: Bootstrap) -> Effects:
    """The model is solved again at each draw."""
    plan = experiment.plan
    for formula in filter(None, (money, plan.change.added, *plan.formulas[0].values())):
        formula.require_unchanged()
    found, jumps, like = [], 0, experiment.theta
    for draw in zip(draws.theta, draws.pi, draws._logits, strict=True):
        with suppress(DDCError):
            other = experiment.at(*(part.to(like) for part in draw))
            found.append(_at(other, money))
            jumps += any(own.jump for c in other.courses for own in (c.before, *c.after))
    if len(found) < 2:
        raise SolverError("The changed model could not be solved at the bootstrap's draws.")
    count = len(draws.theta)
    if len(found) < count:
        warn(
            f"The changed model could not be solved at {count - len(found)} of {count} draws. They "
            "are left out, so the standard errors may be too small.",
            ConvergenceWarning,
        )
    if jumps:
        warn(
            f"At {jumps} of {count} draws the equilibrium ended, and another took its place. The "
            "standard errors include those jumps.",
            ConvergenceWarning,
        )
    welfare, moves, worth = (torch.cat(own) for own in zip(*found, strict=True))
    # A ratio whose divisor can vanish has no variance.
    crossed = (worth <= 0).any(0)
    crossed = torch.cat([crossed, crossed.any()[None]])[:, None]
    moves = moves.std(0) if moves.numel() else moves[0]
    return Effects(welfare.std(0).masked_fill(crossed, math.nan), moves, worth.std(0))


def _at(experiment: Experiment, money: Money) -> tuple[Tensor, Tensor, Tensor]:
    outputs, shares = experiment.outputs, experiment.population.shares
    return _combined(experiment, outputs[None], shares[None], money(experiment.theta).T)


def _combined(
    experiment: Experiment, outputs: Tensor, shares: Tensor, money: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Duals throughout."""
    n_players, n_periods = experiment.plan.change.baseline.n_players, experiment.plan.n_periods
    inverse = torch.cat([money[:1].reciprocal(), -money[1:] / money[:1].square()])
    welfare, paths = _times(outputs[..., :n_players], inverse), outputs[..., n_players:]
    if paths.shape[2]:
        paths = paths.unflatten(2, (2, n_periods, -1, n_players))
        paths = _with_means(torch.cat([paths, paths[:, :, 1:] - paths[:, :, :1]], 2), shares)
    return _with_means(welfare, shares), paths, money


def _with_means(table: Tensor, shares: Tensor) -> Tensor:
    table = torch.cat([table, table.mean(-1, keepdim=True)], -1)
    return torch.cat([table, _times(table, shares).sum(1, keepdim=True)], 1)


def _times(table: Tensor, by_type: Tensor) -> Tensor:
    by_type = by_type.view(*by_type.shape, *[1] * (table.ndim - 2))
    return torch.cat([table[:1] * by_type[:1], table[1:] * by_type[:1] + table[:1] * by_type[1:]])
