"""`ddc.equilibria`: the search for all of a game's equilibria at one θ."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddc_torch.equations.solve import ModelSolution, copy_to_solve, solve, warn_of_lacking_payoff
from ddc_torch.equations.symmetry import Exchange, exchanges
from ddc_torch.errors import DDCWarning, OptionError, warn
from ddc_torch.models import Model
from ddc_torch.models.resolution import for_search
from ddc_torch.parts.argument_checks import positive_integer, positive_number, repeat_count, seeded
from ddc_torch.process.decision_problem import DecisionProblem
from ddc_torch.process.games.equilibrium import find_equilibrium, newton_steps, roaming_steps
from ddc_torch.solvers import Solution
from ddc_torch.support.memory_limits import within_memory

_SAME = 1e-5
"""Two equilibria whose probabilities all differ by less than this count as one."""
_SAME_ON_AVERAGE = 0.01
"""So do two that differ only at the outermost points of continuous variables."""
_ROUGHER = 5.0
"""An equilibrium jumps if its fit misses it by so many times more than the smoothest one's."""
_MOST_MIRRORED = 200


@within_memory("The search for equilibria")
@torch.no_grad()
def equilibria(
    model: Any, *, n_starts: int = 20, seed: int = 0, tol: float = 1e-11, of_type: int | None = None
) -> list[ModelSolution]:
    """The distinct equilibria of a game that `n_starts` starts and its symmetry give.

    The first start has equal probabilities, and the others are random or lie between equilibria
    that were found. Two in three begin with Newton's method, which also finds equilibria that repel
    best response. Then each two players are exchanged in each equilibrium. A solution's `hits`
    counts the starts that reached it. More may exist, above all if some were hit only once.
    Those that jump along a continuous variable are left out, as no polynomial represents them.

    Args:
        model: The game; or a result or a solution, such as a counterfactual's `after`, with any
            payoff that was added. The equilibrium that it holds is always among those returned.
        n_starts: The number of starts. Those that reach no equilibrium are left out.
        seed: The seed of the random starts.
        tol: The tolerance on the equilibrium condition's relative residual.
        of_type: Which type's game it is, counted from 1, if there are several.
    """
    rng, tol = seeded(seed), positive_number(tol, "tol")
    n_starts = repeat_count(n_starts, "n_starts")
    warn_of_lacking_payoff(model)
    # A result's `solution` is the user's to change.
    source = model._solution_copy() if hasattr(model, "_solution_copy") else model
    ccp: Tensor | None
    if isinstance(source, ModelSolution):
        source._require_same_model()
        model, ccp, added = copy_to_solve(source.model), source.ccp, source.added_payoff
    else:
        model = copy_to_solve(source)
        if not (model.keeps_basis or model.declaration.resolution):
            model = for_search(model)
        ccp, added = model.equilibrium, None
    chosen = _chosen_type(of_type, model.n_types)
    ccp, added = (None if table is None else table[chosen] for table in (ccp, added))
    model = (
        model if model.n_types == 1 else model.unconstrained().with_parameters(model.theta[chosen])
    )
    game = model.decision_problem(model.theta.detach()).adding(added)
    known, swaps = _Catalogue(model, game, []), list(exchanges(model))
    for attempt, level in enumerate(_starts(model, game, n_starts, rng)):
        between = _between_known(known, swaps, rng) if attempt % 3 == 2 else None
        reached = None
        if between is not None or attempt % 3:
            reached = roaming_steps(game.at, level if between is None else between, tol)
        if reached is None or reached.stalled:
            reached = find_equilibrium(game.at, level, tol)
        known.add(_smoothed(model, game, reached, tol), hits=1)
    known.keep_smooth()
    if ccp is not None:
        known.add(newton_steps(game.at, game.level_of(model.log_ccp_from(ccp)), tol))
    _add_mirror_images(known, swaps, tol)
    distinct = [
        ModelSolution(
            model.with_parameters(),
            entry.solution.value.view_as(entry.ccp),
            entry.solution.last_residual,
            added_payoff=added,
            hits=entry.hits,
        ).holding()
        for entry in known.entries
    ]
    if model.cloud is None or added is not None:
        return distinct
    # Each gets the basis on which its own probabilities settle.
    return [replace(solve(each.model, init=each, tol=tol), hits=each.hits) for each in distinct]


def _chosen_type(of_type: int | None, n_types: int) -> slice:
    number = 1 if of_type is None else positive_integer(of_type, "of_type", OptionError)
    if number > n_types or (of_type is None and n_types > 1):
        raise OptionError(
            f"Each type has its own equilibria, and the model has {n_types}. Search one at a time, "
            f"with of_type from 1 to {n_types}."
        )
    return slice(number - 1, number)


