"""A counterfactual's figures on richer and richer bases, until they have settled.

The estimate's basis was chosen for its θ, and a change or a measure can make other directions
matter. So both sides are solved again with more polynomials on more points, and the figures are
compared. How far they move is their error of approximation.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from ddc_torch.counterfactuals.experiment import Experiment
from ddc_torch.counterfactuals.grid_formula import GridFormula
from ddc_torch.counterfactuals.primitives import PeriodSolution
from ddc_torch.counterfactuals.shared_region import shared_resolution
from ddc_torch.equations.solve import ModelSolution
from ddc_torch.errors import OptionError, SizeError, SolverError
from ddc_torch.estimation.approximation import SETTLED
from ddc_torch.models import Model
from ddc_torch.models.resolution import most_functions, stays_at_edge, value_tables
from ddc_torch.parts.continuous.cloud import Cloud, Resolution
from ddc_torch.parts.continuous.enrichment import richer_resolution
from ddc_torch.parts.continuous.scatter import Scatter, count_points

_FINEST, _WITHOUT_ERROR = 3e-4, 5e-3
"""The shares of a figure's size by which it may move in any case, and if it has no error."""
_MOST_POINTS, _MOST_ENTRIES = 2**15, 2**23
"""Points are added while the basis, and the values of all types, have at most so many entries."""
_AT_EDGE = 0.95
_UNFITTED = 1e-3
"""A polynomial follows a table if it misses less than this share of its variance."""


class Solved(Protocol):
    """Anything that was solved on the points of a model."""

    @property
    def model(self) -> Model: ...


T = TypeVar("T", bound=Solved)


class Move(NamedTuple):
    """How far one figure moves with another basis."""

    excess: float
    """The move as a multiple of what is tolerated. The figure has settled up to 1."""
    size: float
    error: float
    """The figure's standard error, or NaN if the move is not measured by that."""
    figure: str


@dataclass(frozen=True)
class Accuracy:
    """The basis of a counterfactual's figures, and how far they move with another."""

    basis: str
    """The basis of the figures, in words."""
    move: Move | None
    """The move that is largest beside what is tolerated, unless none could be measured."""
    is_last_step: bool
    """Whether the other basis is the poorer one, from which the figures were enriched."""

    @property
    def settled(self) -> bool:
        """Whether every figure moves by less than is tolerated."""
        return self.move is not None and self.move.excess <= 1

    def __str__(self) -> str:
        if (move := self.move) is None:
            return f"{self.basis}; the error could not be measured"
        if move.error > 0:
            size = f"{move.size:.2g} ({move.size / move.error:.2g} standard errors)"
        else:
            size = f"{move.size:.2g} ({move.excess:.2g} times its tolerance)"
        if self.is_last_step:
            return f"{self.basis}; from a poorer basis, {move.figure} moved most, by {size}"
        return f"{self.basis}; with a richer basis, {move.figure} moves most, by {size}"

    def doubt(self) -> str | None:
        """Return the warning, if the figures have not settled."""
        if self.settled:
            return None
        return (
            f"The figures have not settled on {self}. Polynomials find a jump or a steep effect "
            "hard, and a law that moves far. Smooth any jump, as by "
            "((x.price - 3) / 0.05).sigmoid() for x.price > 3, or try a smaller change, or a "
            "grid for the hardest variable. Raise any degree that you declared."
        )


def largest_move(moves: Tensor, errors: Tensor, sizes: Tensor, name: Callable[..., str]) -> Move:
    """Judge the figures' `moves`. `name` describes the figure that has some indices.

    A figure may move by a tenth of its standard error. Its size is the yardstick where the error
    is tiny beside that, or where there is none.
    """
    sizes, errors = sizes.expand_as(moves).abs(), errors.nan_to_num(0.0)
    has_error = errors > _FINEST * _FINEST * sizes + 1e-9
    floor = sizes * torch.where(has_error, _FINEST, _WITHOUT_ERROR) + 1e-7
    excess = (moves.abs() / floor.maximum(SETTLED * errors)).nan_to_num(math.inf)
    place = tuple(int(k) for k in torch.unravel_index(excess.argmax().cpu(), excess.shape))
    error = float(errors[place]) if SETTLED * errors[place] >= floor[place] else math.nan
    return Move(float(excess[place]), float(moves[place].abs()), error, name(*place))


def require_smooth_payoff(baseline: ModelSolution) -> None:
    """Refuse an earlier counterfactual's payoff that would not survive a move to other points."""
    cloud, payoff = baseline.model.cloud, baseline.added_payoff
    if cloud is not None and payoff is not None and is_unfitted(cloud, payoff):
        raise OptionError(
            "The baseline has an added payoff, which is known only at its own points, and which no "
            "polynomial follows. Make both changes in one counterfactual of the original."
        )


def typical_size(model: Model, table: Tensor) -> Tensor:
    """Return the root mean square of a measure's table, with the points at their weights."""
    assert model.cloud is not None
    squares = table.square().expand(*table.shape[:-1], model.space.shape[1])
    return (
        squares.reshape(-1, model.cloud.size).mean(0) @ model.cloud.fit.weights.to(table)
    ).sqrt()


