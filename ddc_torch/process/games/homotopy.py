"""An equilibrium, followed while one game turns into another.

Newton's method from the last equilibrium can leap to another. So a move counts only if Newton's
steps shrink the gap at once and change no probability by much. Otherwise it is made in parts.
"""

import math

import torch
from torch import Tensor, nn

from ddc_torch.process.dynamics import Dynamics
from ddc_torch.process.games.best_response import Game
from ddc_torch.process.games.equilibrium import newton_steps

TOL = 1e-11
LARGEST_CHANGE = 0.15
"""Of a choice probability in one move."""
_ON_THE_WAY = 1e-4
_SHORTEST, _MOST_MOVES = 2.0**-16, 400


def continued(
    before: Game, after: Game, level: Tensor, longest: float = 1.0
) -> tuple[Tensor, float]:
    """As far along the straight path as the equilibrium goes, and which share of it that is.

    No move covers more than the share `longest`.
    """
    done, stride, ccp, slope = 0.0, longest, before.policy(level).ccp, torch.zeros_like(level)
    for _ in range(_MOST_MOVES + math.ceil(1 / longest)):
        last = done + stride > 1 - 1e-9
        ahead = 1.0 if last else done + stride
        game, odds = (after, None) if last else _between(before, after, ahead)
        start = level.add(slope, alpha=ahead - done)
        start = start if odds is None else (start.view_as(ccp) + odds).view_as(level)
        found = newton_steps(game, start, TOL if last else _ON_THE_WAY, strict=True)
        reached = game.policy(found.value).ccp
        near = float((reached - ccp).abs().max()) <= LARGEST_CHANGE
        if near and found.last_residual <= (1e-10 if last else _ON_THE_WAY):
            if last:
                return found.value, 1.0
            plain = (
                found.value if odds is None else (found.value.view_as(ccp) - odds).view_as(level)
            )
            slope, level = (plain - level) / (ahead - done), plain
            done, stride, ccp = ahead, min(1.5 * stride, longest), reached
        elif (stride := (ahead - done) / 2) < _SHORTEST:
            break
    return level, done


def _between(before: Game, after: Game, share: float) -> tuple[Game, Tensor | None]:
    """With the log odds by which an action fades in or out, if only one of them allows it."""
    parts = [(1 - share) * term for term in before.terms] + [share * term for term in after.terms]
    allowed, odds = before.allowed, None
    if after.allowed is not allowed:
        old, new = (1.0 if g.allowed is None else g.allowed.to(parts[0]) for g in (before, after))
        weights = torch.as_tensor((1 - share) * old + share * new)
        allowed = weights > 0
        parts.append(odds := weights.where(allowed, 1.0).log()[None])
    by_width: dict[int, Tensor] = {}
    for part in parts:
        width = part.shape[2]
        by_width[width] = by_width[width] + part if width in by_width else part
    dynamics = after.dynamics
    if dynamics is not before.dynamics:
        dynamics = _Blend(before.dynamics, dynamics, share)
    beta = (1 - share) * before.beta + share * after.beta
    return Game([*by_width.values()], dynamics, beta, allowed), odds


class _Blend(Dynamics):
    """A lottery between two, on one grid."""

    def __init__(self, first: Dynamics, second: Dynamics, share: float) -> None:
        nn.Module.__init__(self)
        self.shape, self.ends, self.profiles = first.shape, first.ends, first.profiles
        self._parts, self._share = (first, second), share

    def expect(self, values: Tensor, levels: int | None = None) -> Tensor:
        first, second = (part.expect(values, levels) for part in self._parts)
        return torch.lerp(first, second, self._share)
