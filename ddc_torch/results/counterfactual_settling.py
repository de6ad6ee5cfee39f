"""The effects of a model with continuous variables, on a basis on which they have settled."""

from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from ddc_torch.counterfactuals.enrichment import (
    Accuracy,
    Move,
    Stage,
    largest_move,
    settle,
    typical_size,
)
from ddc_torch.counterfactuals.experiment import Experiment
from ddc_torch.counterfactuals.money import Money
from ddc_torch.results.counterfactual_effects import Effects, checked_money, effects_of, errors_of
from ddc_torch.results.standard_errors import ErrorKind, EstimateWithErrors
from ddc_torch.support.memory_limits import within_memory

_SLIGHT = 0.01
"""A change counts as at least this share of its measure's size, and a gain as so much utility."""


class SettledEffects(NamedTuple):
    """Effects with their standard errors, the stage that gave them, and its accuracy."""

    effects: tuple[Effects, Effects]
    stage: Stage
    accuracy: Accuracy


@within_memory("The counterfactual")
@torch.inference_mode(False)
@torch.no_grad()
def settled_effects(
    first: Stage,
    money: Money | None,
    result: EstimateWithErrors | None,
    kind: ErrorKind | None,
    long_run: bool = False,
) -> SettledEffects:
    """Enrich the basis until welfare and the paths have settled, or else the `long_run`."""

    @cache
    def figures(stage: Stage) -> tuple[Experiment, Effects]:
        experiment = stage.experiment.in_the_end() if long_run else stage.experiment
        return experiment, effects_of(experiment, money)

    # The first basis's errors are accurate enough for a yardstick.
    errors = errors_of(*figures(first), money, result, kind)

    def compare(stage: Stage, richer: Stage) -> Move:
        (experiment, old), (_, new) = figures(stage), figures(richer)
        name = partial(_path_name, experiment, long_run)
        # A mean among nobody is NaN on any basis.
        earlier, later = old.paths.nan_to_num(), new.paths.nan_to_num()
        moves = [largest_move(later - earlier, errors.paths, _path_sizes(experiment, later), name)]
        if not long_run and bool((new.money > 0).all()):
            sizes = new.welfare.abs().clamp_min(_SLIGHT / new.money.max())
            name = partial(_welfare_name, experiment)
            moves.append(largest_move(new.welfare - old.welfare, errors.welfare, sizes, name))
        return max(moves, key=lambda move: move.excess)

    change = first.experiment.scenario.change
    automatic = any(m.cloud and m.cloud.is_automatic for m in (change.baseline, change.model))
    stage, accuracy = settle(first, lambda s: s.richer, compare, automatic)
    if stage is not first:
        errors = errors_of(*figures(stage), money, result, kind)
    return SettledEffects(checked_money(figures(stage)[1], errors), stage, accuracy)


def _path_sizes(experiment: Experiment, paths: Tensor) -> Tensor:
    """Return the size of each path, which is its largest figure.

    A mean near zero, as of a centred variable, is no yardstick for its own error. So a level counts
    as at least its measure's root mean square, which for an action or a wage is taken as a half.
    """
    model, theta = experiment.baseline.model, experiment.theta[:1]
    spreads = [paths.new_tensor(0.5)] * model.n_actions
    spreads += [typical_size(model, f(theta)) for f in experiment.scenario.formulas[0].values()]
    spreads += spreads[:1] * (paths.shape[3] - len(spreads))
    sizes = paths.abs().amax(2, keepdim=True)
    levels = sizes[:, :2].maximum(torch.stack(spreads)[:, None])
    return torch.cat([levels, sizes[:, 2:].maximum(_SLIGHT * levels[:, :1])], 1)


def _path_name(
    experiment: Experiment, long_run: bool, m: int, side: int, period: int, measure: int, _: int
) -> str:
    figure = ("the baseline's", "the new", "the change of")[side]
    clock, steps = experiment.clock
    when = "the long run" if long_run else f"{clock} {steps[period]}"
    return (
        f"{figure} {experiment.scenario.measure_names[measure]!r} in {when}{_whose(experiment, m)}"
    )


def _welfare_name(experiment: Experiment, m: int, _: int) -> str:
    return f"welfare{_whose(experiment, m)}"


def _whose(experiment: Experiment, m: int) -> str:
    n_types = len(experiment.schedules)
    return f" for type {m + 1}" if n_types > max(m, 1) else ""
