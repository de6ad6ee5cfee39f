"""Means over what the other players do, given everybody's conditional choice probabilities P.

A payoff π_j(x, a_1, …, a_J) of player j is worth, at its own action a_j,

    Σ_{a_−j} π_j(x, a_j, a_−j) Π_{k≠j} P_k(a_k | x).

A single agent has no rivals to average over. Labelled players enumerate the action profiles, and
anonymous firms are counted, in `firms/rivals.py`.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial, reduce
from typing import ClassVar

import torch
from torch import Tensor

from ddc_torch.process.discounting import Weight, discounted, per_type
from ddc_torch.process.dynamics import Dynamics
from ddc_torch.process.layout import Precisions, weigh
from ddc_torch.support import workspace
from ddc_torch.support.torch_modes import tracked, transformed
from ddc_torch.support.workspace import into

FLOOR = 1e-17
"""Means over rivals divide a joint probability by the player's own. This floor keeps that exact
for actions that are unavailable or have underflowed, and is itself below rounding error."""


class Rivals(ABC):
    """The players at `log_ccp`, (types, players, actions, L, Z), on the grid of `dynamics`."""

    exist: ClassVar[bool]
    """Whether there are other players, whose choices respond to a change of the payoffs."""
    follows_players: ClassVar[bool] = True
    """Whether `chosen` is the adjoint of `averager`, and a mean needs only its own level's P."""
    _thinned: "tuple[Tensor, Rivals] | None" = None

    def __init__(self, dynamics: Dynamics, log_ccp: Tensor, floor: float = FLOOR) -> None:
        self._dynamics, self._log_ccp, self._floor = dynamics, log_ccp, floor

    @cached_property
    def ccp(self) -> Tensor:
        """Every player's conditional choice probabilities."""
        with self.tracking():
            return into(torch.exp, self._log_ccp)

    @property
    def is_floored(self) -> bool:
        """Whether the floor may have raised some probability."""
        return False

    @abstractmethod
    def mean(self, payoff: Tensor, scale: Weight | None = None) -> Tensor:
        """Return each player's mean payoff from each of its own actions, times `scale`.

        The payoff is (types, columns, players, profiles, L, Z), and the result has actions in the
        place of profiles. A payoff that depends on the own action alone needs no mean.
        """

    @abstractmethod
    def averager(self, scale: Weight = 1.0) -> Callable[[Tensor], Tensor]:
        """Return the map from a payoff to `scale` times its mean over all players' actions."""

    @abstractmethod
    def chosen(self, mass: Tensor) -> Tensor:
        """Spread a mass on states over the profiles, as (types, columns, profiles, L or 1, Z)."""

    @abstractmethod
    def derivative(self, change: Tensor) -> "Rivals":
        """Return a stand-in whose `chosen` is this one's derivative along a `change` of log P."""

    def under(self, dynamics: Dynamics) -> "Rivals":
        """Return the same players under these dynamics, which matters if they hold own moves.

        Anonymous firms do, as the dynamics could not move their counts. For them the next two
        methods give what a `tangent` of the dynamics changes beside its own `expect` and `push`.
        """
        return self

    def moved_by(self, tangent: Dynamics) -> "Rivals | None":
        """Return a stand-in whose `chosen` is this one's derivative, unless that is zero."""
        return None

    def mean_slopes(self, tangents: Mapping[int, Dynamics], later: Tensor) -> dict[int, Tensor]:
        """Return the derivatives of the `mean` of an expectation that is held, if any."""
        return {}

    def totals(self, means: Tensor) -> Tensor:
        """Add up (..., L, Z) over the anonymous firms of each state. Labelled ones stay apart."""
        return means

    def chosen_slopes(self, change: Tensor, mass: Tensor) -> Tensor:
        """Return that derivative for one type and one mass, with the changes as columns."""
        return self.derivative(change).chosen(mass).transpose(0, 1)

    @abstractmethod
    def reactions(self, terms: Sequence[Tensor], later: Tensor) -> Callable[[Tensor, Tensor], None]:
        """Return f(out, change), which adds to `out` what a change of rivals' log odds is worth.

        A profile pays the utility's `terms` now, and the discounted expectation `later`.
        """

    def by_period(self) -> Callable[[int, Tensor], Tensor]:
        """Return `mean` as a function of the period of a life cycle, and of its payoff."""
        tables = enumerate(self._dynamics.by_period(self._log_ccp))
        periods = [type(self)(self._dynamics.stage(k), log_ccp) for k, log_ccp in tables]
        return lambda period, payoff: periods[period].mean(payoff)

    def at_levels(self, levels: Tensor) -> "Rivals":
        """Return rivals whose `mean` is taken at just these levels of each z, (most, Z)."""
        if self._thinned is None or self._thinned[0] is not levels:
            with self.tracking():
                log_ccp = self._log_ccp.gather(3, levels.expand(*self._log_ccp.shape[:3], -1, -1))
            self._thinned = levels, type(self)(self._dynamics, log_ccp, self._floor)
        return self._thinned[1]

    def tracking(self) -> torch.set_grad_enabled:
        """Enter this to fill a cache, which must carry the gradient even if a solver fills it."""
        return torch.set_grad_enabled(tracked(self._log_ccp))