def settle(
    first: T,
    richer: Callable[[T], T | None],
    compare: Callable[[T, T], Move],
    is_automatic: bool,
) -> tuple[T, Accuracy]:
    """Take the `richer` while the figures move. A declared basis is kept, and only measured."""
    present, move, is_last_step = first, None, False
    with suppress(SolverError, SizeError):
        while (other := richer(present)) is not None:
            move, is_last_step = compare(present, other), False
            if move.excess <= 1 or not is_automatic:
                break
            present, is_last_step = other, True
    basis = f"{present.model.cloud}, on {present.model.space.n_points:,} points"
    return present, Accuracy(basis, move, is_last_step)


def richer_for(
    periods: Sequence[Sequence[PeriodSolution]], measures: Iterable[GridFormula], n_rows: int
) -> Resolution | None:
    """Return the next resolution for each side's solutions, type by type, and for the measures."""
    model, theta = periods[0][0].primitives.model, periods[0][0].primitives.theta
    cloud = model.cloud
    assert cloud is not None
    sides = [
        value_tables(
            side[0].primitives.model,
            torch.cat([period.primitives.theta for period in side]),
            torch.cat([period.solution.grid_values for period in side]),
        )
        for side in periods
    ]
    tables = [table for side in sides for table in side]
    pairs = (pair for side in sides[1:] for pair in zip(side, sides[0], strict=True))
    tables += [after - before for after, before in pairs if after.shape == before.shape]
    formulas = [measure(theta) for measure in measures]
    # Any basis is exact for a quadratic measure, which therefore needs no direction of its own.
    tables += [table for table in formulas if is_unfitted(cloud, table, 2)]
    for problem in (side[0].primitives.problem for side in periods):
        formulas += [
            *problem.terms,
            *problem.shocks.tensors()[1:],
            *([] if problem.allowed is None else [problem.allowed.double()]),
        ]
    most = min(most_functions(side[0].primitives.model, len(side), n_rows) for side in periods)
    # More polynomials on fewer points would be noisier, and so no richer.
    count, most = 3 * cloud.size, min(most, 2 * _MOST_ENTRIES // cloud.size)
    if any(is_unfitted(cloud, table) for table in formulas):
        # The points decide where a jump is seen to lie. With few, two bases may agree by luck.
        count, tables = _MOST_POINTS, [_without_noise(cloud, table) for table in tables]
    if (resolution := richer_resolution(cloud, tables, most)) is None:
        return None
    exponents = resolution.exponents
    values = len(periods[0]) * model.n_players * model.n_actions * model.n_states // cloud.size
    count = min(count, _MOST_POINTS, _MOST_ENTRIES // max(len(exponents), 4 * values))
    count = max(count, count_points(len(exponents)), cloud.size)
    points = Scatter(exponents, cloud.region.bounded, count, seed=int(exponents.max())).points
    return replace(resolution, points=points.numpy())


def is_unfitted(cloud: Cloud, table: Tensor, degree: int | None = None) -> bool:
    """Say whether the basis, or its polynomials up to a degree, miss much of a table."""
    if table.shape[-1] == 1:
        return False
    rows, fit = table.cpu().reshape(-1, cloud.size), cloud.fit
    count = None if degree is None else int((fit.exponents.sum(1) <= degree).sum())
    fitted = fit.coefficients(rows)[:, :count] @ fit.basis[:, :count].T
    rest, centred = rows - fitted, rows - (rows @ fit.weights)[:, None]
    missed, varied, whole = ((part.square() @ fit.weights).sum() for part in (rest, centred, rows))
    return bool(missed > _UNFITTED * varied + 1e-20 * whole)


def _without_noise(cloud: Cloud, table: Tensor) -> Tensor:
    """Keep the significant terms of a table's fit. What a fit misses leaks into all directions."""
    rows, fit = table.cpu().reshape(-1, cloud.size), cloud.fit
    coefficients = fit.coefficients(rows)
    misses = (rows - coefficients @ fit.basis.T) * fit.weights
    variances = misses.square() @ (fit.basis @ fit.inverse).square()
    return (coefficients * (coefficients.square() > 16 * variances)) @ fit.basis.T


@dataclass(eq=False)
class Stage:
    """An experiment on one basis, which leads to that on the next."""

    experiment: Experiment

    @property
    def model(self) -> Model:
        """The baseline's model, whose points and basis both sides share."""
        return self.experiment.baseline.model

    @cached_property
    @torch.no_grad()
    def richer(self) -> "Stage | None":
        """The experiment on the next basis, unless none can be afforded."""
        experiment = self.experiment
        scenario, schedules = experiment.scenario, experiment.schedules
        # The first period with the change, and else the last one, stands for all.
        changed = min(([*scenario.timing.first, True]).index(True), len(schedules[0].after) - 1)
        sides = [experiment.baseline.types, [schedule.after[changed] for schedule in schedules]]
        own = scenario.start.own_values
        resolution = richer_for(
            sides, scenario.formulas[0].values(), len(own.discrete) if own else 0
        )
        if resolution is None:
            return None
        if any(
            stays_at_edge(period.solution.policy, self.model, _AT_EDGE)
            for side in sides
            for period in side
        ):
            # The range then has to last until the discount leaves a ten-thousandth of the value.
            beta = max(float(p.primitives.transition.beta.max()) for side in sides for p in side)
            n_periods = scenario.n_periods + int(9 / max(1 - beta, 0.005))
            wider = shared_resolution(scenario.change, own, scenario.timing, n_periods).region
            resolution = replace(resolution, region=resolution.region.with_ranges_of(wider))
        return Stage(experiment.at_resolution(resolution))
