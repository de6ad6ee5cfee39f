"""What given conditional choice probabilities P imply, above all the transition of the state:

    F^P(x' | x) = Σ_a P(a | x) F(x' | x, a),

where a is an action profile in a game. `layout.py` describes the dimensions of the tensors.
"""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from ddc_torch.process.discounting import Weight
from ddc_torch.process.dynamics import Dynamics
from ddc_torch.process.layout import on_grid, weigh
from ddc_torch.process.rivals import FLOOR, rivals_in
from ddc_torch.shocks import Shocks
from ddc_torch.support.workspace import into


class Policy:
    """Every player's choice probabilities, from `log_ccp` (types, players, actions, L, Z)."""

    def __init__(self, dynamics: Dynamics, log_ccp: Tensor, floor: float = FLOOR) -> None:
        self.dynamics, self.log_ccp = dynamics, log_ccp
        self.n_types, self.n_players, self.n_actions = log_ccp.shape[:3]
        self.rivals = rivals_in(dynamics)(dynamics, log_ccp, floor)
        self._kept: dict[int, tuple[Dynamics, Tensor, int, Tensor]] = {}

    @property
    def ccp(self) -> Tensor:
        """The conditional choice probabilities, in the shape of `log_ccp`."""
        return self.rivals.ccp

    def propagator(self, scale: Weight = 1.0) -> Callable[[Tensor], Tensor]:
        """Return the map values ↦ scale · F^P values, on (types, columns, players, L, Z)."""
        expect, average = self.dynamics.expect, self.rivals.averager(scale)
        return lambda values: average(expect(values))

    def expect(self, values: Tensor, scale: Weight | None = None) -> Tensor:
        """Return scale · E[values(x') | x, own action], with a dimension for that action."""
        return self.rivals.mean(self.dynamics.expect(values), scale)

    def keep(self, y: Tensor, expected: Tensor) -> None:
        """Remember E[y | x, profile] for the last y with so many columns, as a sweep found it."""
        if not y.is_inference():
            self._kept[y.shape[1]] = (self.dynamics, y, y._version, expected)

    def kept(self, y: Tensor) -> Tensor | None:
        """Return the expectation that was kept for this very tensor, unless either has changed."""
        dynamics, known, version, expected = self._kept.get(y.shape[1], (None,) * 4)
        is_same = known is y and dynamics is self.dynamics and version == y._version
        return expected if is_same and not torch.is_grad_enabled() else None

    def expected(self, y: Tensor, levels: int | None = None) -> Tensor:
        """Return `Dynamics.expect` of a solver's y. It may be kept, so it must not be changed."""
        kept = self.kept(y)
        return self.dynamics.expect(on_grid(y, self.dynamics), levels) if kept is None else kept

    def push(self, mass: Tensor) -> Tensor:
        """Return the next period's distribution over states, (types, columns, L, Z)."""
        return self.dynamics.push(self.rivals.chosen(mass))

    def push_flat(self, mass: Tensor) -> Tensor:
        """Apply `push` to a solver's (types, columns, n)."""
        return self.push(mass.unflatten(-1, self.dynamics.shape)).flatten(-2)

    def expected_flow(self, term: Tensor) -> Tensor:
        """Average a term of the utility, which has no columns, over the rivals' actions."""
        return term if term.shape[2] == self.n_actions else self.rivals.mean(term[:, None])[:, 0]

    def own_flow(self, terms: Sequence[Tensor]) -> Tensor:
        """Return the expected utility of each player's own action, from the utility's terms."""
        first, *rest = map(self.expected_flow, terms)
        return sum(rest, first)

    def unfloored(self) -> "Policy":
        """Return the policy in which even a game's rarest profiles have their true probability."""
        return Policy(self.dynamics, self.log_ccp, floor=0.0) if self.rivals.is_floored else self

    def derivative(self, change: Tensor) -> "Policy":
        """Return a stand-in whose `push` is this one's derivative along a `change` of log P."""
        other = copy.copy(self)
        other.n_types, other.rivals = len(change), self.rivals.derivative(change)
        return other

    def moved_by(self, tangent: Dynamics) -> list["Policy"]:
        """Return stand-ins whose pushes add up to this one's derivative along a `tangent`."""
        stand_ins: list[Policy] = [self.under(tangent)]
        if (rivals := self.rivals.moved_by(tangent)) is not None:
            stand_ins.append(copy.copy(self))
            stand_ins[1].rivals = rivals
        return stand_ins

    def under(self, dynamics: Dynamics) -> Self:
        """Return the same probabilities, and all that was computed of them, with other dynamics."""
        other = copy.copy(self)
        other.dynamics = dynamics
        return other


class OptimalPolicy(Policy):
    """The policy of agents who act on given choice values, which their shocks have normalised.

    For the logit those values are log P. Other shocks need them beside P, to tell the expected
    shock and how P responds to a change.
    """

    def __init__(self, dynamics: Dynamics, shocks: Shocks, normalised: Tensor) -> None:
        super().__init__(dynamics, shocks.log_ccp_of_normalised(normalised, -3))
        self.shocks, self.normalised = shocks, normalised

    def expected_payoff(self, flow: Tensor) -> Tensor:
        """Return the mean of the chosen action's utility and shock, (types, 1, players, L, Z)."""
        payoff = weigh(self.ccp, into(torch.sub, flow, self.normalised))
        surplus = self.shocks.surplus_of_normalised(self.normalised, -3)
        return (payoff if surplus is None else payoff + surplus)[:, None]

    @cached_property
    def log_odds_change(self) -> Callable[[Tensor], Tensor]:
        """The map from changes of the choice values, with columns, to those of log P.

        It may be off by a constant in each state, but not for changes whose mean under P is zero.
        """
        with self.rivals.tracking():
            return self.shocks.log_odds_map(self.normalised[:, None], -3)

    def split_change(self, change: Tensor) -> tuple[Tensor, Tensor]:
        """Split changes of the choice values into those of the surplus, and of `normalised`."""
        mean = weigh(self.ccp[:, None], change)
        return mean, into(torch.sub, change, mean.unsqueeze(3))
