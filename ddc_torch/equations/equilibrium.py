"""A model as a game in choice values, whose fixed points are its equilibria."""

from dataclasses import replace

from torch import Tensor

from ddc_torch.models import Model
from ddc_torch.process.games import equilibrium
from ddc_torch.process.games.best_response import Game, Response
from ddc_torch.process.games.homotopy import continued
from ddc_torch.solvers import Solution

_SLIGHT = 5e-3
"""A smaller change of a probability is no jump to another equilibrium."""


def game_at(model: Model, theta: Tensor) -> Game:
    """The map Φ(θ, ·)."""
    motion = model.motion(theta)
    beta = motion.beta if model.estimates_beta else model.beta
    return Game(model.flow(theta), motion.dynamics, beta, model.allowed)


def best_response(model: Model, theta: Tensor, level: Tensor) -> Response:
    """Φ and its Jacobian at the choice values `level`, (types, 1, n)."""
    return game_at(model, theta).at(level)


def find_equilibrium(
    model: Model, theta: Tensor, start: Tensor, tol: float, damped_first: bool = True
) -> Solution:
    """One type's equilibrium from `start`, (1, 1, n). `stalled` says that none was reached."""
    return equilibrium.find_equilibrium(game_at(model, theta), start, tol, damped_first)


def follow_held(game: Game, log_ccp: Tensor, tol: float) -> tuple[Solution, float]:
    """The equilibrium that continues from these probabilities, and the size of any jump from it.

    Any probabilities are an equilibrium once each action's payoff is raised by its gap v − Φ(v).
    The equilibrium is followed while that subsidy is withdrawn, so it cannot leap to another.
    """
    level = game.level_of(log_ccp)
    subsidy = (level - game(level)).view_as(log_ccp)
    level, done = continued(replace(game, terms=[*game.terms, subsidy]), game, level)
    solution = equilibrium.find_equilibrium(game, level, tol, damped_first=done < 1)
    jump = float((game.policy(solution.value).ccp - game.policy(level).ccp).abs().max())
    return solution, jump if jump > _SLIGHT else 0.0