@dataclass
class _Entry:
    solution: Solution
    ccp: Tensor
    hits: int


@dataclass
class _Catalogue:
    """The distinct equilibria, in the order in which they were found."""

    model: Model
    game: DecisionProblem
    entries: list[_Entry]

    def find(self, ccp: Tensor) -> _Entry | None:
        limit = _SAME if self.model.cloud is None else _SAME_ON_AVERAGE
        return next((entry for entry in self.entries if self._gap(entry.ccp - ccp) < limit), None)

    def keep_smooth(self) -> None:
        """Drop equilibria that jump along a continuous variable, as their fit is no equilibrium."""
        if (cloud := self.model.cloud) is not None and self.entries:
            fits = (cloud.carried(entry.solution.value, cloud) for entry in self.entries)
            pairs = zip(fits, self.entries, strict=True)
            errors = [self._gap(self.game.policy(fit).ccp - entry.ccp) for fit, entry in pairs]
            limit = _ROUGHER * min(errors) + _SAME_ON_AVERAGE / 10
            self.entries = [*compress(self.entries, (error < limit for error in errors))]

    def add(self, solution: Solution, hits: int = 0) -> None:
        if solution.stalled:
            return
        ccp = self.game.policy(solution.value).ccp
        if (entry := self.find(ccp)) is None:
            self.entries.append(_Entry(solution, ccp, hits))
        else:
            entry.hits += hits

    def _gap(self, difference: Tensor) -> float:
        """Return the largest difference, after averaging over any continuous variables."""
        if (cloud := self.model.cloud) is None:
            return float(difference.abs().max())
        by_point = difference.abs().flatten(3).unflatten(3, (-1, cloud.size))
        return float((by_point @ cloud.fit.weights.to(difference)).max())


def _smoothed(model: Model, game: DecisionProblem, reached: Solution, tol: float) -> Solution:
    """Solve again from the fit, since single points may have settled on another equilibrium."""
    if (cloud := model.cloud) is None or reached.stalled:
        return reached
    again = newton_steps(game.at, cloud.carried(reached.value, cloud), tol)
    return reached if again.stalled else again


def _starts(
    model: Model, game: DecisionProblem, count: int, rng: np.random.Generator
) -> Iterator[Tensor]:
    """Yield choice values: zeros, and then a leaning for each player with noise for each level.

    Equilibria often differ in who leads in which exogenous state, so most leanings vary with that.
    """
    (n_levels, n_z), n_points = model.space.shape, model.space.n_points
    choices = (1, model.n_players, model.n_actions)
    for attempt in range(count):
        varying = min(1.0, rng.uniform(0, 3))
        draw = (1 - varying) ** 0.5 * rng.standard_normal((*choices, 1, 1))
        by_state = rng.standard_normal((*choices, 1, n_z // n_points)).repeat(n_points, -1)
        draw = draw + varying**0.5 * by_state
        draw = draw + 0.3 * rng.standard_normal((*choices, n_levels, 1))
        values = model.origin.new_tensor(draw * (attempt > 0) * rng.uniform(0.5, 2))
        yield game.level_of(model._summing_to_one(values)) if attempt else values.reshape(1, 1, -1)


def _between_known(
    known: _Catalogue, swaps: list[Exchange], rng: np.random.Generator
) -> Tensor | None:
    """Blend two known equilibria or their mirror images, by exogenous state.

    Those that repel best response tend to lie between others.
    """
    if len(known.entries) < 2:
        return None
    picks = rng.choice(len(known.entries), 2, replace=False)
    first, second = (known.entries[pick].ccp for pick in picks)
    if swaps and rng.random() < 0.5:
        second = swaps[rng.integers(len(swaps))](second)
    n_points = known.model.space.n_points
    weights = first.new_tensor(rng.uniform(size=first.shape[-1] // n_points).repeat(n_points))
    return known.game.level_of(torch.lerp(first, second, weights).clamp_min(1e-300).log())


def _add_mirror_images(known: _Catalogue, swaps: list[Exchange], tol: float) -> None:
    """Add equilibria with two players exchanged. Newton's method mends a slight asymmetry."""
    limit = len(known.entries) + _MOST_MIRRORED
    # The list grows on the way, so that images of images are found too.
    for entry in known.entries:
        for exchange in swaps:
            if known.find(exchange(entry.ccp)) is None:
                image = exchange(entry.solution.value.view_as(entry.ccp)).reshape(1, 1, -1)
                known.add(newton_steps(known.game.at, image, tol, strict=True))
            if len(known.entries) > limit:
                warn(
                    f"Exchanging the players gives more than {_MOST_MIRRORED} further equilibria, "
                    "and the rest are left out. Those differ only in the players' order.",
                    DDCWarning,
                )
                return
