"""The reported welfare and paths, for each type and player and on average, with their errors."""

import math
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ddc_torch.counterfactuals.experiment import Experiment
from ddc_torch.counterfactuals.money import Money
from ddc_torch.errors import (
    ConvergenceWarning,
    DDCError,
    DDCWarning,
    DegenerateFitWarning,
    SizeError,
    SolverError,
    warn,
)
from ddc_torch.inference.delta_method import propagate_errors
from ddc_torch.inference.resampling.bootstrap import Bootstrap
from ddc_torch.results.standard_errors import ErrorKind, EstimateWithErrors
from ddc_torch.support.memory_limits import within_memory


class Effects(NamedTuple):
    """A counterfactual's figures. The mean over types, and over players, follows the last one."""

    welfare: Tensor
    """The gain in value, in money if there is any, (types + 1, players + 1)."""
    paths: Tensor
    """(types + 1, sides, periods, measures, players + 1), as `Experiment.reported`; or empty."""
    money: Tensor
    """The utility of one unit of money, for each type."""


@within_memory("The counterfactual")
@torch.inference_mode(False)
@torch.no_grad()
def effects_with_errors(
    experiment: Experiment,
    money: Money | None,
    result: EstimateWithErrors | None,
    kind: ErrorKind | None,
) -> tuple[Effects, Effects]:
    """Return the effects and their standard errors, which are NaN where they cannot be had."""
    values = effects_of(experiment, money)
    return checked_money(values, errors_of(experiment, values, money, result, kind))


def effects_of(experiment: Experiment, money: Money | None) -> Effects:
    """Return the effects alone, which takes no derivative."""
    inputs = _inputs(experiment, money or Money(1.0, (), experiment.theta))
    return Effects(*(part[0] for part in _figures(experiment, *(part[None] for part in inputs))))


def errors_of(
    experiment: Experiment,
    values: Effects,
    money: Money | None,
    result: EstimateWithErrors | None,
    kind: ErrorKind | None,
) -> Effects:
    """Return the standard errors of an experiment's effects, which are these `values`."""
    money = money or Money(1.0, (), experiment.theta)
    errors = Effects(*(part * math.nan for part in values))
    if result is not None and kind is not None:
        try:
            covariance = result._covariance(kind, _rests_on_held(experiment, money, result))
            if isinstance(kind, Bootstrap):
                errors = _bootstrap_errors(experiment, money, kind)
            else:
                errors = _delta_errors(experiment, money, result, covariance)
        except SizeError:
            raise
        except DDCError as error:
            warn(f"The {experiment.subject} has no standard errors. {error}", DDCWarning)
    return errors._replace(paths=errors.paths.masked_fill(values.paths.isnan(), math.nan))


def _delta_errors(
    experiment: Experiment, money: Money, result: EstimateWithErrors, covariance: Tensor
) -> Effects:
    """Return the figures' standard errors, from the `covariance` of the free parameters."""
    layout = result._layout
    of_theta, of_shares, of_logits = layout.unstack(layout.jacobian.T)
    if not layout.model.type_covariates:
        of_logits = (of_shares / layout.pi.clamp_min(1e-300))[..., None]
    # A loaded result has its covariance without these slopes.
    equilibrium_slopes = getattr(vars(result).get("_information"), "equilibrium_slopes", None)
    slopes = torch.tensordot(of_theta, experiment.slopes(of_theta.any(0), equilibrium_slopes), 2)
    if bool((used := of_shares.any(1) | of_logits.flatten(1).any(1)).any()):
        slopes[used] += experiment.share_slopes(of_shares[used], of_logits[used])
    tangents = (slopes[..., :-1], slopes[..., -1], (of_theta * money.slopes).sum(2))
    figures, inputs = partial(_figures, experiment), _inputs(experiment, money)
    return Effects(*propagate_errors(figures, inputs, tangents, covariance))


