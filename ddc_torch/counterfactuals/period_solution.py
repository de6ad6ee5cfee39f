"""What one type does in a period: v = u + β E V′, with V = log Σ exp v, and how θ moves that.

V′ is V itself while the rules last. Before they change for the last time it is the next period's,
and a game's v is then the equilibrium of a static game in each state.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ddc_torch.counterfactuals.change import Change
from ddc_torch.counterfactuals.jacobian import solved
from ddc_torch.counterfactuals.primitives import Primitives
from ddc_torch.equations.solve import ModelSolution
from ddc_torch.errors import SolverError
from ddc_torch.process.bellman import BellmanMap, centred, masked, on_grid, surplus, valuation
from ddc_torch.process.discounted_transition import discounted
from ddc_torch.process.games.best_response import Game, Response
from ddc_torch.process.games.equilibrium import find_equilibrium
from ddc_torch.process.games.homotopy import TOL, continued
from ddc_torch.process.policy import Policy, weigh
from ddc_torch.solvers import BackwardInduction, Newton, relative_residual, solve_linear

_ROUGHEST, _SLIGHT = 1e-9, 5e-3


@dataclass(frozen=True)
class Shift:
    """The change of a behaviour along a direction."""

    values: Tensor
    """(1, columns, players, L, Z)"""
    log_ccp: Tensor
    """(columns, players, actions, L, Z)"""
    tol: float
    """To which it was solved."""
    solved: Tensor | None
    """The solver's unknown, under rules that last."""


@dataclass(frozen=True)
class Jump:
    """An equilibrium's end."""

    share: float
    """Of the way to the new rules."""
    size: float
    """The largest change of a probability, from there to the equilibrium that took its place."""


