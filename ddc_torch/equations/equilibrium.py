"""A model as a game in choice values, whose fixed points are its equilibria."""

from torch import Tensor

from ddc_torch.models import Model
from ddc_torch.process import equilibrium
from ddc_torch.process.best_response import Game, Response
from ddc_torch.solvers import Solution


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