def _bootstrap_errors(experiment: Experiment, money: Money, draws: Bootstrap) -> Effects:
    """Return the figures' standard deviations over the draws, solving again at each."""
    scenario = experiment.scenario
    money.require_unchanged()
    for formula in filter(None, (scenario.change.added, *scenario.formulas[0].values())):
        if formula.columns:
            formula.require_unchanged()
    solved, jumps, like = [], 0, experiment.theta
    for draw in zip(draws.theta, draws.pi, draws._logits, strict=True):
        with suppress(DDCError):
            other = experiment.at(*(part.to(like) for part in draw))
            solved.append(_inputs(other, money))
            jumps += any(p.solution.jump for s in other.schedules for p in (s.before, *s.after))
    if len(solved) < 2:
        raise SolverError("The changed model could not be solved at the bootstrap's draws.")
    count = len(draws.theta)
    if len(solved) < count:
        warn(
            f"The changed model could not be solved at {count - len(solved)} of {count} draws. "
            "They are left out, so the standard errors may be too small.",
            ConvergenceWarning,
        )
    if jumps:
        warn(
            f"At {jumps} of {count} draws the equilibrium ended, and another took its place. The "
            "standard errors include those jumps.",
            ConvergenceWarning,
        )
    batch = map(torch.stack, zip(*solved, strict=True))
    welfare, paths, money_utility = _figures(experiment, *batch)
    # A ratio whose divisor can vanish has no variance.
    crossed = (money_utility <= 0).any(0)
    crossed = torch.cat([crossed, crossed.any()[None]])[:, None]
    paths = paths.std(0) if paths.numel() else paths[0]
    return Effects(welfare.std(0).masked_fill(crossed, math.nan), paths, money_utility.std(0))


def _inputs(experiment: Experiment, money: Money) -> tuple[Tensor, Tensor, Tensor]:
    return experiment.outputs, experiment.population.shares, money(experiment.theta)[:, 0]


def _figures(experiment: Experiment, outputs: Tensor, shares: Tensor, money: Tensor) -> Effects:
    """Return a batch of effects, from one of the types' outputs, shares and utilities of money."""
    n_players = experiment.scenario.change.baseline.n_players
    welfare, paths = outputs[..., :n_players] / money[..., None], outputs[..., n_players:]
    if paths.shape[2]:
        paths = experiment.reported(paths, partial(_with_means, shares=shares))
    return Effects(_with_means(welfare, shares), paths, money)


def _with_means(table: Tensor, shares: Tensor) -> Tensor:
    """Append the mean over the players to the last dimension, and over the types to the second."""
    table = torch.cat([table, table.mean(-1, keepdim=True)], -1)
    shares = shares.view(*shares.shape, *[1] * (table.ndim - 2))
    return torch.cat([table, (table * shares).sum(1, keepdim=True)], 1)


def _rests_on_held(experiment: Experiment, money: Money, result: EstimateWithErrors) -> bool:
    """Return whether a figure moves with a parameter that has no error, as at a bound."""
    model, held = result._model, [row for row in result._layout.free if row.note]
    of_outcomes = {*model.names} - {model.names[k] for k in model.choice_columns}
    if not held or any(row.role != "theta" or row.name not in of_outcomes for row in held):
        return True
    selected = torch.zeros_like(experiment.theta, dtype=torch.bool)
    selected[:, [model.names.index(row.name) for row in held]] = True
    return bool(money.slopes[selected].any() or experiment.slopes(selected, None)[selected].any())


def checked_money(values: Effects, errors: Effects) -> tuple[Effects, Effects]:
    """Return both, after a warning where the marginal utility of money is not clearly positive."""
    pairs = zip(values.money.tolist(), errors.money.tolist(), strict=True)
    for m, (utility, error) in enumerate(pairs):
        subject = f"The utility of money is {utility:.3g}"
        subject += f" for type {m + 1}" * (len(values.money) > 1)
        if not utility > 0:
            values.welfare[[m, -1]] = errors.welfare[[m, -1]] = math.nan
            warn(
                f"{subject}, which is not positive, so welfare has no figure in money. For the "
                'coefficient of a price write money="-price", or leave money out.',
                DegenerateFitWarning,
            )
        elif utility < 2 * error:
            warn(
                f"{subject}, with a standard error of {error:.3g}. It may be zero, so welfare in "
                "money has no reliable interval. Leave money out, for welfare in utility.",
                DegenerateFitWarning,
            )
    return values, errors
