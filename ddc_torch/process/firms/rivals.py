"""Means over anonymous rivals, from the distribution of their counts.

A rival with the role ρ is of kind j next period with the chance q_j = Σ_a P(a | ρ) T(j | ρ, a),
and is gone otherwise. The rivals are split into two halves, with the distributions p and p′ over
their counts, so that

    E[W(the rivals' next counts)] = Σ_c Σ_c′ p(c) W(c + c′) p′(c′)

is one matrix product for all levels of a role. No table has a row for each state and a column for
each next one.

A firm's expectation and the market's move are different things here. `mean` follows one firm, which
may end. `chosen` follows the market, whose mass lies on the level that stands for its structure.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddc_torch.process.discounting import Weight, discounted
from ddc_torch.process.dynamics import Dynamics
from ddc_torch.process.firms.convolution import Convolution
from ddc_torch.process.firms.tables import Industry, in_slots
from ddc_torch.process.layout import Precisions, weigh
from ddc_torch.process.rivals import FLOOR, Rivals
from ddc_torch.support.torch_modes import tracked

_PIECE = 2**21
"""The products of so many entries are made at a time, and stay in the cache."""
_OF_CHOICES = {"ccp", "_acting", "_tallies"}
"""What is computed from P alone, and so holds under any transition."""


class AnonymousRivals(Rivals):
    """A payoff is by own actions, by tallies of the rivals' too, or from `FirmDynamics.expect`."""

    exist = True
    follows_players = False
    _along: "tuple[AnonymousRivals, Tensor, Tensor] | None" = None
    """For a derivative, the rivals that it is taken at, and the changes of P and of `_chances`."""

    def __init__(self, dynamics: Dynamics, log_ccp: Tensor, floor: float = FLOOR) -> None:
        super().__init__(dynamics, log_ccp, floor)
        self._industry = cast(Industry, dynamics.industry)
        self._going, self._n_actions, self._shape = (
            self._industry.going,
            log_ccp.shape[2],
            dynamics.shape,
        )
        self._moves = cast(Tensor, dynamics.own_moves)

    def mean(self, payoff: Tensor, scale: Weight | None = None) -> Tensor:
        if self._is_by_tally(payoff):
            payoff = (self._by_tally(payoff) * self._tallies.like(payoff)[:, None, None]).sum(3)
            payoff = payoff.unsqueeze(2)
        elif payoff.shape[3] != self._n_actions:
            payoff = self._mean_of_later(payoff, self._moves)
        return payoff if scale is None else discounted(scale, payoff)

    def averager(self, scale: Weight = 1.0) -> Callable[[Tensor], Tensor]:
        weights = Precisions(discounted(scale, self.ccp[:, None]))

        def average(payoff: Tensor) -> Tensor:
            if payoff.ndim == self.ccp.ndim:
                return average(payoff[:, None])[:, 0]
            if self._along is not None:
                return discounted(scale, self._average_slope(payoff))
            return weigh(weights.like(payoff), self.mean(payoff))

        return average

    def totals(self, means: Tensor) -> Tensor:
        industry = self._industry
        by_structure = self._by_structure(means * industry.weight.to(means.dtype))
        return by_structure.index_select(-2, industry.structure)

    def chosen(self, mass: Tensor) -> Tensor:
        industry, by_z = self._industry, self._by_structure(mass).mT.unsqueeze(-2)
        first, *rest = (
            (by_z * half.like(mass)[:, None]) @ other.like(mass)[:, None].mT
            for half, other in self._market_halves
        )
        joint = sum(rest, first).flatten(-2)
        places = industry.first_level[industry.market.sums.flatten()].expand(joint.shape)
        moved = joint.new_zeros(*joint.shape[:-1], self._shape[0]).scatter_add(-1, places, joint)
        return moved.mT.unsqueeze(-2)

    def derivative(self, change: Tensor) -> Rivals:
        of_ccp = self.ccp * change
        return self._changed(of_ccp, self._kind_chances(of_ccp, self._outcomes))

    def under(self, dynamics: Dynamics) -> Rivals:
        if not self._industry.moves_are_estimated:
            return self
        other = AnonymousRivals(dynamics, self._log_ccp, self._floor)
        vars(other).update({name: vars(self)[name] for name in _OF_CHOICES & vars(self).keys()})
        return other

    def moved_by(self, tangent: Dynamics) -> Rivals | None:
        if not self._industry.moves_are_estimated:
            return None
        outcomes = pad(cast(Tensor, tangent.own_moves), (0, 0, 1, 0))
        return self._changed(torch.zeros_like(self.ccp), self._kind_chances(self.ccp, outcomes))

    def mean_slopes(self, tangents: Mapping[int, Dynamics], later: Tensor) -> dict[int, Tensor]:
        if not self._industry.moves_are_estimated:
            return {}
        given, slopes = self._given_a_move(later)[..., 1:, :, :], {}
        for column, tangent in tangents.items():
            moves = cast(Tensor, tangent.own_moves)
            chances = self._of_peers(self._kind_chances(self.ccp, moves)[..., None])[..., 0]
            of_rivals = self._with_terminal((given * chances).sum((3, 4)).permute(1, 0, 3, 2), 1)
            slopes[column] = self._mean_of_later(later, moves)[:, 0] + of_rivals[:, None]
        return slopes

    def tracking(self) -> torch.set_grad_enabled:
        return torch.set_grad_enabled(tracked(self._log_ccp) or tracked(self._moves))

    def _changed(self, of_ccp: Tensor, of_chances: Tensor) -> Rivals:
        other = copy.copy(self)
        other._along = (self, of_ccp, _with_empty(of_chances, 0.0))
        vars(other).pop("_market_halves", None)
        return other

    def reactions(self, terms: Sequence[Tensor], later: Tensor) -> Callable[[Tensor, Tensor], None]:
        # The effect of a role's log odds of b is the covariance of the payoff with its playing b.
        payoffs = [later, *(term[:, None] for term in terms if term.shape[2] != self._n_actions)]
        first, *rest = map(self._given_a_rival, payoffs)
        given, ccp = sum(rest, first), self._of_peers(self.ccp[:, 0])[:, :, :, None]
        effects = Precisions(
            (ccp * (given - (ccp * given).sum(1, keepdim=True)))[:, 1:].flatten(1, 2)
        )

        def add(out: Tensor, change: Tensor) -> None:
            odds = self._of_peers(change[:, :, 0, 1:] - change[:, :, 0, :1]).flatten(2, 3)
            for k, effect in enumerate(effects.like(change).unbind(1)):
                out.addcmul_(effect[:, None, None], odds[:, :, k, None, None])

        return add

    def _is_by_tally(self, payoff: Tensor) -> bool:
        width = payoff.shape[3]
        return self._n_actions < width == self._n_actions * self._industry.actions.sizes[-1]

    def _by_tally(self, payoff: Tensor) -> Tensor:
        """Arrange a payoff as (types, columns, actions, tallies, L or 1, Z or 1)."""
        return payoff[:, :, 0].unflatten(2, (-1, self._n_actions)).transpose(2, 3)

    def _mean_of_later(self, payoff: Tensor, moves: Tensor) -> Tensor:
        first, second = (half.like(payoff) for half in self._rival_halves)
        size, means = max(_PIECE // (second.numel() * len(self._going)), 1), []
        for some in payoff.split(size if payoff.is_cpu else payoff.shape[1], 1):
            inner = self._by_halves(some, moves).flatten(3, 5) @ first
            means.append((inner.unflatten(3, (-1, second.shape[3])) * second.unsqueeze(3)).sum(4))
        # From (types, Z, roles, columns × actions that go on, rivals).
        mean = torch.cat(means, 3).unflatten(3, (payoff.shape[1], -1)).permute(0, 3, 4, 2, 5, 1)
        return self._with_terminal(mean.flatten(3, 4), 2).unsqueeze(2)

    def _by_halves(self, later: Tensor, moves: Tensor) -> Tensor:
        """Take the mean over the firm's own `moves`, which gives W(c + c′).

        The result is (types, Z, roles, columns, actions that go on, c′, c).
        """
        industry, sums = self._industry, self._industry.rivals.sums.T
        by_kind = later[:, :, 0, : self._shape[0] - industry.n_faced, 0].unflatten(
            2, (-1, industry.n_faced)
        )
        going = torch.stack([moves[:, action] for action in self._going], 2).to(later.dtype)
        table = going.permute(0, 4, 1, 2, 3).unsqueeze(3) @ by_kind.permute(
            0, 4, 1, 2, 3
        ).unsqueeze(2)
        return table.gather(5, sums.flatten().expand(*table.shape[:5], -1)).unflatten(5, sums.shape)

    def _with_terminal(self, going_on: Tensor, dim: int) -> Tensor:
        """Put zeros for the terminal actions between those that go on."""
        parts = dict(zip(self._going, going_on.unbind(dim), strict=True))
        zeros = torch.zeros_like(going_on.select(dim, 0))
        return torch.stack([parts.get(action, zeros) for action in range(self._n_actions)], dim)

    def _given_a_rival(self, payoff: Tensor) -> Tensor:
        """Sum over each role's rivals the mean payoff given that one's action.

        The result is (types, its action, roles, own action, L, Z).
        """
        if self._is_by_tally(payoff):
            table = self._by_tally(payoff)[:, 0].expand(-1, -1, -1, *self._shape)
            means = self._acting.gradients(table.permute(1, 0, 4, 2, 3))
            return self._by_role(means).permute(1, 3, 4, 0, 5, 2)
        outcomes = self._outcomes.expand(len(self.ccp), -1, -1, -1, self._shape[1])
        given = torch.einsum("amzjrl,mbrjz->mbralz", self._given_a_move(payoff), outcomes)
        return self._with_terminal(given, 3)

    def _given_a_move(self, later: Tensor) -> Tensor:
        """Do the same given its outcome: (own actions that go on, types, Z, outcome, roles, L)."""
        industry, n_going = self._industry, len(self._going)
        if not len(industry.rivals.slots):
            size = (self._shape[1], industry.n_roles, industry.n_roles, self._shape[0])
            return later.new_zeros(n_going, len(self.ccp), *size)
        table, (first, second) = self._by_halves(later, self._moves)[:, :, :, 0], self._rival_halves
        means = []
        for moving, matrix, other in zip(
            self._moving, (table.mT, table), (second, first), strict=True
        ):
            given_half = (matrix.flatten(3, 4) @ other.like(later)).unflatten(3, (n_going, -1))
            means += moving.gradients(given_half.permute(3, 0, 1, 4, 2, 5).flatten(4))
        return self._by_role(means)

    def _by_role(self, slots: Sequence[Tensor]) -> Tensor:
        """Add up the slots' tables (..., L) by their firms' roles, to (..., roles, L)."""
        table, industry = torch.stack([*slots], -2), self._industry
        zeros = table.new_zeros(*table.shape[:-2], industry.n_roles + 1, table.shape[-1])
        return zeros.scatter_add(-2, industry.rival_roles.expand(table.shape), table)[..., :-1, :]

    def _of_peers(self, table: Tensor) -> Tensor:
        """Read (..., L, Z) at each role's level in the same structure, as (..., roles, L, Z)."""
        peers = self._industry.peers
        return table.index_select(-2, peers.flatten()).unflatten(-2, peers.shape)

    def _by_structure(self, table: Tensor) -> Tensor:
        industry = self._industry
        zeros = table.new_zeros(*table.shape[:-2], len(industry.first_level), table.shape[-1])
        return zeros.index_add(-2, industry.structure, table)

    def _average_slope(self, payoff: Tensor) -> Tensor:
        """Return the derivative of the mean over all actions, of a payoff that has tallies."""
        assert self._along is not None
        at, change, _ = self._along
        slots = in_slots(_with_empty(_action_chances(change), 0.0), self._industry.rivals.slots)
        slope = at._acting.derivative(slots).permute(0, 2, 3, 1)
        of_rivals = (at._by_tally(payoff) * slope[:, None, None]).sum(3).unsqueeze(2)
        return weigh(change[:, None], at.mean(payoff)) + weigh(at.ccp[:, None], of_rivals)

    def _kind_chances(self, ccp: Tensor, outcomes: Tensor) -> Tensor:
        """Return each firm's chance to be gone or of each kind next, (types, Z, 1 + kinds, L)."""
        by_role = ccp[:, 0].unflatten(2, (self._industry.n_roles, -1))
        outcomes = outcomes.expand(len(ccp), -1, -1, -1, self._shape[1])
        return torch.einsum("marnz,marjz->mzjrn", by_role, outcomes).flatten(3)

    @cached_property
    def _outcomes(self) -> Tensor:
        """The own moves, with one more outcome for leaving in front of the kinds."""
        with self.tracking():
            return torch.cat(
                [self._industry.stops.expand_as(self._moves[..., :1, :]), self._moves], 3
            )

    @cached_property
    def _chances(self) -> Tensor:
        with self.tracking():
            return _with_empty(self._kind_chances(self.ccp, self._outcomes), 1.0)

    @cached_property
    def _moving(self) -> list[Convolution]:
        """The next counts of each half of a firm's rivals."""
        with self.tracking():
            kinds, halves = self._industry.kinds, self._industry.rivals.halves
            return [kinds.convolved(self._chances, slots) for slots in halves]

    @cached_property
    def _rival_halves(self) -> list[Precisions]:
        """Their distributions, each (types, Z, roles, counts, rivals)."""
        with self.tracking():
            halves = (
                half.distribution.unflatten(3, (self._industry.n_roles, -1))
                for half in self._moving
            )
            return [Precisions(half.transpose(2, 3).contiguous()) for half in halves]

    @cached_property
    def _acting(self) -> Convolution:
        """The tally of the rivals' actions."""
        with self.tracking():
            chances = _with_empty(_action_chances(self.ccp), 1.0)
            return self._industry.actions.convolved(chances, self._industry.rivals.slots)

    @cached_property
    def _tallies(self) -> Precisions:
        """Its distribution, (types, tallies, L, Z)."""
        with self.tracking():
            return Precisions(self._acting.distribution.permute(0, 2, 3, 1).contiguous())

    @cached_property
    def _market(self) -> list[Convolution]:
        """The next counts of each half of all the firms in a market."""
        with self.tracking():
            kinds, halves = self._industry.kinds, self._industry.market.halves
            return [kinds.convolved(self._chances, slots) for slots in halves]

    @cached_property
    def _market_halves(self) -> list[tuple[Precisions, Precisions]]:
        """The terms of the market's move, each a product of two (types, Z, counts, structures)."""
        if self._along is None:
            with self.tracking():
                first, second = (Precisions(half.distribution) for half in self._market)
                return [(first, second)]
        at, _, changes = self._along
        ((first, second),) = at._market_halves
        first_slope, second_slope = (
            Precisions(half.derivative(in_slots(changes, slots)))
            for half, slots in zip(at._market, self._industry.market.halves, strict=True)
        )
        return [(first_slope, second), (first, second_slope)]


def _action_chances(ccp: Tensor) -> Tensor:
    """Arrange the probabilities as the outcomes of a `Convolution`, (types, Z, actions, L)."""
    return ccp[:, 0].permute(0, 3, 1, 2)


def _with_empty(chances: Tensor, nothing: float) -> Tensor:
    """Append the level of an empty slot, which falls into no bin with the chance `nothing`."""
    empty = pad(torch.full_like(chances[..., :1, :1], nothing), (0, 0, 0, chances.shape[-2] - 1))
    return torch.cat([chances, empty], -1)
