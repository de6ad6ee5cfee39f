"""What given choice probabilities P imply: the operator F^P, and averages over rivals' actions.

Tensors here have the dimensions (types, columns, players, actions or profiles, L, Z), less those
that they do not need. L and Z may be 1 where nothing depends on them.
"""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property, partial, reduce
from typing import Self

import torch
from torch import Tensor

from ddc_torch.process.discounted_transition import discounted, per_type
from ddc_torch.process.dynamics import Dynamics
from ddc_torch.support import workspace
from ddc_torch.support.torch_modes import in_transform, tracked, transformed
from ddc_torch.support.workspace import into

# Averages over rivals divide a joint probability by the player's own. The floor keeps that
# exact for actions that are unavailable or have underflowed, and is itself below rounding error.
_FLOOR = 1e-17


def weigh(weights: Tensor, terms: Tensor) -> Tensor:
    """Σ_a weights · terms over dimension −3, without forming the product."""
    (first, *weighting), (term, *rest) = weights.unbind(-3), terms.unbind(-3)
    total = into(torch.mul, first, term)
    for weight, term in zip(weighting, rest, strict=True):
        total = total.addcmul(weight, term) if in_transform() else total.addcmul_(weight, term)
    return total


class Precisions:
    """A float64 tensor, and its float32 copy for the Krylov solvers."""

    def __init__(self, tensor: Tensor) -> None:
        self._copies = {tensor.dtype: tensor}

    def like(self, other: Tensor) -> Tensor:
        """The copy with the dtype of `other`."""
        if other.dtype not in self._copies:
            self._copies[other.dtype] = workspace.copy(
                next(iter(self._copies.values())), other.dtype
            )
        return self._copies[other.dtype]


