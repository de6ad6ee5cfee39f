"""One of a game's equilibria, followed from one call of the model to the next."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ddc_torch.errors import ConvergenceWarning, SolverError, warn
from ddc_torch.process.games.best_response import Game
from ddc_torch.process.games.equilibrium import find_equilibrium
from ddc_torch.process.games.homotopy import LARGEST_CHANGE, TOL, continued
from ddc_torch.solvers import Newton, Parametrised, Solution
from ddc_torch.solvers.base import on_plain_numbers
from ddc_torch.solvers.implicit import attach_gradient
from ddc_torch.support.device_transfers import holds, planned_steps
from ddc_torch.support.torch_modes import kept


@dataclass(frozen=True)
class Branch:
    """Where the last call ended. With nothing known, damped best response selects."""

    log_ccp: Tensor | None = None
    """(types, players, actions, L, Z)"""
    level: Tensor | None = None
    """The choice values, unless only the probabilities were given."""
    payoffs: tuple[Tensor, ...] = ()
    """β and the utility's terms, of which `level` is an equilibrium."""

    def follow(self, problem: Parametrised) -> tuple[Tensor, "Branch"]:
        """The differentiable choice values of the game `problem`, and where that leaves this."""
        game = problem.map
        assert isinstance(game, Game) and isinstance(game.beta, Tensor)
        level = on_plain_numbers(self._solve, problem).value
        now = [kept(t) for t in (game.policy(level).log_ccp, level, game.beta + 0, *game.terms)]
        known = [tensor for tensor in now if tensor is not None]
        after = Branch(known[0], known[1], tuple(known[2:])) if len(known) == len(now) else self
        return attach_gradient(problem, level), after

    def _solve(self, game: Game) -> Solution:
        like = game.terms[0]
        if planned_steps() and self.level is not None and self.log_ccp is not None:
            found = Newton().converge(game, self.level.to(like), TOL)
            change = game.policy(found.value).ccp - self.log_ccp.to(like).exp()
            holds(change.abs() <= LARGEST_CHANGE)
            return found
        levels = [self._of_type(game.of_type(kind), kind) for kind in range(len(like))]
        return Solution(torch.cat(levels), 0.0, 0.0, 0)

    def _of_type(self, game: Game, kind: int) -> Tensor:
        like = game.terms[0]
        if not all(bool(term.isfinite().all()) for term in game.terms):
            raise SolverError("The game's payoffs are not finite. Lower the learning rate.")
        if self.log_ccp is None:
            profiles = game.dynamics.profiles
            size = len(profiles) * (int(profiles.max()) + 1)
            start = like.new_zeros(1, 1, size, *game.dynamics.shape).flatten(2)
        elif self.level is None:
            start = game.level_of(self.log_ccp[kind, None].to(like))
        else:
            beta, *terms = (payoff.to(like) for payoff in self.payoffs)
            before = replace(game, beta=beta, terms=terms).of_type(kind)
            start, done = continued(before, game, self.level[kind, None].to(like))
            if done == 1:
                return start
            warn(
                "The equilibrium of the last call ends on the way to these parameters, so the "
                "likelihood has jumped to another one. Take smaller steps, or choose one by "
                "setting model.equilibrium.",
                ConvergenceWarning,
            )
        given = self.log_ccp is not None and self.level is None
        found = find_equilibrium(game, start, TOL, damped_first=not given)
        if not found.last_residual <= 1e-9:
            raise SolverError(
                f"The game's equilibrium stopped at a residual of {found.last_residual:.1e}. Check "
                "that θ is of a sensible size, or set model.equilibrium to one of ddc.equilibria."
            )
        return found.value