@dataclass(frozen=True, eq=False)
class PeriodSolution:
    """`level` solves `game`, which has β = 0 and the `later` values as a term, if there are any."""

    regime: Primitives
    game: Game
    level: Tensor
    """The choice values less a constant for each player, (1, 1, players × actions × states)."""
    later: "PeriodSolution | None" = None
    jump: Jump | None = None

    @staticmethod
    def of_types(solution: ModelSolution) -> list["PeriodSolution"]:
        """Each type of a solved model."""
        rules = Change.none(solution.model, solution.added_payoff)
        theta = solution.model.theta.detach()
        regimes = [Primitives(rules, kind, own) for kind, own in enumerate(theta.split(1))]
        levels = solution.grid_values.flatten(1)[:, None].split(1)
        return [PeriodSolution(own, own.game, v) for own, v in zip(regimes, levels, strict=True)]

    @staticmethod
    def lasting(
        regime: Primitives, near: "PeriodSolution | None", steps: int = 1
    ) -> "PeriodSolution":
        """Under rules that hold for ever. An equilibrium is followed from `near`, in `steps`."""
        game, model = regime.game, regime.model
        if model.n_players > 1:
            known = None if near is None else (near.game, near.level)
            return _followed(regime, game, known, steps, None)
        flow = sum(game.terms[1:], game.terms[0])
        problem = BellmanMap(model.masked(flow), game.dynamics, game.beta)
        start = flow.new_zeros(1, 1, model.n_states)
        if near is not None and not model.has_horizon:
            start = centred(near.surplus.clone(), game.dynamics)
        found = (BackwardInduction() if model.has_horizon else Newton()).solve(
            problem, start, tol=TOL
        )
        _require_solved(found.last_residual)
        values = BellmanMap(flow, game.dynamics, game.beta).choice_values(found.value)
        return PeriodSolution(regime, game, values.flatten(2))

    @staticmethod
    def before(
        later: "PeriodSolution", regime: Primitives, near: "PeriodSolution", steps: int
    ) -> "PeriodSolution":
        """One period earlier."""
        game = _static(regime, later)
        if regime.model.n_players > 1:
            known = near.game if near.later else _static(near.regime, near)
            return _followed(regime, game, (known, near.level), steps, later)
        values = sum(game.terms[1:], game.terms[0]).expand(-1, -1, -1, *game.dynamics.shape)
        return PeriodSolution(regime, game, values.reshape(1, 1, -1), later)

    @cached_property
    def policy(self) -> Policy:
        """Its choice probabilities."""
        return self.game.policy(self.level)

    @cached_property
    def grid_values(self) -> Tensor:
        """`level` as (1, players, actions, L, Z)."""
        return self.level.view_as(self.policy.log_ccp)

    @cached_property
    def surplus(self) -> Tensor:
        """The values less that constant, (1, 1, players, L, Z)."""
        return surplus(masked(self.grid_values[:, None], self.game.allowed))

    @cached_property
    def values(self) -> Tensor:
        """The ex-ante values, as in `ModelSolution.values`."""
        game, policy = self.game, self.policy
        if game.dynamics.ends:
            return self.surplus
        gap = policy.own_flow(game.terms) - self.grid_values
        if self.later is None:
            gap = gap + game.beta * policy.over_rivals(game.dynamics.expect(self.surplus))[:, 0]
        return self.surplus + self._constant(gap.mean(2)[:, None] + np.euler_gamma)

    @property
    def residual(self) -> float:
        """Of v = Φ(v), relative to v."""
        level = centred(self.grid_values[:, None].clone(), self.game.dynamics)
        return relative_residual(self.game(level).sub_(level), level)

    def shift(
        self, direction: Tensor, later: Shift | None, tol: float, start: Tensor | None = None
    ) -> Shift:
        """Given that of the next period, if the rules do not last. `start` may be near `solved`."""
        regime, policy, dynamics = self.regime, self.policy, self.game.dynamics

        def ahead(values: Tensor) -> Tensor:
            return regime.beta * policy.over_rivals(dynamics.expect(values))

        found = None
        change = regime.moved(direction, policy, (self.later or self).values)
        if later is not None:
            change = change.add_(ahead(later.values))
        if policy.n_players > 1:
            forcing = centred(change.clone(), dynamics, relative=True)
            found = solved(self._response.product, forcing, tol, start)
            change = change + self._response.whole_product(found)
            gap = (change - found.view_as(change)).mean(3)
        elif later is None:
            forcing = weigh(policy.ccp[:, None], change)
            found = on_grid(
                solved(valuation(policy, regime.beta), centred(forcing, dynamics), tol, start),
                dynamics,
            )
            change = change.add_(ahead(found))
            gap = weigh(policy.ccp[:, None], change) - found
        values = weigh(policy.ccp[:, None], change)
        log_ccp = (change - values.unsqueeze(3))[0]
        if later is None and not dynamics.ends:
            if policy.n_players > 1 and dynamics.n_exogenous > 1:
                common, gap = self._exogenous(gap, tol)
                values = (values.flatten(3).unflatten(3, (-1, common.shape[-1])) + common).view_as(
                    values
                )
            values = values + regime.beta * self._constant(gap)
        return Shift(values, log_ccp, tol, None if later or found is None else found.flatten(2))

    @torch.no_grad()
    def carried_back(self, later: Tensor) -> Tensor:
        """Roughly, the change of a game's values that such a change of the next period's brings."""
        policy, dynamics = self.policy, self.game.dynamics
        change = self.regime.beta * policy.over_rivals(dynamics.expect(later))
        change = change.expand(-1, -1, *policy.log_ccp.shape[1:]).contiguous()
        forcing = centred(change.clone(), dynamics, relative=True)
        reaction = solve_linear(self._response.product, forcing, tol=1e-3).value
        return weigh(policy.ccp[:, None], change + self._response.whole_product(reaction))

    def _exogenous(self, gap: Tensor, tol: float) -> tuple[Tensor, Tensor]:
        """β E of what relative values leave out, and the constant gap that then remains."""
        dynamics, beta = self.game.dynamics, self.regime.beta
        gap = gap.flatten(3).unflatten(3, (-1, dynamics.n_exogenous)).mean(3, keepdim=True)

        def ahead(y: Tensor) -> Tensor:
            return beta * dynamics.expect_exogenous(y.unflatten(2, gap.shape[2:]))

        found = solved(lambda y: centred(ahead(y)), centred(gap.clone()), tol, None)
        return (common := ahead(found)), gap + common - found.view_as(gap)

    def _constant(self, gap: Tensor) -> Tensor:
        """The level that the solvers leave out, from the gap that it leaves in each period."""
        return gap.mean((-2, -1), keepdim=True) / (1 - self.game.beta)

    @cached_property
    def _response(self) -> Response:
        with torch.no_grad():
            return Response(
                self.policy,
                self.level,
                self.game.beta,
                self.game.allowed,
                self.game.terms,
                relative=True,
            )


def _static(regime: Primitives, later: PeriodSolution) -> Game:
    game = regime.game
    ahead = discounted(game.beta, game.dynamics.expect(later.values))[:, 0]
    return Game([*game.terms, ahead], game.dynamics, 0.0, game.allowed)


def _followed(
    regime: Primitives,
    game: Game,
    known: tuple[Game, Tensor] | None,
    steps: int,
    later: PeriodSolution | None,
) -> PeriodSolution:
    if known is None:
        model = regime.model
        level, done = (
            regime.theta.new_zeros(1, 1, model.n_players * model.n_actions * model.n_states),
            0.0,
        )
    else:
        level, done = continued(known[0], game, known[1], 1 / steps)
    if done == 1:
        return PeriodSolution(regime, game, level, later)
    found = find_equilibrium(game, level, TOL)
    _require_solved(found.last_residual)
    size = float((game.policy(found.value).ccp - game.policy(level).ccp).abs().max())
    # A branch may end on the way to a ban, in the very states in which the ban leaves no choice.
    jumped = known is not None and size > _SLIGHT
    return PeriodSolution(regime, game, found.value, later, Jump(done, size) if jumped else None)


def _require_solved(residual: float) -> None:
    if not residual <= _ROUGHEST:
        raise SolverError(
            f"The changed model's solution stopped at a residual of {residual:.1e}. Check that the "
            "change is of a sensible size."
        )