class Policy:
    """Every player's choice probabilities, from `log_ccp` (types, players, actions, L, Z)."""

    def __init__(self, dynamics: Dynamics, log_ccp: Tensor, floor: float = _FLOOR) -> None:
        self.dynamics, self.log_ccp, self._floor = dynamics, log_ccp, floor
        self.n_types, self.n_players, self.n_actions = log_ccp.shape[:3]
        self._thinned: tuple[Tensor, Policy] | None = None

    @cached_property
    def ccp(self) -> Tensor:
        """The choice probabilities."""
        with self._tracking():
            return into(torch.exp, self.log_ccp)

    def propagator(self, scale: float | Tensor = 1.0) -> Callable[[Tensor], Tensor]:
        """values ↦ scale · F^P values, on (types, columns, players, L, Z)."""
        expect = self.dynamics.expect
        if self.n_players == 1:
            weights = Precisions(discounted(scale, self.ccp[:, None]))
            return lambda values: weigh(weights.like(values), expect(values))
        return lambda values: self.over_profiles(expect(values), scale)

    def push(self, mass: Tensor) -> Tensor:
        """The next period's distribution over states, (types, columns, L, Z)."""
        return self.dynamics.push(self.chosen(mass))

    def chosen(self, mass: Tensor) -> Tensor:
        """Half of `push`: the mass on each profile, (types, columns, profiles, L or 1, Z)."""
        forgets = self.dynamics.forgets
        if self.n_players > 1 and forgets:
            # By halves of the players, which are far smaller than the joint probabilities.
            by_z = _z_first(mass).unsqueeze(-2)
            parts = (
                into(torch.mul, by_z, first.like(mass).unsqueeze(2)).flatten(2, 3)
                @ rest.like(mass).mT
                for first, rest in self._halves
            )
            total = reduce(torch.add, parts).view(
                -1, mass.shape[-1], mass.shape[1], len(self.dynamics.profiles.T)
            )
            return total.movedim(1, -1).unsqueeze(-2)
        if self.n_players > 1:
            joint = self._joint.like(mass).permute(0, 2, 3, 1)[:, None]
        else:
            joint = self._own.like(mass)
        if forgets:
            return weigh(joint.unsqueeze(-2), mass[:, :, None, :, None])
        return into(torch.mul, joint, mass[:, :, None])

    def at_levels(self, levels: Tensor) -> "Policy":
        """For `over_rivals` at just these levels of each z, (most, Z)."""
        if self._thinned is None or self._thinned[0] is not levels:
            with self._tracking():
                own = self.log_ccp.gather(3, levels.expand(*self.log_ccp.shape[:3], -1, -1))
            self._thinned = levels, Policy(self.dynamics, own, self._floor)
        return self._thinned[1]

    def push_flat(self, mass: Tensor) -> Tensor:
        """`push` on (types, columns, n)."""
        return self.push(mass.unflatten(-1, self.dynamics.shape)).flatten(-2)

    def unfloored(self) -> "Policy":
        """The same, where a game's rarest profiles have their own probability, and no floor."""
        if self.n_players == 1 or not self._floor or self._above_floor:
            return self
        return Policy(self.dynamics, self.log_ccp, floor=0.0)

    def derivative(self, change: Tensor) -> "Policy":
        """A stand-in whose `push` is the derivative of this one's, for a `change` of log P."""
        other = Policy(self.dynamics, self.log_ccp)
        other.n_types = len(change)
        if self.n_players == 1:
            other._own = Precisions(into(torch.mul, self.ccp, change))
        else:
            ((first, rest),), half = self._halves, self.n_players // 2
            by_z = change.permute(1, 0, 4, 2, 3)
            moved = [
                Precisions(part.like(change) * _over_players(torch.add, own))
                for part, own in ((first, by_z[:half]), (rest, by_z[half:]))
            ]
            other._halves = [(moved[0], rest), (first, moved[1])]
        return other

    def chosen_slopes(self, change: Tensor, mass: Tensor) -> Tensor:
        """The `derivative`'s `chosen` for one type and one mass, with the changes as columns."""
        if self.n_players == 1 or not self.dynamics.forgets:
            return self.derivative(change).chosen(mass).transpose(0, 1)
        # Without the derivative of the joint probabilities, which is far larger.
        parts = self.chosen((change * mass).flatten(0, 2)[None]).unflatten(1, (len(change), -1))
        return (parts * self.plays(change).flatten(0, 1)[..., None, None]).sum(2)

    def under(self, dynamics: Dynamics) -> Self:
        """The same probabilities with other dynamics, and all that was computed of them."""
        other = copy.copy(self)
        other.dynamics = dynamics
        return other

    def over_profiles(self, payoff: Tensor, scale: float | Tensor = 1.0) -> Tensor:
        """The mean over all players' actions: (types, ..., profiles, L, Z) loses its profiles."""
        joint = self._joint.like(payoff)
        n_l, n_z = self.dynamics.shape
        rows = payoff.flatten(1, -4)
        if payoff.shape[-2] == 1:
            mean = workspace.product(_z_first(rows[..., 0, :]), joint).movedim(1, -1)
        else:
            rows = rows.expand(self.n_types, -1, -1, n_l, n_z)
            mean = torch.einsum("mcplz,mzpl->mclz", rows, joint)
        return _scaled(mean, per_type(scale, mean)).view(
            self.n_types, *payoff.shape[1:-3], n_l, n_z
        )

    def over_rivals(self, payoff: Tensor, scale: float | Tensor | None = None) -> Tensor:
        """Each player's mean payoff from each own action, times `scale`.

        From (types, columns, players, profiles, L, Z) to the same with actions for profiles. A
        payoff that already depends on the own action alone is returned as it is.
        """
        if payoff.shape[3] == self.n_actions:
            return payoff if scale is None else discounted(scale, payoff)
        joint = self._joint.like(payoff)
        if payoff.shape[-2] > 1:
            mean = self.over_profiles(payoff[:, :, :, None] * self.plays(payoff)[..., None, None])
        else:
            by_z, plays = _z_first(payoff[..., 0, :])[..., None, :], self.plays(payoff)
            if isinstance(scale, float):
                plays, scale = scale * plays, None
            # Written in the order that the product needs, which saves a copy.
            out = None if tracked(by_z) else workspace.empty((*by_z.shape[:3], *plays.shape), by_z)
            masked = torch.mul(by_z, plays, out=out)
            mean = workspace.product(masked.flatten(2, 4), joint).movedim(1, -1)
            mean = mean.unflatten(1, (-1, self.n_players, self.n_actions))
        mean = _scaled(mean, self._inverse_own.like(payoff))
        return mean if scale is None else discounted(scale, mean)

    def expected_flow(self, term: Tensor) -> Tensor:
        """`over_rivals` for a tensor without columns."""
        return term if term.shape[2] == self.n_actions else self.over_rivals(term[:, None])[:, 0]

    def own_flow(self, terms: Sequence[Tensor]) -> Tensor:
        """The utility of each own action, from its terms."""
        first, *rest = map(self.expected_flow, terms)
        return sum(rest, first)

    def plays(self, like: Tensor) -> Tensor:
        """Whether a player takes an action in a profile, (players, actions, profiles)."""
        actions = torch.arange(self.n_actions, device=like.device)
        return (self.dynamics.profiles[:, None] == actions[:, None]).to(like.dtype)

    @property
    def _above_floor(self) -> bool:
        """Whether the floor is known to change nothing. A device is not asked."""
        known = self.log_ccp.is_cpu and not transformed(self.log_ccp)
        return known and float(self.ccp.detach().min()) >= self._floor

    @cached_property
    def _own(self) -> Precisions:
        return Precisions(self.ccp)

    @cached_property
    def _inverse_own(self) -> Precisions:
        with self._tracking():
            return Precisions(self.ccp.clamp_min(self._floor).reciprocal()[:, None])

    @cached_property
    def _halves(self) -> list[tuple[Precisions, Precisions]]:
        """Terms of `_joint`, each the product of the first players' profiles and the others'."""
        with self._tracking():
            by_z = self.ccp.clamp_min(self._floor).permute(1, 0, 4, 2, 3).contiguous()
            first, rest = map(joint_probability, by_z.tensor_split([self.n_players // 2]))
            return [(Precisions(first), Precisions(rest))]

    @cached_property
    def _joint(self) -> Precisions:
        """The probability of each profile, (types, Z, profiles, L)."""
        with self._tracking():
            like = self.log_ccp
            parts = (_paired(torch.mul, a.like(like), b.like(like)) for a, b in self._halves)
            return Precisions(reduce(torch.add, parts))

    def _tracking(self) -> torch.set_grad_enabled:
        """A cache that a solver fills under `no_grad` must still carry the gradient afterwards."""
        return torch.set_grad_enabled(tracked(self.log_ccp))


def _scaled(tensor: Tensor, factor: float | Tensor) -> Tensor:
    """Their product, contiguous whatever the order of `tensor` is in memory."""
    operands = [each for each in (tensor, factor) if isinstance(each, Tensor)]
    return torch.mul(tensor, factor, out=workspace.room(tensor.shape, *operands)).contiguous()


def _z_first(tensor: Tensor) -> Tensor:
    """Move z from last to second, for one matrix product at each z.

    Only the last two dimensions are transposed in memory, which stays in the cache.
    """
    return workspace.contiguous(tensor.mT).movedim(-2, 1)


def joint_probability(ccp: Tensor) -> Tensor:
    """The product over the first dimension's players, as profiles in dimension −2."""
    return _over_players(torch.mul, ccp)


def _over_players(operation: Callable[..., Tensor], terms: Tensor) -> Tensor:
    return reduce(partial(_paired, operation), terms.unbind())


def _paired(operation: Callable[..., Tensor], first: Tensor, rest: Tensor) -> Tensor:
    """Of each row of `first` with each row of `rest`."""
    return into(operation, first.unsqueeze(-2), rest.unsqueeze(-3)).flatten(-3, -2)
