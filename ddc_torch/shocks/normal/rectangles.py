"""Choice probabilities under normal shocks, by quadrature over the chosen action's own shock.

The rule is smooth and works in logs. It is close to exact for independent shocks. Rivals that are
correlated with each other are simulated, with one lattice point for each node of the quadrature.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ddc_torch.shocks.base import ON_OFFER, UNAVAILABLE
from ddc_torch.shocks.normal.contests import Contest
from ddc_torch.shocks.normal.nodes import place
from ddc_torch.shocks.normal.orthants import lattice, log_cdf, periodic
from ddc_torch.shocks.normal.payoffs import Payoffs, constant

_Pattern = tuple[tuple[bool, ...], tuple[int, ...]]
"""`in_levels` and `blocks`, in the order in which a contest takes the actions."""


def is_exact(in_levels: Sequence[bool]) -> bool:
    """Return whether closed forms serve, as they do for two actions without a wage in levels."""
    return len(in_levels) == 2 and not any(in_levels)


@dataclass(frozen=True)
class Rectangles:
    """The rule with so many nodes for each action, a power of two from 16 on."""

    points: int
    fewer: tuple[int, ...] = ()
    """The most that an action takes if it has no rival to simulate, one, and so on."""

    def log_probability(
        self, payoffs: Payoffs, action: int, shifts: Tensor | None = None, is_known: bool = False
    ) -> Tensor:
        """Return log P(the action pays most), or `UNAVAILABLE` where it is not on offer.

        `shifts`, (..., actions) in [0, 1), move each item's lattice, so that errors average out
        over items. `is_known` promises that the action's own sd is 0, which saves an integral.
        """
        if is_exact(payoffs.in_levels):
            log_p = log_cdf(_binary(payoffs)[0][..., action])
        else:
            order, pattern = _order(payoffs.in_levels, payoffs.blocks, action, is_known)
            log_p = self._integrand(payoffs, [order], pattern, shifts, is_known)[2].logsumexp(0)[0]
        return log_p.where(payoffs.base[..., action] > ON_OFFER, UNAVAILABLE)

    def log_ccp(self, payoffs: Payoffs) -> Tensor:
        """Return log P of every action, (..., actions), normalised to sum to 1."""
        if is_exact(payoffs.in_levels):
            return log_cdf(_binary(payoffs)[0]).where(payoffs.base > ON_OFFER, UNAVAILABLE)
        log_p: dict[int, Tensor] = {}
        for actions, _, log_weights in self._all_actions(payoffs):
            log_p.update(zip(actions, log_weights.logsumexp(0).unbind(), strict=True))
        stacked = torch.stack([log_p[action] for action in sorted(log_p)], -1)
        return stacked.where(payoffs.base > ON_OFFER, UNAVAILABLE).log_softmax(-1)

    def surplus(self, payoffs: Payoffs) -> Tensor:
        """Return the expected largest payoff."""
        if is_exact(payoffs.in_levels):
            z, spread, _ = _binary(payoffs)
            z = z.clamp(-37, 37)
            density = (-0.5 * z[..., 0].square()).exp() / math.sqrt(2 * math.pi)
            base = payoffs.base.where(payoffs.base > ON_OFFER, 0.0)
            return (base * torch.special.ndtr(z)).sum(-1) + spread[..., 0] * density
        behind = payoffs.base - (best := payoffs.base.amax(-1, keepdim=True).detach())
        total, mass = [], []
        for actions, gain, log_weights in self._all_actions(payoffs):
            base = behind[..., constant(actions, behind)]
            base = _leading(base, gain.ndim - 1)
            weights = log_weights.clamp(min=-300).exp() * (base > ON_OFFER)
            total.append((weights * (base + gain)).sum((0, 1)))
            mass.append(weights.sum((0, 1)))
        return best[..., 0] + sum(total[1:], total[0]) / sum(mass[1:], mass[0])

    def accepted(self, payoffs: Payoffs, action: int) -> tuple[Tensor, Tensor]:
        """Return E[ε | chosen] and log E[exp ε | chosen] of the action's own shock.

        The second is meant for the shock of a log wage, whose sd is at most about 1.
        """
        sd = payoffs.sd[..., action]
        if is_exact(payoffs.in_levels):
            z, _, loading = _binary(payoffs)
            z, loading = z[..., action], loading[..., action]
            near = z.clamp(-24, 24)
            hazard = (-0.5 * near.square() - log_cdf(near)).exp() / math.sqrt(2 * math.pi)
            mean = loading * (hazard + (near - z).relu())
            return mean, 0.5 * sd.square() + log_cdf(z + loading) - log_cdf(z)
        order, pattern = _order(payoffs.in_levels, payoffs.blocks, action)
        e, _, log_weights = self._integrand(payoffs, [order], pattern)
        shock, log_weights = sd * e[:, 0], log_weights[:, 0].log_softmax(0)
        return (log_weights.exp() * shock).sum(0), (log_weights + shock).logsumexp(0)

    def _all_actions(self, payoffs: Payoffs) -> Iterator[tuple[list[int], Tensor, Tensor]]:
        """Yield actions that are integrated in one go, their gains and their log weights."""
        alike: dict[_Pattern, list[list[int]]] = {}
        for action in range(len(payoffs.blocks)):
            order, pattern = _order(payoffs.in_levels, payoffs.blocks, action)
            alike.setdefault(pattern, []).append(order)
        for pattern, orders in alike.items():
            e, contest, log_weights = self._integrand(payoffs, orders, pattern)
            yield [order[0] for order in orders], contest.gain(e), log_weights

    def _integrand(
        self,
        payoffs: Payoffs,
        orders: list[list[int]],
        pattern: _Pattern,
        shifts: Tensor | None = None,
        is_known: bool = False,
    ) -> tuple[Tensor, Contest, Tensor]:
        """Return the nodes, the contest, and log weights that sum to P: (nodes, orders, ...)."""
        shifts = None if payoffs.is_independent else shifts
        given = payoffs.base, payoffs.worth, payoffs.sd, payoffs.corr[..., 0], shifts
        ndim = max(tensor.ndim for tensor in given if tensor is not None)
        contest = _contest(payoffs, orders, pattern, ndim, is_known)
        e = mode = torch.zeros_like(contest.sd)
        if is_known and not contest.draws:
            return e, contest, contest.log_wins(e, mode, e)
        points = min([self.points, *self.fewer[contest.draws : contest.draws + 1]])
        cube = constant(lattice(points, contest.draws, not is_known), payoffs.base)
        cube = cube.view(*cube.shape, *[1] * ndim)
        if shifts is None or not contest.draws:
            cube = cube + 0.5 / points
        else:
            cube = (cube + _leading(shifts[..., : len(cube)], ndim)[:, None, None]).frac()
        uniforms, log_weights = periodic(cube[-contest.draws :]) if contest.draws else (e, 0.0)
        log_weights = log_weights - math.log(points)
        if not is_known:
            e, log_density, mode = place(contest, cube[0])
            log_weights = log_density + log_weights
        return e, contest, contest.log_wins(e, mode, uniforms) + log_weights


@cache
def _order(
    in_levels: tuple[bool, ...], blocks: tuple[int, ...], action: int, is_known: bool = False
) -> tuple[list[int], _Pattern]:
    """Return the action and then its rivals, large blocks first, and the pattern that they form."""
    rivals = [b for b in range(len(blocks)) if b != action]
    among = [blocks[b] for b in rivals]
    size = {b: among.count(blocks[b]) for b in rivals}
    rivals.sort(key=lambda b: (-size[b], blocks[b] if size[b] > 1 else 0, not in_levels[b]))
    order = [action, *rivals]
    labels = [None if is_known and a == action else blocks[a] for a in order]
    return order, (tuple(in_levels[a] for a in order), tuple(map(labels.index, labels)))


def _contest(
    payoffs: Payoffs, orders: list[list[int]], pattern: _Pattern, ndim: int, is_known: bool
) -> Contest:
    index = constant(np.array(orders).T[:, None], payoffs.base)
    base, worth, sd = (_leading(x, ndim)[index] for x in (payoffs.base, payoffs.worth, payoffs.sd))
    on_offer, scale = base > ON_OFFER, worth * sd
    # A rival far narrower than the action is widened, so that the nodes can resolve its cliff.
    floor = (1e-7 * (scale * on_offer).amax(0)).maximum(1e-4 * scale[0]).clamp(min=1e-12)
    floor = floor / worth
    if any(payoffs.in_levels):  # A large sd would make a negligible wage a large one.
        is_wage = constant(pattern[0], base).view(-1, *[1] * (ndim + 1))
        floor = floor.clamp(max=1e-3).where(is_wage, floor)
    sd = sd.maximum(floor)
    corr = None
    if len(set(pattern[1])) < len(index):
        corr = _leading(payoffs.corr.flatten(-2), ndim)[len(index) * index[:, None] + index]
    return Contest((base[0] - base[1:]) * on_offer[0], worth, sd, corr, *pattern, is_known)


def _binary(payoffs: Payoffs) -> tuple[Tensor, Tensor, Tensor]:
    """Return each action's standardised lead, the lead's sd, and the first's covariance with ε."""
    scale = payoffs.worth * payoffs.sd
    excess = scale - payoffs.corr[..., 0, 1:] * scale.flip(-1)
    spread = (scale * excess).sum(-1, keepdim=True).clamp(min=1e-24).sqrt()
    lead = (payoffs.base - payoffs.base.flip(-1)) / spread
    return lead, spread, payoffs.sd * excess / spread


def _leading(tensor: Tensor, ndim: int) -> Tensor:
    """Return the tensor with `ndim` dimensions, and with the last one first."""
    return tensor[(None,) * (ndim - tensor.ndim)].movedim(-1, 0).contiguous()
