"""The search for a game's equilibria at one θ."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddc_torch.equations.equilibrium import game_at
from ddc_torch.equations.solve import ModelSolution, copy_to_solve, warn_of_lacking_payoff
from ddc_torch.equations.symmetry import exchanges
from ddc_torch.errors import DDCWarning, OptionError, warn
from ddc_torch.limits import within_memory
from ddc_torch.models import Model
from ddc_torch.parts.arguments import positive_integer, positive_number, repeat_count, seeded
from ddc_torch.process.best_response import Game
from ddc_torch.process.equilibrium import find_equilibrium, newton_steps
from ddc_torch.solvers import Solution

_SAME = 1e-5
"""Equilibria whose probabilities all differ by less are one."""
_MOST_MIRRORED = 200


@within_memory("The search for equilibria")
@torch.no_grad()
def equilibria(
    model: Any, *, n_starts: int = 20, seed: int = 0, tol: float = 1e-11, of_type: int | None = None
) -> list[ModelSolution]:
    """The distinct equilibria of a game that `n_starts` starts and its symmetry give.

    The first start has equal probabilities. The others are random, and every second one begins
    with Newton's method, which also finds equilibria that repel best response. Then each two
    players are exchanged in each equilibrium. A solution's `hits` counts the starts that reached
    it. More equilibria may exist, above all if some were hit only once.

    Args:
        model: The game; or a result or a solution, such as a counterfactual's `after`, with any
            payoff that was added. The equilibrium that it holds is always among those returned.
        n_starts: Those that reach no equilibrium are left out.
        seed: Of the starts.
        tol: Of the equilibrium condition's relative residual.
        of_type: Which type's game it is, counted from 1, if there are several.
    """
    rng, tol = seeded(seed), positive_number(tol, "tol")
    n_starts = repeat_count(n_starts, "n_starts")
    warn_of_lacking_payoff(model)
    given = getattr(model, "solution", model)
    added = given.added_payoff if isinstance(given, ModelSolution) else None
    model = copy_to_solve(given.model if isinstance(given, ModelSolution) else given)
    held = given.ccp if isinstance(given, ModelSolution) else model.equilibrium
    chosen = _chosen_type(of_type, model.n_types)
    held, added = (None if table is None else table[chosen] for table in (held, added))
    model = model if model.n_types == 1 else model.with_parameters(model.theta[chosen])
    game = game_at(model, model.theta.detach())
    game = game if added is None else replace(game, terms=[*game.terms, added])
    known = _Catalogue(game, [])
    for attempt, level in enumerate(_starts(model, game, n_starts, rng)):
        known.add(find_equilibrium(game, level, tol, damped_first=attempt % 2 == 0), hits=1)
    if held is not None:
        known.add(newton_steps(game, game.level_of(model.log_ccp_from(held)), tol))
    _add_mirror_images(known, model, tol)
    return [
        ModelSolution(
            model.with_parameters(),
            entry.solution.value.view_as(entry.ccp),
            entry.solution.last_residual,
            added_payoff=added,
            hits=entry.hits,
        ).holding()
        for entry in known.entries
    ]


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

    game: Game
    entries: list[_Entry]

    def find(self, ccp: Tensor) -> _Entry | None:
        return next((e for e in self.entries if float((e.ccp - ccp).abs().max()) < _SAME), None)

    def add(self, solution: Solution, hits: int = 0) -> None:
        if solution.stalled:
            return
        ccp = self.game.policy(solution.value).ccp
        if (entry := self.find(ccp)) is None:
            self.entries.append(_Entry(solution, ccp, hits))
        else:
            entry.hits += hits


def _starts(model: Model, game: Game, count: int, rng: np.random.Generator) -> Iterator[Tensor]:
    """Choice values: zeros, and then a leaning for each player with noise for each level."""
    grid = (1, model.n_players, model.n_actions, *model.space.shape)
    for attempt in range(count):
        draw = rng.standard_normal((*grid[:3], 1, 1)) + 0.5 * rng.standard_normal((*grid[:4], 1))
        values = model.origin.new_tensor(draw * (attempt > 0) * rng.uniform(0, 2)).expand(grid)
        yield game.level_of(model.log_ccp(values)) if attempt else values.reshape(1, 1, -1)


def _add_mirror_images(known: _Catalogue, model: Model, tol: float) -> None:
    """Where the players are only nearly alike, Newton's method takes an image to an equilibrium."""
    swaps, limit = list(exchanges(model)), len(known.entries) + _MOST_MIRRORED
    # The list grows on the way, so that images of images are found too.
    for entry in known.entries:
        for exchange in swaps:
            if known.find(exchange(entry.ccp)) is None:
                image = exchange(entry.solution.value.view_as(entry.ccp)).reshape(1, 1, -1)
                known.add(newton_steps(known.game, image, tol, strict=True))
            if len(known.entries) > limit:
                warn(
                    f"Exchanging the players gives more than {_MOST_MIRRORED} further equilibria, "
                    "and the rest are left out. Those differ only in the players' order.",
                    DDCWarning,
                )
                return