def rivals_in(dynamics: Dynamics) -> type[Rivals]:
    """Return the kind of rivals that the players of these dynamics have."""
    return dynamics.rivals or (ActionProfiles if len(dynamics.profiles) > 1 else NoRivals)


class NoRivals(Rivals):
    """A single agent, whose profiles are just its own actions."""

    exist = False

    def mean(self, payoff: Tensor, scale: Weight | None = None) -> Tensor:
        return payoff if scale is None else discounted(scale, payoff)

    def averager(self, scale: Weight = 1.0) -> Callable[[Tensor], Tensor]:
        weights = Precisions(discounted(scale, self.ccp[:, None]))
        return lambda payoff: weigh(weights.like(payoff), payoff)

    def chosen(self, mass: Tensor) -> Tensor:
        return _spread(self._weights.like(mass), mass, self._dynamics)

    def derivative(self, change: Tensor) -> Rivals:
        other = copy.copy(self)
        other._weights = Precisions(into(torch.mul, self.ccp, change))
        return other

    def reactions(self, terms: Sequence[Tensor], later: Tensor) -> Callable[[Tensor, Tensor], None]:
        return lambda out, change: None

    @cached_property
    def _weights(self) -> Precisions:
        return Precisions(self.ccp)


class ActionProfiles(Rivals):
    """Labelled players who choose independently, with a probability for each action profile."""

    exist = True

    @property
    def is_floored(self) -> bool:
        # A device is not asked, as that would wait for it.
        readable = self._floor and self._log_ccp.is_cpu and not transformed(self._log_ccp)
        return float(self.ccp.detach().min()) < self._floor if readable else self._floor > 0

    def mean(self, payoff: Tensor, scale: Weight | None = None) -> Tensor:
        if payoff.shape[3] == self._log_ccp.shape[2]:
            return payoff if scale is None else discounted(scale, payoff)
        plays = self._plays(payoff)
        if payoff.shape[-2] > 1:
            mean = self._over_profiles(payoff[:, :, :, None] * plays[..., None, None])
        else:
            by_z = _z_first(payoff[..., 0, :])[..., None, :]
            if isinstance(scale, float):
                plays, scale = scale * plays, None
            # Written in the order that the product needs, which saves a copy.
            out = None if tracked(by_z) else workspace.empty((*by_z.shape[:3], *plays.shape), by_z)
            by_action = torch.mul(by_z, plays, out=out).flatten(2, 4)
            mean = workspace.product(by_action, self._joint.like(payoff)).movedim(1, -1)
            mean = mean.unflatten(1, (-1, *plays.shape[:2]))
        mean = _scaled(mean, self._inverse_ccp.like(payoff))
        return mean if scale is None else discounted(scale, mean)

    def averager(self, scale: Weight = 1.0) -> Callable[[Tensor], Tensor]:
        return partial(self._over_profiles, scale=scale)

    def chosen(self, mass: Tensor) -> Tensor:
        if not self._dynamics.forgets:
            joint = self._joint.like(mass).permute(0, 2, 3, 1)[:, None]
            return _spread(joint, mass, self._dynamics)
        # By halves of the players, which are far smaller than the joint probabilities.
        by_z = _z_first(mass).unsqueeze(-2)
        parts = (
            into(torch.mul, by_z, first.like(mass).unsqueeze(2)).flatten(2, 3) @ rest.like(mass).mT
            for first, rest in self._halves
        )
        shape = (-1, mass.shape[-1], mass.shape[1], self._dynamics.profiles.shape[1])
        return reduce(torch.add, parts).view(shape).movedim(1, -1).unsqueeze(-2)

    def derivative(self, change: Tensor) -> Rivals:
        ((first, rest),), half = self._halves, change.shape[1] // 2
        by_z = change.permute(1, 0, 4, 2, 3)
        first_slope, rest_slope = (
            Precisions(joint.like(change) * _over_players(torch.add, log_change))
            for joint, log_change in ((first, by_z[:half]), (rest, by_z[half:]))
        )
        other = ActionProfiles(self._dynamics, self._log_ccp)
        other._halves = [(first_slope, rest), (first, rest_slope)]
        return other

    def chosen_slopes(self, change: Tensor, mass: Tensor) -> Tensor:
        if not self._dynamics.forgets:
            return super().chosen_slopes(change, mass)
        # Without the derivative of the joint probabilities, which is far larger.
        parts = self.chosen((change * mass).flatten(0, 2)[None]).unflatten(1, (len(change), -1))
        return (parts * self._plays(change).flatten(0, 1)[..., None, None]).sum(2)

    def reactions(self, terms: Sequence[Tensor], later: Tensor) -> Callable[[Tensor, Tensor], None]:
        # The effect of k's log odds of b on j is the covariance of j's payoff with k playing b.
        _, n_players, n_actions = self._log_ccp.shape[:3]
        payoff = sum((term[:, None] for term in terms if term.shape[2] > n_actions), later)
        plays = self._plays(payoff)[:, 1:].flatten(0, 1)
        with_action = self.mean(payoff * plays[:, None, :, None, None])
        chance = self.ccp[:, :, 1:].flatten(1, 2)[:, :, None, None]
        effects = with_action.addcmul_(chance, self.mean(payoff), value=-1)
        for player in range(n_players):
            effects.unflatten(1, (-1, n_actions - 1))[:, player, :, player] = 0
        return partial(_add_effects, Precisions(effects))

    def _over_profiles(self, payoff: Tensor, scale: Weight = 1.0) -> Tensor:
        joint, shape = self._joint.like(payoff), self._dynamics.shape
        rows = payoff.flatten(1, -4)
        if payoff.shape[-2] == 1:
            mean = workspace.product(_z_first(rows[..., 0, :]), joint).movedim(1, -1)
        else:
            mean = torch.einsum("mcplz,mzpl->mclz", rows.expand(len(joint), -1, -1, *shape), joint)
        return _scaled(mean, per_type(scale, mean)).view(len(joint), *payoff.shape[1:-3], *shape)

    def _plays(self, like: Tensor) -> Tensor:
        """Return whether a player takes an action in a profile, (players, actions, profiles)."""
        actions = torch.arange(self._log_ccp.shape[2], device=like.device)
        return (self._dynamics.profiles[:, None] == actions[:, None]).to(like.dtype)

    @cached_property
    def _inverse_ccp(self) -> Precisions:
        with self.tracking():
            return Precisions(self.ccp.clamp_min(self._floor).reciprocal()[:, None])

    @cached_property
    def _halves(self) -> list[tuple[Precisions, Precisions]]:
        """The terms of `_joint`: each multiplies the first players' profiles by the others'."""
        with self.tracking():
            by_z = self.ccp.clamp_min(self._floor).permute(1, 0, 4, 2, 3).contiguous()
            first, rest = (_over_players(torch.mul, p) for p in by_z.tensor_split([len(by_z) // 2]))
            return [(Precisions(first), Precisions(rest))]

    @cached_property
    def _joint(self) -> Precisions:
        """The probability of each profile, (types, Z, profiles, L)."""
        with self.tracking():
            like = self._log_ccp
            parts = (_paired(torch.mul, a.like(like), b.like(like)) for a, b in self._halves)
            return Precisions(reduce(torch.add, parts))


def _add_effects(effects: Precisions, out: Tensor, change: Tensor) -> None:
    """Add effects (types, (rival, action ≥ 1), player, action, L, Z) times the change of odds."""
    odds = into(torch.sub, change[:, :, :, 1:], change[:, :, :, :1]).flatten(2, 3)
    for k in range(odds.shape[2]):
        out.addcmul_(effects.like(change)[:, k, None], odds[:, :, k, None, None])


def _spread(joint: Tensor, mass: Tensor, dynamics: Dynamics) -> Tensor:
    """Multiply a mass by the profiles' probabilities, and sum over l if the future forgets it."""
    if dynamics.forgets:
        return weigh(joint.unsqueeze(-2), mass[:, :, None, :, None])
    return into(torch.mul, joint, mass[:, :, None])


def _scaled(tensor: Tensor, factor: Weight) -> Tensor:
    """Return their product, contiguous whatever the order of `tensor` is in memory."""
    operands = [each for each in (tensor, factor) if isinstance(each, Tensor)]
    return torch.mul(tensor, factor, out=workspace.room(tensor.shape, *operands)).contiguous()


def _z_first(tensor: Tensor) -> Tensor:
    """Move z from last to second, for one matrix product at each z.

    Only the last two dimensions are transposed in memory, which stays in the cache.
    """
    return workspace.contiguous(tensor.mT).movedim(-2, 1)


def _over_players(operation: Callable[..., Tensor], terms: Tensor) -> Tensor:
    """Combine the actions of the first dimension's players into profiles, in dimension −2."""
    return reduce(partial(_paired, operation), terms.unbind())


def _paired(operation: Callable[..., Tensor], first: Tensor, rest: Tensor) -> Tensor:
    """Apply the operation to each row of `first` with each row of `rest`."""
    return into(operation, first.unsqueeze(-2), rest.unsqueeze(-3)).flatten(-3, -2)
